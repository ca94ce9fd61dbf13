"""Royston and Parmar's flexible parametric model."""

from __future__ import annotations

from typing import Literal, Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import model
from icpolars.core.arguments import Column, Columns, Formula, Fraction, IntervalOptions, Numbers
from icpolars.core.arrays import offsets_from
from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.kernels.models.errors import EXTREME, LOGISTIC, NORMAL
from icpolars.kernels.models.spline import spline_chunks
from icpolars.kernels.types import Floats, Longs
from icpolars.models.aft.aft_curves import log_times
from icpolars.models.design.model_data import ModelData, prepare
from icpolars.models.fitting.estimate import estimate
from icpolars.models.fitting.likelihood import Chunked, check_size
from icpolars.models.fitting.standardise import standardise
from icpolars.models.fitting.tables import (
    FIT_TABLES,
    LIMITS,
    RATIOS,
    SUMMARY,
    coefficient_table,
    covariance_table,
    diagonal,
)
from icpolars.models.fitting.term_tests import departures
from icpolars.models.frailty.options import FRAILTY_TABLES, Frailty, Selected, check_frailty
from icpolars.models.spline.basis import Basis
from icpolars.models.spline.frailty import ConditionalSpline, SplineFrailtyFit, spline_frailty
from icpolars.models.spline.knots import choose_knots
from icpolars.models.spline.rising import RisingProblem
from icpolars.models.spline.shape_test import MISFIT, misfits
from icpolars.models.spline.spline_curves import SplineCurves
from icpolars.models.spline.spline_fit import SplineFit
from icpolars.models.varying.proportional import against_free_baseline

Scale = Literal["hazard", "odds", "normal"]

# For each: the model's name, its error, and what a coefficient is reported as.
_SCALES = {
    "hazard": ("Proportional hazards", EXTREME, "hazard ratio"),
    "odds": ("Proportional odds", LOGISTIC, "odds ratio"),
    "normal": ("Probit", NORMAL, "probit"),
}
_CURVE = dict.fromkeys(("knot", "survival", "std_error"), pl.Float64)
_TABLES = {
    **FIT_TABLES,
    "summary": {**SUMMARY, "constrained": pl.Boolean},
    "baseline": {"stratum": pl.String, **_CURVE, **LIMITS},
}
_NO_RISK = -40.0  # Where the spline of a stratum without events stays: its rows then add nothing.
_UNDETERMINED = (
    "The data do not determine the spline where `baseline` is null, as when there are no events or fewer "
    "visit times than knots. Use fewer `knots` or strata."
)


