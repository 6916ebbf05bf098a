"""The mirror maps for positive and for sparse vectors."""

import math

import torch
from torch import Tensor

from torch_bilevel.geometry._constraints import Simplex
from torch_bilevel.geometry._mirror import MirrorMap
from torch_bilevel.geometry._numerics import widen


class Entropy(MirrorMap):
    """``ω(x) = Σ x log x`` on ``x > 0``: multiplicative updates, suited to the simplex.

    The modulus is 1 in the L1 norm where ``Σ x ≤ 1``. Entries stop at the least and greatest
    normal numbers of their dtype.

    Example:
        >>> Entropy().prox(torch.tensor([0.0, math.log(3)]), constraint=Simplex())
        tensor([0.2500, 0.7500])
    """

    separable = True
    positive = True

    def forward(self, x: Tensor) -> Tensor:
        return torch.xlogy(x, x).sum()

    def to_dual(self, x: Tensor) -> Tensor:
        return x.clamp(min=torch.finfo(x.dtype).tiny).log() + 1

    def from_dual(self, dual: Tensor) -> Tensor:
        return (dual - 1).exp().clamp(max=torch.finfo(dual.dtype).max)

    def _onto_simplex(self, dual: Tensor, ridge: float | Tensor, simplex: Simplex) -> Tensor:
        shares = simplex._by_rows(lambda rows: rows.softmax(-1), widen(dual))
        return (simplex.total * shares).to(dual.dtype)


class Burg(MirrorMap):
    """``ω(x) = −Σ log x`` on ``x > 0``, relative to which Poisson likelihoods are smooth.

    The modulus is 1 in the L1 norm where ``Σ x ≤ 1``. Without an upper bound, a long step has no
    minimiser, and raises.
    """

    separable = True
    positive = True

    def forward(self, x: Tensor) -> Tensor:
        return -x.log().sum()

    def to_dual(self, x: Tensor) -> Tensor:
        return -x.clamp(min=torch.finfo(x.dtype).tiny).reciprocal()

    def from_dual(self, dual: Tensor) -> Tensor:
        return torch.where(dual >= 0, math.inf, -dual.reciprocal())


class PNorm(MirrorMap):
    """``ω(x) = ‖x‖_p² / 2`` for ``1 < p ≤ 2``, with modulus ``p − 1`` in that norm.

    ``p = 1 + 1/ln n`` suits sparse solutions in ``n`` dimensions. Optimizers keep their state in
    double precision under it: ``x`` is a high power of the dual, and in single precision the
    small entries would underflow and never grow back.
    """

    symmetric = True
    _needs_double = True

    def __init__(self, p: float) -> None:
        super().__init__()
        if not 1 < p <= 2:
            raise ValueError(f"p must lie in (1, 2], where ω is strongly convex; got {p!r}")
        self.p = float(p)
        self.modulus = self.p - 1

    def extra_repr(self) -> str:
        return f"p={self.p}"

    def forward(self, x: Tensor) -> Tensor:
        peak = float(x.detach().abs().max()) or 1.0
        length: Tensor = peak * torch.linalg.vector_norm(x.double() / peak, self.p)
        return (length.square() / 2).to(x.dtype)

    def to_dual(self, x: Tensor) -> Tensor:
        return _half_squared_norm_gradient(x, self.p)

    def from_dual(self, dual: Tensor) -> Tensor:
        return _half_squared_norm_gradient(dual, self.p / (self.p - 1))


def _half_squared_norm_gradient(x: Tensor, p: float) -> Tensor:
    peak = float(x.detach().abs().max())
    if peak == 0:
        return x.clone()
    ratio = x.abs().double() / peak  # at most 1, so that no power overflows
    power = ratio ** (p - 1)
    return (power * (peak * (power * ratio).sum() ** (2 / p - 1))).to(x.dtype) * x.sign()
