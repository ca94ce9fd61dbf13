"""`doubly_cox`: proportional hazards for the duration between two interval-censored events."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, Literal, Unpack, cast

import numpy as np
import polars as pl

from icpolars.core.analysis import Schema, model
from icpolars.core.arguments import Column, Columns, Count, Formula, Fraction, Positive, Whole, whole_from
from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.kernels.types import Floats
from icpolars.models.cox.profile import Profile
from icpolars.models.cox.profile_curves import ProfileCurves
from icpolars.models.cox.semiparametric import profile_problem
from icpolars.models.doubly.bootstrap import bootstrap
from icpolars.models.doubly.chain import LEAST_ITERATIONS, Chains, Sampler, Settings, run_chains, trace_table
from icpolars.models.doubly.curves import DurationCurves
from icpolars.models.doubly.data import DOUBLY_SUMMARY, DoublyData, prepare_doubly
from icpolars.models.doubly.doubly_fit import DoublyFit
from icpolars.models.doubly.ends import ENDS, DoublyOptions, trimmed
from icpolars.models.doubly.sieve import Sieve, sieve_problem
from icpolars.models.doubly.start_distribution import fit_starts, no_starts, weibull_starts
from icpolars.models.doubly.variance import check_information, refuse_singular, with_covariance
from icpolars.models.doubly.weibull_start import WeibullStart, allow_for_start
from icpolars.models.fitting.bootstrap import RESAMPLES
from icpolars.models.fitting.estimate import Estimates, Problem, estimate
from icpolars.models.fitting.tables import COEFFICIENTS, FIT_TABLES, at_terms
from icpolars.models.fitting.term_tests import departures
from icpolars.models.results.predict import Predictor

_TABLES: dict[str, Schema] = {
    **FIT_TABLES,
    "coefficients": {**COEFFICIENTS, "mc_error": pl.Float64},
    "summary": {**DOUBLY_SUMMARY, "imputations": pl.Int64, "pieces": pl.Int64},
    "baseline": dict.fromkeys(("lower", "upper", "survival", "cumulative_hazard"), pl.Float64),
    "trace": {"term": pl.String, "iteration": pl.Int64, "estimate": pl.Float64, "running_mean": pl.Float64},
}
_DEFAULTS = Settings()
_TITLES = {
    "stochastic_em": "by stochastic EM",
    "midpoint": "at midpoints, which is biased",
    "reduced": "reduced to one interval, which is biased",
}
_RESAMPLE_TOL = 0.1  # Adds at most 1% to the bootstrap's variance.


@model(_TABLES, positional=(*ENDS, "formula"))
def doubly_cox(
    frame: pl.DataFrame,
    formula: Formula = "1",
    *,
    start_left: Column = "start_left",
    start_right: Column = "start_right",
    start_formula: Formula | None = None,
    start_dist: Literal["auto", "weibull", "npmle"] = "auto",
    method: Literal["stochastic_em", "midpoint", "reduced"] = "stochastic_em",
    over: Columns | None = None,
    se: Literal["auto", "bootstrap"] = "auto",
    resamples: Annotated[int, whole_from(10, 100_000)] | None = None,
    imputations: Count = _DEFAULTS.imputations,
    pieces: Annotated[int, whole_from(1, 200)] | None = None,
    tol: Positive = _DEFAULTS.tol,
    max_iter: Annotated[int, whole_from(LEAST_ITERATIONS, 1_000_000)] = _DEFAULTS.max_iter,
    seed: Whole = _DEFAULTS.seed,
    confidence: Fraction = 0.95,
    **options: Unpack[DoublyOptions],
) -> DoublyFit:
    """Cox's model for the duration between two interval-censored events (Dejardin and Lesaffre, 2013).

    All four ends are on one clock, and the start and the duration are taken to be independent given the
    covariates. A positive coefficient means shorter durations. Subjects who never started are counted, and
    have no duration. With both times exact, this is the partial likelihood with Breslow's ties.

    Shared visits do not show where in its window a start lies, so that comes from a model of the start.
    Predicted durations rest on it, and `predict` gives a `note` if the windows average over half the median.

    Args:
        formula: A right-hand side such as `"arm * age"`, or a list of columns.
        start_left: The last time at which the first event had not happened. Null: 0.
        start_right: The first time at which it had. Null, NaN or inf: the subject never started.
        start_formula: The covariates that may affect the start. A Weibull start has `formula`'s by default.
        start_dist: `"weibull"`, a regression among those who started, whose uncertainty the limits include;
            or `"npmle"`, the paper's: everyone's NPMLE, or with `start_formula` a Cox model, taken as known.
            `"auto"` is `"npmle"` if `start_formula` is given, and otherwise `"weibull"`.
        method: `"stochastic_em"`; or, for comparison, `"midpoint"`, which puts both events in the middle of
            their intervals, or `"reduced"`, which is `cox` on the widest interval of each duration.
        se: `"auto"`, Louis's formula (for a comparator, its own standard errors), or `"bootstrap"`.
        resamples: For the bootstrap; 200 by default.
        imputations: The draws of each subject in each step.
        pieces: Breslow's baseline is pooled within this many pieces, with about equal events, between
            steps. By default twice the cube root of the events, and at most 24.
        tol: The chain stops when the Monte Carlo error and the remaining drift of each running mean are
            at most this many standard errors.
        max_iter: The most iterations.

    Returns:
        A `Fit`. Its `coefficients` also have `mc_error`, its summary has `n_never_started`, and `trace` and
        `plot.trace()` show the chain.

    Example:
        >>> trial = ic.simulate(150, start_median=60, arms={"control": 1, "drug": 0.5})
        >>> ratio = trial.ic.doubly_cox("arm").ratios
        >>> ratio["conf_low"][0] < 0.5 < ratio["conf_high"][0]
        True
    """
    settings = Settings(int(imputations), float(tol), int(max_iter), int(seed))
    by_em = method == "stochastic_em"
    unused = {
        "resamples": resamples is not None and se != "bootstrap",
        "start_formula": start_formula is not None and not by_em,
        "start_dist": start_dist != "auto" and not by_em,
        "imputations": imputations != _DEFAULTS.imputations and not by_em,
        "tol": tol != _DEFAULTS.tol and not by_em,
        "max_iter": max_iter != _DEFAULTS.max_iter and not by_em,
        "pieces": pieces is not None and method == "reduced",
        "seed": seed != _DEFAULTS.seed and not by_em and se != "bootstrap",
    }
    for name in filter(unused.get, unused):
        raise InputError(f"`{name}` has no use with method={method!r} and se={se!r}. Leave it out.")
    start = start_left, start_right
    doubly = prepare_doubly(frame, formula, start, options, over, start_formula=start_formula)
    by_weibull = by_em and (start_dist == "weibull" or (start_dist == "auto" and start_formula is None))
    weibull, data = WeibullStart.of(doubly) if by_weibull else None, doubly.durations
    first, chains = _fit(doubly, method, weibull, pieces, settings)
    estimates, standard = chains.estimates, chains.estimates.problem.standard

    def refit(again: DoublyData) -> Floats:
        own = WeibullStart.of(again) if by_weibull else None
        _, chains = _fit(again, method, own, pieces, replace(settings, tol=max(tol, _RESAMPLE_TOL)))
        return chains.estimates.in_own_units()[0][:, : data.design.width]

    def given(start: WeibullStart) -> Problem:
        ends = trimmed(doubly.ends[doubly.row])
        return sieve_problem(doubly, ends, weibull_starts(start, doubly), pieces)[0]

    start_notes = notes_where(len(data.studies), {})
    if weibull is not None:
        added, start_notes = allow_for_start(
            replace(first, solved=estimates.solved), weibull, cast(Sieve, first.problem.likelihood).given
        )
        estimates = replace(estimates, covariance=estimates.covariance + added)
    if se == "bootstrap":
        covariance, notes = bootstrap(
            doubly, standard.z, estimates.converged, refit, resamples or RESAMPLES, seed
        )
        estimates = with_covariance(estimates, covariance)
    elif method == "reduced":
        notes = notes_where(len(data.studies), {})
    else:
        estimates, notes = check_information(estimates)
    likelihood = estimates.problem.likelihood
    curves: Predictor
    if isinstance(likelihood, Sieve):
        curves = pooled = DurationCurves.of(estimates, likelihood)
        baseline, made = pooled.table(), pl.Series(likelihood.pieces)
    else:
        curves = free = ProfileCurves(estimates, cast(Profile, likelihood), odds=False)
        baseline = free.baseline()[["study", *_TABLES["baseline"]]]
        made = pl.Series([None] * len(notes), dtype=pl.Int64)

    mc_error = np.where(estimates.known[:, : data.design.width], chains.mc_error / standard.scale, np.nan)
    mc_column = pl.Series("mc_error", at_terms(data.design.terms, mc_error), nan_to_null=True)
    summary = doubly.summary(estimates.summary(notes, start_notes))
    tables = estimates.tables(confidence)
    tables |= {
        "coefficients": tables["coefficients"].with_columns(mc_column),
        "summary": summary.with_columns(imputations=chains.imputations, pieces=made),
        "baseline": baseline,
        "trace": trace_table(chains),
    }
    start_model = "start_dist='weibull'" if by_weibull else f"start_dist='npmle', {start_formula=}"
    return DoublyFit(
        data,
        tables,
        title=f"Cox model of a doubly censored duration, {_TITLES[method]}",
        effect="hazard ratio",
        confidence=confidence,
        predictor=curves,
        tests=(standard.kept, {"wald": departures(estimates)["wald"]}),
        family=(f"doubly_cox({method=}, {start_model}, {pieces=})",),
        remarks=(
            "A positive coefficient means shorter durations." + (f" {weibull.remark}" if weibull else ""),
        ),
        windows=doubly.windows,
        start=None if weibull is None else (weibull, given),
    )


def _fit(
    doubly: DoublyData, method: str, weibull: WeibullStart | None, pieces: int | None, settings: Settings
) -> tuple[Estimates, Chains]:
    """The maximum from which the chains set out, and where they end."""
    if method == "reduced":
        problem = replace(profile_problem(doubly.durations, is_odds=False), notes=doubly.notes)
        best, steps = estimate(problem), np.zeros(len(problem.start), np.int64)
        return best, Chains(best, np.zeros(problem.start.shape), steps, [])
    ends = trimmed(doubly.ends[doubly.row])
    if method == "midpoint":
        ends, starts = _at_midpoints(ends), no_starts(doubly)
    else:
        starts = fit_starts(doubly) if weibull is None else weibull_starts(weibull, doubly)
    problem, sieve = sieve_problem(doubly, ends, starts, pieces)
    sampler = Sampler(sieve, settings)
    first = refuse_singular(estimate(problem))
    return first, run_chains(sampler, first)


def _at_midpoints(ends: Floats) -> Floats:
    """Both events as exact times. One censored before the middle of its window is censored at 0."""
    start, ended = ends[:, 0] / 2 + ends[:, 1] / 2, ends[:, 3] < np.inf
    end = np.maximum(np.where(ended, ends[:, 2] / 2 + ends[:, 3] / 2, ends[:, 2]), start)
    return np.column_stack([start, start, end, np.where(ended, end, np.inf)])
