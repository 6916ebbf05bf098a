"""A share of zeros among all the entries of some tensors, under one threshold."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_bilevel.optim.core import whole
from torch_bilevel.optim.methods._iradamw import _kernels
from torch_bilevel.optim.methods._iradamw._selection import Scores, first_excluded
from torch_bilevel.optim.methods._iradamw._shards import own_part
from torch_bilevel.optim.methods._iradamw._shrinkage import CHUNK, shrink, unshrink, zero_up_to
from torch_bilevel.optim.methods._iradamw._weights import (
    ROUNDING,
    TIE_PENALTY,
    Target,
    Weight,
    in_memory_order,
)

# No tensor's share of non-zeros falls below this fraction of the overall share.
_FLOOR = 0.02
# Padding rows and the like leave an unpruned model denser than this.
_PRUNED_DENSITY = 0.9
# Ties are let be while they add less than this share of zeros: millions of floats have a few.
_HARMLESS_TIES = 1e-5
# Below this density, the search starts among the entries above this much of the last threshold.
_SHORTLIST_DENSITY, _SHORTLIST_BAR = 0.3, 0.97


class Entries(Target):
    """An entry's score is ``|θ|`` over a power of its tensor's norm. The lowest become zeros."""

    def __init__(self, weights: Sequence[Weight], goal: float) -> None:
        super().__init__(weights, goal)
        self._scores: dict[Weight, Scores] = {}
        # Within a step, the scores that each threshold is expected to exceed, and the entries
        # above them. They save time, and change no result.
        self._bars: dict[Weight, float] = {}
        self._shortlists: dict[Weight, tuple[Any, Scores]] = {}

    def begin(self, new: Sequence[Weight]) -> None:
        counts = self.totals(new, [each.x.count_nonzero() for each in new])
        sizes = [each.size for each, nonzero in zip(new, counts, strict=True) if nonzero]
        # A tensor of nothing but zeros was initialised so, unless the others have been pruned.
        is_pruned = sum(counts) < _PRUNED_DENSITY * sum(sizes)
        for weight, nonzero in zip(new, counts, strict=True):
            weight.state["origin"] = 1 - nonzero / weight.size if nonzero or is_pruned else 0.0

    def recall(self, edited: Sequence[Weight]) -> Iterator[tuple[Tensor, Tensor]]:
        for weight in edited:
            # Within rounding of the threshold, a cast may have changed an entry's side: ask x.
            written = _shrunk(weight, ROUNDING).where(weight.x == 0, _shrunk(weight, -ROUNDING))
            yield written, unshrink(weight.mirror, weight.x, _threshold(weight))

    def shrink(self, step: int) -> int:
        vectors = [in_memory_order(each.dense)[0] for each in self.weights]
        squares = self.totals(self.weights, [v.dot(v) for v in vectors], dtype=vectors[0].dtype)
        if not math.isfinite(sum(squares)):  # under check_finite=False, it shows as in AdamW
            return sum(self.totals(self.weights, [w.write(w.dense) for w in self.weights]))
        has_large = any(map(_kernels.applies, vectors))
        for weight, vector, square in zip(self.weights, vectors, squares, strict=True):
            weight.state["scale"] = scale = (square or 1.0) ** (-weight.group["norm_power"] / 2)
            is_view = vector.is_cpu and weight.x.stride() == weight.dense.stride()
            self._scores[weight] = Scores(vector, scale, has_large and is_view)
        density = 1 - self.share(step)
        for weight in self.weights if density < _SHORTLIST_DENSITY else ():
            self._bars[weight] = bar = _SHORTLIST_BAR * weight.state["threshold"]
            if bar and self._scores[weight].by_kernels:
                self._shortlists[weight] = self._scores[weight].sieve(bar)
        self._set_thresholds(density)
        flips = [_write(w, self._scores[w], self._shortlists.get(w)) for w in self.weights]
        return sum(self.totals(self.weights, flips))

    def _set_thresholds(self, density: float) -> None:
        """One threshold for all, but a lower one for a tensor that would fall under its floor."""
        free, kept = list(self.weights), dict[Weight, int]()
        budget = round(density * sum(each.size for each in free))
        while free:
            counts = self._keep(free, max(budget - sum(kept.values()), 0))
            short = [each for each in free if counts[each] < _floor(each, density)]
            if not short:
                return
            for weight in short:
                kept |= self._keep([weight], _floor(weight, density))
                free.remove(weight)

    def _keep(self, weights: list[Weight], budget: int) -> dict[Weight, int]:
        """Give these one threshold that ``budget`` entries are above, and count each one's."""
        shortlists = self._shortlists
        pool = [
            shortlists[each][1] if each in shortlists else self._scores[each] for each in weights
        ]
        counted = [
            scores if self.shards.counts(each.param) else Scores(scores.values[:0])
            for each, scores in zip(weights, pool, strict=True)
        ]
        threshold = first_excluded(counted, budget, self.shards)
        counts = self.shards.totals([each.count_above(threshold) for each in counted])
        missing = budget - sum(counts)
        is_doubtful = any(threshold < self._bars.get(each, 0) for each in weights)
        if is_doubtful or (threshold and missing > _HARMLESS_TIES * budget):
            if not is_doubtful:
                self._break_ties(weights, threshold, missing)
            self._bars, self._shortlists = {}, {}
            return self._keep(weights, budget)
        for weight in weights:
            weight.state["threshold"] = threshold
        return dict(zip(weights, counts, strict=True))

    def _break_ties(self, weights: list[Weight], score: float, places: int) -> None:
        """Of the entries tied at a score, let ``places`` win, spread evenly over all of them."""

        def ties(weight: Weight) -> Tensor:
            return _dense_scores(weight, whole(weight.state["dense"])) == score

        total, seen = sum(int(ties(each).sum()) for each in weights), 0
        for weight in weights:
            tied = ties(weight)
            turns = seen + torch.arange(int(tied.sum()), device=tied.device)
            losers = torch.zeros_like(tied)
            losers[tied] = (turns + 1) * places // total == turns * places // total
            weight.dense[own_part(losers, weight.param)] *= TIE_PENALTY
            seen += len(turns)


