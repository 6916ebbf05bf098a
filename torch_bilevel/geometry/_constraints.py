"""Convex sets."""

import math
from collections.abc import Callable
from inspect import getattr_static
from typing import ClassVar

import torch
from torch import Tensor

from torch_bilevel.geometry import _trials
from torch_bilevel.geometry._declarations import Rule, derived, inherits, stock
from torch_bilevel.geometry._numerics import (
    by_rows,
    lengths,
    precise,
    spectrally,
    water_fill,
    widest_dtype,
)
from torch_bilevel.geometry._part import ALIKE_UNLESS_SHAPED, Part
from torch_bilevel.geometry._settings import (
    axis,
    broadcasts,
    positive,
    require_broadcast,
    require_dim,
)

_HAS_LINEAR_MIN = derived(lambda part: not inherits(part, Constraint, "linear_min"))


def _linear_min_fits(part: "Constraint") -> bool:
    """Whether a push along ``−g`` leaves ``linear_min(g)`` where it is, as at any minimiser."""
    ends = [(g, part.linear_min(g)) for g in _trials.points()]
    return all(_trials.agree(part.project(end - g), end) for g, end in ends)


class Constraint(Part):
    """A set that the parameters must stay in.

    A subclass defines ``project``, and then works alone under ``Euclidean``. If the set is bounded
    it may define ``linear_min``, which AC-SA's certificate needs.
    """

    convex: bool = _HAS_LINEAR_MIN
    """Whether the set is known to be convex. Unless stated, whether it defines ``linear_min``."""

    nonconvex: bool = False
    """Whether the set is known not to be convex. A part that says neither is taken on trust."""

    bounded: bool = _HAS_LINEAR_MIN
    """Whether the set is known to be bounded. Unless stated, whether it defines ``linear_min``."""

    non_negative: bool = False
    """Whether the set is known to lie in ``x ≥ 0``."""

    solid: bool = False
    """Whether a point is known to stay in the set when any of its entries shrink towards zero."""

    _ignores_signs = False  # whether flipping any entry's sign keeps a point in the set
    _mathematics = ("project",)
    _in_doubt: ClassVar[dict[str, Rule | None]] = {
        **Part._in_doubt,
        "nonconvex": None,
        "solid": None,
        "_ignores_signs": None,
        "separable": lambda part: _trials.acts_entrywise(part.project),
        "convex": lambda part: _trials.never_expands(part.project),
        "bounded": _linear_min_fits,
        "non_negative": lambda part: all(part.project(x).min() >= 0 for x in _trials.points()),
    }

    def forward(self, x: Tensor) -> Tensor:
        """The same as ``project``."""
        return self.project(x)

    def project(self, x: Tensor) -> Tensor:
        """Return the point of the set that is nearest to ``x``."""
        raise NotImplementedError(f"{type(self).__name__} must define project")

    def linear_min(self, g: Tensor) -> Tensor:
        """Return a point ``x`` of the set that minimises ``<g, x>``.

        Raises:
            ValueError: If the set is not known to be bounded.
        """
        raise ValueError(f"{self} is not known to be bounded, so it has no linear_min")

    def project_each(self, batch: Tensor) -> Tensor:
        """``project`` each row (first index) of ``batch`` by itself; at once, if the set can."""
        return self._each(self.project, batch)

    def linear_min_each(self, batch: Tensor) -> Tensor:
        """``linear_min`` of each row of ``batch``, as in ``project_each``."""
        return self._each(self.linear_min, batch)

    def _each(self, function: Callable[[Tensor], Tensor], batch: Tensor) -> Tensor:
        if self.separable:
            return function(batch)
        return torch.stack([function(row) for row in batch]) if len(batch) else batch.clone()


def has_multiplier(constraint: Constraint) -> bool:
    """Whether it is a ball or a simplex as built in, so that one multiplier enforces it."""
    return inherits(constraint, _AlongAxis, "project")


def is_box(constraint: Constraint) -> bool:
    """Whether it is an interval for each entry, by its word and not by ``linear_min`` alone."""
    if inherits(constraint, Box, "project"):
        return True
    stated = getattr_static(constraint, "convex") is not _HAS_LINEAR_MIN
    return constraint.separable and stated and constraint.convex


def fixes_only_signs(constraint: Constraint) -> bool:
    """Whether it is a built-in box whose every bound is zero or infinite, as ``NonNegative`` is."""
    if not (isinstance(constraint, Box) and inherits(constraint, Box, "project")):
        return False
    bounds = constraint.low, constraint.high
    return all(_everywhere((bound == 0) | (abs(bound) == math.inf)) for bound in bounds)


