"""Minimising ``f + λ h`` where either has kinks, by Shor's r-algorithm."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from torch_bilevel.optim.methods._autoir._exact._curvature import Curvature
from torch_bilevel.optim.methods._autoir._exact._flat import Array, FlatSpace, length
from torch_bilevel.optim.methods._autoir._exact._model import Model
from torch_bilevel.optim.methods._autoir._exact._stage import ROUNDING, Goal, Sample

_DILATION = 3.0
_SHRINK, _GROWTH = 0.9, 1.4  # of the stride: after a walk of one, and within a long walk
_STRIDES = 6.0  # to the target
_LEAST_DAMPING = 0.03  # σ, in λH/R
_FREE_STRIDE = 0.01  # in sizes, at least, along a direction that has not been dilated
_PROX_ROUNDING = 2e-16  # of a target, in sizes


@dataclass
class DilationSearch:
    """Walks along a direction until the slope turns upward, and then dilates the metric.

    The dilation is along the change in the gradient, so later walks follow the kink that this one
    has crossed. A walk heads for the prox step in the metric, and so it stays in the set.
    """

    base: Sample
    before: Sample  # the last base at which the loss had another gradient
    curvature: Curvature
    sigma: float
    stride: float  # as the metric measures it
    steepness: Array  # the largest recent gradient, for each entry
    steepest: Array  # and the largest of all
    target: Array
    residual: Array  # there
    guess: Array  # the model's gradient there
    share: float = 0.0  # of the way to the target
    strides: int = 0  # in this walk
    last_step: float = 0.0  # the last walk's length, in sizes
    last_gain: float = 0.0  # and what it was expected to gain
    short_walks: int = 0  # in a row,
    settled_walks: int = 0  # and those that had little to gain as well
    flat_walks: int = 0  # for which a point where the loss had no slope still counts as near
    is_flat: bool = False  # whether the stage ends near such a point
    is_last: bool = False
    contradictions: int = 0  # of convexity

    stage_ratio: ClassVar[float] = 0.01
    finest: ClassVar[float] = 3e-6
    response: ClassVar[float] = 1.0

    @classmethod
    def at(cls, sample: Sample, goal: Goal) -> "DilationSearch":
        zero, gradient = np.zeros_like(sample.x), sample.gradient(goal.weight)
        sigma = (length(gradient) + goal.force) / goal.size
        stride = math.sqrt(sigma) * goal.size / _STRIDES
        flat = Curvature.zero(len(zero))
        return cls(
            sample, sample, flat, sigma, stride, abs(gradient), abs(gradient), sample.x, zero, zero
        )

    @property
    def rank(self) -> int:
        return len(self.curvature)

    @property
    def patience(self) -> int:
        return 500 + 60 * self.rank

    @property
    def _reach(self) -> float:
        """The distance to the target, as the metric measures it."""
        return math.sqrt(max(-self.residual @ (self.target - self.base.x), 0.0))

    def begin_stage(self, ratio: float) -> None:
        self.guess = ratio * self.guess
        self.sigma *= ratio
        if ratio != 1:  # a small change of λ may free a kink, which short walks would not show
            self.stride *= max(min(ratio, 1.0) / self.stage_ratio, 1.0)
        self.short_walks, self.settled_walks, self.is_last = 0, 0, False

    def propose(self, space: FlatSpace, goal: Goal) -> Array:
        if self.strides == 0:
            self._aim(space, goal)
        self.strides += 1
        self.share = min(self.share + self.stride / max(self._reach, self.stride), 1.0)
        if self.is_last or self.share == 1:  # only the target has the prox's exact zeros
            self.share = 1.0
            return self.target
        return np.asarray(self.base.x + self.share * (self.target - self.base.x))

    def _aim(self, space: FlatSpace, goal: Goal) -> None:
        """Take the prox step as the target, with the metric scaled to put it a few strides away."""
        x, gradient, weight = self.base.x, self.base.gradient(goal.weight), goal.weight
        rest = self.curvature.beyond(gradient, lambda part: self.gradient_noise(part, goal))
        bend, self.share = space.mirror_curvature(x), 0.0
        # Or along the loss's minimisers, which no dilation reaches, the walks could die out.
        loosest = (self.stride / (_FREE_STRIDE * goal.size)) ** 2
        self.sigma = max(min(self.sigma, loosest), _least_sigma(goal))
        for tries_left in (2, 1, 0):
            model = Model(space, x, gradient, rest, weight, self.curvature)
            found = model.minimise(self.sigma / bend, self.guess)
            self.target, self.residual, self.guess = found.point, found.residual, found.gradient
            strides = self._reach / self.stride
            is_free = self.sigma <= _least_sigma(goal)
            if not tries_left or (strides <= 5 * _STRIDES and (strides >= 2 or is_free)):
                return
            self._rescale(goal)

    def _rescale(self, goal: Goal) -> None:
        factor = min(max(self._reach / (_STRIDES * self.stride), 0.1), 1e6)
        self.curvature, self.stride = self.curvature.scaled(factor), math.sqrt(factor) * self.stride
        self.sigma = max(factor * self.sigma, _least_sigma(goal))

    def observe(self, space: FlatSpace, goal: Goal, sample: Sample) -> bool:
        step, gradient = sample.x - self.base.x, sample.gradient(goal.weight)
        change = gradient - self.base.gradient(goal.weight)
        # Along the step the slope was −expected, and it has risen by `rise`.
        expected, rise = float(-self.residual @ step), float(change @ step)
        unsure = self._kink_rounding(goal) + self.gradient_noise(step, goal)
        if rise < -max(unsure, expected / 10):
            self.contradictions += 1
        if not sample.inner.any():
            self.flat_walks = 3 + self.rank
        if rise < expected and self.share < 1:
            self.stride *= _GROWTH if self.strides > 1 else 1.0
            return False

        self._rescale(goal)
        self.stride *= _SHRINK if self.strides == 1 else 1.0
        ceiling = 10 * (length(self.steepness) + goal.force)  # in case this gradient is corrupt
        self.steepness = np.maximum(0.95 * self.steepness, np.minimum(abs(gradient), ceiling))
        self.steepest = np.maximum(self.steepest, self.steepness)
        if rise >= expected:
            damping = self.sigma + goal.force / goal.size  # the prox adds about that much
            self.curvature = self.curvature.dilated(
                change, _DILATION, damping, lambda part: self.gradient_noise(part, goal)
            )
        if (sample.inner != self.base.inner).any():
            self.before = self.base
        self.base, self.strides = sample, 0
        if self.is_last:
            return True

        self.last_step, self.last_gain = length(step) / goal.size, expected
        is_short = self.last_step <= goal.accuracy
        is_level = expected <= goal.accuracy**2 * goal.force * goal.size
        is_settled = (is_short and is_level) or expected <= unsure
        self.short_walks = self.short_walks + 1 if is_short else 0
        self.settled_walks = self.settled_walks + 1 if is_settled else 0
        self.is_flat = self.flat_walks > 0 and (is_short or is_settled)
        self.flat_walks -= 1
        is_stalled = self.short_walks > 20 + 4 * self.rank
        self.is_last = is_stalled or self.settled_walks >= 3 + self.rank // 4
        return False

    def gradient_noise(self, move: Array, goal: Goal) -> float:
        return ROUNDING * goal.eps * float(self.steepness @ abs(move))

    def _kink_rounding(self, goal: Goal) -> float:
        """The gain that rounding could hide in any move, since it shifts each kink a little."""
        in_prox = _PROX_ROUNDING * (goal.size + length(self.guess) / self.sigma)
        return float(
            goal.eps * self.steepness @ abs(self.base.x) + in_prox * length(self.steepness)
        )

    def rounding_share(self, move: Array, goal: Goal) -> float:
        """The share of the size by which rounding could shift this stage's minimiser along a move.

        A move of that share raises ``λ h`` by no more than rounding could lower the loss.
        """
        slope = ROUNDING**2 * goal.eps * self.steepest  # a sum's terms can far exceed it
        hidden = self._kink_rounding(goal) + slope @ abs(move)
        return float(hidden / (goal.force * length(move))) if move.any() else 0.0

    def floor(self, goal: Goal) -> float:
        """The ``λH`` that any slope of the loss would outweigh, if it is above rounding."""
        return math.inf if self.is_flat else 100 * self._kink_rounding(goal) / goal.size

    def blurred(self, blur: float, move: float, goal: Goal) -> float:
        """A stage resolves no move whose gain is less than its last walk's, or than rounding's."""
        worth = goal.force * goal.size
        gain = min(self.last_gain, goal.accuracy**2 * worth)
        gain = max(gain, float(goal.eps * self.steepness @ abs(self.base.x)))
        return min(blur + move, math.sqrt(gain / worth) / 10)

    def landmarks(self) -> tuple[Sample, ...]:
        """Two points, since a kink between them could move and change neither gradient alone."""
        return self.base, self.before


def _least_sigma(goal: Goal) -> float:
    return _LEAST_DAMPING * goal.force / goal.size
