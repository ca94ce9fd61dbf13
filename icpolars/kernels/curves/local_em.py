"""Kernel smoothing inside the EM algorithm (Braun, Duchesne and Stafford, 2005).

Time is counted in the equal cells of a grid. A curve is a mass for each cell, and a last one for all the
time beyond the grid, which is not smoothed and which counts as one more cell.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.curves.respread import cover_cells
from icpolars.kernels.matrices import Bools2D, Floats2D
from icpolars.kernels.numerics.sums import dot, total
from icpolars.kernels.types import Bools, Floats, Longs

LEFT, RIGHT, ENTRY, HORIZON, WEIGHT = range(5)  # The columns of `rows`. An exact row has equal ends.
_REACH = 7.0  # Standard deviations, beyond which the kernel is below 1e-10.
_SETTLED = 1e-11  # The mass that one more pass may move.
_MOST_CYCLES = 20_000
_SPELL = 500  # Long strides can go round in circles, so every other spell of cycles takes none.


@kernel
def _mass_after(beyond: Floats, place: float) -> float:
    cell = int(place)
    return float(beyond[cell] + (place - cell) * (beyond[cell + 1] - beyond[cell]))


@kernel
def _expect(rows: Floats, truncated: bool, mass: Floats) -> tuple[Floats, float]:
    """The expected events in each cell, without the exact ones; and the subjects, with them.

    Under truncation both take in Turnbull's (1976) unseen subjects, whose events fell outside the windows.
    """
    beyond, pull, subjects = np.zeros(len(mass) + 2), np.zeros(len(mass) + 2), 0.0
    for cell in range(len(mass) - 1, -1, -1):
        beyond[cell] = beyond[cell + 1] + mass[cell]
    for row in range(len(rows)):
        left, right, weight = rows[row, LEFT], rows[row, RIGHT], rows[row, WEIGHT]
        if left < right:
            cover_cells(pull, left, right, weight / (_mass_after(beyond, left) - _mass_after(beyond, right)))
        if truncated:
            entry, horizon = rows[row, ENTRY], rows[row, HORIZON]
            weight /= _mass_after(beyond, entry) - _mass_after(beyond, horizon)
            cover_cells(pull, entry, horizon, -weight)
            pull[0] += weight
            weight *= beyond[0]
        subjects += weight
    events, running = np.empty(len(mass)), 0.0
    for cell in range(len(mass)):
        running += pull[cell]
        events[cell] = mass[cell] * max(running, 0.0)
    return events, subjects


@kernel
def _pass(rows: Floats, truncated: bool, exact: Floats, taps: Floats, mirrors: Bools, mass: Floats) -> Floats:
    """An EM step, and then a smoothing step that is reflected at the grid's ends that are `mirrors`."""
    events, subjects = _expect(rows, truncated, mass)
    cells, reach = len(mass) - 1, len(taps) // 2
    padded = np.zeros(cells + 2 * reach)
    for place in range(len(padded)):
        cell = place - reach
        while (cell < 0 and mirrors[0]) or (cell >= cells and mirrors[1]):
            cell = -1 - cell if cell < 0 else 2 * cells - 1 - cell
        if 0 <= cell < cells:
            padded[place] = events[cell] + exact[cell]
    for cell in range(cells):
        events[cell] = dot(taps, padded[cell : cell + len(taps)]) / subjects
    events[cells] /= subjects
    return events


@kernel
def _exact_events(rows: Floats, cells: int) -> Floats:
    """Each exact time, shared between the two nearest cells."""
    exact = np.zeros(cells + 1)
    for row in range(len(rows)):
        if rows[row, LEFT] == rows[row, RIGHT]:
            place = min(max(rows[row, LEFT] - 0.5, 0.0), cells - 1.0)
            exact[int(place)] += rows[row, WEIGHT] * (int(place) + 1 - place)
            exact[int(place) + 1] += rows[row, WEIGHT] * (place - int(place))
    return exact


