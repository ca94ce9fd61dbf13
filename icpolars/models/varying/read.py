"""From start and stop rows to checked subjects and their paths."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from icpolars.core.arguments import Column, Formula, IntervalOptions
from icpolars.core.arrays import frozen
from icpolars.core.columns import as_list, get_column, get_columns, unnamed
from icpolars.core.errors import NoRowsError
from icpolars.core.groups import Groups
from icpolars.core.invalid import InvalidRows
from icpolars.core.weights import read_weights
from icpolars.intervals.check import read_ends, same_time
from icpolars.intervals.clock import Clock
from icpolars.kernels.intervals.ends import ROUNDING
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.design.model_data import ModelData, prepare, take_intervals, with_weights
from icpolars.models.varying.options import Changes
from icpolars.models.varying.paths import Cohort, Paths, last_seen

_ONE_EACH = ("left_closed", "right_closed", "origin", "freq", "strata", "cluster", "weights")
_COVER = (
    "The rows must cover all the time from 0, or from `entry`, to `right`, or to `left` if there is no event."
)


@dataclass(frozen=True)
class Stretches:
    """The start and stop of each row of a frame, with the rows put in order of subject and time.

    Attributes:
        order: The frame's rows in that order, which the other arrays have.
        subject: Each row's subject.
        first: Whether it is its subject's first.
        start: When it starts to hold.
        stop: When it ends, or inf.
        shown: The columns that an error quotes.
    """

    order: Longs | slice
    subject: Ints
    first: Bools
    start: Floats
    stop: Floats
    shown: list[pl.Series]

    @classmethod
    def of(
        cls, frame: pl.DataFrame, keys: pl.DataFrame, changes: Changes, origin: Any, invalid: InvalidRows
    ) -> Stretches:
        """Rows that are empty or overlap are invalid. `keys` tell the subjects apart."""
        assert changes.start is not None
        assert changes.stop is not None
        ends = [get_column(frame, changes.start, "start"), get_column(frame, changes.stop, "stop")]
        start = read_days(frame, ends[0], "start", origin, np.nan, invalid)
        stop = read_days(frame, ends[1], "stop", origin, np.inf, invalid)
        stop, shown = np.where(np.isnan(stop), np.inf, stop), [*keys, *ends]
        invalid.add(np.isnan(start), "`start` is missing", shown, "Fill in the missing values.")
        invalid.add(
            ~later(stop, start), "`stop` is not after `start`", shown, "A row holds on (start, stop]."
        )
        subject = Groups.of(keys, frame.height).of_row
        order = in_time_order(subject, start)
        subject, start, stop = subject[order], start[order], stop[order]
        rows = cls(order, subject, np.diff(subject, prepend=-1) != 0, start, stop, shown)
        overlaps = ~rows.first & later(np.roll(stop, 1), start)
        rows.mark(invalid, overlaps, "a subject's rows overlap", "Let each stop where the next starts.")
        return rows

    def mark(self, invalid: InvalidRows, rows: Bools, problem: str, remedy: str, *more: pl.Series) -> None:
        if rows.any():
            invalid.add(self.in_frame(rows), problem, [*self.shown, *more], remedy)

    def in_frame(self, values: Any) -> Any:
        """From this order to the frame's."""
        placed = np.empty_like(values)
        placed[self.order] = values
        return placed

    def mark_changes(self, invalid: InvalidRows, argument: str, column: pl.Series, differs: Bools) -> None:
        remedy = "Repeat the subject's one value on each of its rows."
        self.mark(invalid, differs & ~self.first, f"`{argument}` changes within a subject", remedy, column)

    def differs(self, column: pl.Series) -> Bools:
        """Whether each row's value is not that of the row before."""
        values = unnamed(column)[self.order]
        return values.ne_missing(values.shift(1)).to_numpy()


def later(one: Floats, other: Floats) -> Bools:
    """Whether a time is after another by more than rounding."""
    found = np.greater(one, other)
    with np.errstate(invalid="ignore"):
        near = np.flatnonzero(found & (one - other <= 2 * ROUNDING * np.abs(one)))
    found[near] = ~same_time(one[near], other[near])
    return found


