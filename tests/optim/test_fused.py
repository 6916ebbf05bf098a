"""IRDA's one-pass kernel against its torch path."""

import sys

import pytest
import torch

import torch_bilevel as tb
from torch_bilevel.optim.core import _kernels
from torch_bilevel.optim.methods._irda import _fused


def run(dtype, regularizer):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(256, 256, generator=generator).to(dtype).requires_grad_()
    opt = tb.IRDA([x], lr=0.5, regularizer=regularizer, outer_weight=0.3)
    for _ in range(5):
        x.grad = torch.randn(x.shape, generator=generator).relu().to(dtype).T
        version = x._version
        opt.step()
        assert x._version > version
    return {**opt.state[x], "x": x.detach()}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16], ids=str)
@pytest.mark.parametrize("regularizer", [None, tb.ElasticNet()], ids=str)
def test_the_kernel_equals_the_fallback_that_runs_without_numba(dtype, regularizer, monkeypatch):
    _kernels.compiled.cache_clear()
    fused = run(dtype, regularizer)
    assert _kernels.compiled(_fused._step).signatures
    _kernels.compiled.cache_clear()
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "numba", None)
        plain = run(dtype, regularizer)
        assert _kernels.compiled(_fused._step) is None
    _kernels.compiled.cache_clear()
    torch.testing.assert_close(fused, plain)
    assert (fused["x"] == 0).any() == (regularizer is not None)


def long_run(method, dtype, edit):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(256, 256, generator=generator).to(dtype).requires_grad_()
    opt = method([x], lr=0.1, regularizer=tb.ElasticNet(), outer_weight=0.3)
    for k in range(6):
        x.grad = torch.randn(x.shape, generator=generator).to(dtype)
        opt.step()
        state = opt.state[x]  # as late in a run, where the answer's mean is compensated
        state.update({name: 300 + k for name in ("weight_sum", "count") if name in state})
        if k in (2, 4) and edit:
            x.data[k::7], x.data[::11] = 0.0, -0.5
        if k == 4:
            opt.load_state_dict(opt.state_dict())
    iterate = x.detach().clone()
    opt.eval()
    return iterate, x.detach()


@pytest.mark.parametrize("method", [tb.IRDA, tb.IRSMD, tb.ACSA])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("edit", [False, True])
def test_every_kernel_equals_torch_through_edits_and_a_checkpoint(method, dtype, edit, monkeypatch):
    fused = long_run(method, dtype, edit)
    monkeypatch.setattr(_kernels, "compiled", lambda _: None)
    torch.testing.assert_close(fused, long_run(method, dtype, edit))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(
    "edit",
    [torch.neg, torch.t, lambda x: x.flip(1), lambda x: x.index_fill(1, torch.tensor(256), 2.0)],
)
def test_the_checksum_tells_edits_that_a_plain_sum_would_miss(dtype, edit):
    x = torch.randn(257, 257, generator=torch.Generator().manual_seed(0), dtype=dtype)
    opt = tb.IRDA([x.requires_grad_()], regularizer=tb.L1())
    opt.step(x.sum)
    x.data = edit(x.data)
    edited = x.detach().clone()
    opt.param_groups[0]["lr"] = 1e-9
    opt.step(x.sum)
    torch.testing.assert_close(x.detach(), edited)


def test_a_checkpoint_that_is_refused_halfway_leaves_the_kernels_run_alone():
    def run(loads):
        params = [torch.ones(2**16, requires_grad=True) for _ in "ab"]
        opt = tb.IRDA(params, regularizer=tb.L1(), outer_weight=0.1)
        for k in range(6):
            opt.step(lambda: sum((p - 0.5).square().sum() for p in params))
            if loads and k == 3:
                damaged = opt.state_dict()
                del damaged["state"][1]["dual"]
                with pytest.raises(ValueError, match="damaged"):
                    opt.load_state_dict(damaged)
        return opt.state[params[0]]["penalty"], params[0].detach()

    torch.testing.assert_close(run(True), run(False), rtol=0, atol=0)
