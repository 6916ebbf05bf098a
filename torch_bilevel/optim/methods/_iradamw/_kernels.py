"""Single passes over float32 vectors on the CPU, where torch's operations would take many.

They are for ``Power(4)``. Their inner loops have no branch, so that they are vectorised.
"""

from functools import partial
from typing import Any

import numpy as np

from torch_bilevel._jit import jit
from torch_bilevel.optim.methods._iradamw._shrinkage import ROUNDINGS

_ZERO, _ONE, _THIRD, _LEAST = map(np.float32, (0, 1, 1 / 3, 1e-12))
_LOWERED = np.float32(1 - ROUNDINGS * np.finfo(np.float32).eps)
# Take a third of a float's bits from this, and they are within 4% of its inverse cube root.
_ROOT = np.float32(0x54A2FA8C)
# The series of (1 − e)^(−2/3) after its first term. For |e| < 0.11 the rest is lost in rounding.
_C1, _C2, _C3, _C4, _C5, _C6 = np.cumprod([(k + 2 / 3) / (k + 1) for k in range(6)], dtype="f")
_ODD = np.uint32(0x9E3779B1)
# So many entries, and so many runs, are worked on in the cache.
_STRETCH, _RUNS = 4096, 512

_fused = partial(jit, fastmath={"contract"})


