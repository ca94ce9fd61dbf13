"""The four ends of a doubly censored row, read, checked and merged."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import date

import numpy as np
import polars as pl

from icpolars.core.arguments import Column, RowOptions
from icpolars.core.columns import get_column
from icpolars.core.groups import Groups
from icpolars.core.invalid import InvalidRows
from icpolars.intervals.check import read_ends, same_time
from icpolars.intervals.clock import Clock
from icpolars.kernels.models.resample import study_keys
from icpolars.kernels.types import Bools, Floats, Ints, Longs, Words

ENDS = ("start_left", "start_right", "left", "right")
NOBODY_STARTED = "No subject started, so there are no durations."


class DoublyOptions(RowOptions, total=False):
    """What any analysis of doubly censored rows takes, beside the start's ends."""

    left: Column
    right: Column
    origin: Column | date | None


class Among(InvalidRows):
    """Passes on only the faults of some rows."""

    def __init__(self, invalid: InvalidRows, rows: Bools) -> None:
        self._invalid, self._rows = invalid, rows

    def add(self, rows: Bools | pl.Series, problem: str, shown: Iterable[pl.Series], remedy: str) -> None:
        mask = rows.fill_null(False).to_numpy() if isinstance(rows, pl.Series) else rows
        self._invalid.add(mask & self._rows, problem, shown, remedy)


def read_four_ends(
    frame: pl.DataFrame,
    start: tuple[Column, Column],
    options: DoublyOptions,
    keys: pl.DataFrame,
    invalid: InvalidRows,
    *,
    positive: bool = False,
) -> Floats:
    """A row of `ENDS` for each row of `frame`, in which `left` is never before `start_left`.

    For a subject who never started, the last three are inf whatever the frame says of a second event.
    `keys` are the columns that split the frame. With `positive`, a duration of 0 is invalid.
    """
    given = (*start, options["left"], options["right"])
    shown = [get_column(frame, column, name) for column, name in zip(given, ENDS, strict=True)]
    clock = Clock(frame, options["origin"], invalid)
    opens, closes = read_ends(clock, shown[:2], ("start_left", "start_right"), invalid)
    started = closes < np.inf
    left, right = read_ends(clock, shown[2:], ("left", "right"), Among(invalid, started))
    left, right = np.where(started, left, np.inf), np.where(started, right, np.inf)

    unbounded = opens == -np.inf
    if unbounded.any():
        group = Groups.of(keys, frame.height).of_row
        negative = np.bincount(group, ((opens < 0) & ~unbounded) | (closes < 0)) > 0
        invalid.add(
            unbounded & (negative[group] | (closes == 0)),
            "`start_left` is missing, on a clock that does not begin at 0",
            shown[:2],
            "Give the earliest time at which the first event can have happened.",
        )
        opens = np.where(unbounded, 0.0, opens)

    right = np.where(same_time(right, opens), opens, np.where(same_time(right, closes), closes, right))
    left = np.where(same_time(left, opens), opens, np.where(same_time(left, right), right, left))
    invalid.add(
        (right < opens) | ((right == opens) & (opens < closes)),
        "the second event lies wholly before the first",
        shown,
        "All four ends are on one clock: `left` and `right` are not counted from the start.",
    )
    if positive:
        invalid.add(
            right == opens,
            "the duration is exactly 0",
            shown,
            "This model needs durations above 0: give the windows in which the two events fell.",
        )
    return np.column_stack([opens, closes, np.maximum(left, opens), right]) + 0.0  # Turns -0.0 into 0.0.


def trimmed(ends: Floats) -> Floats:
    """The ends with no start later than the second event can have been."""
    ends = ends.copy()
    ends[:, 1] = np.minimum(ends[:, 1], ends[:, 3])
    return ends


def merge_rows(group: Ints, values: Floats, weight: Floats) -> tuple[Ints, Floats, Floats]:
    """The distinct rows of each group, sorted, so that row order and `freq` leave no trace."""
    names = [f"value_{place}" for place in range(values.shape[1])]
    merged = (
        pl.DataFrame({"group": group, **dict(zip(names, values.T, strict=True)), "weight": weight})
        .group_by("group", *names)
        .agg(pl.col("weight").sum())
        .sort("group", *names)
    )
    return (
        merged["group"].to_numpy(writable=True),
        merged[names].to_numpy(order="c", writable=True),
        merged["weight"].to_numpy(writable=True),
    )


def random_keys(seed: int, offsets: Longs, ends: Floats, weight: Floats) -> Words:
    """For each study, a fingerprint of the seed and its merged rows."""
    return study_keys(int(seed), 5 * offsets, np.column_stack([ends[:, :4], weight]).view(np.int64).ravel())


def largest_in(group: Ints, values: Floats, groups: int) -> Floats:
    """The largest finite value in each group, or -inf."""
    largest = np.full(groups, -np.inf)
    np.maximum.at(largest, group, np.where(np.isfinite(values), values, -np.inf))
    return largest


def longest_durations(ends: Floats) -> Floats:
    """For each row, the longest duration that its finite ends speak of; inf if it never started."""
    return np.where(ends[:, 3] < np.inf, ends[:, 3], ends[:, 2]) - ends[:, 0]
