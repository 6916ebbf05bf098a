"""IRDA for thousands of classes, in time and memory that follow the data.

Each block of classes trains on its neighbourhood and on a fresh sample of the other rows. It keeps
state for the neighbourhood's columns alone, and holds its other weights at zero. It takes up a
column when it first needs it, and gives up those that thinning drops.
"""

from concurrent.futures import Executor
from functools import partial

import numpy as np
import scipy.sparse as sp

from torch_bilevel.linear.kernels import _updates
from torch_bilevel.linear.kernels._fused import aligned_zeros, block_weights, kernel_rows
from torch_bilevel.linear.kernels._neighbours import neighbourhoods
from torch_bilevel.linear.kernels._problem import (
    BLOCK,
    LOSSES,
    Array,
    Problem,
    Rows,
    Schedule,
    Task,
    Weights,
)

_LEAST_SAMPLE = 1000  # of the other rows, in an epoch


class NarrowRun:
    """A ``Run`` whose blocks of classes each have their own columns."""

    def __init__(self, problem: Problem, n_rows: int) -> None:
        self.problem, self.schedule = problem, Schedule(problem, n_rows)
        self.steps = 0
        self._penalty, self._grows = 0.0, True
        self._like = (problem.dtype.type(0),) * BLOCK
        self._last: Rows | None = None
        self._near: list[Array] = []
        self._members = problem.targets.members().tocsc()
        self._surcharges = np.pad(problem.surcharges(), (0, BLOCK))
        blocks = range(-(-problem.n_outputs // BLOCK))
        self._columns = [np.empty(0, np.int32) for _ in blocks]
        self._states = [aligned_zeros((1, 3, BLOCK), problem.dtype) for _ in blocks]
        self._losses = [aligned_zeros((BLOCK,), problem.dtype) for _ in blocks]

    def train(self, rows: Rows, order: Array) -> list[Task]:
        if rows is not self._last:  # rows in memory come again, in another order
            self._survey(rows, order)
        steps = self.schedule.table(self.steps, -(-len(order) // self.schedule.batch_size))
        shared = kernel_rows(rows), order, steps.sum(axis=0), len(steps), self._penalty
        self.steps += len(steps)
        self._penalty += float(steps[:, 2].sum())
        return [partial(self._train, block, *shared) for block in range(len(self._states))]

    def _survey(self, rows: Rows, order: Array) -> None:
        used = np.sort(order)
        members = self._members[rows.labels[used]].T.tocsr()
        self._last, self._near = rows, []
        for block, (near, columns) in enumerate(neighbourhoods(rows.matrix[used], members)):
            self._near.append(used[near].astype(np.int32))
            new = columns[self._slots(block)[columns] < 0]
            if self._grows and len(new):
                self._resize(block, np.arange(len(self._columns[block])), new)

    def _train(
        self,
        block: int,
        rows: tuple[Array, ...],
        order: Array,
        totals: Array,
        n_steps: int,
        penalty: float,
    ) -> None:
        problem, schedule = self.problem, self.schedule
        is_near = np.zeros(len(rows[3]), bool)
        is_near[self._near[block]] = True
        chosen = is_near[order]
        n_rows = schedule.batch_size * schedule.steps_per_epoch
        stride = max(1, n_rows // _LEAST_SAMPLE)
        chosen[block % stride :: stride] = True
        part = _narrowed(rows, order[chosen], self._slots(block))
        # Fewer steps of the same size share the same penalty.
        count = -(-len(part[3]) // schedule.batch_size)
        steps = np.tile(totals / (n_steps, n_steps, max(1, count), 1), (count, 1))
        codes, places = np.unique(part[3], return_inverse=True)
        part = (*part[:3], _read_only(places.astype(np.uint32)), part[4])
        data = part, np.arange(len(places)), schedule.batch_size, self._signs(block, codes)
        settings = steps, schedule.gradient_scale, LOSSES.index(problem.loss), problem.l2
        touched = np.empty(len(part[0]) + 1, np.uint32)
        own = self._states[block], penalty, touched, self._losses[block]
        _updates.dual_averaging(self._like, *data, *settings, *own)

    def pop_loss(self) -> float:
        total = np.concatenate(self._losses)[: self.problem.n_outputs].sum(dtype=np.float64)
        for losses in self._losses:
            losses.fill(0)
        return float(total)

    def weights(self, pool: Executor | None = None) -> Weights:
        parts = []
        for block, (columns, state) in enumerate(zip(self._columns, self._states, strict=True)):
            places, *rest = block_weights(state, self._penalty, self.problem.l2, block * BLOCK)
            parts.append((columns[places], *(array.copy() for array in rest)))
        features, outputs, values = map(np.concatenate, zip(*parts, strict=True))
        return Weights(features, outputs, values, self._intercept())

    def scores(self, rows: Rows) -> Array:
        given, count = kernel_rows(rows), len(rows.labels)
        scores = np.empty((count, len(self._states), BLOCK), self.problem.dtype)
        out = np.empty((count, BLOCK), self.problem.dtype)
        for block, state in enumerate(self._states):
            part = _narrowed(given, np.arange(count), self._slots(block))
            _updates.dual_averaging_scores(
                self._like, part, state, self._penalty, self.problem.l2, out
            )
            scores[:, block] = out
        return np.asarray(
            scores.reshape(count, -1)[:, : self.problem.n_outputs] + self._intercept()
        )

    def keep_only(self, features: Array, outputs: Array) -> None:
        self._grows = False
        shape = len(self._states) * BLOCK, self.problem.n_features
        kept = sp.csr_matrix((np.ones(len(features), bool), (outputs, features)), shape)
        for block, state in enumerate(self._states):
            own = kept[block * BLOCK : (block + 1) * BLOCK].tocoo()
            dropped = np.ones((len(state) - 1, BLOCK), bool)
            dropped[self._slots(block)[own.col], own.row] = False
            state[:-1, 1][dropped] = np.inf
            self._resize(block, np.flatnonzero(~dropped.all(axis=1)), np.empty(0, np.int32))

    def _resize(self, block: int, kept: Array, new: Array) -> None:
        """Leave a block the columns at the places ``kept``, and give it the ``new`` ones."""
        state = aligned_zeros((len(kept) + len(new) + 1, 3, BLOCK), self.problem.dtype)
        state[: len(kept)], state[-1] = self._states[block][kept], self._states[block][-1]
        self._states[block] = state
        self._columns[block] = np.concatenate([self._columns[block][kept], new], dtype=np.int32)

    def _slots(self, block: int) -> Array:
        """Each column's place in a block's state, or -1."""
        slots = np.full(self.problem.n_features, -1, np.int32)
        slots[self._columns[block]] = np.arange(len(self._columns[block]))
        return slots

    def _signs(self, block: int, codes: Array) -> Array:
        """The kernel's table of targets, for these codes alone."""
        lanes = slice(block * BLOCK, (block + 1) * BLOCK)
        has = self._members[:, lanes].tocsr()[codes].toarray()
        signs = np.zeros((len(has) + 1, BLOCK), self.problem.dtype)
        signs[:-1, : has.shape[1]], signs[-1] = np.where(has, 1, -1), self._surcharges[lanes]
        return signs

    def _intercept(self) -> Array:
        last = np.array([state[-1] for state in self._states])
        return np.asarray(last[:, 0] / (last[:, 1] + _updates.EPS)).ravel()[
            : self.problem.n_outputs
        ]


def _narrowed(rows: tuple[Array, ...], order: Array, slots: Array) -> tuple[Array, ...]:
    """Some of the kernels' rows, with slots for columns and without the columns that have none."""
    data, _, starts, labels, weights = rows
    room = int((starts[order + 1] - starts[order]).sum()) + 1
    made = np.empty(room, data.dtype), np.empty(room, np.uint32), np.zeros(len(order) + 1, np.int64)
    size = max(1, _updates.narrow(rows, order, slots, *made))
    part = made[0][:size], made[1][:size], made[2], labels[order], weights[order]
    return tuple(map(_read_only, part))


def _read_only(array: Array) -> Array:
    array.flags.writeable = False  # the type that the kernels were compiled for
    return array
