"""Seeded properties, over more shapes and scales than a solver could be asked about."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_bilevel as tb
from tests.geometry import oracle

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)

# Round values make ties and zeros common.
entries = st.sampled_from([0.0, 1.0, -1.0]) | st.floats(-8, 8).map(lambda v: round(v, 6))
vectors = st.lists(entries, min_size=1, max_size=8).map(lambda v: torch.tensor(v).double())
scales = st.floats(-2, 1.5).map(lambda power: 10**power)
weights = st.just(0.0) | scales
seeds = st.integers(0, 1000)
elastic = st.none() | st.builds(tb.ElasticNet, weights, weights)
lasso = st.none() | st.builds(tb.L1, weights)
boxes = st.builds(lambda low, width: tb.Box(low, max(low, 0) + width), entries, scales)
l2_balls, l1_balls, simplices = (st.builds(k, scales) for k in (tb.L2Ball, tb.L1Ball, tb.Simplex))
bounded = boxes | l2_balls | l1_balls | simplices
nonconvex = (
    st.builds(tb.L0, weights)
    | st.builds(tb.Lp, st.floats(0.02, 0.98), weights)
    | st.builds(tb.MCP, weights, scales)
    | st.builds(tb.SCAD, weights, scales.map(lambda scale: 1 + scale))
)
curved = (
    st.tuples(st.sampled_from([tb.Entropy(), tb.Burg()]), lasso, boxes | l1_balls | simplices)
    | st.tuples(st.builds(tb.PNorm, st.floats(1.1, 2)), lasso, st.none() | l1_balls | simplices)
    | st.tuples(
        st.builds(tb.Polynomial, st.tuples(weights, weights, scales)),
        elastic,
        st.none() | l2_balls | l1_balls | simplices,
    )
)


def assert_stationary(x, slope, weight, regularizer, constraint, size):
    """``x`` minimises a convex function if a proximal gradient step leaves it where it is."""
    rate = float(x.abs().max() / size) or 1.0
    again = tb.Euclidean().prox(x - rate * slope, rate * weight, regularizer, constraint)
    assert_close(again, x, rtol=0, atol=1e-9 * float(x.abs().max()) + 1e-13)


@seeded
@given(vectors, bounded)
def test_a_projection_is_idempotent_and_no_point_of_the_set_is_nearer(x, constraint):
    nearest = constraint.project(x)
    assert_close(constraint.project(nearest), nearest, atol=1e-12, rtol=1e-12)
    best_rival = constraint.linear_min(nearest - x)
    assert_close(constraint.project(best_rival), best_rival, atol=1e-12, rtol=1e-12)
    assert abs((nearest - x) @ (best_rival - nearest)) < 1e-10


@seeded
@given(vectors, weights, curved)
def test_a_curved_prox_is_stationary(dual, weight, geometry):
    mirror, regularizer, constraint = geometry
    weight = min(weight, 5.0)  # so that no entry of Entropy's answer underflows
    x = mirror.prox(dual, weight, regularizer, constraint)
    back = mirror.to_dual(x)
    size = 1 + dual.abs().max() + back.abs().max()
    assert_stationary(x, back - dual, weight, regularizer, constraint, size)


@seeded
@given(
    vectors,
    weights,
    st.tuples(elastic, bounded) | st.tuples(st.builds(tb.GroupL1, weights), st.none()),
    st.sampled_from([0.0, 1.0, 10.0]),
    seeds,
)
def test_a_prox_in_a_metric_is_stationary(dual, weight, geometry, spread, seed):
    dual = torch.stack([dual, dual.flip(0) / 3])
    metric = (spread * oracle.randn(*dual.shape, seed=seed)).exp().clamp(1e-10, 1e10)
    x = tb.AdaGrad().prox(dual, weight, *geometry, metric=metric)
    size = 1 + dual.abs().max() + (metric * x).abs().max()
    assert_stationary(x, metric * x - dual, weight, *geometry, size)


@seeded
@given(vectors, weights, nonconvex, seeds)
def test_a_nonconvex_prox_is_a_global_minimiser(x, weight, regularizer, seed):
    assert_close(regularizer(x), oracle.entry_penalty(regularizer, x).sum())
    oracle.assert_beats_grid(regularizer.prox(x, weight), x, weight, regularizer)
    spread = (2 * oracle.randn(len(x), seed=seed)).exp()
    oracle.assert_beats_grid(regularizer.prox(x, weight * spread), x, weight * spread, regularizer)
    in_metric = tb.AdaGrad().prox(x, weight, regularizer, metric=spread)
    oracle.assert_beats_grid(in_metric, x, weight, regularizer, spread)


@settings(seeded, max_examples=60)
@given(seeds, weights, st.sampled_from([tb.GroupL1(), tb.GroupL1(dim=-1), tb.Nuclear()]))
def test_a_prox_on_a_convolution_weight_meets_the_subgradient_inequality(seed, weight, regularizer):
    x = oracle.randn(3, 2, 4, seed=seed)
    y = regularizer.prox(x, weight)
    for rival in (0 * y, 2 * y, x, y + 0.01 * oracle.randn(3, 2, 4, seed=seed + 1)):
        assert (
            weight * (regularizer(rival) - regularizer(y)) >= ((x - y) * (rival - y)).sum() - 1e-9
        )