@kernel
def _fixed_point(
    rows: Floats, truncated: bool, exact: Floats, width: float, mirrors: Bools, cancel: Bools, mass: Floats
) -> Floats:
    """Repeat the passes from `mass`, sped up by SQUAREM (Varadhan and Roland, 2008). NaN if they go on."""
    reach = int(_REACH * width) + 1
    taps = np.empty(2 * reach + 1)
    for tap in range(len(taps)):
        taps[tap] = math.exp(-0.5 * ((tap - reach) / width) ** 2) / (width * math.sqrt(2.0 * math.pi))
    longest, previous = 1.0, math.inf
    for cycle in range(_MOST_CYCLES):
        once = _pass(rows, truncated, exact, taps, mirrors, mass)
        twice = _pass(rows, truncated, exact, taps, mirrors, once)
        moved = speed = turn = 0.0
        for cell in range(len(mass)):
            moved += abs(twice[cell] - once[cell])
            speed += (once[cell] - mass[cell]) ** 2
            turn += (twice[cell] - 2.0 * once[cell] + mass[cell]) ** 2
        if not moved > _SETTLED or cancel[0]:
            return twice
        longest = 2.0 * longest if moved < previous else max(0.5 * longest, 1.0)
        if cycle // _SPELL % 2:
            longest = 1.0
        stride, previous = min(max(math.sqrt(speed / turn), 1.0), longest, 1e6), moved
        for cell in range(len(mass)):
            first, second = once[cell] - mass[cell], twice[cell] - 2.0 * once[cell] + mass[cell]
            twice[cell] = max(mass[cell] + stride * (2.0 * first + stride * second), 0.1 * twice[cell])
        mass = _pass(rows, truncated, exact, taps, mirrors, twice)
    mass[0] = math.nan
    return mass


@kernel
def _add_kernel(
    centre: float, share: float, width: float, cells: int, mirrors: Bools, times: Floats, found: Floats
) -> None:
    """Add to survival and the density at `times` those of a normal curve, and of its mirror images."""
    top, scale = cells if mirrors[1] else math.inf, 1.0 / (width * math.sqrt(2.0))
    turns = int(_REACH * width / (2 * cells)) + 1
    for turn in range(-turns, turns + 1):
        for sign in (1.0, -1.0):
            if mirrors[0] and mirrors[1]:
                image = 2.0 * turn * cells + sign * centre
            elif turn == 0 and (sign > 0.0 or mirrors[0] or mirrors[1]):
                image = centre if sign > 0.0 else -centre if mirrors[0] else 2.0 * cells - centre
            else:
                continue
            outside = math.erfc((top - image) * scale)
            for place in range(len(times)):
                z = (times[place] - image) * scale
                if abs(z) < _REACH:
                    found[place, 0] += 0.5 * share * (math.erfc(z) - outside)
                    found[place, 1] += share * math.exp(-z * z) * scale / math.sqrt(math.pi)
                elif z < 0.0:
                    found[place, 0] += 0.5 * share * (2.0 - outside)


@kernel
def local_em(
    start: int,
    stop: int,
    cancel: Bools,
    curves: Longs,
    sample: tuple[Longs, Floats2D],
    truncated: bool,
    grids: tuple[Longs, Floats, Bools2D, Bools],
    asked: tuple[Longs, Floats],
    found: Floats2D,
    strain: Floats,
) -> None:
    """Add survival and the density at the times that are `asked` of `curves` to `found`.

    `grids` has each curve's cells, bandwidth and mirrors, and whether it has time beyond the grid. Its
    `strain` is the most mass that the last smoothing step carries across any one time.
    """
    for task in range(start, stop):
        curve = curves[task]
        rows = sample[1][sample[0][curve] : sample[0][curve + 1]]
        own = slice(asked[0][curve], asked[0][curve + 1])
        cells, width, mirrors = grids[0][curve], grids[1][curve], grids[2][curve]
        mass = np.full(cells + 1, 1.0 / cells)
        mass[cells] = 1.0 if grids[3][curve] else 0.0
        exact, carried = _exact_events(rows, cells), 0.0
        mass = _fixed_point(rows, truncated, exact, width, mirrors, cancel, mass)
        events, subjects = _expect(rows, truncated, mass)
        for cell in range(cells):
            carried += (events[cell] + exact[cell]) / subjects - mass[cell]
            strain[curve] = max(strain[curve], abs(carried))
        times, answers, settled = asked[1][own], found[own], math.isfinite(total(mass))
        for place in range(len(times)):
            answers[place, 0] = events[cells] / subjects if settled else math.nan
        for source in range(cells + len(rows) if settled else 0):
            if cancel[0]:
                return
            row = rows[max(source - cells, 0)]
            centre, share = (source + 0.5, events[source]) if source < cells else (row[LEFT], row[WEIGHT])
            if source < cells or row[LEFT] == row[RIGHT]:
                _add_kernel(centre, share / subjects, width, cells, mirrors, times, answers)
