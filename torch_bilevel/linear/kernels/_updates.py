"""The optimizers' updates for a linear model, compiled.

A call trains one block of one-against-the-rest classifiers, a SIMD lane each, on a run of batches.
Blocks share nothing and the calls release the GIL, so threads cannot change a result.

Arguments common to the kernels:

- ``like``: a tuple whose length is the block's width and whose items have the data's precision.
- ``rows``: ``(data, indices, indptr, labels, weights)``, a CSR matrix with unsigned indices.
- ``order``, ``batch_size``: the rows to visit, and how many make a step.
- ``signs``: for each label, a row of the block's targets: +1, -1, or 0 in an unused lane. A last
  row says how much more than 1 a target of +1 weighs.
- ``steps``: for each step, a row ``(γ, γ of the intercept, γλ, share in the average)``.
- ``scale``: what turns a batch's summed gradient into an estimate of the mean.
- ``losses``: receives each lane's summed loss.

Nothing here checks bounds.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
from numba import uint64

from torch_bilevel._jit import jit
from torch_bilevel.linear.kernels._lanes import (
    GATHERED,
    all_zero,
    exp,
    fabs,
    fill,
    gather_pairs,
    load,
    log,
    maximum,
    minimum,
    positive,
    prefetch,
    sqrt,
    store,
    total,
)

if getattr(numba.config, "DISABLE_JIT", False):
    raise ImportError("NUMBA_DISABLE_JIT is set, and the kernels exist only compiled")

HINGE, SQUARED_HINGE, LOGISTIC = range(3)
EPS = 1e-10  # AdaGrad's
_FLOATS_A_LINE = 16  # of the cache
_SETTLED, _MOST_SWEEPS = 1e-3, 30  # a smaller move of a score is not made


def _kernel(function: Callable[..., Any]) -> Any:
    # The kernels allocate nothing, so they can do without reference counts, which are atomic.
    return jit(function, _nrt=False)


def _inline(function: Callable[..., Any]) -> Any:
    return numba.njit(inline="always")(function)


@_inline
def _loss_and_slope(loss: int, score: Any, sign: Any) -> tuple[Any, Any]:
    """The loss, and its derivative in the score."""
    margin = score * sign
    if loss == LOGISTIC:
        tail = exp(-fabs(margin)) + 1
        return log(tail) - minimum(margin, 0), -sign * exp(-maximum(margin, 0)) / tail
    slack = maximum(-margin + 1, 0)
    if loss == HINGE:
        return slack, -sign * positive(slack)
    return slack * slack, sign * slack * -2


@_inline
def _row_loss(like: Any, loss: int, score: Any, signs: Any, label: Any) -> tuple[Any, Any]:
    """A row's loss and slope at each output, before the row's own weight."""
    width = uint64(len(like))
    sign = load(signs, label * width, like)
    cost = positive(sign) * load(signs, uint64(len(signs) - 1) * width, like) + 1
    value, slope = _loss_and_slope(loss, score, sign)
    return value * cost, slope * cost


@_inline
def _shrink(dual: Any, threshold: Any, curvature: Any) -> Any:
    """The elastic net's prox: a soft threshold without a branch, then a division."""
    return (dual - minimum(maximum(dual, -threshold), threshold)) / curvature


@_inline
def _score(
    like: Any,
    data: Any,
    indices: Any,
    start: Any,
    stop: Any,
    upcoming: Any,
    state: Any,
    threshold: Any,
    ridge: Any,
) -> Any:
    """A row's product with the weights of dual averaging, which exist only as θ and √G."""
    width, score = uint64(len(like)), fill(like, 0)
    if width == 1:  # With one class, the lanes take the row's entries instead.
        item = like[0]
        wide = (item, item, item, item, item, item, item, item)
        sums, wide_threshold = fill(wide, 0), fill(wide, total(threshold))
        while start + uint64(GATHERED) <= stop:
            dual, root = gather_pairs(state, indices, start, uint64(3))
            weight = _shrink(dual, wide_threshold, root + total(ridge))
            sums = sums + weight * load(data, start, wide)
            start += uint64(GATHERED)
        score = score + total(sums)
    last = uint64(len(indices) - 1)
    for entry in range(start, stop):
        if width > 1:  # The state is larger than the cache, so ask now for the next row's.
            soon = indices[min(upcoming + entry - start, last)] * uint64(3) * width
            for line in range(0, 3 * len(like), _FLOATS_A_LINE):
                prefetch(state, soon + uint64(line))
        at = indices[entry] * uint64(3) * width
        weight = _shrink(load(state, at, like), threshold, load(state, at + width, like) + ridge)
        score = score + weight * data[entry]
    return score