@model(_TABLES, FRAILTY_TABLES)
def spline(
    frame: pl.DataFrame,
    formula: Formula = "1",
    *,
    knots: Numbers = 1,
    scale: Scale = "hazard",
    strata: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    cluster: Columns | None = None,
    frailty: Frailty | None = None,
    selected: Selected | None = None,
    weights: Column | None = None,
    confidence: Fraction = 0.95,
    **options: Unpack[IntervalOptions],
) -> SplineFit:
    """A smooth baseline of any shape: a natural cubic spline in log time (Royston and Parmar, 2002).

    A positive coefficient means earlier events. The fitted cumulative hazard never falls. A `note` says
    when a test finds that the spline needs more knots; with `frailty` there is no such test.

    Args:
        formula: A right-hand side such as `"arm * age"`, or a list of columns.
        knots: The number of inner knots, or a list of times with both ends. With a number, the ends are each
            stratum's first and last times that bound an event, and the others are quantiles of the events'
            midpoints. With 0 the model is the Weibull, the log-logistic or the log-normal.
        scale: `"hazard"` for proportional hazards, `"odds"` for proportional odds, or `"normal"` for a
            probit model, which has no `ratios`.
        strata: Blocks with a spline of their own.
        cluster: Columns that mark dependent rows, for robust standard errors.

    Returns:
        A `Fit` that also has a method `hazard`. Its terms end with the spline's `gamma0`, `gamma1` and so
        on. Its `baseline` has each `knot`, and survival there for a subject whose terms are all 0. In its
        `summary`, `constrained` says whether the spline had to be kept from falling.

    Example:
        >>> fit = ic.datasets.load("bcos").ic.spline("treatment", knots=[4, 20, 60])
        >>> fit.coefficients.select("term", pl.col("estimate").round(3)).rows()
        [('treatment[T.RadChem]', 0.902), ('gamma0', -6.711), ('gamma1', 1.799), ('gamma2', 0.058)]
    """
    sharing = check_frailty(
        frailty, selected, cluster, entry, weights=weights is not None, scale=scale != "hazard"
    )
    data = prepare(
        frame,
        formula,
        options,
        over=over,
        strata=strata,
        entry=entry,
        cluster=cluster,
        weights=weights,
        positive=True,
    )
    name, family, effect = _SCALES[scale]
    times, fewer = choose_knots(data, knots)
    problem, slots = spline_problem(data, Basis(np.log(times)), family)
    if sharing:
        estimates = spline_frailty(problem, slots, sharing, confidence)
        shared = ConditionalSpline(estimates, slots, problem.basis, times, family)
        title = f"{name} model with a spline baseline and"
        tables = spline_tables(shared, confidence, fewer)
        return SplineFrailtyFit(shared, tables, title=title, family="hazard spline")
    estimates = estimate(problem)
    curves = SplineCurves(estimates, slots, problem.basis, times, family)
    poor = misfits(curves, lambda basis: spline_problem(data, basis, family))
    misfit = notes_where(len(poor), {MISFIT: poor})
    tables = spline_tables(curves, confidence, fewer, misfit)
    if scale == "normal":
        tables["ratios"] = pl.DataFrame(schema={"study": pl.Int32, **RATIOS})
    return SplineFit(
        data,
        tables,
        title=f"{name} model with a spline baseline",
        effect=effect,
        confidence=confidence,
        predictor=curves,
        tests=(problem.standard.kept, departures(estimates)),
        family=(f"{scale} spline",),
        over_time=against_free_baseline(data) if scale == "hazard" else None,
        remarks=("A positive coefficient means earlier events.",),
        cautions=misfit[data.study_of_stratum],
    )


def spline_problem(data: ModelData, basis: Basis, family: int) -> tuple[RisingProblem, Longs]:
    """The problem, and each stratum's slots. A study has beta, then the heights of each stratum in turn."""
    width, study = data.design.width, data.study_of_stratum
    before = offsets_from(basis.counts)
    first = width + before[:-1] - before[data.first_stratum[study]]
    at_knots = first[:, None] + np.where(basis.real, np.arange(basis.real.shape[1]), 0)
    size = int(at_knots.max()) + 1
    check_size(len(data.studies), size)
    slots = np.column_stack([np.tile(np.arange(width), (len(study), 1)), at_knots])

    standard, times = standardise(data, within_strata=True), log_times(data.intervals)
    start = np.zeros((len(data.studies), size))
    free = np.zeros(start.shape, np.bool_)
    events = np.add.reduceat(data.weight * (times[1] < np.inf), data.stratum_offsets[:-1])
    free[:, :width], free[study[:, None], at_knots] = standard.kept, events[:, None] > 0
    heights = _straight_start(data, basis, times[0], times[1], events)
    start[study[:, None], at_knots] = np.where(basis.real, heights, heights[:, :1])
    rows = basis.of_rows(times, data.strata.of_row)
    arguments = standard.z, data.weight, *times[:2], times[3], rows.at_end, rows.across, rows.at_entry, family
    likelihood = Chunked(data, slots, spline_chunks, arguments)
    notes, vital = data.notes.fill_null(data.unbounded_from(0.0)), data.design.terms.clear()
    unit = np.ones(start.shape)
    problem = RisingProblem(
        data, standard, likelihood, start, free, unit, vital, notes, basis=basis, at_knots=at_knots
    )
    return problem, slots


