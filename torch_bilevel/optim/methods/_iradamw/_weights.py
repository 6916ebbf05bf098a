"""A parameter under a sparsity target, and what every kind of target does with some."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_bilevel.geometry import MirrorMap
from torch_bilevel.optim.core import Block, Group, State, checksum, local, take_in
from torch_bilevel.optim.methods._iradamw import _kernels
from torch_bilevel.optim.methods._iradamw._shards import Shards
from torch_bilevel.optim.methods._iradamw._targets import NOT_BEGUN

# The ramp takes this share of the steps that are left when it begins.
RAMP = 0.5
# A weight that loses a tie has its dense value multiplied by this, which settles the tie for good.
TIE_PENALTY = 0.5
# A weight this near what the last step wrote, beside the largest, was at most nudged or cast.
ROUNDING = 8 * torch.finfo(torch.float32).eps
# An edit of more than this share of a tensor's norm starts θ afresh.
_LARGE_EDIT = 0.03

SCALARS = {
    "origin": 0.0,  # the share of zeros that the ramp starts from
    "began": NOT_BEGUN,  # the step at which it did
    "threshold": 0.0,
    "scale": 1.0,
    "checksum": 0,
}


def ramp(step: int, began: int, total: int) -> float:
    """Zhu and Gupta's cubic, from 0 when a weight began to 1 when its target is due."""
    length = RAMP * (total - began if began < total else total)
    return float(1 - (1 - min(1, (step - began) / max(length, 1))) ** 3)


class Weight:
    """This rank's part of one parameter: the sparse ``x`` in the model, and the ``dense`` θ."""

    def __init__(self, param: Tensor, group: Group, state: State) -> None:
        self.param, self.group, self.state = param, group, state
        self.mirror: MirrorMap = group["mirror"]
        self.block = Block(group, [param], [state])
        self.size = param.numel()
        self.inputs = 1  # the dimension

    @cached_property
    def x(self) -> Tensor:
        return self.block.x

    @cached_property
    def dense(self) -> Tensor:
        return local(self.state["dense"])

    def ramp(self, step: int) -> float:
        return ramp(step, self.state["began"], self.group["total_steps"] or 0)

    def share(self, step: int, goal: float) -> float:
        origin: float = self.state["origin"]
        return goal + (origin - goal) * (1 - self.ramp(step))

    def write(self, x: Tensor) -> Tensor:
        """Put ``x`` into the model, and count the entries that left zero or came to it."""
        flips = torch.logical_xor(self.x, x).count_nonzero()
        self.block.move_to(x)
        return flips

    def checksum(self) -> Tensor | int:
        """What tells an edit, without a second buffer to compare with."""
        x, dense = in_memory_order(self.x, self.dense)
        if _kernels.applies(x):
            return checksum(x) % 2**32  # so that the shards' sum cannot overflow
        # The bits' sum notices the smallest change, and the product a reordering or a negation.
        bits = x.view(torch.int32).sum(dtype=torch.int32)
        return bits.long() + x.dot(dense).float().view(torch.int32)

    def take_in(self, written: Tensor, preimage: Tensor) -> tuple[Tensor, Tensor]:
        """Where ``x`` is not as it was ``written``, set θ to what shrinks to it.

        Returns how many non-zeros it has gained, and a number that is positive for a large edit.
        """
        change = (self.x - written).abs_()
        slack = ROUNDING * written.abs().max() if written.numel() else 0
        edited = (change > slack) | ((self.x == 0) & (written != 0))
        self.dense.copy_(torch.where(edited, preimage, self.dense))
        filled = (edited & (written == 0)).sum() - (edited & (self.x == 0)).sum()
        return filled, change.square().sum() - (_LARGE_EDIT * written).square().sum()


class Target(ABC):
    """Some weights whose zeros are chosen together."""

    def __init__(self, weights: Sequence[Weight], goal: float) -> None:
        self.weights, self.goal = weights, goal
        self.shards = Shards([each.param for each in weights])
        self.size = sum(each.size for each in weights if each.param.dim() > 1)

    def share(self, step: int) -> float:
        """The share of zeros that is due at a step."""
        due = sum(each.size * each.share(step, self.goal) for each in self.weights)
        return min(self.goal, due / max(self.size, 1))

    def catch_up(self, step: int) -> bool:
        """Start θ from the model's weights where they are new, or the user has changed them.

        Returns whether the user has filled in zeros that the target will take back.
        """
        if new := [each for each in self.weights if each.state["began"] == NOT_BEGUN]:
            for weight in new:
                weight.dense.copy_(weight.x)
                weight.state.update(SCALARS, began=step - 1)
            self.begin(new)
        for weight in self.weights:
            if weight.x.dtype != weight.param.dtype and weight.group["lr"] == 0:
                take_in(weight.param, weight.state["iterate"])  # the base class passed it by
        pairs = zip(self.weights, self._checksums(), strict=True)
        edited = [w for w, now in pairs if now != w.state["checksum"] and w not in new]
        return bool(edited) and self._follow_edits(edited)

    def _follow_edits(self, edited: Sequence[Weight]) -> bool:
        pairs = zip(edited, self.recall(edited), strict=True)
        filled, excess = zip(*(each.take_in(*recalled) for each, recalled in pairs), strict=True)
        if max(self.totals(edited, excess, dtype=torch.float32)) > 0:
            for weight in self.weights:  # the thresholds would move, and every weight with them
                weight.dense.copy_(weight.x)
        return self.goal > 0 and sum(self.totals(edited, filled)) > 0

    def remember(self) -> None:
        for weight, now in zip(self.weights, self._checksums(), strict=True):
            weight.state["checksum"] = now

    def zeros(self) -> dict[Tensor, int]:
        """How many zeros each parameter of two or more dimensions has now."""
        layers = [each for each in self.weights if each.param.dim() > 1]
        counts = self.totals(layers, [local(each.param).count_nonzero() for each in layers])
        return {each.param: each.size - n for each, n in zip(layers, counts, strict=True)}

    @abstractmethod
    def begin(self, new: Sequence[Weight]) -> None:
        """Set the ``origin`` of weights that have not been trained yet, from their zeros."""

    @abstractmethod
    def recall(self, edited: Sequence[Weight]) -> Iterator[tuple[Tensor, Tensor]]:
        """For each, the ``x`` that the last step wrote, and a θ that shrinks to the present one."""

    @abstractmethod
    def shrink(self, step: int) -> int:
        """Write ``x`` from θ, and return how many entries left zero or came to it."""

    def _checksums(self) -> list[int]:
        """One number a weight, the same on every rank, which changes when the weight does."""
        return self.shards.totals([each.checksum() for each in self.weights])

    def totals(self, weights: Sequence[Weight], parts: Sequence[Any], **options: Any) -> list[Any]:
        """For each weight, the sum over its shards of a number that each rank has for its part."""
        pairs = zip(weights, parts, strict=True)
        counted = [part if self.shards.counts(each.param) else 0 for each, part in pairs]
        return self.shards.totals(counted, **options) if counted else []


def in_memory_order(first: Tensor, *others: Tensor) -> list[Tensor]:
    """Tensors of one shape as vectors whose entries match. They are views if the layouts agree."""
    if first.is_contiguous():
        return [each.reshape(-1) for each in (first, *others)]
    order = sorted(range(first.dim()), key=first.stride, reverse=True)
    return [each.permute(order).contiguous().view(-1) for each in (first, *others)]
