"""All the parameters as one NumPy vector, with their geometry."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_bilevel.geometry import subgradient
from torch_bilevel.optim.core import Block, measuring_dtype, parts_of, singles_of

Array: TypeAlias = NDArray[Any]

_NUDGE = 0.01


def length(vector: Array) -> float:
    return float(np.sqrt(vector @ vector))


class FlatSpace:
    """Reads and writes some blocks, and applies each one's geometry to its part of a vector.

    An adaptive mirror map counts as Euclidean here, since the learned curvature does its job.
    """

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks = singles_of(blocks)
        self._weights = [block.x for block in self.blocks]
        self._ends = np.cumsum([0, *(x.numel() for x in self._weights)]).tolist()
        self._dtypes = [measuring_dtype(block.params[0], block.group) for block in self.blocks]
        self.euclidean = all(map(_is_euclidean, self.blocks))
        self.separable = all(part.separable for b in self.blocks for part in parts_of(b.group))
        self.stalls = 0  # costly solves of a model that came to nothing
        self.is_unsolved = False  # whether the last model was, at every damping
        self.prox_eps = max(torch.finfo(dtype).eps for dtype in self._dtypes)

    def join(self, tensors: Iterable[Tensor]) -> Array:
        parts = [tensor.numpy(force=True) for tensor in tensors]
        return np.concatenate(parts, axis=None, dtype=np.float64)

    def split(self, vector: Array) -> list[Tensor]:
        pieces = zip(self._weights, self._dtypes, self._ends, self._ends[1:], strict=False)
        return [
            torch.from_numpy(vector[start:end].reshape(x.shape)).to(x.device, dtype)
            for x, dtype, start, end in pieces
        ]

    def read(self) -> Array:
        return self.join(self._weights)

    def move_to(self, x: Array) -> None:
        for block, part in zip(self.blocks, self.split(x), strict=True):
            block.move_to(part)

    def write(self, buffer: str, vector: Array) -> None:
        for block, part in zip(self.blocks, self.split(vector), strict=True):
            block[buffer] = part

    def _each(self, function: Callable[[Block, Tensor], Tensor], vector: Array) -> Array:
        return self.join(map(function, self.blocks, self.split(vector)))

    def to_dual(self, x: Array) -> Array:
        if self.euclidean:
            return x
        return self._each(lambda b, part: part if _is_euclidean(b) else b.to_dual(part), x)

    def mirror_curvature(self, x: Array) -> float:
        """How much longer a step along ``x`` is in the dual."""
        if self.euclidean or not x.any():
            return 1.0
        bend = (self.to_dual(x) - self.to_dual((1 - _NUDGE) * x)) @ x / (_NUDGE * x @ x)
        return float(bend) if 0 < bend < np.inf else 1.0

    def prox(self, dual: Array, weight: float) -> Array:
        """The mirror maps' prox, which is infinite where it has no minimiser."""

        def of_block(block: Block, part: Tensor) -> Tensor:
            group = block.group
            return block.mirror.prox(part, weight, group["regularizer"], group["constraint"])

        try:
            return self._each(of_block, dual)
        except ValueError:
            if self.euclidean:
                raise
            return np.full_like(dual, np.inf)

    def subgradient(self, x: Array) -> Array:
        def of_block(block: Block, part: Tensor) -> Tensor:
            regularizer = block.group["regularizer"]
            return torch.zeros_like(part) if regularizer is None else subgradient(regularizer, part)

        return self._each(of_block, x)

    def regularizer_value(self, x: Array) -> float:
        pairs = zip((b.group["regularizer"] for b in self.blocks), self.split(x), strict=True)
        return sum(float(each(part)) for each, part in pairs if each is not None)


def _is_euclidean(block: Block) -> bool:
    return block.mirror.euclidean or block.adaptive
