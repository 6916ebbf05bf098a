"""The joint prox under ``ω(x) = ½ Σ metric · x²``, where no metric means ones.

An elastic net soft-thresholds the dual and adds to the curvature. What is left is a projection in
that curvature, which takes one multiplier for a ball or a simplex. A plane's multiplier only tilts
the dual, so it suits any convex regularizer.

A box is met by clamping, in three cases:

- After the prox of a separable convex regularizer, where each entry is a problem on a line.
- After the prox of total variation, if all entries share their bounds. Each level set of the
  answer solves a problem of its own, and the bounds only fill or empty those beyond them.
- Before the prox of a regularizer that ignores signs, if the box fixes only signs. An entry that is
  pulled the forbidden way is best at zero, and the prox keeps every other entry's sign.
"""

import math
from functools import partial

import torch
from torch import Tensor

from torch_bilevel.geometry._affine import Linear
from torch_bilevel.geometry._constraints import (
    Box,
    Constraint,
    L1Ball,
    L2Ball,
    Simplex,
    fixes_only_signs,
    has_multiplier,
    is_box,
)
from torch_bilevel.geometry._declarations import inherits
from torch_bilevel.geometry._numerics import lengths, precise, soft_threshold, water_fill, widen
from torch_bilevel.geometry._regularizers import (
    Regularizer,
    elastic_coefficients,
    elastic_terms,
    present,
)
from torch_bilevel.geometry._roots import increasing_root


def is_exact(
    regularizer: Regularizer | None, constraint: Constraint | None, has_metric: bool
) -> bool:
    if regularizer is None:
        if constraint is None or not has_metric or constraint.separable:
            return True
        return has_multiplier(constraint) or inherits(constraint, Linear, "project")
    alone = not has_metric or regularizer.separable or regularizer._has_metric_form
    if constraint is None:
        return alone or regularizer._terms() is not None
    if is_box(constraint):
        return (
            (regularizer.separable and regularizer.convex)
            or regularizer._terms() is not None
            or (regularizer._sums_jumps and constraint.uniform)
            or (regularizer._ignores_signs and alone and fixes_only_signs(constraint))
        )
    terms = regularizer._terms()
    if isinstance(constraint, Linear) and inherits(constraint, Linear, "project"):
        if terms is not None and not present(terms.l1):
            return True
        return len(constraint._levels) == 1 and alone and regularizer.convex
    return terms is not None and not terms.kinked_off_zero and has_multiplier(constraint)


def prox(
    dual: Tensor,
    weight: float,
    regularizer: Regularizer | None,
    constraint: Constraint | None,
    metric: Tensor | None,
) -> Tensor:
    """The prox of a pair that ``is_exact``."""
    terms = elastic_terms(regularizer)
    linear = isinstance(constraint, Linear) and inherits(constraint, Linear, "project")
    if terms is not None and not terms.kinked_off_zero and not (linear and present(terms.l1)):
        return elastic_prox(*terms.fold(dual, weight), constraint, metric)
    assert regularizer is not None
    if linear and isinstance(constraint, Linear):
        return _tilt_onto_plane(dual, weight, regularizer, constraint, metric)
    if constraint is not None and regularizer._ignores_signs and not regularizer.separable:
        dual, constraint = constraint.project(dual), None
    if metric is None:
        x = regularizer.prox(dual, weight)
    elif regularizer._has_metric_form:
        x = regularizer._prox_in_metric(dual, weight, metric)
    else:
        x = regularizer.prox(dual / metric, weight / metric)
    return x if constraint is None else constraint.project(x)


def elastic_prox(
    dual: Tensor,
    l1: float | Tensor,
    l2: float | Tensor,
    constraint: Constraint | None,
    metric: Tensor | None,
) -> Tensor:
    """The prox of ``Σ l1·|x| + l2/2·x²``."""
    curvature = 1 + l2 if metric is None else metric + l2 if present(l2) else metric
    if isinstance(constraint, Simplex) and has_multiplier(constraint):
        # There the L1 term is linear, and constant if it has one weight.
        return _onto_simplex(dual - l1 if isinstance(l1, Tensor) else dual, curvature, constraint)
    shrunk = soft_threshold(dual, l1)
    x = shrunk / curvature if isinstance(curvature, Tensor) or curvature != 1 else shrunk
    if constraint is None:
        return x
    if constraint.separable:
        return constraint.project(x)
    if isinstance(constraint, L2Ball | L1Ball) and has_multiplier(constraint):
        return _into_ball(x, shrunk, curvature, constraint)
    turns = isinstance(curvature, Tensor) and inherits(constraint, Linear, "project")
    if turns and isinstance(constraint, Linear):
        return constraint._project_in_metric(x, torch.as_tensor(curvature))
    return constraint.project(x)


