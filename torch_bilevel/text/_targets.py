"""Labels as Python users give them, and as the strings that a model and its file know them by."""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from torch_bilevel.text.reading import canonical_label, class_named, packed_labels, quote

_COLLECTIONS = list, tuple, set, frozenset, np.ndarray


def name_of(label: Any) -> str:
    """The string that a file's reader would make of a label."""
    return label if isinstance(label, str) else canonical_label(str(label)) or str(label)


def _plain(label: Any, argument: str) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if not isinstance(label, str | Real) or label != label:  # NaN differs from itself
        raise ValueError(f"{argument} holds {label!r}, but a label is a string or a whole number")
    if isinstance(label, float) and not label.is_integer():
        raise ValueError(f"{argument} holds {label!r}: continuous values are not classes")
    return label


def sorted_classes(labels: Iterable[Any], argument: str) -> list[Any]:
    """The distinct labels, checked."""
    distinct = {_plain(label, argument) for label in labels}
    if len({isinstance(label, str) for label in distinct}) > 1:
        raise ValueError(f"{argument} mixes strings and numbers; make its labels one or the other")
    return sorted(distinct)


def respelt(labels: Iterable[Any], known: list[Any]) -> list[Any]:
    """Each label as the class that it means, if there is one: ``True`` is ``1``, and so ``"1"``."""
    equal, named = {label: label for label in known}, {name_of(label): label for label in known}

    def meant(label: Any) -> Any:
        if label in equal:
            return equal[label]
        if isinstance(label, str):
            return named.get(label, label)
        name = class_named(name_of(label), named.keys())
        if name is not None:
            return named[name]
        return name_of(label) if isinstance(known[0], str) else label

    return list(map(meant, labels))


@dataclass
class GivenLabels:
    """A ``y``: a label or a list of labels for each text, or a matrix of 0 and 1.

    Attributes:
        classes: The labels that occur, sorted; of a matrix, its columns' numbers.
        entries: Each text's label by name, or a sorted tuple of names.
    """

    classes: list[Any]
    entries: list[Any]
    multilabel: bool
    is_matrix: bool = False

    @classmethod
    def of(cls, y: Any) -> "GivenLabels":
        if isinstance(y, str | bytes | Mapping | Set) or not isinstance(y, Iterable):
            raise ValueError(
                f"y must be a sequence with a label, or a list of them, for each text, "
                f"not {type(y).__name__}"
            )
        if getattr(y, "ndim", 1) == 2:
            y = sparse.csr_matrix(y).toarray() if sparse.issparse(y) else np.asarray(y)
            if y.shape[1] > 1:
                return cls._of_matrix(y)
            y = y.ravel()
        rows = list(y)
        are_lists = [isinstance(row, _COLLECTIONS) for row in rows]
        if not any(are_lists):
            classes = sorted_classes(rows, "y")
            names = {label: name_of(label) for label in classes}
            return cls(classes, [names[label] for label in rows], multilabel=False)
        if not all(are_lists):
            raise ValueError(
                f"y mixes lists of labels (row {are_lists.index(True)}) and single labels "
                f"(row {are_lists.index(False)}); for multi-label data, put every one in a list"
            )
        classes = sorted_classes((label for row in rows for label in row), "y")
        lengths = set(map(len, rows))
        if set(classes) <= {0, 1} and len(lengths) == 1 and lengths.pop() > 1:
            return cls._of_matrix(np.array([list(row) for row in rows]))  # a matrix's tolist()
        names = {label: name_of(label) for label in classes}
        entries = [tuple(sorted({names[label] for label in row})) for row in rows]
        return cls(classes, entries, multilabel=True)

    def among(self, known: list[Any], as_matrix: bool) -> "GivenLabels":
        """The same labels, spelt as a model's classes are. A matrix's columns are those classes."""
        if self.is_matrix and not as_matrix:
            if len(self.classes) != len(known):
                raise ValueError(f"y has {len(self.classes)} columns for {len(known)} labels")
            classes = known
        else:
            classes = respelt(self.classes, known)
        names = dict(zip(map(name_of, self.classes), map(name_of, classes), strict=True))
        entries = [
            tuple(sorted(map(names.__getitem__, entry))) if self.multilabel else names[entry]
            for entry in self.entries
        ]
        return replace(self, classes=classes, entries=entries)

    def advice_on_packing(self) -> str:
        """What to do if the labels are lists that were turned into strings, or else nothing."""
        names = [label for label in self.classes if isinstance(label, str)]
        if self.multilabel or not (found := packed_labels(names)):
            return ""
        example, separator = found
        unpack = "ast.literal_eval(label)" if separator is None else f"label.split({separator!r})"
        return f"y's {quote(example)} is one class; for several, pass [{unpack} for label in y]"

    @classmethod
    def _of_matrix(cls, matrix: Any) -> "GivenLabels":
        if matrix.dtype.kind not in "biuf" or not np.isin(matrix, (0, 1)).all():
            raise ValueError("y is a table, so it must hold 0 or 1 for each text and label")
        entries = [tuple(sorted(map(str, np.flatnonzero(row)))) for row in matrix]
        return cls(list(range(matrix.shape[1])), entries, multilabel=True, is_matrix=True)
