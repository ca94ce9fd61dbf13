"""The Cox and proportional odds models, with a nonparametric baseline."""

from __future__ import annotations

from functools import partial
from typing import Literal, Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import model
from icpolars.core.arguments import Column, Columns, Count, Formula, Fraction, IntervalOptions, Whole
from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.intervals.turnbull import BOUNDS
from icpolars.models.cox.changing import changing_cox
from icpolars.models.cox.coefficient_limits import profile_where_needed
from icpolars.models.cox.frailty import cox_frailty
from icpolars.models.cox.partial import Ties, partial_cox
from icpolars.models.cox.profile import Profile
from icpolars.models.cox.profile_curves import ProfileCurves
from icpolars.models.cox.sparse_data import early_risk_notes, sparse_strata_notes
from icpolars.models.design.model_data import ModelData, prepare
from icpolars.models.fitting.bootstrap import RESAMPLES, bootstrap
from icpolars.models.fitting.estimate import Problem, estimate
from icpolars.models.fitting.likelihood import check_size
from icpolars.models.fitting.standardise import standardise
from icpolars.models.fitting.tables import FIT_TABLES, SUMMARY, join_notes
from icpolars.models.fitting.term_tests import departures
from icpolars.models.frailty.options import FRAILTY_TABLES, Frailty, Selected, check_frailty
from icpolars.models.of_ranks.rank_fit import rank_fit
from icpolars.models.results.fit import Fit
from icpolars.models.results.over_time import LOG, Transform
from icpolars.models.varying.options import Changes, Names
from icpolars.models.varying.proportional import against_free_baseline
from icpolars.models.varying.read import read_cohort

StandardErrors = Literal["profile", "bootstrap"]

_MOST_DRAWS = 100_000_000
_CURVE = dict.fromkeys(("mass", "survival", "cumulative_hazard"), pl.Float64)
_TABLES = {
    **FIT_TABLES,
    "summary": {**SUMMARY, "kkt_error": pl.Float64},
    "baseline": {"stratum": pl.String, **BOUNDS, **_CURVE},
}
_SAMPLED = {"summary": {"mc_share": pl.Float64}}
_ROUGH = "The likelihood is far from a parabola, so this is rough: see `note` in the fit's summary."


