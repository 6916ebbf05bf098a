"""What goes wrong with data, and how it is put into words."""

import unicodedata
import warnings
from collections.abc import Sequence

from torch_bilevel.text.reading._options import option


class DataError(ValueError):
    """A data or model file cannot be used. The message names the file, the line and the cause."""


class DataWarning(UserWarning):
    """A file was read, but something in it was skipped, guessed or looks like a mistake."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)


def printable(text: str) -> str:
    """Spell out the characters that could steer a terminal or reorder a line."""
    if text.isprintable():
        return text
    return "".join(ascii(char)[1:-1] if _steers(char) else char for char in text)


def _steers(char: str) -> bool:
    joiners = "\u200c\u200d"  # part of ordinary spelling in Persian, Hindi and emoji
    return unicodedata.category(char) in ("Cc", "Cf", "Cs", "Zl", "Zp") and char not in joiners


def quote(value: str, limit: int = 40) -> str:
    """A value from the data, short and safe enough for a one-line message."""
    return f"'{printable(value[:limit])}{'...' if len(value) > limit else ''}'"


def listing(values: Sequence[str], limit: int = 5) -> str:
    more = f" and {len(values) - limit:,} more" if len(values) > limit else ""
    return ", ".join(map(quote, values[:limit])) + more


def count_of(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class Tally:
    """Counts the rows with one oddity, to report them in a single warning."""

    def __init__(self, what: str) -> None:
        self.what = what
        self.count = 0
        self.first = ""

    def add(self, place: str) -> None:
        self.first = self.first or place
        self.count += 1

    def report(self) -> None:
        if self.count:
            first = " (this is the first)" if self.count > 1 else ""
            warn(f"{self.first}: {count_of(self.count, 'row')} {self.what}{first}")


class BadRows:
    """What becomes of a row that cannot be read: an error, or if ``skips`` is set a count."""

    def __init__(self, skips: bool = False) -> None:
        self.skips = skips
        self._causes: dict[str, None] = {}  # several passes meet the same row

    def add(self, error: DataError) -> None:
        if not self.skips:
            advice = f"to leave such rows out, pass {option('skip_bad_rows', True)}"
            raise type(error)(f"{error}; {advice}") from error
        self._causes[str(error)] = None

    def clear(self) -> None:
        self._causes.clear()

    def report(self) -> int:
        if count := len(self._causes):
            rows, first = count_of(count, "bad row"), next(iter(self._causes))
            warn(f"skipped {rows}{', first' * (count > 1)} at {first}")
        return count
