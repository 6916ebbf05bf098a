"""A training run on the compiled kernels."""

import math
from functools import partial
from typing import Any

import numpy as np

from torch_bilevel.linear import _kernels
from torch_bilevel.linear._problem import LOSSES, Array, Problem, Rows, Schedule, Task

_CACHE_LINE = 64


def _block_width(n_outputs: int) -> int:
    """The classes in a block: as many as a register holds, yet two blocks where that is of use."""
    if n_outputs == 1:
        return 1
    return 4 if n_outputs <= 8 else 8 if n_outputs <= 16 else 16


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """Zeros on cache lines of their own: no vector straddles two, and no threads share one."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + 2 * _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def _read_only(array: Array) -> Array:
    """Numba compiles apart for writable arrays; this makes a memory map and a copy one type."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


class FusedRun:
    """A ``Run`` whose tasks are one kernel call for each block of classes."""

    def __init__(self, problem: Problem, n_rows: int) -> None:
        self.problem, self.schedule = problem, Schedule(problem, n_rows)
        self.steps = 0
        self._penalty = 0.0
        self._width = width = _block_width(problem.n_outputs)
        self._like = (problem.dtype.type(0),) * width
        blocks = range(-(-problem.n_outputs // width))

        signs = np.zeros((problem.n_classes, len(blocks) * width), problem.dtype)
        signs[:, : problem.n_outputs] = problem.signs()
        self._signs = [block.copy() for block in np.hsplit(signs, len(blocks))]
        length = problem.n_features + 1
        shape = (length, 3, width) if problem.method == "irda" else (3, length, width)
        self._states = [_aligned_zeros(shape, problem.dtype) for _ in blocks]
        self._losses = [_aligned_zeros((width,), problem.dtype) for _ in blocks]

    def train(self, rows: Rows, order: Array) -> list[Task]:
        problem, schedule, matrix = self.problem, self.schedule, rows.matrix
        steps = schedule.table(self.steps, -(-len(order) // schedule.batch_size))
        indices = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
        arrays = (matrix.data, indices, matrix.indptr, rows.labels.view(np.uint32), rows.weights)
        data = (self._like, tuple(map(_read_only, arrays)), order, schedule.batch_size)
        settings = (steps, schedule.gradient_scale, LOSSES.index(problem.loss), problem.l2)
        room = min(matrix.nnz, schedule.batch_size * int(np.diff(matrix.indptr).max())) + 1

        tasks: list[Task] = []
        for signs, state, losses in zip(self._signs, self._states, self._losses, strict=True):
            common = (*data, signs, *settings, state)
            if problem.method == "irda":
                own = (self._penalty, np.empty(room, np.uint32), losses)
                tasks.append(partial(_kernels.dual_averaging, *common, *own))
            else:
                tasks.append(partial(_kernels.mirror_descent, *common, losses))
        self.steps += len(steps)
        self._penalty += float(steps[:, 2].sum())
        return tasks

    def pop_loss(self) -> float:
        total = np.concatenate(self._losses)[: self.problem.n_outputs].sum(dtype=np.float64)
        for losses in self._losses:
            losses.fill(0)
        return float(total)

    def weights(self) -> Array:
        problem, width = self.problem, self._width
        if problem.method != "irda":
            return np.hstack([state[2] for state in self._states])[:, : problem.n_outputs]
        out = np.empty((problem.n_features + 1, len(self._states) * width), problem.dtype)
        for block, state in enumerate(self._states):
            _kernels.dual_averaging_weights(
                self._like, state, self._penalty, problem.l2, out, block * width
            )
        return out[:, : problem.n_outputs]
