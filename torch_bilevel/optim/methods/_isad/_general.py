"""The general x update: a critical point of the paper's (8), found by L-BFGS.

In the move ``d = x − x_t``, and up to a constant, (8) is::

    g(d) = f(x_t + d) − <pull, d> + β/2 dᵀGd + D_φ(x_t + d, x_t),    φ = ω/lr

``(βG + γI)⁻¹`` is the first guess at the inverse Hessian, so a large β slows nothing.
"""

import math
from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bilevel.geometry import norm
from torch_bilevel.optim.core import (
    Closure,
    Closures,
    Gradients,
    RandomState,
    mean_gradients,
    separate_gradient,
    working_dtype,
)
from torch_bilevel.optim.methods._isad._operators import JoinedBlocks, NoOperatorTerm, OperatorTerm
from torch_bilevel.optim.methods._isad._penalty import Secant
from torch_bilevel.optim.solvers import dot

_MAX_STEPS, _MAX_BACKTRACKS, _MEMORY = 100, 40, 10


class Replay:
    """The smooth part ``f + λh`` as a function of ``x``. Make it before the closures' first call.

    Every call starts from the random state of that first one, so dropout draws the same masks.

    Attributes:
        eps: The precision of the coarsest arithmetic that the closures have been seen to use.
    """

    def __init__(self, closures: Closures) -> None:
        self.closures, self.params = closures, (params := closures.params)
        self.eps = max(torch.finfo(p.dtype).eps for p in params)
        self._random = RandomState(params)
        kind = params[0].device.type
        self._autocast = kind, torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind)

    def at(self, vector: JoinedBlocks, x: Tensor) -> tuple[float, Tensor]:
        """Move the parameters to ``x``, and return the value and gradient there."""
        vector.move_to(x)
        with self._random.replayed(), torch.autocast(*self._autocast):
            value, inner = self._call(self.closures.inner, "closure")
            extra, outer = self._call(self.closures.outer, "outer closure")
        value, inner = self.closures.minimised_value(value, inner), self.closures.minimised(inner)
        return value + vector.blocks[0].outer_weight * extra, _combined(vector, inner, outer)

    def at_start(self, vector: JoinedBlocks) -> tuple[float, Tensor]:
        """The same at ``x_t``, where it must find the gradient that the step was given."""
        given = _combined(vector, vector.blocks[0].inner, vector.blocks[0].outer)
        self.eps = max([self.eps, *map(_autocast_eps, vector.blocks[0].inner.values())])
        value, gradient = self.at(vector, vector.x)
        noise = self.eps**0.5 * norm(given) + self.eps * norm(vector.gamma * vector.x)
        if norm(gradient - given) > noise:
            raise RuntimeError(
                'penalty_rule="general" calls the closure again, and at the same point it gave '
                "another gradient. It must use the same batch on every call, so draw the data "
                "outside it, and put any layer whose buffers change at each call, such as "
                'spectral_norm, in eval mode. Or use penalty_rule="balanced", "bounded" or "fixed"'
            )
        return value, gradient

    def _call(self, closure: Closure | None, name: str) -> tuple[float, Gradients]:
        if closure is None:
            return 0.0, {}
        value, gradients = separate_gradient(closure, self.params, self.closures.style, name)
        if isinstance(value, Tensor):
            value = value.detach()
            if value.is_floating_point():
                self.eps = max(self.eps, torch.finfo(value.dtype).eps)
        if not hasattr(value, "__float__"):
            raise TypeError(f'penalty_rule="general" needs the {name} to return its loss')
        if self.closures.replicas is not None:
            gradients = mean_gradients(self.closures.replicas, self.params, gradients)
        return self.closures.mean_over_ranks(float(value)), gradients


def _autocast_eps(gradient: Tensor) -> float:
    """Autocast inside a closure shows only in a float32 gradient whose low bits are all zero."""
    if gradient.dtype != torch.float32 or gradient.is_sparse:
        return 0.0
    bits = gradient.view(torch.int32)
    if bits.bitwise_and(2**13 - 1).any() or not bits.bitwise_and(2**19 - 1).any():
        return 0.0  # full precision, or round numbers that prove nothing
    return torch.finfo(torch.half if bits.bitwise_and(2**16 - 1).any() else torch.bfloat16).eps


def _combined(vector: JoinedBlocks, inner: Gradients, outer: Gradients) -> Tensor:
    """One λ for all groups, since the gradient has to belong to one value."""
    gradient = vector.join(block.gather(inner) for block in vector.blocks)
    if not outer:
        return gradient
    weight = vector.blocks[0].outer_weight
    return gradient + weight * vector.join(block.gather(outer) for block in vector.blocks)


class Point(NamedTuple):
    move: Tensor
    value: float  # g(d) − g(0)
    slope: Tensor  # ∇g
    gradient: Tensor  # ∇f
    dual: Tensor  # ∇φ


