"""A label, a space and the text, as SST-2 and TREC are published."""

import re
from collections import Counter
from collections.abc import Iterator

from torch_bilevel.text.reading._data import Data, Row, without_columns
from torch_bilevel.text.reading._errors import listing, warn
from torch_bilevel.text.reading._formats.delimited import is_plainly_a_table
from torch_bilevel.text.reading._labels import canonical_label
from torch_bilevel.text.reading._registry import Format
from torch_bilevel.text.reading._request import Request
from torch_bilevel.text.reading._source import Source
from torch_bilevel.text.reading._table import SAMPLE_ROWS, Profile

# Words with which no sentences begin, or none but a few.
_CODE = re.compile(
    r"[-+]?\d+(\.\d+)?(,\d+)*|[A-Z]{2,}|\w+[:_][-\w:]+"
    r"|(?i:pos|neg|positive|negative|neutral|spam|ham|true|false)"
)
_SENTENCE_START = re.compile(r"(?i:the|an?|i|we|it|this|my|what|how|who|why|where|when|can|is|do)")
_UNLIKE_PROSE = re.compile(r'[\t|;]|,[^ ]|, "|^[^\s,]* *,')
_LONGEST_LABEL = 100
_MOST = 0.9
_FEWEST_ROWS_TO_A_WORD, _FEWEST_TO_PREDICT = 4, 10


def _split(line: str) -> tuple[str, str]:
    label, text = [*line.split(None, 1), "", ""][:2]
    return label.rstrip(",;:|") or label, text.strip()


def _first_words(source: Source) -> Counter[str]:
    """Nothing, unless most lines go on from their first word in prose."""
    pairs = [_split(line[: 3 * _LONGEST_LABEL]) for line in source.sample]
    texts = [text for label, text in pairs if text and len(label) <= _LONGEST_LABEL]
    is_prose = len(texts) >= _MOST * len(pairs) and Profile(texts[:100]).wordy
    return Counter(label for label, _ in pairs) if is_prose else Counter()


def _recur(words: Counter[str]) -> bool:
    # In a long file sorted by label, the sample shows only one class.
    return (len(words) > 1 or words.total() == SAMPLE_ROWS) and len(words) <= words.total() / 2


def _are_codes(words: Counter[str]) -> bool:
    return sum(n for word, n in words.items() if _CODE.fullmatch(word)) > _MOST * words.total()


def starts_with_codes(source: Source) -> bool:
    words = _first_words(source)
    return _recur(words) and _are_codes(words)


def _look_like_labels(words: Counter[str], request: Request) -> bool:
    rows = words.total()
    if request.classes:
        known = sum(
            n for word, n in words.items() if {word, canonical_label(word)} & request.classes
        )
        if request.labelled:
            return known > rows / 2
        # A text to predict may begin with a class's name by chance, and a few with a number.
        is_enough = rows >= _FEWEST_TO_PREDICT or (len(words) > 1 and _are_codes(words))
        return known > _MOST * rows and is_enough
    if not request.labelled or not _recur(words):
        return False
    if sum(n for word, n in words.items() if _SENTENCE_START.fullmatch(word)) > rows / 2:
        return False
    lone = list(words.values()).count(1)
    return _are_codes(words) or (len(words) <= rows / _FEWEST_ROWS_TO_A_WORD and lone <= rows / 50)


def _recognises(source: Source, request: Request) -> bool:
    names_columns = request.text or request.label or request.id or request.header
    if names_columns or not (request.labelled or request.classes):
        return False
    words = _first_words(source)
    if not _look_like_labels(words, request):
        return False
    # Commas as a sentence has them may split the lines evenly by chance.
    is_prose = _are_codes(words) and not any(map(_UNLIKE_PROSE.search, source.sample))
    return (is_prose and not source.is_named_table) or not is_plainly_a_table(source, request)


def _open(source: Source, request: Request) -> Data:
    words = _first_words(source)
    if request.format is None and not request.classes and not _are_codes(words):
        warn(f"{source.name}: took each line's first word for its label ({listing(list(words))})")

    def rows() -> Iterator[Row]:
        for number, line in enumerate(source.lines(), 1):
            label, text = _split(line)
            if label or not request.labelled:
                yield source.at(number), text, label

    return without_columns(request, Data(source.name, "a label, a space and the text", rows))


FORMAT = Format(("label-first",), _open, recognises=_recognises, turn=5)
