"""A pipe whose rows are wanted as they arrive.

A file's layout is found by several passes, so a pipe is copied to disk first. If the writer keeps
us waiting, the layout is found from the lines so far, and the last pass goes on into the pipe.
"""

import io
import os
import queue
import threading
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

from torch_bilevel.text.reading._data import Data, Row
from torch_bilevel.text.reading._entries import OnDisk
from torch_bilevel.text.reading._errors import DataError, warn
from torch_bilevel.text.reading._header import header_names
from torch_bilevel.text.reading._options import option
from torch_bilevel.text.reading._registry import open_file
from torch_bilevel.text.reading._request import Request
from torch_bilevel.text.reading._source import Source
from torch_bilevel.text.reading._table import name_key

_PATIENCE = 0.2  # seconds of waiting, in all
_TRIES = 5  # to find the layout early; after these the whole input is awaited
_CHUNK, _CHUNKS_AHEAD = 2**16, 16
_START = 2**12


class Pipe(io.RawIOBase):
    """Read as a file, it gives the copy at ``path``, and then whole lines as they come."""

    def __init__(self, descriptor: int, path: Path, name: str) -> None:
        self._path, self._name = path, name
        self._chunks: queue.Queue[bytes | OSError] = queue.Queue(_CHUNKS_AHEAD)
        self._copy: IO[bytes] | None = None
        self._lines, self._unfinished = b"", bytearray()
        self._ended = self._has_more = self._expects_utf8 = False
        # A thread, since not every system can ask a pipe whether it is ready.
        threading.Thread(target=self._receive, args=(os.dup(descriptor),), daemon=True).start()

    def _receive(self, descriptor: int) -> None:
        try:
            while chunk := os.read(descriptor, _CHUNK):
                self._chunks.put(chunk)
            self._chunks.put(b"")
        except OSError as error:
            self._chunks.put(error)
        finally:
            os.close(descriptor)

    def _take(self, timeout: float | None) -> None:
        """Receive a chunk, or raise ``queue.Empty``."""
        chunk = self._chunks.get(timeout=timeout)
        if isinstance(chunk, OSError):
            raise chunk
        self._ended, end = not chunk, chunk.rfind(b"\n") + 1
        if end or self._ended:
            self._lines += bytes(self._unfinished) + chunk[:end]
            self._unfinished.clear()
        self._unfinished += chunk[end:]

    def _gather(self, patient: bool) -> None:
        """Add to the copy until the input ends, or until it stalls after a whole line."""
        waited, has_line = 0.0, False
        with self._path.open("ab") as copy:
            while not self._ended:
                start = time.monotonic()
                try:
                    self._take(max(0, _PATIENCE - waited) if has_line and not patient else None)
                except queue.Empty:
                    return
                waited += (time.monotonic() - start) * has_line
                has_line = has_line or bool(self._lines)
                copy.write(self._lines)
                self._lines = b""

    def follow(self, request: Request) -> Data | None:
        """The rows as they arrive; or ``None``, once the copy is whole."""
        for attempt in range(_TRIES + 1):
            self._gather(patient=attempt == _TRIES)
            if self._ended:
                break
            if self._shows_layout(request):
                source = self._source(request)
                data = open_file(source, request)
                self._expects_utf8 = source.decoding.codec == "utf-8"
                return replace(data, rows=partial(self._rows, source, data), is_ready=self.is_ready)
        return None

    def _source(self, request: Request) -> Source:
        return Source(OnDisk(str(self._path), self._name), request.encoding)

    def _shows_layout(self, request: Request) -> bool:
        with self._path.open("rb") as copy:
            start = copy.read(_START)
        text = start.decode("utf-8-sig", "replace").strip()
        is_binary = b"\0" in start or ("\ufffd" in text[:-1] and not request.encoding)
        may_be_header = name_key(text.strip('"')) in header_names(request)
        if is_binary or (may_be_header and request.format != "lines"):
            return False
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                data = open_file(self._source(request), request)
            except DataError:
                return False
        # The start of a JSON document or an ARFF file looks like lines of text.
        opens_more = text.rstrip("[{ \t\r\n") == "" or text.lower().startswith(("@relation", "%"))
        return bool(request.format or data.columns.text or not opens_more)

    def _rows(self, source: Source, data: Data) -> Iterator[Row]:
        if self._copy is not None:
            raise DataError(
                f"{self._name}: rows that are read as they arrive can be read only once"
            )
        with self._path.open("rb") as self._copy:
            source.follow(io.BufferedReader(self))
            yield from data.rows()
            left_off = not self._ended
            while left_off and self.readinto(bytearray(_CHUNK)):
                pass
        if left_off and self._has_more:
            raise DataError(f"{self._name}: more came after what looked like the whole input")

    def is_ready(self) -> bool:
        """Whether another line can be had without waiting."""
        try:
            while not (self._lines or self._ended):
                self._take(0)
        except queue.Empty:
            return False
        return True

    def readable(self) -> bool:
        return True

    def close(self) -> None:
        """Each reader of a ``Source`` closes it, and the rest of the input may still be wanted."""

    def readinto(self, buffer: Any) -> int:
        assert self._copy is not None
        if not (given := self._copy.read(len(buffer))):
            while not (self._lines or self._ended):
                self._take(None)
            self._check_encoding()
            given, self._lines = self._lines[: len(buffer)], self._lines[len(buffer) :]
            self._has_more = self._has_more or bool(given.strip())
        buffer[: len(given)] = given
        return len(given)

    def _check_encoding(self) -> None:
        # What is left of the lines may start within a character.
        if self._expects_utf8 and not self._lines.isascii():
            try:
                self._lines.lstrip(bytes(range(0x80, 0xC0))).decode()
            except UnicodeDecodeError:
                self._expects_utf8 = False
                warn(
                    f"{self._name}: a later line is not UTF-8, and some of its characters are "
                    f"lost; name the encoding with {option('encoding')}"
                )
