"""Fit the same rows again with new weights, from the fitted masses and with no new sort.

A group's rows, sorted by `FIRST`, are two tables: `places` among its Turnbull intervals, and the `ends`
themselves. The columns for windows are there only under truncation. Otherwise `truncated` is None, by
which Numba knows not to compile that solver.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.curves.read import AFTER, BEFORE, LOWER, OPENING, UPPER
from icpolars.kernels.curves.truncated import VANISHING, maximise_truncated
from icpolars.kernels.matrices import Floats2D, Ints2D
from icpolars.kernels.npmle.likelihood import restrict, scatter, span_sums
from icpolars.kernels.npmle.solver import maximise
from icpolars.kernels.npmle.starting_masses import mend_start
from icpolars.kernels.types import Bools, Floats, Ints, Longs

FIRST, LAST, OPENS, CLOSES = range(4)
ENTRY, HORIZON = 3, 4  # Of `ends`, after OPENING, LOWER and UPPER.
_MOST_ITERATIONS = 200

# All groups: where their rows start, `places`, `ends`, weights, where their masses start, and the masses.
Sample = tuple[Longs, Ints2D, Floats2D, Floats, Longs, Floats]


@kernel
def group_of(sample: Sample, group: int) -> tuple[Ints, Floats, Floats, Floats]:
    rows, places, ends, weight, offsets, mass = sample
    own = slice(rows[group], rows[group + 1])
    return places[own], ends[own], weight[own], mass[offsets[group] : offsets[group + 1]]


@kernel
def _innermost(places: Ints, weight: Floats, mass: Floats) -> tuple[Bools, Floats]:
    """One point in each Turnbull interval of the rows that have weight, and `mass` moved to those."""
    starts, stops = np.zeros(len(mass) + 1, np.bool_), np.zeros(len(mass) + 1, np.bool_)
    for row in range(len(weight)):
        if weight[row] > 0.0:
            starts[places[row, FIRST]] = stops[places[row, LAST] + 1] = True
            if places.shape[1] > OPENS:
                starts[places[row, CLOSES] + 1] = stops[places[row, OPENS]] = True
    kept, moved = np.zeros(len(mass), np.bool_), np.zeros(len(mass) + 1)
    count, started = 0, False
    for point in range(len(mass)):
        started |= starts[point]
        # Every row that holds this point also holds the one to which its mass goes.
        moved[count if started or count == 0 else count - 1] += mass[point]
        if started and stops[point + 1]:
            kept[point], started, count = True, False, count + 1
    return kept, moved[:count]


@kernel
def _weighted(places: Ints, column: int, weight: Floats) -> tuple[Ints, Ints, Floats]:
    first, last, kept = (
        np.empty(len(weight), np.int32),
        np.empty(len(weight), np.int32),
        np.empty(len(weight)),
    )
    count = 0
    for row in range(len(weight)):
        first[count], last[count], kept[count] = places[row, column], places[row, column + 1], weight[row]
        count += weight[row] > 0.0
    return first[:count], last[:count], kept[:count]


@kernel
def refit(
    places: Ints, weight: Floats, mass: Floats, truncated: bool | None, tol: float, cancel: Bools
) -> tuple[Floats, float]:
    """The NPMLE for `weight`, which may hold zeros, and its Kuhn-Tucker error. `mass` is the start."""
    kept, few_mass = _innermost(places, weight, mass)
    first, last, count = _weighted(places, int(np.int64(FIRST)), weight)
    first, last, count, points = restrict(first, last, count, kept)
    max_iter = int(np.int64(_MOST_ITERATIONS))
    if truncated is None:
        mend_start(first, last, count, few_mass)
        _, error = maximise(first, last, count, tol, max_iter, len(mass) == 0, cancel, few_mass)
    else:
        opens, closes, seen = _weighted(places, int(np.int64(OPENS)), weight)
        before = np.zeros(len(mass) + 1, np.int32)
        for point in range(len(mass)):
            before[point + 1] = before[point] + kept[point]
        for row in range(len(seen)):
            opens[row], closes[row] = before[opens[row]], before[closes[row] + 1] - 1
        _, error = maximise_truncated(
            (first, last, count), (opens, closes, seen), tol, max_iter, cancel, few_mass
        )
        # Where the maximum does not exist, the masses stand for their limit, which has no certificate.
        if span_sums(opens, closes, few_mass).min() < VANISHING:
            error = 0.0
    fitted = np.zeros(len(mass))
    scatter(few_mass, points, fitted)
    return fitted, error


@kernel
def steps_of(places: Ints, ends: Floats, weight: Floats, mass: Floats) -> Floats:
    """The steps of `mass`. Each reaches to the nearest ends among the rows that have weight."""
    points = len(mass)
    opening, lower = np.full(points + 1, -math.inf), np.full(points + 1, -math.inf)
    upper = np.full(points + 1, math.inf)
    for row in range(len(weight)):
        if weight[row] > 0.0:
            begin, end = places[row, FIRST], places[row, LAST] + 1
            opening[begin], lower[begin] = (
                max(opening[begin], ends[row, OPENING]),
                max(lower[begin], ends[row, LOWER]),
            )
            upper[end] = min(upper[end], ends[row, UPPER])
            if places.shape[1] > OPENS:
                begin, end = places[row, CLOSES] + 1, places[row, OPENS]
                opening[begin] = max(opening[begin], ends[row, HORIZON])
                lower[begin] = max(lower[begin], ends[row, HORIZON])
                upper[end] = min(upper[end], ends[row, ENTRY])
    count = int(mass[0] > 0.0)
    for point in range(1, points):
        opening[point], lower[point] = (
            max(opening[point - 1], opening[point]),
            max(lower[point - 1], lower[point]),
        )
        count += mass[point] > 0.0
    steps, beyond, reach = np.empty((count, 5)), 0.0, math.inf
    for point in range(points - 1, -1, -1):
        reach = min(reach, upper[point + 1])
        if mass[point] > 0.0:
            count -= 1
            steps[count, OPENING], steps[count, LOWER] = opening[point], min(lower[point], reach)
            steps[count, UPPER], steps[count, AFTER] = reach, beyond
            beyond += mass[point]
            steps[count, BEFORE] = beyond
    for step in range(len(steps)):
        steps[step, BEFORE] /= beyond
        steps[step, AFTER] /= beyond
    return steps
