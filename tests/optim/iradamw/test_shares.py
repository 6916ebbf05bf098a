"""A share of zeros: the recursion, the count, and the groups that share it."""

import pytest
import torch
from torch import nn

import torch_bilevel as tb
from tests.optim.iradamw.networks import (
    copies,
    loss,
    matrices,
    network,
    size,
    step_on_noise,
    train,
    zeros,
)
from tests.optim.registry import frozen


@pytest.mark.parametrize(
    ("options", "power"),
    [({}, 3), ({"mirror": tb.Euclidean(), "norm_power": 0.0, "density_power": 0.0}, 1)],
)
def test_it_follows_the_recursion_in_longhand(options, power):
    model, twin = network(torch.float64), network(torch.float64)
    opt = tb.IRAdamW(model.parameters(), 0.01, sparsity=0.7, total_steps=12, **options)
    params = list(twin.parameters())
    theta, m, v = copies(params), [0] * len(params), [0] * len(params)
    for k in range(1, 10):
        share = 0.7 * (1 - (1 - min(1, k / 6)) ** 3)
        for i, g in enumerate(torch.autograd.grad(loss(twin, k), params)):
            m[i], v[i] = 0.9 * m[i] + 0.1 * g, 0.999 * v[i] + 0.001 * g**2
            move = m[i] / (1 - 0.9**k) / ((v[i] / (1 - 0.999**k)).sqrt() + 1e-8)
            stretch = (1 - share) ** -options.get("density_power", 0.25) if g.dim() > 1 else 1
            theta[i] = theta[i] * (1 - 0.01 * 0.01) - 0.01 * stretch * move
        scales = [each.norm() ** options.get("norm_power", 0.5) for each in theta]
        scores = [each.abs() / scale for each, scale in zip(theta, scales, strict=True)]
        ranked = torch.cat([each.flatten() for each in scores if each.dim() > 1]).sort().values
        tau = ranked[round(share * len(ranked)) - 1]
        for p, each, score, scale in zip(params, theta, scores, scales, strict=True):
            shrunk = (score**power - tau**power).clamp(min=0) ** (1 / power) * scale * each.sign()
            p.data = shrunk if p.dim() > 1 else each
        train(model, opt, [k])
        torch.testing.assert_close(list(model.parameters()), params)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("sparsity", [0.01, 0.5, 0.98])
def test_the_share_rises_to_the_target_and_stays(sparsity, dtype):
    model = network(dtype)
    opt = tb.IRAdamW(model.parameters(), 0.01, sparsity=sparsity, total_steps=10)
    counts = train(model, opt, 14, lambda: zeros(matrices(model)))
    assert counts == sorted(counts)
    assert set(counts[4:]) == {round(sparsity * size(matrices(model)))}
    assert all(p.any() if p.dim() > 1 else p.all() for p in model.parameters())


@pytest.mark.parametrize("shape", [(7, 9), (300, 300)])
@pytest.mark.parametrize("levels", [1, 3])
def test_ties_do_not_spoil_the_count(shape, levels):
    torch.manual_seed(0)
    values = 1.0 + torch.randint(levels, shape)
    params = [nn.Parameter(values.clone()) for _ in range(3)]
    opt = tb.IRAdamW(params, sparsity=0.8, total_steps=4)
    for k in range(4):
        opt.step(lambda: sum(p.sum() for p in params))
        assert k < 1 or zeros(params) == round(0.8 * size(params))
    assert all(0.75 < zeros([p]) / p.numel() < 0.85 and p.max() > 0.5 for p in params)


@pytest.mark.parametrize("norm_power", [0.0, 0.5])
def test_no_layer_is_emptied(norm_power):
    torch.manual_seed(0)
    params = [nn.Parameter(scale * torch.randn(40, 50)) for scale in (1e3, 1e-3, 0.0)]
    opt = tb.IRAdamW(params, 1e-5, sparsity=0.9, total_steps=1, norm_power=norm_power)
    step_on_noise(opt, params)
    assert zeros(params) == 5400
    assert all(0 < p.count_nonzero() < 10 for p in params[1:])


def test_groups_of_one_sparsity_share_a_threshold_and_others_have_their_own():
    joined, split, mixed = network(), network(), network()
    options = {"lr": 0.01, "sparsity": 0.8, "total_steps": 6}
    train(joined, tb.IRAdamW(joined.parameters(), **options), 5)
    train(split, tb.IRAdamW([{"params": [p]} for p in split.parameters()], **options), 5)
    torch.testing.assert_close(split.state_dict(), joined.state_dict())
    shares = {0: 0.5, 3: 0.75, 5: 0.0}
    groups = [{"params": mixed[i].parameters(), "sparsity": share} for i, share in shares.items()]
    train(mixed, tb.IRAdamW(groups, **options), 5)
    assert [zeros([p]) / p.numel() for p in matrices(mixed)] == list(shares.values())


