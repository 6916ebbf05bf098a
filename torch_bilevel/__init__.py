"""Simple bilevel optimisation: among the minimisers of a loss, the best by an outer objective."""

import sys as _sys
from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from torch_bilevel import _moved
from torch_bilevel._lazy import lazy_names as _lazy_names

__version__ = "0.3.0"

_moved.install()
if "torch" in _sys.modules:
    # Importing it lets `torch.load` read a checkpoint into which a framework has copied groups.
    _import_module(f"{__name__}.geometry")

_SUBPACKAGES = ("cli", "geometry", "integrations", "linear", "nn", "optim", "text")

if _TYPE_CHECKING:
    from torch_bilevel._public import *  # noqa: F403
else:
    # Importing torch takes seconds, and the command line does not need it.
    __getattr__, __dir__ = _lazy_names(
        __name__, {**dict.fromkeys(_SUBPACKAGES), "__all__": "._public"}, others="._public"
    )
