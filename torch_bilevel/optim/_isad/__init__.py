"""Iterative sampling alternating directions."""

__all__: list[str] = []
