"""From scores to the labels that are given, which a required precision may hold back."""

from typing import NamedTuple

import numpy as np

from torch_bilevel.linear.calibration import Calibration
from torch_bilevel.text.model._scorer import Array

NO_ANSWER = -1


class Rule(NamedTuple):
    """How a model answers.

    Attributes:
        calibration: What turns its scores into probabilities.
        cutoffs: For each class, the least probability at which it is given. It is NaN for a class
            that is held to no precision, and ``None`` if none is.
    """

    calibration: Calibration
    cutoffs: Array | None

    def best(self, outputs: Array) -> Array:
        """Each row's class: the likeliest that meets its cutoff, or else the likeliest without."""
        if self.cutoffs is None:
            if outputs.shape[1] == 1:
                return (outputs[:, 0] > 0).astype(np.intp)
            return np.asarray(outputs.argmax(axis=1))
        chances = self.calibration.probabilities(outputs)
        otherwise = np.where(np.isnan(self.cutoffs), chances, -1)
        ranks = np.where(chances >= self.cutoffs, chances + 1, otherwise)
        return np.where(ranks.max(axis=1) < 0, NO_ANSWER, ranks.argmax(axis=1))

    def given(self, outputs: Array) -> Array:
        """For a multi-label model, whether each row gets each label."""
        if self.cutoffs is None:
            return outputs > 0
        chances = self.calibration.probabilities(outputs)
        return np.where(np.isnan(self.cutoffs), outputs > 0, chances >= self.cutoffs)
