"""The optimizers, their base class, and helpers for their constants."""

from torch_bilevel.optim._acsa import ACSA
from torch_bilevel.optim._base import BilevelOptimizer
from torch_bilevel.optim._certificate import Certificate
from torch_bilevel.optim._irda import IRDA
from torch_bilevel.optim._irig import IRIG
from torch_bilevel.optim._irsmd import IRSMD, selection_powers
from torch_bilevel.optim._isad import ISAD
from torch_bilevel.optim._model_based import (
    SMD,
    ProxLinear,
    ProxPoint,
    convex_schedule,
    stationarity,
    strongly_convex_schedule,
    weakly_convex_schedule,
    worst_perturbation,
)
from torch_bilevel.optim._smoothness import estimate_smoothness

__all__ = [
    "ACSA",
    "IRDA",
    "IRIG",
    "IRSMD",
    "ISAD",
    "SMD",
    "BilevelOptimizer",
    "Certificate",
    "ProxLinear",
    "ProxPoint",
    "convex_schedule",
    "estimate_smoothness",
    "selection_powers",
    "stationarity",
    "strongly_convex_schedule",
    "weakly_convex_schedule",
    "worst_perturbation",
]
