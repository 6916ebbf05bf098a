"""One step's problem written out in CVXPY, and seeded data for it."""

import warnings

import cvxpy as cp
import numpy as np
import torch

import torch_bilevel as tb


def normal(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def start(size, geometry):
    """A point of the mirror map's domain, which need not be in the set."""
    x = normal(size, seed=1)
    return (0.1 + x.abs() / 2 if geometry.get("mirror", tb.Euclidean()).positive else x).clone()


GEOMETRIES = {
    "euclidean": {},
    "euclidean-elastic": {"regularizer": tb.ElasticNet(0.3, 0.2)},
    "euclidean-l1-ball": {"regularizer": tb.L1(0.2), "constraint": tb.L2Ball(1.0)},
    "euclidean-box": {"constraint": tb.Box(-0.3, 0.6)},
    "adagrad": {"mirror": tb.AdaGrad(0.5)},
    "adagrad-l1": {"mirror": tb.AdaGrad(0.5), "regularizer": tb.L1(0.3)},
    "polynomial": {"mirror": tb.Polynomial([0.1, 0, 0.02])},
    "polynomial-l1": {"mirror": tb.Polynomial([0.1, 0, 0.02]), "regularizer": tb.L1(0.3)},
    "entropy-simplex": {"mirror": tb.Entropy(), "constraint": tb.Simplex(2.0)},
    "burg-l1": {"mirror": tb.Burg(), "regularizer": tb.L1(0.1)},
    "pnorm": {"mirror": tb.PNorm(1.5)},
}

# Each loss in torch and in CVXPY.
LOSSES = {
    "abs": (lambda c: c.abs().mean(), lambda c: cp.norm1(c) / c.size),
    "hinge": (lambda c: c.relu().mean(), lambda c: cp.sum(cp.pos(c)) / c.size),
    "squared": (lambda c: c.square().mean(), lambda c: cp.sum_squares(c) / c.size),
    "norm": (torch.linalg.vector_norm, cp.norm2),
}


def divergence(mirror, y, x, gradient):
    """D(y, x) up to a constant, from the definitions of the maps."""
    if isinstance(mirror, tb.AdaGrad):
        return np.sqrt(mirror.initial_accumulator + gradient**2) @ cp.square(y - x) / 2
    if isinstance(mirror, tb.Polynomial):
        terms = [(i, a * (3 * i + 7)) for i, a in enumerate(mirror.coefficients) if a]
        stretch = sum(c * np.linalg.norm(x) ** i for i, c in terms)
        return sum(c / (i + 2) * cp.norm2(y) ** (i + 2) for i, c in terms) - stretch * x @ y
    if isinstance(mirror, tb.Entropy):
        return cp.sum(cp.kl_div(y, x))
    if isinstance(mirror, tb.Burg):
        return -cp.sum(cp.log(y)) + (1 / x) @ y
    if isinstance(mirror, tb.PNorm):
        p = mirror.p
        dual = np.sign(x) * np.abs(x) ** (p - 1) * np.linalg.norm(x, p) ** (2 - p)
        return cp.pnorm(y, p) ** 2 / 2 - dual @ y
    return cp.sum_squares(y - x) / 2


def proximal_term(y, x, gradient, lr, geometry):
    """λ r(y) + D(y, x) / γ, and the constraints on y."""
    term = divergence(geometry.get("mirror"), y, x.numpy(), gradient.numpy()) / lr
    regularizer, limit = geometry.get("regularizer"), geometry.get("constraint")
    weight = geometry.get("outer_weight", 1.0)
    if isinstance(regularizer, tb.L1):
        term += weight * regularizer.weight * cp.norm1(y)
    elif regularizer is not None:
        term += weight * (regularizer.l1 * cp.norm1(y) + regularizer.l2 / 2 * cp.sum_squares(y))
    if isinstance(limit, tb.Box):
        return term, [y >= limit.low, y <= limit.high]
    if isinstance(limit, tb.L2Ball):
        return term, [cp.norm2(y) <= limit.radius]
    return term, [] if limit is None else [cp.sum(y) == limit.total]


def minimiser(objective, limits, y):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the tolerances are tighter than it can always certify
        cp.Problem(cp.Minimize(objective), limits).solve(
            cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11
        )
    return torch.from_numpy(y.value)


def exact_step(model, x, gradient, lr, geometry):
    """argmin model(y) + λ r(y) + D(y, x) / γ. AdaGrad's metric takes in the gradient."""
    y = cp.Variable(len(x))
    term, limits = proximal_term(y, x, gradient, lr, geometry)
    return minimiser(model(y) + term, limits, y)


def gradient_of(function, x):
    point = x.clone().requires_grad_()
    return torch.autograd.grad(function(point), point)[0]