def test_frozen_weights_are_left_alone_and_resting_ones_still_count():
    model = network()
    model[0].requires_grad_(False)
    before = model[0].weight.clone()
    groups = [{"params": model[:4].parameters()}, {"params": model[5].parameters()}]
    opt = tb.IRAdamW(groups, 0.01, sparsity=0.75, total_steps=8)
    train(model, opt, 2)
    opt.param_groups[1]["lr"] = 0.0
    train(model, opt, 3)
    assert torch.equal(model[0].weight, before)
    assert zeros(matrices(model)[1:]) == 0.75 * size(matrices(model)[1:])


def test_a_target_with_a_constraint_meets_both():
    model = network()
    opt = tb.IRAdamW(model.parameters(), 0.1, sparsity=0.5, total_steps=6, constraint=tb.L2Ball(1))
    train(model, opt, 6)
    assert zeros(matrices(model)) == size(matrices(model)) / 2
    assert 0.5 < nn.utils.parameters_to_vector(model.parameters()).norm() <= 1 + 1e-6


def test_a_target_takes_a_users_set_that_says_it_is_solid():
    cube = type("Cube", (tb.Constraint,), {"project": lambda _, x: x.clamp(-0.05, 0.05)})()
    model, options = network(), {"sparsity": 0.5, "total_steps": 6, "constraint": cube}
    with pytest.raises(ValueError, match="declares solid"):
        tb.IRAdamW(model.parameters(), **options)
    cube.solid = True
    train(model, tb.IRAdamW(model.parameters(), **options), 6)
    assert zeros(matrices(model)) == size(matrices(model)) / 2
    assert nn.utils.parameters_to_vector(model.parameters()).abs().max() == 0.05


def test_an_unchecked_nan_reaches_the_weights():
    weight = nn.Parameter(torch.randn(4, 4))
    opt = tb.IRAdamW([weight], sparsity=0.5, total_steps=1, check_finite=False)
    opt.step(lambda: weight[0, 0] * torch.nan)
    assert weight.isnan().sum() == 1


def test_it_costs_one_buffer_more_than_adamw():
    model = network()
    opt = tb.IRAdamW(model.parameters(), sparsity=0.5, total_steps=6)
    train(model, opt, 1)
    assert sum(map(torch.is_tensor, opt.state[model[0].weight].values())) == 3


def test_diagnostics_count_zeros_by_layer_and_flips():
    model = network()
    opt = tb.IRAdamW(model.named_parameters(), 0.3, sparsity=0.8, total_steps=8)
    train(model, opt, 1)
    before = copies(matrices(model))
    train(model, opt, 1)
    report, after = opt.diagnostics(), matrices(model)
    assert report["sparsity/target"] == pytest.approx(0.7)
    assert report["sparsity/actual"] == zeros(after) / size(after)
    assert report["sparsity/layers/3.weight"] == zeros(after[1:2]) / 384
    flips = sum(((a == 0) != (b == 0)).sum() for a, b in zip(after, before, strict=True))
    assert report["sparsity/flips"] == flips > zeros(after) - zeros(before)


@pytest.mark.parametrize(
    "options",
    [
        {"sparsity": 1.0},
        {"sparsity": -0.1},
        {"sparsity": float("nan")},
        {"sparsity": "90%"},
        {"pattern": "rows"},
        {"pattern": "4:2"},
        {"pattern": (2, 4)},
        {"pattern": "2:4", "sparsity": 0.9},
        {"total_steps": 0},
        {"total_steps": 2.5},
        {"betas": (0.9, 1.0)},
        {"mirror": tb.AdaGrad()},
        {"constraint": tb.Simplex(), "sparsity": 0.5},
        {"channels": []},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        tb.IRAdamW(network().parameters(), **options)


@pytest.mark.parametrize(
    ("options", "sparse", "message"),
    [
        ({"sparsity": 0.5}, False, "total_steps"),
        ({"pattern": "2:4"}, False, "total_steps"),
        ({"sparsity": 0.5, "total_steps": 9}, True, "sparse gradient"),
    ],
)
def test_a_refused_step_changes_nothing(options, sparse, message):
    table = nn.Embedding(5, 4, sparse=sparse)
    opt = tb.IRAdamW(table.parameters(), **options)
    before = frozen([table.weight, opt.state_dict()])
    with pytest.raises((ValueError, RuntimeError), match=message):
        opt.step(lambda: table(torch.tensor([1])).sum())
    assert frozen([table.weight, opt.state_dict()]) == before
