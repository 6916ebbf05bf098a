"""The numbers that AutoIR reads off its blocks, each over all of them and all their shards."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_bilevel.geometry import subgradient
from torch_bilevel.optim.core import Block, is_large_on_cpu, is_sharded, singles_of, sum_over_shards
from torch_bilevel.optim.methods._autoir._averaged._schedule import Stage

SKETCH_SIZE = 251
_NUDGE = 0.01


def total(blocks: list[Block], terms: Sequence[Tensor]) -> float:
    """The sum of some numbers, over every rank that holds a shard of the parameters."""
    if len(terms) == 1:
        own = terms[0]
    elif terms:
        own = torch.stack([term.to(terms[0].device) for term in terms]).sum()
    else:
        return 0.0
    sharded = [block.params[0] for block in blocks if is_sharded(block.params[0])]
    return float(sum_over_shards(own, sharded) if sharded else own)


def norm(blocks: list[Block], vectors: Sequence[Any]) -> float:
    return math.sqrt(total(blocks, [square(each) for each in vectors if each is not None]))


def square(vector: Any) -> Tensor:
    if not isinstance(vector, Tensor):
        vector = torch.stack(torch._foreach_norm(vector))
    elif is_large_on_cpu(vector) and vector.is_contiguous(memory_format=torch.channels_last):
        vector = vector.permute(0, 2, 3, 1)
    flat: Tensor = vector if vector.ndim == 1 else vector.reshape(-1)
    return flat.dot(flat)


def _subgradient(block: Block, point: Any) -> Any:
    if (regularizer := block.group["regularizer"]) is None:
        return None
    if (coefficients := regularizer.elastic_coefficients()) is not None:
        return point.sign().mul_(coefficients[0]).add_(point, alpha=coefficients[1])
    if isinstance(point, Tensor):
        return subgradient(regularizer, point)
    return [subgradient(regularizer, each) for each in point]


def regularizer_slope(blocks: list[Block], name: str) -> float:
    """The norm of the regularizers' subgradient at a buffer."""
    slope = norm(blocks, [_subgradient(block, block[name]) for block in blocks])
    counts = [b for b in blocks if b.group["regularizer"] and b.group["regularizer"].nonconvex]
    if slope == 0 and counts and (length := norm(blocks, [b[name] for b in blocks])) > 0:
        values = [b.group["regularizer"](b[name]) for b in singles_of(counts)]
        return abs(total(blocks, values)) / length  # a count, such as L0, has no slope
    return slope


def stage(blocks: list[Block], last_move: list[float]) -> tuple[Stage, list[float]]:
    """What the stage that has just ended did, and a sketch of its move to compare the next with."""
    moves, outer_changes = [], []
    for block in blocks:
        move = block["mean"] - block["answer"]
        slopes = _subgradient(block, block["mean"].sub(move, alpha=0.5)), block.outer_gradient()
        moves.append(move)
        outer_changes += [(slope * move).sum() for slope in slopes if slope is not None]
    sketch = _sketch(blocks, moves)
    lengths = float(sketch.norm()) * math.hypot(*last_move)
    measured = Stage(
        move=norm(blocks, moves),
        agreement=float(sketch @ sketch.new_tensor(last_move)) / lengths if lengths else 0.0,
        outer_change=total(blocks, outer_changes),
        mean_norm=norm(blocks, [block["mean"] for block in blocks]),
        iterate_norm=norm(blocks, [block.x for block in blocks]),
    )
    return measured, sketch.tolist()


def curvature(blocks: list[Block], size: float) -> float | None:
    """The mirror map's curvature along the iterate: how much longer a step is in the dual."""
    points = [block.x for block in blocks]
    if norm(blocks, points) == 0:
        entry = size / math.sqrt(sum(block.size for block in blocks))
        points = [torch.full_like(point, entry) for point in points]
    bends = [
        ((block.to_dual(point) - block.to_dual((1 - _NUDGE) * point)) * point).sum()
        for block, point in zip(blocks, points, strict=True)
    ]
    bend, length = total(blocks, bends), norm(blocks, points)
    return bend / (_NUDGE * length**2) if 0 < bend < math.inf and length > 0 else None


def _sketch(blocks: list[Block], vectors: list[Tensor]) -> Tensor:
    """A few sums of entries under fixed random signs, which keep angles and need no buffer.

    Up to ``SKETCH_SIZE`` entries they keep them exactly.
    """
    signs, sums, offset = torch.Generator().manual_seed(0), torch.zeros(SKETCH_SIZE).double(), 0
    for vector in vectors:
        count = vector.numel()
        sign = 2 * torch.randint(2, (count,), generator=signs, dtype=torch.int8) - 1
        padding = offset, -(offset + count) % SKETCH_SIZE
        padded = torch.nn.functional.pad(vector.flatten() * sign.to(vector.device), padding)
        sums += padded.view(-1, SKETCH_SIZE).sum(0).cpu()
        offset = (offset + count) % SKETCH_SIZE
    params = [block.params[0] for block in blocks]
    return sum_over_shards(sums.to(vectors[0]), params).cpu().double()
