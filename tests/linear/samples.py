"""Small synthetic sets for the classifier's tests."""

import numpy as np
from sklearn.feature_extraction.text import TfidfTransformer

from scripts.benchmarks._datasets import topic_counts


def topics(rows=300, classes=2, words=400, length=25, topical=0.3, seed=0, dtype=np.float64):
    """Tf-idf rows, and labels in which every class appears."""
    counts, labels = topic_counts(rows, classes, words, length, topical, seed)
    labels[:classes] = np.arange(classes)
    return TfidfTransformer().fit_transform(counts).astype(dtype), labels


def halves(X, y, n_train):
    return X[:n_train], y[:n_train], X[n_train:], y[n_train:]


def in_chunks(X, y, size):
    """The first two arguments of ``fit_stream``."""

    def epoch():
        return ((X[i : i + size], y[i : i + size]) for i in range(0, len(y), size))

    labels, counts = np.unique(y, return_counts=True)
    return epoch, dict(zip(labels.tolist(), counts.tolist(), strict=True))


def assert_same_model(a, b, tolerance=0.0):
    np.testing.assert_allclose(a.coef_, b.coef_, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(a.intercept_, b.intercept_, rtol=tolerance, atol=tolerance)
