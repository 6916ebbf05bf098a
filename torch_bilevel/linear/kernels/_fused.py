"""A training run on the compiled kernels."""

import math
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from torch_bilevel.linear.kernels import _updates
from torch_bilevel.linear.kernels._problem import (
    LOSSES,
    Array,
    Problem,
    Rows,
    Schedule,
    Targets,
    Task,
    Weights,
)

_CACHE_LINE = 64
_LANES = 4, 8, 16
_WORTH_A_THREAD = 5000  # features


def _block_widths(n_outputs: int) -> list[int]:
    """The lanes of each block: as many as a register holds, yet two blocks where that is of use.

    The last is no wider than it must be, since its state competes with the others' for the cache.
    """
    if n_outputs == 1:
        return [1]
    width = next((lanes for lanes in _LANES if n_outputs <= 2 * lanes), _LANES[-1])
    full, rest = divmod(n_outputs, width)
    return [width] * full + [lanes for lanes in _LANES if lanes >= rest > 0][:1]


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """Zeros on cache lines of their own: no vector straddles two, and no threads share one."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + 2 * _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def kernel_rows(rows: Rows) -> tuple[Array, ...]:
    """Read-only views, or Numba would compile once for a memory map and once for a copy."""
    indices = rows.matrix.indices.astype(np.int32, copy=False).view(np.uint32)
    labels = rows.labels.view(np.uint32)
    starts = rows.matrix.indptr.astype(np.int64, copy=False)  # one type, so one compiled kernel
    arrays = (rows.matrix.data, indices, starts, labels, rows.weights)
    views = tuple(np.ascontiguousarray(array).view() for array in arrays)
    for view in views:
        view.flags.writeable = False
    return views


def block_weights(state: Array, penalty: float, l2: float, first: int) -> tuple[Array, ...]:
    """The features, outputs and values of a block of IRDA's, whose outputs start at ``first``."""
    width = state.shape[-1]
    room = len(state) * width  # its pages cost nothing until written
    found = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room + width, state.dtype)
    like = (state.dtype.type(0),) * width
    count = _updates.dual_averaging_weights(like, state, penalty, l2, first, *found)
    return tuple(array[:count] for array in found)


