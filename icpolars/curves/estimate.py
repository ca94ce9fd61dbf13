"""Fitted curves in the form in which they are read and resampled."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import polars as pl

from icpolars.core.arguments import Column, Columns, IntervalOptions
from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.curves.breaks import opening_of
from icpolars.curves.fit_curves import Curves
from icpolars.curves.weighting import Weighted
from icpolars.intervals.map import IntervalMap
from icpolars.intervals.uninformative import informative_rows
from icpolars.kernels.curves import read
from icpolars.kernels.curves.read import LOWER, UPPER, answer_all
from icpolars.kernels.curves.refit import ENTRY, HORIZON, Sample
from icpolars.kernels.intervals.ends import LEFT_CLOSED, ROUNDING
from icpolars.kernels.types import Bools, Floats, Ints, Longs

_MOST_ANSWERS = 20_000_000
Within = Literal["right", "linear", "left"]
NO_START = (
    "Some numbers are null because a left-censored interval has no lower end, as when its curve has a "
    "negative time or a `right` of 0. Give such rows a `left`."
)
_WITHIN = {"right": read.RIGHT, "linear": read.LINEAR, "left": read.LEFT}


@dataclass(frozen=True)
class Questions:
    """Numbers to read from curves.

    Attributes:
        kind: `SURVIVAL`, `QUANTILE` or `AREA`.
        within: Where in its interval a mass is taken to lie.
        group: The curve of each question, in order.
        values: Its time, probability or tau.
        ramp: For an area, the integral of its weight.
    """

    kind: int
    within: Within
    group: Ints
    values: Floats
    ramp: Floats = field(default_factory=lambda: np.empty((3, 0)))

    @classmethod
    def for_each(cls, groups: int, kind: int, within: Within, given: Any) -> Questions:
        """The same numbers, in the order given, for every curve."""
        values = np.atleast_1d(np.asarray(given, np.float64))
        if groups * len(values) > _MOST_ANSWERS:
            raise InputError(
                f"{len(values):,} values on each of {groups:,} curves are more than the {_MOST_ANSWERS:,} "
                "rows that one call gives. Ask for fewer, or for fewer curves at a time."
            )
        return cls(
            kind, within, np.repeat(np.arange(groups, dtype=np.int32), len(values)), np.tile(values, groups)
        )

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, chosen: Bools | slice) -> Questions:
        return replace(self, group=self.group[chosen], values=self.values[chosen])

    def arrays(self, groups: int) -> read.Questions:
        """The form in which kernels take them."""
        offsets = np.searchsorted(self.group, np.arange(groups + 1, dtype=np.int32))
        return self.kind, _WITHIN[self.within], offsets, self.values, self.ramp


@dataclass(frozen=True)
class Estimate:
    """The NPMLE of each group, as steps. `sampling` has any sampling weight of each used row."""

    curves: Curves
    sampling: Floats | None = None

    @classmethod
    def of(
        cls,
        frame: pl.DataFrame,
        options: IntervalOptions,
        over: Columns | None,
        by: Columns | None,
        entry: Column | None,
        horizon: Column | None,
        weights: Column | None = None,
    ) -> Estimate:
        data = Weighted.of(frame, options, over, by, entry, horizon, weights)
        return cls(data.fit(), data.sampling)

    def __len__(self) -> int:
        return len(self.mapped.groups)

    @property
    def mapped(self) -> IntervalMap:
        return self.curves.mapped

    @property
    def truncated(self) -> bool | None:
        """True, or None, as kernels want it."""
        return None if self.mapped.windows is None else True

    @cached_property
    def bounds(self) -> Floats:
        """`OPENING`, `LOWER` and `UPPER` of every Turnbull interval."""
        lower, upper, closed = (
            self.mapped.turnbull[name].to_numpy() for name in ("lower", "upper", "lower_closed")
        )
        return np.column_stack([opening_of(lower, closed), lower, upper])

    @cached_property
    def points(self) -> Longs:
        """The Turnbull interval of each step."""
        return np.flatnonzero(self.curves.mass > 0)

    @cached_property
    def offsets(self) -> Longs:
        """Where each group's steps start."""
        return np.searchsorted(self.points, self.mapped.offsets)

    @cached_property
    def group(self) -> Ints:
        """The group of each step."""
        return self.mapped.group[self.points]

    @cached_property
    def steps(self) -> Floats:
        """A row for each interval with mass: its bounds, and survival `BEFORE` and `AFTER` it."""
        after = self.curves.survival[self.points]
        before = np.roll(after, 1)
        before[self.offsets[:-1]] = 1.0
        return np.column_stack([self.bounds[self.points], before, after])

    @cached_property
    def follow_up(self) -> Floats:
        """For each group, the time beyond which survival is unknown; inf if it has fallen to 0."""
        last = self.steps[self.offsets[1:] - 1]
        return np.where(last[:, UPPER] == np.inf, last[:, LOWER], np.inf)

    @cached_property
    def window(self) -> tuple[Floats, Floats]:
        """For each group, the first entry or -inf, and the last horizon or inf: its curve's condition."""
        if self.mapped.windows is None:
            return np.full(len(self), -np.inf), np.full(len(self), np.inf)
        starts, ends = self.sample[0][:-1], self.sample[2]
        return np.minimum.reduceat(ends[:, ENTRY], starts), np.maximum.reduceat(ends[:, HORIZON], starts)

    @cached_property
    def origin(self) -> Floats:
        """For each group, the time to which survival is taken as given: 0, the first entry, or -inf."""
        return np.maximum(self.window[0], self.mapped.floor)

    @cached_property
    def extent(self) -> tuple[Floats, Floats]:
        """The first and the last time at which each curve can be drawn or smoothed."""
        breaks = self.curves.breaks
        first, last = self.steps[self.offsets[:-1]], self.steps[self.offsets[1:] - 1]
        earliest = np.where(first[:, LOWER] > -np.inf, first[:, LOWER], first[:, UPPER])
        start = np.maximum(np.where(self.origin > -np.inf, self.origin, earliest), breaks.start)
        return start, np.minimum(np.minimum(self.follow_up, last[:, UPPER]), breaks.end)

    @cached_property
    def _says_something(self) -> Bools | None:
        """Which rows of `sample` do, or None for all. Under truncation the others are gone already."""
        offsets, _, ends, *_ = self.sample
        group = part_of_each(offsets)
        silent = (ends[:, LOWER] <= self.mapped.floor[group]) & (ends[:, UPPER] == np.inf)
        return None if self.truncated or not silent.any() else informative_rows(silent, group, len(self))

    @cached_property
    def informative(self) -> Sample:
        """`sample` without the rows that say nothing."""
        if (kept := self._says_something) is None:
            return self.sample
        offsets, places, ends, weight, *_ = self.sample
        return offsets_from(kept)[offsets], places[kept], ends[kept], weight[kept], *self.sample[4:]

    @cached_property
    def row_sampling(self) -> Floats:
        """The sampling weight of each row of `informative`; empty without any.

        In each group they add up, over its subjects, to Kish's (1965) effective number of subjects.
        """
        if self.sampling is None:
            return np.empty(0)
        offsets, _, _, count, *_ = self.informative
        given, kept = self._merged["sampling"].to_numpy(), self._says_something
        given = given if kept is None else given[kept]
        sums = [np.add.reduceat(count * given**power, offsets[:-1]) for power in (1, 2)]
        return np.multiply(given, np.repeat(sums[0] / sums[1], np.diff(offsets)))

    @cached_property
    def weighted(self) -> Sample:
        """`informative` with its counts times `row_sampling`: for a likelihood, and not to draw from."""
        rows = self.informative
        return rows if self.sampling is None else (*rows[:3], rows[3] * self.row_sampling, *rows[4:])

    @cached_property
    def has_intervals(self) -> Bools:
        """For each group, whether any row is neither exact nor right-censored."""
        counts = self.mapped.censoring_counts()
        return np.greater(counts["n_left"] + counts["n_interval"], 0)

    @cached_property
    def subjects(self) -> Floats:
        """For each group, the subjects in `informative`; with sampling weights, their effective number."""
        return np.add.reduceat(self.weighted[3], self.weighted[0][:-1])

    @cached_property
    def _merged(self) -> pl.DataFrame:
        mapped, intervals = self.mapped, self.mapped.intervals
        span, rows = mapped.span_of_row, intervals.rows
        closed = (intervals.closure & LEFT_CLOSED > 0) & (intervals.left > -np.inf) | intervals.exact
        keys = {"span": span, "closed": closed, "left": intervals.left, "right": intervals.right}
        if mapped.window_of_row is not None:
            keys["window"] = mapped.window_of_row
            for name, edge, far in (
                ("entry", intervals.entry, -np.inf),
                ("horizon", intervals.horizon, np.inf),
            ):
                keys[name] = np.full(rows.count, far) if edge is None else edge
        if self.sampling is not None:
            keys["sampling"] = self.sampling
        merged = pl.DataFrame({**keys, "weight": rows.weight}).group_by(*keys).sum()
        span = merged["span"].to_numpy()
        group, left = mapped.spans.group[span], merged["left"].to_numpy()
        left = np.maximum(left, mapped.floor[group])
        return merged.with_columns(
            point=mapped.offsets[group] + mapped.spans.first[span],
            left=left,
            opening=opening_of(left, merged["closed"].to_numpy()),
        ).sort("point", "opening", *keys)

    @cached_property
    def sample(self) -> Sample:
        """The distinct rows with their ends, in an order that leaves no trace of the frame's."""
        mapped, merged = self.mapped, self._merged
        span = merged["span"].to_numpy()
        places = [mapped.spans.first[span], mapped.spans.last[span]]
        if mapped.windows is not None:
            window = merged["window"].to_numpy()
            places += [mapped.windows.first[window], mapped.windows.last[window]]
        ends = [merged[name] for name in ("opening", "left", "right", "entry", "horizon") if name in merged]
        return (
            np.searchsorted(merged["point"].to_numpy(), mapped.offsets),
            np.column_stack(places),
            np.column_stack(ends),
            merged["weight"].to_numpy().copy(),
            mapped.offsets,
            self.curves.mass,
        )

    def read(self, questions: Questions) -> Floats:
        """Three rows: the reported answer to each question, the least and the most."""
        return answer_all(self.offsets, self.steps, questions.arrays(len(self)))[:, :, 0]

    def survival_at(self, group: Ints, times: Floats) -> Floats:
        return self.read(Questions(read.SURVIVAL, "right", group, times))[0]

    def determined_at(self, group: Ints, times: Floats) -> Bools:
        """Whether the curves are estimates at these times."""
        breaks = self.curves.breaks
        return ~beyond(breaks.start[group], times) & ~beyond(times, breaks.end[group])

    def table(self, group: Ints, columns: dict[str, Floats], notes: pl.Series | None = None) -> pl.DataFrame:
        """A result table. NaN and infinities become null, and a curve's own note comes before `notes`."""
        note = self.curves.notes[group]
        note = note if notes is None else note.fill_null(notes)
        unbounded = np.any([values == -np.inf for values in columns.values()], axis=0)
        body = {name: as_column(values) for name, values in columns.items()}
        note = note.fill_null(notes_where(len(group), {NO_START: unbounded}))
        return self.mapped.groups.table({**body, "note": note}, group)


def beyond(time: Floats, limit: Floats) -> Bools:
    """Whether `time` is above `limit` by more than float rounding."""
    return np.greater(time * np.where(time > 0, 1 - ROUNDING, 1 + ROUNDING), limit)


def as_column(values: Floats) -> pl.Series:
    return pl.Series(np.where(np.isfinite(values), values, np.nan), nan_to_null=True)
