"""Limits for a quantile from those for survival: the times at which they reach its level."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.curves.estimate import Estimate, Questions
from icpolars.kernels.curves.read import LOWER, SURVIVAL, TIE
from icpolars.kernels.types import Floats, Longs

# Of the stretches between the given limits: the search's first stride, and the bracket at which it stops.
_FIRST_STRIDE, _RESOLUTION = 16, 64


def widened(
    estimate: Estimate, questions: Questions, limits: Floats, band: Callable[[Questions], Floats]
) -> Floats:
    """The quantiles' two rows of `limits`, moved out to where the two rows of `band` reach their levels.

    A band is constant between the rows' ends and never rises. Each reading of it costs a dozen fits, so the
    search strides outwards from the given limit, and then halves its bracket.
    """
    offsets, starts, middles = _stretches(estimate)
    group, level, given = questions.group.repeat(2), 1 - questions.values.repeat(2), limits.T.ravel()
    upper = np.arange(len(group)) % 2 == 1
    times, ranks = np.unique(np.concatenate([starts, given]), return_inverse=True)
    keys = part_of_each(offsets).astype(np.int64) * len(times) + ranks[: len(starts)]
    at = np.searchsorted(keys, group.astype(np.int64) * len(times) + ranks[len(starts) :])
    # The band is above the level in the stretch `above`, and has reached it in the stretch `reached`.
    above, reached = np.where(upper, at, offsets[group]) - 1, np.where(upper, offsets[group + 1], at)
    between = (at[1::2] - at[::2]).repeat(2)
    stride, close = (np.maximum(between // parts, 1) for parts in (_FIRST_STRIDE, _RESOLUTION))
    while (open_ := (reached - above > close) & ~np.isnan(given)).any():
        step = np.minimum(stride, (reached - above) // 2)
        probe = np.where(upper, above + step, reached - step)[open_]
        low, high = band(replace(questions, kind=SURVIVAL, group=group[open_], values=middles[probe]))
        down = np.where(upper[open_], high, low) <= level[open_] + TIE
        above[open_], reached[open_] = (
            np.where(down, above[open_], probe),
            np.where(down, probe, reached[open_]),
        )
        stride *= 2
    place = np.where(upper, reached, above + 1)
    found = np.where(place < offsets[group + 1], starts[np.minimum(place, len(starts) - 1)], np.inf)
    return np.stack([np.minimum(limits[0], found[::2]), np.maximum(limits[1], found[1::2])])


def _stretches(estimate: Estimate) -> tuple[Longs, Floats, Floats]:
    """The stretches between the rows' ends: where each curve's begin, and each one's start and middle."""
    offsets, _, ends, *_ = estimate.informative
    group: Longs = np.append(part_of_each(offsets).repeat(ends.shape[1] - LOWER), np.arange(len(estimate)))
    time = np.append(ends[:, LOWER:], estimate.origin)
    kept = (time >= estimate.origin[group]) & (time < np.inf)
    table = pl.DataFrame({"group": group[kept], "time": time[kept]}).unique().sort("group", "time")
    starts, offsets = table["time"].to_numpy(), offsets_from(np.bincount(table["group"].to_numpy()))
    stops = np.roll(starts, -1)
    stops[offsets[1:] - 1] = np.inf
    largest = np.finfo(float).max
    return offsets, starts, np.maximum(starts, -largest) / 2 + np.minimum(stops, largest) / 2
