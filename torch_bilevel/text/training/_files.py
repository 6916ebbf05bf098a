"""From a labelled file to a model."""

import os
import warnings
from collections import Counter
from collections.abc import Generator, Iterator, Mapping
from contextlib import ExitStack, closing
from typing import Any

import numpy as np
from tqdm import tqdm

from torch_bilevel.linear.policy import Settings
from torch_bilevel.text.features import ChosenFeatures, Features
from torch_bilevel.text.model import TextModel, check_fit
from torch_bilevel.text.reading import (
    DataError,
    DataWarning,
    LabelCensus,
    Reader,
    count_of,
    join_cells,
    listing,
    option,
    quote,
    sorted_labels,
    warn,
    warn_of_measurements,
    word_count,
)
from torch_bilevel.text.training._choice import Sample, choose_features
from torch_bilevel.text.training._in_memory import train_on_texts, train_on_vectors
from torch_bilevel.text.training._job import Job, Labels, checked_settings
from torch_bilevel.text.training._learning import learn
from torch_bilevel.text.training._streamed import train_streamed

_STARTS = 200  # texts, and characters of each, that show whether spaces part the words
_FREE_TO_CHANGE = "class_weight", "max_nonzero", "n_jobs"


def train(
    data: str | os.PathLike[str] | Reader,
    features: Features | None = None,
    *,
    stream: bool = False,
    seed: int = 0,
    verbose: bool = False,
    min_precision: float | Mapping[str, float] | None = None,
    resume: TextModel | None = None,
    **options: Any,
) -> TextModel:
    """Train a sparse classifier on a labelled file.

    Without ``stream``, the model depends on the rows and the seed, and not on the rows' order.

    Args:
        data: A path, or a :class:`Reader` if the file needs options.
        features: How texts become rows. ``None`` chooses them from the texts, and lets the data
            choose ``l2`` too. Vectors are used as they are.
        stream: Keep the rows in a temporary file, so that memory does not grow with their number.
            Explicit ``features`` are hashed, into ``2**20`` buckets unless they say otherwise.
        seed: Seeds the shuffles and the choice of held-out rows.
        verbose: Show progress on standard error.
        min_precision: As in :class:`TextClassifier`.
        resume: A model to go on from, as :meth:`TextClassifier.partial_fit` does. It keeps its
            features and options, though ``class_weight`` and ``max_nonzero`` may be given anew.
        **options: For :class:`~torch_bilevel.linear.SparseClassifier`, such as ``max_nonzero``,
            ``class_weight`` (``"balanced"``, or a weight by label), ``loss`` or ``logdir``.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "reviews.csv")
        ...     _ = path.write_text("text,label\\n" + "a fine film,good\\na dull film,bad\\n" * 20)
        ...     model = train(path)
        >>> model.predict(["Fine!", "so dull"])
        ['good', 'bad']
    """
    settings = checked_settings(seed, verbose, options)
    with ExitStack() as stack:
        if isinstance(data, Reader):
            reader = data
        else:
            reader = stack.enter_context(Reader(data, model=resume, for_training=True))
        if resume is not None:
            fixed = {"features": features, "stream": stream or None, "min_precision": min_precision}
            _check_resumable(resume, reader, options | fixed)
            return _resumed(resume, reader, seed, verbose, options)
        features_given = isinstance(features, ChosenFeatures)
        if not reader.holds_text:
            if features not in (None, Features()):
                raise DataError(
                    f"{reader.name}: vectors are used as they are, and take no text features"
                )
            features = None

        census, sample, entries = LabelCensus(reader.name), Sample(), Counter[Any]()
        kept: list[tuple[Any, list[Any]]] = []
        for inputs, labels in _batches(reader, census, verbose):
            entries.update(labels)
            if reader.holds_text:
                sample.add(inputs, labels)
            if not stream:
                kept.append((inputs, labels))
        coding = Labels(census.classes(), reader.multilabel, entries)
        counts = np.bincount(coding.codes(entries), list(entries.values()), len(coding))
        job = Job(reader.name, coding, counts, settings, options, reader._columns, min_precision)
        _warn_of_missing_spaces(reader.name, features, sample.texts)

        if stream:
            if reader.holds_text:
                features = features or choose_features(job, sample.steady())
            batches = stack.enter_context(closing(_again(reader, verbose)))
            model = train_streamed(job, batches, features, sample.texts)
        else:
            every_label = [label for _, labels in kept for label in labels]
            if reader.holds_text:
                texts = [text for inputs, _ in kept for text in inputs]
                model = train_on_texts(job, texts, every_label, features)
            else:
                model = train_on_vectors(job, [inputs for inputs, _ in kept], every_label)
    finish(model, job, features_given)
    return model


