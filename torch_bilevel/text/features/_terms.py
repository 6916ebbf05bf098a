"""The terms of ``ChosenFeatures``, in plain Python: their definition, and the quick way to start.

``_kernels`` computes the same, far faster once Numba is loaded. A term is known by a
31-bit key: a hash of its characters, with its kind in the two lowest bits. Its value in a row is

    share of its kind · (1 + log count) / √(the text's terms of that kind)

which depends on the text alone, so a model need store no term that has no weight.
"""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from torch_bilevel.text.features._characters import (
    IGNORED,
    LETTER,
    MARK,
    SPACE,
    SYMBOL,
    UNSPACED,
    classify,
    normalise,
)
from torch_bilevel.text.features._options import ChosenFeatures

# The two longest lengths of n-gram are LONG. Nearly any text holds some known SHORT one.
WORD, PAIR, SHORT, LONG = range(4)
KIND_BITS = 3  # as a mask
SHARES = 0.58, 0.41, 0.7, 0.7  # the squares of a word's, a pair's and an n-gram's sum to about 1
KEY_BITS = 31
LONGEST_NAME = 32

MULTIPLIER, WORD_SEED, NGRAM_SEED, EDGE = 0x9E3779B97F4A7C15, 0x2545F491, 0x4F6CDD1D, 0x61C88647
PAIR_SHIFT = 29
_WRAP = 2**64


class Plan(NamedTuple):
    """Features as plain numbers. A key keeps only the bits of ``mask``."""

    pairs: int
    shortest: int
    longest: int
    mask: int

    @classmethod
    def of(cls, features: ChosenFeatures, bits: int = KEY_BITS) -> "Plan":
        return cls(int(features.pairs), *(features.char_ngrams or (1, 0)), 2**bits - 1)


class Term(NamedTuple):
    """One occurrence, and where it is in the cleaned text."""

    key: int
    start: int
    stop: int


def clean(text: str) -> str:
    """The characters that count, with one space between words and at each end."""
    counted = (char for char, role in map(classify, normalise(text)) if role != IGNORED)
    return " ".join(["", *"".join(counted).split(), ""])


def _word_spans(cleaned: str) -> Iterator[tuple[int, int]]:
    roles = [classify(char)[1] for char in cleaned]
    stop = 0
    for start, role in enumerate(roles):
        if start >= stop and role != SPACE:
            joining = (MARK,) if role == SYMBOL else (MARK, LETTER)
            stop = start + 1
            while roles[stop] in joining:
                stop += 1
            yield start, stop


def _hash(state: int, characters: str) -> int:
    for char in characters:
        state = (state + ord(char)) * MULTIPLIER % _WRAP
    return state


def terms(cleaned: str, plan: Plan) -> list[Term]:
    def term(state: int, kind: int, start: int, stop: int) -> Term:
        return Term((state >> (64 - KEY_BITS)) & plan.mask & ~KIND_BITS | kind, start, stop)

    def pair(first: int, second: int, start: int, stop: int) -> Term:
        state = ((first ^ first >> PAIR_SHIFT) * MULTIPLIER + second) * MULTIPLIER % _WRAP
        return term(state, PAIR, start, stop)

    found = []
    last, last_start = EDGE, 0  # the first and last words pair with the text's edges
    for start, stop in _word_spans(cleaned):
        state = _hash(WORD_SEED, cleaned[start:stop])
        found.append(term(state, WORD, start, stop))
        if plan.pairs:
            found.append(pair(last, state, last_start, stop))
        last, last_start = state, start
    if plan.pairs and found:
        found.append(pair(last, EDGE, last_start, len(cleaned)))

    for start in range(len(cleaned) - 1):
        for length in range(plan.shortest, min(plan.longest, len(cleaned) - start) + 1):
            ngram = cleaned[start : start + length]
            if " " not in ngram[1:-1] and not ngram.isspace():
                kind = LONG if length >= plan.longest - 1 else SHORT
                found.append(term(_hash(NGRAM_SEED, ngram), kind, start, start + length))
    return found


def row(found: list[Term]) -> dict[int, float]:
    """Each key's value, in the order of first occurrence."""
    kinds = Counter(min(term.key & KIND_BITS, SHORT) for term in found)
    counts = Counter(term.key for term in found)
    return {
        key: SHARES[key & KIND_BITS]
        / math.sqrt(kinds[min(key & KIND_BITS, SHORT)])
        * (1 + math.log(count))
        for key, count in counts.items()
    }


def salt(column: int, plan: Plan) -> int:
    """The bits that are flipped in the keys of a table's column, to make its terms its own."""
    return (column * MULTIPLIER >> 32) & plan.mask & ~KIND_BITS


def in_column(column: int, term: str) -> str:
    """A term's name with its column's number. The first column's terms are a plain text's."""
    return f"{column}\t{term}" if column and term else term


def column_of(name: str) -> tuple[int, str]:
    """The reverse of ``in_column``. No term holds a tab."""
    column, _, term = name.rpartition("\t")
    return int(column or 0), term


def spelling(key: int, span: str) -> str:
    """A term for people: ``^`` and ``$`` are a text's edges, and ``*`` is the rest of a word."""
    opens, closes = span.startswith(" "), span.endswith(" ")
    if key & KIND_BITS < SHORT:
        return "^" * opens + span + "$" * closes
    if UNSPACED.search(span):
        return span.strip()
    return "*" * (not opens) + span.strip() + "*" * (not closes)


class Words:
    """A text's words, given as spans, to show character n-grams on."""

    def __init__(self, text: str, spans: list[tuple[int, int]]) -> None:
        self._text, self._spans = text, spans
        self._stops = [stop for _, stop in spans]
        self._words = {span: text[slice(*span)] for span in spans}  # one copy for all its n-grams

    def showing(self, start: int, stop: int) -> str:
        """The word that holds most of an n-gram. Where spaces mark no words, the n-gram itself."""
        ngram, first = self._text[start:stop], bisect_right(self._stops, start)
        near = self._spans[first : first + len(ngram)]
        if UNSPACED.search(ngram) or not near:
            return ngram.strip()
        return self._words[max(near, key=lambda span: min(span[1], stop) - max(span[0], start))]


def shown(cleaned: str, found: list[Term]) -> list[str]:
    """What an explanation calls each term. A pair with an edge counts for its word."""
    words = Words(cleaned, list(_word_spans(cleaned)))
    return [
        cleaned[start:stop].strip() if key & KIND_BITS < SHORT else words.showing(start, stop)
        for key, start, stop in found
    ]
