"""The event and the rate of visits, tied by a frailty."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import model
from icpolars.core.arguments import Column, Columns, Formula, Fraction, IntervalOptions, Numbers
from icpolars.core.columns import get_column
from icpolars.core.errors import InputError
from icpolars.core.invalid import InvalidRows
from icpolars.core.notes import notes_where
from icpolars.curves.confidence import critical_value
from icpolars.intervals.check import same_time
from icpolars.kernels.models.errors import EXTREME
from icpolars.kernels.types import Floats
from icpolars.models.design.model_data import ModelData, prepare
from icpolars.models.fitting.estimate import Estimates, estimate
from icpolars.models.fitting.tables import (
    COEFFICIENTS,
    FIT_TABLES,
    LIMITS,
    SUMMARY,
    chi_square_tail,
    coefficient_table,
    diagonal,
    with_nulls,
)
from icpolars.models.fitting.term_tests import departures
from icpolars.models.frailty.curves import FrailtyCurves
from icpolars.models.frailty.estimate import NO_VARIANCE, Mixed
from icpolars.models.joint.likelihood import Joint, joint_problem
from icpolars.models.results.fit import Fit
from icpolars.models.results.printing import Part, number
from icpolars.models.spline.basis import Basis
from icpolars.models.spline.frailty import ConditionalSpline
from icpolars.models.spline.knots import choose_knots
from icpolars.models.spline.spline import spline_problem, spline_tables
from icpolars.models.spline.spline_fit import SplineFit

_ASSOCIATION = ("", "_std_error", "_conf_low", "_conf_high", "_statistic", "_p_value")
_TABLES = {
    **FIT_TABLES,
    "summary": {
        **SUMMARY,
        "constrained": pl.Boolean,
        **dict.fromkeys(["visit_variance", *(f"association{part}" for part in _ASSOCIATION)], pl.Float64),
    },
    "baseline": {
        "stratum": pl.String,
        **dict.fromkeys(("knot", "survival", "std_error"), pl.Float64),
        **LIMITS,
    },
    "visit_rates": COEFFICIENTS,
}
_REGULAR = (
    "The numbers of visits vary no more than Poisson counts do, as on a schedule, so they show no frailty "
    "and there is no `association`. The event is fitted as `spline` would fit it."
)
_WEAK = (
    "Subjects differ too little in their rates of visits to show a frailty clearly, so `association` and the "
    "coefficients rest mostly on the shape of the spline."
)
_LAST_VISIT = (
    "Without an event, `exposure` always ends at the last visit, which overstates the rate of visits. It "
    "should run to the end of follow-up."
)
_CLEAR = 4.0  # The visits' standard deviation over its error. That puts their variance 2 errors above 0.


class JointFit(SplineFit):
    """A `Fit` of an event and of visits.

    Attributes:
        visit_rates: The coefficients of the log rate of visits, after its `Intercept`.
    """

    visit_rates: pl.DataFrame

    def _loglik_within(self, large: Fit) -> Floats:
        raise InputError(
            "The terms act on the visits too, so this would not test the event. Use `test_terms`."
        )

    def _facts(self, summary: dict[str, Any]) -> list[Part]:
        if summary["association"] is None:
            return super()._facts(summary)
        value, _, low, high, statistic, p_value = (
            number(summary[f"association{one}"], one) for one in _ASSOCIATION
        )
        return [
            f"Variance of the log rate of visits: {number(summary['visit_variance'])}",
            f"Association: {value}, {100 * self._confidence:g}% limits {low} to {high}",
            f"Likelihood-ratio test that the visits are not informative: {statistic}, p-value {p_value}",
            *super()._facts(summary),
        ]


@model(_TABLES)
def joint_visits(
    frame: pl.DataFrame,
    formula: Formula = "1",
    *,
    visits: Column = "visits",
    exposure: Column = "exposure",
    knots: Numbers = 1,
    strata: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    confidence: Fraction = 0.95,
    **options: Unpack[IntervalOptions],
) -> JointFit:
    """Proportional hazards when frailer subjects are seen more often, or less often.

    It is in the manner of Farrington and Gay (1999). Each subject has a normal frailty that adds to the log
    of their rate of visits, and `association` times it adds to their log hazard. It suits clinic and
    registry data, whose visits follow no schedule. A positive coefficient means earlier events, and its
    exponential is a hazard ratio between subjects with the same frailty.

    Args:
        formula: A right-hand side such as `"arm * age"`, or a list of columns. Its terms act on both the
            hazard and the rate of visits.
        visits: How many visits the subject made, not counting one at the start.
        exposure: The length of time over which they were counted. It ends at the visit that found the event
            if visits stop there, and otherwise at the end of follow-up, not at the last visit.
        knots: As in `spline`, whose baseline this model has. With 0 it is the Weibull.
        strata: Blocks with a baseline and a rate of visits of their own.

    Returns:
        A `Fit` with the tables of `spline`, and `visit_rates`. Its `summary` has `visit_variance`, the
        frailty's, and `association`, with its limits and the test that it is 0. `predict` gives the
        population's curve, and `baseline` that of a subject whose frailty is 0.

    Example:
        >>> clinic = ic.datasets.load("bcos").with_columns(
        ...     visits=1 + pl.row_index() ** 2 % 19, exposure=pl.coalesce("right", 60).clip(0, 60)
        ... )
        >>> clinic.ic.joint_visits("treatment").visit_rates["term"].to_list()
        ['Intercept', 'treatment[T.RadChem]']
    """
    invalid = InvalidRows()
    counts, lengths = _read_visits(frame, visits, exposure, invalid)
    data = prepare(
        frame, formula, options, over=over, strata=strata, entry=entry, positive=True, invalid=invalid
    )
    times, fewer = choose_knots(data, knots)
    plain, slots = spline_problem(data, Basis(np.log(times)), EXTREME)
    problem, likelihood = joint_problem(plain, slots, counts[data.source], lengths[data.source])
    free, start = problem.free.copy(), problem.start.copy()
    free[:, -1] = False
    apart = problem.climb(likelihood, start, free, problem.notes.is_null().to_numpy())
    free[:, -1] = varied = np.abs(apart.theta[:, -2]) >= NO_VARIANCE
    sound, size = apart.reached & varied & ~apart.flat.any(axis=1), plain.start.shape[1]
    start[sound, size:] = apart.theta[sound, size:]
    found = estimate(replace(problem, start=start, free=free))
    estimates = Mixed.of(found, members=likelihood.event.members)

    curves = ConditionalSpline(estimates, slots, plain.basis, times, EXTREME)
    association, notes = _association(estimates, np.where(apart.reached, apart.loglik, np.nan), confidence)
    tables = spline_tables(curves, confidence, notes, _ends_at_last_visit(data, likelihood.exposure), fewer)
    tables["summary"] = tables["summary"].hstack(association)
    tables["visit_rates"] = _visit_rates(estimates, likelihood, confidence)
    return JointFit(
        data,
        tables,
        title="Joint model of the event, with a spline baseline, and of the rate of visits",
        effect="hazard ratio",
        confidence=confidence,
        predictor=FrailtyCurves(estimates, curves),
        tests=(plain.standard.kept, departures(estimates)),
        family=("joint_visits",),
        remarks=(
            "A positive coefficient means earlier events. A hazard ratio compares subjects with the same "
            "frailty. A positive association means that those who are seen more often have earlier events.",
        ),
    )


def _read_visits(frame: pl.DataFrame, visits: Column, exposure: Column, invalid: InvalidRows) -> list[Floats]:
    columns, values = [get_column(frame, visits, "visits"), get_column(frame, exposure, "exposure")], []
    for name, column in zip(("visits", "exposure"), columns, strict=True):
        if name == "exposure" and column.dtype == pl.Duration:
            values.append(column.alias("").dt.total_days(fractional=True).to_numpy())
        elif column.dtype.is_numeric():
            values.append(column.cast(pl.Float64).to_numpy())
        else:
            raise InputError(f"`{name}` must hold numbers, but the column {column.name!r} is {column.dtype}.")
    count, length = values
    whole = np.isfinite(count) & (count >= 0) & (count == np.floor(count))
    invalid.add(
        ~whole, "`visits` is no whole number of 0 or more", columns[:1], "Count each subject's visits."
    )
    lasts = np.isfinite(length) & np.where(count > 0, length > 0, length >= 0)
    invalid.add(
        ~lasts, "`exposure` is not a time above 0", columns, "Give the time in which visits were counted."
    )
    return values


def _ends_at_last_visit(data: ModelData, exposure: Floats) -> pl.Series:
    times = data.intervals
    followed = times.left - (0.0 if times.entry is None else np.maximum(times.entry, 0.0))
    censored = (times.right == np.inf) & (followed > 0)
    count = data.total(censored)
    return notes_where(
        len(count),
        {_LAST_VISIT: (count > 0) & (data.total(censored & same_time(followed, exposure)) == count)},
    )


@np.errstate(all="ignore")
def _association(estimates: Estimates, apart: Floats, confidence: float) -> tuple[pl.DataFrame, pl.Series]:
    """The summary's further columns, and its notes. `apart` is the log-likelihood with no association."""
    varied, covariance = estimates.problem.free[:, -1], estimates.covariance[:, -2:, -2:]
    spread, sigma = np.where(estimates.solved & varied, estimates.maximum.theta[:, -2:].T, np.nan)
    gradient = np.column_stack([-sigma / spread**2, 1 / spread])
    error = np.sqrt(np.einsum("gi,gij,gj->g", gradient, covariance, gradient))
    statistic = np.maximum(2 * (estimates.maximum.loglik - apart), 0.0 * spread)
    value, margin = sigma / spread, critical_value(confidence) * error
    parts = (
        value,
        error,
        value - margin,
        value + margin,
        statistic,
        chi_square_tail(statistic, 1 + 0 * spread),
    )
    regular = estimates.solved & ~varied
    columns = {f"association{name}": part for name, part in zip(_ASSOCIATION, parts, strict=True)}
    reasons = {_REGULAR: regular, _WEAK: spread**2 < _CLEAR**2 * covariance[:, 0, 0]}
    table = with_nulls({"visit_variance": np.where(regular, 0.0, spread**2), **columns})
    return table, notes_where(len(apart), reasons)


