"""Medians and other quantiles, with their limits: `quantiles`."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import Column, Columns, Fraction, IntervalOptions, Numbers, Whole
from icpolars.core.errors import InputError
from icpolars.curves.borrowed import Borrowed
from icpolars.curves.estimate import Estimate, Questions, Within
from icpolars.curves.limits import CONFIDENCE, Limits, Transform
from icpolars.curves.resampling import RESAMPLES, Resamples
from icpolars.kernels.curves.read import AFTER, LOWER, QUANTILE, SURVIVAL, TIE, UPPER
from icpolars.kernels.types import Floats

_NUMBERS = ("prob", "time", "time_min", "time_max", "conf_low", "conf_high")


@analysis({**dict.fromkeys(_NUMBERS, pl.Float64), "note": pl.String}, keys=("over", "by"))
def quantiles(
    frame: pl.DataFrame,
    *,
    probs: Numbers = (0.25, 0.5, 0.75),
    by: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    horizon: Column | None = None,
    weights: Column | None = None,
    within: Within = "right",
    se: Literal["auto", "bootstrap", "greenwood", "imputation"] | None = "auto",
    transform: Transform = "loglog",
    resamples: Resamples = RESAMPLES,
    confidence: Fraction = CONFIDENCE,
    seed: Whole = 0,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """The first time by which a share `prob` of subjects have had the event, with confidence limits.

    A quantile that is not reached has a null `time` and `time_max`, and `time_min` is the time that it
    is known to exceed. A limit that is not reached is null too. Neither is a fault, so neither warns.
    Under truncation, the shares are of those with an event after the curve's first `entry` and by its last
    `horizon`.

    Args:
        probs: Shares between 0 and 1. The median's is 0.5.
        by: The groups that get a curve each.
        weights: As in `survival`.
        within: As in `survival`.
        se: As in `survival`. Greenwood's and imputation's limits are where those for survival cross the
            level (Brookmeyer and Crowley, 1982).
        transform: As in `survival`.
        resamples: As in `survival`.

    Returns:
        A row for each probability: the keys, `prob`, `time`, its range `time_min` and `time_max`,
        `conf_low`, `conf_high` and `note`.

    Example:
        >>> medians = ic.datasets.load("bcos").ic.quantiles(probs=0.5, by="treatment")
        >>> medians.select("treatment", "time_min", "time_max").rows()
        [('Rad', 38.0, 40.0), ('RadChem', 19.0, 20.0)]
    """
    shares = np.atleast_1d(np.asarray(probs, np.float64))
    if not np.all((shares > 0) & (shares < 1)):
        raise InputError(
            f"`probs` must lie between 0 and 1, as 0.5 does for the median, not {shares.tolist()[:9]}."
        )
    limits = Limits(se, confidence, resamples, seed, transform)
    estimate = Estimate.of(frame, options, over, by, entry, horizon, weights)
    questions = Questions.for_each(len(estimate), QUANTILE, within, shares)
    group, breaks = questions.group, estimate.curves.breaks
    time, least, most = estimate.read(questions)
    known = (most > breaks.start[group]) & (most <= breaks.end[group])
    drawn = limits.bootstrapped(estimate)[group]
    (_, low, high), notes = limits.find(estimate, questions, known & drawn)
    if se is not None and (rest := known & ~drawn).any():
        low[rest], high[rest] = _crossings(estimate, questions[rest], limits)
    low[low < breaks.start[group]] = high[high > breaks.end[group]] = np.nan
    notes = notes.fill_null(Borrowed.of(estimate).between(group, least, most))
    numbers = (questions.values, *np.where(known, [time, least, most], np.nan), low, high)
    return estimate.table(group, dict(zip(_NUMBERS, numbers, strict=True)), notes)


def _crossings(estimate: Estimate, questions: Questions, limits: Limits) -> tuple[Floats, Floats]:
    """The first steps at which the lower and the upper limit for survival are down to each level."""
    own = np.isin(estimate.group, questions.group)
    steps, group = estimate.steps[own], estimate.group[own]
    ended = steps[:, UPPER] < np.inf
    at_ends = replace(questions, kind=SURVIVAL, group=group[ended], values=steps[ended, UPPER])
    band = np.zeros((2, len(steps)))
    if len(at_ends):
        band[:, ended] = limits.by_formula(estimate, at_ends)[1:]
    band[1, steps[:, AFTER] == 0] = np.inf  # Where the curve has fallen to 0, its upper limit is unknown.
    levels = pl.DataFrame({"group": questions.group, "level": questions.values - 1 - TIE}).with_row_index()
    found = []
    for limit, end in zip(band, (LOWER, UPPER), strict=True):
        records = pl.DataFrame({"group": group, "level": -limit, "time": steps[:, end]}).filter(
            pl.col("level") > pl.col("level").cum_max().shift(fill_value=-np.inf).over("group")
        )
        crossed = levels.sort("level").join_asof(
            records, on="level", by="group", strategy="forward", check_sortedness=False
        )
        found.append(crossed.sort("index")["time"].to_numpy())
    return found[0], found[1]
