"""Feed rows to runs: from memory, with cross-validation, or from a stream."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import scipy.sparse as sp

from torch_bilevel.linear.kernels import Array, Problem, Rows, Run, RunFactory, Targets, Weights

_T = TypeVar("_T")
Chunks = Callable[[], Iterable[Rows]]
# From the rows that a run trains on, a factor for each column.
ColumnScale = Callable[[Array], Array]

FOLDS = 5
_LARGEST_FOLD = 25_000
_MOST_SCORES = 2**24  # of held-out rows, one for each class: every epoch that may win keeps its own
_FOLD_MEMORY = 2**30  # bytes of optimizer state, for all folds but the first
_WORTH_A_THREAD = 20_000  # non-zeros


class Trainer(Protocol):
    """The model's run, and whatever else is needed to score it on rows it has not seen."""

    n_rows: int
    runs: list[Run]  # the model's comes first
    held_out: list[Rows]
    pool: Executor | None

    def start(self, problem: Problem, judges_only: bool = False) -> None:
        """Begin again from zero; for a trial, without the model's own run."""

    def epoch(self) -> None:
        """Take every run through its rows once."""

    @property
    def judges(self) -> list[Run]:
        """For each part of ``held_out``, a run that does not train on it."""

    def column_spreads(self) -> list[Array]:
        """For each run, the standard deviation of each column as it sees it. Needs an epoch."""

    def unscaled(self, model: Weights) -> Weights:
        """The answer of the model's run, for the columns as they were given."""


def run_all(tasks: Sequence[Callable[[], _T]], pool: Executor | None, rows: Rows) -> list[_T]:
    """The tasks' results, from the pool's threads if ``rows`` are enough work."""
    if pool is None or len(tasks) == 1 or rows.matrix.nnz < _WORTH_A_THREAD:
        return [task() for task in tasks]
    return [future.result() for future in [pool.submit(task) for task in tasks]]


def _column_sums(rows: Rows) -> Array:
    """Each column's sum, and its sum of squares."""
    matrix = rows.matrix
    powers = (matrix.data, np.square(matrix.data, dtype=np.float64))
    return np.array([np.bincount(matrix.indices, power, matrix.shape[1]) for power in powers])


def _spreads(sums: Array, n_rows: int) -> Array:
    mean, mean_square = sums / n_rows
    return np.asarray(np.sqrt(np.maximum(mean_square - mean**2, 0)))


def stack(chunks: list[Rows]) -> Rows:
    """The chunks' rows, end to end."""
    if len(chunks) == 1:
        return chunks[0]
    matrices, labels, weights = zip(*chunks, strict=True)
    return Rows(sp.vstack(matrices, "csr"), np.concatenate(labels), np.concatenate(weights))


