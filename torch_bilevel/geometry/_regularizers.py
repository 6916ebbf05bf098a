"""Convex outer objectives that are applied by their prox."""

import math
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torch_bilevel.geometry import _trials
from torch_bilevel.geometry._declarations import Rule, derived, inherits, stock
from torch_bilevel.geometry._numerics import (
    map_singular_values,
    nan_unless_finite,
    precise,
    soft_threshold,
)
from torch_bilevel.geometry._part import ALIKE_UNLESS_SHAPED, Part
from torch_bilevel.geometry._roots import newton_root
from torch_bilevel.geometry._settings import (
    Numbers,
    axis,
    broadcasts,
    for_each_entry,
    like,
    non_negative,
    require_broadcast,
    require_dim,
    require_matrix,
    weights,
)

# At worst, a Newton step for a group's norm divides the residual by this, which is 1.5².
_SLOWEST_GAIN = 2.25
_SPARE_STEPS = 4

_ROWS_ARE_ALIKE = derived(lambda part: part.dim == 0 and not part.shaped)


class Terms(NamedTuple):
    """``Σ l1·|x − center| + l2/2·(x − center)²``. A tensor broadcasts against ``x``."""

    l1: float | Tensor
    l2: float | Tensor
    center: float | Tensor | None = None

    @property
    def kinked_off_zero(self) -> bool:
        return self.center is not None and present(self.l1)

    def fold(self, dual: Tensor, weight: float) -> tuple[Tensor, float | Tensor, float | Tensor]:
        """The dual, threshold and ridge of the same prox about zero, unless ``kinked_off_zero``."""
        ridge = weight * like(self.l2, dual)
        if self.center is not None:
            dual = dual + ridge * like(self.center, dual)
        return dual, weight * like(self.l1, dual), ridge


def present(coefficient: float | Tensor) -> bool:
    """Whether a term may count, without reading a tensor."""
    return isinstance(coefficient, Tensor) or coefficient != 0


class Regularizer(Part):
    """An outer objective ``r`` that is applied by its prox, so that its zeros are exact.

    A subclass defines ``forward`` and ``prox``, and then works alone under ``Euclidean``. One that
    sets ``separable = True`` must accept a per-coordinate ``weight``, and works under ``AdaGrad``
    too. If it also sets ``convex = True``, it combines with ``Box``. One that needs each tensor in
    its own shape sets ``per_tensor = True``.
    """

    convex: bool = False
    """Whether ``r`` is known to be convex."""

    nonconvex: bool = False
    """Whether ``r`` is known not to be convex. A part that says neither is taken on trust."""

    _has_metric_form = False  # whether it defines `_prox_in_metric`
    _ignores_signs = False  # whether it is convex, and flipping an entry's sign never changes it
    _sums_jumps = False  # whether it is a weighted sum of terms |x[i] − x[j]|
    _mathematics = ("prox",)
    _in_doubt: ClassVar[dict[str, Rule | None]] = {
        **Part._in_doubt,
        "nonconvex": None,
        "_has_metric_form": None,
        "_ignores_signs": None,
        "_sums_jumps": None,
        "separable": lambda part: _trials.acts_entrywise(lambda x: part.prox(x, 1.0)),
        "convex": lambda part: _trials.never_expands(lambda x: part.prox(x, 1.0)),
    }

    def forward(self, x: Tensor) -> Tensor:
        """Return ``r(x)``."""
        raise NotImplementedError(f"{type(self).__name__} must define forward")

    def prox(self, x: Tensor, weight: float | Tensor) -> Tensor:
        """Return the ``y`` that minimises ``‖y − x‖²/2 + weight · r(y)``."""
        raise NotImplementedError(f"{type(self).__name__} must define prox")

    def elastic_coefficients(self) -> tuple[float, float] | None:
        """Return ``(l1, l2)`` if ``r(x) = l1·‖x‖₁ + l2/2·‖x‖²``, and otherwise None."""
        return None

    def least_curvature(self) -> float:
        """Return a ``c ≤ 0`` for which ``r(x) − c/2·‖x‖²`` is convex; ``−inf`` if none is known."""
        return 0.0 if self.convex else -math.inf

    def _terms(self) -> Terms | None:
        coefficients = self.elastic_coefficients()
        return None if coefficients is None else Terms(*coefficients)

    def _prox_in_metric(self, dual: Tensor, weight: float, metric: Tensor) -> Tensor:
        """The minimiser of ``½ Σ metric·x² − <dual, x> + weight·r(x)``."""
        raise NotImplementedError


