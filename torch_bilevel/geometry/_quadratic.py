"""The quadratic mirror maps, under which a prox is the ordinary one in a diagonal metric."""

from torch import Tensor

from torch_bilevel.geometry._constraints import Box, Constraint, Simplex
from torch_bilevel.geometry._mirror import MirrorMap, as_weight, refusal
from torch_bilevel.geometry._numerics import water_fill, widen
from torch_bilevel.geometry._part import inherits, non_negative, positive
from torch_bilevel.geometry._regularizers import GroupL1, Regularizer, elastic_coefficients


class Quadratic(MirrorMap):
    separable = True
    symmetric = True
    _takes_ridge = True

    def forward(self, x: Tensor) -> Tensor:
        return x.square().sum() / 2

    def to_dual(self, x: Tensor) -> Tensor:
        return x

    def from_dual(self, dual: Tensor) -> Tensor:
        return dual

    def divergence(self, y: Tensor, x: Tensor) -> Tensor:
        return self.forward(y - x)

    def check_prox(self, regularizer: Regularizer | None, constraint: Constraint | None) -> None:
        self._require_exact(regularizer, constraint, isinstance(self, AdaGrad))

    def prox(
        self,
        dual: Tensor,
        weight: float = 0.0,
        regularizer: Regularizer | None = None,
        constraint: Constraint | None = None,
        *,
        metric: Tensor | None = None,
    ) -> Tensor:
        weight, coefficients = as_weight(weight), elastic_coefficients(regularizer)
        if coefficients is not None and self._takes_constraint(constraint):
            l1, l2 = coefficients
            # A metric is a per-coordinate ridge; `_invert` reads a tensor as the whole curvature.
            ridge = weight * l2 if metric is None else metric + weight * l2
            return self._solve(dual, weight * l1, ridge, constraint)
        self._require_exact(regularizer, constraint, metric is not None)
        if regularizer is None:
            x = dual if metric is None else dual / metric
        elif metric is None:
            x = regularizer.prox(dual, weight)
        elif isinstance(regularizer, GroupL1):
            x = regularizer._prox_in_metric(dual, weight, metric)
        else:
            x = regularizer.prox(dual / metric, weight / metric)
        return x if constraint is None else constraint.project(x)

    def _require_exact(
        self, regularizer: Regularizer | None, constraint: Constraint | None, has_metric: bool
    ) -> None:
        if self._takes_regularizer(regularizer) and self._takes_constraint(constraint):
            return
        if regularizer is None:
            exact = not has_metric or (constraint is not None and constraint.separable)
        elif constraint is None:
            exact = (
                not has_metric or regularizer.separable or inherits(regularizer, GroupL1, "prox")
            )
        else:  # in one dimension, a convex function's constrained minimiser is the clamped one
            is_box = inherits(constraint, Box, "project")
            exact = regularizer.separable and regularizer.convex and is_box
        if not exact:
            raise refusal(self, regularizer, constraint)

    def _invert(self, dual: Tensor, ridge: float | Tensor) -> Tensor:
        if isinstance(ridge, Tensor):
            return dual / ridge
        return dual / (1 + ridge) if ridge else dual

    def _onto_simplex(self, dual: Tensor, ridge: float | Tensor, simplex: Simplex) -> Tensor:
        def fill(rows: Tensor, metric: Tensor) -> Tensor:
            return water_fill(rows, simplex.total, metric)

        pull = widen(dual)
        if isinstance(ridge, Tensor):
            return simplex._by_rows(fill, pull, ridge.double().expand_as(pull)).to(dual.dtype)
        return simplex.project(pull / (1 + ridge)).to(dual.dtype)


class Euclidean(Quadratic):
    """``ω(x) = ‖x‖²/2``, under which mirror descent is proximal gradient descent.

    Example:
        >>> import torch
        >>> from torch_bilevel import L1
        >>> Euclidean().prox(torch.tensor([5.0, 0.5, -2.0]), 1.0, L1(), Box(-3, 3))
        tensor([ 3.,  0., -1.])
    """


class AdaGrad(Quadratic):
    """``ω(x) = ½ Σ (√G + eps) x²``, where the optimizer sums each squared gradient in ``G``.

    Rare features get long steps, and the scale of the loss stops mattering. The sums live in the
    optimizer and reach ``prox`` as ``metric``; without one, this is ``Euclidean``.

    Args:
        initial_accumulator: Where ``G`` starts. None is 0 for a tensor that starts at zero, and
            0.1 for any other. At 0, the first step erases every initial weight whose gradient is
            small, since nothing holds it against the regularizer.
        eps: Keeps the metric positive.
    """

    def __init__(self, initial_accumulator: float | None = None, eps: float = 1e-10) -> None:
        super().__init__()
        if initial_accumulator is not None:
            initial_accumulator = non_negative("initial_accumulator", initial_accumulator)
        self.initial_accumulator = initial_accumulator
        self.eps = positive("eps", eps)
