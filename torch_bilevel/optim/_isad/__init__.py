"""Iterative sampling alternating directions."""

from torch_bilevel.optim._isad._method import ISAD

__all__ = ["ISAD"]
