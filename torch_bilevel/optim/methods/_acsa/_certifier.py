"""AC-SA's accuracy certificate: section 5 of Ghadimi and Lan.

The lower bound (5.2) minimises a running mean of minorants of the objective,
``intercept + <slope, x> + μ/2 ‖x‖² + λ r(x)``. The upper bound scores ``x_ag`` on the next sample.
Every trainable tensor is a variable of the problem, whether or not this step moves it.

The bounds so far are a ``Ledger``, which the first group holds, so that checkpoints have it. It
names the problem and the weights that it speaks of, and a change to either begins a blank one.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bilevel.geometry import norm, widest_dtype
from torch_bilevel.optim.core import (
    BilevelOptimizer,
    Block,
    Closures,
    Evaluation,
    Gradients,
    as_float,
    measuring_dtype,
    params_of,
    singles_of,
    value_of,
)
from torch_bilevel.optim.methods._acsa import _problem
from torch_bilevel.optim.methods._acsa._audit import Audit
from torch_bilevel.optim.methods._acsa._ledger import (
    UNKNOWN,
    Certificate,
    Ledger,
    Margins,
    extended_window,
    is_of_first_release,
)
from torch_bilevel.optim.methods._acsa._policy import Policy

# A point counts as in a set if its projection is within this many roundings of it.
_ROUNDINGS = 64
_SINGLE = torch.finfo(torch.float32).eps
# After this many steps, the groups that stand still are blamed if they hold most of the gap.
_PATIENCE = 100


class LossValues(NamedTuple):
    """The closures' values at ``x_md``, and at ``x_ag``, which has not yet seen this sample.

    Attributes:
        answers: ``x_ag``, as the parameters held it.
        eps: The precision of the coarsest parameter or value.
        ledger: That of the steps before.
    """

    at_middle: float
    at_answer: float
    answers: Gradients
    eps: float
    closures: Closures
    ledger: Ledger


def _evaluate(optimizer: BilevelOptimizer, closures: Closures, ledger: Ledger) -> Evaluation:
    """Call each closure at ``x_md`` for its gradient, and again at ``x_ag`` for its value."""
    if closures.inner is None:
        raise TypeError("certify=True needs the loss: pass step() a closure that returns it")
    params, sign = closures.params, closures.sign()
    loss, gradients = closures.own_gradient("certify=True")
    at_middle = sign * as_float(loss)
    with optimizer.solution():
        at_answer = sign * value_of(closures.inner, params)
        answers = {p: p.detach().clone() for p in params}
    evaluation = closures.with_outer(loss, gradients)
    if closures.outer is not None:
        weight, *others = {float(group["outer_weight"]) for group in closures.groups}
        if others or evaluation.outer_value is None:
            raise ValueError(
                "certify=True needs the outer closure to return its value, and every group "
                "to weigh it by the same outer_weight"
            )
        at_middle += weight * as_float(evaluation.outer_value)
        with optimizer.solution():
            at_answer += weight * value_of(closures.outer, params)
    tensors = [each for each in (*params, loss, evaluation.outer_value) if isinstance(each, Tensor)]
    eps = max((torch.finfo(t.dtype).eps for t in tensors if t.is_floating_point()), default=0.0)
    at_middle, at_answer = map(closures.mean_over_ranks, (at_middle, at_answer))
    evaluation.extra = LossValues(at_middle, at_answer, answers, eps, closures, ledger)
    return evaluation


def _is_inside(block: Block, x: Tensor) -> bool:
    constraint, eps = block.group["constraint"], torch.finfo(block.params[0].dtype).eps
    share = max(_ROUNDINGS * torch.finfo(x.dtype).eps, eps)
    return constraint is None or norm(constraint.project(x) - x) <= share * norm(x)


class Minorant:
    """One block's share of the step's minorant and of the running one. Making it changes nothing.

    Attributes:
        offset: Of the step's, without the closures' value.
        least: The minimum of the running one, without its intercept.
        at_answer, running_at_answer: The two at ``x_ag``, without those and the regularizer.
        decay, penalty: The weight decay and ``λ r`` at ``x_ag``.
        size: What rounding in the loss is relative to.
        overstated: How far the step's lies above a loss that ignores some of these tensors.
    """

    def __init__(self, block: Block, evaluation: Evaluation, alpha: float) -> None:
        self.block, group, wide = block, block.group, widest_dtype(block.params[0])
        mu, decay = float(group["strong_convexity"]), float(group["weight_decay"])
        # The closures saw the parameters, which may be rounder than the working iterate.
        z = block.gather({p: p.detach() for p in block.params}).to(wide)
        answer = block.gather(evaluation.extra.answers).to(wide)
        g = block.gather(evaluation.inner).to(wide) * (-1 if group["maximize"] else 1)
        if evaluation.outer:
            g += float(group["outer_weight"]) * block.gather(evaluation.outer)
        tilt = g + (decay - mu) * z
        self.slope, self.carry = _blended(block, tilt, alpha)
        slope = self.slope.to(wide) if self.carry is None else self.slope.to(wide) + self.carry
        dtype = measuring_dtype(block.params[0], group)
        x, square = _problem.minimiser(group, slope.to(dtype)), answer.square()
        terms = (
            z * ((mu - decay) / 2 * z - g),
            x * (slope + mu / 2 * x),
            answer * tilt + mu / 2 * square,
            answer * slope + mu / 2 * square,
            decay / 2 * square,
            (g * z).abs() + (mu + decay) * z.square(),
        )
        self.offset, self.least, self.at_answer, self.running_at_answer, self.decay, self.size = (
            torch.stack([term.sum() for term in terms]).tolist()
        )
        self.least += self._penalty(x)
        self.penalty = self._penalty(answer.to(dtype))
        self.overstated = sum(
            (mu - decay) / 2 * norm(move) ** 2
            for p, move in zip(block.params, block.split(x - z), strict=True)
            if mu > decay and p not in evaluation.inner and p not in evaluation.outer
        )

    def _penalty(self, x: Tensor) -> float:
        regularizer, weight = self.block.group["regularizer"], self.block.group["outer_weight"]
        return 0.0 if regularizer is None else float(weight) * float(regularizer(x))

    @property
    def gap(self) -> float:
        """This block's share of the gap."""
        return float(self.running_at_answer + self.penalty - self.least)

    def keep(self) -> None:
        self.block["slope"] = self.slope
        for state in self.block.states:
            state.pop("slope_carry", None)
        if self.carry is not None:
            for state, part in zip(self.block.states, self.block.split(self.carry), strict=True):
                state["slope_carry"] = part.clone()


