import cvxpy as cp
import pytest
import torch

import torch_bilevel as tb
from tests.optim.model_based.oracle import GEOMETRIES, exact_step, normal, start

A, B = normal(9, 5, seed=2), normal(9, seed=3)


def loss_of(x):
    return (A @ x - B).abs().mean()


@pytest.mark.parametrize("name", ["euclidean", "euclidean-l1-ball", "polynomial-l1", "burg-l1"])
def test_it_is_the_divergence_to_cvxpys_proximal_point(name):
    geometry = GEOMETRIES[name]
    x0 = start(5, geometry)
    proximal = exact_step(lambda y: cp.norm1(A.numpy() @ y - B.numpy()) / 9, x0, x0, 2.0, geometry)
    expected = geometry.get("mirror", tb.Euclidean()).divergence(proximal, x0)
    x = x0.clone().requires_grad_()
    x.grad = standing = torch.ones_like(x)
    found = tb.stationarity([x], lambda: loss_of(x), 2.0, **geometry)
    assert found == pytest.approx(float(expected), rel=1e-4)
    assert torch.equal(x, x0)
    assert x.grad is standing
    assert standing.tolist() == [1] * 5


def test_it_vanishes_at_a_kink_where_the_gradient_does_not():
    x = torch.tensor([1 + 1e-9], dtype=torch.float64, requires_grad=True)

    def closure():
        loss = (x**2 - 1).abs().sum()
        loss.backward()
        return loss.detach()

    assert tb.stationarity([x], closure, 0.2) == pytest.approx(0.5e-18, rel=1e-3, abs=0)


def test_an_optimizers_groups_bring_its_objective():
    x = normal(5).requires_grad_()
    opt = tb.SMD([x], regularizer=tb.L1(), outer_weight=0.6, outer_power=0.25, output="average")
    for _ in range(15):
        opt.step(lambda: loss_of(x))
    with opt.solution():
        found = tb.stationarity(opt.param_groups, lambda: loss_of(x), 1.0)
        assert found == tb.stationarity([x], lambda: loss_of(x), 1.0, regularizer=tb.L1(0.3))


def test_trouble_is_reported_and_leaves_the_parameters():
    x = normal(5).requires_grad_()
    with pytest.warns(RuntimeWarning, match="inexact"):
        tb.stationarity([x], lambda: loss_of(x), 50.0, max_iterations=2)
    with pytest.raises(ValueError, match="fixed mirror map"):
        tb.stationarity([x], lambda: loss_of(x), 1.0, mirror=tb.AdaGrad())
    with pytest.raises(ValueError, match="envelope"):
        tb.stationarity([x], lambda: loss_of(x), 0.0)
    with pytest.raises(ValueError, match="no gradient"):
        tb.stationarity([x], lambda: loss_of(x).detach(), 1.0)
    with pytest.raises(TypeError, match="param_groups"):
        tb.stationarity(tb.SMD([x]), lambda: loss_of(x), 1.0)
    assert torch.equal(x, normal(5))
    assert x.grad is None


@pytest.mark.parametrize("lr", [30.0, 1000.0])
def test_a_first_trial_that_lands_far_away_does_not_pass_for_a_kink(lr):
    x = torch.ones(2, dtype=torch.float64, requires_grad=True)
    y = cp.Variable(2)
    objective = cp.abs(2 * y[0] - y[1] - 3) + cp.sum(cp.kl_div(y, 1)) / lr
    cp.Problem(cp.Minimize(lr * objective)).solve()
    best = torch.tensor(y.value)

    def loss():
        return (2 * x[0] - x[1] - 3).abs()

    expected = tb.Entropy().divergence(best, x.detach()).item()
    assert tb.stationarity([x], loss, lr, mirror=tb.Entropy()) == pytest.approx(expected, abs=1e-4)
    tb.ProxPoint([x], lr, mirror=tb.Entropy()).step(loss)
    torch.testing.assert_close(x.detach(), best, atol=1e-3, rtol=0)


def test_a_regularizer_counts_from_a_keyword_and_in_a_group_that_the_loss_ignores():
    x, unused = (torch.ones(1, dtype=torch.float64, requires_grad=True) for _ in range(2))
    groups = tb.SMD([{"params": x}, {"params": unused}]).param_groups
    measure = tb.stationarity(groups, lambda: (x - 1).square().sum(), 0.5, regularizer=tb.L1())
    assert measure == pytest.approx((0.25**2 + 0.5**2) / 2)
