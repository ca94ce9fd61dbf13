"""The restricted mean survival time: `rmst`."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import Column, Columns, Fraction, IntervalOptions, Positive, Whole
from icpolars.curves.borrowed import Borrowed
from icpolars.curves.estimate import Estimate, Questions, Within, beyond
from icpolars.curves.limits import CONFIDENCE, Limits
from icpolars.curves.resampling import RESAMPLES, Resamples
from icpolars.kernels.curves.read import AREA, CUT
from icpolars.kernels.types import Bools, Floats

_NUMBERS = ("tau", "rmst", "rmst_min", "rmst_max", "std_error", "conf_low", "conf_high")


def ramp_of(cuts: Floats, weights: Floats) -> Floats:
    """The integral over time of a weight that is `weights[k]` up to `cuts[k]`, and 0 after the last."""
    return np.stack([cuts, weights, np.cumsum(weights * np.diff(cuts, prepend=0.0))])


def ramp_at(ramp: Floats, times: Floats) -> Floats:
    """That integral from 0 to each time."""
    times = np.minimum(times, ramp[CUT, -1])
    cut, slope, level = ramp[:, np.searchsorted(ramp[CUT, :-1], times)]
    return np.add(level - slope * cut, slope * times)


def areas(groups: int, within: Within, cuts: Floats, weights: Floats) -> Questions:
    """For each curve, the integral of survival times a weight that is `weights[k]` up to `cuts[k]`."""
    return replace(Questions.for_each(groups, AREA, within, cuts[-1]), ramp=ramp_of(cuts, weights))


def missing_areas(estimate: Estimate, questions: Questions) -> tuple[Bools, pl.Series]:
    """Which curves are estimates up to tau, and for each curve why it has no area, or null."""
    breaks, tau = estimate.curves.breaks, questions.values
    horizon = estimate.window[1]
    unseen = beyond(tau, horizon)
    known = (breaks.start == -np.inf) & ~beyond(tau, breaks.end) & ~unseen
    facts = pl.DataFrame(
        {
            "horizon": horizon,
            "unseen": unseen,
            "end": estimate.follow_up,
            "short": beyond(tau, estimate.follow_up),
            "unbounded": ~np.isfinite(estimate.read(questions)[0]),
        }
    )
    late = pl.format(
        "`tau` is beyond the last `horizon` at {}, after which no event could be seen. Lower `tau` to that.",
        "horizon",
    )
    short = pl.format(
        "`tau` is beyond the end of follow-up at {}, after which the curve is unknown. Lower `tau` to that.",
        "end",
    )
    unbounded = pl.lit("The first interval has no lower end, so its mean is unknown. Use within='right'.")
    return known, facts.select(
        note=pl.when("unseen").then(late).when("short").then(short).when("unbounded").then(unbounded)
    ).to_series()


@analysis({**dict.fromkeys(_NUMBERS, pl.Float64), "note": pl.String}, keys=("over", "by"), rows="one")
def rmst(
    frame: pl.DataFrame,
    *,
    tau: Positive,
    by: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    horizon: Column | None = None,
    weights: Column | None = None,
    within: Within = "right",
    se: Literal["auto", "bootstrap", "greenwood"] | None = "auto",
    resamples: Resamples = RESAMPLES,
    confidence: Fraction = CONFIDENCE,
    seed: Whole = 0,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """The restricted mean survival time: the mean of the lesser of the event time and `tau`.

    It is the area under the curve from 0 to `tau`. A curve is never extrapolated: if `tau` is beyond
    its follow-up, it has only `rmst_min`, `rmst_max` and a `note`.

    A truncated curve is conditional on an event after its own first `entry` and by its own last `horizon`,
    so all the time before that entry counts as survived, and means with different windows cannot be
    compared. A `tau` beyond that horizon gives nulls and a `note`.

    Args:
        tau: The time at which the mean is restricted.
        by: The groups that get a curve each.
        weights: As in `survival`.
        within: As in `survival`. `"right"` gives `rmst_max`; `"linear"` is usually nearer the truth.
        se: As in `survival`. Greenwood's limits are symmetric about `rmst`, up to `tau`.
        resamples: As in `survival`.

    Returns:
        A row for each curve: the keys, `tau`, `rmst`, its range `rmst_min` and `rmst_max`, `std_error`,
        `conf_low`, `conf_high` and `note`.

    Example:
        >>> means = ic.datasets.load("bcos").ic.rmst(tau=36, by="treatment")
        >>> means["rmst"].round(1).to_list()
        [28.2, 23.3]
    """
    limits = Limits(se, confidence, resamples, seed)
    estimate = Estimate.of(frame, options, over, by, entry, horizon, weights)
    questions = areas(len(estimate), within, np.array([float(tau)]), np.ones(1))
    known, reasons = missing_areas(estimate, questions)
    answered = known & reasons.is_null().to_numpy()
    (error, low, high), notes = limits.find(estimate, questions, answered)
    value, least, most = np.where(known, estimate.read(questions), np.nan)
    low, high = np.maximum(low, estimate.mapped.floor), np.minimum(high, tau)
    notes = notes.fill_null(Borrowed.of(estimate).between(questions.group, estimate.origin, questions.values))
    numbers = (questions.values, np.where(answered, value, np.nan), least, most, error, low, high)
    return estimate.table(
        questions.group, dict(zip(_NUMBERS, numbers, strict=True)), reasons.fill_null(notes)
    )
