"""How near the model is to its targets. It is read from the parameters, whoever wrote them."""

import torch
from torch import Tensor

from torch_bilevel._networks import Costs
from torch_bilevel.optim.core import local
from torch_bilevel.optim.methods._iradamw._shards import Shards, own_slices
from torch_bilevel.optim.methods._iradamw._targets import ChannelSet, Pool, Targets


def are_met(targets: Targets, flops: float | None, costs: Costs | None) -> bool:
    if targets.is_out_of_reach or not all(map(_is_met, targets.pools)):
        return False
    if flops is not None and costs is not None:
        return shares_left(targets.sets, costs)["sparsity/flops_left"] <= flops
    pairs = zip(targets.sets, _dead_channels(targets.sets), strict=True)
    return all(dead >= each.doomed for each, dead in pairs)


def shares_left(sets: list[ChannelSet], costs: Costs) -> dict[str, float]:
    """What the model would have left, were its dead channels removed now."""
    removed = [0] * costs.parameters.outputs.shape[1]
    for each, dead in zip(sets, _dead_channels(sets), strict=True):
        assert each.coupling is not None
        removed[each.coupling.column] = min(dead, each.width - 1)
    return {
        "sparsity/flops_left": costs.multiply_adds.left(removed),
        "sparsity/parameters_left": costs.parameters.left(removed),
    }


def _is_met(pool: Pool) -> bool:
    if not pool.sparsity:
        return True
    shards, counts = Shards(pool.params), list[Tensor | int]()
    for p, inputs in zip(pool.params, pool.inputs, strict=True):
        own = local(p).detach()
        if not shards.counts(p):
            counts.append(0)
        elif pool.run:
            runs = own.unflatten(inputs, (own.shape[inputs] // pool.run[1], pool.run[1]))
            counts.append((runs.count_nonzero(inputs + 1) > pool.run[0]).sum())
        else:
            counts.append(own.count_nonzero())
    size = sum(p.numel() for p in pool.params)
    allowed = 0 if pool.run else round((1 - pool.sparsity) * size)
    return bool(sum(shards.totals(counts)) <= allowed)


def _dead_channels(sets: list[ChannelSet]) -> list[int]:
    if not sets:
        return []
    shards = Shards([member.param for each in sets for member in each.members])
    widths = [1 + each.width for each in sets]  # the first place of each is for the index -1
    used = torch.zeros(sum(widths), dtype=torch.int64, device=shards.device)
    for each, part in zip(sets, used.split(widths), strict=True):
        for p, dim, indices in each.members:
            slices = local(p).detach().movedim(dim, 0).unsqueeze(1).flatten(1).count_nonzero(1)
            part.index_add_(0, 1 + own_slices(indices, p, dim).to(used.device), slices.to(used))
    return [int((part[1:] == 0).sum()) for part in shards.sum(used).cpu().split(widths)]