_NO_TERMS = Terms(0.0, 0.0)


def elastic_terms(regularizer: Regularizer | None) -> Terms | None:
    """The terms of an elastic net, which are zeros for no regularizer; None for any other."""
    return _NO_TERMS if regularizer is None else regularizer._terms()


def elastic_coefficients(regularizer: Regularizer | None) -> tuple[float, float] | None:
    """The regularizer's ``elastic_coefficients()``, which are zeros for no regularizer."""
    return (0.0, 0.0) if regularizer is None else regularizer.elastic_coefficients()


@stock
class _Elastic(Regularizer):
    separable = convex = infallible = any_dtype = True
    shaped = derived(lambda part: any(isinstance(each, Tensor) for each in part._stated()))
    uniform = ALIKE_UNLESS_SHAPED
    __center: float | Tensor | None = None  # a subclass may well have a center of its own

    def _coefficients(self) -> tuple[float | Tensor, float | Tensor]:
        raise NotImplementedError

    def _stated(self) -> Terms:
        return Terms(*self._coefficients(), self.__center)

    def _place_at(self, center: Numbers | None) -> None:
        self.__center = None if center is None else for_each_entry("center", center)
        require_broadcast("weights and center", *self._stated())
        self._hashes_bytes = any(isinstance(each, Tensor) for each in self._stated())

    def _optional_settings(self) -> dict[str, object]:
        return {} if self.__center is None else {"center": self.__center}

    def _terms(self) -> Terms | None:
        return self._stated() if inherits(self, _Elastic, "prox") else super()._terms()

    def elastic_coefficients(self) -> tuple[float, float] | None:
        l1, l2 = self._coefficients()
        if self.__center is not None or isinstance(l1, Tensor) or isinstance(l2, Tensor):
            return None
        return (l1, l2) if inherits(self, _Elastic, "prox") else None

    def check_shape(self, x: Tensor) -> None:
        if not all(broadcasts(each, x) for each in self._stated()):
            raise ValueError(
                f"a weight or the center of {self} does not broadcast to shape {tuple(x.shape)}; "
                "give each tensor a parameter group of its own"
            )

    def forward(self, x: Tensor) -> Tensor:
        l1, l2, center = self._stated()
        if center is not None:
            x = x - like(center, x)
        lasso = (l1.to(x) * x.abs()).sum() if isinstance(l1, Tensor) else l1 * x.abs().sum()
        return lasso + (like(l2, x) / 2 * x * x).sum()  # 0·x² would be NaN where x² overflows

    def prox(self, x: Tensor, weight: float | Tensor) -> Tensor:
        l1, l2, center = self._stated()
        offset = x if center is None else x - like(center, x)
        shrunk = soft_threshold(offset, weight * like(l1, x)) / (1 + weight * like(l2, x))
        return shrunk if center is None else shrunk + like(center, x)


class L1(_Elastic):
    """``Σ weight · |x − center|``, which selects sparse solutions, or few changes from a center.

    Args:
        weight: A number, or a tensor that broadcasts against each parameter.
        center: The same; it is copied. None is zero.

    Example:
        >>> L1().prox(torch.tensor([3.0, 0.5]), 1.0)
        tensor([2., 0.])
        >>> L1([0.0, 1.0, 2.0]).prox(torch.full((3,), 3.0), 1.0)
        tensor([3., 2., 1.])
    """

    def __init__(self, weight: Numbers = 1.0, *, center: Numbers | None = None) -> None:
        super().__init__()
        self.weight = weights("weight", weight)
        self._place_at(center)

    def _coefficients(self) -> tuple[float | Tensor, float | Tensor]:
        return self.weight, 0.0


