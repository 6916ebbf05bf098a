"""From labels as written to classes: one or several to a row, by value or by spelling."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace

from torch_bilevel.text.reading import _limits
from torch_bilevel.text.reading._data import Data, Written
from torch_bilevel.text.reading._errors import DataError, listing, quote, warn
from torch_bilevel.text.reading._labels import NUMBER, as_in, canonical_label, sorted_labels
from torch_bilevel.text.reading._options import option
from torch_bilevel.text.reading._request import Request

Label = str | tuple[str, ...] | None

# The share of the parts that must recur. The last few separators are common within one name.
_SURE, _DOUBTFUL = 0.5, 0.9
_SEPARATORS = {**dict.fromkeys(",;|", _SURE), **dict.fromkeys("+/& ", _DOUBTFUL)}
_BITS = {"0", "1", "0.", "1.", "0.0", "1.0"}
_MANY_SETS = 10
_MOST_REMEMBERED = 50_000

# Lists in a cell, as pandas, NumPy and JSON write them.
_ITEM = re.compile(r"""'([^']*)'|"([^"]*)"|([-+.\d]+)""")
_LIST_GAPS = re.compile(r"[\[({][\s,]*[\])}]")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,(0|5|00|25|50|75)|[+-]?\d{1,3}(,000)+")
_INTERVAL = re.compile(r"\[[^,]+,[^,]+\)|\([^,]+,[^,]+\]")
_CODE_WITH_E = re.compile(r"\d+[eE][1-9]\d*")


def _listed(written: str) -> list[str] | None:
    if written.startswith(("[", "(", "{")) and _LIST_GAPS.fullmatch(_ITEM.sub("", written)):
        return ["".join(groups) for groups in _ITEM.findall(written)]
    return None


def _is_one_value(label: str) -> bool:
    """A number with a comma in it, or an interval."""
    return bool(_DECIMAL_COMMA.fullmatch(label) or _INTERVAL.fullmatch(label))


def _parts(written: Written, separator: str | None) -> list[str]:
    if isinstance(written, tuple):
        return list(written)
    parts = _listed(written)
    if parts is None:
        is_whole = separator is None or canonical_label(written) is None  # as #N/A is
        parts = [written] if is_whole else written.split(separator)
    return [part.strip() for part in parts if part.strip()]


class Survey:
    """The different labels of a file as they are written, each with its first place."""

    def __init__(self) -> None:
        self.places: dict[Written, str] = {}
        self.has_sets = False

    def add(self, written: Written, place: str) -> None:
        if isinstance(written, tuple):
            self.has_sets = self.has_sets or len(set(written)) != 1
        if len(self.places) < _MOST_REMEMBERED and len(written) <= _limits.MAX_LABEL_CHARS:
            self.places.setdefault(written, place)


class _Joining:
    """The evidence that a character joins labels, and is no part of their names."""

    def __init__(self, labels: Collection[str], separator: str, classes: Collection[str]) -> None:
        self.separator = separator
        split = {label: _parts(label, separator) for label in labels}
        self.joined = {label: parts for label, parts in split.items() if len(parts) > 1}
        orders = {tuple(parts) for parts in self.joined.values()}
        uses = Counter(part for parts in orders for part in set(parts))
        alone = {parts[0] for parts in split.values() if len(parts) == 1}.union(classes)
        moved = {parts[0] for parts in orders} & {p for parts in orders for p in parts[1:]}
        recurring = uses.keys() & (alone | moved)
        self.share = len(recurring) / max(len(uses), 1)
        reordered = len(orders) > len(set(map(frozenset, orders)))
        if all(map(_is_one_value, self.joined)):
            self.is_sure = self.is_possible = False
        elif _SEPARATORS[separator] == _SURE:
            self.is_sure = self.share > _SURE or reordered
            self.is_possible = bool(recurring) or max(uses.values()) > 1
        else:
            often = sum(uses[part] for part in recurring) / uses.total()
            self.is_sure = often > _DOUBTFUL and len(orders) > 1
            self.is_possible = often > _SURE and len(orders) >= _MANY_SETS


def _quoted_list(labels: Collection[str]) -> str | None:
    """One of the labels that show them all to be lists of strings, as pandas writes those."""
    lists = {label: items for label in labels if (items := _listed(label)) is not None}
    if not any(items and label[1] in "'\"" for label, items in lists.items()):
        return None
    return next((label for label, items in lists.items() if len(items) != 1), None)


def packed_labels(labels: Collection[str]) -> tuple[str, str | None] | None:
    """A label that surely stands for several, and its separator, which for a list is None."""
    if example := _quoted_list(labels):
        return example, None
    joinings = (_Joining(labels, separator, ()) for separator in _SEPARATORS)
    return next(((min(each.joined), each.separator) for each in joinings if each.is_sure), None)


