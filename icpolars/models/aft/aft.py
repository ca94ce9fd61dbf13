"""Accelerated failure time models."""

from __future__ import annotations

from typing import Literal, Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import model
from icpolars.core.arguments import Column, Columns, Formula, Fraction, IntervalOptions
from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.kernels.models.aft import aft_chunks
from icpolars.kernels.models.errors import EXTREME, GAMMA, LOGISTIC, NORMAL
from icpolars.kernels.types import Floats, Longs
from icpolars.models.aft.aft_curves import AftCurves, Times
from icpolars.models.aft.horizon import HorizonCurves
from icpolars.models.design.model_data import ModelData, prepare
from icpolars.models.fitting.estimate import Estimates, Problem, estimate
from icpolars.models.fitting.likelihood import Chunked, check_size
from icpolars.models.fitting.standardise import standardise
from icpolars.models.fitting.tables import (
    DIFFERENCE,
    FIT_TABLES,
    coefficient_table,
    covariance_table,
    ratio_table,
    with_nulls,
)
from icpolars.models.fitting.term_tests import departures
from icpolars.models.results.fit import Fit
from icpolars.models.varying.proportional import against_free_baseline

Distribution = Literal["weibull", "exponential", "lognormal", "loglogistic", "gengamma", "normal", "logistic"]

# For each: its name in a report, its error, the ratio that -beta / scale gives, and those it is nested in.
DISTRIBUTIONS: dict[str, tuple[str, int, str | None, tuple[str, ...]]] = {
    "weibull": ("Weibull", EXTREME, "hazard ratio", ("gengamma",)),
    "exponential": ("Exponential", EXTREME, "hazard ratio", ("weibull", "gengamma")),
    "lognormal": ("Log-normal", NORMAL, None, ("gengamma",)),
    "loglogistic": ("Log-logistic", LOGISTIC, "odds ratio", ()),
    "gengamma": ("Generalised gamma", GAMMA, None, ()),
    "normal": ("Normal", NORMAL, None, ()),
    "logistic": ("Logistic", LOGISTIC, "odds ratio", ()),
}
_OF_TIME_ITSELF = ("normal", "logistic")
_BASELINE = {"stratum": pl.String, **dict.fromkeys(("location", "scale", "shape"), pl.Float64)}
_VAGUE_SCALE = 0.2  # A standard error of a log scale: what about 15 exact times give.
_VAGUE_SCALES = (
    "The data say little of each stratum's scale, and tests of the terms then reject too often. Merge "
    "strata, or put them in the formula instead."
)


