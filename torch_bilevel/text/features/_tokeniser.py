"""Batches of texts to rows, scores and names: compiled, or in plain Python where that is quicker.

Loading Numba takes as long as plain Python does over some 50,000 characters. So a process's first
call stays in Python if it is small, and one that calls again is taken to be a lasting one.
"""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_bilevel.text.features import _terms
from torch_bilevel.text.features._characters import classify, normalise
from torch_bilevel.text.features._terms import KIND_BITS, LONGEST_NAME, SHORT, Plan
from torch_bilevel.text.reading import split_columns

Array = NDArray[Any]
CSR = tuple[Array, Array, Array]  # values, indices, starts

_QUICK_IN_PYTHON = 20_000  # characters
_BATCH_CHARACTERS = 2**19


def in_batches(texts: Sequence[str]) -> Iterator[Sequence[str]]:
    """Runs of texts that are few enough for the buffers to stay small."""
    start = size = 0
    for stop, text in enumerate(texts, 1):
        size += len(text) + 1
        if size >= _BATCH_CHARACTERS or stop == len(texts):
            yield texts[start:stop]
            start, size = stop, 0


class _Compiled:
    """The kernels, and their table of characters, which is filled as characters are met."""

    loaded: "_Compiled | None" = None
    called_before = False

    def __init__(self) -> None:
        from torch_bilevel.text.features import _kernels

        self.kernels: Any = _kernels
        self._end = bytes([_kernels.END])
        self._roles = np.zeros(sys.maxunicode + 1, np.int32)
        self._learn("".join(map(chr, range(128))))

    def run(
        self, kernel: Callable[..., int], normalised: list[str], plan: Array, *more: Any
    ) -> int:
        encoded = [text.encode("utf-8", "ignore") for text in normalised]  # surrogates are ignored
        longest = max(map(len, encoded), default=0)
        encoded.append(b"")
        content = self._end.join(encoded)
        while (result := kernel(content, self._roles, plan, longest, *more)) < 0:
            self._learn("".join(normalised))
        return result

    def _learn(self, text: str) -> None:
        for char in set(text):
            counted, role = classify(char)
            self._roles[ord(char)] = ord(counted) << self.kernels.ROLE_BITS | role


@cache
def _compiled() -> _Compiled | None:
    try:
        _Compiled.loaded = _Compiled()
    except ImportError as error:
        message = f"Numba cannot be imported ({error}); tokenising in Python, which is far slower"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return _Compiled.loaded


def _compiled_for(texts: Sequence[str]) -> _Compiled | None:
    first, _Compiled.called_before = not _Compiled.called_before, True
    return None if first and sum(map(len, texts)) + len(texts) < _QUICK_IN_PYTHON else _compiled()


def _row(text: str, plan: Plan) -> dict[int, float]:
    return _terms.row(_terms.terms(_terms.clean(text), plan))


def keyed_rows(texts: Sequence[str], plan: Plan) -> CSR:
    """A batch's rows, with keys for column indices. A table's row has those of all its cells."""
    parts = [_keyed_cells(cells, plan) for cells in split_columns(texts)]
    if len(parts) == 1:
        return parts[0]
    values = np.concatenate([part[0] for part in parts])
    keys = np.concatenate([part[1] ^ _terms.salt(i, plan) for i, part in enumerate(parts)])
    rows = np.concatenate([np.arange(len(texts)).repeat(np.diff(part[2])) for part in parts])
    order = np.argsort(rows, kind="stable")
    return values[order], keys[order], np.sum([part[2] for part in parts], axis=0)


def _keyed_cells(texts: Sequence[str], plan: Plan) -> CSR:
    if (compiled := _compiled()) is None:
        rows = [_row(text, plan) for text in texts]
        values = np.array([value for row in rows for value in row.values()], np.float32)
        keys = np.array([key for row in rows for key in row], np.int32)
        return values, keys, np.cumsum([0, *map(len, rows)])
    normalised = list(map(normalise, texts))
    room = (sum(map(len, normalised)) + 2 * len(texts)) * (3 + plan.longest - plan.shortest)
    starts = np.zeros(len(texts) + 1, np.int64)
    keys, values = np.empty(room, np.int32), np.empty(room, np.float32)
    size = compiled.run(compiled.kernels.rows, normalised, np.array(plan), starts, keys, values)
    return values[:size].copy(), keys[:size].copy(), starts


