"""Accelerated stochastic approximation."""

import math
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_bilevel.geometry import Constraint, MirrorMap, Regularizer
from torch_bilevel.optim.core import (
    BilevelOptimizer,
    Block,
    Closure,
    Closures,
    Evaluation,
    Group,
    Layout,
    Report,
    check_geometry,
    refuse_long_tensors,
    require,
    require_non_negative,
    require_positive,
)
from torch_bilevel.optim.methods._acsa._certifier import Certifier
from torch_bilevel.optim.methods._acsa._ledger import UNKNOWN, Certificate, Ledger, Margins
from torch_bilevel.optim.methods._acsa._policy import Policy, Terms
from torch_bilevel.optim.methods._acsa._problem import require_certifiable
from torch_bilevel.optim.methods._overshoot import watch_for_overshoot
from torch_bilevel.optim.methods._weak_schedule import JUDGED_STEPS, judge_schedule

_LAYOUT = Layout(
    ("center", "aggregate"), {"count": 0}, "aggregate", "adopt", tied_to_geometry=False
)
# The certificate's minorant covers a whole run, so an edit begins another.
_CERTIFYING = _LAYOUT._replace(
    buffers=(*_LAYOUT.buffers, "slope"), on_edit="restart", may_fail=True
)
# So many terms of the user's sequences are checked at once, and the rest as they are reached.
_CHECKED_AHEAD = 100