class L2(_Elastic):
    """``Σ weight/2 · (x − center)²``, which selects the solution nearest to the center, or to 0.

    The arguments are as in ``L1``.

    Example:
        >>> L2(center=[4.0, 0.0]).prox(torch.tensor([0.0, 2.0]), 1.0)
        tensor([2., 1.])
    """

    def __init__(self, weight: Numbers = 1.0, *, center: Numbers | None = None) -> None:
        super().__init__()
        self.weight = weights("weight", weight)
        self._place_at(center)

    def _coefficients(self) -> tuple[float | Tensor, float | Tensor]:
        return 0.0, self.weight


class ElasticNet(_Elastic):
    """``L1(l1)`` plus ``L2(l2)``, about one center: sparse, and strongly convex as theorems ask."""

    def __init__(
        self, l1: Numbers = 1.0, l2: Numbers = 0.1, *, center: Numbers | None = None
    ) -> None:
        super().__init__()
        self.l1 = weights("l1", l1)
        self.l2 = weights("l2", l2)
        self._place_at(center)

    def _coefficients(self) -> tuple[float | Tensor, float | Tensor]:
        return self.l1, self.l2


@stock
class GroupL1(Regularizer):
    """``Σ weight[i] · ‖slice i‖`` over the slices along ``dim``, which zeroes whole slices.

    Slice ``i`` is ``x.select(dim, i)``. With ``dim=0`` it is a row of a matrix: one output of a
    linear layer, or one filter of a convolution. With ``dim=1`` it is a column, whereas
    ``L2Ball(dim=1)`` and ``Simplex(dim=1)`` sum over ``dim``, and so act on each row.

    Args:
        weight: A number, or a vector with one for each slice. A slice of weight 0 is left alone.
        dim: The dimension that counts the slices.

    Example:
        >>> x = torch.tensor([[3.0, 0.0], [4.0, 1.0]])
        >>> GroupL1(dim=1).prox(x, 1.0)  # the columns' norms fall from 5 and 1 to 4 and 0
        tensor([[2.4000, 0.0000],
                [3.2000, 0.0000]])
        >>> GroupL1([1.0, 0.0], dim=1).prox(x, 1.0)
        tensor([[2.4000, 0.0000],
                [3.2000, 1.0000]])
    """

    per_tensor = convex = infallible = any_dtype = _has_metric_form = _ignores_signs = True
    shaped = derived(lambda part: isinstance(part.weight, Tensor) and part.weight.numel() > 1)
    row_wise = _ROWS_ARE_ALIKE

    def __init__(self, weight: Numbers = 1.0, dim: int = 0) -> None:
        super().__init__()
        values = weights("weight", weight)
        self.weight = values if isinstance(values, Tensor) and values.numel() > 1 else float(values)
        self.dim = axis(dim)
        self._hashes_bytes = isinstance(self.weight, Tensor)

    def check_shape(self, x: Tensor) -> None:
        require_dim(self, x, self.dim)
        slices = x.shape[self.dim]
        shape = getattr(self.weight, "shape", ())
        if self.shaped and shape not in ((slices,), self._shape_of_norms(x)):
            raise ValueError(
                f"the weight of {self} must be a vector with one entry for each of the {slices} "
                f"slices along dimension {self.dim} of shape {tuple(x.shape)}"
            )

    def is_row_wise_on(self, x: Tensor) -> bool:
        # An override of the mathematics loses any_dtype, as it does row_wise.
        return self.row_wise or (self.any_dtype and self.dim == -x.ndim and not self.shaped)

    def forward(self, x: Tensor) -> Tensor:
        if self.shaped:
            return (self._weight_of_slices(x) * self._norms(x)).sum()
        return self.weight * self._norms(x).sum()

    def prox(self, x: Tensor, weight: float | Tensor) -> Tensor:
        wide = precise(x)
        norms, threshold = self._norms(wide), weight * self._weight_of_slices(wide)
        return x * torch.where(norms > threshold, 1 - threshold / norms, 0).to(x.dtype)

    def _prox_in_metric(self, dual: Tensor, weight: float, metric: Tensor) -> Tensor:
        """A slice of norm ``t`` is ``t·u``, where ``u = dual / (metric·t + weight)`` has norm 1."""
        pull = precise(dual)
        threshold = weight * self._weight_of_slices(pull)
        if not present(threshold) or not dual.numel():
            return dual / metric
        if dual.ndim <= 1:  # each slice is one entry
            return soft_threshold(dual, like(threshold, dual)) / metric
        metric = precise(metric).expand_as(dual)
        eps = torch.finfo(dual.dtype).eps

        # 1/‖u‖ is concave in t, so Newton's method climbs to the root from below.
        def climb(length: Tensor) -> tuple[Tensor, Tensor]:
            scale = (metric * length).add_(threshold)
            shares = (pull / scale).square_()
            total = self._sums(shares)
            excess = total.sqrt() - 1
            slope = self._sums(shares.mul_(metric).div_(scale)) / total
            short = excess > 4 * eps
            return length + torch.where(short, excess / slope, 0), short

        # No entry of u exceeds 1, which bounds t from below.
        start = pull.abs().sub_(threshold).div_(metric).amax(self._other_dims(dual), keepdim=True)
        steps = math.ceil(math.log(1 / eps, _SLOWEST_GAIN)) + _SPARE_STEPS
        length = newton_root(climb, start.clamp(min=0), steps)
        x = pull / (metric * length + threshold) * length
        if isinstance(threshold, Tensor):  # a slice of zeros with no weight gave 0/0
            x = torch.where(threshold > 0, x, pull / metric)
        return x.to(dual.dtype)

    def _weight_of_slices(self, x: Tensor) -> float | Tensor:
        if not (self.shaped and isinstance(self.weight, Tensor)):
            return self.weight
        self.check_shape(x)
        return self.weight.to(x).reshape(self._shape_of_norms(x))

    def _shape_of_norms(self, x: Tensor) -> tuple[int, ...]:
        return tuple(size if dim == self.dim % x.ndim else 1 for dim, size in enumerate(x.shape))

    def _other_dims(self, x: Tensor) -> list[int]:
        return [other for other in range(x.ndim) if other != self.dim % x.ndim]

    def _sums(self, x: Tensor) -> Tensor:
        others = self._other_dims(x)
        return x.sum(others, keepdim=True) if others else x.clone()

    def _norms(self, x: Tensor) -> Tensor:
        others = self._other_dims(x)
        return torch.linalg.vector_norm(x, dim=others, keepdim=True) if others else x.abs()


