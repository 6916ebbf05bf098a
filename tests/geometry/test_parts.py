"""Settings: which are refused, and how they are written into a checkpoint."""

import inspect
import io
import math
import re
from functools import partial

import numpy as np
import pytest
import torch

import torch_bilevel as tb
from tests.geometry.custom import Hinge

# Checkpoints identify geometry by these strings. Changing one makes old checkpoints unreadable.
PINNED = [
    (tb.Euclidean(), "Euclidean()"),
    (tb.AdaGrad(), "AdaGrad(eps=1e-10, initial_accumulator=None)"),
    (tb.AdaGrad(1, 1e-8), "AdaGrad(eps=1e-08, initial_accumulator=1.0)"),
    (tb.Entropy(), "Entropy()"),
    (tb.Burg(), "Burg()"),
    (tb.PNorm(2), "PNorm(p=2.0)"),
    (tb.Polynomial([1, 0, 0.5]), "Polynomial(coefficients=[1.0, 0.0, 0.5])"),
    (tb.Power(), "Power(p=4.0)"),
    (tb.L1(), "L1(weight=1.0)"),
    (tb.L2(np.float32(2)), "L2(weight=2.0)"),
    (tb.ElasticNet(), "ElasticNet(l1=1.0, l2=0.1)"),
    (tb.GroupL1(), "GroupL1(dim=0, weight=1.0)"),
    (tb.GroupL1(2, np.int64(-1)), "GroupL1(dim=-1, weight=2.0)"),
    (tb.GroupL1(torch.tensor([2.0])), "GroupL1(dim=0, weight=2.0)"),
    (tb.GroupL1([1, 2]), "GroupL1(dim=0, weight=tensor[2]#dc91ce9a50dd)"),
    (tb.Nuclear(), "Nuclear(weight=1.0)"),
    (tb.L0(), "L0(weight=1.0)"),
    (tb.Lp(), "Lp(p=0.5, weight=1.0)"),
    (tb.MCP(), "MCP(gamma=3.0, weight=1.0)"),
    (tb.SCAD(), "SCAD(gamma=3.7, weight=1.0)"),
    (tb.Box(-1, 2), "Box(high=2.0, low=-1.0)"),
    (tb.Box(torch.tensor([0.0, 0.5])), "Box(high=inf, low=tensor[2]#4c937c22a546)"),
    (tb.NonNegative(), "NonNegative(high=inf, low=0.0)"),
    (tb.L2Ball(), "L2Ball(radius=1.0)"),
    (tb.L1Ball(3), "L1Ball(radius=3.0)"),
    (tb.Simplex(), "Simplex(dim=None, total=1.0)"),
    (tb.Simplex(2, dim=1), "Simplex(dim=1, total=2.0)"),
    (tb.Spectrahedron(), "Spectrahedron(max_trace=1.0)"),
    (tb.L1([1, 2]), "L1(weight=tensor[2]#dc91ce9a50dd)"),
    (tb.L2(center=3), "L2(center=3.0, weight=1.0)"),
    (tb.ElasticNet(center=[1, 2]), "ElasticNet(center=tensor[2]#dc91ce9a50dd, l1=1.0, l2=0.1)"),
    (tb.SparseGroupL1(), "SparseGroupL1(dim=0, l1=1.0, weight=1.0)"),
    (tb.TotalVariation(), "TotalVariation(dim=-1, weight=1.0)"),
    (tb.SLOPE([2, 1]), "SLOPE(weights=tensor[2]#9268b051ba6a)"),
    (tb.L2Ball(dim=1), "L2Ball(dim=1, radius=1.0)"),
    (tb.Halfspace([1, 2]), "Halfspace(normal=tensor[2]#dc91ce9a50dd, offset=0.0)"),
    (tb.Hyperplane([1, 2], 3), "Hyperplane(normal=tensor[2]#dc91ce9a50dd, offset=3.0)"),
    (
        tb.AffineSet([[1, 2]], [1]),
        "AffineSet(matrix=tensor[1, 2]#dc91ce9a50dd, target=tensor[1]#6c3c396ed6b5)",
    ),
    (tb.TopK(np.int64(3)), "TopK(k=3)"),
    (tb.LowRank(2), "LowRank(rank=2)"),
]


@pytest.mark.parametrize(("part", "text"), PINNED, ids=[text for _, text in PINNED])
def test_repr_is_pinned(part, text):
    assert repr(part) == text


