"""``solve``, ``max_loss`` and ``combine``."""

import cvxpy as cp
import pytest
import torch

import torch_bilevel as tb
from tests.optim.autoir.problems import FITTED, error, exact, least_squares, randn

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FEATURES = randn(120, 12, seed=10)
TARGETS = FEATURES[:, :4] @ torch.tensor([3.0, -2.0, 1.0, 0.5]).double() + randn(120, seed=11)
BEST_FIT = FEATURES.pinverse() @ TARGETS


def misfit(x, rows=slice(None)):
    return (FEATURES[rows] @ x - TARGETS[rows]).square().mean()


BUDGET = 1.3 * float(misfit(BEST_FIT))


def least_l1(budget=BUDGET, power=2):
    def within(v):
        return [cp.sum(cp.abs(FEATURES.numpy() @ v - TARGETS.numpy()) ** power) <= 120 * budget]

    return exact(cp.norm1, within, 12)


def new(**options):
    x = torch.zeros(12, dtype=torch.float64, requires_grad=True)
    return x, tb.AutoIR([x], **{"regularizer": tb.L1(), **options})


@pytest.mark.parametrize("runs_backward", [False, True])
def test_solve_leaves_the_answer_and_reports_both_levels(runs_backward):
    x = FITTED.clone().requires_grad_()

    def closure():
        loss = least_squares(x) + 1
        if runs_backward:
            loss.backward()
        return loss

    opt = tb.AutoIR([x], regularizer=tb.L1())
    result = opt.solve(closure, lambda: x.square().sum())
    wanted = exact(lambda v: cp.norm1(v) + cp.sum_squares(v))
    assert result.converged
    assert result.steps == opt.param_groups[0]["step"] < 200
    assert error(x, wanted) < 1e-4
    assert result.loss == pytest.approx(1.0)
    assert result.outer_value == pytest.approx(float(wanted.abs().sum() + wanted @ wanted), 1e-5)


def test_solve_warns_when_it_runs_out_of_steps_and_can_go_on():
    x, opt = new()
    with pytest.warns(RuntimeWarning, match="not converged to 0.0001 in 20 steps"):
        assert not opt.solve(lambda: misfit(x), max_steps=20).converged
    assert opt.solve(lambda: misfit(x)).converged
    assert error(x, BEST_FIT) < 1e-4


def test_solve_notices_that_the_problem_is_another():
    x, opt = new()
    for shift in (0, 1, 2, 3):
        assert opt.solve(lambda shift=shift: misfit(x - shift)).converged
        assert error(x, BEST_FIT + shift) < 1e-4


@pytest.mark.parametrize(
    ("arguments", "name"),
    [({"tolerance": 0}, "tolerance"), ({"max_steps": 0}, "max_steps"), ({"closure": 1}, "closure")],
)
def test_solve_names_a_bad_argument(arguments, name):
    x, opt = new()
    with pytest.raises((TypeError, ValueError), match=name):
        opt.solve(**{"closure": lambda: misfit(x), **arguments})


@pytest.mark.parametrize("offset", [0.0, -50.0])
def test_a_budget_is_met_with_exact_zeros(offset):
    x, opt = new(max_loss=BUDGET + offset)
    result, wanted = opt.solve(lambda: misfit(x) + offset), least_l1()
    assert result.converged
    assert BUDGET * (1 - 1e-5) < result.loss - offset <= BUDGET + 1e-12
    assert error(x, wanted) < 1e-4
    assert torch.equal(x == 0, wanted.abs() < 1e-5)
    assert opt.diagnostics()["budget/max_loss"] == BUDGET + offset


def test_a_budget_on_a_kinked_loss_ends_between_two_corners():
    x, opt = new(max_loss=2.5)
    assert opt.solve(lambda: (FEATURES @ x - TARGETS).abs().mean()).converged
    assert error(x, least_l1(2.5, power=1)) < 1e-3


def test_a_budget_written_as_a_violation_gives_exact_zeros_too():
    x, opt = new()
    assert opt.solve(lambda: tb.constraint_violation(misfit(x) - BUDGET), tolerance=1e-3).converged
    assert torch.equal(x == 0, least_l1().abs() < 1e-5)


def test_a_budget_from_batches():
    (x, opt), generator = new(max_loss=BUDGET), torch.Generator().manual_seed(0)
    for rows in torch.randint(120, (2500, 30), generator=generator):
        opt.step(lambda rows=rows: misfit(x, rows))
    opt.eval()
    assert float(misfit(x.detach())) == pytest.approx(BUDGET, rel=0.03)
    assert float(x.detach().abs().sum()) == pytest.approx(float(least_l1().abs().sum()), rel=0.02)


def test_a_budget_that_cannot_be_met_gives_the_best_fit_and_one_warning():
    x, opt = new(max_loss=BUDGET / 2)
    with pytest.warns(RuntimeWarning, match="cannot be met: the least loss found is") as said:
        assert not opt.solve(lambda: misfit(x)).converged
    assert len(said) == 1
    assert error(x, BEST_FIT) < 1e-4


def test_so_it_does_from_batches():
    (x, opt), generator = new(max_loss=BUDGET / 2), torch.Generator().manual_seed(0)
    with pytest.warns(RuntimeWarning, match="has not been met"):
        for rows in torch.randint(120, (1100, 30), generator=generator):
            opt.step(lambda rows=rows: misfit(x, rows))
    opt.eval()
    assert misfit(x) < 1.05 * misfit(BEST_FIT)


@pytest.mark.parametrize("regularizer", [tb.L1(center=randn(12)), tb.L2(center=randn(12))], ids=str)
def test_a_budget_that_never_binds_gives_the_least_outer_objective(regularizer):
    x, opt = new(max_loss=1e3, regularizer=regularizer)
    assert opt.solve(lambda: misfit(x)).converged
    assert error(x, randn(12)) < 1e-4


def test_a_budget_can_be_changed():
    x, opt = new(max_loss=2 * BUDGET)
    opt.solve(lambda: misfit(x))
    opt.param_groups[0]["max_loss"] = BUDGET
    assert opt.solve(lambda: misfit(x)).converged
    assert error(x, least_l1()) < 1e-4


def test_a_budget_needs_the_losss_value():
    x, opt = new(max_loss=BUDGET)
    misfit(x).backward()
    with pytest.raises(TypeError, match=r"closures.*loss\.detach.*combine"):
        opt.step()
    assert not x.any()
    assert opt.param_groups[0]["step"] == 0


@pytest.mark.parametrize(
    "options", [{"max_loss": float("nan")}, {"max_loss": "1"}, {"max_loss": 1, "maximize": True}]
)
def test_a_bad_budget_is_named(options):
    with pytest.raises((TypeError, ValueError), match="max_loss"):
        new(**options)


def test_combine_keeps_the_levels_apart_over_accumulated_batches():
    x, opt = new(max_loss=BUDGET, regularizer=None)
    while not opt.converged(1e-4):
        assert opt.param_groups[0]["step"] < 500
        opt.zero_grad()
        for rows in (slice(60), slice(60, None)):
            (opt.combine(misfit(x, rows), 1e3 * x.square().sum()) / 2).backward()
        opt.step()
    opt.eval()
    fits = [cp.sum_squares(FEATURES.numpy() @ (v := cp.Variable(12)) - TARGETS.numpy()) / 120]
    cp.Problem(cp.Minimize(cp.sum_squares(v)), [fits[0] <= BUDGET]).solve(cp.CLARABEL)
    assert error(x, torch.from_numpy(v.value)) < 1e-4
