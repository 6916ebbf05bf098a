"""Checkpoints written by a release must open in every later one. Never rewrite these files.

`python -m tests.optim.conformance.test_released_checkpoints` adds those that are missing for the
current format.
"""

from pathlib import Path

import pytest
import torch

from tests.optim.registry import METHODS, Trial, frozen
from torch_bilevel.optim.core import FORMAT_VERSION

FOLDER = Path(__file__).parent / "checkpoints"
BY_NAME = {str(method): method for method in METHODS}


def path_of(name):
    return FOLDER / f"format-{FORMAT_VERSION}" / f"{name}.pt"


def in_format_2(checkpoint):
    """All of a checkpoint, but for its version and what AutoIR now keeps beside `last_start`."""
    checkpoint = frozen(checkpoint)
    for group in checkpoint["param_groups"]:
        del group["format_version"]
        if isinstance(group.get("last_start"), list):
            group["last_start"] = group["last_start"][0]
    return checkpoint


def test_every_method_has_one():
    assert [name for name in BY_NAME if not path_of(name).exists()] == []


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*/*.pt")), ids=lambda path: path.stem)
def test_it_opens_whole_and_continues_as_it_did(path):
    saved, trial = torch.load(path, weights_only=True), Trial(BY_NAME[path.stem])
    trial.model.load_state_dict(saved["model"])
    trial.opt.load_state_dict(saved["optimizer"])
    if path == path_of(path.stem):
        assert frozen(trial.opt.state_dict()) == frozen(saved["optimizer"])
    elif path.parent.name != "format-1":  # whose `iterate` had another meaning
        assert in_format_2(trial.opt.state_dict()) == in_format_2(saved["optimizer"])
    trial.opt.train()
    trial.steps = 5
    torch.testing.assert_close(trial.run(4).answer(), saved["later"], atol=1e-4, rtol=0)


if __name__ == "__main__":
    for name, method in BY_NAME.items():
        if not path_of(name).exists():
            trial = Trial(method).run(5)
            trial.opt.eval()
            state = {"model": trial.model.state_dict(), "optimizer": trial.opt.state_dict()}
            path_of(name).parent.mkdir(parents=True, exist_ok=True)
            torch.save({**state, "later": Trial(method).run(9).answer()}, path_of(name))
