import math

import phase_retrieval
import pytest
from phase_retrieval import final_error

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

LRS = [0.1, 1, 10, 100, 1000]


def test_it_runs_and_plots(tmp_path):
    options = ["--lrs", "0.1", "100", "--steps", "60", "--batch-steps", "8", "--random-start"]
    single, batched = phase_retrieval.main([*options, "--out", str(tmp_path)]).values()
    assert single["SGD"][1] > 1e50
    assert max(single["SMD, Polynomial"] + batched["ProxPoint"]) < 100
    assert (tmp_path / "phase_retrieval.png").stat().st_size > 10_000


@pytest.mark.parametrize("lr", LRS)
def test_prox_linear_solves_it_from_single_samples(lr):
    assert final_error("ProxLinear", lr, batch_size=1, steps=8000) < 1e-8


@pytest.mark.parametrize("lr", LRS)
def test_prox_linear_solves_it_in_300_batches(lr):
    # In Euclidean geometry, lr = 1000 throws the iterate too far.
    method = "ProxLinear" if lr < 1000 else "ProxLinear, Polynomial"
    assert final_error(method, lr, batch_size=8, steps=300) < 1e-5


def test_prox_point_solves_it_in_300_batches():
    assert final_error("ProxPoint", 0.1, batch_size=8, steps=300) < 1e-5


@pytest.mark.parametrize("lr", [10, 1000])
def test_polynomial_mirror_descent_stays_finite_where_sgd_overflows(lr):
    assert final_error("SGD", lr, batch_size=1, steps=2000) == math.inf
    assert final_error("SMD, Polynomial", lr, batch_size=1, steps=600) < 20
