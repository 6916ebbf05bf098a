"""Checks on a parameter group's options, made when it is added or loaded.

A bad value is refused by its name. A key that the method does not know may be the user's own
label, so it only gets a warning, and only if it looks like an option.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from numbers import Real
from typing import Any

from torch import Tensor

from torch_bilevel.geometry import Constraint, MirrorMap, Part, Regularizer
from torch_bilevel.optim.core._distributed import is_sharded
from torch_bilevel.optim.core._layout import GEOMETRY, Group, parts_of, spans_tensors

_NOT_PER_GROUP = ("outer_closure", "closure_style", "check_finite")
_FLAGS = ("amsgrad", "certify", "foreach", "fused", "keep_window", "keep_zeros", "maximize")
_SCHEDULE = ("lr_power", "outer_weight", "outer_power")

# Every group has these, at values that do nothing, unless the method has an option of that name.
_TORCH_KEYS = {"weight_decay": 0.0, "maximize": False}
# Schedulers and loggers insist on one of these. A method that has neither ignores them.
_MOMENTUM_KEYS = {"momentum": 0.0, "betas": (0.0, 0.0)}

# Options of torch's optimizers and of ours, which a group may bring to a method that lacks them.
_OPTIONS = {
    "alpha", "amsgrad", "average_power", "betas", "centered", "certify", "components", "damping",
    "dampening", "eps", "initial_accumulator_value", "learning_rate", "lr_decay", "lr_power",
    "momentum", "momentum_decay", "nesterov", "outer_power", "outer_weight", "output", "pattern",
    "rho", "sparsity", "strong_convexity", "total_steps", "weak_convexity",
}  # fmt: skip
# What the base class, torch's schedulers and timm write.
_BOOKKEEPING = {
    "params", "param_names", "method", "format_version", "step", "training", "initial_lr",
    "max_lr", "min_lr", "base_momentum", "max_momentum", "swa_lr", "lr_scale",
}  # fmt: skip
_LIKENESS = 0.8


def require(group: Group, name: str, holds: Callable[[float], bool], wanted: str) -> None:
    """Raise unless the numeric option ``name`` satisfies ``holds``, which ``wanted`` describes."""
    value = group[name]
    if not (isinstance(value, Real) or (isinstance(value, Tensor) and value.numel() == 1)):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not holds(float(value)):
        raise ValueError(f"{name} must be {wanted}, got {value!r}")


def require_non_negative(group: Group, *names: str) -> None:
    for name in names:
        require(group, name, lambda value: 0 <= value < math.inf, "non-negative and finite")


def require_positive(**values: float) -> None:
    for name in values:
        require(values, name, lambda value: 0 < value < math.inf, "positive and finite")


def refuse_long_tensors(options: Mapping[str, Any], *names: str) -> None:
    """Torch's own error, on testing such a value for truth, would not say which option it is."""
    for name in names:
        if isinstance(value := options.get(name), Tensor) and value.numel() != 1:
            raise TypeError(f"{name} takes one value, got a tensor of shape {tuple(value.shape)}")


def require_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_schedule(group: Group) -> None:
    """The options of a method whose step size is ``lr / (k+1)**lr_power``."""
    require_non_negative(group, "lr", *(name for name in _SCHEDULE if name in group))
    a, b = group.get("lr_power", 0), group.get("outer_power", 0)
    if b > 0 and a + b >= 1 and group.get("outer_weight", 1) > 0:
        raise ValueError(
            f"lr_power + outer_power must be below 1, got {a} + {b}: otherwise the outer objective "
            "fades before it has selected anything. Lower one of them, or set outer_power=0"
        )


def check_members(group: Group) -> None:
    """What holds of every method's groups: the kinds of thing in them."""
    for name in _NOT_PER_GROUP:
        if name in group:
            raise ValueError(f"{name} belongs to the optimizer, and cannot be set for one group")
    for name, kind in zip(GEOMETRY, (MirrorMap, Regularizer, Constraint), strict=True):
        part = group[name]
        if not isinstance(part, kind) and (part is not None or kind is MirrorMap):
            found = f"the class; write {part.__name__}()" if isinstance(part, type) else repr(part)
            raise TypeError(f"{name} must be an instance of {kind.__name__}, got {found}")
    if any(p.is_complex() for p in group["params"]):
        raise TypeError("complex parameters are not supported")
    if len(set(group["params"])) != len(group["params"]):
        raise ValueError("a parameter appears twice in one group; list a tied weight once")
    require_non_negative(group, "weight_decay")
    refuse_long_tensors(group, *_FLAGS)
    if group["maximize"] not in (True, False):
        raise TypeError(f"maximize must be True or False, got {group['maximize']!r}")


def check_geometry(group: Group) -> None:
    """Refuse a combination whose joint prox on these parameters would not be exact."""
    mirror, regularizer, constraint = (group[name] for name in GEOMETRY)
    mirror.check_prox(regularizer, constraint)
    parts = parts_of(group)
    shaped = [part for part in parts if part.per_tensor or part.shaped]
    spanning = [part for part in parts if spans_tensors(part)]
    if shaped and spanning and len(group["params"]) > 1:
        raise ValueError(
            f"{shaped[0]} acts on each tensor but {spanning[0]} spans the group; "
            "give each tensor a parameter group of its own"
        )
    if (shaped or spanning) and any(map(is_sharded, group["params"])):
        raise ValueError(
            f"{(shaped + spanning)[0]} needs whole tensors, and these parameters are sharded; "
            "use elementwise geometry, or DDP"
        )
    for part in parts:
        part.check_group(group["params"])


def inert_keys(own: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that others expect in a group and that are not among a method's own options."""
    expected = _TORCH_KEYS | (_MOMENTUM_KEYS if _MOMENTUM_KEYS.keys().isdisjoint(own) else {})
    return {name: value for name, value in expected.items() if name not in own}


def key_warnings(
    group: Group, defaults: Mapping[str, Any], inert: Mapping[str, Any]
) -> Iterator[tuple[str, str]]:
    """Each key that may not do what it was meant to, with what to say of it.

    Any other is taken for a label, such as ``"name"``.
    """
    method = group["method"]
    cycled = "max_momentum" in group  # by OneCycleLR or CyclicLR, which the user did not ask for
    if group.get("maximize") and not defaults.get("maximize"):  # which 0.1.0 ignored
        yield (
            "maximize",
            "this group ascends the inner loss, and still descends the outer objective. Passing "
            "maximize=True to the optimizer does so for every group, without this warning",
        )
    for key, value in group.items():
        if key in _MOMENTUM_KEYS and key in inert:
            if not cycled and (any(value) if isinstance(value, tuple | list) else value):
                yield key, f"{method} has no momentum, so the group's {key!r} is ignored"
        elif isinstance(key, str) and key not in defaults and key not in _BOOKKEEPING:
            meant = get_close_matches(key.lower(), [*defaults, "outer_closure"], 1, _LIKENESS)
            if meant or isinstance(value, Part) or (key in _OPTIONS and value):
                hint = f"; did you mean {meant[0]!r}?" if meant and key not in _OPTIONS else ""
                yield (
                    key,
                    f"{method} has no option {key!r}, so that key of the group is ignored{hint}",
                )
