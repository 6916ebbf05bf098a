"""Solving with a symmetric map, and bounding its spectrum, from its products alone."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import TypeAlias

import torch
from torch import Tensor

from torch_bilevel.geometry import norm

Map: TypeAlias = Callable[[Tensor], Tensor]

_MAX_SOLVE_STEPS = 1000
_LANCZOS_CHECKS = (16, 32, 64, 128, 256, 512)
# A spectral norm may be this share too low, with this probability, whatever the spectrum.
_SHORTFALL, _RISK = 0.05, 1e-3
# What the small eigenvalue problem's rounding may add to it.
_EXCESS = 1e-14


def dot(a: Tensor, b: Tensor) -> float:
    return float(torch.dot(a, b))


def probe(shape: Sequence[int], device: torch.device, seed: int = 0) -> Tensor:
    """Gaussian entries that are the same on every call, and leave torch's random stream alone."""
    generator = torch.Generator().manual_seed(seed)
    drawn = torch.randn(tuple(shape), generator=generator, dtype=torch.float64, device="cpu")
    return drawn.to(device)


def conjugate_gradients(
    times: Map, right: Tensor, guess: Tensor | None, tolerance: float
) -> Tensor:
    """Solve a positive definite system, starting from the best multiple of ``guess``."""
    solution, residual = torch.zeros_like(right), right
    if guess is not None and guess.any():
        image = times(guess)
        if (curvature := dot(guess, image)) > 0:
            length = dot(guess, right) / curvature
            solution, residual = length * guess, right - length * image
    direction, error = residual, dot(residual, residual)
    enough = tolerance**2 * dot(right, right)
    for _ in range(_MAX_SOLVE_STEPS):
        if not error > enough:
            break
        image = times(direction)
        if not (curvature := dot(direction, image)) > 0:  # underflow
            break
        solution = solution.add(direction, alpha=error / curvature)
        residual = residual.sub(image, alpha=error / curvature)
        error, before = dot(residual, residual), error
        direction = residual.add(direction, alpha=error / before)
    return solution


def _inner(a: Tensor, b: Tensor) -> float:
    """In single precision ``torch.dot`` loses digits on a long vector, and ``sum`` does not."""
    return dot(a, b) if a.dtype == torch.float64 else float((a * b).sum())


def _lanczos(times: Map, start: Tensor) -> Iterator[tuple[list[float], list[float]]]:
    """Lanczos' iteration. Each step yields a tridiagonal matrix, as its diagonal and its links.

    The last link leads to the next vector, and is 0 if there is none. Only two vectors are kept:
    lost orthogonality repeats eigenvalues, but does not move the extreme ones.
    """
    vector, previous, link = start / norm(start), torch.zeros_like(start), 0.0
    diagonal, links = [], []
    while True:
        image = times(vector)
        diagonal.append(_inner(vector, image))
        image = image - diagonal[-1] * vector - link * previous
        links.append(link := norm(image))
        yield diagonal, links
        vector, previous = image / link, vector


def _ends(diagonal: list[float], links: list[float]) -> tuple[float, float]:
    lower = torch.tensor(diagonal, dtype=torch.float64, device="cpu").diag()
    values = torch.linalg.eigvalsh(lower + lower.new_tensor(links[:-1]).diag(-1))
    return float(values[0]), float(values[-1])


def extreme_eigenvalues(times: Map, start: Tensor, eps: float) -> tuple[float, float]:
    """Estimate both ends of a positive semidefinite map's spectrum.

    The least is approached from above, and is taken once twice the work has lowered it by under
    2%. One that is still falling at the end is reported as 0.
    """
    earlier, greatest = math.inf, 0.0
    for diagonal, links in islice(_lanczos(times, start), _LANCZOS_CHECKS[-1]):
        exhausted = links[-1] <= 10 * eps * max(diagonal)
        if exhausted or len(diagonal) in _LANCZOS_CHECKS:
            least, greatest = _ends(diagonal, links)
            if least <= 10 * eps * greatest:
                break
            if exhausted or earlier <= 1.02 * least:
                return least, greatest
            earlier = least
    return 0.0, greatest


def spectral_norm(times: Map, start: Tensor, max_steps: int, tolerance: float) -> float:
    """Estimate a symmetric map's largest absolute eigenvalue from below.

    A random start has a share of about ``1/√n`` in any one direction, so the estimate can rest on
    a plateau while that share grows. It does not stop before ``log(√n / risk) / (2 √shortfall)``
    steps, by when a Chebyshev polynomial has made up for that. The result is NaN if a product is.
    """
    enough = math.log(math.sqrt(len(start)) / _RISK) / (2 * math.sqrt(_SHORTFALL)) + 1
    estimate = 0.0
    for diagonal, links in islice(_lanczos(times, start), max_steps):
        if not math.isfinite(diagonal[-1] + links[-1]):
            return math.nan
        earlier, estimate = estimate, max(map(abs, _ends(diagonal, links)))
        is_late = len(diagonal) >= min(enough, len(start))
        if not links[-1] or (is_late and estimate - earlier <= tolerance * estimate):
            break
    return estimate * (1 - _EXCESS)
