"""A package's names that load on first use, so that a job imports only the libraries it needs."""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module


def lazy_names(
    package: str, homes: Mapping[str, str | None], others: str | None = None
) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """A package's ``__getattr__`` and ``__dir__``.

    ``homes`` has each name's module, relative to the package, or None for a subpackage. The module
    ``others`` supplies whatever is in its ``__all__``, and is imported to find that out.
    """
    namespace = vars(sys.modules[package])

    def other_names() -> list[str]:
        return import_module(others, package).__all__ if others else []

    def load(name: str) -> object:
        if name not in homes and (name.startswith("_") or name not in other_names()):
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        if (home := homes.get(name, others)) is None:
            return import_module(f".{name}", package)
        return namespace.setdefault(name, getattr(import_module(home, package), name))

    return load, lambda: sorted({*namespace, *homes, *other_names()})
