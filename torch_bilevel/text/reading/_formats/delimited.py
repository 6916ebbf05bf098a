"""CSV and its kin: which separator a file uses, and whether its quotes are syntax or text."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from torch_bilevel.text.reading import _limits
from torch_bilevel.text.reading._data import Data
from torch_bilevel.text.reading._errors import BadRows, DataError, quote, warn
from torch_bilevel.text.reading._formats.grid import (
    MAX_TITLE_ROWS,
    familiar_names,
    filled,
    grid_table,
)
from torch_bilevel.text.reading._formats.lines import open_lines
from torch_bilevel.text.reading._formats.quoting import DOUBLE, Quoting, find_quoting, parse
from torch_bilevel.text.reading._header import header_names
from torch_bilevel.text.reading._labels import canonical_label
from torch_bilevel.text.reading._options import option
from torch_bilevel.text.reading._registry import Format
from torch_bilevel.text.reading._request import Request
from torch_bilevel.text.reading._source import Source
from torch_bilevel.text.reading._table import Table, profiles
from torch_bilevel.text.reading._table_data import table_data

# A text is least likely to hold the first of these, so it wins a tie.
SEPARATORS = {"\t": "tab", "|": "bar", ";": "semicolon", ",": "comma"}
_BY_SUFFIX = {".csv": ",", ".tsv": "\t", ".tab": "\t", ".psv": "|"}
_NO_SEPARATOR = "\udfff"  # a lone surrogate, which decoded text cannot hold
_SAMPLE_CHARS, _SAMPLE_ROWS = 2**20, 500
_UNQUOTED_QUOTE = re.compile(r'(^|\t)[^"\t]+"')
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


def _first_lines(source: Source) -> list[str]:
    """By size and not by number, since one quoted field may run over thousands of lines."""
    lines, size = [], 0
    for line in source.lines():
        lines.append(line)
        size += len(line) + 10
        if size > _SAMPLE_CHARS and len(lines) >= 5:
            break
    return lines


def _sample_rows(lines: list[str], separator: str, quoting: Quoting | None) -> list[list[str]]:
    rows: list[list[str]] = []
    with suppress(csv.Error):
        rows.extend(
            islice(filter(filled, parse(lines, separator, quoting, strict=False)), _SAMPLE_ROWS)
        )
    return rows


class _Reading:
    """How much like a table the first lines look under one separator."""

    def __init__(self, lines: list[str], separator: str, suffix: str, request: Request) -> None:
        self.separator = separator
        self.quoting = find_quoting(list(filter(str.strip, lines[:_SAMPLE_ROWS])), separator)
        self.quoted_rows = _sample_rows(lines, separator, self.quoting)
        self.rows = max(
            self.quoted_rows,
            _sample_rows(lines, separator, None),
            key=lambda rows: _usual_width(rows)[1],
        )
        self.width, self.share = _usual_width(self.rows)
        self.regular = self.share >= 0.6
        self.expected = self.regular and separator in ("\t", _BY_SUFFIX.get(suffix))
        self.has_header = self._has_header(header_names(request))
        self.has_labels = self.regular and self._has_labels()

    def rank(self) -> tuple[float, ...]:
        return (
            self.has_header,
            self.share >= 0.95,
            self.regular,
            self.has_labels,
            self.expected,
            self.share,
        )

    def _has_header(self, names: frozenset[str]) -> bool:
        for number, row in enumerate(self.quoted_rows[:MAX_TITLE_ROWS]):
            heads_table = number == 0 and self.regular and len(row) == self.width
            is_split = not any("\t" in cell or len(cell) > 200 for cell in row)
            if is_split and familiar_names(row, names) >= (1 if heads_table else 2):
                return True
        return False

    def _has_labels(self) -> bool:
        rows = [
            [cell.strip() for cell in row[:20]] for row in self.rows[:100] if len(row) == self.width
        ]
        return any(
            column.categorical and not re.search('[\t|;,"]', "".join(column.values))
            for column in profiles(rows[1:] if len(rows) > 2 else rows, min(self.width, 20))
        )


def _usual_width(rows: list[list[str]]) -> tuple[int, float]:
    """The commonest number of cells above one, and the share of the rows that have it."""
    width, count = (Counter(len(row) for row in rows if len(row) > 1).most_common(1) or [(1, 0)])[0]
    return width, count / max(len(rows), 1)


class Delimited:
    """A text file read as a table. With no separator to be found, it has a single column."""

    def __init__(
        self, source: Source, request: Request, separator: str | None, quoted: bool | None
    ) -> None:
        self.source, self.request = source, request
        sample = _first_lines(source)
        hint = _EXCEL_HINT.fullmatch(sample[0]) if sample else None
        self._skipped = int(hint is not None)
        sample = sample[self._skipped :]
        separator = separator or (hint[1] if hint else None)
        readings = [_Reading(sample, s, source.suffix, request) for s in separator or SEPARATORS]
        best = max(readings, key=_Reading.rank)
        self._first_line = next((line.strip() for line in sample if line.strip()), "")
        self._is_one_line = len(sample) == 1
        self.separator, self._width, self._quoting = best.separator, best.width, best.quoting
        if separator is None and not self._is_table(best):
            self.separator, self._width, self._quoting = _NO_SEPARATOR, 1, DOUBLE
        self._seen: set[tuple[int, str]] = set()
        for row in best.quoted_rows:
            if not any("\n" in cell or "\r" in cell for cell in row):
                self._remember(row)
        self._checks_merges = quoted is None and self.separator == "\t"
        self.quoted = self._quotes_are_syntax() if quoted is None else quoted

    @property
    def is_plain_lines(self) -> bool:
        """Nothing suggests a table: no separator, no header, no such file name."""
        titled = self.request.header or self._starts_with_name()
        return self._width == 1 and not titled and self.source.suffix not in _BY_SUFFIX

    def _starts_with_name(self) -> bool:
        if self._is_one_line and self.source.suffix not in _BY_SUFFIX:
            return False
        return familiar_names([self._first_line.strip('"')], header_names(self.request)) > 0

    def _is_table(self, best: _Reading) -> bool:
        if best.has_header:
            return True
        if self._starts_with_name() or best.width == 1:
            return False
        if any(name.isdecimal() for name in (*self.request.text, self.request.id or "")):
            return True
        if self.request.labelled:
            return best.regular or self.source.suffix in _BY_SUFFIX or bool(self.request.label)
        # Texts to predict may come one to a line, and have a comma each by chance.
        line, separator = self._first_line, best.separator
        if separator != "\t" and line.count(separator) == line.count(f"{separator} ") > 0:
            return False
        cells = {cell for row in best.rows[:2] for cell in row if len(cell) < 100}
        first_row = cells | set(map(canonical_label, cells))
        numbered = len(best.rows) > 2 and all(row[0].isdecimal() for row in best.rows[1:])
        repeats = best.has_labels and len(best.rows) >= 10
        marked = best.separator == "\t" or (best.expected and best.share == 1)
        if not best.regular or marked or first_row & self.request.classes:
            return best.regular
        if numbered or repeats:
            warn(
                f"{self.source.name}: split the lines at each {SEPARATORS[separator]}; "
                f"if each line is one text, pass {option('format', 'lines')}"
            )
        return numbered or repeats

    def _lines(self) -> Iterator[str]:
        lines = self.source.lines()
        for _ in range(self._skipped):
            next(lines)
        return lines

    def _records(
        self, quoted: bool, bad_rows: BadRows | None = None
    ) -> Iterator[tuple[int, list[str], list[str]]]:
        """Each record's first line number, its cells, and the lines that it spans.

        A bad quote goes to ``bad_rows`` with its first line, and the lines after it are read anew.
        """
        span: list[str] = []
        again: list[str] = []
        start, size, unread = self._skipped + 1, 0, self._lines()

        def lines() -> Iterator[str]:
            nonlocal size
            while line := (again.pop() if again else next(unread, "")):
                span.append(line)
                size += len(line)
                if size > _limits.MAX_RECORD_CHARS:
                    raise _limits.record_too_long(self.source.at(start))
                yield line

        while True:
            try:
                for cells in parse(lines(), self.separator, self._quoting if quoted else None):
                    yield start, cells, span
                    start, size, span = start + len(span), 0, []
                return
            except csv.Error as error:
                if bad_rows is None:
                    raise self._bad_quote(start, error) from error
                bad_rows.add(self._bad_quote(start, error))
                again += span[:0:-1]
                start, size, span = start + 1, 0, []

    def _bad_quote(self, start: int, error: csv.Error) -> DataError:
        problem = "is never closed" if "end of data" in str(error) else "is closed in mid-field"
        message = (
            f"{self.source.at(start)}: a quote that opens a field {problem}; "
            "double the quotes inside a quoted field"
        )
        body = filter(str.strip, islice(self._lines(), start - self._skipped - 1, None))
        if (
            self.request.quoted
            and not self.request.bad_rows.skips
            and all(map(self._is_full, body))
        ):
            message += f", or pass {option('quoted', False)} if quotes are plain text"
        return _BadQuote(message)

    def _is_full(self, line: str) -> bool:
        return line.count(self.separator) == self._width - 1

    def _quotes_are_syntax(self) -> bool:
        """Decide over the whole file: one lone quote can swallow every row up to the next."""
        if self._width == 1:
            return self._single_column_is_quoted()
        if self._quoting != DOUBLE:
            return True
        started = has_quotes = False
        for number, line in enumerate(self._lines()):
            if self._is_full(line):
                cells = line.strip().split(self.separator)
                if (
                    not started
                    and len(cells) > 1
                    and all(re.fullmatch(r'\s*".*"\s*', cell) for cell in cells)
                ):
                    return True
                started = True
                has_quotes = has_quotes or '"' in line
            elif line.strip() and (started or number >= MAX_TITLE_ROWS):
                # The first field that needs quotes may come at any line.
                if not has_quotes:
                    self._quoting = find_quoting([line], self.separator, self._width)
                return True
        return not has_quotes or self._quoted_reading_is_better()

    def _single_column_is_quoted(self) -> bool:
        joined = quotes = 0
        try:
            for line, _, span in self._records(True):
                joined = line if len(span) > 1 else joined
                quotes += "".join(span).count('"') if span[0].startswith('"') else 0
        except _BadQuote:
            return False
        # One pair of quotes in a file of a kind that is seldom quoted may be two lone ones.
        seldom_quoted = self.source.suffix in (".tsv", ".tab", ".txt")
        if joined and quotes == 2 and seldom_quoted and not self.is_plain_lines:
            raise self._ambiguous(joined)
        return True

    def _quoted_reading_is_better(self) -> bool:
        """Every line is a whole row as it stands, and some hold quotes."""
        joins: list[tuple[int, list[str]]] = []
        started = False
        try:
            for line, cells, span in self._records(True):
                fits = len(cells) == self._width
                is_title = not (started or fits) and len(span) == 1 and line <= MAX_TITLE_ROWS
                started = started or fits
                if is_title or not all(self._is_full(part) for part in span if part.strip()):
                    continue
                if filled(cells) and not fits:
                    return False
                if len(span) > 1:
                    joins += [(line, span[:50])] if len(joins) < 50 else []
                elif self.separator == "\t" and _UNQUOTED_QUOTE.search(span[0]):
                    return False  # a writer that quotes would have quoted that field
                else:
                    self._remember(cells)
        except _BadQuote:
            return False
        swallowing = [line for line, span in joins if self._swallows_rows(span)]
        # Tab-separated files are often unquoted, and the others seldom: it takes more to be sure.
        if self.separator != "\t":
            doubts = swallowing
        elif swallowing:
            return False
        else:
            doubts = [line for line, _ in joins]
        if doubts:
            raise self._ambiguous(doubts[0])
        return True

    def _remember(self, cells: list[str]) -> None:
        if len(self._seen) < 100_000:
            self._seen.update((i, cell) for i, cell in enumerate(cells) if 0 < len(cell) < 50)

    def _swallows_rows(self, span: list[str]) -> bool:
        """Whether several lines of one record have a row's shape and a label seen elsewhere."""
        if len(span) == 1:
            return False
        rows = [line.rstrip("\r\n").split(self.separator) for line in span if self._is_full(line)]
        return sum(not self._seen.isdisjoint(enumerate(row)) for row in rows) > 1

    def _ambiguous(self, line: int) -> DataError:
        return DataError(
            f"{self.source.at(line)}: a quote joins lines that look like separate rows; pass "
            f"{option('quoted', True)} if they are one row, or {option('quoted', False)} if "
            "quotes are plain text"
        )

    def _grid(self) -> Iterator[tuple[int, list[str]]]:
        for line, cells, span in self._records(self.quoted, self.request.bad_rows):
            if self._checks_merges and self._swallows_rows(span):
                raise self._ambiguous(line)
            yield line, cells

    def table(self) -> Table:
        table = grid_table(self.source.name, self._grid, self.source.at, self.request)
        if len(table.names) == 1 and self.request.header is None and not self.request.labelled:
            # One column gives little to tell a name from a text, and a slip shifts all rows.
            first, is_table = quote(self._first_line), self.source.suffix in _BY_SUFFIX
            if not table.names[0] and re.fullmatch(r"\w+( \w+){0,3}", self._first_line):
                advice = option("header", True)
                warn(f"{table.name}: took {first} for a text; if it is a name, pass {advice}")
            elif table.names[0] and not is_table and self.source.suffix:
                advice = option("header", False)
                warn(f"{table.name}: took {first} for a name; if it is a text, pass {advice}")
        return table

    def describe(self) -> str:
        if self.separator == _NO_SEPARATOR:
            return "one column"
        quotes = "" if self.quoted else ", quotes as plain text"
        quotes += ", single quotes" * (self.quoted and self._quoting.mark == "'")
        return f"{SEPARATORS.get(self.separator, repr(self.separator))}-separated{quotes}"


class _BadQuote(DataError):
    pass


def is_plainly_a_table(source: Source, request: Request) -> bool:
    lines = _first_lines(source)
    readings = (_Reading(lines, separator, source.suffix, request) for separator in SEPARATORS)
    return any(each.has_header or each.has_labels or each.expected for each in readings)


def _open(source: Source, request: Request) -> Data:
    separator = request.delimiter or ("\t" if request.format == "tsv" else None)
    file = Delimited(source, request, separator, request.quoted)
    if file.is_plain_lines and request.format != "csv" and not request.delimiter:
        return open_lines(source, request)
    return table_data(file.describe(), file.table(), request)


FORMAT = Format(("csv", "tsv"), _open)
