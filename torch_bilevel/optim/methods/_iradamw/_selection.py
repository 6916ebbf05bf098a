"""The threshold that leaves an exact number of entries, with no sort of them all and no wait.

A sorted sample gives a first guess, and a count at that guess corrects it. That is near enough for
a narrow bracket round it to hold the answer, and so few entries lie in the bracket that they fit a
buffer of fixed size. Sorting them settles which stay. Nothing is carried over from the last step,
so a jump in the share is as easy as a steady run.

A tensor that would be all but emptied gets a lower threshold of its own, a cap.

If the bracket misses, or many entries tie, and the host may be told so, bisection takes over.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bilevel.optim.methods._iradamw._flat import TILE, Flat, upload
from torch_bilevel.optim.methods._iradamw._magnitudes import CELL, Scores
from torch_bilevel.optim.methods._iradamw._shards import Shards

# No tensor's share of non-zeros falls below this fraction of the overall share.
_FLOOR = 0.02
_UNDER_A_PEAK = 0.9
# The sample has this many entries. A smaller model gives one in so many, and a tiny one all.
_SAMPLE, _SHORT_STRIDE, _TINY = 2**17, 31, 2**13
# So many ranks give a sample of that size each, and more share them out.
_MOST_SAMPLERS = 8
# A stride with one of these factors would keep meeting the same columns or kernel positions.
_COMMON_FACTORS = 2 * 3 * 5 * 7
# The buffer has a slot for one cell in so many. The bracket is meant to fill two thirds of it,
# which is some five standard errors of the corrected guess to either side, at any size.
_CELLS_A_SLOT, _FILL = 20, 2 / 3
# At the short stride that is too few, so there is a slot for each cell, within these limits.
_FEW_SLOTS = 1000, 6000
# A tie's winners come out all but zero. That is let be for the few that millions of floats have.
_HARMLESS_TIES, _HARMLESS_SHARE = 4, 1e-5
# Otherwise the losers' θ is multiplied by this, which settles the tie for good.
_TIE_PENALTY = 0.5


class Selection:
    """What the search needs to know of some vectors' layout."""

    def __init__(self, flats: Sequence[Flat], shards: Shards) -> None:
        dtype = max((flat.dense.dtype for flat in flats), key=lambda each: each.itemsize)
        self._device, self._ranks = shards.device, shards.size
        self._sizes = _sizes(flats)
        length = sum(len(flat.dense) for flat in flats)
        self._slots = max(
            int(np.clip(length // CELL, *_FEW_SLOTS)), length // CELL // _CELLS_A_SLOT
        )
        total, samplers = length * self._ranks, min(self._ranks, _MOST_SAMPLERS)
        self.stride = max(min(total // _TINY + 1, _SHORT_STRIDE), total // (_SAMPLE * samplers))
        while math.gcd(self.stride, _COMMON_FACTORS) > 1:
            self.stride += 1
        sampled = np.concatenate([np.diff(-(-np.array(f.starts) // self.stride)) for f in flats])
        tiled = np.concatenate([flat.slots for flat in flats]) // TILE
        # How many samples each tensor has on a rank, then how many peaks, and whose each one is.
        self._lengths = np.concatenate([sampled, tiled])
        owners = np.repeat(np.arange(len(self._lengths)), self._lengths)
        self._owners = upload(owners, torch.int64, self._device)
        self._sampled = self._owners[: sampled.sum()].int()
        # The error falls with this power of the sample, which leaves room if shards are unalike.
        width = _FILL * self._slots * self._ranks / samplers**0.75
        reach = math.ceil(width / 2 / self.stride)
        self._sides = upload([-reach, reach], torch.int64, self._device)
        # A bound is moved outwards by a few roundings, so that it never parts equal scores.
        margin = 4 * torch.finfo(dtype).eps
        self._outwards = upload([1 - margin, 1 + margin], dtype, self._device)
        self._density = math.nan

    def by_sample(self, scores: Scores, density: float, may_wait: bool) -> Tensor | None:
        """Each tensor's threshold, with its entries marked. None if that is known to be amiss."""
        self._plan_caps(density)
        keep, scales, stride = round(density * int(self._sizes.sum())), scores.scales, self.stride

        # The first guess. What is above its tensor's cap stays in any case.
        sample, caps = scores.sample, self._caps(scores)
        owners = self._sampled
        ranked = sample * scales.index_select(0, owners)
        ranked = _sorted(ranked.masked_fill_(sample > caps.index_select(0, owners), math.inf))
        ranked[:1].zero_()  # so that the bracket can reach either end
        ranked[-1:].fill_(math.inf)
        guess = ranked[max(len(ranked) - 1 - keep // stride, 0)] * self._outwards[1]

        # The bracket, round the place in the sample that a count at the guess points to.
        surplus = scores.count_above((guess / scales).minimum(caps)).sum() - keep
        place = torch.searchsorted(ranked, guess, right=True) + surplus // stride
        bracket = ranked[(place + self._sides).clamp_(0, len(ranked) - 1)].mul_(self._outwards)
        lows, bars = (bracket[:, None] / scales).minimum(caps)
        counts, found = scores.between(lows, bars, self._slots)

        # The best of those inside it make up the number. Of equal ones, the first win.
        needed, inside = keep - counts.sum(0, keepdim=True), found.view(-1)
        first_out = (len(inside) - 1 - needed).clamp_(0, len(inside) - 1)
        threshold = _sorted(inside)[first_out].maximum(bracket[0])
        wins, tied = inside > threshold, (inside == threshold).logical_and_(inside)
        places = needed - wins.sum()
        wins |= tied.logical_and_(tied.cumsum(0) <= places)
        scores.spare(wins.view_as(found), threshold)

        if may_wait:
            facts = [
                places,
                threshold,
                bracket[:1],
                found[..., -1].flatten(),
                counts - self._floors,
                bars,
            ]
            fetched = torch.cat(facts).cpu().split([len(each) for each in facts])
            if _is_amiss(keep, *(each.numpy() for each in fetched)):
                return None
        return (threshold / scales).minimum(caps)

    def _plan_caps(self, density: float) -> None:
        """Work out on the host where the two bounds lie, of which a tensor's cap is the higher.

        One is a sample that is three standard errors under the floor, which suits a large tensor.
        The other is the peak that has as many peaks above it as the floor has entries. That suits a
        small tensor or a low floor, unless the large entries lie together.
        """
        if density == self._density:
            return
        floors, stride, sizes = _floors(self._sizes, density), self.stride, self._sizes
        samples = floors / stride + 3 * np.sqrt(floors / stride) + 2 if stride > 1 else floors
        # A tiny tensor has too few of both. It makes do with a little less than its lowest peak.
        peaks = -(-sizes // TILE)
        is_tiny = (peaks <= floors) & (4 * samples * stride > density * sizes) & (stride > 1)
        above = np.concatenate([np.ceil(samples), np.where(is_tiny, peaks - 1, floors)])
        drawn = self._ranks * self._lengths
        self._above = np.minimum(above.astype(np.int64), drawn - 1)
        shares = np.concatenate([np.ones(len(sizes)), np.where(is_tiny, _UNDER_A_PEAK, 1)])
        self._shares = upload(shares * (above < drawn), torch.float32, self._device)
        table = np.concatenate([floors * ~is_tiny, (drawn.cumsum() - 1 - self._above).clip(0)])
        self._floors, self._places = upload(table, torch.int64, self._device).tensor_split(
            [len(sizes)]
        )
        self._density = density

    def _caps(self, scores: Scores) -> Tensor:
        """The highest threshold that each tensor may get."""
        drawn = torch.cat([scores.sample, scores.peaks], 1).float()
        if drawn.is_cpu:  # where many small calls are cheap, and a sort is not
            parts = np.split(drawn.numpy(), self._lengths.cumsum()[:-1], 1)
            found = [
                np.partition(part, -1 - above, None)[-1 - above] if part.size else 0
                for part, above in zip(parts, self._above, strict=True)
            ]
            bounds = torch.from_numpy(np.array(found, np.float32))
        else:
            # Floats that are not negative sort as their bits do, so one sort serves all tensors.
            keys = _sorted(torch.add(drawn.view(torch.int32), self._owners, alpha=2**32))
            bounds = keys[self._places].bitwise_and_(2**32 - 1).int().view(torch.float32)
        caps = bounds.mul_(self._shares).nan_to_num_().view(2, -1).amax(0)
        # A double must not fall under what was rounded to give it.
        return caps if scores.scales.dtype == caps.dtype else caps.double() * (1 + 2**-23)


def _is_amiss(keep: int, *facts: Any) -> bool:
    places, threshold, low, last_slots, over_floors, bars = facts
    is_missed = places < 0 or (threshold > 0 and threshold == low) or (last_slots > low).any()
    is_tied = threshold > 0 and places > _HARMLESS_TIES + _HARMLESS_SHARE * keep
    return bool(is_missed or is_tied or ((over_floors < 0) & (bars > 0)).any())


def _sorted(values: Tensor) -> Tensor:
    if values.is_cpu:  # NumPy takes a tenth of torch's time
        return torch.from_numpy(np.sort(values.numpy(), axis=None))
    return values.view(-1).sort().values


def _sizes(flats: Sequence[Flat]) -> Any:
    return np.array([p.numel() for flat in flats for p in flat.params])


def _floors(sizes: Any, density: float) -> Any:
    return np.ceil(_FLOOR * density * sizes).astype(np.int64)


def by_bisection(scores: Scores, density: float) -> Tensor:
    """``by_sample`` for any θ, with exact floors, in a pass and a wait for each bit of a float."""
    sizes = _sizes(scores.flats)
    floors, keep = _floors(sizes, density), round(density * int(sizes.sum()))
    # The tensors that share a threshold have one label. One that falls short gets its own.
    labels = np.zeros(len(sizes), np.int64)
    while True:
        budgets = np.array([max(keep - floors[labels > 0].sum(), 0), *floors])
        thresholds, counts = _bisect(scores, labels, budgets, break_ties=True)
        if not (short := (labels == 0) & (counts < floors)).any():
            return thresholds
        labels[short] = 1 + np.flatnonzero(short)
        floors[short] = np.minimum(floors, _counted(scores, 0 * thresholds))[short]


def _bisect(scores: Scores, labels: Any, budgets: Any, break_ties: bool) -> tuple[Tensor, Any]:
    """For each label, the least score that no more entries than its budget are above."""
    scales = scores.scales
    floats, bits = (np.float64, np.int64) if scales.element_size() == 8 else (np.float32, np.int32)

    def bars(patterns: Any) -> Tensor:
        levels = patterns.clip(0).astype(bits).view(floats)[labels]
        return torch.from_numpy(levels).to(scales.device) / scales

    def by_label(counts: Any) -> Any:
        return np.bincount(labels, counts, len(budgets)).astype(np.int64)

    low = np.full(len(budgets), -1)
    high = np.full(len(budgets), int(floats(np.inf).view(bits)))
    while (high - low > 1).any():
        middle = high - (high - low) // 2
        is_enough = by_label(_counted(scores, bars(middle))) <= budgets
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    counts = _counted(scores, bars(high))
    places = np.where(high > 0, budgets - by_label(counts), 0)
    if not (break_ties and places.any()):
        return bars(high), counts
    _break_ties(scores, bars(np.where(places > 0, low, high)), bars(high), labels, places)
    return _bisect(scores, labels, budgets, break_ties=False)


def _counted(scores: Scores, bars: Tensor) -> Any:
    return scores.count_above(bars).cpu().numpy()


def _break_ties(scores: Scores, lows: Tensor, highs: Tensor, labels: Any, places: Any) -> None:
    """Of each label's entries between two bars, let ``places`` win, spread evenly over them."""
    scores.release()
    lengths, ties = [len(flat.params) for flat in scores.flats], []
    bounds = zip(lows.split(lengths), highs.split(lengths), strict=True)
    for flat, (low, high) in zip(scores.flats, bounds, strict=True):
        sizes = flat.dense.abs().view(-1, TILE)
        is_tied = (sizes > flat.column(low)).logical_and_(sizes <= flat.column(high))
        found = is_tied.view(-1).nonzero()[:, 0]
        del sizes, is_tied
        ends = torch.searchsorted(found, found.new_tensor(flat.starts))
        parts = zip(flat.params, found.split(ends.diff().tolist()), strict=True)
        ties += [(flat, p, part) for p, part in parts]
    own = [len(found) * scores.shards.counts(p) for _, p, found in ties]
    table = scores.shards.gather(torch.tensor(own, device=highs.device)).cpu().numpy()
    totals, seen = np.bincount(labels, table.sum(0)).astype(np.int64), np.zeros_like(places)
    for (flat, p, found), label, by_rank in zip(ties, labels, table.T, strict=True):
        if len(found):
            first = int(seen[label] + by_rank[: scores.shards.rank_for(p)].sum())
            turns = torch.arange(first, first + len(found), device=found.device)
            winners, total = int(places[label]), int(totals[label])
            loses = (turns + 1) * winners // total == turns * winners // total
            flat.dense[found[loses]] *= _TIE_PENALTY
        seen[label] += by_rank.sum()
    scores.read()