def _check_resumable(model: TextModel, reader: Reader, options: Mapping[str, Any]) -> None:
    if not model.reads_text:
        raise DataError("only a model of texts can go on training, and this is one of vectors")
    check_fit(model, reader)
    for name, value in options.items():
        if value is not None and name not in _FREE_TO_CHANGE:
            shown = option(name, flag="the features' flags" if name == "features" else None)
            raise ValueError(f"{option('resume')} keeps the model's options; leave out {shown}")


def _resumed(
    old: TextModel, reader: Reader, seed: int, verbose: bool, given: Mapping[str, Any]
) -> TextModel:
    census = LabelCensus(reader.name)
    batches = list(_batches(reader, census, verbose))
    texts = [text for inputs, _ in batches for text in inputs]
    entries = [entry for _, labels in batches for entry in labels]
    if reader.multilabel != old.multilabel:
        raise DataError(f"{reader.name}: the model gives one label to a text, and cannot give sets")
    coding = Labels(census.classes(old.classes), old.multilabel, entries)
    if new := sorted_labels(census.counts.keys() - set(old.classes)):
        warn(f"{census.first[new[0]]}: added {listing(new)} to the model's labels")
    options = {name: old.training[name] for name in vars(Settings()) if name in old.training}
    options |= given
    counts = np.bincount(coding.codes(entries), minlength=len(coding))
    settings = checked_settings(seed, verbose, options)
    job = Job(reader.name, coding, counts, settings, options, old._columns, earlier=old)
    model = learn(job, old, texts, entries, np.ones(len(texts)))
    if new and old._typed_classes is not None:
        are_whole = all(label.removeprefix("-").isdecimal() for label in model.classes)
        numbers = list(map(int, model.classes)) if are_whole else []
        model._typed_classes = numbers if list(map(str, numbers)) == model.classes else None
    return model


def finish(model: TextModel, job: Job, features_given: bool) -> None:
    """Warn of labels or a model that look wrong, and show its words if there is a ``logdir``."""
    if features_given:  # Chosen ones look the same whoever chose them.
        model.training["features_given"] = True
    if not job.labels.multilabel and not job.columns.exact_labels:
        warn_of_measurements(job.name, dict(zip(model.classes, job.counts, strict=True)))
    if not model.nonzero:
        warn(f"{job.name}: no feature earned a weight, so the model always gives one answer")
    if job.settings.logdir is not None:
        from torch_bilevel.text.training._board import log_words

        log_words(model, job.settings.logdir)


def _batches(reader: Reader, census: LabelCensus, verbose: bool) -> Iterator[tuple[Any, list[Any]]]:
    """The labelled rows, counted in ``census``.

    A title, or a row of units or totals, has a "label" that no text bears out, and is left out.
    """
    empty: Counter[Any] = Counter()
    first: dict[Any, str] = {}
    with tqdm(desc="reading", unit=" rows", leave=False, disable=not verbose) as bar:
        for batch in reader.batches(skip_unlabelled=True):
            inputs, labels, places = batch.inputs, batch.labels, batch.places
            if reader._data.columns.apart:
                inputs = list(map(join_cells, inputs))
            if reader.holds_text and not all(inputs):
                rows = list(zip(inputs, labels, places, strict=True))
                for _, label, place in (row for row in rows if not row[0]):
                    empty[label] += 1
                    first.setdefault(label, place)
                inputs, labels, places = ([row[i] for row in rows if row[0]] for i in range(3))
            census.add(labels, places)
            if labels:
                yield inputs, labels
            bar.update(len(batch))
    if empty and not census.rows:
        raise DataError(f"{reader.name}: every text is empty; is {option('text')} right?")
    for entry, count in empty.items():
        names = entry if isinstance(entry, tuple) else [entry]
        if textless := [name for name in names if name not in census.counts]:
            warn(
                f"{first[entry]}: skipped {count_of(count, 'row')} labelled {quote(textless[0])}, "
                "since no row with that label has a text"
            )
        else:
            census.add([entry] * count, [first[entry]] * count)
            yield [""] * count, [entry] * count


def _again(reader: Reader, verbose: bool) -> Generator[tuple[Any, list[Any]], None, None]:
    """A second pass, without the warnings of the first."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        yield from _batches(reader, LabelCensus(reader.name), verbose)


def _warn_of_missing_spaces(name: str, features: Features | None, texts: list[str]) -> None:
    if features is None or isinstance(features, ChosenFeatures) or features.characters:
        return
    starts = [text[:_STARTS] for text in texts[:_STARTS]]
    if sum(word_count(text) > 2 * len(text.split()) for text in starts) > len(starts) / 2:
        advice = option("features", Features((1, 3), characters=True), flag="--char-ngrams 1-3")
        warn(f"{name}: the texts have few spaces between words; try {advice}")
