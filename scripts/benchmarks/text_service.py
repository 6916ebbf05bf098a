"""The text classifier in service: more rows, a precision, tables, many labels, few rows."""

import argparse
import copy
import json
import string
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import SGDClassifier
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC

from scripts.benchmarks._common import environment, markdown_table
from scripts.benchmarks._datasets import Split, texts
from scripts.benchmarks._process import COMMAND, run, write_csv
from scripts.benchmarks._text_peers import svm_features
from torch_bilevel.text import TextClassifier

SEEDS = range(3)
WORD_SVM = r"""
import csv, sys
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC
train, test = (zip(*list(csv.reader(open(path, encoding="utf-8")))[1:]) for path in sys.argv[1:])
words = TfidfVectorizer(sublinear_tf=True, token_pattern=r"\w+")
print('{"accuracy": %s}' % make_pipeline(words, LinearSVC()).fit(*train).score(*test))
"""


def _shuffled(name: str, folder: Path, seed: int = 0) -> Split:
    data = texts(name, folder)
    order = np.random.default_rng(seed).permutation(len(data.train))
    train, test = np.array(data.train, object)[order], np.array(data.test, object)
    return Split(train, data.train_labels[order], test, data.test_labels)


def _fit(X: Any, y: Any, **options: Any) -> TextClassifier:
    return TextClassifier(n_jobs=1, **options).fit(X, y)


def _points(change: float) -> str:
    return f"{100 * change:+.1f}"


def _more_rows(name: str, folder: Path) -> list[str]:
    X, y, test, truth = _shuffled(name, folder)
    half = len(y) // 2
    model = _fit(X[:half], y[:half])
    before, chances = model.score(test, truth), model.predict_proba(test)

    def taught(rows: Any, weight: float = 1.0) -> TextClassifier:
        return copy.deepcopy(model).partial_fit(X[rows], y[rows], sample_weight=weight)

    classes, sizes = np.unique(y, return_counts=True)
    one_class = half + np.flatnonzero(y[half:] == classes[np.argsort(-sizes)[1]])[:100]
    vectorizer = svm_features(words_only=True)
    peer = SGDClassifier(random_state=0).fit(vectorizer.fit_transform(X[:half]), y[:half])
    its_before = peer.score(vectorizer.transform(test), truth)
    peer.partial_fit(vectorizer.transform(X[one_class]), y[one_class])
    streamed = copy.deepcopy(model)
    for start in range(half, len(y), 200):
        streamed.partial_fit(X[start : start + 200], y[start : start + 200])
    confidences = chances.max(axis=1), taught([half]).predict_proba(test).max(axis=1)
    return [
        f"`{name}`",
        f"{before:.3f}",
        f"{np.abs(taught([half], 1e-9).predict_proba(test) - chances).max():.0e}",
        " → ".join(f"{each.mean():.3f}" for each in confidences),
        _points(taught(one_class).score(test, truth) - before),
        _points(peer.score(vectorizer.transform(test), truth) - its_before),
        f"{streamed.score(test, truth):.3f}",
        f"{_fit(X, y).score(test, truth):.3f}",
    ]


def _new_labels(folder: Path, seed: int) -> list[str]:
    X, y, test, truth = _shuffled("banking77", folder, seed)
    later = np.random.default_rng(100 + seed).choice(np.unique(y), 8, replace=False)
    is_new, asks_new = np.isin(y, later), np.isin(truth, later)
    model = _fit(X[~is_new], y[~is_new])
    before = model.score(test[~asks_new], truth[~asks_new])
    rows = is_new | (np.arange(len(y)) % 10 == 0)
    model.partial_fit(X[rows], y[rows], classes=np.unique(y))
    old, new = (model.score(test[part], truth[part]) for part in (~asks_new, asks_new))
    return [str(seed), _points(old - before), f"{new:.3f}"]


