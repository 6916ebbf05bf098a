"""Several files as one data set: shards, a file for each class, or texts beside their labels."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice, takewhile, zip_longest

from torch_bilevel.text.reading._data import Data, Row, without_columns
from torch_bilevel.text.reading._decoding import NotText
from torch_bilevel.text.reading._documents import class_of
from torch_bilevel.text.reading._entries import Entry
from torch_bilevel.text.reading._errors import DataError, listing, warn
from torch_bilevel.text.reading._formats.label_first import starts_with_codes
from torch_bilevel.text.reading._formats.lines import A_TEXT_TO_A_LINE
from torch_bilevel.text.reading._header import LABEL_NAMES, TEXT_NAMES
from torch_bilevel.text.reading._options import option
from torch_bilevel.text.reading._parts import cannot_choose, words_of
from torch_bilevel.text.reading._registry import open_file
from torch_bilevel.text.reading._request import Request
from torch_bilevel.text.reading._source import Source, bare_name, suffix_of

_MOST_FILES, _MOST_NUMBERED_CLASSES = 1000, 10
_SAMPLE_ROWS = 1000
_TEXTS, _LABELS = TEXT_NAMES | {"sentences", "x", "data"}, LABEL_NAMES | {"classes", "targets"}


def class_names(files: list[Entry]) -> list[str]:
    """What differs between the names: ``pos`` and ``neg`` in ``rt.pos`` and ``rt.neg``."""
    names = [bare_name(file.name) for file in files]
    stems = [name.removesuffix(suffix_of(name)) for name in names]
    pieces = [
        re.split(r"([-_. ]+)", s) for s in (stems if len(set(stems)) == len(names) else names)
    ]
    for _ in ("start", "end"):
        columns = zip(*(each[:-1] for each in pieces), strict=False)
        shared = len(list(takewhile(lambda column: len(set(column)) == 1, columns)))
        pieces = [each[shared:][::-1] for each in pieces]
    return ["".join(each) for each in pieces]


def _are_numbered(files: list[Entry]) -> bool:
    return len({re.sub(r"\d+", "0", file.name) for file in files}) == 1


class _File:
    """One of the files, tried in silence to see what it holds."""

    def __init__(self, entry: Entry, request: Request) -> None:
        self.entry, self.request = entry, request
        self.source = Source(entry, request.encoding, among_others=True)

    def _try(self, request: Request) -> Data | DataError:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return open_file(self.source, request)
            except DataError as error:
                return error

    @cached_property
    def _unlabelled(self) -> Data | DataError:
        return self._try(replace(self.request, labelled=False, classes=frozenset()))

    @property
    def holds_data(self) -> bool:
        return bool(self.source.head) and not isinstance(self._unlabelled, NotText)

    @cached_property
    def is_plain(self) -> bool:
        data = self._unlabelled
        is_lines = isinstance(data, Data) and data.description.startswith(A_TEXT_TO_A_LINE)
        return is_lines and not starts_with_codes(self.source)

    @cached_property
    def labelled(self) -> Data | None:
        """The file's data, if it has labels of its own."""
        data = None if self.is_plain else self._try(self.request)
        if not isinstance(data, Data):
            return None
        words = words_of(data.columns.label or "")
        is_sure = not words or self.request.label or LABEL_NAMES.intersection(words)
        return data if is_sure else None

    def first_labels(self) -> frozenset[object]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rows = self.labelled.rows() if self.labelled else iter(())
            return frozenset(label for _, _, label in islice(rows, _SAMPLE_ROWS))

    def texts(self) -> Data:
        format = "lines" if self.is_plain else self.request.format
        return open_file(self.source, replace(self.request, labelled=False, format=format))


def _joined(folder: Entry, files: list[_File], request: Request) -> Data:
    parts = [open_file(file.source, request) for file in files]
    if len(parts) == 1:
        return parts[0]
    names = [file.entry.name for file in files]
    agree = len({(part.holds_text, part.columns) for part in parts}) == 1
    if agree and request.labelled and not _are_numbered([file.entry for file in files]):
        # Two tasks over the same texts have different labels, and so do files of one class each.
        labels = {file.first_labels() for file in files}
        agree = len(labels) == 1 or all(len(each) == 1 for each in labels)
    if not agree:
        raise cannot_choose(folder.place, names)
    return replace(
        parts[0],
        name=folder.place,
        description=f"{listing(names)} as one; {parts[0].description}",
        rows=lambda: chain.from_iterable(part.rows() for part in parts),
    )


