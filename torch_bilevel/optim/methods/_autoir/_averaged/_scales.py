"""Whether one step size can serve the problem, judged from a few entries of its gradients.

A direction in which the loss is far flatter than in others hardly moves, and the run then looks
settled. Such a direction shows in the gradients: they have a part along it that is small, but not
zero as it is along the minimisers.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_bilevel.optim.methods._autoir._exact import Array

_ENTRIES, _GRADIENTS = 64, 300
_ROUNDING = 1e-12  # of the correlations' eigenvalues, for gradients in single precision
# The first-order steps still arrive at these spreads, within some ten thousand steps.
WIDEST_ROUGH, WIDEST_SMOOTH = 50.0, 1000.0


@dataclass
class ScaleSurvey:
    """The second moments of some entries, over a few hundred gradients."""

    entries: Array
    moments: Array
    is_sample: bool  # whether the gradients have other entries
    count: int = 0

    @classmethod
    def of(cls, gradient: Tensor) -> "ScaleSurvey":
        """Follow all the entries of a small vector, and else some from every order of magnitude."""
        if len(gradient) <= _ENTRIES:
            entries = torch.arange(len(gradient))
        else:
            ranks = np.linspace(0, max(int(gradient.count_nonzero()), _ENTRIES) - 1, _ENTRIES)
            order = gradient.abs().argsort(descending=True, stable=True)
            entries = order[ranks.round().astype(int).tolist()]
        moments = np.zeros((len(entries), len(entries)))
        return cls(entries.numpy(force=True), moments, len(entries) < len(gradient))

    @property
    def is_done(self) -> bool:
        return self.count >= _GRADIENTS

    def add(self, gradient: Tensor) -> None:
        if len(self.entries) and len(gradient) > self.entries.max():
            part = gradient[torch.from_numpy(self.entries)].numpy(force=True).astype(np.float64)
            if square := part @ part:
                self.moments = self.moments + np.outer(part, part) / square
        self.count += 1

    def spread(self, jointly: bool) -> float:
        """The ratio of the greatest scale to the least: of the entries, or ``jointly`` of any mix.

        Only noisy gradients vary in enough directions to show the latter.
        """
        scales = np.sqrt(self.moments.diagonal())
        if not (seen := scales > _ROUNDING * scales.max(initial=0.0)).any():
            return 1.0
        scales = scales[seen]
        if not jointly:
            return float(scales.max() / scales.min())
        correlations = self.moments[seen][:, seen] / np.outer(scales, scales)
        mixed = _spread_of(correlations)
        if (
            self.is_sample
        ):  # whose number, if it is near the loss's rank, is ill-conditioning itself
            mixed = min(mixed, _spread_of(correlations[::2, ::2]))
        return max(float(scales.max() / scales.min()), mixed)


def _spread_of(correlations: Array) -> float:
    values = np.linalg.eigvalsh(correlations)
    return math.sqrt(values[-1] / values[values > _ROUNDING * values[-1]][0])
