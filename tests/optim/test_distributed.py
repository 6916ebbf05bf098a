"""DDP, FSDP2 and torch.distributed.checkpoint, in two real processes over gloo on loopback."""

import json
import os
import subprocess
import sys
from pathlib import Path

REFUSED = {
    "fsdp IRSMD-joined",
    "fsdp IRDA-pnorm",
    "fsdp ACSA-certify",
    "fsdp ProxLinear",
    "fsdp ProxPoint",
    "fsdp ISAD",
    "fsdp ISAD-general",
}


def outcomes_of(module, tmp_path):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    command, root = [sys.executable, "-m", module], Path(__file__).parents[2]
    ranks = [
        subprocess.Popen([*command, rank, tmp_path], cwd=root, env=environment) for rank in "01"
    ]
    try:
        assert [rank.wait(timeout=400) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    return [json.loads((tmp_path / f"{rank}.json").read_text()) for rank in "01"]


def test_residuals_and_samples_that_are_spread_over_ranks(tmp_path):
    for outcomes in outcomes_of("tests.optim.spread_over_ranks", tmp_path):
        assert outcomes
        for name, outcome in outcomes.items():
            assert outcome == "works", f"{name}: {outcome}"


def test_each_method_equals_one_process_or_refuses(tmp_path):
    for outcomes in outcomes_of("tests.optim.two_ranks", tmp_path):
        assert outcomes.keys() > REFUSED
        for name, outcome in outcomes.items():
            assert outcome == ("refused" if name in REFUSED else "works"), f"{name}: {outcome}"


def test_a_loss_budget_has_one_weight_on_all_ranks_and_resumes(tmp_path):
    first, second = outcomes_of("tests.optim.iradamw.budget_ranks", tmp_path)
    assert first == second
    assert [weight > 0 for weight, *_ in first.values()] == [True] * 6
