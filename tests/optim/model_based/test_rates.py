"""Measured gaps against the paper's bounds.

The loss is f(x) = E abs(x − ξ), with ξ uniform on [−1, 1]. It is separable, so each coordinate of a
long vector is an independent run, and their mean is the expectation. Every model is 1-Lipschitz,
which makes the paper's L equal to √2.
"""

import math

import numpy as np
import pytest
import torch

import torch_bilevel as tb

L_SQUARED, START = 2.0, 0.8


def excess(x, mu):
    """F(x) − F(0), for F = f + mu/2 · x²."""
    return torch.where(x.abs() <= 1, x**2 / 2, x.abs() - 0.5) + mu / 2 * x**2


def run(method, steps, mu, options, runs):
    """The answers of independent runs."""
    generator = torch.Generator().manual_seed(steps)
    x = torch.full((runs,), START, dtype=torch.float64, requires_grad=True)
    if method is tb.ProxLinear:  # whose loss is a mean over the runs
        options = {**options, "lr": options["lr"] * runs, "outer_weight": 1 / runs}
    opt = method([x], regularizer=tb.L2(mu) if mu else None, **options)
    for xi in 2 * torch.rand(steps, runs, generator=generator, dtype=torch.float64) - 1:
        opt.step(lambda xi=xi: x - xi if method is tb.ProxLinear else (x - xi).abs().sum())
    opt.eval()
    return x.detach()


def slope(horizons, gaps):
    return np.polyfit(np.log(horizons), np.log(gaps), 1)[0]


each_case = pytest.mark.parametrize(
    ("method", "runs", "horizons"),
    [(tb.SMD, 2000, (16, 64, 256)), (tb.ProxLinear, 60, (8, 32, 128))],
)


def test_prox_point_has_the_rates_of_prox_linear():
    """The residuals are affine, so the two have one model. ProxPoint is too slow for many runs."""
    for mu, options in ((0.0, tb.convex_schedule(20)), (0.5, tb.strongly_convex_schedule(0.5))):
        point, linear = (
            run(method, 20, mu, options, 6) for method in (tb.ProxPoint, tb.ProxLinear)
        )
        torch.testing.assert_close(point, linear)


@each_case
@pytest.mark.parametrize("constant", [False, True])
def test_theorem_7_2_and_corollary_7_3(method, runs, horizons, constant):
    gaps = []
    for steps in horizons:
        options = tb.convex_schedule(steps) if constant else {"lr": 0.5, "output": "average"}
        sizes = options["lr"] / np.arange(1, steps + 2) ** options.get("lr_power", 0.5)
        bound = (START**2 / 2 + L_SQUARED / 4 * (sizes**2).sum()) / sizes.sum()
        gaps.append(float(excess(run(method, steps, 0.0, options, runs), 0.0).mean()))
        assert gaps[-1] <= bound
    assert bound < START**2 / 2  # a run that stood still would fail
    assert slope(horizons, gaps) < -0.5


@each_case
def test_theorem_7_4(method, runs, horizons):
    mu, gaps = 0.5, []
    for steps in horizons:
        options = tb.strongly_convex_schedule(mu)
        answers = run(method, steps, mu, options, runs)
        start_terms = mu / 2 * START**2 + mu * START**2 / 2
        bound = (L_SQUARED * (1 + math.log(steps + 1)) / (4 * mu) + start_terms) / (steps + 1)
        gaps.append(float(excess(answers, mu).mean()))
        assert gaps[-1] <= bound
    assert bound < float(excess(torch.tensor(START), mu))
    assert slope(horizons, gaps) < -0.75


def test_the_schedules_are_the_papers():
    assert tb.weakly_convex_schedule(15, 0.5, scale=2.0)["lr"] == 1 / (2 + 2)
    assert tb.weakly_convex_schedule(15, 0.5, scale=2.0, smoothness=6.0) == {
        "lr": 1 / (6 + 2 + 2),
        "lr_power": 0.0,
        "output": "sampled",
    }
    assert tb.convex_schedule(15, scale=2.0)["lr"] == 0.5


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: tb.weakly_convex_schedule(10, 0.0), "envelope"),
        (lambda: tb.weakly_convex_schedule(10, 1.0, smoothness=-1.0), "smoothness"),
        (lambda: tb.convex_schedule(0), "steps"),
        (lambda: tb.strongly_convex_schedule(math.inf), "strong_convexity"),
    ],
)
def test_bad_constants(call, name):
    with pytest.raises(ValueError, match=name):
        call()
