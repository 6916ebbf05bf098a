"""N non-zeros in each run of M inputs."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torch_bilevel.geometry import MirrorMap
from torch_bilevel.optim.methods._iradamw._shrinkage import CHUNK, shrink, unshrink, zero_up_to
from torch_bilevel.optim.methods._iradamw._weights import TIE_PENALTY, Target, Weight


class NOfM(Target):
    """A run's threshold is its largest ``|θ|`` after the N largest, times the ramp."""

    def __init__(self, weights: Sequence[Weight], n: int, m: int) -> None:
        super().__init__(weights, 1 - n / m)
        self.n, self.m = n, m

    def begin(self, new: Sequence[Weight]) -> None:
        counts = [self._runs(each.x.movedim(each.inputs, 1)).count_nonzero(0) for each in new]
        crowded = self.totals(new, [(each > self.n).sum() for each in counts])
        nonzero = self.totals(new, [each.sum() for each in counts])
        for weight, misfits, count in zip(new, crowded, nonzero, strict=True):
            weight.state["origin"] = self.goal if count and not misfits else 0.0

    def recall(self, edited: Sequence[Weight]) -> Iterator[tuple[Tensor, Tensor]]:
        for weight in edited:
            runs = self._runs(weight.dense.movedim(weight.inputs, 1))
            thresholds = weight.state["threshold"] * self._largest(runs)[self.n]
            x = self._runs(weight.x.movedim(weight.inputs, 1))
            written = _joined(_shrunk(weight.mirror, runs, thresholds), weight.inputs)
            yield written, _joined(unshrink(weight.mirror, x, thresholds), weight.inputs)

    def shrink(self, step: int) -> int:
        flips = []
        for weight in self.weights:
            ramp = weight.state["threshold"] = weight.share(step, self.goal) / self.goal
            # On a CPU, a few rows at a time stay in the cache.
            dense, x = (each.movedim(weight.inputs, 1) for each in (weight.dense, weight.x))
            row = max(1, math.prod(x.shape[1:]))
            rows = 1 + (CHUNK // row if x.is_cpu else len(x))
            pairs = zip(dense.split(rows), x.split(rows), strict=True)
            flips.append(sum(self._write(weight.mirror, *pair, ramp) for pair in pairs))
            weight.block.move_to(weight.x)
        return sum(self.totals(self.weights, flips))

    def _write(self, mirror: MirrorMap, dense: Tensor, x: Tensor, ramp: float) -> Tensor:
        runs = self._runs(dense).contiguous()
        *_, last, excluded = self._largest(runs)
        if (
            ramp == 1
            and ((last == excluded) & (last > torch.finfo(last.dtype).tiny) & last.isfinite()).any()
        ):
            _break_ties(self._runs(dense), last, self.n)
            return self._write(mirror, dense, x, ramp)
        before = x.bool()
        self._runs(x).copy_(_shrunk(mirror, runs, ramp * excluded))
        return before.logical_xor_(x.bool()).count_nonzero()

    def _runs(self, tensor: Tensor) -> Tensor:
        """A view whose first dimension goes along a run."""
        runs: Tensor = tensor.unflatten(1, (tensor.shape[1] // self.m, self.m))
        return runs.movedim(2, 0)

    def _largest(self, runs: Tensor) -> list[Tensor]:
        """Each run's N + 1 largest magnitudes, by insertion: ``topk`` is slow on short runs."""
        ranked: list[Tensor] = []
        for size in runs.abs().unbind():
            for place, held in enumerate(ranked):
                ranked[place], size = torch.maximum(held, size), torch.minimum(held, size)
            ranked = [*ranked, size][: self.n + 1]
        return ranked


def _joined(runs: Tensor, inputs: int) -> Tensor:
    return runs.movedim(0, 2).flatten(1, 2).movedim(1, inputs)


def _shrunk(mirror: MirrorMap, runs: Tensor, thresholds: Tensor) -> Tensor:
    return zero_up_to(shrink(mirror, runs, thresholds), runs.abs(), thresholds)


def _break_ties(runs: Tensor, last: Tensor, places: int) -> None:
    """Where more entries than there is room for equal a run's last to be kept, the first win."""
    tied, free = runs.abs() == last, places - (runs.abs() > last).sum(0)
    runs[tied & (tied.cumsum(0) > free)] *= TIE_PENALTY