class GeneralUpdate:
    def __init__(
        self, smooth: Replay, coupling: OperatorTerm | NoOperatorTerm, pull: Tensor
    ) -> None:
        self.smooth, self.coupling, self.pull = smooth, coupling, pull
        self.vector = vector = coupling.vector
        self.loss, gradient = smooth.at_start(vector)
        if not math.isfinite(self.loss):
            raise FloatingPointError(f"the loss is {self.loss}, so the step was not taken")
        x = vector.x
        self.start = Point(torch.zeros_like(x), 0.0, gradient - pull, gradient, self._dual(x))
        # What rounding can do to a value of f, and the moves that it hides from f and from x.
        self.noise = smooth.eps * (abs(self.loss) + dot(gradient.abs(), x.abs()))
        self.unnoticed = smooth.eps * norm(x)
        dtypes = (working_dtype(p, block.group) for block in vector.blocks for p in block.params)
        self.resolution = max(torch.finfo(dtype).eps for dtype in dtypes) * norm(x) / 4

    def solve(self) -> tuple[Tensor, Secant | None]:
        """Return the move, and what the oracle needs of it."""
        point = self.start
        history: deque[tuple[Tensor, Tensor]] = deque(maxlen=_MEMORY)
        for _ in range(_MAX_STEPS):
            direction = -self._inverse_hessian(point.slope, history)
            enough = math.sqrt(self.smooth.eps) * norm(point.move) + self.unnoticed
            if point is not self.start and norm(direction) <= enough:
                break
            better = self._search(point, direction)
            if better is None:
                break
            step, change = better.move - point.move, better.slope - point.slope
            if dot(step, change) > 0:
                history.append((step, change))
            point = better
        return point.move, self._secant(point)

    def _dual(self, x: Tensor) -> Tensor:
        pairs = self.vector.by_block(x)
        return self.vector.gamma * self.vector.join(b.mirror.to_dual(part) for b, part in pairs)

    def _at(self, move: Tensor) -> Point | None:
        """None outside the domain of ``f`` or of ``φ``."""
        vector, x, divergence = self.vector, self.vector.x + move, 0.0
        for (block, new), (_, old) in zip(*map(vector.by_block, (x, vector.x)), strict=True):
            if block.mirror.positive and not (new.to(block.params[0].dtype) > 0).all():
                return None
            divergence += float(block.mirror.divergence(new, old)) / block.step_size
        loss, gradient = self.smooth.at(vector, x)
        dual, curved = self._dual(x), self.coupling.curvature(move)
        value = loss - self.loss + dot(curved / 2 - self.pull, move) + divergence
        slope = gradient - self.pull + curved + (dual - self.start.dual)
        finite = math.isfinite(value + norm(slope))
        return Point(move, value, slope, gradient, dual) if finite else None

    def _inverse_hessian(self, slope: Tensor, history: deque[tuple[Tensor, Tensor]]) -> Tensor:
        """The two-loop recursion."""
        shares = []
        for step, change in reversed(history):
            shares.append(dot(step, slope) / dot(step, change))
            slope = slope - shares[-1] * change
        result = self.coupling.solve(slope)
        if history:
            step, change = history[-1]
            guessed = self.coupling.curvature(step) + self.vector.gamma * step
            result = result * (dot(step, guessed) / dot(step, change))
        for (step, change), share in zip(history, reversed(shares), strict=True):
            result = result + (share - dot(change, result) / dot(step, change)) * step
        return result

    def _search(self, point: Point, direction: Tensor) -> Point | None:
        """Backtrack to a lower value. Where rounding hides the values, go by the slope."""
        rate, length = dot(point.slope, direction), 1.0
        for _ in range(_MAX_BACKTRACKS):
            if not rate < 0 or length * norm(direction) <= self.resolution:
                break
            trial = self._at(point.move + length * direction)
            if trial is None:
                length /= 4
                continue
            rise = trial.value - point.value
            if max(abs(rise), -length * rate) <= 16 * self.noise:
                rise = length * (rate + dot(trial.slope, direction)) / 2
            if rise <= 1e-4 * length * rate:
                return trial
            length *= min(max(rate * length / (2 * (rate * length - rise)), 0.1), 0.5)
        return None

    def _secant(self, end: Point) -> Secant | None:
        """None if the differences are at rounding level: their ratios would double β for ever."""
        length = norm(end.move)
        if -end.value <= 16 * self.noise or length <= 16 * self.unnoticed:
            return None
        dual_change = end.dual - self.start.dual
        return Secant(
            zeta=(norm(end.gradient - self.start.gradient + dual_change) / length) ** 2,
            xi=(norm(dual_change) / length) ** 2,
            rho=-2 * end.value / length / length,
        )
