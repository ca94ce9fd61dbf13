"""The points on which a solver in hazards takes its next steps."""

from __future__ import annotations

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.types import Bools, Floats


@kernel
def candidates(jump: Floats, derivative: Floats, size: Floats, threshold: float) -> Bools:
    """The support, and in each of its gaps the point whose `derivative / size` is most above `threshold`."""
    kept = np.zeros(len(jump), np.bool_)
    best, steepest = -1, threshold
    for point in range(len(jump)):
        if jump[point] > 0.0:
            kept[point] = True
            if best >= 0:
                kept[best] = True
            best, steepest = -1, threshold
        elif derivative[point] > steepest * size[point]:
            best, steepest = point, derivative[point] / size[point]
    if best >= 0:
        kept[best] = True
    return kept
