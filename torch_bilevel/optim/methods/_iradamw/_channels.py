"""Whole channels: of each set of layers that share theirs, a given number.

The channels of all sets lie in one table, a row for each set, and are ranked by one sort. A map
says which place of the table each cell of a vector belongs to.
"""

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torch_bilevel._networks import Floats
from torch_bilevel.geometry import MirrorMap
from torch_bilevel.optim.core import is_large_on_cpu
from torch_bilevel.optim.methods._iradamw._flat import Flat, upload, vector_of
from torch_bilevel.optim.methods._iradamw._shards import own_slices
from torch_bilevel.optim.methods._iradamw._shrinkage import factors, lowered
from torch_bilevel.optim.methods._iradamw._targets import ChannelSet
from torch_bilevel.optim.methods._iradamw._weights import ROUNDING, Recalled, Target, Weight

# Times the threshold. Shrinking has faded by there, and a power of it is still finite.
_FAR_ABOVE = 1e4
# Where a channel's entries lie in stretches of this many, a map needs only one place for them all.
_CELL = 16


class Axis(NamedTuple):
    """For each of this rank's slices of a weight along ``dim``, its place in the table."""

    dim: int
    places: Tensor


class CellMap:
    """The place in a table of each cell of a vector. The place after the last stands for none."""

    def __init__(self, places: Tensor, size: int, device: torch.device) -> None:
        counts = places.bincount(minlength=size + 1)[:size]
        self._places = places.int().to(device)
        self._order = places.argsort(stable=True)[: int(counts.sum())].int().to(device)
        self._starts = (counts.cumsum(0) - counts).int().to(device)

    def add_up(self, cells: Tensor) -> Tensor:
        if cells.device.type == "mps":  # which lacks embedding_bag before torch 2.9
            return cells.new_zeros(len(self._starts) + 1).index_add_(0, self._places, cells)[:-1]
        # On CUDA, index_add_ adds in any order, and the copies of a model under DDP would part.
        return embedding_bag(self._order, cells[:, None], self._starts, mode="sum")[:, 0]

    def spread(self, table: Tensor) -> Tensor:
        return table.index_select(0, self._places)[:, None]


class Fading(NamedTuple):
    """Each set's point on its ramp, and the table of what its channels' θ is multiplied by."""

    ramps: list[float]
    factors: Tensor


