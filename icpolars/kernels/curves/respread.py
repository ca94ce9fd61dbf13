"""Spread each event over its own interval by the smoothed hazard, and smooth again: a few steps of local EM.

Time is counted in the equal cells of a curve's follow-up. A rate is events over exposure, in those units.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.curves.read import AFTER, BEFORE, LINEAR, LOWER, OPENING, UPPER, survival_at
from icpolars.kernels.curves.refit import ENTRY, Sample, group_of
from icpolars.kernels.curves.smooth import local_rate
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.types import Bools, Floats, Longs

ROUNDS = 5  # Enough to undo the heaps. More would flatten the hazard where intervals are wide.
_NARROW = 1e-3  # Of a cell. A narrower interval counts as an exact time.
_LEAST_HAZARD = 1e-6  # Over all of follow-up, so that every interval has some chance.


@kernel
def _smoothed_survival(events: Floats, exposure: Floats, reach: float) -> Floats:
    """Survival at the cells' edges, from rates smoothed over `reach` cells on each side."""
    cells = len(events)
    survival, event_moments, exposure_moments = np.ones(cells + 1), np.empty(3), np.empty(3)
    for cell in range(cells):
        event_moments[:] = exposure_moments[:] = 0.0
        for other in range(max(cell - int(reach), 0), min(cell + int(reach) + 1, cells)):
            weight = 1.0 - ((other - cell) / reach) ** 2
            for power in range(3):
                event_moments[power] += weight * events[other]
                exposure_moments[power] += weight * exposure[other]
                weight *= other - cell
        rate = max(local_rate(event_moments, exposure_moments), _LEAST_HAZARD / cells)
        survival[cell + 1] = survival[cell] * math.exp(-rate)
    return survival


@kernel
def _survival_within(survival: Floats, place: float) -> float:
    """Between the edges it is straight, and after the last it keeps the last rate."""
    cells = len(survival) - 1
    if place >= cells:
        return float(survival[cells] * (survival[cells] / survival[cells - 1]) ** (place - cells))
    cell = int(place)
    return float(survival[cell] - (place - cell) * (survival[cell] - survival[cell + 1]))


@kernel
def cover_cells(changes: Floats, begin: float, end: float, value: float) -> None:
    """Add to the running sum of `changes`: `value` times each cell's share of `begin` to `end`."""
    for place, signed in ((begin, value), (end, -value)):
        if place < len(changes) - 1:
            cell = int(place)
            changes[cell] += signed * (cell + 1 - place)
            changes[cell + 1] += signed * (place - cell)


@kernel
def _expect(ends: Floats, weight: Floats, span: Floats, survival: Floats) -> tuple[Floats, Floats]:
    """The expected events and exposure in each cell."""
    cells = len(survival) - 1
    events, exposure, pull = np.zeros(cells), np.zeros(cells + 1), np.zeros(cells + 1)
    origin, length = 0.5 * span[0], 0.5 * span[1] - 0.5 * span[0]
    for row in range(len(weight)):
        entry = max((0.5 * ends[row, ENTRY] - origin) / length * cells, 0.0) if ends.shape[1] > ENTRY else 0.0
        left = max((0.5 * ends[row, LOWER] - origin) / length * cells, 0.0)
        right = max((0.5 * ends[row, UPPER] - origin) / length * cells, 0.0)
        cover_cells(exposure, entry, left, weight[row])
        if ends[row, UPPER] == math.inf or (left >= cells and right > cells):
            continue
        beyond = _survival_within(survival, right)
        chance = _survival_within(survival, left) - beyond
        if right - left > _NARROW and chance > 1e-200:
            cover_cells(pull, left, right, weight[row] / chance)
            cover_cells(exposure, left, right, -weight[row] / chance * beyond)
        else:
            events[min(int(left), cells - 1)] += weight[row]
    pulled = waiting = 0.0
    for cell in range(cells):
        pulled, waiting = pulled + pull[cell], waiting + exposure[cell]
        events[cell] += max(pulled, 0.0) * (survival[cell] - survival[cell + 1])
        exposure[cell] = max(
            waiting + pulled * 0.5 * (survival[cell] + survival[cell + 1]), 0.5 * events[cell]
        )
    return events, exposure[:cells]


@kernel
def respread(
    start: int,
    stop: int,
    cancel: Bools,
    groups: Longs,
    sample: Sample,
    old_offsets: Longs,
    old_steps: Floats2D,
    spans: Floats2D,
    offsets: Longs,
    all_steps: Floats2D,
) -> None:
    """Fill in a step for each cell of `groups`, and a last for the rest. `spans` is as in `smooth`."""
    within = int(np.int64(LINEAR))
    for task in range(start, stop):
        group = groups[task]
        _, ends, weight, _ = group_of(sample, group)
        old, steps = (
            old_steps[old_offsets[group] : old_offsets[group + 1]],
            all_steps[offsets[group] : offsets[group + 1]],
        )
        span, cells = spans[group], len(steps) - 1
        events, exposure, before = np.empty(cells), np.empty(cells), 1.0
        steps[0, LOWER], steps[0, BEFORE] = span[0], 1.0
        for cell in range(cells):
            share = (cell + 1) / cells
            steps[cell, UPPER] = steps[cell + 1, LOWER] = (1.0 - share) * span[0] + share * span[1]
            after = survival_at(old, within, steps[cell, UPPER])[0]
            events[cell], exposure[cell], before = before - after, 0.5 * (before + after), after
        reach = min(0.5 * span[2] / (0.5 * span[1] - 0.5 * span[0]), 1e3) * cells
        for _ in range(ROUNDS):
            if cancel[0]:
                return
            events, exposure = _expect(ends, weight, span, _smoothed_survival(events, exposure, reach))
        for cell in range(cells):
            rate = events[cell] / exposure[cell] if events[cell] > 0.0 else 0.0
            # Exposure is the mean of those at risk at the cell's two edges.
            steps[cell, AFTER] = steps[cell + 1, BEFORE] = steps[cell, BEFORE] * (2.0 - rate) / (2.0 + rate)
        steps[cells, UPPER], steps[cells, AFTER] = math.inf, 0.0
        for cell in range(cells + 1):
            steps[cell, OPENING] = steps[cell, LOWER]
