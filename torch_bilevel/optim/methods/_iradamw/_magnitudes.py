"""The passes over all of θ that a share of zeros needs: survey, count, pick out a few, and shrink.

``Magnitudes`` does them with torch's operations, on any device and without waiting for it.
``CompiledMagnitudes`` is its equal for a large vector on the CPU. ``Scores`` joins the vectors of
a target, and the ranks that share them.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bilevel.optim.methods._iradamw._flat import TILE, Flat, count_by_cell, vector_of
from torch_bilevel.optim.methods._iradamw._shards import Shards
from torch_bilevel.optim.methods._iradamw._shrinkage import factors, lowered
from torch_bilevel.optim.methods._iradamw._weights import MASKED

# Entries are looked for in cells of this many.
CELL = 32


class Magnitudes:
    """``|θ|`` of one vector. A ``bar`` is a magnitude for each tensor, up to which entries go."""

    def __init__(self, flat: Flat) -> None:
        self.flat, self._sizes = flat, flat.dense.abs().view(-1, TILE)

    def survey(self, stride: int) -> tuple[Tensor, ...]:
        """Each tile's norm, its peak (the largest in its first quarter), and a strided sample."""
        norms, peaks = (
            torch.linalg.vector_norm(self._sizes, dim=1),
            self._sizes[:, : TILE // 4].amax(1),
        )
        return norms, peaks, self._sizes.view(-1)[::stride]

    def count_above(self, bars: Tensor) -> Tensor:
        """Each tensor's entries above its bar. The others are marked to go."""
        self._mark(bars)
        sizes = self.flat.slot_sizes
        tiles = self._cells.view(-1, TILE // CELL).sum(1, dtype=sizes.dtype)
        return sizes.index_add(0, self.flat.owners, tiles, alpha=-1)

    def between(self, lows: Tensor, bars: Tensor, scales: Tensor, slots: int) -> tuple[Tensor, ...]:
        """``count_above(bars)``, and the scores of the entries that are only above ``lows``.

        Those fill a fixed number of slots, in any order. The rest hold lower scores, or zeros.
        """
        below = self._mark(lows)
        counts = self.count_above(bars)
        # A boolean index would wait. Past the last cell that has any, this gives the padding's.
        seen = (self._cells != below).cumsum(0, dtype=torch.int32)
        wanted = torch.arange(1, 1 + min(slots, len(seen)), dtype=seen.dtype, device=seen.device)
        cells = torch.searchsorted(seen[:-1], wanted)
        owners = self.flat.owners[cells // (TILE // CELL), None]
        scores = self._sizes.view(-1, CELL)[cells]
        scores.masked_fill_(scores > bars.to(scores)[owners], 0)
        scores = scores.to(scales.dtype).mul_(scales.to(scores.device)[owners])
        best, places = scores.view(-1).topk(min(slots, scores.numel()))
        self._places = torch.add(places % CELL, cells[places // CELL], alpha=CELL)
        if len(best) < slots:
            best = torch.nn.functional.pad(best, (0, slots - len(best)))
        return counts, best

    def spare(self, winners: Tensor) -> None:
        """Let the entries in some of the slots stay after all."""
        going, winners = self._going.view(-1), winners[: len(self._places)].to(self.flat.device)
        going.index_fill_(0, self._places.masked_fill_(~winners, len(going) - 1), False)
        going[-1:].fill_(True)

    def shrink(self, thresholds: Tensor) -> None:
        """Write the parameters. This uses the magnitudes up."""
        x = factors(self.flat.mirror, self._sizes, self.flat.column(thresholds))
        x.mul_(self.flat.dense.view(-1, TILE)).masked_fill_(self._going, 0)
        self.flat.write(x, self._going)

    def _mark(self, bars: Tensor) -> Tensor:
        self._going = self._sizes  # the last mask is freed before the next is made
        self._going = self._sizes <= self.flat.column(bars)
        self._cells = count_by_cell(self._going, CELL)
        return self._cells


class CompiledMagnitudes:
    """The same, with no temporaries: each pass takes ``|θ|`` as it goes."""

    def __init__(self, flat: Flat) -> None:
        self.flat, self._kernels = flat, flat.kernels
        self._dense, self._starts = flat.dense.numpy(), np.array(flat.starts)

    def survey(self, stride: int) -> tuple[Tensor, ...]:
        return tuple(
            map(torch.from_numpy, self._kernels.survey(self._dense.reshape(-1, TILE), stride))
        )

    def count_above(self, bars: Tensor) -> Tensor:
        self._bars, self._spared = _single(bars), np.zeros(0, np.int64)
        return torch.from_numpy(self._kernels.count_above(self._dense, self._starts, self._bars))

    def between(self, lows: Tensor, bars: Tensor, scales: Tensor, slots: int) -> tuple[Tensor, ...]:
        self._bars = _single(bars)
        counts, scores, self._places = self._kernels.between(
            self._dense, self._starts, _single(lows), self._bars, scales.cpu().numpy(), slots
        )
        return torch.from_numpy(counts), torch.from_numpy(scores)

    def spare(self, winners: Tensor) -> None:
        self._spared = self._places[winners.cpu().numpy()]

    def shrink(self, thresholds: Tensor) -> None:
        taus, ends = _single(thresholds), np.searchsorted(self._spared, self._starts)

        def write(number: int, dense: Any, x: Any) -> Any:
            spared = self._spared[ends[number] : ends[number + 1]] - self._starts[number]
            return self._kernels.shrink(dense, x, taus[number], self._bars[number], spared)

        self.flat.write_by_kernel(write)


def _squared_norms(flat: Flat, tiles: Tensor) -> Tensor:
    """Each tensor's, from the norms of its tiles, but for those that hold a masked entry."""
    parts = tiles.where(tiles < MASKED, 0).split([size // TILE for size in flat.slots])
    return torch.stack(torch._foreach_norm(parts)).square_()


def _single(numbers: Tensor) -> Any:
    return numbers.cpu().float().numpy()


class Scores:
    """``|θ| · scale`` over all vectors and ranks. It numbers the tensors in their vectors' order.

    Attributes:
        scales: For each tensor, one over a power of its norm.
        sample: Magnitudes at a stride through each vector, with a row for each rank.
        peaks: The same for the tiles' peaks.
    """

    def __init__(
        self, flats: Sequence[Flat], shards: Shards, norm_powers: Sequence[float], stride: int
    ) -> None:
        self.flats, self.shards = flats, shards
        self.read()
        norms, peaks, samples = zip(*(part.survey(stride) for part in self._parts), strict=True)
        self.sample: Tensor = shards.gather(self._joined(samples))
        self.peaks = shards.gather(self._joined(peaks))
        squares = shards.sum(self._joined(list(map(_squared_norms, flats, norms))))
        powers = vector_of([-power / 2 for power in norm_powers], squares.dtype, squares.device)
        self.scales = squares.masked_fill_(squares == 0, 1).pow_(powers)

    def read(self) -> None:
        self._parts = [(CompiledMagnitudes if f.kernels else Magnitudes)(f) for f in self.flats]

    def release(self) -> None:
        """Free the magnitudes, of which the sample may be a view."""
        self._parts, self.sample = [], self.sample.new_empty(0)

    def count_above(self, bars: Tensor) -> Tensor:
        counts = [part.count_above(own) for part, own in self._each(bars)]
        return self.shards.sum(self._joined(counts))

    def between(self, lows: Tensor, bars: Tensor, slots: int) -> tuple[Tensor, Tensor]:
        """The counts above the bars, and the slots of each rank and vector."""
        found = [part.between(*own, slots) for part, *own in self._each(lows, bars, self.scales)]
        counts, self._slots = zip(*found, strict=True)
        rows = self.shards.gather(self._joined(self._slots))
        return self.shards.sum(self._joined(counts)), rows.view(self.shards.size, -1, slots)

    def spare(self, winners: Tensor, threshold: Tensor) -> None:
        own = winners[self.shards.rank]
        for part, scores, row in zip(self._parts, self._slots, own, strict=True):
            # Copies of a weight must agree, though only one of them took part in any tie.
            is_copied = self.shards.copies(part.flat.params[0])
            part.spare(scores > threshold.to(scores.device) if is_copied else row)

    def shrink(self, thresholds: Tensor) -> None:
        for part, own in self._each(thresholds):
            part.shrink(lowered(own.to(part.flat.dense.dtype)))
        self.release()

    def _each(self, *vectors: Tensor) -> Iterator[Any]:
        lengths = [len(flat.params) for flat in self.flats]
        return zip(self._parts, *(each.split(lengths) for each in vectors), strict=True)

    def _joined(self, parts: Sequence[Tensor]) -> Tensor:
        counted = [
            (part if self.shards.counts(flat.params[0]) else torch.zeros_like(part))
            for flat, part in zip(self.flats, parts, strict=True)
        ]
        moved = [part.to(self.shards.device) for part in counted]
        return torch.cat(moved) if len(moved) > 1 else moved[0]
