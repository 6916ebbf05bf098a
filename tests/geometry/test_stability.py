"""Single precision under extreme steps, and the errors at the edge of a domain."""

import copy
import math

import pytest
import torch
from torch.testing import assert_close

import torch_bilevel as tb
from tests.geometry.oracle import randn

POSITIVE = [tb.Entropy(), tb.Burg()]
SETS = [tb.Box(0, 2), tb.Box(0.1, 2), tb.L1Ball(2), tb.Simplex(2), tb.Simplex(dim=0)]


def assert_inside(x, constraint):
    assert x.isfinite().all()
    if constraint is not None:
        assert_close(constraint.project(x), x, atol=1e-5, rtol=0)


def violent_run(method, mirror, constraint, sign=None):
    """Yield iterates and answers under gradients up to 1e38, whose product with lr overflows."""
    x = torch.full((3, 4), 0.2, requires_grad=True)
    opt = method([x], lr=100.0, mirror=mirror, regularizer=tb.L1(), constraint=constraint)
    for seed, scale in enumerate([1e3, 1e10, 1, 1e20, 1e30, 0, 1e38, 1e38, 1e-30, 1]):
        gradient = scale * randn(3, 4, seed=seed).tanh().float()
        x.grad = gradient if sign is None else sign * gradient.abs()
        opt.step()
        yield x.detach()
        with opt.solution():
            yield x.detach()


@pytest.mark.parametrize("constraint", SETS, ids=str)
@pytest.mark.parametrize("mirror", POSITIVE, ids=str)
@pytest.mark.parametrize("method", [tb.IRSMD, tb.IRDA])
def test_huge_gradients_stay_in_the_domain_and_the_set(method, mirror, constraint):
    for x in violent_run(method, mirror, constraint):
        assert (x > 0).all()
        assert_inside(x, constraint)


@pytest.mark.parametrize(("mirror", "sign"), [(tb.Entropy(), None), (tb.Burg(), 1)], ids=str)
@pytest.mark.parametrize("constraint", [None, tb.NonNegative()], ids=str)
def test_huge_gradients_without_an_upper_bound(mirror, sign, constraint):
    for x in violent_run(tb.IRSMD, mirror, constraint, sign):
        assert (x > 0).all()
        assert x.isfinite().all()


@pytest.mark.parametrize("constraint", [*SETS, tb.L2Ball(2)], ids=str)
@pytest.mark.parametrize("mirror", [tb.Euclidean(), tb.AdaGrad()], ids=str)
def test_huge_gradients_under_a_quadratic_map_stay_in_the_set(mirror, constraint):
    for x in violent_run(tb.IRSMD, mirror, constraint):
        assert_inside(x, constraint)


@pytest.mark.parametrize("mirror", [*POSITIVE, tb.Euclidean(), tb.PNorm(1.2)], ids=str)
def test_a_common_offset_in_the_dual_costs_the_simplex_no_digits(mirror):
    dual = torch.tensor([0.0, -0.5, -1.0])
    expected = mirror.prox(dual, constraint=tb.Simplex())
    assert_close(mirror.prox(dual + 2.0**22, constraint=tb.Simplex()), expected)
    assert_close(mirror.prox(dual * 0 + 1e37, constraint=tb.Simplex()), torch.ones(3) / 3)


def test_a_huge_dual_in_a_metric_goes_to_its_vertex():
    dual, metric = 1e36 * randn(200, 6).float(), randn(200, 6, seed=1).exp().float()
    x = tb.AdaGrad().prox(dual, constraint=tb.Simplex(dim=1), metric=metric)
    assert_close(x, (dual == dual.amax(1, keepdim=True)).float())


@pytest.mark.parametrize("mirror", POSITIVE, ids=str)
def test_an_entry_that_was_driven_to_the_floor_comes_back(mirror):
    x = torch.tensor([0.5, 0.5], requires_grad=True)
    opt = tb.IRSMD([x], lr=1.0, lr_power=0, mirror=mirror, constraint=tb.Simplex())
    for push in (1e38, -2e38):
        x.grad = torch.tensor([push, 0.0])
        opt.step()
        assert_close(x.detach(), torch.tensor([0.0, 1.0] if push > 0 else [1.0, 0.0]))


def test_penalties_of_huge_entries_are_not_nan():
    assert float(tb.L1()(torch.tensor([1e30]))) == pytest.approx(1e30)


