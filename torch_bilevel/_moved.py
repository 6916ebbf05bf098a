"""Where classes lived in earlier releases: a pickle names its class's private module."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# A module that is gone, and the one that now has its classes. Both are under `torch_bilevel.`.
MOVED: dict[str, str] = {
    "optim._acsa": "optim",
    "optim._certificate": "optim",
    "optim._irda": "optim",
    "optim._irig": "optim",
    "optim._irsmd": "optim",
    "optim._isad": "optim",
    "optim._isad._method": "optim",
    "optim._isad._operators": "optim.methods._isad._operators",
    "optim._isad._sampling": "optim.methods._isad._sampling",
    "optim._lazy": "optim.methods._irda._lazy",
    "optim._model_based": "optim",
    "optim._model_based._prox_linear": "optim",
    "optim._model_based._prox_point": "optim",
    "optim._model_based._smd": "optim",
    "optim._run": "optim.core._legacy",
    "optim.core._evaluation": "optim",
    "optim.core._run": "optim.core._legacy",
    "text._columns": "text.reading",
    "text._errors": "text.reading",
    "text._evaluation": "text.model",
    "text._features": "text.features",
    "text._model": "text.model",
    "text._reader": "text.reading",
    "linear._classifier": "linear.estimator",
    "linear._data": "nn._data",
    "linear._layer": "nn._layer",
}

_PREFIX = "torch_bilevel."


class _Finder:
    """Imports a module that is gone as one that looks its names up in their new home."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = import_module(_PREFIX + MOVED[module.__name__.removeprefix(_PREFIX)])

        def look_up(name: str) -> object:
            if name.startswith("__"):
                raise AttributeError(name)
            return getattr(home, name)

        vars(module)["__getattr__"] = look_up


def install() -> None:
    sys.meta_path.append(_Finder())
