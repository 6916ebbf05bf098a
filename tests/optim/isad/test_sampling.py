"""The sources of samples, and what a bad one leaves behind."""

import math
from itertools import islice

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from tests.optim.isad.problems import RULES, Fit, conditioned, stream
from tests.optim.registry import frozen

MEAN = conditioned(6, 10)
SAMPLES = list(islice(stream(MEAN), 40))


def snapshot(fit):
    return frozen([fit.x, fit.opt.state_dict()])


def after(steps, source, **options):
    fit = Fit(source, **options)
    fit.run(steps)
    return fit


@pytest.mark.parametrize(
    "source",
    [
        lambda: iter(SAMPLES).__next__,
        lambda: stream(MEAN),
        lambda: DataLoader(SAMPLES),
        lambda: DataLoader(SAMPLES, batch_size=None),
        lambda: DataLoader(TensorDataset(torch.stack(SAMPLES))),
    ],
)
def test_every_kind_of_source_gives_the_same_run(source):
    assert snapshot(after(5, source())) == snapshot(after(5, SAMPLES))


@pytest.mark.parametrize("matvec", [None, torch.mv])
def test_a_batch_counts_whole(matvec):
    opt = after(5, DataLoader(SAMPLES, batch_size=4), matvec=matvec).opt
    assert opt.diagnostics()["operator/samples"] == 8  # for the 6 that are due
    torch.testing.assert_close(opt.operator_mean, torch.stack(SAMPLES[:8]).mean(0))


def test_a_sampler_may_reuse_its_buffer():
    buffer, samples = MEAN.clone(), iter(SAMPLES)
    assert snapshot(after(4, lambda: buffer.copy_(next(samples)))) == snapshot(after(4, SAMPLES))


def test_a_step_at_lr_zero_draws_nothing():
    samples = iter(SAMPLES)
    fit = after(2, samples)
    fit.opt.param_groups[0]["lr"] = 0.0
    before = snapshot(fit)
    fit.run(2)
    assert snapshot(fit) == before
    assert next(samples) is SAMPLES[3]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("bad", "error", "match"),
    [
        (MEAN[:5], ValueError, r"shape \(5, 10\), and the earlier ones \(6, 10\)"),
        (MEAN[:1], ValueError, "shape"),
        (MEAN * math.nan, FloatingPointError, "not finite"),
        ((MEAN / 0).to_sparse(), FloatingPointError, "not finite"),
        (None, TypeError, "must be a tensor"),
        (MEAN * 1j, TypeError, "real"),
    ],
    ids=["shape", "broadcast", "nan", "sparse-inf", "none", "complex"],
)
def test_a_bad_sample_changes_nothing_and_loses_no_good_one(rule, bad, error, match):
    fit = after(1, [*SAMPLES[:2], bad, *SAMPLES[2:]], penalty_rule=rule)
    before = snapshot(fit)
    with pytest.raises(error, match=match):
        fit.run(1)
    assert snapshot(fit) == before
    fit.run(2)
    assert snapshot(fit) == snapshot(after(3, SAMPLES, penalty_rule=rule))


@pytest.mark.parametrize("bad", [MEAN.T, MEAN[0], MEAN[:0]], ids=["columns", "vector", "empty"])
def test_a_first_sample_that_does_not_fit_x(bad):
    fit = Fit([bad, *SAMPLES])
    with pytest.raises(ValueError, match="matrix with 10 columns"):
        fit.run(1)
    fit.run(2)
    assert snapshot(fit) == snapshot(after(2, SAMPLES))


def test_an_exhausted_iterable_is_not_read_again_and_can_be_replaced():
    fit = after(3, SAMPLES[:4])
    before = snapshot(fit)
    for _ in range(2):
        with pytest.raises(RuntimeError, match="exhausted after 4"):
            fit.run(1)
    assert snapshot(fit) == before
    fit.opt.operator = SAMPLES[4:]
    fit.run(2)
    assert snapshot(fit) == snapshot(after(5, SAMPLES))


def test_a_tensor_replaces_the_mean_and_is_copied():
    fit, given = after(3, SAMPLES), MEAN.clone()
    fit.opt.operator = given
    given.zero_()
    fit.run(1)
    assert torch.equal(fit.opt.operator_mean, MEAN)


def test_a_bad_source_is_refused_and_the_old_one_kept():
    fit = Fit(MEAN)
    with pytest.raises(TypeError, match="operator must be a function"):
        fit.opt.operator = 3.0
    with pytest.raises(FloatingPointError):
        fit.opt.operator = MEAN * math.nan
    assert fit.opt.operator is MEAN
