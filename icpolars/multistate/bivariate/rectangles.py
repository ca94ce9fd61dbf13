"""Each subject's two intervals as a rectangle: read, checked, merged, and mapped to whole numbers."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date
from typing import Literal, cast

import numpy as np
import polars as pl

from icpolars.core.arguments import Column, Columns, IntervalOptions, RowOptions
from icpolars.core.columns import get_column, get_columns
from icpolars.core.errors import InputError
from icpolars.core.groups import Groups
from icpolars.core.invalid import InvalidRows
from icpolars.intervals.check import check_intervals, read_ends
from icpolars.intervals.clock import Clock
from icpolars.intervals.endpoints import locate
from icpolars.kernels.intervals.ends import LEFT_CLOSED, RIGHT_CLOSED
from icpolars.kernels.types import Bools, Floats, Ints, Longs

MOST_RECTANGLES = 5_000
_ENDS = ("left", "right", "left_2", "right_2")


class BivariateOptions(RowOptions, total=False):
    """What any analysis of two intervals takes, beside the second's ends."""

    left: Column
    right: Column
    closed: Literal["right", "left", "both", "none"]
    origin: Column | date | None


@dataclass(frozen=True)
class Sample:
    """The distinct rectangles of each group, sorted. The arrays have a column for each of the four ends.

    Attributes:
        groups: The groups.
        offsets: Where each group's rectangles start.
        ends: The times. A left-censored interval starts at 0, or at -inf where times can be 0 or below.
        closed: Whether each belongs to its interval.
        sides: The first and last Turnbull interval of each margin that it holds, from 0 within the group.
        weight: The subjects in each rectangle.
    """

    groups: Groups
    offsets: Longs
    ends: Floats
    closed: Bools
    sides: Ints
    weight: Floats


def read_rectangles(
    frame: pl.DataFrame,
    second: tuple[Column, Column],
    options: BivariateOptions,
    over: Columns | None,
    by: Columns | None,
) -> Sample:
    keys, invalid = get_columns(frame, over=over, by=by), InvalidRows()
    shown = [get_column(frame, column, name) for column, name in zip(second, _ENDS[2:], strict=True)]
    left_2, right_2 = read_ends(
        Clock(frame, options["origin"], invalid), shown, ("left_2", "right_2"), invalid
    )
    invalid.add(
        (left_2 == right_2) & (options["closed"] == "none"),
        "the second interval is empty, with equal ends that are both open",
        shown,
        "Close an end to make it an exact time.",
    )
    first = check_intervals(
        frame, cast(IntervalOptions, {**options, "left_closed": None, "right_closed": None}), invalid
    )
    rows, groups = first.rows, first.rows.group(keys)
    times = first.left, first.right, rows.take(left_2), rows.take(right_2)
    columns = {"group": groups.of_row, **{name: end + 0.0 for name, end in zip(_ENDS, times, strict=True)}}
    merged = pl.DataFrame({**columns, "weight": rows.weight}).group_by(*columns).sum().sort(*columns)
    group, ends = merged["group"].to_numpy(), merged[list(_ENDS)].to_numpy(order="c", writable=True)
    offsets = np.searchsorted(group, np.arange(len(groups) + 1))
    if (most := np.diff(offsets).max()) > MOST_RECTANGLES:
        raise InputError(
            f"The bivariate NPMLE takes at most {MOST_RECTANGLES:,} distinct rectangles in a group, and one "
            f"has {most:,}. Round `left` down and `right` up, and the second interval likewise, so that more "
            "subjects share one."
        )
    margins = [_map_margin(group, offsets, ends[:, at : at + 2], cast(int, first.closure)) for at in (0, 2)]
    ends, closed, sides = (np.hstack(parts) for parts in zip(*margins, strict=True))
    order = np.lexsort((sides[:, 0], group))
    return Sample(
        groups, offsets, ends[order], closed[order], sides[order], merged["weight"].to_numpy()[order]
    )


def _map_margin(group: Ints, offsets: Longs, ends: Floats, closure: int) -> tuple[Floats, Bools, Ints]:
    """Two rectangles meet if their spans of Turnbull intervals do, so the spans can stand for them."""
    left, right = np.ascontiguousarray(ends.T)
    located = locate(group, len(offsets) - 1, left, right, closure, None, None)
    first, beyond = located.passed
    base = np.minimum.reduceat(first, offsets[:-1])[group]
    signed = np.logical_or.reduceat(((left < 0) & (left > -np.inf)) | (right <= 0), offsets[:-1])[group]
    closed = np.isfinite(ends) & (
        (left == right)[:, None] | (closure & np.array([LEFT_CLOSED, RIGHT_CLOSED]) > 0)
    )
    shown = np.column_stack([np.where(signed, left, np.maximum(left, 0.0)), right])
    return shown, closed, np.column_stack([first - base, beyond - 1 - base])
