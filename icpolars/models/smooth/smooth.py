"""Smooth survival, density and hazard: `smooth`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import Schema, analysis
from icpolars.core.arguments import (
    Column,
    Columns,
    Fraction,
    IntervalOptions,
    NonNegative,
    Numbers,
    Positive,
    Whole,
)
from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.core.progress import Progress, showing_progress
from icpolars.curves.estimate import Estimate, Questions, as_column, beyond
from icpolars.curves.limits import CONFIDENCE, Limits, has_likelihood_limits
from icpolars.curves.resampling import RESAMPLES, Resamples, Tally, too_few
from icpolars.kernels.curves.draw_counts import draw_counts
from icpolars.kernels.curves.draws import fingerprints
from icpolars.kernels.curves.read import SURVIVAL
from icpolars.kernels.types import Floats, Ints
from icpolars.models.smooth.data import SmoothData
from icpolars.models.smooth.smoothers import ByKernel, ByLogspline, Smoother

Method = Literal["logspline", "kernel"]
Boundary = Literal["reflect", "none"]

_NUMBERS = ("time", "survival", "density", "hazard", "conf_low", "conf_high")
_COLUMNS: Schema = {
    **dict.fromkeys(_NUMBERS, pl.Float64),
    "knots": pl.List(pl.Float64),
    "bandwidth": pl.Float64,
    "note": pl.String,
}
_GRID = 101
_ROWS_IN_A_BATCH = 200_000
_MOST_DRAWS = 10**9


@dataclass(frozen=True)
class Smoothing:
    """How curves are to be smoothed: the arguments of those names."""

    method: Method
    knots: Numbers | None
    penalty: float | None
    bandwidth: float | None
    boundary: Boundary

    def __post_init__(self) -> None:
        given = {
            "logspline": {"knots": self.knots is not None, "penalty": self.penalty is not None},
            "kernel": {"bandwidth": self.bandwidth is not None, "boundary": self.boundary != "reflect"},
        }
        other = "kernel" if self.method == "logspline" else "logspline"
        for name in (name for name, stated in given[other].items() if stated):
            raise InputError(f"`{name}` belongs to method={other!r}. Set that, or leave it out.")

    def smoother(self, data: SmoothData) -> Smoother:
        if self.method == "kernel":
            return ByKernel(data, self.bandwidth, self.boundary == "reflect")
        return ByLogspline.of(data, self.knots, self.penalty)


@analysis(_COLUMNS, keys=("over", "by"))
def smooth(
    frame: pl.DataFrame,
    *,
    times: Numbers | None = None,
    by: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    horizon: Column | None = None,
    weights: Column | None = None,
    method: Method = "logspline",
    knots: Numbers | None = None,
    penalty: NonNegative | None = None,
    bandwidth: Positive | None = None,
    boundary: Boundary = "reflect",
    se: Literal["bootstrap"] | None = None,
    resamples: Resamples = RESAMPLES,
    confidence: Fraction = CONFIDENCE,
    seed: Whole = 0,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """A smooth survival curve, with its density and hazard, fitted to the intervals themselves.

    Between visits its shape comes from the smoothing, and not from the data. Nothing is given past the end
    of follow-up. A truncated curve is conditional on an event after its own first `entry` and by its own
    last `horizon`. A smooth curve has no mass at any one time, so it does not matter which ends are closed.

    Args:
        times: The times, for every curve. By default, 101 across each curve's follow-up.
        by: The groups that get a curve each.
        weights: Sampling weights, such as inverse probabilities.
        method: `"logspline"` takes the log density to be a cubic spline, in the manner of Kooperberg and
            Stone (1992). `"kernel"` smooths inside the EM algorithm, in the manner of Braun, Duchesne and
            Stafford (2005).
        knots: For logspline: the number of inner knots, or a list of times with both ends. None of them is
            deleted, unless you give a `penalty` too. By default, they start at quantiles of the events and
            are deleted one at a time.
        penalty: What each knot adds to -2 times the log-likelihood when the best set is chosen. By default,
            the logarithm of the number of subjects. A lower one keeps more knots.
        bandwidth: For the kernel: the standard deviation of the normal kernel, in units of time. By
            default, Silverman's rule on each curve's events, lowered if that would blur the curve.
        boundary: For the kernel: `"reflect"` turns mass back at time 0, and `"none"` lets it leak out, as
            R's ICE does.
        se: `"bootstrap"` gives pointwise limits for survival, from resamples of subjects. To allow for
            the bias of smoothing, they take in the NPMLE's likelihood limits. With your own `knots` they
            do not, and hold only if that spline can follow the true curve.
        resamples: The number of bootstrap samples.

    Returns:
        A row for each time: the keys, `time`, `survival`, `density`, `hazard`, the limits `conf_low` and
        `conf_high` of survival, the `knots` kept or the `bandwidth` used, and `note`.

    Example:
        >>> table = ic.datasets.load("bcos").ic.smooth(times=[12, 24, 36], knots=[0, 18.076, 60])
        >>> table["survival"].round(4).to_list()
        [0.8294, 0.6054, 0.3896]
    """
    smoothing = Smoothing(method, knots, penalty, bandwidth, boundary)
    limits = Limits(se, confidence, resamples, seed)
    estimate = Estimate.of(frame, options, over, by, entry, horizon, weights)
    group, table = smoothed(estimate, times, smoothing, limits)
    return estimate.mapped.groups.table(table, group)


def smoothed(
    estimate: Estimate, times: Numbers | None, smoothing: Smoothing, limits: Limits
) -> tuple[Ints, pl.DataFrame]:
    """The group of each row, and the table without its keys."""
    given = np.linspace(0, 1, _GRID) if times is None else times
    questions, data = Questions.for_each(len(estimate), SURVIVAL, "linear", given), SmoothData.of(estimate)
    if limits.se is not None and len(questions) * limits.resamples > _MOST_DRAWS:
        raise InputError(
            f"{len(questions):,} times on all curves by {limits.resamples:,} `resamples` are more than the "
            f"{_MOST_DRAWS:,} that one call takes. Ask for fewer."
        )
    smoother = smoothing.smoother(data)
    if times is None:
        questions = questions[data.spanned[questions.group] | (questions.values == 0)]
    group, time = questions.group, questions.values
    start, end = data.start[group], smoother.end[group]
    with np.errstate(invalid="ignore"):
        length = np.where(data.spanned, data.length, 0.0)[group]
        time = start + time * end * length if times is None else time
        inside = data.spanned[group] & ~beyond(start, time) & ~beyond(time, start + end * length)
    own, at = group[inside], np.clip(data.on_clock(group, time), 0, end)[inside]
    found, values = smoother.smooth(own, at), np.full((4, len(time)), np.nan)
    values[:2, inside] = np.clip(found.values, 0, [1, np.inf]).T  # Only rounding lies beyond.
    known = ~np.isnan(values[0])
    if limits.se is not None and known.any():
        low, high = _by_bootstrap(estimate, data, smoother, limits, group[known], at[known[inside]])
        values[2:, known] = np.minimum(low, values[0, known]), np.maximum(high, values[0, known])
        # Where visits are few, the resamples share the smoother's guess at the shape. These limits make none.
        checked = known & estimate.determined_at(group, time) & has_likelihood_limits(estimate)
        if smoothing.knots is None and checked.any():
            asked = Questions(SURVIVAL, "linear", group[checked], time[checked])
            low, high = limits.band(estimate, asked.group)(asked)
            values[2:, checked] = np.fmin(low, values[2, checked]), np.fmax(high, values[3, checked])
    with np.errstate(all="ignore"):
        survival, density = values[0], values[1] / length
        numbers = (time, survival, density, density / survival, *values[2:])
    reasons = {"Follow-up has no length, so there is nothing to smooth.": ~data.spanned[group]}
    reasons |= {reason: holds[group] for reason, holds in found.reasons.items()}
    reasons["Some times are outside follow-up, where the curve is unknown."] = ~inside
    reasons |= too_few(limits.resamples, limits.confidence, known & (limits.se is not None))
    columns = {name: as_column(column) for name, column in zip(_NUMBERS, numbers, strict=True)}
    for name in ("knots", "bandwidth"):
        unused = pl.Schema(_COLUMNS).to_frame()[name].clear(len(data))
        columns[name] = found.settings.get(name, unused)[group]
    return group, pl.DataFrame({**columns, "note": notes_where(len(time), reasons)})


def _by_bootstrap(
    estimate: Estimate, data: SmoothData, smoother: Smoother, limits: Limits, group: Ints, times: Floats
) -> Floats:
    """Two rows of percentiles. A resample without a fit counts as lying beyond both."""
    offsets, places, _, subjects, *_ = estimate.informative
    keys = fingerprints(int(limits.seed), np.zeros(len(data), np.int64), offsets, places, subjects)
    tally = Tally(np.zeros(len(times)), 1.0, limits.resamples, limits.confidence)
    size = max(_ROWS_IN_A_BATCH // (len(subjects) + len(times) + 100 * len(data)), 1)
    with Progress(limits.resamples, "Resampling") as progress:
        for done in range(0, limits.resamples, size):
            counts = np.empty((int(min(size, limits.resamples - done)), len(subjects)))
            draw_counts(keys, done, offsets, subjects, counts)
            copies = data.resampled(counts if estimate.sampling is None else counts * estimate.row_sampling)
            asked = (len(data) * np.arange(len(counts), dtype=np.int32)[:, None] + group).ravel()
            with showing_progress(False):
                drawn = smoother.roughly(copies, asked, np.tile(times, len(counts)))
            drawn = np.clip(drawn, 0, 1).reshape(len(counts), -1).T
            tally.add(drawn, np.nan_to_num(drawn, nan=0.0), np.nan_to_num(drawn, nan=1.0))
            progress.reach(done + len(counts))
    return tally.result()[1:]
