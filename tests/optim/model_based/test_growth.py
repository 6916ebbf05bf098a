"""Polynomial's constructors give the inequalities that their propositions promise."""

import math

import pytest
import torch

import torch_bilevel as tb
from tests.optim.model_based.oracle import normal

PAIRS = [
    (scale * normal(3, seed=seed), other * normal(3, seed=seed + 100))
    for seed in range(5)
    for scale in (0.01, 1.0, 30.0)
    for other in (0.01, 1.0, 30.0)
]


def test_proposition_3_2():
    mirror = tb.Polynomial.from_lipschitz([0.5, 0, 2])
    for x, y in PAIRS:
        mean_growth = 0.5 + (x @ x + y @ y)
        assert mirror.divergence(y, x) >= mean_growth * (x - y).square().sum()


@pytest.mark.parametrize("bounds", ["curvature", "jacobian", "both"])
def test_propositions_3_4_and_3_5(bounds):
    """The residual x₀³ has p(u) = 3u and q(u) = 9u⁴, with every constant 1."""
    growth = {"curvature": [0, 3], "jacobian": [0, 0, 0, 0, 9]}
    given = {name: value for name, value in growth.items() if bounds in (name, "both")}
    mirror = tb.Polynomial.from_composite(**given)
    for x, y in PAIRS:
        model, divergence = (
            (x[0] ** 3 + 3 * x[0] ** 2 * (y[0] - x[0])).abs(),
            mirror.divergence(y, x),
        )
        if "curvature" in given:
            assert model - y[0].abs() ** 3 <= 4 / 3 * divergence
        if "jacobian" in given:
            assert x[0].abs() ** 3 - model <= math.sqrt(2 * divergence)


def test_the_maps_are_the_papers():
    x = torch.tensor([2.0], dtype=torch.float64)
    mirror = tb.Polynomial.from_composite(curvature=[0, 3], jacobian=[5, 0, 1])
    assert float(mirror(x)) == pytest.approx(3 * 10 / 3 * 2**3 + 5 / 2 * 2**2 + 1 / 4 * 2**4)
    with pytest.raises(ValueError, match="jacobian"):
        tb.Polynomial.from_composite(curvature=[1], jacobian=[-1])
    with pytest.raises(ValueError, match="positive coefficient"):
        tb.Polynomial.from_composite()
