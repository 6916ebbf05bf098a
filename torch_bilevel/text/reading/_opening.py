"""From a path to its data: a file, a pipe, a folder, an archive, or a part of one."""

import io
import os
import shutil
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO

from torch_bilevel.text.reading._data import Data
from torch_bilevel.text.reading._entries import Entry, OnDisk
from torch_bilevel.text.reading._errors import DataError, listing
from torch_bilevel.text.reading._parts import STANDARD_INPUT
from torch_bilevel.text.reading._registry import open_file
from torch_bilevel.text.reading._request import Request
from torch_bilevel.text.reading._source import Source


def locate(path: str | os.PathLike[str]) -> Path:
    """The file or folder that a path names, or the file that it goes on into."""
    whole = Path(path)
    found = next((each for each in (whole, *whole.parents) if each.exists()), None)
    if found is None or (found != whole and not found.is_file()):
        raise DataError(f"{os.fspath(path)}: no such file or folder")
    return found


def _copy(pipe: IO[bytes], name: str, cleanup: ExitStack, follow: Request | None) -> Entry | Data:
    folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="torch-bilevel-"))
    path = Path(folder, "input")
    if follow is not None and isinstance(pipe, io.BufferedReader) and _may_wait(pipe):
        from torch_bilevel.text.reading._pipe import Pipe

        return Pipe(pipe.fileno(), path, name).follow(follow) or OnDisk(str(path), name)
    with path.open("wb") as copy:
        shutil.copyfileobj(pipe, copy)
    return OnDisk(str(path), name)


def _may_wait(file: IO[bytes]) -> bool:
    return file.isatty() or not file.seekable()


def _start(name: str, cleanup: ExitStack, follow: Request | None) -> tuple[Entry | Data, list[str]]:
    """What is on disk, and the rest of the path. A pipe is copied, to be read many times."""
    if name == "-":
        if sys.stdin is None:
            raise DataError("standard input is closed")
        return _copy(sys.stdin.buffer, STANDARD_INPUT, cleanup, follow), []
    found = locate(name)
    if not found.is_file() and not found.is_dir():
        with found.open("rb") as pipe:
            return _copy(pipe, name, cleanup, follow), []
    rest = list(Path(name).parts[len(found.parts) :])
    return OnDisk(str(found), None if rest or found.is_dir() else name), rest


def _child(folder: Entry, name: str) -> Entry:
    for entry in folder.all_entries():
        if entry.name == name:
            return entry
    others = listing([entry.name for entry in folder.entries()])
    raise DataError(f"{folder.place}/{name}: no such file or folder, only {others}")


def open_path(
    path: str | os.PathLike[str], request: Request, cleanup: ExitStack, follow: bool
) -> Data:
    entry, rest = _start(os.fspath(path), cleanup, request if follow else None)
    if isinstance(entry, Data):
        return entry
    source = None if entry.is_folder else Source(entry, request.encoding)
    # Archives and folders load their code late, so that one line of text is read sooner.
    if source and (source.is_tar or source.is_zip):
        from torch_bilevel.text.reading._archives import open_archive

        if archive := open_archive(source, cleanup):
            entry, source = archive, None
            while rest and entry.is_folder:
                entry = _child(entry, rest.pop(0))
    if entry.is_folder:
        from torch_bilevel.text.reading._folders import open_folder

        return open_folder(entry, request)
    source = source or Source(entry, request.encoding)
    return open_file(source, replace(request, part="/".join(rest) or None))
