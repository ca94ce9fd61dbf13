"""Sums that vectorise."""

from __future__ import annotations

from icpolars.kernels.compile import summing_kernel
from icpolars.kernels.types import Floats


@summing_kernel
def total(values: Floats) -> float:
    result = 0.0
    for place in range(len(values)):
        result += values[place]
    return result


@summing_kernel
def dot(one: Floats, other: Floats) -> float:
    result = 0.0
    for place in range(len(one)):
        result += one[place] * other[place]
    return result
