"""The parts of the NPMLE that the papers print: `shares` and `multipliers`."""

from __future__ import annotations

from typing import Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import Column, Columns, IntervalOptions
from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.core.errors import InputError, counted, warn
from icpolars.curves.estimate import as_column
from icpolars.curves.weighting import Weighted
from icpolars.intervals.spans import Spans
from icpolars.intervals.turnbull import BOUNDS
from icpolars.kernels.npmle.likelihood import cover_sums, span_sums
from icpolars.kernels.types import Floats, Ints, Longs

_MOST_CELLS = 300_000_000
_SHARES = {"index": pl.Int64, **BOUNDS, "share": pl.Float64}
_NUMBERS = ("mass", "derivative", "multiplier")


def _places(spans: Spans, offsets: Longs) -> tuple[Ints, Ints]:
    """The first and last interval of each span, among those of all groups."""
    base = offsets[spans.group].astype(np.int32)
    return base + spans.first, base + spans.last


def _derivatives(spans: Spans, offsets: Longs, mass: Floats) -> Floats:
    """For each Turnbull interval, the sum of weight over chance among the spans that hold it."""
    first, last = _places(spans, offsets)
    chance = span_sums(first, last, mass)
    # A curve with no estimate may leave a span without mass, which must not spoil the sums of later curves.
    pull = np.divide(spans.weight, chance, out=np.zeros(len(chance)), where=chance > 0)
    return cover_sums(first, last, pull, len(mass))


@analysis(_SHARES, rows="input")
def shares(
    frame: pl.DataFrame,
    *,
    by: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    horizon: Column | None = None,
    weights: Column | None = None,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """Each row's chance of an event in each Turnbull interval that it holds, under the NPMLE.

    A share is the interval's mass over the mass of the row's whole interval, so a row's shares add to 1.
    Intervals without mass are left out. The table is long: at most 300,000,000 rows times columns.

    Args:
        by: The groups that get a curve each.

    Returns:
        The rows in their order, each repeated for its intervals, with `index` (as in `turnbull`), `lower`,
        `upper`, `lower_closed`, `upper_closed` and `share`. These are null, in one row, where `freq` or
        `weights` is 0, where a truncated row takes no part, and where the curve does not exist.

    Example:
        >>> table = ic.datasets.load("bcos").ic.shares().filter(left=6, right=10)
        >>> table.select("lower", "upper", pl.col("share").round(3)).rows()
        [(6.0, 7.0, 0.287), (7.0, 8.0, 0.713)]
    """
    data = Weighted.of(frame, options, over, by, entry, horizon, weights)
    mapped, curves = data.counted, data.fit()
    first, last = _places(mapped.spans, mapped.offsets)
    held, unsound = offsets_from(curves.mass > 0), offsets_from(~curves.breaks.sound)
    counts = np.where(unsound[last + 1] > unsound[first], 0, held[last + 1] - held[first])[mapped.span_of_row]
    if (size := int(counts.sum())) * (columns := frame.width + len(_SHARES)) > _MOST_CELLS:
        raise InputError(
            f"`shares` would have {size:,} rows of {columns:,} columns, and one call gives at most "
            f"{_MOST_CELLS:,} cells. Select fewer columns, or merge equal rows and count them with `freq`."
        )
    if missing := int((counts == 0).sum()):
        warn(f"`shares`: null for {counted(missing, 'row')}. {curves.notes.drop_nulls()[0]}")
    starts = offsets_from(counts)
    rows = mapped.intervals.rows.beside(frame, {"index": starts[:-1], "share": counts})
    begin, count = (rows[name].fill_null(0).to_numpy() for name in ("index", "share"))
    row = part_of_each(starts)
    span = mapped.span_of_row[row]
    point = np.flatnonzero(curves.mass > 0)[held[first][span] + np.arange(size) - starts[row]]
    found = pl.DataFrame(
        {
            "index": point - mapped.offsets[mapped.group[point]],
            **mapped.turnbull[point].to_dict(),
            "share": curves.mass[point] / span_sums(first, last, curves.mass)[span],
        }
    )
    shown = offsets_from(np.maximum(count, 1))
    own = part_of_each(shown)
    place = pl.Series(begin[own] + np.arange(len(own)) - shown[own]).set(pl.Series(count[own] == 0), None)
    return rows.drop("index", "share")[own].hstack([column.gather(place) for column in found])


@analysis(
    {"index": pl.Int64, **BOUNDS, **dict.fromkeys(_NUMBERS, pl.Float64), "note": pl.String},
    keys=("over", "by"),
)
def multipliers(
    frame: pl.DataFrame,
    *,
    by: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    horizon: Column | None = None,
    weights: Column | None = None,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """Every Turnbull interval with its mass and its Lagrange multiplier (Gentleman and Geyer, 1994).

    `derivative` is the sum, over the subjects whose rows hold the interval, of 1 over the row's chance.
    `multiplier` is the number of subjects less that. At the maximum it is 0 where there is mass, and 0 or
    more elsewhere, up to rounding. Under truncation, the same sum over the windows takes the place of the
    number of subjects.

    Args:
        by: The groups that get a curve each.

    Returns:
        A row for each interval: the keys, `index`, `lower`, `upper`, `lower_closed`, `upper_closed`, `mass`,
        `derivative`, `multiplier` and `note`.

    Example:
        >>> table = ic.datasets.load("bcos").ic.multipliers()
        >>> table.height, table.filter(pl.col("multiplier") > 1e-6).height
        (31, 19)
    """
    data = Weighted.of(frame, options, over, by, entry, horizon, weights)
    mapped, curves = data.mapped, data.fit()
    known = curves.notes.is_null().to_numpy()[mapped.group]
    mass = np.where(known, curves.mass, 0.0)
    derivative = _derivatives(mapped.spans, mapped.offsets, mass)
    if mapped.windows is None:
        level = np.add.reduceat(mapped.spans.weight, mapped.spans.offsets[:-1])[mapped.group]
    else:
        level = _derivatives(mapped.windows, mapped.offsets, mass)
    numbers = np.where(known, [mass, derivative, level - derivative], np.nan)
    columns = {
        "index": np.arange(len(mass)) - mapped.offsets[mapped.group],
        **mapped.turnbull.to_dict(),
        **{name: as_column(values) for name, values in zip(_NUMBERS, numbers, strict=True)},
        "note": curves.notes[mapped.group],
    }
    return mapped.groups.table(columns, mapped.group)
