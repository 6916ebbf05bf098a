"""AdamW's step, alone or ending in a prox, on batches of tensors that are alike."""

from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim.adamw import adamw

from torch_bilevel.geometry import AdaGrad, Euclidean, MirrorMap, subgradient
from torch_bilevel.optim.core import (
    Block,
    Gradients,
    Group,
    State,
    local,
    master_of,
    same_bytes,
    take_in,
)
from torch_bilevel.optim.methods._iradamw._flat import in_memory_order, vector_of

_DIAGONAL, _UNIFORM = AdaGrad(), Euclidean()
# The regularizer alone moves a weight by at most this share of lr in a step.
_LONGEST_PULL = 0.5
_FUSED_DEVICES = ("cpu", "cuda", "mps", "xpu")
# A batch that needs temporaries is closed at this many entries: on a CPU so that they stay in the
# cache, and elsewhere so that they are a small share of a large model, in a few batches.
_CACHED, _LEAST_BATCH, _MOST_BATCHES = 2**16, 2**23, 4
# A λ on the device is at least this, since the prox's terms are divided by it.
_LEAST_WEIGHT = 1e-20


class Move(NamedTuple):
    """What takes the step in place of a parameter, and how many times longer that step is."""

    point: Tensor
    stretch: float


class Moving(NamedTuple):
    """This rank's part of a parameter. Its ``point`` is θ, a master copy, or the part itself."""

    param: Tensor
    state: State
    point: Tensor
    stretch: float
    is_master: bool


def moment_names(group: Group) -> tuple[str, ...]:
    return ("exp_avg", "exp_avg_sq", "max_exp_avg_sq")[: 3 if group["amsgrad"] else 2]


def prox_map(group: Group) -> MirrorMap:
    """Adam's diagonal metric if the group's prox is exact in it, and otherwise a uniform one."""
    try:
        _DIAGONAL.check_prox(group["regularizer"], group["constraint"])
    except ValueError:
        return _UNIFORM
    return _DIAGONAL


def step(blocks: list[Block], moves: Mapping[Tensor, Move]) -> None:
    """Move each parameter, or the θ that stands for it."""
    for block, batch, stretch in _batches(blocks, moves):
        params = [local(each.param) for each in batch if each.is_master]
        masters = [each.point for each in batch if each.is_master]
        if masters:
            _take_in_all(params, masters)
        update = _plain_step if _is_plain(block.group) else _proximal_step
        update(block, batch, stretch)
        if masters:
            torch._foreach_copy_(params, masters)
        for each in batch:
            each.state["step"] += 1


def _batches(
    blocks: list[Block], moves: Mapping[Tensor, Move]
) -> Iterator[tuple[Block, list[Moving], float]]:
    """Tensors that can step together, with a block that has their schedules, and their stretch."""

    def moving(p: Tensor, state: State) -> Moving:
        if (move := moves.get(p)) is not None:
            return Moving(p, state, *move, False)
        master = master_of(p, state)
        return Moving(p, state, local(master), 1.0, master is not p)

    kinds: dict[Hashable, tuple[Block, list[Moving], float]] = {}
    for block in blocks:
        group, p, state = block.group, block.params[0], block.states[0]
        own = list(map(moving, block.params, block.states))
        point, stretch = own[0].point, min(each.stretch for each in own)
        is_plain = _is_plain(group)
        if not is_plain and not _is_uniform(group):
            yield block, own, stretch
        elif not is_plain or p in block.inner or p in block.outer:
            # The fused kernel walks memory, and takes no account of strides.
            is_alike = point.stride() == local(state["exp_avg"]).stride()
            count = None if is_plain else state["step"]
            key = id(group), point.device, p.dtype, own[0].is_master, stretch, is_alike, count
            kinds.setdefault(key, (block, [], stretch))[1].extend(own)

    for block, alike, stretch in kinds.values():
        first, limit = alike[0], torch.inf
        if first.point.is_cpu and first.param.dtype != first.point.dtype:
            limit = _CACHED
        elif first.is_master or not _is_plain(block.group):
            share = sum(each.point.numel() for each in alike) // _MOST_BATCHES
            limit = _CACHED if first.point.is_cpu else max(_LEAST_BATCH, share)
        start = size = 0
        for end, each in enumerate(alike, 1):
            size += each.point.numel()
            if size >= limit or end == len(alike):
                yield block, alike[start:end], stretch
                start, size = end, 0


def _is_plain(group: Group) -> bool:
    return group["regularizer"] is None and group["constraint"] is None


def _is_uniform(group: Group) -> bool:
    return all(part is None or part.uniform for part in (group["regularizer"], group["constraint"]))


def _plain_step(block: Block, batch: list[Moving], stretch: float) -> None:
    """torch's own step, that much longer, in place."""
    group, points = block.group, [each.point for each in batch]
    moments = [[local(each.state[name]) for each in batch] for name in moment_names(group)]
    device = points[0].device
    fused = group["fused"] is not False and device.type in _FUSED_DEVICES
    fused &= points[0].stride() == moments[0][0].stride()
    counts = [each.state["step"] for each in batch]
    adamw(
        points,
        _gradients(block, batch),
        moments[0],
        moments[1],
        moments[2] if group["amsgrad"] else [],
        list(vector_of(counts, torch.float32, device if fused else torch.device("cpu")).unbind()),
        foreach=False if fused else group["foreach"],
        fused=fused,
        amsgrad=group["amsgrad"],
        beta1=float(group["betas"][0]),
        beta2=float(group["betas"][1]),
        lr=block.step_size * stretch,
        weight_decay=float(group["weight_decay"]) / stretch,
        eps=float(group["eps"]),
        maximize=False,  # the base class has turned the gradient round
    )


