"""One optimizer on one linear model, compiled or in torch. These names may change."""

from torch_bilevel.linear.kernels._backend import backend, dual_ascent
from torch_bilevel.linear.kernels._problem import (
    LOSSES,
    MANY_OUTPUTS,
    METHODS,
    OUTER_POWER,
    Array,
    Problem,
    Rows,
    Run,
    RunFactory,
    Targets,
    Weights,
    is_narrow,
)

__all__ = [
    "LOSSES",
    "MANY_OUTPUTS",
    "METHODS",
    "OUTER_POWER",
    "Array",
    "Problem",
    "Rows",
    "Run",
    "RunFactory",
    "Targets",
    "Weights",
    "backend",
    "dual_ascent",
    "is_narrow",
]
