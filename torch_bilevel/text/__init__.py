"""Text classification from files: the reader, the features, training and the saved model."""

from torch_bilevel.text._errors import DataError, DataWarning
from torch_bilevel.text._evaluation import ClassScore, Evaluation, evaluate
from torch_bilevel.text._features import Features
from torch_bilevel.text._model import TextModel
from torch_bilevel.text._reader import Reader, Rows, read
from torch_bilevel.text._training import train

__all__ = [
    "ClassScore",
    "DataError",
    "DataWarning",
    "Evaluation",
    "Features",
    "Reader",
    "Rows",
    "TextModel",
    "evaluate",
    "read",
    "train",
]
