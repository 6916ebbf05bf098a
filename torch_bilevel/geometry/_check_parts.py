"""The properties of regularizers and constraints, as tests that users can run on their own."""

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torch_bilevel.geometry._constraints import Constraint
from torch_bilevel.geometry._regularizers import ElasticNet, Regularizer

_Part = TypeVar("_Part", Regularizer, Constraint)

_WEIGHTS = (0.3, 2.0)
_SCALES = (0.1, 1.0, 1.0, 3.0, 10.0)
_SHAPES = ((4, 4), (6,), (3, 4, 2))
_STRIDES = (0.5, 0.1, 1e-2, 1e-3)
_MOST_ENTRIES_MOVED = 16
_EXTREMES = (0.0, 1e-30, 1e30)
_DECLARATIONS = (
    *("separable", "uniform", "row_wise", "convex", "bounded", "non_negative", "solid"),
    *("infallible", "any_dtype"),
)


def check_regularizer(
    regularizer: Regularizer, points: Iterable[Tensor] | None = None, *, tolerance: float = 1e-6
) -> list[str]:
    """Test a regularizer at some points, in double precision.

    - ``prox`` keeps the shape and dtype, and no rival point near or far does better.
    - ``prox`` keeps NaN and infinity visible, and no method changes its argument.
    - Each declaration holds, as do ``elastic_coefficients`` and ``least_curvature``.
    - A copy has the same ``repr``, as checkpoints need.

    Args:
        regularizer: The part. The test runs on a copy.
        points: At least two small tensors of one shape. The default is seeded, at several scales,
            in the shape of a tensor that the part holds, or else as a small matrix or vector.
        tolerance: The relative error to allow.

    Returns:
        The names of the declarations that it makes, and that were verified.

    Raises:
        AssertionError: Naming the first property that fails, and where.

    Example:
        >>> from torch_bilevel import GroupL1
        >>> check_regularizer(GroupL1())
        ['row_wise', 'convex', 'infallible', 'any_dtype']
    """
    if not isinstance(regularizer, Regularizer):
        raise TypeError(f"regularizer must be an instance of Regularizer, got {regularizer!r}")
    return _RegularizerChecker(regularizer, tolerance).run(points)


def check_constraint(
    constraint: Constraint, points: Iterable[Tensor] | None = None, *, tolerance: float = 1e-6
) -> list[str]:
    """Test a constraint at some points, in double precision.

    - ``project`` keeps the shape and dtype, leaves its own answers in place, and gives a point that
      no other projection beats. ``project_each`` agrees with it.
    - If the set is ``bounded``, ``linear_min`` gives a point of it that no projection beats.
    - ``project`` keeps NaN visible, and no method changes its argument.
    - Each declaration holds, and a copy has the same ``repr``, as checkpoints need.

    The other arguments, the result and the errors are as in ``check_regularizer``.

    Example:
        >>> from torch_bilevel import Simplex
        >>> check_constraint(Simplex())
        ['convex', 'bounded', 'non_negative', 'infallible', 'any_dtype']
    """
    if not isinstance(constraint, Constraint):
        raise TypeError(f"constraint must be an instance of Constraint, got {constraint!r}")
    return _ConstraintChecker(constraint, tolerance).run(points)