def test_lp_has_a_finite_gradient_at_zero():
    assert_close(torch.func.grad(tb.Lp())(torch.tensor([0.0, 4.0])), torch.tensor([0.0, 0.25]))


def test_p_norm_recovers_a_sparse_vector_among_200_000_unknowns():
    n, rows = 200_000, 100
    matrix = torch.randn(rows, n, generator=torch.Generator().manual_seed(0))
    truth = torch.zeros(n)
    truth[[5, n // 2]] = torch.tensor([2.0, -1.0])
    target = matrix @ truth

    def fit(lr, **geometry):
        x = torch.zeros(n, requires_grad=True)
        opt = tb.IRSMD([x], lr, lr_power=0, **geometry)
        for _ in range(40):
            x.grad = (matrix @ x.detach() - target) @ matrix / rows
            opt.step()
        return x.detach()

    mirror = tb.PNorm(1 + 1 / math.log(n))
    assert (fit(0.2, mirror=mirror) - truth).norm() < 0.1 * truth.norm()
    assert (fit(rows / n) - truth).norm() > 0.99 * truth.norm()  # so the geometry does the work
    bound = fit(0.2, mirror=mirror, regularizer=tb.L1(), constraint=tb.L1Ball(2.0))
    assert bound.abs().sum() == pytest.approx(2.0)
    assert bound[5] - bound[n // 2] > 1.9


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_p_norm_maps_neither_overflow_nor_underflow(scale):
    mirror, x = tb.PNorm(1 + 1 / math.log(300_000)), scale * randn(300_000).float()
    assert_close(mirror.from_dual(mirror.to_dual(x)), x, rtol=1e-5, atol=0)


@pytest.mark.parametrize("mirror", POSITIVE, ids=str)
@pytest.mark.parametrize("bad", [0.0, -1.0, math.nan])
def test_a_start_outside_the_domain_raises_and_can_be_mended(mirror, bad):
    good, other = torch.ones(2, requires_grad=True), torch.tensor([1.0, bad], requires_grad=True)
    opt = tb.IRSMD([good, other], lr=1.0, mirror=mirror)
    with pytest.raises(ValueError, match=r"start is outside the domain.*strictly positive"):
        opt.step(lambda: good.sum())
    assert good.tolist() == [1, 1]
    assert opt.param_groups[0]["step"] == 0
    other.detach().fill_(1.0)
    opt.step(lambda: good.sum())
    expected = math.exp(-1) if isinstance(mirror, tb.Entropy) else 0.5
    assert good.tolist() == pytest.approx([expected] * 2)


@pytest.mark.parametrize("constraint", [None, tb.NonNegative()], ids=str)
@pytest.mark.parametrize("method", [tb.IRSMD, tb.IRDA])
def test_a_burg_step_with_no_minimiser_changes_nothing(method, constraint):
    params = [torch.ones(2, requires_grad=True) for _ in range(2)]
    opt = method(params, lr=1.0, mirror=tb.Burg(), constraint=constraint)
    opt.step(lambda: params[0].sum() + params[1].sum())
    values, saved = [p.detach().clone() for p in params], copy.deepcopy(opt.state_dict())
    with pytest.raises(ValueError, match=r"Burg.*no minimiser.*Lower lr"):
        opt.step(lambda: params[0].sum() - 100 * params[1].sum())
    assert_close([p.detach() for p in params], values, atol=0, rtol=0)
    assert_close(opt.state_dict()["state"], saved["state"], atol=0, rtol=0)
    assert opt.state_dict()["param_groups"] == saved["param_groups"]


@pytest.mark.parametrize("mirror", POSITIVE, ids=str)
def test_a_box_that_misses_the_domain_is_refused(mirror):
    for high in (0.0, torch.tensor([1.0, -0.5])):
        with pytest.raises(ValueError, match="outside the positive domain"):
            tb.IRSMD(
                [torch.ones(2, requires_grad=True)], mirror=mirror, constraint=tb.Box(-1, high)
            )


def test_an_average_starts_from_the_projection_of_a_start_outside_the_set():
    x = torch.tensor([10.0], requires_grad=True)
    opt = tb.IRSMD([x], lr=1.0, constraint=tb.Box(0, 1))
    opt.step(lambda: 20 * x.sum())
    with opt.solution():
        assert x.item() == 0.5
