"""Noticing steps that are too long where a constraint keeps them finite.

Such a step crosses much of the set, and the loss rises where it ends about as steeply as it fell
where it began. Under noise alone, the next gradient is as likely to point on as back.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeAlias

import torch
from torch import Tensor

from torch_bilevel.optim.core import BilevelOptimizer, Block, is_sharded, singles_of

# This many steps are watched, up to each power of two beyond it. Only the last synchronises.
_WATCHED = 16
# A step is thrown back if the slope at its end is this share of that at its start.
_REBOUND = 0.25
# The share of the watched steps that must be thrown back.
_MOSTLY = 0.9
# The share of the set's width that the last must cross.
_FAR = 0.3

# A block, its latest move, and the slopes at the two ends of each watched step.
_Track: TypeAlias = tuple[Block, Tensor, Tensor]


def _is_due(block: Block) -> bool:
    group, step = block.group, int(block.group["step"])
    return group["constraint"] is not None and (1 << step.bit_length()) - step <= _WATCHED <= step


def watch_for_overshoot(
    method: BilevelOptimizer, blocks: list[Block], place: Callable[[Block], Tensor]
) -> AbstractContextManager[None]:
    """Follow the point that the prox gives, which is ``place``, through one update."""
    due = method.check_finite and list(filter(_is_due, blocks))
    return _watching(method, due, place) if due else nullcontext()


@contextmanager
def _watching(
    method: BilevelOptimizer, blocks: list[Block], place: Callable[[Block], Tensor]
) -> Iterator[None]:
    singles = [block for block in singles_of(blocks) if not any(map(is_sharded, block.params))]
    starts = [place(block).clone() for block in singles]
    yield
    ended: dict[int, list[_Track]] = {}
    for block, start in zip(singles, starts, strict=True):
        notes, gradient = method.notes.setdefault("overshoot", {}), block.gradient()
        move, rows = place(block) - start, []
        last, fall, earlier = notes.pop(block.params[0], (None, None, []))
        if last is not None and (last.device, last.shape) == (move.device, move.shape):
            rows = [*earlier[2 - _WATCHED :], torch.stack([fall, (gradient * last).sum()])]
        if (block.group["step"] + 1).bit_count() > 1:
            notes[block.params[0]] = move, -(gradient * move).sum(), rows
        elif len(rows) == _WATCHED - 1:
            ended.setdefault(id(block.group), []).append((block, move, torch.stack(rows)))
    if any(_is_thrown_about(tracks, place) for tracks in ended.values()):
        method.warn_once(
            "overshoot",
            f"{method.method_name}'s steps are too long: they throw the weights from one side of "
            "the constraint to the other, and only that keeps the run finite. "
            + method.divergence_advice,
        )


def _is_thrown_about(tracks: list[_Track], place: Callable[[Block], Tensor]) -> bool:
    device = tracks[0][1].device
    falls, rises = torch.stack([rows.to(device) for *_, rows in tracks]).sum(0).cpu().T
    if ((falls > 0) & (rises > _REBOUND * falls)).float().mean() < _MOSTLY:
        return False
    crossed = sum(float(move.square().sum()) for _, move, _ in tracks)
    return crossed > _FAR * sum(_width(block, move, place(block)) for block, move, _ in tracks)


def _width(block: Block, move: Tensor, end: Tensor) -> float:
    """The set's width along a move, times its length. Without one, the weights' size stands in."""
    constraint = block.group["constraint"]
    try:
        return float((move * (constraint.linear_min(-move) - constraint.linear_min(move))).sum())
    except ValueError:
        return float(move.norm() * (end.norm() + (end - move).norm()))
