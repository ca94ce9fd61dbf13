"""The distinct rows of each curve, on a clock of its own that runs from 0 to 1 over its follow-up."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.curves.estimate import Estimate
from icpolars.kernels.curves.local_em import ENTRY, HORIZON, LEFT, RIGHT, WEIGHT
from icpolars.kernels.types import Bools, Floats, Ints, Longs

_EXACT = 1e-9  # Of its right end. The chance of a narrower interval would be lost to rounding.
_SPREAD = np.arange(0.125, 1, 0.25)


@dataclass(frozen=True)
class SmoothData:
    """Rows for the smoothers.

    Attributes:
        offsets: Where each curve's rows start.
        rows: `LEFT`, `RIGHT`, `ENTRY`, `HORIZON` and `WEIGHT`. Nothing lies before a curve's `floor`.
        truncated: Whether the windows are anything but the whole of time.
        start: The time that is 0 on each curve's clock: its origin, or else its first finite end.
        length: From there to its last finite end. Where that is no length, the clock is not scaled.
        floor: 0, or -inf for a curve that has negative times and so no origin.
        ceiling: The last horizon on the curve's clock, or inf.
    """

    offsets: Longs
    rows: Floats
    truncated: bool
    start: Floats
    length: Floats
    floor: Floats
    ceiling: Floats

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, estimate: Estimate) -> SmoothData:
        offsets, _, ends, weight, *_ = estimate.weighted
        group, starts = part_of_each(offsets), offsets[:-1]
        times = np.tile([-np.inf, np.inf], (len(weight), 2))
        times[:, : ends.shape[1] - 1] = ends[:, 1:]
        left, right = times[:, LEFT], times[:, RIGHT]
        # An exact time of 0 is the start of a density on the positive times, and no reason for a tail.
        negative = ((left < 0) & (left > -np.inf)) | ((right <= 0) & (left < right))
        origin = np.maximum(
            estimate.window[0], np.where(np.logical_or.reduceat(negative, starts), -np.inf, 0)
        )
        times = np.maximum(times, origin[group, None])
        finite = np.isfinite(times[:, : RIGHT + 1])
        first = np.minimum.reduceat(times[:, : RIGHT + 1].min(axis=1, where=finite, initial=np.inf), starts)
        last = np.maximum.reduceat(times[:, : RIGHT + 1].max(axis=1, where=finite, initial=-np.inf), starts)
        start = np.where(origin > -np.inf, origin, first)
        length = last - start
        unit = np.where((length > 0) & (length < np.inf), length, np.maximum(np.abs(start), np.abs(last)) + 1)
        times = (times / 2 - start[group, None] / 2) / (unit[group, None] / 2)
        narrow = times[:, RIGHT] * (1 - _EXACT) < times[:, LEFT]
        times[narrow, LEFT] = times[narrow, RIGHT]
        floor = np.where(origin > -np.inf, 0.0, -np.inf)
        ceiling = np.maximum.reduceat(times[:, HORIZON], starts)
        rows = np.column_stack([times, weight])
        return cls(offsets, rows, bool(estimate.truncated), start, length, floor, ceiling)

    def __len__(self) -> int:
        return len(self.start)

    @cached_property
    def group(self) -> Ints:
        return part_of_each(self.offsets)

    def total(self, values: Floats | Bools) -> Floats:
        """For each curve, the sum of `values` over its subjects."""
        return np.bincount(self.group, self.rows[:, WEIGHT] * values, len(self)).astype(np.float64)

    @cached_property
    def subjects(self) -> Floats:
        return self.total(np.ones(len(self.rows)))

    @cached_property
    def events(self) -> Floats:
        return self.total(self.rows[:, RIGHT] < np.inf)

    @cached_property
    def rate(self) -> Floats:
        """Events over the time at risk, roughly."""
        left, right, entry = np.clip(self.rows[:, :HORIZON], 0, 1).T
        exposure = self.total(np.where(self.rows[:, RIGHT] < np.inf, (left + right) / 2, left) - entry)
        return np.divide(self.events + 0.5, exposure + 0.5)

    @cached_property
    def spanned(self) -> Bools:
        """Which curves have a follow-up to smooth over."""
        return np.logical_and(self.length > 0, self.length < np.inf)

    @cached_property
    def windows(self) -> tuple[Ints, Floats]:
        """The curve of each window, and its two ends and weight. Without truncation a curve has one."""
        if self.truncated:
            return self.group, self.rows[:, ENTRY:]
        whole = np.column_stack([self.floor, self.ceiling, self.subjects])
        return np.arange(len(self), dtype=np.int32), whole

    def on_clock(self, group: Ints, times: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.divide(times - self.start[group], self.length[group])

    def quantiles(self, levels: Floats) -> Floats:
        """For a row of `levels` for each curve, the quantiles of its events spread evenly over their rows."""
        seen = self.rows[:, RIGHT] < np.inf
        left, right = np.maximum(self.rows[seen, LEFT, None], 0), self.rows[seen, RIGHT, None]
        every = np.flatnonzero(self.events == 0).astype(np.int32)  # A stand-in, so that each has a point.
        owner = np.append(self.group[seen].repeat(len(_SPREAD)), every)
        points = np.append(left + (right - left) * _SPREAD, np.ones(len(every))).round(12)  # Ties stay ties.
        subjects = np.append(self.rows[seen, WEIGHT].repeat(len(_SPREAD)), np.ones(len(every)))
        offsets, time, place = distinct_times(owner, points, len(self))
        group, weight = part_of_each(offsets), pl.col("weight")
        table = pl.DataFrame({"group": group, "weight": np.bincount(place, subjects)})
        middles = table.select(((weight.cum_sum() - weight / 2) / weight.cum_sum().last()).over("group"))
        # On a binary grid, adding a curve's number to its shares rounds nothing.
        share, levels = (
            np.round(values * 2.0**24) / 2.0**25 for values in (middles.to_numpy()[:, 0], levels)
        )
        levels = np.clip(levels, share[offsets[:-1], None], share[offsets[1:] - 1, None])
        return np.interp(levels + np.arange(len(self))[:, None], share + group, time)

    def resampled(self, weights: Floats) -> SmoothData:
        """A copy of all the curves, on the same clocks, for each row of `weights`."""
        copy, row = np.nonzero(weights)
        offsets = offsets_from(np.bincount(copy * len(self) + self.group[row]))
        rows = np.column_stack([self.rows[row, :WEIGHT], weights[copy, row]])
        clocks = (np.tile(own, len(weights)) for own in (self.start, self.length, self.floor, self.ceiling))
        return SmoothData(offsets, rows, self.truncated, *clocks)


def distinct_times(group: Ints, times: Floats, groups: int) -> tuple[Longs, Floats, Longs]:
    """Each group's distinct times in order, as offsets and values; and the place of each time among them."""
    order = np.argsort(times)
    order = order[np.argsort(group[order], kind="stable")]
    group, times, place = group[order], times[order], np.empty(len(order), np.int64)
    new = np.ones(len(order), np.bool_)
    new[1:] = (group[1:] != group[:-1]) | (times[1:] != times[:-1])
    place[order] = np.cumsum(new) - 1
    return offsets_from(np.bincount(group[new], minlength=groups)), times[new], place
