"""Starting masses for the NPMLE."""

from __future__ import annotations

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.npmle.likelihood import cover_sums, normalise, restrict, scatter, span_sums
from icpolars.kernels.numerics.isotonic import isotonic, masses_of
from icpolars.kernels.numerics.memory import zero_floats
from icpolars.kernels.types import Floats, Ints


@kernel
def sparse_start(first: Ints, last: Ints, weight: Floats, points: int) -> Floats:
    """Masses on the fewest points that give every row one. For right-censored data, Kaplan-Meier's."""
    kept = np.zeros(points, np.bool_)
    latest = points
    for row in range(len(first) - 1, -1, -1):
        if last[row] < latest:
            latest = first[row]
            kept[latest] = True
    first, last, weight, support = restrict(first, last, weight, kept)
    size = len(support)
    shares, censored = zero_floats(len(first)), zero_floats(size)
    for row in range(len(first)):
        if last[row] == size - 1:
            censored[first[row]] += weight[row]
        else:
            shares[row] = weight[row] / (last[row] - first[row] + 1)
    events = cover_sums(first, last, shares, size)
    hazard, at_risk = np.ones(size), censored[size - 1]
    for point in range(size - 2, -1, -1):
        # Some row holds this point alone, so it has at least one event, whatever rounding says.
        at_risk += max(events[point], 1.0)
        hazard[point] = max(events[point], 1.0) / at_risk
        at_risk += censored[point]
    surviving = 1.0
    for point in range(size):
        hazard[point], surviving = surviving * hazard[point], surviving * max(1.0 - hazard[point], 1e-16)
    mass = zero_floats(points)
    scatter(hazard, support, mass)
    return mass


@kernel
def is_current_status(first: Ints, last: Ints, points: int) -> bool:
    for row in range(len(first)):  # noqa: SIM110 (Numba has no generator expressions.)
        if first[row] > 0 and last[row] < points - 1:
            return False
    return True


@kernel
def current_status_masses(first: Ints, last: Ints, weight: Floats, points: int) -> Floats:
    """The NPMLE when each row is left- or right-censored: an isotonic regression of the events."""
    events, seen = zero_floats(points - 1), zero_floats(points - 1)
    for row in range(len(first)):
        if first[row] > 0:
            seen[first[row] - 1] += weight[row]
        elif last[row] < points - 1:
            seen[last[row]] += weight[row]
            events[last[row]] += weight[row]
    return masses_of(isotonic(events, seen))


@kernel
def mend_start(first: Ints, last: Ints, weight: Floats, mass: Floats) -> None:
    """Scale given masses to 1, and mix in `sparse_start` if they leave some row almost nothing."""
    normalise(mass)
    probability = span_sums(first, last, mass)
    subjects, starved = weight.sum(), False
    for row in range(len(first)):
        # At the maximum a row's probability is at least its share of the subjects.
        starved |= not probability[row] * subjects > 1e-3 * weight[row]
    if starved:
        sparse = sparse_start(first, last, weight, len(mass))
        for point in range(len(mass)):
            mass[point] = 0.9 * mass[point] + 0.1 * sparse[point]
