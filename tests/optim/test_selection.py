"""Among many minimisers of the inner loss, the methods find the one that CVXPY says is best."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn

import torch_bilevel as tb

rng = np.random.default_rng(1)
A = np.linalg.qr(rng.normal(size=(12, 5)))[0].T
B = A @ np.where(np.arange(12) < 2, 1.0, 0.0)
START = rng.normal(size=12)
OUTER = tb.ElasticNet(1.0, 0.5)


@pytest.fixture(scope="module")
def best():
    x = cp.Variable(12)
    cp.Problem(cp.Minimize(cp.norm1(x) + 0.25 * cp.sum_squares(x)), [A @ x == B]).solve()
    return torch.tensor(x.value)


def solve(build, steps, parts=1, outer=None):
    x = torch.tensor(START, requires_grad=True)
    opt, a, b = build([x]), torch.tensor(A), torch.tensor(B)
    for k in range(steps):
        rows = slice(k % parts, None, parts)
        opt.zero_grad()
        ((a[rows] @ x - b[rows]).square().sum() / 2).backward()
        opt.step(*([None, lambda: outer(x)] if outer else []))
    if isinstance(opt, tb.BilevelOptimizer):
        opt.eval()
    return x.detach(), float((a @ x.detach() - b).square().sum() / 2)


AVERAGED = {"lr": 2.0, "lr_power": 0.1, "outer_power": 0.8, "average_power": -30.0}
DECAYING = {"outer_weight": 1.0, "regularizer": OUTER}


@pytest.mark.parametrize(
    ("build", "parts", "outer"),
    [
        (lambda x: tb.IRSMD(x, **AVERAGED, **DECAYING), 1, None),
        (lambda x: tb.IRSMD(x, **AVERAGED, outer_weight=0.5), 1, OUTER),
        (lambda x: tb.IRIG(x, components=2, **AVERAGED, **DECAYING), 2, None),
        (lambda x: tb.IRDA(x, lr=4.0, outer_power=0.8, **DECAYING), 1, None),
        (lambda x: tb.ACSA(x, lr=0.5, outer_power=1.0, **DECAYING), 1, None),
    ],
    ids=["IRSMD", "IRSMD-closure", "IRIG", "IRDA", "ACSA"],
)
def test_selection(best, build, parts, outer):
    x, loss = solve(build, 2000 * parts, parts, outer)
    assert loss < 1e-4
    assert float(OUTER(x)) == pytest.approx(float(OUTER(best)), rel=0.02)
    assert (x - best).norm() < 0.03


def test_sgd_fits_as_well_and_lands_elsewhere(best):
    x, loss = solve(lambda x: torch.optim.SGD(x, lr=0.5), 100)
    assert loss < 1e-12
    assert OUTER(x) > 2 * OUTER(best)


def test_swapping_irda_into_a_trained_network_keeps_its_weights():
    x, y = load_digits(return_X_y=True)
    x, y = torch.tensor(x[:500] / 16, dtype=torch.float32), torch.tensor(y[:500])
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))

    def train(opt, steps):
        for _ in range(steps):
            opt.zero_grad()
            nn.functional.cross_entropy(model(x), y).backward()
            opt.step()
        accuracy = (model(x).argmax(1) == y).float().mean()
        return accuracy, nn.utils.parameters_to_vector(model.parameters()).detach()

    accuracy, trained = train(torch.optim.Adam(model.parameters(), lr=0.02), 100)
    assert accuracy > 0.99
    accuracy, swapped = train(tb.IRDA(model.parameters(), regularizer=tb.ElasticNet()), 20)
    assert accuracy > 0.99
    assert (swapped - trained).norm() < 0.02 * trained.norm()
    # The trap that the default avoids.
    cold = tb.IRDA(model.parameters(), regularizer=tb.ElasticNet(), mirror=tb.AdaGrad(0.0))
    assert train(cold, 1)[1].count_nonzero() < 0.7 * swapped.count_nonzero()
