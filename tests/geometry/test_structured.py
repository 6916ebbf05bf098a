"""Centers, total variation, SLOPE, affine sets and batches, beyond the table's small case."""

import io
import math

import pytest
import torch
from torch.testing import assert_close

import torch_bilevel as tb
from tests.geometry import oracle
from tests.geometry.custom import Hinge, ZeroMean
from tests.geometry.oracle import cp, randn
from tests.geometry.test_table import CONSTRAINTS, EXACT, REGULARIZERS, first_step, parts


@pytest.mark.parametrize("length", [1, 2, 3, 500])
@pytest.mark.parametrize("cost", [1e-6, 0.3, 5.0, 1e20])
@pytest.mark.parametrize("metric_kind", ["none", "spread", "holes"])
def test_total_variation_meets_its_optimality_conditions(length, cost, metric_kind):
    signal = randn(20, length).cumsum(1).round()  # with many ties
    metric = (2 * randn(20, length, seed=1)).exp()
    if metric_kind == "holes":  # as under AdaGrad where no gradient has come
        metric = torch.where(randn(20, length, seed=2) > 0, metric, 1e-10)
    if metric_kind == "none":
        metric, x = 1, tb.TotalVariation().prox(signal, cost)
    else:
        x = tb.AdaGrad().prox(metric * signal, cost, tb.TotalVariation(), metric=metric)
    # The running sum of the residuals is cost times a subgradient of each jump, and ends at 0.
    strain, jumps = (metric * (x - signal)).cumsum(1), x.diff()
    assert strain[:, -1].abs().max() < 1e-9
    assert (strain.abs() <= cost + 1e-9).all()
    assert_close(strain[:, :-1][jumps != 0], cost * jumps[jumps != 0].sign(), atol=1e-9, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_sequential_proxes_keep_narrow_dtypes_and_take_tracked_tensors(dtype):
    x = randn(2, 5, 3).to(dtype).requires_grad_()
    for regularizer in (tb.TotalVariation(dim=1), tb.SLOPE(torch.linspace(1, 0, 30))):
        assert_close(regularizer.prox(x, 0.5), regularizer.prox(x.double(), 0.5).to(dtype))


def in_metric(regularizer, constraint, dual, metric):
    """The joint prox, and CVXPY's."""
    found = tb.Euclidean().prox(dual, 0.8, regularizer, constraint, metric=metric)
    return found, oracle.convex_prox(None, dual, 0.8, regularizer, constraint, metric)


@pytest.mark.parametrize("spread", [0, 1])
@pytest.mark.parametrize("box", [tb.NonNegative(), tb.Box(-0.2, 0.7)], ids=str)
def test_total_variation_in_a_box(box, spread):
    dual, metric = randn(4, 40) + 0.2, randn(4, 40, seed=1).exp() if spread else None
    found, expected = in_metric(tb.TotalVariation(), box, dual, metric)
    assert_close(found, expected, atol=2e-5, rtol=0)
    assert found.min() == box.low < found.max()


@pytest.mark.parametrize("spread", [0, 1])
@pytest.mark.parametrize(
    "regularizer",
    [tb.GroupL1(2.0), tb.GroupL1([3, 0, 1, 9], dim=1), tb.SparseGroupL1(0.3, torch.arange(12) / 4)],
    ids=str,
)
def test_groups_with_fixed_signs(regularizer, spread):
    dual, metric = randn(12, 4), randn(12, 4, seed=1).exp() if spread else None
    mixed = tb.Box([0, -math.inf, -math.inf, 0], [math.inf, 0, math.inf, math.inf])
    for box in (tb.NonNegative(), tb.Box(high=0), mixed):
        found, expected = in_metric(regularizer, box, dual, metric)
        assert_close(found, expected, atol=2e-5, rtol=0)
        assert torch.equal(found == 0, expected.abs() < 1e-6)
        clamped_after = box.project(tb.Euclidean().prox(dual, 0.8, regularizer, metric=metric))
        assert (found - clamped_after).abs().max() > 0.01


@pytest.mark.parametrize("kind", [tb.GroupL1, tb.TotalVariation])
def test_an_override_loses_its_prox_with_a_box(kind):
    class Shifted(kind):
        def prox(self, x, weight):
            return super().prox(x - torch.arange(len(x))[:, None], weight)

    with pytest.raises(ValueError, match="no exact prox"):
        tb.Euclidean().check_prox(Shifted(), tb.NonNegative())


@pytest.mark.parametrize("shape", [(3,), (3, 3), (2, 3, 2)])
def test_each_group_takes_its_own_weight(shape):
    weights, dim = [0.0, 0.5, 9.0], len(shape) // 2
    x, metric = randn(*shape), randn(*shape, seed=1).exp()
    kept_dims = [3 if each == dim else 1 for each in range(x.ndim)]
    for given in (weights, torch.tensor(weights).reshape(kept_dims)):
        regularizer = tb.GroupL1(given, dim - x.ndim)
        norms = [float(group.norm()) for group in x.unbind(dim)]
        assert float(regularizer(x)) == pytest.approx(0.5 * norms[1] + 9 * norms[2])
        for dual in (x, 0 * x):
            found = tb.Euclidean().prox(dual, 0.8, regularizer, metric=metric)
            for i, weight in enumerate(weights):
                group, own = (each.select(dim, i).reshape(1, -1) for each in (dual, metric))
                alone = tb.Euclidean().prox(group, 0.8, tb.GroupL1(weight), metric=own)
                assert_close(found.select(dim, i).reshape(1, -1), alone)


def test_rows_with_their_own_weights_are_not_alike():
    for dim in (0, -2):
        assert tb.GroupL1(dim=dim).is_row_wise_on(randn(2, 3))
        for regularizer in (tb.GroupL1([1, 2], dim), tb.SparseGroupL1(1, [1, 2], dim)):
            assert regularizer.shaped
            assert not regularizer.is_row_wise_on(randn(2, 3))


def test_slope_with_equal_weights_is_l1():
    x = randn(200).round(decimals=1)
    assert_close(tb.SLOPE([0.5] * 200).prox(x, 1.2), tb.L1(0.5).prox(x, 1.2))


def test_a_center_is_copied_and_met_exactly():
    weights = torch.nn.Parameter(randn(5).float())
    regularizer, start = tb.L1(center=weights), weights.detach().clone()
    weights.detach().add_(0.1)
    assert torch.equal(regularizer.prox(weights.detach(), 1.0), start)
    metric = randn(5, seed=1).exp().float()
    found = tb.AdaGrad().prox(metric * weights.detach(), 9.0, regularizer, metric=metric)
    assert torch.equal(found, start)


def test_a_center_for_several_tensors_names_the_way_out():
    with pytest.raises(TypeError, match=r"center must be.*a group of its own"):
        tb.L2(center=torch.nn.Linear(2, 3).parameters())


def test_a_center_selects_the_nearest_minimiser():
    matrix, target, center = randn(2, 5), randn(2, seed=1), randn(5, seed=2)
    x = torch.zeros(5, dtype=torch.float64, requires_grad=True)
    geometry = {"regularizer": tb.L2(center=center), "outer_weight": 3.0, "outer_power": 0.9}
    opt = tb.IRSMD([x], lr=0.15, lr_power=0, **geometry)
    for _ in range(600):
        x.grad = matrix.T @ (matrix @ x.detach() - target)
        opt.step()
    nearest = center + torch.linalg.pinv(matrix) @ (target - matrix @ center)
    assert_close(x.detach(), nearest, atol=0.05, rtol=0)


def test_a_subclass_keeps_its_own_center_and_dim():
    class Around(tb.L1):
        def __init__(self):
            super().__init__()
            self.center = self._center = 5.0

        def prox(self, x, weight):
            return self.center + super().prox(x - self.center, weight)

    ball = tb.L2Ball()
    ball.dim = ball._dim = 1
    assert Around().prox(torch.tensor([8.0]), 1.0).item() == 7
    assert ball.project(torch.ones(2, 2)).norm() == 1


def test_an_affine_set_takes_repeated_and_badly_scaled_equations():
    matrix, target, x = randn(2, 6), randn(2, seed=1), randn(6, seed=2)
    mixing = torch.tensor([[1e-9, 0], [0, 1e9], [1, 1], [0, 0]], dtype=torch.float64)
    expected = x - torch.linalg.pinv(matrix) @ (matrix @ x - target)
    for dtype in (torch.float64, torch.float32):
        affine = tb.AffineSet((mixing @ matrix).to(dtype), (mixing @ target).to(dtype))
        assert_close(affine.project(x.to(dtype)), expected.to(dtype))


@pytest.mark.parametrize("regularizer", [None, tb.L1()], ids=str)
def test_a_plane_is_met_in_a_metric_that_spans_ten_decades(regularizer):
    plane, dual = tb.Hyperplane(randn(40), 2.0), randn(40, seed=1)
    metric = torch.logspace(-10, 0, 40, dtype=torch.float64)
    x = tb.AdaGrad().prox(dual, 1.0, regularizer, plane, metric=metric)
    assert abs(plane.normal @ x - 2) < 1e-12 * x.abs().sum()


def test_a_halfspace_leaves_a_point_inside_alone():
    halfspace, x = tb.Halfspace([1.0, 1.0], 9.0), torch.tensor([3.0, -0.5])
    assert torch.equal(halfspace.project(x), x)
    assert torch.equal(tb.AdaGrad().prox(2 * x, 0.0, None, halfspace, metric=0 * x + 2), x)
    assert tb.Euclidean().prox(x, 1.0, tb.L1(), halfspace).tolist() == [2, 0]


def test_a_users_convex_regularizer_takes_a_plane():
    plane, dual, x = tb.Hyperplane(randn(6), 1.0), randn(6, seed=1), cp.Variable(6)
    objective = cp.sum_squares(x - dual.numpy()) / 2 + cp.sum(cp.pos(x))
    expected = oracle.minimise(objective, oracle.conditions(plane, x), x)
    assert_close(tb.Euclidean().prox(dual, 1.0, Hinge(), plane), expected, atol=2e-5, rtol=0)


def test_a_transposed_normal_is_refused():
    with pytest.raises(ValueError, match="does not have the shape"):
        tb.Hyperplane(torch.ones(2, 3)).check_group([torch.ones(3, 2)])


class Sphere(tb.L2Ball):
    def project(self, x):
        return x / x.norm()


@pytest.mark.parametrize(
    "constraint", [*filter(None, CONSTRAINTS.values()), ZeroMean(), Sphere()], ids=str
)
def test_a_batch_is_each_row_by_itself(constraint):
    batch = randn(5, 3, 3) * torch.tensor([0, 0.01, 0.2, 1, 10]).reshape(5, 1, 1) + 1e-3
    assert_close(constraint.project_each(batch), torch.stack([*map(constraint.project, batch)]))
    assert constraint.project_each(batch[:0]).shape == (0, 3, 3)
    if constraint.bounded:
        expected = torch.stack([*map(constraint.linear_min, batch)])
        assert_close(constraint.linear_min_each(batch), expected)


@pytest.mark.parametrize("kind", [tb.L2Ball, tb.L1Ball])
@pytest.mark.parametrize("mirror", [tb.Euclidean(), tb.AdaGrad(), tb.Power()], ids=str)
def test_rows_inside_their_ball_stay_while_the_others_move(mirror, kind):
    dual = torch.tensor([[0, 0], [1e-3, -1e-3], [30, 40]], dtype=torch.float64)
    metric = randn(3, 2).exp() if mirror.adaptive else None
    found = mirror.prox(dual, constraint=kind(dim=1), metric=metric)
    for index, row in enumerate(dual):
        own = None if metric is None else metric[index]
        assert_close(found[index], mirror.prox(row, constraint=kind(), metric=own))


def test_nan_stays_visible_through_every_joint_prox():
    for names in sorted(EXACT):
        mirror, regularizer, constraint = parts(names)
        if names[0] not in ("Euclidean", "AdaGrad") and names[1] not in ("none", "ElasticNet"):
            continue
        *_, dual, metric = first_step(mirror)
        dual[1, 1] = math.nan
        x = mirror.prox(dual, 0.7, regularizer, constraint, metric=metric)
        assert x.isnan().any(), names


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_what_is_not_finite_stays_so_in_every_regularizer(bad):
    x = randn(3, 3).float()
    x[2, 1] = bad
    for regularizer in filter(None, REGULARIZERS.values()):
        assert not regularizer.prox(x, 1.0)[2, 1].isfinite(), regularizer
        assert not regularizer(x).isfinite(), regularizer
        if regularizer.separable:
            assert regularizer.prox(x, 1.0).isfinite().sum() == 8, regularizer


@pytest.mark.parametrize(
    ("role", "build"),
    [
        ("regularizer", lambda v: tb.L1(v.abs())),
        ("regularizer", lambda v: tb.L2(center=v)),
        ("regularizer", lambda v: tb.GroupL1(v.abs())),
        ("regularizer", lambda v: tb.TotalVariation(float(v[0].abs()))),
        ("regularizer", lambda v: tb.SparseGroupL1(float(v[0].abs()))),
        ("regularizer", lambda v: tb.SLOPE(v.abs().sort(descending=True).values)),
        ("constraint", lambda v: tb.Halfspace(v, -1.0)),
        ("constraint", lambda v: tb.Hyperplane(v)),
        ("constraint", lambda v: tb.AffineSet(v[None], 1.0)),
        ("constraint", lambda v: tb.L2Ball(dim=0 if v[0] > 0 else None)),
    ],
)
def test_a_checkpoint_resumes_with_the_same_part_and_refuses_another(role, build):
    def start(at, settings):
        x = at.detach().clone().requires_grad_()
        return x, tb.IRSMD([x], lr=0.1, **{role: build(settings)})

    def advance(x, opt):
        for _ in range(3):
            opt.step(lambda: (x - randn(6, seed=2)).square().sum())

    settings = randn(6).abs()
    x, opt = start(randn(6, seed=1), settings)
    advance(x, opt)
    file = io.BytesIO()
    torch.save(opt.state_dict(), file)
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    y, resumed = start(x, settings.clone())
    resumed.load_state_dict(saved)
    advance(x, opt)
    advance(y, resumed)
    assert torch.equal(x, y)
    with pytest.raises(ValueError, match=role):
        start(x, -2 * settings)[1].load_state_dict(saved)
