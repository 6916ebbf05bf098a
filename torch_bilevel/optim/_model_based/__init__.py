"""Stochastic model-based minimisation."""

__all__: list[str] = []