def _into_ball(
    free: Tensor, dual: Tensor, curvature: float | Tensor, ball: L2Ball | L1Ball
) -> Tensor:
    outside = ball._outside(free)
    if not outside.any():
        return free
    if isinstance(ball, L1Ball):
        x = (
            _onto_simplex(dual.abs(), curvature, Simplex(ball.radius, ball._summed_dim))
            * dual.sign()
        )
    else:
        pull = widen(dual)
        turning = [precise(curvature).expand_as(pull)] if isinstance(curvature, Tensor) else []
        x = ball._by_rows(partial(_onto_sphere, ball.radius), pull, *turning).to(dual.dtype)
    return torch.where(outside, x, free)


def _onto_sphere(radius: float, rows: Tensor, curvature: Tensor | None = None) -> Tensor:
    x = rows
    if curvature is not None:  # one number would not turn x
        most = lengths(rows) / radius
        multiplier = increasing_root(
            lambda extra: radius / lengths(rows / (curvature + extra)) - 1,
            torch.zeros_like(most),
            most,
        )
        x = rows / (curvature + multiplier)
    return x * (radius / lengths(x))


def _onto_simplex(dual: Tensor, curvature: float | Tensor, simplex: Simplex) -> Tensor:
    def fill(rows: Tensor, metric: Tensor) -> Tensor:
        return water_fill(rows, simplex.total, metric)

    pull = widen(dual)
    if isinstance(curvature, Tensor):
        return simplex._by_rows(fill, pull, precise(curvature).expand_as(pull)).to(dual.dtype)
    return simplex.project(pull / curvature).to(dual.dtype)


def _tilt_onto_plane(
    dual: Tensor, weight: float, regularizer: Regularizer, plane: Linear, metric: Tensor | None
) -> Tensor:
    """Move the dual against the normal until the regularizer's own prox lies on the plane."""
    plane._require_size(dual)
    pull = precise(dual) if regularizer.any_dtype else dual
    metric = None if metric is None else metric.to(pull)
    normal, level = plane._basis.to(pull).reshape(pull.shape), plane._levels.to(pull)[0]
    free = prox(pull, weight, regularizer, None, metric)
    gap = plane._excess(free.flatten())[0]
    if gap == 0 or not gap.isfinite():
        return free.to(dual.dtype)
    side = gap.sign()

    def point(tilt: Tensor) -> Tensor:
        return prox(pull - side * tilt * normal, weight, regularizer, None, metric)

    def excess(tilt: Tensor) -> Tensor:
        shares = normal * point(tilt)
        size = (shares.abs().sum() + level.abs()).clamp(min=torch.finfo(pull.dtype).tiny)
        return side * (level - shares.sum()) / size

    # With no regularizer to resist it, this tilt would close the gap.
    guess = gap.abs() if metric is None else gap.abs() / (normal.square() / metric).sum()
    return point(increasing_root(excess, torch.zeros_like(guess), guess)).to(dual.dtype)


def prox_at_once(
    duals: list[Tensor],
    weight: float,
    regularizer: Regularizer | None,
    constraint: Constraint | None,
    metrics: list[Tensor] | None,
) -> list[Tensor] | None:
    """The prox of each tensor by foreach operations, or None if the pair has no such form."""
    coefficients, ends = elastic_coefficients(regularizer), _interval(constraint)
    if coefficients is None or ends is None:
        return None
    l1, l2 = weight * coefficients[0], weight * coefficients[1]
    divisors = torch._foreach_add(metrics, l2) if metrics is not None and l2 else metrics
    if l1:
        l1 = min(l1, *(torch.finfo(dtype).max for dtype in {dual.dtype for dual in duals}))
        kept_back = torch._foreach_clamp_min(duals, -l1)
        torch._foreach_clamp_max_(kept_back, l1)
        xs = torch._foreach_sub(duals, kept_back)
        if divisors is not None:
            torch._foreach_div_(xs, divisors)
        elif l2:
            torch._foreach_div_(xs, 1 + l2)
    elif divisors is not None:
        xs = torch._foreach_div(duals, divisors)
    else:
        xs = torch._foreach_div(duals, 1 + l2)
    if ends[0] > -math.inf:
        torch._foreach_clamp_min_(xs, ends[0])
    if ends[1] < math.inf:
        torch._foreach_clamp_max_(xs, ends[1])
    return list(xs)


def _interval(constraint: Constraint | None) -> tuple[float, float] | None:
    if constraint is None:
        return -math.inf, math.inf
    if isinstance(constraint, Box) and inherits(constraint, Box, "project") and constraint.uniform:
        return float(constraint.low), float(constraint.high)
    return None
