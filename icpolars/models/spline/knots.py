"""Where the knots go."""

from __future__ import annotations

from numbers import Integral

import numpy as np
import polars as pl

from icpolars.core.arguments import Numbers
from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.kernels.types import Floats, Longs
from icpolars.models.design.model_data import ModelData
from icpolars.models.design.size import check_cells

_MOST_INNER = 20
_MOST_CELLS = 20_000_000
_BOUNDED = 0.25  # With this share of events that have a left end, the others place no inner knot.
_APART = 1e-6  # Log times closer than this are one knot.
_FEWER = "The events have too few distinct times for so many `knots`, so there are fewer: see `baseline`."


def choose_knots(data: ModelData, knots: Numbers) -> tuple[Floats, pl.Series]:
    """A row of times for each stratum, padded with infinity; and a note for each study that has too few."""
    if isinstance(knots, Integral):
        _check_count(data, int(knots))
        times = np.exp(_from_data(data, int(knots)))
    else:
        given = np.atleast_1d(np.asarray(knots, np.float64))
        if len(given) < 2 or given[0] <= 0 or not np.all(given[1:] > given[:-1] * (1 + _APART)):
            raise InputError(
                "`knots` must be a whole number of inner knots, or two or more times above 0 in increasing "
                f"order, with both ends; not {given[: _MOST_INNER + 2].tolist()}."
            )
        _check_count(data, len(given) - 2)
        times = np.tile(given, (len(data.strata), 1))
    has_events = np.logical_or.reduceat(data.intervals.right < np.inf, data.stratum_offsets[:-1])
    fewer = np.logical_or.reduceat((times[:, -1] == np.inf) & has_events, data.first_stratum[:-1])
    return times, notes_where(len(fewer), {_FEWER: fewer})


def _check_count(data: ModelData, inner: int) -> None:
    if not 0 <= inner <= _MOST_INNER:
        raise InputError(
            f"`knots` allows 0 to {_MOST_INNER} inner knots, not {inner:,}. One number is a count; to place "
            "the knots, give a list of times with both ends."
        )
    if len(data.strata) * (inner + 2) ** 2 > _MOST_CELLS:
        raise InputError(
            f"The squared numbers of knots, over all strata and studies, may be {_MOST_CELLS:,} at most. "
            "Use fewer `knots`, or fewer studies in one call."
        )
    check_cells(len(data.source), data.design.width + 3 * (inner + 2))


def _from_data(data: ModelData, inner: int) -> Floats:
    """Log times: the events' first and last ends, and between them quantiles of their midpoints."""
    times, strata = data.intervals, len(data.strata)
    seen = np.flatnonzero(times.right < np.inf)
    right, stratum = times.right[seen], data.strata.of_row[seen]
    # Nothing is known of the curve before the first visit, so a left-censored row stands at its right end.
    left = np.where(times.left[seen] > 0, times.left[seen], right)
    ends = pl.DataFrame({"stratum": np.tile(stratum, 2), "time": np.log(np.append(left, right))})
    ends = _in_order(ends, strata).filter(
        (pl.col("time").diff().fill_null(1) > _APART) | (pl.col("stratum").diff() > 0)
    )
    distinct = np.bincount(ends["stratum"].to_numpy(), minlength=strata)
    gaps = np.clip(distinct - 1, 1, inner + 1)[:, None]
    probs = np.arange(inner + 2) / gaps
    knots = _quantiles(ends.with_columns(count=1), probs)
    if inner:
        # Most left-censored rows end at the first visit, where an inner knot would crowd the first one.
        count, bounded = data.count[seen], times.left[seen] > 0
        few = np.bincount(stratum, count * bounded, strata) < _BOUNDED * np.bincount(stratum, count, strata)
        middles = pl.DataFrame({"stratum": stratum, "time": np.log(left / 2 + right / 2), "count": count})
        middles = middles.filter(bounded | few[stratum])
        usual = np.where((probs > 0) & (probs < 1), _quantiles(_in_order(middles, strata), probs), knots)
        # On a common schedule those may tie. The quantiles of the distinct ends cannot.
        apart = ((np.diff(usual, axis=1) > _APART) | (probs[:, 1:] > 1)).all(axis=1)
        knots[apart] = usual[apart]
    # Without inner knots the ends do not shape the curve, but they must differ.
    knots[:, 1] = np.where(distinct > 1, knots[:, 1], knots[:, 0] + np.log(2))
    return np.where(probs <= 1, knots, np.inf)


def _in_order(table: pl.DataFrame, strata: int) -> pl.DataFrame:
    return table.sort("stratum", "time") if strata > 1 else table.sort("time")


def _quantiles(table: pl.DataFrame, probs: Floats) -> Floats:
    """R's default quantiles of each stratum's sorted times, which come `count` times each. 0 if none."""
    if table.is_empty():
        return np.zeros(probs.shape)
    time, counted = (
        table["time"].to_numpy(),
        np.append(0, np.cumsum(table["count"].to_numpy(), dtype=np.int64)),
    )
    bounds = counted[np.searchsorted(table["stratum"].to_numpy(), np.arange(len(probs) + 1))]
    last = np.diff(bounds)[:, None] - 1
    place = np.minimum(probs, 1.0) * last
    whole = np.floor(place).astype(np.int64)

    def ranked(rank: Longs) -> Floats:
        row = np.searchsorted(counted, bounds[:-1, None] + np.minimum(rank, last), "right") - 1
        return np.where(last >= 0, time[np.clip(row, 0, len(time) - 1)], 0.0)

    return ranked(whole) + (place - whole) * (ranked(whole + 1) - ranked(whole))
