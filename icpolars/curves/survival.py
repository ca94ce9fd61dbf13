"""Survival at given times, with its limits: `survival`."""

from __future__ import annotations

from typing import Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import Column, Columns, Fraction, IntervalOptions, Numbers, Whole
from icpolars.curves.borrowed import Borrowed
from icpolars.curves.estimate import Estimate, Questions, Within
from icpolars.curves.limits import CONFIDENCE, Limits, Se, Transform
from icpolars.curves.resampling import RESAMPLES, Resamples
from icpolars.kernels.curves.read import LOWER, SURVIVAL, UPPER

_NUMBERS = ("time", "survival", "survival_min", "survival_max", "std_error", "conf_low", "conf_high")


def at_every_step(estimate: Estimate, within: Within) -> Questions:
    """The end of each step that has one. A curve with no such step is read at its last follow-up."""
    steps = estimate.steps
    ended = steps[:, UPPER] < np.inf
    shown = ended.copy()
    shown[estimate.offsets[:-1]] = True
    times = np.where(ended, steps[:, UPPER], steps[:, LOWER])
    return Questions(SURVIVAL, within, estimate.group[shown], times[shown])


@analysis({**dict.fromkeys(_NUMBERS, pl.Float64), "note": pl.String}, keys=("over", "by"))
def survival(
    frame: pl.DataFrame,
    *,
    times: Numbers | None = None,
    by: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    horizon: Column | None = None,
    weights: Column | None = None,
    within: Within = "right",
    se: Se | None = "auto",
    transform: Transform = "loglog",
    resamples: Resamples = RESAMPLES,
    confidence: Fraction = CONFIDENCE,
    seed: Whole = 0,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """The chance that the event comes after each time, with pointwise confidence limits.

    Inside a Turnbull interval, and beyond follow-up, the NPMLE gives only a range. Bootstrap and
    likelihood limits take in that whole range. Greenwood's and imputation's limits do not, and for
    interval-censored data they are too narrow.

    A truncated curve is conditional on an event after its own first `entry` and by its own last `horizon`.
    So `survival` is 1 before that entry and 0 past that horizon, whatever it is in the population.

    Args:
        times: The times, for every curve. By default, the end of each step of each curve.
        by: The groups that get a curve each.
        weights: Sampling weights, such as inverse probabilities. Limits then come from a bootstrap of
            subjects, each with its weight.
        within: Where in its Turnbull interval a mass is put for `survival`: at the `"right"` end, at
            the `"left"` end, or spread evenly, `"linear"`.
        se: `"bootstrap"` gives percentiles of resampled curves, widened to take in the likelihood limits;
            `"greenwood"` is Kaplan-Meier's formula;
            `"imputation"` (Sun, 2001) reproduces SAS; `"likelihood"` inverts the likelihood ratio, and has
            no `std_error`; None gives no limits. `"auto"` is Greenwood for a curve with only exact and
            right-censored rows and no `horizon` or `weights`, and otherwise the bootstrap.
        transform: The scale on which Greenwood's and imputation's limits are symmetric.
        resamples: The number of bootstrap samples or imputations.

    Returns:
        A row for each time: the keys, `time`, `survival`, its range `survival_min` and `survival_max`,
        `std_error`, `conf_low`, `conf_high` and `note`.

    Example:
        >>> table = ic.datasets.load("bcos").ic.survival(times=[12, 24], by="treatment")
        >>> table["survival"].round(4).to_list()
        [0.7609, 0.7609, 0.8442, 0.442]
    """
    limits = Limits(se, confidence, resamples, seed, transform)
    estimate = Estimate.of(frame, options, over, by, entry, horizon, weights)
    if times is None:
        questions = at_every_step(estimate, within)
    else:
        questions = Questions.for_each(len(estimate), SURVIVAL, within, times)
    known = estimate.determined_at(questions.group, questions.values)
    found, notes = limits.find(estimate, questions, known)
    notes = notes.fill_null(
        Borrowed.of(estimate).between(questions.group, questions.values, questions.values)
    )
    numbers = (questions.values, *np.where(known, estimate.read(questions), np.nan), *found)
    return estimate.table(questions.group, dict(zip(_NUMBERS, numbers, strict=True)), notes)
