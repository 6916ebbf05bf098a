"""Runs of 520 steps go as they did in 0.2.0, with edits, in bfloat16 and through the kernels.

Each recording holds a sample of the weights at three steps, compared to a tolerance, since CPUs
round differently. It also holds a digest of every bit of the run. To check that a change alters no
bit, record the code before it on your own machine, and name that file in `LONG_RUNS_EXACTLY`:

    PYTHONPATH=OLD_CHECKOUT python tests/released/test_long_runs.py before.json
    LONG_RUNS_EXACTLY=before.json pytest tests/released/test_long_runs.py

That also takes the runs that are too slow, or too sensitive to rounding, for the ordinary suite.
"""

import hashlib
import json
import os
import pickle
import sys
import warnings
from functools import cache
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector

import torch_bilevel as tb

EXACTLY = os.environ.get("LONG_RUNS_EXACTLY")
FOLDER = Path(__file__).parent / "runs" / "0.2.0"
RECORDING = Path(EXACTLY or FOLDER / "long_runs.json")
STEPS, SAMPLED_AT, SAMPLE = 520, (110, 310, 520), 6

OPERATOR = torch.eye(15) + 0.02 * torch.arange(225.0).sin().reshape(15, 15)
SPARSE = {"sparsity": 0.5, "total_steps": STEPS}
EVERY = ("", "edited", "bf16", "large", "large-edited", "large-bf16")
SMALL = ("", "edited", "bf16")
# For each method: its class, its options, and the conditions under which it is run.
METHODS = {
    "IRSMD": (tb.IRSMD, {"average_power": -0.5}, EVERY),
    "IRSMD-adagrad": (tb.IRSMD, {"mirror": tb.AdaGrad(), "constraint": tb.L2Ball(1.0)}, SMALL),
    "IRSMD-weak": (tb.IRSMD, {"outer_weight": 1e-5}, ("",)),
    "IRIG": (tb.IRIG, {"components": 3}, EVERY),
    "IRDA": (tb.IRDA, {}, (*EVERY, "lazy", "lazy-edited", "lazy-bf16")),
    "IRDA-pnorm": (tb.IRDA, {"mirror": tb.PNorm(1.5), "regularizer": tb.L1()}, SMALL),
    "ACSA": (tb.ACSA, {"damping": 0.5, "strong_convexity": 0.01, "outer_power": 0.5}, EVERY),
    "ACSA-certify": (
        tb.ACSA,
        {"certify": True, "keep_window": True, "damping": 0.5},
        (*SMALL, "large-edited"),
    ),
    "SMD": (tb.SMD, {"mirror": tb.Polynomial([1, 0, 1]), "output": "average"}, SMALL),
    "SMD-sampled": (tb.SMD, {"output": "sampled", "seed": 3}, ("edited", "large")),
    "ProxLinear": (tb.ProxLinear, {"output": "uniform"}, (*SMALL, "residuals", "large")),
    "ProxLinear-curved": (tb.ProxLinear, {"mirror": tb.Polynomial([1, 0, 1]), "lr": 30.0}, ("",)),
    "ProxLinear-long": (tb.ProxLinear, {"lr": 30.0}, ("",)),
    "ProxPoint": (tb.ProxPoint, {"output": "average"}, (*SMALL, "dropout")),
    "ISAD": (tb.ISAD, {}, (*SMALL, "sampled", "large")),
    "ISAD-general": (tb.ISAD, {"penalty_rule": "general"}, ("edited", "dropout")),
    "ISAD-balanced": (tb.ISAD, {"penalty_rule": "balanced"}, ("edited", "sampled")),
    "IRAdamW": (tb.IRAdamW, {"lr": 0.01, "amsgrad": True}, SMALL),
    "IRAdamW-share": (tb.IRAdamW, {"lr": 0.01, "regularizer": None, **SPARSE}, EVERY),
    "IRAdamW-2:4": (tb.IRAdamW, {"lr": 0.01, "pattern": "2:4", "total_steps": STEPS}, ("edited",)),
}
RUNS = [f"{name}/{how}" for name, (_, _, conditions) in METHODS.items() for how in conditions]
ORDINARY = [
    *(run for run in RUNS if run.endswith("/edited") and "share" not in run),
    *(f"{name}/{how}" for name in ("IRSMD", "IRDA", "ACSA") for how in ("bf16", "large-edited")),
    "IRDA/lazy-edited",
]