def _floor(weight: Weight, density: float) -> int:
    return math.ceil(_FLOOR * density * weight.size)


def _dense_scores(weight: Weight, dense: Tensor) -> Tensor:
    return dense.abs().mul_(weight.state["scale"])


def _threshold(weight: Weight) -> float:
    """In the units of the weights."""
    return float(weight.state["threshold"] / weight.state["scale"])


def _shrunk(weight: Weight, slack: float = 0.0) -> Tensor:
    x, bar = shrink(weight.mirror, weight.dense, _threshold(weight)), weight.state["threshold"]
    return zero_up_to(x, _dense_scores(weight, weight.dense), (1 + slack) * bar)


def _write(weight: Weight, scores: Scores, shortlist: tuple[Any, Scores] | None) -> Tensor | int:
    """On a CPU, most of the prox's time is saved by taking it only where it may not be zero."""
    if not scores.by_kernels:
        return weight.write(_shrunk(weight))
    bar, x = weight.state["threshold"], in_memory_order(weight.x)[0]

    def replace(part: Tensor, places: Any, found: Scores) -> int:
        values = shrink(weight.mirror, found.values, _threshold(weight))
        if shortlist:
            zero_up_to(values, found.compute(), bar)
        return _kernels.run(_kernels.replace, part, places, values)

    if shortlist:
        flips = replace(x, *shortlist)
    else:
        pairs = zip(x.split(CHUNK), scores.values.split(CHUNK), strict=True)
        flips = sum(replace(part, *scores._replace(values=v).sieve(bar)) for part, v in pairs)
    weight.block.move_to(weight.x)
    return flips
