"""Set repeated rows aside before the sort: a million visit intervals are a few thousand distinct ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from icpolars.core.arrays import frozen, offsets_from
from icpolars.core.groups import Groups
from icpolars.core.progress import showing_progress
from icpolars.core.threads import run_tasks
from icpolars.intervals.check import Intervals
from icpolars.kernels.intervals.repeats import find_repeats
from icpolars.kernels.types import Floats, Ints, Longs

_FEW_ROWS = 2_000
_LEAST_SLICE = 100_000


@dataclass(frozen=True)
class Distinct:
    """Some of the rows, which between them stand for all. A few may still be equal.

    Attributes:
        examples: The chosen rows, or None for all.
        weight: The subjects that each stands for. Empty means one each.
    """

    examples: Ints | None
    weight: Floats
    _slices: Longs
    _offsets: Longs
    _kind: Ints

    def take(self, values: NDArray[Any]) -> NDArray[Any]:
        """From a value for each row to a value for each example."""
        return values if self.examples is None else values[self.examples]

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """From a value for each example to a value for each row."""
        if self.examples is None:
            return values
        spread = np.empty(len(self._kind), values.dtype)
        for begin, end, offset in zip(self._slices, self._slices[1:], self._offsets, strict=False):
            np.take(values[offset:], self._kind[begin:end], out=spread[begin:end], mode="wrap")
        return spread


def every_row(intervals: Intervals) -> Distinct:
    """Each row stands for itself."""
    freq, none = intervals.rows.freq, np.empty(0, np.int64)
    return Distinct(None, np.empty(0) if freq is None else freq, none, none, np.empty(0, np.int32))


def distinct_rows(intervals: Intervals, groups: Groups) -> Distinct:
    """Find the rows with equal group and ends, a slice for each thread, unless they are too rare to pay."""
    count, unmerged = intervals.rows.count, every_row(intervals)
    if count < _FEW_ROWS or intervals.entry is not None or intervals.horizon is not None:
        return unmerged
    slices = np.linspace(0, count, min(pl.thread_pool_size(), count // _LEAST_SLICE + 1) + 1).astype(np.int64)
    kind, example, total = np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count)
    kinds = np.zeros(len(slices) - 1, np.int64)
    bits = (
        intervals.left.view(np.uint64),
        intervals.right.view(np.uint64),
        groups.of_row if len(groups) > 1 else np.empty(0, np.int32),
        frozen(np.empty(0, np.uint8)) if isinstance(intervals.closure, int) else intervals.closure,
    )
    with showing_progress(False):
        run_tasks(
            find_repeats,
            np.diff(slices),
            slices,
            bits,
            unmerged.weight,
            kind,
            example,
            total,
            kinds,
            label="",
        )
    if kinds.min() < 0:
        return unmerged
    filled = [slice(begin, begin + found) for begin, found in zip(slices, kinds, strict=False)]
    examples = np.concatenate([example[part] for part in filled])
    totals = np.concatenate([total[part] for part in filled])
    return Distinct(examples, totals, slices, offsets_from(kinds), kind)
