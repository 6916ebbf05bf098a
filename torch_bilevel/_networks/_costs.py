"""What a model costs as its channels go, and sharing a cut among its layers."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]

# The share of the time that is left may exceed that of the multiply-adds by this much of it.
_LAG = 0.1


class Cost(NamedTuple):
    """A sum over layers of ``total · (share of outputs left) · (share of inputs left)``.

    Row ``i`` of ``outputs`` and of ``inputs`` has the share that layer ``i`` loses with one
    channel of each set.
    """

    totals: Floats
    outputs: Floats
    inputs: Floats

    def left(self, removed: Sequence[int]) -> float:
        """The share that remains when each set has lost so many channels."""
        kept = (1 - self.outputs @ removed) * (1 - self.inputs @ removed)
        return float(self.totals @ kept / self.totals.sum())

    def savings(self, removed: Sequence[int]) -> Floats:
        """What one more channel of each set would save."""
        by_outputs = (self.totals * (1 - self.inputs @ removed)) @ self.outputs
        by_inputs = (self.totals * (1 - self.outputs @ removed)) @ self.inputs
        return np.asarray((by_outputs + by_inputs) / self.totals.sum())


class Costs(NamedTuple):
    multiply_adds: Cost
    parameters: Cost
    time: Cost  # an estimate, which also counts the activations that are read and written


def share_cut(
    costs: Costs, budget: float, scores: Sequence[Floats], choices: Sequence[Sequence[int]]
) -> list[int]:
    """How many channels each set loses, so that at most ``budget`` of the multiply-adds is left.

    ``choices`` has the counts that each set may lose, rising from 0. The set that loses the least
    score for the time that it saves goes to its next count, again and again. While the time lags
    behind the multiply-adds, only cuts that help it to catch up are taken.
    """
    work, time = costs.multiply_adds, costs.time
    prices = list(map(_prices, scores, choices))
    places, removed, order = [0] * len(choices), [0] * len(choices), []
    while (left := work.left(removed)) > budget:
        saved = np.maximum(time.savings(removed), 1e-30)
        price = np.array([each[place] for each, place in zip(prices, places, strict=True)]) / saved
        if np.isinf(price).all():
            break
        helps = (saved > work.savings(removed)) & np.isfinite(price)
        if time.left(removed) > left + _LAG * budget and helps.any():
            price[~helps] = np.inf
        order.append(best := int(np.argmin(price)))
        places[best] += 1
        removed[best] = choices[best][places[best]]
    for last in reversed(order):  # the final cut may have saved enough to undo smaller ones
        fewer = [*removed[:last], choices[last][places[last] - 1], *removed[last + 1 :]]
        if work.left(fewer) <= budget:
            removed, places[last] = fewer, places[last] - 1
    return removed


def _prices(scores: Floats, counts: Sequence[int]) -> list[float]:
    """The mean price of the channels that each further count takes.

    A score holds for one channel among many, and understates the loss of most of a layer. So the
    price rises as the set's score is used up, and its total counts only by its square root.
    """
    lost = np.concatenate([[0], np.sort(scores).cumsum()])
    total = max(lost[-1], 1e-300)
    shares = lost[list(counts)] / total
    each = np.diff(shares) / np.diff(counts) / np.maximum(1 - shares[1:], 1e-12)
    return [*(each * np.sqrt(total)), np.inf]