@model({**FIT_TABLES, "baseline": _BASELINE})
def aft(
    frame: pl.DataFrame,
    formula: Formula = "1",
    *,
    dist: Distribution = "weibull",
    strata: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    horizon: Column | None = None,
    cluster: Columns | None = None,
    weights: Column | None = None,
    confidence: Fraction = 0.95,
    **options: Unpack[IntervalOptions],
) -> Fit:
    """An accelerated failure time model: log T = Intercept + x'beta + scale * error.

    A positive coefficient means later events, as in R's `survreg`, and its exponential is a time ratio.
    Weibull and exponential fits report hazard ratios too, and log-logistic fits odds ratios.

    Args:
        formula: A right-hand side such as `"arm * age"`, or a list of columns.
        dist: `"weibull"`, `"exponential"`, `"lognormal"`, `"loglogistic"`, or `"gengamma"`, Prentice's
            generalised gamma, whose `shape` is 1 for the Weibull and 0 for the log-normal. With
            `"normal"` or `"logistic"` the model is of T itself, which may be negative, and a coefficient is a
            difference in its mean. A `left` of 0 is then a bound like any other: use null for none.
        strata: Blocks with a scale of their own. To give them an intercept too, put them in the formula.
        cluster: Columns that mark dependent rows, for robust standard errors.

    Returns:
        A `Fit`. Its terms end with `log_scale`, and its `baseline` has each stratum's `location`, `scale`
        and, for the generalised gamma, `shape`.

    Example:
        >>> fit = ic.datasets.load("bcos").ic.aft("treatment")
        >>> fit.coefficients.select("term", pl.col("estimate").round(3)).rows()
        [('Intercept', 3.899), ('treatment[T.RadChem]', -0.568), ('log_scale', -0.479)]
    """
    logged = dist not in _OF_TIME_ITSELF
    data = prepare(
        frame,
        formula,
        options,
        over=over,
        strata=strata,
        entry=entry,
        cluster=cluster,
        weights=weights,
        horizon=horizon,
        positive=logged,
    )
    if dist == "exponential" and data.strata_columns is not None:
        raise InputError(
            "`strata` gives each stratum a scale, and the exponential has none. Use `piecewise`."
        )
    name, family, other_effect, nested_in = DISTRIBUTIONS[dist]
    problem, slots = aft_problem(data, dist)
    estimates = estimate(problem)
    tables, values = aft_tables(estimates, slots, other_effect, confidence)
    curves, unseen = AftCurves(estimates, slots, family, logged), notes_where(len(data.studies), {})
    if horizon is not None:
        curves = HorizonCurves(estimates, slots, family, logged)
        tables = curves.widened(
            tables, lambda end: aft_tables(end, slots, other_effect, confidence)[0], confidence
        )
        unseen = curves.notes(confidence)
    if not logged:
        tables["ratios"] = tables["ratios"].filter(pl.col("effect") != "time ratio")
    own = values[data.study_of_stratum[:, None], slots[:, data.design.width :]]
    scale = np.where(estimates.solved[data.study_of_stratum], 1.0, np.nan)
    scale = scale if dist == "exponential" else np.exp(own[:, 1])
    baseline = with_nulls({"location": own[:, 0], "scale": scale, "shape": own[:, 2]})
    summary = estimates.summary(data.lone_strata, _vague_scales(estimates, slots), unseen)
    tables |= {"summary": summary, "baseline": data.strata.keys.hstack(baseline)}
    return Fit(
        data,
        tables,
        title=f"{name} accelerated failure time model" if logged else f"Linear model with {dist} errors",
        effect="time ratio" if logged else DIFFERENCE,
        confidence=confidence,
        predictor=curves,
        tests=(problem.standard.kept, departures(estimates)),
        family=(dist, *nested_in),
        over_time=against_free_baseline(data) if dist in ("weibull", "exponential") else None,
        remarks=("A positive coefficient means later events.",),
        cautions=None if horizon is None else unseen[data.study_of_stratum],
    )


def aft_problem(data: ModelData, dist: str) -> tuple[Problem, Longs]:
    """The problem, and each stratum's slots. A study has beta, the intercept, the shape, then log scales."""
    width, study = data.design.width, data.study_of_stratum
    at_scale = width + 2 + np.arange(len(study)) - data.first_stratum[study]
    size = int(at_scale.max()) + 1
    check_size(len(data.studies), size)
    slots = np.tile(np.append(np.arange(width + 1), [0, width + 1]), (len(study), 1))
    slots[:, width + 1] = at_scale

    standard, times = (
        standardise(data, within_strata=False),
        Times.of(data.intervals, dist not in _OF_TIME_ITSELF),
    )
    start = np.zeros((len(data.studies), size))
    free, unit = np.zeros(start.shape, np.bool_), np.ones(start.shape)
    free[:, :width], free[:, width] = standard.kept, True
    start[:, width], spread = _starting_values(data, times.left, times.right, dist == "exponential")
    unit[:, : width + 1] = spread[:, None]
    scales = data.strata.keys.select(
        "study", slot=at_scale, term=pl.format("log_scale[{}]", "stratum").fill_null("log_scale")
    )
    vital = [scales.clear()]
    if dist != "exponential":
        free[study, at_scale], start[study, at_scale] = True, np.log(spread)[study]
        vital.append(scales)
    if dist == "gengamma":
        free[:, width + 1], start[:, width + 1] = True, 0.5
        vital.append(_in_every_study(data, width + 1, "shape"))
    if data.intervals.horizon is not None:  # The likelihood can rise for ever as the events move beyond it.
        vital.append(_in_every_study(data, width, "Intercept"))
    notes = data.notes.fill_null(data.unbounded_from(0.0 if times.logged else -np.inf))
    arguments = standard.z, data.weight, *times, DISTRIBUTIONS[dist][1]
    likelihood = Chunked(data, slots, aft_chunks, arguments)
    log_scales = free & (np.arange(size) >= width + 2)
    return Problem(data, standard, likelihood, start, free, unit, pl.concat(vital), notes, log_scales), slots


