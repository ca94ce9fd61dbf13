"""Where a logrank statistic comes from: `expected_events`."""

from __future__ import annotations

from typing import Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import Column, Columns, IntervalOptions, NonNegative, Positive
from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.core.errors import InputError
from icpolars.core.invalid import InvalidRows
from icpolars.curves.estimate import as_column
from icpolars.curves.fit_curves import fit_curves
from icpolars.intervals.check import check_intervals
from icpolars.intervals.map import map_intervals
from icpolars.intervals.turnbull import BOUNDS
from icpolars.kernels.npmle.likelihood import cover_sums, span_sums
from icpolars.ranks.design import Labels, names_of
from icpolars.ranks.families import OfRanks, Scores, choose_family
from icpolars.ranks.support import support_of

_MOST_ROWS = 20_000_000
_NUMBERS = ("at_risk", "events", "expected", "weight")


@analysis(
    {"level": pl.String, **BOUNDS, **dict.fromkeys(_NUMBERS, pl.Float64), "note": pl.String},
    keys=("over", "strata"),
    positional=("left", "right", "by"),
)
def expected_events(
    frame: pl.DataFrame,
    *,
    by: Column,
    scores: Scores = "sun",
    rho: NonNegative | None = None,
    gamma: NonNegative | None = None,
    tau: Positive | None = None,
    strata: Columns | None = None,
    over: Columns | None = None,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """The table behind `logrank`: each group's events and numbers at risk, interval by interval.

    Each subject is shared among the Turnbull intervals by the pooled NPMLE, as in `shares`, so the counts
    are fractions. That goes for a right-censored subject too. A group's score in `logrank` is its sum of
    `weight * (events - expected)` (Fay and Shaw, 2010, equation 6).

    Args:
        by: The groups to compare.
        scores: As in `logrank`. They set `weight` alone.
        rho: As in `logrank`.
        gamma: As in `logrank`.
        tau: As in `logrank`.
        strata: Blocks that each get an NPMLE of their own.

    Returns:
        A row for each group and each interval with mass: the keys, `level`, `lower`, `upper`,
        `lower_closed`, `upper_closed`, `at_risk` just before the interval, `events` in it, the events
        `expected` if all those at risk were alike, `weight` and `note`.

    Example:
        >>> table = ic.datasets.load("bcos").ic.expected_events(by="treatment").filter(level="Rad")
        >>> round((table["events"] - table["expected"]).sum(), 4)
        -9.1418
    """
    family, invalid = choose_family(scores, rho, gamma, tau), InvalidRows()
    if isinstance(family, OfRanks):
        raise InputError(f"scores={scores!r} come from no curve, so they have no table of expected events.")
    labels = Labels.read(frame, invalid, by, strata, over)
    intervals = check_intervals(frame, options, invalid)
    rows = intervals.rows
    mapped = map_intervals(intervals, labels.group(rows)[1])
    curves, levels = fit_curves(mapped), rows.group(labels.by.alias("by").to_frame())
    support = support_of(curves)

    # An arm is a level within a block, and has a copy of that block's points. A cell is a span within an arm.
    spans = len(support.first)
    cells, cell_of_row = np.unique(levels.of_row * np.int64(spans) + mapped.span_of_row, return_inverse=True)
    cell_level, span = np.divmod(cells, spans)
    cell_block = mapped.spans.group[span]
    arms, arm = np.unique(cell_block * np.int64(len(levels)) + cell_level, return_inverse=True)
    block, level = np.divmod(arms, len(levels))
    offsets = offsets_from(np.diff(support.points)[block])
    if offsets[-1] > _MOST_ROWS:
        raise InputError(
            f"`expected_events` would have {offsets[-1]:,} rows, one for each group and interval, and one "
            f"call gives at most {_MOST_ROWS:,}. Use fewer groups, or fewer studies at a time."
        )
    own = part_of_each(offsets)
    point = support.points[block[own]] + np.arange(len(own)) - offsets[own]
    first, last = ((offsets[arm] + end[span]).astype(np.int32) for end in (support.first, support.last))
    mass = support.mass[point]
    pull = np.bincount(cell_of_row, rows.weight) / span_sums(first, last, mass)
    held = cover_sums(first, last, np.ones(len(first)), len(own)) > 0  # Elsewhere rounding would stand for 0.
    events = np.where(held, mass * cover_sums(first, last, pull, len(own)), 0.0)
    at_risk = span_sums(np.arange(len(own), dtype=np.int32), (offsets[own + 1] - 1).astype(np.int32), events)
    expected = at_risk * mass / (mass + support.survival[point])

    group = block[own].astype(np.int32)
    numbers = [at_risk, events, expected, family.on(curves).weights(support)[point]]
    known = np.where(curves.converged[group], numbers, np.nan)
    columns = {
        "level": names_of(levels.keys.to_series())[level[own]],
        **mapped.turnbull[np.flatnonzero(curves.mass > 0)[point]].to_dict(),
        **{name: as_column(values) for name, values in zip(_NUMBERS, known, strict=True)},
        "note": curves.notes[group],
    }
    return mapped.groups.table(columns, group)
