"""`doubly_npmle`: the distributions of the start and of the duration, without covariates."""

from __future__ import annotations

from typing import Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import Column, Columns, Count, Positive
from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.core.columns import get_columns
from icpolars.core.errors import InputError
from icpolars.core.invalid import InvalidRows
from icpolars.core.notes import notes_where
from icpolars.core.rows import check_rows
from icpolars.core.threads import run_tasks
from icpolars.intervals.turnbull import BOUNDS
from icpolars.kernels.doubly.lattice import common_steps, fit_lattices
from icpolars.kernels.intervals.ends import ROUNDING
from icpolars.kernels.npmle.solver import survival_after
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.doubly.ends import (
    ENDS,
    NOBODY_STARTED,
    DoublyOptions,
    largest_in,
    longest_durations,
    merge_rows,
    read_four_ends,
    trimmed,
)

_COLUMNS = {"distribution": pl.String, **BOUNDS, **dict.fromkeys(("mass", "survival", "step"), pl.Float64)}
TOL, MAX_ITER = 1e-6, 20_000
_DEFAULT_DURATIONS, _DEFAULT_STARTS = 128, 10_000
_MOST_POINTS = 100_000
_FOR_EVER = 2.0**50  # As a grid point.
_FAR = 1_000  # A censoring time so many times any other has no say in the data's own step.
_MOST_MERGED = 0.25
_BLURRED_STEPS = 2  # Rounding out to the grid adds a step, on average, to an interval.
_COARSE = (
    "The default grid is coarse for these data: it puts many different times on one point. "
    "See the column `step`, and give a smaller `step`."
)


