"""Teach a model more texts, and maybe more labels. All that it needs to go on is in its file."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from torch_bilevel.linear.calibration import Calibration
from torch_bilevel.linear.kernels import Array, Rows, Weights
from torch_bilevel.linear.policy import Past, revise
from torch_bilevel.text.features import (
    ChosenFeatures,
    Features,
    Keys,
    Plan,
    Space,
    in_batches,
    keyed_rows,
    raw_rows,
)
from torch_bilevel.text.model import History, KeyScorer, Scorer, SpaceScorer, TextModel
from torch_bilevel.text.reading import warn
from torch_bilevel.text.training._choice import by_script
from torch_bilevel.text.training._columns import as_matrix, idf_of, space_scorer
from torch_bilevel.text.training._job import Job

_LOGISTIC_MARGIN = 4.0  # the log-odds that a hinge's margin of 1 stands for
_STALE_SHARE = 0.1  # of more rows than the cutoffs were set with


class _Terms(Protocol):
    """The terms of a model and of some texts, as the columns of one matrix."""

    matrix: Any
    entries: tuple[Array, Array, Array]  # each weight's column, output and value
    idf: Array  # NaN where it is not known

    def scorer(self, model: Weights, idf: Array) -> Scorer:
        """The scorer of weights on these columns."""


class _KeyedTerms:
    def __init__(self, old: KeyScorer, texts: Sequence[str]) -> None:
        self._old, self._texts = old, texts
        parts = [keyed_rows(batch, old.keys.plan) for batch in in_batches(texts)]
        self._keys = np.unique(np.concatenate([old.keys.keys, *(part[1] for part in parts)]))
        parts = [(values, self._keys.searchsorted(keys), starts) for values, keys, starts in parts]
        self.matrix = sparse.vstack([as_matrix(part, len(self._keys)) for part in parts], "csr")
        self._known = self._keys.searchsorted(old.keys.keys)
        places, outputs, values = old.entries
        self.entries = self._known[places], outputs, values
        self.idf = np.full(len(self._keys), np.nan)
        if old.idf is not None:
            self.idf[self._known] = old.idf

    def scorer(self, model: Weights, idf: Array) -> Scorer:
        old = self._old
        used, places = np.unique(model.features, return_inverse=True)
        spans = np.full(len(self._keys), "", object)
        spans[self._known] = old.spans
        nameless = used[spans[used] == ""]
        spans[nameless] = Keys(self._keys[nameless], old.keys.plan).spans(self._texts)
        keys, entries = Keys(self._keys[used], old.keys.plan), (places, model.outputs, model.values)
        count = max(old.n_features, len(self._keys))
        scorer = KeyScorer.of(old.features, count, keys, spans[used].tolist(), entries)
        scorer.idf = idf[used].astype(np.float16)
        return scorer


class _SpaceTerms:
    """Explicit features. New ones need a hash and no idf, or they would change a row's length."""

    def __init__(self, old: SpaceScorer, texts: Sequence[str]) -> None:
        self._old, self._texts, self._space = old, texts, old.space
        stored = old.weights.tocoo()
        columns = stored.col
        if old.space.indices is not None and old.space.idf is None:
            indices = np.union1d(old.space.indices, raw_rows(old.features, texts).indices)
            self._space = replace(old.space, indices=indices.astype(np.int32))
            columns = indices.searchsorted(old.space.indices[columns])
        self.matrix, self.entries = self._space.transform(texts), (columns, stored.row, stored.data)
        self.idf = np.full(len(self._space), np.nan) if old.space.idf is None else old.space.idf

    def scorer(self, model: Weights, idf: Array) -> Scorer:
        scorer = space_scorer(self._space, model, self._texts)
        scorer.bucket_names |= self._old.bucket_names
        return scorer


def untrained(job: Job, features: Features | None, texts: Sequence[str]) -> TextModel:
    """A model that has met no rows. Without ``features``, the texts' script settles them."""
    if job.precisions is not None:
        raise ValueError("min_precision needs the held-out rows of fit; call that first")
    features, outputs, none = features or by_script(texts), job.targets.n_outputs, np.empty(0, int)
    scorer: Scorer
    if isinstance(features, ChosenFeatures):
        scorer = KeyScorer.of(features, 0, Keys(none, Plan.of(features)), [], (none, none, none))
    elif features.hash_bits is None:
        raise ValueError(
            "partial_fit cannot learn a vocabulary: leave features=None, or give it hash_bits"
        )
    else:  # A space cannot be empty, so it has bucket 0.
        space = Space(replace(features, idf=False), None, np.zeros(1, np.int32), None)
        scorer = SpaceScorer(space, sparse.csr_matrix((outputs, 1), dtype=np.float32), {})
    classes, zeros = job.labels.classes, np.zeros(outputs, np.float32)
    calibration = Calibration.guessed(job.settings.loss, outputs if job.labels.multilabel else None)
    history = History(np.zeros(len(classes)), zeros, zeros)
    training = {"rows": 0, "stream": False}
    return TextModel(classes, training, scorer, zeros, calibration, job.columns, _history=history)


