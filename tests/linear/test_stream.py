"""``fit_stream``."""

import tracemalloc

import numpy as np
import pytest
from sklearn.datasets import load_wine
from sklearn.utils import shuffle

from tests.linear.samples import assert_same_model, halves, in_chunks, topics
from torch_bilevel.linear import SparseClassifier


@pytest.mark.parametrize("options", [{}, {"method": "irig"}, {"max_nonzero": 15}], ids=str)
def test_the_result_does_not_depend_on_the_chunks_or_the_backend(options):
    X, y = topics(1203, 3)
    options = options | {"epochs": 3, "batch_size": 64}
    whole = SparseClassifier(**options).fit_stream(*in_chunks(X, y, 2000))
    assert whole.n_iter_ == whole.best_epoch_ == 3
    for size, fused in [(23, True), (500, True), (500, False)]:
        model = SparseClassifier(fused=fused, **options).fit_stream(*in_chunks(X, y, size))
        assert_same_model(model, whole, 1e-8)


@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_it_is_as_good_as_fit_and_sets_the_same_attributes(class_weight):
    X, y = topics(9000, 4, 3000)
    X, y, rest, truth = halves(X, np.array(list("dcba"))[y], 4000)
    streamed = SparseClassifier(class_weight=class_weight)
    streamed.fit_stream(*in_chunks(X, y, 700), held_out=(rest[:2000], truth[:2000]))
    fitted = SparseClassifier(class_weight=class_weight, random_state=0).fit(X, y)
    assert vars(streamed).keys() == vars(fitted).keys()
    assert streamed.n_iter_ < 100
    assert (
        streamed.score(rest[2000:], truth[2000:]) > fitted.score(rest[2000:], truth[2000:]) - 0.01
    )


def test_the_path_scores_the_held_out_rows_in_their_own_units():
    X, y, rest, truth = halves(*shuffle(*load_wine(return_X_y=True), random_state=0), 100)
    model = SparseClassifier().fit_stream(*in_chunks(X, y, 30), held_out=(rest, truth))
    assert model.path_["score"][model.best_epoch_ - 1] == pytest.approx(model.score(rest, truth))
    assert model.score(rest, truth) > 0.9


def test_memory_does_not_grow_with_the_rows():
    X, y = topics(1000)

    def peak(copies):
        counts = dict(enumerate(np.bincount(y) * copies))
        tracemalloc.start()
        SparseClassifier(epochs=2).fit_stream(
            lambda: ((X.copy(), y) for _ in range(copies)), counts
        )
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(1)  # loads the kernel
    assert peak(60) < 1.2 * peak(6)


def test_a_bad_stream_names_the_cause_and_keeps_the_model():
    X, y = topics()
    epoch, counts = in_chunks(X, y, 100)
    model = SparseClassifier(epochs=2).fit_stream(epoch, counts)
    before, spent = model.coef_.copy(), epoch()
    for cause, arguments in {
        "fresh iterable": (lambda: spent, counts),
        "adds up to 2": (epoch, {0: 1, 1: 1}),
        "label 1 is in the stream": (epoch, {0: 1, 2: 1}),
        "at least 2 classes": (epoch, {0: 300, 1: 0}),
        "whole number": (epoch, {0: 0.5, 1: 0.5}),
        "no rows": (list, counts),
        "9 features": (lambda: [(X, y), (X[:, :9], y)], counts),
        "NaN": (lambda: [(X * np.nan, y)], counts),
        "inconsistent": (lambda: [(X, y[:5])], counts),
        "held_out has no rows": (epoch, counts, (X, y + 2)),
    }.items():
        with pytest.raises(ValueError, match=cause):
            model.fit_stream(*arguments)
    with pytest.raises(TypeError, match="must be a function"):
        model.fit_stream(epoch(), counts)
    np.testing.assert_array_equal(model.coef_, before)
