"""Limits for cumulative incidence that invert the likelihood ratio.

The maximum with an incidence held fixed is the NPMLE of the data with one more row, whose weight is the
Lagrange multiplier: an event of that cause by that time to raise it, and anything else to lower it.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.competing.newton_step import Sample, row_sums
from icpolars.kernels.competing.solver import Samples, maximise, sample_of
from icpolars.kernels.compile import kernel
from icpolars.kernels.npmle.likelihood import normalise
from icpolars.kernels.numerics.multiplier import next_guess
from icpolars.kernels.numerics.sums import total
from icpolars.kernels.types import Bools, Floats, Ints, Longs

_TOL = 1e-8
_MOST_TRIES = 60
_CLOSE_ENOUGH = 1e-5  # In the logarithm of the deviance.


@kernel
def _with_row(sample: Sample, begin: int, end: int, raising: bool) -> Sample:
    """A last row of no weight: the points from `begin` up to `end`, or the others. The nearest is first."""
    first, last, weight, layout, cause = sample
    rows, size = len(first), end - begin if raising else len(cause) - (end - begin)
    new_first, new_last, new_weight = (
        np.empty(rows + 1, np.int32),
        np.empty(rows + 1, np.int32),
        np.zeros(rows + 1),
    )
    for row in range(rows):
        new_first[row], new_last[row], new_weight[row] = first[row], last[row], weight[row]
    new_first[rows], new_last[rows] = len(layout), len(layout) + size - 1
    new_layout = np.empty(len(layout) + size, np.int32)
    for place in range(len(layout)):
        new_layout[place] = layout[place]
    for place in range(size):
        new_layout[len(layout) + place] = end - 1 - place if raising else (end + place) % len(cause)
    return new_first, new_last, new_weight, new_layout, cause


@kernel
def _greatest_chance(sample: Sample, mass: Floats, critical: float, cancel: Bools) -> float:
    """The greatest chance of the last row at which the deviance is `critical`; NaN if a fit fails."""
    first, _, weight, layout, _ = sample
    best, subjects = row_sums(sample, mass), total(weight)
    chance = best[-1]
    guess = 0.5 * math.log(critical * (critical + subjects * chance / max(1.0 - chance, 1.0 / subjects)))
    low, high, earlier, earlier_miss = -math.inf, math.inf, math.nan, math.nan
    for _ in range(_MOST_TRIES):
        if chance >= 1.0 - 1e-13 and high == math.inf:
            return 1.0
        weight[-1] = math.exp(guess)
        least = weight[-1] / (subjects + weight[-1])
        if chance < least:
            mass[layout[first[-1]]] += least - chance
            normalise(mass)
        if not maximise(sample, _TOL, cancel, mass)[1] <= 100 * _TOL:
            return math.nan
        chances, deviance = row_sums(sample, mass), 0.0
        for row in range(len(weight) - 1):
            deviance += 2.0 * weight[row] * math.log(best[row] / chances[row])
        chance, miss = chances[-1], math.log(max(deviance, 1e-9) / critical)
        low, high = (guess, high) if miss < 0.0 else (low, guess)
        if abs(miss) < _CLOSE_ENOUGH or high - low < _CLOSE_ENOUGH:
            break
        guess, earlier, earlier_miss = next_guess(guess, miss, earlier, earlier_miss, low, high), guess, miss
    return min(chance, 1.0)


@kernel
def incidence_limits(
    start: int,
    stop: int,
    cancel: Bools,
    samples: Samples,
    mass: Floats,
    group: Ints,
    begin: Longs,
    end: Longs,
    raising: Bools,
    critical: Floats,
    limits: Floats,
) -> None:
    """Each task is one limit for the mass of a group's points from `begin` up to `end`."""
    offsets = samples[1]
    for task in range(start, stop):
        if cancel[0]:
            return
        own = np.int64(group[task])
        sample = _with_row(sample_of(samples, own), begin[task], end[task], raising[task])  # type: ignore[arg-type]
        chance = _greatest_chance(
            sample, mass[offsets[own] : offsets[own + 1]].copy(), critical[task], cancel
        )
        limits[task] = chance if raising[task] else 1.0 - chance
