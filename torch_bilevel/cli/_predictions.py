"""``predict``'s table: one CSV row for each input row."""

import csv
import io
import json
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np

from torch_bilevel.text import Explanation, Reader, TextModel
from torch_bilevel.text.model import Predictions, predictions
from torch_bilevel.text.reading import NUMBER, printable, quote, warn

_TERMS_EXPLAINED = 10


def _inert(cell: str) -> str:
    """A cell that neither a spreadsheet nor a terminal will act on."""
    is_formula = cell.startswith(("=", "+", "-", "@")) and not NUMBER.fullmatch(cell)
    return "'" * is_formula + printable(cell)


def _inert_json(value: object) -> str:
    shown = json.dumps(value, ensure_ascii=False)
    escaped = (char if char.isprintable() else json.dumps(char)[1:-1] for char in shown)
    return "".join(escaped).replace("\x7f", r"\u007f")


def _number(value: float) -> str:
    return f"{value:.6g}"


def _summary(explanation: Explanation) -> dict[str, float]:
    """The terms that weigh most either way, and the rest. They sum to the score."""
    terms = sorted(explanation.terms, key=lambda term: -abs(term[1]))
    parts = dict(terms[:_TERMS_EXPLAINED])
    if rest := terms[_TERMS_EXPLAINED:]:
        parts["(OTHER TERMS)"] = sum(part for _, part in rest)  # no term has capitals
    parts["(INTERCEPT)"] = explanation.intercept
    return {term: float(_number(part)) for term, part in parts.items()}


@dataclass
class PredictionTable:
    """``label`` and ``score``, and whatever else was asked for."""

    model: TextModel
    top: int | None
    probabilities: bool
    explain: bool
    id: str | None = None

    def __post_init__(self) -> None:
        self._separator = self.model._columns.label_separator or ","
        self._places = {label: place for place, label in enumerate(self.model.classes)}
        self._cells = list(map(_inert, self.model.classes))
        self._ranks = min(self.top or 0, len(self.model.classes))
        holding = [label for label in self.model.classes if self._separator in label]
        self._as_lists = self.model.multilabel and bool(holding)
        if self._as_lists:
            warn(
                f"the label {quote(holding[0])} holds {quote(self._separator)}, "
                "so each text's labels are written as a JSON list"
            )

    def write(self, reader: Reader) -> None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        # A spreadsheet may split on a semicolon, and so find a formula in the middle of a cell.
        splittable = self.explain or ";" in "".join([*self.model.classes, self._separator])
        quoted = csv.writer(sys.stdout, lineterminator="\n", quoting=csv.QUOTE_ALL)
        usual = quoted if splittable else csv.writer(sys.stdout, lineterminator="\n")
        batches = predictions(self.model, reader)
        first = list(islice(batches, 1))  # so that an early error leaves no output
        usual.writerow(self._header(reader.from_files))
        for made in chain(first, batches):
            writer = quoted if ";" in "".join(made.batch.ids or ()) else usual
            writer.writerows(zip(*self._columns(made, reader.from_files), strict=True))
            sys.stdout.flush()

    def _header(self, from_files: bool) -> list[str]:
        ranked = ["label", "score", *["probability"] * self.probabilities]
        names = [
            *ranked[:2],
            *["file"] * from_files,
            *ranked[2:],
            *(f"{name}_{rank}" for rank in range(1, self._ranks + 1) for name in ranked),
            *["explanation"] * self.explain,
        ]
        if self.id is None:
            return names
        return ["id" if self.id in names or self.id.isdecimal() else _inert(self.id), *names]

    def _label_cell(self, places: list[int]) -> str:
        if self._as_lists:
            return _inert_json([self.model.classes[place] for place in places])
        joined = self._separator.join(self._cells[place] for place in places)
        return _inert(joined) if len(places) > 1 else joined

    def _columns(self, made: Predictions, from_files: bool) -> Iterator[Iterable[str]]:
        sets = made.labels
        if not self.model.multilabel:
            sets = [() if label is None else (label,) for label in made.labels]
        given = [[self._places[label] for label in labels] for labels in sets]
        if made.batch.ids is not None:
            yield map(_inert, made.batch.ids)
        yield map(self._label_cell, given)
        yield map(_number, made.scores.max(axis=1).tolist())
        if from_files:
            yield map(_inert, made.batch.places)
        if self.probabilities or self._ranks:
            chances = self.model._calibration.probabilities(made.outputs)
            if self.probabilities:
                pairs = zip(chances, given, strict=True)
                yield (" ".join(map(_number, of_row[places])) for of_row, places in pairs)
            rows = np.arange(len(chances))
            for places in np.lexsort((-made.scores, -chances))[:, : self._ranks].T:
                yield [self._cells[place] for place in places]
                yield map(_number, made.scores[rows, places])
                if self.probabilities:
                    yield map(_number, chances[rows, places])
        if self.explain:
            yield map(self._explanation, made.batch.inputs, sets)

    def _explanation(self, single: Any, labels: tuple[str, ...]) -> str:
        """Terms and their contributions. Of a multi-label model, that for each label given."""
        parts = {label: _summary(self.model.explain(single, label)) for label in labels}
        return _inert_json(parts if self.model.multilabel or not labels else parts[labels[0]])
