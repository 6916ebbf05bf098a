"""Which runs to make, and where to stop them. This needs no scikit-learn. The names may change."""

from torch_bilevel.linear.policy._conditioning import SAMPLE_ROWS, Conditioner
from torch_bilevel.linear.policy._fitting import (
    Fit,
    HeldOut,
    fit_in_memory,
    fit_streamed,
    trial_score,
)
from torch_bilevel.linear.policy._online import Learner
from torch_bilevel.linear.policy._progress import Record
from torch_bilevel.linear.policy._revision import Past, revise
from torch_bilevel.linear.policy._settings import Settings, class_weights
from torch_bilevel.linear.policy._training import Stream, scaled, stack

__all__ = [
    "SAMPLE_ROWS",
    "Conditioner",
    "Fit",
    "HeldOut",
    "Learner",
    "Past",
    "Record",
    "Settings",
    "Stream",
    "class_weights",
    "fit_in_memory",
    "fit_streamed",
    "revise",
    "scaled",
    "stack",
    "trial_score",
]