def aft_tables(
    estimates: Estimates, slots: Longs, other_effect: str | None, confidence: float
) -> tuple[dict[str, pl.DataFrame], Floats]:
    """`coefficients`, `ratios` and `covariance`; and each study's parameters in the user's units."""
    data = estimates.problem.data
    terms = _terms(data, estimates.problem.vital)
    values, errors, covariance = estimates.in_own_units(intercept=data.design.width)
    study, at_scale = data.study_of_stratum[data.in_one_cluster], slots[data.in_one_cluster, -2]
    errors[study, at_scale] = covariance[study, at_scale] = covariance[study, :, at_scale] = np.nan
    small = estimates.small_sample
    ratios = [
        ratio_table(coefficient_table(data.design.terms, values, errors, confidence, small), "time ratio")
    ]
    if other_effect:
        ratios.append(ratio_table(_per_scale(estimates, slots, confidence), other_effect))
    tables = {
        "coefficients": coefficient_table(terms, values, errors, confidence, small),
        "ratios": pl.concat(ratios).sort("study", maintain_order=True),
        "covariance": covariance_table(terms, covariance),
    }
    return tables, values


def _vague_scales(estimates: Estimates, slots: Longs) -> pl.Series:
    """A note for each study with terms whose strata have scales that the data hardly determine."""
    data, at_scale = estimates.problem.data, slots[:, -2]
    strata, variance = (
        np.diff(data.first_stratum),
        estimates.covariance[data.study_of_stratum, at_scale, at_scale],
    )
    vague = np.bincount(data.study_of_stratum, variance) / strata > _VAGUE_SCALE**2
    tested = estimates.converged & (estimates.problem.standard.kept.sum(axis=1) > 0)
    return notes_where(len(strata), {_VAGUE_SCALES: vague & tested & (strata > 1)})


def _starting_values(data: ModelData, low: Floats, high: Floats, unit_scale: bool) -> tuple[Floats, Floats]:
    """The mean and spread of a time from each interval, moved so that no row starts far out."""
    guess = np.where(high < np.inf, high, low)
    seen = guess > -np.inf
    guess[~seen] = 0.0
    count = np.maximum(data.total(seen), 1.0)
    mean = data.total(guess) / count
    deviation = (guess - np.repeat(mean, np.diff(data.offsets))) * seen
    furthest = np.maximum.reduceat(deviation, data.offsets[:-1])
    if unit_scale:
        return mean + np.maximum(furthest - 5, 0.0), np.ones(len(mean))
    spread = np.maximum(np.sqrt(data.total(deviation**2) / count), furthest / 5)
    spread = np.where(spread > 1e-12 * np.abs(mean), spread, 1.0)
    return mean + 0.3 * spread, spread


def _in_every_study(data: ModelData, slot: int, term: str) -> pl.DataFrame:
    studies = pl.DataFrame({"study": np.arange(len(data.studies), dtype=np.int32)})
    return studies.with_columns(slot=pl.lit(slot, pl.Int64), term=pl.lit(term))


def _terms(data: ModelData, vital: pl.DataFrame) -> pl.DataFrame:
    intercepts = _in_every_study(data, data.design.width, "Intercept")
    others = vital.filter(pl.col("slot") != data.design.width)
    terms = pl.concat([intercepts, data.design.terms.drop("label"), others]).sort(
        "study", maintain_order=True
    )
    for name in terms.filter(terms["study", "term"].is_duplicated())["term"].head(1):
        raise InputError(f"`aft` has a term {name!r} of its own. Rename your column of that name.")
    return terms


@np.errstate(all="ignore")
def _per_scale(estimates: Estimates, slots: Longs, confidence: float) -> pl.DataFrame:
    """-beta / scale in each stratum, with limits by the delta method."""
    data, standard = estimates.problem.data, estimates.problem.standard
    study, columns = data.study_of_stratum[:, None], np.arange(data.design.width)
    at_scale, covariance = slots[:, -2, None], estimates.covariance
    beta = np.where(estimates.known, estimates.maximum.theta, np.nan)[study, columns]
    divisor = np.exp(estimates.maximum.theta[study, at_scale]) * standard.scale[study, columns]
    variance = covariance[study, columns, columns] - 2 * beta * covariance[study, columns, at_scale]
    variance += beta**2 * covariance[study, at_scale, at_scale]
    variance[data.in_one_cluster] = np.nan
    strata = data.strata.keys.with_row_index("number")
    pairs = strata.join(data.design.terms, on="study", maintain_order="left_right")
    by_stratum = pairs.select("slot", "term", study="number")
    small = estimates.small_sample and estimates.small_sample.take(data.study_of_stratum)
    table = coefficient_table(by_stratum, -beta / divisor, np.sqrt(variance) / divisor, confidence, small)
    return table.with_columns(pairs["study"], pairs["stratum"])
