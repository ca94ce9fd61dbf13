"""The NPMLE's log-likelihood, sum of weight * log(mass of the row's span), by prefix sums.

Rows are three arrays: `first` and `last`, inclusive, and `weight`. They come sorted by `first`.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel, summing_kernel
from icpolars.kernels.numerics.memory import empty_floats, empty_ints, zero_floats
from icpolars.kernels.numerics.sums import total
from icpolars.kernels.types import Bools, Floats, Ints

_SUFFICIENT_GAIN = 0.2
_MOST_HALVINGS = 60
_BAND_BITS = 17
_SPARSE = 16


@kernel
def normalise(mass: Floats) -> None:
    sums = prefix_sums(mass)
    scale = 1.0 / (sums[-1, 0] + sums[-1, 1])
    for point in range(len(mass)):
        mass[point] *= scale


@kernel
def prefix_sums(values: Floats) -> Floats:
    """Row j is the sum of `values[:j]` as a float and its rounding error (Knuth's two-sum).

    A plain difference of prefix sums would keep only 9 digits of a mass of 1e-7.
    """
    sums = empty_floats(2 * len(values) + 2).reshape((len(values) + 1, 2))
    high = low = 0.0
    sums[0, 0] = sums[0, 1] = 0.0
    for place in range(len(values)):
        grown = high + values[place]
        added = grown - high
        low += (high - (grown - added)) + (values[place] - added)
        high = grown
        sums[place + 1, 0], sums[place + 1, 1] = high, low
    return sums


@kernel
def span_sum(sums: Floats, first: int, last: int) -> float:
    """The sum of the values from `first` to `last` inclusive, from their `prefix_sums`."""
    begin, end = np.uint32(first), np.uint32(last + 1)  # Unsigned, so Numba skips its test for negatives.
    return float((sums[end, 0] - sums[begin, 0]) + (sums[end, 1] - sums[begin, 1]))


@kernel
def span_sums(first: Ints, last: Ints, values: Floats) -> Floats:
    """For each row, the sum of `values` over its span: of masses, the row's probability."""
    sums = prefix_sums(values)
    result = empty_floats(len(first))
    for row in range(len(first)):
        result[row] = span_sum(sums, first[row], last[row])
    return result


@kernel
def cover_sums(first: Ints, last: Ints, values: Floats, points: int) -> Floats:
    """For each point, the sum of `values` over the rows whose spans hold it."""
    steps = zero_floats(points + 1)
    for row in range(len(first)):
        _spread(values[row], first[row], last[row], steps)
    return _running_sums(steps[:-1])


@kernel
def _spread(value: float, first: int, last: int, steps: Floats) -> None:
    steps[np.uint32(first)] += value
    steps[np.uint32(last + 1)] -= value


@kernel
def _running_sums(steps: Floats) -> Floats:
    running = 0.0
    for point in range(len(steps)):
        running += steps[point]
        steps[point] = running
    return steps


@kernel
def quotients(numerator: Floats, denominator: Floats) -> Floats:
    result = empty_floats(len(numerator))
    for place in range(len(numerator)):
        result[place] = numerator[place] / denominator[place]
    return result


@kernel
def derivatives(first: Ints, last: Ints, weight: Floats, mass: Floats) -> Floats:
    """The log-likelihood's derivative in each mass."""
    steps, support = zero_floats(len(mass) + 1), 0
    for point in range(len(mass)):
        support += mass[point] != 0.0
    # `span_sums` and `cover_sums` in one pass, since this is the hottest loop.
    if _SPARSE * support > len(mass):
        sums = prefix_sums(mass)
        for row in range(len(first)):
            _spread(weight[row] / span_sum(sums, first[row], last[row]), first[row], last[row], steps)
        return _running_sums(steps[:-1])
    # On a sparse support, a count at each point and sums over the support take a quarter of the cache.
    before, held, support = empty_ints(len(mass) + 1), empty_floats(support + 1), 0
    for point in range(len(mass)):
        before[point], held[support] = support, mass[point]
        support += mass[point] != 0.0
    before[len(mass)] = support
    sums = prefix_sums(held[:support])
    for row in range(len(first)):
        probability = span_sum(sums, before[np.uint32(first[row])], before[np.uint32(last[row] + 1)] - 1)
        _spread(weight[row] / probability, first[row], last[row], steps)
    return _running_sums(steps[:-1])


@kernel
def kkt_error(derivative: Floats, subjects: float) -> float:
    """The largest `derivative / subjects - 1`; inf if some row has no mass. It is 0 at the maximum."""
    largest = subjects
    for point in range(len(derivative)):
        if not derivative[point] <= largest:
            if not math.isfinite(derivative[point]):
                return math.inf
            largest = derivative[point]
    return largest / subjects - 1.0


@kernel
def log_likelihood(first: Ints, last: Ints, weight: Floats, mass: Floats) -> float:
    terms = span_sums(first, last, mass)
    for row in range(len(terms)):
        terms[row] = weight[row] * math.log(terms[row])
    sums = prefix_sums(terms)
    return float(sums[-1, 0] + sums[-1, 1])


@kernel
def restrict(first: Ints, last: Ints, weight: Floats, kept: Bools) -> tuple[Ints, Ints, Floats, Ints]:
    """The rows in terms of the kept points alone, merged where they now agree, and those points.

    Each row must hold a kept point. Rows merge within each run that is sorted by `first`, and stay so.
    """
    before = empty_ints(len(kept) + 1)
    points = empty_ints(len(kept))
    count = 0
    for point in range(len(kept)):
        before[point], points[count] = count, point
        count += kept[point]
    before[len(kept)] = count
    most = len(first)
    new_first, new_last, new_weight = empty_ints(most), empty_ints(most), empty_floats(most)
    latest = np.zeros(count, np.int32)  # One more than the latest new row that ends at each point.
    rows = block = 0
    block_first = -1
    for row in range(len(first)):
        begin, end = before[np.uint32(first[row])], np.uint32(before[np.uint32(last[row] + 1)] - 1)
        if begin != block_first:
            block, block_first = rows, begin
        if latest[end] > block:
            new_weight[np.uint32(latest[end] - 1)] += weight[row]
        else:
            new_first[rows], new_last[rows], new_weight[rows] = begin, end, weight[row]
            rows += 1
            latest[end] = rows
    return new_first[:rows], new_last[:rows], new_weight[:rows], points[:count]


@kernel
def in_bands(first: Ints, last: Ints, weight: Floats, points: int) -> tuple[Ints, Ints, Floats]:
    """The rows in bands of `last`, each still sorted by `first`, so that a pass stays within the cache."""
    if points <= 4 << _BAND_BITS:
        return first, last, weight
    starts = np.zeros((points >> _BAND_BITS) + 2, np.int64)
    for row in range(len(last)):
        starts[(last[row] >> _BAND_BITS) + 1] += 1
    for band in range(1, len(starts)):
        starts[band] += starts[band - 1]
    new_first, new_last, new_weight = empty_ints(len(last)), empty_ints(len(last)), empty_floats(len(last))
    for row in range(len(last)):
        to = starts[last[row] >> _BAND_BITS]
        starts[last[row] >> _BAND_BITS] += 1
        new_first[to], new_last[to], new_weight[to] = first[row], last[row], weight[row]
    return new_first, new_last, new_weight


@kernel
def gather(values: Floats, points: Ints) -> Floats:
    result = empty_floats(len(points))
    for place in range(len(points)):
        result[place] = values[points[place]]
    return result


@kernel
def scatter(values: Floats, points: Ints, into: Floats) -> None:
    for place in range(len(points)):
        into[points[place]] = values[place]


@summing_kernel
def _worst_loss(weight: Floats, growth: Floats, step: float) -> float:
    """How far the gain of a step can fall short of its slope: x - log(1 + x) <= x^2 / 2 min(1, 1 + x)."""
    loss = 0.0
    for row in range(len(weight)):
        relative = step * growth[row]
        loss += weight[row] * relative * relative / max(min(1.0 + relative, 1.0), 1e-300)
    return 0.5 * loss


@kernel
def climb(
    first: Ints,
    last: Ints,
    weight: Floats,
    probability: Floats,
    derivative: Floats,
    change: Floats,
    mass: Floats,
) -> float:
    """Move `mass` along `change` by the longest of 1, 1/2, 1/4, ... that surely gains enough.

    Returns that step, or 0. The gain is bounded without logarithms, because near the maximum it is
    far below the rounding error of the log-likelihood itself.
    """
    subjects, slope = total(weight), 0.0
    for point in range(len(mass)):
        slope += (derivative[point] - subjects) * change[point]
    if not slope > 0.0:
        return 0.0
    growth = quotients(span_sums(first, last, change), probability)
    step = 1.0
    for _ in range(_MOST_HALVINGS):
        if _worst_loss(weight, growth, step) <= (1.0 - _SUFFICIENT_GAIN) * step * slope:
            for point in range(len(mass)):
                mass[point] = max(mass[point] + step * change[point], 0.0)
            normalise(mass)
            return step
        step *= 0.5
    return 0.0
