"""A group's options: what they mean together, and what is refused."""

import re
from numbers import Integral
from typing import Any

from torch_bilevel.optim.core import (
    Group,
    check_geometry,
    check_schedule,
    refuse_long_tensors,
    require,
    require_non_negative,
)
from torch_bilevel.optim.methods._iradamw._adamw import prox_map

CHANNELS = "channels"
# The options that say what zeros are wanted.
TARGET = ("sparsity", "pattern", "total_steps", "keep_zeros", "norm_power", "density_power")
# Groups have these only under a target of multiply-adds. The first group's cuts are the numbers of
# channels that the sets lose.
FLOPS, CUTS = "flops", "channel_cuts"
_ROUND_TO = 8
_SAME_SHARE = 1e-3


def n_of_m(pattern: Any) -> tuple[int, int] | None:
    match = re.fullmatch(r"([0-9]+):([0-9]+)", pattern) if isinstance(pattern, str) else None
    return (int(match[1]), int(match[2])) if match else None


def wants_zeros(group: Group) -> bool:
    has_flops = FLOPS in group and group["pattern"] == CHANNELS
    return bool(group["sparsity"] > 0 or n_of_m(group["pattern"]) or has_flops)


def is_sparse(group: Group) -> bool:
    """Whether the group has zeros to reach or to keep."""
    return wants_zeros(group) or group["keep_zeros"]


def overriding(group: dict[str, Any]) -> dict[str, Any]:
    """A group as the user gave it, kept from inheriting what contradicts its own target."""
    if group.get("sparsity") == 0 and "pattern" not in group:
        return {"pattern": None, "keep_zeros": False, **group}
    return {"sparsity": 0.0, **group} if n_of_m(group.get("pattern")) else group


def refuse_unsupported(**options: bool) -> None:
    refuse_long_tensors(options, *options)
    for name, value in options.items():
        if value:
            raise ValueError(f"IRAdamW does not support {name}=True")


def check_tracing(
    groups: list[Group], has_model: bool, has_inputs: bool, has_channels: bool
) -> None:
    """Refuse arguments about channels that do not go together."""
    by_channel = any(group["pattern"] == CHANNELS for group in groups)
    if (has_inputs or has_channels) and not by_channel:
        name = "example_inputs" if has_inputs else "channels"
        raise ValueError(f"{name} is only for pattern={CHANNELS!r}, which no group has")
    if has_inputs and has_channels:
        raise ValueError("pass example_inputs or channels, not both")
    if has_inputs and not has_model:
        raise ValueError("example_inputs needs the model: pass it in place of params, or as model=")
    if by_channel and (has_model or FLOPS in groups[0]) and not (has_inputs or has_channels):
        raise ValueError(
            "to find the channels that can go, IRAdamW needs the model and example_inputs=, a "
            "small batch that the model takes"
        )


def rounding(round_to: Any, is_coupled: bool, by_default: bool) -> int:
    if round_to is None:
        return _ROUND_TO if by_default else 1
    if not isinstance(round_to, Integral) or isinstance(round_to, bool) or int(round_to) < 1:
        raise ValueError(f"round_to must be a positive whole number, got {round_to!r}")
    if not is_coupled:
        raise ValueError(f"round_to is only for pattern={CHANNELS!r} with example_inputs")
    return int(round_to)


def check_group(group: Group) -> None:
    check_schedule(group)
    _check_adamw(group)
    check_target(group)
    check_geometry({**group, "mirror": prox_map(group)})
    mirror, constraint = group["mirror"], group["constraint"]
    if mirror.adaptive or not (mirror.separable and mirror.symmetric):
        raise ValueError(
            f"mirror shapes IRAdamW's shrinkage, so it must be a fixed map of each entry's "
            f"magnitude, such as Power(4) or Euclidean(); got {mirror}"
        )
    if is_sparse(group) and constraint is not None and not constraint.solid:
        raise ValueError(
            f"shrinking weights to zero would leave the constraint {constraint}; with a sparsity "
            "target use a ball, a Box that contains 0, or another set that declares solid"
        )


def _check_adamw(group: Group) -> None:
    require_non_negative(group, "eps")
    betas = group["betas"]
    if not isinstance(betas, tuple | list) or len(betas) != 2:
        raise TypeError(f"betas must be a pair of numbers, got {betas!r}")
    for beta in betas:
        require({"betas": beta}, "betas", lambda value: 0 <= value < 1, "in [0, 1)")
    for name in ("amsgrad", "keep_zeros"):
        if group[name] not in (True, False):
            raise TypeError(f"{name} must be True or False, got {group[name]!r}")


def check_target(group: Group) -> None:
    require(group, "sparsity", lambda share: 0 <= share < 1, "a share of zeros in [0, 1)")
    for name in ("norm_power", "density_power"):
        require(group, name, lambda power: 0 <= power <= 1, "in [0, 1]")
    pattern, total = group["pattern"], group["total_steps"]
    if FLOPS in group:
        require(group, FLOPS, lambda share: 0 < share <= 1, "the share that is left, in (0, 1]")
        if CUTS not in group:
            raise ValueError("flops is the whole model's, and cannot be set for one group")
        if pattern == CHANNELS and group["sparsity"]:
            raise ValueError("flops is a target in place of sparsity; leave one of them out")
    n, m = n_of_m(pattern) or (0, 0)
    if pattern not in (None, CHANNELS) and not 0 < n < m:
        raise ValueError(
            f"pattern must be None, 'channels', or 'N:M' with 0 < N < M, such as '2:4'; "
            f"got {pattern!r}"
        )
    if m and group["sparsity"] and abs(group["sparsity"] - (1 - n / m)) > _SAME_SHARE:
        raise ValueError(
            f"pattern {pattern!r} fixes the share of zeros at {1 - n / m:g}, but sparsity is "
            f"{group['sparsity']}; leave one of them out"
        )
    is_whole = isinstance(total, Integral) or (isinstance(total, float) and total.is_integer())
    if total is not None and (not is_whole or isinstance(total, bool) or total < 1):
        raise ValueError(f"total_steps must be a positive whole number, got {total!r}")
