"""Steps that keep masses at 0 or above and surely gain, whatever the sets that the rows stand for.

The aim is `sum(weight * log(probability)) - subjects * sum(mass)`. At its maximum the masses add up to 1.
"""

from __future__ import annotations

import math

from icpolars.kernels.compile import kernel
from icpolars.kernels.types import Bools, Floats

_SUFFICIENT_GAIN = 0.2
_MOST_HALVINGS = 50
_LEAST_KEPT = 1e-3  # Of each row's probability, in one step.


@kernel
def step_length(weight: Floats, probability: Floats, growth: Floats, slope: float) -> float:
    """The longest of 1, 1/2, 1/4, ... that gains enough, or 0. A whole step adds `growth` to `probability`.

    The gain is the slope less a shortfall: near the maximum it is below the log-likelihood's rounding.
    """
    step = 1.0
    for _ in range(_MOST_HALVINGS if slope > 0.0 else 0):
        shortfall = 0.0
        for row in range(len(weight)):
            relative = step * growth[row] / probability[row]
            # Among many rows, even the loss of all but a rounding error of one could pass for a gain.
            if not relative > _LEAST_KEPT - 1.0:
                shortfall = math.inf
                break
            small = abs(relative) < 1e-2
            shortfall += weight[row] * (0.5 * relative**2 if small else relative - math.log1p(relative))
        if shortfall <= (1.0 - _SUFFICIENT_GAIN) * step * slope:
            return step
        step *= 0.5
    return 0.0


@kernel
def walk_to_boundary(mass: Floats, change: Floats, free: Bools, feasible: Floats) -> int:
    """Move `feasible` towards `change` until a free mass reaches 0. Returns that point, or -1 for none."""
    reach, vanishing = 1.0, -1
    for point in range(len(mass)):
        if free[point] and mass[point] + change[point] < 0.0:
            fraction = (mass[point] + feasible[point]) / (feasible[point] - change[point])
            if vanishing < 0 or fraction < reach:
                reach, vanishing = fraction, point
    for point in range(len(mass)):
        feasible[point] = max(feasible[point] + reach * (change[point] - feasible[point]), -mass[point])
    return vanishing
