"""The optimizers: one base class, and one file for each method."""

from torch_bilevel.optim import _isad, _model_based
from torch_bilevel.optim._base import BilevelOptimizer
from torch_bilevel.optim._irda import IRDA
from torch_bilevel.optim._irig import IRIG
from torch_bilevel.optim._irsmd import IRSMD, selection_powers
from torch_bilevel.optim._isad import *  # noqa: F403
from torch_bilevel.optim._model_based import *  # noqa: F403

__all__ = [
    "IRDA",
    "IRIG",
    "IRSMD",
    "BilevelOptimizer",
    "selection_powers",
]
__all__ += _isad.__all__
__all__ += _model_based.__all__
