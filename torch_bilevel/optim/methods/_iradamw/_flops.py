"""Sharing a budget of multiply-adds among the sets of channels."""

from collections.abc import Sequence

import numpy as np

from torch_bilevel._networks import Floats, share_cut
from torch_bilevel.optim.core import Group
from torch_bilevel.optim.methods._iradamw._network import Network
from torch_bilevel.optim.methods._iradamw._options import CHANNELS, FLOPS
from torch_bilevel.optim.methods._iradamw._targets import ChannelSet, find_targets, possible_cuts

# The cut is shared anew at this many even intervals of a run, but only until the ramp is this far.
_PLANS, _LAST_PLAN = 40, 0.95


def is_due(step: int, total: int, ramp: float) -> bool:
    return ramp < _LAST_PLAN and (step - 2) % max(1, total // _PLANS) == 0


def check_reach(network: Network, groups: list[Group]) -> None:
    if not any(group["pattern"] == CHANNELS for group in groups):
        raise ValueError(f"flops is only for pattern={CHANNELS!r}, which no group has")
    if network.costs is None:
        raise ValueError("flops needs example_inputs, or sets that coupled_channels returned")
    flops = groups[0][FLOPS]
    if any(group[FLOPS] != flops for group in groups):
        raise ValueError("flops is the whole model's, and cannot be set for one group")
    _, left = plan_cuts(network, find_targets(groups, {}, network).sets, flops)
    if left > flops:
        raise ValueError(out_of_reach(flops, left, network))


def out_of_reach(flops: float, left: float, network: Network) -> str:
    return (
        f"flops={flops} is out of reach: {left:.3g} of the multiply-adds is left when each layer "
        f"that can be narrowed, and is neither frozen nor excluded, keeps {network.round_to} "
        "channels or one head"
    )


def plan_cuts(
    network: Network,
    sets: Sequence[ChannelSet],
    flops: float,
    saliencies: Sequence[Floats] | None = None,
) -> tuple[list[int], float]:
    """How many channels each column of the costs loses, and the share of multiply-adds left.

    Before there are any saliencies, the scores are such that every set loses the same share.
    """
    assert network.costs is not None
    cost = network.costs.multiply_adds
    count = cost.outputs.shape[1]
    scores: list[Floats] = [np.zeros(1)] * count
    choices, savings = [[0]] * count, network.costs.time.savings([0] * count)
    for place, each in enumerate(s.coupling for s in sets if s.coupling):
        even = np.full(each.width, savings[each.column] ** 2 * each.width)
        scores[each.column] = even if saliencies is None else np.nan_to_num(saliencies[place])
        choices[each.column] = possible_cuts(each.width, 1 if each.is_heads else network.round_to)
    cuts = share_cut(network.costs, flops, scores, choices)
    return cuts, cost.left(cuts)
