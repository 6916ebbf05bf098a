"""The mirror maps for positive and for sparse vectors."""

import math

import torch
from torch import Tensor

from torch_bilevel.geometry._constraints import Simplex
from torch_bilevel.geometry._declarations import inherits, stock
from torch_bilevel.geometry._mirror import MirrorMap
from torch_bilevel.geometry._numerics import precise, widen
from torch_bilevel.geometry._part import ALIKE_UNLESS_SHAPED
from torch_bilevel.geometry._regularizers import present
from torch_bilevel.geometry._settings import number


@stock
class Entropy(MirrorMap):
    """``ω(x) = Σ x log x`` on ``x > 0``: multiplicative updates, suited to the simplex.

    The modulus is 1 in the L1 norm where ``Σ x ≤ 1``. Entries stop at the least and greatest
    normal numbers of their dtype.

    Example:
        >>> Entropy().prox(torch.tensor([0.0, math.log(3)]), constraint=Simplex())
        tensor([0.2500, 0.7500])
    """

    separable = positive = any_dtype = True
    uniform = ALIKE_UNLESS_SHAPED

    def forward(self, x: Tensor) -> Tensor:
        return torch.xlogy(x, x).sum()

    def to_dual(self, x: Tensor) -> Tensor:
        return x.clamp(min=torch.finfo(x.dtype).tiny).log() + 1

    def from_dual(self, dual: Tensor) -> Tensor:
        return (dual - 1).exp().clamp(max=torch.finfo(dual.dtype).max)

    def _onto_simplex(self, dual: Tensor, ridge: float | Tensor, simplex: Simplex) -> Tensor:
        if present(ridge) or not inherits(self, Entropy, "from_dual"):
            return super()._onto_simplex(dual, ridge, simplex)
        shares = simplex._by_rows(lambda rows: rows.softmax(-1), widen(dual))
        return (simplex.total * shares).to(dual.dtype)


@stock
class Burg(MirrorMap):
    """``ω(x) = −Σ log x`` on ``x > 0``, relative to which Poisson likelihoods are smooth.

    The modulus is 1 in the L1 norm where ``Σ x ≤ 1``. Without an upper bound, a long step has no
    minimiser, and raises.
    """

    separable = positive = any_dtype = True
    uniform = ALIKE_UNLESS_SHAPED

    def forward(self, x: Tensor) -> Tensor:
        return -x.log().sum()

    def to_dual(self, x: Tensor) -> Tensor:
        return -x.clamp(min=torch.finfo(x.dtype).tiny).reciprocal()

    def from_dual(self, dual: Tensor) -> Tensor:
        return torch.where(dual >= 0, math.inf, -dual.reciprocal())


@stock
class PNorm(MirrorMap):
    """``ω(x) = ‖x‖_p² / 2`` for ``1 < p ≤ 2``, with modulus ``p − 1`` in that norm.

    ``p = 1 + 1/ln n`` suits sparse solutions in ``n`` dimensions. Optimizers keep their state in
    double precision under it: ``x`` is a high power of the dual, and in single precision the
    small entries would underflow and never grow back.
    """

    symmetric = needs_double = infallible = any_dtype = True

    def __init__(self, p: float) -> None:
        super().__init__()
        self.p = p = number("p", p)
        if not 1 < p <= 2:
            raise ValueError(f"p must lie in (1, 2], where ω is strongly convex; got {p!r}")
        self.modulus = self.p - 1

    def extra_repr(self) -> str:
        return f"p={self.p}"

    def forward(self, x: Tensor) -> Tensor:
        peak = float(x.detach().abs().max()) or 1.0
        length: Tensor = peak * torch.linalg.vector_norm(precise(x) / peak, self.p)
        return (length.square() / 2).to(x.dtype)

    def to_dual(self, x: Tensor) -> Tensor:
        return _half_squared_norm_gradient(x, self.p)

    def from_dual(self, dual: Tensor) -> Tensor:
        return _half_squared_norm_gradient(dual, self.p / (self.p - 1))


def _half_squared_norm_gradient(x: Tensor, p: float) -> Tensor:
    peak = float(x.detach().abs().max())
    if peak == 0:
        return x.clone()
    ratio = precise(x.abs()) / peak  # at most 1, so that no power overflows
    power = ratio ** (p - 1)
    return (power * (peak * (power * ratio).sum() ** (2 / p - 1))).to(x.dtype) * x.sign()


@stock
class Power(MirrorMap):
    """``ω(x) = Σ |x|^p / p`` for ``p > 1``.

    With ``L1``, its prox is a threshold that is soft at ``p = 2`` and grows harder with ``p``:
    large entries are barely shrunk. The modulus is ``p − 1`` where no entry exceeds 1, and 0 for
    ``p > 2``. The dual is ``|x|^(p−1)``, which must fit the dtype: at ``p = 4`` in float32, entries
    below 1e-13 fade to zero, and those above 6e12 overflow.

    Example:
        >>> from torch_bilevel import L1
        >>> cubic = Power(4)
        >>> cubic.prox(cubic.to_dual(torch.tensor([0.9, -2.0, 10.0])), 1.0, L1())
        tensor([ 0.0000, -1.9129,  9.9967])
    """

    separable = symmetric = infallible = any_dtype = True
    uniform = ALIKE_UNLESS_SHAPED

    def __init__(self, p: float = 4.0) -> None:
        super().__init__()
        self.p = p = number("p", p)
        if not 1 < p < math.inf:
            raise ValueError(f"p must be finite and above 1, got {p!r}")
        self.modulus = self.p - 1 if p <= 2 else 0.0

    def extra_repr(self) -> str:
        return f"p={self.p}"

    def forward(self, x: Tensor) -> Tensor:
        return x.abs().pow(self.p).sum() / self.p

    def to_dual(self, x: Tensor) -> Tensor:
        return _signed_power(x, self.p - 1)

    def from_dual(self, dual: Tensor) -> Tensor:
        return _signed_power(dual, 1 / (self.p - 1))


def _signed_power(x: Tensor, exponent: float) -> Tensor:
    if exponent % 2 == 1:
        return x.pow(exponent)
    if exponent > 1 or x.requires_grad:
        return x.abs().pow(exponent).copysign(x)
    # As x·|x|^(exponent − 1), by exp and log: pow is several times slower, and more so at zero.
    # Dividing keeps p = 4 free of bias, since −1.5 is a float and −2/3 is not.
    limits = torch.finfo(x.dtype)
    return x.abs().clamp_(limits.tiny, limits.max).log_().div_(1 / (exponent - 1)).exp_().mul_(x)
