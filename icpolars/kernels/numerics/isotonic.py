"""Weighted isotonic regression."""

from __future__ import annotations

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.numerics.memory import empty_floats
from icpolars.kernels.types import Floats


@kernel
def isotonic(weighted: Floats, weight: Floats) -> Floats:
    """The non-decreasing fit to `weighted / weight`, by pooling adjacent violators."""
    size = len(weight)
    block_sum, block_weight, block_end = empty_floats(size), empty_floats(size), np.empty(size, np.int64)
    blocks = 0
    for place in range(size):
        pooled, pooled_weight = weighted[place], weight[place]
        while blocks and block_sum[blocks - 1] * pooled_weight >= pooled * block_weight[blocks - 1]:
            blocks -= 1
            pooled, pooled_weight = pooled + block_sum[blocks], pooled_weight + block_weight[blocks]
        block_sum[blocks], block_weight[blocks], block_end[blocks] = pooled, pooled_weight, place + 1
        blocks += 1
    fit, begin = empty_floats(size), 0
    for block in range(blocks):
        level = block_sum[block] / block_weight[block]
        for place in range(begin, block_end[block]):
            fit[place] = level
        begin = block_end[block]
    return fit


@kernel
def masses_of(cumulative: Floats) -> Floats:
    """The masses of a distribution function that is given between the points, held within 0 and 1."""
    mass, before = empty_floats(len(cumulative) + 1), 0.0
    for point in range(len(cumulative)):
        level = min(max(cumulative[point], before), 1.0)
        mass[point], before = level - before, level
    mass[len(cumulative)] = 1.0 - before
    return mass
