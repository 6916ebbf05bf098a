"""IRSMD, IRIG and IRDA against longhand recursions and torch.optim, iterate for iterate."""

import numpy as np
import pytest
import torch

import torch_bilevel as tb

rng = np.random.default_rng(0)
A, B = rng.normal(size=(3, 2, 5)), rng.normal(size=(3, 2))
START = np.array([0.3, 0.1, 0.2, 0.15, 0.25])
CENTER = np.linspace(-0.5, 0.5, 5)


def inner_gradient(x, i):
    return A[i].T @ np.sign(A[i] @ x - B[i])


def soft(x, threshold):
    return np.sign(x) * np.maximum(np.abs(x) - threshold, 0)


def run(method, steps, lr_at=None, **options):
    """Yield the iterate and the answer after each step, with the weights split in two tensors."""
    parts = [part.clone().requires_grad_() for part in torch.tensor(START).split([2, 3])]
    opt = method(parts, **options)
    for k in range(steps):
        if lr_at:
            opt.param_groups[0]["lr"] = lr_at(k)
        a, b = torch.tensor(A[k % 3]), torch.tensor(B[k % 3])
        opt.step(
            lambda a=a, b=b: (a @ torch.cat(parts) - b).abs().sum(),
            lambda: (torch.cat(parts) - torch.tensor(CENTER)).square().sum() / 2,
        )
        with opt.solution():
            answer = torch.cat(parts).detach().numpy()
        yield torch.cat(parts).detach().numpy(), answer


def euclidean_step(x, move, weight):
    return np.clip(soft(x - move, 0.5 * weight) / (1 + 0.2 * weight), -0.4, 0.6)


def entropic_step(x, move, weight):
    y = x * np.exp(-move)
    return y / y.sum()


EUCLIDEAN = {"regularizer": tb.ElasticNet(0.5, 0.2), "constraint": tb.Box(-0.4, 0.6)}
ENTROPIC = {"mirror": tb.Entropy(), "constraint": tb.Simplex()}


@pytest.mark.parametrize("r", [0.0, 0.7, -1.5])
@pytest.mark.parametrize("components", [None, 3])
@pytest.mark.parametrize(
    ("geometry", "step"), [(EUCLIDEAN, euclidean_step), (ENTROPIC, entropic_step)]
)
def test_irsmd_and_irig(r, components, geometry, step):
    m, own = (components, {"components": components}) if components else (1, {})
    method = tb.IRIG if components else tb.IRSMD
    ours = run(method, 30, lr=0.2, outer_weight=0.7, average_power=r, **own, **geometry)
    x, points, weights = START, [START], [0.2**r]
    for count, (iterate, answer) in enumerate(ours):
        k = count // m
        gamma, lam = 0.2 / (k + 1) ** 0.55, 0.7 / (k + 1) ** 0.4 / m
        x = step(x, gamma * (inner_gradient(x, count % 3) + lam * (x - CENTER)), gamma * lam)
        if count % m == m - 1:
            points.append(x)
            weights.append((0.2 / (k + 2) ** 0.55) ** r)
        np.testing.assert_allclose(iterate, x, atol=1e-12)
        np.testing.assert_allclose(answer, np.average(points, 0, weights), atol=1e-12)


def test_irsmd_weighs_the_next_iterate_by_the_current_lr():
    ours = run(tb.IRSMD, 6, lambda k: 0.1 * (k + 1), average_power=0.5, **EUCLIDEAN)
    points, weights = [START], [0.1**0.5]
    for k, (iterate, answer) in enumerate(ours):
        points.append(iterate)
        weights.append((0.1 * (k + 1) / (k + 2) ** 0.55) ** 0.5)
        np.testing.assert_allclose(answer, np.average(points, 0, weights), atol=1e-12)


def test_irsmd_under_adagrad():
    ours = run(tb.IRSMD, 20, lr=0.2, mirror=tb.AdaGrad(0.3), regularizer=tb.L1(), outer_weight=0.7)
    x, sums = START, 0.3
    for k, (iterate, _) in enumerate(ours):
        gamma, lam = 0.2 / (k + 1) ** 0.55, 0.7 / (k + 1) ** 0.4
        g = inner_gradient(x, k % 3) + lam * (x - CENTER)
        sums = sums + g**2
        x = soft(x - gamma * g / np.sqrt(sums), gamma * lam / np.sqrt(sums))
        np.testing.assert_allclose(iterate, x, atol=1e-9)