@pytest.mark.parametrize("part", [*(part for part, _ in PINNED), Hinge()], ids=str)
def test_a_part_loads_with_weights_only(part):
    file = io.BytesIO()
    torch.save(part, file)
    file.seek(0)
    assert repr(torch.load(file, weights_only=True)) == repr(part)


def test_every_built_in_part_is_pinned():
    classes = {name for name in tb.geometry.__all__ if name[0].isupper()}
    assert classes - {type(part).__name__ for part, _ in PINNED} == {
        "Part",
        "MirrorMap",
        "Regularizer",
        "Constraint",
    }


def test_repr_of_a_subclass_lists_its_settings_and_nothing_unstable():
    class Custom(tb.Regularizer):
        def __init__(self):
            super().__init__()
            self.array, self.count, self.flag = np.array([1.0, 2.0]), np.int64(3), True
            self.function, self._cache = (lambda: 0), 5
            self.register_buffer("scale", torch.tensor([0.0, 0.5]))

    assert (
        repr(Custom())
        == "Custom(array=[1.0, 2.0], count=3, flag=True, scale=tensor[2]#4c937c22a546)"
    )


@pytest.mark.parametrize(
    ("kind", "arguments", "name"),
    [
        (tb.AdaGrad, [-1], "initial_accumulator"),
        (tb.AdaGrad, [0, 0], "eps"),
        (tb.PNorm, [1], "p must"),
        (tb.PNorm, [2.5], "p must"),
        (tb.Power, [1], "p must"),
        (tb.L1, [-1], "weight"),
        (tb.L2, [math.nan], "weight"),
        (tb.ElasticNet, [1, math.inf], "l2"),
        (tb.GroupL1, [1, 0.5], "dim"),
        (tb.L1, [[1, -1]], "weight must be non-negative"),
        (tb.ElasticNet, [[1, math.nan]], "l1 must hold finite"),
        (tb.ElasticNet, [[1, 1], [1, 1, 1]], "must broadcast"),
        (tb.L2, [[]], "weight"),
        (partial(tb.L2, center=[math.inf]), [], "center"),
        (partial(tb.L2, center=[0, 0]), [[1, 1, 1]], "must broadcast"),
        (tb.SparseGroupL1, [-1], "l1"),
        (tb.TotalVariation, [-1], "weight"),
        (tb.TotalVariation, [1, (0, 1)], "an image as an outer closure"),
        (tb.GroupL1, [[1, -1]], "weight must be non-negative"),
        (tb.Box, [[0, 0], [1, 1, 1]], "low and high must broadcast"),
        (tb.TopK, [torch.tensor(1.5)], "k must"),
        (tb.SLOPE, [[1, 2]], "never rise"),
        (tb.SLOPE, [[1, -1]], "non-negative"),
        (tb.SLOPE, [1.0], "a vector"),
        (tb.Halfspace, [[0, 0], -1], "normal"),
        (tb.Hyperplane, [[1, 0], [1, 2]], "offset"),
        (tb.Hyperplane, [[1, 0], math.inf], "offset"),
        (tb.AffineSet, [[1, 0]], "two dimensions"),
        (tb.AffineSet, [[[1, 0]], [1, 2]], "target"),
        (tb.AffineSet, [[[1, 1], [2, 2]], [1, 2.000001]], "empty"),
        (tb.AffineSet, [[[1, 1], [0, 0]], [1, 1]], "empty"),
        (tb.L2Ball, [1, 0.5], "dim"),
        (tb.Lp, [1], "p must"),
        (tb.MCP, [1, 0], "gamma"),
        (tb.SCAD, [1, 1], "gamma"),
        (tb.Box, [1, 0], "low <= high"),
        (tb.Box, [math.nan, 0], "low <= high"),
        (tb.Box, [torch.tensor([0.0, 2.0]), 1], "low <= high"),
        (tb.L2Ball, [0], "radius"),
        (tb.L1Ball, [-1], "radius"),
        (tb.Simplex, [0], "total"),
        (tb.Simplex, [1, (0, 1)], "dim"),
        (tb.Spectrahedron, [0], "max_trace"),
        (tb.TopK, [1.5], "k must"),
        (tb.LowRank, [0], "rank"),
    ],
)
def test_a_bad_setting_is_named(kind, arguments, name):
    with pytest.raises(ValueError, match=name):
        kind(*arguments)


