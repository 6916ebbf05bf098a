"""The options that say how a file is read."""

import argparse
from typing import Any

from torch_bilevel.cli._actions import YesOrNo
from torch_bilevel.text.reading import formats

_OPTIONS = ("text", "columns", "format", "encoding", "delimiter", "header", "quoted", "sheet")
_LABEL_OPTIONS = ("multilabel", "label_separator", "exact_labels")


def _delimiter(text: str) -> str:
    return "\t" if text in ("tab", r"\t") else text


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading (found from the file unless given)").add_argument
    add(
        "--text",
        metavar="COL",
        action="append",
        help="text column, by name or number from 1; repeat it to join several",
    )
    add(
        "--columns",
        metavar="COL,...",
        action="append",
        help="in place of --text: columns of texts or categories, each with its own terms",
    )
    add(
        "--label",
        metavar="COL",
        action="append",
        help="label column; or columns of 0 and 1, repeated or as in 3-8",
    )
    names = sorted(formats())
    add("--format", choices=names, metavar="NAME", help=", ".join(names))
    add("--encoding", metavar="NAME", help="such as cp1251 or shift_jis")
    add("--delimiter", metavar="CHAR", type=_delimiter, help="a character, or 'tab'")
    add("--header", action=YesOrNo, help="whether there are column names")
    add("--quoted", action=YesOrNo, help="whether quotes enclose fields")
    add("--sheet", metavar="NAME", help="the worksheet of an xlsx file")
    add(
        "--multilabel",
        action=YesOrNo,
        help="whether a text has a set of labels",
    )
    add("--label-separator", metavar="SEP", type=_delimiter, help="what joins labels in a cell")
    add("--exact-labels", action=YesOrNo, help="whether 1 and 1.0 differ")
    add("--skip-bad-rows", action="store_true", help="leave out rows that cannot be read")


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for a ``Reader``."""
    options = {name: getattr(args, name) for name in (*_OPTIONS, *_LABEL_OPTIONS, "skip_bad_rows")}
    return options | {"label": args.label and ",".join(dict.fromkeys(args.label))}
