import numpy as np
import pytest
import torch

import torch_bilevel as tb
from torch_bilevel.geometry import subgradient

BUILT_IN = [
    tb.L1([1.0, 0.0, 2.0], center=0.5),
    tb.ElasticNet(),
    tb.GroupL1(),
    tb.SparseGroupL1(),
    tb.Nuclear(),
    tb.TotalVariation(),
    tb.SLOPE(torch.linspace(2, 1, 12)),
    tb.Lp(),
    tb.MCP(),
    tb.SCAD(),
]


class Hidden(tb.Regularizer):
    """Another regularizer, with its value out of autograd's sight."""

    def __init__(self, part, hide):
        super().__init__()
        self.part, self.hide, self.separable = part, hide, part.separable

    def forward(self, x):
        return self.part(self.hide(x))

    def prox(self, x, weight):
        return self.part.prox(x, weight)


def through_numpy(x):
    return torch.from_numpy(x.numpy())


def point(dtype=torch.float64):
    return torch.tensor(np.random.default_rng(0).normal(size=(4, 3)), dtype=dtype)


def by_autograd(part, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(part(x), x)[0]


@pytest.mark.parametrize("part", BUILT_IN, ids=repr)
def test_a_built_in_gives_what_autograd_does_bit_for_bit(part):
    x = point(torch.float32)
    x[0] = 0
    with torch.no_grad():
        found = subgradient(part, x)
    assert torch.equal(found, by_autograd(part, x))


def test_a_count_has_no_slope_even_near_zero():
    assert not subgradient(tb.L0(), torch.tensor([1.0, 1e-6, 0.0])).any()


@pytest.mark.parametrize("hide", [through_numpy, torch.Tensor.detach])
@pytest.mark.parametrize("part", BUILT_IN, ids=repr)
def test_the_prox_gives_the_slope_where_autograd_cannot(part, hide):
    found = subgradient(Hidden(part, hide), point())
    torch.testing.assert_close(found, by_autograd(part, point()), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("weight", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_the_slope_from_the_prox_holds_in_any_units_in_single_precision(weight, scale):
    x = scale * point(torch.float32)
    x[0] = 0
    found = subgradient(Hidden(tb.L1(weight), through_numpy), x)
    torch.testing.assert_close(found / weight, x.sign(), rtol=0, atol=2e-3)


def test_the_slope_from_the_prox_at_the_origin():
    part = Hidden(tb.L1(center=[1.0, 0.0, -1.0]), through_numpy)
    torch.testing.assert_close(
        subgradient(part, torch.zeros(3)), torch.tensor([-1.0, 0.0, 1.0]), rtol=0, atol=2e-3
    )


@pytest.mark.parametrize("part", [tb.GroupL1(), tb.L0(), Hidden(tb.L1(), torch.Tensor.detach)])
def test_no_value_is_read_from_the_device(part):
    assert subgradient(part, torch.empty(4, 3, device="meta")).shape == (4, 3)
