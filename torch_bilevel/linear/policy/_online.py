"""Learn from rows as they come, with no end in sight and none held out."""

from dataclasses import replace
from typing import Any

import numpy as np

from torch_bilevel.linear.kernels import Rows, Targets, Weights, backend
from torch_bilevel.linear.policy._conditioning import Conditioner
from torch_bilevel.linear.policy._settings import Settings
from torch_bilevel.linear.policy._training import run_all
from torch_bilevel.linear.policy._walk import check_finite

_ROWS_AN_EPOCH = 20_000  # λ falls as it would over epochs of this many rows
_ROWS_TO_MEASURE_COLUMNS = 30
_PAST_SLOPES = 4.0  # the root of a row's squared slopes, summed over the epochs of a typical fit


class Learner:
    """One run, and all that it needs to go on. The first rows set its units."""

    def __init__(
        self, settings: Settings, targets: Targets, first: Any, by_column: bool = True
    ) -> None:
        if not settings.fused:
            raise ValueError("partial_fit needs fused=True")
        # With a step for each row, how the rows are cut into calls does not change λ.
        batch_size = 1 if settings.batch_size == "auto" else settings.batch_size
        self._rng = np.random.default_rng(settings.seed())
        self._settings = replace(
            settings, early_stopping=False, batch_size=batch_size, random_state=None
        )
        self._conditioner = Conditioner(
            first, by_column and first.shape[0] >= _ROWS_TO_MEASURE_COLUMNS
        )
        shape = _ROWS_AN_EPOCH, first.shape[1]
        problem = self._settings.problem(targets, shape, first.dtype, self._conditioner)
        self._conditioner.forget_rows()
        self._run: Any = backend(fused=True)[0](replace(problem, narrow=False), _ROWS_AN_EPOCH)

    def start_from(self, model: Weights, n_rows: int, sample: Any) -> None:
        """Take up a model that was fitted on ``n_rows`` rows like those of ``sample``."""
        if self._settings.method != "irda" or not hasattr(self._run, "start_from"):
            raise ValueError("partial_fit goes on from fit only with method='irda' and Numba")
        # The fit's optimizer is gone. Guess its sums of squared gradients, which keep the next
        # steps as small as its own would have been.
        n_rows = n_rows or _ROWS_AN_EPOCH
        sample, batch_size = self._conditioner.transform(sample), self._run.schedule.batch_size
        squares = np.bincount(sample.indices, sample.data**2, sample.shape[1]) / sample.shape[0]
        met = squares > 0
        met[model.features] = True
        norms = np.sqrt(n_rows * squares) + met * self._conditioner.row_norm
        roots = _PAST_SLOPES * np.append(norms, np.sqrt(n_rows)) / batch_size
        steps = _ROWS_AN_EPOCH // batch_size
        self._run.start_from(self._conditioner.adapt(model), roots, steps)

    def update(self, rows: Rows, label_sets: Any = None) -> Weights:
        """The model after one pass. Multi-label rows come with the sets that their codes mean."""
        matrix = self._conditioner.transform(rows.matrix)
        rows = Rows(matrix, rows.labels, rows.weights.astype(matrix.dtype))
        if label_sets is not None:
            self._run.retarget(self._run.problem.targets._replace(label_sets=label_sets))
        with self._settings.workers() as (_, pool):
            run_all(self._run.train(rows, self._rng.permutation(len(rows.labels))), pool, rows)
        model: Weights = self._run.weights()
        check_finite(model, "partial_fit")
        if self._settings.max_nonzero is not None:
            model = model.largest(self._settings.max_nonzero, np.abs(model.values))
        return self._conditioner.restore(model)
