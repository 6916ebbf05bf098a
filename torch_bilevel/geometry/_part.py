"""What mirror maps, regularizers and constraints have in common."""

import hashlib
import math
from numbers import Integral, Real

import torch
from torch import Tensor, nn


class Part(nn.Module):
    """A piece of geometry. It takes one tensor, and holds settings but no running state."""

    separable: bool = False
    """Whether it treats each coordinate by itself."""

    per_tensor: bool = False
    """Whether it acts on each tensor of a group, in its own shape, and not on the joined vector."""

    def check_shape(self, x: Tensor) -> None:
        """Raise ``ValueError`` if this cannot act on a tensor shaped like ``x``."""

    def extra_repr(self) -> str:
        """List the settings. Checkpoints tell one geometry from another by this text."""
        settings = {**vars(self), **self._buffers, **self._parameters}
        return ", ".join(
            f"{name}={_describe(value)}"
            for name, value in sorted(settings.items())
            if name != "training" and not name.startswith("_") and _is_setting(value)
        )


def _is_setting(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_setting, value))
    return value is None or isinstance(value, Real | str) or hasattr(value, "__array__")


def _describe(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_describe, value))}]"
    if isinstance(value, Tensor):
        entries = value.detach().to("cpu", torch.float64).flatten().tolist()
        digest = hashlib.sha256(repr(entries).encode()).hexdigest()[:12]
        return f"tensor{list(value.shape)}#{digest}"
    if isinstance(value, Real) and not isinstance(value, bool):  # NumPy's repr varies by version
        return repr(int(value) if isinstance(value, Integral) else float(value))
    return _describe(value.tolist()) if hasattr(value, "tolist") else repr(value)


def is_built_in(part: Part) -> bool:
    return type(part).__module__.startswith("torch_bilevel.geometry.")


def inherits(part: Part | None, base: type, method: str) -> bool:
    """Whether ``part`` is a ``base`` that keeps its ``method``, so that its closed forms hold."""
    return isinstance(part, base) and getattr(type(part), method) is getattr(base, method)


def positive(name: str, value: float) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!r}")
    return float(value)


def non_negative(name: str, value: float) -> float:
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be non-negative and finite, got {value!r}")
    return float(value)


def count(name: str, value: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 1:
        raise ValueError(f"{name} must be a positive integer, got {value!r}")
    return int(value)


def axis(dim: int) -> int:
    if isinstance(dim, bool) or not hasattr(dim, "__index__"):
        raise ValueError(f"dim must be an integer, got {dim!r}")
    return int(dim)


def require_dim(part: Part, x: Tensor, dim: int) -> None:
    if not -x.ndim <= dim < x.ndim:
        raise ValueError(f"{part} cannot act on shape {tuple(x.shape)}: it has no dimension {dim}")


def require_matrix(part: Part, x: Tensor) -> None:
    if x.ndim < 2:
        raise ValueError(
            f"{part} acts on matrices, not on shape {tuple(x.shape)}; "
            "put that tensor in a parameter group of its own"
        )