@np.errstate(all="ignore")
def _visit_rates(estimates: Estimates, likelihood: Joint, confidence: float) -> pl.DataFrame:
    """The visits' coefficients in the user's units, after each stratum's intercept."""
    data, standard, theta = estimates.problem.data, estimates.problem.standard, estimates.maximum.theta
    width, study = data.design.width, data.study_of_stratum
    slots, stratum = likelihood.slots[:, -width - 3 : -2], np.arange(len(study), dtype=np.int32)
    gradient = np.column_stack(
        [estimates.scores(np.zeros((len(study), width)), stratum)[0], np.ones(len(study))]
    )
    known, values, errors = estimates.known.copy(), theta.copy(), np.sqrt(diagonal(estimates.covariance))
    at, own = (study, slots[:, -1]), (study[:, None], slots)
    values[at], errors[at] = (
        (gradient * theta[own]).sum(axis=1),
        estimates.standard_error(gradient, slots, stratum),
    )
    known[at] &= ~estimates.maximum.flat[own].any(axis=1)
    scale = np.where(known, 1.0, np.nan)
    scale[:, slots[0, :-1]] *= standard.scale
    label = pl.format("Intercept{}", pl.format("[{}]", "stratum").fill_null(""))
    terms = data.design.terms.select("study", pl.col("slot").cast(pl.Int64) + int(slots[0, 0]), "term")
    terms = pl.concat([data.strata.keys.select("study", slot=slots[:, -1], term=label), terms])
    return coefficient_table(
        terms.sort("study", maintain_order=True), values / scale, errors / scale, confidence
    )
