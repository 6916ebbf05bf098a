"""The path of ``x(λ) = argmin f + λ h``: which ``λ`` comes next, and when the path has ended.

A small move is no sign of the end, since ``x(λ)`` rests wherever ``λ`` lies between two scales of
the data. So ``λ`` falls until rounding hides whatever slope the loss has left. Under a budget, the
path ends instead between the two points that lie nearest to it on either side.
"""

import math
from dataclasses import dataclass

from torch_bilevel.optim.methods._autoir._exact._dilation import DilationSearch
from torch_bilevel.optim.methods._autoir._exact._flat import Array, FlatSpace, length
from torch_bilevel.optim.methods._autoir._exact._secant import SecantSearch
from torch_bilevel.optim.methods._autoir._exact._stage import Goal, Sample

_FIRST_FORCE = 0.1  # λH at the start, as a share of the loss's gradient
_ACCURACY = 1e-2  # δ is this share of the last move
_RESTING = 1e-4  # a move
_ZERO = 1e-8  # an answer below this share of the first size has no relative error
_UNBOUNDED = 1e10  # times the first size, or 1
_CONTRADICTIONS = 4  # of convexity; one corrupt gradient can cause two
_STALLS = 6
_RETREAT = 0.1

_LEAST_RANK, _GREATEST_RANK = 16, 320
_RANK_AT_KINKS, _LONG_STAGE = 100, 120
_GREATEST_WORK = 2**28  # rank² × parameters, which is about the multiplications of a step


