"""`cox` and `odds` with likelihood="ranks", in the manner of Satten (1996) and Gu, Sun and Zuo (2005)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NoReturn, cast

import numpy as np
import polars as pl

from icpolars.core.analysis import Schema
from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.kernels.types import Bools, Floats
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.bootstrap import bootstrap
from icpolars.models.fitting.estimate import Estimates, Problem, estimate
from icpolars.models.fitting.tables import at_terms
from icpolars.models.fitting.term_tests import departures
from icpolars.models.of_ranks.problem import RankLikelihood, RankProblem, Sampled
from icpolars.models.results.fit import Fit
from icpolars.models.results.predict import Subjects
from icpolars.ranks.orders import Sampler

_MOST_ERROR = 0.1  # In standard errors. So much adds 1% to an estimate's variance.
_NOISY = "The Monte Carlo error is over a tenth of a standard error. Raise `sweeps`."
_UNSETTLED = "More `sweeps` may help, since the likelihood is sampled."


@dataclass(frozen=True)
class _NoBaseline:
    """A `Predictor` that can rank subjects, and no more."""

    estimates: Estimates

    @property
    def ready(self) -> Bools:
        return self.estimates.converged

    def risk(self, subjects: Subjects) -> Floats:
        return self.estimates.scores(subjects.x, subjects.stratum)[1]

    def survival(self, *arguments: object, **options: object) -> NoReturn:
        raise InputError(
            "The likelihood of ranks has no baseline, so this fit has no curves, predictions or residuals. "
            "Fit with likelihood='full' for those."
        )

    quantiles = hazards = survival

    @property
    def readings(self) -> NoReturn:
        self.survival()


def rank_fit(
    data: ModelData,
    full: Callable[[ModelData, bool], Problem],
    odds: bool,
    sweeps: int | None,
    resamples: int,
    seed: int,
    confidence: float,
    baseline: Schema,
) -> Fit:
    """`full` poses the full likelihood. Standard errors are from a bootstrap if there are `resamples`."""
    _refuse(data, resamples)
    sampler = Sampler.of(sweeps, seed)
    pose = partial(RankProblem.of, pose=lambda rows: full(rows, odds), odds=odds, sampler=sampler)
    problem = pose(data)
    likelihood = cast(RankLikelihood, problem.likelihood)
    likelihood.ordered.check_size(sampler, data.first_stratum, 1 + resamples)
    estimates, sampled, notes = estimate(problem), likelihood.sampled, []
    # A sampled study has no likelihood at all, so its null model is not what is lacking.
    estimates = replace(estimates, null_loglik=np.where(sampled, 0.0, estimates.null_loglik))
    if resamples:
        estimates, failures = bootstrap(estimates, pose, resamples, seed)
        notes.append(failures)
    error = np.where(estimates.known, cast(Sampled, estimates.maximum).error / problem.standard.scale, np.nan)
    share = np.fmax.reduce(error / estimates.in_own_units()[1], axis=1, initial=np.nan)
    unsettled = sampled & ~estimates.solved & problem.notes.is_null().to_numpy()
    notes.append(notes_where(len(share), {_UNSETTLED: unsettled, _NOISY: share > _MOST_ERROR}))
    tables = estimates.tables(confidence)
    tables["coefficients"] = tables["coefficients"].with_columns(
        mc_error=pl.Series(at_terms(data.design.terms, error), nan_to_null=True)
    )
    tables["summary"] = estimates.summary(*notes).with_columns(
        kkt_error=pl.lit(None, pl.Float64), mc_share=pl.Series(share, nan_to_null=True)
    )
    tables["baseline"] = pl.DataFrame(schema={"study": pl.Int32, **baseline})
    tests = departures(estimates)
    if data.cluster is not None:
        del tests["score"]
    source = f"{resamples:,} bootstrap resamples" if resamples else "the likelihood of ranks"
    how = (
        f"There are too many orders to sum, so they are sampled in {sampler.sweeps:,} sweeps. That gives no "
        "log-likelihood, and leaves each estimate with the standard error `mc_error`."
        if sampled.any()
        else "The sum over the orders is exact."
    )
    return Fit(
        data,
        tables,
        title=f"{'Proportional odds' if odds else 'Cox proportional hazards'} model, by the likelihood of "
        "ranks",
        effect="odds ratio" if odds else "hazard ratio",
        confidence=confidence,
        predictor=_NoBaseline(estimates),
        tests=(problem.standard.kept, tests),
        family=("odds ranks" if odds else "cox ranks",),
        remarks=(f"A positive coefficient means earlier events. Standard errors are from {source}.", how),
    )


def _refuse(data: ModelData, resamples: int) -> None:
    if data.intervals.entry is not None:
        raise InputError(
            "likelihood='ranks' does not allow for `entry`: with late entry the chance of an order depends "
            "on the baseline. Use likelihood='full'."
        )
    if data.sampling is not None:
        raise InputError(
            "likelihood='ranks' is no sum over subjects, so it cannot take `weights`. Use likelihood='full'."
        )
    if data.cluster is not None and not resamples:
        raise InputError(
            "likelihood='ranks' is no sum over subjects, so it has no sandwich for `cluster`. Add "
            "se='bootstrap', which resamples the clusters."
        )
