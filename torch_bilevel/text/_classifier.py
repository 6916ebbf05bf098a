"""The scikit-learn estimator over strings."""

import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from itertools import chain
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from torch_bilevel.linear.estimator import sample_weights
from torch_bilevel.linear.kernels import Array
from torch_bilevel.linear.policy import class_weights
from torch_bilevel.text._targets import GivenLabels, name_of, respelt, sorted_classes
from torch_bilevel.text.features import ChosenFeatures, Features
from torch_bilevel.text.model import Explanation, TextModel, column_names, text_batches
from torch_bilevel.text.reading import (
    MAX_CLASSES,
    Columns,
    canonical_label,
    listing,
    quote,
    sorted_labels,
    split_columns,
    warn,
)
from torch_bilevel.text.training import (
    Job,
    Labels,
    checked_settings,
    finish,
    learn,
    train_on_texts,
    untrained,
)

_NOT_OPTIONS = ("features", "min_precision", "random_state", "verbose")
_NESTED = "features__"


class TextClassifier(ClassifierMixin, BaseEstimator):
    """A small linear classifier of texts, in any language, with nothing to tune.

    It chooses its features from the texts, and from held-out rows the mix of its outer objective,
    its number of weights, its thresholds and its probabilities. The same rows and seed give the
    model that ``torch-bilevel train`` gives, and either opens the other's file.

    Args:
        features: :class:`Features` or :class:`ChosenFeatures`, to make that choice yourself.
        min_precision: Answer only where held-out rows show the answers to be right this often, and
            otherwise predict ``None``. With several labels, each is held to it. A dict from label
            to precision gives those classes as widely as that allows, and the other texts the best
            of the rest.
        max_nonzero: The most weights, over all classes.
        class_weight: ``"balanced"``, or a dict from label to the weight of its rows.
        loss: ``"squared_hinge"``, ``"hinge"`` or ``"logistic"``.
        l2: As in ``SparseClassifier``. ``None`` is ``"auto"``, or with :class:`Features` 0.1.
        strength: As in ``SparseClassifier``.
        epochs: The most passes over the data.
        early_stopping: If false, no rows are held out, and nothing is chosen from them.
        n_jobs: Threads; -1 is every core. It never changes the result.
        logdir: A folder for TensorBoard's curves and the heaviest words.
        verbose: Show a progress bar on standard error.
        random_state: Seeds the folds and the order of the rows.

    Attributes:
        classes_: The labels, sorted, in their own type.
        features_: The features. ``str()`` of chosen ones says what they are.
        feature_names_in_: The columns, if it was fitted on a DataFrame.
        held_out_: The score on held-out rows, and more: see :attr:`TextModel.held_out`.
        multilabel_: Whether a text gets a list of labels.
        model_: The :class:`TextModel`, which knows the labels as strings.

    Example:
        >>> texts = ["a fine film", "a dull film", "fine acting", "dull acting"] * 5
        >>> model = TextClassifier().fit(texts, [1, 0, 1, 0] * 5)
        >>> model.predict(["Fine!", "so dull"]).tolist()
        [1, 0]
        >>> model.explain("so dull").terms[0][0]
        'dull'
    """

    min_precision: Any = None  # which pickles of release 0.2.0 lack

    def __init__(
        self,
        features: Features | None = None,
        *,
        min_precision: float | dict[Any, float] | None = None,
        max_nonzero: int | None = None,
        class_weight: dict[Any, float] | str | None = None,
        loss: str = "squared_hinge",
        l2: float | str | None = None,
        strength: float | str = "auto",
        epochs: int = 100,
        early_stopping: bool = True,
        n_jobs: int | None = -1,
        logdir: str | os.PathLike[str] | None = None,
        verbose: bool = False,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.features = features
        self.min_precision = min_precision
        self.max_nonzero = max_nonzero
        self.class_weight = class_weight
        self.loss = loss
        self.l2 = l2
        self.strength = strength
        self.epochs = epochs
        self.early_stopping = early_stopping
        self.n_jobs = n_jobs
        self.logdir = logdir
        self.verbose = verbose
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "TextClassifier":
        """Train.

        Args:
            X: Texts: a list, an array or a Series. Or a DataFrame whose columns hold texts or
                categories, and may have missing cells; each column has its own terms.
            y: A label for each text. For multi-label data, a list of labels for each, or a matrix
                of 0 and 1 with a column for each label; ``predict`` answers in the same form.
            sample_weight: A weight for each text. Only their ratios matter.
        """
        columns = column_names(X)
        texts, given, weights = _checked(X, columns, y, sample_weight)
        if given.multilabel and not any(given.entries):
            raise ValueError("y's set of labels is empty for every text")
        if len(set(given.entries)) < 2:
            raise ValueError("training needs at least 2 classes, but every text has the same y")
        if advice := given.advice_on_packing():
            warn(advice)
        _warn_of_labels_among(columns, texts, given)
        job = self._job(given.classes, given, columns)
        model = train_on_texts(job, texts, given.entries, self.features, weights)
        finish(model, job, isinstance(self.features, ChosenFeatures))
        return self._adopt(model, given.classes, given.is_matrix)

    def partial_fit(
        self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None
    ) -> "TextClassifier":
        """Learn from more texts, going on from the last call, ``fit`` or ``load``.

        The rows count for their share of all that the model has met, so a few cannot undo many.
        No row is held out, so the calibration and the thresholds stay as they were.

        Args:
            X: As for :meth:`fit`. Without an earlier fit, these settle the character n-grams.
            y: As for :meth:`fit`. It may bring new labels, best along with rows of the old ones.
            classes: The labels so far. The first call needs it. Later, a new label that is not
                declared here gets a warning.
            sample_weight: A weight for each text, where an ordinary one weighs 1.
        """
        old: TextModel | None = getattr(self, "model_", None)
        columns = column_names(X) if old is None else old.columns
        texts, given, weights = _checked(X, columns, y, sample_weight)
        as_matrix = given.is_matrix if old is None else self._as_matrix
        known, given = self._declared(classes, given)
        job = self._job(known, given, columns, old)
        if old is None:
            old = untrained(job, self.features, texts)
        learner = getattr(self, "_learner", None)  # from a pickle of release 0.2.0
        if learner is not None and learner.goes_on(job, old):
            model = learner.learn(job, old, texts, given.entries, weights)
            return self._adopt(model, known, as_matrix, learner)
        return self._adopt(learn(job, old, texts, given.entries, weights), known, as_matrix)

    def decision_function(self, X: Any) -> Array:
        """Scores: ``(texts, classes)``, or for two classes ``(texts,)`` in favour of the second."""
        scores = self._fitted.decision_function(X)
        if scores.ndim == 1:
            return -scores if self._order[0] else scores
        return scores[:, self._order]

    def predict(self, X: Any) -> Any:
        """An array of labels. For multi-label data, a list of them for each text, maybe empty.

        With ``min_precision`` for every class, the array holds objects, and ``None`` for no answer.
        """
        model = self._fitted
        outputs = (scored[:, :-1] for scored in model._in_batches(X))
        if not self.multilabel_:
            best = np.concatenate([np.empty(0, np.intp), *map(model._rule.best, outputs)])
            if model._cutoffs is None or np.isnan(model._cutoffs).any():
                return self._labels[best]
            return np.array([*self._labels.tolist(), None], object)[best]
        rows = (row for part in outputs for row in model._rule.given(part)[:, self._order])
        if self._as_matrix:
            return np.array(list(rows), int).reshape(-1, len(self.classes_))
        return [self.classes_[row].tolist() for row in rows]

    def predict_proba(self, X: Any) -> Array:
        """Probabilities, ``(texts, classes)``, calibrated on held-out rows if there were any."""
        return self._fitted.predict_proba(X)[:, self._order]

    def predict_top(self, X: Any, k: int = 3) -> list[list[tuple[Any, float]]]:
        """For each text, its ``k`` likeliest labels with their probabilities, best first."""
        tops = self._fitted.predict_top(X, k)
        labels = dict(zip(self.model_.classes, self._labels.tolist(), strict=True))
        return [[(labels[name], chance) for name, chance in top] for top in tops]

    def explain(self, text: Any, label: Any = None) -> Explanation:
        """The terms that gave one text its score for ``label``, by default the best-scoring one.

        After a fit on a DataFrame, ``text`` is a row: a dict, a Series or a frame of one.
        """
        model = self._fitted
        name = None if label is None else name_of(respelt([label], self.classes_.tolist())[0])
        found = model.explain(text, name)
        return replace(found, label=self._labels[model.classes.index(found.label)].item())

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Accuracy. For multi-label data, the share of texts whose labels are all right.

        A text that gets no answer counts as wrong.
        """
        guesses, given = self._fitted.predict(X), self._as_fitted(GivenLabels.of(y))
        weights = _weights(len(guesses), given, sample_weight)
        if unseen := sorted(set(map(name_of, given.classes)) - set(self.model_.classes)):
            warn(f"y has labels not seen in training ({listing(unseen)}), counted as wrong")
        if given.multilabel:
            guesses = [tuple(sorted(labels)) for labels in guesses]
        right = [guess == entry for guess, entry in zip(guesses, given.entries, strict=True)]
        return float(np.average(right, weights=weights))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model's file, from which ``partial_fit`` goes on as it would from here."""
        self._fitted.save(path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "TextClassifier":
        """Read a model file of any release. Labels from the command line are strings."""
        model = TextModel.load(path)
        if not model.reads_text:
            raise ValueError(f"{os.fspath(path)}: this model is for vectors; use TextModel.load")
        classes = sorted(model._typed_classes or model.classes)
        options = {
            name: model.training[name] for name in cls().get_params() & model.training.keys()
        }
        for name, value in options.items():
            if isinstance(value, dict):  # JSON has made strings of its labels
                options[name] = dict(zip(respelt(value, classes), value.values(), strict=True))
        if isinstance(seed := model.training.get("seed"), int):
            options["random_state"] = seed
        if type(model.features) is Features or model.training.get("features_given"):
            options["features"] = model.features
        return cls(**options)._adopt(model, classes, bool(model.training.get("label_matrix")))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The options. ``deep`` adds those of ``features``, such as ``features__ngrams``."""
        params: dict[str, Any] = super().get_params(deep=False)
        if deep and isinstance(self.features, Features):
            params |= {_NESTED + name: value for name, value in asdict(self.features).items()}
        return params

    def set_params(self, **params: Any) -> "TextClassifier":
        """Set options. If ``features`` is ``None``, its own start from ``Features()``."""
        nested = {name.removeprefix(_NESTED): params[name] for name in params if _NESTED in name}
        own = {name: value for name, value in params.items() if _NESTED not in name}
        if nested:
            features = own.get("features", self.features) or Features()
            if strangers := sorted(nested.keys() - asdict(features).keys()):
                raise ValueError(f"{type(features).__name__} has no option {listing(strangers)}")
            own["features"] = replace(features, **nested)
        super().set_params(**own)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = tags.input_tags.one_d_array = True
        tags.input_tags.two_d_array = False
        tags.classifier_tags.multi_label = True
        return tags

    @property
    def _fitted(self) -> TextModel:
        if "model_" not in vars(self):
            check_is_fitted(self)
        return self.model_

    def _as_fitted(self, given: GivenLabels) -> GivenLabels:
        if given.multilabel != self.multilabel_:
            wanted = "a list of labels" if self.multilabel_ else "one label"
            problem = f"y must hold {wanted} for each text, as it did in training"
            raise ValueError(f"{problem}. {given.advice_on_packing()}".removesuffix(". "))
        return given.among(self.classes_.tolist(), self._as_matrix)

    def _declared(self, classes: Any, given: GivenLabels) -> tuple[list[Any], GivenLabels]:
        """The classes after ``partial_fit``, and its labels in their spelling."""
        known = self.classes_.tolist() if hasattr(self, "classes_") else []
        given = self._as_fitted(given) if known else given
        if classes is None and not given.is_matrix:
            if not known:
                raise ValueError("classes must be passed on the first call to partial_fit")
            declared = sorted_classes([*known, *given.classes], "y, with the earlier labels,")
            if new := sorted(set(given.classes) - set(known)):
                warn(
                    f"added {listing(list(map(name_of, new)))} to the model's labels; "
                    "to say that this is meant, pass all of them as classes="
                )
            return declared, given
        declared = sorted_classes(given.classes if classes is None else classes, "classes")
        if known:
            declared = sorted_classes(respelt(declared, known), "classes")
        if lost := sorted(set(known) - set(declared)):
            raise ValueError(f"classes is not the same as on last call: it lacks {lost}")
        if len(declared) < 2 - given.multilabel:
            raise ValueError(f"classes must hold at least 2 labels, not {declared}")
        given = given if known else given.among(declared, as_matrix=False)
        if strangers := sorted(set(given.classes) - set(declared), key=name_of):
            raise ValueError(f"y has the label {strangers[0]!r}, which is not in classes")
        return declared, given

    def _job(
        self,
        classes: list[Any],
        given: GivenLabels,
        table: tuple[str, ...],
        earlier: TextModel | None = None,
    ) -> Job:
        if not (self.features is None or isinstance(self.features, Features)):
            raise TypeError(
                f"features must be None, Features or ChosenFeatures, not {self.features!r}"
            )
        if len(classes) > MAX_CLASSES:
            raise ValueError(f"y has {len(classes):,} labels, over the limit of {MAX_CLASSES:,}")
        defaults = TextClassifier().get_params()
        options = {
            name: value
            for name, value in self.get_params(deep=False).items()
            if name not in _NOT_OPTIONS and value != defaults[name]
        }
        if isinstance(self.class_weight, Mapping):
            class_weights(self.class_weight, np.array(classes), np.ones(len(classes)))  # a check
            options["class_weight"] = _by_name(self.class_weight, classes)
        precision = _by_name(self.min_precision, classes)
        if earlier is not None and precision != earlier.training.get("min_precision"):
            raise ValueError("min_precision differs from the model's, and only fit can change it")
        settings = checked_settings(self.random_state, self.verbose, options)
        names = list(map(name_of, classes))
        labels = Labels(sorted_labels(names), given.multilabel, given.entries)
        counts = np.bincount(labels.codes(given.entries), minlength=len(labels))
        exact = any(canonical_label(name) != name for name in names)
        columns = Columns(table, multilabel=given.multilabel, exact_labels=exact, apart=bool(table))
        return Job("X", labels, counts, settings, options, columns, precision, earlier)

    def _adopt(
        self, model: TextModel, classes: list[Any], as_matrix: bool, learner: Any = None
    ) -> "TextClassifier":
        places = {name: place for place, name in enumerate(model.classes)}
        self.model_, self.classes_ = model, np.array(classes)
        self.features_, self.multilabel_ = model.features, model.multilabel
        self.held_out_, self._as_matrix, self._learner = model.held_out, as_matrix, learner
        self.__dict__.pop("feature_names_in_", None)
        if model.columns:
            self.feature_names_in_ = np.array(model.columns, object)
        # The model puts "2" before "10", and scikit-learn the other way.
        self._order = np.array([places[name_of(label)] for label in classes])
        self._labels = self.classes_[np.argsort(self._order)]
        model._typed_classes = None if isinstance(classes[0], str) else self._labels.tolist()
        if as_matrix:
            model.training["label_matrix"] = True
        return self


def _by_name(option: Any, classes: list[Any]) -> Any:
    """An option that may be a dict by label, with the names that the model knows them by."""
    if not isinstance(option, Mapping):
        return option
    return dict(zip(map(name_of, respelt(option, classes)), option.values(), strict=True))


def _checked(
    X: Any, columns: tuple[str, ...], y: Any, sample_weight: Any
) -> tuple[list[str], GivenLabels, Array]:
    texts, given = list(chain.from_iterable(text_batches(X, columns))), GivenLabels.of(y)
    return texts, given, _weights(len(texts), given, sample_weight)


def _weights(n_texts: int, given: GivenLabels, sample_weight: Any) -> Array:
    if n_texts != len(given.entries):
        raise ValueError(f"X has {n_texts:,} texts, but y has labels for {len(given.entries):,}")
    if not n_texts:
        raise ValueError("X holds no texts")
    return sample_weights(sample_weight, n_texts)


def _warn_of_labels_among(columns: tuple[str, ...], texts: list[str], given: GivenLabels) -> None:
    for name, cells in zip(columns, split_columns(texts) if columns else (), strict=False):
        pairs = zip(cells, given.entries, strict=True)
        if all(entry in (cell, canonical_label(cell)) for cell, entry in pairs):
            warn(f"X's column {quote(name)} holds the labels themselves; leave it out")