class Keys:
    """Distinct keys, each known by its place in ``keys``."""

    def __init__(self, keys: Array, plan: Plan) -> None:
        self.keys, self.plan = np.array(keys, np.int32), plan
        self._plan = np.array(plan, np.int64)
        self._columns: dict[int, Keys] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Keys, (self.keys, self.plan)

    def __len__(self) -> int:
        return len(self.keys)

    def in_column(self, column: int) -> "Keys":
        """The same places, under the keys that this column's cells have as plain texts."""
        if column and column not in self._columns:
            self._columns[column] = Keys(self.keys ^ _terms.salt(column, self.plan), self.plan)
        return self._columns.get(column, self)

    @cached_property
    def places(self) -> dict[int, int]:
        return dict(zip(self.keys.tolist(), range(len(self)), strict=True))

    @cached_property
    def _table(self) -> Array:
        assert _Compiled.loaded is not None
        return np.asarray(_Compiled.loaded.kernels.key_table(self.keys))

    def renumber(self, rows: CSR) -> CSR:
        """Keyed rows with places for keys, and without the other keys. It may overwrite them."""
        values, keys, starts = rows
        if (compiled := _compiled()) is None:
            places = np.array([self.places.get(key, -1) for key in keys.tolist()], np.int32)
            known = places >= 0
            return values[known], places[known], np.append(0, np.cumsum(known))[starts]
        starts = starts.astype(np.int64)
        compiled.kernels.renumber(self._table, starts, keys, values)
        return values[: starts[-1]], keys[: starts[-1]], starts

    def scores(self, texts: Sequence[str], weights: CSR, intercept: Array) -> Array:
        """Each text's scores, then 1 if it had a known term other than a short n-gram, or else 0.

        ``weights`` has a row for each key and a column for each output.
        """
        columns = split_columns(texts)
        compiled = _Compiled.loaded or _compiled_for(texts)
        out = self._scores(compiled, columns[0], weights, intercept)
        for column in range(1, len(columns)):
            keys = self.in_column(column)
            out += keys._scores(compiled, columns[column], weights, np.zeros_like(intercept))
            out[:, -1] = out[:, -1] > 0
        return out

    def _scores(
        self, compiled: _Compiled | None, texts: Sequence[str], weights: CSR, intercept: Array
    ) -> Array:
        values, outputs, starts = weights
        out = np.empty((len(texts), len(intercept) + 1))
        if compiled is not None:
            model = self._table, starts, outputs, values, intercept
            compiled.run(
                compiled.kernels.scores, list(map(normalise, texts)), self._plan, *model, out
            )
            return out
        out[:] = [*intercept, 0]
        for text, scores in zip(texts, out, strict=True):
            for key, value in _row(text, self.plan).items():
                if (place := self.places.get(key)) is not None:
                    stored = slice(starts[place], starts[place + 1])
                    scores[outputs[stored]] += value * values[stored].astype(np.float64)
                    scores[-1] = scores[-1] or key & KIND_BITS != SHORT
        return out

    def spans(self, texts: Sequence[str]) -> list[str]:
        """For each key, the start of the first span of ``texts`` that has it, or else ``""``."""
        first, *others = split_columns(texts)
        spans = self._spans(first)
        for column, cells in enumerate(others, 1):
            pairs = zip(spans, self.in_column(column)._spans(cells), strict=True)
            spans = [known or _terms.in_column(column, span) for known, span in pairs]
        return spans

    def _spans(self, texts: Sequence[str]) -> list[str]:
        if (compiled := _compiled()) is None:
            found: dict[int, str] = {}
            for cleaned in map(_terms.clean, texts):
                for key, start, stop in _terms.terms(cleaned, self.plan):
                    found.setdefault(key, cleaned[start:stop][:LONGEST_NAME])
            return [found.get(key, "") for key in self.keys.tolist()]
        names = np.zeros((len(self), LONGEST_NAME), np.uint32)
        for batch in in_batches(texts):
            if names[:, 0].all():
                break
            normalised = list(map(normalise, batch))
            compiled.run(compiled.kernels.spell, normalised, self._plan, self._table, names)
        return list(names.view(f"U{LONGEST_NAME}").ravel().tolist())
