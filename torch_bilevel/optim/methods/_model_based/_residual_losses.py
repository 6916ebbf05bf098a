"""The convex losses that ``ProxLinear`` takes of its residuals: the solver's form, then the user's.

The dual solver takes one as ``ℓ(z) = max <u, z> − curvature/2 · ‖u‖²`` over a simple set of ``u``.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_bilevel.geometry import Part
from torch_bilevel.optim.core import require, require_positive
from torch_bilevel.optim.solvers import Array, step_in_ball, step_in_box

Rows = NDArray[np.intp]


class Loss:
    curvature = 0.0

    def __init__(self, count: int) -> None:
        self.count = count

    def subgradient(self, z: Array) -> Array:
        """The ``u`` that attains the maximum."""
        raise NotImplementedError

    def value(self, z: Array) -> float:
        return float(self.subgradient(z) @ z)

    def gap(self, u: Array, z: Array) -> float:
        """How far ``u`` is from attaining it. This is the whole duality gap of a step."""
        return float((self.subgradient(z) - u) @ z)

    def project(self, u: Array) -> Array:
        """The nearest point of the set."""
        raise NotImplementedError

    def movable(self, u: Array, ascent: Array) -> Rows:
        """The coordinates that are not being pressed against a bound."""
        return np.arange(self.count)

    def newton_step(self, u: Array, ascent: Array, hessian: Array) -> Array:
        """Maximise a quadratic over the set. The arguments may cover the movable rows only."""
        raise NotImplementedError


class Interval(Loss):
    """The mean of a function of each ``z`` whose slope goes from ``least`` to ``most``.

    It does so at once at zero, or else as ``z / bend``.
    """

    def __init__(self, count: int, least: float, most: float, bend: float = 0.0) -> None:
        super().__init__(count)
        self.low, self.high, self.curvature = least / count, most / count, bend * count

    def subgradient(self, z: Array) -> Array:
        if self.curvature:
            return self.project(z / self.curvature)
        return np.where(z > 0, self.high, np.where(z < 0, self.low, 0.0))

    def value(self, z: Array) -> float:
        best = self.subgradient(z)
        return float(best @ (z - self.curvature / 2 * best))

    def gap(self, u: Array, z: Array) -> float:
        best = self.subgradient(z)
        return float((best - u) @ (z - self.curvature / 2 * (best + u)))

    def project(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, self.low), self.high)

    def movable(self, u: Array, ascent: Array) -> Rows:
        return np.where(ascent > 0, u < self.high, u > self.low).nonzero()[0]

    def newton_step(self, u: Array, ascent: Array, hessian: Array) -> Array:
        return step_in_box(hessian, ascent, self.low - u, self.high - u)


class Squared(Loss):
    """``mean z²``."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self.curvature = count / 2

    def subgradient(self, z: Array) -> Array:
        return z / self.curvature

    def value(self, z: Array) -> float:
        return float(z @ z) / self.count

    def gap(self, u: Array, z: Array) -> float:
        return self.value(z - self.curvature * u)

    def project(self, u: Array) -> Array:
        return u

    def newton_step(self, u: Array, ascent: Array, hessian: Array) -> Array:
        return np.asarray(np.linalg.solve(hessian, ascent))


class Norm(Loss):
    """``‖z‖₂``."""

    def subgradient(self, z: Array) -> Array:
        return z / (float(np.linalg.norm(z)) or 1.0)

    def project(self, u: Array) -> Array:
        return u / max(float(np.linalg.norm(u)), 1.0)

    def newton_step(self, u: Array, ascent: Array, hessian: Array) -> Array:
        return step_in_ball(hessian, ascent, u)


class Largest(Loss):
    """``max z``, which makes a model of cutting planes. Only Newton steps are taken on it."""

    def subgradient(self, z: Array) -> Array:
        return np.eye(1, self.count, int(z.argmax())).ravel()

    def project(self, u: Array) -> Array:
        """Mend the rounding of a point of the simplex."""
        kept = np.maximum(u, 0.0)
        return kept / float(kept.sum())

    def movable(self, u: Array, ascent: Array) -> Rows:
        return np.flatnonzero((u > 0) | (ascent > ascent[u > 0].min()))

    def newton_step(self, u: Array, ascent: Array, hessian: Array) -> Array:
        return step_in_box(hessian, ascent, -u, np.full_like(u, np.inf), keep_sum=True)


