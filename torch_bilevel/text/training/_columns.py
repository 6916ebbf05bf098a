"""Which features a model may use, what they weigh, and the scorer that is made of them."""

from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from torch_bilevel.linear.kernels import MANY_OUTPUTS, Array, Weights
from torch_bilevel.text.features import (
    KEY_BITS,
    KIND_BITS,
    SHORT,
    ChosenFeatures,
    Features,
    Keys,
    Plan,
    Space,
    analyser,
    buckets_of,
    in_batches,
    inverse_frequencies,
    keyed_rows,
)
from torch_bilevel.text.model import KeyScorer, SpaceScorer
from torch_bilevel.text.reading import DataError, option
from torch_bilevel.text.training import _limits
from torch_bilevel.text.training._job import Job, Labels

_ROWS_THAT_SPARE_RARE_TERMS = 1000  # with fewer, a term met once may be all that a class has
_MOST_WEIGHTS = 2**26  # a run holds 12 bytes for each key and class, up to MANY_OUTPUTS of them
_PRIOR_ROWS = 2.0  # each term is taken to have been met this often more, in the classes' shares
_LEAST_RELEVANCE = 0.02
_ROWS_A_CLASS_FOR_RELEVANCE = 2  # with fewer, how a term falls among the classes is chance


def check_columns(job: Job, features: Features | None, count: int) -> None:
    if not count:
        lack = "no row has a feature"
        if features is not None:
            long = "" if isinstance(features, ChosenFeatures) else " of two or more letters"
            lack = f"the texts hold no words{long}"
            lack += f"; is {option('text')} right?" if job.columns.text else ""
        raise DataError(f"{job.name}: {lack}")
    _limits.check_model_size(job.name, count, job.targets.n_outputs, job.settings)


def space_of(
    job: Job,
    features: Features | None,
    frequencies: Array,
    terms: list[str] | None,
    indices: Array | None,
) -> Space:
    check_columns(job, features, len(frequencies))
    return Space(
        features, terms, indices, inverse_frequencies(features, frequencies, job.counts.sum())
    )


def space_scorer(space: Space, model: Weights, texts: Sequence[str]) -> SpaceScorer:
    """A hash bucket with a weight is named by the commonest term of ``texts`` in it."""
    entries = model.values.astype(np.float32), (model.outputs, model.features)
    weights = sparse.csr_matrix(entries, shape=(len(model.intercept), len(space)))
    if space.features is None or space.indices is None:
        return SpaceScorer(space, weights, {})
    wanted = set(space.indices[weights.indices].tolist())
    counts = Counter(chain.from_iterable(map(analyser(space.features), texts)))
    terms = sorted(counts, key=lambda term: (counts[term], term))
    named = zip(buckets_of(space.features, terms).tolist(), terms, strict=True)
    return SpaceScorer(
        space, weights, dict(sorted({b: t for b, t in named if b in wanted}.items()))
    )


def as_matrix(rows: tuple[Array, Array, Array], width: int = 2**KEY_BITS - 1) -> sparse.csr_matrix:
    return sparse.csr_matrix(rows, shape=(len(rows[2]) - 1, width))


def commonest(keys: Array, frequencies: Array, least: int, most: int, outputs: int) -> Array:
    """The keys worth training on, commonest first so that the busy ones share cache lines."""
    enough = np.flatnonzero(frequencies >= least)
    order = enough[np.argsort(-frequencies[enough], kind="stable")]
    return np.asarray(keys[order[: min(most, _MOST_WEIGHTS // min(outputs, MANY_OUTPUTS))]])


def least_frequency(n_rows: int) -> int:
    return 1 if n_rows < _ROWS_THAT_SPARE_RARE_TERMS else 2


def keyed_matrix(job: Job, texts: Sequence[str], plan: Plan) -> tuple[Keys, sparse.csr_matrix]:
    """The keys that recur in some texts, and the texts' rows."""
    with ThreadPoolExecutor(job.settings.threads) as pool:
        parts = list(pool.map(partial(keyed_rows, plan=plan), in_batches(texts)))
        found = np.unique(np.concatenate([part[1] for part in parts]), return_counts=True)
        least = min(least_frequency(len(texts)), found[1].max(initial=1))
        keys = Keys(commonest(*found, least, len(found[0]), job.targets.n_outputs), plan)
        parts = [keys.renumber(parts[0]), *pool.map(keys.renumber, parts[1:])]
    return keys, sparse.vstack([as_matrix(part, len(keys)) for part in parts], format="csr")


def presence(matrix: Any, codes: Array, labels: Labels, rows: Array | slice = slice(None)) -> Any:
    """For each class and column, how many of ``rows`` have both. A sparse matrix."""
    chosen = np.zeros(len(codes), np.float32)
    chosen[rows] = 1
    members = (sparse.diags(chosen) @ labels.members[codes]).T.tocsr()
    ones = np.ones(matrix.nnz, np.float32)
    return members @ sparse.csr_matrix((ones, matrix.indices, matrix.indptr), matrix.shape)


def idf_of(frequencies: Array, n_rows: float) -> Array:
    return np.asarray(1 + np.log((1 + n_rows) / (1 + frequencies)))


def column_scale(counts: Any, n_rows: int, keys: Array, least: int) -> Array:
    """A factor for each key, from :func:`presence`: its idf, times how well it tells classes apart.

    A larger factor makes a weight cheaper in ``h``. Each kind's factors are scaled so that they
    leave its share of a row as it was.
    """
    counts, n_keys = counts.tocoo(), len(keys)
    frequencies = np.bincount(counts.col, counts.data, n_keys)
    shares = (np.bincount(counts.row, counts.data) / max(1, frequencies.sum()))[counts.row]
    # The root mean square, over the classes, of the log of a term's rows there over those expected.
    absent = np.log(_PRIOR_ROWS / (frequencies + _PRIOR_ROWS))
    present = np.log1p(counts.data / (_PRIOR_ROWS * shares)) + absent[counts.col]
    squares = absent**2 + np.bincount(
        counts.col, shares * (present**2 - absent[counts.col] ** 2), n_keys
    )
    relevance = np.sqrt(squares.clip(min=0)) + _LEAST_RELEVANCE
    if n_rows < _ROWS_A_CLASS_FOR_RELEVANCE * len(np.unique(counts.row)):
        relevance[:] = 1
    idf = idf_of(frequencies.clip(max=n_rows), n_rows)
    factors = idf * np.sqrt(relevance) * (frequencies >= least)

    kinds = np.minimum(keys & KIND_BITS, SHORT)
    before, after = (np.bincount(kinds, frequencies * size) for size in (factors > 0, factors**2))
    return np.asarray(factors * np.sqrt(before / np.where(after > 0, after, 1))[kinds], np.float32)


def key_scorer(
    features: ChosenFeatures, keys: Keys, idf: Array, model: Weights, texts: Sequence[str]
) -> KeyScorer:
    """The model's keys alone, each named by its first span in ``texts``."""
    model = model.take(np.flatnonzero(model.values))
    used, firsts, places = np.unique(
        keys.keys[model.features], return_index=True, return_inverse=True
    )
    kept, entries = Keys(used, keys.plan), (places, model.outputs, model.values)
    scorer = KeyScorer.of(features, len(keys), kept, kept.spans(texts), entries)
    scorer.idf = idf[model.features[firsts]].astype(np.float16)
    return scorer
