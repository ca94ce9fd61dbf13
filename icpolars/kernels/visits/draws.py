"""The random numbers of an imputation."""

from __future__ import annotations

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.numerics.random import gamma, open_stream
from icpolars.kernels.types import Floats, Longs, Words


@kernel
def draw_gammas(keys: Words, streams: Longs, offsets: Longs, shapes: Floats) -> Floats:
    """A gamma variate of each shape. Each task has a key, a stream of that key, and a part of `shapes`."""
    drawn = np.empty(len(shapes))
    for task in range(len(keys)):
        stream = open_stream(keys[task], streams[task])
        for place in range(offsets[task], offsets[task + 1]):
            drawn[place] = gamma(stream, shapes[place])
    return drawn
