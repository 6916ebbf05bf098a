"""What a training run is given, whether compiled or in torch: the rows and the schedule."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array = NDArray[Any]
Task = Callable[[], None]

LOSSES = ("hinge", "squared_hinge", "logistic")
METHODS = ("irda", "irsmd", "irig")
OUTER_POWER = 0.4
_EUCLIDEAN_LR_POWER = 0.55
BLOCK = 16  # classes that one pass over the rows trains
MANY_OUTPUTS, _MANY_CELLS = 128, 2**22  # beyond both, each block has its own columns


class Rows(NamedTuple):
    """A CSR matrix, each row's label as a code of its ``Targets``, and each row's weight."""

    matrix: Any
    labels: Array
    weights: Array

    def take(self, index: Array | slice) -> "Rows":
        return Rows(self.matrix[index], self.labels[index], self.weights[index])


class Weights(NamedTuple):
    """A model's non-zero weights, where they sit, and its intercepts."""

    features: Array
    outputs: Array
    values: Array
    intercept: Array

    @classmethod
    def from_dense(cls, weight: Array, intercept: Array) -> "Weights":
        features, outputs = np.nonzero(weight)
        return cls(features, outputs, weight[features, outputs], intercept.copy())

    def take(self, index: Array) -> "Weights":
        return Weights(
            self.features[index], self.outputs[index], self.values[index], self.intercept
        )

    def trimmed(self, share: float) -> "Weights":
        """Without the smallest weights, which together make up ``share`` of the squared norm."""
        squares = np.square(self.values, dtype=np.float64)
        ascending = np.sort(squares)
        kept = ascending[np.cumsum(ascending) > share * ascending.sum()]
        return self.take(squares >= kept.min(initial=np.inf))

    def largest(self, count: int, sizes: Array) -> "Weights":
        """The ``count`` weights with the largest ``sizes``. Ties go to the earlier feature."""
        if count >= len(sizes):
            return self
        least = np.partition(sizes, -count)[-count]
        above, tied = np.flatnonzero(sizes > least), np.flatnonzero(sizes == least)
        tied = tied[np.lexsort((self.outputs[tied], self.features[tied]))]
        return self.take(np.concatenate([above, tied[: count - len(above)]]))

    def scores(self, matrix: Any) -> Array:
        shape = matrix.shape[1], len(self.intercept)
        if shape[1] > MANY_OUTPUTS or matrix.nnz < shape[0]:  # a dense copy would cost more
            stored = sp.csr_matrix((self.values, (self.features, self.outputs)), shape)
            return np.asarray((matrix @ stored).toarray() + self.intercept)
        weight = np.zeros(shape, self.values.dtype)
        weight[self.features, self.outputs] = self.values
        return np.asarray(matrix @ weight + self.intercept)


class Targets(NamedTuple):
    """What a row's code stands for: one of the classes, or a set of them.

    Attributes:
        n_classes: The number of classes.
        label_sets: For multi-label rows, a boolean matrix, which may be sparse, with a row of
            classes for each code.
        positive_weights: For each class, the weight of the rows that have it, in its own loss.
    """

    n_classes: int
    label_sets: Any = None
    positive_weights: Array | None = None

    @property
    def multilabel(self) -> bool:
        return self.label_sets is not None

    @property
    def n_outputs(self) -> int:
        return 1 if self.n_classes == 2 and not self.multilabel else self.n_classes

    def members(self) -> Any:
        """A sparse boolean matrix: for each code, the outputs at which its target is +1."""
        if self.multilabel:
            return sp.csr_matrix(self.label_sets)
        return sp.identity(self.n_classes, bool, "csr")[:, -self.n_outputs :]


def is_narrow(method: str, n_features: int, n_outputs: int) -> bool:
    """Whether each block of classes trains on only some of the rows and columns."""
    cells = n_outputs * max(n_features, n_outputs)  # of the state, or of the table of signs
    return method == "irda" and n_outputs > MANY_OUTPUTS and cells > _MANY_CELLS


@dataclass(frozen=True)
class Problem:
    """The objective and the optimizer's settings, apart from the number of rows."""

    n_features: int
    targets: Targets
    dtype: np.dtype[Any]
    loss: str
    method: str
    batch_size: int
    lr: float
    intercept_lr: float
    strength: float
    l2: float
    narrow: bool = False

    @property
    def n_outputs(self) -> int:
        return self.targets.n_outputs

    @property
    def lr_power(self) -> float:
        return 0.0 if self.method == "irda" else _EUCLIDEAN_LR_POWER

    def signs(self) -> Array:
        """For each code, its target at each output: +1 or -1."""
        has = self.targets.members().toarray()
        return np.asarray(np.where(has, self.dtype.type(1), self.dtype.type(-1)))

    def surcharges(self) -> Array:
        """For each output, how much more than 1 a row weighs whose target there is +1."""
        weights = self.targets.positive_weights
        return (
            np.zeros(self.n_outputs, self.dtype)
            if weights is None
            else (weights - 1).astype(self.dtype)
        )


class Schedule:
    """The batches, step sizes and λ of a run on ``n_rows`` rows."""

    def __init__(self, problem: Problem, n_rows: int) -> None:
        self.problem = problem
        # Batches of nearly one size, so that no row counts for more than another.
        self.batch_size = -(-n_rows // -(-n_rows // problem.batch_size))
        self.steps_per_epoch = -(-n_rows // self.batch_size)
        self.gradient_scale = self.steps_per_epoch / n_rows
        # IRIG counts cycles, and shares λ among a cycle's steps.
        self.cycle = self.steps_per_epoch if problem.method == "irig" else 1
        counts_per_epoch = self.steps_per_epoch // self.cycle
        self.outer_weight: float = (
            problem.strength / n_rows * self.cycle * counts_per_epoch**OUTER_POWER
        )

    def lr_factor(self, step: Any) -> Any:
        return (step // self.cycle + 1.0) ** -self.problem.lr_power

    def penalty(self, step: Any) -> Any:
        """λ at a step, as the weight of ``h`` beside the mean loss."""
        count = step // self.cycle + 1.0
        return self.outer_weight / self.cycle * count**-OUTER_POWER

    def table(self, first: int, count: int) -> Array:
        """For each of ``count`` steps: γ, the intercept's γ, γλ, and its share in the average."""
        step = np.arange(first, first + count)
        factor = self.lr_factor(step)
        lr = self.problem.lr * factor
        share = ((step + 1) % self.cycle == 0) / (step // self.cycle + 2)
        columns = [lr, self.problem.intercept_lr * factor, lr * self.penalty(step), share]
        return np.stack(columns, axis=1)


class Run(Protocol):
    """One optimizer on one model, which starts at zero."""

    schedule: Schedule
    steps: int

    def train(self, rows: Rows, order: Array) -> list[Task]:
        """Tasks that step through ``rows`` in ``order``. They may run at the same time."""

    def pop_loss(self) -> float:
        """The weighted losses met since the last call, summed over rows and outputs."""

    def weights(self, pool: Executor | None = None) -> Weights:
        """The method's answer. It may use the threads of ``pool``."""

    def scores(self, rows: Rows) -> Array:
        """The answer's scores, ``(rows, outputs)``."""

    def keep_only(self, features: Array, outputs: Array) -> None:
        """Hold every other weight at zero from now on."""


RunFactory = Callable[[Problem, int], Run]
