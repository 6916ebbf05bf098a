"""The header and the rows of Weka's ARFF, dense or sparse."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from torch_bilevel.text.reading._errors import BadRows, DataError, count_of, quote
from torch_bilevel.text.reading._source import Source

_QUOTED = r"""'[^'\\]*(?:\\.[^'\\]*)*'|"[^"\\]*(?:\\.[^"\\]*)*\""""
_VALUE = re.compile(
    rf" *(?! )({_QUOTED}|[^'\" ,\t](?:[^,\t%]|(?<! )%)*|) *(,\s*|\t+(?:,\s*)?|%.*|$)", re.DOTALL
)
_INDEX = re.compile(r"\s*([0-9]{1,9})\s+")
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)(.+)", re.IGNORECASE | re.DOTALL)
_WEIGHT = re.compile(r",\s*\{[-+.\deE ]+\}$")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}
_NUMERIC, _TEXTUAL = ("numeric", "real", "integer"), ("string", "date")


class Attribute(NamedTuple):
    """``values`` are those of a nominal attribute, with their positions."""

    name: str
    kind: str
    values: dict[str, int]

    @property
    def omitted(self) -> str:
        """What a sparse row means by leaving it out."""
        return next(iter(self.values), "0" if self.kind == "numeric" else "")


def _unquoted(token: str) -> str:
    if token.startswith(("'", '"')):
        return re.sub(r"\\(.)", lambda found: _ESCAPES.get(found[1], found[1]), token[1:-1])
    return "" if token.strip() == "?" else token.strip()


def _values(text: str, place: str, sparse: bool = False) -> dict[int, str]:
    """The values of a row or of a nominal attribute, by position."""
    values: dict[int, str] = {}
    position = 0
    while True:
        index = len(values)
        if sparse:
            if not (found := _INDEX.match(text, position)) or int(found[1]) in values:
                raise DataError(f"{place}: expected a new index at {quote(text[position:])}")
            index, position = int(found[1]), found.end()
        if not (found := _VALUE.match(text, position)):
            raise DataError(f"{place}: a quote is not closed rightly at {quote(text[position:])}")
        values[index], position = _unquoted(found[1]), found.end()
        if not found[2].startswith((",", "\t")) or (sparse and position == len(text)):
            return values


def _attribute(line: str, place: str) -> Attribute:
    found = _ATTRIBUTE.match(line)
    if found is None:
        raise DataError(f"{place}: expected @attribute, a name and a type, not {quote(line)}")
    name, kind = _unquoted(found[1]), found[2].strip()
    if kind.startswith("{") and "}" in kind:
        values = dict.fromkeys(_values(kind[1 : kind.rindex("}")].strip(), place).values())
        return Attribute(name, "nominal", {value: i for i, value in enumerate(values)})
    if kind.lower().startswith(_NUMERIC):
        return Attribute(name, "numeric", {})
    if kind.lower().startswith(_TEXTUAL):
        return Attribute(name, "string" if kind[0] in "sS" else "date", {})
    raise DataError(f"{place}: attributes of the type {quote(kind)} cannot be read")


class Arff:
    def __init__(self, source: Source) -> None:
        self.source, self.relation = source, ""
        self.attributes: list[Attribute] = []
        for number, line in self._lines():
            if line[:9].lower() == "@relation":
                self.relation = line[9:]
            elif line[:5].lower() == "@data" and self.attributes:
                self._data_line = number
                return
            else:
                self.attributes.append(_attribute(line, source.at(number)))
        raise DataError(f"{source.name}: this ARFF file has no @data line")

    def _lines(self) -> Iterator[tuple[int, str]]:
        stripped = enumerate(map(str.strip, self.source.lines()), 1)
        return ((number, line) for number, line in stripped if line and line[0] != "%")

    def rows(self, bad_rows: BadRows) -> Iterator[tuple[int, dict[int, str]]]:
        """Each row's line, and the values that it gives. A missing value is empty."""
        for number, line in self._lines():
            if number > self._data_line:
                try:
                    yield number, self._row(line, self.source.at(number))
                except DataError as error:
                    bad_rows.add(error)

    def _row(self, line: str, place: str) -> dict[int, str]:
        width = len(self.attributes)
        line = _WEIGHT.sub("", line) if line.endswith("}") else line
        if line.startswith("{") and line.endswith("}"):
            inner = line[1:-1].strip()
            values = _values(inner, place, sparse=True) if inner else {}
            if max(values, default=0) >= width:
                raise DataError(f"{place}: there is no attribute {max(values)}")
        else:
            values = _values(line, place)
            if len(values) != width:
                found = count_of(len(values), "value")
                raise DataError(f"{place}: {found}, but {count_of(width, 'attribute')}")
        return values