def _blended(block: Block, tilt: Tensor, alpha: float) -> tuple[Tensor, Tensor | None]:
    """The new running slope, and what single precision has rounded out of it."""
    slope = block["slope"]
    if alpha == 1 or slope.dtype == torch.float64:
        return slope.lerp(tilt.to(slope.dtype), alpha), None
    pairs = zip(block.params, block.states, strict=True)
    carry = block.gather({p: state["slope_carry"] for p, state in pairs if "slope_carry" in state})
    owed = carry.lerp((tilt - slope).to(slope.dtype), alpha)
    rounded = slope + owed
    return rounded, owed - (rounded - slope)


def _measure(
    ledger: Ledger, minorants: list[Minorant], evaluation: Evaluation, alpha: float
) -> tuple[Ledger, float, float]:
    """A copy of the ledger with the step's minorant taken in, and the step's two bounds."""
    values: LossValues = evaluation.extra
    offset = values.at_middle + sum(each.offset for each in minorants)
    intercept = (1 - alpha) * ledger.intercept + alpha * offset
    loss = values.at_answer + sum(each.decay for each in minorants)
    lower = intercept + sum(each.least for each in minorants)
    upper = loss + sum(each.penalty for each in minorants)
    size = max(abs(values.at_middle), abs(loss)) + sum(each.size for each in minorants)
    if values.eps > _SINGLE:  # half precision rounds by more than the gaps that users ask for
        lower, upper = lower - values.eps * size, upper + values.eps * size

    audit = ledger.audit._replace(largest=max(ledger.audit.largest, size))
    if audit.verdict == "clear":
        ceiling = min(audit.ceiling, upper) if ledger.t > 1 else audit.ceiling
        audit = audit._replace(floor=max(audit.floor, lower), ceiling=ceiling)
        excess = max(
            offset + sum(each.at_answer for each in minorants) - loss,
            intercept + sum(each.running_at_answer for each in minorants) - loss,
            sum(each.overstated for each in minorants),
            audit.floor - audit.ceiling,
        )
        audit = _judged(audit, values, excess, audit.allowance(size, values.eps))
    audit = audit.followed_up(values.closures, evaluation, values.eps)

    window = ledger.window
    if values.closures.groups[0].get("keep_window") and ledger.t > 1:
        point = torch.cat([each.cpu().double().flatten() for each in values.answers.values()])
        window = extended_window(window, ledger.t - 1, point)
    return replace(ledger, intercept=intercept, audit=audit, window=window), lower, upper


