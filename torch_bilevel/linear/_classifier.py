"""The scikit-learn estimator."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import validate_data

from torch_bilevel.linear._fused import FusedRun
from torch_bilevel.linear._problem import Problem, Rows


class SparseClassifier(ClassifierMixin, BaseEstimator):
    """A linear classifier with few non-zero weights."""

    def __init__(
        self,
        loss="squared_hinge",
        *,
        method="irda",
        epochs=5,
        early_stopping=True,
        max_nonzero=None,
        batch_size=64,
        lr=1.0,
        strength=1.5,
        l2=0.1,
        class_weight=None,
        fused=True,
        logdir=None,
        verbose=False,
        random_state=None,
    ):
        for name, value in list(locals().items()):
            if name != "self":
                setattr(self, name, value)

    def fit(self, X: Any, y: Any) -> "SparseClassifier":
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=[np.float64, np.float32])
        X = sp.csr_matrix(X)
        self.classes_, labels = np.unique(y, return_inverse=True)
        problem = Problem(
            X.shape[1],
            len(self.classes_),
            X.dtype,
            self.loss,
            self.method,
            self.batch_size,
            self.lr,
            self.lr,
            self.strength,
            0.4,
            self.l2,
        )
        rows = Rows(X, labels.astype(np.int32), np.ones(len(y), X.dtype))
        run, rng = FusedRun(problem, len(y)), np.random.default_rng(self.random_state)
        for _ in range(self.epochs):
            for task in run.train(rows, rng.permutation(len(y))):
                task()
        weights = run.weights()
        self.coef_, self.intercept_ = weights[:-1].T.copy(), weights[-1].copy()
        return self

    def decision_function(self, X: Any) -> Any:
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        scores = X @ self.coef_.T + self.intercept_
        return scores.ravel() if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Any:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]
