"""Every combination of the built-in geometry is exact or refused."""

import itertools

import pytest
import torch
from torch.testing import assert_close

import torch_bilevel as tb
from tests.geometry import oracle
from tests.geometry.oracle import randn

MIRRORS = {
    "Euclidean": tb.Euclidean(),
    "AdaGrad": tb.AdaGrad(initial_accumulator=0.05),
    "Entropy": tb.Entropy(),
    "Burg": tb.Burg(),
    "PNorm": tb.PNorm(1.5),
    "Power": tb.Power(4),
    "Polynomial": tb.Polynomial([0.05, 0, 0.01]),
}
REGULARIZERS = {
    "none": None,
    "L1": tb.L1(0.6),
    "L2": tb.L2(0.8),
    "ElasticNet": tb.ElasticNet(0.5, 0.7),
    "WeightedL1": tb.L1(torch.tensor([0.0, 0.3, 1.1])),
    "Anchored": tb.L2(0.8, center=randn(3, 3, seed=7)),
    "WeightedAnchored": tb.L2(torch.tensor([[0.0], [0.5], [2.0]]), center=0.3),
    "Centered": tb.ElasticNet(randn(3, 3, seed=8).abs(), 0.4, center=randn(3, seed=9)),
    "SparseGroupL1": tb.SparseGroupL1(0.3, 0.6),
    "TotalVariation": tb.TotalVariation(0.4, dim=0),
    "SLOPE": tb.SLOPE(torch.linspace(1.5, 0, 9)),
    "GroupL1": tb.GroupL1(1.2, dim=1),
    "WeightedGroupL1": tb.GroupL1([0.4, 0.0, 1.1], dim=1),
    "Nuclear": tb.Nuclear(0.9),
    "L0": tb.L0(0.4),
    "Lp": tb.Lp(0.5, 0.6),
    "MCP": tb.MCP(0.6, 2.0),
    "SCAD": tb.SCAD(0.5),
}
CONSTRAINTS = {
    "none": None,
    "Box": tb.Box(-0.05, 0.3),
    "ShapedBox": tb.Box(torch.tensor([-0.1, 0.2, 0.0]), torch.tensor([[0.25], [0.4], [2.0]])),
    "NonNegative": tb.NonNegative(),
    "L2Ball": tb.L2Ball(0.5),
    "L1Ball": tb.L1Ball(0.8),
    "L2Rows": tb.L2Ball(0.4, dim=1),
    "L1Columns": tb.L1Ball(0.5, dim=-2),
    "Halfspace": tb.Halfspace(randn(9, seed=5), -1.5),
    "Hyperplane": tb.Hyperplane(randn(9, seed=6), 0.7),
    "AffineSet": tb.AffineSet(randn(3, 9, seed=7), randn(3, seed=8)),
    "Simplex": tb.Simplex(1.5),
    "Rows": tb.Simplex(0.7, dim=1),
    "Columns": tb.Simplex(dim=0),
    "Spectrahedron": tb.Spectrahedron(0.6),
    "TopK": tb.TopK(4),
    "LowRank": tb.LowRank(1),
}

ELASTIC = ["none", "L1", "L2", "ElasticNet"]
RIDGES = ["none", "L2", "Anchored", "WeightedAnchored"]
FOLDED = [*ELASTIC, "WeightedL1", "Anchored", "WeightedAnchored"]
GROUPED = ["GroupL1", "WeightedGroupL1", "SparseGroupL1"]
STRUCTURED = [*GROUPED, "TotalVariation"]
NONCONVEX = ["L0", "Lp", "MCP", "SCAD"]
BOXES = ["none", "Box", "ShapedBox", "NonNegative"]
BALLS = ["L2Ball", "L1Ball", "L2Rows", "L1Columns"]
SIMPLICES = ["Simplex", "Rows", "Columns"]
PLANES = ["Halfspace", "Hyperplane"]
QUADRATIC = ["Euclidean", "AdaGrad"]
SEPARABLE = [*QUADRATIC, "Entropy", "Burg", "Power"]
# The table of docs/geometry.md.
EXACT = {
    *itertools.product(SEPARABLE, FOLDED, [*BOXES, *SIMPLICES, *BALLS]),
    *itertools.product(QUADRATIC, ["Centered"], BOXES),
    *itertools.product(QUADRATIC, [*FOLDED, "Centered", *STRUCTURED], ["none", *PLANES]),
    *itertools.product(QUADRATIC, GROUPED, ["NonNegative"]),
    *itertools.product(QUADRATIC, ["TotalVariation"], ["Box", "NonNegative"]),
    ("Euclidean", "SLOPE", "NonNegative"),
    *itertools.product(QUADRATIC, RIDGES, ["AffineSet"]),
    *itertools.product(QUADRATIC, NONCONVEX, ["none"]),
    *itertools.product(["Euclidean"], ["Nuclear", "SLOPE"], ["none", *PLANES]),
    *itertools.product(["Euclidean"], ["none"], CONSTRAINTS),
    *itertools.product(["PNorm"], ["none", "L1", "WeightedL1"], ["none", "L1Ball", "Simplex"]),
    *itertools.product(
        ["Polynomial"],
        [*ELASTIC, "WeightedL1", "Anchored"],
        ["none", "L2Ball", "L1Ball", "Simplex"],
    ),
}
LR, OUTER_WEIGHT = 0.5, 1.4


