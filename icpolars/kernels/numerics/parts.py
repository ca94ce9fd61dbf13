"""One-pass work on long flat arrays, for which NumPy would make several as long."""

from __future__ import annotations

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.numerics.memory import zero_floats
from icpolars.kernels.types import Floats, Ints, Longs


@kernel
def subtract_by_part(values: Floats, offsets: Longs, amounts: Floats, result: Floats) -> None:
    """Write each value less the amount of its part. `result` may be `values`."""
    for part in range(len(amounts)):
        amount = amounts[part]
        for place in range(np.uint64(offsets[part]), np.uint64(offsets[part + 1])):
            result[place] = values[place] - amount


@kernel
def add_up_chosen(place: Ints, weight: Floats, chosen: Ints, values: Floats, size: int) -> Floats:
    """At each place, the total of `weight * values[chosen]`."""
    totals = zero_floats(size)
    for row in range(len(place)):
        totals[np.uint32(place[row])] += weight[row] * values[np.uint32(chosen[row])]
    return totals
