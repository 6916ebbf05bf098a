"""From texts to tf-idf rows, for explicit ``Features``. They equal scikit-learn's."""

import re
import unicodedata
from array import array
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_bilevel.text.features._characters import with_marks_ordered
from torch_bilevel.text.features._murmur import murmur3
from torch_bilevel.text.features._options import Features
from torch_bilevel.text.features._terms import Words, in_column
from torch_bilevel.text.reading import split_cells

_WORD = re.compile(r"\w\w+")
_SPACE_BETWEEN_WORDS = bytes(c if re.match(r"\w", chr(c), re.ASCII) else 32 for c in range(256))


def _normalise(text: str) -> str:
    if text.isascii():
        return text.lower()
    # JSON can spell half of a surrogate pair, which could be neither hashed nor saved.
    text = text.encode("utf-8", "replace").decode()
    if not unicodedata.is_normalized("NFC", text):
        text = unicodedata.normalize("NFC", with_marks_ordered(text, "NFD"))
    return text.lower()


def _normalise_spaces(text: str) -> str:
    return " ".join(_normalise(text).split())


def _words(text: str) -> list[str]:
    if not text.isascii():
        return _WORD.findall(text)
    # The same words as the pattern finds, in a third of the time.
    return [w for w in text.encode().translate(_SPACE_BETWEEN_WORDS).decode().split() if len(w) > 1]


def analyser(features: Features) -> Callable[[str], list[str]]:
    """From a text to its terms."""
    lengths = range(features.ngrams[0], features.ngrams[1] + 1)

    def of_characters(text: str) -> list[str]:
        text = _normalise_spaces(text)
        return [text[i : i + n] for n in lengths for i in range(len(text) - n + 1)]

    def of_words(text: str) -> list[str]:
        words = _words(_normalise(text))
        terms: list[str] = []
        for n in lengths:
            shifted = (words[i:] for i in range(n))
            terms += words if n == 1 else map(" ".join, zip(*shifted, strict=False))
        return terms

    of_cell = of_characters if features.characters else of_words

    def of_row(text: str) -> list[str]:
        first, *others = split_cells(text)
        terms = of_cell(first)
        for column, cell in enumerate(others, 1):
            terms += (in_column(column, term) for term in of_cell(cell))
        return terms

    return of_row


def shown_terms(features: Features, text: str) -> list[tuple[str, str]]:
    """Each term of a text, and what an explanation calls it: a character n-gram, by its word."""
    terms = analyser(features)(text)
    if not features.characters:
        return list(zip(terms, terms, strict=True))
    lengths = range(features.ngrams[0], features.ngrams[1] + 1)
    shown: list[str] = []
    for column, cell in enumerate(map(_normalise_spaces, split_cells(text))):
        words = Words(cell, [match.span() for match in re.finditer(r"\S+", cell)])
        named = cache(partial(in_column, column))  # a long word is not copied for each n-gram
        spans = ((i, i + n) for n in lengths for i in range(len(cell) - n + 1))
        shown += (named(words.showing(*span)) for span in spans)
    return list(zip(terms, shown, strict=True))


class _Vocabulary(dict[str, int]):
    """Numbers terms in the order that they are met."""

    def __missing__(self, term: str) -> int:
        self[term] = len(self)
        return len(self) - 1


class _KnownTerms(dict[str, int]):
    """Gives every other term the number after the last."""

    def __missing__(self, term: str) -> int:
        return len(self)


def _count(features: Features, texts: Iterable[str], numbers: dict[str, int]) -> sparse.csr_matrix:
    """What ``CountVectorizer`` counts, without its slow Python loop over every term."""
    columns, starts = array("i"), [0]
    for terms in map(analyser(features), texts):
        columns.fromlist(list(map(numbers.__getitem__, terms)))
        starts.append(len(columns))
    ones = np.ones(len(columns), np.float32)
    counts = sparse.csr_matrix((ones, columns, starts), shape=(len(starts) - 1, len(numbers) + 1))
    counts.sum_duplicates()
    return counts


def _renumber(counts: sparse.csr_matrix, numbers: NDArray[Any], width: int) -> sparse.csr_matrix:
    parts = counts.data, numbers[counts.indices], counts.indptr
    return sparse.csr_matrix(parts, shape=(counts.shape[0], width))


