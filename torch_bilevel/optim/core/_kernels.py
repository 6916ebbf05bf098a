"""One pass over a large CPU tensor, where torch's operations take several.

Callers ask ``is_large_on_cpu`` first, and each function says whether it applied. Without
Numba none does, and torch takes over.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bilevel._jit import jit
from torch_bilevel.optim.core._layout import Group

# An odd stride with irregular bits, and a shift without which two changes of sign could cancel.
_STRIDE, _FOLD = np.uint64(0x9E3779B97F4A7C15), np.uint64(29)


def run_kernel(kernel: Callable[..., None], tensors: list[Tensor], *numbers: float) -> bool:
    """Call ``kernel`` on the entries of tensors of one shape, and on numbers of their dtype."""
    first = tensors[0]
    is_dense = first.is_contiguous() or first.is_contiguous(memory_format=torch.channels_last)
    alike = all(
        type(each) is Tensor and each.stride() == first.stride() and each.dtype == first.dtype
        for each in tensors
    )
    if not (is_dense and alike) or (function := compiled(kernel)) is None:
        return False
    arrays = [each.numpy().ravel("K") for each in tensors]
    function(*arrays, *map(arrays[0].dtype.type, numbers))
    return True


@cache
def compiled(kernel: Callable[..., Any]) -> Callable[..., Any] | None:
    try:
        function: Callable[..., Any] = jit(kernel)
    except ImportError:
        return None
    return function


def checksum(tensor: Tensor) -> int:
    """A sum of bit patterns, each mixed with its place, of a dense tensor on the CPU."""
    function, halves = compiled(_checksum), tensor.data.numpy().ravel("K").view("uint32")
    if function is None:
        return -1
    words = halves[: len(halves) // 2 * 2].view("uint64")
    return hash((int(function(words)), int(halves[-1]), tensor.stride()))


def _checksum(words: Any) -> Any:
    total = place = np.uint64(0)
    for j in range(len(words)):
        place += _STRIDE
        mixed = words[j] ^ place
        total += mixed + (mixed >> _FOLD)
    return total


def elastic_weights(group: Group, weight: float) -> tuple[float, float] | None:
    """The weights of ``‖x‖₁`` and ``‖x‖²/2`` in a prox, if it has nothing else."""
    regularizer = group["regularizer"]
    coefficients = (0.0, 0.0) if regularizer is None else regularizer.elastic_coefficients()
    if coefficients is None or group["constraint"] is not None:
        return None
    return weight * coefficients[0], weight * coefficients[1]


def prox_step(x: Tensor, g: Tensor, step_size: float, weight: float, group: Group) -> Tensor | None:
    """A proximal gradient step under an elastic net, or None."""
    if not group["mirror"].euclidean or group["regularizer"] is None:
        return None
    if (weights := elastic_weights(group, weight)) is None:
        return None
    out, (l1, l2) = torch.empty_like(x), weights
    return out if run_kernel(_prox_step, [out, x, g], step_size, l1, 1 + l2) else None


def _prox_step(out: Any, x: Any, g: Any, step_size: Any, l1: Any, curvature: Any) -> None:
    for j in range(len(x)):
        dual = x[j] - step_size * g[j]
        out[j] = (dual - min(max(dual, -l1), l1)) / curvature


def blend(mean: Any, carry: Any, x: Any, share: Any) -> None:
    """Move ``mean + carry`` towards ``x``, leaving in ``carry`` what ``mean`` cannot hold."""
    for j in range(len(x)):
        old = mean[j]
        owed = carry[j] + share * (x[j] - old - carry[j])
        new = old + owed
        mean[j], carry[j] = new, owed + (old - new)
