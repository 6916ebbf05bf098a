"""From a table and its chosen columns to rows."""

from collections.abc import Iterator

from torch_bilevel.text.reading import _limits
from torch_bilevel.text.reading._columns import Chooser
from torch_bilevel.text.reading._data import Data, Row, Written, join_cells
from torch_bilevel.text.reading._errors import DataError, listing, quote
from torch_bilevel.text.reading._labels import LABEL_PREFIX, canonical_label, flag_value
from torch_bilevel.text.reading._options import option
from torch_bilevel.text.reading._request import Columns, Request
from torch_bilevel.text.reading._table import Cells, Numeral, Table, Unusable, cell_text


class _Cells:
    """Reads the chosen cells of a row."""

    def __init__(self, chooser: Chooser) -> None:
        self.chooser = chooser

    def text(self, value: object, index: int, place: str) -> str:
        if type(value) is str:
            return value.strip()
        if isinstance(value, list):
            return " ".join(self.text(item, index, place) for item in value)
        if isinstance(value, bytes):
            try:
                value = value.decode()
            except UnicodeDecodeError:
                value = Unusable("holds bytes that are not UTF-8")
        if isinstance(value, tuple | dict):
            reason = value.reason if isinstance(value, Unusable) else "holds an object"
            raise DataError(f"{place}: {self.chooser.describe(index)} {reason}")
        return cell_text(value)

    def label(self, value: object, index: int, place: str) -> Written:
        if isinstance(value, list):
            if any(isinstance(item, list) and len(item) > 1 for item in value):
                raise DataError(f"{place}: {self.chooser.describe(index)} holds lists in a list")
            return tuple(self._one_label(item, index, place) for item in value)
        return self._one_label(value, index, place)

    def _one_label(self, value: object, index: int, place: str) -> str:
        written = self.text(value, index, place)
        is_typed = isinstance(value, Numeral | float)  # so its spelling means nothing
        return (canonical_label(written) or "") if is_typed else written

    def flagged(self, cells: Cells, indices: list[int], place: str) -> Written:
        """The names of the columns that hold a 1."""
        names = []
        for index in indices:
            written = self.text(cells[index], index, place)
            flag = flag_value(written)
            if flag is None:
                raise DataError(
                    f"{place}: {self.chooser.describe(index)} is one of several label columns, "
                    f"so it should hold 0 or 1, not {quote(written)}"
                )
            if flag:
                names.append(self.chooser.title(index))
        return tuple(names)


def _are_apart(request: Request) -> bool:
    return request.apart or request.trained.apart


def _describe(kind: str, chooser: Chooser, text: list[int], labels: list[int]) -> str:
    description = f"{kind}{'' if any(chooser.table.names) else ', no header'}; "
    joint = " and " if _are_apart(chooser.request) else " + "
    description += f"text from {joint.join(map(chooser.describe, text))}"
    if len(labels) > 1:
        description += f", labels from the columns {listing(list(map(chooser.title, labels)))}"
    elif labels:
        description += f", label from {chooser.describe(labels[0])}"
    if unread := chooser.unread_texts(text, labels):
        names = ", ".join(map(chooser.describe, unread))
        every = ",".join(str(index + 1) for index in sorted(text + unread))
        description += f"; to read {names} too, pass {option('columns', every)}"
    return description


def table_data(kind: str, table: Table, request: Request) -> Data:
    if not table.sample and request.labelled:
        raise DataError(f"{table.name}: the file has a header but no rows")
    chooser = Chooser(table, request)
    text, labels = chooser.choose()
    label = labels[0] if len(labels) == 1 else None
    read = _Cells(chooser)

    first, apart = text[0], _are_apart(request)

    def row(place: str, cells: Cells) -> Row:
        if len(text) == 1:
            content = read.text(cells[first], first, place)
        else:
            parts = (read.text(cells[i], i, place) for i in text)
            content = join_cells(parts) if apart else " ".join(filter(None, parts))
        if len(content) > _limits.MAX_RECORD_CHARS:
            raise _limits.record_too_long(place)
        if chooser.id is not None:
            return place, content, read.text(cells[chooser.id], chooser.id, place)
        if label is None:
            return place, content, read.flagged(cells, labels, place) if labels else ""
        if type(cell := cells[label]) is not str:
            return place, content, read.label(cell, label, place)
        if cell.count(LABEL_PREFIX) > 1:
            return place, content, tuple(p.strip(" ,;|") for p in cell.split(LABEL_PREFIX)[1:])
        return place, content, cell.strip()

    def rows() -> Iterator[Row]:
        for number, cells in table.rows():
            try:
                yield row(table.at(number), cells)
            except DataError as error:
                request.bad_rows.add(error)

    title = None if label is None else chooser.title(label)
    columns = Columns(tuple(map(chooser.title, text)), title, len(table.names), apart=apart)
    return Data(table.name, _describe(kind, chooser, text, labels), rows, columns=columns)
