"""De Gruttola and Lagakos's (1989) self-consistency algorithm, with both times on one grid.

A row of `cells` is (first start, last start, first end, last end), inclusive and counted from the
group's first start. A subject with start j and end e has duration e - j. The last duration stands for all
that are longer than any seen, and the last start likewise. An end of -1 marks one who never started.
The masses are the starts', then the durations'.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Longs2D
from icpolars.kernels.numerics.sums import total
from icpolars.kernels.types import Bools, Floats, Longs

_LEAST_MASS = 1e-13  # From here a mass can still grow back.
_DUST = 1e-3  # Of one subject. EM only nears 0, so a mass below this is taken to be on its way there.


@kernel
def common_steps(times: Floats, offsets: Longs) -> Floats:
    """For each group, the greatest step of which all its finite times are multiples; 0 if all are 0."""
    steps = np.zeros(len(offsets) - 1)
    for group in range(len(steps)):
        size = 0.0
        for time in times[offsets[group] : offsets[group + 1]]:
            size = max(size, abs(time) if abs(time) < math.inf else 0.0)
        step = size
        for time in times[offsets[group] : offsets[group + 1]]:
            rest = abs(time)
            if 1e-9 * size < rest < math.inf:
                while rest > 1e-9 * size:
                    step, rest = rest, abs(step - rest * np.rint(step / rest))
                step = size / np.rint(size / step)  # Euclid's remainders gather rounding errors.
        steps[group] = step
    return steps


@kernel
def _durations(cells: Longs, row: int, start: int, durations: int) -> tuple[int, int]:
    """The durations that fit a row from one start, as a slice."""
    return max(cells[row, 2] - start, 0), min(cells[row, 3] - start + 1, durations)


@kernel
def _innermost(cells: Longs, starts: int, durations: int) -> Longs:
    """For the first point of each run that can hold mass, its last point; elsewhere -1.

    As in Turnbull (1976), mass moves to where no interval can tell points apart and none would gain.
    """
    size = starts + durations
    opens, closes = np.zeros(size, np.bool_), np.zeros(size, np.bool_)
    opens[starts] = closes[size - 1] = True
    for row in range(len(cells)):
        opens[cells[row, 0]] = closes[cells[row, 1]] = True
        for start in range(cells[row, 0], cells[row, 1] + 1 if cells[row, 2] >= 0 else 0):
            begin, end = _durations(cells, row, start, durations)
            opens[start] = closes[start] = True
            opens[starts + begin] = closes[starts + end - 1] = True
    last, opened = np.full(size, -1, np.int64), -1
    for point in range(size):
        if opens[point]:
            opened = point
        if closes[point] and opened >= 0:
            last[opened], opened = point, -1
    return last


@kernel
def _self_consistent(cells: Longs, weight: Floats, starts: int, mass: Floats, ratio: Floats) -> float:
    """The log-likelihood. `ratio` gets the factor by which an EM step multiplies each mass."""
    size, durations = len(mass), len(mass) - starts
    beyond, steps = np.zeros(size + 1), np.zeros(size + 1)
    later = np.zeros(starts + 1)
    for point in range(size - 1, -1, -1):
        ratio[point] = 0.0
        if point < starts:
            later[point] = later[point + 1] + mass[point]
        else:
            beyond[point] = beyond[point + 1] + mass[point]
    loglik = subjects = started = 0.0
    for row in range(len(cells)):
        first, last = cells[row, 0], cells[row, 1]
        subjects += weight[row]
        if cells[row, 2] < 0:
            chance = later[first]
            steps[first] += weight[row] / chance
            steps[starts] -= weight[row] / chance
        else:
            chance, started = 0.0, started + weight[row]
            for start in range(first, last + 1):
                begin, end = _durations(cells, row, start, durations)
                chance += mass[start] * (beyond[starts + begin] - beyond[starts + end])
            pull = weight[row] / chance
            for start in range(first, last + 1):
                begin, end = _durations(cells, row, start, durations)
                ratio[start] += pull * (beyond[starts + begin] - beyond[starts + end])
                steps[starts + begin] += pull * mass[start]
                steps[starts + end] -= pull * mass[start]
        loglik += weight[row] * math.log(chance)
    running = 0.0
    for point in range(size):
        running += steps[point]
        ratio[point] = (ratio[point] + running) / (subjects if point < starts else max(started, 1.0))
    return loglik


@kernel
def _settle(mass: Floats, starts: int, last: Longs, least: float) -> None:
    """Raise the masses that may be positive to `least`, and make each distribution add up to 1."""
    totals = np.zeros(2)
    for point in range(len(mass)):
        mass[point] = max(mass[point], least) if last[point] >= 0 else 0.0
        totals[int(point >= starts)] += mass[point]
    for point in range(len(mass)):
        mass[point] /= totals[int(point >= starts)]


@kernel
def _excess(ratio: Floats) -> float:
    """The Kuhn-Tucker error: how fast any mass would still grow."""
    largest = 1.0
    for point in range(len(ratio)):
        if not ratio[point] <= largest:
            largest = ratio[point] if math.isfinite(ratio[point]) else math.inf
    return largest - 1.0


@kernel
def _maximise(
    cells: Longs,
    weight: Floats,
    starts: int,
    last: Longs,
    tol: float,
    max_iter: int,
    cancel: Bools,
    mass: Floats,
) -> float:
    """EM steps, extrapolated in the log masses (SQUAREM; Varadhan and Roland, 2008). Returns the error."""
    size, reach = len(mass), 1.0
    first, second, third, trial = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    _settle(mass, starts, last, 1.0)
    for _ in range(max_iter):
        loglik = _self_consistent(cells, weight, starts, mass, first)
        error, rounding = _excess(first), 1e-13 * abs(loglik)
        if error <= tol or cancel[0]:
            break
        for point in range(size):
            trial[point] = mass[point] * first[point]
        _settle(trial, starts, last, _LEAST_MASS)
        _self_consistent(cells, weight, starts, trial, second)
        moved = bent = 0.0
        for point in range(size):
            first[point] = math.log(max(first[point], _LEAST_MASS))
            second[point] = math.log(max(second[point], _LEAST_MASS)) - first[point]
            moved, bent = moved + mass[point] * first[point] ** 2, bent + mass[point] * second[point] ** 2
        length = min(max(math.sqrt(moved / bent), 1.0), reach) if bent > 0.0 else reach
        while True:
            for point in range(size):
                change = length * (2.0 * first[point] + length * second[point])
                trial[point] = mass[point] * math.exp(min(change, 30.0))
            _settle(trial, starts, last, _LEAST_MASS)
            for _ in range(2):
                reached = _self_consistent(cells, weight, starts, trial, third)
                for point in range(size):
                    trial[point] *= third[point]
                _settle(trial, starts, last, _LEAST_MASS)
            # Near the maximum a gain is lost in rounding, and only the error can judge a step.
            gained = reached > loglik + (rounding if _excess(third) > error else -rounding)
            if gained or length == 1.0:
                break
            reach = length = max(0.25 * length, 1.0)
        reach *= 2.0 if length == reach else 1.0
        for point in range(size):
            mass[point] = trial[point]
    _self_consistent(cells, weight, starts, mass, first)
    subjects = total(weight)
    for point in range(size):
        if mass[point] < max(_DUST / subjects, 2.0 * _LEAST_MASS):
            mass[point] = 0.0
    _settle(mass, starts, last, 0.0)
    return _excess(first)


@kernel
def fit_lattices(
    start: int,
    stop: int,
    cancel: Bools,
    rows: tuple[Longs, Longs2D, Floats],
    offsets: Longs,
    tol: float,
    max_iter: int,
    mass: Floats,
    last: Longs,
    errors: Floats,
) -> None:
    """Fit groups `start` to `stop`. Group g has the starts and durations of parts 2g and 2g + 1."""
    row_offsets, cells, weight = rows
    for group in range(start, stop):
        own = slice(row_offsets[group], row_offsets[group + 1])
        begin, middle, end = offsets[2 * group], offsets[2 * group + 1], offsets[2 * group + 2]
        runs = _innermost(cells[own], middle - begin, end - middle)
        errors[group] = _maximise(
            cells[own], weight[own], middle - begin, runs, tol, max_iter, cancel, mass[begin:end]
        )
        for point in range(len(runs)):
            last[begin + point] = begin + runs[point]
