"""The public reader: any supported file, as texts and labels."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from torch_bilevel.text.reading._data import Row, split_cells
from torch_bilevel.text.reading._decoding import check_encoding
from torch_bilevel.text.reading._errors import BadRows, DataError, Tally
from torch_bilevel.text.reading._labelling import Labelling, Survey
from torch_bilevel.text.reading._opening import open_path
from torch_bilevel.text.reading._options import option
from torch_bilevel.text.reading._registry import formats
from torch_bilevel.text.reading._request import Columns, Request, Trained
from torch_bilevel.text.reading._spool import Spool, size_of

if TYPE_CHECKING:
    from scipy import sparse

_BATCH_SIZE = 2**20  # characters or stored values


@dataclass(frozen=True)
class Rows:
    """Rows of a file, in order.

    Attributes:
        inputs: The texts, without white space at their ends. From svmlight, a CSR matrix whose
            column ``j`` is the index ``j`` as written. With ``columns``, a tuple of cells for each
            row.
        labels: The classes, as strings; ``None`` for a row that has none. If ``multilabel``, a
            sorted tuple of them for each row, which may be empty.
        places: Where each row is, such as ``"train.csv, line 7"``.
        multilabel: Whether a row may have several labels. All batches of a file agree.
        ids: Each row's cell in the column ``id``, if one was named.
    """

    inputs: "list[Any] | sparse.csr_matrix"
    labels: list[Any]
    places: list[str]
    multilabel: bool = False
    ids: list[str] | None = None

    def __len__(self) -> int:
        return len(self.labels)


class Reader:
    """Reads texts and labels from a file, a folder or standard input, in batches.

    Compression, encoding, format, header and columns are found from the content. Where a file
    leaves one of them in doubt, :class:`DataError` names the argument that settles it. What is
    skipped or guessed is told by a :class:`DataWarning`. Use it as a context manager, since it
    keeps temporary files.

    Args:
        path: A file, a folder, or ``"-"`` for standard input. It may go on into an archive, as
            ``"reviews.zip/test.csv"`` does.
        text: The text column, by name or by number from 1. Several are joined with a space.
        columns: In place of ``text``, columns of texts or categories, each with its own terms.
        label: The label column; or several columns of 0 and 1, as ``"spam,rude"`` or ``"3-8"``.
        labelled: False reads texts alone, and looks for no labels.
        format: ``csv``, ``tsv``, ``json``, ``jsonl``, ``svmlight``, ``fasttext``, ``label-first``,
            ``lines``, ``arff``, ``parquet`` or ``xlsx``.
        encoding: The encoding of a file without a byte-order mark.
        delimiter: The character between fields.
        quoted: Whether quotes enclose fields, or are plain text.
        header: Whether the table starts with column names.
        sheet: The worksheet of an xlsx file.
        multilabel: Whether a row has a set of labels. False keeps ``food,staff`` as one class.
        label_separator: What joins several labels in one cell.
        exact_labels: Whether labels such as ``1`` and ``1.0`` differ, or are one number.
        model: A model whose columns, classes and reading of labels are those of this file.
        for_training: Whether that model is to learn from the file, so that of a data set with
            several parts the training part is read.
        id: With ``labelled=False``, a column to give as each row's ID.
        skip_bad_rows: Leave out the rows that cannot be read, and warn of their number.
        follow: With ``labelled=False``, give a pipe's rows as they arrive, in a single pass. If
            the pipe stalls, its layout is found from the lines that have come by then.

    Attributes:
        name: What messages call the data.
        description: What was found and chosen, in words.
        holds_text: False for a file of vectors, such as svmlight.
        from_files: Whether each text is a file of its own, which its place names.
        unlabelled: The rows that the last pass skipped for having no label.
        bad_rows: Those that it skipped because they could not be read.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        text: str | int | Sequence[str | int] | None = None,
        label: str | int | None = None,
        labelled: bool = True,
        format: str | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        quoted: bool | None = None,
        header: bool | None = None,
        sheet: str | None = None,
        multilabel: bool | None = None,
        label_separator: str | None = None,
        exact_labels: bool | None = None,
        model: Trained | None = None,
        columns: str | int | Sequence[str | int] | None = None,
        for_training: bool = False,
        id: str | int | None = None,
        skip_bad_rows: bool = False,
        follow: bool = False,
    ) -> None:
        if text is not None and columns is not None:
            raise ValueError(f"give {option('text')} or {option('columns')}, not both")
        if labelled and (follow or id is not None):
            raise ValueError("id= and follow= are for texts to predict: pass labelled=False")
        text = columns if text is None else text
        self._request = Request(
            text=tuple(map(str, [text] if isinstance(text, str | int) else text or ())),
            label=None if label is None else str(label),
            labelled=labelled,
            format=format,
            encoding=encoding,
            delimiter=delimiter,
            quoted=quoted,
            header=header,
            sheet=sheet,
            multilabel=multilabel,
            label_separator=label_separator,
            exact_labels=exact_labels,
            trained=model._columns if model else Columns(),
            classes=frozenset(model.classes if model else ()),
            expects_vectors=model is not None and not model.reads_text,
            apart=columns is not None,
            id=None if id is None else str(id),
            for_training=for_training,
            bad_rows=BadRows(skip_bad_rows),
        )
        _check(self._request)
        with ExitStack() as cleanup:
            self._data = open_path(path, self._request, cleanup, follow)
            self._cleanup = cleanup.pop_all()
        self._rows = self._parse
        self.name = self._data.name
        self.description = self._data.description
        self.holds_text = self._data.holds_text
        self.from_files = self._data.from_files
        self.unlabelled = self.bad_rows = 0

    def _parse(self) -> Iterator[Row]:
        self._request.bad_rows.clear()  # of those met while other readings of the file were tried
        return self._data.rows()

    @cached_property
    def _labelling(self) -> Labelling:
        """Judged from every row, so that the rows' order cannot change what a label means."""
        survey = Survey()
        if Labelling.needs_survey(self._request):
            spool = Spool(self._parse)
            self._cleanup.callback(spool.close)
            for chunk in spool.fill():
                for place, _, written in chunk:
                    if written not in survey.places:
                        survey.add(written, place)
            self._rows = spool.rows
        return Labelling(self._request, self._data, survey)

    @property
    def _columns(self) -> Columns:
        return self._labelling.columns

    @property
    def multilabel(self) -> bool:
        """Whether a row may have several labels. To tell, this may read the whole file."""
        return self._request.labelled and self._columns.multilabel

    def batches(self, rows: int | None = 1024, *, skip_unlabelled: bool = False) -> Iterator[Rows]:
        """Make one pass over the data.

        Args:
            rows: The most rows in a batch, which is also cut at about a million characters.
                ``None`` gives a single batch.
            skip_unlabelled: Leave out the rows that have no label, and warn of their number. An
                empty set of labels is kept.
        """
        if rows is not None and rows < 1:
            raise ValueError(f"rows must be at least 1, not {rows}")
        most_rows, most_size = (rows, _BATCH_SIZE) if rows else (math.inf, math.inf)
        unlabelled, empty = Tally("with no label, skipped"), Tally("with an empty text")
        blank = Tally("with no label, taken to have none of the labels")
        label_of, labelled = self._labelling.label, self._request.labelled
        inputs: list[Any] = []
        labels: list[Any] = []
        places: list[str] = []
        size, is_ready, has_ids = 0, self._data.is_ready, self._request.id is not None
        for row in self._rows():
            place, content, written = row
            try:
                label = label_of(written, place) if labelled else None
            except DataError as error:
                self._request.bad_rows.add(error)
                continue
            if label is None:
                if skip_unlabelled:
                    unlabelled.add(place)
                    continue
                label = () if self.multilabel else None
            elif content == "":
                empty.add(place)
            elif written == "":
                blank.add(place)
            inputs.append(content)
            labels.append(written if has_ids else label)
            places.append(place)
            size += size_of(row)
            if (
                len(labels) >= most_rows
                or size >= most_size
                or (is_ready and rows and not is_ready())
            ):
                yield self._batch(inputs, labels, places)
                inputs, labels, places, size = [], [], [], 0
        self.unlabelled, self.bad_rows = unlabelled.count, self._request.bad_rows.report()
        for tally in (unlabelled, blank, empty):
            tally.report()
        if labels:
            yield self._batch(inputs, labels, places)

    def _batch(self, inputs: list[Any], labels: list[Any], places: list[str]) -> Rows:
        if self._data.columns.apart:
            blanks = [""] * len(self._data.columns.text)
            inputs = [tuple((split_cells(text) + blanks)[: len(blanks)]) for text in inputs]
        if self._request.id is not None:
            return Rows(inputs, [None] * len(labels), places, ids=labels)
        if self.holds_text:
            return Rows(inputs, labels, places, self.multilabel)
        from torch_bilevel.text.reading._vectors import stack

        return Rows(stack(inputs), labels, places, self.multilabel)

    def close(self) -> None:
        """Remove the temporary files."""
        self._cleanup.close()

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _check(request: Request) -> None:
    delimiter, separator = request.delimiter, request.label_separator
    if request.format not in (None, *formats()):
        names = ", ".join(sorted(formats()))
        raise ValueError(f"format must be one of {names}, not {request.format!r}")
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character, and no quote, not {delimiter!r}")
    if request.encoding is not None:
        check_encoding(request.encoding)
    if request.apart and request.classes and not request.trained.apart:
        raise ValueError(
            f"the model was trained on one text, so name its columns with {option('text')}, "
            f"not {option('columns')}"
        )
    if separator == "":
        raise ValueError(f"{option('label_separator', separator)} is empty")
    if separator is not None and request.multilabel is False:
        raise ValueError(
            f"{option('label_separator', separator)} contradicts {option('multilabel', False)}"
        )


def read(path: str | os.PathLike[str], **options: Any) -> Rows:
    """Read a whole file into memory. The options are those of :class:`Reader`.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "reviews.csv")
        ...     _ = path.write_text("Label;Text\\n1.0;a fine film\\n0;dull\\n", encoding="utf-16")
        ...     rows = read(path)
        >>> rows.inputs, rows.labels
        (['a fine film', 'dull'], ['1', '0'])
    """
    with Reader(path, **options) as reader:
        return next(reader.batches(None), reader._batch([], [], []))
