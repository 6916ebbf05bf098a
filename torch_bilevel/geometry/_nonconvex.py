"""Nonconvex regularizers and constraints. Each prox returns a global minimiser."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bilevel.geometry._constraints import Constraint
from torch_bilevel.geometry._declarations import inherits, stock
from torch_bilevel.geometry._numerics import map_singular_values, nan_unless_finite, precise
from torch_bilevel.geometry._part import ALIKE_UNLESS_SHAPED
from torch_bilevel.geometry._regularizers import Regularizer
from torch_bilevel.geometry._roots import newton_root, tolerance
from torch_bilevel.geometry._settings import count, non_negative, number, require_matrix

# Lp's equation has a slope between 1/2 and 1 from its root up, so Newton's method is quick.
_LP_STEPS = 8


@stock
class L0(Regularizer):
    """``weight`` times the number of non-zero entries."""

    separable = nonconvex = infallible = any_dtype = True
    uniform = ALIKE_UNLESS_SHAPED

    def __init__(self, weight: float = 1.0) -> None:
        super().__init__()
        self.weight = non_negative("weight", weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.weight * x.count_nonzero().to(x.dtype) + nan_unless_finite(x)

    def prox(self, x: Tensor, weight: float | Tensor) -> Tensor:
        return torch.where(x.abs() <= (2 * weight * self.weight) ** 0.5, 0, x)


@stock
class Lp(Regularizer):
    """``weight · Σ abs(x)^p``, for ``0 < p < 1``."""

    separable = nonconvex = infallible = any_dtype = True
    uniform = ALIKE_UNLESS_SHAPED

    def __init__(self, p: float = 0.5, weight: float = 1.0) -> None:
        super().__init__()
        self.p = p = number("p", p)
        if not 0 < p < 1:
            raise ValueError(f"p must lie strictly between 0 and 1, got {p!r}")
        self.weight = non_negative("weight", weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.weight * x[x != 0].abs().pow(self.p).sum()  # at 0 the gradient would be NaN

    def prox(self, x: Tensor, weight: float | Tensor) -> Tensor:
        p, size = self.p, precise(x.abs())
        cost = self.weight * torch.as_tensor(weight, dtype=size.dtype, device=size.device)
        least_survivor = (2 * cost * (1 - p)) ** (1 / (2 - p))
        survives = size > least_survivor * (2 - p) / (2 - 2 * p)

        # y + cost·p·y^(p-1) is convex, so Newton's method descends to its larger root.
        def descend(y: Tensor) -> tuple[Tensor, Tensor]:
            pull = cost * p * y ** (p - 1)
            change = (y + pull - size) / (1 + (p - 1) * pull / y)
            moving = survives & (change > tolerance(size.dtype) * size)
            return torch.where(moving, y - change, y), moving

        y = newton_root(descend, torch.where(survives, size, 1), _LP_STEPS)
        return torch.where(x.isfinite(), torch.where(survives, y.copysign(x), 0).to(x.dtype), x)


class _Piece(NamedTuple):
    """``curvature/2 · t² + slope · t + offset``, for magnitudes ``t`` from ``start`` to ``end``."""

    start: float
    end: float
    curvature: float
    slope: float
    offset: float

    def value(self, t: Tensor) -> Tensor:
        return (self.curvature / 2 * t + self.slope) * t + self.offset


@stock
class _PiecewiseQuadratic(Regularizer):
    separable = nonconvex = infallible = any_dtype = True
    uniform = ALIKE_UNLESS_SHAPED

    def __init__(self, weight: float, gamma: float, least_gamma: float) -> None:
        super().__init__()
        self.gamma = gamma = number("gamma", gamma)
        if not least_gamma < gamma < math.inf:
            raise ValueError(f"gamma must be finite and above {least_gamma}, got {gamma!r}")
        self.weight = non_negative("weight", weight)

    def _pieces(self) -> list[_Piece]:
        raise NotImplementedError

    def least_curvature(self) -> float:
        if not inherits(self, _PiecewiseQuadratic, "prox"):
            return super().least_curvature()
        return min(piece.curvature for piece in self._pieces())

    def forward(self, x: Tensor) -> Tensor:
        size, values = x.abs(), torch.zeros_like(x)
        for piece in self._pieces():
            values = torch.where(size >= piece.start, piece.value(size), values)
        return values.sum() + nan_unless_finite(x)

    def prox(self, x: Tensor, weight: float | Tensor) -> Tensor:
        size = precise(x.abs())
        cost = torch.as_tensor(weight, dtype=size.dtype, device=size.device)
        best, least = torch.zeros_like(size), size.square() / 2
        for piece in self._pieces():
            curvature = 1 + cost * piece.curvature
            # A concave piece is least at an end, and the next piece covers the far one.
            t = torch.where(curvature > 0, (size - cost * piece.slope) / curvature, 0)
            t = t.clamp(piece.start, piece.end)
            value = (t - size).square() / 2 + cost * piece.value(t)
            best, least = torch.where(value < least, t, best), torch.minimum(value, least)
        return torch.where(x.isfinite(), best.copysign(x).to(x.dtype), x)


class MCP(_PiecewiseQuadratic):
    """The minimax concave penalty: its slope falls from ``weight`` to 0 at ``gamma · weight``."""

    def __init__(self, weight: float = 1.0, gamma: float = 3.0) -> None:
        super().__init__(weight, gamma, least_gamma=0)

    def _pieces(self) -> list[_Piece]:
        w, gamma = self.weight, self.gamma
        return [
            _Piece(0, gamma * w, -1 / gamma, w, 0),
            _Piece(gamma * w, math.inf, 0, 0, gamma * w**2 / 2),
        ]


class SCAD(_PiecewiseQuadratic):
    """Smoothly clipped absolute deviation: L1 up to ``weight``, flat from ``gamma · weight``."""

    def __init__(self, weight: float = 1.0, gamma: float = 3.7) -> None:
        super().__init__(weight, gamma, least_gamma=1)

    def _pieces(self) -> list[_Piece]:
        w, gamma = self.weight, self.gamma
        bend = 1 / (gamma - 1)
        return [
            _Piece(0, w, 0, w, 0),
            _Piece(w, gamma * w, -bend, gamma * w * bend, -(w**2) * bend / 2),
            _Piece(gamma * w, math.inf, 0, 0, (gamma + 1) * w**2 / 2),
        ]


@stock
class TopK(Constraint):
    """At most ``k`` non-zero entries, over the whole group.

    Example:
        >>> TopK(1).project(torch.tensor([1.0, -3.0, 2.0]))
        tensor([ 0., -3.,  0.])
    """

    nonconvex = solid = infallible = any_dtype = True
    convex = False

    def __init__(self, k: int) -> None:
        super().__init__()
        self.k = count("k", k)

    def project(self, x: Tensor) -> Tensor:
        flat = x.flatten()
        kept = flat.abs().topk(min(self.k, len(flat)), sorted=False).indices
        return torch.zeros_like(flat).index_copy_(0, kept, flat[kept]).reshape(x.shape)


@stock
class LowRank(Constraint):
    """Each matrix has rank at most ``rank``. Higher tensors are read as in ``Nuclear``."""

    per_tensor = nonconvex = infallible = any_dtype = True
    convex = False

    def __init__(self, rank: int) -> None:
        super().__init__()
        self.rank = count("rank", rank)

    def check_shape(self, x: Tensor) -> None:
        require_matrix(self, x)

    def project(self, x: Tensor) -> Tensor:
        return map_singular_values(x, TopK(self.rank).project)