def rank_limit(size: int) -> int:
    """The most directions to learn for this many parameters, or 0 if too few are affordable."""
    rank = min(math.isqrt(_GREATEST_WORK // size), _GREATEST_RANK)
    return rank if rank >= _LEAST_RANK else 0


@dataclass
class Path:
    """A run on exact gradients. It asks for them at ``trial``, and ``step`` takes each in."""

    search: SecantSearch | DilationSearch
    trial: Array
    answer: Array
    landmarks: tuple[Sample, ...]  # near the answer, to be visited again once the path has ended
    weight: float  # λ
    size: float  # R
    slope: float  # H
    first_size: float
    least_weight: float
    eps: float
    max_loss: float | None
    measured_size: float = 0.0  # R, when H was last measured
    accuracy: float = _ACCURACY  # δ
    move: float = 1.0  # of the answer since λ last changed, as a share of its norm
    blur: float = 0.0  # how far rounding may have led it astray, likewise
    response: float = 1.0  # the search's, at the answer
    stage_steps: int = 0
    stalls: int = 0  # of Newton's method, in this stage
    second_tries: int = 3  # of a stage at kinks, from the last answer
    is_unsolved: bool = False  # whether the trial is the base only because Newton's method failed
    is_repeat: bool = False  # whether this stage has the last one's λ
    within: Sample | None = None  # the last stage's end that met the budget,
    over: Sample | None = None  # and the last that did not
    has_ended: bool = False
    has_failed: bool = False
    checks: int = 0  # gradients since the end that were as before,
    surprises: int = 0  # and in a row that were not

    @classmethod
    def starting(
        cls,
        space: FlatSpace,
        sample: Sample,
        size: float,
        slope: float,
        eps: float,
        max_loss: float | None,
    ) -> "Path":
        weight, x = _FIRST_FORCE * (length(sample.inner) or 1.0) / slope, sample.x
        least = eps**3 * weight  # which only a loss with no minimiser needs
        search = SecantSearch.at(sample)
        path = cls(search, x, x, (sample,), weight, size, slope, size, least, eps, max_loss)
        path._go_on(space)
        return path

    @property
    def is_confirmed(self) -> bool:
        """Whether it has ended, and the gradients there have come the same a second time."""
        return self.has_ended and self.checks >= len(self.landmarks)

    @property
    def uncertainty(self) -> float:
        """The relative distance from the path's end within which the answer is thought to lie."""
        return (
            max(self.move / 3, self.blur * self.response, self.eps)
            if self.is_confirmed
            else math.inf
        )

    @property
    def has_kinks(self) -> bool:
        return isinstance(self.search, DilationSearch)

    @property
    def goal(self) -> Goal:
        # The chord between two stages' ends is only as good as both of them.
        coarse = self.accuracy if self.max_loss is None else 0.0
        return Goal(self.weight, max(coarse, self.search.finest), self.size, self.slope, self.eps)

    def asked_for(self, x: Array) -> bool:
        """Whether this is the trial point, but for its rounding to the parameters' dtype."""
        same_shape = x.shape == self.trial.shape
        return same_shape and length(x - self.trial) <= self.eps * (length(x) + _ZERO * self.size)

    def retreat(self) -> None:
        """Try a nearer point, since the gradient overflows at this one."""
        base = self.search.base.x
        self.trial = base + _RETREAT * (self.trial - base)

    def step(self, space: FlatSpace, sample: Sample) -> None:
        if self.has_ended:
            self._check(sample)
        else:
            self.stage_steps += 1
            if self.search.observe(space, self.goal, sample) or self._is_stalled():
                self._end_stage()
        if self.has_ended:
            self.trial = self._landmark().x
        else:
            self._go_on(space)

    def _go_on(self, space: FlatSpace) -> None:
        search, base = self.search, self.search.base
        self.size = max(length(base.x), 0.9 * self.size, _ZERO * self.first_size)
        if not 0.7 * self.measured_size <= self.size <= 1.4 * self.measured_size:
            if slope := length(base.outer + space.subgradient(base.x)):
                self.slope = max(slope, self.slope / 2)
            self.measured_size = self.size
        is_slow, limit = self.stage_steps > search.patience, rank_limit(len(base.x))
        may_grow = limit < len(base.x) or base.outer.any()  # beyond what a smooth loss needs
        if self.has_kinks or (may_grow and self.stage_steps > _LONG_STAGE):
            limit = min(limit, _RANK_AT_KINKS)  # each axis then costs dozens of steps
        self.has_failed = (
            search.rank > limit
            or search.contradictions >= _CONTRADICTIONS
            or self.size > _UNBOUNDED * max(self.first_size, 1.0)
            or (is_slow and self.has_kinks and not self.second_tries)
        )
        if isinstance(search, SecantSearch) and (is_slow or search.has_kinks):
            self.search, self.stage_steps = DilationSearch.at(base, self.goal), 0
        elif is_slow and self.second_tries:  # walks can diverge where λ is far below the kinks
            self.weight, self.second_tries = 10 * self.weight, self.second_tries - 1
            self.search, self.stage_steps = DilationSearch.at(self.landmarks[0], self.goal), 0
        self.trial = self.search.propose(space, self.goal)
        self.stalls, self.is_unsolved = self.stalls + space.stalls, space.is_unsolved
        if self.stalls >= _STALLS:  # λ is too small for this geometry's prox to resolve
            self.has_ended = self.move <= _RESTING and self.max_loss is None
            self.has_failed = not self.has_ended
            self.trial = self._landmark().x

    def _is_stalled(self) -> bool:
        """Whether the stage has long stayed where it began, with no other search left to try."""
        search, goal = self.search, self.goal
        if self.stage_steps < search.patience or self._relative_move(search.base.x) > _RESTING:
            return False
        return self.has_kinks or _RESTING * goal.force <= search.floor(goal)

    # From stage to stage.

    def _end_stage(self) -> None:
        end, goal = self.search.base, self.goal
        if self.max_loss is not None and end.loss <= self.max_loss:
            self.within = end
        elif self.max_loss is not None:
            self.over = end
        if self.within is None:
            self._lower_weight(end.x, goal)
        elif self.over is None:  # the loss can afford more of h
            self._move_to(end.x)
            self.weight /= self.search.stage_ratio
            self.has_ended = max(self.move, length(end.inner) / goal.force) <= goal.accuracy
        else:
            self._narrow(self.within, self.over, goal)
        self.stage_steps, self.stalls, self.measured_size = 0, 0, 0.0
        if not self.has_ended:
            self.search.begin_stage(self.weight / goal.weight)

    def _relative_move(self, x: Array) -> float:
        distance = length(x - self.answer)
        return distance / max(length(x), distance, _ZERO * self.first_size)

    def _move_to(self, x: Array) -> None:
        self.move, self.answer, self.landmarks = self._relative_move(x), x, self.search.landmarks()

    def _lower_weight(self, x: Array, goal: Goal) -> None:
        """Take the stage's end as the answer, unless it was rounding that took the search there."""
        search, move = self.search, self._relative_move(x)
        is_jitter = search.last_step > max(goal.accuracy, move / 30)
        is_rounding = is_jitter or move <= search.rounding_share(x - self.answer, goal)
        floor, fine = search.floor(goal), max(10 * search.finest, 30 * self.eps)
        is_astray = is_rounding and move > (
            _ACCURACY if self.is_repeat else max(self.move / 3, fine)
        )
        if is_astray or (self.is_unsolved and move <= fine):  # which is no evidence of rest
            # While it is small, a slope that is real could still show at a lower λ.
            self.has_ended = move > 10 * _RESTING or goal.force <= 2 * floor
            self.weight *= search.stage_ratio
            return
        self.blur, self.response = search.blurred(self.blur, move, goal), search.response
        self.move = move + (self.move if self.is_repeat and not search.is_flat else 0.0)
        self.answer, self.accuracy, self.landmarks = x, _ACCURACY * move, search.landmarks()

        is_resolved = max(move, goal.accuracy) <= fine or (is_rounding and self.is_repeat)
        is_resting = is_resolved and (self.move <= fine or search.is_flat)
        self.has_ended = (is_resting and goal.force <= 2 * floor) or self.weight < self.least_weight
        # At kinks, a smaller λ would freeze an error that is only the search's, so that goes first.
        is_unclear = move <= goal.accuracy or (self.is_repeat and move < _ACCURACY)
        self.is_repeat = search.is_flat or (self.has_kinks and is_unclear and not is_resolved)
        if not (self.is_repeat or self.has_ended):
            ratio = search.stage_ratio
            self.weight *= min(ratio, max(ratio**3, floor / goal.force)) if is_resting else ratio

    def _narrow(self, within: Sample, over: Sample, goal: Goal) -> None:
        """Mix the two points to meet the budget, and take the slope of their chord as ``λ``."""
        assert self.max_loss is not None
        gap, price = over.loss - within.loss, within.outer_value - over.outer_value
        self._move_to(within.x + (self.max_loss - within.loss) / gap * (over.x - within.x))
        is_rounding = gap <= 100 * self.eps * abs(self.max_loss) or price <= 0
        self.has_ended = is_rounding or self.move <= goal.accuracy
        if not self.has_ended:
            self.weight = gap / price

    # After the end.

    def _landmark(self) -> Sample:
        return self.landmarks[self.checks % len(self.landmarks)]

    def _check(self, sample: Sample) -> None:
        """See that the problem is still the one that was solved."""
        known = self._landmark().gradient(self.weight)
        change = sample.gradient(self.weight) - known
        if change @ change <= self.search.gradient_noise(change, self.goal):
            self.checks, self.surprises = self.checks + 1, 0
        else:
            self.surprises += 1