@stock
class Box(Constraint):
    """``low ≤ x ≤ high``. A bound is a number, maybe infinite, or a tensor that broadcasts.

    Example:
        >>> Box(0, 1).project(torch.tensor([-2.0, 0.5, 2.0]))
        tensor([0.0000, 0.5000, 1.0000])
    """

    separable = convex = infallible = any_dtype = True
    shaped = derived(lambda box: isinstance(box.low, Tensor) or isinstance(box.high, Tensor))
    uniform = ALIKE_UNLESS_SHAPED
    bounded = derived(lambda box: _everywhere((box.low > -math.inf) & (box.high < math.inf)))
    non_negative = derived(lambda box: _everywhere(box.low >= 0))
    solid = derived(lambda box: _everywhere((box.low <= 0) & (box.high >= 0)))

    def __init__(self, low: float | Tensor = -math.inf, high: float | Tensor = math.inf) -> None:
        super().__init__()
        self.low, self.high = _as_bound(low), _as_bound(high)
        require_broadcast("low and high", self.low, self.high)
        ordered = (self.low <= self.high) & (self.low < math.inf) & (self.high > -math.inf)
        if not _everywhere(ordered):
            raise ValueError(f"Box needs low <= high, got low={low!r} and high={high!r}")

    def check_shape(self, x: Tensor) -> None:
        if not (broadcasts(self.low, x) and broadcasts(self.high, x)):
            raise ValueError(f"a bound of {self} does not broadcast to shape {tuple(x.shape)}")

    def project(self, x: Tensor) -> Tensor:
        if not isinstance(self.low, Tensor) and not isinstance(self.high, Tensor):
            return x.clamp(float(self.low), float(self.high))
        return x.clamp(*self._bounds_like(x))

    def linear_min(self, g: Tensor) -> Tensor:
        low, high = self._bounds_like(g)
        if not (low.isfinite().all() and high.isfinite().all()):
            raise ValueError(f"{self} is unbounded, so it has no linear_min")
        return torch.where(g > 0, low, torch.where(g < 0, high, self.project(g)))

    def _bounds_like(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return (
            torch.as_tensor(self.low, dtype=x.dtype, device=x.device),
            torch.as_tensor(self.high, dtype=x.dtype, device=x.device),
        )


def _everywhere(holds: bool | Tensor) -> bool:
    return bool(holds.all()) if isinstance(holds, Tensor) else holds


def _as_bound(bound: float | Tensor) -> float | Tensor:
    dtype = widest_dtype(bound) if isinstance(bound, Tensor) else torch.float64
    device = bound.device if isinstance(bound, Tensor) else "cpu"
    values = torch.as_tensor(bound, dtype=dtype, device=device).detach()
    return values.clone() if values.ndim else float(values)


class NonNegative(Box):
    """``x ≥ 0``."""

    def __init__(self) -> None:
        super().__init__(0.0, math.inf)


@stock
class _AlongAxis(Constraint):
    """A set of vectors, which holds the whole group, or each line along an axis of each tensor."""

    convex = bounded = infallible = any_dtype = True
    per_tensor = derived(lambda part: part._summed_dim is not None)
    row_wise = derived(lambda part: part._summed_dim is not None and part._summed_dim > 0)

    @property
    def _summed_dim(self) -> int | None:
        raise NotImplementedError

    def _project_rows(self, rows: Tensor) -> Tensor:
        raise NotImplementedError

    def _linear_min_rows(self, rows: Tensor) -> Tensor:
        raise NotImplementedError

    def check_shape(self, x: Tensor) -> None:
        if self._summed_dim is not None:
            require_dim(self, x, self._summed_dim)

    def project(self, x: Tensor) -> Tensor:
        return self._by_rows(self._project_rows, x)

    def linear_min(self, g: Tensor) -> Tensor:
        return self._by_rows(self._linear_min_rows, g)

    def project_each(self, batch: Tensor) -> Tensor:
        if len(batch) and inherits(self, _AlongAxis, "project"):
            return self._at_once(self._project_rows, batch)
        return super().project_each(batch)

    def linear_min_each(self, batch: Tensor) -> Tensor:
        if len(batch) and inherits(self, _AlongAxis, "linear_min"):
            return self._at_once(self._linear_min_rows, batch)
        return super().linear_min_each(batch)

    def _at_once(self, solve: Callable[[Tensor], Tensor], batch: Tensor) -> Tensor:
        if self._summed_dim is None:
            return solve(batch.reshape(len(batch), -1)).reshape(batch.shape)
        self.check_shape(batch[0])
        return by_rows(self._summed_dim % (batch.ndim - 1) + 1, solve, batch)

    def _by_rows(self, solve: Callable[..., Tensor], x: Tensor, *more: Tensor) -> Tensor:
        """Apply ``solve``, which sums along the last axis, to tensors of one shape."""
        return by_rows(self._summed_dim, solve, x, *more) if x.numel() else x.clone()


@stock
class Ball(_AlongAxis):
    solid = _ignores_signs = True
    __dim: int | None = None  # a subclass may well have a dim of its own

    def __init__(self, radius: float = 1.0, dim: int | None = None) -> None:
        super().__init__()
        self.radius = positive("radius", radius)
        self.__dim = None if dim is None else axis(dim)

    @property
    def _summed_dim(self) -> int | None:
        return self.__dim

    def _optional_settings(self) -> dict[str, object]:
        return {} if self.__dim is None else {"dim": self.__dim}

    def _sizes(self, rows: Tensor) -> Tensor:
        raise NotImplementedError

    def _outside(self, x: Tensor) -> Tensor:
        """Whether each line lies outside, in a shape that broadcasts against ``x``."""
        if self.__dim is None:
            return self._sizes(x.flatten())[0] > self.radius
        return by_rows(self.__dim, self._sizes, x) > self.radius


class L2Ball(Ball):
    """``‖x‖₂ ≤ radius``: over the whole group, or along ``dim`` of each tensor.

    The norm sums over ``dim``, so ``dim=1`` bounds each row of a matrix, whereas ``GroupL1(dim=1)``
    groups its columns.

    Example:
        >>> L2Ball(dim=1).project(torch.tensor([[3.0, 4.0], [0.3, 0.4]]))  # rows of norm 5 and 0.5
        tensor([[0.6000, 0.8000],
                [0.3000, 0.4000]])
    """

    def _sizes(self, rows: Tensor) -> Tensor:
        return lengths(rows)

    def _project_rows(self, rows: Tensor) -> Tensor:
        shrinkage = self.radius / lengths(rows).clamp(min=self.radius)
        return (rows * shrinkage.to(torch.promote_types(rows.dtype, torch.float32))).to(rows.dtype)

    def _linear_min_rows(self, rows: Tensor) -> Tensor:
        length = lengths(rows)
        return (rows * (-self.radius / torch.where(length == 0, 1, length))).to(rows.dtype)


class L1Ball(Ball):
    """``‖x‖₁ ≤ radius``: over the whole group, or along ``dim`` of each tensor."""

    def _sizes(self, rows: Tensor) -> Tensor:
        return precise(rows.abs()).sum(-1, keepdim=True)

    def _project_rows(self, rows: Tensor) -> Tensor:
        inside = self._sizes(rows) <= self.radius
        if rows.is_cpu and inside.all():  # elsewhere, asking costs more than the sort
            return rows.clone()
        return torch.where(
            inside, rows, water_fill(rows.abs(), self.radius).to(rows.dtype) * rows.sign()
        )

    def _linear_min_rows(self, rows: Tensor) -> Tensor:
        return _vertex(-rows.abs(), self.radius) * -rows.sign()


@stock
class Simplex(_AlongAxis):
    """``x ≥ 0`` and ``Σ x = total``: over the whole group, or along ``dim`` of each tensor.

    The sum is over ``dim``, so with ``dim=1`` each row of a matrix adds up to ``total``, whereas
    ``GroupL1(dim=1)`` groups its columns.

    Example:
        >>> Simplex().project(torch.tensor([1.0, 0.5, -1.0]))
        tensor([0.7500, 0.2500, 0.0000])
        >>> Simplex(dim=1).project(torch.tensor([[3.0, 0.0], [1.0, 1.0]]))
        tensor([[1.0000, 0.0000],
                [0.5000, 0.5000]])
    """

    non_negative = True

    def __init__(self, total: float = 1.0, dim: int | None = None) -> None:
        super().__init__()
        self.total = positive("total", total)
        self.dim = None if dim is None else axis(dim)

    def extra_repr(self) -> str:
        return f"dim={self.dim}, total={self.total}"

    @property
    def _summed_dim(self) -> int | None:
        return self.dim

    def _project_rows(self, rows: Tensor) -> Tensor:
        return water_fill(rows, self.total).to(rows.dtype)

    def _linear_min_rows(self, rows: Tensor) -> Tensor:
        return _vertex(rows, self.total)


def _vertex(rows: Tensor, total: float) -> Tensor:
    return torch.zeros_like(rows).scatter_(-1, rows.argmin(-1, keepdim=True), total)


@stock
class Spectrahedron(Constraint):
    """Each matrix is symmetric and positive semidefinite, with trace at most ``max_trace``."""

    per_tensor = convex = bounded = infallible = any_dtype = True

    def __init__(self, max_trace: float = 1.0) -> None:
        super().__init__()
        self.max_trace = positive("max_trace", max_trace)

    def check_shape(self, x: Tensor) -> None:
        if x.ndim != 2 or x.shape[0] != x.shape[1]:
            raise ValueError(f"{self} acts on square matrices, not on shape {tuple(x.shape)}")

    def project(self, x: Tensor) -> Tensor:
        return _map_eigenvalues(x, lambda w: L1Ball(self.max_trace).project(w.clamp(min=0)))

    def linear_min(self, g: Tensor) -> Tensor:
        return _map_eigenvalues(g, lambda w: L1Ball(self.max_trace).linear_min(w.clamp(max=0)))


def _map_eigenvalues(x: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
    def rebuild(matrix: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
        rebuilt: Tensor = (vectors * change(values)) @ vectors.T
        return (rebuilt + rebuilt.T) / 2

    return spectrally(rebuild, x)
