"""Flat arrays with offsets: part g of an array is `array[offsets[g]:offsets[g + 1]]`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray


def offsets_from(sizes: NDArray[Any]) -> NDArray[np.int64]:
    offsets = np.zeros(len(sizes) + 1, np.int64)
    offsets[1:] = sizes
    np.add.accumulate(offsets, out=offsets)
    return offsets


def part_of_each(offsets: NDArray[np.int64]) -> NDArray[np.int32]:
    """For each element, the number of the part that holds it."""
    return np.arange(len(offsets) - 1, dtype=np.int32).repeat(offsets[1:] - offsets[:-1])


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only, C-contiguous view, which a kernel reads without a copy at each call."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
