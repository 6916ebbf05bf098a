"""A parameter under a sparsity target, and what every kind of target does with some."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_bilevel.geometry import MirrorMap
from torch_bilevel.optim.core import Group, State, local, outside, stacked, take_in
from torch_bilevel.optim.methods._iradamw._flat import Flat
from torch_bilevel.optim.methods._iradamw._shards import Shards
from torch_bilevel.optim.methods._iradamw._shrinkage import shrink, unshrink
from torch_bilevel.optim.methods._iradamw._targets import NOT_BEGUN

# The ramp takes this share of the steps that are left when it begins.
RAMP = 0.5
# An entry beyond this is a mask, such as an attention bias's, and no sign of its tensor's scale.
MASKED = 1e8
# Another device, or a cast, may have moved a threshold by this share.
ROUNDING = 8 * torch.finfo(torch.float32).eps
# An edit of more than this share of a tensor's norm starts θ afresh.
_LARGE_EDIT = 0.03

SCALARS = {
    "origin": 0.0,  # the share of zeros that the ramp starts from
    "began": NOT_BEGUN,  # the step at which it did
    "threshold": 0.0,
    "scale": 1.0,
}

_Threshold = TypeVar("_Threshold")


def ramp(step: int, began: int, total: int) -> float:
    """Zhu and Gupta's cubic, from 0 when a weight began to 1 when its target is due."""
    length = RAMP * (total - began if began < total else total)
    return float(1 - (1 - min(1, (step - began) / max(length, 1))) ** 3)


class Recalled(NamedTuple):
    """What the last step wrote lies between two tensors, and ``preimage`` shrinks to ``x`` now.

    Two are needed because the shrinkage is steep at the threshold, where roundings tell.
    """

    least: Tensor
    most: Tensor
    preimage: Tensor


class Weight:
    """This rank's part of one parameter: the sparse ``x`` in the model, and the ``dense`` θ."""

    def __init__(self, param: Tensor, group: Group, state: State) -> None:
        self.param, self.group, self.state = param, group, state
        self.mirror: MirrorMap = group["mirror"]
        self.size, self.dense = param.numel(), local(state["dense"])

    @property
    def x(self) -> Tensor:
        return local(self.param).to(self.dense.dtype)

    @property
    def holds_zeros(self) -> bool:
        return bool(self.group["keep_zeros"] and 0 < self.state["origin"] < 1)

    def ramp(self, step: int) -> float:
        return ramp(step, self.state["began"], self.group["total_steps"] or 0)

    def share(self, step: int, goal: float) -> float:
        origin: float = self.state["origin"]
        return goal + (origin - goal) * (1 - self.ramp(step))

    def begin(self, step: int) -> None:
        # A master copy has more digits. From here on θ takes its place, and it is not kept up.
        if (master := self.state.get("iterate")) is not None:
            take_in(self.param, master)
        self.dense.copy_(self.x if master is None else local(master))
        self.state.update(SCALARS, began=step - 1)

    def recall(self, thresholds: Tensor) -> Recalled:
        """For a weight that was written by shrinking at these thresholds."""
        least, most = (
            shrink(self.mirror, self.dense, thresholds * (1 + side * ROUNDING)) for side in (1, -1)
        )
        return Recalled(least, most, unshrink(self.mirror, self.x, thresholds))

    def take_in(self, recalled: Recalled) -> tuple[Tensor, Tensor]:
        """Where ``x`` is not as it was written, set θ to what shrinks to it.

        Returns how many non-zeros it has gained, and a number that is positive for a large edit.
        """
        x, (least, most, preimage) = self.x, recalled
        sizes = most.abs().where(most.abs() < MASKED, 0)
        edited = outside(local(self.param), least, most, sizes.max() if sizes.numel() else 0)
        self.dense.copy_(preimage.where(edited, self.dense))
        filled = (edited & (most == 0)).sum() - (edited & (x == 0)).sum()
        change = (x - most).where(edited, 0)
        return filled, change.square().sum() - (_LARGE_EDIT * sizes).square().sum()