class _Outputs:
    """Where an old model's outputs go among those for more classes."""

    def __init__(self, old: TextModel, job: Job) -> None:
        self.places, self._count = job.labels.places(old.classes), job.targets.n_outputs
        # The one output of two classes scores the second, and its negative the first.
        self.splits = old._one_output and self._count > 1

    def weights(self, columns: Array, outputs: Array, values: Array) -> tuple[Array, Array, Array]:
        values = values.astype(np.float32)
        if self.splits:
            both = self.places.repeat(len(values))
            return np.tile(columns, 2), both, np.concatenate([-values, values])
        return (
            columns,
            outputs.astype(np.intp) if self._count == 1 else self.places[outputs],
            values,
        )

    def each(self, values: Array, otherwise: float = 0.0) -> Array:
        """A number for each output."""
        if self._count == 1:
            return values
        spread = np.full(self._count, otherwise)
        spread[self.places] = values * (-1, 1) if self.splits else values
        return spread


def learn(
    job: Job, old: TextModel, texts: Sequence[str], entries: Sequence[Any], weights: Array
) -> TextModel:
    """A new model that has also learnt these rows. ``old`` is left as it was."""
    terms: _Terms
    if isinstance(old._scorer, KeyScorer):
        terms = _KeyedTerms(old._scorer, texts)
    else:
        assert isinstance(old._scorer, SpaceScorer)
        terms = _SpaceTerms(old._scorer, texts)
    outputs, n_rows, zeros = _Outputs(old, job), old.training["rows"], np.zeros_like(old._intercept)
    history = old._history or History(None, zeros, zeros)
    thresholds = outputs.each(history.thresholds)

    # A new label starts out as no text's, halfway from the margin to where the others stand.
    margin = _LOGISTIC_MARGIN if job.settings.loss == "logistic" else 1.0
    usual = (
        0.0 if outputs.splits else min(0.0, float(np.median(old._intercept + history.thresholds)))
    )
    intercept = outputs.each(old._intercept, (usual - margin) / 2) + thresholds
    frequencies = ((1 + n_rows) / np.exp(terms.idf.astype(float) - 1) - 1).clip(min=0)
    codes = job.labels.codes(entries)
    learnt, past = revise(
        Weights(*outputs.weights(*terms.entries), intercept),
        Past(n_rows, frequencies, outputs.each(history.offsets), outputs.each(zeros, 1) == 1),
        Rows(terms.matrix, codes, weights * job.relative_weights[codes]),
        job.targets,
        job.settings,
    )
    learnt = learnt.take(np.flatnonzero(learnt.values))
    is_known = job.labels.members[codes][:, [*outputs.places, -1]].getnnz(axis=1) > 0
    if n_rows and not is_known.any():
        warn(
            f"{job.name}: every row has a new label, so the model may give that to texts of the "
            "old ones; teach it along with some rows of those"
        )

    calibration = old._calibration
    if calibration.offsets is not None:
        calibration = calibration._replace(offsets=outputs.each(calibration.offsets))
    elif outputs.splits and calibration.fitted:  # two outputs differ by twice the one's score
        calibration = calibration._replace(slope=calibration.slope / 2)
    model = replace(
        old,
        classes=job.labels.classes,
        training=job.training(old.training["stream"], old.training),
        _scorer=terms.scorer(learnt, idf_of(past.frequencies, past.rows)),
        _intercept=(learnt.intercept - thresholds).astype(np.float32),
        _calibration=calibration,
        _history=History.of(job.totals, thresholds, past.offsets),
    )
    if old._cutoffs is not None:
        _carry_cutoffs(job, old, model, outputs.places)
    return model


def _carry_cutoffs(job: Job, old: TextModel, model: TextModel, places: Array) -> None:
    assert old._cutoffs is not None
    as_one = not old.multilabel and not isinstance(old.training["min_precision"], dict)
    model._cutoffs = np.full(len(model.classes), old._cutoffs[0] if as_one else np.nan)
    model._cutoffs[places] = old._cutoffs
    limit = (1 + _STALE_SHARE) * model.training["fitted_rows"]
    if len(model.classes) > len(places) or old.training["rows"] <= limit < model.training["rows"]:
        warn(
            f"{job.name}: the model has learnt much since held-out rows showed its precision; "
            "check that on new rows, or train it again on all of them"
        )
