"""Fourteen problems on real data in raw units, which played no part in AutoIR's design.

They share no data set with ``_real``. The data ships with statsmodels and scikit-image, whose
pages give its sources. A problem that is ever used to change AutoIR belongs in ``_real``.
"""

from importlib import import_module
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from numpy.random import Generator
from skimage import color, data
from torch.nn import functional

import torch_bilevel as tb

from ._real_problem import Array, Maker, RealProblem, Solver, dummies, mean_square, tensor, zeros


def _table(name: str) -> Any:
    return import_module(f"statsmodels.datasets.{name}").load_pandas().data


def _with_intercept(*columns: Array) -> Array:
    return np.column_stack([np.ones(len(columns[0])), *columns])


def _patch(rng: Generator, image: Array, side: int) -> Array:
    top, left = (rng.integers(length - side) for length in image.shape[:2])
    return image[top : top + side, left : left + side].astype(float)


def _fertility() -> Array:
    """Births per woman from 1960 to 2010, in each country that has every year."""
    return _table("fertility").loc[:, "1960":"2010"].dropna().to_numpy()


def _best_quantile_fits(solver: Solver, residual: Array, level: float, rules: list) -> list[Array]:
    """The linear programme's multipliers say on which side of every best fit each row lies."""
    loss = cp.Variable(residual.size)
    sides = [loss >= level * residual, loss >= (level - 1) * residual]
    solver.minimise(cp.sum(loss), [*sides, *rules])
    above, below = (side.dual_value > 1e-6 for side in sides)
    fits = [residual[above & below] == 0, residual[~below] >= 0, residual[~above] <= 0]
    return [*fits, *rules]


def visits_poisson(rng: Generator) -> RealProblem:
    """The least-norm Poisson regression of doctor's visits, with every plan and state of health."""
    people = _table("randhie").sample(1000, random_state=rng)
    health = people.hlthg + 2 * people.hlthf.clip(lower=people.hlthp)
    numbers = people[["idp", "lpi", "fmde", "physlm", "disea"]]
    A = _with_intercept(numbers, dummies(people.lncoins), dummies(health))
    visits = people.mdvis.to_numpy()
    features, counts = tensor(A), tensor(visits)

    def by_cvxpy(solver: Solver) -> Array:
        x = cp.Variable(A.shape[1])
        fits = solver.best_fits(x, A, lambda u: cp.sum(cp.exp(u)) - visits @ u)
        return solver.select(x, cp.sum_squares(x), fits)

    return RealProblem(
        zeros(A.shape[1]),
        lambda x: functional.poisson_nll_loss(features @ x, counts),
        tb.L2(),
        by_cvxpy,
    )


def affairs_logistic(rng: Generator) -> RealProblem:
    """The least-norm logistic regression with every occupation and faith, in float32."""
    people = _table("fair").sample(1000, random_state=rng)
    numbers = people[["rate_marriage", "age", "yrs_married", "children", "educ"]]
    A = _with_intercept(numbers, dummies(people.occupation.clip(2, 5)), dummies(people.religious))
    y = (people.affairs > 0).to_numpy(float)
    features, labels = tensor(A, torch.float32), tensor(y, torch.float32)

    def by_cvxpy(solver: Solver) -> Array:
        x = cp.Variable(A.shape[1])
        fits = solver.best_fits(x, A, lambda u: cp.sum(cp.logistic(u)) - y @ u)
        return solver.select(x, cp.sum_squares(x), fits)

    return RealProblem(
        zeros(A.shape[1], dtype=torch.float32),
        lambda x: functional.binary_cross_entropy_with_logits(features @ x, labels),
        tb.L2(),
        by_cvxpy,
    )


def investment_quantile(rng: Generator) -> RealProblem:
    """The least-norm upper quartile of firms' investment, with an effect for every firm."""
    years = _table("grunfeld").sample(200, random_state=rng)
    A = _with_intercept(years[["value", "capital"]], dummies(years.firm.to_numpy(str)))
    b, level = years.invest.to_numpy(), 0.75
    features, spent = tensor(A), tensor(b)

    def inner(x: torch.Tensor) -> torch.Tensor:
        residual = spent - features @ x
        return torch.maximum(level * residual, (level - 1) * residual).mean()

    def by_cvxpy(solver: Solver) -> Array:
        x = cp.Variable(A.shape[1])
        fits = _best_quantile_fits(solver, b - A @ x, level, [])
        return solver.select(x, cp.sum_squares(x), fits)

    return RealProblem(zeros(A.shape[1]), inner, tb.L2(), by_cvxpy)


