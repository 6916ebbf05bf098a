"""Choose the features from the texts' script and length, and where that matters, by trial."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from torch_bilevel.linear.kernels import Array, Rows
from torch_bilevel.linear.policy import Settings, trial_score
from torch_bilevel.text.features import (
    KIND_BITS,
    PAIR,
    SYLLABIC,
    UNSPACED,
    WORD,
    ChosenFeatures,
    Plan,
)
from torch_bilevel.text.reading import join_cells, split_cells, split_columns
from torch_bilevel.text.training._columns import (
    column_scale,
    keyed_matrix,
    least_frequency,
    presence,
)
from torch_bilevel.text.training._job import Job

_SAMPLE_CHARACTERS, _SAMPLE_ROWS, _LONGEST_SAMPLED = 3_000_000, 20_000, 20_000
_SCRIPT_ROWS, _SCRIPT_CHARACTERS, _SCRIPT_SHARE = 300, 100, 0.25
_NGRAMS = {SYLLABIC: (1, 3), UNSPACED: (1, 4)}  # the more a character says, the shorter
_ALPHABETIC_NGRAMS = 2, 5

# Short texts need every kind of term, and it costs little. Otherwise held-out rows decide.
_SHORT_TEXT, _CHEAP_CHARACTERS, _ROWS_FOR_A_TRIAL = 400, 5_000_000, 300
_NGRAMS_MUST_EARN = 0.005  # in score, for each doubling of the characters beyond what is cheap
_MANY_CLASSES = 32  # beyond these, a character costs that much more
_CLEARLY_BETTER = 0.005
_VALUES_OF_A_CATEGORY = 100  # at most; so few cannot be learnt by heart


class Sample:
    """Evenly spaced texts from all the data, with their labels, within a fixed size."""

    def __init__(self) -> None:
        self.texts: list[str] = []
        self.entries: list[Any] = []
        self.rows = self.characters = 0
        self._step = 1

    def add(self, texts: Sequence[str], entries: Sequence[Any]) -> None:
        taken = slice(-self.rows % self._step, None, self._step)
        self.texts += [text[:_LONGEST_SAMPLED] for text in texts[taken]]
        self.entries += entries[taken]
        self.rows, self.characters = self.rows + len(texts), self.characters + sum(map(len, texts))
        while sum(map(len, self.texts)) > _SAMPLE_CHARACTERS or len(self.texts) > _SAMPLE_ROWS:
            self.texts, self.entries, self._step = (
                self.texts[::2],
                self.entries[::2],
                2 * self._step,
            )

    def steady(self) -> "Sample":
        """Half the limit, for flat memory: ``add`` leaves anything from half to all of it."""
        share = min(1, _SAMPLE_CHARACTERS / 2 / max(1, sum(map(len, self.texts))))
        kept = np.linspace(0, len(self.texts) - 1, math.ceil(share * len(self.texts)), dtype=int)
        steady = copy(self)
        steady.texts, steady.entries = (
            [self.texts[i] for i in kept],
            [self.entries[i] for i in kept],
        )
        return steady


def by_script(texts: Sequence[str]) -> ChosenFeatures:
    """Every kind of term, with character n-grams as long as suit the script."""
    starts = [text[:_SCRIPT_CHARACTERS] for text in texts[:: len(texts) // _SCRIPT_ROWS + 1]]
    joined = "".join("".join(starts).split())
    for script, lengths in _NGRAMS.items():
        if len(script.findall(joined)) > _SCRIPT_SHARE * len(joined):
            return ChosenFeatures(char_ngrams=lengths)
    return ChosenFeatures(char_ngrams=_ALPHABETIC_NGRAMS)


def choose_features(job: Job, sample: Sample) -> ChosenFeatures:
    """The kinds of terms. Of a table, it also chooses the columns."""
    features = _choose_kinds(job, sample)
    if job.columns.apart and job.settings.early_stopping:
        _choose_columns(job, sample, features)
    return features


def _choose_kinds(job: Job, sample: Sample) -> ChosenFeatures:
    everything = by_script(sample.texts)
    are_short = sample.characters < _SHORT_TEXT * sample.rows
    # Copies would be held out from each other.
    distinct = dict(zip(sample.texts, job.labels.codes(sample.entries), strict=True))
    if (are_short and sample.characters < _CHEAP_CHARACTERS) or len(distinct) < _ROWS_FOR_A_TRIAL:
        return everything

    score = _trials(job, list(distinct), np.array(list(distinct.values())), everything)
    cost = sample.characters * max(1, job.targets.n_outputs / _MANY_CLASSES)
    words, pairs, ngrams = map(score, (WORD, PAIR, KIND_BITS))
    price = max(-_CLEARLY_BETTER, _NGRAMS_MUST_EARN * math.log2(cost / _CHEAP_CHARACTERS))
    # Pairs earn more on all the rows than on a sample, so they have the benefit of the doubt.
    features = replace(everything, ngrams=(1, 1)) if words > pairs + _CLEARLY_BETTER else everything
    return features if ngrams > pairs + price else replace(features, char_ngrams=None)


def _trials(
    job: Job, texts: list[str], codes: Array, features: ChosenFeatures
) -> Callable[[int], float]:
    """A function that gives a quick held-out score with the kinds of terms up to a given one."""
    keys, matrix = keyed_matrix(job, texts, Plan.of(features))
    weights, given = job.weights[codes], job.settings
    settings = Settings(l2="auto", random_state=given.random_state, n_jobs=given.n_jobs)

    def score(last_kind: int) -> float:
        columns = np.flatnonzero(keys.keys & KIND_BITS <= last_kind)
        if not len(columns) or not weights.any():
            return 0.0
        rows = Rows(matrix[:, columns], codes, weights)
        scale = partial(scale_of, job, rows, keys.keys[columns])
        return trial_score(settings, rows, job.targets, scale)

    return score


def _choose_columns(job: Job, sample: Sample, features: ChosenFeatures) -> None:
    """Put in ``job.left_out`` the columns of a table without which held-out rows score better.

    A column of many values that say nothing is learnt by heart, at the cost of the others.
    """
    distinct = dict(zip(sample.texts, job.labels.codes(sample.entries), strict=True))
    texts, codes = list(distinct), np.array(list(distinct.values()))
    columns = split_columns(texts)
    suspects = [i for i, cells in enumerate(columns) if len(set(cells)) > _VALUES_OF_A_CATEGORY]
    if len(columns) < 2 or not suspects or len(texts) < _ROWS_FOR_A_TRIAL:
        return

    def score(left_out: list[int]) -> float:
        return _trials(job, without(left_out, texts), codes, features)(KIND_BITS)

    best = score([])
    for suspect in suspects:
        if (found := score([*job.left_out, suspect])) > best + _CLEARLY_BETTER:
            best, job.left_out = found, [*job.left_out, suspect]


def without(columns: list[int], texts: Sequence[str]) -> list[str]:
    """A table's rows with those columns emptied."""
    if not columns:
        return list(texts)
    return [
        join_cells("" if i in columns else cell for i, cell in enumerate(split_cells(text)))
        for text in texts
    ]


def scale_of(job: Job, rows: Rows, keys: Array, subset: Array) -> Array:
    """The keys' factors, as a subset of the rows gives them."""
    counts = presence(rows.matrix, rows.labels, job.labels, subset)
    least = min(least_frequency(len(rows.labels)), counts.max())
    return column_scale(counts, len(subset), keys, max(1, least))
