"""Whole output channels, the same share of each layer's."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bilevel._networks import Floats
from torch_bilevel.optim.methods._iradamw._shards import own_slices
from torch_bilevel.optim.methods._iradamw._shrinkage import shrink
from torch_bilevel.optim.methods._iradamw._weights import Target, Weight

# Times the threshold. Shrinking has faded by there, and a power of it is still finite.
_FAR_ABOVE = 1e4


class Member(NamedTuple):
    """Slice ``i`` of a weight along ``dim`` is of channel ``index[i]``, or of none for -1."""

    weight: Weight
    dim: int
    indices: Tensor

    def own_indices(self) -> Tensor:
        return own_slices(self.indices, self.weight.param, self.dim).to(self.weight.x.device)


class Shared(NamedTuple):
    """Layers that share their channels. The first holds the state."""

    members: list[Member]
    width: int
    doomed: int

    @property
    def leader(self) -> Weight:
        return self.members[0].weight


class Channels(Target):
    """A channel is scaled as the prox scales its saliency ``Σ v θ²``, with Adam's second moment.

    Magnitude says little here, since BatchNorm undoes it. The threshold is the saliency of the
    best channel that must go, times the ramp squared, so the losers fade. Then the choice is final.
    """

    def __init__(self, sets: Sequence[Shared]) -> None:
        weights = dict.fromkeys(member.weight for each in sets for member in each.members)
        super().__init__(list(weights), max(each.doomed / each.width for each in sets))
        self.sets = sets

    def begin(self, new: Sequence[Weight]) -> None:
        for each in (each for each in self.sets if each.leader in new):
            sizes = self._by_channel(each, [member.weight.x.abs() for member in each.members])
            dead = int((sizes == 0).sum())
            for member in each.members:  # a layer of nothing but zeros was initialised so
                member.weight.state["origin"] = dead / each.width if dead < each.width else 0.0

    def share(self, step: int) -> float:
        due = 0.0
        for each in self.sets:
            goal = each.doomed / each.width
            size = sum(m.weight.size for m in each.members if m.weight.param.dim() > 1)
            due += size * min(goal, each.leader.share(step, goal))
        return min(self.goal, due / self.size)

    def recall(self, edited: Sequence[Weight]) -> Iterator[tuple[Tensor, Tensor]]:
        factors = [self._factors(each, each.leader.state["threshold"]) for each in self.sets]
        for weight in edited:
            yield self._scaled(weight, factors), weight.x

    def shrink(self, step: int) -> int:
        ramps = [each.leader.ramp(step) for each in self.sets]
        factors = list(map(self._factors, self.sets, ramps))
        flips = [weight.write(self._scaled(weight, factors)) for weight in self.weights]
        for each, ramp, scales in zip(self.sets, ramps, factors, strict=True):
            each.leader.state["threshold"] = ramp if ramp < 1 else 0.0
            if ramp == 1:  # a channel that came back now would find the others grown around it
                for member in each.members:
                    member.weight.dense.mul_(_spread(scales, member))
        return sum(self.totals(self.weights, flips))

    def saliencies(self) -> list[Floats]:
        found = [self._by_channel(s, [_saliency(m.weight) for m in s.members]) for s in self.sets]
        return [each.cpu().double().numpy() for each in found]

    def _factors(self, channels: Shared, ramp: float) -> Tensor:
        """What each channel's θ is multiplied by, at a point of the ramp."""
        saliency = self._by_channel(channels, [_saliency(m.weight) for m in channels.members])
        ranked, order = saliency.sort(stable=True)
        doomed = channels.doomed
        dead = round(channels.leader.state["origin"] * channels.width)
        gone = doomed if ramp == 1 else min(doomed, dead)
        factors = torch.ones_like(saliency)
        # Strictly below the worst to be kept, or a tie would take that one too.
        threshold = ramp**2 * float(ranked.masked_fill(ranked >= ranked[doomed], 0).max())
        if threshold:
            above = saliency > threshold
            ratios = (saliency / threshold).clamp_(1, _FAR_ABOVE)
            shrunk = above * shrink(channels.leader.mirror, ratios, 1.0) / ratios
            factors = shrunk.masked_fill_(ratios == _FAR_ABOVE, 1)
        return factors.index_fill_(0, order[:gone], 0)

    def _by_channel(self, channels: Shared, entries: list[Tensor]) -> Tensor:
        """Add up a tensor for each member by channel, over all shards."""
        sums = entries[0].new_zeros(1 + channels.width)
        for member, tensor in zip(channels.members, entries, strict=True):
            if self.shards.counts(member.weight.param):
                slices = tensor.movedim(member.dim, 0).unsqueeze(1).flatten(1).sum(1)
                sums.index_add_(0, 1 + member.own_indices().to(sums.device), slices.to(sums))
        return self.shards.sum(sums)[1:]

    def _scaled(self, weight: Weight, factors: list[Tensor]) -> Tensor:
        x = weight.dense
        for each, scales in zip(self.sets, factors, strict=True):
            for member in each.members:
                if member.weight is weight:
                    x = x * _spread(scales, member)
        return x


def _saliency(weight: Weight) -> Tensor:
    # With eps, magnitude still ranks the channels that have had no gradient.
    moment: Tensor = weight.block["exp_avg_sq"] + weight.group["eps"] ** 2
    return moment.mul_(weight.dense).mul_(weight.dense)


def _spread(factors: Tensor, member: Member) -> Tensor:
    """A factor for each slice of a member, in a shape that broadcasts."""
    dense = member.weight.dense
    padded = torch.cat([factors, factors.new_ones(1)]).to(dense)  # for the index -1
    return padded[member.own_indices()].view(-1, *[1] * (dense.dim() - 1 - member.dim))
