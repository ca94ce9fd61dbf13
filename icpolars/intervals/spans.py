"""Rows merged by the first and last Turnbull interval that they hold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from icpolars.core.arrays import part_of_each
from icpolars.kernels.intervals.merge import count_sorted_pairs, merge_pairs
from icpolars.kernels.types import Floats, Ints, Longs

_MANY_ROWS = 50_000


@dataclass(frozen=True)
class Spans:
    """The distinct (first, last) pairs of each group, sorted, so that row order leaves no trace.

    Attributes:
        offsets: Where each group's spans start.
        first: The first Turnbull interval of each span, counted from 0 within its group.
        last: Its last, inclusive.
        weight: The number of subjects.
        places: Works out which span each of the merged rows went to.
    """

    offsets: Longs
    first: Ints
    last: Ints
    weight: Floats
    places: Callable[[], Ints]

    @property
    def arrays(self) -> tuple[Longs, Ints, Ints, Floats]:
        """The form in which kernels take them."""
        return self.offsets, self.first, self.last, self.weight

    @cached_property
    def group(self) -> Ints:
        return part_of_each(self.offsets)


def merge_spans(begins: Ints, ends: Ints, weights: Floats, offsets: Longs) -> Spans:
    """From the Turnbull intervals, of all groups, that lie before each row's two ends."""
    points = int(offsets[-1])
    merged = cache(lambda: merge_pairs(begins, ends, weights, points, points + 1))
    if len(weights) or len(begins) < _MANY_ROWS:
        first, beyond, weight, _ = merged()
    else:
        first, beyond, weight = _count_pairs(begins, ends)
    span_offsets = np.searchsorted(first, offsets.astype(np.int32))
    base = np.repeat(offsets[:-1].astype(np.int32), np.diff(span_offsets)) if len(offsets) > 2 else 0
    return Spans(span_offsets, first - base, beyond - (base + 1), weight, lambda: merged()[3])


def _count_pairs(begins: Ints, ends: Ints) -> tuple[Ints, Ints, Floats]:
    """As `merge_pairs`, by a sort that stays in the cache and does not follow each row."""
    packed = begins.astype(np.int64)
    packed <<= 32
    packed |= ends
    packed.sort()
    first, beyond, weight = np.empty_like(begins), np.empty_like(ends), np.empty(len(ends))
    pairs = count_sorted_pairs(packed, first, beyond, weight)
    return first[:pairs], beyond[:pairs], weight[:pairs]
