"""The few numerical routines that every prox is made of."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

_TOLERANCE = 1e-14
_MAX_ITERATIONS = 400


def soft_threshold(x: Tensor, threshold: float | Tensor) -> Tensor:
    """Move each entry towards zero by ``threshold``, stopping there. Returns a new tensor."""
    if isinstance(threshold, Tensor):
        return x - x.clamp(-threshold, threshold)
    return functional.softshrink(x, min(threshold, torch.finfo(x.dtype).max))


def norm(x: Tensor) -> float:
    """The Euclidean norm, which in single precision would overflow from 1e19."""
    return float(torch.linalg.vector_norm(x, dtype=torch.float64))


def widen(dual: Tensor) -> Tensor:
    """In double precision, with any entry that overflowed brought back to the largest number."""
    return dual.nan_to_num(nan=torch.nan).double()


def water_fill(dual: Tensor, total: float, metric: Tensor | None = None) -> Tensor:
    """Return ``max(dual - level, 0) / metric``, at the level where the last axis sums to total."""
    ranked, order = dual.sort(descending=True)
    width = torch.ones_like(dual) if metric is None else metric.reciprocal()
    area = (width if metric is None else width.gather(-1, order)).cumsum(-1)
    # What it takes to lower the level to each entry. No term is negative, so nothing cancels.
    volume = functional.pad((-ranked.diff() * area[..., :-1]).cumsum(-1), (1, 0))
    last = (volume < total).sum(-1, keepdim=True) - 1
    height = dual - ranked.gather(-1, last)
    rest = (total - volume.gather(-1, last)) / area.gather(-1, last)
    return torch.where(height < 0, 0, (height + rest) * width)


def increasing_root(excess: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """Find, entry by entry, the zero above ``low`` of an increasing function of order one.

    ``high`` is a first guess at an upper bound. This is false position with the Illinois rule,
    and bisection wherever that stalls.
    """
    below, above = excess(low), excess(high)
    for _ in range(_MAX_ITERATIONS):
        short = (above < -_TOLERANCE) & (high > low)
        if not short.any():
            break
        high = torch.where(short, low + 8 * (high - low), high)
        above = excess(high)
    best = torch.where(below.abs() < above.abs(), low, high)
    done = (below >= -_TOLERANCE) | (above <= _TOLERANCE)
    side = torch.zeros_like(low)
    for iteration in range(_MAX_ITERATIONS):
        if done.all():
            break
        middle = (low + high) / 2
        guess = low + (high - low) * (below / (below - above))
        useful = (low < guess) & (guess < high) & (iteration % 6 != 5)
        guess = torch.where(useful, guess, middle)
        value = excess(guess)
        best = torch.where(done, best, guess)
        done = done | (value.abs() <= _TOLERANCE) | (middle <= low) | (middle >= high)
        damping = torch.where(value.sign() == side, 0.5, 1.0)
        side, under = value.sign(), value < 0
        low, below = torch.where(under, guess, low), torch.where(under, value, below * damping)
        high, above = torch.where(under, high, guess), torch.where(under, above * damping, value)
    return best


def map_singular_values(x: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
    """Change the singular values of ``x``, read as a matrix with a row for each first index."""
    left, values, right = torch.linalg.svd(x.flatten(1).double(), full_matrices=False)
    rebuilt: Tensor = (left * change(values)) @ right
    return rebuilt.reshape(x.shape).to(x.dtype)