def stratified_folds(
    labels: Array, problem: Problem, enough: int, rng: np.random.Generator
) -> list[Array]:
    """The rows that each fold holds out: all of a small set between them, ``enough`` of a large."""
    shuffled = rng.permutation(len(labels))
    by_class = shuffled[np.argsort(labels[shuffled], kind="stable")]
    most = max(1, _MOST_SCORES // problem.n_outputs)
    stride = max(FOLDS, len(labels) // _LARGEST_FOLD, -(-len(labels) // most))
    stride = min(len(labels), stride)
    needed = min(-(-enough * stride // len(labels)), max(1, most * stride // len(labels)))
    state_bytes = 3 * problem.n_features * problem.n_outputs * problem.dtype.itemsize
    count = min(stride, needed, 1 + _FOLD_MEMORY // state_bytes)
    usable = can_be_held_out(labels, problem.targets)
    folds = (by_class[fold::stride] for fold in range(count))
    return [np.sort(fold[usable[fold]]) for fold in folds if usable[fold].any()]


def can_be_held_out(labels: Array, targets: Targets) -> Array:
    """A class's only row cannot: a run without it has no way to get it right."""
    return np.asarray((np.bincount(labels)[labels] > 1) | targets.multilabel)


def scaled(matrix: Any, factors: Array) -> Any:
    """A CSR matrix with each column multiplied. It shares the indices."""
    data = factors.astype(matrix.dtype).take(matrix.indices)
    data *= matrix.data
    return sp.csr_matrix((data, matrix.indices, matrix.indptr), matrix.shape)


class InMemory:
    """A ``Trainer`` whose model sees every row, while a run for each fold keeps step with it.

    With ``column_scale``, each run scales the columns by what its own rows say of them, so that a
    scale may use the labels without giving away those that are held out.
    """

    def __init__(
        self,
        rows: Rows,
        folds: list[Array],
        seed: int,
        new_run: RunFactory,
        pool: Executor | None,
        column_scale: ColumnScale | None = None,
    ) -> None:
        self.n_rows = len(rows.labels)
        self.runs: list[Run] = []
        self._seed, self._new_run, self.pool = seed, new_run, pool
        everything = np.arange(self.n_rows)
        self._subsets = [everything, *(np.delete(everything, fold) for fold in folds)]

        def view(subset: Array) -> tuple[Rows, Array | None]:
            if column_scale is None:
                return rows, None
            factors = column_scale(subset)
            return rows._replace(matrix=scaled(rows.matrix, factors)), factors

        views = run_all([partial(view, subset) for subset in self._subsets], pool, rows)
        self._rows, self._factors = [seen for seen, _ in views], views[0][1]
        self.held_out = [seen.take(fold) for seen, fold in zip(self._rows[1:], folds, strict=True)]
        self._given, self._all_factors = rows, [factors for _, factors in views]
        self._spreads: list[Array] = []

    def start(self, problem: Problem, judges_only: bool = False) -> None:
        self._active = slice(int(judges_only), None)
        self.runs.clear()  # frees the old state before the new is made
        self.runs.extend(self._new_run(problem, len(part)) for part in self._subsets[self._active])
        # A generator each, so that the model's batches do not depend on the folds.
        self._rngs = np.random.default_rng(self._seed).spawn(len(self._subsets))
        self._orders: list[Array] = []
        self._reshuffle = problem.method != "irig"  # IRIG's components are fixed

    def epoch(self) -> None:
        if self._reshuffle or not self._orders:
            pairs = zip(self._rngs[self._active], self._subsets[self._active], strict=True)
            self._orders = [rng.permutation(subset) for rng, subset in pairs]
        tasks = []
        for run, rows, order in zip(self.runs, self._rows[self._active], self._orders, strict=True):
            tasks += run.train(rows, order)
        run_all(tasks, self.pool, self._rows[0])

    @property
    def judges(self) -> list[Run]:
        return self.runs[len(self.runs) - len(self.held_out) :]

    def column_spreads(self) -> list[Array]:
        if not self._spreads:
            # The model's own factors would tell a fold about the labels that it holds out.
            given = _spreads(_column_sums(self._given), self.n_rows)
            self._spreads = [given if each is None else given * each for each in self._all_factors]
        return self._spreads[self._active]

    def unscaled(self, model: Weights) -> Weights:
        if self._factors is None:
            return model
        return model._replace(values=model.values * self._factors[model.features])


class Stream(NamedTuple):
    """A function that gives one shuffled pass over some rows, and their number."""

    chunks: Chunks
    n_rows: int


class Streamed:
    """A ``Trainer`` that holds one chunk at a time. Batches do not depend on where chunks end.

    ``withheld`` are rows that the model should learn from but a judge must not see, such as the
    held-out ones. With them, the judge is a second run.
    """

    def __init__(
        self,
        stream: Stream,
        held_out: list[Rows],
        new_run: RunFactory,
        pool: Executor | None,
        withheld: Stream | None = None,
    ) -> None:
        self.n_rows = stream.n_rows + (withheld.n_rows if withheld else 0)
        self.held_out = held_out
        self.runs: list[Run] = []
        self._stream, self._withheld, self._new_run, self.pool = stream, withheld, new_run, pool
        self._sums: Array | None = None

    def start(self, problem: Problem, judges_only: bool = False) -> None:
        self.runs.clear()
        if self._withheld and not judges_only:
            self.runs.append(self._new_run(problem, self.n_rows))
        self.runs.append(self._new_run(problem, self._stream.n_rows))

    def epoch(self) -> None:
        if self._withheld and len(self.runs) > 1:
            self._feed(self._withheld.chunks(), self.runs[:1])
        chunks = self._stream.chunks()
        seen = self._feed(self._measured(chunks) if self._sums is None else chunks, self.runs)
        if seen != self._stream.n_rows:
            raise ValueError(
                f"epoch() gave {seen} rows, but class_counts adds up to {self._stream.n_rows}; "
                "each call must return a fresh iterable over all the rows"
            )

    @property
    def judges(self) -> list[Run]:
        return self.runs[-1:]

    def column_spreads(self) -> list[Array]:
        assert self._sums is not None
        return [_spreads(self._sums, self._stream.n_rows)] * len(self.runs)

    def unscaled(self, model: Weights) -> Weights:
        return model

    def _measured(self, chunks: Iterable[Rows]) -> Iterator[Rows]:
        sums = np.zeros((2, 1))
        for chunk in chunks:
            sums = sums + _column_sums(chunk)
            yield chunk
        self._sums = sums

    def _feed(self, chunks: Iterable[Rows], runs: list[Run]) -> int:
        seen = 0
        for rows, count in _whole_batches(chunks, runs[-1].schedule.batch_size):
            order = np.arange(count)
            run_all([task for run in runs for task in run.train(rows, order)], self.pool, rows)
            seen += count
        return seen


def _whole_batches(chunks: Iterable[Rows], batch_size: int) -> Iterator[tuple[Rows, int]]:
    """Rows, and how many of them to train on now. The rest lead the next chunk."""
    waiting: list[Rows] = []
    for chunk in chunks:
        rows = stack([*waiting, chunk])
        count = len(rows.labels) // batch_size * batch_size
        waiting = [rows.take(slice(count, None))] if count < len(rows.labels) else []
        if count:
            yield rows, count
    for rows in waiting:
        yield rows, len(rows.labels)
