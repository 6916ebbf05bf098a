"""The root finder, and its sibling for equations on which Newton's method cannot overshoot."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

_Number = TypeVar("_Number", float, Tensor)

_MAX_ITERATIONS = 400
_WIDENING = 8
_BISECT_EVERY = 6
_PATIENCE = 18  # iterations, after which the bracket is suspected of spanning many magnitudes
_FIRST_LOOK = 4


def tolerance(dtype: torch.dtype) -> float:
    """The relative residual at which a root counts as found."""
    return max(1e-14, 4 * torch.finfo(dtype).eps)


@dataclass
class Bracket(Generic[_Number]):
    """False position with the Illinois rule, on a float or on each entry of a tensor.

    An increasing function is ``below`` zero at ``low``, and ``above`` it at ``high``. The caller
    says when to stop, and where to cut if false position stalls.
    """

    low: _Number
    high: _Number
    below: _Number
    above: _Number
    _was_under: Any = -1  # which equals neither True nor False

    def guess(self, middle: _Number, must_cut: bool) -> Any:
        """Where the chord crosses zero, or else ``middle``."""
        low, high, below, fall = self.low, self.high, self.below, self.below - self.above
        width, divides_first = high - low, isinstance(low, Tensor)  # whose product could overflow
        chord = low + (width * (below / fall) if divides_first else width * below / fall)
        return middle if must_cut else _where((low < chord) & (chord < high), chord, middle)

    def narrow(self, point: _Number, value: _Number) -> None:
        """Move an end to ``point``. If the same one moved last time, halve the other's value."""
        under = value < 0
        damping, self._was_under = _where(under == self._was_under, 0.5, 1.0), under
        self.low, self.high = _where(under, point, self.low), _where(under, self.high, point)
        self.below = _where(under, value, self.below * damping)
        self.above = _where(under, self.above * damping, value)


def _where(holds: Any, then: Any, otherwise: Any) -> Any:
    if isinstance(holds, Tensor):
        return torch.where(holds, then, otherwise)
    return then if holds else otherwise


def increasing_root(excess: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """Find, entry by entry, the zero above ``low`` of an increasing function of order one.

    ``high`` is a first guess at an upper bound.
    """
    small = tolerance(low.dtype)
    below, above = excess(low), excess(high)
    for _ in range(_MAX_ITERATIONS):
        wider = low + _WIDENING * (high - low)
        short = (above < -small) & (high > low) & wider.isfinite()
        if not short.any():
            break
        high = torch.where(short, wider, high)
        above = excess(high)
    best = torch.where(below.abs() < above.abs(), low, high)
    done = ~((below < -small) & (above > small))
    bracket = Bracket(low, high, below, above)
    for iteration in range(1, _MAX_ITERATIONS):
        if done.all():
            break
        low, high, patient = bracket.low, bracket.high, iteration <= _PATIENCE
        middle = (low + high) / 2 if patient else _median_float(low, high)
        guess = bracket.guess(middle, iteration % (_BISECT_EVERY if patient else 2) == 0)
        value = excess(guess)
        best = torch.where(done, best, guess)
        done = done | (value.abs() <= small) | (middle <= low) | (middle >= high)
        bracket.narrow(guess, value)
    return best


def _median_float(low: Tensor, high: Tensor) -> Tensor:
    """The number with as many floats below it as above, so that 64 halvings close any bracket."""
    integers = {8: torch.int64, 4: torch.int32, 2: torch.int16}[low.element_size()]
    # The bits of a positive float, read as an integer, are its rank.
    a, b = (end.abs().view(integers) * end.sign().to(integers) for end in (low, high))
    rank = (a >> 1) + (b >> 1) + (a & b & 1)
    return rank.abs().view(low.dtype) * rank.sign()


def newton_root(
    step: Callable[[_Number], tuple[_Number, bool | Tensor]],
    start: _Number,
    enough: int = _MAX_ITERATIONS,
) -> _Number:
    """Repeat ``step``, which returns the next point and whether each entry is still moving.

    On an accelerator, asking would stall the device, so this takes ``enough`` steps. On the CPU it
    asks each time that the count of steps has grown by half.
    """
    blind = isinstance(start, Tensor) and not start.is_cpu
    x, look = start, _FIRST_LOOK
    for count in range(1, (enough if blind else _MAX_ITERATIONS) + 1):
        x, moving = step(x)
        if moving is False:
            break
        if count == look and not blind:
            if isinstance(moving, Tensor) and not moving.any():
                break
            look += look // 2
    return x
