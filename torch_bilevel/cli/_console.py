"""What the commands say on standard error, and how they lay out their results."""

import json
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch_bilevel.text import ChosenFeatures, Evaluation, TextModel
from torch_bilevel.text.reading import printable


class Console:
    """A person at a terminal sees remarks at once. A script gets them, or else one error line."""

    def __init__(self, quiet: bool) -> None:
        self._quiet, self._live = quiet, sys.stderr.isatty()
        self._pending: list[str] = []
        self.shows_progress = self._live and not quiet

    def note(self, message: str) -> None:
        if not self._quiet:
            self._say(message)

    def show_warning(self, message: Warning | str, *where: Any, **more: Any) -> None:
        self._say(f"warning: {message}")

    def speak_at_once(self) -> None:
        """For a command that may not end for long."""
        self._live = True
        self.flush()

    def _say(self, message: str) -> None:
        self._pending.append(printable(message))
        if self._live:
            self.flush()

    def flush(self) -> None:
        for message in self._pending:
            if self.shows_progress:
                from tqdm import tqdm

                tqdm.write(message, file=sys.stderr)  # above the bars
            else:
                print(message, file=sys.stderr)
        self._pending.clear()


def print_json(result: dict[str, Any]) -> None:
    print(json.dumps(result).replace("\x7f", r"\u007f"))


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Names on the left, figures on the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *figures in rows:
        cells = [figure.rjust(width) for figure, width in zip(figures, widths[1:], strict=True)]
        print("  ".join([name.ljust(widths[0]), *cells]))


def print_size(model: TextModel) -> None:
    print(
        f"Non-zero weights: {model.nonzero:,} ({len(model.classes):,} classes, "
        f"{model.n_features:,} features, {model.training['rows']:,} training rows)"
    )
    if isinstance(model.features, ChosenFeatures):
        print(f"Features, chosen from the texts: {model.features}")
    if model.columns:
        left_out = ", ".join(model.training.get("columns_left_out", ()))
        harm = f"; held-out rows scored better without {left_out}" * bool(left_out)
        print(printable(f"Columns: {', '.join(model.columns)}{harm}"))


def print_held_out(model: TextModel) -> None:
    if (found := model.held_out) is None:
        print("Held-out score: none, since no rows were held out")
        return
    when = " before more training" * bool(model.training.get("revised"))
    print(
        f"Held-out {found['measure']}{when}: {found['score']:.4f} on {found['rows']:,} rows; "
        f"always giving the commonest label scores {found['baseline']:.4f}"
    )
    if "answered" in found:
        wanted = model.training["min_precision"]
        what = f"get {' or '.join(wanted)}" if isinstance(wanted, dict) else "are answered"
        right = "" if found["precision"] is None else f", {found['precision']:.1%} rightly"
        print(
            printable(f"At the required precision, {found['answered']:.1%} of them {what}{right}")
        )


def print_evaluation(evaluation: Evaluation, model: TextModel) -> None:
    def ratio(value: float | None) -> str:
        return "-" if value is None else f"{value:.3f}"

    whole = ", counting those whose labels are all right" * model.multilabel
    print(f"Accuracy: {evaluation.accuracy:.4f} on {evaluation.rows:,} rows{whole}")
    if model._cutoffs is not None:
        print(
            f"Answered: {evaluation.answered:.1%}, at a precision of {ratio(evaluation.precision)}"
        )
    print(f"F1: {evaluation.micro_f1:.4f} micro, {evaluation.macro_f1:.4f} macro\n")
    rows = [["class", "precision", "recall", "rows"]]
    for label, score in evaluation.per_class.items():
        rows.append(
            [printable(label), ratio(score.precision), ratio(score.recall), f"{score.rows:,}"]
        )
    for label, count in evaluation.unseen_labels.items():
        rows.append([f"{printable(label)} (not seen in training)", "-", ratio(0), f"{count:,}"])
    print_table(rows)
    if evaluation.confusions:
        rows = [
            [f"{printable(a)} -> {printable(b)}", f"{n:,}"] for a, b, n in evaluation.confusions
        ]
        print()
        print_table([["most often confused (true -> given)", "rows"], *rows])


def print_curves_command(logdir: str | Path) -> None:
    """Spell the program out in full, since its virtual environment need not be active."""
    program = Path(sys.executable).with_name("tensorboard")
    start = [str(program)] if program.exists() else [sys.executable, "-m", "tensorboard.main"]
    print(f"To see the curves:\n  {shlex.join([*start, '--logdir', str(Path(logdir).resolve())])}")
