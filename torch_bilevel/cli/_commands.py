"""``train``, ``evaluate``, ``predict`` and ``inspect``."""

import sys
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch_bilevel import text
from torch_bilevel.cli._console import (
    Console,
    print_curves_command,
    print_evaluation,
    print_held_out,
    print_json,
    print_size,
    print_table,
)
from torch_bilevel.cli._demo import demo
from torch_bilevel.cli._predictions import PredictionTable
from torch_bilevel.cli._reading import reading_options
from torch_bilevel.text.model import check_destination
from torch_bilevel.text.reading import locate, printable, warn

_TRAINING = ("max_nonzero", "class_weight", "loss", "method", "epochs", "strength", "l2", "logdir")


def _open(path: str, args: Namespace, console: Console, **options: Any) -> text.Reader:
    if path == "-" and sys.stdin and sys.stdin.isatty():
        console.note("Reading standard input; end it with Ctrl-D.")
    reader = text.Reader(path, **reading_options(args), **options)
    console.note(f"{reader.name}: {reader.description}")
    return reader


def _summary(model: text.TextModel) -> dict[str, Any]:
    return {
        "classes": model.classes,
        "multilabel": model.multilabel,
        "nonzero": model.nonzero,
        "features": model.n_features,
        "text_features": model.features and asdict(model.features),
        "columns": model.columns,
        "held_out": model.held_out,
    }


def _check_paths(args: Namespace) -> None:
    """Refuse now what would otherwise fail, or do harm, after a long training."""
    out = check_destination(args.out)
    if args.data == args.test == "-":
        raise text.DataError("standard input cannot be both DATA and --test")
    for path in [locate(name) for name in (args.data, args.test) if name not in (None, "-")]:
        if out.exists() and out.samefile(path):
            raise text.DataError(f"{args.out}: --out would overwrite the data")
    if args.logdir is not None and Path(args.logdir).is_file():
        raise text.DataError(f"{args.logdir}: --logdir must be a folder")


def _features(args: Namespace) -> text.Features | None:
    if not (args.ngrams or args.char_ngrams or args.binary or args.no_idf or args.hash_bits):
        return None
    return text.Features(
        ngrams=args.char_ngrams or args.ngrams or (1, 1),
        characters=args.char_ngrams is not None,
        binary=args.binary,
        idf=not args.no_idf,
        hash_bits=args.hash_bits,
    )


def train(args: Namespace, console: Console) -> None:
    features = _features(args)
    options = {name: getattr(args, name) for name in _TRAINING if getattr(args, name) is not None}
    if args.no_early_stopping:
        options["early_stopping"] = False
    _check_paths(args)
    earlier = None if args.resume is None else text.TextModel.load(args.resume)
    with _open(args.data, args, console, model=earlier, for_training=True) as reader:
        model = text.train(
            reader,
            features,
            stream=args.stream,
            seed=args.seed,
            verbose=console.shows_progress,
            min_precision=args.min_precision,
            resume=earlier,
            **options,
        )
    model.save(args.out)
    evaluation = None
    if args.test is not None:
        try:
            with _open(args.test, args, console, model=model) as test:
                evaluation = text.evaluate(model, test)
        except text.DataError as error:
            raise text.DataError(f"{error} (the model is saved, as {args.out})") from error

    if args.json:
        result = {
            "rows": model.training["rows"],
            **_summary(model),
            "unlabelled": reader.unlabelled,
            "bad_rows": reader.bad_rows,
        }
        if evaluation:
            test_scores = asdict(evaluation)
            result |= {name: test_scores[name] for name in ("accuracy", "micro_f1", "macro_f1")}
            result["test"] = test_scores
        print_json(result)
        return
    print(f"Saved {printable(args.out)}")
    print_size(model)
    print_held_out(model)
    if evaluation:
        print_evaluation(evaluation, model)
    if args.logdir is not None:
        print_curves_command(args.logdir)


def _model_for_data(args: Namespace) -> "text.TextModel":
    try:
        return text.TextModel.load(args.model)
    except text.DataError as error:
        if not str(args.data).endswith(".safetensors"):
            raise
        raise text.DataError(f"{error}; the model comes first, and then the data") from error


def evaluate(args: Namespace, console: Console) -> None:
    model = _model_for_data(args)
    with _open(args.data, args, console, model=model) as reader:
        evaluation = text.evaluate(model, reader)
    if args.json:
        print_json({**asdict(evaluation), "bad_rows": reader.bad_rows, **_summary(model)})
    else:
        print_evaluation(evaluation, model)


def predict(args: Namespace, console: Console) -> None:
    model = _model_for_data(args)
    if args.probabilities and not model.calibrated:
        warn(
            f"{args.model}: no held-out rows calibrated this model, so its probabilities are rough"
        )
    reading = {"model": model, "labelled": False, "id": args.id, "follow": True}
    with _open(args.data, args, console, **reading) as reader:
        if reader._data.is_ready is not None:
            console.speak_at_once()
        PredictionTable(model, args.top, args.probabilities, args.explain, args.id).write(reader)


def inspect(args: Namespace, console: Console) -> None:
    model = text.TextModel.load(args.model)
    heaviest = model.heaviest(args.top)
    if args.json:
        details = {"training": model.training, **model._index_range()}
        print_json({**_summary(model), **details, "heaviest": heaviest})
        return
    print_size(model)
    if model.held_out is not None:
        print_held_out(model)
    # The spaces at the ends of a character n-gram must be seen.
    show = "'{}'" if model.features and model.features.characters else "{}"
    for label, terms in heaviest.items():
        print(f"\n{printable(label)}")
        rows = [[f"  {show.format(printable(term))}", f"{weight:.3f}"] for term, weight in terms]
        print_table(rows or [["  (no term speaks for this class)"]])


COMMANDS = {command.__name__: command for command in (train, evaluate, predict, inspect, demo)}
