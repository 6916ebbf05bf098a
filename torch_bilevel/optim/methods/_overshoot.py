"""Noticing steps that are too long where a constraint keeps them finite.

Such a step crosses much of the set, and the loss rises where it ends about as steeply as it fell
where it began. Under noise alone, the next gradient is as likely to point on as back.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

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


def _is_due(block: Block) -> bool:
    step = int(block.group["step"])
    is_near = step >= _WATCHED and (1 << step.bit_length()) - step <= _WATCHED
    return is_near and block.group["constraint"] is not None


@dataclass
class _Track:
    """A block's latest move, and its figures for each step so far, left on its device."""

    move: Tensor
    fall: Tensor
    rows: list[Tensor] = field(default_factory=list)


class Overshoot:
    """No update depends on it, so a checkpoint leaves it out and a copy starts empty."""

    def __init__(self) -> None:
        self._tracks: dict[tuple[int, ...], _Track] = {}

    @contextmanager
    def watching(
        self, optimizer: BilevelOptimizer, blocks: list[Block], place: Callable[[Block], Tensor]
    ) -> Iterator[None]:
        """Follow the point that the prox gives, which is ``place``, through one update."""
        due = singles_of(filter(_is_due, blocks)) if optimizer.check_finite else []
        singles = [block for block in due if not any(map(is_sharded, block.params))]
        starts = [place(block).clone() for block in singles]
        yield
        ended: dict[int, list[tuple[Block, _Track]]] = {}
        for block, start in zip(singles, starts, strict=True):
            key, gradient = tuple(map(id, block.params)), block.gradient()
            move, last = place(block) - start, self._tracks.pop(key, None)
            track = _Track(move, -(gradient * move).sum())
            if last is not None and last.move.device == move.device:
                row = last.fall, (gradient * last.move).sum()
                track.rows = [*last.rows[2 - _WATCHED :], torch.stack(row)]
            if (block.group["step"] + 1).bit_count() > 1:
                self._tracks[key] = track
            elif len(track.rows) == _WATCHED - 1:
                ended.setdefault(id(block.group), []).append((block, track))
        if any(_is_thrown_about(tracks, place) for tracks in ended.values()):
            optimizer.warn_once(
                "overshoot",
                f"{optimizer.method_name}'s steps are too long: they throw the weights from one "
                "side of the constraint to the other, and only that keeps the run finite. "
                + optimizer.divergence_advice,
            )


def _is_thrown_about(tracks: list[tuple[Block, _Track]], place: Callable[[Block], Tensor]) -> bool:
    device = tracks[0][1].move.device
    table = torch.stack([torch.stack(track.rows).to(device) for _, track in tracks]).sum(0)
    falls, rises = table.cpu().T
    if ((falls > 0) & (rises > _REBOUND * falls)).float().mean() < _MOSTLY:
        return False
    crossed = sum(float(track.move.square().sum()) for _, track in tracks)
    return crossed > _FAR * sum(_width(b, t.move, place(b)) for b, t in tracks)


def _width(block: Block, move: Tensor, end: Tensor) -> float:
    """The set's width along a move, times its length. Without one, the weights' size stands in."""
    constraint = block.group["constraint"]
    try:
        return float((move * (constraint.linear_min(-move) - constraint.linear_min(move))).sum())
    except ValueError:
        return float(move.norm() * (end.norm() + (end - move).norm()))
