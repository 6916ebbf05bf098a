"""A share of zeros among all the entries of some tensors, under one threshold."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from torch_bilevel.optim.methods._iradamw._magnitudes import Scores
from torch_bilevel.optim.methods._iradamw._selection import Selection, by_bisection
from torch_bilevel.optim.methods._iradamw._weights import Recalled, Target, Weight

# Padding rows and the like leave an unpruned model denser than this.
_PRUNED_DENSITY = 0.9


class Ranking(NamedTuple):
    """Scores that have been parted into those that stay and those that go, and each tensor's τ."""

    scores: Scores
    thresholds: Tensor


class Entries(Target[Ranking | None]):
    """An entry's score is ``|θ|`` over a power of its tensor's norm. The lowest become zeros."""

    def set_origins(self, new: Sequence[Weight]) -> None:
        counts = self.totals(new, [each.x.count_nonzero() for each in new])
        sizes = [each.size for each, nonzero in zip(new, counts, strict=True) if nonzero]
        # A tensor of nothing but zeros was initialised so, unless the others have been pruned.
        is_pruned = sum(counts) < _PRUNED_DENSITY * sum(sizes)
        for weight, nonzero in zip(new, counts, strict=True):
            weight.state["origin"] = 1 - nonzero / weight.size if nonzero or is_pruned else 0.0

    def recall(self, weights: Sequence[Weight]) -> Iterator[Recalled]:
        for each in weights:
            threshold = each.state["threshold"] / each.state["scale"]
            yield each.recall(each.dense.new_full((), threshold))

    def threshold(self, step: int, may_wait: bool) -> Ranking | None:
        density = 1 - self.share(step)
        if round(density * self.size) >= self.size:
            return None
        powers = [float(w.group["norm_power"]) for members in self.members for w in members]
        scores = Scores(self.flats, self.shards, powers, self._selection.stride)
        thresholds = self._selection.by_sample(scores, density, may_wait or scores.scales.is_cpu)
        return Ranking(scores, by_bisection(scores, density) if thresholds is None else thresholds)

    def shrink(self, threshold: Ranking | None) -> None:
        if threshold is None:
            self.unsaved = {}
            for weight in self.weights:
                weight.state["threshold"] = 0.0
            for flat in self.flats:
                flat.write(flat.dense)
        else:
            scores, thresholds = threshold
            self.unsaved = {"threshold": thresholds * scores.scales, "scale": scores.scales}
            scores.shrink(thresholds)

    @cached_property
    def _selection(self) -> Selection:
        return Selection(self.flats, self.shards)