class _Checker(Generic[_Part]):
    """What a prox and a projection have in common."""

    method: str

    def __init__(self, part: _Part, tolerance: float) -> None:
        self.given: _Part = copy.deepcopy(part)
        self.part: _Part = copy.deepcopy(part).double()
        self.text, self.tolerance = repr(part), tolerance
        self.generator = torch.Generator().manual_seed(0)

    def apply(self, x: Tensor, part: _Part | None = None) -> Tensor:
        raise NotImplementedError

    def mathematics(self, x: Tensor, others: list[Tensor]) -> None:
        raise NotImplementedError

    def run(self, points: Iterable[Tensor] | None) -> list[str]:
        if repr(self.given) != self.text:
            raise AssertionError(f"{self.text}: a copy has another repr, so no checkpoint loads")
        if self.part.convex and self.part.nonconvex:
            raise AssertionError(f"{self.text}: it is declared both convex and nonconvex")
        with torch.no_grad():
            samples = self.default_points() if points is None else as_points(points)
            for x, y in zip(samples, samples[1:] + samples[:1], strict=True):
                found = self.call(self.method, self.apply, x)
                same = (found.shape, found.dtype) == (x.shape, x.dtype)
                self.require(same, f"{self.method} changes the shape or the dtype", x)
                self.mathematics(x, samples)
                self.layout(x, y)
                self.robustness(x)
        return [name for name in _DECLARATIONS if getattr(self.part, name, False)]

    def require(self, holds: bool | Tensor, fault: str, x: Tensor) -> None:
        if not holds:
            raise AssertionError(f"{self.text}: {fault}, at {x.tolist()}")

    def close(self, found: Tensor, expected: Tensor, x: Tensor) -> bool:
        limit = self.tolerance * (x.abs().max() + expected.abs().max())
        return found.shape == expected.shape and bool((found - expected).abs().max() <= limit)

    def call(self, name: str, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        given = x.clone()
        answer = function(given)
        self.require(torch.equal(given, x), f"{name} changes its argument", x)
        return answer

    def attempt(self, fault: str, x: Tensor, function: Callable[[], bool | Tensor]) -> None:
        """As ``require``, where an error counts as the fault too."""
        try:
            holds = function()
        except Exception as error:
            raise AssertionError(f"{self.text}: {fault}: it raises {error!r}") from error
        self.require(holds, fault, x)

    def noise(self, shape: Iterable[int]) -> Tensor:
        return torch.randn(tuple(shape), generator=self.generator, dtype=torch.float64)

    def default_points(self) -> list[Tensor]:
        held = [*vars(self.part).values(), *self.part.buffers(), *self.part.parameters()]
        tensors: list[Tensor] = [each for each in held if isinstance(each, Tensor) and each.ndim]
        device = tensors[0].device if tensors else None
        shapes: list[tuple[int, ...]] = [
            each.shape[start:] for each in tensors for start in (0, -1)
        ]
        with suppress(RuntimeError):
            shapes += [torch.broadcast_shapes(*shapes)] if shapes else []
        failure = None
        for shape in (*shapes, *_SHAPES, *((2, *each.shape) for each in tensors)):
            points = [scale * self.noise(shape).to(device) for scale in _SCALES]
            try:
                self.part.check_group(points[:1])
                self.apply(points[0].clone())
            except (ValueError, RuntimeError, IndexError) as error:
                if isinstance(error, NotImplementedError):
                    raise
                failure = error
            else:
                return points
        raise ValueError(f"{self.text} takes none of the default points; pass points") from failure

    def neighbours(self, x: Tensor, ends: list[Tensor]) -> Iterator[Tensor]:
        """Points on the way to each end, and in other directions, and with one entry zeroed."""
        reach = max(float((end - x).abs().max()) for end in ends)
        moves = [end - x for end in ends] + [reach * self.noise(x.shape).to(x)]
        for index in torch.randperm(x.numel(), generator=self.generator)[:_MOST_ENTRIES_MOVED]:
            entry = x.new_zeros(x.numel()).index_fill_(0, index.to(x.device), 1).reshape(x.shape)
            yield x - entry * x
            moves.append(entry * (ends[0] - x).abs().max())
        yield from ends
        for move, stride in itertools.product(moves, _STRIDES):
            yield from (x + stride * move, x - stride * move)

    def layout(self, x: Tensor, y: Tensor) -> None:
        found = self.apply(x)
        if self.part.separable:
            chosen = self.noise(x.shape).to(x) > 0
            mixed = self.apply(torch.where(chosen, x, y))
            expected = torch.where(chosen, found, self.apply(y))
            self.require(self.close(mixed, expected, x), "it is not separable", x)

        def takes(select: Callable[[Tensor], Tensor]) -> Callable[[], bool]:
            return lambda: self.close(self.apply(select(x)), select(found), x)

        if self.part.uniform:
            self.attempt("it is not uniform", x, takes(lambda t: t.flatten().roll(1)[::2]))
        if self.part.row_wise and x.ndim:
            self.attempt("it is not row_wise", x, takes(lambda t: t.roll(1, 0)[::2]))

    def robustness(self, x: Tensor) -> None:
        self.require(self.shows(x, math.nan), f"{self.method} hides a NaN", x)

        def runs_at_extremes() -> bool:
            return all(self.apply(scale * x).shape == x.shape for scale in _EXTREMES)

        def follows_dtype() -> bool:
            dtypes = (torch.float32, torch.float64)
            return all(self.apply(x.to(dtype), self.given).dtype == dtype for dtype in dtypes)

        if self.part.infallible:
            self.attempt("it is not infallible", x, runs_at_extremes)
        if self.part.any_dtype:
            self.attempt("it does not take any_dtype", x, follows_dtype)

    def shows(self, x: Tensor, bad: float) -> bool:
        """Whether an entry that is not finite reaches the answer, or raises."""
        spoilt = x.flatten().clone()
        spoilt[0] = bad
        try:
            return not self.apply(spoilt.reshape(x.shape)).isfinite().all()
        except (ValueError, RuntimeError, FloatingPointError):
            return True


def as_points(points: Iterable[Tensor]) -> list[Tensor]:
    samples = [x.detach().double().clone() for x in points]
    if len(samples) < 2 or any(x.shape != samples[0].shape for x in samples):
        raise ValueError("points must be at least two tensors of one shape")
    return samples


class _RegularizerChecker(_Checker[Regularizer]):
    method = "prox"

    def apply(self, x: Tensor, part: Regularizer | None = None) -> Tensor:
        return (self.part if part is None else part).prox(x, _WEIGHTS[0])

    def mathematics(self, x: Tensor, others: list[Tensor]) -> None:
        value = self.call("forward", self.part, x)
        self.require(value.ndim == 0 and not value.isnan(), "forward is not one number", x)
        for weight in _WEIGHTS:
            self.minimises(x, weight, others)
        self.curvature(x, others)
        self.require(self.shows(x, math.inf), "prox hides an infinity", x)
        if self.part.separable:
            chosen = self.noise(x.shape).to(x) > 0
            light, heavy = _WEIGHTS
            expected = torch.where(chosen, self.part.prox(x, light), self.part.prox(x, heavy))
            weights = torch.full_like(x, heavy).masked_fill(chosen, light)
            self.attempt(
                "it is separable, but prox does not take a weight for each entry",
                x,
                lambda: self.close(self.part.prox(x, weights), expected, x),
            )
        if (coefficients := self.part.elastic_coefficients()) is not None:
            expected = ElasticNet(*coefficients).prox(x, _WEIGHTS[0])
            self.require(self.close(self.apply(x), expected, x), "wrong elastic_coefficients", x)

    def minimises(self, x: Tensor, weight: float, others: list[Tensor]) -> None:
        def objective(y: Tensor) -> Tensor:
            penalty: Tensor = self.part(y)
            return (y - x).square().sum() / 2 + weight * penalty

        found = self.part.prox(x.clone(), weight)
        least = objective(found)
        ends = [x, 0 * x, *(self.part.prox(y.clone(), weight) for y in others)]
        rivals = torch.stack([objective(y) for y in self.neighbours(found, ends)])
        beaten = (rivals < least - self.tolerance * least.abs()).any()
        self.require(least.isfinite() and not beaten, "prox is not the minimiser", x)

    def curvature(self, x: Tensor, others: list[Tensor]) -> None:
        bend = 0.0 if self.part.convex else self.part.least_curvature()
        if bend == -math.inf:
            return
        fault = "it is not convex" if self.part.convex else "it bends more than least_curvature"
        for y in (0 * x, *others):
            chord = (self.part(x) + self.part(y) - bend / 4 * (x - y).square().sum()) / 2
            self.require(self.part((x + y) / 2) <= chord + self.tolerance * chord.abs(), fault, x)


class _ConstraintChecker(_Checker[Constraint]):
    method = "project"

    def apply(self, x: Tensor, part: Constraint | None = None) -> Tensor:
        return (self.part if part is None else part).project(x)

    def inside(self, point: Tensor, x: Tensor) -> bool:
        return self.close(self.apply(point.clone()), point, x)

    def mathematics(self, x: Tensor, others: list[Tensor]) -> None:
        found = self.apply(x)
        self.require(self.inside(found, x), "project moves its own answer", x)
        members = [self.apply(y.clone()) for y in others]
        rivals = torch.stack([self.apply(y) for y in self.neighbours(found, [x, *members])])
        nearest = (rivals - x).reshape(len(rivals), -1).norm(dim=1).min()
        slack = self.tolerance * (x.norm() + found.norm())
        self.require((found - x).norm() <= nearest + slack, "project is not the nearest point", x)
        self.attempt(
            "project_each is not project of each row",
            x,
            lambda: self.close(
                self.part.project_each(torch.stack(others)), torch.stack(members), x
            ),
        )
        if self.part.convex:
            between = all(self.inside((found + member) / 2, x) for member in members)
            self.require(between, "it is not convex", x)
        self.require(not self.part.non_negative or found.min() >= 0, "it is not non_negative", x)
        if self.part.solid:
            shrunk = [found * (other.abs() / (1 + other.abs())) * (other > 0) for other in others]
            self.require(all(self.inside(each, x) for each in shrunk), "it is not solid", x)
        if self.part.bounded:
            self.attempt("it is bounded, but linear_min fails", x, lambda: self.lowest(x, rivals))

    def lowest(self, g: Tensor, members: Tensor) -> bool:
        corner = self.call("linear_min", self.part.linear_min, g)
        rivals = torch.cat([members, self.apply(corner - g)[None]])
        least = (rivals * g).reshape(len(rivals), -1).sum(1).min()
        slack = self.tolerance * g.norm() * (corner.norm() + g.norm())
        return self.inside(corner, g) and bool((corner * g).sum() <= least + slack)
