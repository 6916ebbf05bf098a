"""Running a model over a file."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from torch_bilevel.text.model._model import TextModel
from torch_bilevel.text.model._scorer import Array
from torch_bilevel.text.reading import (
    DataError,
    LabelCensus,
    Reader,
    Rows,
    Tally,
    count_of,
    listing,
    sorted_labels,
    warn,
)

_MOST_CONFUSIONS = 10
_BATCH = 1024


@dataclass(frozen=True)
class ClassScore:
    """One class's precision, recall and rows. A ratio with nothing to count is ``None``."""

    precision: float | None
    recall: float | None
    rows: int


@dataclass(frozen=True)
class Evaluation:
    """A model's scores on labelled rows.

    Attributes:
        rows: The rows scored.
        accuracy: The share of them predicted rightly; for sets of labels, wholly so.
        per_class: The scores of each class that the model knows.
        unseen_labels: The rows of each label that it does not know. They count as errors.
        unlabelled: The rows skipped for having no label.
        micro_f1: The F1 of all labels' rows together.
        macro_f1: The mean F1 of the labels that are in the file or were predicted.
        confusions: The ten commonest mistakes, as (true label, label given instead, rows).
        no_known_term: The rows in which the model knew nothing.
        answered: The share of the rows that got a label. With a required precision, the others
            count as errors in ``accuracy``.
        precision: The share of the labels given that were right.
    """

    rows: int
    accuracy: float
    per_class: dict[str, ClassScore]
    unseen_labels: dict[str, int]
    unlabelled: int
    micro_f1: float = 0.0
    macro_f1: float = 0.0
    confusions: list[tuple[str, str, int]] = field(default_factory=list)
    no_known_term: int = 0
    answered: float = 1.0
    precision: float | None = None


class Predictions(NamedTuple):
    """A batch of a file, its labels, each class's scores, and how many rows had no known term."""

    batch: Rows
    labels: list[Any]
    scores: Array
    outputs: Array
    unknown: int


def check_fit(model: TextModel, reader: Reader) -> None:
    """Refuse data of another kind than the model reads."""
    kinds = {True: "text", False: "ARFF or svmlight vectors"}
    if reader.holds_text != model.reads_text:
        raise DataError(
            f"{reader.name}: this holds {kinds[reader.holds_text]}, "
            f"but the model is for {kinds[model.reads_text]}"
        )
    if len(model.columns) > 1 and not reader._data.columns.apart:
        raise DataError(
            f"{reader.name}: the model reads the columns {listing(model.columns)}, "
            f"and this data ({reader.description}) has none"
        )


def predictions(
    model: TextModel, reader: Reader, skip_unlabelled: bool = False
) -> Iterator[Predictions]:
    """Predict a batch at a time, and at the end warn of the rows that the model could not read."""
    check_fit(model, reader)
    from_one = model._index_range().get("index_base") == 1
    zeros = Tally("with index 0, which is ignored: the training file counted from 1")
    unknown = Tally(f"with no known {'term' if model.reads_text else 'feature'}")
    for batch in reader.batches(min(_BATCH, model._batch_rows), skip_unlabelled=skip_unlabelled):
        if from_one and not isinstance(batch.inputs, list):
            stored = np.flatnonzero(batch.inputs.indices == 0)
            for row in np.searchsorted(batch.inputs.indptr, stored, side="right") - 1:
                zeros.add(batch.places[row])
        scored = model._scored(batch.inputs)
        blind = np.flatnonzero(scored[:, -1] == 0)
        for row in blind:
            unknown.add(batch.places[row])
        yield Predictions(
            batch, model._labels(scored), model._by_class(scored), scored[:, :-1], len(blind)
        )
    zeros.report()
    unknown.report()


def _as_set(entry: str | tuple[str, ...] | None) -> frozenset[str]:
    return frozenset([entry] if isinstance(entry, str) else entry or ())


def evaluate(model: TextModel, data: str | os.PathLike[str] | Reader) -> Evaluation:
    """Score a model on a labelled file, a batch at a time.

    Args:
        model: The model.
        data: A path, or a :class:`Reader` if the file needs options.
    """
    outcomes: Counter[tuple[Any, Any]] = Counter()
    unknown = 0
    with nullcontext(data) if isinstance(data, Reader) else Reader(data, model=model) as reader:
        census = LabelCensus(reader.name)
        for made in predictions(model, reader, skip_unlabelled=True):
            census.add(made.batch.labels, made.batch.places)
            outcomes.update(zip(made.batch.labels, made.labels, strict=True))
            unknown += made.unknown
    if not census.rows:
        raise DataError(f"{reader.name}: no row has a label")
    actual = census.counts
    unseen = {label: actual[label] for label in sorted_labels(actual.keys() - set(model.classes))}
    if unseen:
        warn(
            f"{census.first[next(iter(unseen))]}: {count_of(sum(unseen.values()), 'row')} with a "
            f"label not seen in training ({listing(list(unseen))}), counted as wrong"
        )

    given: Counter[str] = Counter()
    right: Counter[str] = Counter()
    confused: Counter[tuple[str, str]] = Counter()
    exact = answered = 0
    for outcome, rows in outcomes.items():
        truth, guess = map(_as_set, outcome)
        exact += rows * (truth == guess)
        answered += rows * bool(guess)
        given.update(dict.fromkeys(guess, rows))
        right.update(dict.fromkeys(truth & guess, rows))
        confused.update(dict.fromkeys(product(truth - guess, guess - truth), rows))
    both = given + actual
    commonest = sorted(confused.items(), key=lambda item: (-item[1], item[0]))[:_MOST_CONFUSIONS]
    return Evaluation(
        rows=census.rows,
        accuracy=exact / census.rows,
        per_class={
            label: ClassScore(
                right[label] / given[label] if given[label] else None,
                right[label] / actual[label] if actual[label] else None,
                actual[label],
            )
            for label in model.classes
        },
        unseen_labels=unseen,
        unlabelled=reader.unlabelled,
        micro_f1=2 * right.total() / max(1, both.total()),
        macro_f1=sum(2 * right[label] / both[label] for label in sorted(both)) / max(1, len(both)),
        confusions=[(*pair, rows) for pair, rows in commonest],
        no_known_term=unknown,
        answered=answered / census.rows,
        precision=right.total() / given.total() if given else None,
    )
