"""The smoothed hazard and density: `hazard`."""

from __future__ import annotations

from typing import Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import Column, Columns, IntervalOptions, Numbers, Positive
from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.core.notes import notes_where
from icpolars.core.threads import run_tasks
from icpolars.curves.estimate import Estimate, Questions, beyond
from icpolars.kernels.curves.read import AFTER, BEFORE, LOWER, SURVIVAL, UPPER
from icpolars.kernels.curves.respread import ROUNDS, respread
from icpolars.kernels.curves.smooth import CELLS, smooth
from icpolars.kernels.types import Bools, Floats, Ints, Longs

_NUMBERS = ("time", "hazard", "density", "bandwidth")
_GRID = 101
_CELLS_IN_A_BANDWIDTH, _MOST_CELLS = 24, 100_000
_NORMAL_REFERENCE = 2.34  # Silverman's (1986) constant for the Epanechnikov kernel.


@analysis({**dict.fromkeys(_NUMBERS, pl.Float64), "note": pl.String}, keys=("over", "by"))
def hazard(
    frame: pl.DataFrame,
    *,
    times: Numbers | None = None,
    by: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    horizon: Column | None = None,
    weights: Column | None = None,
    bandwidth: Positive | None = None,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """The hazard and the density, smoothed from the NPMLE with an Epanechnikov kernel.

    The fit is locally linear, which corrects it at the start and the end of follow-up (Nielsen and
    Tanggaard, 2001). Neither is ever negative. The NPMLE heaps mass on visit days, so each event is then
    spread over its own interval by the smoothed hazard, and smoothed again.
    With right-censored rows, follow-up ends where the curve's last interval starts.
    Under truncation, both are conditional on an event after the curve's first `entry` and by its last
    `horizon`, so the hazard climbs towards that horizon.

    Args:
        times: The times, for every curve. By default, 101 across each curve's follow-up.
        by: The groups that get a curve each.
        weights: Sampling weights, such as inverse probabilities.
        bandwidth: The kernel's half-width, in units of time. By default, Silverman's rule on each curve's
            events, but at least twice the usual distance between its steps, so that visits leave no ripple.

    Returns:
        A row for each time: the keys, `time`, `hazard`, `density`, `bandwidth` and `note`.

    Example:
        >>> table = ic.datasets.load("bcos").ic.hazard(times=20, by="treatment")
        >>> table["hazard"].round(2).to_list()
        [0.01, 0.06]
    """
    estimate = Estimate.of(frame, options, over, by, entry, horizon, weights)
    return estimate.table(*smoothed(estimate, times, bandwidth))


def smoothed(
    estimate: Estimate, times: Numbers | None, bandwidth: float | None
) -> tuple[Ints, dict[str, Floats], pl.Series]:
    """The group, the numbers and the note of each row."""
    (start, end), counts = estimate.extent, estimate.mapped.censoring_counts()
    # The last step holds everyone still censored, even if a single row's right end happens to close it.
    swollen = (counts["n_right"] > 0) & (np.diff(estimate.offsets) > 1)
    end = np.where(swollen, np.minimum(end, estimate.steps[estimate.offsets[1:] - 1, LOWER]), end)
    spanned = beyond(end, start)
    if times is None:
        questions = Questions.for_each(len(estimate), SURVIVAL, "linear", np.linspace(0, 1, _GRID))
        questions = questions[spanned[questions.group] | (questions.values == 0)]
        group, share = questions.group, questions.values
        with np.errstate(invalid="ignore"):
            time = (1 - share) * start[group] + share * end[group]
    else:
        questions = Questions.for_each(len(estimate), SURVIVAL, "linear", times)
        group, time = questions.group, questions.values
    widths = (
        _default_bandwidths(estimate, start, end)
        if bandwidth is None
        else np.full(len(end), float(bandwidth))
    )
    inside = spanned[group] & ~beyond(start[group], time) & ~beyond(time, end[group])
    found = np.empty((inside.sum(), 2))
    spans = np.column_stack([start, end, widths])
    censored = spanned & (counts["n_left"] + counts["n_interval"] > 0)
    arguments = (*_steps_to_smooth(estimate, spans, censored), group[inside], time[inside], spans)
    run_tasks(smooth, np.full(len(found), CELLS // 8), *arguments, found, label="Smoothing")
    rates = np.full((len(time), 2), np.nan)
    rates[inside] = found
    reasons = {
        "Follow-up has no length, so there is nothing to smooth.": ~spanned[group],
        "Some times are outside follow-up, where the hazard is unknown.": ~inside,
        "`bandwidth` is too small to tell times apart: raise it.": ~np.isfinite(rates).all(axis=1),
    }
    numbers = (time, *rates.T, np.where(spanned, widths, np.nan)[group])
    return group, dict(zip(_NUMBERS, numbers, strict=True)), notes_where(len(time), reasons)


def _steps_to_smooth(estimate: Estimate, spans: Floats, censored: Bools) -> tuple[Longs, Floats]:
    """Offsets and steps. The NPMLE heaps mass on visit days, which would bias the ends of follow-up."""
    start, end, widths = spans.T
    with np.errstate(all="ignore"):
        cells = np.ceil(_CELLS_IN_A_BANDWIDTH * np.maximum((end / 2 - start / 2) / (widths / 2), 2))
    chosen = censored & (cells <= _MOST_CELLS)
    chosen &= (estimate.steps[estimate.offsets[:-1], LOWER] >= start) & (estimate.window[1] == np.inf)
    if not chosen.any():
        return estimate.offsets, estimate.steps
    offsets = offsets_from(np.where(chosen, cells + 1, np.diff(estimate.offsets)).astype(np.int64))
    steps = np.empty((offsets[-1], estimate.steps.shape[1]))
    steps[~chosen[part_of_each(offsets)]] = estimate.steps[~chosen[estimate.group]]
    groups = np.flatnonzero(chosen)
    costs = ROUNDS * (np.diff(estimate.weighted[0]) + _CELLS_IN_A_BANDWIDTH * cells)[groups]
    old = (estimate.weighted, estimate.offsets, estimate.steps)
    run_tasks(respread, costs, groups, *old, spans, offsets, steps, label="Smoothing")
    return offsets, steps


def _default_bandwidths(estimate: Estimate, start: Floats, end: Floats) -> Floats:
    steps, group, groups = estimate.steps, estimate.group, len(estimate)
    with np.errstate(all="ignore"):
        # As shares of follow-up, so that no square overflows.
        half = end / 2 - start / 2
        lower, upper = ((steps[:, side] / 2 - start[group] / 2) / half[group] for side in (LOWER, UPPER))
        inside = (lower >= 0) & (upper <= 1)
        group, lower, upper = group[inside], lower[inside], upper[inside]
        mass, middle = (steps[:, BEFORE] - steps[:, AFTER])[inside], (lower + upper) / 2
        failed = np.bincount(group, mass, groups)

        def mean(values: Floats) -> Floats:
            return np.divide(np.bincount(group, mass * values, groups), failed)

        spread = np.sqrt(mean((middle - mean(middle)[group]) ** 2 + (upper - lower) ** 2 / 12))
        spacing = mean(np.where(np.diff(group, prepend=-1) > 0, middle, np.diff(middle, prepend=0)))
        spacing = np.fmax(spacing, _visit_gaps(estimate, start) / half)
        share = np.maximum(_NORMAL_REFERENCE * spread * (estimate.subjects * failed) ** -0.2, 2 * spacing)
        return np.where(share > 0, np.minimum(share, 1), 1) * 2 * half


def _visit_gaps(estimate: Estimate, start: Floats) -> Floats:
    """Half the lesser of the wait for the first step and the mean interval between visits; NaN with none.

    In a large trial the steps crowd on visit days, so the distances between them hide the gaps.
    """
    offsets, _, ends, weight, *_ = estimate.sample
    between = (ends[:, LOWER] > start[part_of_each(offsets)]) & (ends[:, UPPER] < np.inf)
    share = weight * between / np.repeat(np.add.reduceat(weight * between, offsets[:-1]), np.diff(offsets))
    widths = np.where(between, ends[:, UPPER] / 2 - ends[:, LOWER] / 2, 0.0)
    wait = estimate.steps[estimate.offsets[:-1], UPPER] / 2 - start / 2
    return np.minimum(wait, np.add.reduceat(share * widths, offsets[:-1]))
