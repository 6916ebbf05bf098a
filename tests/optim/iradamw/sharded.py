"""Checks for two_ranks.py: under FSDP2 every target is what it is in one process."""

import warnings

import torch
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import torch_bilevel as tb
from tests.optim.iradamw.networks import inputs, network, train


def run(shard, pattern, sparsity):
    model = network()
    model[3].weight.data[:8] *= 0.1  # so that a threshold for each shard would differ
    channels = tb.nn.coupled_channels(model, inputs(0)) if pattern == "channels" else None
    if shard:
        fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
    options = {"pattern": pattern, "sparsity": sparsity, "channels": channels}
    opt = tb.IRAdamW(model.parameters(), 0.01, total_steps=6, **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IRAdamW leaves")
        train(model, opt, 5)
    report = {name: value for name, value in opt.diagnostics().items() if "sparsity" in name}
    return report, [p.full_tensor() if shard else p.detach() for p in model.parameters()]


def one_threshold_across_shards():
    for target in ((None, 0.8), ("2:4", 0.0), ("channels", 0.5)):
        torch.testing.assert_close(run(True, *target), run(False, *target), atol=1e-4, rtol=0)
    finishing_across_shards()


def finishing_across_shards():
    def finish(shard, **target):
        model = network()
        if "flops" in target:
            target["channels"] = tb.nn.coupled_channels(model, inputs(0))
        if shard:
            fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
        opt = tb.IRAdamW(model, 0.01, total_steps=40, **target)
        train(model, opt, 3)
        assert not opt.at_target
        opt.finish()
        assert opt.at_target
        return [p.full_tensor() if shard else p.detach() for p in model.parameters()]

    for target in ({"sparsity": 0.8}, {"pattern": "2:4"}, {"flops": 0.5}):
        sharded, whole = (finish(shard, **target) for shard in (True, False))
        torch.testing.assert_close(sharded, whole, atol=1e-4, rtol=0)


def large_and_tied_shards():
    def step(shard, levels):
        torch.manual_seed(0)
        layer = torch.nn.Linear(400, 401, bias=False)
        layer.weight.data = 1.0 + torch.randint(levels, (401, 400)).sort(0).values
        if shard:
            fully_shard(layer, mesh=init_device_mesh("cpu", (2,)))
        layer.weight.grad = torch.zeros_like(layer.weight)
        tb.IRAdamW(layer.parameters(), sparsity=0.9, total_steps=1).step()
        return (layer.weight.full_tensor() if shard else layer.weight) == 0

    for levels in (3, 2**20):
        zeros = step(True, levels)
        assert zeros.sum() == 0.9 * zeros.numel()
        assert torch.equal(zeros, step(False, levels))
