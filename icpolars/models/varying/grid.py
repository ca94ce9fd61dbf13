"""The points at which a free baseline may jump, and the subjects' paths in terms of them.

Turnbull's intervals will not do when risks change, so every end of an interval and every entry is a point.
An open right end, or a closed left end, gives a point just before its time.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from icpolars.core.arrays import frozen, offsets_from, part_of_each
from icpolars.intervals.uninformative import floor_of, says_nothing
from icpolars.kernels.intervals.ends import LEFT_CLOSED, RIGHT_CLOSED, ROUNDING
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.kernels.varying.risks import Pieces
from icpolars.models.design.model_data import ModelData
from icpolars.models.varying.paths import Cohort

_LOST = 1e-9  # The share of its variance that a column must have within the risk sets.


def count_through(group: Ints, times: Floats, stratum: NDArray[Any], time: Floats, share: float) -> Longs:
    """How many of the sorted `times`, through all groups, come by each `time` moved up by a `share`."""
    time = time * np.where(time < 0, 1 - share, 1 + share)
    if not len(group) or not (group[-1] or stratum.any()):
        return np.searchsorted(times, time, "right")
    known, asked = np.empty(len(times), np.complex128), np.empty(len(time), np.complex128)
    known.real, known.imag, asked.real, asked.imag = group, times, stratum, time
    return np.searchsorted(known, asked, "right")  # Complex numbers sort as pairs do.


@dataclass(frozen=True)
class Grid:
    """Points are counted through all strata, but in `lived`, `inside`, `first` and `last` within their own.

    Attributes:
        data: The subjects.
        stratum: Each point's stratum.
        time: Its time.
        read: The time at which covariates are read for its jump.
        at: Whether it is at that time, and not just before.
        survivors: How many rows are known to outlive it.
        infinite: Whether the best jump there is infinite, for it is in an interval and nobody outlives it.
        lived: The pieces of the paths that their subjects outlive.
        inside: Those in the interval of an event, unless that has an infinite jump.
        events: Where each stratum's events start; then their subjects, first points and last points.
        certain: For each subject, whether its interval has an infinite jump.
        spans: For each subject, the first point of its interval and the one after its last.
    """

    data: ModelData
    stratum: Ints
    time: Floats
    read: Floats
    at: Bools
    survivors: Longs
    infinite: Bools
    lived: Pieces
    inside: Pieces
    events: tuple[Longs, Ints, Ints, Ints]
    certain: Bools
    spans: tuple[Longs, Longs]

    @classmethod
    def of(cls, cohort: Cohort, partial: bool, midway: bool = False) -> Grid:
        """The `partial` likelihood has no infinite jumps. `midway` reads covariates between points."""
        data, paths = cohort.data, cohort.paths
        own, strata, subject = data.strata.of_row, np.arange(len(data.strata) + 1), paths.subject
        stratum, time, at, first, beyond = _points(data)
        offsets, size = np.searchsorted(stratum, strata), len(time) + 1
        read = halfway(stratum, time) if midway else time
        high = count_through(stratum, read, own[subject], paths.stop, ROUNDING)
        low = np.roll(high, 1)
        low[paths.offsets[:-1]] = begun = count_through(
            stratum, time, own, paths.start[paths.offsets[:-1]], ROUNDING
        )
        event = data.intervals.right < np.inf
        first = np.maximum(np.where(event, np.minimum(first, beyond - 1), first), begun)
        survivors = np.cumsum(np.bincount(begun, minlength=size) - np.bincount(first, minlength=size))[:-1]
        holders = np.cumsum(np.bincount(first, event, size) - np.bincount(beyond, event, size))[:-1]
        infinite = (survivors == 0) & (holders > 0) & (not partial)
        passed = offsets_from(infinite)
        certain = event & (passed[beyond] > passed[first])

        def pieces(rows: Longs, owner: NDArray[Any], start: Longs, end: Longs) -> Pieces:
            group = own[subject[rows]]
            base = offsets[group]
            parts = (frozen(part.astype(np.int32)) for part in (rows, owner, start - base, end - base))
            return Pieces(np.searchsorted(group, strata), *parts)

        outlived = np.minimum(high, first[subject])
        rows = np.flatnonzero(low < outlived)
        lived = pieces(rows, subject[rows], low[rows], outlived[rows])
        ended = np.flatnonzero(event & ~certain)
        ended = ended[pl.Series(first[ended] * size + beyond[ended]).arg_sort().to_numpy()]
        starts, number = np.searchsorted(own[ended], strata), np.full(len(own), -1)
        number[ended] = np.arange(len(ended))
        rows = np.flatnonzero((high > first[subject]) & (number[subject] >= 0))
        rows = rows[np.argsort(number[subject[rows]], kind="stable")]
        whose = subject[rows]
        start, end = np.maximum(low[rows], first[whose]), np.minimum(high[rows], beyond[whose])
        held = start < end
        inside = pieces(rows[held], (number - starts[own])[whose[held]], start[held], end[held])
        base = offsets[own[ended]]
        who, one, other = (
            part.astype(np.int32) for part in (ended, first[ended] - base, beyond[ended] - 1 - base)
        )
        return cls(
            data,
            stratum,
            time,
            read,
            at,
            survivors,
            infinite,
            lived,
            inside,
            (starts, who, one, other),
            certain,
            (first, beyond),
        )

    @cached_property
    def offsets(self) -> Longs:
        return np.searchsorted(self.stratum, np.arange(len(self.data.strata) + 1))

    @cached_property
    def origin(self) -> Floats:
        """For each stratum, the time until which survival is 1 by definition."""
        data, times = self.data, self.data.intervals
        floor = floor_of(times.left, times.right, data.strata.of_row, len(data.strata))
        if times.entry is None:
            return floor
        entry = np.where(says_nothing(times, data.strata), np.inf, times.entry)
        first = np.minimum.reduceat(entry, data.stratum_offsets[:-1])
        return np.where(first < np.inf, np.maximum(floor, first), floor)

    def passed(self, stratum: Ints, time: Floats, share: float = ROUNDING) -> Longs:
        return count_through(self.stratum, self.time, stratum, time, share)

    def lost_columns(self, z: Floats, kept: Bools) -> Bools:
        """For each study and kept column of the paths' `z`, whether the risk sets show nothing new of it."""
        study_of, width, size = self.data.study_of_stratum, z.shape[1], len(self.time) + 1
        group = np.concatenate([part_of_each(part.offsets) for part in (self.lived, self.inside)])
        ends = [(part.row, part.low, part.high) for part in (self.lived, self.inside)]
        rows, low, high = map(np.concatenate, zip(*ends, strict=True))
        low, high, study = low + self.offsets[group], high + self.offsets[group], study_of[group]
        columns = [z[:, slot][rows] for slot in range(width)]
        count, *sums = (
            np.cumsum(np.bincount(low, values, size) - np.bincount(high, values, size))[:-1]
            for values in (None, *columns)
        )
        within, whole = np.zeros((len(kept), width, width)), np.zeros(kept.shape)
        for slot in range(width):
            weighted, mean = (high - low) * columns[slot], sums[slot] / np.maximum(count, 1)
            for other in range(slot + 1):
                total = np.bincount(study, weighted * columns[other], len(kept))
                between = np.bincount(study_of[self.stratum], mean * sums[other], len(kept))
                within[:, slot, other] = within[:, other, slot] = total - between
            whole[:, slot] = total
        lost = np.zeros(kept.shape, np.bool_)
        for slot in range(width):
            column, pivot = within[:, :, slot].copy(), within[:, slot, slot].copy()
            lost[:, slot] = pivot <= _LOST * whole[:, slot]
            within -= column[:, :, None] * (column / np.where(lost[:, slot], np.inf, pivot)[:, None])[:, None]
        return lost & kept & (np.bincount(study_of, np.diff(self.events[0])) > 0)[:, None]


