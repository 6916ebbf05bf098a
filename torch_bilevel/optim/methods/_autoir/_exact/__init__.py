"""AutoIR with exact gradients: it learns the curvature, and follows the path of ``f + λ h``.

The arithmetic is NumPy's, in double precision, on all the parameters as one vector. Arrays are
replaced and never changed in place, so a checkpoint may share them.
"""

from torch_bilevel.optim.methods._autoir._exact._curvature import Curvature
from torch_bilevel.optim.methods._autoir._exact._dilation import DilationSearch
from torch_bilevel.optim.methods._autoir._exact._flat import Array, FlatSpace
from torch_bilevel.optim.methods._autoir._exact._path import Path, rank_limit
from torch_bilevel.optim.methods._autoir._exact._secant import SecantSearch
from torch_bilevel.optim.methods._autoir._exact._stage import Sample

__all__ = [
    "Array",
    "Curvature",
    "DilationSearch",
    "FlatSpace",
    "Path",
    "Sample",
    "SecantSearch",
    "rank_limit",
]
