"""AutoIR's first-order steps, whose means are the answer: for batches, and for large problems."""

from torch_bilevel.optim.methods._autoir._averaged._measures import norm
from torch_bilevel.optim.methods._autoir._averaged._scales import (
    WIDEST_ROUGH,
    WIDEST_SMOOTH,
    ScaleSurvey,
)
from torch_bilevel.optim.methods._autoir._averaged._schedule import Schedule
from torch_bilevel.optim.methods._autoir._averaged._steps import (
    NO_MOVE,
    end_stage,
    gradient_norms,
    move,
    repeats,
    spread_of,
    surveyed,
    take_in,
)

__all__ = [
    "NO_MOVE",
    "WIDEST_ROUGH",
    "WIDEST_SMOOTH",
    "ScaleSurvey",
    "Schedule",
    "end_stage",
    "gradient_norms",
    "move",
    "norm",
    "repeats",
    "spread_of",
    "surveyed",
    "take_in",
]
