"""The geometry restated for CVXPY and for brute force, from the definitions alone."""

import warnings

import cvxpy as cp
import numpy as np
import torch

import torch_bilevel as tb


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def omega(mirror, x, metric=None):
    flat = cp.vec(x, order="C")
    match mirror:
        case tb.Entropy():
            return -cp.sum(cp.entr(flat))
        case tb.Burg():
            return -cp.sum(cp.log(flat))
        case tb.PNorm():
            return cp.square(cp.pnorm(flat, mirror.p)) / 2
        case tb.Power():
            return cp.sum(cp.abs(flat) ** mirror.p) / mirror.p
        case tb.Polynomial():
            terms = enumerate(mirror.coefficients)
            return sum(a * (3 * i + 7) / (i + 2) * cp.norm(flat) ** (i + 2) for i, a in terms if a)
    return cp.sum(cp.multiply(1 if metric is None else metric.numpy(), cp.square(x))) / 2


def spread(setting, x):
    return torch.as_tensor(setting, dtype=torch.float64).expand(x.shape).numpy()


def elastic(l1, l2, center, x):
    offset = x - spread(center, x)
    terms = [(spread(l1, x), cp.abs(offset)), (spread(l2, x) / 2, cp.square(offset))]
    return sum(cp.sum(cp.multiply(weight, term)) for weight, term in terms if weight.any())


def penalty(regularizer, x):
    center = getattr(regularizer, "_optional_settings", dict)().get("center", 0.0)
    match regularizer:
        case None:
            return 0
        case tb.L1():
            return elastic(regularizer.weight, 0.0, center, x)
        case tb.L2():
            return elastic(0.0, regularizer.weight, center, x)
        case tb.ElasticNet():
            return elastic(regularizer.l1, regularizer.l2, center, x)
        case tb.TotalVariation():
            return regularizer.weight * cp.sum(cp.abs(cp.diff(x, axis=regularizer.dim % x.ndim)))
        case tb.SLOPE():
            drops = -np.diff(regularizer.weights.numpy(), append=0)
            sizes = cp.abs(cp.vec(x, order="C"))
            sums = [*(cp.sum_largest(sizes, k) for k in range(1, len(drops))), cp.sum(sizes)]
            return sum(drop * each for drop, each in zip(drops, sums, strict=True))
        case tb.SparseGroupL1():
            groups = penalty(tb.GroupL1(regularizer.weight, regularizer.dim), x)
            return regularizer.l1 * cp.sum(cp.abs(x)) + groups
        case tb.GroupL1():
            norms = cp.norm(x, axis=1 - regularizer.dim)
            return spread(regularizer.weight, norms) @ norms
        case tb.Nuclear():
            return regularizer.weight * cp.normNuc(x)
    raise NotImplementedError(regularizer)


def conditions(constraint, x):
    flat, dim = cp.vec(x, order="C"), getattr(constraint, "_summed_dim", None)
    dim = None if dim is None else dim % x.ndim  # older CVXPY misreads a negative axis
    match constraint:
        case None:
            return []
        case tb.NonNegative():
            return [x >= 0]
        case tb.Box():
            return [x >= spread(constraint.low, x), x <= spread(constraint.high, x)]
        case tb.L2Ball():
            return [cp.norm(flat if dim is None else x, axis=dim) <= constraint.radius]
        case tb.L1Ball():
            return [cp.sum(cp.abs(x), axis=dim) <= constraint.radius]
        case tb.Hyperplane():
            return [constraint.normal.flatten().numpy() @ flat == constraint.offset]
        case tb.Halfspace():
            return [constraint.normal.flatten().numpy() @ flat <= constraint.offset]
        case tb.AffineSet():
            return [constraint.matrix.numpy() @ flat == constraint.target.numpy()]
        case tb.Simplex():
            return [x >= 0, cp.sum(x, axis=constraint.dim) == constraint.total]
        case tb.Spectrahedron():
            return [x == x.T, x >> 0, cp.trace(x) <= constraint.max_trace]
    raise NotImplementedError(constraint)


def minimise(objective, rules, x):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about accuracy past what the tests ask, and back ends
        problem = cp.Problem(cp.Minimize(objective), rules)
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return torch.from_numpy(np.array(x.value))


def convex_prox(mirror, dual, weight, regularizer, constraint, metric=None):
    x = cp.Variable(tuple(dual.shape))
    linear = cp.sum(cp.multiply(dual.numpy(), x))
    objective = omega(mirror, x, metric) - linear + weight * penalty(regularizer, x)
    return minimise(objective, conditions(constraint, x), x)


def entry_penalty(regularizer, x):
    """A nonconvex regularizer at each entry. MCP and SCAD are as their papers write them."""
    t, w = x.abs(), regularizer.weight
    match regularizer:
        case tb.L0():
            return w * (t > 0).double()
        case tb.Lp():
            return w * t**regularizer.p
        case tb.MCP(gamma=gamma):
            t = t.clamp(max=gamma * w)
            return w * t - t**2 / (2 * gamma)
        case tb.SCAD(gamma=gamma):
            t = t.clamp(max=gamma * w)
            return torch.where(t <= w, w * t, (2 * gamma * w * t - t**2 - w**2) / (2 * gamma - 2))
    raise NotImplementedError(regularizer)


def assert_beats_grid(x, dual, weight, regularizer, metric=None):
    """No point between 0 and the unpenalised minimiser, on a fine grid, does better than ``x``."""
    metric = torch.ones_like(dual) if metric is None else metric
    free = dual / metric

    def objective(y):
        return metric * (y - free) ** 2 / 2 + weight * entry_penalty(regularizer, y)

    shares = torch.linspace(0, 1, 2001, dtype=torch.float64).reshape(-1, *[1] * dual.ndim)
    least = objective(shares * free).amin(0)
    assert (objective(x) <= least * (1 + 1e-12) + 1e-14).all()
