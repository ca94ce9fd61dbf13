"""The interval map where the ends take few values, as on whole days, or in one small study.

The distinct ends of all groups are sorted once. Each group then only ticks off those that it has, in the
cache and on any thread.
"""

from __future__ import annotations

import numpy as np

from icpolars.core.groups import Groups
from icpolars.core.progress import showing_progress
from icpolars.core.threads import run_tasks
from icpolars.intervals.check import Intervals, same_time
from icpolars.intervals.endpoints import Bounds
from icpolars.intervals.spans import Spans
from icpolars.kernels.intervals.ends import CLOSED_LEFT, CLOSED_RIGHT
from icpolars.kernels.intervals.shared_ends import (
    END_BITS,
    close_up,
    in_group_order,
    in_row_order,
    map_groups,
    number_ends,
)
from icpolars.kernels.types import Floats, Ints, Longs

_MOST_ENDS = 8_192
_MOST_ENDS_PER_ROW = 50  # Of a group, since each group passes over all the ends.
_FEW_GROUPS, _MANY_ROWS = 4, 200_000  # Such a frame is mapped sooner by setting its repeated rows aside.


def map_shared_ends(intervals: Intervals, groups: Groups) -> tuple[Bounds, Longs, Spans] | None:
    """The Turnbull intervals, where each group's start, and the spans; or None if the rows do not suit."""
    rows, freq, group = intervals.rows.count, intervals.rows.freq, groups.of_row
    if intervals.entry is not None or intervals.horizon is not None:
        return None
    if len(groups) <= _FEW_GROUPS and rows > _MANY_ROWS:
        return None
    room = min(_MOST_ENDS, 2 * rows, _MOST_ENDS_PER_ROW * rows // len(groups))
    times, sides, codes = np.empty(room), np.empty(room, np.uint8), np.empty(rows, np.int32)
    closure = np.array(intervals.closure, np.uint8, ndmin=1, copy=None)
    ends = number_ends(intervals.left, intervals.right, closure, times, sides, codes)
    order = np.lexsort((sides[:ends], times[:ends]))
    if not ends or _has_near_ties(times[order]):
        return None

    starts, place, weight = in_group_order(codes, np.empty(0) if freq is None else freq, group, len(groups))
    bounds = codes  # Their memory serves again.
    spans = np.empty(rows, np.int32), np.empty(rows, np.int32), np.empty(rows)
    sizes = np.empty(len(groups), np.int64), np.empty(len(groups), np.int64)
    with showing_progress(False):
        costs = (starts[1:] - starts[:-1]) // 16 + 1
        run_tasks(map_groups, costs, order, sides, starts, weight, place, bounds, spans, sizes, label="")
    offsets, span_offsets = close_up(starts, bounds, spans, sizes)

    def places() -> Ints:
        in_row_order(place, group, starts, span_offsets, of_row := np.empty(rows, np.int32))
        return of_row

    coded, count = bounds[: offsets[-1]].astype(np.int64), span_offsets[-1]
    lower, upper = coded & ((1 << END_BITS) - 1), coded >> END_BITS
    return (
        Bounds(times[lower], times[upper], sides[lower] == CLOSED_LEFT, sides[upper] == CLOSED_RIGHT),
        offsets,
        Spans(span_offsets, spans[0][:count], spans[1][:count], spans[2][:count], places),
    )


def _has_near_ties(times: Floats) -> bool:
    """Times that differ by rounding are joined within each group alone, which `locate` sees to."""
    return bool((same_time(times[1:], times[:-1]) & (times[1:] != times[:-1])).any())