class ACSA(BilevelOptimizer):
    """Accelerated stochastic approximation. On minibatches, give it ``damping``.

    With ``damping = strong_convexity = 0`` noise accumulates, and the error grows with the run
    unless ``lr`` comes from :meth:`optimal_lr`. With exact gradients the error falls as ``1/t²``,
    and with ``outer_power > 0`` this is the method for smooth selection problems.

    With ``α = 2/(t+1)``, ``μ = strong_convexity`` and ``ν`` the mirror map's modulus::

        γ    = 4 / (ν · lr · t(t+1)) + 2 · damping / (ν √t)
        x_md = [(1−α)(μ+γ) x_ag + α((1−α)μ + γ) x] / (γ + (1−α²) μ)
        x    = prox([α μ ∇ω(x_md) + ((1−α)μ + γ) ∇ω(x) − α g(x_md)] / (μ+γ),  α λ / (μ+γ))
        x_ag = α x + (1−α) x_ag

    The parameters hold ``x_md``, and the answer is ``x_ag``. :class:`BilevelOptimizer` has the
    common arguments.

    Args:
        lr: At most ``1/(2L)`` for an ``L``-smooth loss, or ``1/L`` with ``damping`` or ``μ``.
            It is ``math.inf`` for ``L = 0``. :func:`estimate_smoothness` measures ``L``.
        strong_convexity: ``μ`` of the loss, without the regularizer. It needs ``Euclidean``.
        damping: Holds noise down; see :meth:`optimal_damping`.
        certify: Keep the bounds of :meth:`certificate`, for a second call of each closure a step.
        keep_window: With ``certify``, also keep the points of :meth:`window_average`.
        alpha: Your own ``α_t``: a function of ``t = 1, 2, …``, or a list.
        gamma: Your own ``γ_t``, likewise. With either, ``lr`` states ``1/L``, and a term that
            breaks the conditions of the paper's Theorem 1 is refused.

    Example:
        >>> import torch, torch_bilevel as tb
        >>> x = torch.zeros(2, requires_grad=True)
        >>> opt = tb.ACSA([x], lr=0.25, constraint=tb.L2Ball(1.0), certify=True)
        >>> while opt.certificate().gap > 1e-3:
        ...     _ = opt.step(lambda: (x - torch.tensor([3.0, 4.0])).square().sum())
        >>> opt.eval()
        >>> x.detach()
        tensor([0.6000, 0.8000])

    References:
        Ghadimi and Lan, "Optimal stochastic approximation algorithms for strongly convex stochastic
        composite optimization I", equations (3.1) to (3.3).
    """

    method_name = "ACSA"
    couples_blocks = False
    foreach = True
    divergence_advice = (
        "If the run has diverged, lower lr to 1/(2L), where estimate_smoothness gives L; "
        "on minibatches, raise damping."
    )

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.01,
        *,
        regularizer: Regularizer | None = None,
        constraint: Constraint | None = None,
        mirror: MirrorMap | None = None,
        strong_convexity: float = 0.0,
        damping: float = 0.0,
        certify: bool = False,
        keep_window: bool = False,
        alpha: Terms | None = None,
        gamma: Terms | None = None,
        outer_weight: float = 1.0,
        outer_power: float = 0.0,
        weight_decay: float = 0.0,
        maximize: bool = False,
        outer_closure: Closure | None = None,
        closure_style: str = "auto",
        check_finite: bool = True,
    ) -> None:
        refuse_long_tensors({"keep_window": keep_window}, "keep_window")
        self._policy = Policy.of(alpha, gamma)
        schedule = {"lr": lr, "outer_weight": outer_weight, "outer_power": outer_power}
        # A distributed checkpoint of 0.1.0 is refused if a group lists a newer key.
        bounds = {"certify": certify, **({"keep_window": True} if keep_window else {})}
        super().__init__(
            params,
            {**schedule, **bounds, "strong_convexity": strong_convexity, "damping": damping},
            regularizer=regularizer,
            constraint=constraint,
            mirror=mirror,
            weight_decay=weight_decay,
            maximize=maximize,
            outer_closure=outer_closure,
            closure_style=closure_style,
            check_finite=check_finite,
        )

    def check_group(self, group: Group) -> None:
        require(group, "lr", lambda lr: lr >= 0, "non-negative")
        require(group, "outer_power", lambda power: 0 <= power < 2, "at least 0 and below 2")
        require_non_negative(group, "strong_convexity", "damping", "outer_weight")
        mirror, mu = group["mirror"], group["strong_convexity"]
        has_own_gamma = self._policy.gamma is not None
        if has_own_gamma and group["damping"]:
            raise ValueError("gamma takes the place of damping: give one of them")
        if group["lr"] == math.inf and not (mu or group["damping"] or has_own_gamma):
            raise ValueError("lr=inf makes every step infinite without damping or strong_convexity")
        if mirror.adaptive:
            raise ValueError(
                f"ACSA needs a fixed mirror map, and {mirror} changes; use Euclidean()"
            )
        if not mirror.modulus > 0:
            raise ValueError(f"ACSA needs a strongly convex mirror map; {mirror} has modulus 0")
        if mu and not mirror.euclidean:
            raise ValueError(
                f"strong_convexity needs a divergence that grows quadratically, and that of "
                f"{mirror} does not; use Euclidean(), or strong_convexity=0"
            )
        check_geometry(group)
        require_certifiable(group, self.param_groups[0] if self.param_groups else group)
        group.setdefault("ledger", Ledger().stored())
        if self._policy.is_own and group["lr"] and not group["step"]:
            for t in filter(self._policy.has_term, range(1, _CHECKED_AHEAD + 1)):
                self._policy.check(group, t)

    def state_layout(self, group: Group) -> Layout:
        return _CERTIFYING if group["certify"] else _LAYOUT

    def start_block(self, block: Block) -> None:
        # x_0 is also the first x_md, whose formula is 0/0 where L = 0.
        block["center"] = block["aggregate"] = block.x

    def update_block(self, block: Block) -> None:
        mu, policy = float(block.group["strong_convexity"]), self._policy
        block["count"] = t = block["count"] + 1
        alpha, gamma = policy.at(block.group, t)
        x, step = block["center"], alpha / (mu + gamma)
        if mu:  # the map is Euclidean, so a mean of duals is the mean of their points
            x = x.lerp(block.x, step * mu)
        block["center"] = x = block.mirror_step(block.gradient(), step, start=x)
        x_ag = block.blend("aggregate", x, alpha)

        share = 0.0  # where the user's list has ended
        if policy.has_term(t + 1):
            alpha, gamma = policy.at(block.group, t + 1)
            share = alpha * ((1 - alpha) * mu + gamma) / (gamma + (1 - alpha**2) * mu)
        block.move_between(x_ag, x, share)

    def evaluate_step(self, closures: Closures) -> Evaluation:
        certifies = self._certifies and closures.moving
        return Certifier(self).evaluate(closures) if certifies else closures.evaluate()

    def update_all(self, blocks: list[Block], evaluation: Evaluation) -> Report:
        # The later terms of the user's own policy may not exist.
        if blocks[0].group["step"] in JUDGED_STEPS and not self._policy.is_own:
            judge_schedule(self, blocks, self._step_sizes)
        for block in blocks if self._policy.is_own else ():
            self._policy.check(block.group, t := block["count"] + 1)
            if self._policy.has_term(t + 1):
                self._policy.check(block.group, t + 1)
        with watch_for_overshoot(self, blocks, lambda block: block["center"]):
            if not self._certifies:
                return super().update_all(blocks, evaluation)
            with Certifier(self).recording(blocks, evaluation, self._policy):
                return super().update_all(blocks, evaluation)

    def adopt_edit(self, block: Block, changed: Tensor) -> None:
        for name in ("center", "aggregate"):
            block[name] = block[name].lerp_(block.x, changed)

    def _step_sizes(self, group: Group, lr: float, k: Tensor) -> Tensor:
        gamma = (4 / (lr * k * (k + 1)) + 2 * group["damping"] / k.sqrt()) / group["mirror"].modulus
        sizes: Tensor = 2 / (k + 1) / (group["strong_convexity"] + gamma)
        return sizes

    def restart(self) -> None:
        """Start again from the answer, with ``t = 1`` and a new certificate. ``λ`` keeps falling.

        On a strongly convex problem with exact gradients, restarts at a fixed interval turn the
        ``1/t²`` rate into a linear one.
        """
        self.restart_from_answer()
        Certifier(self).forget()

    # The certificate.

    @property
    def _certifies(self) -> bool:
        return bool(self.param_groups[0]["certify"])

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
        return Certifier(self).bounds(margins)

    def window_average(self) -> list[Tensor]:
        """Return the point (5.11), whose objective is at most the certificate's ``upper``.

        It has a new tensor for each parameter, in their order. To save memory, the window may start
        up to 7% earlier than the paper's.

        Raises:
            RuntimeError: Without ``keep_window=True``, or if the bounds have just started afresh.
        """
        if not self.param_groups[0].get("keep_window"):
            raise RuntimeError("window_average() needs ACSA(..., certify=True, keep_window=True)")
        return Certifier(self).window_average()

    def extra_diagnostics(self) -> dict[str, float]:
        bounds = self.certificate() if self._certifies else UNKNOWN
        named = bounds._asdict().items() if bounds.gap < math.inf else ()
        return {f"certificate/{name}": value for name, value in named}

    def closure_use(self) -> str | None:
        use = "ACSA with certify=True builds its bounds from the closure's value"
        return use if self._certifies else None

    def _set_outer_closure(self, closure: Closure | None) -> None:
        before = self.outer_closure
        vars(BilevelOptimizer)["outer_closure"].fset(self, closure)
        if before is not None and closure != before:
            Certifier(self).forget()

    outer_closure = vars(BilevelOptimizer)["outer_closure"].setter(_set_outer_closure)

    # The paper's constants.

    @staticmethod
    def optimal_lr(
        smoothness: float, noise: float, divergence: float, steps: int, modulus: float = 1.0
    ) -> float:
        """Return the best ``lr`` for a run of known length with no damping: equation (4.10).

        Args:
            smoothness: ``L``.
            noise: ``√(M² + σ²)``: ``σ²`` bounds a gradient's variance, ``M`` the loss's kinks.
            divergence: The mirror map's divergence of the solution from the start.
            steps: The length of the run.
            modulus: The mirror map's.
        """
        require_positive(steps=steps, modulus=modulus, divergence=divergence)
        require_non_negative({"noise": noise, "smoothness": smoothness}, "noise", "smoothness")
        spread = modulus * steps * (steps + 1) * (steps + 2) / 3
        gamma = max(2 * smoothness, noise * math.sqrt(spread / divergence))
        require_positive(**{"smoothness or noise": gamma})
        return 1 / gamma

    @staticmethod
    def optimal_damping(noise: float, divergence: float, modulus: float = 1.0) -> float:
        """Return the best ``damping``, for ``lr = 1/L``: the constant that follows (4.14).

        Args:
            noise: As for :meth:`optimal_lr`.
            divergence: The largest divergence of the solution from a point of the set.
            modulus: The mirror map's.
        """
        require_positive(modulus=modulus, divergence=divergence, noise=noise)
        return noise * math.sqrt(4 * math.sqrt(2) / 3 * modulus / divergence)

    # Checkpoints.

    def adapt_checkpoint(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        if "keep_window" not in self.defaults:
            return checkpoint
        groups = [{"keep_window": True, **group} for group in checkpoint["param_groups"]]
        return {**checkpoint, "param_groups": groups}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint, as :class:`BilevelOptimizer` does."""
        super().load_state_dict(state_dict)
        Certifier(self).migrate()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_policy": self._policy}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).setdefault("_policy", Policy())
        super().__setstate__(state)
        if "defaults" in state:
            Certifier(self).migrate()
