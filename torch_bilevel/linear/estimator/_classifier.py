"""The scikit-learn estimator."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from torch_bilevel.linear.calibration import Calibration
from torch_bilevel.linear.estimator import _inputs
from torch_bilevel.linear.kernels import LOSSES, METHODS, Array, Rows, Targets, Weights
from torch_bilevel.linear.policy import (
    Fit,
    Learner,
    Record,
    Settings,
    Stream,
    class_weights,
    fit_in_memory,
    fit_streamed,
)

_AUTO = StrOptions({"auto"})
_COUNT = Interval(Integral, 1, None, closed="left")
_NOT_NEGATIVE = Interval(Real, 0, None, closed="left")


class SparseClassifier(ClassifierMixin, BaseEstimator):
    """A linear classifier with few non-zero weights, and no penalty to search for.

    Each class against the rest, it steps on::

        mean loss + λ_k h(w),    h(w) = ‖w‖₁ + l2/2 ‖w‖²,    λ_k ∝ (k + 1)^-0.4

    with a free intercept. As λ falls, one run passes from sparse models towards the best fit
    with least ``h``. Runs on cross-validation folds keep step with it, and the model is its
    sparsest epoch that they score as well as the best. The model itself trains on every row.

    Args:
        loss: ``"squared_hinge"``, ``"hinge"``, or ``"logistic"``.
        method: ``"irda"``, ``"irsmd"`` or ``"irig"``. The last two answer with an average of their
            iterates, which is much denser, and each of their steps costs every feature.
        epochs: The most passes that a path makes over the data.
        early_stopping: Choose the epoch from held-out rows. If false, the model is the last epoch.
        max_nonzero: The most weights, over all classes. A run that exceeds it drops those that
            move the scores least, over a few epochs, and goes on training the rest.
        batch_size: The most rows in a step. ``"auto"`` is 1/128 of the rows, from 4 to 64.
        lr: The step size on unit-norm rows. ``"auto"`` depends on the loss and the method.
        strength: 1 puts λ at ``1 / n`` after one epoch over ``n`` unit-norm rows. ``"auto"``
            starts near that, and starts again higher if the path peaks in its first epochs.
        l2: The weight of the squared norm in ``h``. ``"auto"`` lets held-out rows choose it, starts
            dense, and then drops the weights that do not earn their place: more accurate where
            the evidence is spread over many features, with several times the weights.
        class_weight: ``"balanced"``, or a dict from label to the weight of its rows.
        fused: Run the compiled kernel. If false, run the torch optimizer in a plain loop: the
            same update, far slower.
        n_jobs: Threads, as in scikit-learn; -1 is every core. It never changes the result.
        logdir: A folder for TensorBoard's curves and hyperparameters.
        verbose: Show a progress bar on standard error.
        random_state: Seeds the folds and the order of the rows.

    Attributes:
        coef_: The weights, ``(1, features)`` for two classes and otherwise ``(classes, features)``.
        intercept_: One for each row of ``coef_``.
        classes_: The labels, sorted.
        path_: A dict of arrays with an entry an epoch: ``epoch``, ``lr``, ``outer_weight`` (λ),
            ``loss`` (the mean met during the epoch), ``outer_value`` (``h``), ``nonzero``,
            ``score`` (held-out accuracy, or NaN) and ``smoothed_score``, which makes the choice.
        best_epoch_: The epoch that the model comes from, counted from 1.
        n_iter_: The number of epochs in ``path_``.
        strength_: The strength of that path.
        l2_: Its ``l2``.

    Example:
        >>> import numpy as np
        >>> from torch_bilevel.linear import SparseClassifier
        >>> X = np.random.default_rng(0).normal(size=(1000, 50))
        >>> y = np.where(X[:, 3] > X[:, 7], "up", "down")
        >>> model = SparseClassifier(max_nonzero=2, random_state=0).fit(X, y)
        >>> np.flatnonzero(model.coef_).tolist()
        [3, 7]
    """

    # What an estimator lacks that was never fitted, or was pickled by release 0.1.0.
    _calibration: Calibration | None = None
    _learner: Learner | None = None
    _rows_fitted = 0

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        "loss": [StrOptions(set(LOSSES))],
        "method": [StrOptions(set(METHODS))],
        "epochs": [_COUNT],
        "early_stopping": ["boolean"],
        "max_nonzero": [_COUNT, None],
        "batch_size": [_COUNT, _AUTO],
        "lr": [Interval(Real, 0, None, closed="neither"), _AUTO],
        "strength": [_NOT_NEGATIVE, _AUTO],
        "l2": [_NOT_NEGATIVE, _AUTO],
        "class_weight": [dict, StrOptions({"balanced"}), None],
        "fused": ["boolean"],
        "n_jobs": [Integral, None],
        "logdir": [str, os.PathLike, None],
        "verbose": ["verbose"],
        "random_state": ["random_state"],
    }

    def __init__(
        self,
        loss: str = "squared_hinge",
        *,
        method: str = "irda",
        epochs: int = 100,
        early_stopping: bool = True,
        max_nonzero: int | None = None,
        batch_size: int | str = "auto",
        lr: float | str = "auto",
        strength: float | str = "auto",
        l2: float | str = 0.1,
        class_weight: dict[Any, float] | str | None = None,
        fused: bool = True,
        n_jobs: int | None = -1,
        logdir: str | os.PathLike[str] | None = None,
        verbose: bool = False,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.loss = loss
        self.method = method
        self.epochs = epochs
        self.early_stopping = early_stopping
        self.max_nonzero = max_nonzero
        self.batch_size = batch_size
        self.lr = lr
        self.strength = strength
        self.l2 = l2
        self.class_weight = class_weight
        self.fused = fused
        self.n_jobs = n_jobs
        self.logdir = logdir
        self.verbose = verbose
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "SparseClassifier":
        """Train on rows in memory.

        Args:
            X: A sparse or dense ``(rows, features)`` matrix. Float32 is trained in float32.
            y: A label for each row.
            sample_weight: A weight for each row. Only their ratios matter.
        """
        with self._fitting() as settings:
            X, y = validate_data(self, X, y, accept_sparse="csr", dtype=_inputs.FLOATS)
            check_classification_targets(y)
            self.classes_, labels = np.unique(y, return_inverse=True)
            _inputs.check_classes(self.classes_)
            weights = _inputs.sample_weights(sample_weight, len(y))
            totals = np.bincount(labels, weights)
            by_class = class_weights(self.class_weight, self.classes_, totals)
            weights = weights * by_class[labels]
            rows = Rows(_inputs.as_csr(X), labels.astype(np.int32), weights)
            if not weights.all():
                rows = rows.take(np.flatnonzero(weights))
            self._adopt(
                fit_in_memory(settings, rows, Targets(len(self.classes_))),
                rows.matrix.dtype,
                len(y),
            )
        return self

    def partial_fit(
        self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None
    ) -> "SparseClassifier":
        """Make one shuffled pass over more rows, going on from the last call or from ``fit``.

        No row is held out, so nothing is chosen, and the calibration and the options stay as they
        were. ``max_nonzero`` keeps the largest weights.

        Args:
            X: A sparse or dense ``(rows, features)`` matrix.
            y: A label for each row.
            classes: Every label that will ever come. The first call needs it.
            sample_weight: A weight for each row, where an ordinary one weighs 1.
        """
        with self._fitting() as settings:
            fitted = hasattr(self, "coef_")
            self.classes_ = _inputs.declared_classes(classes, self.classes_ if fitted else None)
            dtype = self.coef_.dtype if fitted else _inputs.FLOATS
            X, y = validate_data(self, X, y, accept_sparse="csr", dtype=dtype, reset=not fitted)
            labels = _inputs.positions(y, self.classes_)
            weights = _inputs.sample_weights(sample_weight, len(y))
            if self.class_weight == "balanced":
                raise ValueError(
                    "partial_fit cannot count the classes for class_weight='balanced'; pass a dict"
                )
            by_class = class_weights(self.class_weight, self.classes_, np.ones(len(self.classes_)))
            rows = Rows(_inputs.as_csr(X), labels, weights * by_class[labels])
            if self._learner is None:
                self._learner = Learner(settings, Targets(len(self.classes_)), rows.matrix)
                if fitted:
                    model = Weights.from_dense(self.coef_.T, self.intercept_)
                    self._learner.start_from(model, self._rows_fitted, rows.matrix)
            self._set_model(self._learner.update(rows), rows.matrix.dtype)
            self.n_iter_ = 1
            for name in ("path_", "best_epoch_", "strength_", "l2_"):
                self.__dict__.pop(name, None)
        return self

    def fit_stream(
        self,
        epoch: Callable[[], Iterable[tuple[Any, Any]]],
        class_counts: Mapping[Any, int],
        held_out: tuple[Any, Any] | None = None,
    ) -> "SparseClassifier":
        """Train on more rows than memory holds, a chunk at a time.

        Args:
            epoch: Returns a fresh iterable of ``(X, y)`` chunks: one pass, already shuffled.
            class_counts: Each label's number of rows in a pass.
            held_out: An ``(X, y)`` pair that is not in the stream, to choose the epoch. Without
                it, the model is the last of ``epochs`` passes.
        """
        with self._fitting() as settings:
            stream = _inputs.CheckedStream(epoch, class_counts, self.class_weight)
            self.classes_, self.n_features_in_ = stream.classes, stream.n_features
            self.__dict__.pop("feature_names_in_", None)
            fit = fit_streamed(
                settings,
                Stream(stream.chunks, stream.n_rows),
                Targets(len(self.classes_)),
                stream.held_out(*held_out) if held_out and self.early_stopping else None,
                stream.conditioner,
            )
            self._adopt(fit, stream.dtype, stream.n_rows)
        return self

    def decision_function(self, X: Any) -> Array:
        """Scores: ``(rows, classes)``, or for two classes ``(rows,)`` in favour of the second."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        scores = np.asarray(X @ self.coef_.T + self.intercept_)
        return scores.ravel() if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Array:
        """The label of each row."""
        scores = self.decision_function(X)
        best = (scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(axis=1)
        return np.asarray(self.classes_[best])

    def predict_proba(self, X: Any) -> Array:
        """Probabilities, ``(rows, classes)``, calibrated on the held-out rows if there were any."""
        scores = self.decision_function(X)
        calibration = self._calibration or Calibration.guessed(self.loss)
        return calibration.probabilities(scores.reshape(len(scores), -1))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @contextmanager
    def _fitting(self) -> Iterator[Settings]:
        """The checked options. A fit that fails leaves the estimator as it was."""
        self._validate_params()
        before = dict(vars(self))
        try:
            yield Settings(**{name: getattr(self, name) for name in vars(Settings())})
        except BaseException:
            self.__dict__ = before
            raise

    def _adopt(self, fit: Fit, dtype: Any, n_rows: int) -> None:
        self._set_model(fit.model, dtype)
        self._calibration, self._learner, self._rows_fitted = fit.calibration, None, n_rows
        by_field = zip(Record._fields, zip(*fit.records, strict=True), strict=True)
        self.path_ = {field: np.array(values) for field, values in by_field}
        self.best_epoch_, self.n_iter_ = fit.epoch, len(fit.records)
        self.strength_, self.l2_ = fit.strength, fit.l2

    def _set_model(self, model: Weights, dtype: Any) -> None:
        self.coef_ = np.zeros((len(model.intercept), self.n_features_in_), dtype)
        self.coef_[model.outputs, model.features] = model.values
        self.intercept_ = model.intercept.astype(dtype)


def checked_settings(**options: Any) -> Settings:
    """``SparseClassifier``'s options, with its errors for bad ones."""
    with SparseClassifier(**options)._fitting() as settings:
        return settings
