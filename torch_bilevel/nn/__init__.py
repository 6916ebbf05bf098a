"""For torch models: making a sparse one smaller and saving it, and a layer for sparse rows."""

from torch_bilevel._networks import coupled_channels, remove_dead_channels
from torch_bilevel.nn._average import copy_zeros
from torch_bilevel.nn._data import SparseDataset, sparse_collate
from torch_bilevel.nn._data import quiet_csr as quiet_csr  # for the packages above; not public
from torch_bilevel.nn._file import load, save
from torch_bilevel.nn._layer import SparseLinear

__all__ = [
    "SparseDataset",
    "SparseLinear",
    "copy_zeros",
    "coupled_channels",
    "load",
    "remove_dead_channels",
    "save",
    "sparse_collate",
]
