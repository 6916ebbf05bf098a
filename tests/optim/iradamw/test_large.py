"""Enough weights for a sample, a bracket and the CPU's kernels to come into play."""

import pickle

import pytest
import torch
from torch import nn

import torch_bilevel as tb
from tests.optim.iradamw.networks import copies, size, step_on_noise, zeros
from torch_bilevel.optim.methods._iradamw import _entries, _flat, _selection


@pytest.fixture(params=["kernels", "torch"])
def path(request, monkeypatch):
    if request.param == "torch":
        monkeypatch.setattr(_flat, "_kernels", lambda: None)


@pytest.fixture
def no_bisection(monkeypatch):
    monkeypatch.setattr(_entries, "by_bisection", None)


def layers(dtype=torch.float32):
    torch.manual_seed(0)
    tensors = [
        torch.randn(301, 400),
        torch.randn(60, 80, 3, 3).to(memory_format=torch.channels_last) ** 3,
        torch.randn(200, 1) * torch.randn(200, 500),  # a few rows have most of the large entries
        torch.rand(8, 4),
    ]
    return [nn.Parameter(each.to(dtype)) for each in tensors]


def lowest_scores(opt, params, count):
    """Which entries go, by one sort in double precision."""
    dense = [opt.state[p]["dense"].double() for p in params]
    scores = torch.cat([(each.abs() / each.norm().sqrt()).flatten() for each in dense])
    return scores <= scores.sort().values[count - 1]


def flat_zeros(params):
    return torch.cat([(p == 0).flatten() for p in params])


@pytest.mark.parametrize("sparsity", [0.001, 0.5, 0.9])
def test_a_jump_to_the_target_equals_sorting(path, no_bisection, sparsity):
    params = layers()
    opt = tb.IRAdamW(params, sparsity=sparsity, total_steps=1)
    step_on_noise(opt, params)
    expected = lowest_scores(opt, params, round(sparsity * size(params)))
    assert torch.equal(flat_zeros(params), expected)


@pytest.mark.parametrize("fault", [("_FILL", 0), ("_FILL", 50)], ids=["missed", "overfull"])
def test_a_bracket_that_fails_is_noticed(path, monkeypatch, fault):
    monkeypatch.setattr(_selection, *fault)
    params = layers()
    opt = tb.IRAdamW(params, sparsity=0.7, total_steps=1)
    step_on_noise(opt, params)
    assert torch.equal(flat_zeros(params), lowest_scores(opt, params, round(0.7 * size(params))))


def test_faint_layers_keep_their_floor_and_the_count_stays_exact(path, no_bisection):
    params = layers() + [nn.Parameter(1e-6 * torch.rand(rows, 100)) for rows in (1, 20, 900)]
    opt = tb.IRAdamW(params, 1e-9, sparsity=0.9, total_steps=1)
    step_on_noise(opt, params)
    assert zeros(params) == round(0.9 * size(params))
    for p in params[-3:]:
        assert 0.002 * p.numel() <= p.count_nonzero() < 0.008 * p.numel() + 100


def test_many_small_layers_at_their_floors_take_little_of_the_budget(path, no_bisection):
    params = layers() + [nn.Parameter(1e-6 * torch.rand(64, 64)) for _ in range(40)]
    opt = tb.IRAdamW(params, 1e-9, sparsity=0.99, total_steps=1)
    step_on_noise(opt, params)
    assert zeros(params) == round(0.99 * size(params))
    kept = [int(p.count_nonzero()) for p in params[-40:]]
    assert min(kept) >= 1  # the floor
    assert sum(kept) <= 10 * 40


def test_several_dtypes_share_a_threshold(path):
    params = [*layers()[:2], layers(torch.bfloat16)[2], layers(torch.float64)[3]]
    opt = tb.IRAdamW(params, sparsity=0.8, total_steps=1)
    for _ in range(2):
        step_on_noise(opt, params)
    assert torch.equal(flat_zeros(params), lowest_scores(opt, params, round(0.8 * size(params))))


