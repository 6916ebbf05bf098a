"""The formats, and which of them a file is in. Each module of ``_formats`` registers its own.

``_formats/lines.py`` is the shortest example.
"""

import pkgutil
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module

from torch_bilevel.text.reading._data import Data
from torch_bilevel.text.reading._errors import DataError, warn
from torch_bilevel.text.reading._request import Request
from torch_bilevel.text.reading._source import Source

_OTHERWISE = "csv"


@dataclass(frozen=True)
class Format:
    """A kind of file.

    Attributes:
        names: What the ``format`` option calls it.
        open: Reads enough of a file to describe it.
        magic: A pattern for the first bytes, which overrules the file's name.
        suffixes: Endings of the name, which overrule a text's look.
        recognises: Whether a text looks like this format.
        turn: Formats are asked in this order, so a surer sign takes a lower number.
        has_parts: Whether a path may go on into the file, to name one of its tables.
    """

    names: tuple[str, ...]
    open: Callable[[Source, Request], Data]
    magic: bytes | None = None
    suffixes: tuple[str, ...] = ()
    recognises: Callable[[Source, Request], bool] | None = None
    turn: int = 0
    has_parts: bool = False


@cache
def formats() -> dict[str, Format]:
    """The ``FORMAT`` of each module in ``_formats``, under each of its names."""
    plugins = import_module(f"{__package__}._formats")
    modules = pkgutil.iter_modules(plugins.__path__, f"{plugins.__name__}.")
    found = [getattr(import_module(module.name), "FORMAT", None) for module in modules]
    in_turn = sorted(filter(None, found), key=lambda each: each.turn)
    return {name: each for each in in_turn for name in each.names}


def _detect(source: Source, request: Request) -> Format:
    known = dict.fromkeys(formats().values())
    signs: list[Callable[[Format], object]] = [
        lambda each: each.magic and re.match(each.magic, source.head),
        lambda each: source.suffix in each.suffixes,
        lambda each: each.recognises and each.recognises(source, request),
    ]
    return next((each for sign in signs for each in known if sign(each)), formats()[_OTHERWISE])


def no_such_part(source: Source, request: Request) -> DataError:
    return DataError(f"{source.name}/{request.part}: no such file or folder")


def open_file(source: Source, request: Request) -> Data:
    if not source.head:
        raise DataError(f"{source.name}: the file is empty")
    name = request.format or (_OTHERWISE if request.delimiter else None)
    format = formats()[name] if name else _detect(source, request)
    if request.part is not None and not format.has_parts:
        raise no_such_part(source, request)
    data = format.open(source, request)
    if not source.was_decoded:
        return data
    decoding = source.decoding
    if decoding.remark:
        warn(f"{source.at(decoding.line)}: {decoding.remark}")
    elif decoding.codec != "utf-8":
        return replace(data, description=f"{data.description}; {decoding.codec}")
    return data
