"""The interval map: each row as the first and last Turnbull interval that it holds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.core.arrays import frozen, part_of_each
from icpolars.core.columns import frame_of
from icpolars.core.groups import Groups
from icpolars.intervals.check import Intervals, with_bit
from icpolars.intervals.distinct import Distinct, distinct_rows, every_row
from icpolars.intervals.endpoints import Bounds, locate
from icpolars.intervals.shared_ends import map_shared_ends
from icpolars.intervals.spans import Spans, merge_spans
from icpolars.intervals.uninformative import floor_of, informative_rows, only_rows, says_nothing
from icpolars.kernels.intervals.ends import LEFT_CLOSED
from icpolars.kernels.types import Floats, Ints, Longs


@dataclass(frozen=True)
class IntervalMap:
    """The Turnbull intervals of every group, and the rows in terms of them.

    Attributes:
        intervals: The rows.
        groups: Their groups.
        turnbull: `lower, upper, lower_closed, upper_closed` for all groups, one after another.
        offsets: Where each group's Turnbull intervals start.
        floor: For each group, the time at which a left-censored interval starts: 0 or -inf.
        spans: The rows, merged.
        windows: The truncation windows, merged likewise; None without truncation.
        set_aside: The subjects that `map_informative` left out, by group and kind of censoring; or None.
    """

    intervals: Intervals
    groups: Groups
    turnbull: pl.DataFrame
    offsets: Longs
    floor: Floats
    spans: Spans
    windows: Spans | None
    _distinct: Distinct
    set_aside: Longs | None = None

    @cached_property
    def span_of_row(self) -> Ints:
        """Each row's place in `spans`."""
        return self._distinct.spread(self.spans.places())

    @cached_property
    def window_of_row(self) -> Ints | None:
        """Each row's place in `windows`."""
        return None if self.windows is None else self._distinct.spread(self.windows.places())

    @cached_property
    def group(self) -> Ints:
        """The group of each Turnbull interval."""
        return part_of_each(self.offsets)

    def censoring_counts(self, set_aside: bool = False) -> dict[str, Longs]:
        """The subjects in each group: in all, and with each kind of censoring."""
        take = self._distinct.take
        left, right, group = take(self.intervals.left), take(self.intervals.right), take(self.groups.of_row)
        counts = _count_kinds(left, right, group, self._distinct.weight, self.floor)
        if set_aside and self.set_aside is not None:
            counts += self.set_aside
        names = ("n_exact", "n_left", "n_interval", "n_right")
        return {"n": counts.sum(axis=1), **dict(zip(names, counts.T, strict=True))}


def _count_kinds(left: Floats, right: Floats, group: Ints, weight: Floats, floor: Floats) -> Longs:
    kind = np.select([left == right, right == np.inf, left <= floor[group]], [0, 3, 1], 2)
    counts = np.bincount(4 * group + kind, weight if len(weight) else None, 4 * len(floor))
    return counts.astype(np.int64).reshape(-1, 4)


def map_informative(intervals: Intervals, groups: Groups) -> IntervalMap:
    """Map the rows for their curves, without those whose truncation alone would shape the intervals."""
    if intervals.entry is None and intervals.horizon is None:
        return map_intervals(intervals, groups)
    kept = informative_rows(says_nothing(intervals, groups), groups.of_row, len(groups))
    if kept.all():
        return map_intervals(intervals, groups)
    mapped = map_intervals(only_rows(intervals, kept), Groups(groups.keys, groups.of_row[kept]))
    out = only_rows(intervals, ~kept)
    counts = _count_kinds(out.left, out.right, groups.of_row[~kept], out.rows.weight, mapped.floor)
    return replace(mapped, set_aside=counts)


def map_intervals(intervals: Intervals, groups: Groups) -> IntervalMap:
    """Map the rows of all groups in one pass."""
    if shared := map_shared_ends(intervals, groups):
        bounds, offsets, spans = shared
        floor = floor_of(intervals.left, intervals.right, groups.of_row, len(groups))
        turnbull = _with_floor(bounds, offsets, floor)
        return IntervalMap(intervals, groups, turnbull, offsets, floor, spans, None, every_row(intervals))
    distinct = distinct_rows(intervals, groups)
    take = distinct.take
    left, right, group = take(intervals.left), take(intervals.right), take(groups.of_row)
    floor = floor_of(left, right, group, len(groups))
    if intervals.entry is not None:
        intervals = _from_floor(intervals, floor[groups.of_row])
        left = take(intervals.left)
    closure = intervals.closure if isinstance(intervals.closure, int) else take(intervals.closure)
    located = locate(group, len(groups), left, right, closure, intervals.entry, intervals.horizon)
    offsets = np.searchsorted(located.group, np.arange(len(groups) + 1, dtype=np.int32))
    turnbull = _with_floor(located.bounds, offsets, floor)

    first, beyond, *edges = located.passed
    spans = merge_spans(first, beyond, distinct.weight, offsets)
    windows = None
    if edges:
        opens = offsets[group].astype(np.int32) if intervals.entry is None else edges[0]
        closes = offsets[group + 1].astype(np.int32) if intervals.horizon is None else edges[-1]
        windows = merge_spans(opens, closes, distinct.weight, offsets)
    return IntervalMap(intervals, groups, turnbull, offsets, floor, spans, windows, distinct)


def _from_floor(intervals: Intervals, floor: Floats) -> Intervals:
    """Start left-censored rows at the floor, or one with no entry could fall before others' entry at 0."""
    closed = (intervals.left >= floor) & (intervals.closure & LEFT_CLOSED > 0)
    return replace(
        intervals,
        left=frozen(np.maximum(intervals.left, floor)),
        closure=frozen(with_bit(intervals.closure, LEFT_CLOSED, closed)),
    )


def _with_floor(bounds: Bounds, offsets: Longs, floor: Floats) -> pl.DataFrame:
    """Show the open start of a group's first interval as that group's floor."""
    lower, leading = bounds.lower, offsets[:-1]
    lower[leading] = np.where(lower[leading] == -np.inf, floor, lower[leading])
    return frame_of(bounds._asdict())
