"""Mirror maps, regularizers and constraints. Geometry knows no method.

The names that are imported here but left out of ``__all__`` serve the rest of this library.
"""

from torch_bilevel.geometry._affine import AffineSet, Halfspace, Hyperplane
from torch_bilevel.geometry._check import check_mirror_map
from torch_bilevel.geometry._check_parts import check_constraint, check_regularizer
from torch_bilevel.geometry._constraints import (
    Box,
    Constraint,
    L1Ball,
    L2Ball,
    NonNegative,
    Simplex,
    Spectrahedron,
)
from torch_bilevel.geometry._lowest import lowest_point as lowest_point
from torch_bilevel.geometry._maps import Burg, Entropy, PNorm, Power
from torch_bilevel.geometry._mirror import MirrorMap
from torch_bilevel.geometry._nonconvex import L0, MCP, SCAD, LowRank, Lp, TopK
from torch_bilevel.geometry._numerics import norm as norm
from torch_bilevel.geometry._numerics import soft_threshold as soft_threshold
from torch_bilevel.geometry._numerics import widest_dtype as widest_dtype
from torch_bilevel.geometry._part import Part
from torch_bilevel.geometry._polynomial import Polynomial
from torch_bilevel.geometry._quadratic import AdaGrad, Euclidean
from torch_bilevel.geometry._regularizers import (
    L1,
    L2,
    ElasticNet,
    GroupL1,
    Nuclear,
    Regularizer,
    SparseGroupL1,
)
from torch_bilevel.geometry._roots import Bracket as Bracket
from torch_bilevel.geometry._structured import SLOPE, TotalVariation
from torch_bilevel.geometry._subgradient import subgradient as subgradient
from torch_bilevel.geometry._violation import constraint_violation

__all__ = [
    "L0",
    "L1",
    "L2",
    "MCP",
    "SCAD",
    "SLOPE",
    "AdaGrad",
    "AffineSet",
    "Box",
    "Burg",
    "Constraint",
    "ElasticNet",
    "Entropy",
    "Euclidean",
    "GroupL1",
    "Halfspace",
    "Hyperplane",
    "L1Ball",
    "L2Ball",
    "LowRank",
    "Lp",
    "MirrorMap",
    "NonNegative",
    "Nuclear",
    "PNorm",
    "Part",
    "Polynomial",
    "Power",
    "Regularizer",
    "Simplex",
    "SparseGroupL1",
    "Spectrahedron",
    "TopK",
    "TotalVariation",
    "check_constraint",
    "check_mirror_map",
    "check_regularizer",
    "constraint_violation",
]