@_inline
def _prefetch_row(rows: Any, order: Any, position: int) -> None:
    """Shuffled rows defeat the CPU's own prefetcher."""
    data, indices, indptr, labels, weights = rows
    if position + 8 < len(order):
        later = order[position + 8]
        prefetch(indptr, later)
        prefetch(labels, later)
        prefetch(weights, later)
        soon = order[position + 2]
        for entry in range(indptr[soon], indptr[soon + 1], 16):
            prefetch(data, entry)
            prefetch(indices, entry)


@_kernel
def dual_averaging(
    like: Any,
    rows: Any,
    order: Any,
    batch_size: int,
    signs: Any,
    steps: Any,
    scale: float,
    loss: int,
    l2: float,
    state: Any,
    penalty: float,
    touched: Any,
    losses: Any,
) -> None:
    """IRDA under AdaGrad. A step costs its batch's non-zeros.

    ``state[j]`` holds feature j's θ, √G and pending gradient, side by side; the last is the
    intercept's. An infinite √G holds a weight at zero. ``penalty`` is Λ so far. ``touched`` has
    room for a batch's non-zeros.
    """
    data, indices, indptr, labels, weights = rows
    width = uint64(len(like))
    stride, root_at, gradient_at = uint64(3) * width, width, uint64(2) * width
    intercept = uint64(len(state) - 1) * stride
    zero = fill(like, 0)
    bias = load(state, intercept, like) / (load(state, intercept + root_at, like) + EPS)

    for step in range(len(steps)):
        threshold, ridge = fill(like, penalty), fill(like, EPS + l2 * penalty)
        batch_loss, bias_gradient, count = zero, zero, uint64(0)

        for position in range(step * batch_size, min((step + 1) * batch_size, len(order))):
            _prefetch_row(rows, order, position)
            row = order[position]
            start, stop = uint64(indptr[row]), uint64(indptr[row + 1])
            upcoming = uint64(indptr[order[min(position + 1, len(order) - 1)]])
            score = _score(like, data, indices, start, stop, upcoming, state, threshold, ridge)
            score = score + bias
            value, slope = _row_loss(like, loss, score, signs, labels[row])
            batch_loss = batch_loss + value * weights[row]
            if all_zero(slope):
                continue
            slope = slope * (weights[row] * scale)
            bias_gradient = bias_gradient + slope
            for entry in range(start, stop):
                feature = indices[entry]
                gradient = load(state, feature * stride + gradient_at, like)
                store(state, feature * stride + gradient_at, gradient + slope * data[entry])
                # No branch: a feature listed twice has no gradient left the second time.
                touched[count] = feature
                count += uint64(all_zero(gradient))

        lr = fill(like, steps[step, 0])
        for index in range(count):
            at = touched[index] * stride
            dual, root = load(state, at, like), load(state, at + root_at, like)
            gradient = load(state, at + gradient_at, like)
            weight = _shrink(dual, threshold, root + ridge)
            new_root = sqrt(root * root + gradient * gradient)
            # The bound holds anyway. It turns inf - inf, at a dropped weight, into a number.
            growth = minimum(new_root - root, fabs(gradient))
            store(state, at, dual - lr * gradient + growth * weight)
            store(state, at + root_at, new_root)
            store(state, at + gradient_at, zero)
        penalty += steps[step, 2]

        dual, root = load(state, intercept, like), load(state, intercept + root_at, like)
        new_root = sqrt(root * root + bias_gradient * bias_gradient)
        dual = dual - bias_gradient * steps[step, 1] + (new_root - root) * bias
        bias = dual / (new_root + EPS)
        store(state, intercept, dual)
        store(state, intercept + root_at, new_root)
        store(losses, 0, load(losses, 0, like) + batch_loss)


@_kernel
def dual_averaging_weights(
    like: Any,
    state: Any,
    penalty: float,
    l2: float,
    first: int,
    features: Any,
    outputs: Any,
    values: Any,
) -> int:
    """List the non-zero weights of a block whose outputs start at ``first``. Returns how many."""
    width, count = len(like), uint64(0)
    threshold, ridge = fill(like, penalty), fill(like, EPS + l2 * penalty)
    for feature in range(len(state) - 1):
        at, staged = feature * 3 * width, count
        weight = _shrink(load(state, at, like), threshold, load(state, at + width, like) + ridge)
        if width > 1 and all_zero(weight):
            continue
        store(values, staged, weight)
        for lane in range(width):
            value = values[staged + uint64(lane)]
            features[count], outputs[count], values[count] = feature, first + lane, value
            count += uint64(value != 0)
    return int(count)


@_kernel
def dual_averaging_scores(
    like: Any, rows: Any, state: Any, penalty: float, l2: float, out: Any
) -> None:
    """Each row's scores, without the intercept."""
    data, indices, indptr, _, _ = rows
    width = uint64(len(like))
    threshold, ridge = fill(like, penalty), fill(like, EPS + l2 * penalty)
    for row in range(len(out)):
        start, stop = uint64(indptr[row]), uint64(indptr[row + 1])
        score = _score(like, data, indices, start, stop, stop, state, threshold, ridge)
        store(out, uint64(row) * width, score)


