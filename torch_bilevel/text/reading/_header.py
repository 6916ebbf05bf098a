"""The names of columns: the familiar ones, and the column that a name or a number means."""

import re
from collections.abc import Sequence

from torch_bilevel.text.reading._errors import DataError, quote
from torch_bilevel.text.reading._options import option
from torch_bilevel.text.reading._request import Request
from torch_bilevel.text.reading._table import name_key

TEXT_NAMES = frozenset(
    {"text", "texts", "body", "comment", "content", "description", "document", "message"}
    | {"phrase", "review", "sentence", "tweet", "utterance"}
)
LABEL_NAMES = frozenset(
    {"label", "labels", "category", "class", "intent", "polarity", "sentiment", "tag"}
    | {"target", "topic", "y"}
)
LABEL_WORDS = LABEL_NAMES - {"y"}  # that give away a longer name
_RANGE = re.compile(r"(\d+)-(\d+)")


def header_names(request: Request) -> frozenset[str]:
    """The cells that give a header row away."""
    given = [*request.text, request.label or "", request.id or ""]
    parts = [part for name in given for part in name.split(",")]
    named = [*given, *parts, *request.trained.text, request.trained.label]
    keys = {name_key(name) for name in named if name and not name.isdecimal()}
    return TEXT_NAMES | LABEL_NAMES | keys


class Header:
    """A table's columns. Where they have no names, messages show their first row."""

    def __init__(self, file: str, names: list[str], first_row: Sequence[str] = ()) -> None:
        self.file, self.names, self._first_row = file, names, first_row
        self.keys = [name_key(name) for name in names]

    def title(self, index: int) -> str:
        """What finds this column again."""
        unique = self.keys[index] and self.keys.count(self.keys[index]) == 1
        return self.names[index] if unique else str(index + 1)

    def describe(self, index: int) -> str:
        name = self.names[index]
        return quote(name) if name else f"column {index + 1}"

    def error(self, problem: str) -> DataError:
        columns = [
            f"{i + 1} {quote(name)}"
            if name
            else f"{i + 1} (starts {quote(''.join(self._first_row[i : i + 1]), 20)})"
            for i, name in enumerate(self.names[:30])
        ]
        return DataError(f"{self.file}: {problem}; the columns are {', '.join(columns)}")

    def find_all(self, names: str) -> list[int]:
        """The columns of a name, a number, a range such as 3-8, or a list of these."""
        found: dict[int, None] = {}
        for name in [names] if name_key(names) in self.keys else names.split(","):
            ends = _RANGE.fullmatch(name.strip()) if name_key(name) not in self.keys else None
            first, last = sorted(map(self.find, ends.groups() if ends else (name, name)))
            found.update(dict.fromkeys(range(first, last + 1)))
        return list(found)

    def find(self, name: str) -> int:
        key = name_key(name)
        if key and self.keys.count(key) > 1:
            raise self.error(f"several columns are called {quote(name)}, so give its number")
        if key and key in self.keys:
            return self.keys.index(key)
        if key.isdecimal() and len(key) < 10 and 1 <= int(key) <= len(self.keys):
            return int(key) - 1
        problem = f"there is no column {quote(name)}"
        if key and not any(self.keys) and key in map(name_key, self._first_row):
            problem += f" unless the first row is a header: pass {option('header', True)}"
        raise self.error(problem)
