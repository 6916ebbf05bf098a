"""Iterate for iterate against Algorithms 1 to 4, written out in NumPy as the paper has them."""

import math
from itertools import islice

import numpy as np
import pytest
import torch
from scipy.linalg import null_space

import torch_bilevel as tb
from tests.optim.isad.problems import conditioned, gaussian, stream

N, STEPS, SLACK, WEIGHT = 5, 25, 0.1, 0.4
A, B = conditioned(8, N, seed=1).numpy(), gaussian(8, seed=2).numpy()
START = gaussian(N, seed=3).numpy()


def power_sum(matrix, target, power):
    """The value, gradient and Hessian of ``Σ (matrix·x − target)^power / power``."""
    return (
        lambda x: ((matrix @ x - target) ** power).sum() / power,
        lambda x: matrix.T @ (matrix @ x - target) ** (power - 1),
        lambda x: (power - 1) * matrix.T * (matrix @ x - target) ** (power - 2) @ matrix,
    )


def radial(a, b, gamma):
    """The same for ``γ (a‖x‖²/2 + b‖x‖⁴/4)``."""
    return (
        lambda x: gamma * (a * (x @ x) / 2 + b * (x @ x) ** 2 / 4),
        lambda x: gamma * (a + b * x @ x) * x,
        lambda x: gamma * ((a + b * x @ x) * np.eye(N) + 2 * b * np.outer(x, x)),
    )


def soft(v, step):
    return np.sign(v) * np.maximum(abs(v) - WEIGHT * step, 0)


def top_two(v, step):
    return np.where(abs(v) >= np.sort(abs(v))[-2], v, 0)


def algorithm_3(beta, sigma, gamma):
    bound = 40 * gamma**2 / (sigma * beta)
    if (1 + 0.5 * SLACK) * bound < sigma * beta + gamma < (1 + 2 * SLACK) * bound:
        return beta
    return (-gamma + math.sqrt(gamma**2 + (1 + SLACK) * 160 * gamma**2)) / (2 * sigma)


def algorithm_4(new, old, beta, zeta, xi, sigma, h, phi, decrease):
    squared = ((new - old) ** 2).sum()
    zeta = max(zeta, ((h[1](new) + phi[1](new) - h[1](old) - phi[1](old)) ** 2).sum() / squared)
    xi = max(xi, ((phi[1](new) - phi[1](old)) ** 2).sum() / squared)
    rho = 2 * decrease / squared
    return beta if rho / 4 > 8 * (zeta + xi + SLACK) / (beta * sigma) else 2 * beta, zeta, xi


def critical_point(old, y, z, mean, beta, h, phi):
    """Newton's method on (8). Also returns how far it fell."""

    def g(x):
        bregman = phi[0](x) - phi[0](old) - phi[1](old) @ (x - old)
        return h[0](x) - z @ mean @ x + beta / 2 * ((mean @ x - y) ** 2).sum() + bregman

    x = old
    for _ in range(30):
        slope = h[1](x) - mean.T @ z + beta * mean.T @ (mean @ x - y) + phi[1](x) - phi[1](old)
        x = x - np.linalg.solve(h[2](x) + beta * mean.T @ mean + phi[2](x), slope)
    return x, g(old) - g(x)


def algorithm_2(samples, rule, prox, h, phi, gamma):
    rows = len(samples[0])
    fixed_rows = np.linalg.svd(samples[0])[1][-1] * null_space(samples[0]).T
    x, z, beta, zeta, xi = START, np.zeros(N), 0.7, 0.0, 0.0
    for t in range(1, STEPS + 1):
        count = math.ceil(t**1.3)
        mean = np.mean(samples[:count], axis=0)
        if rule != "fixed":
            mean = np.vstack([mean, fixed_rows])
        z = z[: len(mean)]
        y = mean @ x - z / beta
        y[:rows] = prox(y[:rows], 1 / beta)
        old = x
        if rule == "general":
            x, decrease = critical_point(old, y, z, mean, beta, h, phi)
        else:
            right = mean.T @ z + beta * mean.T @ y + gamma * x - h[1](x)
            x = np.linalg.solve(beta * mean.T @ mean + gamma * np.eye(N), right)
        z = z - beta * (mean @ x - y)
        sigma = np.linalg.eigvalsh(mean.T @ mean)[0]
        if rule == "bounded":
            beta = algorithm_3(beta, sigma, gamma)
        elif rule == "general":
            beta, zeta, xi = algorithm_4(x, old, beta, zeta, xi, sigma, h, phi, decrease)
        yield x, y[:rows], z[:rows], beta, count


@pytest.mark.parametrize("rows", [N, 3], ids=["square", "wide"])
@pytest.mark.parametrize(
    ("rule", "prox", "power", "mirror"),
    [
        ("bounded", soft, 2, None),
        ("bounded", top_two, 2, None),
        ("fixed", soft, 2, None),
        ("general", top_two, 2, None),
        ("general", soft, 4, None),
        ("general", soft, 4, tb.Polynomial([1 / 7, 0, 0.5 / 13])),
    ],
)
def test_every_iterate(rows, rule, prox, power, mirror):
    samples = list(islice(stream(conditioned(rows, N)), 70))
    x = torch.tensor(START, requires_grad=True)
    geometry = {"regularizer": tb.L1()} if prox is soft else {"constraint": tb.TopK(2)}
    options = {"penalty": 0.7, "sampling_power": 1.3, "outer_weight": WEIGHT, **geometry}
    opt = tb.ISAD([x], 0.8, operator=samples, penalty_rule=rule, mirror=mirror, **options)
    h, phi = power_sum(A, B, power), radial(1, 0.5 if mirror else 0, 1.25)
    expected = algorithm_2([each.numpy() for each in samples], rule, prox, h, phi, 1.25)
    tolerance = 1e-5 if rule == "general" else 1e-10  # the inner iteration stops at √eps
    penalties = {0.7}
    for *vectors, beta, count in expected:
        opt.step(lambda: ((torch.tensor(A) @ x - torch.tensor(B)) ** power).sum() / power)
        for ours, theirs in zip((x.detach(), opt.y, opt.z), vectors, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)
        report = opt.diagnostics()
        assert report["schedule/penalty"] == pytest.approx(beta, rel=1e-10)
        assert report["operator/samples"] == count
        penalties.add(beta)
    assert (len(penalties) > 1) == (rule != "fixed"), "the oracle was not exercised"


def test_diagnostics_are_theorem_4s_residuals():
    mean, x = conditioned(3, N), torch.tensor(START, requires_grad=True)
    opt = tb.ISAD([x], operator=mean, regularizer=tb.L2(WEIGHT))  # whose ∂P(y) is one point
    assert opt.y is opt.z is opt.operator_mean is None
    assert opt.diagnostics()["operator/samples"] == 0
    opt.step(lambda: x.square().sum() / 2)
    stationarity = (x.detach() - mean.T @ opt.z).norm()
    opt.step(lambda: x.square().sum() / 2)
    expected = {
        "residual/subgradient": (opt.z + WEIGHT * opt.y).norm(),
        "residual/gradient": stationarity,
        "residual/feasibility": (mean @ x.detach() - opt.y).norm(),
        "outer/value": WEIGHT / 2 * opt.y.square().sum(),
        "operator/least_singular_value": 0.5,
    }
    report = opt.diagnostics()
    assert {name: report[name] for name in expected} == pytest.approx(
        {name: float(value) for name, value in expected.items()}
    )
