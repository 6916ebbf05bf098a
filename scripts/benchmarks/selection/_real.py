"""Ten problems on real data, most in their raw units. AutoIR was developed on these.

The data ships with scikit-learn, scikit-image and statsmodels, whose pages give its sources.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits, load_wine
from sklearn.preprocessing import PolynomialFeatures, scale

import torch_bilevel as tb

from ._real_problem import Array, Maker, RealProblem, Solver, dummies, mean_square, tensor, zeros

Generator = np.random.Generator


def _sample(rng: Generator, count: int, features: Array, labels: Array) -> tuple[Array, Array]:
    chosen = rng.permutation(len(labels))[:count]
    return features[chosen], labels[chosen]


def _least_norm(A: Array, b: Array) -> RealProblem:
    def by_cvxpy(solver: Solver) -> Array:
        x = cp.Variable(A.shape[1])
        fits = solver.best_fits(x, A, lambda u: cp.sum_squares(u - b) / len(b))
        return solver.select(x, cp.sum_squares(x), fits)

    return RealProblem(zeros(A.shape[1]), mean_square(A, b), tb.L2(), by_cvxpy)


def _basis_pursuit(A: Array, b: Array) -> RealProblem:
    def by_cvxpy(solver: Solver) -> Array:
        x = cp.Variable(A.shape[1])
        return solver.select(x, cp.norm1(x), [A @ x == b])

    return RealProblem(zeros(A.shape[1]), mean_square(A, b), tb.L1(), by_cvxpy)


def diabetes_dummies(rng: Generator) -> RealProblem:
    """The least-norm regression with an intercept, and every dummy for sex and for age band."""
    X, y = _sample(rng, 400, *load_diabetes(return_X_y=True, scaled=False))
    sex, band = dummies(X[:, 1]), dummies(np.digitize(X[:, 0], [35, 50, 60]))
    return _least_norm(np.column_stack([np.ones(len(y)), X[:, 2:], sex, band]), y)


def diabetes_poly(rng: Generator) -> RealProblem:
    """The least-norm quadratic through 40 patients, in standardised features."""
    X, y = load_diabetes(return_X_y=True, scaled=False)
    return _least_norm(*_sample(rng, 40, PolynomialFeatures(2).fit_transform(scale(X)), y))


def cancer_l1(rng: Generator) -> RealProblem:
    """The least L1 norm that fits 15 labels from 30 measurements."""
    X, y = _sample(rng, 15, *load_breast_cancer(return_X_y=True))
    return _basis_pursuit(X, np.where(y, 1.0, -1.0))


def digits_coding(rng: Generator) -> RealProblem:
    """The mean of three digits, as a sparse combination of 300 others."""
    images, _ = _sample(rng, 303, *load_digits(return_X_y=True))
    atoms, target = images[:300].T, images[300:].mean(0)
    inked = np.count_nonzero(atoms, axis=1) > 5
    return _basis_pursuit(atoms[inked], target[inked])


def wine_margin(rng: Generator) -> RealProblem:
    """The widest margin between one cultivar and the others."""
    X, y = _sample(rng, 160, *load_wine(return_X_y=True))
    A = np.where(y == 0, 1.0, -1.0)[:, None] * np.column_stack([X, np.ones(len(y))])
    signed = tensor(A)

    def by_cvxpy(solver: Solver) -> Array:
        x = cp.Variable(A.shape[1])
        return solver.select(x, cp.sum_squares(x), [A @ x >= 1])

    return RealProblem(
        zeros(A.shape[1]), lambda x: (1 - signed @ x).relu().mean(), tb.L2(), by_cvxpy
    )


def ct_tv(rng: Generator) -> RealProblem:
    """The non-negative image of least total variation that has a phantom's ten projections."""
    from skimage.data import shepp_logan_phantom
    from skimage.transform import resize

    side, angles = 32, 10
    phantom = resize(shepp_logan_phantom(), (side, side), order=0, anti_aliasing=False)
    down, across = np.indices(phantom.shape).reshape(2, -1) - (side - 1) / 2
    turns = np.pi * (np.arange(angles)[:, None, None] + rng.random()) / angles
    detectors = np.arange(-24, 25)[:, None]
    # Each pixel is shared between the two detectors that its shadow falls between.
    shares = 1 - abs(down * np.cos(turns) + across * np.sin(turns) - detectors)
    rays = shares.clip(min=0).reshape(-1, side**2)
    A = rays[rays.sum(1) > 1]
    b = A @ phantom.ravel()
    misfit = mean_square(A, b)

    def by_cvxpy(solver: Solver) -> Array:
        x = cp.Variable(phantom.shape)
        jumps = sum(cp.sum(cp.abs(cp.diff(x, axis=axis))) for axis in (0, 1))
        return solver.select(x, jumps, [sp.csr_array(A) @ cp.vec(x, order="C") == b, x >= 0])

    return RealProblem(
        zeros(side, side),
        lambda x: misfit(x.flatten()),
        lambda x: x.diff(dim=0).abs().sum() + x.diff(dim=1).abs().sum(),
        by_cvxpy,
        tb.NonNegative(),
    )


