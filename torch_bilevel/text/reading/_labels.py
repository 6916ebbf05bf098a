"""One spelling for each class, and checks that a column of labels is one."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from decimal import Decimal

from torch_bilevel.text.reading import _limits
from torch_bilevel.text.reading._errors import DataError, listing, quote, warn
from torch_bilevel.text.reading._options import option

NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d{1,3})?")
LABEL_PREFIX = "__label__"  # fastText's
_CODE = re.compile(r"0\d+")
_FLAGS = {
    **dict.fromkeys(("1", "1.0", "true", "yes"), True),
    **dict.fromkeys(("0", "0.0", "false", "no", ""), False),
}
_MISSING = {"", "NaN", "#N/A", "#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"}
_OTHER_SPELLING = {"true": "1", "false": "0", "1": "true", "0": "false"}
_MANY_NUMBERS = 20


def canonical_label(raw: str, exact: bool = False) -> str | None:
    """The class that a cell names, or None. ``1``, ``1.0``, ``+1`` and `` 1`` are all ``1``."""
    if len(raw) > _limits.MAX_LABEL_CHARS:  # normalising can take quadratic time
        return raw.strip()
    label = unicodedata.normalize("NFC", raw.strip()).encode("utf-8", "replace").decode()
    if not exact:
        label = label.removeprefix(LABEL_PREFIX) or label
    if label in _MISSING:
        return None
    if label in ("True", "TRUE", "False", "FALSE"):  # JSON, Python and Excel each spell their own
        return label.lower()
    if not exact and NUMBER.fullmatch(label) and not _CODE.fullmatch(label):
        number = Decimal(label)
        if not number:
            return "0"
        if abs(number.adjusted()) < 20:
            digits = f"{number:f}"
            return digits.rstrip("0").rstrip(".") if "." in digits else digits
    return label


def as_in(label: str, classes: Collection[str]) -> str:
    """Where the classes are 0 and 1, ``true`` is the class ``1``, and the other way about."""
    other = _OTHER_SPELLING.get(label)
    is_yes_or_no = len(classes) == 2 and all(name in _OTHER_SPELLING for name in classes)
    return other if other and is_yes_or_no and label not in classes and other in classes else label


def class_named(written: str, classes: Collection[str]) -> str | None:
    """The one of ``classes`` that a user means."""
    label = written if written in classes else as_in(canonical_label(written) or written, classes)
    return label if label in classes else None


def warn_of_measurements(name: str, counts: Mapping[str, int]) -> None:
    """Fractions, or many scattered numbers that mostly come once, are hardly classes."""
    if len(counts) < 3 or not all(map(NUMBER.fullmatch, counts)):
        return
    values = sorted(map(float, counts))
    scattered = len(values) > _MANY_NUMBERS and values[-1] - values[0] > 2 * len(values)
    lone = sum(count == 1 for count in counts.values())
    if (scattered and lone > len(values) / 2) or not all(value.is_integer() for value in values):
        warn(
            f"{name}: the labels ({listing(list(counts), 3)}) look like measurements, and each "
            "became a class of its own; if they are, sort them into a few classes first"
        )


def flag_value(cell: str) -> bool | None:
    """Whether a column that stands for one label marks this row; None if it is no such mark."""
    return _FLAGS.get(cell.lower())


def sorted_labels(labels: Iterable[str]) -> list[str]:
    """Numbers by value, then words."""
    return sorted(labels, key=lambda s: (0, float(s), s) if NUMBER.fullmatch(s) else (1, 0.0, s))


class LabelCensus:
    """The classes of a training file, with the place where each first appears."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.counts: Counter[str] = Counter()
        self.first: dict[str, str] = {}
        self.rows = 0
        self.multilabel = False

    def add(self, labels: Iterable[str | tuple[str, ...] | None], places: Iterable[str]) -> None:
        for entry, place in zip(labels, places, strict=True):
            if entry is None:
                continue
            self.rows += 1
            self.multilabel = isinstance(entry, tuple)
            for label in entry if isinstance(entry, tuple) else (entry,):
                self.counts[label] += 1
                self.first.setdefault(label, place)
            if len(self.counts) > _limits.MAX_CLASSES:
                limit = _limits.MAX_CLASSES
                finding = f"{place}: over the limit of {limit:,} classes"
                raise DataError(finding) if self.multilabel else self._not_classes(finding)

    def _not_classes(self, finding: str) -> DataError:
        return DataError(
            f"{finding}; the labels ({listing(list(self.counts)[:3])}) look like IDs or "
            f"measurements, not classes; in a table, choose another column with {option('label')}"
        )

    def classes(self, known: Collection[str] = ()) -> list[str]:
        """The classes in order, with those ``known``, once they are found fit to train on."""
        classes, rows = sorted_labels({*self.counts, *known}), self.rows
        if not rows or not classes:
            raise DataError(f"{self.name}: no row has a label")
        if len(classes) == 1 and self.counts.total() == rows:
            raise DataError(
                f"{self.name}: every row has the label {quote(classes[0])}; "
                "training needs at least two classes"
            )
        if len(classes) - len(known) > max(5, self.counts.total() / 2):
            raise self._not_classes(f"{self.name}: {len(classes):,} labels in {rows:,} rows")
        if known:
            return classes
        self._check_words_among_numbers(classes)
        self._warn_of_lookalikes(classes)
        if lone := [label for label in classes if self.counts[label] == 1]:
            leads = next(iter(self.first)) in lone and lone[1:] == [] and not self.multilabel
            hint = f"; if the first row names the columns, pass {option('header', True)}" * leads
            warn(f"{self.first[lone[0]]}: only one row has the label {listing(lone)}{hint}")
        return classes

    def _check_words_among_numbers(self, classes: list[str]) -> None:
        words = [label for label in classes if not NUMBER.fullmatch(label)]
        if len(words) == 1 and len(classes) > 2:
            finding = f"{self.first[words[0]]}: the label {quote(words[0])} is among numbers"
            if words[0].lower().lstrip("+-") in ("nan", "inf", "infinity"):
                raise DataError(f"{finding} but is not finite; correct it or leave it empty")
            if self.counts[words[0]] > 1:
                warn(f"{finding}, and is a class of its own")

    def _warn_of_lookalikes(self, classes: list[str]) -> None:
        groups = defaultdict(list)
        for label in classes:
            key = " ".join(unicodedata.normalize("NFKC", label).casefold().split())
            key = _OTHER_SPELLING[key] if key in ("true", "false") else key
            groups[key.rstrip(".").lstrip("0")].append(label)
        for group in groups.values():
            if len(group) > 1:
                how = "case" if len({label.casefold() for label in group}) == 1 else "spelling"
                warn(
                    f"{self.first[min(group, key=self.counts.__getitem__)]}: the labels "
                    f"{listing(group)} differ only in {how}, and are kept as separate classes"
                )
