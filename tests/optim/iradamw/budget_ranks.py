"""A loss budget as each of two processes runs it: `RANK FOLDER`."""

import json
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import distributed, nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import torch_bilevel as tb
from tests.optim.iradamw.budgets import ROWS, X, Y

STEPS = 12
WRAPPERS = {
    "ddp": DistributedDataParallel,
    "fsdp": lambda model: fully_shard(model, mesh=init_device_mesh("cpu", (2,))),
}


class Run:
    """On this rank's half of each batch if it is wrapped, and otherwise on all of it."""

    def __init__(self, way, wrap=None):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(8, 4), nn.Tanh(), nn.Linear(4, 1, bias=False))
        self.model, self.way = wrap(model) if wrap else model, way
        self.share = slice(distributed.get_rank(), None, 2) if wrap else slice(None)
        options = {"regularizer": tb.L1()} if way == "regularizer" else {}
        self.opt = tb.IRAdamW(self.model.parameters(), 0.1, max_loss=9, total_steps=50, **options)

    def run(self, start=0, stop=STEPS):
        for rows in ROWS[start:stop, self.share]:
            self.step(X[rows], Y[rows])
        return self

    def step(self, x, y):
        def f():
            return (self.model(x) - y).square().mean()

        self.opt.zero_grad()
        if self.way == "combine":
            out = self.model(x)
            self.opt.combine((out - y).square().mean(), out.abs().mean()).backward()
            self.opt.step()
        elif self.way == "closures":
            self.opt.step(f, lambda: self.model(x).abs().mean())
        else:
            self.opt.step(f)

    def result(self):
        report = self.opt.diagnostics()
        with torch.no_grad():
            answers = self.model(X[:4]).flatten().tolist()
        return [report["schedule/outer_weight"], report["budget/mean_loss"], *answers]


def resumed(wrap, folder):
    first, second = Run("combine", wrap).run(stop=5), Run("combine", wrap)
    saved, loaded = (
        dict(zip(("model", "opt"), get_state_dict(each.model, each.opt), strict=True))
        for each in (first, second)
    )
    dcp.save(saved, checkpoint_id=folder)
    dcp.load(loaded, checkpoint_id=folder)
    parts = {"model_state_dict": loaded["model"], "optim_state_dict": loaded["opt"]}
    set_state_dict(second.model, second.opt, **parts)
    return second.run(start=5)


def main(rank, folder):
    store = (folder / "store").as_uri()
    distributed.init_process_group("gloo", store, timedelta(seconds=90), world_size=2, rank=rank)
    results = {}
    for name, wrap in WRAPPERS.items():
        for way in ("combine", "closures", "regularizer"):
            results[f"{name} {way}"] = found = Run(way, wrap).run().result()
            assert found == pytest.approx(Run(way).run().result(), rel=1e-3), (name, way)
        assert resumed(wrap, folder / name).result() == results[f"{name} combine"], name
    (folder / f"{rank}.json").write_text(json.dumps(results))
    distributed.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
