"""What users hand to a model, checked: a sequence of texts, or a table of them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from torch_bilevel.text.reading import join_cells, listing, quote

_BATCH = 4096
_NO_SEQUENCES = bytes, bytearray, Mapping, Set


def column_names(inputs: Any) -> tuple[str, ...]:
    """A data frame's names, or none for anything else."""
    names = tuple(map(str, getattr(inputs, "columns", ())))
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(f"several columns are called {listing(twice)}")
    return names


def text_batches(
    inputs: Iterable[str] | Any, columns: Sequence[str] = (), size: int = _BATCH
) -> Iterator[list[str]]:
    """The texts, ``size`` at a time. Given ``columns``, each is those cells of a table's row."""
    if type(inputs) is not list:
        _check_container(inputs, columns)
    texts, done = _table_rows(inputs, columns) if columns else iter(inputs), 0
    while batch := list(islice(texts, size)):
        for text in batch:
            if not isinstance(text, str):
                row = done + next(i for i, each in enumerate(batch) if each is text)
                raise TypeError(f"expected texts, not {type(text).__name__}, at index {row}")
        done += len(batch)
        yield batch


def _check_container(inputs: Any, columns: Sequence[str]) -> None:
    if isinstance(inputs, str):
        raise TypeError("expected a list of texts, not one text")
    if hasattr(inputs, "columns"):
        if not columns:
            raise TypeError("the model was trained on one column of texts, not a table")
    elif getattr(inputs, "ndim", 1) > 1:
        raise TypeError("expected one column of texts, not a table, unless it is a DataFrame")
    # A dict would give its keys, and a set an order of its own.
    elif isinstance(inputs, _NO_SEQUENCES) or not hasattr(inputs, "__iter__"):
        raise TypeError(f"expected a sequence of texts, not {type(inputs).__name__}")


def _table_rows(table: Any, columns: Sequence[str]) -> Iterator[str]:
    if hasattr(table, "columns"):
        found = dict(zip(column_names(table), table.columns, strict=True))
        table = zip(*(table[name] for name in _picked(found, columns)), strict=True)
    for number, row in enumerate(table):
        if hasattr(row, "keys"):
            row = _picked({str(name): cell for name, cell in row.items()}, columns)
        elif isinstance(row, str) and len(columns) == 1:
            row = [row]
        elif not isinstance(row, tuple) or len(row) != len(columns):
            raise TypeError(
                f"the model reads the columns {listing(columns)}, so it takes a DataFrame, or a "
                f"dict or a tuple of them for each row; row {number} is neither"
            )
        yield join_cells(map(_cell, row, columns))


def _picked(found: Mapping[str, Any], columns: Sequence[str]) -> list[Any]:
    if lost := [name for name in columns if name not in found]:
        raise ValueError(f"the model also reads {listing(lost)}, which the table lacks")
    return [found[name] for name in columns]


def _cell(value: Any, column: str) -> str:
    """As a CSV file would hold it. A missing cell has no terms."""
    if isinstance(value, str | bool | np.bool_):
        return str(value)
    if value is None or type(value).__name__ in ("NAType", "NaTType") or str(value) == "nan":
        return ""
    # pandas makes floats of a column of whole numbers that has a gap.
    if isinstance(value, Real) and float(value).is_integer():
        return str(int(value))  # type: ignore[call-overload]
    if hasattr(value, "closed"):  # an interval, from pandas.cut
        return str(value)
    raise ValueError(
        f"the column {quote(column)} holds {value!r}, which is neither a text nor a category; "
        "leave the column out, or sort its values into a few groups"
    )