@stock
class SparseGroupL1(GroupL1):
    """``L1(l1)`` plus ``GroupL1(weight, dim)``: the sparse group lasso.

    It zeroes whole slices, and single entries within the rest.

    Example:
        >>> SparseGroupL1().prox(torch.tensor([[4.0, 5.0, 0.5], [1.5, 1.5, 1.5]]), 1.0)
        tensor([[2.4000, 3.2000, 0.0000],
                [0.0000, 0.0000, 0.0000]])
    """

    per_tensor = convex = infallible = any_dtype = _has_metric_form = _ignores_signs = True
    row_wise = _ROWS_ARE_ALIKE

    def __init__(self, l1: float = 1.0, weight: Numbers = 1.0, dim: int = 0) -> None:
        super().__init__(weight, dim)
        self.l1 = non_negative("l1", l1)

    def forward(self, x: Tensor) -> Tensor:
        return self.l1 * x.abs().sum() + super().forward(x)

    def prox(self, x: Tensor, weight: float | Tensor) -> Tensor:
        return super().prox(soft_threshold(x, weight * self.l1), weight)

    def _prox_in_metric(self, dual: Tensor, weight: float, metric: Tensor) -> Tensor:
        return super()._prox_in_metric(soft_threshold(dual, weight * self.l1), weight, metric)


@stock
class Nuclear(Regularizer):
    """``weight`` times the sum of the singular values, which selects low rank.

    A tensor of more than two dimensions is read as a matrix with one row for each first index.
    """

    per_tensor = convex = infallible = any_dtype = True

    def __init__(self, weight: float = 1.0) -> None:
        super().__init__()
        self.weight = non_negative("weight", weight)

    def check_shape(self, x: Tensor) -> None:
        require_matrix(self, x)

    def forward(self, x: Tensor) -> Tensor:
        # The factorisation would raise on what is not finite.
        values: Tensor = torch.linalg.svdvals(x.flatten(1).nan_to_num(0, 0, 0))
        return self.weight * values.sum() + nan_unless_finite(x)

    def prox(self, x: Tensor, weight: float | Tensor) -> Tensor:
        return map_singular_values(x, lambda values: soft_threshold(values, weight * self.weight))
