"""What sharding asks of the network, as one rank sees it in a process group that sends nothing."""

from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from torch import distributed, nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Shard
from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module
from torch.testing._internal.distributed.fake_pg import FakeStore

import torch_bilevel as tb
from scripts.benchmarks._simulated_device import SimulatedDevice
from torch_bilevel.optim.core import sum_along
from torch_bilevel.optim.methods._iradamw._shards import own_slices

pytestmark = pytest.mark.filterwarnings("ignore:IRAdamW leaves")


@contextmanager
def as_rank(rank, of):
    distributed.init_process_group("fake", rank=rank, world_size=of, store=FakeStore())
    try:
        yield
    finally:
        distributed.destroy_process_group()


@pytest.mark.parametrize(
    "options",
    [
        {"sparsity": 0.8},
        {"pattern": "2:4"},
        {"pattern": "channels", "sparsity": 0.5},
        {"regularizer": tb.L1()},
    ],
    ids=str,
)
def test_collectives_do_not_grow_with_the_layers_and_gather_no_parameter(options):
    def collectives(layers):
        torch.manual_seed(0)
        model = nn.Sequential(*(nn.Linear(16, 16) for _ in range(layers)))
        fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
        opt = tb.IRAdamW(model.parameters(), total_steps=4, **options)
        for p in model.parameters():
            p.grad = torch.ones_like(p)
        opt.step()
        with SimulatedDevice() as device:
            with device.counting() as step:
                opt.step()
            with device.counting() as diagnostics:
                opt.diagnostics()
        return step.collectives, diagnostics.collectives

    with as_rank(0, of=2), mock.patch("torch.distributed.tensor.DTensor.full_tensor", None):
        few, many = collectives(3), collectives(12)
    assert few == many
    assert 0 < min(many) <= max(many) <= 8


def test_offloaded_shards_are_reduced_on_the_meshs_device():
    mesh, seen = SimpleNamespace(device_type="cuda", get_group=lambda axis: None), []

    def all_reduce(tensor, group):
        seen.append(tensor.device.type)
        tensor.mul_(2)

    with SimulatedDevice(), mock.patch("torch.distributed.all_reduce", all_reduce):
        total = sum_along(torch.ones(3), mesh, [0])
        assert (seen, total.is_cpu, total.tolist()) == (["cuda"], True, [2, 2, 2])


@pytest.mark.parametrize("rank", range(4))
def test_a_rank_knows_its_rows_under_tensor_parallelism(rank):
    with as_rank(rank, of=4):
        data, tensor = f"data{rank}", f"tensor{rank}"  # torch caches meshes that look alike
        mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=(data, tensor))
        layer = nn.Linear(1, 8, bias=False)
        parallelize_module(layer, mesh[tensor], ColwiseParallel())
        # No data is sent, so the rows are numbered once they have been cut for the first time.
        first = 4 * mesh[tensor].get_local_rank()
        layer.weight.detach().to_local()[:, 0] = torch.arange(first, first + 4)
        fully_shard(layer, mesh=mesh[data])
        held = layer.weight.to_local()[:, 0].tolist()
        assert own_slices(torch.arange(8), layer.weight, 0).tolist() == held


def test_an_order_of_rows_that_is_not_understood_is_refused():
    mesh = SimpleNamespace(size=lambda axis: 2)
    placements = SimpleNamespace(dim=0, split_factor=3), Shard(0)
    param = SimpleNamespace(to_local=None, device_mesh=mesh, placements=placements)
    with pytest.raises(ValueError, match="which channels"):
        own_slices(torch.arange(12), param, 0)
