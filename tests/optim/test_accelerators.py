"""What a step would ask of an accelerator, counted on the meta device, which holds no values."""

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torch_bilevel as tb

METHODS = [tb.IRDA, tb.IRSMD, tb.ACSA]


class Counter(TorchDispatchMode):
    """Counts operations and reads of the device, answers each read, and has no float64."""

    def __init__(self):
        super().__init__()
        self.operations = self.syncs = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        self.operations += 1
        if op is torch.ops.aten._local_scalar_dense.default and args[0].is_meta:
            self.syncs += 1
            return False if args[0].dtype == torch.bool else 1
        if op is torch.ops.aten._to_copy.default and str(kwargs.get("device")) == "cpu":
            self.syncs += args[0].is_meta
            return torch.ones(args[0].shape, dtype=kwargs.get("dtype") or args[0].dtype)
        result = op(*args, **kwargs)
        for each in result if isinstance(result, list) else [result]:
            if torch.is_tensor(each) and each.is_meta and each.dtype == torch.float64:
                raise TypeError("this device has no float64")
        return result


def counted(build, device="meta", dtype=torch.float32, layers=10):
    params = list(
        nn.Sequential(*(nn.Linear(8, 8) for _ in range(layers))).to(device, dtype).parameters()
    )
    for p in params:
        p.grad = torch.ones_like(p)
    opt = build(params)
    with Counter():
        opt.step()
    for state in opt.state.values():  # as late in a run, where the answer's mean is compensated
        state.update({name: 1000 for name in ("weight_sum", "count") if name in state})
    with Counter():
        opt.step()
    with Counter() as counter:
        opt.step()
    return counter, opt


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("check_finite", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("constraint", [None, tb.Box(-1, 1)], ids=str)
def test_an_elementwise_step_is_cheap(method, check_finite, dtype, constraint):
    options = {"regularizer": tb.ElasticNet(), "constraint": constraint, "weight_decay": 0.01}
    ours, _ = counted(lambda p: method(p, check_finite=check_finite, **options), dtype=dtype)
    adam, _ = counted(lambda p: torch.optim.Adam(p, foreach=True), "cpu", dtype)
    assert ours.syncs == check_finite
    assert ours.operations <= 2 * adam.operations


@pytest.mark.parametrize("method", METHODS)
def test_group_sparsity_takes_one_sync_and_no_float64(method):
    counter, opt = counted(lambda params: method(params, regularizer=tb.GroupL1()), layers=2)
    assert counter.syncs == 1
    with Counter():
        assert opt.diagnostics()["outer/value"] == 4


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
