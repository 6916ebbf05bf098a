"""A penalty rule that needs no tuning: keep the two relative residuals equal.

A large β makes ``M̄x − y`` small but moves ``x`` slowly, and a small one does the opposite. Each
residual is measured against its own variable, so scaling ``f`` or ``M`` only scales the best β.
"""

import math

import torch

from torch_bilevel.geometry import norm
from torch_bilevel.optim.methods._isad._state import Splitting
from torch_bilevel.optim.methods._isad._vector import OperatorTerm
from torch_bilevel.optim.solvers import probe

# The residuals oscillate, so they are summed over this many steps. It also saves factorisations.
_PERIOD = 5
_LARGEST_CHANGE = 10.0
# β stays within these multiples of ``γ`` over the mean square of the operator's rows.
_LOWEST, _HIGHEST = 1e-4, 1e8
# A residual within this many roundings of zero says nothing.
_ROUNDINGS = 16
# ``y`` is hopping if it moves by the first share of its size, while ``M̄x − y`` keeps the second.
_HOP, _STALL = 0.1, 0.9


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
