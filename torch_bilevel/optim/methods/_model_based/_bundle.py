"""Minimise ``f(x) + R(x)`` from values and subgradients of ``f``: a proximal bundle method.

Each trial point minimises a model of ``f``, plus ``R``, within a reach of the best point so far.
The model is the largest of the tangent planes seen, which is exact at kinks. While the latest
points fit a quadratic it is that quadratic, which converges much faster on a smooth loss.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_bilevel.optim.methods._model_based._dual import Dual
from torch_bilevel.optim.methods._model_based._jacobian import DOUBLE, Jacobian, as_array
from torch_bilevel.optim.methods._model_based._residual_losses import Largest, Squared
from torch_bilevel.optim.methods._model_based._subproblem import Solution, Subproblem
from torch_bilevel.optim.solvers import Array

# The bundle holds as many cuts as fit in this many entries, within these limits.
_ENTRIES, _FEWEST_CUTS, _MOST_CUTS = 2**21, 4, 64
_MODEL_TOLERANCE, _MODEL_ITERATIONS = 1e-4, 30
# Added to a squared distance that is divided by.
_TINY = 1e-150
# The quadratic model is used once this many cuts fit one, each to this relative error.
_QUADRATIC_RUN, _QUADRATIC_FIT = 3, 0.1
# Its axes, of curvature near 1, are dropped below a noise level that is held between these.
_LEAST_NOISE, _MOST_NOISE = 1e-10, 0.5
# Two calls at one point may differ by this share of the loss.
_REPEAT_ERROR = 0.01
# The roundings that a sum of the loss and ``R`` may suffer.
_ROUNDINGS = 4
# A cut is useless if its rounding error is this share of the centre's size.
_BLURRED = 0.01
# A step that is too short to show in the loss is tried this many times.
_SHORT_TRIES = 3
# Shares of the decrease that the model promised. A trial that gains the first becomes the centre,
# and with the second the reach grows. A cut that corrects the model by the third is worth its call.
_SERIOUS, _GOOD, _INSTRUCTIVE = 0.01, 0.5, 0.3
# A trial was too far if its cut lies this many promises below the centre, and it lost this many.
_FAR_ERROR, _FAR_LOSS = 10, 3
# The reach is multiplied by the first after a good trial, and divided by the others after one that
# was useless, too far, or a miss of the quadratic model.
_LONGER, _MUCH_SHORTER, _SHORTER, _A_LITTLE_SHORTER = 3, 10, 4, 1.5
_LEAST_REACH = 1e-100


class Cut(NamedTuple):
    """A point, with the value and a subgradient of ``f`` there."""

    x: Tensor
    value: float
    gradient: Tensor

    @property
    def size(self) -> float:
        """What the rounding error of ``value`` is relative to, counting that of ``x``."""
        return abs(self.value) + float(self.gradient.abs() @ self.x.abs())


class Proposal(NamedTuple):
    """A trial point, and the plane below ``f`` that certifies the centre.

    ``change`` is the model's, from the centre to ``x``. The plane has gradient ``slope``, and lies
    ``depth`` below ``f`` at the centre.
    """

    x: Tensor
    change: float
    slope: Tensor
    depth: float
    is_quadratic: bool


class _Counted:
    """Gives the cut at a point, or None where ``f`` is not finite, a limited number of times."""

    def __init__(self, sample: Callable[[Tensor], Cut | None], limit: int) -> None:
        self.sample, self.limit, self.calls = sample, limit, 0

    def __call__(self, x: Tensor) -> Cut | None:
        self.calls += 1
        return self.sample(x)

    @property
    def is_spent(self) -> bool:
        return self.calls >= self.limit


class Bundle:
    """The centre, and other cuts from the oldest to the newest, as seen from the centre.

    Attributes:
        errors: How far each cut lies below ``f`` at the centre.
        weights: Each cut's multiplier in the latest model. The centre has the rest of 1.
        concavity: The mildest downward bend of ``f`` that a cut has revealed, or 0 if none has.
    """

    def __init__(self, centre: Cut) -> None:
        size = len(centre.x)
        self.centre, self.concavity = centre, 0.0
        self.capacity = min(max(_ENTRIES // size, _FEWEST_CUTS), _MOST_CUTS)
        self.offsets, self.gradients = centre.x.new_empty(0, size), centre.x.new_empty(0, size)
        self.errors: Array = np.empty(0)
        self.weights: Array = np.empty(0)

    def add(self, cut: Cut, weight: float = 0.0) -> None:
        offset = cut.x - self.centre.x
        error = self.centre.value - cut.value + float(cut.gradient @ offset)
        self.offsets = torch.cat([self.offsets, offset[None]])
        self.gradients = torch.cat([self.gradients, cut.gradient[None]])
        self.errors, self.weights = np.append(self.errors, error), np.append(self.weights, weight)
        if len(self.errors) > self.capacity:
            self._make_room()

    def _make_room(self) -> None:
        """Drop the oldest idle cut, or else fold the oldest into the next: no bound is lost."""
        gone = int((self.weights[:-1] == 0).argmax())
        if self.weights[gone]:
            share = float(self.weights[0] / self.weights[:2].sum())
            for rows in (self.offsets, self.gradients, self.errors):
                rows[1] += share * (rows[0] - rows[1])
            self.weights[1] += self.weights[0]
        kept = np.delete(np.arange(len(self.errors)), gone)
        self.offsets, self.gradients = self.offsets[kept], self.gradients[kept]
        self.errors, self.weights = self.errors[kept], self.weights[kept]

    def move_centre(self, cut: Cut) -> None:
        old, self.centre = self.centre, cut
        move = cut.x - old.x
        self.offsets -= move
        self.errors += cut.value - old.value - as_array(self.gradients @ move)
        self.add(old, max(1 - float(self.weights.sum()), 0.0))

    def lowering(self, rounding: float) -> Array:
        """How far to lower each cut, going by the concavity that those above ``f`` reveal."""
        if not self.concavity and not (self.errors < -rounding).any():
            return np.maximum(-self.errors, 0.0)
        distances = as_array(self.offsets.square().sum(1)) + _TINY
        concavity = float((-(self.errors + rounding) / distances).max())
        if concavity > 0:
            self.concavity = min(self.concavity or concavity, concavity)
        return np.maximum(2 * max(concavity, self.concavity) * distances, -self.errors)

    def finds_false_cut(self, sample: _Counted, slack: float) -> bool:
        """Test the cuts that hold the centre in place, halfway out to their own points.

        A tangent from a concave stretch can cross ``f`` at the centre, and pass for a kink there.
        Once any concavity is known, distant cuts are lowered and this cannot happen.
        """
        for row in () if self.concavity else self.weights.nonzero()[0]:
            half = self.offsets[row] / 2
            cut = None if sample.is_spent else sample(self.centre.x + half)
            height = self.centre.value - self.errors[row] + float(self.gradients[row] @ half)
            if cut is not None and height > cut.value + slack:
                self.concavity = (height - cut.value) / (float(half @ half) + _TINY)
                return True
        return False

    def propose(self, problem: Subproblem, rounding: float) -> Proposal:
        count = self._quadratic_run()
        if count >= min(len(self.errors), _QUADRATIC_RUN):
            return self._by_quadratic(problem, count)
        return self._by_planes(problem, rounding)

    def _quadratic_run(self) -> int:
        """How many of the newest cuts lie where a convex quadratic would put them."""
        if not len(self.errors):
            return 0
        bends = as_array((self.offsets * (self.gradients - self.centre.gradient)).sum(1))
        fits = np.abs(2 * self.errors - bends) < _QUADRATIC_FIT * bends
        return len(fits) if fits.all() else int(fits[::-1].argmin())

    def _by_quadratic(self, problem: Subproblem, count: int) -> Proposal:
        """The flattest convex quadratic with the gradients seen, written as a sum of squares."""
        centre = self.centre
        if not count:
            x = problem.point(centre.gradient)
            return Proposal(x, float(centre.gradient @ (x - centre.x)), centre.gradient, 0.0, True)
        changes = self.gradients[-count:] - centre.gradient
        products = as_array(self.offsets[-count:] @ changes.T)
        scales = products.diagonal() ** -0.5
        products = products * scales * scales[:, None]
        curvatures, axes = np.linalg.eigh((products + products.T) / 2)
        # A quadratic's products are symmetric, so their asymmetry shows which axes are noise.
        noise = float(np.abs(products - products.T).max())
        kept = curvatures > min(max(noise, _LEAST_NOISE), _MOST_NOISE)
        loss = Squared(int(kept.sum()))
        mixing = axes[:, kept].T * scales * np.sqrt(loss.curvature / curvatures[kept, None])
        rows = Jacobian(torch.from_numpy(mixing).to(changes.device) @ changes)
        dual = Dual(problem.tilted(centre.gradient), loss, np.zeros(loss.count), rows, centre.x)
        dual.refine(_MODEL_TOLERANCE, _MODEL_ITERATIONS)
        change = float(centre.gradient @ (dual.x - centre.x)) + loss.value(dual.z)
        return Proposal(dual.x, change, centre.gradient, 0.0, True)

    def _by_planes(self, problem: Subproblem, rounding: float) -> Proposal:
        heights = np.append(-self.errors - self.lowering(rounding), 0.0)
        rows = Jacobian(torch.cat([self.gradients, self.centre.gradient[None]]))
        start = np.append(self.weights, max(1 - float(self.weights.sum()), 0.0))
        dual = Dual(problem, Largest(len(heights)), heights, rows, self.centre.x, start)
        dual.refine(_MODEL_TOLERANCE, _MODEL_ITERATIONS, DOUBLE * self.centre.size)
        self.weights = dual.u[:-1]
        return Proposal(dual.x, float(dual.z.max()), dual.v, -float(dual.u @ heights), False)


def minimise(
    problem: Subproblem,
    first: Cut,
    sample: Callable[[Tensor], Cut | None],
    precision: float,
    tolerance: float,
    max_iterations: int,
) -> Solution:
    """Descend from ``first``, at ``x_k``, until the gap is ``tolerance`` of the decrease.

    Args:
        sample: Gives the cut at a point, or None where ``f`` is not finite.
        precision: The relative rounding error of ``f``.
    """
    bundle = Bundle(first)
    if not problem.starts_inside():
        inside = sample(problem.point(torch.zeros_like(first.x)))
        if inside is None:
            raise FloatingPointError("the inner loss is not finite at the start's projection")
        bundle.move_centre(inside)
    solution = _descend(problem, bundle, _Counted(sample, max_iterations), precision, tolerance)
    if bundle.concavity:  # which is also how a loss that changes between calls would look
        centre, again = bundle.centre, sample(bundle.centre.x)
        allowed = _REPEAT_ERROR * abs(centre.value) + precision**0.5 * centre.size
        if again is None or abs(again.value - centre.value) > allowed:
            raise RuntimeError(
                "the closure gave two different losses at one point. It is called several times "
                "in a step and must use the same batch each time, so draw the data outside it. "
                "A layer whose buffers change at each call, such as spectral_norm, does the same: "
                "put that layer in eval mode during the step"
            )
    return solution


def _descend(
    problem: Subproblem, bundle: Bundle, counted: _Counted, precision: float, tolerance: float
) -> Solution:
    penalty, cancellation = problem.value(bundle.centre.x), problem.cancellation()
    reach, decrease, gap = 1.0, 0.0, math.inf
    while not counted.is_spent:
        centre, size = bundle.centre, bundle.centre.size
        rounding = precision * size + _ROUNDINGS * DOUBLE * (size + abs(penalty) + cancellation)
        proposal, reach = _propose(bundle, problem, reach, rounding)
        new_penalty = problem.value(proposal.x)
        promised = penalty - new_penalty - proposal.change
        gap = min(gap, _gap(problem, centre, penalty, proposal))
        trial = counted(proposal.x)
        # A cut from very far away is all rounding error here, and would pass for a kink.
        if trial is None or (
            trial.value > centre.value and precision * trial.size > _BLURRED * size > 0
        ):
            reach /= _MUCH_SHORTER
            continue
        gained = centre.value - trial.value + penalty - new_penalty
        enough = tolerance * decrease + rounding
        if gap <= enough or abs(promised) <= rounding:
            slack = enough + _ROUNDINGS * rounding
            if not proposal.is_quadratic and bundle.finds_false_cut(counted, slack):
                gap = gap if counted.is_spent else math.inf
                continue
            # A step too short to show in the loss is still taken, unless it shows as worse.
            if gained >= -rounding:
                return Solution(trial.x, gap - gained, counted.calls, False)
            if decrease or counted.calls > _SHORT_TRIES:
                return Solution(centre.x, gap, counted.calls, False)
        if gained > _SERIOUS * abs(promised):
            bundle.move_centre(trial)
            penalty, decrease = new_penalty, decrease + gained
            # The old bound stands only if f is convex, so the next model gives a new one.
            gap = gap - gained if counted.is_spent else math.inf
            if gained > _GOOD * promised:
                reach = min(_LONGER * reach, 1.0)
            continue
        # The centre stays. Reach less far, unless the new cut will correct the model by itself.
        bundle.add(trial)
        lowering = float(bundle.lowering(rounding)[-1])
        is_far = bundle.errors[-1] > _FAR_ERROR * promised and gained < -_FAR_LOSS * promised
        teaches = promised > 0 and promised - gained - lowering > _INSTRUCTIVE * promised
        if is_far or not teaches:
            reach /= _SHORTER
        elif proposal.is_quadratic and counted.calls > 1:
            reach /= _A_LITTLE_SHORTER
    return Solution(bundle.centre.x, gap, counted.calls, True)


def _propose(
    bundle: Bundle, problem: Subproblem, reach: float, rounding: float
) -> tuple[Proposal, float]:
    """Shorten the reach until the model has a minimiser, as it may not under ``Burg``."""
    while True:
        try:
            return bundle.propose(problem.held_near(bundle.centre.x, reach), rounding), reach
        except ValueError:
            if reach < _LEAST_REACH:
                raise
            reach /= _SHORTER


def _gap(problem: Subproblem, centre: Cut, penalty: float, proposal: Proposal) -> float:
    """How far the centre is above the least of ``R`` plus a plane that lies below ``f``."""
    x = problem.point_if_any(proposal.slope)
    if x is None:
        return math.inf
    return proposal.depth + float(proposal.slope @ (centre.x - x)) + penalty - problem.value(x)