LOSSES: dict[str, Callable[[int], Loss]] = {
    "abs": partial(Interval, least=-1.0, most=1.0),
    "hinge": partial(Interval, least=0.0, most=1.0),
    "squared": Squared,
    "norm": Norm,
}


class ResidualLoss(Part):
    """A convex function of the residuals, for ``ProxLinear(loss=...)``. It may have kinks.

    A subclass defines ``forward``. That takes the residuals in float64 and in their own shape, and
    returns a scalar that autograd can differentiate.

    Example:
        >>> import torch, torch_bilevel as tb
        >>> class Worst(tb.ResidualLoss):
        ...     def forward(self, residuals):
        ...         return residuals.abs().max()
        >>> x = torch.zeros(1, requires_grad=True)
        >>> _ = tb.ProxLinear([x], lr=100.0, loss=Worst()).step(lambda: x - torch.tensor([1, 2, 9]))
        >>> round(x.item(), 3)
        5.0
    """

    def forward(self, residuals: Tensor) -> Tensor:
        """Return the loss of all the residuals."""
        raise NotImplementedError(f"{type(self).__name__} must define forward")


class Huber(ResidualLoss):
    """The mean of ``c²/2`` up to ``abs(c) = delta``, and of its tangent beyond, as in torch.

    Example:
        >>> Huber(1.0)(torch.tensor([1.0, -3.0]))
        tensor(1.5000)
    """

    def __init__(self, delta: float = 1.0) -> None:
        super().__init__()
        require_positive(delta=delta)
        self.delta = float(delta)

    def forward(self, residuals: Tensor) -> Tensor:
        slopes = residuals.clamp(-self.delta, self.delta)
        return (slopes * (residuals - slopes / 2)).mean()


class Quantile(ResidualLoss):
    """The mean of ``max(level · c, (level − 1) · c)``. Return ``target − prediction`` as ``c``.

    Example:
        >>> Quantile(0.75)(torch.tensor([4.0, -4.0]))
        tensor(2.)
    """

    def __init__(self, level: float = 0.5) -> None:
        super().__init__()
        require({"level": level}, "level", lambda q: 0 < q < 1, "between 0 and 1")
        self.level = float(level)

    def forward(self, residuals: Tensor) -> Tensor:
        return torch.maximum(self.level * residuals, (self.level - 1) * residuals).mean()


NAMES = (*LOSSES, "huber", "quantile")


class Sampled:
    """A loss that is known only by its values and subgradients."""

    def __init__(self, part: ResidualLoss, shape: tuple[int, ...], device: torch.device) -> None:
        self.part, self.shape, self.device = part, shape, device

    def value_and_subgradient(self, z: Array) -> tuple[float, Array]:
        point = torch.tensor(z, device=self.device).requires_grad_()
        with torch.enable_grad():
            value = self.part(point.reshape(self.shape))
            if not (isinstance(value, Tensor) and value.numel() == 1 and value.requires_grad):
                raise TypeError(
                    f"the loss {self.part} must return one number, with its graph to the residuals"
                )
            (slopes,) = torch.autograd.grad(value, point)
        return float(value.detach()), slopes.cpu().numpy()

    def value(self, z: Array) -> float:
        return self.value_and_subgradient(z)[0]

    def subgradient(self, z: Array) -> Array:
        return self.value_and_subgradient(z)[1]


def loss_on(
    given: str | ResidualLoss, shape: tuple[int, ...], device: torch.device
) -> Loss | Sampled:
    """What the solvers take for a loss of residuals of this shape: its dual, if that is known."""
    count = math.prod(shape)
    if isinstance(given, str):
        if given in LOSSES:
            return LOSSES[given](count)
        given = Huber() if given == "huber" else Quantile()
    if isinstance(given, Huber) and type(given).forward is Huber.forward:
        return Interval(count, -given.delta, given.delta, bend=1.0)
    if isinstance(given, Quantile) and type(given).forward is Quantile.forward:
        return Interval(count, given.level - 1, given.level)
    return Sampled(given, shape, device)
