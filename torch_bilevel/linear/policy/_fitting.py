"""A whole fit, from checked rows to a model. The estimator and the text classifier share it."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from torch_bilevel.linear.calibration import Calibration
from torch_bilevel.linear.kernels import Array, Problem, Rows, Targets, Weights
from torch_bilevel.linear.policy._conditioning import SAMPLE_ROWS, Conditioner
from torch_bilevel.linear.policy._measures import measure_of
from torch_bilevel.linear.policy._mix import (
    are_few,
    choose_mix,
    grow_and_thin,
    keep_nearly_all,
    trial,
)
from torch_bilevel.linear.policy._path import follow, follow_to_the_end
from torch_bilevel.linear.policy._progress import Progress, Record
from torch_bilevel.linear.policy._settings import Settings
from torch_bilevel.linear.policy._training import (
    FOLDS,
    ColumnScale,
    InMemory,
    Stream,
    Streamed,
    Trainer,
    can_be_held_out,
    scaled,
    stratified_folds,
)
from torch_bilevel.linear.policy._walk import Walk

_ENOUGH_HELD_OUT = 10_000  # rows that tell apart two models a few tenths of a point apart
# Thinning's models lie further apart, so fewer will do. Within these, as many as are cheap.
_LEAST_FOR_THINNING, _MOST_FOR_THINNING = 1500, 4000
_CHEAP_FOLDS = 8_000_000  # their non-zeros, once for every so many classes
_CLASSES_A_PASS = 16
_LEAST_FOR_THRESHOLDS = 4000  # a rare label needs all the rows that it can get
_LEAST_TO_CALIBRATE = 10


class HeldOut(NamedTuple):
    """Rows' codes and weights, and their scores from runs that did not train on them."""

    scores: Array
    labels: Array
    weights: Array


class Fit(NamedTuple):
    """A model in the units of the rows given, and how it was reached.

    The outputs' ``thresholds`` have been taken from its intercepts and from the held-out scores.
    """

    model: Weights
    calibration: Calibration
    records: list[Record]
    epoch: int
    strength: float
    l2: float
    thresholds: Array
    held_out: HeldOut | None


def fit_in_memory(
    settings: Settings,
    rows: Rows,
    targets: Targets,
    column_scale: ColumnScale | None = None,
    least_held_out: int = 0,
) -> Fit:
    """Fit with cross-validation. With ``column_scale``, columns are changed by that alone."""
    prepared = _in_memory(settings, rows, targets, column_scale, least_held_out)
    with prepared as (trainer, problem, units, columns):
        few = are_few(trainer.n_rows, can_be_held_out(rows.labels, targets).sum(), targets)
        fit = _fit(settings, trainer, problem, units, few)
    return fit._replace(model=fit.model._replace(features=columns[fit.model.features]))


def trial_score(
    settings: Settings, rows: Rows, targets: Targets, column_scale: ColumnScale
) -> float:
    """A quick held-out score, to compare sets of features on the same rows."""
    with _in_memory(settings, rows, targets, column_scale) as (trainer, problem, _, _):
        measure = measure_of(trainer.held_out, problem)
        return 0.0 if measure is None else trial(trainer, problem, measure)


def fit_streamed(
    settings: Settings,
    stream: Stream,
    targets: Targets,
    held_out: Rows | None,
    conditioner: Conditioner,
    withheld: Stream | None = None,
) -> Fit:
    """Fit on conditioned rows, a chunk at a time. Only the model's own run sees ``withheld``."""
    n_rows = stream.n_rows + (withheld.n_rows if withheld else 0)
    few = are_few(n_rows, 0 if held_out is None else n_rows, targets)
    if held_out is None and not few:
        settings = replace(settings, early_stopping=False)
    with settings.workers() as (new_run, pool):
        trainer = Streamed(stream, [] if held_out is None else [held_out], new_run, pool, withheld)
        shape = trainer.n_rows, conditioner.n_features
        problem = settings.problem(targets, shape, conditioner.dtype, conditioner)
        return _fit(settings, trainer, problem, conditioner, few)


