"""The NPMLE of cumulative incidence (Hudgens, Satten and Longini, 2001), and what it says at given times."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from icpolars.core.arguments import Column, Columns, IntervalOptions
from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.core.columns import get_columns
from icpolars.core.groups import Groups
from icpolars.core.invalid import InvalidRows
from icpolars.core.notes import notes_where
from icpolars.core.threads import run_tasks
from icpolars.curves.breaks import opening_of
from icpolars.curves.fit_curves import TOL
from icpolars.intervals.check import check_intervals
from icpolars.kernels.competing.solver import fit_incidences
from icpolars.kernels.intervals.ends import ROUNDING
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.multistate.competing.causes import NONE, Causes, read_causes
from icpolars.multistate.competing.support import Events, Support, find_support
from icpolars.multistate.maximisers import TIGHT, Maximisers

_MOST_OPEN_POINTS = 4_000
_UNCONVERGED = "The NPMLE did not converge, so there is no curve. `incidence_summary` shows how near it came."


@dataclass(frozen=True)
class Masses:
    """A maximum of the likelihood.

    Attributes:
        support: The points.
        mass: The mass on each.
        slack: For each, 1 less its derivative over the number of subjects.
        loglik: For each group, the log-likelihood.
        iterations: The iterations taken.
        kkt_error: The largest breach of the Kuhn-Tucker conditions.
    """

    support: Support
    mass: Floats
    slack: Floats
    loglik: Floats
    iterations: Longs
    kkt_error: Floats

    @classmethod
    def of(cls, events: Events) -> Masses:
        support, groups = find_support(events), len(events.floor)
        points = len(support.curve)
        found = (
            np.zeros(points),
            np.zeros(points),
            np.zeros(groups),
            np.zeros(groups, np.int64),
            np.zeros(groups),
        )
        costs = 20 * np.diff(support.samples[0])
        run_tasks(fit_incidences, costs, support.samples, *found, label="Fitting curves")
        return cls(support, *found)


@dataclass(frozen=True)
class Incidences:
    """The curves of all causes in all groups.

    Attributes:
        groups: The groups.
        study: Each group's study.
        causes: The causes of each study.
        events: The rows.
    """

    groups: Groups
    study: Ints
    causes: Causes
    events: Events

    @classmethod
    def of(
        cls,
        frame: pl.DataFrame,
        cause: Column,
        options: IntervalOptions,
        over: Columns | None,
        by: Columns | None,
    ) -> Incidences:
        keys, invalid = get_columns(frame, over=over, by=by), InvalidRows()
        read = read_causes(frame, cause, options, invalid)
        intervals = check_intervals(frame, options, invalid)
        groups, studies = intervals.rows.group(keys), intervals.rows.group(get_columns(frame, over=over))
        causes = Causes.of(intervals.rows.take(read), studies.of_row, intervals.right < np.inf)
        study = groups.within(studies)
        return cls(
            groups, study, causes, Events.of(intervals, groups.of_row, causes.of_row, causes.counts[study])
        )

    @cached_property
    def masses(self) -> Masses:
        return Masses.of(self.events)

    def count(self, rows: Bools | bool = True) -> Longs:
        """The subjects of each group among some rows."""
        return np.bincount(self.events.group, self.events.weight * rows).astype(np.int64)

    @cached_property
    def converged(self) -> Bools:
        return np.less_equal(self.masses.kkt_error, TOL)

    @cached_property
    def answered(self) -> Bools:
        return self.converged & (self.causes.counts[self.study] > 0)

    @cached_property
    def notes(self) -> pl.Series:
        return notes_where(len(self.study), {_UNCONVERGED: ~self.converged}).fill_null(
            self.causes.notes[self.study]
        )

    def labels(self) -> pl.Series:
        """Each curve's cause."""
        return self.causes.label(self.study[self.events.group_of_curve], self.events.cause_of_curve)

    @cached_property
    def follow_up(self) -> Floats:
        """Each group's last finite time."""
        events, latest = self.events, np.full(len(self.study), -np.inf)
        np.maximum.at(latest, events.group, np.where(events.right < np.inf, events.right, events.left))
        return latest

    @cached_property
    def steps(self) -> pl.DataFrame:
        """A row for each curve and point with mass that may be its own, in time order.

        It has the `curve`, `lower`, `opening` and `upper`, and three running sums. Mass of unknown cause is
        left out of `least`, is all in `most`, and in `value` is shared as the known mass is.
        """
        events, support, mass = self.events, self.masses.support, self.masses.mass
        group = events.group_of_curve[support.curve]
        point = np.flatnonzero(mass > np.minimum(1e-10, 1e-4 / self.count())[group])
        known = np.bincount(support.curve, mass * ~support.causeless, events.first_curve[-1]) + 1e-300
        share = known / np.add.reduceat(known, events.first_curve[:-1])[events.group_of_curve]
        starts = offsets_from(
            np.where(support.causeless[point], np.diff(events.first_curve)[group[point]], 1)
        )
        copy = part_of_each(starts)
        point = point[copy]
        curve, causeless = (
            support.curve[point] + np.arange(len(copy)) - starts[copy],
            support.causeless[point],
        )
        lower, upper, closed, _ = (column.to_numpy() for column in support.bounds[point])
        table = pl.DataFrame(
            {
                "curve": curve.astype(np.int32),
                "lower": lower,
                "opening": opening_of(lower, closed),
                "upper": upper,
                "value": mass[point] * np.where(causeless, share[curve], 1.0),
                "least": mass[point] * ~causeless,
                "most": mass[point],
            }
        )
        sums = pl.col("value", "least", "most").cum_sum().over("curve").clip(upper_bound=1.0)
        return table.sort("curve", "opening").with_columns(sums)

    def step_times(self) -> tuple[Ints, Floats]:
        """The end of each step that has one. A curve with no such step is read at its group's last time."""
        ended = self.steps.filter(pl.col("upper") < np.inf)
        curve, time = ended["curve"].to_numpy(), ended["upper"].to_numpy()
        shown = self.answered[self.events.group_of_curve[curve]]
        flat = np.setdiff1d(np.arange(self.events.first_curve[-1], dtype=np.int32), curve[shown])
        at = np.searchsorted(curve[shown], flat)
        last = self.follow_up[self.events.group_of_curve[flat]]
        return np.insert(curve[shown], at, flat), np.insert(time[shown], at, last)

    def read(self, curve: Ints, time: Floats) -> Floats:
        """Three rows: each `curve`'s incidence at its `time`, the least and the most. Curves are in order."""
        steps, late, early = self.steps, time + ROUNDING * np.abs(time), time - ROUNDING * np.abs(time)
        owner, found = np.append(NONE, steps["curve"].to_numpy()), np.empty((3, len(time)))
        ended = count_before(owner[1:], steps["upper"].to_numpy(), curve, late)
        begun = count_before(owner[1:], steps["opening"].to_numpy(), curve, np.nextafter(early, -np.inf))
        for row, (name, at) in enumerate([("value", ended), ("least", ended), ("most", begun)]):
            found[row] = np.where(owner[at] == curve, np.append(0.0, steps[name].to_numpy())[at], 0.0)
        # Without events of unknown cause there is only one maximiser.
        unknown = self.count((self.events.cause == NONE) & (self.events.right < np.inf)) > 0
        starts = np.searchsorted(curve, self.events.first_curve)
        for group in np.flatnonzero(unknown & self.answered).tolist():
            own = slice(starts[group], starts[group + 1])
            found[1:, own] += self._leeway(group, curve[own], late[own], early[own])
        return np.where(self.answered[self.events.group_of_curve[curve]], found.clip(0.0, 1.0), np.nan)

    def _leeway(self, group: int, curve: Ints, late: Floats, early: Floats) -> Floats:
        """How far the least and the most move over all maximisers; NaN if there are too many to search."""
        support, maximisers = self.masses.support, self._maximisers(group)
        if maximisers is None or not len(maximisers.points):
            return np.full((2, len(curve)), np.nan if maximisers is None else 0.0)
        lower, upper, closed, _ = (column.to_numpy() for column in support.bounds[maximisers.points])
        own, causeless = (
            support.curve[maximisers.points] == curve[:, None],
            support.causeless[maximisers.points],
        )
        ended = own & ~causeless & (upper <= late[:, None])
        begun = (own | causeless) & (opening_of(lower, closed) < early[:, None])
        return np.stack([-maximisers.rises(-1.0 * ended), maximisers.rises(1.0 * begun)])

    def _maximisers(self, group: int) -> Maximisers | None:
        row_offsets, offsets, first, last, _, layout, _ = self.masses.support.samples
        rows, begin, end = slice(*row_offsets[group : group + 2]), offsets[group], offsets[group + 1]
        layout, mass = layout[2 * begin : 2 * end], self.masses.mass[begin:end]
        open_ = (self.masses.slack[begin:end] <= TIGHT) | (mass > 0)
        # A row with only one open point fixes its mass, which disposes of exact times cheaply.
        for _ in range(3):
            listed, before = layout[open_[layout]], offsets_from(open_[layout])
            low, high = before[first[rows]], before[last[rows] + 1]
            open_[listed[low[high - low == 1]]] = False
        size = len(listed) // 2
        if size > _MOST_OPEN_POINTS:
            return None
        overlaps, by_time = np.zeros((size, size)), np.searchsorted(listed[:size], listed[size:])
        for start, order in ((0, np.arange(size)), (size, by_time)):
            chosen = (low >= start) & (low < start + size) & (high > low)
            overlaps[np.ix_(order, order)] += _overlaps(low[chosen] - start, high[chosen] - start - 1, size)
        return Maximisers.of(begin + listed[:size], mass[listed[:size]], overlaps)


def _overlaps(first: Longs, last: Longs, points: int) -> Floats:
    """For each pair of points, the number of distinct spans that hold both."""
    spans = np.zeros((points, points))
    spans[first, last] = 1.0
    holding = np.triu(spans.cumsum(axis=0)[:, ::-1].cumsum(axis=1)[:, ::-1])
    return np.maximum(holding, holding.T)


def count_before(owner: NDArray[Any], edge: Floats, curve: NDArray[Any], time: Floats) -> Longs:
    """How many of the sorted pairs (`owner`, `edge`) are at or before each (`curve`, `time`)."""
    # NumPy orders complex numbers by their real part first.
    known, asked = (
        np.column_stack(pair).view(np.complex128)[:, 0] for pair in ((owner, edge), (curve, time))
    )
    return np.searchsorted(known, asked, side="right")
