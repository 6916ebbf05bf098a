"""One step of AC-SA's accuracy certificate: section 5 of Ghadimi and Lan.

The lower bound (5.2) minimises a running mean of minorants of the objective,
``intercept + <slope, x> + μ/2 ‖x‖² + λ r(x)``. The upper bound scores ``x_ag`` on the next sample.
Every trainable tensor is a variable of the problem, whether or not this step moves it.
"""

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
    self_contained_gradient,
    value_of,
)
from torch_bilevel.optim.methods._acsa import _window
from torch_bilevel.optim.methods._acsa._audit import Audit
from torch_bilevel.optim.methods._acsa._ledger import Ledger
from torch_bilevel.optim.methods._acsa._problem import minimiser

# A point counts as in a set if its projection is within this many roundings of it.
_ROUNDINGS = 64
_SINGLE = torch.finfo(torch.float32).eps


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


def evaluate(optimizer: BilevelOptimizer, closures: Closures, ledger: Ledger) -> Evaluation:
    """Call each closure at ``x_md`` for its gradient, and again at ``x_ag`` for its value."""
    if closures.inner is None:
        raise TypeError("certify=True needs the loss: pass step() a closure that returns it")
    params, sign = closures.params, closures.sign()
    loss, gradients = self_contained_gradient(
        closures.inner, params, closures.style, "certify=True"
    )
    closures.secure(gradients)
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


def is_inside(block: Block, x: Tensor) -> bool:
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
        x, square = minimiser(group, slope.to(dtype)), answer.square()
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


class Entry(NamedTuple):
    """One step's bounds, kept out of the ledger until the step can no longer fail."""

    ledger: Ledger
    minorants: list[Minorant]
    lower: float
    upper: float
    alpha: float

    def recorded(self) -> Ledger:
        for minorant in self.minorants:
            minorant.keep()
        self.ledger.append(self.lower, self.upper, self.alpha)
        return self.ledger


def measure(ledger: Ledger, blocks: list[Block], evaluation: Evaluation, alpha: float) -> Entry:
    """Take in the step's minorant, and find the two bounds."""
    scores: LossValues = evaluation.extra
    minorants = [Minorant(block, evaluation, alpha) for block in blocks]
    offset = scores.at_middle + sum(each.offset for each in minorants)
    intercept = (1 - alpha) * ledger.intercept + alpha * offset
    loss = scores.at_answer + sum(each.decay for each in minorants)
    lower = intercept + sum(each.least for each in minorants)
    upper = loss + sum(each.penalty for each in minorants)
    size = max(abs(scores.at_middle), abs(loss)) + sum(each.size for each in minorants)
    if scores.eps > _SINGLE:  # half precision rounds by more than the gaps that users ask for
        lower, upper = lower - scores.eps * size, upper + scores.eps * size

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
        audit = _judged(audit, scores, excess, audit.allowance(size, scores.eps))
    audit = audit.followed_up(scores.closures, evaluation, scores.eps)

    window = ledger.window
    if scores.closures.groups[0].get("keep_window") and ledger.t > 1:
        point = torch.cat([each.cpu().double().flatten() for each in scores.answers.values()])
        window = _window.extended(window, ledger.t - 1, point)
    ledger = replace(ledger, intercept=intercept, audit=audit, window=window)
    return Entry(ledger, minorants, lower, upper, alpha)


def _judged(audit: Audit, scores: LossValues, excess: float, allowance: float) -> Audit:
    # At first x_md is x_ag, which shows up a closure that draws its own batch, with no third call.
    if abs(scores.at_middle - scores.at_answer) > allowance and all(
        torch.equal(p, answer) for p, answer in scores.answers.items()
    ):
        return audit.closed("noisy")
    return audit._replace(verdict="doubted") if excess > allowance else audit
