"""A grid of cells, from a CSV file or a worksheet: where its table starts, and its header."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from torch_bilevel.text.reading import _limits
from torch_bilevel.text.reading._errors import DataError, Tally, count_of, listing, quote, warn
from torch_bilevel.text.reading._header import header_names
from torch_bilevel.text.reading._labels import NUMBER, canonical_label
from torch_bilevel.text.reading._options import option
from torch_bilevel.text.reading._request import Request
from torch_bilevel.text.reading._table import (
    NumberedRows,
    Table,
    name_key,
    profiles,
    take_sample,
    word_count,
)

GridRows = Callable[[], Iterator[tuple[int, list[str]]]]
MAX_TITLE_ROWS = 20


def filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _extent(cells: Sequence[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _usual(values: Sequence[int]) -> int:
    counts = Counter(values)
    return max(counts, key=lambda value: (counts[value], value))


def familiar_names(cells: Sequence[str], names: frozenset[str]) -> int:
    keys = {name_key(cell) for cell in cells if len(cell) < 200}
    # A name such as review_text, which no sentence looks like.
    compound = {key for key in keys if re.fullmatch(r"[a-z]+(_[a-z]+)+", key)}
    return sum(key in names or (key in compound and key.split("_")[-1] in names) for key in keys)


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "0", cell)


def _same_names(cells: Sequence[str], header: Sequence[str]) -> bool:
    return len(cells) == len(header) and all(
        len(cell) < len(name) + 9 and cell.strip().lower() == name.lower()
        for cell, name in zip(cells, header, strict=True)
    )


class _Layout:
    """Judges the first rows of a grid, blank ones left out."""

    def __init__(
        self, lines: list[int], rows: list[list[str]], request: Request, at: Callable[[int], str]
    ) -> None:
        self.lines, self.rows, self.request, self.at = lines, rows, request, at
        self.usual_filled = _usual([filled(row) for row in rows])
        self.guessed_header = False
        self.top = range(min(len(rows), MAX_TITLE_ROWS))

    def find(self) -> tuple[int, bool]:
        """The table's first row, and whether that is a header."""
        if self.request.header is not False:
            names = header_names(self.request)
            familiar = {i: familiar_names(self.rows[i], names) for i in self.top}
            for i in self.top:
                if familiar[i] >= 2 and familiar[i] > self._recurring(i):
                    return i, True
            starts = self._possible_starts()
            for i in starts:
                if familiar[i] and not self._recurring(i):
                    return i, True
            if self.request.header:
                return starts[-1], True
            for i in starts:
                # Passing over a row takes more evidence than a rare label can give.
                looks_like_names = all(word_count(cell) <= 3 for cell in self.rows[i])
                if (i == starts[-1] or looks_like_names) and self._unlike_the_rest(i):
                    above = self.rows[starts[-1] : i]
                    whole = above and all(filled(row) >= filled(self.rows[i]) for row in above)
                    if whole and not self.request.labelled:
                        raise self.doubt(i)  # with no classes to go by, they may be data
                    self.guessed_header = True
                    return i, True
        if self.usual_filled == 1:
            return 0, False
        return next((i for i in self.top if not self._is_title(i)), 0), False

    def _is_title(self, index: int) -> bool:
        """With no header below, a lone cell is a title only if unsplit or set off by a gap."""
        row, (line, *following) = self.rows[index], self.lines[index : index + 2]
        set_off = bool(following) and following[0] > line + 1 and not self._recurring(index)
        return len(row) == 1 or (set_off and _extent(row) == 1)

    def _possible_starts(self) -> list[int]:
        """Where a header could be, best first. The last is the first row as full as most."""
        if self.usual_filled == 1 and len(self.rows[0]) == 1:
            return [0]
        enough = max(min(self.usual_filled, 2), (self.usual_filled + 1) // 2)
        full = [i for i in self.top if filled(self.rows[i]) >= enough]
        first = next((i for i in full if _extent(self.rows[i]) >= self.usual_filled - 1), 0)
        if above := [i for i in range(first) if self._leaves_an_index_unnamed(i, first)]:
            return above[-1:]
        # Export details stand above a gap, and the names of groups above a fuller row.
        below_details = (
            i
            for i in full
            if i > first
            and (
                self.lines[i] > self.lines[i - 1] + 1
                or (i == first + 1 and filled(self.rows[i]) > filled(self.rows[first]))
            )
        )
        later = next(below_details, None)
        if (
            later is None
            or self._recurring(later)
            or any(map(self._recurring, range(first, later)))
        ):
            return [first]
        return [later, first]

    def _leaves_an_index_unnamed(self, index: int, first: int) -> bool:
        """Whether a row above the first full one is a header, as pandas and R write theirs."""
        row, below = self.rows[index], self.rows[first:]
        unnamed = [[other[i : i + 1] for other in below] for i, cell in enumerate(row) if not cell]
        counts_rows = any(
            len({cell for cells in column for cell in cells if cell.isdecimal()}) == len(below)
            for column in unnamed
        )
        if familiar_names(row, header_names(self.request)):
            return counts_rows or not row[0]
        return counts_rows and not row[0] and first == 1

    def _recurring(self, index: int) -> int:
        """How many cells come again further down their column, as labels do and names do not."""
        row = self.rows[index]
        below = [other for other in self.rows[index + 1 :] if not _same_names(other, row)]
        return sum(
            any(other[i : i + 1] == [cell] for other in below) for i, cell in enumerate(row) if cell
        )

    def _unlike_the_rest(self, index: int) -> bool:
        row = self.rows[index]
        below = [other for other in self.rows[index + 1 :] if other != row]
        pairs = [
            (c, p) for c, p in zip(row, profiles(below, len(row)), strict=True) if c and p.values
        ]
        cells = [cell for cell, _ in pairs]
        if len(cells) > 1 and cells == [str(i) for i in range(len(cells))]:
            return any(profile.wordy for _, profile in pairs)  # pandas numbers unnamed columns
        if any(NUMBER.fullmatch(cell) for cell, profile in pairs if profile.numeric):
            return False
        if any(c != _shape(c) and {_shape(c)} == set(map(_shape, p.values)) for c, p in pairs):
            return False  # one more of a column of IDs
        if any(canonical_label(cell) in self.request.classes for cell in cells):
            return False
        categories = [(cell, profile) for cell, profile in pairs if profile.categorical]
        if any(canonical_label(cell) in profile.distinct for cell, profile in categories):
            return False
        if any(profile.numeric for _, profile in pairs):
            return True
        name_for_prose = [
            word_count(c) <= 2 and p.words >= 2 * word_count(c) for c, p in pairs if p.words >= 2
        ]
        looks_like_names = bool(name_for_prose) and all(name_for_prose)
        # A value found nowhere else, above classes that nearly all repeat, is hardly a class.
        stands_out = len(row) > 1 and any(
            list(Counter(p.values).values()).count(1) <= len(p.values) / 50 for _, p in categories
        )
        one_word_each = len(below) >= 10 and all(word_count(cell) <= 1 for cell in cells)
        if stands_out and (one_word_each or (looks_like_names and len(below) >= 10)):
            return True
        if looks_like_names and len(row) > 1:
            warn(
                f"{self.at(self.lines[index])}: took {listing(cells)} for column names; "
                f"if they are data, pass {option('header', False)}"
            )
            return True
        if looks_like_names or (stands_out and len(below) >= 10):
            raise self.doubt(index)
        return False

    def doubt(self, index: int) -> DataError:
        cells = ", ".join(filter(None, self.rows[index]))
        return DataError(
            f"{self.at(self.lines[index])}: cannot tell whether {quote(cells, 60)} "
            f"is a header or data; pass {option('header', True)} or {option('header', False)}"
        )


def grid_table(
    name: str, grid: GridRows, at: Callable[[int], str], request: Request, ragged: bool = False
) -> Table:
    """``ragged`` says that a row may leave out its last empty cells, as in a worksheet."""
    stripped = ((line, [cell.strip() for cell in cells]) for line, cells in grid())
    sample, whole = take_sample(
        (row for row in stripped if any(row[1])), lambda row: sum(map(len, row[1])) + len(row[1])
    )
    if not sample:
        raise DataError(f"{name}: the file is empty")
    for line, cells in sample:
        if len(cells) > _limits.MAX_COLUMNS:
            raise DataError(f"{at(line)}: more than the limit of {_limits.MAX_COLUMNS:,} columns")
    lines, rows = [line for line, _ in sample], [cells for _, cells in sample]
    layout = _Layout(lines, rows, request, at)
    start, has_header = layout.find()
    if start:
        title = quote(next(cell for cell in rows[0] if cell))
        warn(f"{at(lines[0])}: skipped {count_of(start, 'row')} above the table, from {title}")

    header = rows[start] if has_header else None
    body = [row for row in rows[start:] if row != header]
    if header is None:
        widest = max(map(_extent, body))
        names = [""] * (widest if ragged else _usual([len(row) for row in body]))
        needed = min(widest, len(names))
    else:
        # R writes no name, not even an empty one, above its row numbers.
        numbered = body and all(_extent(r) > len(header) and r[0].isdecimal() for r in body)
        names = ["", *header] if numbered and len({r[0] for r in body}) == len(body) else header
        needed = _extent(names)
    width = len(names)
    # Where rows hold nothing but a text, a row of empty cells is an empty text.
    texts_alone = width == 1 or (not request.labelled and all(filled(row) == 1 for row in body))

    # The name of a column of classes does not come again as one of them.
    columns = profiles(body, width) if layout.guessed_header else []
    watched = [i for i, column in enumerate(columns) if column.categorical and not column.numeric]

    first_line, first_name = lines[start] + has_header, header[0].lower() if header else ""
    usual_width = width if needed == width and not watched else None

    def table_rows() -> NumberedRows:
        repeats = Tally("repeating the header, skipped")
        overflows = Tally("with cells beyond the named columns, which are ignored")
        empties = Tally("of empty cells, skipped, so with no prediction")
        gaps: list[int] = []
        for line, cells in grid():
            if line < first_line:
                continue
            # Most rows are whole, and their first cell shows that they are no blank and no header.
            if len(cells) == usual_width and not gaps:
                lead = cells[0].strip()
                if lead and lead[: len(first_name) + 1].lower() != first_name:
                    yield line, cells
                    continue
            if not any(map(str.strip, cells)):
                is_whole_row = texts_alone and cells == [""] * width
                if not is_whole_row:
                    # These count only if more rows follow.
                    gaps += [line] * (width == 1 or (len(cells) > 1 and not request.labelled))
                    continue
            for gap in gaps:
                if width == 1:
                    yield gap, [""]  # an empty text too
                else:
                    empties.add(at(gap))
            gaps.clear()
            if header and width > 1 and _same_names(cells, header):
                repeats.add(at(line))
                continue
            if any(names[i] and cells[i : i + 1] == [names[i]] for i in watched):
                raise layout.doubt(start)
            if not ragged and (len(cells) < needed or filled(cells[width:])):
                hint = "quote a text that holds the separator or a line break"
                problem = (
                    f"{at(line)}: {count_of(len(cells), 'field')} where the table has {needed}, "
                    f"in the row that starts {quote(cells[0], 20)}; {hint}"
                )
                request.bad_rows.add(DataError(problem))
                continue
            if len(cells) > needed and filled(cells[needed:]):
                overflows.add(at(line))
            yield line, cells + [""] * (width - len(cells))
        repeats.report()
        overflows.report()
        empties.report()

    return Table(name, names, table_rows, at, body, whole)
