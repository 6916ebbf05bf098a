"""Which problem a certificate speaks of, and whether that has one."""

from numbers import Real

import torch
from torch import Tensor

from torch_bilevel.geometry import Part, lowest_point
from torch_bilevel.optim.core import (
    Group,
    exact_checksum,
    is_sharded,
    measuring_dtype,
    parts_of,
    spans_tensors,
)

_NUMBERS = ("outer_weight", "outer_power", "strong_convexity", "weight_decay", "maximize")
# A part's repr spells out its tensors, which beyond this size is too slow for every step.
_PRINTABLE = 64


def describe(groups: list[Group], has_outer: bool) -> str:
    """Text that changes with the objective, the set, or which tensors are its variables."""
    described = [
        [
            [float(group[name]) for name in _NUMBERS],
            [_settings(group[name]) for name in ("regularizer", "constraint")],
            [(list(p.shape), p.requires_grad) for p in group["params"]],
            bool(group.get("keep_window")),
        ]
        for group in groups
    ]
    return repr([has_outer, *described])


def _settings(part: Part | None) -> object:
    held = [
        entry
        for module in (part.modules() if part is not None else ())
        for entry in sorted({**vars(module), **module._buffers, **module._parameters}.items())
    ]
    tensors = [value for _, value in held if isinstance(value, Tensor)]
    if all(each.numel() <= _PRINTABLE for each in tensors):
        return repr(part)
    numbers = [(name, float(value)) for name, value in held if isinstance(value, Real)]
    return type(part).__name__, numbers, exact_checksum(tensors)


def minimiser(group: Group, slope: Tensor) -> Tensor:
    """The point of the set with the least ``<slope, x> + μ/2 ‖x‖² + λ r(x)``."""
    mu, weight = float(group["strong_convexity"]), float(group["outer_weight"])
    return lowest_point(slope, mu, weight, group["regularizer"], group["constraint"])


def require_certifiable(group: Group, first: Group) -> None:
    """Raise if a group asks for bounds that it cannot have, or for others than the first group."""
    for name in ("certify", "keep_window"):
        if bool(group.get(name)) != bool(first.get(name)):
            raise ValueError(f"{name} must be the same in every group: the bounds cover them all")
    if not group["certify"]:
        if group.get("keep_window"):
            raise ValueError("keep_window=True needs certify=True")
        return
    if group["outer_power"]:
        raise ValueError("certify=True bounds one fixed objective, so it needs outer_power=0")
    regularizer, constraint = group["regularizer"], group["constraint"]
    if constraint is not None and not constraint.convex:
        raise ValueError(
            f"certify=True needs a convex set, and {constraint} is not known to be one; "
            "a constraint of your own says so by convex = True"
        )
    if group.get("keep_window") and regularizer is not None and not regularizer.convex:
        raise ValueError(
            f"keep_window=True needs a convex regularizer, and {regularizer} is not known to be "
            "one: the bounds would not cover an average"
        )
    if group["mirror"].positive and (constraint is None or not constraint.non_negative):
        raise ValueError(
            f"under {group['mirror']} the run stays positive, so its certificate can close only on "
            "a Simplex or a non-negative Box"
        )
    if any(map(is_sharded, group["params"])):
        raise ValueError("certify=True does not work on sharded parameters; use DDP")
    try:
        slopes = [p.new_zeros(p.shape, dtype=measuring_dtype(p, group)) for p in group["params"]]
        if len(slopes) > 1 and any(map(spans_tensors, parts_of(group))):
            slopes = [torch.cat([slope.flatten() for slope in slopes])]
        for slope in slopes:
            if slope.numel() and not slope.is_meta:
                minimiser(group, slope)
    except ValueError as reason:
        raise ValueError(
            f"certify=True has no finite lower bound: {reason}. Give every group a bounded "
            "constraint, an L2 or ElasticNet regularizer, or strong_convexity"
        ) from None
