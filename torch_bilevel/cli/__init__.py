"""The ``torch-bilevel`` command."""

from torch_bilevel.cli._main import main

__all__ = ["main"]
