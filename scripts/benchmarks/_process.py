"""Whole processes as contenders: their time and their peak memory."""

import csv
import json
import os
import subprocess
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

COMMAND = (sys.executable, "-m", "torch_bilevel.cli")

# A child starts from its parent's peak memory, so a small process stands between.
_LAUNCHER = """
import json, resource, subprocess, sys, time
start = time.perf_counter()
output = subprocess.run(sys.argv[1:], check=True, stdout=subprocess.PIPE, text=True).stdout
seconds, usage = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
print(json.dumps([seconds, usage.ru_utime + usage.ru_stime, megabytes, output]))
"""


class Run(NamedTuple):
    """What one process took, and what it printed."""

    seconds: float
    cpu_seconds: float
    megabytes: float
    output: str


def run(*command: object, env: Mapping[str, str] | None = None) -> Run:
    """Run a command to its end."""
    report = subprocess.run(
        [sys.executable, "-c", _LAUNCHER, *map(str, command)],
        check=True,
        stdout=subprocess.PIPE,
        env={**os.environ, **(env or {})},
    )
    return Run(*json.loads(report.stdout))


def write_csv(path: Path, rows: Iterable[tuple[str, object]]) -> Path:
    """A file with the columns ``text`` and ``label``."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["text", "label"])
        writer.writerows(rows)
    return path
