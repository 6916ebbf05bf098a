"""What ``ProxLinear`` and ``ProxPoint`` share, as methods whose step needs a solver.

They read the closure's value beside its gradient, and solve one problem over all the groups.
"""

import math
from numbers import Integral, Real
from typing import Any

from torch import Tensor

from torch_bilevel.optim.core import (
    BilevelOptimizer,
    Closure,
    Closures,
    Evaluation,
    Gradients,
    Group,
    Report,
    as_float,
    call_watched,
    first_arrivals,
    has_graph,
    inner_gradient,
    is_sharded,
    require,
    standing_gradients,
)
from torch_bilevel.optim.methods._model_based._subproblem import Solution, Subproblem

SOLVER_OPTIONS = ("tolerance", "max_iterations")
_PARTS = ("regularizer", "constraint")
# An error prints the least weak_convexity to six digits, and that value must then do.
_ROUNDED_FOR_PRINT = 1e-5


def check_solver(group: Group, user: str) -> None:
    if group["tolerance"] is not None:
        require(group, "tolerance", lambda value: 0 <= value < 1, "None, or from 0 to below 1")
    cap = group["max_iterations"]
    if not isinstance(cap, Integral) or int(cap) < 1:
        raise ValueError(f"max_iterations must be a positive integer, got {cap!r}")
    # A user's own part is let through: where it is not convex, the gap stays open and warns.
    for part in (group[name] for name in _PARTS):
        if part is None or not part.nonconvex:
            continue
        way_out = "use SMD, or a convex one"
        curvature = part.least_curvature() if part is group["regularizer"] else -math.inf
        if curvature > -math.inf and group["mirror"].euclidean:
            needed = -curvature * group["outer_weight"]
            if group["weak_convexity"] >= needed * (1 - _ROUNDED_FOR_PRINT):
                continue
            way_out = f"set weak_convexity to at least {needed:g}, or use SMD"
        raise ValueError(
            f"{user} solves its step in the dual, which is not exact with the "
            f"nonconvex {part}: {way_out}"
        )


def require_closure(closures: Closures, user: str, returns: str) -> None:
    """``returns`` completes "the closure must return"."""
    if closures.moving and closures.inner is None:
        raise TypeError(
            f"{user} needs a closure that returns {returns}: call "
            "opt.step(closure). Where a framework or GradScaler passes none, use SMD"
        )
    if closures.moving and any(map(is_sharded, closures.params)):
        raise RuntimeError(
            f"{user} takes inner products over all the parameters, and these are "
            "sharded; use DDP, or SMD"
        )


class FirstCall:
    """Makes a step's first call of the inner closure, and holds what that gave.

    Attributes:
        result: What it returned.
        ran_backward: Whether it ran a backward pass itself.
        accumulated: Whether it added to a gradient that was already there.
    """

    def __init__(self, closures: Closures, closure: Closure, user: str, returns: str) -> None:
        self.closures, self.user, self.returns = closures, user, returns
        standing = standing_gradients(closures.params)
        with first_arrivals(standing) as carried:
            self.result, reached = call_watched(closure, closures.params)
        self.ran_backward = reached if closures.style == "auto" else closures.style == "backward"
        self.accumulated = self.ran_backward and any(g is standing[p] for p, g in carried.items())

    def scalar_gradient(self) -> Gradients:
        if not self.ran_backward:
            inner_gradient(lambda: self.result, self.closures.params, self.closures.style)
        return standing_gradients(self.closures.params)

    def number(self, result: Any) -> float:
        """A closure's scalar, averaged over the ranks as its gradient has been."""
        if not (isinstance(result, Real) or (isinstance(result, Tensor) and result.numel() == 1)):
            got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else repr(result)
            raise TypeError(f"{self.user}'s closure must return {self.returns}, got {got}")
        return self.closures.mean_over_ranks(as_float(result))

    def require_own_gradient(self, evaluation: Evaluation) -> None:
        """Raise unless the inner gradient is that of the loss which this call returned."""
        if self.accumulated:
            raise RuntimeError(
                f"{self.user} needs a loss and a gradient of the same batch, but the closure "
                "added to a gradient that was already there. Under gradient accumulation it covers "
                "only the last micro-batch: turn that off, accumulate inside the closure, or use "
                "SMD. Otherwise call zero_grad() before backward()"
            )
        if evaluation.inner and not self.ran_backward and not has_graph(self.result):
            raise TypeError(
                f"{self.user} needs a closure that computes the loss, and returns it with its "
                "graph or after backward(). This one gave no gradient, and the one in .grad may "
                "be of other batches"
            )


def require_finite_loss(value: float) -> None:
    if not math.isfinite(value):
        raise FloatingPointError(f"the inner loss is {value}, so the step was not taken")


def limits(method: BilevelOptimizer, precision: float) -> tuple[float, int]:
    """The solver's tolerance, and its cap on iterations."""
    tolerance, cap = (method.param_groups[0][name] for name in SOLVER_OPTIONS)
    return precision ** (2 / 3) if tolerance is None else float(tolerance), int(cap)


def finish(method: BilevelOptimizer, problem: Subproblem, solution: Solution, loss: Any) -> Report:
    """Move to a step's solution, with a warning if that is inexact."""
    name, gap = method.method_name, solution.gap
    if solution.cut_short:
        method.warn_once(
            "cap",
            f"{name}'s inner solver reached max_iterations with a gap of {gap:.3g}, and took its "
            "best point. Raise max_iterations or tolerance, or lower lr. This is said once; "
            "diagnostics() reports every step's gap",
        )
    # A closed gap proves a step exact, even with a part that is not known to be convex.
    for part in (group[each] for group in method.param_groups for each in _PARTS):
        if not (solution.cut_short or part is None or part.convex or part.nonconvex):
            share = max(limits(method, problem.precision)[0], problem.precision**0.5)
            if gap > share * ((0.0 if loss is None else abs(as_float(loss))) + share):
                method.warn_once(
                    "gap",
                    f"{name}'s step is inexact, with a gap of {gap:.3g}: {part} may not be "
                    "convex. SMD is exact with any regularizer or constraint",
                )
    problem.move_to(solution.x)
    return solver_report(gap, solution.iterations, solution.cut_short)


def solver_report(gap: float = 0.0, iterations: int = 0, cut_short: bool = False) -> Report:
    figures = {"gap": max(gap, 0.0), "iterations": iterations, "cut_short": cut_short}
    return {f"solver/{name}": float(value) for name, value in figures.items()}
