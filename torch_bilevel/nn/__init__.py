"""For torch models: a layer for sparse rows, its data loading, and removing dead channels."""

from torch_bilevel._networks import coupled_channels, remove_dead_channels
from torch_bilevel.nn._data import SparseDataset, sparse_collate
from torch_bilevel.nn._data import quiet_csr as quiet_csr  # for the packages above; not public
from torch_bilevel.nn._layer import SparseLinear

__all__ = [
    "SparseDataset",
    "SparseLinear",
    "coupled_channels",
    "remove_dead_channels",
    "sparse_collate",
]
