"""Convex outer objectives that are applied by their prox."""

import torch
from torch import Tensor

from torch_bilevel.geometry._numerics import map_singular_values, soft_threshold
from torch_bilevel.geometry._part import (
    Part,
    axis,
    inherits,
    non_negative,
    require_dim,
    require_matrix,
)


class Regularizer(Part):
    """An outer objective ``r`` that is applied by its prox, so that its zeros are exact.

    A subclass defines ``forward`` and ``prox``, and then works alone under ``Euclidean``. One that
    sets ``separable = True`` must accept a per-coordinate ``weight``, and works under ``AdaGrad``
    too. If it also sets ``convex = True``, it combines with ``Box``. One that needs each tensor in
    its own shape sets ``per_tensor = True``.
    """

    convex: bool = False
    """Whether ``r`` is known to be convex."""

    def forward(self, x: Tensor) -> Tensor:
        """Return ``r(x)``."""
        raise NotImplementedError(f"{type(self).__name__} must define forward")

    def prox(self, x: Tensor, weight: float | Tensor) -> Tensor:
        """Return the ``y`` that minimises ``‖y − x‖²/2 + weight · r(y)``."""
        raise NotImplementedError(f"{type(self).__name__} must define prox")


class _Elastic(Regularizer):
    separable = True
    convex = True

    def _coefficients(self) -> tuple[float, float]:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        l1, l2 = self._coefficients()
        return l1 * x.abs().sum() + (l2 / 2 * x * x).sum()  # 0·x² would be NaN where x² overflows

    def prox(self, x: Tensor, weight: float | Tensor) -> Tensor:
        l1, l2 = self._coefficients()
        return soft_threshold(x, weight * l1) / (1 + weight * l2)


def elastic_coefficients(regularizer: Regularizer | None) -> tuple[float, float] | None:
    """Return ``(l1, l2)`` if the regularizer is ``l1·‖x‖₁ + l2/2·‖x‖²``, and otherwise None."""
    if regularizer is None:
        return 0.0, 0.0
    if isinstance(regularizer, _Elastic) and inherits(regularizer, _Elastic, "prox"):
        return regularizer._coefficients()
    return None


class L1(_Elastic):
    """``weight · ‖x‖₁``, which selects sparse solutions.

    Example:
        >>> L1().prox(torch.tensor([3.0, 0.5]), 1.0)
        tensor([2., 0.])
    """

    def __init__(self, weight: float = 1.0) -> None:
        super().__init__()
        self.weight = non_negative("weight", weight)

    def _coefficients(self) -> tuple[float, float]:
        return self.weight, 0.0


class L2(_Elastic):
    """``weight/2 · ‖x‖²``, which selects the solution of least norm."""

    def __init__(self, weight: float = 1.0) -> None:
        super().__init__()
        self.weight = non_negative("weight", weight)

    def _coefficients(self) -> tuple[float, float]:
        return 0.0, self.weight


class ElasticNet(_Elastic):
    """``l1 · ‖x‖₁ + l2/2 · ‖x‖²``: sparse, and strongly convex as the theorems ask."""

    def __init__(self, l1: float = 1.0, l2: float = 0.1) -> None:
        super().__init__()
        self.l1 = non_negative("l1", l1)
        self.l2 = non_negative("l2", l2)

    def _coefficients(self) -> tuple[float, float]:
        return self.l1, self.l2


class GroupL1(Regularizer):
    """``weight`` times the sum of the norms of the slices along ``dim``, which zeroes whole slices.

    With ``dim=0`` a slice is one filter of a convolution, or one output of a linear layer.

    Example:
        >>> GroupL1().prox(torch.tensor([[3.0, 4.0], [0.3, 0.4]]), 1.0)
        tensor([[2.4000, 3.2000],
                [0.0000, 0.0000]])
    """

    per_tensor = True
    convex = True

    def __init__(self, weight: float = 1.0, dim: int = 0) -> None:
        super().__init__()
        self.weight = non_negative("weight", weight)
        self.dim = axis(dim)

    def check_shape(self, x: Tensor) -> None:
        require_dim(self, x, self.dim)

    def forward(self, x: Tensor) -> Tensor:
        return self.weight * self._norms(x).sum()

    def prox(self, x: Tensor, weight: float | Tensor) -> Tensor:
        norms, threshold = self._norms(x.double()), weight * self.weight
        return x * torch.where(norms > threshold, 1 - threshold / norms, 0).to(x.dtype)

    def _prox_in_metric(self, dual: Tensor, weight: float, metric: Tensor) -> Tensor:
        """A slice of norm ``t`` is ``t·u``, where ``u = dual / (metric·t + weight)`` has norm 1."""
        threshold = weight * self.weight
        if threshold == 0:
            return dual / metric
        pull, metric = dual.double(), metric.double()
        survives = self._norms(pull) > threshold
        length = torch.zeros_like(survives, dtype=torch.float64)
        # 1/‖u‖ is concave in t, so Newton's method climbs to the root from zero.
        for _ in range(100):
            scale = metric * length + threshold
            direction = pull / scale
            size = self._norms(direction)
            short = survives & (size - 1 > 4 * torch.finfo(dual.dtype).eps)
            if not short.any():
                break
            slope = (self._norms(direction * (metric / scale).sqrt()) / size).square()
            length += torch.where(short, (size - 1) / slope, 0)
        return (direction * length).to(dual.dtype)

    def _norms(self, x: Tensor) -> Tensor:
        others = [other for other in range(x.ndim) if other != self.dim % x.ndim]
        return torch.linalg.vector_norm(x, dim=others, keepdim=True) if others else x.abs()


class Nuclear(Regularizer):
    """``weight`` times the sum of the singular values, which selects low rank.

    A tensor of more than two dimensions is read as a matrix with one row for each first index.
    """

    per_tensor = True
    convex = True

    def __init__(self, weight: float = 1.0) -> None:
        super().__init__()
        self.weight = non_negative("weight", weight)

    def check_shape(self, x: Tensor) -> None:
        require_matrix(self, x)

    def forward(self, x: Tensor) -> Tensor:
        values: Tensor = torch.linalg.svdvals(x.flatten(1))
        return self.weight * values.sum()

    def prox(self, x: Tensor, weight: float | Tensor) -> Tensor:
        return map_singular_values(x, lambda values: soft_threshold(values, weight * self.weight))
