"""``x`` as one vector, and the quadratic that the operator adds to its update."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_bilevel.optim.core import Block
from torch_bilevel.optim.methods._isad._operators import Operator
from torch_bilevel.optim.solvers import conjugate_gradients


class JoinedBlocks:
    """All the tensors that move in this step, as one flat float64 vector.

    Attributes:
        x: Where they stand at the start.
        gamma: Each entry's ``1/lr``.
    """

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks = blocks
        self.params = [p for block in blocks for p in block.params]
        self.device = self.params[0].device
        self.x = self.join(block.x for block in blocks)
        self.gamma = self.join(self.x.new_full([b.size], 1 / b.step_size) for b in blocks)

    def join(self, parts: Iterable[Tensor]) -> Tensor:
        return torch.cat([part.flatten().to(self.device, torch.float64) for part in parts])

    def by_block(self, flat: Tensor) -> list[tuple[Block, Tensor]]:
        """Cut a vector into pieces shaped like each block's ``x``."""
        parts = flat.split_with_sizes([block.size for block in self.blocks])
        return [
            (block, part.reshape(block.params[0].shape if len(block.params) == 1 else -1))
            for block, part in zip(self.blocks, parts, strict=True)
        ]

    def by_param(self, flat: Tensor) -> dict[Tensor, Tensor]:
        return _pieces(flat, self.params)

    def move_to(self, x: Tensor) -> None:
        for block, part in self.by_block(x):
            block.move_to(part)


@dataclass
class OperatorTerm:
    """The operator on the whole vector, and the curvature ``βG`` that it gives the x update.

    Attributes:
        seen: The tensors that the operator acts on. One that has since been frozen is a constant.
        free_curvature: What stands for ``βG`` on the entries that the operator does not see.
    """

    vector: JoinedBlocks
    operator: Operator
    seen: list[Tensor]
    beta: float
    free_curvature: float = 0.0

    def __post_init__(self) -> None:
        self._sees_all = list(map(id, self.seen)) == list(map(id, self.vector.params))

    def image(self) -> Tensor:
        """``M̄x``."""
        pieces = self.vector.by_param(self.vector.x)
        return self.operator.apply(self.vector.join(pieces.get(p, p) for p in self.seen))

    def apply(self, move: Tensor) -> Tensor:
        return self.operator.apply(self._seen_part(move))

    def adjoint(self, z: Tensor) -> Tensor:
        return self._with_seen_part(torch.zeros_like(self.vector.x), self.operator.adjoint(z))

    def curvature(self, move: Tensor) -> Tensor:
        seen = self.beta * self.operator.gram(self._seen_part(move))
        return self._with_seen_part(self.free_curvature * move, seen)

    def solve(self, right: Tensor, guess: Tensor | None = None) -> Tensor:
        """``(βG + γI)⁻¹ right``."""
        gamma = self.vector.gamma
        if not set(self.seen) <= set(self.vector.params):
            tolerance = math.sqrt(self.operator.eps)
            return conjugate_gradients(
                lambda move: self.curvature(move) + gamma * move, right, guess, tolerance
            )
        start = None if guess is None else self._seen_part(guess)
        first_gamma = 1 / self.vector.blocks[0].step_size
        seen = self.operator.solve(self._seen_part(right), self.beta, first_gamma, start)
        return self._with_seen_part(right / (gamma + self.free_curvature), seen)

    def _seen_part(self, flat: Tensor) -> Tensor:
        if self._sees_all:
            return flat
        pieces = self.vector.by_param(flat)
        return torch.cat(
            [pieces[p] if p in pieces else flat.new_zeros(p.numel()) for p in self.seen]
        )

    def _with_seen_part(self, flat: Tensor, part: Tensor) -> Tensor:
        if self._sees_all:
            return part
        pieces = self.vector.by_param(flat) | _pieces(part, self.seen)
        return torch.cat([pieces[p] for p in self.vector.params])


@dataclass
class NoOperatorTerm:
    """What is left of it in a step that moves nothing the operator sees."""

    vector: JoinedBlocks

    def curvature(self, move: Tensor) -> Tensor:
        return torch.zeros_like(move)

    def solve(self, right: Tensor, guess: Tensor | None = None) -> Tensor:
        return right / self.vector.gamma


def _pieces(flat: Tensor, params: list[Tensor]) -> dict[Tensor, Tensor]:
    return dict(zip(params, flat.split_with_sizes([p.numel() for p in params]), strict=True))
