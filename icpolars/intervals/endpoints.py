"""Turnbull intervals by one sort of all groups' endpoints.

In the sorted endpoints a Turnbull interval is a left end followed at once by a right end. The running
count of those tells each row the first and the last interval that it holds.

Sorting bare integers is many times as fast as sorting a frame. So each endpoint is one UInt64 key:

    group | leading bits of the time | side | place

and the few neighbours that the leading bits cannot tell apart are sorted again on their full times.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from icpolars.core.arrays import frozen
from icpolars.kernels.intervals.ends import (
    CLOSED_LEFT,
    CLOSED_RIGHT,
    OPEN_LEFT,
    ROUNDING,
    count_to_places,
    mark_tangles,
    pack_edges,
    pack_ends,
    time_scale,
)
from icpolars.kernels.types import Bools, Bytes, Floats, Ints, Words


class Bounds(NamedTuple):
    """Turnbull intervals."""

    lower: Floats
    upper: Floats
    lower_closed: Bools
    upper_closed: Bools


@dataclass(frozen=True)
class Located:
    """The Turnbull intervals of all groups, and where each row's ends fall among them.

    Attributes:
        group: The group of each Turnbull interval, sorted.
        bounds: Their ends.
        passed: For the left ends, the right ends, then each kind of edge given: how many Turnbull
            intervals, of all groups, end at or before that point.
    """

    group: Ints
    bounds: Bounds
    passed: list[Ints]

    @cached_property
    def turnbull(self) -> pl.DataFrame:
        """`group` and `bounds` as a table."""
        return pl.DataFrame({"group": self.group, **self.bounds._asdict()})


@dataclass(frozen=True)
class _Layout:
    """The fields of a key."""

    group_bits: int
    place_bits: int

    def place(self, key: Words) -> np.ndarray:
        return (key & np.uint64((1 << self.place_bits) - 1)).view(np.int64)

    def side(self, key: Words) -> Words:
        return (key >> np.uint64(self.place_bits)) & np.uint64(3)

    def is_left(self, key: Words) -> Bools:
        return np.bitwise_and(
            key, np.uint64(1 << self.place_bits), out=np.empty(len(key), np.bool_), casting="unsafe"
        )

    def group(self, key: Words) -> Ints:
        return (key >> np.uint64(1) >> np.uint64(63 - self.group_bits)).astype(np.int32)


def locate(
    group: Ints,
    groups: int,
    left: Floats,
    right: Floats,
    closure: Bytes | int,
    entry: Floats | None,
    horizon: Floats | None,
) -> Located:
    """Find the Turnbull intervals of all `groups`.

    Under truncation an entry counts as a right end and a horizon as a left end (Frydman, 1994).
    """
    edges = [(edge, side) for edge, side in [(entry, CLOSED_RIGHT), (horizon, OPEN_LEFT)] if edge is not None]
    times = np.concatenate([left, right, *(edge for edge, _ in edges)])
    layout = _Layout((groups - 1).bit_length(), len(times).bit_length())
    bits = (layout.group_bits, layout.place_bits)
    fields = (*time_scale(times, 62 - sum(bits)), *bits)
    key = np.empty(len(times), np.uint64)
    pack_ends(times, group, frozen(np.atleast_1d(np.asarray(closure, np.uint8))), fields, key)
    for block, (_, side) in enumerate(edges, start=2):
        pack_edges(times, group, block, side, fields, key)
    key.sort()
    _untangle(key, times, layout)
    located = _count_intervals(key, times, layout, 2 + len(edges))
    # A chain of other rows' ends, each within rounding of the next, can join a row's two ends.
    joined = located.passed[0] >= located.passed[1]
    if joined.any():
        return locate(group, groups, left, np.where(joined, left, right), closure, entry, horizon)
    return located


def _untangle(key: Words, times: Floats, layout: _Layout) -> None:
    """Put near neighbours in order, and in `times` make those that differ only by rounding equal."""
    chosen = np.zeros(len(key), np.bool_)
    if not mark_tangles(key, times, layout.place_bits, chosen):
        return
    at = np.flatnonzero(chosen)
    few = key[at]
    time, group = pl.col("time"), pl.col("group")
    new_time = (time - time.shift() > ROUNDING * time.abs()) | (time.is_infinite() & (time != time.shift()))
    new_time = (new_time | (group != group.shift())).fill_null(True)
    ends = (
        pl.LazyFrame(
            {
                "key": few,
                "group": layout.group(few),
                "time": times[layout.place(few)],
                "side": layout.side(few),
            }
        )
        .sort("group", "time")
        .with_columns(time=pl.when(new_time).then(time).forward_fill(), rank=new_time.cum_sum())
        .sort("rank", "side")
        .collect()
    )
    times[layout.place(ends["key"].to_numpy())] = ends["time"].to_numpy()
    key[at] = ends["key"].to_numpy()


def _count_intervals(key: Words, times: Floats, layout: _Layout, blocks: int) -> Located:
    is_left, completes = layout.is_left(key), np.zeros(len(key), np.bool_)
    np.greater(is_left[:-1], is_left[1:], out=completes[1:])
    if blocks > 2:  # A group may then end with a horizon, and the next start with an entry.
        completes &= np.diff(layout.group(key), prepend=0) == 0
    at = np.flatnonzero(completes)
    opening, closing = key[at - 1], key[at]
    bounds = Bounds(
        times[layout.place(opening)],
        times[layout.place(closing)],
        layout.side(opening) == CLOSED_LEFT,
        layout.side(closing) == CLOSED_RIGHT,
    )
    passed = np.empty(len(key), np.int32)
    count_to_places(key, completes, layout.place_bits, passed)
    return Located(layout.group(closing), bounds, list(passed.reshape(blocks, -1)))