@analysis(_COLUMNS, keys=("over", "by"), positional=ENDS)
def doubly_npmle(
    frame: pl.DataFrame,
    *,
    start_left: Column = "start_left",
    start_right: Column = "start_right",
    by: Columns | None = None,
    over: Columns | None = None,
    step: Positive | None = None,
    tol: Positive = TOL,
    max_iter: Count = MAX_ITER,
    **options: Unpack[DoublyOptions],
) -> pl.DataFrame:
    """The distributions of a start and of the duration from it (De Gruttola and Lagakos, 1989).

    Both events are interval-censored, on one clock, and the start and the duration are taken to be
    independent. Time is discrete: each event counts as falling on the next multiple of `step`, and the
    duration is the difference. Subjects who never started inform only the start's distribution.

    Args:
        start_left: The last time at which the first event had not happened. Null: 0.
        start_right: The first time at which it had. Null, NaN or inf: the subject never started.
        by: The groups that get a pair of distributions each.
        step: The spacing of the grid. By default it is the greatest that holds all of a group's times; or,
            if the longest duration that ended would then have over 128 steps, 1, 2 or 5 times a power of ten.
        tol: The largest Kuhn-Tucker error that counts as converged, as in `npmle`.
        max_iter: The most iterations.

    Returns:
        A row for each interval with mass: the keys, `distribution` ("start" or "duration"), `lower`,
        `upper`, `lower_closed`, `upper_closed`, `mass`, `survival` just after `upper`, and the grid's
        `step`. A distribution with no answer has one row of nulls, and the warning says why.

    Example:
        >>> seen = pl.DataFrame({"start_left": [0, 1], "start_right": [1, 2], "left": 3, "right": 4})
        >>> seen.ic.doubly_npmle().select("distribution", "upper", "mass").rows()
        [('start', 1.0, 0.5), ('start', 2.0, 0.5), ('duration', 2.0, 0.5), ('duration', 3.0, 0.5)]
    """
    keys, invalid = get_columns(frame, over=over, by=by), InvalidRows()
    ends = read_four_ends(frame, (start_left, start_right), options, keys, invalid)
    rows = check_rows(frame, options, invalid)
    groups = rows.group(keys)
    count = len(groups)
    group, ends, weight = merge_rows(groups.of_row, trimmed(rows.take(ends)), rows.weight)
    steps = _steps(group, ends, count, step)
    coarse = _is_coarse(group, ends, weight, steps) if step is None else np.zeros(2 * count, np.bool_)
    group, points, weight = merge_rows(group, _grid_points(ends, steps[group]), weight)
    cells, first_start, offsets, gap = _count_from_first(group, points, count)

    row_offsets = np.searchsorted(group, np.arange(count + 1))
    mass, last, errors = np.zeros(offsets[-1]), np.zeros(offsets[-1], np.int64), np.zeros(count)
    costs = 1_000.0 * (np.diff(row_offsets) + np.diff(offsets[::2]))
    arguments = ((row_offsets, cells, weight), offsets, float(tol), int(max_iter), mass, last, errors)
    run_tasks(fit_lattices, costs, *arguments, label="Fitting distributions")

    started = np.bincount(group, cells[:, 2] >= 0, count) > 0
    unconverged = "The estimate did not converge: raise `max_iter`, `tol` or `step`."
    no_durations = np.column_stack([np.zeros(count, np.bool_), ~started]).ravel()
    notes = notes_where(
        2 * count, {unconverged: np.repeat(~(errors <= tol), 2), NOBODY_STARTED: no_durations}
    )
    table, part = _table(mass, last, offsets, first_start, gap, steps, notes)
    notes = notes.fill_null(notes_where(2 * count, {_COARSE: coarse}))
    return groups.table(table.with_columns(notes[part]), part // 2)


def _steps(group: Ints, ends: Floats, count: int, step: float | None) -> Floats:
    """The grid's spacing in each group."""
    censored = (ends[:, 1] < np.inf) & (ends[:, 3] == np.inf)
    seen = ends.copy()
    seen[censored, 2] = np.minimum(ends[censored, 2], ends[censored, 1])
    longest = np.maximum(largest_in(group, longest_durations(seen), count), 0.0)
    size = largest_in(np.repeat(group, 4), np.abs(seen).ravel(), count)[group]
    ends = np.where((censored & (size > 0) & (ends[:, 2] / _FAR > size))[:, None], seen, ends)
    latest = largest_in(group, np.where(ends[:, 1] < np.inf, ends[:, 1], ends[:, 0]), count)
    spread = latest + largest_in(group, -ends[:, 0], count)
    # Finer than this, grid points would differ by little more than rounding.
    finest = 1e-11 * largest_in(np.repeat(group, 4), np.abs(ends).ravel(), count)
    if step is not None:
        least = np.maximum(np.maximum(longest, spread) / _MOST_POINTS, finest).max()
        if step < least:
            raise InputError(
                f"A `step` of {step:g} is too fine: a grid has at most {_MOST_POINTS:,} points. "
                f"Give one above {least:.3g}, or leave it out."
            )
        return np.full(count, float(step))
    own = common_steps(ends.ravel(), 4 * np.searchsorted(group, np.arange(count + 1)))
    least = np.maximum(np.maximum(longest / _DEFAULT_DURATIONS, spread / _DEFAULT_STARTS), finest)
    least[least == 0] = 1.0
    power = 10.0 ** np.floor(np.log10(least))
    round_step = power * np.array([1, 2, 5, 10])[np.searchsorted([1, 2, 5], least / power)]
    return np.where(own >= least, own, round_step)


def _is_coarse(group: Ints, ends: Floats, weight: Floats, steps: Floats) -> Bools:
    """For each group's start, then its duration: whether one grid point merges the times of many subjects.

    An event's time is here the latest that it can be. Those with a point's commonest time are not counted,
    nor those whose own interval is wide beside the step, since the grid takes little from them.
    """
    times = np.column_stack([ends[:, 1], ends[:, 3] - ends[:, 0]]) / steps[group, None]
    with np.errstate(invalid="ignore"):
        widths = np.cumsum(ends[:, 1::2] - ends[:, ::2], axis=1) / steps[group, None]
    parts = 2 * group[:, None] + np.arange(2)
    subjects, narrow = pl.col("weight"), pl.col("narrow")
    merged = (
        pl.DataFrame({"part": parts.ravel(), "time": times.ravel(), "weight": np.repeat(weight, 2)})
        .with_columns(narrow=subjects * pl.Series((widths < _BLURRED_STEPS).ravel()))
        .filter(pl.col("time").is_finite())
        .group_by("part", pl.col("time").round(9))
        .agg(subjects.sum(), narrow.sum())
        .group_by("part", pl.col("time").ceil())
        .agg(subjects.sum(), moved=narrow.sum() - narrow.max())
        .group_by("part")
        .agg(coarse=pl.col("moved").max() > _MOST_MERGED * subjects.sum())
    )
    coarse = np.zeros(2 * len(steps), np.bool_)
    coarse[merged["part"].to_numpy()] = merged["coarse"].to_numpy()
    return coarse


def _grid_points(ends: Floats, step: Floats) -> Floats:
    """The first and last grid point of both intervals: point j stands for (j - 1, j] steps."""
    place = np.clip(ends / step[:, None], -_FOR_EVER, _FOR_EVER)
    nearest = np.rint(place)
    place = np.where(np.abs(place - nearest) <= 1e-9 + ROUNDING * np.abs(place), nearest, place)
    points = np.ceil(place)
    points[:, ::2] = np.minimum(np.floor(place[:, ::2]) + 1, points[:, 1::2])
    return points + 0.0


def _count_from_first(group: Ints, points: Floats, count: int) -> tuple[Longs, Floats, Longs, Floats]:
    """The points as the kernel takes them, each group's first start, the offsets of the masses, and a gap.

    Past the longest duration that ended, only the last point can hold mass. So later censoring times are
    brought forward, and the gap is how many steps that takes off each group's last point.
    """
    started, ended = points[:, 1] < _FOR_EVER, points[:, 3] < _FOR_EVER
    first_start = -largest_in(group, -points[:, 0], count)
    cells = points - first_start[group, None]
    last_start = largest_in(group, np.where(started, cells[:, 1] + 1, cells[:, 0]), count)
    longest = np.where(ended, cells[:, 3] + 1, cells[:, 2]) - cells[:, 0]
    longest = np.where(started, np.maximum(longest, 0), 0)
    farthest, reach = (largest_in(group, lengths, count) for lengths in (longest, longest * ended))
    cells[:, 2] = np.where(ended, cells[:, 2], np.minimum(cells[:, 2], cells[:, 1] + reach[group]))
    last_duration = np.maximum(largest_in(group, (cells[:, 2] - cells[:, 0]) * started, count), reach)
    cells[~started, 1], cells[~started, 2:] = last_start[group[~started]], -1
    sizes = np.column_stack([last_start, last_duration]).ravel().astype(np.int64) + 1
    return cells.astype(np.int64), first_start, offsets_from(sizes), farthest - last_duration


def _table(
    mass: Floats,
    last: Longs,
    offsets: Longs,
    first_start: Floats,
    gap: Floats,
    steps: Floats,
    notes: pl.Series,
) -> tuple[pl.DataFrame, Ints]:
    """The rows of the result, and the part of each: 2g for group g's start, and 2g + 1 for its duration."""
    part, failed = part_of_each(offsets), notes.is_not_null().to_numpy()
    shown = (mass > 0) & ~failed[part]
    shown[offsets[:-1][failed]] = True
    point = np.flatnonzero(shown)
    part, last = part[point], last[point]
    is_duration, step = part % 2 == 1, steps[part // 2]
    zero = offsets[part] - np.where(is_duration, 0, first_start[part // 2])
    open_ended = last == offsets[part + 1] - 1
    first = point - zero + np.where(is_duration & open_ended, gap[part // 2], 0)
    table = pl.DataFrame(
        {
            "lower": (first - ~is_duration) * step,
            "upper": np.where(open_ended, np.inf, (last - zero) * step),
            "lower_closed": is_duration,
            "upper_closed": ~open_ended,
            "mass": mass[point],
            "survival": survival_after(offsets, mass)[point],
            "step": step,
        }
    ).select(
        pl.Series("distribution", ["start", "duration"]).gather(part % 2),
        pl.when(pl.Series(~failed[part])).then(pl.all()),
    )
    return table, part