class Target(ABC, Generic[_Threshold]):
    """Some weights whose zeros are chosen together.

    Attributes:
        flats: Their vectors, one for each ``kind`` of weight.
        members: The weights of each.
    """

    padded = True

    def __init__(self, weights: Sequence[Weight], goal: float) -> None:
        self.weights, self.goal = weights, goal
        self.shards = Shards([each.param for each in weights])
        self.size = sum(each.size for each in weights if each.param.dim() > 1)
        self.flats: list[Flat] = []
        self.members: list[list[Weight]] = []
        # Scalars of the state that are still on the device, for the weights in their flats' order.
        self.unsaved: dict[str, Tensor] = {}

    def share(self, step: int) -> float:
        """The share of zeros that is due at a step."""
        due = sum(each.size * each.share(step, self.goal) for each in self.weights)
        return min(self.goal, due / max(self.size, 1))

    @abstractmethod
    def threshold(self, step: int, may_wait: bool) -> _Threshold:
        """What θ must be shrunk by, to give this step's zeros."""

    @abstractmethod
    def shrink(self, threshold: _Threshold) -> None:
        """Write ``x`` from θ."""

    @abstractmethod
    def set_origins(self, new: Sequence[Weight]) -> None:
        """Set the ``origin`` of weights that have not been trained yet, from their zeros."""

    @abstractmethod
    def recall(self, weights: Sequence[Weight]) -> Iterator[Recalled]:
        """Work out from the state what the last step wrote into each of some weights."""

    # The vectors.

    def kind(self, weight: Weight) -> Hashable:
        """What the weights of one vector have in common, beside device, dtype and mirror map."""
        return None

    def lay_out(self) -> None:
        kinds: dict[Hashable, list[Weight]] = {}
        for each in self.weights:
            p = each.param
            kind = each.dense.device, p.dtype, repr(each.mirror), self.shards.copies(p)
            kinds.setdefault((*kind, self.kind(each)), []).append(each)
        self.members = list(kinds.values())
        self.flats = [
            Flat([w.param for w in own], [w.dense for w in own], own[0].mirror, self.padded)
            for own in self.members
        ]

    def is_laid_out(self) -> bool:
        """False once someone has moved a θ out of its vector, as offloading does."""
        return all(flat.is_whole() for flat in self.flats)

    def remember(self) -> None:
        for flat in self.flats:
            flat.remember()

    @contextmanager
    def holding_zeros(self) -> Iterator[None]:
        """Keep the zeros of θ through the body, for the weights that are to keep theirs."""
        masks = {}
        for flat, members in zip(self.flats, self.members, strict=True):
            if any(each.holds_zeros for each in members):
                masks[flat] = flat.dense == 0
                parts = zip(members, flat.split(masks[flat]), strict=True)
                if free := [part for each, part in parts if not each.holds_zeros]:
                    torch._foreach_zero_(free)
        yield
        for flat, zeros in masks.items():
            flat.dense.masked_fill_(zeros, 0)

    def save(self, states: Mapping[Tensor, State] | None = None) -> None:
        """Fetch the scalars that the last step left on the device into the weights' states."""
        for name, values in self.unsaved.items():
            weights = (each for members in self.members for each in members)
            for each, value in zip(weights, values.tolist(), strict=True):
                state = each.state if states is None else states.get(each.param, {})
                if name in state:
                    state[name] = value
        self.unsaved = {}

    # Going on from the weights that the model holds.

    def catch_up(self, step: int, may_wait: bool) -> bool:
        """Start θ from the model's weights where they are new, or the user has changed them.

        Returns whether the user has filled in zeros that the target will take back.
        """
        new = [each for each in self.weights if each.state["began"] == NOT_BEGUN]
        if not new and self.flats and all(flat.is_known() for flat in self.flats):
            # A look is free on the CPU, and worth a wait after a write that the host knows of.
            # Under sharding one rank alone might know, and they must all go the same way.
            is_touched = self.shards.size == 1 and any(flat.is_touched() for flat in self.flats)
            if not (may_wait or is_touched or any(flat.dense.is_cpu for flat in self.flats)):
                self._restart_if_edited()
                return False
            if not self._any([flat.is_edited() for flat in self.flats]):
                return False
        self.save()
        old = [each for each in self.weights if each.state["began"] != NOT_BEGUN]
        if not self.flats:
            self.lay_out()
        for weight in new:
            weight.begin(step)
        if new:
            self.set_origins(new)
        for flat in self.flats:
            flat.forget()
        return bool(old) and self._follow_edits(old)

    def _follow_edits(self, weights: Sequence[Weight]) -> bool:
        pairs = zip(weights, self.recall(weights), strict=True)
        filled, excess = zip(*(each.take_in(recalled) for each, recalled in pairs), strict=True)
        if max(self.totals(weights, excess, torch.float32)) > 0:
            for weight in self.weights:  # the thresholds would move, and every weight with them
                weight.dense.copy_(weight.x)
        return self.goal > 0 and sum(self.totals(weights, filled)) > 0

    def _restart_if_edited(self) -> None:
        """The host cannot be told of an edit, so arithmetic takes any edit for a large one."""
        vectors = [flat.gather(flat.params) for flat in self.flats]
        edited = self._any(list(map(Flat.is_edited, self.flats, vectors)))
        for flat, x in zip(self.flats, vectors, strict=True):
            torch.where(edited.to(flat.device), x.to(flat.dense.dtype), flat.dense, out=flat.dense)

    def _any(self, flags: list[Tensor | bool]) -> Tensor:
        return self.shards.sum(stacked(flags, torch.float32, self.shards.device).sum()) > 0

    def flips(self) -> int:
        """How many entries left zero or came to it in the last step."""
        own = [flat.flips() for flat in self.flats if self.shards.counts(flat.params[0])]
        return int(self.shards.sum(stacked([0, *own], torch.int64, self.shards.device).sum()))

    def totals(
        self, weights: Sequence[Weight], parts: Sequence[Tensor], dtype: torch.dtype = torch.int64
    ) -> list[float]:
        """For each weight, the sum over its shards of a number that each rank has for its part."""
        pairs = zip(weights, parts, strict=True)
        counted = [part if self.shards.counts(each.param) else part * 0 for each, part in pairs]
        return self.shards.totals(counted, dtype)
