"""Minimising ``f + λ h`` where both are smooth, by proximal quasi-Newton steps."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from torch_bilevel.optim.methods._autoir._exact._curvature import Curvature
from torch_bilevel.optim.methods._autoir._exact._flat import Array, FlatSpace, length
from torch_bilevel.optim.methods._autoir._exact._model import Model
from torch_bilevel.optim.methods._autoir._exact._stage import ROUNDING, Goal, Sample

_DAMPING, _LEAST_DAMPING = 0.3, 1e-4  # κ
_LONGEST_STEP, _LONG_STEP, _NO_STEP = 3.0, 1e-2, 1e-13  # in sizes
_OVERSHOOT = 1.8  # on a quadratic, a step that raises the slope twice as expected gains nothing
_STEEPEST_LESSON = 1e4  # one gradient may be corrupt, or far up an exponential
_KINK = 100.0  # short steps meet this many times the curvature of long ones only at a kink
_PROBES, _IDLE_STEPS, _NOISE_MARGIN = 2, 3, 4.0
_MODEL_ROUNDING = 1e-18
_NEGLIGIBLE = 1e-5
_PUSH, _LEAST_RESPONSE = 1e-3, 0.03


@dataclass
class SecantSearch:
    """Steps to the minimiser of a model whose curvature ``A`` is learned from the gradients.

    Each level has its own curvature, so that both stay true when ``λ`` changes. What ``A`` lacks is
    damped by ``σ = λ (κ H / R + least_outer)``. A step that overshoots is learned from, and not
    taken. Once rounding could explain a step, two probes a few ulps away show how large it is.
    """

    base: Sample
    inner: Curvature
    outer: Curvature
    probes: Array  # their changes in the loss's gradient
    residual: Array  # of the step being tried
    guess: Array  # the model's gradient there
    damping: float = _DAMPING  # κ
    least_outer: float | None = None  # the least curvature that the outer closure has shown
    sigma: float = 0.0
    last_step: float = 0.0  # its length, in sizes
    sharpest: float = 0.0  # the greatest curvature met by a long step
    is_damped: bool = False  # whether σ held the step back more than A did
    idle_steps: int = 0  # in a row, whose gain rounding could explain
    response: float = 1.0  # the share of an error in the axes that reaches the answer
    needs_probes: bool = False
    is_last: bool = False
    has_kinks: bool = False
    contradictions: int = 0  # of convexity

    stage_ratio: ClassVar[float] = 0.1
    finest: ClassVar[float] = 1e-7
    is_flat: ClassVar[bool] = False

    @classmethod
    def at(cls, sample: Sample) -> "SecantSearch":
        flat, zero = Curvature.zero(len(sample.x)), np.zeros_like(sample.x)
        return cls(sample, flat, flat, flat.axes, zero, zero)

    @property
    def rank(self) -> int:
        return max(len(self.inner), len(self.outer))

    @property
    def patience(self) -> int:
        return 40 + 5 * (len(self.inner) + len(self.outer))

    @property
    def _is_probing(self) -> bool:
        return self.needs_probes and len(self.probes) < _PROBES

    def begin_stage(self, ratio: float) -> None:
        self.guess = ratio * self.guess
        self.damping, self.idle_steps = min(4 * self.damping, _DAMPING), 0
        self.probes, self.needs_probes = self.probes[:0], False

    def propose(self, space: FlatSpace, goal: Goal) -> Array:
        base, weight = self.base, goal.weight
        x, bend = base.x, space.mirror_curvature(base.x)
        if self._is_probing:
            ulps = 4 * np.sin(np.arange(1.0, len(x) + 1) ** 2 + 2 * len(self.probes))
            return np.asarray(x * (1 + goal.eps * ulps))
        damping = self.damping * goal.force / (goal.size * bend) + weight * (self.least_outer or 0)
        self.sigma = damping * bend
        curvature = self.inner.plus(self.outer.scaled(weight), self.sigma)
        rest = curvature.beyond(base.inner, lambda part: self._rounding(part, goal))
        if base.outer.any():
            rest = rest + weight * curvature.beyond(base.outer, lambda _: 0.0)
        model = Model(space, x, base.gradient(weight), rest, weight, curvature)
        found = model.minimise(damping, self.guess)
        self.residual, self.guess = found.residual, found.gradient
        step, self.is_damped = found.point - x, found.is_damped

        reach = self.last_step = length(step) / goal.size
        is_idle = reach <= max(
            _NO_STEP, _NEGLIGIBLE * goal.accuracy
        ) or -self.residual @ step <= self._rounding(step, goal)
        self.idle_steps = self.idle_steps + 1 if is_idle else 0
        is_level = length(self.residual) <= goal.accuracy * goal.force
        self.is_last = (is_level and reach <= goal.accuracy) or self.idle_steps >= _IDLE_STEPS
        may_blur = self.is_last and goal.eps * length(self._terms) > _NEGLIGIBLE * goal.force
        self.needs_probes = self.needs_probes or is_idle or may_blur
        if self._is_probing:
            return self.propose(space, goal)
        if self.is_last and len(self.probes) and goal.eps > _NO_STEP:
            self._measure_response(model, damping, found.point, goal)
        return found.point if reach <= _LONGEST_STEP else x + _LONGEST_STEP / reach * step

    def _measure_response(self, model: Model, damping: float, z: Array, goal: Goal) -> None:
        """See how far a small force outside the axes moves the minimiser. At a corner it is not."""
        push = model.curvature.beyond(self.probes[0], lambda _: 0.0)
        if push.any():
            push *= _PUSH * goal.force / length(push)
            pushed = replace(model, gradient=model.gradient + push, rest=model.rest + push)
            shift = length(pushed.minimise(damping, self.guess).point - z) / goal.size
            self.response = min(max(ROUNDING * shift / _PUSH, _LEAST_RESPONSE), 1.0)

    def observe(self, space: FlatSpace, goal: Goal, sample: Sample) -> bool:
        step, base = sample.x - self.base.x, self.base
        inner, outer = sample.inner - base.inner, sample.outer - base.outer
        if self._is_probing:
            self.probes = np.vstack([self.probes, inner])
            return False
        # Along the step the slope was −expected, and it has risen by `rise`.
        change = inner + goal.weight * outer
        expected, rise = float(-self.residual @ step), float(change @ step)
        unsure = self._rounding(step, goal)
        if rise < -max(self.gradient_noise(step, goal), expected / 10):
            self.contradictions += 1
            return False
        if rise > unsure:
            bend = float(change @ change) / rise
            if length(step) >= _LONG_STEP * goal.size or not self.sharpest:
                self.sharpest = max(self.sharpest, bend)
            self.has_kinks = bend > _KINK * self.sharpest
        if max(rise, expected) > unsure and expected > 0:
            share = _STEEPEST_LESSON * expected / max(rise, _STEEPEST_LESSON * expected)
            self._learn_inner(goal, step, share * inner)
            self._learn_outer(space, goal, sample, share * outer)
            if self.is_damped and rise < expected / 2:
                self.damping = max(self.damping / 2, _LEAST_DAMPING)
        if rise > _OVERSHOOT * max(expected, 0.0) + unsure:
            return False
        self.base = sample
        return self.is_last

    def _learn_inner(self, goal: Goal, step: Array, change: Array) -> None:
        # Far from the base, a gradient is the sum of larger terms than the probes saw.
        terms = abs(change) + np.sqrt(self.inner.diagonal * abs(change @ step))

        def noise(part: Array) -> float:
            return self._rounding(part, goal) + goal.eps * float(terms @ abs(part))

        self.inner = self.inner.after_secant(step, change, self.sigma, noise)

    def _learn_outer(self, space: FlatSpace, goal: Goal, to: Sample, change: Array) -> None:
        if not (change.any() or len(self.outer) or self.least_outer):
            return
        step, dual_step = to.x - self.base.x, space.to_dual(to.x) - space.to_dual(self.base.x)
        if not dual_step @ step > 0:
            return
        bend = max(float(change @ step / (dual_step @ step)), 0.0)
        self.least_outer = bend if self.least_outer is None else min(self.least_outer, bend)
        excess, noise = change - self.least_outer * dual_step, ROUNDING * goal.eps * abs(to.outer)
        damping = self.sigma / goal.weight
        self.outer = self.outer.after_secant(step, excess, damping, lambda e: noise @ abs(e))

    def _rounding(self, move: Array, goal: Goal) -> float:
        """The gain along a move that rounding alone could show."""
        shown = self._worst_rounding(move, goal)  # which also bounds a corrupt probe
        if len(self.probes) == _PROBES:
            shown = min(ROUNDING * shown, abs(self.probes @ move).max())
        own = goal.eps * (abs(self.base.inner) + goal.weight * abs(self.base.outer)) @ abs(move)
        return float(_NOISE_MARGIN * (shown + own))

    @property
    def _terms(self) -> Array:
        """For each entry of the loss's gradient, about how large the terms of its sum are."""
        root = np.sqrt(self.inner.diagonal)
        return np.asarray(root * (root @ abs(self.base.x)) + abs(self.base.inner))

    def _worst_rounding(self, move: Array, goal: Goal) -> float:
        return float(goal.eps * self._terms @ abs(move))

    def floor(self, goal: Goal) -> float:
        """The ``λH`` that any slope of the loss would outweigh, if it is above rounding."""
        terms = self._terms
        if not self.base.inner.any():
            return np.inf
        finest = goal.eps * terms[terms > 0].min() / 100  # the worst case is seldom met
        return float(max(finest, _MODEL_ROUNDING * length(terms)))

    def gradient_noise(self, move: Array, goal: Goal) -> float:
        """The most that two gradients at one point could differ by, along a move."""
        return ROUNDING * self._worst_rounding(move, goal) + self._rounding(move, goal)

    def rounding_share(self, move: Array, goal: Goal) -> float:
        """The share of the size by which rounding could shift this stage's minimiser."""
        axes, values, outer = self.inner.axes, self.inner.values, goal.force / goal.size
        shifts = self.probes - (self.probes @ axes.T * (values / (values + outer))) @ axes
        return _NOISE_MARGIN * max(map(length, shifts), default=0.0) / goal.force

    def blurred(self, blur: float, move: float, goal: Goal) -> float:
        """The axes come from rounded gradients, so each move is off by that share of itself."""
        return max(blur, move * min(self.rounding_share(self.base.x, goal), 1.0))

    def landmarks(self) -> tuple[Sample, ...]:
        return (self.base,)