def learning(folder: Path) -> str:
    names = "sst2", "tweet-emotion", "trec", "de-germeval", "banking77"
    header = ["Set", "Half of the rows", "A row of weight 1e-9 moves a probability by"]
    header += ["Confidence after one row", "100 rows of one class", "The same for SGD"]
    header += ["The other half, 200 at a time", "A fit on all"]
    more = markdown_table(header, [_more_rows(name, folder) for name in names])
    header = ["Draw of 8 new labels", "Old labels, points", "New labels"]
    return f"{more}\n\n{markdown_table(header, [_new_labels(folder, seed) for seed in SEEDS])}"


def _best_coverage(chances: Any, right: Any, precision: float) -> float:
    """The most rows that any threshold answers at that precision, as a share."""
    hits = np.cumsum(right[np.argsort(-chances)])
    reached = np.flatnonzero(hits >= precision * np.arange(1, len(hits) + 1))
    return float(reached.max(initial=-1) + 1) / len(hits)


def _at_precision(X: Any, y: Any, wanted: Any, seed: int) -> list[float]:
    """Precision, the share answered as foretold and as found, and the best threshold's."""
    test, train = np.split(np.random.default_rng(seed).permutation(len(y)), [len(y) // 3])
    model = _fit(X[train], y[train], min_precision=wanted)
    chances, guesses, truth = model.predict_proba(X[test]), model.predict(X[test]), y[test]
    if isinstance(wanted, dict):
        ((label, wanted),) = wanted.items()
        answered, right = guesses == label, truth == label
        ranks = chances[:, model.classes_.tolist().index(label)]
    else:
        answered = np.array([guess is not None for guess in guesses])
        ranks, right = chances.max(axis=1), model.classes_[chances.argmax(axis=1)] == truth
    assert model.held_out_ is not None
    best = _best_coverage(ranks, right, wanted)
    return [right[answered].mean(), model.held_out_["answered"], answered.mean(), best]


def precision(folder: Path) -> str:
    """Some published test sets differ from their training sets, so all rows are split anew."""
    rows = []
    cases = [("banking77", 0.95), ("banking77", 0.99), ("trec", 0.95), ("sst2", 0.9)]
    for name, wanted in [*cases, ("th-wisesight", 0.85), ("th-wisesight", {"q": 0.3})]:
        data = texts(name, folder)
        X = np.array(data.train + data.test, object)
        y = np.concatenate([data.train_labels, data.test_labels])
        runs = np.array([_at_precision(X, y, wanted, seed) for seed in SEEDS])
        each = ", ".join(f"{found:.3f}" for found in runs[:, 0])
        gap = _points((runs[:, 2] - runs[:, 3]).min())
        rows.append([f"`{name}`", wanted, each, *(f"{m:.3f}" for m in runs.mean(axis=0)[1:]), gap])
    header = ["Set", "Asked", "Precision, three splits", "Foretold share", "Answered"]
    return markdown_table([*header, "Best threshold's", "Worst gap, points"], rows)


def _with_noise(own: Any, others: Any, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    notes = np.where(rng.random(len(own)) < 0.1, None, rng.choice(others, len(own)))
    shops = pd.Categorical(rng.integers(20, size=len(own)))
    return pd.DataFrame({"text": own, "note": notes, "shop": shops})


def tables(folder: Path) -> str:
    """Beside each text stand a random sentence of another set, and a random category."""
    others, rows = np.array(texts("goemotions", folder).train, object), []
    for name in ("trec", "sst2", "tweet-emotion", "banking77"):
        X, y, test, truth = _shuffled(name, folder)
        frames = _with_noise(X, others, 0), _with_noise(test, others, 1)
        joined = [
            f["text"] + " " + f["note"].fillna("") + " " + f["shop"].astype(str) for f in frames
        ]
        scores = (_fit(a, y).score(b, truth) for a, b in ((X, test), frames, joined))
        rows.append([f"`{name}`", *(f"{score:.3f}" for score in scores)])
    return markdown_table(["Set", "The text alone", "Three columns", "The three joined"], rows)


def _ciphered(titles: list[str], labels: Any, copies: int) -> list[tuple[str, str]]:
    """Copies with their letters and digits permuted, so that the terms grow with the labels."""
    rows = []
    for number in range(copies):
        rng = np.random.default_rng(number)
        alphabets = string.ascii_lowercase, string.digits
        permuted = "".join("".join(rng.permutation(list(each))) for each in alphabets)
        cipher = str.maketrans("".join(alphabets), permuted) if number else {}
        pairs = zip(titles, labels, strict=True)
        rows += [(title.translate(cipher), f"{label}-{number}") for title, label in pairs]
    return rows


def many_labels(folder: Path, copies: Sequence[int] = (1, 5), titles: int | None = None) -> str:
    """Whole processes that train on ``products``, or on ciphered copies of it, and then test."""
    data, rows = texts("products", folder), []
    labels = data.train_labels
    kept = np.concatenate([np.flatnonzero(labels == each)[:titles] for each in np.unique(labels)])
    with tempfile.TemporaryDirectory() as temporary:
        train, test, model = (Path(temporary, name) for name in ("a.csv", "b.csv", "model"))
        for count in copies:
            write_csv(train, _ciphered([data.train[row] for row in kept], labels[kept], count))
            write_csv(test, _ciphered(data.test, data.test_labels, count))
            commands = {
                "`train`": (
                    *COMMAND,
                    "train",
                    train,
                    "--test",
                    test,
                    "--out",
                    model,
                    "--json",
                    "-q",
                )
            }
            if count == 1:
                commands["`LinearSVC()` on words"] = sys.executable, "-c", WORD_SVM, train, test
            for who, command in commands.items():
                done = run(*command)
                found = json.loads(done.output)
                figures = [f"{done.megabytes:,.0f}", f"{done.cpu_seconds:.0f}"]
                weights = f"{found['nonzero']:,}" if "nonzero" in found else ""
                rows.append(
                    [f"{2000 * count:,}", who, f"{found['accuracy']:.3f}", *figures, weights]
                )
    return markdown_table(["Labels", "", "Accuracy", "Peak MB", "CPU seconds", "Weights"], rows)


def _with_few(name: str, folder: Path, count: int, seed: int) -> list[float]:
    X, y, test, truth = _shuffled(name, folder, 100 + seed)
    rows = np.concatenate([np.flatnonzero(y == label)[:count] for label in np.unique(y)])
    svm = make_pipeline(svm_features(), LinearSVC(random_state=0)).fit(X[rows], y[rows])
    return [each.score(test, truth) for each in (_fit(X[rows], y[rows]), svm)]


def few_rows(folder: Path) -> str:
    counts, rows = (1, 5, 20), []
    for name in ("banking77", "r8", "reuters-topics", "trec", "tweet-emotion"):
        means = (np.mean([_with_few(name, folder, n, seed) for seed in SEEDS], 0) for n in counts)
        rows.append([f"`{name}`", *(f"{ours:.3f} / {its:.3f}" for ours, its in means)])
    return markdown_table(["Ours / the dense SVM", *(f"{n} a class" for n in counts)], rows)


PARTS: dict[str, Callable[[Path], str]] = {
    part.__name__: part for part in (learning, precision, tables, many_labels, few_rows)
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder; see _datasets.py")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--copies", nargs="+", type=int, default=[1, 5], help="of products")
    parser.add_argument("--titles", type=int, help="the most of each product to train on")
    args = parser.parse_args(argv)
    warnings.simplefilter("ignore")
    for name in args.only:
        table = (
            many_labels(args.data, args.copies, args.titles)
            if name == "many_labels"
            else PARTS[name](args.data)
        )
        print(table, end="\n\n", flush=True)
    print(environment("scikit-learn", "numba"))


if __name__ == "__main__":
    main()
