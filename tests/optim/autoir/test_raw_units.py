"""Real data in its own units: it finds the solution, or says that it has not."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
from sklearn import datasets

import torch_bilevel as tb
from tests.optim.autoir.problems import error, exact

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PATIENTS, SCORES = map(torch.tensor, datasets.load_diabetes(return_X_y=True, scaled=False))
ONES = torch.ones(len(SCORES), 1).double()
LINE = torch.cat([ONES, 2000 - PATIENTS[:, :1]], 1)  # the score against the year of birth
DUMMIES = torch.cat([ONES, PATIENTS[:, 2:6], PATIENTS[:, 1:2] - 1, 2 - PATIENTS[:, 1:2]], 1)
TUMOURS = torch.tensor(datasets.load_breast_cancer().data[14:24])
SIGNS = torch.tensor([-1.0] * 5 + [1.0] * 3 + [-1.0] * 2).double()


def zeros(size, dtype=torch.float64):
    return torch.zeros(size, dtype=dtype, requires_grad=True)


def least_norm(matrix, target):
    return matrix.pinverse(1e-12) @ target


def follow(opt, x, closure, wanted, steps=2000):
    """Step until it has converged, checking every claim that it makes on the way."""
    for _ in range(steps):
        opt.step(closure)
        if claims := [each for each in (1e-2, 1e-3, 1e-4) if opt.converged(each)]:
            with opt.solution():
                assert error(x, wanted) <= 10 * min(claims)
        if len(claims) == 3:
            break
    opt.eval()


@pytest.mark.parametrize("matrix", [LINE, DUMMIES], ids=["line", "dummies"])
def test_the_least_norm_regression(matrix):
    x, wanted = zeros(matrix.shape[1]), least_norm(matrix, SCORES)
    opt = tb.AutoIR([x], regularizer=tb.L2())
    follow(opt, x, lambda: (matrix @ x - SCORES).square().mean(), wanted, steps=200)
    assert opt.converged(1e-4)
    assert error(x, wanted) < 1e-5


@pytest.mark.parametrize("loss", [torch.square, torch.abs], ids=["smooth", "kinked"])
def test_the_least_l1_fit_has_exact_zeros(loss):
    x, wanted = zeros(30), exact(cp.norm1, lambda v: [TUMOURS.numpy() @ v == SIGNS.numpy()], 30)
    opt = tb.AutoIR([x], regularizer=tb.L1())
    follow(opt, x, lambda: loss(TUMOURS @ x - SIGNS).mean(), wanted)
    assert opt.converged(1e-3)
    assert error(x, wanted) < 1e-4
    assert torch.equal(x == 0, wanted.abs() < 1e-6)


def test_curvatures_that_span_twenty_orders_of_magnitude():
    years, rng = np.arange(1950.0, 1970), np.random.default_rng(0)
    output = 3e5 + 2e4 * (years - 1950) + 1e4 * rng.normal(size=20)
    matrix = torch.tensor(
        np.c_[np.ones(20), years, output, 1e5 + output / 20 + 400 * rng.random(20)]
    )
    wanted = torch.tensor([-3e6, 1.5e3, -0.03, 0.5]).double()
    x = zeros(4)
    opt = tb.AutoIR([x], regularizer=tb.L1())
    follow(opt, x, lambda: (matrix @ x - matrix @ wanted).square().mean(), wanted, steps=400)
    assert error(x, wanted) < 1e-4


def test_a_hard_margin_from_gradients_alone():
    wines, cultivars = datasets.load_wine(return_X_y=True)
    rows = np.c_[wines[:, [0, 6, 9, 12]], np.ones(178)] * np.where(cultivars == 2, 1, -1)[:, None]
    rows = rows[np.r_[0:59:3, 130:178:3]]
    x, wanted = zeros(5), exact(cp.sum_squares, lambda v: [rows @ v >= 1], 5)
    opt, rows = tb.AutoIR([x], regularizer=tb.L2()), torch.tensor(rows)
    for _ in range(600):
        x.grad = -rows[rows @ x.detach() < 1].sum(0)
        opt.step()
    assert opt.converged(1e-4)
    assert opt.diagnostics()["selection/rough"] == 1
    opt.eval()
    assert error(x, wanted) < 1e-5


def test_an_outer_closure_under_entropy_stays_on_the_simplex():
    moments, means = PATIENTS[:40, :5].T, PATIENTS[:, :5].mean(0)
    wanted = exact(
        lambda v: -cp.sum(cp.entr(v)), lambda v: [moments.numpy() @ v == means, sum(v) == 1], 40
    )
    x = torch.full((40,), 1 / 40, dtype=torch.float64, requires_grad=True)

    def misfit():
        assert x.min() > 0
        assert abs(x.sum() - 1) < 1e-9
        return (moments @ x - means).square().sum()

    opt = tb.AutoIR([x], mirror=tb.Entropy(), constraint=tb.Simplex())
    assert opt.solve(misfit, lambda: torch.xlogy(x, x).sum()).converged
    assert error(x, wanted) < 1e-4


def test_float32_claims_no_more_than_it_has():
    x, matrix = zeros(DUMMIES.shape[1], torch.float32), DUMMIES.float()
    opt, wanted = tb.AutoIR([x], regularizer=tb.L2()), least_norm(DUMMIES, SCORES)
    with pytest.warns(RuntimeWarning, match="as far as rounding lets it.*float64"):
        result = opt.solve(lambda: (matrix @ x - SCORES.float()).square().mean(), tolerance=1e-6)
    assert not result.converged
    assert result.steps < 300
    assert error(x, wanted) < 1e-2


@pytest.mark.parametrize("matrix", [LINE, DUMMIES * DUMMIES.std(0).clamp(1)], ids=["line", "wide"])
def test_badly_scaled_batches_warn_once_and_never_converge(matrix):
    x, generator = zeros(matrix.shape[1]), torch.Generator().manual_seed(0)
    opt = tb.AutoIR([x], regularizer=tb.L2())
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for _ in range(600):
            rows = torch.randint(len(SCORES), (50,), generator=generator)
            x.grad = (matrix[rows] @ x.detach() - SCORES[rows]) @ matrix[rows]
            opt.step()
    assert not opt.converged(0.5)
    (warning,) = said
    assert "opt.solve(closure)" in str(warning.message)

    # The remedy, on the same optimizer.
    assert opt.solve(lambda: (matrix @ x - SCORES).square().mean()).converged
    assert error(x, least_norm(matrix, SCORES)) < 1e-4


def test_a_loss_with_no_minimiser_is_not_called_solved():
    x, rows = zeros(2), torch.tensor([[1.0, 0.2], [0.5, 1.0]]).double()
    opt = tb.AutoIR([x], regularizer=tb.L2())
    with pytest.warns(RuntimeWarning, match="no minimiser.*max_loss"):
        result = opt.solve(lambda: torch.nn.functional.softplus(-rows @ x).mean(), max_steps=2000)
    assert not result.converged


def test_well_scaled_batches_get_no_warning_whatever_the_rank():
    generator = torch.Generator().manual_seed(0)
    matrix, x = torch.randn(62, 200, generator=generator), zeros(200, torch.float32)
    opt, target = tb.AutoIR([x], regularizer=tb.L1()), matrix[:, :3].sum(1)
    for rows in torch.randint(62, (1200, 20), generator=generator):
        x.grad = (matrix[rows] @ x.detach() - target[rows]) @ matrix[rows]
        opt.step()
    assert opt.converged(0.1)


def test_float32_is_not_shy_at_a_corner():
    generator = torch.Generator().manual_seed(0)
    matrix, x = torch.randn(60, 200, generator=generator), torch.randn(200, generator=generator)
    opt, wanted = tb.AutoIR([x.requires_grad_()], regularizer=tb.L1()), torch.arange(200) < 3
    assert opt.solve(lambda: (matrix @ (x - 1.0 * wanted)).square().mean()).converged
    assert error(x, 1.0 * wanted) < 1e-5


@pytest.mark.parametrize("seed", [0, 1])
def test_a_transport_plan_slides_to_the_least_norm_on_its_optimal_face(seed):
    rng, places = np.random.default_rng(seed), np.arange(6)
    supply, demand = rng.dirichlet(np.ones(6), 2)
    cost = abs(places[:, None] - places).astype(float)

    def total(plan, absolute):
        misses = (
            absolute(plan.sum(axis=1) - supply).sum() + absolute(plan.sum(axis=0) - demand).sum()
        )
        return cost.ravel() @ plan.flatten("C") + 7 * misses

    v = cp.Variable((6, 6), nonneg=True)
    least = cp.Problem(cp.Minimize(total(v, cp.abs))).solve(cp.CLARABEL)
    cp.Problem(cp.Minimize(cp.sum_squares(v)), [total(v, cp.abs) <= least + 1e-9]).solve(
        cp.CLARABEL
    )

    x = zeros((6, 6))
    opt = tb.AutoIR([x], regularizer=tb.L2(), constraint=tb.NonNegative())
    for _ in range(600):
        plan = x.detach().numpy()
        signs = np.sign(plan.sum(1) - supply)[:, None] + np.sign(plan.sum(0) - demand)
        x.grad = torch.from_numpy(cost + 7 * signs)
        opt.step()
    assert opt.converged(1e-4)
    opt.eval()
    assert error(x, torch.from_numpy(v.value).flatten()) < 1e-3