def parts(names):
    return MIRRORS[names[0]], REGULARIZERS[names[1]], CONSTRAINTS[names[2]]


def build(params, mirror, regularizer, constraint):
    geometry = {"mirror": mirror, "regularizer": regularizer, "constraint": constraint}
    return tb.IRSMD(params, LR, outer_weight=OUTER_WEIGHT, **geometry)


def first_step(mirror):
    """A start, a gradient, and the dual and metric that they give, by autograd."""
    start, gradient = randn(3, 3, seed=1), randn(3, 3, seed=2)
    if mirror.positive:
        start = start.sigmoid() * 0.7
    if isinstance(mirror, tb.AdaGrad):
        metric = (0.05 + gradient**2).sqrt() + mirror.eps
        return start, gradient, metric * start - LR * gradient, metric
    return start, gradient, torch.func.grad(mirror)(start) - LR * gradient, None


def assert_minimiser(x, names, dual, metric):
    mirror, regularizer, constraint = parts(names)
    weight = LR * OUTER_WEIGHT
    if names[1] in NONCONVEX:
        oracle.assert_beats_grid(x, dual, weight, regularizer, metric)
    elif names[2] == "TopK":
        dropped = min(sum(rest) for rest in itertools.combinations(dual.flatten() ** 2, 5))
        assert x.count_nonzero() == 4
        assert_close((x - dual).square().sum(), dropped)
    elif names[2] == "LowRank":  # by Eckart and Young
        assert torch.linalg.matrix_rank(x) == 1
        assert_close((x - dual).square().sum(), torch.linalg.eigvalsh(dual.T @ dual)[:2].sum())
    elif names[1] in RIDGES and constraint is None and metric is None:  # smooth, so no solver
        smooth = regularizer or torch.zeros_like
        slope = torch.func.grad(lambda y: mirror(y) + weight * smooth(y).sum())(x)
        assert_close(slope, dual, atol=1e-12, rtol=0)
    else:
        expected = oracle.convex_prox(mirror, dual, weight, regularizer, constraint, metric)
        assert_close(x, expected, atol=2e-5, rtol=0)


# The curved maps share one solver, so a third of their weighted and centered pairs is enough.
SHARED = sorted(
    names for names in EXACT if names[0] in SEPARABLE[2:] and names[1] in FOLDED[len(ELASTIC) :]
)
SOLVED = sorted(EXACT - {*SHARED} | {*SHARED[::3]})


@pytest.mark.parametrize("names", SOLVED, ids="-".join)
def test_exact_directly_and_through_a_step(names):
    mirror, regularizer, constraint = parts(names)
    start, gradient, dual, metric = first_step(mirror)
    given = dual.clone()
    x = mirror.prox(given, LR * OUTER_WEIGHT, regularizer, constraint, metric=metric)
    assert torch.equal(given, dual)
    assert_minimiser(x, names, dual, metric)
    if constraint is not None:  # or the comparison would say nothing about the set
        free = mirror.prox(dual, LR * OUTER_WEIGHT, regularizer, metric=metric)
        assert (x - free).abs().max() > 0.01 or (mirror.positive and names[2] == "NonNegative")

    def cut(matrix):
        if any(part and (part.per_tensor or part.shaped) for part in parts(names)):
            return [matrix]
        flat = matrix.flatten()
        return [flat[:4].reshape(2, 2), flat[4], flat[5:]]

    for dtype, tolerance in [(torch.float64, 1e-12), (torch.float32, 1e-5)]:
        params = [piece.to(dtype, copy=True).requires_grad_() for piece in cut(start)]
        for p, piece in zip(params, cut(gradient), strict=True):
            p.grad = piece.to(dtype, copy=True)
        build(params, *parts(names)).step()
        for p, piece in zip(params, cut(x), strict=True):
            assert_close(p.detach().double(), piece, atol=tolerance, rtol=0)