REQUIRED = {
    tb.PNorm: {"p": 1.5},
    tb.Polynomial: {"coefficients": [1.0]},
    tb.SLOPE: {"weights": [1.0] * 4},
    tb.Halfspace: {"normal": [1.0] * 4},
    tb.Hyperplane: {"normal": [1.0] * 4},
    tb.AffineSet: {"matrix": [[1.0] * 4]},
    tb.TopK: {"k": 1},
    tb.LowRank: {"rank": 1},
}
SETTINGS = [
    (kind, name)
    for kind in dict.fromkeys(type(part) for part, _ in PINNED)
    for name in inspect.signature(kind).parameters
    if name not in ("args", "kwargs")
]


@pytest.mark.parametrize(("kind", "name"), SETTINGS)
def test_a_setting_takes_a_tensor_or_is_refused_by_its_name(kind, name):
    settings = REQUIRED.get(kind, {})
    usual = settings.get(name, inspect.signature(kind).parameters[name].default)
    value = 1 if usual is None or isinstance(usual, list) else usual
    role = {tb.Regularizer: "regularizer", tb.Constraint: "constraint", tb.MirrorMap: "mirror"}
    (key,) = (key for base, key in role.items() if issubclass(kind, base))

    def step(setting):
        x = torch.tensor([[1.0, 2.0], [4.0, 3.0]], requires_grad=True)
        opt = tb.IRSMD([x], lr=0.01, **{key: kind(**settings | {name: setting})})
        opt.step(x.sum)
        return x

    refusals = {}
    for shape in [(), (1,), (2,), (2, 1)]:
        try:
            found = step(torch.full(shape, value))
        except (TypeError, ValueError) as error:
            refusals[shape] = str(error)
        else:
            assert found.isfinite().all()
            if not isinstance(usual, list):
                torch.testing.assert_close(found, step(value))
    assert all(re.search(rf"\b{name}\b", message) for message in refusals.values()), refusals
    assert isinstance(usual, list) or () not in refusals


@pytest.mark.parametrize(
    ("geometry", "cause"),
    [
        ({"regularizer": tb.GroupL1(dim=1)}, "no dimension 1"),
        ({"regularizer": tb.GroupL1([1, 2])}, "weight.*each of the 3 slices"),
        ({"regularizer": tb.GroupL1(torch.ones(3, 1))}, "weight.*each of the 3 slices"),
        ({"regularizer": tb.Nuclear()}, "acts on matrices"),
        ({"regularizer": tb.L1([1, 2])}, "does not broadcast"),
        ({"regularizer": tb.L2(center=torch.ones(3, 1))}, "does not broadcast"),
        ({"regularizer": tb.TotalVariation(dim=1)}, "no dimension 1"),
        ({"constraint": tb.L1Ball(dim=1)}, "no dimension 1"),
        ({"constraint": tb.LowRank(1)}, "acts on matrices"),
        ({"constraint": tb.Simplex(dim=-2)}, "no dimension -2"),
        ({"constraint": tb.Spectrahedron()}, "square matrices"),
        ({"constraint": tb.Box(torch.zeros(2))}, "does not broadcast"),
    ],
)
def test_a_shape_that_does_not_suit_is_refused(geometry, cause):
    with pytest.raises(ValueError, match=cause):
        tb.IRSMD([torch.zeros(3, requires_grad=True)], **geometry)


@pytest.mark.parametrize(
    "part", [tb.SLOPE([2] * 5), tb.Halfspace([2] * 5), tb.AffineSet(torch.eye(5))], ids=str
)
def test_a_part_that_spans_the_group_checks_its_total_size(part):
    part.check_group([torch.ones(2, 2), torch.ones(())])
    with pytest.raises(ValueError, match="acts on 5 entries in all, and was given 4"):
        part.check_group([torch.ones(2), torch.ones(2)])
    with pytest.raises(ValueError, match="acts on 5 entries in all, and was given 4"):
        part(torch.ones(4))


@pytest.mark.parametrize("mirror", [tb.Euclidean(), tb.Entropy()], ids=str)
def test_a_negative_prox_weight_is_refused(mirror):
    with pytest.raises(ValueError, match="must be non-negative"):
        mirror.prox(torch.ones(2), -1.0, tb.L1())


def test_only_the_quadratic_maps_take_a_metric():
    with pytest.raises(ValueError, match="takes no metric"):
        tb.Entropy().prox(torch.ones(2), metric=torch.ones(2))
