"""The step that both searches take: the prox in a learned metric.

    z = argmin over the set of  <g, z> + ½ (z − x)ᵀ A (z − x) + σ D_ω(z, x) + λ r(z)

With ``A = U diag(c) Uᵀ``, that is a mirror step whose gradient is corrected along ``U``:

    z = prox(∇ω(x) − g_rest / σ − U v,  λ / σ)      where   σ v = Uᵀ g + c Uᵀ (z − x)

and ``g_rest`` is the part of ``g`` outside ``U``. Newton's method solves those few equations for
``v``, so geometry enters by its prox alone, and the zeros of ``z`` are exact.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_bilevel.optim.methods._autoir._exact._curvature import Curvature
from torch_bilevel.optim.methods._autoir._exact._flat import Array, FlatSpace, length

_ACCURACY = 1e-2  # of the step
_NEWTON_STEPS, _SEARCH_STEPS = 30, 30
_RETRIES, _MORE_DAMPING = 4, 30.0
_RIDGE = 1e-2


class ModelStep(NamedTuple):
    """The minimiser of a model."""

    point: Array  # z
    residual: Array  # g + λ ∂r(z), which the metric's pull back towards x balances
    gradient: Array  # the model's, at z
    is_damped: bool  # whether σ held the step back more than A did


@dataclass
class Model:
    """The function above, about the point ``x``."""

    space: FlatSpace
    x: Array
    gradient: Array  # g
    rest: Array  # g_rest
    weight: float  # λ
    curvature: Curvature  # A

    def minimise(self, damping: float, guess: Array) -> ModelStep:
        """Start where the model's gradient is near ``guess``, and raise ``σ`` if Newton stalls."""
        for _ in range(_RETRIES):
            z, dual, is_solved = self._solve(damping, guess)
            self.space.is_unsolved = not is_solved
            if is_solved:
                break
            damping *= _MORE_DAMPING
            self.space.stalls += not self.space.separable
        else:
            return ModelStep(self.x, np.zeros_like(self.x), guess, False)
        start, step = self.space.to_dual(self.x), z - self.x
        pull, spring = damping * (self.space.to_dual(z) - start), self.curvature @ step
        is_damped = bool(pull @ step > spring @ step)
        return ModelStep(z, -pull - spring, damping * (start - dual), is_damped)

    def _solve(self, damping: float, guess: Array) -> tuple[Array, Array, bool]:
        space, x, axes = self.space, self.x, self.curvature.axes
        softness, along = damping / self.curvature.values, axes @ self.gradient
        free_step, weight = -along / self.curvature.values, self.weight / damping
        start, per_dual = space.to_dual(x), 1 / space.mirror_curvature(x)
        v = (axes @ guess + softness * along) / (damping * (1 + softness))
        dual = start - self.rest / damping - v @ axes

        def at(v: Array, dual: Array) -> tuple[Array, Array]:
            z = space.prox(dual, weight)
            return z, softness * v + free_step - axes @ (z - x)

        (z, mismatch), error = at(v, dual), np.inf
        # A Jacobian that is not diagonal costs a prox for each axis, so BFGS keeps it for a while.
        lifetime = 1 if space.separable else 1 + len(axes) // 4
        for iteration in range(_NEWTON_STEPS + 3 * lifetime):
            # Errors are measured in the metric, since the stiffest axes take the shortest steps.
            before, error = error, mismatch**2 @ (1 / (softness * (1 + softness)))
            square = (axes @ (z - x)) ** 2 @ (1 / softness) + (z - x) @ (z - x) / per_dual
            size, gap = length(z) + length(dual) * per_dual, length(mismatch / (1 + softness))
            is_rounding = gap <= (100 if error > before / 4 else 1) * space.prox_eps * size
            if is_rounding or error <= _ACCURACY**2 * square:
                return z, dual, bool(np.isfinite(square))
            if iteration % lifetime == 0:
                matrix = self._response(dual, z, weight) + np.diag(softness)
            # Where the prox is flat the matrix is singular, and this keeps the step in bounds.
            newton = _solve_positive(matrix, -mismatch, _RIDGE * per_dual * gap / size)
            descent, dual_step = float(-newton @ mismatch), newton @ axes
            t, low, high = 1.0, (0.0, -descent), (np.inf, 0.0)
            for _ in range(_SEARCH_STEPS):  # the equations are the gradient of a convex function
                found = at(v + t * newton, dual - t * dual_step)
                slope = float(found[1] @ newton) if np.isfinite(found[1]).all() else np.inf
                if -0.5 * descent <= slope <= 0.1 * descent:
                    break
                low, high = (low, (t, slope)) if slope > 0 else ((t, slope), high)
                share = min(max(low[1] / (low[1] - high[1]), 0.1), 0.7)
                t = min(4 * t, low[0] + share * (high[0] - low[0]))
            else:
                return z, dual, gap <= 1e4 * space.prox_eps * size
            if lifetime > 1:
                change, expected = (found[1] - mismatch) / t, matrix @ newton
                if min(change @ newton, expected @ newton) > 0:
                    matrix = matrix + np.outer(change, change / (change @ newton))
                    matrix -= np.outer(expected, expected / (expected @ newton))
            v, dual, (z, mismatch) = v + t * newton, dual - t * dual_step, found
        return z, dual, False

    def _response(self, dual: Array, z: Array, weight: float) -> Array:
        """``Uᵀ J U``, where ``J`` is the prox's Jacobian, by finite differences."""
        space, axes = self.space, self.curvature.axes
        eps, size = space.prox_eps, abs(space.to_dual(z))
        if space.separable:
            nudge = np.sqrt(eps * abs(dual) * size) + 1e3 * eps * abs(dual) + 1e-150
            slopes = np.maximum(space.prox(dual + nudge, weight) - z, 0) / nudge
            return np.asarray((axes * slopes) @ axes.T)
        largest = abs(dual[z != 0] if z.any() else dual).max()
        nudge = np.sqrt(eps * largest * size.max()) + 1e3 * eps * largest + 1e-150
        moves = np.array([space.prox(dual + nudge * axis, weight) for axis in axes]) - z
        matrix = moves @ axes.T / nudge
        return np.asarray((matrix + matrix.T) / 2)


def _solve_positive(matrix: Array, right: Array, ridge: float) -> Array:
    """Solve with a ridge, which is raised if finite differences have left the matrix indefinite."""
    for _ in range(8):
        ridged = matrix + ridge * np.eye(len(right))
        try:
            np.linalg.cholesky(ridged)
            return np.linalg.solve(ridged, right)
        except np.linalg.LinAlgError:
            ridge *= 100
    return np.zeros_like(right)
