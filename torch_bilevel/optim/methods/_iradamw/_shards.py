"""Counting over weights that FSDP2 has sharded, so that every rank reaches one threshold."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_bilevel.optim.core import cuts_of, is_sharded, stacked, sum_along


class Shards:
    """The ranks that hold parts of some parameters. With no sharding, this process alone."""

    def __init__(self, params: Sequence[Any]) -> None:
        sharded = [p for p in params if is_sharded(p)]
        self.device = params[0].device
        self._mesh: Any = sharded[0].device_mesh if sharded else None
        if any(p.device_mesh != self._mesh for p in sharded):
            raise ValueError("weights that share a sparsity target must be on one device mesh")
        self._axes = sorted({axis for p in sharded for axis in cuts_of(p)})
        self.size: int = math.prod(sharded[0].device_mesh.size(axis) for axis in self._axes)
        self.rank = self.rank_for(None)

    def rank_for(self, param: Tensor | None) -> int:
        """This rank's number, or that of the first to hold the same part of a parameter."""
        rank = 0
        for axis in self._axes:
            is_cut = param is None or axis in cuts_of(param)
            rank = rank * self._mesh.size(axis) + is_cut * self._mesh.get_local_rank(axis)
        return rank

    def counts(self, param: Tensor) -> bool:
        """Whether this rank counts its part of a parameter. Of several copies, only one does."""
        return self.rank_for(param) == self.rank

    def copies(self, param: Tensor) -> tuple[int, ...]:
        """The axes along which ranks hold the same part of a parameter."""
        return tuple(axis for axis in self._axes if axis not in cuts_of(param))

    def sum(self, values: Tensor) -> Tensor:
        return sum_along(values, self._mesh, self._axes)

    def totals(self, values: Sequence[Any], dtype: torch.dtype = torch.int64) -> list[Any]:
        """Add up each of some numbers over the ranks, waiting for the device only once."""
        return self.sum(stacked(values, dtype, self.device)).tolist()

    def gather(self, values: Tensor) -> Tensor:
        """A row for each rank's tensor."""
        if self.size == 1:
            return values[None]
        rows = values.new_zeros(self.size, *values.shape)
        rows[self.rank] = values
        return self.sum(rows)


def own_slices(vector: Tensor, param: Any, dim: int) -> Tensor:
    """This rank's part of a vector that runs along one dimension of a parameter."""
    axes = [axis for axis, cut in cuts_of(param).items() if cut == dim]
    # Tensor parallelism cuts first, and FSDP2, whose axis comes before it, cuts each piece again.
    strided = {a: n for a in axes if (n := getattr(param.placements[a], "split_factor", 1)) > 1}
    first = [axis for axis in axes if axis not in strided]
    if strided and list(strided.values()) != [math.prod(map(param.device_mesh.size, first))]:
        raise ValueError(
            f"pattern='channels' cannot tell which channels a rank holds under {param.placements}. "
            "Shard with fully_shard, alone or after parallelize_module"
        )
    for axis in (*first, *strided):
        width = -(-len(vector) // param.device_mesh.size(axis))
        vector = vector[width * param.device_mesh.get_local_rank(axis) :][:width]
    return vector


def pieces_along(param: Any, dim: int) -> int:
    """Into how many pieces sharding has cut a dimension."""
    cuts = cuts_of(param).items()
    return math.prod(param.device_mesh.size(axis) for axis, cut in cuts if cut == dim)


def largest_part(param: Any) -> int:
    """How many entries of a parameter a rank holds, at the most."""
    return math.prod(-(-size // pieces_along(param, dim)) for dim, size in enumerate(param.shape))
