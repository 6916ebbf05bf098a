"""The bounds of each step so far, and the certificate that they make.

The bounds speak of the average (5.11) of the later half of a run. A window that slides has to
remember what leaves it, so it is a tuple of stretches of steps, each ``(its first τ, Σ τ · x_ag
over it)``. They are single steps until memory runs short.
"""

import math
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, NamedTuple, TypeAlias

from torch import Tensor

from torch_bilevel.optim.core import require, require_non_negative
from torch_bilevel.optim.methods._acsa._audit import Audit

Window: TypeAlias = tuple[tuple[int, Tensor], ...]

# The window is cut into about as many stretches as fit in this many entries, within these limits.
_ENTRIES, _FEWEST, _MOST = 2**22, 8, 4096


class Certificate(NamedTuple):
    """Bounds on the optimal value, from :meth:`ACSA.certificate`."""

    lower: float
    """The windowed lower bound (5.13)."""
    upper: float
    """The windowed upper bound (5.12)."""
    gap: float
    """``upper - lower``."""


UNKNOWN = Certificate(-math.inf, math.inf, math.inf)


class Margins(NamedTuple):
    """How far noise may move each bound, for each unit of the norm of its samples' weights."""

    lower: float = 0.0
    upper: float = 0.0

    @classmethod
    def of(cls, confidence: float | None, **stated: Any) -> "Margins":
        """By Lemma 6, noise of scale ``s`` passes ``Λ s`` with probability ``exp(−Λ²/3)`` at most.

        A score's noise has the scale ``Q``, and that of a minorant at the solution ``Q + σR``.
        """
        if confidence is None:
            if given := [name for name, value in stated.items() if value is not None]:
                raise ValueError(f"{given[0]} has no effect without confidence")
            return cls()
        require({"confidence": confidence}, "confidence", lambda c: 0 < c < 1, "between 0 and 1")
        if stated["radius"] is None and stated["gradient_noise"] == 0:
            stated["radius"] = 0.0
        if missing := [name for name, value in stated.items() if value is None]:
            raise ValueError(
                f"confidence needs {' and '.join(missing)}: no run can measure the noise's tails, "
                "or its distance from the solution"
            )
        require_non_negative(stated, *stated)
        multiple = math.sqrt(3 * math.log(2 / (1 - confidence)))  # each bound has half the risk
        value, slope = float(stated["value_noise"]), stated["gradient_noise"] * stated["radius"]
        return cls(multiple * (value + float(slope)), multiple * value)


@dataclass
class Ledger:
    """What is kept from step to step. Its lists are prefix sums, which give any window at once.

    Attributes:
        problem: Describes what is being bounded.
        intercept: That of the running minorant.
        lowers: Of ``τ · bound_τ``.
        uppers: The same, a step behind, as it waits for the next sample.
        spreads: Of ``τ`` times the norm of the samples' weights in minorant ``τ``.
        spread: The latest such norm.
        weights: The fingerprint of the parameters as the latest step left them, if known.
        reach: Whether that step had an outer closure, then whether each tensor got a gradient.
    """

    problem: str = ""
    intercept: float = 0.0
    lowers: list[float] = field(default_factory=lambda: [0.0])
    uppers: list[float] = field(default_factory=lambda: [0.0])
    spreads: list[float] = field(default_factory=lambda: [0.0])
    spread: float = 0.0
    weights: int | None = None
    reach: tuple[bool, ...] | None = None
    window: Window = ()
    audit: Audit = field(default_factory=Audit)

    @classmethod
    def read(cls, stored: list[Any]) -> "Ledger":
        if is_of_first_release(stored):
            norms = [
                math.sqrt(2 * (2 * t + 1) / (3 * t * (t + 1))) for t in range(1, len(stored[2]))
            ]
            spreads = accumulate((t * norm for t, norm in enumerate(norms, 1)), initial=0.0)
            stored = [*stored, list(spreads), norms[-1] if norms else 0.0, None, None, (), ()]
        ledger = cls(*stored)
        ledger.audit = Audit(*stored[-1])
        return ledger

    def stored(self) -> list[Any]:
        """As a group holds it: one list of plain data, which a distributed checkpoint replaces."""
        return list({**vars(self), "audit": tuple(self.audit)}.values())

    @property
    def t(self) -> int:
        """The number of the coming step."""
        return len(self.lowers)

    def covers(self, reach: tuple[bool, ...]) -> bool:
        """Whether a step of this reach is of the same loss. Samples may reach different tensors."""
        if self.reach is None or self.reach == reach:
            return True
        return self.reach[0] == reach[0] and self.audit.verdict == "noisy"

    def append(self, lower: float, upper: float, alpha: float) -> None:
        t, self.spread = self.t, math.hypot((1 - alpha) * self.spread, alpha)
        self.lowers.append(self.lowers[-1] + t * lower)
        self.spreads.append(self.spreads[-1] + t * self.spread)
        if t > 1:  # the start may be infeasible, so it bounds nothing
            self.uppers.append(self.uppers[-1] + (t - 1) * upper)

    def window_average(self) -> Tensor:
        (first, total), *rest = self.window
        return sum((each for _, each in rest), total) / _total_weight(first, len(self.uppers) - 1)

    def bounds(self, margins: Margins) -> Certificate:
        last = len(self.uppers) - 1
        if last == 0 or self.audit.is_suspect:
            return UNKNOWN
        first = self.window[0][0] if self.window else _paper_start(last)
        weight = _total_weight(first, last)
        lower, upper, spread = (
            (sums[last] - sums[first - 1]) / weight
            for sums in (self.lowers, self.uppers, self.spreads)
        )
        lower -= margins.lower * spread
        upper += margins.upper * math.sqrt(_squares(last) - _squares(first - 1)) / weight
        return Certificate(lower, upper, upper - lower)


def is_of_first_release(stored: list[Any]) -> bool:
    """0.1.0 kept four entries."""
    return len(stored) == 4


def _squares(n: int) -> int:
    return n * (n + 1) * (2 * n + 1) // 6


def _paper_start(last: int) -> int:
    """``⌈t/2⌉``."""
    return (last + 1) // 2


def _total_weight(first: int, last: int) -> float:
    """``β``, of (5.10)."""
    return (first + last) * (last - first + 1) / 2


def extended_window(window: Window, tau: int, point: Tensor) -> Window:
    """Take in ``x_ag`` of step ``τ``, and drop the stretches that end before ``⌈τ/2⌉``."""
    capacity = min(max(_ENTRIES // len(point), _FEWEST), _MOST)
    if window and tau - window[-1][0] < math.ceil(tau / 2 / capacity):
        first, total = window[-1]
        window = (*window[:-1], (first, total.add(point, alpha=tau)))
    else:
        window = (*window, (tau, tau * point))
    return window[1:] if len(window) > 1 and window[1][0] <= _paper_start(tau) else window
