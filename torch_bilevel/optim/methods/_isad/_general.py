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
from torch_bilevel.optim.core import working_dtype
from torch_bilevel.optim.methods._isad._penalty import Secant
from torch_bilevel.optim.methods._isad._replay import Replay
from torch_bilevel.optim.methods._isad._vector import NoOperatorTerm, OperatorTerm
from torch_bilevel.optim.solvers import dot

_MAX_STEPS, _MAX_BACKTRACKS, _MEMORY = 100, 40, 10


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
