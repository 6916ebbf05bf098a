"""Revise a model of texts by new rows, without the rows that it was trained on.

The old rows are summed up by how many of them had each column, ``n_j``. A weight that many rows
vouch for is stiff, and one that few or none do is free. Each output finds the change ``d`` and the
shift ``s`` that minimise

    Σ_i weight_i · loss(score_i + offset + d · x_i + s)  +  ½ Σ_j stiffness_j d_j²  +  s² / 2ρ

    stiffness_j = ridge + κ / √outputs · (n_j + β · the new rows with column j) · mean x_j²

so rows of no weight change nothing. The shift takes up what the new rows have in common, as when
they are all of one class. It is added to the output's ``offset``, which is no part of the model.
The intercept takes only the new rows' share of that, with the old rows counted twice. ``ρ`` grows
with the spill: how far a push on these rows' columns would move the old rows' mean score.

The problem is solved in its dual, some hundreds of rows at a time, so memory follows the rows and
the weights. The constants were fitted on parts of the training files of five sets.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from torch_bilevel.linear.kernels import Array, Rows, Targets, Weights, dual_ascent
from torch_bilevel.linear.policy._settings import Settings

_RIDGE, _KAPPA, _BETA = 0.5, 8.0, 0.05
_RHO_A_SPILL, _MOST_RHO = 25.0, 2.5
_LOGISTIC_FREEDOM = 8.0  # log-odds spread wider than a hinge's margins
_RARE = 0.01  # the share of the old rows that had a column of which nothing is known, at most
# A row may add this many weights at first, and half as many after so many rows.
_WEIGHTS_A_ROW, _HALVING_ROWS = 25, 10_000
# More rows at once give a better answer, and each costs their values and their scores.
_LEAST_ROWS, _MOST_ROWS, _VALUES_AT_ONCE, _SCORES_AT_ONCE = 128, 2048, 2**19, 2**23
_OUTPUTS_AT_ONCE = 128


class Past(NamedTuple):
    """What is kept of the rows so far.

    Attributes:
        rows: Their summed weight.
        frequencies: That of those with each column, or NaN where it is not known.
        offsets: For each output, how much higher the latest rows would have its intercept.
        is_new: Whether they knew nothing of an output, whose intercept is then a guess.
    """

    rows: float
    frequencies: Array
    offsets: Array
    is_new: Array


def revise(
    model: Weights, past: Past, rows: Rows, targets: Targets, settings: Settings
) -> tuple[Weights, Past]:
    """The model and its past after these rows, which have about unit length."""
    rows = rows.take(np.flatnonzero(rows.weights))
    if not len(rows.labels):
        return model, past
    unknown = np.isnan(past.frequencies)
    likely, most = _guess_shares(rows)
    shares = np.where(unknown, most, past.frequencies / max(1, past.rows))
    past = past._replace(frequencies=np.where(unknown, past.rows * likely, past.frequencies))
    order = np.random.default_rng(settings.seed()).permutation(len(rows.labels))
    cheap = _VALUES_AT_ONCE * len(order) // max(1, rows.matrix.nnz)
    at_once = max(_LEAST_ROWS, min(_MOST_ROWS, cheap, _SCORES_AT_ONCE // targets.n_outputs))
    for part in np.array_split(order, -(-len(order) // at_once)):
        model, past = _step(model, past, shares, rows.take(part), targets, settings)
    if settings.max_nonzero is not None:
        effects = np.abs(model.values) * np.sqrt(past.frequencies[model.features])
        model = model.largest(settings.max_nonzero, effects)
    return model, past


def _frequencies(rows: Rows) -> Any:
    """For each label's code and each column, the weight of the rows that have both."""
    count, matrix = len(rows.labels), rows.matrix
    by_code = sp.csr_matrix((rows.weights, (rows.labels, np.arange(count))))
    return by_code @ sp.csr_matrix(
        (np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape
    )


def _guess_shares(rows: Rows) -> tuple[Array, Array]:
    """The share of the old rows with each column, going by these: the likely one, and the most.

    A column that fills a single class may be a new word.
    """
    found = (_frequencies(rows) / rows.weights.sum()).tocoo()
    in_one = np.zeros(found.shape[1])
    np.maximum.at(in_one, found.col, found.data)
    in_all = np.bincount(found.col, found.data, len(in_one))
    return in_all - in_one + in_one.clip(max=_RARE), in_all


def _step(
    model: Weights, past: Past, shares: Array, rows: Rows, targets: Targets, settings: Settings
) -> tuple[Weights, Past]:
    size = float(rows.weights.sum())
    added = np.asarray(_frequencies(rows).sum(axis=0)).ravel()
    columns = np.unique(rows.matrix.indices)
    matrix = rows.matrix[:, columns]
    squares = np.bincount(matrix.indices, matrix.data**2) / np.bincount(matrix.indices)

    # A fit's penalty on the squared norm is the product of these two.
    strength = 1.0 if isinstance(settings.strength, str) else settings.strength
    l2 = 1.0 if isinstance(settings.l2, str) else settings.l2
    freedom = _LOGISTIC_FREEDOM if settings.loss == "logistic" else 1.0
    evidence = (past.frequencies + _BETA * added)[columns]
    stiffness = _KAPPA / math.sqrt(targets.n_outputs) * evidence * squares
    stiffness = (stiffness + _RIDGE * max(1.0, strength * l2)) / freedom
    steps = (matrix @ sp.diags(1 / stiffness)).astype(np.float32).tocsr()

    has = targets.members()[rows.labels].T.toarray()
    costs = np.broadcast_to(rows.weights, has.shape)
    if targets.positive_weights is not None:
        costs = costs * np.where(has, targets.positive_weights[:, None], 1)
    spill = (shares[columns] ** 2 * squares / stiffness).sum()
    rho = min(_MOST_RHO * freedom, _RHO_A_SPILL * spill)
    gram = (steps @ matrix.T).toarray() + rho
    scores = model.scores(rows.matrix) + past.offsets
    duals = dual_ascent(gram, scores.T, np.where(has, 1, -1), costs, settings.loss)

    offsets = past.offsets + rho * duals.sum(axis=1)
    share = size / (2 * past.rows + size)
    taken = offsets * np.where(past.is_new, math.sqrt(share), share)
    room = _WEIGHTS_A_ROW * size / (1 + past.rows / _HALVING_ROWS) / max(1.0, strength)
    model = _changed(model, duals, steps, stiffness, columns, math.ceil(room))
    model = model._replace(intercept=model.intercept + taken)
    return model, Past(past.rows + size, past.frequencies + added, offsets - taken, past.is_new)


def _changed(
    model: Weights, duals: Array, steps: Any, stiffness: Array, columns: Array, room: int
) -> Weights:
    """Add ``duals @ steps`` to the weights that there are, and to the ``room`` best new ones."""
    place_of = np.full(max(model.features.max(initial=0), columns.max(initial=0)) + 1, -1)
    place_of[columns] = np.arange(len(columns))
    places, values = place_of[model.features], model.values.copy()
    met = np.flatnonzero(places >= 0)
    new = model.take(met[:0])  # its features are places among the columns
    for first in range(0, len(duals), _OUTPUTS_AT_ONCE):
        change = (sp.csr_matrix(duals[first : first + _OUTPUTS_AT_ONCE]) @ steps).toarray()
        own = met[(model.outputs[met] >= first) & (model.outputs[met] < first + len(change))]
        cells = model.outputs[own] - first, places[own]
        values[own] += change[cells]
        change[cells] = 0
        found = Weights.from_dense(change.T, model.intercept)
        new = _joined(new, found._replace(outputs=found.outputs + first))
        new = new.largest(room, new.values**2 * stiffness[new.features])
    return _joined(model._replace(values=values), new._replace(features=columns[new.features]))


def _joined(first: Weights, second: Weights) -> Weights:
    features, outputs, values = map(np.concatenate, zip(first[:3], second[:3], strict=True))
    return Weights(features, outputs, values, first.intercept)