class Labelling:
    """Takes the caller's word, then a model's, then the evidence of the whole file."""

    def __init__(self, request: Request, data: Data, survey: Survey) -> None:
        self._request, self._places = request, survey.places
        self._known: dict[Written, Label] = {}
        self.multilabel = request.multilabel
        self.separator = request.label_separator
        if self.separator is not None:
            self.multilabel = True
        elif request.classes and self.multilabel is not False:
            self.multilabel = self.multilabel or request.trained.multilabel
            self.separator = request.trained.label_separator
        self._one_hot = request.trained.one_hot or self._holds_one_hot_lists()
        if self.multilabel is None and self._one_hot:
            self.multilabel = any(len(self._parts(written)) != 1 for written in self._places)
        elif self.multilabel is None and (survey.has_sets or _quoted_list(self._strings())):
            self.multilabel = True
        elif self.multilabel is not False and not survey.has_sets:
            self._find_separator()
        self.exact = request.exact_labels
        if self.exact is None:
            self.exact = request.trained.exact_labels if request.classes else self._holds_codes()
        # A table of lists has [] for the empty set, so its empty cells are missing values.
        self._blank_is_missing = data.columns.label is not None and any(
            isinstance(written, tuple) or _listed(written) is not None for written in self._places
        )
        self.columns = replace(
            data.columns,
            multilabel=bool(self.multilabel),
            label_separator=self.separator,
            exact_labels=self.exact,
            one_hot=self._one_hot,
        )

    @staticmethod
    def needs_survey(request: Request) -> bool:
        """A single-label model settles everything."""
        may_be_sets = request.multilabel or request.label_separator or request.trained.multilabel
        return request.labelled and bool(may_be_sets or not request.classes)

    def _strings(self) -> list[str]:
        return [written for written in self._places if isinstance(written, str)]

    def _holds_one_hot_lists(self) -> bool:
        lists = [w if isinstance(w, tuple) else _listed(w) or () for w in self._places if w != ""]
        values = {value for each in lists for value in each}
        is_binary = values <= _BITS and len(values) > 1
        if not is_binary or len(set(map(len, lists))) > 1 or len(lists[0]) < 2 or len(lists) < 2:
            return False
        warn(
            f"{next(iter(self._places.values()))}: the labels are lists of {len(lists[0])} zeros "
            "and ones, so the classes are their positions, from 0"
        )
        return True

    def _find_separator(self) -> None:
        classes = self._request.classes
        labels = [label for label in self._strings() if label not in classes]
        if self.separator is not None and any(self.separator in label for label in labels):
            return
        joinings = [_Joining(labels, separator, classes) for separator in _SEPARATORS]
        likely = [
            each
            for each in joinings
            if each.is_sure
            or each.is_possible
            or (each.joined and _SEPARATORS[each.separator] == _SURE)
        ]
        if not likely:
            return
        best = max(likely, key=lambda each: (each.is_sure, each.share, len(each.joined)))
        example = next(iter(best.joined))
        found = f"{self._places[example]}: took {quote(example)} for"
        if best.is_sure and self.multilabel is None:
            self.multilabel, self.separator = True, best.separator
            warn(
                f"{found} several labels, since the parts recur; "
                f"if it is one class, pass {option('multilabel', False)}"
            )
        elif self.multilabel and (best.is_sure or not classes):
            self.separator = best.separator
        elif best.is_possible and not classes:
            advice = option("label_separator", best.separator)
            warn(f"{found} one class; if it is several labels, pass {advice}")

    def _holds_codes(self) -> bool:
        """No program writes one number as both 1.1 and 1.10, or as both 1000 and 1e3."""
        spellings: dict[str | None, str] = {}
        for written, place in self._places.items():
            for part in filter(NUMBER.fullmatch, self._parts(written)):
                number = canonical_label(part)
                first = spellings.setdefault(number, part)
                padded = "." in str(number) and first.rstrip("0") == part.rstrip("0")
                if first != part and (padded or any(map(_CODE_WITH_E.fullmatch, (first, part)))):
                    warn(
                        f"{place}: kept the labels {quote(first)} and {quote(part)} apart; "
                        f"if they are one number, pass {option('exact_labels', False)}"
                    )
                    return True
        return False

    def _parts(self, written: Written) -> list[str]:
        if self._one_hot and len(flags := _parts(written, None)) > 1 and set(flags) <= _BITS:
            return [str(i) for i, flag in enumerate(flags) if float(flag)]
        if isinstance(written, str) and (not self.multilabel or written in self._request.classes):
            return [written]
        return _parts(written, self.separator)

    def label(self, written: Written, place: str) -> Label:
        """A class, or a tuple of them if the file is multi-label; ``None`` if there is none."""
        if written in self._known:
            return self._known[written]
        names = {self._class(part, place) for part in self._parts(written)}
        classes = sorted_labels(name for name in names if name is not None)
        label: Label = tuple(classes)
        if not self.multilabel:
            if len(classes) > 1:
                raise self._several(classes, place)
            label = classes[0] if classes else None
        elif written == "" and self._blank_is_missing:
            label = None
        if len(self._known) < _MOST_REMEMBERED:
            self._known[written] = label
        return label

    def _class(self, written: str, place: str) -> str | None:
        if len(written) > _limits.MAX_LABEL_CHARS:
            raise DataError(
                f"{place}: the label {quote(written)} is longer than the limit of "
                f"{_limits.MAX_LABEL_CHARS:,} characters; is this the right label column?"
            )
        if written in self._request.classes:
            return written
        label = canonical_label(written, exact=bool(self.exact))
        return label and as_in(label, self._request.classes)

    def _several(self, classes: list[str], place: str) -> DataError:
        cause = (
            f"{option('multilabel', False)} allows one"
            if self._request.multilabel is False
            else "the model gives one to a text"
        )
        return DataError(f"{place}: several labels ({listing(classes)}), but {cause}")
