"""What is known of the data before any of it is turned into rows, and the options that follow."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from torch_bilevel.linear.kernels import Array, Targets
from torch_bilevel.linear.policy import Fit, Settings, class_weights
from torch_bilevel.text.features import ChosenFeatures, Features
from torch_bilevel.text.model import History, Scorer, TextModel
from torch_bilevel.text.reading import Columns, DataError, class_named, listing, option, quote

# A row's class, or its sorted labels.
Entry = str | tuple[str, ...]

# Unless told otherwise, a label's own rows weigh this power of what would balance them.
_RARE_LABELS_POWER = 0.25
_ROWS_FOR_A_PRECISION = 20_000  # held out, if there are so many
_FROM_THE_FIT = "held_out", "min_precision", "fitted_rows", "features_given", "label_matrix"


def checked_settings(seed: Any, verbose: bool, options: Mapping[str, Any]) -> Settings:
    """scikit-learn checks the options. It takes seconds to import, so not if there are none."""
    if not options:
        return Settings(random_state=seed, verbose=verbose)
    from torch_bilevel.linear import estimator

    return estimator.checked_settings(random_state=seed, verbose=verbose, **options)


class Labels:
    """The classes, and a code for each entry: its class's number, or its set's.

    Attributes:
        members: A sparse matrix of 1s, with a row of classes for each code. A last column marks
            the empty set.
    """

    def __init__(self, classes: list[str], multilabel: bool, entries: Iterable[Any]) -> None:
        self.classes, self.multilabel = classes, multilabel
        self._numbers = numbers = {label: number for number, label in enumerate(classes)}
        distinct: list[Any] = sorted(set(entries)) if multilabel else classes
        self._codes = {entry: code for code, entry in enumerate(distinct)}
        sets = [
            [numbers[label] for label in (entry if multilabel else [entry])] or [len(classes)]
            for entry in distinct
        ]
        columns, starts = np.concatenate(sets), np.cumsum([0, *map(len, sets)])
        shape = len(sets), len(classes) + 1
        self.members = sparse.csr_matrix(
            (np.ones(len(columns), np.float32), columns, starts), shape
        )

    def __len__(self) -> int:
        return len(self._codes)

    def codes(self, entries: Iterable[Any]) -> Array:
        return np.fromiter(map(self._codes.__getitem__, entries), np.int32)

    def places(self, classes: Iterable[str]) -> Array:
        return np.fromiter(map(self._numbers.__getitem__, classes), np.intp)

    def targets(self, positive_weights: Array | None = None) -> Targets:
        if not self.multilabel:
            return Targets(len(self.classes))
        return Targets(len(self.classes), self.members[:, :-1].astype(bool), positive_weights)


@dataclass
class Job:
    """One training.

    Attributes:
        name: What messages call the data.
        counts: The rows that have each of the labels' codes.
        options: Those that the user gave, which ``settings`` has checked.
        min_precision: For all answers, or by label.
        earlier: A model that this training goes on from. Its classes are among ``labels``.
        totals: Each class's rows, with the earlier model's; ``None`` if that does not say.
        left_out: The columns of a table that were found to do harm.
        weights: What the rows of each code weigh.
        precisions: That required of each class, or NaN; ``None`` without ``min_precision``.
    """

    name: str
    labels: Labels
    counts: Array
    settings: Settings
    options: Mapping[str, Any]
    columns: Columns
    min_precision: Any = None
    earlier: TextModel | None = None

    def __post_init__(self) -> None:
        self.rows = int(self.counts.sum()) + (self.earlier.training["rows"] if self.earlier else 0)
        self.totals = self._totals()
        self.left_out: list[int] = []
        self.precisions = self._precisions()
        self.least_held_out = 0 if self.precisions is None else _ROWS_FOR_A_PRECISION
        classes, given = np.array(self.labels.classes, object), self.settings.class_weight
        if given == "balanced" and self.totals is None:
            raise ValueError(
                "class_weight='balanced' needs the sizes of the classes, which a model from "
                "before release 0.3.0 does not have; give a weight for each label"
            )
        totals = np.ones(len(classes)) if self.totals is None else self.totals
        if isinstance(given, Mapping):
            given = self._by_class(given, "has a class weight")
        if not self.labels.multilabel:
            self.weights = class_weights(given, classes, totals)
            self.relative_weights = self.weights * totals.sum() / (self.weights @ totals)
            self.targets = self.labels.targets()
            return
        balancing = np.maximum(self.rows - totals, 1) / np.maximum(totals, 1)
        if isinstance(given, Mapping):
            positive = class_weights(given, classes, totals + 1)
        elif given == "balanced":
            positive = balancing
        else:
            positive = balancing ** (_RARE_LABELS_POWER * (self.totals is not None))
        self.weights = self.relative_weights = np.ones(len(self.labels))
        self.targets = self.labels.targets(positive)

    def _totals(self) -> Array | None:
        totals = np.array((self.counts @ self.labels.members)[:-1], float)
        if self.earlier is not None:
            history = self.earlier._history
            if history is None or history.counts is None:
                return None
            totals[self.labels.places(self.earlier.classes)] += history.counts
        return totals

    @property
    def precision_option(self) -> str:
        return option("min_precision", self.min_precision, flag="--min-precision")

    def _precisions(self) -> Array | None:
        wanted, classes = self.min_precision, self.labels.classes
        if wanted is None:
            return None
        values = list(wanted.values()) if isinstance(wanted, Mapping) else [wanted]
        if not values or not all(isinstance(each, Real) and 0 < float(each) < 1 for each in values):
            raise ValueError(
                "min_precision must be above 0 and below 1, or a dict from label to such a "
                f"number, not {wanted!r}"
            )
        if not self.settings.early_stopping:
            raise ValueError(
                f"{self.precision_option} needs held-out rows, and "
                f"{option('early_stopping', False)} holds none out"
            )
        if not isinstance(wanted, Mapping):
            return np.full(len(classes), float(wanted))
        self.min_precision = dict(wanted)
        named = self._by_class(wanted, "has a required precision")
        return np.array([named.get(label, np.nan) for label in classes], float)

    def _by_class(self, given: Mapping[Any, float], what: str) -> dict[str, float]:
        """As in scikit-learn, other labels pass if every class is named: a fold may lack one."""
        classes = frozenset(self.labels.classes)
        names = {label: class_named(str(label), classes) for label in given}
        found = {name: given[label] for label, name in names.items() if name is not None}
        if len(found) < len(classes) and None in names.values():
            stranger = next(label for label, name in names.items() if name is None)
            raise DataError(
                f"{self.name}: {quote(str(stranger))} {what}, but the "
                f"classes are {listing(self.labels.classes)}"
            )
        return found

    def settings_for(self, features: Features | None) -> Settings:
        """With chosen features, the data choose the mix too."""
        chooses = isinstance(features, ChosenFeatures) and "l2" not in self.options
        return replace(self.settings, l2="auto") if chooses else self.settings

    def training(self, stream: bool, earlier: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """A model's ``training``: the options, and what an earlier fit found on held-out rows."""
        record = {"rows": self.rows, "seed": self.settings.random_state, "stream": stream}
        record |= {name: value for name, value in self.options.items() if name != "logdir"}
        if self.min_precision is not None:
            record |= {"min_precision": self.min_precision, "fitted_rows": self.rows}
        if self.left_out:
            record["columns_left_out"] = [self.columns.text[i] for i in self.left_out]
        if earlier is not None:
            record["revised"] = True
        kept = {name: value for name, value in (earlier or {}).items() if name in _FROM_THE_FIT}
        return dict(_plain(record | kept))

    def model(self, scorer: Scorer, fit: Fit, stream: bool) -> TextModel:
        return TextModel(
            self.labels.classes,
            self.training(stream),
            scorer,
            fit.model.intercept.astype(np.float32),
            fit.calibration,
            self.columns,
            _history=History.of(self.totals, fit.thresholds, np.zeros_like(fit.thresholds)),
        )


def _plain(value: Any) -> Any:
    """Options as JSON can hold them."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, str | int | float | None) else str(value)
