"""Keeping AC-SA's certificate true to the problem as it now stands.

The bounds so far are a ``Ledger``, which the first group holds, so that checkpoints have it. It
names the problem and the weights that it speaks of, and a change to either begins a blank one.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from torch_bilevel.optim.core import (
    BilevelOptimizer,
    Block,
    Closures,
    Evaluation,
    params_of,
    singles_of,
)
from torch_bilevel.optim.methods._acsa import _certificate, _problem, _window
from torch_bilevel.optim.methods._acsa._audit import Audit
from torch_bilevel.optim.methods._acsa._certificate import Entry, LossValues, is_inside
from torch_bilevel.optim.methods._acsa._ledger import (
    UNKNOWN,
    Certificate,
    Ledger,
    Margins,
    is_of_first_release,
)
from torch_bilevel.optim.methods._acsa._policy import Policy

# After this many steps, the groups that stand still are blamed if they hold most of the gap.
_PATIENCE = 100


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
        mean = _window.average(ledger.window, len(ledger.uppers) - 1)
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
        return _certificate.evaluate(self.method, closures, ledger)

    @contextmanager
    def recording(
        self, blocks: list[Block], evaluation: Evaluation, policy: Policy
    ) -> Iterator[None]:
        """Measure a step's bounds before its update, and enter them once that has succeeded."""
        method = self.method
        scores: LossValues = evaluation.extra
        if not math.isfinite(scores.at_middle + scores.at_answer):
            raise FloatingPointError(f"the loss is not finite. {method.divergence_advice}")
        moving = singles_of(blocks)
        still, ledger = self._still_blocks(moving), scores.ledger
        reach = (
            scores.closures.outer is not None,
            *(p in evaluation.inner or p in evaluation.outer for p in scores.answers),
        )
        if any(block["count"] == 0 for block in moving) or not ledger.covers(reach):
            ledger = _blank(ledger.problem, ledger)
        entry = _certificate.measure(ledger, moving + still, evaluation, policy.alpha_at(ledger.t))
        self._warn_of(entry, len(moving))
        is_new = ledger.t == 1
        if is_new and not all(is_inside(block, block["aggregate"]) for block in moving):
            for block in moving:  # the set was changed in place, and the answer must enter it
                method.start_block(block)
                block["count"] = 0
        yield
        ledger = entry.recorded()
        if is_new and not all(is_inside(b, b.gather(scores.answers)) for b in still):
            ledger = _blank(ledger.problem, ledger)
            self._warn_of_still_groups("lies outside its constraint")
        ledger.weights, ledger.reach = method.weights_fingerprint(), reach
        self.groups[0]["ledger"] = ledger.stored()

    def _still_blocks(self, moving: list[Block]) -> list[Block]:
        """Those of the groups that rest at ``lr=0``, or got no gradient."""
        groups = [g for g in self.groups if all(g is not block.group for block in moving)]
        return singles_of(block for group in groups for block in self.method.blocks_of(group))

    def _warn_of(self, entry: Entry, moving: int) -> None:
        if entry.ledger.audit.verdict == "violated":
            self.method.warn_once(
                f"minorant of {entry.ledger.problem}",
                "the loss lies below the minorant that ACSA's lower bound is built on, so the "
                "certificate is infinite. Either strong_convexity is too high, or the loss is not "
                "convex, or its gradient was changed, as by clipping",
            )
        gaps = [max(minorant.gap, 0.0) for minorant in entry.minorants]
        is_due = entry.ledger.t == _PATIENCE and entry.ledger.audit.verdict == "clear"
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
