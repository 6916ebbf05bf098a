"""A curvature of low rank, and the two ways to learn it from changes in the gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from torch_bilevel.optim.methods._autoir._exact._flat import Array, length

# How much of a gradient's product with this vector may be rounding.
Noise: TypeAlias = Callable[[Array], float]

_EPS = float(np.finfo(np.float64).eps)
_NEGLIGIBLE = 1e-3  # a curvature below this share of σ is dropped
_STEEPEST_FALL = 0.2  # Powell's damping: one update leaves this share of a curvature, or more
_RANK_ONE_MARGIN = 0.1


@dataclass(frozen=True)
class Curvature:
    """The matrix ``A = U diag(values) Uᵀ``, where ``axes`` is ``Uᵀ`` and has orthonormal rows.

    Its values may span more than sixteen orders of magnitude. So every update takes the singular
    values of a factor, and none forms the matrix.
    """

    axes: Array
    values: Array

    @classmethod
    def zero(cls, size: int) -> "Curvature":
        return cls(np.zeros((0, size)), np.zeros(0))

    def __len__(self) -> int:
        return len(self.values)

    def __matmul__(self, vector: Array) -> Array:
        return np.asarray((self.values * (self.axes @ vector)) @ self.axes)

    @cached_property
    def diagonal(self) -> Array:
        return self.values @ np.square(self.axes)

    def scaled(self, factor: float) -> "Curvature":
        return Curvature(self.axes, factor * self.values)

    def plus(self, other: "Curvature", damping: float) -> "Curvature":
        if not len(other):
            return self
        factor = np.vstack([np.sqrt(each.values)[:, None] * each.axes for each in (self, other)])
        return _from_factor(factor, None, damping)

    def after_secant(self, step: Array, change: Array, damping: float, noise: Noise) -> "Curvature":
        """Agree with ``A step = change``: by SR1 where that adds curvature, and else by BFGS."""
        expected = self @ step
        had, has = expected @ step, change @ step
        if has < _STEEPEST_FALL * had:
            change = expected + (1 - _STEEPEST_FALL) * had / (had - has) * (change - expected)
            has = _STEEPEST_FALL * had
        axes, values = self._widened(change, noise)
        s, y = axes @ step, axes @ change
        if not (has > 0 and s @ y > 0):
            return self
        if has - had > _RANK_ONE_MARGIN * has:
            added = (y - values * s) / np.sqrt(has - had)
            return _from_factor(np.vstack([np.diag(np.sqrt(values)), added]), axes, damping)
        root, y = np.sqrt(values + damping), y + damping * s
        unit = root * s / length(root * s)
        factor = np.diag(root) + np.outer(unit, y / np.sqrt(s @ y) - root * unit)
        return _from_factor(factor, axes, damping, shift=damping)

    def dilated(self, change: Array, ratio: float, damping: float, noise: Noise) -> "Curvature":
        """Shor's dilation: the metric ``A + σ`` makes steps across ``change`` ``ratio`` shorter."""
        axes, values = self._widened(change, noise)
        y = axes @ change
        if not (square := y @ (y / (values + damping))) > 0:
            return self
        added = np.sqrt((ratio**2 - 1) / square) * y
        return _from_factor(np.vstack([np.diag(np.sqrt(values)), added]), axes, damping)

    def beyond(self, vector: Array, noise: Noise) -> Array:
        """The part of a vector that no axis holds, or zero if its noise could be all of that."""
        rest = vector - (self.axes @ vector) @ self.axes
        rest -= (self.axes @ rest) @ self.axes
        is_noise = rest @ rest <= noise(rest) + (100 * _EPS) ** 2 * (vector @ vector)
        return np.asarray(0 * rest if is_noise else rest)

    def _widened(self, change: Array, noise: Noise) -> tuple[Array, Array]:
        """The same matrix with one more axis, if ``change`` has a new part beyond its noise."""
        if not (rest := self.beyond(change, noise)).any():
            return self.axes, self.values
        return np.vstack([self.axes, rest / length(rest)]), np.append(self.values, 0.0)


def _from_factor(factor: Array, axes: Array | None, damping: float, shift: float = 0) -> Curvature:
    """``factorᵀ factor − shift``, for a factor in the coordinates of ``axes``."""
    _, singular, turn = np.linalg.svd(factor, full_matrices=False)
    values = singular**2 - shift
    rank = np.count_nonzero(values > _NEGLIGIBLE * damping)
    return Curvature(turn[:rank] if axes is None else turn[:rank] @ axes, values[:rank])