@model(_TABLES, {**FRAILTY_TABLES, "summary": {**FRAILTY_TABLES["summary"], **_SAMPLED["summary"]}})
def cox(
    frame: pl.DataFrame,
    formula: Formula = "1",
    *,
    strata: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    cluster: Columns | None = None,
    frailty: Frailty | None = None,
    selected: Selected | None = None,
    weights: Column | None = None,
    subject: Columns | None = None,
    start: Column | None = None,
    stop: Column | None = None,
    time_varying: Names | None = None,
    time_transform: Transform | None = LOG,
    likelihood: Literal["full", "partial", "ranks"] = "full",
    ties: Ties | None = None,
    sweeps: Count | None = None,
    se: StandardErrors = "profile",
    resamples: Count | None = None,
    seed: Whole = 0,
    confidence: Fraction = 0.95,
    **options: Unpack[IntervalOptions],
) -> Fit:
    """Proportional hazards by maximum likelihood, with any baseline (Finkelstein, 1986).

    A positive coefficient means earlier events, and its exponential is a hazard ratio. The baseline lies
    on the Turnbull intervals; without covariates it is the NPMLE.

    Args:
        formula: A right-hand side such as `"arm * age"`, or a list of columns.
        strata: Blocks with a baseline of their own.
        cluster: Columns that mark dependent rows, for robust standard errors.
        subject: For covariates that change: the columns that say whose each row is. Each of a subject's rows
            repeats its `left` and `right`. `carry_forward` makes such rows from measurements.
        start: With `subject`: a row's covariates hold after this time,
        stop: and up to this one, or for ever if it is null. The rows must cover the subject's follow-up.
        time_varying: Terms of the formula whose effects change: each also gets a product with time.
        time_transform: For `time_varying`: the product is with `"log"` time, or with `"linear"` time itself.
        likelihood: `"full"`, for any intervals, or `"partial"`: Cox's (1972) partial likelihood, as in R's
            `coxph`, for exact and right-censored rows alone. `"ranks"` is the marginal likelihood of the
            orders that the intervals allow. It has no baseline, and so gives no predictions.
        sweeps: For `"ranks"`, where the orders are too many to sum: the sampler's length, 2,000 by default.
            `coefficients` has its `mc_error`, and `summary` the largest as `mc_share` of a standard error.
        ties: For the partial likelihood: `"efron"`, the default, or `"breslow"`.
        se: `"profile"`, from the curvature of the profile likelihood, or `"bootstrap"`, which resamples
            subjects, or clusters if there are any.
        resamples: For the bootstrap; 200 by default.

    Returns:
        A `Fit`. Its `baseline` has the intervals with mass, as `npmle` gives them, for a subject whose
        terms are all 0. Its `summary` has the baseline's Kuhn-Tucker error, `kkt_error`.

    Example:
        >>> fit = ic.datasets.load("bcos").ic.cox("treatment")
        >>> fit.ratios.select(pl.col("ratio", "conf_low", "conf_high").round(2)).row(0)
        (2.22, 1.26, 3.92)
    """
    if ties is not None and likelihood != "partial":
        raise InputError(
            "`ties` applies only to likelihood='partial'. The full likelihood needs no rule for ties."
        )
    resampled = se != "profile" or resamples is not None or seed != 0
    refused = {"weights": weights is not None, "likelihood": likelihood != "full", "bootstrap": resampled}
    sharing = check_frailty(frailty, selected, cluster, entry, **refused)
    changes = Changes(subject, start, stop, time_varying, time_transform or LOG, frailty)
    if likelihood == "ranks":
        changes.refuse("likelihood='ranks'", "the order of the events does not say when each came.")
    cohort = read_cohort(
        frame,
        formula,
        options,
        changes,
        over=over,
        strata=strata,
        entry=entry,
        cluster=cluster,
        weights=weights,
    )
    data = cohort.data
    if likelihood == "ranks" or sweeps is not None:
        return _by_ranks(data, False, likelihood, sweeps, se, resamples, seed, confidence)
    if sharing:
        return cox_frailty(profile_problem(data, False), sharing, confidence)
    if changes:
        ties = (ties or "efron") if likelihood == "partial" else None
        return changing_cox(cohort, changes, ties, _resamples(data, se, resamples, seed), seed, confidence)
    if likelihood == "partial":
        return partial_cox(data, ties or "efron", _resamples(data, se, resamples, seed), seed, confidence)
    return _fit(data, False, se, resamples, seed, confidence)


@model(_TABLES, _SAMPLED)
def odds(
    frame: pl.DataFrame,
    formula: Formula = "1",
    *,
    strata: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    cluster: Columns | None = None,
    weights: Column | None = None,
    likelihood: Literal["full", "ranks"] = "full",
    sweeps: Count | None = None,
    se: StandardErrors = "profile",
    resamples: Count | None = None,
    seed: Whole = 0,
    confidence: Fraction = 0.95,
    **options: Unpack[IntervalOptions],
) -> Fit:
    """Proportional odds by maximum likelihood, with any baseline.

    A positive coefficient means earlier events. Its exponential is the ratio of the odds of having had
    the event, the same at every time; so the hazard ratio fades towards 1.

    Args:
        formula: A right-hand side such as `"arm * age"`, or a list of columns.
        strata: Blocks with a baseline of their own.
        cluster: Columns that mark dependent rows, for robust standard errors.
        likelihood: As in `cox`.
        sweeps: As in `cox`.
        se: As in `cox`.
        resamples: As in `cox`.

    Returns:
        A `Fit`, with the tables of `cox`.

    Example:
        >>> round(ic.datasets.load("bcos").ic.odds("treatment").coefficients["estimate"][0], 3)
        0.902
    """
    data = prepare(
        frame, formula, options, over=over, strata=strata, entry=entry, cluster=cluster, weights=weights
    )
    if likelihood == "ranks" or sweeps is not None:
        return _by_ranks(data, True, likelihood, sweeps, se, resamples, seed, confidence)
    return _fit(data, True, se, resamples, seed, confidence)