def learn_terms(
    features: Features, batches: Iterable[Iterable[str]]
) -> tuple[list[str], sparse.csr_matrix]:
    """The vocabulary of some texts in sorted order, and their counts."""
    vocabulary = _Vocabulary()
    parts = [_count(features, texts, vocabulary) for texts in batches]
    terms = sorted(vocabulary)
    ranks = np.argsort([vocabulary[term] for term in terms]).astype(np.int32)
    return terms, sparse.vstack([_renumber(part, ranks, len(terms)) for part in parts], "csr")


def buckets_of(features: Features, terms: Iterable[str]) -> NDArray[np.int32]:
    """Each term's bucket, as in ``HashingVectorizer``."""
    assert features.hash_bits is not None
    hashes = murmur3([term.encode() for term in terms]).astype(np.int64)
    return np.asarray(np.abs(hashes) % 2**features.hash_bits, dtype=np.int32)


def raw_rows(features: Features | None, inputs: Any) -> sparse.csr_matrix:
    """Rows whose columns need no vocabulary: hashed counts, or vectors as they are."""
    if features is None:
        return sparse.csr_matrix(inputs, dtype=np.float32)
    assert features.hash_bits is not None
    vocabulary = _Vocabulary()
    counts = _count(features, inputs, vocabulary)
    counts = _renumber(counts, buckets_of(features, vocabulary), 2**features.hash_bits)
    counts.sum_duplicates()
    return counts


def inverse_frequencies(
    features: Features | None, frequencies: NDArray[Any], rows: int
) -> NDArray[np.float32] | None:
    if features is None or not features.idf:
        return None
    return np.asarray(1 + np.log((1 + rows) / (1 + frequencies)), dtype=np.float32)


@dataclass
class Space:
    """The features met in training. Others are dropped, before a row is scaled to unit length.

    They are ``terms``, or else the ``indices`` of hash buckets or of an svmlight file. Keeping only
    the indices in use makes a model's size independent of the largest one.
    """

    features: Features | None
    terms: Sequence[str] | None
    indices: NDArray[np.int32] | None
    idf: NDArray[np.float32] | None

    def __len__(self) -> int:
        known = self.terms if self.indices is None else self.indices
        assert known is not None
        return len(known)

    @cached_property
    def _numbers(self) -> _KnownTerms:
        return _KnownTerms((term, number) for number, term in enumerate(self.terms or ()))

    def transform(self, inputs: Any) -> sparse.csr_matrix:
        if self.features is not None and self.terms is not None:
            return self.weigh(_count(self.features, inputs, self._numbers)[:, : len(self)])
        return self.weigh(self.compact(raw_rows(self.features, inputs)))

    def columns_of(self, terms: list[str]) -> list[int]:
        """Each term's column, or ``len(self)`` for one that training did not meet."""
        assert self.features is not None
        if self.indices is None:
            return [self._numbers[term] for term in terms]
        buckets = buckets_of(self.features, terms)
        columns = np.searchsorted(self.indices, buckets).clip(max=len(self) - 1)
        return list(np.where(self.indices[columns] == buckets, columns, len(self)))

    def compact(self, raw: sparse.csr_matrix) -> sparse.csr_matrix:
        """Renumber the columns in use from 0."""
        assert self.indices is not None
        columns = np.searchsorted(self.indices, raw.indices).clip(max=len(self) - 1)
        known = self.indices[columns] == raw.indices
        starts = np.concatenate([[0], np.cumsum(known)])[raw.indptr]
        return sparse.csr_matrix(
            (raw.data[known], columns[known], starts), shape=(raw.shape[0], len(self))
        )

    def weigh(self, counts: sparse.csr_matrix) -> sparse.csr_matrix:
        """Turn counts into tf-idf, in place."""
        counts.sort_indices()
        if self.features is None:
            return counts
        counts.data[:] = 1 if self.features.binary else 1 + np.log(counts.data)
        if self.idf is not None:
            counts.data *= self.idf[counts.indices]
        sizes = np.diff(counts.indptr)
        squares = np.add.reduceat(counts.data**2, counts.indptr[:-1][sizes > 0], dtype=np.float64)
        counts.data /= np.repeat(np.sqrt(squares), sizes[sizes > 0])
        return counts