@pytest.mark.parametrize("mirror_name", MIRRORS)
def test_the_rest_are_refused_when_the_group_is_added(mirror_name):
    for names in set(itertools.product([mirror_name], REGULARIZERS, CONSTRAINTS)) - EXACT:
        mirror, regularizer, constraint = parts(names)
        start, _, dual, metric = first_step(mirror)
        with pytest.raises(ValueError, match=r"no exact prox.*Euclidean\(\)") as error:
            build([start.requires_grad_()], mirror, regularizer, constraint)
        assert str(mirror) in str(error.value)
        assert str(regularizer or constraint) in str(error.value)
        with pytest.raises(ValueError, match="no exact prox"):
            mirror.prox(dual, 1.0, regularizer, constraint, metric=metric)


@pytest.mark.parametrize("mirror_name", QUADRATIC)
@pytest.mark.parametrize(
    ("regularizer", "constraint"), [(tb.GroupL1(2.0), None), (tb.L1(), tb.Simplex(dim=0))], ids=str
)
def test_a_part_with_dim_acts_on_each_tensor(mirror_name, regularizer, constraint):
    mirror = MIRRORS[mirror_name]
    params = [
        torch.zeros(shape, dtype=torch.float64).requires_grad_() for shape in [(4, 2), (3, 5)]
    ]
    for seed, p in enumerate(params):
        p.grad = 2 * randn(*p.shape, seed=seed)
    build(params, mirror, regularizer, constraint).step()
    for p in params:
        metric = (0.05 + p.grad**2).sqrt() if mirror_name == "AdaGrad" else None
        expected = oracle.convex_prox(
            mirror, -LR * p.grad, LR * OUTER_WEIGHT, regularizer, constraint, metric
        )
        assert_close(p.detach(), expected, atol=2e-5, rtol=0)
        assert 0 < p.count_nonzero() < p.numel()


@pytest.mark.parametrize("name", ["Euclidean", "Entropy", "Burg", "PNorm", "Power", "Polynomial"])
def test_values_of_the_maps(name):
    x = randn(3, 3).abs()
    assert float(MIRRORS[name](x)) == pytest.approx(oracle.omega(MIRRORS[name], x.numpy()).value)


@pytest.mark.parametrize("name", [*FOLDED[1:], "Centered", *STRUCTURED, "Nuclear", "SLOPE"])
def test_convex_regularizers_by_themselves(name):
    regularizer, x = REGULARIZERS[name], randn(3, 4 if name == "Nuclear" else 3)
    assert float(regularizer(x)) == pytest.approx(oracle.penalty(regularizer, x.numpy()).value)
    expected = oracle.convex_prox(None, x, 1.3, regularizer, None)
    assert_close(regularizer.prox(x, 1.3), expected, atol=2e-5, rtol=0)


@pytest.mark.parametrize("name", ELASTIC[1:])
def test_elastic_regularizers_take_a_weight_for_each_entry(name):
    regularizer, x, weight = REGULARIZERS[name], randn(6), randn(6, seed=1).exp()
    expected = oracle.convex_prox(None, x / weight, 1.0, regularizer, None, 1 / weight)
    assert_close(regularizer.prox(x, weight), expected, atol=2e-5, rtol=0)


@pytest.mark.parametrize("name", ["Box", "ShapedBox", *BALLS, *SIMPLICES, "Spectrahedron"])
def test_project_and_linear_min(name):
    constraint, g = CONSTRAINTS[name], randn(3, 3, seed=3)
    nearest = oracle.convex_prox(None, g, 0.0, None, constraint)
    assert_close(constraint.project(g), nearest, atol=2e-5, rtol=0)
    assert_close(constraint(g.float()), nearest.float(), atol=2e-5, rtol=0)
    x = oracle.cp.Variable((3, 3))
    objective = oracle.cp.sum(oracle.cp.multiply(g.numpy(), x))
    best = oracle.minimise(objective, oracle.conditions(constraint, x), x)
    assert_close(constraint.linear_min(g), best, atol=2e-5, rtol=0)
    anywhere = constraint.linear_min(torch.zeros(3, 3))
    assert_close(constraint.project(anywhere), anywhere)


def test_linear_min_of_a_spectrahedron_may_leave_trace_unused():
    assert not tb.Spectrahedron().linear_min(torch.eye(3)).any()


@pytest.mark.parametrize("constraint", [tb.NonNegative(), tb.Box(high=1), tb.TopK(1)], ids=str)
def test_an_unbounded_set_has_no_linear_min(constraint):
    with pytest.raises(ValueError, match="bounded"):
        constraint.linear_min(torch.ones(2))