def transport(rng: Generator) -> RealProblem:
    """The least-norm plan among the many that move one digit's ink to another's most cheaply."""
    images = _sample(rng, 2, *load_digits(return_X_y=True))[0].reshape(2, 8, 8)
    supply, demand = (image[image > 0] / image.sum() for image in images)
    sources, sinks = (np.argwhere(image) for image in images)
    cost = abs(sources[:, None] - sinks).sum(-1)
    prices, rows, columns = tensor(cost), tensor(supply), tensor(demand)

    def inner(x: torch.Tensor) -> torch.Tensor:
        unmet = (x.sum(1) - rows).abs().sum() + (x.sum(0) - columns).abs().sum()
        return (prices * x).sum() + 15 * unmet  # dearer than any route, so the penalty is exact

    def by_cvxpy(solver: Solver) -> Array:
        x = cp.Variable(cost.shape)
        rules = [x >= 0, cp.sum(x, axis=1) == supply, cp.sum(x, axis=0) == demand]
        solver.minimise(cp.sum(cp.multiply(cost, x)), rules)
        unused = rules[0].dual_value > 1e-6
        return solver.select(x, cost.size * cp.sum_squares(x), [*rules, x[unused] == 0])

    return RealProblem(zeros(*cost.shape), inner, tb.L2(), by_cvxpy, tb.NonNegative())


def raking(rng: Generator) -> RealProblem:
    """The weights of most entropy that give a biased sample of voters the whole survey's means."""
    from statsmodels.datasets import anes96

    voters, size = anes96.load_pandas().data, 300
    numbers = voters[["age", "income", "popul", "TVnews", "vote"]]
    traits = np.column_stack([numbers, dummies(voters.educ.clip(2, 7)), dummies(voters.PID)])
    odds = np.exp(0.02 * voters.age + 0.2 * voters.educ).to_numpy()
    A = traits[rng.choice(len(odds), size, replace=False, p=odds / odds.sum())].T
    b = traits.mean(0)
    sampled, means = tensor(A), tensor(b)

    def by_cvxpy(solver: Solver) -> Array:
        x, gaps = cp.Variable(size), (A - b[:, None]) / A.std(1, keepdims=True)
        return solver.select(x, -cp.sum(cp.entr(x)), [gaps @ x == 0, cp.sum(x) == size]) / size

    return RealProblem(
        zeros(size) + 1 / size,
        lambda x: (sampled @ x - means).square().sum(),
        lambda x: torch.xlogy(x, x).sum(),
        by_cvxpy,
        tb.Simplex(),
        tb.Entropy(),
    )


def digits_edit(rng: Generator) -> RealProblem:
    """The least change to a ridge classifier that fits 30 new digits exactly."""
    X, y = _sample(rng, 530, *load_digits(return_X_y=True))
    (old, A), (known, b) = np.split(X, [500]), np.split(dummies(y), [500])
    trained = np.linalg.solve(old.T @ old + 100 * np.eye(64), old.T @ known)

    def by_cvxpy(solver: Solver) -> Array:
        x = cp.Variable(trained.shape)
        return solver.select(x, cp.sum_squares(x - trained), [A @ x == b])

    start = tensor(trained)
    return RealProblem(start, mean_square(A, b), tb.L2(center=start), by_cvxpy, rows=30, batch=10)


def diabetes_budget(rng: Generator) -> RealProblem:
    """The least L1 norm of 64 standardised terms, with an error within 10% of the best."""
    X, y = _sample(rng, 400, *load_diabetes(return_X_y=True))
    terms = PolynomialFeatures(2, include_bias=False).fit(X)
    repeats_sex = terms.powers_[:, 1] == 2
    A, b = scale(terms.transform(X)[:, ~repeats_sex]), y - y.mean()
    budget = 1.1 * float(np.mean((A @ np.linalg.lstsq(A, b)[0] - b) ** 2))

    def by_cvxpy(solver: Solver) -> Array:
        x = cp.Variable(A.shape[1])
        q, r = np.linalg.qr(A)
        room = (len(b) * budget - b @ b + np.sum((b @ q) ** 2)) ** 0.5
        return solver.select(x, cp.norm1(x), [cp.norm((r @ x - b @ q) / room) <= 1])

    return RealProblem(
        zeros(A.shape[1]), mean_square(A, b), tb.L1(), by_cvxpy, max_loss=budget, rows=400, batch=50
    )


PROBLEMS: tuple[Maker, ...] = (
    diabetes_dummies,
    diabetes_poly,
    cancer_l1,
    digits_coding,
    wine_margin,
    ct_tv,
    transport,
    raking,
    digits_edit,
    diabetes_budget,
)
