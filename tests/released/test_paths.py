"""A run of AutoIR on exact gradients that a release stored midway opens, and ends at the solution.

`python -m tests.released.test_paths FOLDER` records them beside that release's runs.
"""

import sys
from pathlib import Path

import cvxpy as cp
import pytest
import torch

import torch_bilevel as tb
from tests.optim.autoir.problems import FITTED, A, B, error, exact

FILES = sorted((Path(__file__).parent / "runs").glob("*/paths.pt"))
# The loss of each residual, and the step at which the run is stored.
RUNS = {"smooth": (torch.square, 25), "kinked": (torch.abs, 110), "ended": (torch.square, 150)}


def build(name):
    x = FITTED.clone().requires_grad_()
    return x, tb.AutoIR([x], regularizer=tb.L1()), lambda: RUNS[name][0](A @ x - B).mean()


def test_this_release_is_recorded():
    assert tb.__version__ in {file.parent.name for file in FILES}


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.parent.name)
@pytest.mark.parametrize("name", RUNS)
def test_it_opens_with_the_same_answer_and_goes_on(file, name):
    saved, (x, opt, loss) = torch.load(file, weights_only=True)[name], build(name)
    x.data.copy_(saved["weights"])
    opt.load_state_dict(saved["optimizer"])
    assert opt.diagnostics()["selection/rank"] == 4
    assert opt.diagnostics()["selection/rough"] == (name == "kinked")
    with opt.solution():
        assert torch.equal(x, saved["answer"])
    assert opt.solve(loss).converged
    assert error(x, exact(cp.norm1)) < 1e-4


if __name__ == "__main__":
    kept = {}
    for name, (_, steps) in RUNS.items():
        x, opt, loss = build(name)
        for _ in range(steps):
            opt.step(loss)
        with opt.solution():
            answer = x.detach().clone()
        kept[name] = {"weights": x.detach(), "optimizer": opt.state_dict(), "answer": answer}
    with Path(sys.argv[1], "paths.pt").open("xb") as file:
        torch.save(kept, file)
