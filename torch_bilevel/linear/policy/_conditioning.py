"""Put rows of any scale where a first-order method can work, and the weights back afterwards.

Text features pass through untouched. Tables often cannot: a large mean hides the differences
between rows, and a column in large units hides the other columns.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from torch_bilevel.linear.kernels import Array, Weights

SAMPLE_ROWS = 1000


class Conditioner:
    """An affine change of some columns, measured on evenly spaced rows of a CSR matrix.

    Args:
        matrix: The rows to measure.
        by_column: If false, only the unit that all columns share may change.

    Attributes:
        row_norm: The median norm of a changed row, which is the unit of ``lr`` and ``strength``.
        density: The share of the changed rows' entries that are not zero.
    """

    def __init__(self, matrix: Any, by_column: bool = True) -> None:
        sample = matrix[:: max(1, matrix.shape[0] // SAMPLE_ROWS)].astype(np.float64)
        sample.sum_duplicates()
        sample.eliminate_zeros()
        unchanged: tuple[Array, Array, Array] = np.empty(0, np.intp), np.empty(0), np.empty(0)
        self._columns, self._means, self._factors = _measure(sample) if by_column else unchanged
        self.n_features, self.dtype, self._unit = matrix.shape[1], matrix.dtype, 1.0
        changed = self.transform(sample)
        self.density = changed.nnz / max(1, changed.shape[0] * changed.shape[1])
        starts = changed.indptr[:-1][np.diff(changed.indptr) > 0]
        squares = np.add.reduceat(changed.data**2, starts) if len(starts) else [1.0]
        self.row_norm = float(np.sqrt(np.median(squares)))
        # Beyond these, squared gradients drown in AdaGrad's eps or overflow a float32.
        if not 1e-3 < self.row_norm < 1e9:
            self._unit, self.row_norm = self.row_norm, 1.0
        self._sample = changed if self._unit == 1 else changed / self._unit

    def curvature(self, batch_size: int) -> float:
        """How fast a batch's mean squared score can curve, in units of ``row_norm``."""
        rows = self._sample / self.row_norm
        direction = np.random.default_rng(0).random(rows.shape[1])
        for _ in range(20):  # the power method
            direction = rows.T @ (rows @ direction) / (np.linalg.norm(direction) or 1.0)
        total = np.linalg.norm(direction) + np.square(rows.data).sum() / batch_size
        return float(total / rows.shape[0]) or 1.0

    def transform(self, matrix: Any) -> Any:
        """The changed matrix. The one given is never written to."""
        if not len(self._columns) and self._unit == 1:
            return matrix
        centred = self._means != 0
        n_rows, n_centred = matrix.shape[0], centred.sum()
        shift = sp.csr_matrix(
            (
                np.tile(self._means[centred].astype(matrix.dtype), n_rows),
                np.tile(self._columns[centred], n_rows),
                np.arange(n_rows + 1) * n_centred,
            ),
            shape=matrix.shape,
        )
        changed = matrix - shift
        changed.data *= (self._by_column(self._factors, 1) / self._unit)[changed.indices]
        return changed

    def restore(self, model: Weights) -> Weights:
        """Turn a model of the changed columns into the same model of the original ones."""
        if not len(self._columns) and self._unit == 1:
            return model
        means, factors = self._by_column(self._means, 0), self._by_column(self._factors, 1)
        values = model.values * factors[model.features] / self._unit
        shift = np.bincount(model.outputs, values * means[model.features], len(model.intercept))
        return model._replace(values=values, intercept=model.intercept - shift)

    def adapt(self, model: Weights) -> Weights:
        """The reverse of ``restore``."""
        means, factors = self._by_column(self._means, 0), self._by_column(self._factors, 1)
        shift = np.bincount(
            model.outputs, model.values * means[model.features], len(model.intercept)
        )
        values = model.values / factors[model.features] * self._unit
        return model._replace(values=values, intercept=model.intercept + shift)

    def forget_rows(self) -> None:
        """Drop the sample, which only ``curvature`` reads, so that no pickle holds the data."""
        self._sample = None

    def _by_column(self, values: Array, otherwise: float) -> Array:
        spread = np.full(self.n_features, otherwise, float)
        spread[self._columns] = values
        return spread


def _measure(sample: Any) -> tuple[Array, Array, Array]:
    """The columns to change, what to subtract from each, and what to multiply it by."""
    n_rows = sample.shape[0]
    counts = np.bincount(sample.indices)
    columns = np.flatnonzero(counts)
    counts = counts[columns]
    squares = np.bincount(sample.indices, sample.data**2)[columns]

    # Centring only columns that are mostly filled at most doubles the matrix.
    filled = counts > n_rows / 2
    block = sample[:, columns[filled]].toarray()
    means, sizes = np.zeros(len(columns)), np.sqrt(squares / counts)
    means[filled] = block.mean(axis=0)
    sizes[filled] = (block - block[0]).std(axis=0)  # exactly zero for a constant

    varies = sizes > 0
    relative = np.ones(len(columns))
    if varies.any():
        relative[varies] = sizes[varies] / np.median(sizes[varies])
    outliers = np.where(filled, (relative > 10) | (relative < 1 / 30), relative > 100)
    if outliers.any():
        chosen = filled | outliers
        return columns[chosen], means[chosen], 1 / relative[chosen]
    chosen = filled & (means @ means > squares.sum() / n_rows / 2)
    return columns[chosen], means[chosen], np.ones(chosen.sum())
