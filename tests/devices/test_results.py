"""A run on the device is the run on the CPU."""

import copy
import os
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import sparse
from torch import nn

import torch_bilevel as tb
from tests.optim.iradamw.networks import size, zeros
from tests.optim.registry import batch, each_method, new_model, penalty

TARGETS = [
    {"sparsity": 0.9},
    {"pattern": "2:4"},
    {"pattern": "channels", "sparsity": 0.5},
    {"keep_zeros": True},
    {"regularizer": tb.L1(), "outer_weight": 0.1},
]
pytestmark = pytest.mark.filterwarnings("ignore:IRAdamW leaves")


@contextmanager
def by_default(device):
    torch.set_default_device(device)
    try:
        yield
    finally:
        torch.set_default_device(None)


@each_method()
def test_every_method_runs_with_the_device_as_the_default(method, device):
    def run(place):
        model, rows = new_model().to(place), [[t.to(place) for t in batch(k)] for k in range(4)]
        tensors = {name: each.to(place) for name, each in method.tensors(torch.float32).items()}
        torch.manual_seed(0)
        with by_default(place):
            opt = replace(method, tensors=lambda _: tensors)(model.parameters())
            for x, y in rows:
                opt.step(lambda x=x, y=y: (model(x) - y).square().mean(), lambda: penalty(model))
            opt.load_state_dict(opt.state_dict())
            opt.eval()
            return [p.detach().cpu() for p in model.parameters()], opt.diagnostics()["outer/value"]

    if device == "mps" and method.name in ("ISAD", "ProxLinear", "ProxPoint"):
        with pytest.raises(RuntimeError, match="float64"):
            run(device)
    else:
        torch.testing.assert_close(run(device), run("cpu"), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    "build",
    [
        lambda: {"regularizer": tb.L1([0.5, 1, 0, 2], center=0.1), "constraint": tb.Box(-1, 0.3)},
        lambda: {"regularizer": tb.GroupL1()},
        lambda: {"regularizer": tb.Nuclear()},
        lambda: {"regularizer": tb.TotalVariation()},
        lambda: {"regularizer": tb.MCP()},
        lambda: {"constraint": tb.Simplex(), "mirror": tb.Entropy()},
        lambda: {"constraint": tb.L1Ball(0.5), "mirror": tb.AdaGrad()},
        lambda: {"constraint": tb.Hyperplane(torch.ones(3, 4), 1.0)},
        lambda: {"constraint": tb.TopK(5)},
        lambda: {"mirror": tb.Polynomial([1, 0, 1])},
    ],
)
def test_geometry_is_built_and_runs_with_the_device_as_the_default(device, build):
    def run(place):
        with by_default(place):
            x = torch.linspace(0.1, 1, 12).view(3, 4).requires_grad_()
            opt = tb.IRSMD([x], lr=0.1, outer_weight=0.5, **build())
            for _ in range(2):
                opt.step(lambda: (x.cumsum(1) - 1).square().sum())
            return x.detach().cpu()

    torch.testing.assert_close(run(device), run("cpu"), atol=1e-4, rtol=0)


def test_a_model_is_traced_and_cut_with_the_device_as_the_default(device):
    with by_default(device):
        model = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 2))
        rows = torch.randn(4, 8)
        opt = tb.IRAdamW(model, flops=0.5, example_inputs=rows, total_steps=6)
        for _ in range(6):
            opt.step(lambda: model(rows).square().mean())
        assert opt.at_target
        assert opt.diagnostics()["sparsity/flops_left"] == 0.5


def test_an_operator_may_be_an_array_with_the_device_as_the_default(one_device):
    if one_device == "mps":
        pytest.skip("ISAD needs float64")
    with by_default(one_device):
        for operator in (np.eye(3), sparse.eye_array(3)):
            x = torch.zeros(3, requires_grad=True)
            opt = tb.ISAD([x], operator=operator, regularizer=tb.L1())
            opt.step(lambda x=x: (x - 1).square().sum())
            assert x.min() > 0


