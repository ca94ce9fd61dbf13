"""The interval map as tables: `turnbull` and `interval_map`."""

from __future__ import annotations

from typing import Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import Column, Columns, IntervalOptions
from icpolars.core.columns import get_columns
from icpolars.intervals.check import check_intervals
from icpolars.intervals.map import IntervalMap, map_informative

BOUNDS = {"lower": pl.Float64, "upper": pl.Float64, "lower_closed": pl.Boolean, "upper_closed": pl.Boolean}


def map_curves(
    frame: pl.DataFrame,
    options: IntervalOptions,
    over: Columns | None,
    by: Columns | None,
    entry: Column | None = None,
    horizon: Column | None = None,
) -> IntervalMap:
    """Check the frame and map it, with a group for each curve."""
    keys = get_columns(frame, over=over, by=by)
    intervals = check_intervals(frame, options, entry=entry, horizon=horizon)
    return map_informative(intervals, intervals.rows.group(keys))


@analysis({"index": pl.Int64, **BOUNDS}, keys=("over", "by"))
def turnbull(
    frame: pl.DataFrame,
    *,
    by: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    horizon: Column | None = None,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """The innermost intervals: the only places where the NPMLE can put mass (Turnbull, 1976).

    Args:
        by: The groups that get a set of intervals each.

    Returns:
        A row for each interval: the keys, `index` (from 0 in each group), `lower`, `upper`,
        `lower_closed` and `upper_closed`.

    Example:
        >>> ic.datasets.load("bcos").ic.turnbull().height
        31
    """
    mapped = map_curves(frame, options, over, by, entry, horizon)
    index = np.arange(mapped.turnbull.height) - mapped.offsets[mapped.group]
    return mapped.groups.table({"index": index, **mapped.turnbull.to_dict()}, mapped.group)


@analysis({"first_index": pl.Int64, "last_index": pl.Int64}, rows="input")
def interval_map(
    frame: pl.DataFrame,
    *,
    by: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    horizon: Column | None = None,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """Each row with the first and last Turnbull interval that it holds.

    Args:
        by: The groups that get a set of intervals each.

    Returns:
        The rows in their order, with `first_index` and `last_index`, both inclusive, which refer to
        `index` in `turnbull`. They are null where `freq` is 0, and under truncation where the
        interval is the whole of (entry, horizon], since such a row takes no part.

    Example:
        >>> ic.datasets.load("bcos").ic.interval_map().row(1)
        (6.0, 10.0, 'Rad', 1, 3)
    """
    mapped = map_curves(frame, options, over, by, entry, horizon)
    first, last = (
        ends.astype(np.int64)[mapped.span_of_row] for ends in (mapped.spans.first, mapped.spans.last)
    )
    return mapped.intervals.rows.beside(frame, {"first_index": first, "last_index": last})
