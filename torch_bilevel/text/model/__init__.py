"""A trained model, its file, and running it over data.

Users take these from :mod:`torch_bilevel.text`. The other names serve the package, and may change.
"""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from torch_bilevel._lazy import lazy_names as _lazy_names
from torch_bilevel.text.model._by_key import KeyScorer
from torch_bilevel.text.model._evaluation import (
    ClassScore,
    Evaluation,
    Predictions,
    check_fit,
    evaluate,
    predictions,
)
from torch_bilevel.text.model._file import check_destination
from torch_bilevel.text.model._inputs import column_names, text_batches
from torch_bilevel.text.model._model import Explanation, History, TextModel
from torch_bilevel.text.model._scorer import Scorer

__all__ = [
    "ClassScore",
    "Evaluation",
    "Explanation",
    "History",
    "KeyScorer",
    "Predictions",
    "Scorer",
    "SpaceScorer",
    "TextModel",
    "check_destination",
    "check_fit",
    "column_names",
    "evaluate",
    "predictions",
    "text_batches",
]

if _TYPE_CHECKING:
    from torch_bilevel.text.model._by_space import SpaceScorer
else:
    # It imports SciPy, which predicting with chosen features does not need.
    __getattr__, __dir__ = _lazy_names(__name__, {"SpaceScorer": "._by_space"})
