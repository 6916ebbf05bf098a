"""What a message suggests works on that file, typed as the message spells it."""

import argparse
import ast
import json
import re
import shlex
import warnings
from contextlib import nullcontext
from pathlib import Path

import pytest

from tests.text import files
from tests.text.reading.helpers import read_all, zipped
from torch_bilevel.cli._reading import add_reading_options, reading_options
from torch_bilevel.text import DataError, Reader
from torch_bilevel.text.reading import _formats, _registry, naming_flags

PAIRS = files.corpus(30)
CSV = files.delimited(PAIRS)
FLAG = re.compile(r"--[a-z-]+(?: '[^']*'| (?!if\b|or\b)[^\s,;]+(?:,\d+)*)?")
KEYWORD = re.compile(r"\b([a-z_]+)=('[^']*'|\w+)")


def labelled(*labels):
    return files.delimited([(f"some words in row {i}", c) for i, c in enumerate(labels * 2)])


def said_about(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with Reader(path, **options) as reader:
                list(reader.batches())
        except DataError as error:
            return str(error)
    return " ; ".join([reader.description, *(str(each.message) for each in caught)])


def suggestions(message, on_command_line):
    if not on_command_line:
        assert "--" not in message
        return [{name: ast.literal_eval(value)} for name, value in KEYWORD.findall(message)]
    assert not KEYWORD.search(message)
    parser = argparse.ArgumentParser()
    add_reading_options(parser)
    return [reading_options(parser.parse_args(shlex.split(f))) for f in FLAG.findall(message)]


# A file, and the rows and the classes that each suggestion in turn should give.
CASES = {
    "header.csv": (
        files.delimited(PAIRS, ("What do you think of it?", "Pick one")),
        [(30, 3), (31, 4)],
    ),
    "at.txt": ("".join(f"{t}@{c}\n" for t, c in PAIRS), [(30, 3)]),
    "first.txt": ("good so fine\nbad so dull\ngood so warm\n", [(3, 2)]),
    "quotes.tsv": ('id\ttext\tlabel\n1\t"a b\tx\n2\tc d"\ty\n', [(1, 1), (2, 2)]),
    "unclosed.csv": (CSV + '"a, b",food\n"open,food\nmore,food\n', [(32, 3)]),
    "joined.csv": (labelled("a", "b", "a;b"), [(6, 3)]),
    "whole.csv": (labelled("a|b", "a|c", "d"), [(6, 4)]),
    "codes.csv": (labelled("1.1", "1.10", "2"), [(6, 2)]),
    "title.csv": (
        files.delimited([(t, t, c) for t, c in PAIRS], ("title", "body", "y")),
        [(30, 3)],
    ),
    "news.csv": (files.delimited([(c, t, t) for t, c in PAIRS], None), [(30, 3)]),
    "flags.csv": ("text,a,b,c\n" + "one two three,1,0,1\nfour five six,0,1,0\n" * 3, [(6, 2)]),
    "book.xlsx": (files.workbook(one=PAIRS, two=PAIRS[:12]), [(12, 3)]),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("on_command_line", [False, True])
def test_a_suggested_option_works(file, name, on_command_line, tmp_path, monkeypatch):
    content, expected = CASES[name]
    file(name, content)
    monkeypatch.chdir(tmp_path)
    with naming_flags() if on_command_line else nullcontext():
        message = said_about(name)
    results = [read_all(name, **each) for each in suggestions(message, on_command_line)]
    assert [(len(each.pairs), len(each.model.classes)) for each in results] == expected


@pytest.mark.parametrize(
    "content",
    [
        zipped({"set/train.csv": CSV * 2, "set/test.csv": CSV}),
        zipped({"a.csv": CSV, "b.csv": labelled("x", "y")}),
        json.dumps({"first": PAIRS, "second": PAIRS[:9]}),
        json.dumps({"train": PAIRS[:9], "test": PAIRS}),
    ],
    ids=range(4),
)
def test_a_suggested_path_works(file, content):
    (path,) = re.findall(r"as in (\S+)", said_about(file("data", content)))
    assert read_all(path).pairs == PAIRS


def test_no_message_of_the_reader_spells_a_flag_itself():
    for path in Path(_registry.__file__).parent.rglob("*.py"):
        assert path.name == "_options.py" or not re.search("--[a-z]", path.read_text("utf-8")), path


def test_a_new_format_is_one_file(file, tmp_path, monkeypatch):
    module = """
from torch_bilevel.text.reading._data import Data
from torch_bilevel.text.reading._registry import Format

def _open(source, request):
    rows = lambda: ((source.name, *line.strip().split(" => ")) for line in source.lines())
    return Data(source.name, "arrows", rows)

FORMAT = Format(("arrows",), _open, suffixes=(".arrows",))
"""
    file("arrows.py", module)
    monkeypatch.setattr(_formats, "__path__", [*_formats.__path__, str(tmp_path)])
    _registry.formats.cache_clear()
    try:
        assert read_all(file("a.arrows", "a b => c\n")).pairs == [("a b", "c")]
        assert suggestions("--format arrows", True)[0]["format"] == "arrows"
    finally:
        _registry.formats.cache_clear()
