"""The sequences ``α_t`` and ``γ_t``, and the conditions of the paper's Theorem 1 on them."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

from torch_bilevel.optim.core import Group

Terms: TypeAlias = Callable[[int], float] | Iterable[float]
_Kept: TypeAlias = Callable[[int], float] | tuple[float, ...] | None

# The relative error that a term may have, as one that was computed in single precision does.
_ROUNDING = 1e-6


class Policy(NamedTuple):
    """The user's sequences. One that is None is that of the paper's (4.3), (4.13) and (4.20)."""

    alpha: _Kept = None
    gamma: _Kept = None

    @classmethod
    def of(cls, alpha: Terms | None, gamma: Terms | None) -> "Policy":
        return cls(_kept("alpha", alpha), _kept("gamma", gamma))

    @property
    def is_own(self) -> bool:
        return self.alpha is not None or self.gamma is not None

    def has_term(self, t: int) -> bool:
        return not self.is_own or all(len(each) >= t for each in self if isinstance(each, tuple))

    def alpha_at(self, t: int) -> float:
        return 2 / (t + 1) if self.alpha is None else _term("alpha", self.alpha, t)

    def at(self, group: Group, t: int) -> tuple[float, float]:
        """``α_t`` and ``γ_t``."""
        if self.gamma is not None:
            return self.alpha_at(t), _term("gamma", self.gamma, t)
        gamma = 4 / (float(group["lr"]) * t * (t + 1)) + 2 * float(group["damping"]) / math.sqrt(t)
        return self.alpha_at(t), gamma / group["mirror"].modulus

    def check(self, group: Group, t: int) -> None:
        """Raise unless term ``t`` meets the conditions, with ``L = 1/lr``."""
        (alpha, gamma), mu = self.at(group, t), group["strong_convexity"]
        if not (alpha == 1 if t == 1 else 0 < alpha < 1):
            raise ValueError(f"alpha must be 1 at t = 1 and then in (0, 1), got {alpha} at t = {t}")
        if not (0 < gamma < math.inf or (gamma == 0 and mu)):
            raise ValueError(f"gamma must be positive and finite, got {gamma} at t = {t}")
        smoothness = 1 / float(group["lr"])
        if not group["mirror"].modulus * (mu + gamma) > smoothness * alpha**2:
            raise ValueError(
                f"alpha = {alpha:g} and gamma = {gamma:g} at t = {t} break condition (3.6), "
                f"ν(μ + γ) > L α², with L = 1/lr = {smoothness:g}. Raise gamma, or set lr to 1/L"
            )
        if t == 1:
            return
        # γ_t/Γ_t is unchanged exactly if γ_t is this.
        steady = (1 - alpha) * self.at(group, t - 1)[1]
        if gamma < steady * (1 - _ROUNDING):
            raise ValueError(
                f"gamma = {gamma:g} at t = {t} breaks conditions (3.7) and (3.13): it must be at "
                f"least (1 − α_t) γ_(t−1) = {steady:g}"
            )
        if gamma > steady * (1 + _ROUNDING) and not getattr(group["constraint"], "bounded", False):
            raise ValueError(
                f"gamma = {gamma:g} at t = {t} breaks condition (3.7): it must be (1 − α_t) "
                f"γ_(t−1) = {steady:g}. Condition (3.13) allows more only in a bounded constraint"
            )


def _kept(name: str, terms: Terms | None) -> _Kept:
    if terms is None or callable(terms):
        return terms
    if not hasattr(terms, "__len__") or isinstance(terms, str) or getattr(terms, "ndim", 1) == 0:
        raise TypeError(f"{name} must be a function of t, or a list of numbers; got {terms!r}")
    return tuple(map(float, terms))


def _term(name: str, terms: Callable[[int], float] | tuple[float, ...], t: int) -> float:
    if callable(terms):
        return float(terms(t))
    if t > len(terms):
        raise ValueError(f"{name} has {len(terms)} terms, and the run needs term {t}")
    return terms[t - 1]
