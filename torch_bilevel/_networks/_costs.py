"""What a model costs as its channels go, and sharing a cut among its layers."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]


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


def share_cut(
    cost: Cost, budget: float, scores: Sequence[Floats], choices: Sequence[Sequence[int]]
) -> list[int]:
    """How many channels each set loses, so that at most ``budget`` of the cost is left.

    ``choices`` has the counts that each set may lose, rising from 0. The set that loses the least
    score for what it saves goes to its next count, again and again.
    """
    # For each set, the mean score of the channels that each further count takes.
    prices = []
    for each, counts in zip(scores, choices, strict=True):
        lost = np.concatenate([[0], np.sort(each).cumsum()])[list(counts)]
        prices.append([*(np.diff(lost) / np.diff(counts)), np.inf])
    places, removed, order = [0] * len(choices), [0] * len(choices), []
    while cost.left(removed) > budget:
        price = np.array([each[place] for each, place in zip(prices, places, strict=True)])
        if np.isinf(price).all():
            break
        order.append(best := int(np.argmin(price / np.maximum(cost.savings(removed), 1e-30))))
        places[best] += 1
        removed[best] = choices[best][places[best]]
    for last in reversed(order):  # the final cut may have saved enough to undo smaller ones
        fewer = [*removed[:last], choices[last][places[last] - 1], *removed[last + 1 :]]
        if cost.left(fewer) <= budget:
            removed, places[last] = fewer, places[last] - 1
    return removed
