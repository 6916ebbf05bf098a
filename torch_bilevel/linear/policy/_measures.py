"""How good held-out scores are, and what else they settle: thresholds and probabilities."""

from typing import NamedTuple, Protocol

import numpy as np

from torch_bilevel.linear.calibration import Calibration, calibrate_classes, calibrate_labels
from torch_bilevel.linear.kernels import Array, Problem, Rows

_SMOOTHING = 0.2  # of the mean absolute margin

_THRESHOLDS = np.linspace(-1.2, 0.8, 81)  # those tried, for a hinge
_LOGISTIC_UNIT = 4.0  # log-odds spread that much wider
_BLUR = 0.06  # how far a held-out score might as well have fallen to either side
_BORROWED_ROWS = 30  # a label with this many rows trusts them as much as it does similar labels


class Measure(Protocol):
    """A score from 0 to 1 on one set of held-out rows."""

    n_rows: int
    guessing: float  # what a model reaches that has learnt nothing

    def __call__(self, scores: Array) -> tuple[float, float]:
        """The score, and a form of it that is smooth enough to compare neighbouring epochs."""

    def settle(self, scores: Array) -> tuple[Array, Calibration]:
        """A threshold for each output, and the probabilities of the scores less those."""


def measure_of(held_out: list[Rows], problem: Problem) -> Measure | None:
    if not held_out:
        return None
    labels = np.concatenate([rows.labels for rows in held_out])
    weights = np.concatenate([rows.weights for rows in held_out]).astype(np.float64)
    if not problem.targets.multilabel:
        return Accuracy(labels, weights)
    truth = problem.targets.members()[labels].toarray()
    return F1(truth, weights, _LOGISTIC_UNIT if problem.loss == "logistic" else 1.0)


def _margins(scores: Array, labels: Array) -> Array:
    """How far each row's own class leads the best other."""
    if scores.shape[1] == 1:
        return np.where(labels == 1, scores[:, 0], -scores[:, 0])
    own = np.arange(len(labels)), labels
    others = scores.copy()
    others[own] = -np.inf
    return np.asarray(scores[own] - others.max(axis=1))


class Accuracy:
    """The share of rows whose class leads. Rows that flip near the boundary make it noisy."""

    def __init__(self, labels: Array, weights: Array) -> None:
        self._labels, self._shares = labels, weights / weights.sum()
        self.n_rows = len(labels)
        self.guessing = float(np.bincount(labels, self._shares).max())

    def __call__(self, scores: Array) -> tuple[float, float]:
        lead = _margins(scores, self._labels).astype(np.float64)
        width = _SMOOTHING * (np.abs(lead) * self._shares).sum() or 1.0
        smoothed = (1 + np.tanh(lead / width)) / 2
        return float(self._shares[lead > 0].sum()), float((smoothed * self._shares).sum())

    def settle(self, scores: Array) -> tuple[Array, Calibration]:
        calibration = calibrate_classes(scores, self._labels, self._shares * self.n_rows)
        return np.zeros(scores.shape[1]), calibration


class _Counts(NamedTuple):
    """For each label and threshold: the rows rightly given it, and all those given it."""

    right: Array
    given: Array


class F1:
    """The mean of micro and macro F1, at the best threshold that all labels share."""

    def __init__(self, truth: Array, weights: Array, unit: float) -> None:
        self._truth, self._weights, self._unit = truth, weights / weights.mean(), unit
        self.n_rows = len(truth)
        self._actual = self._weights @ truth
        self._seen = self._actual > 0
        share = self._actual.max() / self.n_rows
        self.guessing = float(share / (1 + share))  # half the F1 of always giving that label
        # A bin holds the scores between two thresholds.
        bins, step = np.arange(len(_THRESHOLDS) + 1), _THRESHOLDS[1] - _THRESHOLDS[0]
        beyond = (bins[:, None] - bins[:-1] - 0.5) * step
        self._sharp, self._blurred = beyond > 0, (1 + np.tanh(beyond / _BLUR)) / 2

    def __call__(self, scores: Array) -> tuple[float, float]:
        right, given = self._histograms(scores)
        plain, smoothed = (
            float(self._shared(_Counts(right @ over, given @ over)).max())
            for over in (self._sharp, self._blurred)
        )
        return plain, smoothed

    def settle(self, scores: Array) -> tuple[Array, Calibration]:
        thresholds = self._thresholds(scores) * self._unit
        return thresholds, calibrate_labels(scores - thresholds, self._truth, self._weights)

    def _histograms(self, scores: Array) -> tuple[Array, Array]:
        n_labels, n_bins = scores.shape[1], len(_THRESHOLDS) + 1
        steps = (scores / self._unit - _THRESHOLDS[0]) / (_THRESHOLDS[1] - _THRESHOLDS[0])
        bins = np.ceil(steps).clip(0, n_bins - 1).astype(np.intp) + np.arange(n_labels) * n_bins
        weights = np.broadcast_to(self._weights[:, None], bins.shape)
        right = np.bincount(bins[self._truth], weights[self._truth], n_labels * n_bins)
        given = np.bincount(bins.ravel(), weights.ravel(), n_labels * n_bins)
        return right.reshape(n_labels, n_bins), given.reshape(n_labels, n_bins)

    def _each(self, counts: _Counts) -> Array:
        return np.asarray(2 * counts.right / np.maximum(counts.given + self._actual[:, None], 1e-9))

    def _shared(self, counts: _Counts) -> Array:
        """The score at each threshold, if all labels take it."""
        total = np.maximum(counts.given.sum(axis=0) + self._actual.sum(), 1e-9)
        macro = self._each(counts).sum(axis=0) / max(1, self._seen.sum())
        return np.asarray(counts.right.sum(axis=0) / total + macro / 2)

    def _thresholds(self, scores: Array) -> Array:
        """Each label's best for micro plus macro F1. A rare one borrows from labels as rare."""
        if not self._seen.any():
            return np.zeros(scores.shape[1])
        counts = _Counts(*(part @ self._blurred for part in self._histograms(scores)))
        shared = self._shared(counts).argmax()
        total = counts.given[:, shared].sum() + self._actual.sum()
        micro = 2 * counts.right[:, shared].sum() / total
        # To first order, what a label adds to micro F1, and what it adds to macro F1.
        gains = (2 * counts.right - micro * counts.given) / total
        gains += self._each(counts) / self._seen.sum()

        # Labels with as many rows borrow alike, so thousands of them need no table of all pairs.
        rarity, level = np.unique(np.log1p(self._actual), return_inverse=True)
        likeness = np.exp(-((rarity[:, None] - rarity) ** 2) / 2)
        totals = np.zeros((len(rarity), gains.shape[1]))
        np.add.at(totals, level, gains * self._seen[:, None])
        peers = likeness @ np.bincount(level, self._seen)
        borrowed = (likeness @ totals / peers[:, None])[level]
        blended = self._actual[:, None] * gains + _BORROWED_ROWS * borrowed
        return np.asarray(_THRESHOLDS[blended.argmax(axis=1)])