def _side_by_side(folder: Entry, texts: _File, labels: _File, request: Request) -> Data:
    as_lines = replace(request, labelled=False, format="lines")
    left, right = (open_file(file.source, as_lines) for file in (texts, labels))

    def rows() -> Iterator[Row]:
        for text, label in zip_longest(left.rows(), right.rows()):
            if text is not None and label is not None:
                yield text[0], text[1], str(label[1])
            elif (rest := text or label) and rest[1]:
                raise DataError(f"{rest[0]}: the texts and the labels differ in number")

    description = (
        f"texts from {listing([texts.entry.name])}, labels from {listing([labels.entry.name])}"
    )
    return without_columns(request, Data(folder.place, description, rows))


def _a_file_to_a_class(folder: Entry, files: list[_File], request: Request) -> Data:
    names = class_names([file.entry for file in files])
    parts = [file.texts() for file in files]
    if not all(part.holds_text for part in parts):
        raise cannot_choose(folder.place, [file.entry.name for file in files])
    labels = [class_of(n, part.name, names, request) for n, part in zip(names, parts, strict=True)]
    if request.labelled and not request.classes:
        warn(f"{folder.place}: took each file for a class ({listing(names)}), with a text to a row")

    def rows() -> Iterator[Row]:
        for part, label in zip(parts, labels, strict=True):
            yield from (
                (at, text, label) for at, text, _ in part.rows() if text or not request.labelled
            )

    if request.id is not None:
        raise DataError(
            f"{folder.place}: a file for each class has no IDs; leave out {option('id')}"
        )
    columns = replace(parts[0].columns, label=None)
    return Data(
        folder.place, f"a file for each class; {parts[0].description}", rows, columns=columns
    )


def names_classes(entries: list[Entry], request: Request) -> bool:
    return 1 < len(entries) <= _MOST_FILES and set(class_names(entries)) <= request.classes


def open_files(folder: Entry, entries: list[Entry], request: Request) -> Data | None:
    """The files as one data set, or ``None`` if each seems to be one text."""
    if len(entries) == 1:
        return open_file(Source(entries[0], request.encoding), request)
    if len(entries) > _MOST_FILES:
        return None
    tried = [_File(entry, request) for entry in entries]
    files = [file for file in tried if file.holds_data]
    if not files:
        return None
    named = dict(zip(map(str.lower, class_names([f.entry for f in files])), files, strict=True))
    texts, labels = named.keys() & _TEXTS, named.keys() & _LABELS
    if len(files) == 2 and texts and labels and not named[min(texts)].labelled:
        return _side_by_side(folder, named[min(texts)], named[min(labels)], request)
    shards = [file for file in files if (file.labelled if request.labelled else not file.is_plain)]
    if len(shards) < len(files) and not request.labelled:
        shards = []
    chosen = shards or files
    if shards and not (names_classes(entries, request) and not request.labelled):
        data = _joined(folder, shards, request)
    elif _could_be_classes(files, request):
        data = _a_file_to_a_class(folder, files, request)
    elif request.labelled and not all(file.is_plain for file in files):
        raise cannot_choose(folder.place, [file.entry.name for file in files if not file.is_plain])
    else:
        return None
    if skipped := [file.entry.name for file in tried if file not in chosen]:
        warn(f"{folder.place}: skipped {listing(skipped)}, for want of rows like the others'")
    return data


def _could_be_classes(files: list[_File], request: Request) -> bool:
    entries = [file.entry for file in files]
    if names_classes(entries, request):
        return True
    if not request.labelled or len(files) < 2:
        return False
    if request.classes and request.classes.isdisjoint(class_names(entries)):
        return False
    if _are_numbered(entries):
        # Numbered tables are shards, and many numbered files are texts.
        is_bare = all(map(str.isdecimal, class_names(entries)))
        if len(files) > _MOST_NUMBERED_CLASSES or not (is_bare and all(f.is_plain for f in files)):
            return False
    lengths = [len(file.source.sample) if file.is_plain else 2 for file in files]
    return sum(length > 1 for length in lengths) > len(files) / 2
