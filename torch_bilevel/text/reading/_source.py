"""From a file to lines of text: the one place that decompresses and decodes."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import IO, Any

from torch_bilevel.text.reading import _limits
from torch_bilevel.text.reading._decoding import TAR_MAGIC, Decoding, find_decoding
from torch_bilevel.text.reading._entries import Entry
from torch_bilevel.text.reading._errors import DataError
from torch_bilevel.text.reading._table import take_sample

_BLOCK, _HEAD = 2**20, 2**14
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_COMPRESSED_SUFFIXES = re.compile(r"(\.(gz|bz2|xz))+$", re.IGNORECASE)
_LONE_CR = re.compile(r"\r(?![\r\n]|\Z)")
_QUOTED_FIELD = re.compile(r'(?<![^,;|\t\r\n\ufeff])"[^"]*(?:""[^"]*)*"(?![^,;|\t\r\n])')
_CRS_TO_A_STRAY_LF = 10


def bare_name(name: str) -> str:
    """A file's name without the suffix of its compression."""
    return _COMPRESSED_SUFFIXES.sub("", name)


def suffix_of(name: str) -> str:
    stem, dot, last = bare_name(name).lower().rpartition(".")
    return dot + last if stem and last else ""


class Source:
    """A file that can be read many times. ``among_others`` says that it is one of a folder's."""

    def __init__(self, entry: Entry, encoding: str | None, among_others: bool = False) -> None:
        self.entry, self.name = entry, entry.place
        self._given_encoding, self._among_others = encoding, among_others
        self._whole: bytes | None = None
        self._is_compressed = False
        self._arriving: IO[bytes] | None = None
        self._decoding: Decoding | None = None
        with self.open_bytes() as file:
            self.head = file.read(_HEAD)
        if len(self.head) < _HEAD:
            self._whole = self.head
        elif entry.most_bytes is not None and self._is_compressed:
            self._check_size(entry.most_bytes)

    def _check_size(self, room: int) -> None:
        for block in self._blocks():
            room -= len(block)
            if room < 0:
                raise _limits.unpacks_too_far(self.name)

    @cached_property
    def suffix(self) -> str:
        return suffix_of(self.entry.name)

    @property
    def is_named_table(self) -> bool:
        return self.suffix in (".csv", ".tsv")

    @property
    def is_tar(self) -> bool:
        return re.match(TAR_MAGIC, self.head) is not None

    @property
    def is_zip(self) -> bool:
        return self.head.startswith((b"PK\x03\x04", b"PK\x05\x06"))

    def at(self, line: int) -> str:
        return f"{self.name}, line {line}"

    @contextmanager
    def decompressing(self, file: IO[bytes]) -> Iterator[IO[bytes]]:
        """The content, decompressed if its first bytes say so, whatever the file is called."""
        magic = file.read(10)
        file.seek(0)
        unpack = next((f for m, f in _DECOMPRESSORS.items() if re.match(m, magic)), None)
        if unpack is None:
            yield file
            return
        self._is_compressed = True
        try:
            with unpack(file) as unpacked:
                yield unpacked
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            if isinstance(error, OSError) and error.errno is not None:
                raise  # the system's, such as a full disk
            raise DataError(f"{self.name}: the compressed data is damaged: {error}") from error

    def follow(self, arriving: IO[bytes]) -> None:
        """Make the next pass over a stream that starts as this file does, and goes on."""
        _ = self.ends_lines_with_cr  # this takes a pass of its own
        self._arriving = arriving

    @contextmanager
    def open_bytes(self) -> Iterator[IO[bytes]]:
        if self._arriving is not None:
            arriving, self._arriving = self._arriving, None
            yield arriving
            return
        if self._whole is not None:
            yield io.BytesIO(self._whole)
            return
        with self.entry.open() as file, self.decompressing(file) as content:
            yield content

    def _blocks(self) -> Iterator[bytes]:
        if self._whole is not None:
            yield self._whole
            return
        with self.open_bytes() as file:
            yield from iter(partial(file.read, _BLOCK), b"")

    @property
    def decoding(self) -> Decoding:
        if self._decoding is None:
            self._decoding = find_decoding(
                self.name, self.head, self._blocks, self._given_encoding, self._among_others
            )
        return self._decoding

    @property
    def was_decoded(self) -> bool:
        return self._decoding is not None

    @contextmanager
    def _open_text(self, newline: str | None) -> Iterator[IO[str]]:
        decoding = self.decoding
        with self.open_bytes() as file:
            yield io.TextIOWrapper(file, decoding.codec, decoding.errors, newline)

    @cached_property
    def ends_lines_with_cr(self) -> bool:
        """Among LF endings a lone CR is text. Breaks within quoted fields end no lines."""
        with self._open_text(newline="") as file:
            start = file.read(_HEAD)
            if "\n" not in start or _LONE_CR.search(start):
                start += file.read(_BLOCK)
        if "\n" not in start or not _LONE_CR.search(start):
            return "\n" not in start
        outside = _QUOTED_FIELD.sub("x", start)
        return len(_LONE_CR.findall(outside + "x")) > _CRS_TO_A_STRAY_LF * outside.count("\n")

    def lines(self) -> Iterator[str]:
        """Each line with its ending."""
        limit, decoding = _limits.MAX_RECORD_CHARS, self.decoding
        with self._open_text(newline="" if self.ends_lines_with_cr else "\n") as file:
            lines: Iterator[str] = iter(partial(file.readline, limit + 1), "")
            for number, line in enumerate(lines, 1):
                if len(line) > limit:
                    raise _limits.record_too_long(self.at(number))
                if decoding.fallback:
                    line = decoding.repair(line)
                # Files joined end to end keep their byte-order marks.
                yield line.removeprefix("\ufeff")

    @cached_property
    def sample(self) -> list[str]:
        """The first lines that are not blank."""
        return take_sample((line for line in self.lines() if line.strip()), len)[0]

    @contextmanager
    def open_chunks(self) -> Iterator[Callable[[int], str]]:
        """A function that gives about so many more characters, for a format of very long lines."""
        decoding, is_arriving = self.decoding, self._arriving is not None
        with self._open_text(newline=None if self.ends_lines_with_cr else "\n") as file:
            if is_arriving:  # which must not be kept waiting for a whole block
                yield lambda size: decoding.repair(file.readline(size))
            elif decoding.fallback:
                yield lambda size: decoding.repair(file.read(size) + file.readline(size))
            else:
                yield file.read

    def text(self) -> str:
        """The whole file as one text, with LF for every line ending."""
        limit, decoding = _limits.MAX_RECORD_CHARS, self.decoding
        if self._whole is not None:
            text = self._whole.decode(decoding.codec, decoding.errors)
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        else:
            with self._open_text(newline=None) as file:
                text = file.read(limit + 1)
        if len(text) > limit:
            raise _limits.record_too_long(self.name)
        return decoding.repair(text).removeprefix("\ufeff").strip()
