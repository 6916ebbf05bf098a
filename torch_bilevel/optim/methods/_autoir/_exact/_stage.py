"""What a search is given: the goal of its stage, and a sample at each point that it asks for."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch_bilevel.optim.methods._autoir._exact._flat import Array

ROUNDING = 10.0  # a computed gradient may be off by this many times its usual error


@dataclass(frozen=True)
class Sample:
    """Both levels at a point. Their values are known only under a budget."""

    x: Array
    inner: Array  # the loss's gradient
    outer: Array  # the outer closure's
    loss: float = math.nan
    outer_value: float = math.nan

    def gradient(self, weight: float) -> Array:
        return self.inner + weight * self.outer


class Goal(NamedTuple):
    """What a stage is to minimise, how well, and the scales by which that is judged."""

    weight: float  # λ
    accuracy: float  # δ, as a share of the size
    size: float  # R, the norm of the parameters
    slope: float  # H, the norm of h's gradient
    eps: float  # of the gradients' dtype

    @property
    def force(self) -> float:
        return self.weight * self.slope
