"""Rows that say nothing: the interval is all the time in which the event could have been seen.

Such a row has a likelihood of 1 under every curve, so no estimate, limit or test may depend on it. Left in,
it would be resampled and permuted as a subject, and its `entry` would open a time with nobody at risk.
"""

from __future__ import annotations

import numpy as np

from icpolars.core.arrays import frozen
from icpolars.core.groups import Groups
from icpolars.core.rows import Rows
from icpolars.intervals.check import Intervals
from icpolars.kernels.types import Bools, Floats, Ints


def floor_of(left: Floats, right: Floats, group: Ints, groups: int) -> Floats:
    """For each group, the time at which a left-censored interval starts: 0 or -inf."""
    floor = np.zeros(groups)
    if left.min(initial=0.0) < 0 or right.min(initial=1.0) <= 0:
        floor[group[((left < 0) & (left > -np.inf)) | (right <= 0)]] = -np.inf
    return floor


def says_nothing(intervals: Intervals, groups: Groups) -> Bools:
    """For each row, whether its interval is (0, inf), or under truncation the whole of (entry, horizon]."""
    left, right = intervals.left, intervals.right
    if intervals.entry is None and intervals.horizon is None:
        unbounded = (left <= 0) & (right == np.inf)
        if not unbounded.any():
            return unbounded
    start = floor_of(left, right, groups.of_row, len(groups))[groups.of_row]
    if intervals.entry is not None:
        start = np.maximum(start, intervals.entry)
    end = np.inf if intervals.horizon is None else intervals.horizon
    return np.logical_and(left <= start, right >= end)


def informative_rows(silent: Bools, group: Ints, groups: int) -> Bools:
    """Which rows to keep: those that are not `silent`, and all of a group that has no others."""
    return ~silent | (np.bincount(group, ~silent, groups) == 0)[group]


def only_rows(intervals: Intervals, kept: Bools) -> Intervals:
    """`intervals` as if `freq` were 0 in the rows that are not `kept`."""
    rows, closure = intervals.rows, intervals.closure
    used = np.ones(rows.count, np.bool_) if rows.used is None else rows.used.copy()
    used[np.flatnonzero(used)[~kept]] = False
    return Intervals(
        Rows(int(kept.sum()), None if rows.freq is None else rows.freq[kept], rows.valid, used),
        frozen(intervals.left[kept]),
        frozen(intervals.right[kept]),
        closure if isinstance(closure, int) else frozen(closure[kept]),
        *(None if edge is None else frozen(edge[kept]) for edge in (intervals.entry, intervals.horizon)),
    )
