"""The Jacobian of the residuals: a matrix while that is small, and otherwise products with it.

Under DDP every rank runs the same solver on all the residuals, and multiplies by its own rows. Each
number that the solver sees comes out of a collective, so all take the same branches.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed

from torch_bilevel.optim.core import Gradients
from torch_bilevel.optim.methods._model_based._residual_losses import Rows
from torch_bilevel.optim.methods._model_based._subproblem import Subproblem
from torch_bilevel.optim.solvers import Array

DOUBLE = torch.finfo(torch.float64).eps

# The most entries of a Jacobian that is stored. The second is for a model that has no double
# backward, where each product would otherwise cost a backward pass for every residual.
_SMALL = 2**21
_TOLERABLE = 2**24
# Storing takes a backward pass for each row.
_MOST_ROWS = 512


def is_small(rows: int, columns: int) -> bool:
    return rows * columns <= _SMALL and rows <= _MOST_ROWS


def as_array(values: Tensor) -> Array:
    array: Array = values.detach().to("cpu", torch.float64).numpy()
    return array


class Jacobian:
    """A stored matrix, with a row for each residual."""

    precision = DOUBLE
    is_stored = True

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def times(self, direction: Tensor) -> Array:
        return as_array(self.matrix @ direction)

    def transposed_times(self, u: Array) -> Tensor:
        return torch.from_numpy(u).to(self.matrix.device) @ self.matrix

    def each_row(self, rows: Rows | range) -> Iterator[Tensor]:
        return (self.matrix[row] for row in rows)

    def gram(self, rows: Rows, respond: Callable[[Tensor], Tensor]) -> Array:
        """``J H Jᵀ`` on some rows, where ``respond`` applies ``H`` to each row of a matrix."""
        if not self.is_stored:
            return np.stack(
                [self.times(respond(row[None])[0])[rows] for row in self.each_row(rows)]
            )
        chosen = self.matrix if len(rows) == len(self.matrix) else self.matrix[rows]
        return as_array(respond(chosen) @ chosen.T)

    def stored_if_small(self) -> "Jacobian":
        return self


class GraphJacobian(Jacobian):
    """Products by autograd, through the graph of one call of the closure."""

    is_stored = False

    def __init__(self, residuals: Tensor, problem: Subproblem) -> None:
        self.residuals, self.problem = residuals, problem
        self.params = [p for term in problem.terms for p in term.block.params]
        self.entries = len(residuals) * len(problem.origin)
        self.precision = max(problem.precision, torch.finfo(residuals.dtype).eps)

    def _backward(self, weights: Tensor) -> Gradients:
        grads = torch.autograd.grad(
            self.residuals,
            self.params,
            weights,
            retain_graph=True,
            create_graph=weights.requires_grad,
            allow_unused=True,
        )
        return {p: grad for p, grad in zip(self.params, grads, strict=True) if grad is not None}

    def transposed_times(self, u: Array) -> Tensor:
        size = float(np.abs(u).max()) or 1.0  # keeps half precision in range
        weights = torch.from_numpy(u / size).to(self.residuals)
        return self.problem.gather(self._backward(weights)).mul_(size)

    def each_row(self, rows: Rows | range) -> Iterator[Tensor]:
        for row in rows:
            weights = torch.zeros_like(self.residuals)
            weights[row] = 1
            yield self.problem.gather(self._backward(weights))

    @cached_property
    def _forward(self) -> Callable[[Tensor], Array] | None:
        """``J d``, as the derivative of ``Jᵀ u`` in ``u``. None if the model cannot give it."""
        weights = torch.zeros_like(self.residuals, requires_grad=True)

        def product(direction: Tensor) -> Array:
            size = float(direction.abs().max()) or 1.0
            parts = self.problem.scatter(direction / size)
            seeds = [parts[p].to(grad.dtype) for p, grad in pulled.items()]
            (found,) = torch.autograd.grad(list(pulled.values()), weights, seeds, retain_graph=True)
            return size * as_array(found)

        probe = np.cos(np.arange(len(weights), dtype=np.float64) ** 2)
        image = self.transposed_times(probe)
        try:
            with torch.enable_grad():
                found = self._backward(weights)
                pulled = {p: grad.to_dense() for p, grad in found.items() if grad.requires_grad}
            measured = float(probe @ product(image))
        except RuntimeError:
            return None
        # A backward pass written outside autograd drops out of the product without an error.
        expected = float(image @ image)
        return product if abs(measured - expected) <= self.precision**0.5 * expected else None

    def times(self, direction: Tensor) -> Array:
        if not direction.any():
            return np.zeros(len(self.residuals))
        if self._forward is not None:
            return self._forward(direction)
        return np.array(
            [float(row @ direction) for row in self.each_row(range(len(self.residuals)))]
        )

    def stored_if_small(self) -> Jacobian:
        count = len(self.residuals)
        cheap = is_small(count, len(self.problem.origin))
        if cheap or (self.entries <= _TOLERABLE and self._forward is None):
            return Jacobian(torch.stack(list(self.each_row(range(count)))))
        return self


class Share:
    """Where this rank's residuals lie among all, which are joined along their first dimension.

    Attributes:
        shape: That of them all.
        own: This rank's places in the flat vector.
    """

    def __init__(self, residuals: Tensor, replicas: Any) -> None:
        self.replicas, self.device = replicas, residuals.device
        self.ranks, rank = distributed.get_world_size(replicas), distributed.get_rank(replicas)
        sizes = torch.zeros(self.ranks, 2, dtype=torch.int64, device=self.device)
        sizes[rank] = sizes.new_tensor([residuals.numel(), residuals.shape[1:].numel()])
        counts, widths = self.summed(sizes).T.tolist()
        self.count, first = sum(counts), sum(counts[:rank])
        self.own = slice(first, first + counts[rank])
        stacks = len(set(widths)) == 1 and widths[0]
        self.shape = (self.count // widths[0], *residuals.shape[1:]) if stacks else (self.count,)

    def summed(self, tensor: Tensor) -> Tensor:
        """Add over the ranks, in place."""
        distributed.all_reduce(tensor, group=self.replicas)
        return tensor

    def joined(self, rows: Tensor) -> Tensor:
        """Every rank's rows, from this one's."""
        whole = torch.zeros(self.count, *rows.shape[1:], dtype=torch.float64, device=self.device)
        whole[self.own] = rows.detach()
        return self.summed(whole)


class SpreadJacobian(Jacobian):
    is_stored = False

    def __init__(self, own: GraphJacobian, share: Share) -> None:
        self.share, self.precision, self.origin = share, own.precision, own.problem.origin
        self.own: Jacobian = own
        if not len(own.residuals):
            self.own = Jacobian(self.origin.new_zeros(0, len(self.origin)))

    def times(self, direction: Tensor) -> Array:
        return as_array(self.share.joined(torch.from_numpy(self.own.times(direction))))

    def transposed_times(self, u: Array) -> Tensor:
        return self.share.summed(self.own.transposed_times(u[self.share.own]))

    def each_row(self, rows: Rows | range) -> Iterator[Tensor]:
        return (self.transposed_times(np.eye(1, self.share.count, row).ravel()) for row in rows)

    def stored_if_small(self) -> Jacobian:
        self.own = self.own.stored_if_small()
        if is_small(self.share.count, len(self.origin)):
            return Jacobian(self.share.joined(self.own.matrix).to(self.origin.device))
        return self
