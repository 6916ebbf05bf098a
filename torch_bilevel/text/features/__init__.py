"""From texts to rows. Users take the two kinds of features from :mod:`torch_bilevel.text`.

The other names here serve the rest of the package, and may change.
"""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from torch_bilevel._lazy import lazy_names as _lazy_names
from torch_bilevel.text.features._characters import SYLLABIC, UNSPACED
from torch_bilevel.text.features._options import ChosenFeatures, Features
from torch_bilevel.text.features._terms import (
    KEY_BITS,
    KIND_BITS,
    PAIR,
    SHORT,
    WORD,
    Plan,
    clean,
    column_of,
    in_column,
    row,
    shown,
    spelling,
    terms,
)
from torch_bilevel.text.features._tokeniser import Keys, in_batches, keyed_rows

__all__ = [
    "KEY_BITS",
    "KIND_BITS",
    "PAIR",
    "SHORT",
    "SYLLABIC",
    "UNSPACED",
    "WORD",
    "ChosenFeatures",
    "Features",
    "Keys",
    "Plan",
    "Space",
    "analyser",
    "buckets_of",
    "clean",
    "column_of",
    "in_batches",
    "in_column",
    "inverse_frequencies",
    "keyed_rows",
    "learn_terms",
    "raw_rows",
    "row",
    "shown",
    "shown_terms",
    "spelling",
    "terms",
]

if _TYPE_CHECKING:
    from torch_bilevel.text.features._tfidf import (
        Space,
        analyser,
        buckets_of,
        inverse_frequencies,
        learn_terms,
        raw_rows,
        shown_terms,
    )
else:
    # These import SciPy, which predicting with chosen features does not need.
    # Pickles of release 0.1.0 name `_KnownTerms`.
    __getattr__, __dir__ = _lazy_names(
        __name__, dict.fromkeys([*__all__, "_KnownTerms"], "._tfidf")
    )
