"""fastText's lines, with each label marked by ``__label__``."""

import re
from collections.abc import Iterator

from torch_bilevel.text.reading._data import Data, Row, Written, without_columns
from torch_bilevel.text.reading._labels import LABEL_PREFIX as _MARK
from torch_bilevel.text.reading._registry import Format
from torch_bilevel.text.reading._request import Request
from torch_bilevel.text.reading._source import Source

_SEPARATORS = ",;|"
_TAG = re.compile(rf"{_MARK}(?<!\S{_MARK})(\S*)")  # the mark comes first, for a fast search
_USUAL = re.compile(rf"{_MARK}([-\w]+)\s")
_RUNS_ON = re.compile(rf"[{_SEPARATORS}](?!{_MARK})(?=.)")
_JOINED_TAGS = re.compile(rf"[{_SEPARATORS}]{_MARK}")


def _first_tags(source: Source) -> list[str]:
    return [found[1] for line in source.sample if (found := _TAG.search(line))]


def _run_into_text(tags: list[str]) -> bool:
    return sum(bool(_RUNS_ON.search(tag)) for tag in tags) > len(tags) / 2


def _recognises(source: Source, request: Request) -> bool:
    tags, lines = _first_tags(source), source.sample
    if not tags or len(tags) < len(lines) / 2:
        return False
    if source.is_named_table and len(tags) < len(lines):  # a header, above prefixed labels
        return False
    if not _run_into_text(tags):
        return True
    # A table has as many separators in each line, or else quotes.
    separator = next(found[0] for tag in tags if (found := _RUNS_ON.search(tag)))
    is_even = len({line.count(separator) for line in lines}) == 1
    return not is_even and not any(f'{separator}"' in line for line in lines)


class _Lines:
    def __init__(self, source: Source, request: Request) -> None:
        self.source, self.classes = source, request.classes
        tags = _first_tags(source)
        self.cuts_tags = _run_into_text(tags)
        # A full stop may belong to a name, as in "u.s.", unless every label has one.
        self.glue = f"{_SEPARATORS}:" + "." * all(tag.endswith(".") for tag in tags)
        self.gap = self._common_gap()

    def _common_gap(self) -> str:
        """Punctuation that stands alone between the labels and the text, in every line."""
        following = {"".join(_TAG.split(line)[-1].split()[:1]) for line in self.source.sample}
        return next((gap for gap in f"{_SEPARATORS}:-" if following == {gap}), "")

    def _label(self, tag: str) -> str:
        bare = tag.rstrip(self.glue)
        return bare if tag not in self.classes and any(map(str.isalnum, bare)) else tag

    def _split(self, line: str) -> tuple[str, Written]:
        parts = _TAG.split(line)
        texts = parts[::2]
        labels: list[str] = []
        for position, tag in enumerate(parts[1::2], 1):
            if self.cuts_tags and (found := _RUNS_ON.search(tag)):
                texts[position] = tag[found.end() :] + texts[position]
                tag = tag[: found.start()]
            labels += map(self._label, _JOINED_TAGS.split(tag))
        if self.gap and labels:
            texts[-1] = texts[-1].lstrip().removeprefix(self.gap)
        text = " ".join(filter(None, map(str.strip, texts)))
        return text, tuple(labels) if len(labels) > 1 else "".join(labels)

    def rows(self) -> Iterator[Row]:
        at = self.source.at
        for number, line in enumerate(self.source.lines(), 1):
            if not self.gap and (usual := _USUAL.match(line)) and line.count(_MARK) == 1:
                yield at(number), line[usual.end() :].strip(), usual[1]
            elif line.strip():
                yield at(number), *self._split(line)


def _open(source: Source, request: Request) -> Data:
    return without_columns(request, Data(source.name, "fastText", _Lines(source, request).rows))


FORMAT = Format(("fasttext",), _open, recognises=_recognises, turn=3)
