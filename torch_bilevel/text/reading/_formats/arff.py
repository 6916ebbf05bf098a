"""ARFF: texts as Weka holds them, or vectors, with the label columns of Mulan and MEKA."""

import html
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, takewhile

from torch_bilevel.text.reading import _limits
from torch_bilevel.text.reading._data import Data, Row, Written
from torch_bilevel.text.reading._errors import DataError, listing, quote, warn
from torch_bilevel.text.reading._formats.arff_syntax import Arff, Attribute
from torch_bilevel.text.reading._header import LABEL_WORDS, Header
from torch_bilevel.text.reading._labels import canonical_label, flag_value
from torch_bilevel.text.reading._options import option
from torch_bilevel.text.reading._parts import words_of
from torch_bilevel.text.reading._registry import Format
from torch_bilevel.text.reading._request import Columns, Request
from torch_bilevel.text.reading._source import Source, suffix_of
from torch_bilevel.text.reading._table import NumberedRows, Table, take_sample
from torch_bilevel.text.reading._table_data import table_data

_MEKA_LABELS = re.compile(r"-C\s+(-?[0-9]{1,9})")
_MULAN_LABEL = re.compile(r"""<label\s+name=(?:"([^"<]*)"|'([^'<]*)')""")
_NAME_PREFIX = re.compile(r"[A-Za-z]+[-_]")
_MOST_BESIDE_A_TEXT = 20  # with more numeric attributes, a string is only the row's name


def _is_flag(attribute: Attribute) -> bool:
    return len(attribute.values) == 2 and all(flag_value(v) is not None for v in attribute.values)


def _declared_labels(file: Arff) -> list[int]:
    """MEKA counts the labels in the relation's name, and Mulan lists them in a file beside."""
    positions = list(range(len(file.attributes)))
    if (found := _MEKA_LABELS.search(file.relation)) and (count := int(found[1])):
        return positions[:count] if count > 0 else positions[count:]
    for entry in file.source.entry.siblings():
        stem = entry.name.rpartition(".")[0]
        if suffix_of(entry.name) == ".xml" and file.source.entry.name.startswith(stem):
            text = Source(entry, None).text()
            names = {html.unescape("".join(groups)) for groups in _MULAN_LABEL.findall(text)}
            if listed := [i for i in positions if file.attributes[i].name in names]:
                return listed
    return []


def _trained_labels(attributes: list[Attribute], request: Request) -> list[int]:
    if request.trained.label is not None:
        return [i for i, each in enumerate(attributes) if each.name == request.trained.label][:1]
    named = [i for i, a in enumerate(attributes) if canonical_label(a.name) in request.classes]
    return named if len(named) > 1 else []


def _guessed_labels(file: Arff) -> list[int]:
    attributes, name = file.attributes, file.source.name
    backwards = range(len(attributes))[::-1]
    flags = list(takewhile(lambda i: _is_flag(attributes[i]), backwards))[::-1]
    if prefix := _NAME_PREFIX.match(attributes[-1].name):
        alike = [i for i in flags if attributes[i].name.startswith(prefix[0])]
        flags = alike if len(alike) > 1 else flags
    nominal = [i for i in backwards if attributes[i].values]
    familiar = [i for i in nominal if LABEL_WORDS.intersection(words_of(attributes[i].name))]
    named = [i for i in familiar if len(attributes[i].values) > 2 or not _is_flag(attributes[i])]
    if len(flags) > 1 and not named and familiar != [len(attributes) - 1]:
        if len(flags) == len(attributes):
            raise DataError(
                f"{name}: cannot tell which of {len(flags):,} attributes are labels; put Mulan's "
                f"XML file beside this one, or give their range, from 1, with {option('label')}"
            )
        warn(
            f"{name}: took the last {len(flags):,} attributes for labels; "
            f"if only the last is, pass {option('label', len(attributes))}"
        )
        return flags
    return (named or familiar or nominal)[:1]


