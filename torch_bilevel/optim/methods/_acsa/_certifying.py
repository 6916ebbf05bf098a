"""The side of AC-SA that keeps its certificate true to the problem as it now stands."""

import math
from typing import Any

from torch import Tensor

from torch_bilevel.optim.core import (
    BilevelOptimizer,
    Block,
    Closure,
    Closures,
    Evaluation,
    Group,
    Report,
    params_of,
    singles_of,
)
from torch_bilevel.optim.methods._acsa import _certificate, _problem, _window
from torch_bilevel.optim.methods._acsa._audit import Audit
from torch_bilevel.optim.methods._acsa._certificate import Entry, Scores, is_inside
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


class Certifying(BilevelOptimizer):
    """The first group holds the ledger. Any change to the problem or the weights voids it."""

    couples_blocks = False

    _policy: Policy

    def certificate(
        self,
        *,
        confidence: float | None = None,
        value_noise: float | None = None,
        gradient_noise: float | None = None,
        radius: float | None = None,
    ) -> Certificate:
        """Return bounds on the least value of a convex ``f + λ h``, over the trainable tensors.

        They are exact with exact gradients, and hold in expectation with noise. ``upper`` is the
        mean score of ``x_ag`` over the later half of the run, so it speaks of
        :meth:`window_average`, and not strictly of the last ``x_ag``. They are infinite until two
        steps after the start, or after a change to the problem or the weights, and once the loss
        has been seen below its minorant.

        Args:
            confidence: Widen them so that both hold with this probability, at a step that was
                chosen in advance. It needs the three below.
            value_noise: ``Q``, with ``E exp((F − f)² / Q²) ≤ e`` for a step's loss ``F``. A bound
                on ``abs(F − f)`` will do.
            gradient_noise: ``σ``, the same for the norm of its gradient's error.
            radius: A bound on the solution's distance from the start and from any point of the set.

        Raises:
            RuntimeError: Without ``certify=True``.
        """
        if not self._certifies:
            raise RuntimeError("certificate() needs ACSA(..., certify=True)")
        margins = Margins.of(
            confidence, value_noise=value_noise, gradient_noise=gradient_noise, radius=radius
        )
        bounds = self._ledger().bounds(margins)
        if confidence is not None and bounds.gap < 0 < margins.lower:
            self.warn_once(
                "confidence",
                "the lower bound is above the upper, even with their margins, so the certificate "
                "is infinite. Is strong_convexity too high, or the stated noise too low?",
            )
            return UNKNOWN
        return bounds

    def window_average(self) -> list[Tensor]:
        """Return the point (5.11), whose objective is at most the certificate's ``upper``.

        It has a new tensor for each parameter, in their order.

        Raises:
            RuntimeError: Without ``keep_window=True``, or if the bounds have just started afresh.
        """
        if not self.param_groups[0].get("keep_window"):
            raise RuntimeError("window_average() needs ACSA(..., certify=True, keep_window=True)")
        ledger, params = self._ledger(), params_of(self.param_groups)
        if not ledger.window:
            raise RuntimeError("the window is empty: take two steps on the problem as it now is")
        variables = [p for p in params if p.requires_grad]
        mean = _window.average(ledger.window, len(ledger.uppers) - 1)
        parts = dict(zip(variables, mean.split([p.numel() for p in variables]), strict=True))
        return [parts.get(p, p).detach().reshape(p.shape).to(p, copy=True) for p in params]

    def extra_diagnostics(self) -> dict[str, float]:
        bounds = self.certificate() if self._certifies else UNKNOWN
        named = bounds._asdict().items() if bounds.gap < math.inf else ()
        return {f"certificate/{name}": value for name, value in named}

    def closure_use(self) -> str | None:
        use = "ACSA with certify=True builds its bounds from the closure's value"
        return use if self._certifies else None

    @property
    def _certifies(self) -> bool:
        return bool(self.param_groups[0]["certify"])

    def _check_certifying(self, group: Group) -> None:
        for name in ("certify", "keep_window") if self.param_groups else ():
            if bool(group.get(name)) != bool(self.param_groups[0].get(name)):
                raise ValueError(
                    f"{name} must be the same in every group: the bounds cover them all"
                )
        if group["certify"]:
            _problem.require_certifiable(group)
        elif group.get("keep_window"):
            raise ValueError("keep_window=True needs certify=True")
        group.setdefault("ledger", Ledger().stored())

    # Which problem the ledger speaks of.

    def _describe(self) -> str:
        return _problem.describe(self.param_groups, self.outer_closure is not None)

    def _ledger(self) -> Ledger:
        """The stored one if it still holds, and otherwise a blank one."""
        self.settle_groups()
        ledger, problem = Ledger.read(self.param_groups[0]["ledger"]), self._describe()
        if ledger.problem == problem and ledger.weights in (None, self.weights_fingerprint()):
            return ledger
        return _blank(problem, ledger)

    def _forget_bounds(self) -> None:
        for group in self.param_groups:
            group["ledger"] = _blank("", Ledger.read(group["ledger"])).stored()

    def _set_outer_closure(self, closure: Closure | None) -> None:
        before = self.outer_closure
        vars(BilevelOptimizer)["outer_closure"].fset(self, closure)
        if before is not None and closure != before:
            self._forget_bounds()

    outer_closure = vars(BilevelOptimizer)["outer_closure"].setter(_set_outer_closure)

    # The step.

    def evaluate_step(self, closures: Closures) -> Evaluation:
        if not (self._certifies and closures.moving):
            return closures.evaluate()
        ledger = self._ledger()
        if ledger.t == 1:
            for group in self.param_groups:
                self._check_certifying(group)
            # Now, or a tensor that has just been frozen would be scored at its old answer.
            self.settle_groups(freezing=True)
        return _certificate.evaluate(self, closures, ledger)

    def update_all(self, blocks: list[Block], evaluation: Evaluation) -> Report:
        if not self._certifies:
            return super().update_all(blocks, evaluation)
        scores: Scores = evaluation.extra
        if not math.isfinite(scores.at_middle + scores.at_answer):
            raise FloatingPointError(f"the loss is not finite. {self.divergence_advice}")
        moving = singles_of(blocks)
        still, ledger = self._still_blocks(moving), scores.ledger
        reach = (
            scores.closures.outer is not None,
            *(p in evaluation.inner or p in evaluation.outer for p in scores.answers),
        )
        if any(block["count"] == 0 for block in moving) or not ledger.covers(reach):
            ledger = _blank(ledger.problem, ledger)
        entry = _certificate.measure(
            ledger, moving + still, evaluation, self._policy.alpha_at(ledger.t)
        )
        self._warn_of(entry, len(moving))
        is_new = ledger.t == 1
        if is_new and not all(is_inside(block, block["aggregate"]) for block in moving):
            for block in moving:  # the set was changed in place, and the answer must enter it
                self.start_block(block)
                block["count"] = 0
        super().update_all(blocks, evaluation)
        ledger = entry.recorded()
        if is_new and not all(is_inside(b, b.gather(scores.answers)) for b in still):
            ledger = _blank(ledger.problem, ledger)
            self._warn_of_still_groups("lies outside its constraint")
        ledger.weights = self.weights_fingerprint()
        ledger.reach = reach
        self.param_groups[0]["ledger"] = ledger.stored()
        return None

    def _still_blocks(self, moving: list[Block]) -> list[Block]:
        """Those of the groups that rest at ``lr=0``, or got no gradient."""
        groups = [g for g in self.param_groups if all(g is not block.group for block in moving)]
        blocks = [block for group in groups for block in self.blocks_of(group)]
        return singles_of(blocks)

    def _warn_of(self, entry: Entry, moving: int) -> None:
        if entry.ledger.audit.verdict == "violated":
            self.warn_once(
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
        self.warn_once(
            "still",
            f"the certificate cannot close: a group that has lr=0, or gets no gradient, {fault}. "
            "To bound the problem with it held constant, freeze it by requires_grad_(False)",
        )

    # Checkpoints.

    def adapt_checkpoint(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        if "keep_window" not in self.defaults:
            return checkpoint
        groups = [{"keep_window": True, **group} for group in checkpoint["param_groups"]]
        return {**checkpoint, "param_groups": groups}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint, as :class:`BilevelOptimizer` does."""
        super().load_state_dict(state_dict)
        self._migrate()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "defaults" in state:
            self._migrate()

    def _migrate(self) -> None:
        """Keep the bounds of 0.1.0 if they covered every trainable tensor, at today's weights."""
        for group in self.param_groups:
            if is_of_first_release(group["ledger"]):
                ledger = Ledger.read(group["ledger"])
                fits = ledger.t > 1 and ledger.problem == self._described_as_in_first_release()
                ledger.problem = self._describe() if fits else ""
                group["ledger"] = ledger.stored()

    def _described_as_in_first_release(self) -> str | None:
        if self.param_groups[0].get("keep_window"):
            return None
        return repr(
            [
                (single.size, float(group["outer_weight"]), float(group["strong_convexity"]))
                for group in self.param_groups
                for block in self.blocks_of(group)
                for single in block.singles()
            ]
        )


def _blank(problem: str, before: Ledger) -> Ledger:
    return Ledger(problem, audit=Audit(largest=before.audit.largest))
