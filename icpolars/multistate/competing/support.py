"""Where the NPMLE of competing causes can put mass, and each row as a span of those points.

A curve is one cause in one group. Its points are the innermost intervals of its own events and of the
rows that allow every cause: the censored ones, and events of unknown cause.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.intervals.check import Intervals, with_bit
from icpolars.intervals.endpoints import Located, locate
from icpolars.kernels.competing.solver import Samples
from icpolars.kernels.intervals.ends import LEFT_CLOSED, RIGHT_CLOSED
from icpolars.kernels.intervals.merge import merge_pairs
from icpolars.kernels.types import Bools, Bytes, Floats, Ints, Longs
from icpolars.multistate.competing.causes import NONE


@dataclass(frozen=True)
class Events:
    """Rows with their causes.

    Attributes:
        first_curve: Where each group's curves start.
        floor: For each group, the time at which a left-censored interval starts: 0 or -inf.
        group: Each row's group.
        cause: Its cause, or `NONE`.
        left: Its left end, never below the floor.
        right: Its right end.
        closure: Which of them it holds.
        weight: Its subjects.
    """

    first_curve: Longs
    floor: Floats
    group: Ints
    cause: Ints
    left: Floats
    right: Floats
    closure: Bytes
    weight: Floats

    @classmethod
    def of(cls, intervals: Intervals, group: Ints, cause: Ints, causes: Longs) -> Events:
        """`causes` has the number in each group. A group with none still gets a curve."""
        left, right, floor = intervals.left, intervals.right, np.zeros(len(causes))
        floor[group[((left < 0) & (left > -np.inf)) | (right <= 0)]] = -np.inf
        closure = with_bit(
            intervals.closure, LEFT_CLOSED, (intervals.closure & LEFT_CLOSED > 0) & (left > -np.inf)
        )
        left, first_curve = np.maximum(left, floor[group]), offsets_from(np.maximum(causes, 1))
        return cls(first_curve, floor, group, cause, left, right, closure, intervals.rows.weight)

    @cached_property
    def group_of_curve(self) -> Ints:
        return part_of_each(self.first_curve)

    @cached_property
    def cause_of_curve(self) -> Ints:
        return (np.arange(self.first_curve[-1]) - self.first_curve[self.group_of_curve]).astype(np.int32)

    def split_at(self, curve: Ints, time: Floats) -> Events:
        """With rows of no weight, up to and after each time, so that no point of its curve straddles it."""
        far, both = np.full(len(time), np.inf), np.tile(curve, 2)
        added = {
            "group": self.group_of_curve[both],
            "cause": self.cause_of_curve[both],
            "left": np.append(-far, time),
            "right": np.append(time, far),
            "closure": np.full(len(both), RIGHT_CLOSED, np.uint8),
            "weight": np.zeros(len(both)),
        }
        return replace(self, **{name: np.append(getattr(self, name), rows) for name, rows in added.items()})

    def locate(self) -> tuple[Located, Ints, Longs]:
        """The points of all curves; the curve of each copy of a row; and where each row's copies start."""
        starts = offsets_from(np.where(self.cause == NONE, np.diff(self.first_curve)[self.group], 1))
        row = part_of_each(starts)
        lowest = self.first_curve[self.group] + np.maximum(self.cause, 0) - starts[:-1]
        curve = (lowest[row] + np.arange(len(row))).astype(np.int32)
        ends = self.left[row], self.right[row], self.closure[row]
        return locate(curve, int(self.first_curve[-1]), *ends, None, None), curve, starts


@dataclass(frozen=True)
class Support:
    """The points of all curves, one curve after another.

    Attributes:
        bounds: Each point's `lower`, `upper`, `lower_closed` and `upper_closed`.
        curve: Its curve.
        causeless: Whether no event of known cause holds it. Its mass could then be any cause's, so such
            a point is listed under the first cause alone.
        samples: The rows and points as kernels take them.
        spans: For each row, where its span begins and ends among the places of its group's layout.
    """

    bounds: pl.DataFrame
    curve: Ints
    causeless: Bools
    samples: Samples
    spans: tuple[Longs, Longs]

    @property
    def offsets(self) -> Longs:
        """Where each group's points start."""
        return self.samples[1]


def find_support(events: Events) -> Support:
    located, copy_curve, starts = events.locate()
    curve, (begin, end) = located.turnbull["group"].to_numpy(), located.passed
    shared = events.cause == NONE
    copied = np.repeat(shared, np.diff(starts))
    causeless = _passed(begin[~copied], len(curve)) == _passed(end[~copied], len(curve))
    # Shared rows have the same ends in every curve of a group, so counting those orders the points in time.
    earlier = 2 * offsets_from(np.bincount(copy_curve[copied], minlength=events.first_curve[-1]))
    moment = _passed(begin[copied], len(curve)) + _passed(end[copied], len(curve)) - earlier[curve]
    kept = ~causeless | (events.cause_of_curve[curve] == 0)
    before, curve, moment = offsets_from(kept), curve[kept], moment[kept]

    curve_offsets = np.searchsorted(curve, np.arange(events.first_curve[-1] + 1))
    offsets, group = curve_offsets[events.first_curve], events.group_of_curve[curve]
    own, layout = np.arange(len(curve)), np.empty(2 * len(curve), np.int32)
    layout[own + offsets[group]] = own - offsets[group]
    layout[own + offsets[group + 1]] = np.lexsort((moment, group)) - offsets[group]

    base = np.where(shared, np.diff(offsets)[events.group], 0)
    base[~shared] = (curve_offsets[:-1] - offsets[events.group_of_curve])[copy_curve[~copied]]
    first, beyond = (
        base + np.add.reduceat(before[at] - curve_offsets[copy_curve], starts[:-1]) for at in (begin, end)
    )
    row_offsets, *rows = _merged(first, beyond, events, 2 * offsets)
    samples: Samples = row_offsets, offsets, *rows, layout, events.cause_of_curve[curve]  # type: ignore[assignment]
    bounds = located.turnbull.drop("group").filter(pl.Series(kept))
    return Support(bounds, curve, causeless[kept], samples, (first, beyond))


def _passed(places: Ints, points: int) -> Longs:
    """For each point, how many of `places` are at or before it."""
    return np.cumsum(np.bincount(places, minlength=points + 1))[:-1]


def _merged(first: Longs, beyond: Longs, events: Events, starts: Longs) -> tuple[Longs, Ints, Ints, Floats]:
    """The distinct spans that have weight, sorted, so that row order leaves no trace."""
    real, places = events.weight > 0, int(starts[-1])
    ends = ((end + starts[events.group])[real].astype(np.int32) for end in (first, beyond))
    begin, end, weight, _ = merge_pairs(*ends, events.weight[real], places, places + 1)  # type: ignore[call-arg, arg-type]
    offsets = np.searchsorted(begin, starts)
    base = np.repeat(starts[:-1], np.diff(offsets)).astype(np.int32)
    return offsets, begin - base, end - base - 1, weight
