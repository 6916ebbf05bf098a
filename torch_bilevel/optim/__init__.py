"""The optimizers: one base class, and one file for each method."""

from torch_bilevel.optim import _isad, _model_based
from torch_bilevel.optim._acsa import ACSA
from torch_bilevel.optim._base import BilevelOptimizer
from torch_bilevel.optim._certificate import Certificate
from torch_bilevel.optim._irda import IRDA
from torch_bilevel.optim._irig import IRIG
from torch_bilevel.optim._irsmd import IRSMD, selection_powers
from torch_bilevel.optim._isad import *  # noqa: F403
from torch_bilevel.optim._model_based import *  # noqa: F403
from torch_bilevel.optim._smoothness import estimate_smoothness

__all__ = [
    "ACSA",
    "IRDA",
    "IRIG",
    "IRSMD",
    "BilevelOptimizer",
    "Certificate",
    "estimate_smoothness",
    "selection_powers",
]
__all__ += _isad.__all__
__all__ += _model_based.__all__
