"""How far a run of AutoIR has come, and how that is kept in a parameter group.

Groups go into checkpoints, so they hold only tensors and plain data.
``torch.distributed.checkpoint`` loads only the keys that both a checkpoint and a new optimizer
have, and demands all of the optimizer's. So the keys are those of 0.2.0, and whatever is newer
travels beside ``last_start`` in a tuple, which it takes as one value.
"""

import math
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

import numpy as np
import torch

from torch_bilevel.optim.core import Group
from torch_bilevel.optim.methods._autoir._averaged import (
    NO_MOVE,
    WIDEST_ROUGH,
    WIDEST_SMOOTH,
    ScaleSurvey,
    Schedule,
)
from torch_bilevel.optim.methods._autoir._exact import (
    Curvature,
    DilationSearch,
    Path,
    Sample,
    SecantSearch,
)

# These names, and those of their fields, are part of the checkpoint format.
_KINDS = {
    "survey": ScaleSurvey,
    "path": Path,
    "secant": SecantSearch,
    "dilation": DilationSearch,
    "curvature": Curvature,
    "sample": Sample,
}
_NAMES = {kind: (name, [each.name for each in fields(kind)]) for name, kind in _KINDS.items()}
_NEWER_IN_SCHEDULE = ("was_outlier", "inner_square", "mean_loss", "last_within")
_NEWER = ("path", "tries_left", "survey", "spread", "has_ended")
_PLAIN = (float, int, bool, type(None))

TRIES = 2  # of a path, which an edit of the weights or a changed gradient can interrupt


@dataclass
class Progress:
    """What all the groups of a run share."""

    schedule: Schedule = field(default_factory=Schedule)
    last_move: list[float] = field(default_factory=lambda: NO_MOVE)
    last_start: int = 0  # the step at which some weights were last new
    path: Path | None = None  # while there is one, the schedule rests
    tries_left: int = TRIES
    survey: ScaleSurvey | None = None
    spread: float | None = None  # the survey's result
    has_ended: bool = False  # whether the first-order steps have

    @property
    def is_badly_scaled(self) -> bool:
        widest = WIDEST_ROUGH if self.schedule.noisy or self.schedule.rough else WIDEST_SMOOTH
        return self.path is None and self.spread is not None and self.spread > widest

    @property
    def misses_budget(self) -> bool:
        if (path := self.path) is None:
            return self.schedule.misses_budget
        return path.is_confirmed and path.max_loss is not None and path.within is None

    @property
    def is_over(self) -> bool:
        """Whether more steps would change nothing."""
        return self.has_ended if self.path is None else self.path.is_confirmed

    @property
    def uncertainty(self) -> float:
        """The relative distance from the solution within which the answer is thought to lie."""
        if self.misses_budget:
            return math.inf
        if self.path is not None:
            return self.path.uncertainty
        is_trusted = self.spread is not None and not self.is_badly_scaled
        return self.schedule.uncertainty if is_trusted else math.inf

    def stored(self) -> Group:
        schedule = dict(vars(self.schedule))
        schedule["awaits_echo"] = schedule.pop("stands_still")
        newer = {name: _packed(getattr(self, name)) for name in _NEWER}
        newer["schedule"] = {name: schedule.pop(name) for name in _NEWER_IN_SCHEDULE}
        last_start = self.last_start, newer
        return {"schedule": schedule, "last_move": self.last_move, "last_start": last_start}

    @classmethod
    def stored_in(cls, group: Group) -> "Progress":
        both = group["last_start"]
        last_start, newer = (both, {"schedule": {}}) if isinstance(both, int) else both
        schedule = {**group["schedule"], **newer["schedule"]}
        schedule["stands_still"] = schedule.pop("awaits_echo")
        rest = {name: _unpacked(newer[name]) for name in _NEWER if name in newer}
        return cls(Schedule(**schedule), group["last_move"], last_start, **rest)


def _packed(value: Any) -> Any:
    if type(value) in _PLAIN:
        return value
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value)
    if isinstance(value, tuple):
        return tuple(map(_packed, value))
    if not is_dataclass(value):
        return value.item()  # a NumPy scalar
    kind, names = _NAMES[type(value)]
    return {"kind": kind, **{name: _packed(getattr(value, name)) for name in names}}


def _unpacked(value: Any) -> Any:
    if isinstance(value, dict):
        contents = {name: _unpacked(each) for name, each in value.items() if name != "kind"}
        return _KINDS[value["kind"]](**contents)
    if isinstance(value, tuple):
        return tuple(map(_unpacked, value))
    return value.numpy(force=True) if isinstance(value, torch.Tensor) else value
