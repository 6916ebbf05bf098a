"""The peers that also give sparse linear classifiers, each with a grid over its L1 penalty.

Vowpal Wabbit and skglm are used for two classes only.
"""

import time
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from sklearn.linear_model import SGDClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.svm import LinearSVC

from scripts.benchmarks._datasets import Split


class Linear(NamedTuple):
    """A classifier of the labels 0 and 1, from a peer that is not a scikit-learn estimator."""

    coef_: Any
    intercept_: float

    def score(self, X: Any, y: Any) -> float:
        return float(np.mean((X @ self.coef_ + self.intercept_ > 0) == y))


class Peer(ABC):
    """``prepare`` puts rows in the peer's own format, and is never timed."""

    label: str
    package = "scikit-learn"
    grid: tuple[float, ...]

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def prepare(self, X: Any, y: Any) -> Any:
        return X, y

    @abstractmethod
    def fit(self, rows: Any, penalty: float) -> Any:
        """A model with ``coef_`` and ``score``."""


class SVM(Peer):
    label = '`LinearSVC(penalty="l1")`'
    grid = (0.03, 0.1, 0.3, 1, 3, 10, 30)

    def fit(self, rows: Any, penalty: float) -> Any:
        return LinearSVC(penalty="l1", C=penalty, random_state=0).fit(*rows)


class SGD(Peer):
    label = '`SGDClassifier(penalty="l1")`'
    grid = (1e-3, 3e-4, 1e-4, 5e-5, 3e-5, 1e-5, 3e-6)

    def fit(self, rows: Any, penalty: float) -> Any:
        return SGDClassifier(penalty="l1", alpha=penalty, random_state=0).fit(*rows)


class Skglm(Peer):
    label, package = "skglm, L1 logistic", "skglm"
    grid = (1e-3, 3e-4, 1e-4, 5e-5, 3e-5, 1e-5, 3e-6)

    def prepare(self, X: Any, y: Any) -> Any:
        rows = X.tocsc().astype(np.float64), y
        self.fit(rows, self.grid[0])  # compiles
        return rows

    def fit(self, rows: Any, penalty: float) -> Any:
        from skglm import SparseLogisticRegression

        # Its tolerance is on the gradient, so it has to fall with the penalty.
        model = SparseLogisticRegression(alpha=penalty, tol=penalty / 10).fit(*rows)
        return Linear(model.coef_.ravel(), float(np.ravel(model.intercept_)[0]))


class VowpalWabbit(Peer):
    label, package = "Vowpal Wabbit `--ftrl`", "vowpalwabbit"
    grid = (16, 8, 4, 2.8, 2, 1, 0.5)
    options = "--ftrl --loss_function logistic --ftrl_alpha 1 --ftrl_beta 0.1 --passes 3"

    def prepare(self, X: Any, y: Any) -> Any:
        """Write the rows as text, and have it parse them into its binary cache."""
        text = self.folder / f"{len(y)}.vw"
        with text.open("w") as file:
            for row, label in zip(X, y, strict=True):
                entries = " ".join(map("{}:{:.6g}".format, row.indices, row.data))
                file.write(f"{2 * label - 1} | {entries}\n")
        self.fit((text, X.shape[1]), self.grid[0])
        return text, X.shape[1]

    def fit(self, rows: Any, penalty: float) -> Any:
        from vowpalwabbit import Workspace

        text, n_features = rows
        # A numeric feature name is its own slot. With 18 bits the intercept's is 116,060.
        options = f"{self.options} --l1 {penalty} -b 18 --holdout_off --quiet --cache".split()
        workspace = Workspace(arg_list=[*options, "--data", str(text)])
        if n_features > 116_060:
            raise ValueError(f"{n_features} features would collide with the intercept")
        coef = np.array([workspace.get_weight(feature) for feature in range(n_features)])
        intercept = workspace.get_weight(11650396)
        workspace.finish()
        return Linear(coef, intercept)


PEERS: dict[str, type[Peer]] = {"svm": SVM, "sgd": SGD, "vw": VowpalWabbit, "skglm": Skglm}


def svm_search() -> Any:
    """The L1 SVM's usual grid search: 7 values, 5 folds, every core."""
    return GridSearchCV(LinearSVC(penalty="l1", random_state=0), {"C": SVM.grid}, n_jobs=-1)


def outcome(model: Any, data: Split) -> tuple[float, int]:
    """A fitted model's test accuracy and non-zero weights."""
    coef = getattr(model, "best_estimator_", model).coef_
    return model.score(data.test, data.test_labels), np.count_nonzero(coef)


def tuned(peer: Peer, data: Split) -> tuple[Any, float, float]:
    """The peer at its best penalty on a held-out fifth; the seconds in all, and for the refit."""
    X, y, cut = data.train, data.train_labels, len(data.train_labels) // 5
    part, whole = peer.prepare(X[cut:], y[cut:]), peer.prepare(X, y)
    start = time.perf_counter()
    # Forked workers inherit what is imported and compiled, so every peer gets every core for free.
    pool = Parallel(-1, backend="multiprocessing", max_nbytes=None)
    models = pool(delayed(peer.fit)(part, penalty) for penalty in peer.grid)
    best = peer.grid[np.argmax([model.score(X[:cut], y[:cut]) for model in models])]
    searched = time.perf_counter()
    model = peer.fit(whole, best)
    end = time.perf_counter()
    return model, end - start, end - searched
