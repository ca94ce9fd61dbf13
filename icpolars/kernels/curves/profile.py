"""Limits for survival that invert the empirical likelihood ratio.

The maximum with survival at t held fixed is the NPMLE of the data with one more row, whose weight is the
Lagrange multiplier: censored at t to raise survival, or an event by t to lower it.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.curves.read import OPENING, UPPER
from icpolars.kernels.curves.refit import CLOSES, ENTRY, FIRST, HORIZON, LAST, OPENS, Sample, group_of, refit
from icpolars.kernels.intervals.ends import ROUNDING
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.npmle.likelihood import prefix_sums, span_sum
from icpolars.kernels.numerics.multiplier import next_guess
from icpolars.kernels.numerics.sums import total
from icpolars.kernels.types import Bools, Floats, Ints, Longs

_TOL = 1e-9
_MOST_TRIES = 60
_CLOSE_ENOUGH = 1e-8  # In the logarithm of the deviance.


@kernel
def _with_point(
    places: Ints, ends: Floats, weight: Floats, at: int, time: float, raising: bool, points: int
) -> tuple[Ints, Floats, int]:
    """The rows with a new point `at`, for the moment of `time` or just after it, and the further row.

    The constrained maximum can need mass there though the NPMLE never does. Also returns the row's place.
    """
    late = time + ROUNDING * abs(time)
    early = late if raising else np.nextafter(time - ROUNDING * abs(time), -math.inf)
    grown, counts = np.empty((len(weight) + 1, places.shape[1]), np.int32), np.zeros(len(weight) + 1)
    extra = 0
    while raising and extra < len(weight) and places[extra, FIRST] <= at and ends[extra, OPENING] <= early:
        extra += 1
    for row in range(len(weight)):
        to = row + (row >= extra)
        counts[to] = weight[row]
        for column in range(0, places.shape[1], 2):
            first, last = places[row, column], places[row, column + 1]
            begun = ends[row, ENTRY if column else OPENING] <= early
            lasts = ends[row, HORIZON] > early if column else ends[row, UPPER] > late
            grown[to, column] = first + (first > at or (first == at and not begun))
            grown[to, column + 1] = last + (last >= at or (last == at - 1 and lasts))
    grown[extra, FIRST], grown[extra, LAST] = (at, points) if raising else (0, at)
    if places.shape[1] > OPENS:
        grown[extra, OPENS], grown[extra, CLOSES] = 0, points
    return grown, counts, extra


@kernel
def _chances(places: Ints, mass: Floats) -> Floats:
    sums, chances = prefix_sums(mass), np.empty(len(places))
    for row in range(len(places)):
        chances[row] = span_sum(sums, places[row, FIRST], places[row, LAST])
        if places.shape[1] > OPENS:
            chances[row] /= span_sum(sums, places[row, OPENS], places[row, CLOSES])
    return chances


@kernel
def _limit(
    places: Ints,
    weight: Floats,
    extra: int,
    mass: Floats,
    critical: float,
    truncated: bool | None,
    cancel: Bools,
) -> float:
    """The greatest chance of the row `extra` at which the deviance is `critical`."""
    best, subjects = _chances(places, mass), total(weight)
    chance = span_sum(prefix_sums(mass), places[extra, FIRST], places[extra, LAST])
    guess = 0.5 * math.log(critical * (1.0 + subjects * chance / max(1.0 - chance, 1.0 / subjects)))
    low, high, earlier, earlier_miss = -math.inf, math.inf, math.nan, math.nan
    for _ in range(_MOST_TRIES):
        if chance >= 1.0 - 1e-14 and high == math.inf:
            return 1.0
        weight[extra] = math.exp(guess)
        mass, _error = refit(places, weight, mass, truncated, _TOL, cancel)
        chances, deviance = _chances(places, mass), 0.0
        for row in range(len(weight)):
            ratio = best[row] / chances[row]
            # A window with no mass lies beyond a break in the curve, and the constraint does not reach it.
            if row != extra and not math.isnan(ratio):
                deviance += 2.0 * weight[row] * math.log(ratio)
        chance, miss = chances[extra], math.log(max(deviance, 1e-9) / critical)
        low, high = (guess, high) if miss < 0.0 else (low, guess)
        if abs(miss) < _CLOSE_ENOUGH or high - low < _CLOSE_ENOUGH or cancel[0]:
            break
        guess, earlier, earlier_miss = next_guess(guess, miss, earlier, earlier_miss, low, high), guess, miss
    return min(chance, 1.0)


@kernel
def likelihood_limits(
    start: int,
    stop: int,
    cancel: Bools,
    sample: Sample,
    bounds: Floats2D,
    groups: Ints,
    times: Floats,
    critical: Floats,
    truncated: bool | None,
    limits: Floats,
) -> None:
    """Task i is the lower (even) or upper limit at `times[i // 2]`. `bounds` has every Turnbull interval."""
    offsets: Longs = sample[4]
    for task in range(start, stop):
        if cancel[0]:
            return
        group, time, raising = int(np.int64(groups[task // 2])), times[task // 2], task % 2 == 1
        places, ends, weight, mass = group_of(sample, group)
        start_mass, at = np.zeros(len(mass) + 1), 0
        for point in range(len(mass)):
            if raising:
                passed = bounds[offsets[group] + point, UPPER] <= time + ROUNDING * abs(time)
            else:
                passed = bounds[offsets[group] + point, OPENING] < time - ROUNDING * abs(time)
            start_mass[point + (not passed)] = mass[point]
            at += passed
        grown, counts, extra = _with_point(places, ends, weight, at, time, raising, len(mass))
        chance = _limit(grown, counts, extra, start_mass, critical[task // 2], truncated, cancel)
        limits[task] = chance if raising else 1.0 - chance
