"""Whether a minorant that lies above the loss is false, or the loss is only noisy.

A minibatch's loss may lie below a true minorant of the mean, and an exact loss may not. To tell
them apart, the closures are called again at an earlier point: exact ones repeat themselves.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bilevel.optim.core import Closures, Evaluation, RandomState, as_float, left_as_found
from torch_bilevel.optim.solvers import probe

# One of a few batches may come up again by chance, but hardly this many times in a row.
_CONVINCING = 10
# Terms that cancel in a loss leave this many roundings of the largest value that it has had.
_ROUNDINGS = 16


class Audit(NamedTuple):
    """What a run has seen of its minorants.

    Attributes:
        verdict: ``"clear"``; ``"doubted"``, once one lay above the loss; then ``"noisy"`` or
            ``"violated"``.
        repeats: In how many steps since the doubt the closures have repeated themselves.
        points: The parameters at an earlier step.
        reading: What the closures gave there.
        largest: The size of the largest loss so far.
        floor, ceiling: The best single lower and upper bounds.
    """

    verdict: str = "clear"
    repeats: int = 0
    points: tuple[Tensor, ...] = ()
    reading: tuple[float, ...] = ()
    largest: float = 0.0
    floor: float = -math.inf
    ceiling: float = math.inf

    @property
    def is_suspect(self) -> bool:
        return self.verdict in ("doubted", "violated")

    def allowance(self, size: float, eps: float) -> float:
        """How far rounding can take a loss of this size."""
        return float(eps ** (2 / 3) * size + _ROUNDINGS * eps * self.largest)

    def closed(self, verdict: str) -> "Audit":
        return Audit(verdict, largest=self.largest)

    def followed_up(self, closures: Closures, evaluation: Evaluation, eps: float) -> "Audit":
        """Put any doubt to the test, and keep a point for the next."""
        audit = self
        if self.verdict == "doubted" and self.points:
            if not _agree(_reading_at(closures, self.points), self.reading, eps):
                return self.closed("noisy")
            if self.repeats + 1 == _CONVINCING:
                return self.closed("violated")
            audit = self._replace(repeats=self.repeats + 1)
        # Where the gradient is zero, as beyond a hinge, different batches look alike.
        if self.verdict in ("clear", "doubted") and not (self.reading and self.reading[-1]):
            points = tuple(p.detach().to("cpu", copy=True) for p in closures.params)
            audit = audit._replace(points=points, reading=_reading(closures, evaluation))
        return audit


def _reading(closures: Closures, evaluation: Evaluation) -> tuple[float, float, float]:
    """The sum of the values, and of the gradients a random projection and the length."""
    values = (each for each in (evaluation.loss, evaluation.outer_value) if each is not None)
    levels = evaluation.inner, evaluation.outer
    found = [of[p].cpu().to_dense().flatten() for of in levels for p in closures.params if p in of]
    gradient = torch.cat([torch.zeros(0, dtype=torch.float64, device="cpu"), *found])
    along = float(gradient @ probe(gradient.shape, gradient.device))
    return closures.mean_over_ranks(sum(map(as_float, values))), along, float(gradient.norm())


def _reading_at(closures: Closures, points: tuple[Tensor, ...]) -> tuple[float, float, float]:
    with RandomState(closures.params).replayed(), left_as_found(closures.params):
        for p, point in zip(closures.params, points, strict=True):
            p.detach().copy_(point)
        return _reading(closures, closures.evaluate())


def _agree(now: tuple[float, ...], before: tuple[float, ...], eps: float) -> bool:
    value, _, length = before
    sizes = abs(value), length, length
    pairs = zip(now, before, sizes, strict=True)
    return all(abs(a - b) <= eps ** (2 / 3) * size for a, b, size in pairs)
