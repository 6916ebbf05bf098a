"""Minimise ``ℓ(c + J(x − base)) + R(x)`` through its dual, which has one variable a residual.

At a dual point ``u``, the primal one is ``x = point(Jᵀu)``. The linearised residuals ``z`` there
are the gradient of the dual's smooth part, and the duality gap is a function of ``u`` and ``z``.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from torch import Tensor

from torch_bilevel.geometry import Bracket
from torch_bilevel.optim.methods._model_based._jacobian import DOUBLE, Jacobian
from torch_bilevel.optim.methods._model_based._residual_losses import Loss, Rows
from torch_bilevel.optim.methods._model_based._subproblem import Solution, Subproblem
from torch_bilevel.optim.solvers import RIDGE, Array, made_definite

# Newton's method needs a product for each of its rows, and their square in memory. It starts at
# once on a few, and on more when gradient steps have cost about as much.
_FEW_ROWS = 64
_MOST_ROWS = 512
_GRADIENT_STEPS_PER_GAP = 5
# A search along a segment ends where the slope is this share of what it was.
_SEARCH_ACCURACY = 1e-3
# Its root may be many magnitudes below 1, so bisection is geometric, or divides by the last.
_ROOT_ATTEMPTS, _BISECT_EVERY, _SHRINKING = 200, 5, 16


class Dual:
    """The solver's current ``u``, with ``v = Jᵀu``, ``x`` and ``z``.

    ``v`` is updated by increments, so that each step also corrects the last one's rounding.
    """

    def __init__(
        self,
        problem: Subproblem,
        loss: Loss,
        residuals: Array,
        jacobian: Jacobian,
        base: Tensor,
        start: Array | None = None,
    ) -> None:
        self.problem, self.loss, self.c, self.jacobian = problem, loss, residuals, jacobian
        self.base, self.iterations = base, 0
        v = base.new_zeros(base.shape) if start is None else jacobian.transposed_times(start)
        self._accept(np.zeros_like(residuals) if start is None else start, v, problem.point(v))

    def _accept(self, u: Array, v: Tensor, x: Tensor) -> None:
        self.u, self.v, self.x, self.z = self.loss.project(u), v, x, self._linearised(x)
        self.gap = self.loss.gap(self.u, self.z)

    def _linearised(self, x: Tensor) -> Array:
        return self.c + self.jacobian.times(x - self.base)

    @property
    def _ascent(self) -> Array:
        return self.z - self.loss.curvature * self.u

    def solve_one(self) -> Solution:
        """With one residual, the dual's maximum lies between 0 and the loss's slope."""
        self._search(self.loss.subgradient(self.z) - self.u, accuracy=0.0)
        return Solution(self.x, self.gap, 1, False)

    def solve(self, tolerance: float, max_iterations: int) -> Solution:
        """Ascend until the gap is ``tolerance`` of the change in the model, or is rounding."""
        before = self.loss.value(self.c)
        best, steps, gained = (self.gap, self.x, self.z), self._steps(max_iterations), True
        while True:
            if not math.isfinite(self.gap):
                raise FloatingPointError(
                    "the linearised residuals overflowed, so no step was taken"
                )
            change = np.abs(self.z - self.c)
            rounding = self.loss.value(2 * self.jacobian.precision * change)
            if self.gap <= tolerance * abs(before - self.loss.value(self.z)) + rounding:
                return Solution(self.x, self.gap, self.iterations, False)
            if self.gap <= best[0]:
                best = self.gap, self.x, self.z
            if not gained:
                return Solution(best[1], best[0], self.iterations, False)
            if self.iterations >= max_iterations:
                return self._no_worse_than_base(*best)
            gained = next(steps)

    def refine(self, tolerance: float, max_iterations: int, rounding: float = 0.0) -> None:
        """Take Newton steps on a small problem, until the gap is ``tolerance`` of the step."""
        for _ in range(max_iterations):
            if self.gap <= tolerance * self.problem.length(self.x, self.base) + rounding:
                return
            if not self._newton_step():
                return

    def _no_worse_than_base(self, gap: float, x: Tensor, z: Array) -> Solution:
        """An unfinished dual can give a poor ``x``: go back along the step while that helps."""

        def objective(share: float) -> float:
            model = self.loss.value(self.c + share * (z - self.c))
            return model + self.problem.value(self.base.lerp(x, share))

        share, whole = 1.0, objective(1.0)
        if self.problem.starts_inside():
            while share > DOUBLE and objective(share / 2) < objective(share):
                share /= 2
        gap -= whole - objective(share)
        return Solution(self.base.lerp(x, share), gap, self.iterations, True)

    def _steps(self, max_iterations: int) -> Iterator[bool]:
        """Take steps, and yield whether each one gained more than rounding."""
        if not self.u.any():  # this is the whole solution of a short step
            self.iterations += 1
            self._search(self.loss.subgradient(self.z), accuracy=_SEARCH_ACCURACY)
            yield True
        if self.loss.count > _FEW_ROWS:
            for gained in self._gradient_steps(max_iterations):
                yield gained
                rows = len(self.loss.movable(self.u, self._ascent))
                if rows <= _MOST_ROWS and 2 * self.iterations >= min(rows, max_iterations):
                    break
        self.jacobian = self.jacobian.stored_if_small()
        while True:
            self.iterations += 1
            yield self._newton_step()

    def _newton_rows(self) -> Rows:
        is_cheap = self.jacobian.is_stored and self.problem.compliance is not None
        if is_cheap and self.loss.count <= _MOST_ROWS:
            return np.arange(self.loss.count)
        ascent = self._ascent
        rows = self.loss.movable(self.u, ascent)
        return (
            rows[np.argsort(-np.abs(ascent[rows]))[:_MOST_ROWS]] if len(rows) > _MOST_ROWS else rows
        )

    def _newton_step(self) -> bool:
        rows = self._newton_rows()
        ascent = self._ascent[rows]
        hessian = self.jacobian.gram(rows, partial(self.problem.responses, self.v, self.x))
        if not np.isfinite(hessian).all():
            raise FloatingPointError("the residuals' Jacobian is not finite, so no step was taken")
        hessian = made_definite(hessian + self.loss.curvature * np.eye(len(rows)), ascent)
        direction = np.zeros_like(self.u)
        direction[rows] = self.loss.newton_step(self.u[rows], ascent, hessian)
        gap, gained = self.gap, self._search(direction, accuracy=_SEARCH_ACCURACY)
        # Below this gap, the ridge that stands in for rounding lets the steps only crawl.
        floor = RIDGE * float(hessian.diagonal() @ self.loss.subgradient(self.z)[rows] ** 2)
        return gained and not gap / 2 < self.gap < floor

    def _search(self, direction: Array, accuracy: float) -> bool:
        """Maximise the dual on the segment to ``u + direction``, and say whether that gained."""
        slope = float(direction @ self._ascent)
        if not slope > 0:
            return False
        problem, pull = self.problem, self.jacobian.transposed_times(direction)
        bend = self.loss.curvature * float(direction @ direction)
        rounding = 2 * DOUBLE * float(pull.abs() @ (self.x.abs() + self.base.abs()))
        rounding += self.jacobian.precision * float(np.abs(direction) @ np.abs(self.z - self.c))
        if problem.compliance is not None:
            share = slope / max(slope, bend + float(pull @ (problem.compliance * pull)))
            x = self.x.addcmul(problem.compliance, pull, value=-share)
        else:
            share, x = self._root(pull, slope, bend, accuracy * slope + rounding)
        u = self.u + share * direction
        self._accept(u, self.v.add(pull, alpha=share), x)
        return slope > rounding and share * slope > DOUBLE**1.5 * float(np.abs(u) @ np.abs(self.c))

    def _root(self, pull: Tensor, slope: float, bend: float, enough: float) -> tuple[float, Tensor]:
        """Where the dual's slope along a segment falls to zero, and the primal point there."""
        bracket, share, best = Bracket(0.0, 1.0, -slope, math.inf), 1.0, self.x
        for attempt in range(1, _ROOT_ATTEMPTS):
            x = self.problem.point_if_any(self.v.add(pull, alpha=share))
            value = -math.inf if x is None else slope + float(pull @ (x - self.x)) - share * bend
            if x is not None and abs(value) <= enough:
                return share, x
            bracket.narrow(share, -value)
            low, high, best = bracket.low, bracket.high, x if x is not None and value > 0 else best
            if high - low <= 2 * DOUBLE * high:
                break
            middle = math.sqrt(low * high) if low else high / _SHRINKING
            share = bracket.guess(middle, attempt % _BISECT_EVERY == 0)
        return low, best

    def _gradient_steps(self, max_iterations: int) -> Iterator[bool]:
        """Accelerated proximal gradient steps, with backtracking and restarts."""
        problem, loss = self.problem, self.loss
        u, v = last_u, last_v = self.u, self.v
        x, age, stiffness = self.x, 0, self._stiffness()
        while True:
            momentum = age / (age + 3)
            ahead_u, ahead_v = u + momentum * (u - last_u), last_v.lerp(v, 1 + momentum)
            ahead_x = problem.point_if_any(ahead_v) if age else x
            if ahead_x is None:
                age = 0
                continue
            z = self._linearised(ahead_x)
            last_u, last_v = u, v
            while True:
                u = loss.project((stiffness * ahead_u + z) / (stiffness + loss.curvature))
                move = u - ahead_u
                pull = self.jacobian.transposed_times(move)
                v = ahead_v + pull
                found = problem.point_if_any(v)
                bend = math.inf if found is None else float(pull @ (ahead_x - found))
                if found is not None and not bend > stiffness * float(move @ move):
                    break
                if math.isinf(stiffness := 2 * stiffness):
                    raise FloatingPointError("the step's problem has no finite solution")
            x, stiffness = found, 0.95 * stiffness
            age = 0 if move @ (u - last_u) < 0 else age + 1
            self.iterations += 1
            if self.iterations % _GRADIENT_STEPS_PER_GAP == 0 or self.iterations >= max_iterations:
                self._accept(u, v, x)
                yield bool(np.abs(move).max() > DOUBLE * np.abs(u).max())

    def _stiffness(self) -> float:
        """A first guess at the dual's largest curvature."""
        direction = self.loss.subgradient(self.z) - self.u
        pull = self.jacobian.transposed_times(direction)
        bend = float(pull @ self.problem.responses(self.v, self.x, pull[None])[0])
        return max(bend, 1e-3 * self.gap) / float(direction @ direction)
