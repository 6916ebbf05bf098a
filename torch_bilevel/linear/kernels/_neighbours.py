"""What a block of classes needs of the data, when there are thousands of classes.

A class is told from the rest by its own rows and by its neighbours, the rows most like them. The
other rows score far below its margin, and a sample of them is enough to keep them there. Nearly all
of its weights lie on columns that its own rows and its nearest neighbours have, or on common ones.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torch_bilevel.linear.kernels._problem import BLOCK, Array

_COMMON_COLUMNS = 1000  # every block has these
_TELLING_COLUMNS = 64  # of a class, by which its neighbours are found
_NEIGHBOURS, _LEAST_NEIGHBOURS = 10, 60  # for each row of a class, and for the class
_NEAREST = 10  # neighbours, whose columns the class may use


class Neighbourhood(NamedTuple):
    """A block's own rows with their neighbours, and the columns on which it may have weights."""

    rows: Array
    columns: Array


def neighbourhoods(matrix: Any, members: Any) -> Iterator[Neighbourhood]:
    """For each block. ``members`` is a CSR matrix that marks each class's rows."""
    by_column = matrix.T.tocsr()
    common = _largest(np.diff(by_column.indptr), _COMMON_COLUMNS)
    for first in range(0, members.shape[0], BLOCK):
        own = members[first : first + BLOCK]
        sizes = np.diff(own.indptr)
        sums = own.astype(matrix.dtype) @ matrix
        for start, stop in zip(sums.indptr, sums.indptr[1:], strict=False):
            values = sums.data[start:stop]
            values[_largest(-np.abs(values), len(values) - _TELLING_COLUMNS)] = 0
        sums.eliminate_zeros()
        likeness = (sums @ by_column).toarray()
        near, nearest = [own.indices], [own.indices]
        for size, alike in zip(sizes[sizes > 0], likeness[sizes > 0], strict=True):
            near.append(_largest(alike, size + max(_LEAST_NEIGHBOURS, _NEIGHBOURS * size)))
            nearest.append(near[-1][_largest(alike[near[-1]], size + _NEAREST)])
        used = np.zeros(matrix.shape[1], bool)
        used[common] = used[matrix[np.concatenate(nearest)].indices] = True
        yield Neighbourhood(np.unique(np.concatenate(near)), np.flatnonzero(used))


def _largest(values: Array, count: int) -> Array:
    """The places of the largest values, in no order."""
    if not 0 < count < len(values):
        return np.arange(len(values) * (count > 0))
    return np.argpartition(-values, count)[:count].copy()
