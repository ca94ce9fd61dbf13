"""Regression on the cumulative incidence of competing causes: `fine_gray`."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import model
from icpolars.core.arguments import Column, Columns, Formula, Fraction, IntervalOptions, Numbers, Whole
from icpolars.core.arrays import frozen
from icpolars.core.errors import InputError
from icpolars.core.invalid import InvalidRows
from icpolars.models.design.model_data import ModelData, prepare, take_intervals
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.fitting.tables import COEFFICIENTS, LIMITS, RATIOS, SUMMARY, ratio_table
from icpolars.multistate.competing.baselines import spline_baselines, step_baselines
from icpolars.multistate.competing.causes import Causes, read_causes
from icpolars.multistate.competing.fine_gray_fit import FineGrayFit
from icpolars.multistate.competing.fitted_curves import FittedCurves
from icpolars.multistate.competing.problem import fit_causes

_CAUSE = {"cause": pl.String}
_TABLES = {
    "coefficients": {**_CAUSE, **COEFFICIENTS},
    "summary": SUMMARY,
    "ratios": {**_CAUSE, **RATIOS},
    "covariance": {
        **dict.fromkeys(("cause_1", "term_1", "cause_2", "term_2"), pl.String),
        "covariance": pl.Float64,
    },
    "baseline": {
        **_CAUSE,
        "stratum": pl.String,
        **dict.fromkeys(("time", "incidence", "std_error"), pl.Float64),
        **LIMITS,
    },
}
# Each scale's title and effect.
_SCALES = {
    "hazard": ("Fine and Gray's model of cumulative incidence", "subdistribution hazard ratio"),
    "odds": ("Proportional odds model of cumulative incidence", "odds ratio"),
}


@model(_TABLES)
def fine_gray(
    frame: pl.DataFrame,
    formula: Formula = "1",
    *,
    cause: Column = "cause",
    scale: Literal["hazard", "odds"] = "hazard",
    baseline: Literal["spline", "nonparametric"] = "spline",
    knots: Whole | Numbers | None = None,
    strata: Columns | None = None,
    over: Columns | None = None,
    cluster: Columns | None = None,
    confidence: Fraction = 0.95,
    **options: Unpack[IntervalOptions],
) -> FineGrayFit:
    """Fine and Gray's regression on the cumulative incidence of every competing cause, by maximum likelihood.

    All causes are fitted together, each with its own coefficients and baseline (Bakoyannis, Yu and
    Yiannoutsos, 2017), and their incidences add up to at most 1 for every fitted row. A positive
    coefficient means a higher incidence of that cause.

    Args:
        formula: A right-hand side such as `"arm * age"`, or a list of columns.
        cause: The cause of each event: any labels, with null or 0 for none. A row with a `right` and no
            cause is an event of unknown cause.
        scale: What is proportional: subdistribution `"hazard"`s, or the `"odds"` of each cause.
        baseline: `"spline"` is a rising spline in log time. `"nonparametric"` is a step function, with at
            most 600 steps in a study.
        knots: The spline's number of inner knots, which lie at quantiles of each cause's right ends; by
            default it grows with the cube root of that cause's events. Or a list of times with both ends. A
            list that starts at 0 gives a spline in time itself.
        strata: Blocks with baselines of their own.
        cluster: Columns that mark dependent rows, for robust standard errors.

    Returns:
        A `Fit`. Its `coefficients` start with `cause`, its `predict` gives each cause's `incidence`, and its
        `baseline` has the incidence at each knot for a subject whose terms are all 0.

    Example:
        >>> trial = ic.simulate(200, seed=1).with_columns(
        ...     cause=pl.when(pl.col("right").is_finite()).then(1 + pl.row_index() % 3 // 2)
        ... )
        >>> trial.ic.fine_gray("arm").coefficients["cause"].to_list()
        ['1', '2']
    """
    stepped = baseline == "nonparametric"
    if stepped and knots is not None:
        raise InputError("`knots` needs baseline='spline'.")
    invalid = InvalidRows()
    read = read_causes(frame, cause, options, invalid)
    data = prepare(
        frame, formula, options, over=over, strata=strata, cluster=cluster, positive=True, invalid=invalid
    )
    data = _in_fixed_order(data, read["label"])
    causes = Causes.of(read[data.source], data.studies.of_row, data.intervals.right < np.inf)
    baselines = step_baselines(data, causes) if stepped else spline_baselines(data, causes, knots)
    estimates, slots = fit_causes(data, causes, baselines, scale == "odds")
    curves, (title, effect) = (
        FittedCurves(estimates, causes, baselines, slots, scale == "odds"),
        _SCALES[scale],
    )
    doubts = causes.notes.set(pl.Series(causes.counts == 0), None)
    tables = {
        **_term_tables(estimates, confidence, effect),
        "summary": estimates.summary(doubts, data.thin_strata, data.lone_strata),
        "baseline": curves.baseline(confidence),
    }
    return FineGrayFit(
        data,
        tables,
        title=title,
        effect=effect,
        confidence=confidence,
        predictor=curves,
        family=(f"fine_gray {scale}",),
        remarks=("A positive coefficient means a higher incidence of that cause.",),
    )


def _in_fixed_order(data: ModelData, label: pl.Series) -> ModelData:
    """The rows in an order that the frame's cannot change, since the bound's penalty magnifies rounding.

    They are sorted, then dealt out evenly: a large fit starts on the first part of each stratum.
    """
    stratum = data.strata.of_row
    order = data.canonical_order(label.rank("dense").fill_null(0).to_numpy()[data.source])
    place = np.arange(len(order)) - data.stratum_offsets[stratum]
    order = order[np.lexsort((place % 997, stratum))]
    return replace(
        data,
        source=data.source[order],
        intervals=take_intervals(data.intervals, order),
        cluster=None if data.cluster is None else data.cluster[order],
        x=frozen(data.x[order]),
    )


def _term_tables(estimates: Estimates, confidence: float, effect: str) -> dict[str, pl.DataFrame]:
    """The shared tables, with each term's cause in a column of its own."""
    shared = estimates.tables(confidence)
    names = estimates.problem.data.design.terms.select("study", "cause", term="own_term")
    pairs = names.join(names, on="study", suffix="_2", maintain_order="left_right")
    pairs = pairs.rename({"cause": "cause_1", "term": "term_1"})
    return {
        "coefficients": names.hstack(shared["coefficients"].drop("study", "term")),
        "ratios": names.hstack(ratio_table(shared["coefficients"], effect).drop("study", "term")),
        "covariance": pairs.with_columns(shared["covariance"]["covariance"]),
    }
