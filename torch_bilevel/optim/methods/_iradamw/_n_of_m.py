"""N non-zeros in each run of M inputs."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bilevel.optim.methods._iradamw._flat import Flat
from torch_bilevel.optim.methods._iradamw._shrinkage import factors, lowered
from torch_bilevel.optim.methods._iradamw._weights import Recalled, Target, Weight


class NOfM(Target[list[float]]):
    """A run's threshold is its largest ``|θ|`` after the N largest, times the ramp.

    Of equal entries the first wins. In memory, a tensor is ``(outer, M, inner)``, where ``inner``
    is the stride of its inputs. So is a vector of tensors that have the same stride.
    """

    padded = False

    def __init__(self, inputs: dict[Weight, int], n: int, m: int) -> None:
        super().__init__(list(inputs), 1 - n / m)
        self.n, self.m, self._inputs = n, m, inputs

    def kind(self, weight: Weight) -> Hashable:
        state = weight.state
        return self._inner(weight), state["began"], state["origin"], weight.group["total_steps"]

    def set_origins(self, new: Sequence[Weight]) -> None:
        counts = [self._runs(each, each.x).count_nonzero(-1) for each in new]
        crowded = self.totals(new, [(each > self.n).sum() for each in counts])
        nonzero = self.totals(new, [each.sum() for each in counts])
        for weight, misfits, count in zip(new, crowded, nonzero, strict=True):
            weight.state["origin"] = self.goal if count and not misfits else 0.0

    def recall(self, weights: Sequence[Weight]) -> Iterator[Recalled]:
        for each in weights:
            losers = self._runs(each, each.dense).abs().sort(descending=True).values[..., self.n]
            thresholds = losers.repeat_interleave(self.m, -1).movedim(-1, self._inputs[each])
            yield each.recall(each.state["threshold"] * thresholds)

    def threshold(self, step: int, may_wait: bool) -> list[float]:
        """For each vector, what share of a run's largest loser its threshold is."""
        if any(len(set(map(self.kind, members))) > 1 for members in self.members):
            self.lay_out()  # some weights have come to be on a ramp of their own
        return [members[0].share(step, self.goal) / self.goal for members in self.members]

    def shrink(self, threshold: list[float]) -> None:
        for flat, members, ramp in zip(self.flats, self.members, threshold, strict=True):
            write = self._write_by_kernel if flat.kernels else self._write
            write(flat, self._inner(members[0]), ramp)
            for weight in members:
                weight.state["threshold"] = ramp

    def _write(self, flat: Flat, inner: int, ramp: float) -> None:
        x, used = flat.dense.abs(), flat.starts[-2] + flat.parts[-1].numel()
        sizes, dense = (each[:used].view(-1, self.m, inner) for each in (x, flat.dense))
        going = self._ranks(sizes) >= self.n
        thresholds = sizes.mul_(going).amax(1, keepdim=True)
        torch.abs(dense, out=sizes)
        if ramp < 1:
            torch.le(sizes, thresholds.mul_(ramp), out=going)
        factors(flat.mirror, sizes, lowered(thresholds, out=thresholds)).nan_to_num_(1)
        sizes.mul_(dense).masked_fill_(going, 0)
        del going, thresholds
        flat.write(x)

    def _ranks(self, sizes: Tensor) -> Tensor:
        """How many of its run beat each entry. A sort is slow on short runs, and takes 12 bytes."""
        dtype = torch.int8 if self.m < 128 else torch.int32
        later = torch.arange(self.m - 1, -1, -1, dtype=dtype, device=sizes.device)
        ranks = later[:, None].expand_as(sizes).clone(memory_format=torch.contiguous_format)
        for apart in range(1, self.m):
            beats = (sizes[:, :-apart] >= sizes[:, apart:]).view(torch.int8)
            ranks[:, :-apart].sub_(beats)
            ranks[:, apart:].add_(beats)
        return ranks

    def _write_by_kernel(self, flat: Flat, inner: int, ramp: float) -> None:
        def write(_: int, dense: Any, x: Any) -> Any:
            return flat.kernels.shrink_runs(dense, x, self.n, self.m, inner, np.float32(ramp))

        flat.write_by_kernel(write)

    def _inner(self, weight: Weight) -> int:
        return weight.dense.stride(self._inputs[weight])

    def _runs(self, weight: Weight, tensor: Tensor) -> Tensor:
        """A view whose last dimension goes along a run."""
        along = tensor.movedim(self._inputs[weight], -1)
        runs: Tensor = along.unflatten(-1, (along.shape[-1] // self.m, self.m))
        return runs
