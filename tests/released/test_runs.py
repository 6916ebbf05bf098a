"""Runs that a release began go on as they did, however they were stored.

`python tests/released/test_runs.py FOLDER`, with a release on the path, records its runs. A
recorded folder is never rewritten. A run is recorded by every release that has its method.
"""

import pickle
import shutil
import sys
from functools import cache
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import torch_bilevel as tb

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is:UserWarning")

FOLDERS = sorted((Path(__file__).parent / "runs").glob("*"))
BEFORE, AFTER = 7, 12


class ByTheOldManual(tb.BilevelOptimizer):
    """A method as the manual of 0.1.0 had users write one."""

    def __init__(
        self, params, lr=0.1, *, momentum=0.9, regularizer=None, constraint=None, mirror=None,
        lr_power=0.5, outer_weight=1e-3, outer_power=0.4,
        outer_closure=None, closure_style="auto", check_finite=True,
    ):  # fmt: skip
        super().__init__(locals())

    def _buffers(self, group):
        return ("velocity",)

    def _update(self, block):
        velocity = block["velocity"].lerp_(block.gradient(), 1 - block.group["momentum"])
        block["velocity"] = velocity
        block.move_to(block.mirror_step(velocity, block.step_size))


class Renamed(tb.IRSMD):
    pass


OPERATOR = torch.eye(15) + 0.02 * torch.arange(225.0).sin().reshape(15, 15)
RUNS = {
    "IRSMD": (tb.IRSMD, {"average_power": -0.5}),
    "IRSMD-adagrad": (tb.IRSMD, {"mirror": tb.AdaGrad(), "constraint": tb.Box(-0.3, 0.4)}),
    "IRSMD-topk": (tb.IRSMD, {"regularizer": None, "constraint": tb.TopK(6)}),
    "IRSMD-bf16": (tb.IRSMD, {}),
    "IRSMD-subclass": (Renamed, {}),
    "IRIG": (tb.IRIG, {"components": 3}),
    "IRDA": (tb.IRDA, {}),
    "IRDA-bf16": (tb.IRDA, {}),
    "IRDA-groups": (tb.IRDA, {"regularizer": tb.GroupL1()}),
    "IRDA-pnorm": (tb.IRDA, {"mirror": tb.PNorm(1.5), "regularizer": tb.L1()}),
    "ACSA": (tb.ACSA, {"damping": 0.5, "strong_convexity": 0.01, "outer_power": 0.5}),
    "ACSA-certify": (tb.ACSA, {"certify": True}),
    "SMD": (tb.SMD, {"mirror": tb.Polynomial([1, 0, 1])}),
    "SMD-sampled": (tb.SMD, {"output": "sampled", "seed": 3}),
    "ProxLinear": (tb.ProxLinear, {"output": "uniform"}),
    "ProxPoint": (tb.ProxPoint, {"output": "average"}),
    "ISAD": (tb.ISAD, {"operator": OPERATOR}),
    "ISAD-general": (tb.ISAD, {"operator": OPERATOR, "penalty_rule": "general"}),
    "own-method": (ByTheOldManual, {}),
}
if hasattr(tb, "AutoIR"):  # from 0.2.0
    SPARSE = {"sparsity": 0.5, "total_steps": 18}  # the run is stored in the middle of its ramp
    RUNS |= {
        "AutoIR": (tb.AutoIR, {"lr": 1.0}),
        "IRAdamW": (tb.IRAdamW, {"amsgrad": True}),
        "IRAdamW-share": (tb.IRAdamW, SPARSE),
        "IRAdamW-share-bf16": (tb.IRAdamW, SPARSE),
        "IRAdamW-2:4": (tb.IRAdamW, {"pattern": "2:4", "total_steps": 18}),
        "ISAD-balanced": (tb.ISAD, {"operator": OPERATOR, "penalty_rule": "balanced"}),
    }
if hasattr(tb, "IRAdamW") and hasattr(tb.IRAdamW, "combine"):  # from 0.3.0
    RUNS |= {
        "AutoIR-budget": (tb.AutoIR, {"lr": 1.0, "max_loss": 0.5}),
        "IRAdamW-budget": (tb.IRAdamW, {"max_loss": 0.5, "total_steps": 18}),
    }
DISTRIBUTED = ["IRSMD", "IRDA", "ACSA-certify", "AutoIR", "IRAdamW-share"]


