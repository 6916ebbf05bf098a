"""A selection problem on real data, as a user would write it, beside its solution by CVXPY."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

import torch_bilevel as tb

Array = Any
ALL = slice(None)

_OPTIONS = {
    cp.CLARABEL: {
        "tol_gap_abs": 1e-12,
        "tol_gap_rel": 1e-12,
        "tol_feas": 1e-12,
        "max_step_fraction": 0.9,
    },
    cp.SCS: {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iters": 200_000},
}


@dataclass(frozen=True)
class Solver:
    """CVXPY, at tolerances that are far below any that AutoIR is asked for."""

    name: str = cp.CLARABEL

    def minimise(self, objective: Array, rules: Sequence[Array] = ()) -> None:
        program = cp.Problem(cp.Minimize(objective), list(rules))
        with warnings.catch_warnings():  # the part `references` measures how accurate it is
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            program.solve(self.name, **_OPTIONS[self.name])
        if not program.status.startswith("optimal"):
            raise RuntimeError(f"{self.name} found the problem {program.status}")

    def select(self, x: Array, outer: Array, rules: Sequence[Array]) -> Array:
        """The ``x`` with the least ``outer``, where ``rules`` describe the inner minimisers."""
        self.minimise(outer, rules)
        return x.value

    def best_fits(self, x: Array, A: Array, loss: Callable[[Array], Array]) -> list[Array]:
        """The rules for minimising ``loss(A x)``, where only one prediction ``A x`` does so."""
        left, values, right = np.linalg.svd(A, full_matrices=False)
        kept = values > 1e-11 * values[0]
        z, size = cp.Variable(kept.sum()), len(A) ** 0.5
        self.minimise(loss(size * left[:, kept] @ z))
        return [right[kept] @ x == size * z.value / values[kept]]


@dataclass(frozen=True)
class RealProblem:
    """The least ``outer`` among the minimisers of ``inner``, or where it is at most ``max_loss``.

    ``inner(x)`` is the loss on all the data. If there is a ``batch``, ``inner(x, rows)`` is the
    loss on some of the ``rows``. An ``outer`` that is no regularizer goes in as a closure.
    """

    start: Tensor
    inner: Callable[..., Tensor]
    outer: tb.Regularizer | Callable[[Tensor], Tensor]
    by_cvxpy: Callable[[Solver], Array]
    constraint: tb.Constraint | None = None
    mirror: tb.MirrorMap | None = None
    max_loss: float | None = None
    rows: int | None = None
    batch: int | None = None
    name: str = ""

    def exact(self, solver: str = cp.CLARABEL) -> tuple[Tensor, float]:
        """The solution, and the processor seconds that CVXPY took for both levels."""
        began = time.process_time()
        x = self.by_cvxpy(Solver(solver))
        return tensor(x), time.process_time() - began

    def optimizer(self) -> tuple[Tensor, tb.AutoIR, Callable[[], Tensor] | None]:
        """A new parameter, ``AutoIR`` on it with nothing but the problem, and the outer closure."""
        x = self.start.clone().requires_grad_()
        by_prox = isinstance(self.outer, tb.Regularizer)
        stated = {
            "regularizer": self.outer if by_prox else None,
            "constraint": self.constraint,
            "mirror": self.mirror,
            "max_loss": self.max_loss,
        }
        opt = tb.AutoIR([x], **{name: part for name, part in stated.items() if part is not None})
        return x, opt, None if by_prox else lambda: self.outer(x)


Maker = Callable[[np.random.Generator], RealProblem]


def build(make: Maker, seed: int) -> RealProblem:
    """The seed draws the rows, the window or the patch of the data."""
    return replace(make(np.random.default_rng(seed)), name=make.__name__)


def tensor(values: Array, dtype: torch.dtype = torch.float64) -> Tensor:
    return torch.tensor(np.ascontiguousarray(values), dtype=dtype)


def zeros(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
    return torch.zeros(shape, dtype=dtype)


def dummies(values: Array) -> Array:
    """A column for every level, so that together they repeat an intercept."""
    return np.equal.outer(np.asarray(values), np.unique(values)).astype(float)


def mean_square(A: Array, b: Array, dtype: torch.dtype = torch.float64) -> Callable[..., Tensor]:
    matrix, target = tensor(A, dtype), tensor(b, dtype)
    return lambda x, rows=ALL: (matrix[rows] @ x - target[rows]).square().mean()