@contextmanager
def _in_memory(
    settings: Settings,
    rows: Rows,
    targets: Targets,
    column_scale: ColumnScale | None,
    least_held_out: int = 0,
) -> Iterator[tuple[Trainer, Problem, Conditioner, Array]]:
    """The trainer, its problem, its units, and the columns that it sees."""
    if column_scale is None:
        matrix, columns = _without_empty_columns(rows.matrix)
        conditioner = Conditioner(matrix)
    else:
        matrix, columns = rows.matrix, np.arange(rows.matrix.shape[1])
        step = max(1, matrix.shape[0] // SAMPLE_ROWS)
        factors = column_scale(np.arange(matrix.shape[0]))
        conditioner = Conditioner(scaled(matrix[::step], factors), by_column=False)
    weights = (rows.weights / rows.weights.mean()).astype(matrix.dtype)
    rows = Rows(conditioner.transform(matrix), rows.labels, weights)
    if len(weights) < 2:
        settings = replace(settings, early_stopping=False)
    problem = settings.problem(targets, matrix.shape, matrix.dtype, conditioner)

    seed, folds = settings.seed(), []
    if settings.early_stopping:
        enough = max(least_held_out, _rows_to_hold_out(settings, targets, matrix))
        folds = stratified_folds(rows.labels, problem, enough, np.random.default_rng(seed))
    with settings.workers() as (new_run, pool):
        yield (
            InMemory(rows, folds, seed, new_run, pool, column_scale),
            problem,
            conditioner,
            columns,
        )


def _rows_to_hold_out(settings: Settings, targets: Targets, matrix: Any) -> int:
    if not settings.chooses_mix:
        return _ENOUGH_HELD_OUT
    if targets.multilabel:
        return _LEAST_FOR_THRESHOLDS
    cheap_folds = _CHEAP_FOLDS // max(1, matrix.nnz * -(-targets.n_outputs // _CLASSES_A_PASS))
    rows = int(cheap_folds * matrix.shape[0] // FOLDS)
    return min(_MOST_FOR_THINNING, max(_LEAST_FOR_THINNING, rows))


def _fit(
    settings: Settings, trainer: Trainer, problem: Problem, conditioner: Conditioner, few: bool
) -> Fit:
    targets, epochs, limit = problem.targets, settings.epochs, settings.max_nonzero
    measure = measure_of(trainer.held_out, problem)
    name = "F1" if targets.multilabel else "accuracy"
    with closing(Progress(settings.verbose, settings.logdir, epochs, name)) as progress:
        if few and settings.chooses_mix:
            path = keep_nearly_all(trainer, problem, measure, settings, progress)
        elif measure is None:
            path = follow_to_the_end(Walk(trainer, problem, None, epochs, progress), limit)
        elif settings.chooses_mix:
            problem = choose_mix(trainer, problem, measure)
            path = grow_and_thin(trainer, problem, measure, epochs, limit, progress)
        else:
            restart = settings.strength == "auto"
            path = follow(trainer, problem, measure, epochs, limit, restart, progress)
        walk, choice = path
        strength = walk.problem.strength / conditioner.row_norm
        l2 = walk.problem.l2 / min(1.0, conditioner.row_norm)
        progress.finish(vars(settings) | {"strength": strength, "l2": l2}, choice.record)

    model = conditioner.restore(trainer.unscaled(choice.model))
    thresholds, held_out = np.zeros(targets.n_outputs), None
    n_labels = targets.n_classes if targets.multilabel else None
    calibration = Calibration.guessed(problem.loss, n_labels)
    if measure is not None and choice.scores is not None and measure.n_rows >= _LEAST_TO_CALIBRATE:
        thresholds, calibration = measure.settle(choice.scores)
        model = model._replace(intercept=model.intercept - thresholds)
        _, labels, weights = zip(*trainer.held_out, strict=True)
        scores = choice.scores - thresholds.astype(choice.scores.dtype)
        held_out = HeldOut(scores, np.concatenate(labels), np.concatenate(weights))
    epoch = choice.record.epoch
    return Fit(model, calibration, walk.records, epoch, strength, l2, thresholds, held_out)


def _without_empty_columns(matrix: Any) -> tuple[Any, Array]:
    """Narrow a matrix that is mostly empty columns, as hashing gives. Also, the columns kept."""
    if matrix.shape[1] < matrix.nnz // 4 or matrix.nnz == 0:
        return matrix, np.arange(matrix.shape[1])
    used = np.zeros(matrix.shape[1], bool)
    used[matrix.indices] = True
    indices = (np.cumsum(used, dtype=np.int32) - 1)[matrix.indices]
    columns = np.flatnonzero(used)
    shape = (matrix.shape[0], len(columns))
    return sp.csr_matrix((matrix.data, indices, matrix.indptr), shape=shape), columns