def schools_huber(rng: Generator) -> RealProblem:
    """A Huber regression of pass rates on shares that add to 100, selected by an elastic net."""
    districts = _table("star98").sample(250, random_state=rng)
    shares = districts[["PERASIAN", "PERBLACK", "PERHISP"]]
    others = districts[["LOWINC", "PERMINTE", "AVYRSEXP", "AVSALK", "PERSPENK", "PTRATIO", "PCTAF"]]
    A = _with_intercept(shares, 100 - shares.sum(axis=1), others)
    b = (100 * districts.NABOVE / (districts.NABOVE + districts.NBELOW)).to_numpy()
    features, rates = tensor(A), tensor(b)

    def by_cvxpy(solver: Solver) -> Array:
        x = cp.Variable(A.shape[1])
        fits = solver.best_fits(x, A, lambda u: cp.sum(cp.huber(u - b, 10)) / len(b))
        return solver.select(x, cp.norm1(x) + 0.05 * cp.sum_squares(x), fits)

    return RealProblem(
        zeros(A.shape[1]),
        lambda x: functional.huber_loss(features @ x, rates, delta=10),
        tb.ElasticNet(1.0, 0.1),
        by_cvxpy,
    )


def synthetic_control(rng: Generator) -> RealProblem:
    """The most even blend of countries that best matches another's fertility in six years."""
    countries = rng.permutation(_fertility()[:, :30:5])
    A, b = countries[1:].T, countries[0]
    size = A.shape[1]

    def by_cvxpy(solver: Solver) -> Array:
        x = cp.Variable(size)
        rules = [x >= 0, cp.sum(x) == 1]
        gap = (A - b[:, None]) @ x
        solver.minimise(1e4 * cp.sum_squares(gap), rules)
        if np.linalg.norm(gap.value) < 1e-5:  # many blends match exactly
            return solver.select(x, size * cp.sum_squares(x), [*rules, gap == 0])
        return x.value

    return RealProblem(zeros(size) + 1 / size, mean_square(A, b), tb.L2(), by_cvxpy, tb.Simplex())


def portfolio(rng: Generator) -> RealProblem:
    """The portfolio of least variance among those that do not fall short of a mean return."""
    values = _table("grunfeld").pivot(index="year", columns="firm", values="value").to_numpy()
    returns = rng.permutation(values[1:] / values[:-1] - 1)[:17]
    mean, covariance = returns.mean(0), np.cov(returns.T)
    target, size = float(np.quantile(mean, 0.75)), len(mean)
    gains, risks = tensor(mean), tensor(covariance)

    def by_cvxpy(solver: Solver) -> Array:
        x = cp.Variable(size)
        rules = [x >= 0, cp.sum(x) == 1, mean @ x >= target]
        return solver.select(x, cp.quad_form(x, covariance), rules)

    return RealProblem(
        zeros(size) + 1 / size,
        lambda x: (target - gains @ x).relu(),
        lambda x: x @ risks @ x,
        by_cvxpy,
        tb.Simplex(),
    )


def stain_unmixing(rng: Generator) -> RealProblem:
    """The least of five stains that best explains each pixel of a tissue's image, in float32."""
    pixels = _patch(rng, data.immunohistochemistry(), 10).reshape(-1, 3)
    b = -np.log(pixels.T.clip(min=1) / 255)
    stains = [*color.rgb_from_hed, color.rgb_from_fgx[1], color.rgb_from_rbd[1]]
    A = np.column_stack([stain / np.linalg.norm(stain) for stain in stains])

    def by_cvxpy(solver: Solver) -> Array:
        x = cp.Variable((len(stains), len(pixels)))
        solver.minimise(cp.sum(cp.norm(A @ x - b, axis=0)), [x >= 0])
        return solver.select(x, cp.sum(x), [x >= 0, A @ x == A @ x.value.clip(min=0)])

    return RealProblem(
        zeros(len(stains), len(pixels), dtype=torch.float32),
        mean_square(A, b, torch.float32),
        tb.L1(),
        by_cvxpy,
        tb.NonNegative(),
    )


def sea_group_lasso(rng: Generator) -> RealProblem:
    """Few of a year's sea temperatures that foretell the next six, within 20% of the best error."""
    months = _table("elnino").drop(columns="YEAR").to_numpy()
    years = rng.permutation(len(months) - 1)[:50]
    A, b = months[years], months[years + 1, :6]
    budget = 1.2 * float(np.mean((A @ np.linalg.lstsq(A, b)[0] - b) ** 2))

    def by_cvxpy(solver: Solver) -> Array:
        x = cp.Variable((12, 6))
        q, r = np.linalg.qr(A)
        room = (b.size * budget - np.sum((b - q @ q.T @ b) ** 2)) ** 0.5
        within = cp.norm((r @ x - q.T @ b) / room, "fro") <= 1
        return solver.select(x, cp.sum(cp.norm(x, axis=1)), [within])

    return RealProblem(zeros(12, 6), mean_square(A, b), tb.GroupL1(), by_cvxpy, max_loss=budget)


def fertility_completion(rng: Generator) -> RealProblem:
    """The table of least nuclear norm that has the known 70% of 20 countries' fertility."""
    rates = rng.permutation(_fertility())[:20, ::5]
    known = rng.random(rates.shape) < 0.7
    mask, seen = torch.from_numpy(known), tensor(rates[known])

    def by_cvxpy(solver: Solver) -> Array:
        x = cp.Variable(rates.shape)
        return solver.select(x, cp.normNuc(x), [x[known] == rates[known]])

    return RealProblem(
        zeros(*rates.shape), lambda x: (x[mask] - seen).square().mean(), tb.Nuclear(), by_cvxpy
    )


