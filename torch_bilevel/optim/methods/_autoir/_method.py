"""AutoIR as its user sees it: its options, its closures, and what it says of its answer."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_bilevel.geometry import Constraint, MirrorMap, Regularizer
from torch_bilevel.optim.core import (
    BilevelOptimizer,
    Block,
    Closure,
    Closures,
    Evaluation,
    GradientsSetAside,
    Group,
    Layout,
    as_float,
    inner_gradient,
    params_of,
    require,
    require_positive,
    value_of,
)
from torch_bilevel.optim.methods._autoir import _messages, _stepping
from torch_bilevel.optim.methods._autoir._combined import Combined
from torch_bilevel.optim.methods._autoir._exact import FlatSpace, Path
from torch_bilevel.optim.methods._autoir._progress import Progress
from torch_bilevel.optim.methods._autoir._stepping import POINTS, Observation

_LAYOUT = Layout((*POINTS, "gradient"), {"is_new": True}, answer="answer", on_edit="adopt")

_ADAMS_LARGEST_RATE = 0.01
_STEPS_TO_EXPECT_A_SLOPE = 100
_USUAL_TOLERANCE = 1e-3
_SUSPICIOUS_GROWTH = 1e8


@dataclass(frozen=True)
class SolveResult:
    """What :meth:`AutoIR.solve` came to.

    Attributes:
        converged: Whether the answer is thought to be within the tolerance.
        steps: The gradients that this call took.
        loss: The inner loss at the answer.
        outer_value: The outer objective there: the regularizers, plus the outer closure.
    """

    converged: bool
    steps: int
    loss: float
    outer_value: float


class AutoIR(BilevelOptimizer):
    """Iterative regularisation that finds its own ``λ`` and steps: selection with no tuning.

    It takes one gradient a step of a convex loss, smooth or kinked. The parameters hold the point
    at which the next gradient is wanted, and ``eval()`` or ``solution()`` puts the answer there.
    All groups share one ``λ``. With no outer objective it minimises the loss. No theorem covers it.

    After ten steps it stands still once, to see whether the same gradient comes again. **If so**,
    it minimises ``f + λ h`` for a falling ``λ`` down to rounding, by steps to::

        z = argmin over the set of  <g, z> + ½ (z − x)ᵀ A (z − x) + σ D_ω(z, x) + λ r(z)

    Here ``g = g_f + λ g_h``, ``r`` is the regularizer, and ``A`` is a matrix of low rank. It learns
    ``A`` from changes in the gradient, by SR1 and BFGS or, at kinks, by Shor's space dilation. So
    the units of the data do not matter. **For batches**, and where ``A`` would be too large::

        z = prox(∇ω(z + κ (answer − z)) − η g(y),  η λ)
        x = x + α (z − x)        y = x + β (z − x)

    The answer is then the mean of ``z`` over the last stage, which is a sixth of the run.

    Args:
        params: Parameters or parameter groups.
        lr: Multiplies the first-order step that it finds. Leave it at 1.
        max_loss: If given, it seeks the least outer objective whose mean loss is at most this.
            Each step must then give the loss's value, by a closure or by :meth:`combine`.
        regularizer: A part of the outer objective that is applied by its prox.
        constraint: The set.
        mirror: The mirror map.
        outer_closure: A part of the outer objective that is applied by its gradient.
        weight_decay: Adds ``weight_decay/2 · ‖x‖²`` to the inner loss.
        maximize: Whether the inner loss is the negative of the closure's.
        closure_style: See :class:`BilevelOptimizer`.
        check_finite: See :class:`BilevelOptimizer`.

    Example:
        >>> import torch_bilevel as tb
        >>> x = torch.tensor([3.0, -1.0], requires_grad=True)
        >>> AutoIR([x], regularizer=tb.L2()).solve(lambda: (x.sum() - 2).square()).converged
        True
        >>> x.detach().round(decimals=3)
        tensor([1., 1.])
    """

    method_name = "AutoIR"
    foreach = True
    divergence_advice = (
        "AutoIR tries points far from the start. Give step() a closure, so that it can step back "
        "from an overflow, and if the function has a domain, state that as a constraint"
    )

    # Saves reading the group again, while that holds what was written to it last.
    _cached: tuple[object, Progress] | None = None

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        max_loss: float | None = None,
        regularizer: Regularizer | None = None,
        constraint: Constraint | None = None,
        mirror: MirrorMap | None = None,
        outer_closure: Closure | None = None,
        weight_decay: float = 0.0,
        maximize: bool = False,
        closure_style: str = "auto",
        check_finite: bool = True,
    ) -> None:
        # A key that was always there would make `torch.distributed` refuse older checkpoints.
        budget = {} if max_loss is None else {"max_loss": max_loss}
        super().__init__(
            params,
            {"lr": lr, **budget},
            regularizer=regularizer,
            constraint=constraint,
            mirror=mirror,
            outer_closure=outer_closure,
            weight_decay=weight_decay,
            maximize=maximize,
            closure_style=closure_style,
            check_finite=check_finite,
        )
        self._shared()
        self._max_loss()
        if 0 < lr <= _ADAMS_LARGEST_RATE:
            self.warn_once(
                "lr",
                f"lr={lr:g} looks like another optimizer's. AutoIR finds its own step and "
                "multiplies it by lr, so this slows it down: leave lr out",
            )

    def solve(
        self,
        closure: Closure,
        outer_closure: Closure | None = None,
        *,
        tolerance: float = 1e-4,
        max_steps: int = 10_000,
    ) -> SolveResult:
        """Step until ``converged(tolerance)``, and leave the answer in the parameters.

        If it does not get there, it warns and says why. Another call goes on from where this one
        ended. At a terminal, a call that takes long shows a progress bar.

        Args:
            closure: The inner loss on all the data, in either style.
            outer_closure: The outer objective, in place of the optimizer's own.
            tolerance: The distance from the solution to aim for, as a share of its norm.
            max_steps: The most gradients to take.
        """
        from tqdm import tqdm

        if not callable(closure):
            raise TypeError(f"closure must be a function, such as lambda: loss; got {closure!r}")
        require_positive(tolerance=tolerance, max_steps=max_steps)
        had_warned, steps = self.notes.get("has_warned"), 0
        self.train()
        if self._progress().schedule.noisy:  # the steps so far were on batches
            self.restart_from_answer()
        with tqdm(desc="solving", total=max_steps, delay=2, leave=False, disable=None) as bar:
            while steps < max_steps:
                self.zero_grad()
                self.step(closure, outer_closure)
                steps, progress = steps + 1, self._progress()
                bar.update()
                # The first two steps show whether the problem is still the last call's.
                is_done = progress.is_over or progress.uncertainty <= tolerance
                if is_done and steps > 2 and not (progress.path and progress.path.surprises):
                    break
        self.eval()
        converged = self.converged(tolerance)
        if not converged and had_warned == self.notes.get("has_warned"):
            reason = _messages.shortfall(self._progress(), tolerance, self._max_loss())
            warnings.warn(reason or _messages.unfinished(steps, tolerance), RuntimeWarning, 2)
        return SolveResult(converged, steps, *self._levels(closure, outer_closure))

    def _levels(self, closure: Closure, outer_closure: Closure | None) -> tuple[float, float]:
        params, outer = params_of(self.param_groups), outer_closure or self.outer_closure
        with torch.no_grad():
            regularizers = sum(float(self.regularizer_value(g)) for g in self.param_groups)
        outer_value = 0.0 if outer is None else _value(outer, params)
        return _value(closure, params), regularizers + outer_value

    def converged(self, tolerance: float = _USUAL_TOLERANCE) -> bool:
        """Whether the answer is thought to be within this share of its norm from the solution.

        With exact gradients, that takes a ``λ`` so small that the loss can have no slope left but
        rounding. With batches it takes three stages of small moves, and gradients whose scales one
        step size can serve. It is an estimate, and no bound. Every rank gets the same result.
        """
        require_positive(tolerance=tolerance)
        return self._progress().uncertainty <= tolerance

    def combine(self, f: Tensor, h: Tensor | float = 0.0) -> Tensor:
        """Return ``f + λ h`` for your own ``backward``, where both come from one forward pass.

        The next ``step()`` then needs no closure. Several calls before it are accumulated batches.
        AutoIR needs the two gradients apart, so it takes that of ``h`` here, and the result carries
        only that of ``f``.
        """
        params = [p for p in params_of(self.param_groups) if p.requires_grad]
        if torch.is_grad_enabled():
            self.notes.setdefault("combined", Combined()).add(f, h, params)
        weight = self.schedule_at(self.param_groups[0], 0)[1]
        return f + weight * (h.detach() if isinstance(h, Tensor) else h)

    # State.

    def _shared(self) -> Group:
        """The group that holds what all share. Those entries are replaced, and never edited."""
        for group in self.param_groups:
            if "schedule" in group:
                return group
        first = self.param_groups[0]  # the run is new, or the user has removed that group
        first.update(Progress().stored())
        return first

    def _progress(self) -> Progress:
        group = self._shared()
        if self._cached is None or self._cached[0] is not group["last_start"]:
            self._cached = group["last_start"], Progress.stored_in(group)
        return self._cached[1]

    def _max_loss(self) -> float | None:
        budgets = [group.get("max_loss") for group in self.param_groups]
        if len({None if each is None else float(each) for each in budgets}) > 1:
            raise ValueError("max_loss belongs to the optimizer, and must be alike in every group")
        return None if budgets[0] is None else float(budgets[0])

    def check_group(self, group: Group) -> None:
        super().check_group(group)
        if group.get("max_loss") is not None:
            require(group, "max_loss", math.isfinite, "finite")
            if group["maximize"]:
                raise ValueError("max_loss bounds a loss: negate it, and leave maximize out")
        group.setdefault("lead", 0.0)
        group.setdefault("curvature", 1.0)

    def adapt_checkpoint(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        if "max_loss" not in self.defaults:
            return checkpoint
        groups = [
            {**group, "max_loss": group.get("max_loss", self._max_loss())}
            for group in checkpoint["param_groups"]
        ]
        return {**checkpoint, "param_groups": groups}

    def state_layout(self, group: Group) -> Layout:
        return _LAYOUT

    def start_block(self, block: Block) -> None:
        _stepping.start(block)

    def adopt_edit(self, block: Block, changed: Tensor) -> None:
        for name in POINTS:
            block[name] = block[name].lerp_(block.x, changed)

    # Calling the closures.

    def closure_use(self) -> str | None:
        return None if self._max_loss() is None else "reads the loss's value, to meet max_loss"

    def evaluate_step(self, closures: Closures) -> Evaluation:
        evaluation = self._evaluate(closures)
        if not (closures.moving and closures.params):
            return evaluation
        for level, closure, gradients in (
            ("inner", closures.inner, evaluation.inner),
            ("outer", closures.outer, evaluation.outer),
        ):
            if closure is not None and not gradients:
                self.warn_once(f"{level} gradient", _messages.no_gradient(level))
        path, max_loss = self._progress().path, self._max_loss()
        if path and closures.inner and not _is_finite(evaluation):
            at_base = self._evaluate_at_base(closures, path)
            if at_base is not None:
                return replace(at_base, extra=Observation(max_loss, has_overflowed=True))
        values = () if max_loss is None else _values(closures, evaluation)
        evaluation.extra = Observation(max_loss, *values)
        return evaluation

    def _evaluate(self, closures: Closures) -> Evaluation:
        try:
            loss, inner = inner_gradient(closures.inner, closures.params, closures.style)
        finally:
            combined = self.notes.pop("combined", None)
        if combined is None:
            return closures.with_outer(loss, inner)
        outer = combined.outer_closure(closures.outer)
        return replace(closures, outer=outer).with_outer(combined.loss, inner)

    @torch.no_grad()
    def _evaluate_at_base(self, closures: Closures, path: Path) -> Evaluation | None:
        """Tell a trial point that is too far from a bad batch: the last good point stays good."""
        space = FlatSpace([b for group in self.param_groups for b in self.blocks_of(group)])
        if not path.asked_for(space.read()):
            return None
        restorers = [block.backup(["iterate"]) for block in space.blocks]
        try:
            space.move_to(path.search.base.x)
            with GradientsSetAside(closures.params), torch.enable_grad():
                evaluation = self._evaluate(closures)
        finally:
            for restore in restorers:
                restore()
        return evaluation if _is_finite(evaluation) else None

    # The step.

    def update_all(self, blocks: list[Block], evaluation: Evaluation) -> None:
        progress, self._cached = self._progress(), None  # so that an error leaves the group's
        progress = _stepping.step(progress, blocks, self.param_groups, evaluation.extra)
        self._shared().update(stored := progress.stored())
        self._cached = stored["last_start"], progress

        schedule = progress.schedule
        if schedule.size > _SUSPICIOUS_GROWTH * max(schedule.start_size, 1.0):
            self.warn_once("unbounded", _messages.unbounded(schedule))
        is_due = progress.is_over or schedule.steps == _STEPS_TO_EXPECT_A_SLOPE
        if is_due and evaluation.outer and schedule.closure_square == 0:
            self.warn_once("outer gradient", _messages.no_gradient("outer"))
        if reason := _messages.shortfall(progress, _USUAL_TOLERANCE, evaluation.extra.max_loss):
            self.notes["has_warned"] = True
            self.warn_once("shortfall", reason)

    # Diagnostics.

    def schedule_at(self, group: Group, step: int) -> tuple[float, float]:
        progress = self._progress()
        schedule, path = progress.schedule, progress.path
        if path is None:
            step_size = float(group["lr"]) * group["curvature"] * schedule.step_size
            return step_size, schedule.applied_weight
        return 1 / path.search.sigma, path.weight if schedule.steepest_slope else 0.0

    def extra_diagnostics(self) -> dict[str, float]:
        progress = self._progress()
        schedule, path = progress.schedule, progress.path
        report = {
            "selection/change": path.move if path else schedule.changes[-1],
            "selection/rough": float(path.has_kinks if path else schedule.rough),
            "selection/rank": float(path.search.rank if path else 0),
        }
        loss = path.landmarks[0].loss if path else schedule.mean_loss
        if (max_loss := self._max_loss()) is not None:
            report["budget/max_loss"] = max_loss
            report |= {} if loss is None else {"budget/mean_loss": loss}
        for number, group in enumerate(self.param_groups):
            suffix = f"_{number}" if number else ""
            names = f"schedule/lr{suffix}", f"schedule/outer_weight{suffix}"
            report.update(zip(names, self.schedule_at(group, group["step"]), strict=True))
        return report


def _values(closures: Closures, evaluation: Evaluation) -> tuple[float, float]:
    """Of the loss and of the outer closure, each as its mean over the ranks."""
    outer_value = evaluation.outer_value if evaluation.outer else 0.0
    if evaluation.loss is None or outer_value is None:
        raise TypeError(
            "max_loss needs the value of each level: give step() closures that return them, "
            "pass it loss.detach, or use opt.combine(f, h)"
        )
    loss = closures.mean_over_ranks(as_float(evaluation.loss))
    outer_value = closures.mean_over_ranks(as_float(outer_value))
    if not math.isfinite(loss + outer_value):
        raise FloatingPointError("max_loss needs a finite loss, so the step was not taken")
    return closures.minimised_value(loss, evaluation.inner), outer_value


def _value(closure: Closure, params: list[Tensor]) -> float:
    try:
        return value_of(closure, params)
    except TypeError:  # it runs its own backward pass, and returns nothing
        return math.nan


def _is_finite(evaluation: Evaluation) -> bool:
    gradients = [*evaluation.inner.values(), *evaluation.outer.values()]
    return all(math.isfinite(gradient.sum()) for gradient in gradients)