class Run:
    """Enough weights for the threshold to come from a sample, and gradients that are given."""

    def __init__(self, device, dtype=torch.float32, lr=0.01, **options):
        self.generator = torch.Generator().manual_seed(0)
        starts = [self.noise(shape) for shape in ((300, 400), (32, 48, 3, 3), (300,), (20, 16))]
        if options.get("keep_zeros"):
            starts = [each * (each > 0) for each in starts]
        starts[1] = starts[1].to(memory_format=torch.channels_last)
        self.params = [nn.Parameter(each.to(dtype).to(device)) for each in starts]
        self.opt = tb.IRAdamW(self.params, lr, **{"total_steps": 4, **options})

    def noise(self, shape):
        return torch.randn(shape, generator=self.generator, device="cpu")

    def take(self, steps):
        for _ in range(steps):
            for p in self.params:
                p.grad = self.noise(p.shape).to(p)
            self.opt.step()
        return [p.detach().float().cpu() for p in self.params]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("target", TARGETS, ids=str)
def test_iradamw_equals_its_run_on_the_cpu(one_device, target, dtype):
    device = one_device
    run, expected = Run(device, dtype, check_finite=False, **target), Run("cpu", dtype, **target)
    with by_default(device):
        weights = run.take(4)
    for found, wanted in zip(weights, expected.take(4), strict=True):
        # A device that rounds otherwise may choose otherwise between two weights that all but tie.
        assert ((found == 0) != (wanted == 0)).sum() <= 4
        assert (found - wanted).norm() <= (1e-4 if dtype == torch.float32 else 2e-3) * wanted.norm()
    assert run.opt.diagnostics()["weights/nonzero"] == expected.opt.diagnostics()["weights/nonzero"]


@pytest.mark.parametrize("check_finite", [True, False])
def test_the_share_is_exact_at_every_step(one_device, check_finite):
    run = Run(one_device, sparsity=0.95, total_steps=8, check_finite=check_finite)
    for _ in range(6):
        matrices = [each for each in run.take(1) if each.dim() > 1]
        due = run.opt.diagnostics()["sparsity/target"] * size(matrices)
        assert zeros(matrices) == pytest.approx(due, abs=0.5)


@pytest.mark.parametrize("check_finite", [True, False])
def test_tied_weights_never_leave_too_few_zeros(one_device, check_finite):
    weight = nn.Parameter(torch.ones(400, 400, device=one_device))
    opt = tb.IRAdamW([weight], sparsity=0.9, total_steps=1, check_finite=check_finite)
    opt.step(weight.sum)
    assert zeros([weight]) == 144_000 or (zeros([weight]) > 144_000 and not check_finite)


@pytest.mark.parametrize("check_finite", [True, False])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("target", [{}, *TARGETS[:3]], ids=str)
def test_it_goes_on_from_an_edit_through_data(one_device, target, dtype, check_finite):
    run = Run(one_device, dtype, check_finite=check_finite, **target)
    edited = [-each for each in run.take(3)]
    for p in run.params:
        p.data.neg_()
    run.opt.param_groups[0]["lr"] = 1e-9
    torch.testing.assert_close(run.take(1), edited, atol=1e-5, rtol=0)


@pytest.mark.parametrize("target", TARGETS[:3], ids=str)
def test_a_checkpoint_resumes_exactly_under_deterministic_algorithms(one_device, target):
    torch.use_deterministic_algorithms(True)
    try:
        run, resumed = (Run(one_device, **target, total_steps=8) for _ in range(2))
        for p, weights in zip(resumed.params, run.take(2), strict=True):
            p.data.copy_(weights)
        resumed.opt.load_state_dict(run.opt.state_dict())
        resumed.generator = copy.deepcopy(run.generator)
        torch.testing.assert_close(resumed.take(3), run.take(3), atol=0, rtol=0)
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.skipif(os.environ.get("TEST_DEVICE") != "cuda", reason="only CUDA reports its waits")
@pytest.mark.parametrize("target", TARGETS, ids=str)
def test_cuda_sees_no_wait_in_an_unchecked_step(target):
    run = Run("cuda", check_finite=False, total_steps=20, **target)
    run.take(3)
    torch.cuda.set_sync_debug_mode("error")
    try:
        run.opt.step()
    finally:
        torch.cuda.set_sync_debug_mode("default")