class Problem:
    """Least squares on a batch that depends only on the step, with a closure at both levels."""

    def __init__(self, run):
        name, _, how = run.partition("/")
        method, options, _ = METHODS[name]
        self.how, self.step = how.split("-"), 0
        if "lazy" in self.how:
            self.model = nn.Embedding(40, 4, sparse=True)
        else:
            self.model = nn.Linear(256, 256) if "large" in self.how else nn.Linear(4, 3)
        size = sum(p.numel() for p in self.model.parameters())
        start = torch.arange(size).double().cos().float() * (0.03 if size > 999 else 0.5)
        nn.utils.vector_to_parameters(start, self.model.parameters())
        self.model.to(torch.bfloat16 if "bf16" in self.how else torch.float32)
        width = self.model.weight.shape[1]
        inputs = (torch.arange(56 * width).double() ** 2).sin() * 2 / width**0.5
        self.batches = inputs.reshape(7, 8, width).to(self.model.weight)

        options = {"lr": 0.1, "regularizer": tb.ElasticNet(), "outer_weight": 0.05, **options}
        if method is tb.ISAD:
            options |= self.operator()
        torch.manual_seed(0)
        self.opt = method(self.model.parameters(), **options)
        if "lazy" in self.how:
            self.opt.enable_lazy(self.model)

    def operator(self):
        if "large" in self.how:
            kernel = torch.tensor([1.0, 0.1])
            return {"operator": kernel, "matvec": lambda k, x: k[0] * x + k[1] * x.roll(1)}
        if "sampled" in self.how:
            return {"operator": lambda: OPERATOR + 0.01 * torch.randn(15, 15)}
        return {"operator": OPERATOR}

    def loss(self):
        x = self.batches[self.step % 7]
        if "lazy" in self.how:
            return (self.model((3 * self.step + torch.arange(8) ** 2) % 40) - x).square().mean()
        if "dropout" in self.how:
            x = nn.functional.dropout(x, 0.1)
        output = self.model(x)
        residuals = output - x[:, : output.shape[1]] + 0.5
        return residuals[0] if "residuals" in self.how else residuals.square().mean()

    def outer(self):
        return (self.model.weight - 0.1).square().sum()

    def edit(self):
        """In place, through `.data`, which leaves no trace on the tensor, and by a small share."""
        weight = self.model.weight
        if self.step == 60:
            with torch.no_grad():
                weight[0] = 0.25
        elif self.step == 230:
            weight.data[:, 1] = 0.0
        elif self.step == 300:
            weight.data.mul_(0.99)

    def advance(self):
        if "edited" in self.how:
            self.edit()
        loss = self.opt.step(self.loss, None if "lazy" in self.how else self.outer)
        self.step += 1
        return loss


def trace(run):
    problem, samples, digest = Problem(run), [], hashlib.sha256()

    def take_in_weights():
        weights = parameters_to_vector(problem.model.parameters()).detach().float()
        digest.update(weights.numpy().tobytes())
        return [round(value, 7) for value in weights[:: len(weights) // SAMPLE][:SAMPLE].tolist()]

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        while problem.step < STEPS:
            digest.update(float(problem.advance().detach()).hex().encode())
            if problem.step in SAMPLED_AT:
                problem.model.state_dict()  # which brings lazy rows up to date
                samples += take_in_weights()
                with problem.opt.solution():
                    samples += take_in_weights()
                if "certify" in run:
                    digest.update(repr([float(x) for x in problem.opt.certificate()]).encode())
    return {"samples": samples, "digest": digest.hexdigest()[:16], "warnings": len(said)}


@cache
def recorded():
    return json.loads(RECORDING.read_text())


@pytest.mark.parametrize("run", RUNS if EXACTLY else ORDINARY)
def test_a_long_run_is_the_releases(run):
    found, expected = trace(run), recorded()[run]
    tolerance = 2e-2 if "bf16" in run else 1e-4
    assert found["samples"] == pytest.approx(expected["samples"], abs=tolerance)
    if EXACTLY:
        assert found == expected


@pytest.mark.parametrize("run", ["IRDA/lazy", "ACSA-certify/"])
def test_a_pickle_with_stale_rows_or_a_window_resumes(run):
    """0.2.0 pickled `(model, opt)` of each of these after 100 steps."""
    resumed, fresh = Problem(run), Problem(run)
    pickles = pickle.loads((FOLDER / "long_runs.pickle").read_bytes())
    (resumed.model, resumed.opt), resumed.step = pickles[run], 100
    for problem in (resumed, fresh):
        while problem.step < 110:
            problem.advance()
        problem.opt.eval()
    torch.testing.assert_close(resumed.model.state_dict(), fresh.model.state_dict())
    if "certify" in run:
        assert resumed.opt.certificate() == pytest.approx(fresh.opt.certificate(), abs=1e-5)
        torch.testing.assert_close(resumed.opt.window_average(), fresh.opt.window_average())


if __name__ == "__main__":
    torch.set_num_threads(1)
    lines = (f"{json.dumps(run)}: {json.dumps(trace(run))}" for run in RUNS)
    with Path(sys.argv[1]).open("x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
