"""The nonparametric maximum of the illness-death likelihood (Frydman and Szarek, 2009), by accelerated EM.

Time is a run of cells, each a place for a progression or a time of death. The parameters are in one vector:
the chance of leaving good health in each cell, and then each cell's hazard of death after progression.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.illness_death.ridges import NOBODY
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.numerics.random import multinomial, open_stream
from icpolars.kernels.types import Bools, Floats, Longs, Words

_TOLERANCE = 1e-8
_RESAMPLE_TOLERANCE = 1e-3
_MOST_CYCLES = 20_000
_RESCALE = 1e-100
_SURE, _LEAST = 1 - 1e-10, 1e-40  # Parameters stay within these, so that they can come back.
_ILL, _WELL, _SPARED, _LEVEL, _PULL, _LEAVING, _CENSORED, _GONE, _DYING, _AT_RISK = range(10)


class Paths(NamedTuple):
    """For each distinct row: a progression lies in the cells from `first` up to `last`, if there was one.

    The subject lived through the cells before `end`, and if `dead` died in that one. A stratum's rows start
    at `offsets` and its cells at `cell_offsets`, from which the row's own are counted.
    """

    offsets: Longs
    first: Longs
    last: Longs
    end: Longs
    seen: Bools
    dead: Bools
    cell_offsets: Longs
    is_death: Bools


class Units(NamedTuple):
    """What a resample draws: subjects or clusters. A row counts `each` times for every draw of its unit."""

    keys: Words
    offsets: Longs
    weight: Floats
    of_row: Longs
    each: Floats


@kernel
def _spared(work: Floats2D, begin: int, end: int) -> float:
    """The chance that someone who has progressed lives through the cells from `begin` up to `end`."""
    levels = work[_LEVEL, end] - work[_LEVEL, begin]
    ratio = work[_SPARED, end] / work[_SPARED, begin]
    return ratio if levels == 0 else ratio * _RESCALE if levels == 1 else 0.0


@kernel
def _em_step(
    paths: Paths, stratum: int, weight: Floats, old: Floats, new: Floats, work: Floats2D, valued: bool
) -> float:
    """One step from `old` to `new`, in time linear in rows and cells. If `valued`, `old`'s log-likelihood."""
    cells, base, loglik = len(old) // 2, paths.cell_offsets[stratum], 0.0
    work.fill(0.0)
    work[_SPARED, 0] = 1.0
    for cell in range(cells):
        lives, back = 1.0 - old[cells + cell], cells - 1 - cell
        work[_ILL, cell + 1] = work[_ILL, cell] * lives + (0.0 if paths.is_death[base + cell] else old[cell])
        work[_WELL, back] = work[_WELL, back + 1] + old[back]
        spared = work[_SPARED, cell] * lives
        work[_SPARED, cell + 1] = spared / _RESCALE if spared < _RESCALE else spared
        work[_LEVEL, cell + 1] = work[_LEVEL, cell] + (spared < _RESCALE)
    for place in range(len(weight)):
        row, count = paths.offsets[stratum] + place, weight[place]
        if count == 0.0:
            continue
        first, last, end, dead = paths.first[row], paths.last[row], paths.end[row], paths.dead[row]
        across = _spared(work, first, last)
        ill = max(work[_ILL, last] - work[_ILL, first] * across, 0.0)
        dying = old[cells + end] if dead else 1.0
        if paths.seen[row]:
            pull, share, chance = count / ill, count, ill * dying * _spared(work, last, end)
        else:
            well = old[end] if dead else work[_WELL, end]
            chance = ill * dying + well
            pull = count * dying / chance
            share = pull * ill
            work[_LEAVING if dead else _CENSORED, end] += count * well / chance
        work[_PULL, last] += pull
        work[_PULL, first] -= pull * across
        work[_DYING if dead else _GONE, end] += share
        if valued:
            loglik += count * np.log(chance)
    pull = well = 0.0
    for cell in range(cells - 1, -1, -1):
        pull += work[_PULL, cell + 1]
        if not paths.is_death[base + cell]:
            work[_LEAVING, cell] = old[cell] * max(pull, 0.0)
        pull *= 1.0 - old[cells + cell]
        well += work[_LEAVING, cell] + work[_CENSORED, cell + 1]
        new[cell] = work[_LEAVING, cell] / well if well > 0.0 else 0.0
    # The product-limit form, which needs no further steps to share out the censored.
    well, ill = 1.0, 0.0
    for cell in range(cells):
        leaving = well * new[cell] if cell < cells - 1 else well
        well -= leaving
        new[cell] = max(leaving, _LEAST) if leaving > 0.0 else 0.0
        ill -= work[_GONE, cell]
        work[_AT_RISK, cell], dying = ill, work[_DYING, cell]
        new[cells + cell] = min(max(dying / max(ill, dying, 1e-3 * NOBODY), _LEAST), _SURE) if dying else 0.0
        ill += (0.0 if paths.is_death[base + cell] else work[_LEAVING, cell]) - dying
    return loglik


