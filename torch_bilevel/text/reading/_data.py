"""What every format comes down to: rows of a place, a text or a vector, and a label."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import NamedTuple

from torch_bilevel.text.reading._errors import DataError
from torch_bilevel.text.reading._options import option
from torch_bilevel.text.reading._request import Columns, Request

# A table's row travels as one string, with this between its cells, so that all that counts, sorts
# or stores texts serves tables too. Decoded text cannot hold a lone surrogate.
_CELL_BREAK = "\udffe\x1f"


def join_cells(cells: Iterable[str]) -> str:
    """A row as one text. Empty cells at its end are left off, so an empty row is an empty text."""
    kept = [cell.replace(_CELL_BREAK, " ").strip() for cell in cells]
    # pandas writes a column of whole numbers that has a gap as floats.
    kept = [cell[:-2] if cell[-2:] == ".0" and cell[:-2].isdecimal() else cell for cell in kept]
    while kept and not kept[-1]:
        kept.pop()
    return _CELL_BREAK.join(kept)


def split_cells(text: str) -> list[str]:
    return text.split(_CELL_BREAK)


def split_columns(texts: Sequence[str]) -> Sequence[Sequence[str]]:
    """The cells of each column. Plain texts are one column."""
    for text in texts:
        if _CELL_BREAK in text:
            return list(zip_longest(*map(split_cells, texts), fillvalue=""))
    return [texts]


class Vector(NamedTuple):
    """Increasing int32 indices and their float32 values."""

    indices: bytes
    values: bytes


# A label as the file has it. A tuple is a list in the file's own syntax, and "" is no label.
# Where no labels are read, the row's ID stands in its place.
Written = str | tuple[str, ...]
Row = tuple[str, str | Vector, Written]


@dataclass(frozen=True)
class Data:
    """An opened file. ``rows()`` starts a pass.

    Rows that are read as they arrive have ``is_ready``, which says whether the next has come.
    """

    name: str
    description: str
    rows: Callable[[], Iterator[Row]]
    holds_text: bool = True
    columns: Columns = field(default_factory=Columns)
    from_files: bool = False
    is_ready: Callable[[], bool] | None = None


def without_columns(request: Request, data: Data) -> Data:
    if request.text or request.label or request.id:
        text = "columns" if request.apart else "text"
        given = option(text if request.text else "label" if request.label else "id")
        raise DataError(
            f"{data.name}: this data ({data.description}) has no columns; leave out {given}"
        )
    return data