@pytest.mark.parametrize("adaptive", [True, False])
def test_irda(adaptive):
    mirror = None if adaptive else tb.Euclidean()
    ours = run(tb.IRDA, 30, lr=0.3, outer_weight=0.7, mirror=mirror, **EUCLIDEAN)
    x, sums, total = START, np.full(5, 0.1), 0.0
    metric = np.sqrt(sums) + 1e-10 if adaptive else np.ones(5)
    theta = metric * x
    for k, (iterate, answer) in enumerate(ours):
        gamma, lam = 0.3 / (k + 1) ** (0 if adaptive else 0.5), 0.7 / (k + 1) ** 0.4
        g = inner_gradient(x, k % 3) + lam * (x - CENTER)
        sums = sums + g**2
        old, metric = metric, np.sqrt(sums) + 1e-10 if adaptive else metric
        theta, total = theta - gamma * g + (metric - old) * x, total + gamma * lam
        x = np.clip(soft(theta, 0.5 * total) / (metric + 0.2 * total), -0.4, 0.6)
        np.testing.assert_allclose([iterate, answer], [x, x], atol=1e-12)


@pytest.mark.parametrize(("start", "accumulator"), [(np.zeros(5), 0.0), (START, 0.1)])
def test_irda_without_an_outer_objective_is_adagrad(start, accumulator):
    x, y = (torch.tensor(start, requires_grad=True) for _ in range(2))
    ours = tb.IRDA([x], lr=0.3)
    theirs = torch.optim.Adagrad([y], lr=0.3, initial_accumulator_value=accumulator)
    for k in range(50):
        for opt, z in ((ours, x), (theirs, y)):
            opt.zero_grad()
            (torch.tensor(A[k % 3]) @ z - torch.tensor(B[k % 3])).square().sum().backward()
            opt.step()
        torch.testing.assert_close(x, y, atol=1e-10, rtol=0)


def test_an_average_is_feasible_from_an_infeasible_start():
    for _, answer in run(tb.IRSMD, 3, constraint=tb.L2Ball(0.1)):
        assert np.linalg.norm(answer) <= 0.1 + 1e-12


def test_an_average_is_projected_onto_a_nonconvex_set():
    supports = set()
    for iterate, answer in run(tb.IRSMD, 20, lr=1.0, constraint=tb.TopK(2)):
        supports.update(iterate.nonzero()[0])
        assert np.count_nonzero(answer) == 2
    assert len(supports) > 2


@pytest.mark.parametrize("size", [1e25, 1e-25])
def test_adagrad_survives_gradients_whose_squares_leave_float32(size):
    x = torch.zeros(2, requires_grad=True)
    opt = tb.IRDA([x], lr=1.0, regularizer=tb.L1(), outer_weight=0.0)
    for _ in range(3):
        opt.step(lambda: size * x[0])
    assert x.isfinite().all()
    assert x[0] <= 0 == x[1]


def test_selection_powers():
    defaults = tb.IRSMD([torch.zeros(1)]).defaults
    assert tb.selection_powers(0.1) == {
        name: defaults[name] for name in ("lr_power", "outer_power")
    }
    with pytest.raises(ValueError, match="delta"):
        tb.selection_powers(0.5)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (tb.IRSMD, {"lr_power": 0.6}, r"lr_power \+ outer_power"),
        (tb.IRSMD, {"average_power": 1.0}, "average_power"),
        (tb.IRIG, {"components": 0}, "components"),
        (tb.IRIG, {"components": 2.5}, "components"),
        (tb.IRDA, {"mirror": tb.Euclidean(), "outer_power": 0.5}, r"lr_power \+ outer_power"),
    ],
)
def test_bad_options(method, options, message):
    with pytest.raises(ValueError, match=message):
        method([torch.zeros(1)], **options)