@kernel
def _kkt_error(old: Floats, new: Floats, work: Floats2D) -> float:
    """At a maximum a step makes no parameter grow, however small it is, and moves no hazard."""
    cells, error = len(old) // 2, 0.0
    for cell in range(cells):
        at = cells + cell
        if old[cell] > 0.0 and (cell < cells - 1 or new[cell] > 1e-12):
            error = max(error, new[cell] / old[cell] - 1.0)
        if old[at] > 0.0 and work[_AT_RISK, cell] > NOBODY:
            change = max(new[at] / old[at] - 1.0, old[at] - new[at])
            error = max(error, change * min(1.0, work[_AT_RISK, cell]))
    return error


@kernel
def _extrapolate(trail: Floats2D, longest: float) -> float:
    """From three points of EM to a fourth, by Varadhan and Roland's (2008) step. Returns its length."""
    cells, first, second, total = trail.shape[1] // 2, 0.0, 0.0, 0.0
    for at in range(2 * cells):
        one, two, three = trail[0, at], trail[1, at], trail[2, at]
        if three > 1e-12:
            first += (two - one) ** 2 / three
            second += (three - 2 * two + one) ** 2 / three
    length = min(max(math.sqrt(first / second), 1.0), longest) if second > 0.0 else 1.0
    for at in range(2 * cells):
        one, two, three = trail[0, at], trail[1, at], trail[2, at]
        value = max(one + 2 * length * (two - one) + length**2 * (three - 2 * two + one), three / 20)
        if two < three < 1e-6:  # It was cut too far, and would take an age to come back.
            value = max(value, 4 * three)
        trail[3, at] = min(value, 1 - (1 - three) / 20, _SURE) if at >= cells else value
        total += value if at < cells else 0.0
    for cell in range(cells):
        trail[3, cell] /= total
    return length


@kernel
def _maximise(
    paths: Paths,
    stratum: int,
    weight: Floats,
    tolerance: float,
    cancel: Bools,
    trail: Floats2D,
    work: Floats2D,
) -> tuple[float, float, int]:
    """Leave the maximum in `trail[0]`. Returns the log-likelihood, the `kkt_error` and the cycles taken."""
    cells, longest, error, cycle = trail.shape[1] // 2, 4.0, math.inf, 0
    valued, unvalued = cells > 0, cells < 0  # Literals would have the step compiled twice.
    for cell in range(cells):
        trail[0, cell] = 1 / cells
        trail[0, cells + cell] = 1 / cells if paths.is_death[paths.cell_offsets[stratum] + cell] else 0.0
    while cycle < _MOST_CYCLES and not cancel[0]:
        cycle += 1
        _em_step(paths, stratum, weight, trail[0], trail[1], work, unvalued)
        error = _kkt_error(trail[0], trail[1], work)
        if error <= tolerance and cycle > 1:
            break
        before = _em_step(paths, stratum, weight, trail[1], trail[2], work, valued)
        length = _extrapolate(trail, longest)
        if _em_step(paths, stratum, weight, trail[3], trail[0], work, valued) >= before - 1e-10:
            longest *= 2.0 if length == longest else 1.0
        else:
            longest = max(length / 4, 1.0)
            for at in range(2 * cells):
                trail[0, at] = trail[2, at]
    return _em_step(paths, stratum, weight, trail[0], trail[1], work, valued), error, cycle


@kernel
def fit_strata(
    start: int,
    stop: int,
    cancel: Bools,
    paths: Paths,
    units: Units,
    survival: Floats2D,
    fitted: Floats2D,
    outcome: Floats2D,
) -> None:
    """A task is a stratum and a column of `survival`: the first is for the data, the rest for resamples.

    `survival` gets the chance of being well as each cell starts. For the data, the rows of `fitted` get each
    cell's mass, hazard and number at risk after progression, and `outcome` what `_maximise` returns.
    """
    for task in range(start, stop):
        stratum, resample = divmod(task, survival.shape[1])
        base, cells = (
            paths.cell_offsets[stratum],
            paths.cell_offsets[stratum + 1] - paths.cell_offsets[stratum],
        )
        counts = own = units.weight[units.offsets[stratum] : units.offsets[stratum + 1]]
        if resample:
            counts, subjects = np.empty(len(own)), 0.0
            for count in own:
                subjects += count
            multinomial(open_stream(units.keys[stratum], resample), int(subjects), own, counts)
        weight = np.empty(paths.offsets[stratum + 1] - paths.offsets[stratum])
        for place in range(len(weight)):
            row = paths.offsets[stratum] + place
            weight[place] = units.each[row] * counts[units.of_row[row] - units.offsets[stratum]]
        trail, work = np.empty((4, 2 * cells)), np.empty((10, cells + 1))
        tolerance = _RESAMPLE_TOLERANCE if resample else _TOLERANCE
        loglik, error, cycles = _maximise(paths, stratum, weight, tolerance, cancel, trail, work)
        for cell in range(cells):
            survival[base + cell, resample] = work[_WELL, cell] / work[_WELL, 0]
            if not resample:
                fitted[0, base + cell], fitted[1, base + cell] = trail[0, cell], trail[0, cells + cell]
                fitted[2, base + cell] = work[_AT_RISK, cell]
        if not resample:
            outcome[stratum, 0], outcome[stratum, 1], outcome[stratum, 2] = loglik, error, cycles
