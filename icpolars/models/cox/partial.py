"""`cox(likelihood="partial")`: the conventional Cox model, for exact and right-censored rows."""

from __future__ import annotations

from functools import partial
from typing import Literal

import numpy as np
import polars as pl

from icpolars.core.errors import InputError, counted
from icpolars.kernels.types import Bools, Floats
from icpolars.models.cox.partial_curves import PartialCurves
from icpolars.models.cox.partial_likelihood import PartialLikelihood
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.bootstrap import bootstrap
from icpolars.models.fitting.estimate import Problem, estimate
from icpolars.models.fitting.likelihood import Likelihood, check_size
from icpolars.models.fitting.newton import Maximum, invert
from icpolars.models.fitting.standardise import standardise
from icpolars.models.fitting.term_tests import departures
from icpolars.models.results.fit import Fit
from icpolars.models.varying.proportional import against_free_baseline

Ties = Literal["efron", "breslow"]


def partial_cox(data: ModelData, ties: Ties, resamples: int | None, seed: int, confidence: float) -> Fit:
    """The fit, with standard errors from the information, or from a bootstrap if there are `resamples`."""
    refuse_intervals(data)
    pose = partial(_problem, efron=ties == "efron")
    estimates, notes = estimate(pose(data)), []
    if resamples:
        estimates, failures = bootstrap(estimates, pose, resamples, seed)
        notes.append(failures)
    likelihood = estimates.problem.likelihood
    assert isinstance(likelihood, PartialLikelihood)
    curves = PartialCurves(estimates, likelihood)
    # The partial likelihood has a factor for each event, so BIC counts those (Volinsky and Raftery, 2000).
    bic = pl.col("events").log() * pl.col("parameters") - 2 * pl.col("loglik")
    bic = pl.when(pl.col("bic").is_not_null()).then(bic)
    tables = {
        **estimates.tables(confidence),
        "summary": estimates.summary(*notes).with_columns(bic=bic, kkt_error=pl.lit(None, pl.Float64)),
        "baseline": curves.baseline(),
    }
    source = f"{resamples:,} bootstrap resamples" if resamples else "the partial likelihood"
    return Fit(
        data,
        tables,
        title=f"Cox proportional hazards model, by partial likelihood with {ties.capitalize()}'s ties",
        effect="hazard ratio",
        confidence=confidence,
        predictor=curves,
        tests=(estimates.problem.standard.kept, departures(estimates)),
        family=(ties,),
        over_time=against_free_baseline(data, ties),
        remarks=(f"A positive coefficient means earlier events. Standard errors are from {source}.",),
    )


class _Polished(Problem):
    """The climb may stop a millionth of a standard error short, which would show beside R's digits."""

    def climb(self, likelihood: Likelihood, start: Floats, free: Bools, wanted: Bools) -> Maximum:
        maximum = super().climb(likelihood, start, free, wanted)
        near = np.flatnonzero(maximum.reached & free.any(axis=1) & ~maximum.flat.any(axis=1))
        _, gradient, information = likelihood.evaluate(maximum.theta[near], near)
        inverse, _ = invert(information, free[near], self.unit[near])
        maximum.theta[near] += (inverse @ gradient[:, :, None])[:, :, 0]
        maximum.loglik[near], _, maximum.information[near] = likelihood.evaluate(maximum.theta[near], near)
        return maximum


def _problem(data: ModelData, efron: bool) -> Problem:
    check_size(len(data.studies), data.design.width)
    standard = standardise(data, within_strata=True)
    likelihood, start = PartialLikelihood.of(data, standard, efron), np.zeros(standard.kept.shape)
    return _Polished(
        data, standard, likelihood, start, standard.kept, start + 1, data.design.terms.clear(), data.notes
    )


def refuse_intervals(data: ModelData) -> None:
    """Whatever `on_invalid` says: to drop these rows would be to drop events."""
    times = data.intervals
    rows = np.flatnonzero(~times.exact & (times.right < np.inf))
    if len(rows):
        first = rows[np.argmin(data.source[rows])]
        raise InputError(
            "likelihood='partial' needs exact or right-censored times, but in "
            f"{counted(len(rows), 'row')} the event lies in an interval, such as that from "
            f"{times.left[first]:g} to {times.right[first]:g}. Give each a time first with `impute`, as in "
            "`.ic.impute(at='right')`, or keep the intervals with likelihood='full'."
        )