def test_past_the_limit_of_torch_quantile():
    weight = nn.Parameter(torch.rand(4200, 4000))
    weight.grad = weight.detach().flip(0)
    tb.IRAdamW([weight], sparsity=0.9, total_steps=1).step()
    assert zeros([weight]) == 0.9 * weight.numel()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize(
    "target", [{"sparsity": 0.9}, {"pattern": "2:4"}, {"pattern": "1:2"}], ids=str
)
def test_the_kernels_equal_torchs_operations(monkeypatch, target, dtype):
    def run():
        params, flips = [*layers(dtype), nn.Parameter(torch.randn(99, 96, 3, 3).to(dtype))], []
        opt = tb.IRAdamW(params, 0.1, total_steps=6, **target)
        for _ in range(5):
            before = flat_zeros(params)
            step_on_noise(opt, params)
            flips.append(opt.diagnostics()["sparsity/flips"])
            assert flips[-1] == (before != flat_zeros(params)).sum()
        # The cube root magnifies a rounding at the threshold, so (x/θ)³ is compared.
        cubes = [(p.detach() / opt.state[p]["dense"]) ** 3 for p in params]
        return flips, flat_zeros(params), cubes

    compiled = run()
    monkeypatch.setattr(_flat, "_kernels", lambda: None)
    rtol = 0 if dtype == torch.float32 else 0.03  # one rounding of bfloat16, cubed
    torch.testing.assert_close(compiled, run(), atol=2e-6, rtol=rtol)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("target", [{"sparsity": 0.9}, {"pattern": "2:4"}], ids=str)
@pytest.mark.filterwarnings("error")
def test_a_copy_goes_on_exactly_and_is_no_larger_than_its_state(path, target, dtype):
    params = layers(dtype)
    opt = tb.IRAdamW(params, 0.01, total_steps=8, **target)
    for _ in range(3):
        step_on_noise(opt, params)
    pickled = pickle.dumps((params, opt))
    assert max(len(pickled), len(pickle.dumps(opt.state_dict()))) < 19 * size(params)
    twins, twin = pickle.loads(pickled)
    for run in ((opt, params), (twin, twins)):
        torch.manual_seed(1)
        for _ in range(2):
            step_on_noise(*run)
    torch.testing.assert_close(twins, params, atol=0, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_one_entry_set_through_data_is_noticed(path, dtype):
    params = layers(dtype)
    opt = tb.IRAdamW(params, 1e-9, sparsity=0.5, total_steps=1)
    for _ in range(2):
        step_on_noise(opt, params)
    weight = params[0].data.view(-1)
    weight[weight.argmax()] *= 0.99
    edited = copies(params)
    step_on_noise(opt, params)
    assert params[0].max().item() == pytest.approx(edited[0].max().item(), rel=1e-4)


@pytest.mark.parametrize("rows", [20, 4000])
@pytest.mark.parametrize("mask", [torch.finfo(torch.float32).min, -1e9, -torch.inf])
@pytest.mark.parametrize("target", [{"sparsity": 0.5}, {"pattern": "2:4"}], ids=str)
def test_a_huge_masked_entry_stays_and_costs_its_table_nothing(target, mask, rows):
    torch.manual_seed(0)
    params = table, _ = [nn.Parameter(torch.randn(rows, 20)) for _ in range(2)]
    table.data[0, 1] = mask
    opt = tb.IRAdamW(params, weight_decay=0, total_steps=4, **target)
    for _ in range(4):
        step_on_noise(opt, params)
    assert table[0, 1] == mask
    assert table.view(-1)[2:].isfinite().all()
    assert zeros(params) == size(params) / 2
    assert 0.4 < zeros([table]) / table.numel() < 0.6


@pytest.mark.parametrize("dtypes", [(torch.bfloat16, torch.float32), (torch.float32, torch.half)])
@pytest.mark.filterwarnings("error")
def test_a_model_may_be_cast_in_mid_run(path, dtypes):
    params = layers(dtypes[0])
    opt = tb.IRAdamW(params, 1e-9, sparsity=0.5, total_steps=1)
    step_on_noise(opt, params)
    for p in params:
        p.grad, p.data = None, p.data.to(dtypes[1])
    cast = copies(params)
    step_on_noise(opt, params)
    assert zeros(params) == size(params) / 2
    assert all((p - was).norm() < 0.01 * was.norm() for p, was in zip(params, cast, strict=True))
