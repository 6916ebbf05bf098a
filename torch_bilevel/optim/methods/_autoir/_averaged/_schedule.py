"""How the first-order steps choose ``λ`` and their length. It sees only numbers, and no tensor.

The constants are ratios and counts of steps, so nothing depends on the scale of either level. They
were fitted to the development problems of the selection benchmark, and to variants of those.

While gradients are smooth, ``λ`` falls by the share ``α`` that ``x`` gives to ``z``. On a quadratic
loss that is a primal-dual method whose dual variable is ``g_f(y) / λ``: ``y`` is off by a multiple
of ``λ`` and ``z`` is not, so ``λ`` can stay large enough to move quickly along the minimisers.

Once gradients have shown kinks or noise, the steps are rough. Then ``λ = r σ / (H √k)``, which is
about the least at which the outer level's pull over ``k`` steps outweighs the summed noise. Stages
whose moves agree show that the run lags, and lengthen its steps. Those that disagree shorten them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

_HEAD_START = 10  # of the clock, so that the first steps are not much longer than the next
_SHORTEST_STAGE = 10
_STAGE_SHARE = 0.2  # of the steps so far
_MEMORY_SHARE = 0.07  # of the steps so far, over which the norms of gradients are averaged
_SIZE_OF_A_ZERO_START = 0.1
_FIRST_FORCE = 0.4  # λH at the start, as a share of the inner gradient
_OUTLIER = 30.0  # a gradient is cut to this many times the usual
_LARGEST_SHARE = 0.5
_LEAST_ENTRY = 30.0  # times size / k²
_REPEAT_TOLERANCE = 0.01  # two gradients at one point that differ by this share of σ are noisy
# The clock stops at this over √eps. Past it λ ∝ 1/k² would sink into the gradient's rounding.
_CLOCK_LIMIT = 3.0
_ROUGH_CLOCK_LIMIT = 30.0

# While gradients are smooth.
_SLOWEST_DECAY, _FASTEST_DECAY = 0.8, 5.0  # p in λ ∝ k^−p
_LEAST_REACH, _FIRST_REACH, _GREATEST_REACH = 40.0, 200.0, 600.0
_REACH_GAIN, _REACH_LOSS, _RISE_SENSITIVITY = 0.3, 0.7, 8.0
_PULL = 3.5  # over k
_SMOOTH_MOVES = 2.0  # D is this many of the last move,
_LEAST_RADIUS = 8.0  # and at least this times size / √k
_EARLY_STEPS = 150  # in which a λ that began too low is raised,
_FREE_TRAVEL = 100.0  # if the outer level got at least one part in this of its reach

# Once they have shown kinks or noise.
_EARLIEST_VERDICT = 70
_ROUGHNESS = 0.75  # σ / λH, above which they have
_ROUGH_DECAY = 8.5  # α k
_EXACT_LEAD, _NOISY_LEAD = 0.01, 0.07  # β
_FASTEST_RISE = 2.0  # λ grows no faster than this power of k
_FIRST_ROUGH_MOVES, _ROUGH_MOVES = 2.0, 7.4  # D tends to this many of the last move
_RADIUS_INERTIA, _RADIUS_GAIN = 0.7, 0.7
_LONGEST_ROUGH_RADIUS, _LEAST_ROUGH_REACH = 20.0, 0.002  # in sizes
_EXACT_RATIO, _NOISY_RATIO = 3.25, 4.0  # the usual r
_LEAST_RATIO, _RATIO_HOLD = 0.1, 1200.0  # r stays above both the first, and the second over k
_RATIO_DRIFT, _RATIO_LOSS, _RATIO_GAIN = 0.07, 0.35, 0.12
_KEPT_SHARE = 0.65

# Under a budget.
_BUDGET_GAIN = 15.0  # λ changes no faster than this power of k
_BUDGET_MEMORY = 0.03  # of the steps so far
_STEPS_TO_MEET_A_BUDGET = 1000

# Telling that the answer has settled.
_STAGES_TO_SETTLE, _STEPS_TO_SETTLE = 3, 400
_ROUGH_CAUTION, _SMOOTH_CAUTION = 4.0, 10.0


class Update(NamedTuple):
    """The numbers of one step."""

    size: float  # η
    outer_weight: float  # λ
    share: float  # α: how far x goes towards z
    lead: float  # β: how far y is from x towards z
    pull: float  # how far z goes back towards the answer
    mean_share: float  # z's share in the stage's mean
    least_norm: float  # of z's entries taken together, under a mirror map for positive vectors


class Stage(NamedTuple):
    """What a stage did to the answer."""

    move: float  # the distance from the last answer to this stage's mean
    agreement: float  # the cosine between that move and the one before
    outer_change: float  # of h, along the move
    mean_norm: float
    iterate_norm: float


@dataclass
class Schedule:
    """The state that all groups share. Its fields are plain data, and go into checkpoints."""

    steps: int = 0
    stage_start: int = 0
    stage_end: int = _SHORTEST_STAGE
    rough: bool = False
    noisy: bool = False
    was_outlier: bool = False  # whether the last gradient was cut
    stands_still: bool = False  # the last call did, to see the same gradient again
    clock: float = _HEAD_START  # k
    outer_weight: float = 0.0  # λ
    step_size: float = 0.0  # η
    decay: float = 0.0  # p
    radius: float = 0.0  # D
    reach: float = _FIRST_REACH  # c: the `_present_reach` that p aims at
    ratio: float = 0.0  # r
    size: float = 0.0  # of the answer
    start_size: float = 0.0
    steepest: float = 0.0  # the largest inner gradient
    inner_square: float = 0.0  # the usual one's square
    noise_square: float = 0.0  # σ²
    stage_noise: float = 0.0  # σ when the stage began
    closure_square: float = 0.0  # of the outer closure's gradient
    regularizer_slope: float = 0.0
    slope: float = 1.0  # H; until the outer level has a slope, any number does
    steepest_slope: float = 0.0
    outer_falls: bool = False
    changes: tuple[float, ...] = (1.0,) * _STAGES_TO_SETTLE
    mean_loss: float | None = None  # under a budget
    last_within: int = 0  # the last step at which that met the budget

    @classmethod
    def starting(cls, norm: float) -> "Schedule":
        size = norm or _SIZE_OF_A_ZERO_START
        return cls(size=size, start_size=size, radius=size)

    @property
    def in_first_stage(self) -> bool:
        return self.stage_start == 0

    @property
    def uncertainty(self) -> float:
        """The relative distance within which the answer seems to have settled."""
        if self.steps < _STEPS_TO_SETTLE:
            return math.inf
        return max(self.changes) * (_ROUGH_CAUTION if self.rough else _SMOOTH_CAUTION)

    @property
    def misses_budget(self) -> bool:
        """Whether the loss has been over its budget for the later half of a long run."""
        is_late = self.steps >= max(2 * self.last_within, _STEPS_TO_MEET_A_BUDGET)
        return self.mean_loss is not None and is_late

    def has_ended(self, eps: float) -> bool:
        """Whether ``λ`` can fall no further, and more smooth steps would bring its bias back."""
        is_due = self.steps == self.stage_start and self.clock >= _CLOCK_LIMIT / math.sqrt(eps)
        return is_due and not (self.rough or self.noisy)

    @property
    def applied_weight(self) -> float:
        """``λ``, which has no scale until the outer level has shown one."""
        return self.outer_weight if self.steepest_slope else 0.0

    @property
    def longest_gradient(self) -> float:
        """The norm beyond which an inner gradient is an outlier."""
        usual = max(math.sqrt(self.inner_square), self._noise, self._force)
        return _OUTLIER * usual if self.inner_square and not self.in_first_stage else math.inf

    @property
    def _noise(self) -> float:
        return math.sqrt(self.noise_square)

    @property
    def _force(self) -> float:
        return self.outer_weight * self.slope

    @property
    def _present_reach(self) -> float:
        """How many times its own size the outer level alone would move ``z`` in ``k`` steps."""
        return self.step_size * self._force * self.clock / self.size

    @property
    def _seems_rough(self) -> bool:
        return self.rough or self._noise > _ROUGHNESS * self._force

    @property
    def _usual_ratio(self) -> float:
        return _NOISY_RATIO if self.noisy else _EXACT_RATIO

    def _remember(self, mean: float, value: float, memory: float = _MEMORY_SHARE) -> float:
        share = max(1 / (self.steps + 1), 1 / (1 + memory * self.clock))
        return mean + share * (value - mean)

    # Each step.

    def affordable_weight(self, loss: float, max_loss: float) -> float:
        """The ``λ`` that feedback on the budget asks for. Its unit of loss is ``λ H size``."""
        worth = self._force * self.size
        if self.mean_loss is None or self.in_first_stage:
            self.mean_loss = loss
        else:
            reach = _OUTLIER * max(self._noise, self._force) * self.size
            loss = _clip(loss, self.mean_loss - reach, self.mean_loss + reach)
            self.mean_loss = self._remember(self.mean_loss, loss, _BUDGET_MEMORY)
        if self.mean_loss <= max_loss:
            self.last_within = self.steps
        room = _clip((max_loss - self.mean_loss) / worth, -1, 1) if worth else 0.0
        return self.outer_weight * math.exp(_BUDGET_GAIN * room / self.clock)

    def weigh(self, inner_norm: float, closure_norm: float, least: float, eps: float) -> bool:
        """Set ``λ``, to ``least`` or more. Return whether this is the loss's first gradient."""
        limit = _ROUGH_CLOCK_LIMIT if self.rough or self.noisy else 2 * _CLOCK_LIMIT
        clock = min(self.steps + _HEAD_START, limit / math.sqrt(eps))
        if clock > self.clock and not self.rough:
            self.outer_weight *= 1 - min(self.decay / self.clock, _LARGEST_SHARE)
        self.clock = clock
        self._follow_slope(closure_norm, eps)

        is_first = self.steps == 0 or (self.steepest == 0 and inner_norm > 0)
        if inner_norm > self.steepest > 0 and not self.rough:
            self.outer_weight *= inner_norm / self.steepest
        self.steepest = max(self.steepest, inner_norm)
        if inner_norm:
            self.inner_square = self._remember(self.inner_square or inner_norm**2, inner_norm**2)
            # A start that was far steeper than the rest of the run must not set its scale.
            self.steepest = min(self.steepest, _OUTLIER * math.sqrt(self.inner_square))
        greatest = (self.steepest or 1.0) / self.slope
        if is_first:
            # Until the loss has a slope, h may have drawn the run to where its own has gone.
            force = _FIRST_FORCE * (self.steepest or 1.0)
            self.outer_weight, self.noise_square = force / (self.steepest_slope or 1.0), force**2
        elif self.rough:
            over_noise = self.ratio * self._noise / (self.slope * math.sqrt(clock))
            self.outer_weight = min(over_noise, self.outer_weight * (1 + _FASTEST_RISE / clock))
        self.outer_weight = _clip(max(self.outer_weight, least), eps**2 * greatest, greatest)
        return is_first

    def _follow_slope(self, closure_norm: float, eps: float) -> None:
        self.closure_square = self._remember(self.closure_square, closure_norm**2)
        slope = math.hypot(math.sqrt(self.closure_square), self.regularizer_slope)
        if slope > 0:
            if self.steepest_slope == 0:
                self.outer_weight *= self.slope / slope
            self.steepest_slope = max(self.steepest_slope, slope)
            self.slope = max(slope, eps * self.steepest_slope)

    def note_change(self, gradient_change: float, inner_norm: float, eps: float) -> None:
        """Take in ``‖g − g_previous‖``."""
        rounding = eps * (inner_norm + self._force)
        self.noise_square = max(self._remember(self.noise_square, gradient_change**2), rounding**2)
        self.stands_still = self.steps == self.stage_start > 0 and not self.noisy

    def is_noise(self, gradient_change: float) -> bool:
        """Whether two gradients at one point differ by more than rounding."""
        return gradient_change > _REPEAT_TOLERANCE * self._noise

    def advance(self) -> Update:
        self.steps += 1
        clock = self.clock
        self.step_size = self.radius / (self._noise * math.sqrt(clock))
        if self.rough:
            share, pull = min(_ROUGH_DECAY / clock, _LARGEST_SHARE), 0.0
            lead = max(share, _NOISY_LEAD if self.noisy else _EXACT_LEAD)
        else:
            self.decay = _clip(self._present_reach / self.reach, _SLOWEST_DECAY, _FASTEST_DECAY)
            self.step_size /= self.decay
            share = lead = min(self.decay / clock, _LARGEST_SHARE)
            pull = _PULL / clock
        # The weights t(T + 1 − t) fade at both ends of the stage, so that z's oscillations cancel.
        t, length = self.steps - self.stage_start, self.stage_end - self.stage_start
        mean_share = 6 * (length + 1 - t) / ((t + 1) * (3 * length + 2 - 2 * t))
        least = _LEAST_ENTRY * self.size / clock**2
        return Update(self.step_size, self.applied_weight, share, lead, pull, mean_share, least)

    # Each stage.

    def kept_share(self, stage: Stage) -> float:
        """The last answer's share in the next. Averaging halves the error where moves are noise."""
        return _KEPT_SHARE * (1 - max(stage.agreement, 0.0)) if self._seems_rough else 0.0

    def end_stage(self, stage: Stage, eps: float) -> None:
        outer_travel = self._present_reach * self.size
        rise = _clip(stage.outer_change / self.slope / stage.move, -1, 1) if stage.move else 0.0
        self.outer_falls = rise < 0
        norms = stage.mean_norm, stage.iterate_norm, stage.move
        self.size = max(*norms, self.size / 2, eps * self.start_size)
        # An answer of zero has no relative error, so it is measured against the start.
        change = stage.move / max(stage.mean_norm, stage.move, math.sqrt(eps) * self.start_size)
        # Where h has no slope and the loss has, the answer is only waiting for a smaller λ.
        is_held = self.steepest_slope > 0 == self.regularizer_slope + self.closure_square
        is_waiting = is_held and self.mean_loss is None and self.inner_square > 0
        self.changes = (*self.changes[1:], 1.0 if is_waiting else change)
        if self.rough:
            self._tune_ratio(stage, rise)
            radius = self.radius**_RADIUS_INERTIA * math.exp(_RADIUS_GAIN * stage.agreement)
            self._set_rough_radius(radius * (_ROUGH_MOVES * stage.move) ** (1 - _RADIUS_INERTIA))
        elif self.steps >= _EARLIEST_VERDICT and self._seems_rough:
            self.rough = True
            self.ratio = math.sqrt(self.clock) * min(1.0, self._force / self._noise)
            self._set_rough_radius(_FIRST_ROUGH_MOVES * stage.move)
        else:
            self._tune_smooth(stage, rise, outer_travel)
        self.stage_noise, self.stage_start = self._noise, self.steps
        self.stage_end += max(_SHORTEST_STAGE, int(_STAGE_SHARE * (self.clock + 1 - _HEAD_START)))

    def _tune_smooth(self, stage: Stage, rise: float, outer_travel: float) -> None:
        least = _LEAST_RADIUS / math.sqrt(self.clock) * self.size
        self.radius = _clip(_SMOOTH_MOVES * stage.move, least, self.size)
        # A steady move that raises h is λ's bias fading. Any other is the outer level at work.
        gain = _REACH_GAIN - _REACH_LOSS * math.tanh(_RISE_SENSITIVITY * rise)
        self.reach *= math.exp(max(stage.agreement, 0.0) * gain)
        self.reach = _clip(self.reach, _LEAST_REACH, _GREATEST_REACH)
        is_early = self.steps < _EARLY_STEPS and not self.noisy
        if is_early and self.decay == _SLOWEST_DECAY and rise < 0:
            freedom = min(1.0, _FREE_TRAVEL * stage.move / outer_travel)
            self.outer_weight *= math.exp(-rise * freedom)

    def _tune_ratio(self, stage: Stage, rise: float) -> None:
        gain = _RATIO_GAIN * stage.agreement - _RATIO_LOSS * rise - _RATIO_DRIFT
        # Noise that fades with λ, as a hinge's does, would otherwise take λ down with it for ever.
        ratio = self.ratio * math.exp(gain) * max(1.0, self.stage_noise / self._noise)
        self.ratio = _clip(ratio, max(_LEAST_RATIO, _RATIO_HOLD / self.clock), self._usual_ratio)

    def _set_rough_radius(self, radius: float) -> None:
        longest = _LONGEST_ROUGH_RADIUS * min(1.0, self.ratio / self._usual_ratio)
        shortest = _LEAST_ROUGH_REACH / self.ratio
        self.radius = _clip(radius / self.size, shortest, longest) * self.size


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