def _judged(audit: Audit, values: LossValues, excess: float, allowance: float) -> Audit:
    # At first x_md is x_ag, which shows up a closure that draws its own batch, with no third call.
    if abs(values.at_middle - values.at_answer) > allowance and all(
        torch.equal(p, answer) for p, answer in values.answers.items()
    ):
        return audit.closed("noisy")
    return audit._replace(verdict="doubted") if excess > allowance else audit


class Certifier:
    """Reads and writes the ledger of one ``ACSA``. It holds no state of its own."""

    def __init__(self, method: BilevelOptimizer) -> None:
        self.method, self.groups = method, method.param_groups

    # What the user reads.

    def bounds(self, margins: Margins) -> Certificate:
        bounds = self._ledger().bounds(margins)
        if bounds.gap < 0 < margins.lower:
            self.method.warn_once(
                "confidence",
                "the lower bound is above the upper, even with their margins, so the certificate "
                "is infinite. Is strong_convexity too high, or the stated noise too low?",
            )
            return UNKNOWN
        return bounds

    def window_average(self) -> list[Tensor]:
        ledger, params = self._ledger(), params_of(self.groups)
        if not ledger.window:
            raise RuntimeError("the window is empty: take two steps on the problem as it now is")
        variables = [p for p in params if p.requires_grad]
        mean = ledger.window_average()
        parts = dict(zip(variables, mean.split([p.numel() for p in variables]), strict=True))
        return [parts.get(p, p).detach().reshape(p.shape).to(p, copy=True) for p in params]

    # Which problem the ledger speaks of.

    def _describe(self) -> str:
        return _problem.describe(self.groups, self.method.outer_closure is not None)

    def _ledger(self) -> Ledger:
        """The stored one if it still holds, and otherwise a blank one."""
        weights = self.method.weights_fingerprint()
        ledger, problem = Ledger.read(self.groups[0]["ledger"]), self._describe()
        holds = ledger.problem == problem and ledger.weights in (None, weights)
        return ledger if holds else _blank(problem, ledger)

    def forget(self) -> None:
        for group in self.groups:
            group["ledger"] = _blank("", Ledger.read(group["ledger"])).stored()

    # The step.

    def evaluate(self, closures: Closures) -> Evaluation:
        ledger = self._ledger()
        if ledger.t == 1:
            for group in self.groups:
                _problem.require_certifiable(group, self.groups[0])
            # Now, or a tensor that has just been frozen would be scored at its old answer.
            self.method.settle_groups(freezing=True)
        return _evaluate(self.method, closures, ledger)

    @contextmanager
    def recording(
        self, blocks: list[Block], evaluation: Evaluation, policy: Policy
    ) -> Iterator[None]:
        """Measure a step's bounds before its update, and enter them once that has succeeded."""
        method = self.method
        values: LossValues = evaluation.extra
        if not math.isfinite(values.at_middle + values.at_answer):
            raise FloatingPointError(f"the loss is not finite. {method.divergence_advice}")
        moving = singles_of(blocks)
        still, ledger = self._still_blocks(moving), values.ledger
        reached = (p in evaluation.inner or p in evaluation.outer for p in values.answers)
        reach = (values.closures.outer is not None, *reached)
        if any(block["count"] == 0 for block in moving) or not ledger.covers(reach):
            ledger = _blank(ledger.problem, ledger)
        alpha = policy.alpha_at(ledger.t)
        minorants = [Minorant(block, evaluation, alpha) for block in moving + still]
        ledger, lower, upper = _measure(ledger, minorants, evaluation, alpha)
        self._warn_of(ledger, [max(minorant.gap, 0.0) for minorant in minorants], len(moving))
        is_new = ledger.t == 1
        if is_new and not all(_is_inside(block, block["aggregate"]) for block in moving):
            for block in moving:  # the set was changed in place, and the answer must enter it
                method.start_block(block)
                block["count"] = 0
        yield
        for minorant in minorants:
            minorant.keep()
        ledger.append(lower, upper, alpha)
        if is_new and not all(_is_inside(b, b.gather(values.answers)) for b in still):
            ledger = _blank(ledger.problem, ledger)
            self._warn_of_still_groups("lies outside its constraint")
        ledger.weights, ledger.reach = method.weights_fingerprint(), reach
        self.groups[0]["ledger"] = ledger.stored()

    def _still_blocks(self, moving: list[Block]) -> list[Block]:
        """Those of the groups that rest at ``lr=0``, or got no gradient."""
        groups = [g for g in self.groups if all(g is not block.group for block in moving)]
        return singles_of(block for group in groups for block in self.method.blocks_of(group))

    def _warn_of(self, ledger: Ledger, gaps: list[float], moving: int) -> None:
        if ledger.audit.verdict == "violated":
            self.method.warn_once(
                f"minorant of {ledger.problem}",
                "the loss lies below the minorant that ACSA's lower bound is built on, so the "
                "certificate is infinite. Either strong_convexity is too high, or the loss is not "
                "convex, or its gradient was changed, as by clipping",
            )
        is_due = ledger.t == _PATIENCE and ledger.audit.verdict == "clear"
        if is_due and sum(gaps[moving:]) > sum(gaps[:moving]):
            self._warn_of_still_groups("is not at its best")

    def _warn_of_still_groups(self, fault: str) -> None:
        self.method.warn_once(
            "still",
            f"the certificate cannot close: a group that has lr=0, or gets no gradient, {fault}. "
            "To bound the problem with it held constant, freeze it by requires_grad_(False)",
        )

    # Checkpoints.

    def migrate(self) -> None:
        """Keep the bounds of 0.1.0 if they covered every trainable tensor, at today's weights."""
        for group in self.groups:
            if is_of_first_release(group["ledger"]):
                ledger = Ledger.read(group["ledger"])
                fits = ledger.t > 1 and not self.groups[0].get("keep_window")
                fits = fits and ledger.problem == self._described_as_in_first_release()
                ledger.problem = self._describe() if fits else ""
                group["ledger"] = ledger.stored()

    def _described_as_in_first_release(self) -> str:
        described = [
            (single.size, float(group["outer_weight"]), float(group["strong_convexity"]))
            for group in self.groups
            for single in singles_of(self.method.blocks_of(group))
        ]
        return repr(described)


def _blank(problem: str, before: Ledger) -> Ledger:
    return Ledger(problem, audit=Audit(largest=before.audit.largest))
