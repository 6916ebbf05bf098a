"""The commands' arguments. This imports nothing heavy, so that ``--help`` answers at once."""

import argparse
import math
import re
from collections.abc import Callable
from typing import Any, NoReturn

from torch_bilevel import __version__
from torch_bilevel.cli._actions import Store
from torch_bilevel.cli._reading import add_reading_options

_DATA = "a file, a folder with a folder for each class, or - for standard input"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.register("action", None, Store)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _whole(least: int, most: int = 2**32 - 1) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(
                f"expected a whole number from {least} to {most}, not {text!r}"
            )
        return int(text)

    return parse


def _positive(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"expected a positive number, not {text!r}")
    return value


def _l2(text: str) -> float | str:
    return text if text == "auto" else 0.0 if text == "0" else _positive(text)


def _lengths(text: str) -> tuple[int, int]:
    shortest, _, longest = text.rpartition("-")
    return _whole(1)(shortest if "-" in text else "1"), _whole(1)(longest)


def _by_label(text: str, expected: str, number: Callable[[str], float]) -> dict[str, float]:
    """``a=1,b=2``. A label may hold commas too."""
    pairs = re.findall(r"(.+?)=([^=,]+)(?:,|$)", text, re.DOTALL)
    if not pairs or ",".join(map("=".join, pairs)) != text:
        raise argparse.ArgumentTypeError(f"expected {expected}, not {text!r}")
    if len({label for label, _ in pairs}) < len(pairs):
        raise argparse.ArgumentTypeError(f"a label comes twice in {text!r}")
    return {label: number(value) for label, value in pairs}


def _class_weight(text: str) -> str | dict[str, float]:
    if text == "balanced":
        return text
    return _by_label(text, "'balanced' or LABEL=WEIGHT,...", _positive)


def _share(text: str) -> float:
    if (value := _positive(text)) >= 1:
        raise argparse.ArgumentTypeError(f"expected a share below 1, such as 0.95, not {text!r}")
    return value


def _precision(text: str) -> float | dict[str, float]:
    return _by_label(text, "P or LABEL=P,...", _share) if "=" in text else _share(text)


def _add_training(parser: argparse.ArgumentParser) -> None:
    features = parser.add_argument_group(
        "features (chosen from the texts unless one of these is given; then tf-idf of words)"
    )
    add = features.add_mutually_exclusive_group().add_argument
    add("--ngrams", metavar="[M-]N", type=_lengths, help="word n-grams, from M (or 1) to N long")
    add("--char-ngrams", metavar="[M-]N", type=_lengths, help="character n-grams instead")
    add = features.add_argument
    add("--binary", action="store_true", help="count a term once in a text")
    add("--no-idf", action="store_true", help="do not weigh rare terms up")
    add("--hash-bits", metavar="B", type=_whole(1), help="hash terms into 2^B buckets")

    add = parser.add_argument_group("training").add_argument
    add(
        "--min-precision",
        metavar="P",
        type=_precision,
        help="answer only where held-out rows show a precision of P; or LABEL=P,...",
    )
    add("--resume", metavar="MODEL", help="go on from this model, with its options")
    add("--max-nonzero", metavar="K", type=_whole(1), help="keep at most K weights")
    add("--class-weight", metavar="W", type=_class_weight, help="'balanced', or LABEL=WEIGHT,...")
    add("--loss", choices=("hinge", "squared_hinge", "logistic"))
    add("--method", choices=("irda", "irsmd", "irig"))
    add("--epochs", metavar="N", type=_whole(1), help="the most passes over the data")
    add("--no-early-stopping", action="store_true", help="hold no rows out, and run every epoch")
    add("--strength", metavar="S", type=_positive, help="larger starts sparser")
    add("--l2", metavar="X", type=_l2, help="the squared norm's weight beside L1, or 'auto'")
    add("--stream", action="store_true", help="keep the rows on disk, for files larger than memory")
    add("--seed", metavar="N", type=_whole(0), default=0, help="default 0")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torch-bilevel", description="Train and use sparse linear text classifiers."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, prints_json: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )
        if prints_json:
            sub.add_argument("--json", action="store_true", help="print one JSON object")
        sub.add_argument(
            "-q", "--quiet", action="store_true", help="no progress or notes; warnings stay"
        )
        return sub

    train = command("train", "train a model on labelled texts")
    train.add_argument("data", metavar="DATA", help=_DATA)
    train.add_argument("--out", metavar="MODEL", required=True, help="the model file to write")
    train.add_argument("--test", metavar="DATA", help="labelled texts to score the model on")
    train.add_argument("--logdir", metavar="DIR", help="write curves for TensorBoard here")
    add_reading_options(train)
    _add_training(train)

    evaluate = command("evaluate", "score a model on labelled texts")
    predict = command("predict", "print each text's label and score, as CSV", prints_json=False)
    add = predict.add_argument
    add("--id", metavar="COL", help="copy this column to the output")
    add("--top", metavar="K", type=_whole(1), help="add the K best labels, with their scores")
    add("--probabilities", action="store_true", help="add a probability beside each score")
    add("--explain", action="store_true", help="add the terms that decided it, as JSON")
    for sub in (evaluate, predict):
        sub.add_argument("model", metavar="MODEL")
        sub.add_argument("data", metavar="DATA", help=_DATA)
        add_reading_options(sub)

    inspect = command("inspect", "show the heaviest words of each class")
    inspect.add_argument("model", metavar="MODEL")
    inspect.add_argument("--top", metavar="N", type=_whole(1), default=15, help="default 15")

    demo = command("demo", "train on 20,000 IMDB reviews", prints_json=False)
    demo.add_argument("--out", metavar="DIR", default="runs/demo", help="default runs/demo")
    demo.add_argument("--max-nonzero", metavar="K", type=_whole(1), help="keep at most K weights")
    demo.add_argument("--seed", metavar="N", type=_whole(0), default=0, help="default 0")
    return parser