class Channels(Target[Fading]):
    """A channel is scaled as the prox scales its saliency ``Σ v θ²``, with Adam's second moment.

    Magnitude says little here, since BatchNorm undoes it. The threshold is the saliency of the
    best channel that must go, times the ramp squared, so the losers fade. Then the choice is final.
    """

    def __init__(self, sets: Sequence[ChannelSet], weights: Mapping[Tensor, Weight]) -> None:
        shared = Counter(member.param for each in sets for member in each.members)
        super().__init__([weights[p] for p in shared], 0.0)
        self._layers = [[weights[member.param] for member in each.members] for each in sets]
        # A set's ramp is kept in the state of a member, which is in no other set if that can be.
        self._leaders = [min(own, key=lambda w: shared[w.param]) for own in self._layers]
        self._sizes = [sum(w.size for w in own if w.param.dim() > 1) for own in self._layers]
        self._widths = [each.width for each in sets]
        self._shape = len(sets), max(self._widths)
        self._axes: dict[Weight, list[Axis]] = {each: [] for each in self.weights}
        for row, each in enumerate(sets):
            for p, dim, indices in each.members:
                self._enter(weights[p], dim, own_slices(indices.cpu(), p, dim), row)
        self._uploaded: tuple[object, Tensor] | None = None
        self.aim_at([each.doomed for each in sets])

    def aim_at(self, doomed: list[int]) -> None:
        """Say how many channels of each set are to go."""
        self._doomed = doomed
        self._goals = [count / width for count, width in zip(doomed, self._widths, strict=True)]
        self.goal = max(self._goals)

    def share(self, step: int) -> float:
        sets = zip(self._leaders, self._sizes, self._goals, strict=True)
        due = sum(size * min(goal, leader.share(step, goal)) for leader, size, goal in sets)
        return min(self.goal, due / self.size)

    def threshold(self, step: int, may_wait: bool) -> Fading:
        ramps = [leader.ramp(step) for leader in self._leaders]
        return Fading(ramps, self._factors(self._saliencies(), ramps))

    def shrink(self, threshold: Fading) -> None:
        ramps, table = threshold
        for flat in self.flats:
            x = self._scaled(flat, flat.dense.clone(), table)
            flat.write(x if flat.kernels else x.add_(0))  # adding turns −0 into 0
        if 1 in ramps:  # a channel that came back now would find the others grown around it
            is_fading = vector_of([each < 1 for each in ramps], torch.bool, table.device)
            for flat in self.flats:
                self._scaled(flat, flat.dense, table.masked_fill(is_fading[:, None], 1))
        for leader, ramp in zip(self._leaders, ramps, strict=True):
            leader.state["threshold"] = ramp if ramp < 1 else 0.0

    def saliencies(self) -> list[Floats]:
        table = self._saliencies().cpu().double().numpy()
        return [row[:width] for row, width in zip(table, self._widths, strict=True)]

    def set_origins(self, new: Sequence[Weight]) -> None:
        sizes = self._by_channel(f.gather(f.params).to(f.dense.dtype).abs_() for f in self.flats)
        counts, origins = (sizes == 0).sum(1).tolist(), dict[Weight, float]()
        for leader, layers, dead, width in zip(
            self._leaders, self._layers, counts, self._widths, strict=True
        ):
            origin = dead / width if dead < width else 0.0  # all zeros is how it was initialised
            for each in layers if leader in new else ():
                each.state["origin"] = origins[each] = min(origin, origins.get(each, 1))

    def recall(self, weights: Sequence[Weight]) -> Iterator[Recalled]:
        saliencies, ramps = self._saliencies(), [w.state["threshold"] for w in self._leaders]
        tables = [
            pad(self._factors(saliencies, ramps, 1 + side * 8 * ROUNDING).view(-1), (0, 1), value=1)
            for side in (1, -1)
        ]
        for each in weights:
            bounds = [each.dense] * 2
            for dim, places in self._axes[each]:
                shape = -1, *[1] * (each.dense.dim() - 1 - dim)
                own = (table[places.to(table.device)].to(each.dense) for table in tables)
                bounds = [x * scale.view(shape) for x, scale in zip(bounds, own, strict=True)]
            yield Recalled(bounds[0], bounds[1], each.x)

    # The table.

    def _saliencies(self) -> Tensor:
        def of(flat: Flat, members: list[Weight]) -> Tensor:
            moments = flat.gather([each.state["exp_avg_sq"] for each in members])
            # With eps, magnitude still ranks the channels that have had no gradient.
            return moments.add_(members[0].group["eps"] ** 2).mul_(flat.dense).mul_(flat.dense)

        return self._by_channel(map(of, self.flats, self.members))

    def _factors(self, saliencies: Tensor, ramps: list[float], stretch: float = 1.0) -> Tensor:
        """What each channel's θ is multiplied by, at a point of its set's ramp."""
        sets = zip(self._leaders, self._widths, self._doomed, ramps, strict=True)
        counts = [
            (doomed, doomed if ramp == 1 else min(doomed, round(leader.state["origin"] * width)))
            for leader, width, doomed, ramp in sets
        ]
        if self._uploaded is None or self._uploaded[0] != counts:
            self._uploaded = counts, upload(counts, torch.int64, saliencies.device)
        doomed, gone = self._uploaded[1].split(1, 1)

        ranked, order = saliencies.sort(stable=True)
        # Strictly below the worst to be kept, or a tie would take that one too.
        best_doomed = ranked.masked_fill(ranked >= ranked.gather(1, doomed), 0).amax(1, True)
        squares = vector_of([stretch * ramp**2 for ramp in ramps], ranked.dtype, ranked.device)
        thresholds = best_doomed * squares[:, None]
        ratios = (ranked / thresholds).nan_to_num_(_FAR_ABOVE).clamp_(1, _FAR_ABOVE)
        found = self._shrunk(ratios).masked_fill_(ratios == _FAR_ABOVE, 1)
        is_gone = torch.arange(self._shape[1], device=gone.device) < gone
        found.masked_fill_((ratios == 1) | is_gone, 0)
        return torch.empty_like(found).scatter_(1, order, found)

    def _shrunk(self, ratios: Tensor) -> Tensor:
        """The prox's factors at a threshold of 1, for each row under its set's mirror map."""
        one, found = lowered(ratios.new_ones(())), None
        for name, mirror in self._mirrors.items():
            own = factors(mirror, ratios.clone(), one)
            if found is not None:
                rows = [repr(leader.mirror) == name for leader in self._leaders]
                own = own.where(upload(rows, torch.bool, own.device)[:, None], found)
            found = own
        assert found is not None
        return found

    @cached_property
    def _mirrors(self) -> dict[str, MirrorMap]:
        return {repr(leader.mirror): leader.mirror for leader in self._leaders}

    def _by_channel(self, vectors: Iterator[Tensor]) -> Tensor:
        """Add up vectors by channel, over all shards. Places that are no channel get infinity."""
        sums = self._blank
        for flat in self.flats:
            cell, maps = self._maps[flat]
            cells = next(vectors).view(-1, cell).sum(1)
            for each in maps if self.shards.counts(flat.params[0]) else ():
                sums = sums + each.add_up(cells).to(sums.device).view(self._shape)
        return self.shards.sum(sums)

    @cached_property
    def _blank(self) -> Tensor:
        rows = [[0.0] * width + [math.inf] * (self._shape[1] - width) for width in self._widths]
        is_double = any(flat.dense.dtype == torch.float64 for flat in self.flats)
        return upload(rows, torch.float64 if is_double else torch.float32, self.shards.device)

    def _scaled(self, flat: Flat, vector: Tensor, table: Tensor) -> Tensor:
        (cell, maps), padded = self._maps[flat], pad(table.view(-1), (0, 1), value=1).to(vector)
        for each in maps:
            vector.view(-1, cell).mul_(each.spread(padded))
        return vector

    # The maps.

    def kind(self, weight: Weight) -> Hashable:
        # On a CPU, a large tensor is quicker by itself, while it is in the cache.
        alone = weight if is_large_on_cpu(weight.dense) else None
        return alone, self._cell(weight), len(self._axes[weight]), weight.group["eps"]

    def _enter(self, weight: Weight, dim: int, indices: Tensor, row: int) -> None:
        none = math.prod(self._shape)
        places = (indices + row * self._shape[1]).masked_fill_(indices < 0, none)
        for axis in self._axes[weight]:  # sets that have other slices of a dimension share a map
            if axis.dim == dim and not ((axis.places < none) & (places < none)).any():
                axis.places.clamp_max_(places)
                return
        self._axes[weight].append(Axis(dim, places))

    def _cell(self, weight: Weight) -> int:
        strides = (weight.dense.stride(dim) for dim, _ in self._axes[weight])
        return 1 if any(stride % _CELL for stride in strides) else _CELL

    @cached_property
    def _maps(self) -> dict[Flat, tuple[int, list[CellMap]]]:
        maps, none = {}, math.prod(self._shape)
        for flat, members in zip(self.flats, self.members, strict=True):
            cell, found = self._cell(members[0]), []
            for axes in zip(*(self._axes[each] for each in members), strict=True):
                places = torch.full((len(flat.dense) // cell,), none, device="cpu")
                for each, start, (dim, own) in zip(members, flat.starts, axes, strict=False):
                    firsts = torch.arange(0, each.dense.numel(), cell, device="cpu")
                    slices = firsts // max(each.dense.stride(dim), 1) % max(len(own), 1)
                    places[start // cell :][: len(slices)] = own[slices]
                found.append(CellMap(places, none, flat.device))
            maps[flat] = cell, found
        return maps
