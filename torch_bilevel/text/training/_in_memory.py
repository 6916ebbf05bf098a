"""Train on rows that fit in memory. The model does not depend on their order.

A long text that comes twice is a copy. With one copy held out and the other trained on, the score
rewards learning it by heart, and the path runs on to a denser and worse model. So copies become one
row, weighted by their number. A short text ("thanks!") recurs in new data too, and is left alone.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from torch_bilevel.linear.kernels import Array, Rows
from torch_bilevel.linear.policy import fit_in_memory
from torch_bilevel.text.features import (
    ChosenFeatures,
    Features,
    Plan,
    in_batches,
    learn_terms,
    raw_rows,
)
from torch_bilevel.text.model import TextModel
from torch_bilevel.text.training._choice import Sample, choose_features, scale_of, without
from torch_bilevel.text.training._columns import (
    check_columns,
    idf_of,
    key_scorer,
    keyed_matrix,
    space_of,
    space_scorer,
)
from torch_bilevel.text.training._copies import LONG_TEXT_CHARACTERS, is_long, merged, probe
from torch_bilevel.text.training._held_out import judged_model
from torch_bilevel.text.training._job import Job


def train_on_texts(
    job: Job,
    texts: Sequence[str],
    entries: Sequence[Any],
    features: Features | None,
    weights: Array | None = None,
) -> TextModel:
    """With no ``features``, they are chosen."""
    weights = job.weights[job.labels.codes(entries)] * (1 if weights is None else weights)
    rows = sorted(row for row in zip(texts, entries, weights.tolist(), strict=True) if row[2])
    if not rows:
        raise ValueError("class_weight and sample_weight give every row a weight of zero")
    texts, entries, row_weights = zip(*rows, strict=True)
    codes, weights = job.labels.codes(entries), np.array(row_weights)
    sample = Sample()
    sample.add(texts, entries)
    features = features or choose_features(job, sample)
    if job.left_out:
        texts = without(job.left_out, texts)
        order = sorted(range(len(texts)), key=texts.__getitem__)
        texts, codes, weights = [texts[row] for row in order], codes[order], weights[order]
    if isinstance(features, ChosenFeatures):
        return _with_chosen(job, features, texts, codes, weights)
    if features.hash_bits is None:
        terms, counts = learn_terms(features, in_batches(texts))
        space = space_of(
            job, features, np.bincount(counts.indices, minlength=len(terms)), terms, None
        )
        return _in_space(job, space, Rows(counts, codes, weights), ())
    return _hashed(job, features, list(in_batches(texts)), codes, weights, sample.texts)


def train_on_vectors(job: Job, batches: list[Any], entries: Sequence[Any]) -> TextModel:
    codes = job.labels.codes(entries)
    return _hashed(job, None, batches, codes, job.weights[codes], ())


def _with_chosen(
    job: Job, features: ChosenFeatures, texts: Sequence[str], codes: Array, weights: Array
) -> TextModel:
    """The texts are sorted, so copies are neighbours."""
    if job.settings.early_stopping:
        same = [len(a) >= LONG_TEXT_CHARACTERS and a == b for a, b in pairwise(texts)]
        firsts, weights = merged(np.array(same, bool), codes, weights)
        texts, codes = [texts[first] for first in firsts.tolist()], codes[firsts]
    keys, matrix = keyed_matrix(job, texts, Plan.of(features))
    check_columns(job, features, len(keys))
    rows = Rows(matrix, codes, weights)
    idf = idf_of(np.bincount(matrix.indices, minlength=len(keys)), len(texts))
    scale = partial(scale_of, job, rows, keys.keys)
    fit = fit_in_memory(job.settings_for(features), rows, job.targets, scale, job.least_held_out)
    return judged_model(job, key_scorer(features, keys, idf, fit.model, texts), fit, stream=False)


def _hashed(
    job: Job,
    features: Features | None,
    batches: list[Any],
    codes: Array,
    weights: Array,
    sample: Sequence[str],
) -> TextModel:
    parts = [raw_rows(features, batch) for batch in batches]
    indices, frequencies = np.unique(np.concatenate([p.indices for p in parts]), return_counts=True)
    space = space_of(job, features, frequencies, None, indices.astype(np.int32))
    counts = sparse.vstack([space.compact(part) for part in parts], format="csr")
    del parts
    return _in_space(job, space, Rows(counts, codes, weights), sample)


def _in_space(job: Job, space: Any, counts: Rows, sample: Sequence[str]) -> TextModel:
    rows = counts._replace(matrix=space.weigh(counts.matrix))
    fingerprints = rows.matrix @ probe(len(space))
    order = np.lexsort((rows.labels, fingerprints))
    order = order[rows.weights[order] > 0]
    weights = rows.weights[order]
    if space.features is not None and job.settings.early_stopping:
        same = (np.diff(fingerprints[order]) == 0) & is_long(rows.matrix, space.features)[order[1:]]
        firsts, weights = merged(same, rows.labels[order], weights)
        order = order[firsts]
    rows = rows.take(order)._replace(weights=weights)
    fit = fit_in_memory(job.settings, rows, job.targets, least_held_out=job.least_held_out)
    return judged_model(job, space_scorer(space, fit.model, sample), fit, stream=False)