def halfway(stratum: Ints, time: Floats) -> Floats:
    """Between each point and the one before it in its stratum."""
    return np.where(np.diff(stratum, prepend=-1) > 0, time, time / 2 + np.roll(time, 1) / 2)


def _points(data: ModelData) -> tuple[Ints, Floats, Bools, Longs, Longs]:
    """The points' strata, times and sides; and how many come before each interval, and by its end."""
    times, own = data.intervals, data.strata.of_row
    floor = floor_of(times.left, times.right, own, len(data.strata))[own]
    ends = [np.maximum(times.left, floor), times.right, *([] if times.entry is None else [times.entry])]
    sides = [
        ~(times.exact | ((times.closure & LEFT_CLOSED > 0) & (times.left >= floor))),
        times.exact | (times.closure & RIGHT_CLOSED > 0),
        np.ones(len(own), np.bool_),
    ]
    time, stratum = pl.col("time"), pl.col("stratum")
    anew = (time - time.shift() > ROUNDING * time.abs()) | (stratum != stratum.shift())
    distinct = (
        pl.LazyFrame({"stratum": np.tile(own, len(ends)), "time": np.concatenate(ends) + 0.0})
        .filter(time.is_finite())
        .unique()
        .sort("stratum", "time")
        .filter(anew.fill_null(True))
        .collect()
    )
    group, known = distinct["stratum"].to_numpy(), distinct["time"].to_numpy()
    # Each time has two places, before it and at it. An infinite end is at the edge of its stratum.
    used, counts = np.zeros(2 * len(known), np.bool_), []
    for end, side in zip(ends, sides, strict=False):
        finite = np.isfinite(end)
        counts.append(2 * count_through(group, known, own, end, 0.0) - (finite & ~side))
        used[counts[-1][finite] - 1] = True
    place, before = np.flatnonzero(used), offsets_from(used)
    return group[place // 2], known[place // 2], place % 2 == 1, before[counts[0]], before[counts[1]]
