"""What a step asks of an accelerator, counted on a simulated one."""

from unittest import mock

import pytest
import torch
from torch import nn

import torch_bilevel as tb
from scripts.benchmarks._simulated_device import SimulatedDevice
from scripts.benchmarks.device_work import CONTENDERS, count
from tests.optim.registry import Trial, each_method

OURS = [name for name in CONTENDERS if not name.startswith(("AdamW", "AutoIR"))]


def perceptron(layers, width=16):
    torch.manual_seed(0)
    return nn.Sequential(*(nn.Linear(width, width) for _ in range(layers)))


def test_the_simulated_device_counts_and_refuses_as_a_real_one_would():
    with SimulatedDevice("mps") as device:
        x = torch.ones(100, device="mps")
        with device.counting() as tally:
            doubled = (x + x)[:5]
            (
                doubled.tolist(),
                x[x > 0],
                torch.tensor([1.0], device="mps"),
                torch.ones(9).sum().item(),
            )
        assert (tally.operations, tally.waits) == (4, 3)
        assert tally.temporaries >= 400
        for refused in (x.numpy, x.double, lambda: x + torch.ones(100)):
            with pytest.raises((TypeError, RuntimeError)):
                refused()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("name", OURS)
def test_a_steps_work_does_not_grow_with_the_tensors(name, dtype):
    few, many = (count(name, perceptron(layers), dtype)[0] for layers in (4, 20))
    assert many.operations == few.operations
    assert many.operations <= 150 or "max_loss" in name  # whose controller adds its own
    assert many.waits == few.waits <= 3
    assert count(name, perceptron(4), dtype, check_finite=False)[0].waits == 0


def test_nor_does_that_of_autoirs_first_stage():
    few, many = (count("AutoIR", perceptron(layers))[0] for layers in (4, 20))
    assert many.operations == few.operations <= 150
    assert many.waits == few.waits


def test_a_sparse_step_on_a_large_model_moves_little_and_needs_little():
    model = perceptron(4, 1024)
    size = sum(p.numel() for p in model.parameters())
    tally, _ = count("sparsity=0.9", model)
    assert tally.traffic <= 160 * size
    assert tally.temporaries <= 6 * size


@pytest.mark.parametrize("method", [tb.IRDA, tb.IRSMD, tb.ACSA])
@pytest.mark.parametrize("check_finite", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize(
    ("geometry", "most"),
    [
        ({"regularizer": tb.ElasticNet(), "constraint": tb.Box(-1, 1)}, 60),
        ({"regularizer": tb.GroupL1()}, None),
    ],
    ids=["elementwise", "groups"],
)
def test_late_in_a_run_a_step_waits_once_and_needs_no_float64(
    method, check_finite, dtype, geometry, most
):
    model = perceptron(10 if most else 1, 8).to(dtype)
    with SimulatedDevice("mps") as device:
        params = list(model.to("mps").parameters())
        opt = method(params, check_finite=check_finite, weight_decay=0.01, **geometry)
        for p in params:
            p.grad = torch.ones_like(p)
        for _ in range(3):
            with device.counting() as tally:
                opt.step()
            for state in opt.state.values():  # so that the answer's mean is compensated
                state.update({name: 1000 for name in ("weight_sum", "count") if name in state})
        value = sum(geometry["regularizer"](p.detach().float()).item() for p in params)
        assert opt.diagnostics()["outer/value"] == pytest.approx(value)
    assert tally.waits == (check_finite or not most)
    assert most is None or tally.operations <= most


def test_mps_gets_the_fused_kernel():
    with mock.patch("torch._fused_adamw_") as fused:
        count("IRAdamW", perceptron(2), kind="mps")
    assert fused.called


@each_method()
def test_a_step_in_a_cuda_graph_is_refused(method):
    trial = Trial(method).run(1)
    before = trial.snapshot()
    with (
        mock.patch("torch.cuda.is_available", return_value=True),
        mock.patch("torch.cuda.is_current_stream_capturing", return_value=True),
        pytest.raises(RuntimeError, match="CUDA graph"),
    ):
        trial.run(1)
    assert trial.snapshot() == before


@pytest.mark.parametrize(
    "make",
    [
        *(
            lambda x, t=t: x.to(t)
            for t in (torch.float8_e4m3fn, torch.int8, torch.uint16, torch.bool)
        ),
        torch.Tensor.to_sparse,
        torch.Tensor.to_sparse_csr,
        lambda x: torch.quantize_per_tensor(x, 1.0, 3, torch.quint8),
        lambda x: torch.nested.nested_tensor(list(x), layout=torch.jagged),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_diagnostics_count_a_frozen_parameter_of_any_type(make):
    other, x = make(torch.tensor([[1.0, 0.0], [2.0, 1.0]])), torch.ones(2, requires_grad=True)
    opt = tb.IRDA([x, other], regularizer=tb.L1(), lr=0.01)
    opt.step(x.sum)
    report = opt.diagnostics()
    assert report["weights/nonzero"] == 5
    assert report["outer/value"] == pytest.approx(x.sum().item())
