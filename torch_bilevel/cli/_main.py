"""Runs a command, and turns whatever stops it into one line and an exit status."""

import atexit
import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress

from torch_bilevel.cli._arguments import build_parser

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``torch-bilevel`` with these arguments, and return its exit status."""
    try:
        arguments = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if argv is None:  # The process is ours. Its imports make many objects, and little garbage.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    try:
        from torch_bilevel.cli._commands import COMMANDS
        from torch_bilevel.cli._console import Console
        from torch_bilevel.text.reading import DataWarning, naming_flags, warn

        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        console = Console(arguments.quiet)
        with warnings.catch_warnings(), naming_flags():
            warnings.simplefilter("always", DataWarning)
            warnings.showwarning = console.show_warning
            for flag, lost in getattr(arguments, "overruled", ()):
                warn(f"{flag} is given twice; the last counts, and not {lost!r}")
            COMMANDS[arguments.command](arguments, console)
        console.flush()
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("torch-bilevel: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    except BrokenPipeError:
        _drop_output()
        return 141  # as if ended by SIGPIPE
    except OSError as error:
        if error.filename is None:
            _drop_output()
        return _fail(
            f"{error.filename}: {error.strerror}"
            if error.filename
            else error.strerror or str(error)
        )
    except MemoryError:
        return _fail("out of memory; try --stream, or fewer features with --hash-bits")
    except (ValueError, FloatingPointError) as error:
        return _fail(str(error))
    return 0


def _fail(message: str) -> int:
    from torch_bilevel.text.reading import printable

    print(f"torch-bilevel: error: {printable(' '.join(message.splitlines()))}", file=sys.stderr)
    return 1


def _drop_output() -> None:
    """Python flushes standard output as it exits, and would report the same failure again."""
    try:
        sys.stdout.flush()
    except OSError:
        with suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
