"""The adaptive penalty oracles, Algorithms 3 and 4, and the σ that both divide by."""

import math
import warnings
from typing import NamedTuple

from torch_bilevel.geometry import norm
from torch_bilevel.optim.core import entries
from torch_bilevel.optim.methods._isad._operators import Operator
from torch_bilevel.optim.methods._isad._state import Splitting

ORACLES = ("bounded", "general")
RULES = (*ORACLES, "balanced", "fixed")

# β grows like the square of the condition number. Above the first, a mean counts as singular.
# Below the second it never does, and between them its sampling error decides.
_WORST_CONDITION, _SAFE_CONDITION = 1e4, 30.0
# An iterative estimate of σ is repeated when the samples have grown by this factor.
_REMEASURE_AT = 1.25
_PATIENCE = 20

_WAY_OUT = (
    'That is outside the theory of the adaptive penalties: use penalty_rule="balanced", or '
    'penalty_rule="fixed"'
)


class Secant(NamedTuple):
    """What Algorithm 4 measures between ``x_t`` and ``x_{t+1}``."""

    zeta: float
    xi: float
    rho: float


def bounded_oracle(beta: float, sigma: float, gamma: float, slack: float) -> float:
    """Algorithm 3, with its test multiplied by ``σβ/γ²``."""
    ratio = sigma * beta / gamma
    if sigma == 0 or 40 * (1 + slack / 2) < ratio * (ratio + 1) < 40 * (1 + 2 * slack):
        return beta
    return gamma * (math.sqrt(1 + 160 * (1 + slack)) - 1) / (2 * sigma)


def general_oracle(state: Splitting, secant: Secant | None, sigma: float, slack: float) -> None:
    """Algorithm 4. There is no secant where ``x`` has moved by no more than rounding."""
    if secant is None:
        return
    state.zeta, state.xi = max(state.zeta, secant.zeta), max(state.xi, secant.xi)
    if sigma and secant.rho * state.beta * sigma <= 32 * (state.zeta + state.xi + slack):
        state.beta *= 2


def measure_sigma(state: Splitting, operator: Operator, changed: bool, is_fixed: bool) -> float:
    """Return ``λ_min`` of the completed ``M̄ᵀM̄``, or 0, which holds β, if that seems singular."""
    if operator.rows > operator.columns:
        raise ValueError(
            f"the operator is tall: it maps {operator.columns} unknowns to {operator.rows} "
            f"values. {_WAY_OUT}"
        )
    due = operator.is_exact or is_fixed or state.samples >= _REMEASURE_AT * state.measured_at
    if not state.measured_at or (changed and due):
        (state.least, state.greatest), state.measured_at = operator.spectrum(), state.samples
    singular = state.least <= state.greatest / _tolerable_condition(state, is_fixed) ** 2
    if singular and is_fixed:
        raise ValueError(f"the operator is rank-deficient, or too nearly so. {_WAY_OUT}")
    state.singular_steps = state.singular_steps + 1 if singular else 0
    if state.singular_steps == _PATIENCE:  # the first few samples may be singular by chance
        warnings.warn(
            f"after {state.samples} samples the operator's mean cannot be told from a "
            f"rank-deficient one, so the penalty is held at {state.beta:g}. {_WAY_OUT}",
            RuntimeWarning,
            stacklevel=2,
        )
    sigma = operator.complete(state, renew=not singular)
    return 0.0 if singular else sigma


def _tolerable_condition(state: Splitting, is_fixed: bool) -> float:
    """Noise lifts a zero singular value to about the standard error of the mean."""
    if is_fixed or (state.samples > 1 and not state.spread):
        return _WORST_CONDITION
    if state.samples == 1:
        return _SAFE_CONDITION
    error = math.sqrt(state.spread / (state.samples - 1) / state.measured_at)
    return min(max(norm(entries(state.mean)) / (3 * error), _SAFE_CONDITION), _WORST_CONDITION)
