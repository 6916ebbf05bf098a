"""Take a trainer's runs along the path, an epoch at a time, and look at where they stand."""

from functools import partial
from typing import NamedTuple

import numpy as np

from torch_bilevel.linear.kernels import Array, Problem, Run, Weights
from torch_bilevel.linear.policy._measures import Measure
from torch_bilevel.linear.policy._progress import Progress, Record
from torch_bilevel.linear.policy._training import Trainer, run_all

_KEPT_BY_PRUNING = 0.7
_TRIMMED_SHARE = 0.003


class Point(NamedTuple):
    """An epoch's figures and model, and the held-out rows' scores if there are any."""

    record: Record
    model: Weights
    scores: Array | None

    @property
    def score(self) -> float:
        return self.record.smoothed_score

    @property
    def size(self) -> int:
        return self.record.nonzero


def held_out_scores(trainer: Trainer) -> Array:
    """The scores of the held-out rows, end to end, each from a run that has not seen it."""
    pairs = zip(trainer.judges, trainer.held_out, strict=True)
    tasks = [partial(run.scores, rows) for run, rows in pairs]
    return np.concatenate(run_all(tasks, trainer.pool, trainer.held_out[0]))


class Walk:
    """One path from zero, of at most ``epochs``.

    With ``trim``, every model is scored and returned without its smallest weights.
    """

    def __init__(
        self,
        trainer: Trainer,
        problem: Problem,
        measure: Measure | None,
        epochs: int,
        progress: Progress,
        trim: bool = False,
    ) -> None:
        self.trainer, self.problem, self.measure = trainer, problem, measure
        self._epochs, self._progress, self._trim = epochs, progress, trim
        self.records: list[Record] = []
        trainer.start(problem)

    @property
    def epochs_left(self) -> int:
        return self._epochs - len(self.records)

    def advance(self, max_nonzero: int | None = None) -> Point:
        """Train for an epoch. Over ``max_nonzero``, drop a share, so that the rest can adapt."""
        self.trainer.epoch()
        if max_nonzero is not None:
            for run, spreads in self._with_spreads():
                self._prune(run, spreads, max_nonzero)
        model = self.trainer.runs[0].weights()
        check_finite(model, f"epoch {len(self.records) + 1}")
        if self._trim:
            model = model.trimmed(_TRIMMED_SHARE)
        record, scores = self._record(model), None
        if self.measure is not None:
            scores = self._scores()
            score, smoothed = self.measure(scores)
            record = record._replace(score=score, smoothed_score=smoothed)
        self.records.append(record)
        self._progress.advance(record)
        return Point(record, model, scores)

    def publish(self) -> None:
        """Write the curves so far. For a path that will not be given up."""
        self._progress.publish(self.records)

    def keep(self, count: int) -> None:
        """Leave each run the ``count`` weights that move its scores most."""
        tasks = [partial(self._keep, run, spreads, count) for run, spreads in self._with_spreads()]
        run_all(tasks, self.trainer.pool, self.trainer.held_out[0])

    def _with_spreads(self) -> list[tuple[Run, Array]]:
        return list(zip(self.trainer.runs, self.trainer.column_spreads(), strict=True))

    def _keep(self, run: Run, spreads: Array, count: int, model: Weights | None = None) -> None:
        model = run.weights() if model is None else model
        effects = np.abs(model.values) * spreads[model.features]
        kept = model.largest(count, effects)
        run.keep_only(kept.features, kept.outputs)

    def _prune(self, run: Run, spreads: Array, limit: int) -> None:
        model, epochs_left = run.weights(), self.epochs_left - 1
        size = len(model.values)
        if size > limit:
            in_time = (limit / size) ** (1 / (1 + epochs_left // 2))
            kept = max(limit, int(size * min(_KEPT_BY_PRUNING, in_time))) if epochs_left else limit
            self._keep(run, spreads, kept, model)

    def _scores(self) -> Array:
        if not self._trim:
            return held_out_scores(self.trainer)
        pairs = zip(self.trainer.judges, self.trainer.held_out, strict=True)
        return np.concatenate(
            [run.weights().trimmed(_TRIMMED_SHARE).scores(rows.matrix) for run, rows in pairs]
        )

    def _record(self, model: Weights) -> Record:
        run, values = self.trainer.runs[0], model.values.astype(np.float64)
        return Record(
            epoch=len(self.records) + 1,
            lr=float(self.problem.lr * run.schedule.lr_factor(run.steps - 1)),
            outer_weight=float(run.schedule.penalty(run.steps - 1)),
            loss=run.pop_loss() / self.trainer.n_rows,
            outer_value=float(np.abs(values).sum() + self.problem.l2 / 2 * np.square(values).sum()),
            nonzero=len(values),
        )


def check_finite(model: Weights, where: str) -> None:
    sizes = np.abs(np.concatenate([model.values, model.intercept]))
    if not sizes.max() < np.sqrt(np.finfo(sizes.dtype).max):  # h squares them
        raise FloatingPointError(
            f"training overflowed in {where}: lower lr, or scale down X's largest values"
        )