def read_days(
    frame: pl.DataFrame, column: pl.Series, argument: str, origin: Any, missing: float, invalid: InvalidRows
) -> Floats:
    """Times on the fit's clock. Numbers are days since `origin` even where the other times are dates."""
    counted = column.dtype.is_numeric() or column.dtype in (pl.Duration, pl.Null)
    return Clock(frame, None if counted else origin, invalid).read(column, argument, missing)


def in_time_order(subject: Ints, time: Floats) -> Longs | slice:
    step = np.diff(subject)
    if ((step > 0) | ((step == 0) & (time[1:] >= time[:-1]))).all():
        return slice(None)
    table = pl.DataFrame({"subject": subject, "time": time})
    return table.select(pl.arg_sort_by("subject", "time")).to_series().to_numpy().astype(np.int64)


def subject_keys(frame: pl.DataFrame, over: Any, subject: Any, invalid: InvalidRows) -> pl.DataFrame:
    """The columns that tell subjects apart: the same label in two studies is two subjects."""
    labels = get_columns(frame, subject=subject)
    invalid.add_missing(labels, "subject")
    return get_columns(frame, over=over, subject=subject)


class _WholeSubjects(InvalidRows):
    """A subject is dropped whole. Once `needed` is set, nothing more is asked of the other rows."""

    subject: Ints
    needed: Bools | None = None

    def add(self, rows: Bools | pl.Series, problem: str, shown: Iterable[pl.Series], remedy: str) -> None:
        mask = rows.fill_null(False).to_numpy() if isinstance(rows, pl.Series) else rows
        super().add(mask if self.needed is None else mask & self.needed, problem, shown, remedy)

    def settle(self, on_invalid: str) -> Bools | None:
        if self._faults and on_invalid == "drop":
            spoilt = self.subject[np.logical_or.reduce([fault.rows for fault in self._faults])]
            others = np.isin(self.subject, spoilt)
            super().add(others, "another row of the subject is invalid", self._faults[0].shown, "")
        keep, needed = super().settle(on_invalid), self.needed
        assert needed is not None
        return keep if needed.all() else needed if keep is None else keep & needed


def read_cohort(
    frame: pl.DataFrame, formula: Formula, options: IntervalOptions, changes: Changes, **roles: Any
) -> Cohort:
    """Check a model's rows. `roles` are `prepare`'s arguments."""
    if changes.subject is None:
        positive = roles.pop("positive", False) or (bool(changes) and changes.time_transform == "log")
        return Cohort.unchanging(prepare(frame, formula, options, **roles, positive=positive))
    roles["positive"], failed = True, np.zeros(frame.height, np.bool_)
    while True:
        invalid = _WholeSubjects()
        keys = subject_keys(frame, roles["over"], changes.subject, invalid)
        rows = Stretches.of(frame, keys, changes, options["origin"], invalid)
        invalid.subject = rows.in_frame(rows.subject)
        invalid.needed = needed = _check_subjects(frame, rows, {**options, **roles}, invalid)
        invalid.add(failed, "a term of `formula` is not finite", rows.shown, "Change the transform.")
        # Subjects stand in for clusters until each has one row, so that no row is repeated for its `freq`.
        lone: dict[str, Any] = (
            {"cluster": changes.subject}
            if roles.get("weights") is not None and not as_list(roles["cluster"])
            else {}
        )
        data = prepare(frame, formula, options, **(roles | lone), invalid=invalid)
        # A transform is found to fail only after the rest is settled, and may leave a part of a subject.
        gone = needed.copy()
        gone[data.source] = False
        if (
            not gone.any()
            or not (broken := gone & np.isin(invalid.subject, invalid.subject[data.source])).any()
        ):
            return _as_cohort(replace(data, cluster=None) if lone else data, rows, roles.get("weights"))
        if failed.any():
            raise NoRowsError(
                "A term of `formula` is not finite in other rows each time that some are dropped."
            )
        failed = broken


