"""The mean operator as a linear map between flat float64 vectors, and its term in the x update."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torch_bilevel.geometry import norm
from torch_bilevel.optim.core import Block
from torch_bilevel.optim.methods._isad._state import Splitting
from torch_bilevel.optim.solvers import conjugate_gradients, extreme_eigenvalues, probe

Matvec: TypeAlias = Callable[[Tensor, Tensor], Tensor]

# Up to this many entries, factorising a sparse matrix is quicker than iterating with it.
_SMALL = 256 * 256


class Operator:
    """``M̄``. A subclass defines the two products, and the rest follows by iteration.

    Attributes:
        out_shape: The shape of ``M̄x``.
        eps: The precision that the results are wanted in.
    """

    is_exact = False

    def __init__(self, mean: Tensor, out_shape: tuple[int, ...], columns: int, eps: float) -> None:
        self.mean, self.out_shape, self.eps = mean, out_shape, eps
        self.rows, self.columns = math.prod(out_shape), columns

    def apply(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def adjoint(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def gram(self, x: Tensor) -> Tensor:
        """``Gx``, where ``G`` is ``M̄ᵀM̄``, plus ``VᵀV`` if rows ``V`` complete the matrix."""
        return self.adjoint(self.apply(x))

    def solve(self, right: Tensor, beta: float, gamma: float, guess: Tensor | None) -> Tensor:
        """``(βG + γI)⁻¹ right``."""
        return conjugate_gradients(
            lambda x: beta * self.gram(x) + gamma * x, right, guess, math.sqrt(self.eps)
        )

    def spectrum(self) -> tuple[float, float]:
        """The least and greatest eigenvalues of ``M̄M̄ᵀ``, for an operator that is not tall."""
        start = probe([self.rows], self.mean.device)
        return extreme_eigenvalues(lambda z: self.apply(self.adjoint(z)), start, self.eps)

    def complete(self, state: Splitting, renew: bool) -> float:
        """Take on the state's completing rows, renewed if allowed, and return the oracles' σ."""
        return state.least


class SparseOperator(Operator):
    def __init__(self, mean: Tensor, eps: float) -> None:
        super().__init__(mean, (mean.shape[0],), mean.shape[1], eps)
        self._row, self._column = mean.indices()

    def apply(self, x: Tensor) -> Tensor:
        terms = self.mean.values() * x.index_select(0, self._column)
        return x.new_zeros(self.rows).scatter_add_(0, self._row, terms)

    def adjoint(self, z: Tensor) -> Tensor:
        terms = self.mean.values() * z.index_select(0, self._row)
        return z.new_zeros(self.columns).scatter_add_(0, self._column, terms)


class MatrixFreeOperator(Operator):
    """``matvec(M̄, x)``, called in the parameters' working dtype. Autograd gives the adjoint."""

    def __init__(self, mean: Tensor, matvec: Matvec, shape: torch.Size, dtype: torch.dtype) -> None:
        self._matvec, self._sample = matvec, mean.to(dtype)
        # The map is linear, so one graph at zero serves every adjoint product.
        self._zero = torch.zeros(shape, dtype=dtype, device=mean.device, requires_grad=True)
        with torch.enable_grad():
            self._image = matvec(self._sample, self._zero.clone())
        if not isinstance(self._image, Tensor) or not self._image.requires_grad:
            raise TypeError("matvec(sample, x) must return a tensor that is differentiable in x")
        super().__init__(mean, tuple(self._image.shape), shape.numel(), torch.finfo(dtype).eps)

    def apply(self, x: Tensor) -> Tensor:
        return self._product(self._sample, x)

    def adjoint(self, z: Tensor) -> Tensor:
        weights = z.reshape(self.out_shape).to(self._image.dtype)
        (pulled,) = torch.autograd.grad(self._image, self._zero, weights, retain_graph=True)
        return pulled.flatten().double()

    def _product(self, sample: Tensor, x: Tensor) -> Tensor:
        point = x.reshape(self._zero.shape).to(self._zero.dtype, copy=True)
        return self._matvec(sample, point).flatten().double()

    def check_linear(self, averaged: bool) -> None:
        """Raise if ``matvec`` is not linear in ``x``, or does not commute with averaging."""
        device = self.mean.device
        x, z = probe([self.columns], device), probe([self.rows], device, seed=1)
        image = self.apply(x)
        tolerance = max(math.sqrt(self.eps), 1e-3) * norm(image)
        if not abs(float(image @ z - x @ self.adjoint(z))) <= tolerance or self._image.any():
            raise ValueError("matvec(sample, x) must be linear in x, and this one is not")
        if averaged and not self.mean.is_sparse:
            shift = self._sample * probe(self.mean.shape, device).to(self._sample.dtype) / 2
            pair = self._product(self._sample + shift, x) + self._product(self._sample - shift, x)
            if not norm(pair / 2 - image) <= tolerance:
                raise ValueError(
                    "matvec(sample, x) must be linear in the sample, or the mean sample is not "
                    "the mean operator; do any normalising where the sample is drawn"
                )


