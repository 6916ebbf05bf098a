"""The learners in pickles of release 0.2.0, which name this module. Nothing makes one any more.

That of ``Features(hash_bits=...)`` goes on exactly as it did. The others are dropped, and their
models go on as any other does.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torch_bilevel.linear.kernels import Array, Rows
from torch_bilevel.linear.policy import Learner
from torch_bilevel.text.features import Space, raw_rows
from torch_bilevel.text.model import TextModel
from torch_bilevel.text.training._columns import space_scorer
from torch_bilevel.text.training._job import Job


class _KeyedColumns:
    pass


class _FixedColumns:
    pass


class _BucketColumns:
    _space: Space
    _names: dict[int, str]


class TextLearner:
    _columns: object
    _learner: Learner

    def goes_on(self, job: Job, old: TextModel) -> bool:
        return isinstance(self._columns, _BucketColumns) and job.labels.classes == old.classes

    def learn(
        self, job: Job, old: TextModel, texts: Sequence[str], entries: Sequence[Any], weights: Array
    ) -> TextModel:
        columns, codes = self._columns, job.labels.codes(entries)
        assert isinstance(columns, _BucketColumns) and columns._space.indices is not None
        matrix = columns._space.weigh(raw_rows(columns._space.features, texts))
        met = np.union1d(columns._space.indices, matrix.indices).astype(np.int32)
        columns._space = replace(columns._space, indices=met)
        rows = Rows(matrix, codes, weights * job.weights[codes])
        learnt = self._learner.update(rows, job.targets.label_sets)
        learnt = learnt._replace(features=met.searchsorted(learnt.features))
        scorer = space_scorer(columns._space, learnt, texts)
        columns._names = scorer.bucket_names = scorer.bucket_names | columns._names
        return replace(
            old,
            training=job.training(False, old.training),
            _scorer=scorer,
            _intercept=learnt.intercept.astype(np.float32),
        )
