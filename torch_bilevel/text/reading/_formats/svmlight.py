"""svmlight files. scikit-learn's reader refuses unsorted indices and gives no line numbers."""

import re
from collections.abc import Iterator
from functools import partial

from torch_bilevel.text.reading._data import Data, Row, Written, without_columns
from torch_bilevel.text.reading._errors import DataError, count_of, quote, warn
from torch_bilevel.text.reading._registry import Format
from torch_bilevel.text.reading._request import Request
from torch_bilevel.text.reading._source import Source

_PAIR = re.compile(r"[0-9]+:[^\s:_]+")
_PAIRS = re.compile(r"(?:[0-9]+:[^ :_]+ )*")
_START = re.compile(r"((\w+, )*[^\s:]+\s+)?(qid:\S+\s+)?\d+:[-+.\w]+(\s+\d+:|\s*#|\s*$)")
_START_CHARS = 2000
# The extreme-classification repository's first line: the numbers of rows, features and labels.
_SIZES = re.compile(r"[0-9]{1,18} [0-9]+ [0-9]+")


def _is_pair(token: str) -> bool:
    try:
        float(token.partition(":")[2])
    except ValueError:
        return False
    return _PAIR.fullmatch(token) is not None


def _take_labels(tokens: list[str], place: str) -> Written:
    count = 0
    while count < len(tokens) and ":" not in tokens[count]:
        count += 1
        if not tokens[count - 1].endswith(","):
            break
    labels = "".join(tokens[:count]).strip(",").split(",")
    del tokens[:count]
    for label in labels:
        if label.lower().lstrip("+-") in ("nan", "inf", "infinity"):
            raise DataError(f"{place}: the label {quote(label)} is NaN or infinite")
    return labels[0] if len(labels) == 1 else tuple(labels)


def _row(tokens: list[str], place: str) -> Row:
    from torch_bilevel.text.reading._vectors import vector

    labels = _take_labels(tokens, place)
    if tokens and tokens[0].startswith("qid:"):
        del tokens[0]
    joined = " ".join(tokens)
    try:
        if tokens and not _PAIRS.fullmatch(f"{joined} "):
            raise ValueError(joined)
        return place, vector(joined.replace(":", " ").split(), place), labels
    except DataError:
        raise
    except ValueError:
        bad = next((token for token in tokens if not _is_pair(token)), joined)
        raise DataError(f"{place}: expected index:value, not {quote(bad)}") from None


def _rows(source: Source, request: Request) -> Iterator[Row]:
    stated, count = None, 0
    for number, line in enumerate(source.lines(), 1):
        tokens = line.partition("#")[0].split()
        if not count and stated is None and len(tokens) == 3 and _SIZES.fullmatch(" ".join(tokens)):
            stated = int(tokens[0])
            continue
        # Under that line, a row with neither labels nor features is a single space.
        if not tokens and (stated is None or count >= stated or line.rstrip("\r\n") != " "):
            continue
        count += 1
        try:
            yield _row(tokens, source.at(number))
        except DataError as error:
            request.bad_rows.add(error)
    if stated not in (None, count):
        warn(f"{source.name}: found {count_of(count, 'row')}, but the first line says {stated:,}")


def _recognises(source: Source, request: Request) -> bool:
    if source.is_named_table and not request.expects_vectors:
        return False
    if request.expects_vectors and not source.is_named_table:
        return True
    starts = (line.strip()[:_START_CHARS] for line in source.sample)
    # A row of zeros is a bare label, which is evidence of nothing.
    rows = [
        s for s in starts if len(s.split(None, 1)) > 1 and s[0] != "#" and not _SIZES.fullmatch(s)
    ]
    return sum(bool(_START.match(row)) for row in rows) > len(rows) / 2


def _open(source: Source, request: Request) -> Data:
    data = Data(source.name, "svmlight", partial(_rows, source, request), holds_text=False)
    return without_columns(request, data)


FORMAT = Format(
    ("svmlight",), _open, suffixes=(".svm", ".svmlight", ".libsvm"), recognises=_recognises, turn=4
)