def _labels(file: Arff, request: Request) -> list[int]:
    if request.label is not None:
        return Header(file.source.name, [a.name for a in file.attributes]).find_all(request.label)
    declared = _declared_labels(file) or _trained_labels(file.attributes, request)
    return declared or (_guessed_labels(file) if request.labelled else [])


def _texts(file: Arff, request: Request) -> Data:
    source, names = file.source, [each.name for each in file.attributes]
    if len(names) > _limits.MAX_COLUMNS:
        raise DataError(f"{source.name}: more than the limit of {_limits.MAX_COLUMNS:,} columns")
    omitted = [each.omitted for each in file.attributes]

    def rows() -> NumberedRows:
        for number, values in file.rows(request.bad_rows):
            yield number, [values.get(i, default) for i, default in enumerate(omitted)]

    cells = ([str(cell).strip() for cell in row] for _, row in rows())
    sample, whole = take_sample(cells, lambda row: len(row) + sum(map(len, row)))
    if labels := _labels(file, request):
        request = replace(request, label=",".join(str(i + 1) for i in labels))
    strings = [i for i, a in enumerate(file.attributes) if a.kind == "string" and i not in labels]
    if len(strings) == 1 and not (request.text or request.trained.text):
        request = replace(request, text=(str(strings[0] + 1),))
    return table_data("ARFF", Table(source.name, names, rows, source.at, sample, whole), request)


def _vectors(file: Arff, request: Request) -> Data:
    from torch_bilevel.text.reading._vectors import vector

    source, attributes, labels = file.source, file.attributes, _labels(file, request)
    if request.labelled and not labels:
        raise DataError(f"{source.name}: no attribute is nominal; name one with {option('label')}")
    # A nominal attribute has a feature for each value but its first, which sparse rows leave out.
    starts = [0, *accumulate(max(1, len(each.values) - 1) for each in attributes)]
    label_set = set(labels)
    set_if_omitted = [i for i in labels if flag_value(attributes[i].omitted)]

    def written(values: dict[int, str]) -> Written:
        if len(labels) == 1:
            return values.get(labels[0], attributes[labels[0]].omitted)
        marked = [i for i, value in values.items() if i in label_set and flag_value(value)]
        marked += [i for i in set_if_omitted if i not in values]
        return tuple(attributes[i].name for i in marked)

    def row(place: str, values: dict[int, str]) -> Row:
        numbers: list[float] = []
        for i, value in values.items():
            attribute = attributes[i]
            if not value or i in label_set:
                continue
            try:
                if attribute.kind == "numeric" and (amount := float(value)):
                    numbers += (starts[i], amount)
                elif attribute.values and (position := attribute.values[value]):
                    numbers += (starts[i] + position - 1, 1)
            except (KeyError, ValueError):
                problem = f"{quote(value)} is no value of {quote(attribute.name)}"
                raise DataError(f"{place}: {problem}") from None
        return place, vector(numbers, place), written(values)

    def rows() -> Iterator[Row]:
        for number, values in file.rows(request.bad_rows):
            try:
                yield row(source.at(number), values)
            except DataError as error:
                request.bad_rows.add(error)

    names = [attributes[i].name for i in labels]
    description = "ARFF vectors" + f"; labels from {listing(names)}" * bool(names)
    columns = Columns(label=names[0] if len(names) == 1 else None)
    return Data(source.name, description, rows, holds_text=False, columns=columns)


def _open(source: Source, request: Request) -> Data:
    file = Arff(source)
    kinds = [each.kind for each in file.attributes]
    holds_text = "string" in kinds and kinds.count("numeric") <= _MOST_BESIDE_A_TEXT
    if request.text or request.id or (holds_text and not request.expects_vectors):
        return _texts(file, request)
    return _vectors(file, request)


def _recognises(source: Source, request: Request) -> bool:
    lines = (line.lstrip().lower() for line in source.sample)
    start = (line for line in lines if not line.startswith("%"))
    return next(start, "").startswith("@relation") and next(start, "").startswith("@attribute")


FORMAT = Format(("arff",), _open, suffixes=(".arff",), recognises=_recognises, turn=2)
