"""A trained model, from raw texts to labels."""

import os
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_bilevel.linear.calibration import Calibration
from torch_bilevel.text.features import Features, column_of
from torch_bilevel.text.model import _file
from torch_bilevel.text.model._answers import Rule
from torch_bilevel.text.model._by_key import KeyScorer
from torch_bilevel.text.model._inputs import text_batches
from torch_bilevel.text.model._scorer import Array, Scorer
from torch_bilevel.text.reading import Columns, DataError

_BATCH, _SCORES_A_BATCH = 4096, 2**22


@dataclass(frozen=True)
class Explanation:
    """Why a label got its score, which is ``intercept`` plus the terms' contributions.

    Attributes:
        label: The label explained.
        score: Its score.
        intercept: What it scores on a text with no known term.
        terms: Each term with its contribution, those that speak most for the label first. A
            character n-gram counts for the word that it came from.
    """

    label: Any
    score: float
    intercept: float
    terms: list[tuple[str, float]]


class History(NamedTuple):
    """What more training needs to know, beside the weights and their terms' idf.

    Attributes:
        counts: Each class's rows so far. Files before format 3 do not say.
        thresholds: What was taken from each intercept after training, for a better F1.
        offsets: How much higher the latest rows would have each intercept.
    """

    counts: Array | None
    thresholds: Array
    offsets: Array

    @classmethod
    def of(cls, counts: Array | None, thresholds: Array, offsets: Array) -> "History":
        """In the precision of the file, so that a loaded model goes on exactly as this one."""
        return cls(counts, thresholds.astype(np.float32), offsets.astype(np.float32))