def _by_ranks(
    data: ModelData,
    is_odds: bool,
    likelihood: str,
    sweeps: int | None,
    se: str,
    resamples: int | None,
    seed: int,
    confidence: float,
) -> Fit:
    if likelihood != "ranks":
        raise InputError("`sweeps` applies only to likelihood='ranks'.")
    resamples = _resamples(data, se, resamples, 0)
    return rank_fit(data, profile_problem, is_odds, sweeps, resamples, seed, confidence, _TABLES["baseline"])


def profile_problem(data: ModelData, is_odds: bool) -> Problem:
    check_size(len(data.studies), data.design.width)
    standard = standardise(data, within_strata=True)
    profile, start = Profile.of(data, standard, is_odds), np.zeros(standard.kept.shape)
    vital = data.design.terms.clear()
    return Problem(data, standard, profile, start, standard.kept, start + 1, vital, data.notes)


def _resamples(data: ModelData, se: str, resamples: int | None, seed: int) -> int:
    """The checked number of bootstrap resamples, or 0 without a bootstrap."""
    if se != "bootstrap" and (resamples is not None or seed):
        raise InputError("`resamples` and `seed` apply only to se='bootstrap'.")
    resamples, count = resamples or RESAMPLES, len(data.studies)
    if se == "bootstrap" and not 2 <= resamples <= _MOST_DRAWS // (count * max(data.design.width, 1)):
        raise InputError(
            f"`resamples` must be 2 or more, and at most {_MOST_DRAWS:,} over all studies' terms."
        )
    return resamples if se == "bootstrap" else 0


def _fit(data: ModelData, is_odds: bool, se: str, resamples: int | None, seed: int, confidence: float) -> Fit:
    resamples, count = _resamples(data, se, resamples, seed), len(data.studies)
    problem = profile_problem(data, is_odds)
    profile = problem.likelihood
    assert isinstance(profile, Profile)
    profiled = profile_where_needed(estimate(problem), profile, confidence)
    estimates, notes = profiled.estimates, [profiled.notes, sparse_strata_notes(profiled.estimates, profile)]
    if se == "bootstrap":
        estimates, failures = bootstrap(estimates, partial(profile_problem, is_odds=is_odds), resamples, seed)
        notes.append(failures)
    curves, early = ProfileCurves(estimates, profile, is_odds), early_risk_notes(profile, is_odds)
    notes.append(_first_in_each_study(data, early))
    rough = notes_where(count, {_ROUGH: profiled.terms.sum(axis=1) > 0})
    error = np.where(
        estimates.solved, np.maximum.reduceat(profile.state[1], profile.first_chain[:-1]), np.nan
    )
    tables = estimates.tables(confidence)
    tables |= {
        "coefficients": profiled.amend(tables["coefficients"]),
        "summary": estimates.summary(*notes).with_columns(kkt_error=pl.Series(error, nan_to_null=True)),
        "baseline": curves.baseline(),
    }
    source = f"{resamples:,} bootstrap resamples" if se == "bootstrap" else "the profile likelihood"
    return Fit(
        data,
        tables,
        title="Proportional odds model" if is_odds else "Cox proportional hazards model",
        effect="odds ratio" if is_odds else "hazard ratio",
        confidence=confidence,
        predictor=curves,
        tests=(estimates.problem.standard.kept, departures(estimates)),
        family=("odds" if is_odds else "cox",),
        remarks=(f"A positive coefficient means earlier events. Standard errors are from {source}.",),
        cautions=join_notes(rough[data.study_of_stratum], early),
        over_time=None if is_odds else against_free_baseline(data),
    )


def _first_in_each_study(data: ModelData, notes: pl.Series) -> pl.Series:
    """From a note for each stratum to one for each study that can be fitted."""
    if notes.null_count() == len(notes):
        return notes[: len(data.studies)]
    table = pl.DataFrame({"study": data.study_of_stratum, "note": notes})
    first = table.group_by("study", maintain_order=True).agg(pl.col("note").drop_nulls().first())
    return first["note"].set(data.notes.is_not_null(), None)
