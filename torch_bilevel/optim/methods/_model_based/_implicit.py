"""What the methods with an inner solver share: they read the closure's value, and couple groups."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from torch import Tensor

from torch_bilevel.optim.core import (
    Block,
    Closure,
    Closures,
    Evaluation,
    Gradients,
    Group,
    Layout,
    RandomState,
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
from torch_bilevel.optim.methods._model_based._answers import ModelBased
from torch_bilevel.optim.methods._model_based._subproblem import Solution, Subproblem

_PARTS = ("regularizer", "constraint")
# An error prints the least weak_convexity to six digits, and that value must then do.
_ROUNDED_FOR_PRINT = 1e-5


@dataclass
class FirstCall:
    """What the inner closure's first call gave.

    Attributes:
        result: What it returned.
        ran_backward: Whether it ran a backward pass itself.
        accumulated: Whether it added to a gradient that was already there.
        recalled: Whether it only handed over a loss, whose gradient was already there.
        random_state: The one that it started from, if it is to be called again.
        residuals: If it returned a batch of them, what ``ProxLinear`` made of it.
    """

    closures: Closures
    result: Any
    ran_backward: bool
    accumulated: bool
    recalled: bool
    random_state: RandomState | None = None
    residuals: Any = None


class Implicit(ModelBased):
    """A method whose step is a problem of its own, solved over all the groups at once."""

    couples_blocks = True
    applies_weight_decay = True  # linearised, with the outer closure

    _optimizer_wide: tuple[str, ...] = ("tolerance", "max_iterations")
    # Completes "the closure must return ...".
    _closure_returns: str

    def _differentiate(self, closures: Closures, closure: Closure) -> Evaluation:
        """Call the closures, with the inner one's ``FirstCall`` as ``extra``."""
        raise NotImplementedError

    def _solve(self, blocks: list[Block], evaluation: Evaluation) -> Report:
        """Solve the step's problem, move the blocks, and report."""
        raise NotImplementedError

    # Options.

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, whose schedules start at its own first step. A bad one is not added."""
        if isinstance(param_group, dict):
            current = self.param_groups[0] if self.param_groups else self.defaults
            shared = {name: current[name] for name in self._optimizer_wide}
            for name, value in shared.items():
                if name in param_group and param_group[name] != value:
                    raise ValueError(
                        f"{name} belongs to the optimizer, and cannot be set for one group"
                    )
            param_group = {**param_group, **shared}
        super().add_param_group(param_group)

    def check_group(self, group: Group) -> None:
        super().check_group(group)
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
                f"{self._method} solves its step in the dual, which is not exact with the "
                f"nonconvex {part}: {way_out}"
            )

    def state_layout(self, group: Group) -> Layout:
        return super().state_layout(group)._replace(may_fail=True)

    # The closure.

    @property
    def _method(self) -> str:
        return self.method_name

    def _call(self, closures: Closures) -> Evaluation:
        if closures.moving and closures.inner is None:
            raise TypeError(
                f"{self._method} needs a closure that returns {self._closure_returns}: call "
                "opt.step(closure). Where a framework or GradScaler passes none, use SMD"
            )
        if closures.moving and any(map(is_sharded, closures.params)):
            raise RuntimeError(
                f"{self._method} takes inner products over all the parameters, and these are "
                "sharded; use DDP, or SMD"
            )
        if closures.inner is None or not closures.params:
            return closures.evaluate()
        return self._differentiate(closures, closures.inner)

    def _call_first(self, closures: Closures, closure: Closure) -> FirstCall:
        standing = standing_gradients(closures.params)
        with first_arrivals(standing) as carried:
            result, reached = call_watched(closure, closures.params)
        ran_backward = reached if closures.style == "auto" else closures.style == "backward"
        accumulated = ran_backward and any(g is standing[p] for p, g in carried.items())
        recalled = not ran_backward and not has_graph(result)
        return FirstCall(closures, result, ran_backward, accumulated, recalled)

    def _scalar_gradient(self, first: FirstCall) -> Gradients:
        if not first.ran_backward:
            inner_gradient(lambda: first.result, first.closures.params, first.closures.style)
        return standing_gradients(first.closures.params)

    def _number(self, result: Any, closures: Closures) -> float:
        """A closure's scalar, averaged over the ranks as its gradient has been."""
        if not (isinstance(result, Real) or (isinstance(result, Tensor) and result.numel() == 1)):
            got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else repr(result)
            raise TypeError(
                f"{self._method}'s closure must return {self._closure_returns}, got {got}"
            )
        return closures.mean_over_ranks(as_float(result))

    def _require_finite_loss(self, value: float) -> None:
        if not math.isfinite(value):
            raise FloatingPointError(f"the inner loss is {value}, so the step was not taken")

    # The step.

    def _minimise_model(self, blocks: list[Block], evaluation: Evaluation) -> Report:
        first: FirstCall = evaluation.extra
        if first.accumulated:
            raise RuntimeError(
                f"{self._method} needs a loss and a gradient of the same batch, but the closure "
                "added to a gradient that was already there. Under gradient accumulation it covers "
                "only the last micro-batch: turn that off, accumulate inside the closure, or use "
                "SMD. Otherwise call zero_grad() before backward()"
            )
        if evaluation.inner and first.recalled:
            raise TypeError(
                f"{self._method} needs a closure that computes the loss, and returns it with its "
                "graph or after backward(). This one gave no gradient, and the one in .grad may "
                "be of other batches"
            )
        return self._solve(blocks, evaluation)

    def _limits(self, precision: float) -> tuple[float, int]:
        tolerance, cap = (self.param_groups[0][name] for name in ("tolerance", "max_iterations"))
        return precision ** (2 / 3) if tolerance is None else float(tolerance), int(cap)

    def _finish(self, problem: Subproblem, solution: Solution, loss: Any) -> Report:
        if solution.cut_short:
            self.warn_once(
                "cap",
                f"{self._method}'s inner solver reached max_iterations with a gap of "
                f"{solution.gap:.3g}, and took its best point. Raise max_iterations or tolerance, "
                "or lower lr. This is said once; diagnostics() reports every step's gap",
            )
        else:
            self._check_gap_closed(problem, solution.gap, loss)
        problem.move_to(solution.x)
        return solver_report(solution.gap, solution.iterations, solution.cut_short)

    def _check_gap_closed(self, problem: Subproblem, gap: float, loss: Any) -> None:
        """A closed gap proves a step exact, even with a part that is not known to be convex."""
        for part in (group[name] for group in self.param_groups for name in _PARTS):
            if part is not None and not part.convex and not part.nonconvex:
                share = max(self._limits(problem.precision)[0], problem.precision**0.5)
                if gap > share * ((0.0 if loss is None else abs(as_float(loss))) + share):
                    self.warn_once(
                        "gap",
                        f"{self._method}'s step is inexact, with a gap of {gap:.3g}: {part} may "
                        "not be convex. SMD is exact with any regularizer or constraint",
                    )


def solver_report(gap: float = 0.0, iterations: int = 0, cut_short: bool = False) -> Report:
    return {
        "solver/gap": max(gap, 0.0),
        "solver/iterations": float(iterations),
        "solver/cut_short": float(cut_short),
    }
