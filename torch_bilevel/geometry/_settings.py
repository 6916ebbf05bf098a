"""Checks of the settings that parts are built with, and of the shapes that they are given."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torch_bilevel.geometry._numerics import widest_dtype

Numbers: TypeAlias = float | Sequence[float] | Tensor


def finite_tensor(name: str, value: object) -> Tensor:
    """A copy, so that a setting taken from a parameter does not move with it."""
    try:
        exact = None if hasattr(value, "dtype") else torch.float64
        device = value.device if isinstance(value, Tensor) else "cpu"  # whatever the default is
        values = torch.as_tensor(value, dtype=exact, device=device).detach()
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"{name} must be a number or one tensor, got {type(value).__name__}; for several "
            "parameters, give each a group of its own"
        ) from None
    if values.is_complex() or values.layout != torch.strided:
        raise TypeError(f"{name} must be real and dense, got {values.dtype}, {values.layout}")
    if not values.numel() or not values.isfinite().all():
        raise ValueError(f"{name} must hold finite numbers, got {value!r}")
    return values.clone() if values.is_floating_point() else values.to(widest_dtype(values))


def for_each_entry(name: str, value: Numbers) -> float | Tensor:
    values = finite_tensor(name, value)
    return values if values.ndim else float(values)


def weights(name: str, value: Numbers) -> float | Tensor:
    values = for_each_entry(name, value)
    if not isinstance(values, Tensor):
        return non_negative(name, values)
    if (values < 0).any():
        raise ValueError(f"{name} must be non-negative, and its least is {float(values.min()):g}")
    return values


def like(setting: float | Tensor, x: Tensor) -> float | Tensor:
    """A setting in the dtype and on the device of ``x``."""
    return setting.to(x) if isinstance(setting, Tensor) else setting


def broadcasts(setting: float | Tensor | None, x: Tensor) -> bool:
    shape = setting.shape if isinstance(setting, Tensor) else ()
    pairs = zip(reversed(shape), reversed(x.shape), strict=False)
    return len(shape) <= x.ndim and all(ours in (1, theirs) for ours, theirs in pairs)


def require_size(part: object, size: int, tensors: Sequence[Tensor]) -> None:
    found = sum(x.numel() for x in tensors)
    if found != size:
        raise ValueError(f"{part} acts on {size} entries in all, and was given {found}")


def number(name: str, value: Any) -> float:
    """A setting that is one number, which may come in a tensor or an array of one entry."""
    shape = tuple(getattr(value, "shape", ()))
    if math.prod(shape) != 1:
        raise TypeError(f"{name} must be one number, got shape {shape}")
    entry = value.item() if hasattr(value, "item") else value
    if isinstance(entry, complex) or not hasattr(entry, "__float__"):
        raise TypeError(f"{name} must be one real number, got {value!r}")
    return float(entry)


def positive(name: str, value: float) -> float:
    value = number(name, value)
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!r}")
    return value


def non_negative(name: str, value: float) -> float:
    value = number(name, value)
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be non-negative and finite, got {value!r}")
    return value


def count(name: str, value: int) -> int:
    if not _is_integer(name, value) or value < 1:
        raise ValueError(f"{name} must be a positive integer, got {value!r}")
    return int(value)


def axis(dim: int) -> int:
    if not _is_integer("dim", dim):
        raise ValueError(f"dim must be an integer, got {dim!r}")
    return int(dim)


def _is_integer(name: str, value: object) -> bool:
    # Every tensor has `__index__`, whatever it holds.
    indexes = hasattr(value, "__index__") and not isinstance(value, bool)
    return indexes and number(name, value).is_integer()


def require_broadcast(names: str, *settings: float | Tensor | None) -> None:
    shapes = [each.shape for each in settings if isinstance(each, Tensor)]
    if len(shapes) > 1:
        try:
            torch.broadcast_shapes(*shapes)
        except RuntimeError:
            listed = " and ".join(str(tuple(shape)) for shape in shapes)
            raise ValueError(f"{names} must broadcast, got shapes {listed}") from None


def require_dim(part: object, x: Tensor, dim: int) -> None:
    if not -x.ndim <= dim < x.ndim:
        raise ValueError(f"{part} cannot act on shape {tuple(x.shape)}: it has no dimension {dim}")


def require_matrix(part: object, x: Tensor) -> None:
    if x.ndim < 2:
        raise ValueError(
            f"{part} acts on matrices, not on shape {tuple(x.shape)}; "
            "put that tensor in a parameter group of its own"
        )