@np.errstate(all="ignore")
def _straight_start(data: ModelData, basis: Basis, low: Floats, high: Floats, events: Floats) -> Floats:
    """Heights on a rising line, on which no row of the stratum is far out."""
    starts = data.stratum_offsets[:-1]
    last = np.maximum.reduceat(np.where(high < np.inf, high, low), starts)
    length = last - np.minimum.reduceat(np.where(low > -np.inf, low, high), starts)
    slope = np.where(length > 1e-6, np.clip(1.0, 2 / length, 20 / length), 1.0)
    top = np.where(events > 0, 0.5 + np.log(events / np.add.reduceat(data.weight, starts)), _NO_RISK)
    return top[:, None] + slope[:, None] * (basis.knots - np.where(last > -np.inf, last, 0.0)[:, None])


def spline_tables(curves: SplineCurves, confidence: float, *notes: pl.Series) -> dict[str, pl.DataFrame]:
    """All the tables but `ratios`. The summary takes any further `notes`."""
    estimates, problem = curves.estimates, curves.estimates.problem
    assert isinstance(problem, RisingProblem)
    data, terms, (values, errors, covariance) = problem.data, _terms(problem), _with_gammas(curves, problem)
    undetermined = np.logical_or.reduceat(~curves.determined, data.first_stratum[:-1]) & estimates.converged
    unknown = notes_where(len(undetermined), {_UNDETERMINED: undetermined})
    held = pl.Series(problem.constrained(estimates.maximum.theta))
    return {
        "coefficients": coefficient_table(terms, values, errors, confidence, estimates.small_sample),
        "covariance": covariance_table(terms, covariance),
        "summary": estimates.summary(*notes, unknown, data.thin_strata, data.lone_strata).with_columns(
            constrained=pl.when(pl.Series(estimates.converged & ~undetermined)).then(held)
        ),
        "baseline": curves.baseline(confidence),
    }


def _terms(problem: RisingProblem) -> pl.DataFrame:
    """The design's terms, then a gamma in the slot of each height."""
    stratum, place = np.nonzero(problem.basis.real)
    keys = problem.data.strata.keys[stratum].with_columns(slot=problem.at_knots[stratum, place], place=place)
    label = pl.format("gamma{}{}", "place", pl.format("[{}]", "stratum").fill_null(""))
    gammas, own = keys.select("study", "slot", term=label), problem.data.design.terms.drop("label")
    for name in own.join(gammas, on=["study", "term"], how="semi")["term"].head(1):
        raise InputError(f"`spline` has a term {name!r} of its own. Rename your column of that name.")
    return pl.concat([own, gammas]).sort("study", maintain_order=True)


@np.errstate(all="ignore")
def _with_gammas(curves: SplineCurves, problem: RisingProblem) -> tuple[Floats, Floats, Floats]:
    """`in_own_units`, with Royston and Parmar's gammas for a subject whose terms are all 0."""
    estimates, data, standard, at = curves.estimates, problem.data, problem.standard, problem.at_knots
    study, width = data.study_of_stratum[:, None], data.design.width
    change = np.tile(np.eye(problem.free.shape[1]), (len(data.studies), 1, 1))
    change[study, at, at] = 0.0
    np.add.at(change, (study[:, :, None], at[:, :, None], at[:, None, :]), problem.basis.to_gammas)
    shift = np.where(standard.kept[study[:, 0]], -standard.centre / standard.scale[study[:, 0]], 0.0)
    change[study[:, 0], at[:, 0], :width] = shift
    values = (change @ estimates.maximum.theta[:, :, None])[:, :, 0]
    covariance = change @ estimates.covariance @ change.transpose(0, 2, 1)
    scale = np.ones(values.shape)
    scale[:, :width] = standard.scale
    known = estimates.known.copy()
    known[study, at] = curves.determined[:, None] & estimates.converged[study]
    scale[~known] = np.nan
    values /= scale
    scale[study[data.in_one_cluster], at[data.in_one_cluster]] = np.nan
    return values, np.sqrt(diagonal(covariance)) / scale, covariance / scale[:, :, None] / scale[:, None, :]
