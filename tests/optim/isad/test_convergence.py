"""Where runs end: against CVXPY, and on planted supports."""

import cvxpy as cp
import pytest
import torch

import torch_bilevel as tb
from tests.optim.isad.problems import RULES, Fit, conditioned, distance, gaussian, noisy, residuals

shapes = pytest.mark.parametrize("rows", [10, 6], ids=["square", "wide"])


@shapes
@pytest.mark.parametrize("rule", RULES)
def test_l1_from_noisy_samples_reaches_the_solution_for_the_true_mean(rule, rows):
    mean = conditioned(rows, 10)
    fit = Fit(noisy(mean, 0.1), dtype=torch.float32, penalty_rule=rule)
    penalties = fit.run(1500)
    error, settled = fit.error(mean), penalties.index(penalties[-1]) + 1
    print(f"{error:.2%} from the solution; β is {penalties[-1]:.3g} from step {settled}")
    assert error < 0.02
    assert len(set(penalties[500:])) == 1
    assert 0 < fit.opt.y.count_nonzero() < rows


def test_the_fixed_penalty_is_far_quicker_on_an_ill_conditioned_operator():
    mean, errors = conditioned(10, 10, condition=20.0), {}
    for rule in ("bounded", "fixed"):
        fit = Fit(mean, penalty_rule=rule)
        beta, errors[rule] = fit.run(200)[-1], fit.error(mean)
        print(f"{rule}: {errors[rule]:.1e} from the solution; β is {beta:.0f}")
    assert errors["fixed"] < errors["bounded"] / 10


@pytest.mark.parametrize("rule", ["bounded", "general"])
def test_the_penalty_stays_put_once_a_noiseless_run_is_down_to_rounding(rule):
    mean = conditioned(6, 10, condition=1.0)
    fit = Fit(mean, dtype=torch.float32, penalty_rule=rule)
    penalties = fit.run(650)
    assert max(residuals(fit.opt)) < 2e-5
    assert len(set(penalties[10:])) == 1
    assert fit.error(mean) < 1e-4


@pytest.mark.parametrize(
    ("rule", "geometry"),
    [
        ("bounded", {"constraint": tb.TopK(3)}),
        ("bounded", {"regularizer": tb.L0(0.1)}),
        ("general", {"constraint": tb.TopK(3)}),
        ("fixed", {"regularizer": tb.L0(0.1)}),
    ],
    ids=str,
)
def test_a_planted_support_is_found(rule, geometry):
    mean, code = conditioned(8, 10, condition=1.5), torch.zeros(8, dtype=torch.float64)
    code[[1, 4, 6]] = code.new_tensor([2.0, -1.5, 1.0])
    planted = mean.pinverse() @ code
    fit = Fit(noisy(mean, 0.02), penalty_rule=rule, **{"regularizer": None, **geometry})
    fit.target = fit.design @ planted + 0.01 * gaussian(20, seed=9)
    fit.run(300)
    assert fit.opt.y.nonzero().flatten().tolist() == [1, 4, 6]
    assert distance(fit.x, planted) < 0.03
    assert max(residuals(fit.opt)) < 0.02
    fit.opt.operator = mean  # without the noise, nothing holds the residuals up
    fit.run(350)
    assert max(residuals(fit.opt)) < 1e-5


def test_the_general_rule_solves_a_quartic_on_which_the_closed_form_overflows():
    mean, target = conditioned(4, 5, condition=1.2), 2 * gaussian(5, seed=4)
    solution = cp.Variable(5)
    quartic = cp.sum((solution - target.numpy()) ** 4) / 4
    cp.Problem(cp.Minimize(quartic + 3 * cp.norm1(mean.numpy() @ solution))).solve(cp.CLARABEL)

    def run(rule):
        x = torch.zeros_like(target, requires_grad=True)
        opt = tb.ISAD([x], operator=mean, regularizer=tb.L1(3.0), penalty_rule=rule)
        for _ in range(500):
            opt.step(lambda: ((x - target) ** 4).sum() / 4)
        return x

    error = distance(run("general"), torch.tensor(solution.value))
    print(f"quartic: {error:.2%} from the solution")
    assert error < 0.02
    with pytest.raises(FloatingPointError, match='penalty_rule="general"'):
        run("bounded")


@pytest.mark.parametrize("rule", ["fixed", "general"])
def test_a_bias_and_an_outer_closure_join_the_problem(rule):
    mean, design, target = conditioned(3, 4, 1.0), conditioned(12, 4), gaussian(12, seed=1) + 1
    w, b = (torch.zeros(size, dtype=torch.float64, requires_grad=True) for size in (4, 1))
    groups = [{"params": [w]}, {"params": [b]}]
    options = {"regularizer": tb.L1(0.4), "outer_weight": 0.5, "penalty_rule": rule}
    opt = tb.ISAD(groups, 0.4, operator=mean, **options)
    for _ in range(250):
        opt.step(
            lambda: (design @ w + b / 4 - target).square().sum() / 2,
            lambda: (w.square().sum() + b.square().sum()) / 2,
        )
    x = cp.Variable(5)
    fit = cp.sum_squares(design.numpy() @ x[:4] + x[4] / 4 - target.numpy()) / 2
    outer = 0.4 * cp.norm1(mean.numpy() @ x[:4]) + cp.sum_squares(x) / 2
    cp.Problem(cp.Minimize(fit + 0.5 * outer)).solve(cp.CLARABEL)
    assert distance(torch.cat([w, b]), torch.tensor(x.value)) < 1e-3


def test_the_general_rule_survives_autocast_inside_the_closure():
    mean = conditioned(10, 10)
    fit = Fit(mean, dtype=torch.float32, penalty_rule="general")

    def loss():
        with torch.autocast("cpu"):
            predicted = fit.design.float() @ fit.x[:, None]
        return (predicted[:, 0] - fit.target.float()).square().sum() / 2

    fit.loss = loss
    assert fit.run(80)[-1] <= 64
    assert fit.error(mean) < 0.02


def test_the_general_rule_stays_in_the_domain_of_its_mirror_map():
    x, counts = torch.ones(3, requires_grad=True), torch.tensor([0.05, 1.0, 4.0])
    options = {"mirror": tb.Burg(), "regularizer": tb.L1(), "penalty_rule": "general"}
    opt = tb.ISAD([x], 10.0, operator=torch.eye(3), **options)
    opt.step(lambda: 50 * x.sum() - counts @ x.log())
    assert 0 < x.min() < 0.01  # where a Euclidean step would have gone far below zero
    slope = 50 - counts / x.detach() - opt.z + (1 - 1 / x.detach()) / 10  # Lemma 7.1, part 2
    assert slope.abs().max() < 0.5


def test_a_matrix_constraint_sees_the_shape_of_x():
    target = gaussian(4, 3, seed=0)
    x = torch.zeros_like(target, requires_grad=True)
    opt = tb.ISAD([x], operator=2 * torch.eye(12), constraint=tb.LowRank(1))
    for _ in range(120):
        opt.step(lambda: (x - target).square().sum() / 2)
    left, values, right = torch.linalg.svd(target)
    assert distance(x, values[0] * left[:, :1] @ right[:1]) < 0.01
    assert torch.linalg.matrix_rank(opt.y) == 1
