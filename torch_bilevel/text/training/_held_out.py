"""What held-out rows say of a model: its score, and where its answers reach a precision."""

from typing import Any

import numpy as np

from torch_bilevel.linear.kernels import Array
from torch_bilevel.linear.policy import Fit, HeldOut
from torch_bilevel.text.model import Scorer, TextModel
from torch_bilevel.text.reading import listing, option, warn
from torch_bilevel.text.training._job import Job

_HARDLY_EVER = 0.1  # predictions of a class, for each row that has it
_ROWS_OF_A_CLASS, _ROWS_TO_SHOW_CHANCE = 20, 100  # the held-out rows that these warnings need


def cutoff(chances: Array, right: Array, weights: Array, precision: float) -> float:
    """The lowest chance from which on rows are right that often, or infinity if there is none.

    One more row is counted as wrong, so that a few lucky ones show nothing. Half a standard error
    is kept in hand, since the last point to pass is likely to have passed by luck.
    """
    order = np.argsort(-chances, kind="stable")
    chances, weights = chances[order], weights[order]
    rows = np.cumsum(weights)
    needed = precision * (rows + 1) + np.sqrt(rows * precision * (1 - precision)) / 2
    reached = np.cumsum(weights * right[order]) >= needed
    # Halfway to the next row, which must differ: rows that tie are answered together.
    following = np.append(chances[1:], chances[-1:] / 2)
    ends = np.flatnonzero(reached & (following < chances))
    return float(chances[ends[-1]] + following[ends[-1]]) / 2 if len(ends) else np.inf


def judged_model(job: Job, scorer: Scorer, fit: Fit, stream: bool) -> TextModel:
    """The fit's model, with its held-out report and its cutoffs. It warns of what these show."""
    model = job.model(scorer, fit, stream)
    _judge(model, job, fit.held_out)
    return model


def _judge(model: TextModel, job: Job, held_out: HeldOut | None) -> None:
    if held_out is None:
        if job.precisions is not None:
            raise ValueError(
                f"{job.name}: {job.precision_option} needs held-out rows, and there are too few "
                "rows of each class to hold any out"
            )
        return
    # Class weights steer the training, and are no part of how often an answer is right.
    by_class = job.weights[held_out.labels]
    weights = held_out.weights / np.where(by_class > 0, by_class, 1)
    weights = weights / weights.mean()
    truth = job.labels.members[held_out.labels][:, :-1].astype(bool).toarray()
    actual, given = _totals(truth, weights), _given(model, held_out.scores)
    right, answers = _totals(truth & given, weights), _totals(given, weights)
    # With one label to a row, micro F1 is accuracy.
    report: dict[str, Any] = {
        "rows": len(weights),
        "measure": "micro F1" if model.multilabel else "accuracy",
        "score": float(2 * right.sum() / max(1, answers.sum() + actual.sum())),
        "baseline": float(2 * actual.max() / (len(weights) + actual.sum())),
    }
    model.training["held_out"] = report
    neglected = (actual >= _ROWS_OF_A_CLASS) & (answers < _HARDLY_EVER * actual)
    if job.precisions is not None:
        report |= _require_precision(model, job, held_out.scores, truth, weights)
    elif neglected.any():
        _warn_of_neglect(job, neglected, answers, actual)
    elif report["score"] <= report["baseline"] and len(weights) >= _ROWS_TO_SHOW_CHANCE:
        warn(f"{job.name}: on held-out rows the model does no better than the commonest label")


def _totals(marks: Array, weights: Array) -> Array:
    rows, classes = np.nonzero(marks)
    return np.bincount(classes, weights[rows], marks.shape[1])


def _given(model: TextModel, scores: Array) -> Array:
    if model.multilabel:
        return model._rule.given(scores)
    return np.asarray(model._rule.best(scores)[:, None] == np.arange(len(model.classes)))


def _require_precision(
    model: TextModel, job: Job, scores: Array, truth: Array, weights: Array
) -> dict[str, float | None]:
    """Set the cutoffs. Returns the share of rows with an answer that is held to one, and theirs."""
    assert job.precisions is not None
    chances, held = model._calibration.probabilities(scores), ~np.isnan(job.precisions)
    model._cutoffs = cutoffs = job.precisions.copy()
    as_one = not model.multilabel and not isinstance(job.min_precision, dict)
    if as_one:
        best = np.arange(len(chances)), chances.argmax(axis=1)
        cutoffs[:] = cutoff(chances[best], truth[best], weights, job.precisions[0])
    else:
        for index in np.flatnonzero(held):
            cutoffs[index] = cutoff(chances[:, index], truth[:, index], weights, cutoffs[index])
    if lost := [model.classes[index] for index in np.flatnonzero(np.isinf(cutoffs))]:
        warn(
            f"{job.name}: {job.precision_option} is out of reach on the {len(weights):,} held-out "
            f"rows, so the model never gives {'an answer' if as_one else listing(lost)}; "
            "ask for less, or train on more rows"
        )
    given = _given(model, scores) & held
    answers = _totals(given, weights).sum()
    return {
        "answered": float(weights[given.any(axis=1)].sum() / len(weights)),
        "precision": float(_totals(given & truth, weights).sum() / answers) if answers else None,
    }


def _warn_of_neglect(job: Job, neglected: Array, answers: Array, actual: Array) -> None:
    names = [job.labels.classes[index] for index in np.flatnonzero(neglected)]
    advice = option("min_precision", {names[0]: 0.5}, flag=f"--min-precision {names[0]}=0.5")
    warn(
        f"{job.name}: the model hardly ever predicts {listing(names)}: "
        f"{answers[neglected].sum():,.0f} times for {actual[neglected].sum():,.0f} such held-out "
        f"rows; to give a class as widely as a precision allows, pass {advice}"
    )
