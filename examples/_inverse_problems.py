"""Three ill-posed integral equations, and the gaps that IR-SMD's paper reports on them.

Each gives the selection problem: least ``h = ‖x‖₁ + 0.25‖x‖²`` among the minimisers of
``f = ‖Ax − b‖²``. As ``b = A x_true``, ``f* = 0``, and the gap in ``h`` is taken to ``h(x_true)``.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torch_bilevel as tb

OUTER = tb.ElasticNet(l1=1.0, l2=0.5)


class Problem(NamedTuple):
    """``A x_true = b``, in float64."""

    A: Tensor
    b: Tensor
    x_true: Tensor

    def inner(self, x: Tensor) -> Tensor:
        return (self.A @ x - self.b).square().sum()

    def smoothness(self) -> float:
        """The Lipschitz constant of the inner gradient."""
        return 2 * float(torch.linalg.matrix_norm(self.A, 2)) ** 2

    def gaps(self, x: Tensor) -> tuple[float, float]:
        """The distances of ``f(x)`` from ``f*``, and of ``h(x)`` from ``h*``."""
        x = x.detach()
        return float(self.inner(x)), abs(float(OUTER(x) - OUTER(self.x_true)))


def _edges(start: float, end: float, n: int) -> Tensor:
    return torch.linspace(start, end, n + 1, dtype=torch.float64)


def foxgood(n: int) -> Problem:
    """The kernel ``√(s² + t²)`` on [0, 1]² and the solution ``t``, by the midpoint rule."""
    t = _edges(0, 1, n)[1:] - 0.5 / n
    matrix = torch.hypot(t[:, None], t) / n
    return Problem(matrix, matrix @ t, t)


def baart(n: int) -> Problem:
    """The kernel ``exp(s cos t)`` on [0, π/2] × [0, π] and ``sin t``, in orthonormal boxes."""
    s, t = _edges(0, math.pi / 2, n), _edges(0, math.pi, n)
    ds, dt = math.pi / (2 * n), math.pi / n
    matrix = torch.zeros(n, n, dtype=torch.float64)
    # Each box is integrated exactly in s, and by Gauss-Legendre in t.
    for node, weight in zip(*np.polynomial.legendre.leggauss(6), strict=True):
        cosine = (t[:-1] + (node + 1) * dt / 2).cos()
        matrix += weight * dt / 2 * (s[:-1, None] * cosine).exp() * (ds * cosine).expm1() / cosine
    matrix /= math.sqrt(ds * dt)
    x = -t.cos().diff() / math.sqrt(dt)
    return Problem(matrix, matrix @ x, x)


def phillips(n: int) -> Problem:
    """The kernel ``φ(s − t)`` on [−6, 6]² and the solution ``φ``, in orthonormal boxes.

    ``φ(u) = 1 + cos(πu/3)`` on [−3, 3], and 0 outside.
    """
    t, dt, rate = _edges(-6, 6, n), 12 / n, math.pi / 3

    def integral(u: Tensor) -> Tensor:
        inside = u.clamp(-3, 3)
        return inside + (rate * inside).sin() / rate

    def second_integral(u: Tensor) -> Tensor:
        inside = u.clamp(-3, 3)
        return inside**2 / 2 - (rate * inside).cos() / rate**2 + 3 * (u - inside).abs()

    matrix = -second_integral(t[:, None] - t).diff(dim=0).diff(dim=1) / dt
    x = integral(t).diff() / math.sqrt(dt)
    return Problem(matrix, matrix @ x, x)


PROBLEMS: dict[str, Callable[[int], Problem]] = {
    "baart": baart,
    "foxgood": foxgood,
    "phillips": phillips,
}

STARTS = (-10.0, 0.0, 10.0)
SIZES = (20, 100, 200, 500, 1000)

# Amini and Yousefian, "An iterative regularized mirror descent method for ill-posed
# nondifferentiable stochastic optimization", Table 2: each run took 250 seconds from
# x_0 = start · 1. A row has the three inner gaps, then the three outer gaps to two decimals.
_ROWS = {
    (-10.0, 20): (3.12e-7, 3.48e-6, 7.87e-9, 0.01, 0.07, 0.00),
    (-10.0, 100): (1.26e-6, 1.28e-5, 2.95e-8, 0.02, 0.19, 0.00),
    (-10.0, 200): (4.04e-6, 3.23e-5, 7.96e-8, 0.04, 0.41, 0.00),
    (-10.0, 500): (3e-5, 1.48e-4, 4.8e-7, 0.18, 1.22, 0.00),
    (-10.0, 1000): (2.46e-4, 8.49e-4, 3.59e-6, 0.74, 3.5, 0.01),
    (0.0, 20): (3.15e-7, 3.47e-6, 7.84e-9, 0.01, 0.07, 0.00),
    (0.0, 100): (1.29e-6, 1.26e-5, 2.94e-8, 0.02, 0.19, 0.00),
    (0.0, 200): (4e-6, 3.29e-5, 7.99e-8, 0.04, 0.41, 0.00),
    (0.0, 500): (2.91e-5, 1.45e-4, 4.97e-7, 0.18, 1.22, 0.00),
    (0.0, 1000): (2.5e-4, 8.3e-4, 3.64e-6, 0.75, 3.47, 0.01),
    (10.0, 20): (3.15e-7, 3.47e-6, 7.96e-9, 0.01, 0.07, 0.00),
    (10.0, 100): (1.27e-6, 1.26e-5, 2.94e-8, 0.02, 0.19, 0.00),
    (10.0, 200): (3.94e-6, 3.29e-5, 8.16e-8, 0.04, 0.41, 0.00),
    (10.0, 500): (2.99e-5, 1.51e-4, 4.85e-7, 0.18, 1.23, 0.00),
    (10.0, 1000): (2.3e-4, 8.35e-4, 3.89e-6, 0.72, 3.48, 0.01),
}

# (problem, start, n) -> (inner gap, outer gap)
TABLE_2: dict[tuple[str, float, int], tuple[float, float]] = {
    (name, start, n): (row[column], row[column + 3])
    for (start, n), row in _ROWS.items()
    for column, name in enumerate(PROBLEMS)
}
