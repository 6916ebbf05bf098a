"""Hundreds of classes, where each block of them trains on its own rows and columns."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.preprocessing import normalize
from sklearn.svm import LinearSVC

from torch_bilevel.linear import SparseClassifier
from torch_bilevel.linear.kernels import _narrow, dual_ascent

CLASSES = 300


def titles(each, seed):
    """A few of a class's own words, a few of its family's, and noise from 60,000 others."""
    rng, labels = np.random.default_rng(seed), np.tile(np.arange(CLASSES), each)
    own = 8 * labels[:, None] + rng.integers(8, size=(len(labels), 2))
    family = 3000 + 10 * (labels[:, None] % 30) + rng.integers(10, size=(len(labels), 3))
    words = np.hstack([own, family, rng.integers(60_000, size=(len(labels), 15))])
    places = np.arange(len(labels)).repeat(20), words.ravel()
    return normalize(sp.csr_matrix((np.ones(words.size), places), (len(labels), 60_000))), labels


def test_it_is_as_accurate_as_a_dense_svm_with_a_fraction_of_the_state(monkeypatch):
    runs, start = [], _narrow.NarrowRun.__init__
    monkeypatch.setattr(
        _narrow.NarrowRun, "__init__", lambda run, *given: runs.append(run) or start(run, *given)
    )
    (X, y), test = titles(6, 0), titles(3, 1)
    options = {"l2": 10.0, "strength": 0.05, "epochs": 8, "early_stopping": False}
    model = SparseClassifier(**options, random_state=0).fit(X.astype(np.float32), y)
    assert model.score(*test) > LinearSVC().fit(X, y).score(*test) - 0.02
    (run,) = runs
    assert max(map(len, run._states)) < run.problem.n_features / 4


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge", "logistic"])
def test_dual_ascent_finds_the_minimum_that_cvxpy_does(loss):
    cp, rng = pytest.importorskip("cvxpy"), np.random.default_rng(0)
    X, start = rng.normal(size=(12, 30)) / 5, rng.normal(size=12)
    signs, costs = rng.choice([-1, 1], 12), rng.uniform(0.2, 2, 12)
    change = cp.Variable(30)
    margins = cp.multiply(signs, start + X @ change)
    slack = cp.pos(1 - margins)
    losses = {"hinge": slack, "squared_hinge": cp.square(slack), "logistic": cp.logistic(-margins)}
    cp.Problem(cp.Minimize(costs @ losses[loss] + cp.sum_squares(change) / 2)).solve()
    (duals,) = dual_ascent(X @ X.T, start[None], signs[None], costs[None], loss)
    np.testing.assert_allclose(duals @ X, change.value, atol=5e-3)
