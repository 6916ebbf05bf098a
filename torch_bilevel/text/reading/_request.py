"""What the caller said about a file, and what a model remembers of the one it was trained on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from torch_bilevel.text.reading._errors import BadRows


@dataclass(frozen=True)
class Columns:
    """How a file was read: its columns, by name or else by number from 1, and its labels.

    The text's columns are joined, unless they are kept ``apart``, each with its own terms.
    """

    text: tuple[str, ...] = ()
    label: str | None = None
    width: int = 0
    multilabel: bool = False
    label_separator: str | None = None
    exact_labels: bool = False
    one_hot: bool = False
    apart: bool = False

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Columns":
        """The inverse of ``dataclasses.asdict``, for what any release saved."""
        return cls(**{**saved, "text": tuple(saved["text"])})


class Trained(Protocol):
    """All that the reader asks of a model."""

    @property
    def classes(self) -> Sequence[str]: ...

    @property
    def reads_text(self) -> bool: ...

    @property
    def _columns(self) -> Columns: ...


@dataclass(frozen=True)
class Request:
    """The reader's options. ``classes`` is empty unless there is a model."""

    text: tuple[str, ...] = ()
    label: str | None = None
    labelled: bool = True
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    quoted: bool | None = None
    header: bool | None = None
    sheet: str | None = None
    part: str | None = None  # what the path names within the file
    multilabel: bool | None = None
    label_separator: str | None = None
    exact_labels: bool | None = None
    trained: Columns = field(default_factory=Columns)
    classes: frozenset[str] = frozenset()
    expects_vectors: bool = False
    apart: bool = False
    id: str | None = None
    for_training: bool = False  # though there is a model
    bad_rows: BadRows = field(default_factory=BadRows)