def nile_steps(rng: Generator) -> RealProblem:
    """The level of least total variation that is within the noise of 80 years of the Nile."""
    first = rng.integers(20)
    flow = _table("nile").volume.to_numpy()[first : first + 80]
    noise, measured = float(np.mean(np.diff(flow) ** 2) / 2), tensor(flow)

    def by_cvxpy(solver: Solver) -> Array:
        x, unit = cp.Variable(len(flow)), (len(flow) * noise) ** 0.5
        return unit * solver.select(x, cp.tv(x), [cp.norm(x - flow / unit) <= 1])

    return RealProblem(
        zeros(len(flow)),
        lambda x: (x - measured).square().mean(),
        tb.TotalVariation(),
        by_cvxpy,
        max_loss=noise,
    )


def food_isotonic(rng: Generator) -> RealProblem:
    """The rising median of spending on food against income, with the most even rises."""
    food = _table("engel").sample(60, random_state=rng).sort_values("income").foodexp.to_numpy()
    spent = tensor(food)

    def by_cvxpy(solver: Solver) -> Array:
        x = cp.Variable(len(food))
        signs = x >= 0
        fits = _best_quantile_fits(solver, food - np.tri(len(food)) @ x, 0.5, [signs])
        return solver.select(x, cp.sum_squares(x), [*fits, x[signs.dual_value > 1e-6] == 0])

    return RealProblem(
        zeros(len(food)),
        lambda x: (x.cumsum(0) - spent).abs().mean(),
        tb.L2(),
        by_cvxpy,
        tb.NonNegative(),
    )


def smoking_table(rng: Generator) -> RealProblem:
    """The counts by city, smoking and cancer of most entropy, given their two-way totals."""
    counts = rng.permutation(_table("china_smoking").to_numpy(float))[:6].ravel()
    cells = np.eye(len(counts)).reshape(-1, 2, 2, len(counts))
    A = np.vstack([cells.sum(axis).reshape(-1, len(counts)) for axis in range(3)])
    b = A @ counts

    def by_cvxpy(solver: Solver) -> Array:
        x, unit = cp.Variable(len(counts)), counts.mean()
        return unit * solver.select(x, -cp.sum(cp.entr(x)), [A @ x == b / unit])

    return RealProblem(
        zeros(len(counts)) + 1,
        mean_square(A, b),
        lambda x: torch.xlogy(x, x).sum(),
        by_cvxpy,
        mirror=tb.Entropy(),
    )


def page_enlargement(rng: Generator) -> RealProblem:
    """The smoothest image in 0 to 255 that shrinks to a patch of a printed page, in float32."""
    side = 24
    halve = np.kron(np.eye(side // 2), [0.5, 0.5])
    small = halve @ _patch(rng, data.page(), side) @ halve.T
    seen = tensor(small, torch.float32)

    def by_cvxpy(solver: Solver) -> Array:
        x = cp.Variable((side, side))
        roughness = sum(cp.sum_squares(cp.diff(x, axis=axis)) for axis in (0, 1))
        return solver.select(x, roughness, [halve @ x @ halve.T == small, x >= 0, x <= 255])

    return RealProblem(
        zeros(side, side, dtype=torch.float32),
        lambda x: functional.mse_loss(functional.avg_pool2d(x[None], 2)[0], seen),
        lambda x: x.diff(dim=0).square().sum() + x.diff(dim=1).square().sum(),
        by_cvxpy,
        tb.Box(0, 255),
    )


def faces_in_a_ball(rng: Generator) -> RealProblem:
    """The least L1 norm that tells faces from backgrounds with a margin, at a bounded length."""
    chosen = rng.permutation(200)[:80]
    pixels = data.lfw_subset()[chosen, ::2, ::2].reshape(len(chosen), -1)
    A = np.where(chosen < 100, 1.0, -1.0)[:, None] * _with_intercept(pixels)
    signed, widest = tensor(A), cp.Variable(A.shape[1])
    Solver().minimise(cp.sum_squares(widest), [A @ widest >= 1])
    radius = round(1.25 * float(np.linalg.norm(widest.value)), 1)

    def by_cvxpy(solver: Solver) -> Array:
        x = cp.Variable(A.shape[1])
        return solver.select(x, cp.norm1(x), [A @ x >= 1, cp.norm(x) <= radius])

    return RealProblem(
        zeros(A.shape[1]),
        lambda x: (1 - signed @ x).relu().square().mean(),
        tb.L1(),
        by_cvxpy,
        tb.L2Ball(radius),
    )


PROBLEMS: tuple[Maker, ...] = (
    visits_poisson,
    affairs_logistic,
    investment_quantile,
    schools_huber,
    synthetic_control,
    portfolio,
    stain_unmixing,
    sea_group_lasso,
    fertility_completion,
    nile_steps,
    food_isotonic,
    smoking_table,
    page_enlargement,
    faces_in_a_ball,
)
