"""Kernel estimates of the hazard and the density, locally linear so that they hold at the boundaries."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.curves.read import LINEAR, LOWER, survival_at
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.types import Bools, Floats, Ints, Longs

CELLS = 256  # The pieces in which the kernel's window is integrated.


@kernel
def local_rate(events: Floats, exposure: Floats) -> float:
    """Events over exposure from their kernel moments (Nielsen and Tanggaard, 2001).

    The locally linear rate can be negative, so it serves as a factor (Jones and Foster, 1996).
    """
    if not events[0] > 0.0:
        return 0.0
    constant = events[0] / exposure[0]
    determinant = exposure[0] * exposure[2] - exposure[1] ** 2
    if not determinant > 1e-9 * exposure[0] * exposure[2]:
        return float(constant)
    linear = (exposure[2] * events[0] - exposure[1] * events[1]) / determinant
    # Their exponential would turn a large upward correction into a huge one.
    return float(linear if linear > constant else constant * math.exp(linear / constant - 1.0))


@kernel
def smooth(
    start: int,
    stop: int,
    cancel: Bools,
    offsets: Longs,
    all_steps: Floats2D,
    groups: Ints,
    times: Floats,
    spans: Floats2D,
    rates: Floats2D,
) -> None:
    """Write the hazard and the density at each time. `spans` has each group's start, end and bandwidth."""
    within = int(np.int64(LINEAR))
    for task in range(start, stop):
        if cancel[0]:
            return
        group, time = groups[task], times[task]
        steps, bandwidth = all_steps[offsets[group] : offsets[group + 1]], spans[group, 2]
        begin, end = max(time - bandwidth, spans[group, 0]), min(time + bandwidth, spans[group, 1])
        events, at_risk, length = np.zeros(3), np.zeros(3), np.zeros(3)
        width = end / CELLS - begin / CELLS
        before = survival_at(steps, within, begin)[0]
        if begin == spans[group, 0] and steps[0, LOWER] >= begin:
            before = 1.0  # Events at the very start count.
        for cell in range(CELLS):
            after = survival_at(steps, within, end if cell == CELLS - 1 else begin + (cell + 1) * width)[0]
            distance = (begin - time) / width + cell + 0.5
            weight = 1.0 - (distance * width / bandwidth) ** 2
            for power in range(3):
                events[power] += weight * (before - after)
                at_risk[power] += weight * 0.5 * (before + after)
                length[power] += weight
                weight *= distance
            before = after
        rates[task, 0], rates[task, 1] = (
            local_rate(events, at_risk) / width,
            local_rate(events, length) / width,
        )
