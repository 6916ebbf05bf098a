"""JSON Lines and JSON arrays, whose rows are objects, lists or bare texts."""

import json
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

from torch_bilevel.text.reading import _limits
from torch_bilevel.text.reading._data import Data
from torch_bilevel.text.reading._errors import DataError, quote
from torch_bilevel.text.reading._formats.grid import grid_table
from torch_bilevel.text.reading._formats.json_scanner import Values, scanning
from torch_bilevel.text.reading._formats.json_wrapped import find_wrapper
from torch_bilevel.text.reading._formats.records import Record, record_table
from torch_bilevel.text.reading._registry import Format, no_such_part
from torch_bilevel.text.reading._request import Request
from torch_bilevel.text.reading._source import Source
from torch_bilevel.text.reading._table import Table, cell_text
from torch_bilevel.text.reading._table_data import table_data

_START = re.compile(
    r'(\[\s*)?\{\s*"[^"\n]*"\s*:|\[\s*\]\s*$|(\[\s*){1,2}(-?[\d.]+\s*,\s*)*"[^\n]*"\s*[,\]]'
)
_START_CHARS = 2**12
_CONTAINERS: dict[type, str] = {Record: "an object", list: "a list"}


def _array(source: Source) -> Values:
    with scanning(source) as scanner:
        yield from scanner.items()
        if scanner.peek():
            raise scanner.error("expected nothing after the array")


def _sequence(source: Source, request: Request) -> Values:
    with scanning(source) as scanner:
        yield from scanner.sequence(request.bad_rows)


def _is_one_array(source: Source) -> bool:
    """An array of all the rows, and not the first of many lines that are each a list."""
    with scanning(source) as scanner:
        if scanner.peek() != "[":
            return False
        for count, (_, value) in enumerate(scanner.items()):
            if count == _limits.MAX_COLUMNS or (not count and isinstance(value, Record | list)):
                return True
        return not scanner.peek()


def _cell(value: object) -> str:
    if isinstance(value, list):
        return json.dumps(list(map(cell_text, value)), ensure_ascii=False)
    return "" if isinstance(value, Record) else cell_text(value)


def _table(
    source: Source, values: Callable[[], Values], request: Request, names: list[str] | None = None
) -> Table:
    def refuse(line: int, value: object, expected: str) -> None:
        found = _CONTAINERS.get(type(value)) or quote(cell_text(value))
        request.bad_rows.add(DataError(f"{source.at(line)}: expected {expected}, not {found}"))

    def records() -> Iterator[tuple[int, Record]]:
        for line, value in values():
            if isinstance(value, Record):
                yield line, value
            elif isinstance(value, str):
                yield line, Record([("text", value)])
            elif names and isinstance(value, list) and len(value) == len(names):
                yield line, Record(zip(names, value, strict=True))
            else:
                refuse(line, value, 'an object such as {"text": ..., "label": ...}')

    def grid() -> Iterator[tuple[int, list[str]]]:
        for number, (line, value) in enumerate(values(), 1):
            if isinstance(value, list):
                yield number, list(map(_cell, value))
            else:
                refuse(line, value, "a list like the first row")

    if names or not any(isinstance(value, list) for _, value in islice(values(), 1)):
        return record_table(source.name, records, source.at)
    return grid_table(source.name, grid, lambda row: f"{source.name}, row {row}", request)


def _has_an_object_a_line(source: Source) -> bool:
    return sum(line.startswith("{") for line in source.sample[1:]) > len(source.sample) / 2


def _open(source: Source, request: Request) -> Data:
    try:
        with scanning(source) as scanner:
            wrapper = find_wrapper(source, request) if scanner.peek() == "{" else None
    except DataError:
        if not (request.bad_rows.skips and _has_an_object_a_line(source)):
            raise
        wrapper = None  # it is the first row that is bad
    if wrapper is None:
        if request.part is not None:
            raise no_such_part(source, request)
        is_array = _is_one_array(source)
        values = partial(_array, source) if is_array else partial(_sequence, source, request)
        return table_data("JSON", _table(source, values, request), request)
    if (path := wrapper.choose(request)) is not None:
        table = _table(source, partial(wrapper.rows, path), request, wrapper.names)
        return table_data(f"JSON, the list {quote(path)}", table, request)
    records = wrapper.rearranged(request)
    table = record_table(source.name, lambda: enumerate(records, 1), source.at)
    return table_data("JSON", replace(table, at=lambda row: f"{source.name}, row {row}"), request)


def _recognises(source: Source, request: Request) -> bool:
    # A JSON array may be one very long line, so this looks at characters, not lines.
    with source.open_chunks() as read:
        start = read(_START_CHARS)[:_START_CHARS].lstrip("\ufeff").lstrip()
    return bool(_START.match(start)) and not source.is_named_table


FORMAT = Format(
    ("json", "jsonl"),
    _open,
    suffixes=(".json", ".jsonl", ".ndjson"),
    recognises=_recognises,
    turn=1,
    has_parts=True,
)