def _check_subjects(
    frame: pl.DataFrame, rows: Stretches, call: dict[str, Any], invalid: InvalidRows
) -> Bools:
    """Mark gaps, and what must not change. Returns which rows of the frame hold during follow-up."""
    unchecked = InvalidRows()  # `prepare` reports what is wrong with these columns themselves.
    clock, names = Clock(frame, call["origin"], unchecked), ["left", "right"]
    columns = [get_column(frame, call[name], name) for name in names]
    times = list(read_ends(clock, columns, ("left", "right"), unchecked))
    if call["entry"] is not None:
        names, columns = [*names, "entry"], [*columns, get_column(frame, call["entry"], "entry")]
        times.append(np.fmax(clock.read(columns[-1], "entry", 0.0), 0.0))
    times = [time[rows.order] for time in times]
    for name, column, time in zip(names, columns, times, strict=True):
        rows.mark_changes(invalid, name, column, time != np.roll(time, 1))
    for name in _ONE_EACH:
        given: Column | date | None = call.get(name)
        for column in get_columns(frame, **{name: None if isinstance(given, date) else given}):
            rows.mark_changes(invalid, name, column, rows.differs(column))
    begin, end = times[2] if len(times) > 2 else np.zeros(frame.height), last_seen(times[0], times[1])
    followed = later(end, begin)
    needed = np.where(followed, later(end, rows.start) & later(rows.stop, begin), rows.first)
    reached = np.where(rows.first, begin, np.maximum(np.roll(rows.stop, 1), begin))
    gap = later(rows.start, reached) & later(end, reached)
    rows.mark(invalid, gap & ~rows.first, "there is a gap before this row of the subject", _COVER)
    late = f"{_COVER} No value is carried back: give one for the start, or give the first `start` as `entry`."
    rows.mark(invalid, gap & rows.first, "the subject's first row starts too late", late)
    short = np.roll(rows.first, -1) & later(end, rows.stop) & followed
    rows.mark(invalid, short, "the subject's last row stops too soon", _COVER, *columns[:2])
    return rows.in_frame(needed)


def _as_cohort(data: ModelData, rows: Stretches, weights: Column | None) -> Cohort:
    """`data` has the rows that hold while their subjects are followed."""
    place = rows.in_frame(np.arange(len(rows.subject)))[data.source]
    order = in_time_order(data.strata.of_row, place)
    at = np.arange(len(place))[order]
    offsets = np.flatnonzero(np.diff(rows.subject[place[order]], prepend=-1, append=-1))
    first, last = at[offsets[:-1]], offsets[1:] - 1
    times, x = take_intervals(data.intervals, first), data.x[order]
    begin = np.zeros(len(first)) if times.entry is None else np.maximum(times.entry, 0.0)
    stop = rows.stop[place[order]]
    stop[last] = np.maximum(last_seen(times.left, times.right), begin)
    start = np.roll(stop, 1)
    start[offsets[:-1]] = begin
    whole = np.repeat(stop[last] - begin, np.diff(offsets))
    share = np.divide(stop - start, whole, out=np.ones(len(whole)), where=whole > 0)
    # As a sum of changes, so that a covariate which has none keeps every digit.
    changed = (x - np.repeat(x[offsets[:-1]], np.diff(offsets), axis=0)) * share[:, None]
    shown = np.zeros(data.frame.height, np.bool_)
    shown[data.source[first]] = True
    subjects = replace(
        data,
        valid=shown,
        source=data.source[first],
        intervals=times,
        studies=Groups(data.studies.keys, data.studies.of_row[first]),
        strata=Groups(data.strata.keys, data.strata.of_row[first]),
        cluster=None if data.cluster is None else data.cluster[first],
        x=frozen(x[offsets[:-1]] + np.add.reduceat(changed, offsets[:-1])),
        sampling=None,
    )
    cohort = Cohort(subjects, Paths(offsets, start, stop, x), share)
    if weights is None:
        return cohort
    return cohort.of(with_weights(subjects, read_weights(data.frame, weights, InvalidRows())))