@partial(jit, fastmath={"contract", "reassoc"})
def survey(tiles: Any, stride: int) -> Any:
    """Each tile's norm and peak, and the magnitudes at a stride, while the tile is in the cache."""
    (count, width), bits = tiles.shape, tiles.view(np.int32)
    norms, peaks = np.empty(count, np.float32), np.empty(count, np.int32)
    sample, taken = np.empty(-(-tiles.size // stride), np.float32), 0
    for row in range(count):
        square, peak = _ZERO, np.int32(0)
        for j in range(width):
            square += tiles[row, j] * tiles[row, j]
        for j in range(width // 4):  # a maximum of integers is vectorised, and one of floats is not
            peak = max(peak, np.int32(bits[row, j] & np.int32(2**31 - 1)))
        norms[row], peaks[row] = np.sqrt(square), peak
        while taken * stride < (row + 1) * width:
            sample[taken] = abs(tiles[row, taken * stride - row * width])
            taken += 1
    return norms, peaks.view(np.float32), sample


@jit
def count_above(dense: Any, starts: Any, bars: Any) -> Any:
    counts = np.zeros(len(bars), np.int64)
    for tensor, bar in enumerate(bars):
        part, count = dense[starts[tensor] : starts[tensor + 1]], 0
        for j in range(len(part)):
            count += not abs(part[j]) <= bar
        counts[tensor] = count
    return counts


@jit
def between(dense: Any, starts: Any, lows: Any, bars: Any, scales: Any, slots: int) -> Any:
    counts, used = np.zeros(len(bars), np.int64), 0
    scores, places = np.zeros(slots + 1, scales.dtype), np.zeros(slots + 1, np.int64)
    inside = np.zeros(_STRETCH, np.uint8)
    words, found = inside.view(np.uint64), np.zeros(_STRETCH, np.int64)
    for tensor, bar in enumerate(bars):
        low = lows[tensor]
        for start in range(starts[tensor], starts[tensor + 1], _STRETCH):
            part, going = dense[start : min(start + _STRETCH, starts[tensor + 1])], np.int32(0)
            for j in range(len(part)):
                going = np.int32(going + (abs(part[j]) <= bar))
                inside[j] = (abs(part[j]) > low) & (abs(part[j]) <= bar)
            counts[tensor] += len(part) - going
            hits = np.uint64(0)
            for word in range(len(part) // 8):
                found[hits] = word
                hits += np.uint64(words[word] != 0)
            for word in found[:hits]:
                for j in range(8 * word, 8 * word + 8):
                    scores[used], places[used] = abs(part[j]) * scales[tensor], start + j
                    used = min(used + inside[j], slots)
    scores[used] = 0
    return counts, scores[:slots], places[:slots]


@partial(_fused, inline="always")
def _shrunk(value: Any, threshold: Any) -> Any:
    ratio = threshold / abs(value)
    cube = max(_ONE - ratio * ratio * ratio, _LEAST)
    # A library's cbrt is not vectorised. So guess r = cube^(−1/3), and mend cube · r² by a series.
    bits = np.int32(_ROOT - np.float32(np.float32(cube).view(np.int32)) * _THIRD)
    root = np.int32(bits).view(np.float32)
    guess = cube * root * root
    e = _ONE - guess * root
    square, x = e * e, value * guess
    series = _C1 + _C2 * e + square * (_C3 + _C4 * e + square * (_C5 + _C6 * e))
    return value if cube == _ONE else x + x * e * series


@partial(jit, inline="always")
def _mixed(value: Any, place: Any) -> Any:
    bits = np.uint32(np.uint32(np.float32(value).view(np.uint32) ^ np.uint32(place)) * _ODD)
    return np.uint32(bits ^ (bits >> np.uint32(15)))


@jit
def checksum(x: Any) -> Any:
    """A sum of bit patterns, each mixed with its place."""
    total = np.uint32(0)
    for j in range(len(x)):
        total = np.uint32(total + _mixed(x[j], j))
    return total


@_fused
def shrink(dense: Any, x: Any, threshold: Any, bar: Any, spared: Any) -> Any:
    """Write the entries above the bar, and the ``spared``. Returns the flips and the checksum."""
    flips, total, before = np.uint32(0), np.uint32(0), x[spared] == 0
    for j in range(len(x)):
        goes, value = abs(dense[j]) <= bar, _shrunk(dense[j], threshold)
        value = _ZERO if goes else value
        flips, total = np.uint32(flips + (goes != (x[j] == 0))), np.uint32(total + _mixed(value, j))
        x[j] = value
    for j in spared:
        x[j] = _shrunk(dense[j], threshold)
        total = np.uint32(total + _mixed(x[j], j) - _mixed(_ZERO, j))
    return np.int64(flips) + 2 * before.sum() - len(spared), total


@jit
def copy(source: Any, x: Any) -> Any:
    """At a threshold of zero the shrinkage is a copy, which leaves no negative zeros."""
    return shrink(source, x, _ZERO, _ZERO, np.zeros(0, np.int64))


@_fused
def shrink_runs(dense: Any, x: Any, n: int, m: int, inner: int, ramp: Any) -> Any:
    """Write runs of ``m`` entries that are ``inner`` apart. Returns the flips and the checksum."""
    values, ranks = np.zeros((m, _RUNS), np.float32), np.zeros((m, _RUNS), np.int32)
    firsts, thresholds = np.zeros(_RUNS, np.uint64), np.zeros(_RUNS, np.float32)
    flips, first, column = 0, 0, 0
    for done in range(0, len(x) // m, _RUNS):
        count = min(_RUNS, len(x) // m - done)
        for run in range(count):
            firsts[run], column = first + column, column + 1
            if column == inner:
                first, column = first + m * inner, 0
        for i in range(m):
            source, row = dense[i * inner :], values[i]
            for run in range(count):
                row[run] = source[firsts[run]]
            ranks[i] = m - 1 - i
        for i in range(m):
            for k in range(i + 1, m):
                for run in range(count):
                    beats = np.int32(abs(values[i, run]) >= abs(values[k, run]))
                    ranks[i, run] -= beats
                    ranks[k, run] += beats
        thresholds[:] = 0
        for i in range(m):
            for run in range(count):
                size = ramp * abs(values[i, run])
                thresholds[run] = size if ranks[i, run] == n else thresholds[run]
        for i in range(m):
            target, row, rank = x[i * inner :], values[i], ranks[i]
            for run in range(count):
                size, value = abs(row[run]), _shrunk(row[run], _LOWERED * thresholds[run])
                goes = (size <= thresholds[run]) & ((rank[run] >= n) | (size == 0))
                row[run] = _ZERO if goes else value
            for run in range(count):
                flips += (row[run] == 0) != (target[firsts[run]] == 0)
                target[firsts[run]] = row[run]
    return flips, checksum(x)