@_kernel
def narrow(rows: Any, order: Any, slots: Any, values: Any, places: Any, ends: Any) -> int:
    """Copy some rows' entries whose column has a slot, under its number. Returns how many."""
    data, indices, indptr, _, _ = rows
    count = uint64(0)
    for position in range(len(order)):
        _prefetch_row(rows, order, position)
        row = order[position]
        for entry in range(uint64(indptr[row]), uint64(indptr[row + 1])):
            slot = slots[indices[entry]]
            values[count], places[count] = data[entry], slot
            count += uint64(slot >= 0)
        ends[position + 1] = count
    return int(count)


@_inline
def _best_dual(loss: int, margin: float, curvature: float, cost: float) -> float:
    """The α that equals the row's pull, ``-cost · loss'``, at ``margin + curvature · α``."""
    if loss == SQUARED_HINGE:
        return 2 * cost * max(1 - margin, 0.0) / (1 + 2 * cost * curvature)
    if loss == HINGE:
        return min(max(1 - margin, 0.0) / curvature, cost)
    low, high = 0.0, cost / (1 + math.exp(min(margin, 50.0)))
    while high - low > _SETTLED * cost:
        middle = (low + high) / 2
        if middle * (1 + math.exp(min(margin + curvature * middle, 50.0))) < cost:
            low = middle
        else:
            high = middle
    return low


@_kernel
def dual_ascent(gram: Any, scores: Any, signs: Any, costs: Any, loss: int, duals: Any) -> None:
    """For each output, minimise ``Σ costs · loss(signs · (scores + gram α)) + ½ α' gram α``.

    It sets one row's α at a time to its best value, until none moves. All but ``gram`` are
    ``(outputs, rows)``. ``duals`` starts at zero and ends as α, and ``scores`` follows it.
    """
    for output in range(len(scores)):
        score, dual = scores[output], duals[output]
        for _ in range(_MOST_SWEEPS):
            settled = True
            for row in range(len(gram)):
                sign, curvature = signs[output, row], gram[row, row] + EPS
                margin = sign * (score[row] - curvature * dual[row])
                change = sign * _best_dual(loss, margin, curvature, costs[output, row]) - dual[row]
                if abs(change) * curvature > _SETTLED:
                    settled = False
                    dual[row] += change
                    step, line = gram.dtype.type(change), gram[row]
                    for other in range(len(gram)):
                        score[other] += step * line[other]
            if settled:
                break


@_kernel
def mirror_descent(
    like: Any,
    rows: Any,
    order: Any,
    batch_size: int,
    signs: Any,
    steps: Any,
    scale: float,
    loss: int,
    l2: float,
    state: Any,
    losses: Any,
) -> None:
    """IRSMD, or IRIG, under the Euclidean map. A step shrinks every weight.

    ``state`` holds the iterate, the pending gradient, the average, and a mask that is 0 at a
    dropped weight and otherwise 1. Each is ``(features + 1, width)`` flattened, intercept last.
    """
    data, indices, indptr, labels, weights = rows
    width = uint64(len(like))
    iterate, gradient, average, kept = state[0], state[1], state[2], state[3]
    intercept = uint64(len(iterate)) - width
    real = data.dtype.type

    for step in range(len(steps)):
        batch_loss = fill(like, 0)
        for position in range(step * batch_size, min((step + 1) * batch_size, len(order))):
            row = order[position]
            start, stop = uint64(indptr[row]), uint64(indptr[row + 1])
            score = load(iterate, intercept, like)
            for entry in range(start, stop):
                score = score + load(iterate, indices[entry] * width, like) * data[entry]

            value, slope = _row_loss(like, loss, score, signs, labels[row])
            batch_loss = batch_loss + value * weights[row]
            slope = slope * (weights[row] * scale)
            store(gradient, intercept, load(gradient, intercept, like) + slope)
            for entry in range(start, stop):
                at = indices[entry] * width
                store(gradient, at, load(gradient, at, like) + slope * data[entry])

        lr, threshold = real(steps[step, 0]), real(steps[step, 2])
        curvature = real(1 + l2 * steps[step, 2])
        for at in range(intercept):
            dual = iterate[at] - lr * gradient[at] * kept[at]
            iterate[at] = (dual - min(max(dual, -threshold), threshold)) / curvature
        for at in range(intercept, intercept + width):
            iterate[at] -= steps[step, 1] * gradient[at]
        gradient[:] = 0
        share = real(steps[step, 3])
        if share > 0:
            for at in range(len(average)):
                average[at] += share * (iterate[at] - average[at])
        store(losses, 0, load(losses, 0, like) + batch_loss)
