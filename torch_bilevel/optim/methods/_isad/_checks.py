"""What ISAD asks of its options and groups, and of the first sample, once that has a shape."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_bilevel.geometry import Euclidean
from torch_bilevel.optim.core import Group, require, require_choice, require_non_negative
from torch_bilevel.optim.methods._isad._operators import MatrixFreeOperator, Operator
from torch_bilevel.optim.methods._isad._penalty import ORACLES, RULES
from torch_bilevel.optim.methods._isad._state import Splitting

_P = ("regularizer", "constraint")
_FIRST_GROUP_ONLY = (*_P, "penalty", "penalty_rule", "penalty_slack", "sampling_power")


def check_options(group: Group) -> None:
    require_non_negative(group, "lr", "outer_weight", "outer_power", "sampling_power")
    for name in ("penalty", "penalty_slack"):
        require(group, name, lambda v: 0 < v < math.inf, "positive and finite")
    require_choice("penalty_rule", group["penalty_rule"], RULES)
    if group["penalty_rule"] in ORACLES:
        wanted = 'above 1, except with penalty_rule="fixed" or "balanced"'
        require(group, "sampling_power", lambda power: power > 1, wanted)


def check_geometry(group: Group) -> None:
    mirror = group["mirror"]
    if mirror.adaptive:
        raise ValueError(f"ISAD needs a mirror map that stays the same, and {mirror} changes")
    if group["penalty_rule"] != "general" and not mirror.euclidean:
        raise ValueError(
            f'mirror={mirror} needs penalty_rule="general"; the other rules are Euclidean'
        )
    Euclidean().check_prox(group["regularizer"], group["constraint"])


def as_further_group(given: dict[str, Any], first: Group) -> dict[str, Any]:
    shared = {name: None if name in _P else first[name] for name in _FIRST_GROUP_ONLY}
    for name, value in shared.items():
        if given.get(name, value) != value:
            raise ValueError(
                f"only ISAD's first group takes {name}, since the operator sees no other; "
                "a smooth term on other parameters can go in the outer closure"
            )
    return given | shared


def seen_tensors(params: list[Tensor], state: Splitting) -> list[int]:
    """The trainable tensors, or the frozen ones too if the first sample has columns for them."""
    filled = [index for index, p in enumerate(params) if p.numel()]
    trainable = [index for index in filled if params[index].requires_grad]
    if state.matrix_free:
        return trainable
    shape = tuple(state.mean.shape)
    for choice in (trainable, filled):
        if len(shape) == 2 and shape[0] and shape[1] == sum(params[i].numel() for i in choice):
            return choice
    raise ValueError(
        f"a sample of the operator has the shape {shape}, but must be a matrix with "
        f"{sum(params[i].numel() for i in trainable)} columns, one for each trainable entry of "
        "the first group. Any other kind of sample needs matvec"
    )


def first_multiplier(group: Group, operator: Operator, shape: torch.Size, is_fixed: bool) -> Tensor:
    """``z_0 = 0``, in the shape that ``P`` is to see, once operator and ``P`` are known to fit."""
    parts = [group[name] for name in _P if group[name] is not None]
    z = torch.zeros(operator.out_shape, dtype=torch.float64, device=operator.mean.device)
    if isinstance(operator, MatrixFreeOperator):
        operator.check_linear(averaged=not is_fixed)
    elif operator.rows == operator.columns and any(part.per_tensor for part in parts):
        z = z.reshape(shape)
    # A flat output of matrices has no rows for `dim` to count.
    flattened = z.ndim == 1 and not isinstance(operator, MatrixFreeOperator)
    flattened &= any(p.ndim > 1 for p in group["params"] if p.requires_grad)
    for part in parts:
        try:
            if part.per_tensor and flattened:
                raise ValueError(f"{part} needs each tensor's shape")
            part.check_shape(z)
        except ValueError as error:
            raise ValueError(
                f"{part} does not fit the operator's output, of shape {tuple(z.shape)}; "
                "a matvec can give that any shape"
            ) from error
    return z
