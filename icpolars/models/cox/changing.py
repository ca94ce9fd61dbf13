"""`cox` with covariates or effects that change with time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import polars as pl

from icpolars.core.arrays import frozen
from icpolars.models.cox.coefficient_limits import profile_where_needed
from icpolars.models.cox.partial import Ties, refuse_intervals
from icpolars.models.cox.profile import Profile
from icpolars.models.cox.sparse_data import early_risk_notes, sparse_strata_notes, weighted_overfit
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.bootstrap import bootstrap
from icpolars.models.fitting.estimate import Estimates, Problem, estimate
from icpolars.models.fitting.term_tests import departures
from icpolars.models.results.fit import Fit
from icpolars.models.varying.likelihoods import FreeBaseline, OnGrid, PathProfile
from icpolars.models.varying.options import Changes, listed
from icpolars.models.varying.paths import Cohort
from icpolars.models.varying.products import Products, named_columns
from icpolars.models.varying.proportional import Proportionality
from icpolars.models.varying.step_curves import StepCurves
from icpolars.models.varying.timing import Timing
from icpolars.models.varying.varying_fit import VaryingFit


def changing_cox(
    cohort: Cohort, changes: Changes, ties: Ties | None, resamples: int, seed: int, confidence: float
) -> Fit:
    """With `ties` the likelihood is the partial one, and with `resamples` the errors are a bootstrap's."""
    if ties is not None:
        refuse_intervals(cohort.data)
    baseline, chosen = (
        FreeBaseline(cohort, ties),
        named_columns(cohort.data.design, listed(changes.time_varying)),
    )
    problem, products = baseline.pose(chosen, changes.time_transform)
    data, likelihood, estimates = problem.data, cast(OnGrid, problem.likelihood), estimate(problem)
    notes, error, profiled = [], np.full(len(data.studies), np.nan), None
    cautions = None
    if isinstance(likelihood, PathProfile):
        alike = _ordinary(estimates, products)
        overfit = 1.0 if alike is None else weighted_overfit(alike)
        profiled = profile_where_needed(estimates, cast(Profile, likelihood), confidence, overfit)
        estimates, notes = profiled.estimates, [profiled.notes]
        if alike is not None:
            cautions = early_risk_notes(alike, False)
            each = pl.DataFrame({"study": data.study_of_stratum, "note": cautions}).group_by(
                "study", maintain_order=True
            )
            notes += [
                sparse_strata_notes(estimates, alike),
                each.agg(pl.col("note").drop_nulls().first())["note"],
            ]
        error = np.where(
            estimates.solved, np.maximum.reduceat(likelihood.state[1], data.first_stratum[:-1]), error
        )
    if resamples:
        estimates, failures = _bootstrap(estimates, products, ties, resamples, seed)
        notes.append(failures)
    timing = Timing.of(estimates, baseline, products)
    curves, tables = StepCurves(estimates, likelihood), estimates.tables(confidence)
    summary = estimates.summary(*notes, timing.notes).with_columns(
        kkt_error=pl.Series(error, nan_to_null=True), mc_share=pl.lit(None, pl.Float64)
    )
    if profiled is not None:
        tables["coefficients"] = timing.widen(profiled.amend(tables["coefficients"]))
    else:
        bic = pl.col("events").log() * pl.col("parameters") - 2 * pl.col("loglik")
        summary = summary.with_columns(bic=pl.when(pl.col("bic").is_not_null()).then(bic))
    source = f"the {'partial' if ties else 'profile'} likelihood"
    return VaryingFit(
        data,
        tables | {"summary": summary, "baseline": curves.baseline()},
        changes,
        title="Cox model" + (f", by partial likelihood with {ties.capitalize()}'s ties" if ties else ""),
        effect="hazard ratio",
        confidence=confidence,
        predictor=curves,
        tests=(problem.standard.kept, departures(estimates)),
        family=(ties or "cox",),
        remarks=(
            "A positive coefficient means earlier events. Standard errors are from "
            f"{f'{resamples:,} bootstrap resamples' if resamples else source}.",
            *timing.remarks,
        ),
        cautions=cautions,
        over_time=Proportionality(baseline, (estimates, products) if chosen.any() else None),
    )


def _ordinary(estimates: Estimates, products: Products) -> Profile | None:
    """The model at the subjects' mean covariates, to show where strata, entry or weights thin the data."""
    data, studies = products.data, np.flatnonzero(estimates.solved)
    if len(data.strata) == len(data.studies) and data.intervals.entry is None and data.sampling is None:
        return None
    profile, steady = Profile.of(data, products.standard, False), ~products.slots_of(products.chosen)
    profile.evaluate(np.where(estimates.known & steady, estimates.maximum.theta, 0.0)[studies], studies)
    return profile


@dataclass(frozen=True)
class _Resampling:
    """Poses the model for resamples, whose `source` says which of the fitted subjects they hold."""

    products: Products
    ties: Ties | None

    def __call__(self, drawn: ModelData) -> Problem:
        products, fitted = self.products, self.products.cohort
        subjects = fitted.places(drawn)
        study = fitted.data.studies.of_row[subjects[drawn.offsets[:-1]]]
        design = replace(fitted.data.design, coding_of_study=fitted.data.design.coding_of_study[study])
        cohort = fitted.of(replace(drawn, design=design, x=frozen(fitted.data.x[subjects])))
        baseline = FreeBaseline(cohort, self.ties, products.timed.shape[1])
        problem, own = baseline.pose(products.chosen[study], products.transform)
        # The coefficients are wanted on the scale of the fit.
        return replace(
            problem, standard=replace(own.standard, scale=own.standard.scale / products.standard.scale[study])
        )


def _bootstrap(
    estimates: Estimates, products: Products, ties: Ties | None, resamples: int, seed: int
) -> tuple[Estimates, pl.Series]:
    """Subjects are drawn with their whole paths. Those with equal means but other paths stay apart."""
    paths, problem = products.cohort.paths, estimates.problem
    weights = np.sqrt(np.arange(paths.x.shape[1]) + 2.0)
    marks = np.add.reduceat(
        np.sin(paths.x @ weights + np.sqrt(products.cohort.share)) * np.cos(np.clip(paths.start, 0, None)),
        paths.offsets[:-1],
    )
    marked = replace(problem.data, x=frozen(np.column_stack([problem.data.x, marks])))
    drawn, failures = bootstrap(
        replace(estimates, problem=replace(problem, data=marked)),
        _Resampling(products, ties),
        resamples,
        seed,
    )
    return replace(estimates, covariance=drawn.covariance), failures
