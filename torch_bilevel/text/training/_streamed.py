"""Train on rows that are kept on disk, with memory that does not grow with their number."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from torch_bilevel.linear.kernels import Array, Rows
from torch_bilevel.linear.policy import SAMPLE_ROWS, Conditioner, Fit, Stream, fit_streamed, scaled
from torch_bilevel.text.features import ChosenFeatures, Features, Keys, Plan, keyed_rows, raw_rows
from torch_bilevel.text.model import TextModel
from torch_bilevel.text.training import _columns
from torch_bilevel.text.training._choice import without
from torch_bilevel.text.training._copies import ENOUGH_ROWS, is_long, probe
from torch_bilevel.text.training._held_out import judged_model
from torch_bilevel.text.training._job import Job
from torch_bilevel.text.training._spool import Chunk, Spool

_HASH_BITS = 20
_MOST_KEYS = 2**18
_MOST_KEYS_COUNTED = 2**20
_HELD_OUT_SHARE, _HELD_OUT_VALUES = 0.1, 2**19
_NEGLIGIBLE_SHARE = 0.02


class _Frequencies:
    """In how many rows each index occurs. Past ``limit`` indices, the rarer half is forgotten."""

    def __init__(self, limit: int | None) -> None:
        self.indices = np.empty(0, np.int32)
        self.counts = np.empty(0, np.int64)
        self._limit = limit

    def add(self, rows: sparse.csr_matrix) -> None:
        indices, counts = np.unique(rows.indices, return_counts=True)
        places = np.searchsorted(self.indices, indices)
        new = np.append(self.indices, -1)[places] != indices
        self.counts[places[~new]] += counts[~new]
        self.indices = np.insert(self.indices, places[new], indices[new])
        self.counts = np.insert(self.counts, places[new], counts[new])
        if self._limit is not None and len(self.indices) > self._limit:
            kept = np.sort(np.argsort(-self.counts, kind="stable")[: self._limit // 2])
            self.indices, self.counts = self.indices[kept], self.counts[kept]


def train_streamed(
    job: Job, batches: Iterable[tuple[Any, Any]], features: Features | None, sample: list[str]
) -> TextModel:
    """From one pass of inputs and their labels. ``sample`` has texts to name the features by."""
    rng = np.random.default_rng(job.settings.random_state)
    if isinstance(features, ChosenFeatures):
        return _with_chosen(job, batches, features, sample, rng)
    if features is not None and features.hash_bits is None:
        features = replace(features, hash_bits=_HASH_BITS)
    with closing(Spool()) as raw:
        found = _spool(job, ((raw_rows(features, x), y) for x, y in batches), raw, None)
        space = _columns.space_of(job, features, found.counts, None, found.indices)
        chunks = _drained(raw, lambda rows: space.weigh(space.compact(rows)), rng)
        fit = _fit(job, features, chunks, int(found.counts.sum()), None, rng)
    scorer = _columns.space_scorer(space, fit.model, sample)
    return judged_model(job, scorer, fit, stream=True)


def _with_chosen(
    job: Job,
    batches: Iterable[tuple[Any, Any]],
    features: ChosenFeatures,
    sample: list[str],
    rng: np.random.Generator,
) -> TextModel:
    plan = Plan.of(features)
    with closing(Spool()) as raw:
        keyed = (
            (_columns.as_matrix(keyed_rows(without(job.left_out, x), plan)), y) for x, y in batches
        )
        found = _spool(job, keyed, raw, _MOST_KEYS_COUNTED)
        keys = Keys(
            _columns.commonest(found.indices, found.counts, 1, _MOST_KEYS, job.targets.n_outputs),
            plan,
        )
        _columns.check_columns(job, features, len(keys))
        frequencies = found.counts[np.searchsorted(found.indices, keys.keys)]
        values, idf = int(frequencies.sum()), _columns.idf_of(frequencies, job.counts.sum())
        del found

        def renumbered(rows: Any) -> Any:
            return _columns.as_matrix(
                keys.renumber((rows.data, rows.indices, rows.indptr)), len(keys)
            )

        fit = _fit(job, features, _drained(raw, renumbered, rng), values, keys.keys, rng)
    scorer = _columns.key_scorer(features, keys, idf, fit.model, sample)
    return judged_model(job, scorer, fit, stream=True)


def _spool(
    job: Job, batches: Iterable[tuple[Any, Any]], spool: Spool, limit: int | None
) -> _Frequencies:
    frequencies = _Frequencies(limit)
    for rows, entries in batches:
        frequencies.add(rows)
        spool.append(rows, job.labels.codes(entries))
    return frequencies


def _drained(
    spool: Spool, convert: Callable[[Any], Any], rng: np.random.Generator
) -> Iterator[Chunk]:
    for rows, codes in spool.shuffled(rng):
        yield convert(rows), codes
    spool.close()  # frees its disk space before training


def _fit(
    job: Job,
    features: Features | None,
    chunks: Iterable[Chunk],
    values: int,
    keys: Array | None,
    rng: np.random.Generator,
) -> Fit:
    """Fit from shuffled chunks that hold ``values`` numbers. Columns with ``keys`` are scaled."""
    with ExitStack() as stack:
        training, withheld = (stack.enter_context(closing(Spool())) for _ in range(2))
        held_out = _split(job, features, chunks, values, training, withheld)
        if len(training) < ENOUGH_ROWS or len(training.counts) < len(job.labels) * (
            not job.labels.multilabel
        ):
            for chunk in withheld.shuffled(rng):
                training.append(*chunk)
            withheld = stack.enter_context(closing(Spool()))
        if held_out is not None:
            withheld.append(*held_out)

        factors = None
        if keys is not None:
            counts = sum(_columns.presence(*chunk, job.labels) for chunk in training.shuffled(rng))
            factors = _columns.column_scale(counts, len(training), keys, 1)
            del counts
        weights = job.relative_weights.astype(np.float32)

        def unconditioned(matrix: Any) -> Any:
            return matrix if factors is None else scaled(matrix, factors)

        first = unconditioned(next(training.shuffled(rng))[0][:SAMPLE_ROWS])
        conditioner = Conditioner(first, by_column=keys is None)

        def rows(chunk: Chunk) -> Rows:
            return Rows(conditioner.transform(unconditioned(chunk[0])), chunk[1], weights[chunk[1]])

        def stream(spool: Spool) -> Stream:
            return Stream(lambda: map(rows, spool.shuffled(rng)), len(spool))

        # Learning from the held-out rows as well takes a second run.
        worth_it = len(withheld) > _NEGLIGIBLE_SHARE * job.counts.sum()
        fit = fit_streamed(
            job.settings_for(features),
            stream(training),
            job.targets,
            None if held_out is None else rows(held_out),
            conditioner,
            stream(withheld) if worth_it else None,
        )
    if factors is None:
        return fit
    return fit._replace(
        model=fit.model._replace(values=fit.model.values * factors[fit.model.features])
    )


def _split(
    job: Job,
    features: Features | None,
    chunks: Iterable[Chunk],
    values: int,
    training: Spool,
    copies: Spool,
) -> Chunk | None:
    """Return the first rows of each class, and spool their copies and the rest."""
    share = min(_HELD_OUT_SHARE, _HELD_OUT_VALUES / max(values, job.counts.sum()))
    # Most sets of labels are too rare to have a share of their own.
    strata = np.arange(len(job.labels)) * (not job.labels.multilabel)
    counts = np.bincount(strata, job.counts * (job.weights > 0))
    wanted = (counts * share * job.settings.early_stopping).astype(int)
    held: list[Chunk] = []
    held_fingerprints = fixed = np.empty(0)
    for rows, codes in chunks:
        chosen = np.zeros(len(codes), dtype=bool)
        for stratum in np.flatnonzero(wanted):
            members = np.flatnonzero(strata[codes] == stratum)[: wanted[stratum]]
            chosen[members] = True
            wanted[stratum] -= len(members)
        if chosen.any():
            held.append((rows[chosen], codes[chosen]))
        rest = ~chosen
        if features is not None and held:
            fixed = fixed if len(fixed) else probe(rows.shape[1])
            fingerprints = rows @ fixed
            held_fingerprints = np.append(
                held_fingerprints, fingerprints[chosen & is_long(rows, features)]
            )
            copied = rest & np.isin(fingerprints, held_fingerprints)
            copies.append(rows[copied], codes[copied])
            rest &= ~copied
        training.append(rows[rest], codes[rest])
    if not held:
        return None
    parts, part_codes = zip(*held, strict=True)
    return sparse.vstack(parts, format="csr"), np.concatenate(part_codes)
