"""`doubly_aft`: a parametric duration, such as an incubation period."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import model
from icpolars.core.arguments import Column, Columns, Formula, Fraction
from icpolars.core.errors import InputError
from icpolars.intervals.check import same_time
from icpolars.kernels.doubly.aft import doubly_aft_chunks
from icpolars.kernels.models.errors import GAMMA
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.aft.aft import DISTRIBUTIONS, aft, aft_problem, aft_tables
from icpolars.models.aft.aft_curves import AftCurves
from icpolars.models.doubly.data import DOUBLY_SUMMARY, DoublyData, prepare_doubly
from icpolars.models.doubly.doubly_fit import DoublyFit
from icpolars.models.doubly.ends import ENDS, DoublyOptions
from icpolars.models.doubly.weibull_start import WeibullStart, allow_for_start
from icpolars.models.fitting.estimate import Estimates, Problem, estimate
from icpolars.models.fitting.likelihood import Chunked
from icpolars.models.fitting.tables import with_nulls
from icpolars.models.fitting.term_tests import departures

_MOST_CUT_SHORT = 0.1


@model({**aft.tables, "summary": DOUBLY_SUMMARY}, positional=(*ENDS, "formula"))
def doubly_aft(
    frame: pl.DataFrame,
    formula: Formula = "1",
    *,
    dist: Literal["weibull", "lognormal", "loglogistic", "gamma"] = "weibull",
    start_left: Column = "start_left",
    start_right: Column = "start_right",
    start_formula: Formula | None = None,
    start_dist: Literal["auto", "weibull", "uniform"] = "auto",
    over: Columns | None = None,
    confidence: Fraction = 0.95,
    **options: Unpack[DoublyOptions],
) -> DoublyFit:
    """An accelerated failure time model for the duration between two interval-censored events.

    The start and the duration are taken to be independent given the covariates. All four ends are on one
    clock. As in `aft`, log duration = Intercept + x'beta + scale * error, so a positive coefficient means
    longer durations. `predict(probs=...)` gives quantiles with limits.

    Predicted durations rest on where in its window each start is taken to lie, and `predict` gives a `note`
    if the windows average over half the median.

    Args:
        formula: A right-hand side such as `"arm * age"`, or a list of columns.
        dist: `"weibull"`, `"lognormal"`, `"loglogistic"` or `"gamma"`. For the gamma, exp(Intercept) is the
            mean and the scale is the coefficient of variation, so its usual shape is 1 / scale^2.
        start_left: The last time at which the first event had not happened. Null: 0.
        start_right: The first time at which it had. Null, NaN or inf: the subject never started, and is
            only counted.
        start_formula: The covariates that may affect the start; by default those of `formula`.
        start_dist: `"weibull"`, a regression among those who started, which suits starts that are seen at
            visits; or `"uniform"` in each window, as is usual for an exposure. `"auto"` is `"weibull"` if
            `start_formula` is given. Otherwise it is `"uniform"` for a model with no terms, and for windows
            of exposure: those of which over a tenth are cut short by the second event.

    Returns:
        A `Fit` like `aft`'s, whose summary also has `n_never_started`.

    Example:
        >>> trial = ic.simulate(200, start_median=60, median=200, dist="lognormal", arms={"all": 1})
        >>> median = trial.ic.doubly_aft(dist="lognormal").predict(probs=0.5)
        >>> median["conf_low"][0] < 200 < median["conf_high"][0]
        True
    """
    if start_dist == "uniform" and start_formula is not None:
        raise InputError("`start_formula` has no use with start_dist='uniform'. Leave it out.")
    window = start_left, start_right
    doubly = prepare_doubly(frame, formula, window, options, over, start_formula=start_formula, positive=True)
    data, width = doubly.durations, doubly.durations.design.width
    name, family, other_effect, _ = ("Gamma", GAMMA, None, ()) if dist == "gamma" else DISTRIBUTIONS[dist]
    problem, slots = aft_problem(data, "weibull")
    ends = doubly.ends[doubly.row]
    ends[ends[:, 1] == np.inf, 1:3] = 0.0  # In a study that is not fitted.
    start, unit = problem.start.copy(), problem.unit.copy()
    if dist == "gamma":
        start[:, -1] = np.minimum(start[:, -1], 0.0)
        unit[:, : width + 1] = np.minimum(unit[:, : width + 1], 1)

    def given(model: WeibullStart) -> Problem:
        arguments = problem.standard.z, data.weight, ends, model.tilts(), family
        likelihood = Chunked(data, slots[:, :-1], doubly_aft_chunks, arguments)
        notes = doubly.notes.fill_null(model.notes)
        return replace(problem, likelihood=likelihood, start=start, unit=unit, notes=notes)

    by_data = start_dist == "auto" and start_formula is None
    wanted = (
        problem.standard.kept.any(axis=1) & ~_are_exposures(doubly) if by_data else start_dist != "uniform"
    )
    weibull = WeibullStart.of(doubly, wanted)
    estimates = estimate(given(weibull))
    added, notes = allow_for_start(estimates, weibull, lambda model: given(model).likelihood)
    estimates = replace(estimates, covariance=estimates.covariance + added)

    tables, values = aft_tables(estimates, slots, other_effect, confidence)
    scale = np.exp(values[:, -1])
    shape = scale**-2 if dist == "gamma" else np.full(len(scale), np.nan)
    baseline = with_nulls({"location": values[:, width], "scale": scale, "shape": shape})
    tables |= {
        "summary": doubly.summary(estimates.summary(notes)),
        "baseline": data.strata.keys.hstack(baseline),
    }
    return DoublyFit(
        data,
        tables,
        title=f"{name} model of a doubly censored duration",
        effect="time ratio",
        confidence=confidence,
        predictor=AftCurves(
            _as_generalised(estimates, slots) if dist == "gamma" else estimates, slots, family
        ),
        tests=(problem.standard.kept, departures(estimates)),
        family=(f"doubly {dist}",),
        remarks=(f"A positive coefficient means longer durations. {weibull.remark}",),
        windows=doubly.windows,
        start=(weibull, given),
    )


def _are_exposures(doubly: DoublyData) -> Bools:
    """For each study, whether many windows end only because the second event came, as no visit's does.

    Their ends then speak of the duration, and not of the start's distribution.
    """
    opens, closes, left, right = doubly.ends[doubly.row].T
    cut_short = (opens < left) & (right < np.inf) & ((right < closes) | same_time(right, closes))
    return doubly.durations.total(cut_short) > _MOST_CUT_SHORT * doubly.durations.subjects


@np.errstate(all="ignore")
def _as_generalised(estimates: Estimates, slots: Longs) -> Estimates:
    """A gamma fit as the generalised gamma whose shape equals its scale."""
    at_scale, at_shape = slots[0, -2:]
    theta: Floats = estimates.maximum.theta.copy()
    theta[:, at_shape] = np.exp(theta[:, at_scale])
    jacobian = np.tile(np.eye(theta.shape[1]), (len(theta), 1, 1))
    jacobian[:, at_shape, at_scale] = theta[:, at_shape]
    covariance = jacobian @ estimates.covariance @ jacobian.transpose(0, 2, 1)
    return replace(estimates, maximum=replace(estimates.maximum, theta=theta), covariance=covariance)
