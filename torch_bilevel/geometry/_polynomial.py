"""The radial mirror map for losses of high-order growth."""

from collections.abc import Sequence
from itertools import zip_longest
from numbers import Real

import torch
from torch import Tensor

from torch_bilevel.geometry._declarations import inherits, stock
from torch_bilevel.geometry._mirror import MirrorMap
from torch_bilevel.geometry._numerics import norm, precise
from torch_bilevel.geometry._roots import newton_root
from torch_bilevel.geometry._settings import non_negative

_LAST_CHANGE = 1e-15  # relative to the radius


@stock
class Polynomial(MirrorMap):
    """``ω(x) = Σ a_i (3i+7)/(i+2) · ‖x‖^(i+2)``, for losses that grow faster than a quadratic.

    Its divergence is at least ``(p(‖x‖) + p(‖y‖))/2 · ‖x − y‖²``, for ``p(u) = Σ a_i u^i``.

    Args:
        coefficients: ``a_0, a_1, …``: non-negative, and not all zero.

    References:
        Davis, Drusvyatskiy and MacPhee, "Stochastic model-based minimization under high-order
        growth", equation (3.5).
    """

    symmetric = radial = infallible = any_dtype = True

    def __init__(self, coefficients: Sequence[float]) -> None:
        super().__init__()
        self.coefficients = _coefficients("coefficients", coefficients)
        if not any(self.coefficients):
            raise ValueError(f"Polynomial needs a positive coefficient, got {coefficients!r}")
        self.modulus = 7 * self.coefficients[0]

    @classmethod
    def from_lipschitz(cls, growth: Sequence[float]) -> "Polynomial":
        """The map for a loss whose squared Lipschitz constant grows like a polynomial ``p``.

        By Proposition 3.2, the models then satisfy the Lipschitz assumption (A4) if::

            f(x) − f(y) ≤ L · ‖x − y‖ · √((p(‖x‖) + p(‖y‖)) / 2)

        Args:
            growth: The coefficients of ``p``, from the constant up.

        Example:
            >>> Polynomial.from_lipschitz([1, 0, 1])  # a slope that grows like ‖x‖
            Polynomial(coefficients=[1.0, 0.0, 1.0])
        """
        return cls(_coefficients("growth", growth))

    @classmethod
    def from_composite(
        cls, *, curvature: Sequence[float] = (), jacobian: Sequence[float] = ()
    ) -> "Polynomial":
        """The map for ``ProxLinear``, from the growth of its residuals ``c``.

        For an ``L₁``-Lipschitz loss of the residuals, the first bound gives the accuracy (A2) with
        ``τ = 4/3 · L₁L₂`` (Proposition 3.4), and the second gives (A4) with ``L = √2 · L₁L₃``
        (Proposition 3.5). Given both, this is the sum of the two maps, which has both::

            ‖∇c(x) − ∇c(y)‖ ≤ L₂ · ‖x − y‖ · (p(‖x‖) + p(‖y‖))
            ‖∇c(x)‖ ≤ L₃ · √q(‖x‖)

        Args:
            curvature: The coefficients of ``p``, from the constant up.
            jacobian: Those of ``q``.

        Example:
            >>> Polynomial.from_composite(curvature=[1], jacobian=[0, 0, 13])
            Polynomial(coefficients=[1.0, 0.0, 1.0])
        """
        p, q = _coefficients("curvature", curvature), _coefficients("jacobian", jacobian)
        # Proposition 3.5's map lacks the factor 3i + 7.
        pairs = enumerate(zip_longest(p, q, fillvalue=0.0))
        return cls([a + b / (3 * i + 7) for i, (a, b) in pairs])

    def extra_repr(self) -> str:
        return f"coefficients={list(self.coefficients)}"

    def forward(self, x: Tensor) -> Tensor:
        radius = precise(x).norm()
        terms = [c / (i + 2) * radius ** (i + 2) for i, c in self._terms()]
        return torch.stack(terms).sum().to(x.dtype)

    def to_dual(self, x: Tensor) -> Tensor:
        radius = precise(x).norm()
        stretch: Tensor = precise(x) * sum(c * radius**i for i, c in self._terms())
        return stretch.to(x.dtype)

    def from_dual(self, dual: Tensor) -> Tensor:
        return self._along(dual, 0.0)

    def _terms(self) -> list[tuple[int, float]]:
        """``(i, c)`` such that ``∇ω(x) = Σ c ‖x‖^i x``."""
        return [(i, a * (3 * i + 7)) for i, a in enumerate(self.coefficients) if a]

    def _invert(self, dual: Tensor, ridge: float | Tensor) -> Tensor:
        if inherits(self, Polynomial, "from_dual"):
            return self._along(dual, float(ridge))
        return super()._invert(dual, ridge)

    def _along(self, dual: Tensor, ridge: float) -> Tensor:
        length = norm(dual)
        if length == 0:
            return dual.clone()
        terms = [*self._terms(), (0, ridge)]

        def descend(radius: float) -> tuple[float, bool]:
            excess = sum(c * radius ** (i + 1) for i, c in terms) - length
            change = excess / sum(c * (i + 1) * radius**i for i, c in terms)
            return radius - change, change > _LAST_CHANGE * (radius - change)

        # Each term alone bounds the radius, and from above Newton's method cannot overshoot.
        bound: float = min((length / c) ** (1 / (i + 1)) for i, c in terms if c)
        return dual * (newton_root(descend, bound) / length)


def _coefficients(name: str, values: Sequence[float]) -> tuple[float, ...]:
    if isinstance(values, Real) or getattr(values, "ndim", 1) == 0:
        raise TypeError(f"{name} must be a sequence of numbers, got {values!r}")
    return tuple(non_negative(f"each entry of {name}", value) for value in values)
