"""The classifier's options, and the problem that they make of some rows."""

import os
import sys
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_bilevel.linear.kernels import Array, Problem, RunFactory, Targets, backend, is_narrow
from torch_bilevel.linear.policy._conditioning import Conditioner

# What "auto" means on unit-norm rows, by loss.
_STRENGTH = {"hinge": 1.0, "squared_hinge": 1.5, "logistic": 0.35}
_ADAGRAD_LR = {"hinge": 0.7, "squared_hinge": 0.7, "logistic": 2.0}
_EUCLIDEAN_LR = {"hinge": 3.0, "squared_hinge": 1.0, "logistic": 8.0}  # over a batch's curvature
_IRIG_LR = 0.2  # of IRSMD's: it holds its first step size for a whole epoch
_BATCHES, _LEAST_BATCH = 128, 4
_TEXT_DENSITY = 0.1  # denser rows do not show by their columns which classes are neighbours


@dataclass(frozen=True)
class _Regime:
    """Factors on the automatic settings, and the ``l2`` to start from."""

    strength: float
    lr: float
    intercept_lr: float  # every row moves it, and by more than it moves a word's part of the score
    largest_batch: int
    l2: float


_SPARSE_START = _Regime(strength=1.0, lr=1.0, intercept_lr=0.4, largest_batch=64, l2=0.1)
# Where thinning gives the sparsity, the path should reach its best score in few epochs.
_DENSE_START = _Regime(strength=0.1, lr=1.7, intercept_lr=1.0, largest_batch=16, l2=2.5)


@dataclass(frozen=True)
class Settings:
    """``SparseClassifier``'s arguments, already checked, without scikit-learn's slow import."""

    loss: str = "squared_hinge"
    method: str = "irda"
    epochs: int = 100
    early_stopping: bool = True
    max_nonzero: int | None = None
    batch_size: int | str = "auto"
    lr: float | str = "auto"
    strength: float | str = "auto"
    l2: float | str = _SPARSE_START.l2
    class_weight: Any = None
    fused: bool = True
    n_jobs: int | None = -1
    logdir: str | os.PathLike[str] | None = None
    verbose: bool = False
    random_state: Any = None

    @property
    def chooses_mix(self) -> bool:
        return self.l2 == "auto" and self.early_stopping

    @property
    def threads(self) -> int:
        if self.n_jobs is not None and self.n_jobs > 0:
            return int(self.n_jobs)
        if self.n_jobs == -1 and "joblib" not in sys.modules and hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))  # spares the command line a slow import
        from joblib import effective_n_jobs

        return int(effective_n_jobs(self.n_jobs))

    @contextmanager
    def workers(self) -> Iterator[tuple[RunFactory, Executor | None]]:
        """The kind of run, and its threads."""
        new_run, compiled = backend(self.fused)
        threads = self.threads if compiled else 1
        with ThreadPoolExecutor(threads) as pool:
            yield new_run, pool if threads > 1 else None

    def seed(self) -> int:
        """Drawn as scikit-learn draws from ``random_state``."""
        source = self.random_state
        if source is None:
            source = np.random
        elif not hasattr(source, "randint"):
            source = np.random.RandomState(source)
        return int(source.randint(2**31 - 1))

    def problem(
        self, targets: Targets, shape: tuple[int, int], dtype: Any, conditioner: Conditioner
    ) -> Problem:
        """The settings with ``"auto"`` resolved, in the units of the conditioned rows."""
        (n_rows, n_features), row_norm = shape, conditioner.row_norm
        regime = _DENSE_START if self.chooses_mix else _SPARSE_START
        batch_size = min(regime.largest_batch, max(_LEAST_BATCH, n_rows // _BATCHES))
        batch_size = min(n_rows, int(_or_auto(self.batch_size, batch_size)))
        if self.method == "irda":
            lr = _or_auto(self.lr, _ADAGRAD_LR[self.loss] * regime.lr)
            lr, intercept_lr = lr / row_norm, regime.intercept_lr * lr
        else:
            auto = _EUCLIDEAN_LR[self.loss] * (_IRIG_LR if self.method == "irig" else 1.0)
            curvature = conditioner.curvature(batch_size)
            lr = _or_auto(self.lr, auto / curvature)
            lr, intercept_lr = lr / row_norm**2, lr * curvature / 2
        return Problem(
            n_features=n_features,
            targets=targets,
            dtype=np.dtype(dtype),
            loss=self.loss,
            method=self.method,
            batch_size=batch_size,
            lr=lr,
            intercept_lr=intercept_lr,
            strength=_or_auto(self.strength, _STRENGTH[self.loss] * regime.strength) * row_norm,
            # Short rows need large weights, and the squared norm would outweigh the sparsity.
            l2=_or_auto(self.l2, regime.l2) * min(1.0, row_norm),
            narrow=conditioner.density < _TEXT_DENSITY
            and is_narrow(self.method, n_features, targets.n_outputs),
        )


def _or_auto(value: float | str, auto: float) -> float:
    return auto if isinstance(value, str) else float(value)


def class_weights(class_weight: Any, classes: Array, totals: Array) -> Array:
    """Each class's weight. ``totals`` is its rows' summed sample weight."""
    if class_weight is None:
        weights = np.ones(len(classes))
    elif class_weight == "balanced":
        weights = np.divide(1, totals, out=np.zeros(len(classes)), where=totals > 0)
    else:
        labels = classes.tolist()
        # As in scikit-learn, extra keys pass if every class has one: a fold may lack a class.
        unknown = [label for label in class_weight if label not in labels]
        if unknown and not all(label in class_weight for label in labels):
            raise ValueError(f"class_weight names {unknown}, which are not among the classes")
        weights = np.array([class_weight.get(label, 1) for label in labels], float)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise ValueError(f"class_weight must be finite and not negative, got {class_weight}")
    if not (weights * totals).any():
        raise ValueError("class_weight gives every row a weight of zero")
    return weights
