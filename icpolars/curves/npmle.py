"""The NPMLE as tables: `npmle` and `summary`."""

from __future__ import annotations

from typing import Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import Column, Columns, Count, IntervalOptions, Numbers, Positive
from icpolars.curves.fit_curves import TOL, Algorithm
from icpolars.curves.initial_masses import starting_masses
from icpolars.curves.weighting import Weighted
from icpolars.intervals.turnbull import BOUNDS

_SUMMARY = {
    **dict.fromkeys(("n", "n_exact", "n_left", "n_interval", "n_right"), pl.Int64),
    "loglik": pl.Float64,
    "kkt_error": pl.Float64,
    "iterations": pl.Int64,
    "converged": pl.Boolean,
    "note": pl.String,
    "events": pl.Int64,
}


@analysis({**BOUNDS, "mass": pl.Float64, "survival": pl.Float64}, keys=("over", "by"))
def npmle(
    frame: pl.DataFrame,
    *,
    by: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    horizon: Column | None = None,
    weights: Column | None = None,
    algorithm: Algorithm = "auto",
    tol: Positive = TOL,
    max_iter: Count | None = None,
    init: pl.DataFrame | Numbers | None = None,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """The nonparametric maximum likelihood estimate of the distribution (Turnbull, 1976).

    Every algorithm stops on the Kuhn-Tucker conditions over all Turnbull intervals, so a curve that
    is returned is the maximum. The estimate does not say where in an interval its mass lies.
    A truncated curve is conditional on an event after its own first `entry` and by its own last `horizon`.

    Args:
        by: The groups that get a curve each.
        algorithm: `"auto"`, the fastest, takes Newton steps on the support. The others are `"em"` (with
            Gentleman and Geyer's polishing), `"icm"`, `"emicm"`, `"support_reduction"`,
            `"vertex_exchange"`, `"intra_simplex"` and `"projected_gradient"`. They give the same rows more
            slowly, and do not allow truncation.
        tol: The largest `kkt_error` that counts as converged.
        max_iter: The most iterations. By default, a number that suits the algorithm.
        weights: Sampling weights, such as inverse probabilities. Their unit is free, and 0 leaves a row out.
        init: Starting values: a table from `npmle`, or a mass for each row of `turnbull`.

    Returns:
        A row for each interval with mass: the keys, `lower`, `upper`, `lower_closed`, `upper_closed`,
        `mass`, and `survival` just after `upper`. A curve with no answer has one row of nulls, and
        `summary` has its `note`. So has the part of a truncated curve that the data do not determine.

    Example:
        >>> curve = ic.datasets.load("bcos").ic.npmle(by="treatment")
        >>> curve.select("treatment", "lower", "upper", pl.col("mass").round(4)).row(0)
        ('Rad', 4.0, 5.0, 0.0463)
    """
    data = Weighted.of(frame, options, over, by, entry, horizon, weights)
    mapped = data.counted
    curves = data.fit(algorithm, tol, max_iter, starting_masses(init, mapped))
    failed = curves.notes.is_not_null().to_numpy()
    shown = curves.mass > 0
    if failed.any():
        sound = curves.breaks.sound
        shown &= sound
        unsound = np.flatnonzero(~sound)
        shown[unsound[np.unique(mapped.group[unsound], return_index=True)[1]]] = True
    points = np.flatnonzero(shown)
    group = (np.searchsorted(mapped.offsets, points, side="right") - 1).astype(np.int32)
    table = mapped.turnbull[points].hstack(
        [pl.Series("mass", curves.mass[points]), pl.Series("survival", curves.survival[points])]
    )
    if failed.any():
        table = table.select(pl.when(pl.Series(sound[points])).then(pl.all()), note=curves.notes[group])
    return mapped.groups.table(table, group)


@analysis(_SUMMARY, keys=("over", "by"), rows="one")
def summary(
    frame: pl.DataFrame,
    *,
    by: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    horizon: Column | None = None,
    weights: Column | None = None,
    algorithm: Algorithm = "auto",
    tol: Positive = TOL,
    max_iter: Count | None = None,
    init: pl.DataFrame | Numbers | None = None,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """The kinds of censoring in each curve, its log-likelihood, and the proof that it is the maximum.

    `kkt_error` is the largest `d_j / n - 1` over all Turnbull intervals, `d_j` being the
    log-likelihood's derivative in mass j. The maximum is at most `n * kkt_error` above `loglik`,
    converged or not. Under truncation it is the largest breach of the Kuhn-Tucker conditions of that
    likelihood: a derivative in a hazard, relative to the number at risk.

    Args:
        by: The groups that get a curve each.
        weights: Sampling weights. `loglik` then has them scaled to average 1 in each curve. The counts are
            still of subjects.
        algorithm: As in `npmle`.
        tol: The largest `kkt_error` that counts as converged.
        max_iter: As in `npmle`.
        init: As in `npmle`.

    Returns:
        A row for each curve: the keys, `n`, `n_exact`, `n_left`, `n_interval`, `n_right`, `loglik`,
        `kkt_error`, `iterations`, `converged`, `note` and `events`, the subjects who are not right-censored.

    Example:
        >>> ic.datasets.load("bcos").ic.summary().select("n", "n_right", "converged").row(0)
        (94, 38, True)
    """
    data = Weighted.of(frame, options, over, by, entry, horizon, weights)
    mapped = data.counted
    curves = data.fit(algorithm, tol, max_iter, starting_masses(init, mapped))
    counts = mapped.censoring_counts(set_aside=True)
    return mapped.groups.table(
        {
            **counts,
            "loglik": pl.Series(data.loglik(curves), nan_to_null=True),
            "kkt_error": curves.kkt_error,
            "iterations": curves.iterations,
            "converged": curves.converged,
            "note": curves.notes,
            "events": counts["n"] - counts["n_right"],
        }
    )