@dataclass(eq=False, repr=False)
class TextModel:
    """A sparse linear classifier with its features. Get one from :func:`train` or :meth:`load`.

    Attributes:
        classes: The labels, as strings.
        training: How it was trained: ``rows`` and the classifier's options.
    """

    classes: list[str]
    training: dict[str, Any]
    _scorer: Scorer
    _intercept: NDArray[np.float32]
    _calibration: Calibration
    _columns: Columns = field(default_factory=Columns)
    _typed_classes: list[Any] | None = None  # as Python had them, if not as strings
    _cutoffs: Array | None = None
    _history: History | None = None

    def __repr__(self) -> str:
        return f"<TextModel: {len(self.classes)} classes, {self.nonzero} non-zero weights>"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_space" in state:  # from release 0.1.0
            from torch_bilevel.text.model._by_space import SpaceScorer

            state["_scorer"] = SpaceScorer(*map(state.pop, ("_space", "_weights", "_bucket_names")))
            state["_calibration"] = Calibration.guessed(state["training"].get("loss"))
        vars(self).update(state)

    @property
    def features(self) -> Features | None:
        """How texts become rows; ``None`` for a model trained on vectors."""
        return self._scorer.features

    @property
    def reads_text(self) -> bool:
        """Whether the inputs are texts, and not vectors."""
        return self._scorer.features is not None

    @property
    def multilabel(self) -> bool:
        """Whether an input gets a set of labels, and not one."""
        return self._columns.multilabel

    @property
    def calibrated(self) -> bool:
        """Whether held-out rows set the probabilities. If not, they are a rough guess."""
        return self._calibration.fitted

    @property
    def held_out(self) -> dict[str, Any] | None:
        """How the model did on rows that training held out, or ``None`` if there were none.

        ``rows`` is their number, and ``score`` their ``measure``: accuracy, or for several labels
        micro F1. ``baseline`` is the score of always giving the commonest label. With a required
        precision, ``answered`` is the share of them that got an answer which is held to it, and
        ``precision`` the share of those answers that were right.
        """
        return self.training.get("held_out")

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the table that the model reads, or none if it reads plain texts."""
        return self._columns.text if self._columns.apart else ()

    @property
    def n_features(self) -> int:
        """The number of features that training chose from."""
        return self._scorer.n_features

    @property
    def nonzero(self) -> int:
        """The number of non-zero weights over all classes, intercepts aside."""
        return self._scorer.nonzero

    @property
    def _one_output(self) -> bool:
        """Whether one output scores the second of two classes against the first."""
        return len(self._intercept) < len(self.classes)

    @property
    def _rule(self) -> Rule:
        return Rule(self._calibration, self._cutoffs)

    @property
    def _batch_rows(self) -> int:
        return min(_BATCH, _SCORES_A_BATCH // len(self._intercept))

    def decision_function(self, inputs: Iterable[str] | Any) -> NDArray[np.float64]:
        """Scores shaped ``(rows, classes)``; with two classes, the second's, shaped ``(rows,)``.

        A multi-label model has a column for each label, and gives the labels that score above 0.

        Args:
            inputs: Texts. For a model with :attr:`columns`, a DataFrame, or a dict or a tuple of
                cells for each row. For a model of vectors, a matrix whose column ``j`` is the
                index ``j`` as written in the training file, as :func:`read` gives.
        """
        scored = self._scored(inputs)
        return np.ascontiguousarray(scored[:, 0] if self._one_output else scored[:, :-1])

    def _scored(self, inputs: Iterable[str] | Any) -> Array:
        """The outputs, and a last column that is 1 where an input had a known term."""
        parts = list(self._in_batches(inputs))
        if len(parts) == 1:
            return parts[0]
        return np.concatenate([np.empty((0, len(self._intercept) + 1)), *parts])

    def _in_batches(self, inputs: Iterable[str] | Any) -> Iterator[Array]:
        """``_scored``, in parts that stay small with thousands of classes."""
        if self._scorer.features is not None:
            for batch in text_batches(inputs, self.columns, self._batch_rows):
                yield self._scorer.scores(batch, self._intercept)
            return
        if not hasattr(inputs, "tocsr") and np.asarray(inputs).dtype.kind not in "biuf":
            raise TypeError("this model was trained on vectors, and takes a matrix")
        scored = self._scorer.scores(inputs, self._intercept)
        if not np.isfinite(scored).all():
            raise ValueError("the matrix holds NaN or infinity")
        yield scored

    def _by_class(self, scored: Array) -> Array:
        return scored[:, :1] * (-1, 1) + 0.0 if self._one_output else scored[:, :-1]

    def _labels(self, scored: Array) -> list[Any]:
        classes, outputs = self.classes, scored[:, :-1]
        if self._columns.multilabel:
            sets: list[list[str]] = [[] for _ in scored]
            for row, index in np.argwhere(self._rule.given(outputs)).tolist():
                sets[row].append(classes[index])
            return list(map(tuple, sets))
        return [classes[best] if best >= 0 else None for best in self._rule.best(outputs).tolist()]

    def predict(self, inputs: Iterable[str] | Any) -> list[Any]:
        """The label of each input, or from a multi-label model a tuple of them, maybe empty.

        It is ``None`` where no label has the precision that training required. See
        :meth:`decision_function` for the inputs.
        """
        labels = []
        for scored in self._in_batches(inputs):
            labels += self._labels(scored)
        return labels

    def predict_with_scores(
        self, inputs: Iterable[str] | Any
    ) -> tuple[list[Any], NDArray[np.float64]]:
        """What :meth:`predict` gives, and each input's best score: a margin, not a probability."""
        labels, scores = [], [np.empty(0)]
        for scored in self._in_batches(inputs):
            labels += self._labels(scored)
            scores.append(self._by_class(scored).max(axis=1))
        return labels, np.concatenate(scores)

    def predict_proba(self, inputs: Iterable[str] | Any) -> NDArray[np.float64]:
        """Probabilities, ``(rows, classes)``. A multi-label model's rows need not sum to 1."""
        return self._calibration.probabilities(self._scored(inputs)[:, :-1])

    def predict_top(self, inputs: Iterable[str] | Any, k: int = 3) -> list[list[tuple[str, float]]]:
        """For each input, its ``k`` likeliest labels with their probabilities, best first."""
        if k < 1:
            raise ValueError(f"k must be at least 1, not {k}")
        tops = []
        for scored in self._in_batches(inputs):
            chances = self._calibration.probabilities(scored[:, :-1])
            for row, best in zip(chances, np.argsort(-chances, kind="stable")[:, :k], strict=True):
                tops.append([(self.classes[index], float(row[index])) for index in best])
        return tops

    def explain(self, text: str | Any, label: str | None = None) -> Explanation:
        """The terms that gave one text its score for ``label``, by default the best-scoring one.

        A model with :attr:`columns` takes one row of a table, and one of vectors a matrix of one.
        """
        if self.reads_text and not self.columns and not isinstance(text, str):
            raise TypeError(f"explain takes one text, not {type(text).__name__}")
        inputs = [text] if self.reads_text and not hasattr(text, "columns") else text
        scores = self._by_class(self._scored(inputs))
        if len(scores) != 1:
            raise ValueError(f"explain takes one row, not {len(scores)}")
        if label is not None and label not in self.classes:
            raise ValueError(f"label {label!r} is not among the classes")
        index = int(scores.argmax()) if label is None else self.classes.index(label)
        output, sign = self._output_of(index)
        single = next(text_batches(inputs, self.columns))[0] if self.reads_text else text
        parts = self._scorer.contributions(single, output)
        terms = [(self._shown(term), sign * part) for term, part in parts.items()]
        terms.sort(key=lambda pair: -pair[1])
        intercept = sign * float(self._intercept[output])
        return Explanation(self.classes[index], float(scores[0, index]), intercept, terms)

    def _shown(self, name: str) -> str:
        """A table's term has its column in front, unless nothing is known of it but a number."""
        if not self.columns or (name.startswith("#") and name[1:].isdecimal()):
            return name
        column, term = column_of(name)
        return f"{self.columns[column]}: {term}"

    def _output_of(self, index: int) -> tuple[int, int]:
        """The output that scores a class, and with which sign."""
        return (0, 1 if index else -1) if self._one_output else (index, 1)

    def heaviest(self, count: int = 10) -> dict[str, list[tuple[str, float]]]:
        """For each class, up to ``count`` of the terms that speak most for it, with their weights.

        A vector's feature, or a hashed one whose term is not known, is ``#`` and its index. Among
        chosen features, ``*`` stands for the rest of a word, and ``^`` and ``$`` for a text's ends.
        """
        if count < 0:
            raise ValueError(f"count must not be negative, not {count}")
        heaviest = {}
        for index, label in enumerate(self.classes):
            output, sign = self._output_of(index)
            columns, weights = self._scorer.weights_of(output)
            top: dict[str, float] = {}
            for place in np.argsort(-sign * weights, kind="stable"):
                if len(top) == count or sign * weights[place] <= 0:
                    break
                name = self._shown(self._scorer.name(columns[place]))
                top.setdefault(name, sign * float(weights[place]))
            heaviest[label] = list(top.items())
        return heaviest

    def _index_range(self) -> dict[str, int]:
        """The base and the width of the file of vectors that the model was trained on."""
        return {} if self.reads_text else self._scorer.saved()[0]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file. Whatever happens, ``path`` holds the old file or the new."""
        description, arrays = self._scorer.saved()
        slope, offsets, fitted = self._calibration
        description |= {
            "classes": self.classes,
            "typed_classes": self._typed_classes,
            "training": self.training,
            "features": None if self.features is None else asdict(self.features),
            "columns": asdict(self._columns),
            "calibration": {"slope": slope, "fitted": fitted},
        }
        more = {"intercept": self._intercept, "calibration.offsets": offsets}
        more["cutoffs"] = self._cutoffs
        if self._history is not None:
            more |= {f"history.{name}": array for name, array in self._history._asdict().items()}
        arrays |= {name: array for name, array in more.items() if array is not None}
        _file.write(path, description, arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "TextModel":
        """Read a model file. No code in it is run.

        Raises:
            DataError: The file is missing, damaged, not a model, or of a later format.
        """
        description, arrays = _file.read(path)
        try:
            return cls._assemble(description, arrays)
        except (AssertionError, KeyError, TypeError, ValueError, zlib.error) as error:
            raise DataError(f"{os.fspath(path)}: the model file is damaged: {error!r}") from error

    @classmethod
    def _assemble(cls, description: dict[str, Any], arrays: dict[str, Array]) -> "TextModel":
        classes, training = description["classes"], description["training"]
        columns, intercept = Columns.from_dict(description["columns"]), arrays["intercept"]
        outputs = 1 if len(classes) == 2 and not columns.multilabel else len(classes)
        offsets = arrays["calibration.offsets"] if columns.multilabel else None
        cutoffs, history = arrays.get("cutoffs"), None  # formats 1 and 2 have neither
        by_class, by_output = [cutoffs], [intercept, offsets]
        if "history.offsets" in arrays:
            counts, thresholds = arrays.get("history.counts"), arrays["history.thresholds"]
            history = History(counts, thresholds, arrays["history.offsets"])
            by_class, by_output = [*by_class, counts], [*by_output, *history[1:]]
        for length, group in ((len(classes), by_class), (outputs, by_output)):
            if any(array is not None and array.shape != (length,) for array in group):
                raise ValueError("its arrays differ in length")
        if "keys" in arrays:
            scorer: Scorer = KeyScorer.loaded(description, arrays)
        else:
            from torch_bilevel.text.model._by_space import SpaceScorer

            scorer = SpaceScorer.loaded(description, arrays)
        calibration = Calibration.guessed(training.get("loss"))  # format 1 has none
        if "calibration" in description:
            calibration = Calibration(offsets=offsets, **description["calibration"])
        intercept, typed = intercept.astype(np.float32), description.get("typed_classes")
        return cls(
            classes, training, scorer, intercept, calibration, columns, typed, cutoffs, history
        )
