"""The rules for β: the paper's Algorithms 3 and 4 with the σ that both divide by, and our own.

A large β makes ``M̄x − y`` small but moves ``x`` slowly, and a small one does the opposite. The
balanced rule keeps those two residuals equal. Each is measured against its own variable, so
scaling ``f`` or ``M`` only scales the best β.
"""

import math
import warnings
from typing import NamedTuple

import torch

from torch_bilevel.geometry import norm
from torch_bilevel.optim.core import entries
from torch_bilevel.optim.methods._isad._operators import Operator, OperatorTerm
from torch_bilevel.optim.methods._isad._state import Splitting
from torch_bilevel.optim.solvers import probe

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
# The residuals oscillate, so they are summed over this many steps. It also saves factorisations.
_PERIOD = 5
_LARGEST_CHANGE = 10.0
# β stays within these multiples of ``γ`` over the mean square of the operator's rows.
_LOWEST, _HIGHEST = 1e-4, 1e8
# A residual within this many roundings of zero says nothing.
_ROUNDINGS = 16
# ``y`` is hopping if it moves by the first share of its size, while ``M̄x − y`` keeps the second.
_HOP, _STALL = 0.1, 0.9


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
    """Noise lifts a zero singular value to about the standard error of the mean.

    Under very heavy noise, a singular operator may at first show only as a β that keeps growing.
    """
    if is_fixed or (state.samples > 1 and not state.spread):
        return _WORST_CONDITION
    if state.samples == 1:
        return _SAFE_CONDITION
    error = math.sqrt(state.spread / (state.samples - 1) / state.measured_at)
    return min(max(norm(entries(state.mean)) / (3 * error), _SAFE_CONDITION), _WORST_CONDITION)


def tally(state: Splitting, image: torch.Tensor, earlier_y: torch.Tensor) -> None:
    """Add a step to the sums of squares. ``image`` is ``M̄x`` after it."""
    sizes = {
        "primal": state.residuals["feasibility"],
        "dual": state.residuals["subgradient"],
        "image": max(norm(image), norm(state.y)),
        "z": norm(state.z),
        "hop": norm(state.y - earlier_y) if earlier_y.numel() else 0.0,
    }
    sums = state.balance
    totals = {name: math.hypot(sums.get(name, 0.0), size) for name, size in sizes.items()}
    state.balance = sums | totals | {"steps": sums.get("steps", 0) + 1}


def rebalance(state: Splitting, coupling: OperatorTerm) -> None:
    """At the end of a period, set β from its sums, and empty them."""
    sums, operator, block = state.balance, coupling.operator, coupling.vector.blocks[0]
    if sums["steps"] < _PERIOD:
        return
    floor, rounding = sums.get("floor", 0.0), _ROUNDINGS * operator.eps
    scale = norm(operator.adjoint(probe([operator.rows], state.z.device))) / operator.rows**0.5
    lost = rounding * scale * norm(coupling.vector.x)
    primal = max(sums["primal"] / sums["image"] if sums["primal"] > lost else 0.0, rounding)
    dual = max(sums["dual"] / sums["z"] if sums["z"] else 0.0, rounding)
    change = min(max(math.sqrt(primal / dual), 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
    if sums["primal"] <= lost and sums["dual"] <= max(state.beta * lost, rounding * sums["z"]):
        change = 1.0
    # Under a nonconvex P, too small a β leaves no fixed point, and y hops between supports.
    parts = (block.group[name] for name in ("regularizer", "constraint"))
    if any(part is not None and not part.convex for part in parts):
        has_stalled = sums["primal"] > _STALL * sums.get("earlier primal", math.inf)
        if has_stalled and sums["hop"] > _HOP * sums["image"]:
            floor = 2 * state.beta
    if scale:
        unit, highest = 1 / (block.step_size * scale**2), min(_HIGHEST, operator.eps ** (-2 / 3))
        state.beta = min(max(change * state.beta, floor, _LOWEST * unit), highest * unit)
    state.balance = {"floor": floor, "earlier primal": sums["primal"]}