def build(name):
    model = nn.Linear(4, 3)
    nn.utils.vector_to_parameters(0.5 * torch.arange(15.0).cos(), model.parameters())
    model.to(torch.bfloat16 if name.endswith("bf16") else torch.float32)
    method, options = RUNS[name]
    options = {"lr": 0.1, "regularizer": tb.ElasticNet(), "outer_weight": 0.05, **options}
    if name.startswith("AutoIR") or "max_loss" in options:
        del options["outer_weight"]
    return model, method(model.parameters(), **options)


def run(model, opt, steps):
    """Return the iterate and the answer after these steps."""
    opt.train()
    for k in steps:
        x = (torch.arange(32.0) ** 2 + k).sin().reshape(8, 4).to(model.weight)
        opt.step(
            lambda x=x: (model(x) - x[:, :3] + 0.5).square().mean(),
            lambda: (model.weight - 0.1).square().sum(),
        )
    iterate = nn.utils.parameters_to_vector(model.parameters()).detach()
    with opt.solution():
        return iterate, nn.utils.parameters_to_vector(model.parameters()).detach()


@cache
def recorded(folder):
    return torch.load(folder / "runs.pt", weights_only=True)


def require_same_end(folder, name, model, opt, first=BEFORE):
    found = run(model, opt, range(first, AFTER))
    solved = name.startswith(("Prox", "ISAD-general"))  # to an inner solver's tolerance
    tolerance = 8e-3 if name.endswith("bf16") else 1e-4 if solved else 2e-6
    torch.testing.assert_close(found, recorded(folder)[name]["end"], atol=tolerance, rtol=0)


def each_run(wanted=lambda name: True):
    runs = [(folder, name) for folder in FOLDERS for name in recorded(folder) if wanted(name)]
    ids = [f"{folder.name}-{name}" for folder, name in runs]
    return pytest.mark.parametrize(("folder", "name"), runs, ids=ids)


def test_the_first_release_and_this_one_are_recorded():
    assert {"0.1.0", tb.__version__} <= {folder.name for folder in FOLDERS}


@each_run()
def test_the_iterates_and_the_answer_are_the_releases(folder, name):
    require_same_end(folder, name, *build(name), first=0)


@each_run()
@pytest.mark.parametrize("mode", ["train", "eval"])
def test_its_checkpoint_resumes(folder, name, mode):
    model, opt = build(name)
    weights, state = pickle.loads(recorded(folder)[name][mode])
    opt.load_state_dict(state)
    model.load_state_dict(weights)
    require_same_end(folder, name, model, opt)


@each_run(lambda name: hasattr(tb, RUNS[name][0].__name__))
def test_its_pickle_resumes(folder, name):
    require_same_end(folder, name, *pickle.loads(recorded(folder)[name]["pickle"]))


@each_run(lambda name: name in DISTRIBUTED)
def test_its_distributed_checkpoint_resumes(folder, name, tmp_path):
    for file, content in recorded(folder)[name]["distributed"].items():
        (tmp_path / file).write_bytes(content)
    model, opt = build(name)
    state = dict(zip("mo", get_state_dict(model, opt), strict=True))
    dcp.load(state, checkpoint_id=tmp_path)
    set_state_dict(model, opt, model_state_dict=state["m"], optim_state_dict=state["o"])
    require_same_end(folder, name, model, opt)


def record(name):
    model, opt = build(name)
    run(model, opt, range(BEFORE))
    kept = {"train": pickle.dumps((model.state_dict(), opt.state_dict()))}
    with opt.solution():
        kept["eval"] = pickle.dumps((model.state_dict(), opt.state_dict()))
    if hasattr(tb, type(opt).__name__):
        kept["pickle"] = pickle.dumps((model, opt))
    if name in DISTRIBUTED:
        dcp.save(dict(zip("mo", get_state_dict(model, opt), strict=True)), checkpoint_id=name)
        kept["distributed"] = {file.name: file.read_bytes() for file in Path(name).iterdir()}
        shutil.rmtree(name)  # a relative path, since the checkpoint records it
    return {**kept, "end": run(model, opt, range(BEFORE, AFTER))}


if __name__ == "__main__":
    target = Path(sys.argv[1])
    target.mkdir(parents=True)
    torch.save({name: record(name) for name in RUNS}, target / "runs.pt")
