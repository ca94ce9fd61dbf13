"""A cause's baseline as B-splines. Order 1 gives steps, and order 4 a cubic."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D, Floats3D, Longs2D
from icpolars.kernels.types import Floats, Ints, Longs

MOST_ORDER = 4
# By stratum and cause: the knots, with each end as often as the order; the order; and the number of
# B-splines. Last, whether the knots are logarithms of times.
Splines = tuple[Floats3D, Longs2D, Longs2D, bool]


@kernel
def basis_at(splines: Splines, stratum: int, cause: int, time: float, basis: Floats2D) -> int:
    """Write the B-splines that are not 0 at `time` to row 0 of `basis`, and their slopes in time to row 1.

    Returns the number of the first, or -1 where the incidence is 0. Beyond its knots a spline is a line.
    """
    knots, orders, counts, in_logs = splines
    order, count = orders[stratum, cause], counts[stratum, cause]
    if count == 0 or time <= 0.0:
        return -1
    asked = math.log(time) if in_logs else time
    low, high = order - 1, count
    if order == 1 and asked < knots[stratum, cause, 0]:
        return -1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[stratum, cause, middle] <= asked else (low, middle)
    basis[0, 0], basis[1, 0] = 1.0, 0.0
    if order == 1:
        return int(low)
    inside = min(max(asked, knots[stratum, cause, 0]), knots[stratum, cause, count])
    for degree in range(1, order):  # De Boor's recursion.
        carried = earlier = 0.0
        for place in range(degree):
            begin, end = (
                knots[stratum, cause, low + place + 1 - degree],
                knots[stratum, cause, low + place + 1],
            )
            share = basis[0, place] / (end - begin)
            basis[0, place], basis[1, place] = carried + (end - inside) * share, degree * (earlier - share)
            carried, earlier = (inside - begin) * share, share
        basis[0, degree], basis[1, degree] = carried, degree * earlier
    for place in range(order):
        basis[0, place] += (asked - inside) * basis[1, place]
        basis[1, place] /= time if in_logs else 1.0
    return int(low + 1 - order)


@kernel
def summed_basis(splines: Splines, stratum: Ints, cause: Longs, time: Floats, size: int) -> Floats2D:
    """For each time, the sums of the B-splines up to each one. They are all 0 where the incidence is."""
    sums, basis = np.zeros((len(time), size)), np.empty((2, MOST_ORDER))
    for row in range(len(time)):
        own = np.int64(stratum[row])
        first = basis_at(splines, own, cause[row], time[row], basis)  # type: ignore[arg-type]
        running, order = 0.0, splines[1][own, cause[row]]
        for place in range(max(first, 0), 0 if first < 0 else splines[2][own, cause[row]]):
            running = running + basis[0, place - first] if place < first + order - 1 else 1.0
            sums[row, place] = running
    return sums