class FusedRun:
    """A ``Run`` whose tasks are one kernel call for each block of classes."""

    def __init__(self, problem: Problem, n_rows: int) -> None:
        self.problem, self.schedule = problem, Schedule(problem, n_rows)
        self.steps = 0
        self._penalty = 0.0
        widths, length = _block_widths(problem.n_outputs), problem.n_features + 1
        self._width = widths[0]
        self._likes = [(problem.dtype.type(0),) * width for width in widths]
        self.retarget(problem.targets)
        self._states = []
        for width in widths:
            shape = (length, 3, width) if problem.method == "irda" else (4, length, width)
            self._states.append(aligned_zeros(shape, problem.dtype))
            if problem.method != "irda":
                self._states[-1][3] = 1
        self._losses = [aligned_zeros((width,), problem.dtype) for width in widths]

    def retarget(self, targets: Targets) -> None:
        """Say what the codes of the rows to come stand for."""
        self.problem = problem = replace(self.problem, targets=targets)
        signs = np.vstack([problem.signs(), problem.surcharges()])
        signs = np.pad(signs, ((0, 0), (0, -problem.n_outputs % self._width)))
        blocks = zip(np.hsplit(signs, len(self._likes)), self._likes, strict=True)
        self._signs = [block[:, : len(like)].copy() for block, like in blocks]

    def train(self, rows: Rows, order: Array) -> list[Task]:
        problem, schedule, matrix = self.problem, self.schedule, rows.matrix
        steps = schedule.table(self.steps, -(-len(order) // schedule.batch_size))
        data = (kernel_rows(rows), order, schedule.batch_size)
        settings = (steps, schedule.gradient_scale, LOSSES.index(problem.loss), problem.l2)
        room = min(matrix.nnz, schedule.batch_size * int(np.diff(matrix.indptr).max())) + 1

        tasks: list[Task] = []
        blocks = zip(self._likes, self._signs, self._states, self._losses, strict=True)
        for like, signs, state, losses in blocks:
            common = (like, *data, signs, *settings)
            if problem.method == "irda":
                own = (state, self._penalty, np.empty(room, np.uint32), losses)
                tasks.append(partial(_updates.dual_averaging, *common, *own))
            else:
                tasks.append(
                    partial(_updates.mirror_descent, *common, state.reshape(4, -1), losses)
                )
        self.steps += len(steps)
        self._penalty += float(steps[:, 2].sum())
        return tasks

    def pop_loss(self) -> float:
        total = self._join(self._losses).sum(dtype=np.float64)
        for losses in self._losses:
            losses.fill(0)
        return float(total)

    def weights(self, pool: Executor | None = None) -> Weights:
        if self.problem.method != "irda":
            return Weights.from_dense(self._averages()[:-1], self._intercept())
        blocks = range(len(self._states))
        is_large = len(blocks) > 1 and self.problem.n_features > _WORTH_A_THREAD
        parts = (pool.map if pool and is_large else map)(self._weights_of, blocks)
        features, outputs, nonzero = map(np.concatenate, zip(*parts, strict=True))
        return Weights(features, outputs, nonzero, self._intercept())

    def _weights_of(self, block: int) -> tuple[Array, ...]:
        state = self._states[block]
        return block_weights(state, self._penalty, self.problem.l2, block * self._width)

    def scores(self, rows: Rows) -> Array:
        if self.problem.method != "irda":
            return np.asarray(rows.matrix @ self._averages()[:-1] + self._intercept())
        blocks = [
            np.empty((len(rows.labels), len(like)), self.problem.dtype) for like in self._likes
        ]
        for like, state, out in zip(self._likes, self._states, blocks, strict=True):
            _updates.dual_averaging_scores(
                like, kernel_rows(rows), state, self._penalty, self.problem.l2, out
            )
        return np.asarray(self._join(blocks) + self._intercept())

    def keep_only(self, features: Array, outputs: Array) -> None:
        blocks, lanes = np.divmod(outputs, self._width)
        for block, state in enumerate(self._states):
            dropped = np.ones((self.problem.n_features, state.shape[-1]), bool)
            dropped[features[blocks == block], lanes[blocks == block]] = False
            if self.problem.method == "irda":
                state[:-1, 1][dropped] = np.inf
            else:
                state[:, :-1][:, dropped] = 0

    def start_from(self, model: Weights, roots: Array, steps: int) -> None:
        """Stand where IRDA would after ``steps``, with this answer and each feature's √G.

        The last of ``roots`` is the intercept's. Every feature with a weight needs one above 0.
        """
        problem, self.steps = self.problem, steps
        self._penalty = penalty = float(self.schedule.table(0, steps)[:, 2].sum())
        curvatures = roots[model.features] + _updates.EPS + problem.l2 * penalty
        duals = model.values * curvatures + np.sign(model.values) * penalty
        blocks, lanes = np.divmod(model.outputs, self._width)
        met = np.flatnonzero(roots)
        for block, state in enumerate(self._states):
            here = blocks == block
            state[model.features[here], 0, lanes[here]] = duals[here]
            state[met, 1] = roots[met, None]
            intercept = model.intercept[block * self._width : (block + 1) * self._width]
            state[-1, 0, : len(intercept)] = intercept * roots[-1]

    def __getstate__(self) -> dict[str, Any]:
        """Most hashed features were never met, and their zeros need no room in a pickle."""
        states = []
        for state in self._states:
            used = np.flatnonzero(state.any(axis=(1, 2)))
            states.append((state.shape, used, state[used]))
        return {**vars(self), "_states": states}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)
        self._losses = [losses.copy() for losses in self._losses]  # joblib maps them read-only
        self._states = []
        for shape, used, values in saved["_states"]:
            self._states.append(aligned_zeros(shape, self.problem.dtype))
            self._states[-1][used] = values

    def _join(self, blocks: list[Array]) -> Array:
        """The blocks side by side, without the unused lanes."""
        return np.concatenate(blocks, axis=-1)[..., : self.problem.n_outputs]

    def _averages(self) -> Array:
        return self._join([state[2] for state in self._states])

    def _intercept(self) -> Array:
        if self.problem.method != "irda":
            return self._join([state[2, -1] for state in self._states])
        return self._join([state[-1, 0] / (state[-1, 1] + _updates.EPS) for state in self._states])