class DenseOperator(Operator):
    """A matrix, solved by Cholesky's factor, which is kept while ``M̄``, β and γ stay the same.

    A wide matrix is completed by rows ``V`` that ``P`` ignores (Lemma 2.1). Their entries of ``y``
    and ``z`` cancel out of Algorithm 1, and leave the term ``β/2 ‖V(x − x_t)‖²``. So only
    ``VᵀV = c (I − QQᵀ)`` is needed, and nothing of the size ``columns²`` is ever formed.
    """

    is_exact = True

    def __init__(self, mean: Tensor, eps: float) -> None:
        super().__init__(mean, (mean.shape[0],), mean.shape[1], eps)
        self._matrix = mean.to_dense()
        self._row_space, self._row_weight = self._matrix.new_empty(self.columns, 0), 0.0
        self._factor: tuple[float, float, Tensor] | None = None

    def apply(self, x: Tensor) -> Tensor:
        return self._matrix @ x

    def adjoint(self, z: Tensor) -> Tensor:
        return z @ self._matrix

    def gram(self, x: Tensor) -> Tensor:
        if not self._row_weight:
            return super().gram(x)
        return super().gram(x) + self._row_weight * (x - self._row_space @ (x @ self._row_space))

    @cached_property
    def _reduced(self) -> tuple[Tensor | None, Tensor]:
        """An orthonormal basis outside which ``G`` is ``cI`` (None for all), and ``G`` in it."""
        if self.rows >= self.columns:
            return None, self._matrix.T @ self._matrix
        basis = torch.linalg.qr(torch.cat([self._matrix.T, self._row_space], 1)).Q
        matrix, row_space = self._matrix @ basis, self._row_space.T @ basis
        gram = matrix.T @ matrix - self._row_weight * (row_space.T @ row_space)
        gram.diagonal().add_(self._row_weight)
        return basis, gram

    @cached_property
    def _completed_least(self) -> float:
        return min(float(torch.linalg.eigvalsh(self._reduced[1])[0]), self._row_weight)

    def solve(self, right: Tensor, beta: float, gamma: float, guess: Tensor | None) -> Tensor:
        basis, gram = self._reduced
        if self._factor is None or self._factor[:2] != (beta, gamma):
            system = beta * gram
            system.diagonal().add_(gamma)
            factor, failed = torch.linalg.cholesky_ex(system)
            if failed:
                raise FloatingPointError(
                    f"the x update is singular at penalty {beta:g} and lr {1 / gamma:g}; "
                    "lower one of them, or scale the operator down"
                )
            self._factor = beta, gamma, factor
        inside = right if basis is None else right @ basis
        half = torch.linalg.solve_triangular(self._factor[2], inside[:, None], upper=False)
        solved: Tensor = torch.linalg.solve_triangular(self._factor[2].T, half, upper=True)[:, 0]
        if basis is None:
            return solved
        return basis @ solved + (right - basis @ inside) / (beta * self._row_weight + gamma)

    def spectrum(self) -> tuple[float, float]:
        is_wide = self.rows < self.columns
        gram = self._matrix @ self._matrix.T if is_wide else self._reduced[1]
        values = torch.linalg.eigvalsh(gram)
        return max(float(values[0]), 0.0), float(values[-1])

    def complete(self, state: Splitting, renew: bool) -> float:
        # The paper's random rows would make σ tiny. These span the mean's null space, and are
        # chosen again only if σ strays by a factor of 2, which stops once the mean has settled.
        if self.rows >= self.columns:
            return state.least
        self._take_rows(state)
        if not renew:
            return 0.0
        too_heavy = state.row_weight > 2 * state.least
        if not state.row_weight or too_heavy or self._completed_least < state.least / 2:
            state.row_space = torch.linalg.qr(self._matrix.T).Q.contiguous()
            state.row_weight = state.least
            self._take_rows(state)
        return self._completed_least

    def _take_rows(self, state: Splitting) -> None:
        if state.row_space is self._row_space or not (state.row_weight or self._row_weight):
            return
        self._row_space = state.row_space if state.row_weight else self._row_space[:, :0]
        self._row_weight, self._factor = state.row_weight, None
        for cached in ("_reduced", "_completed_least"):
            vars(self).pop(cached, None)


class OperatorCache:
    """The latest operator, with its factors. A copy starts empty, and rebuilds the same bits."""

    def __init__(self) -> None:
        self._operator: Operator | None = None
        self._key: tuple[Any, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return OperatorCache, ()

    def get(
        self, state: Splitting, matvec: Matvec | None, shape: torch.Size, dtype: torch.dtype
    ) -> Operator:
        mean, eps, key = state.mean, torch.finfo(dtype).eps, (matvec, shape, dtype)
        if self._operator is None or self._operator.mean is not mean or key != self._key:
            if matvec is not None:
                self._operator = MatrixFreeOperator(mean, matvec, shape, dtype)
            elif mean.is_sparse and mean.numel() > _SMALL:
                self._operator = SparseOperator(mean, eps)
            else:
                self._operator = DenseOperator(mean, eps)
            self._key = key
        return self._operator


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
