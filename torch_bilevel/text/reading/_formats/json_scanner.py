"""JSON, decoded one value at a time so that the file need not fit in memory."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torch_bilevel.text.reading import _limits
from torch_bilevel.text.reading._errors import BadRows, DataError, quote
from torch_bilevel.text.reading._formats.records import Record
from torch_bilevel.text.reading._source import Source
from torch_bilevel.text.reading._table import Numeral

Values = Iterator[tuple[int, object]]  # each with its line

_BLOCK = 2**18
_LONGEST_LITERAL = 16
_CONTENT = re.compile(r"[^\s\ufeff]")
# Numbers keep their spelling, as in a CSV file. A tab or a CR within a string is text.
_DECODER = json.JSONDecoder(
    object_pairs_hook=Record, parse_int=str, parse_float=Numeral, strict=False
)


def _deeper_than(limit: int, value: object) -> bool:
    level = [value]
    for _ in range(limit + 1):
        containers = [item for item in level if isinstance(item, Record | list)]
        if not containers:
            return False
        level = [item[1] if isinstance(c, Record) else item for c in containers for item in c]
    return True


class Scanner:
    def __init__(self, source: Source, read: Callable[[int], str]) -> None:
        self.source, self.read = source, read
        self.buffer, self.position, self.line = "", 0, 1

    def _read_more(self) -> bool:
        rest = self.buffer[self.position :]
        if len(rest) > _limits.MAX_RECORD_CHARS:
            raise _limits.record_too_long(self.source.at(self.line))
        more = self.read(max(_BLOCK, len(rest)))
        if more:
            self.buffer, self.position = rest + more, 0
        return bool(more)

    def _advance(self, position: int) -> None:
        self.line += self.buffer.count("\n", self.position, position)
        self.position = position

    def peek(self) -> str:
        """The next character that is not white space, or nothing at the end."""
        while not (found := _CONTENT.search(self.buffer, self.position)):
            self._advance(len(self.buffer))
            if not self._read_more():
                return ""
        self._advance(found.start())
        return found[0]

    def take(self, char: str) -> bool:
        found = self.peek() == char
        self.position += found
        return found

    def error(self, problem: str) -> DataError:
        ahead = self.buffer[self.position : self.position + 21].partition("\n")[0]
        where = quote(ahead, 20) if ahead else "the end of the line"
        return DataError(f"{self.source.at(self.line)}: not valid JSON: {problem} at {where}")

    def _too_deep(self) -> DataError:
        limit = _limits.MAX_JSON_DEPTH
        return DataError(
            f"{self.source.at(self.line)}: nested deeper than the limit of {limit} levels"
        )

    def value(self) -> tuple[int, object]:
        is_container = self.peek() in ("{", "[")
        line = self.line
        while True:
            try:
                value, end = _DECODER.raw_decode(self.buffer, self.position)
                # A number may go on in the next block.
                if (
                    is_container
                    or end < len(self.buffer) - _LONGEST_LITERAL
                    or "\n" in self.buffer[end:]
                    or not self._read_more()
                ):
                    break
            except RecursionError:
                raise self._too_deep() from None
            except json.JSONDecodeError as error:
                near_end = error.pos > len(self.buffer) - _LONGEST_LITERAL
                if not ((near_end or "Unterminated" in error.msg) and self._read_more()):
                    start = self.position
                    self._advance(error.pos)
                    began = f" (in the record from line {line})" if self.line > line else ""
                    failure = self.error(error.msg.removesuffix(" at").lower() + began)
                    self.position, self.line = start, line
                    raise failure from error
        if end - self.position > _limits.MAX_RECORD_CHARS:
            raise _limits.record_too_long(self.source.at(line))
        count, span = self.buffer.count, (self.position, end)
        may_be_deep = count("{", *span) + count("[", *span) > _limits.MAX_JSON_DEPTH
        if may_be_deep and _deeper_than(_limits.MAX_JSON_DEPTH, value):
            raise self._too_deep()
        self._advance(end)
        return line, value

    def items(self) -> Values:
        """The values of the array that comes next."""
        self.take("[")
        while not self.take("]"):
            yield self.value()
            if not self.take(",") and self.peek() != "]":
                raise self.error("expected ',' or ']'")

    def keys(self) -> Iterator[str]:
        """The keys of the object that comes next. The caller takes each one's value."""
        self.take("{")
        while not self.take("}"):
            if self.peek() != '"':
                raise self.error("expected a name in double quotes")
            key = str(self.value()[1])
            if not self.take(":"):
                raise self.error("expected ':'")
            yield key
            if not self.take(",") and self.peek() != "}":
                raise self.error("expected ',' or '}'")

    def sequence(self, bad_rows: BadRows) -> Values:
        """The values from here to the end, as JSON Lines has them."""
        while self.peek():
            try:
                yield self.value()
            except DataError as error:
                bad_rows.add(error)
                self._skip_line()
            self.take(",")

    def _skip_line(self) -> None:
        while (end := self.buffer.find("\n", self.position)) < 0:
            self.position = len(self.buffer)
            if not self._read_more():
                return
        self._advance(end)


@contextmanager
def scanning(source: Source) -> Iterator[Scanner]:
    with source.open_chunks() as read:
        yield Scanner(source, read)