def _proximal_step(block: Block, batch: list[Moving], stretch: float) -> None:
    """AdamW's step as a prox in Adam's metric, so that its fixed points are the problem's."""
    group, gradients, points = block.group, _gradients(block, batch), [e.point for e in batch]
    means, squares, *peaks = ([local(e.state[name]) for e in batch] for name in moment_names(group))
    (beta1, beta2), count = map(float, group["betas"]), batch[0].state["step"] + 1
    torch._foreach_lerp_(means, gradients, 1 - beta1)
    torch._foreach_mul_(squares, beta2)
    torch._foreach_addcmul_(squares, gradients, gradients, 1 - beta2)
    if peaks:
        torch._foreach_maximum_(peaks[0], squares)
    del gradients

    vectors = Joined(points, in_any_order=_is_uniform(group))
    point, parts = vectors.join(points), (group["regularizer"], group["constraint"])
    metric = vectors.join(peaks[0] if peaks else squares).div_(1 - beta2**count)
    metric.sqrt_().add_(group["eps"])
    weight: float | Tensor = block.outer_weight
    if isinstance(weight, Tensor):
        weight = weight.to(point).clamp_min(_LEAST_WEIGHT)
    if group["regularizer"] is not None:  # or one step would erase a weight that has no gradient
        metric.clamp_min_(subgradient(parts[0], point).abs_().mul_(weight / _LONGEST_PULL))

    lr = block.step_size * stretch
    is_diagonal = prox_map(group) is _DIAGONAL
    metric = metric if is_diagonal else metric.max()
    dual = point.mul_(1 - block.step_size * group["weight_decay"]).mul_(metric)
    dual.sub_(vectors.join(means), alpha=lr / (1 - beta1**count))
    if not is_diagonal:
        moved = _UNIFORM.prox(dual.div_(metric), float(lr * weight / metric), *parts)
    elif isinstance(weight, Tensor):  # a prox takes a number, and this has the same minimiser
        moved = _DIAGONAL.prox(dual.div_(weight), lr, *parts, metric=metric.div_(weight))
    else:
        moved = _DIAGONAL.prox(dual, lr * weight, *parts, metric=metric)
    torch._foreach_copy_(points, vectors.split(moved))


def _gradients(block: Block, batch: list[Moving]) -> list[Tensor]:
    """``g_f + λ g_h``, laid out like the points. It may be ``.grad`` itself."""
    inner = _like_points(block.inner, batch)
    if not block.outer or all(each.param not in block.outer for each in batch):
        return inner
    weight: float | Tensor = block.outer_weight
    if isinstance(weight, Tensor):
        weight = weight.to(inner[0])
    total = list(torch._foreach_mul(_like_points(block.outer, batch), weight))
    torch._foreach_add_(total, inner)
    return total


def _like_points(gradients: Gradients, batch: list[Moving]) -> list[Tensor]:
    """A missing gradient counts as zero."""
    found, missing, copies, sources = [], [], [], []
    for p, _, point, *_ in batch:
        own = None if (whole := gradients.get(p)) is None else local(whole)
        if own is not None and own.dtype == point.dtype and own.stride() == point.stride():
            found.append(own)
            continue
        found.append(torch.empty_like(point))
        if own is None:
            missing.append(found[-1])
        else:
            copies.append(found[-1])
            sources.append(own)
    if missing:
        torch._foreach_zero_(missing)
    if copies:
        torch._foreach_copy_(copies, sources)
    return found


def _take_in_all(params: list[Tensor], masters: list[Tensor]) -> None:
    """Bring master copies in line with any edits of their half-precision parameters."""
    if params[0].is_cpu and all(map(same_bytes, params, masters)):
        return
    vectors = Joined(masters, in_any_order=True)
    take_in(vectors.join(params), joined := vectors.join(masters))
    torch._foreach_copy_(masters, vectors.split(joined))


class Joined:
    """Tensors of some shapes as one new vector. A single tensor keeps its shape."""

    def __init__(self, like: list[Tensor], in_any_order: bool) -> None:
        self._like, self._in_any_order = like, in_any_order

    def join(self, tensors: list[Tensor]) -> Tensor:
        if len(tensors) == 1:
            return tensors[0].clone()
        if not self._in_any_order:
            return torch.cat([each.flatten() for each in tensors])
        return torch.cat(list(map(in_memory_order, tensors, self._like)))

    def split(self, vector: Tensor) -> list[Tensor]:
        if len(self._like) == 1:
            return [vector]
        parts = vector.contiguous().split([each.numel() for each in self._like])
        return [
            part.view(like.shape)
            if like.is_contiguous() or not self._in_any_order
            else from_memory_order(part, like)
            for part, like in zip(parts, self._like, strict=True)
        ]


def from_memory_order(vector: Tensor, like: Tensor) -> Tensor:
    """The inverse of ``in_memory_order``."""
    order = sorted(range(like.dim()), key=like.stride, reverse=True)
    return vector.view([like.shape[dim] for dim in order]).movedim(list(range(like.dim())), order)
