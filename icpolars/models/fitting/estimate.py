"""Maximum likelihood as every model does it: the fit, its null model, its variance and its notes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
import polars as pl

from icpolars.core.notes import notes_where
from icpolars.curves.confidence import critical_value
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.clusters import RESTS_ON_FEW, RESTS_ON_HEAVY, SmallSample
from icpolars.models.fitting.likelihood import Chunked, FullLikelihood, Likelihood
from icpolars.models.fitting.newton import Maximum, invert, maximise
from icpolars.models.fitting.standardise import Standard
from icpolars.models.fitting.tables import (
    chi_square_tail,
    coefficient_table,
    covariance_table,
    diagonal,
    join_notes,
    note_terms,
    with_nulls,
)

_MANY_ROWS = 100_000
_FLAT_TERMS = (
    "No finite estimate for {}: the likelihood keeps rising, or is flat, as when a level has no events or "
    "a term separates early events from late. Merge levels, or leave the term out."
)
_FLAT_MODEL = "The likelihood has no finite maximum: the data do not determine {}. Try a simpler model."
_UNREACHED = "The fit did not converge: the likelihood may have no finite maximum. Try a simpler model."
_FEW_CLUSTERS = "Robust standard errors need more clusters than terms, and at least two."
_DOUBTFUL = (
    "With this many terms for the events, the likelihood-ratio test rejects a little too often. Its p-value "
    "is too near 0.05 to be taken as below it."
)
_NO_NULL = "The model without covariates has no maximum, so there is no likelihood-ratio test."


@dataclass(frozen=True)
class Problem:
    """What to maximise. The arrays have a row for each study: the design's columns, then the model's own.

    Attributes:
        data: The rows.
        standard: Their covariates.
        likelihood: The likelihood in those covariates.
        start: Starting values, with coefficients of 0.
        free: Which parameters to estimate.
        unit: A moderate change in each.
        vital: The terms (`study`, `slot`, `term`) without which nothing else can be estimated.
        notes: For each study, why it cannot be fitted, or null.
        log_scales: Which parameters are logarithms of a scale that divides the coefficients, if any.
    """

    data: ModelData
    standard: Standard
    likelihood: Likelihood
    start: Floats
    free: Bools
    unit: Floats
    vital: pl.DataFrame
    notes: pl.Series
    log_scales: Bools | None = None

    def climb(self, likelihood: Likelihood, start: Floats, free: Bools, wanted: Bools) -> Maximum:
        return maximise(likelihood.evaluate, start, free, self.unit, self.data.subjects, wanted)

    def variance(self, likelihood: Likelihood, theta: Floats, inverse: Floats, wanted: Bools) -> Floats:
        """`inverse` itself, or with clusters the sandwich."""
        if self.data.cluster is None:
            return inverse
        scores = cast(FullLikelihood, likelihood).cluster_scores(theta[wanted], np.flatnonzero(wanted))
        meat = self.data.cluster_products(scores)
        with np.errstate(invalid="ignore"):
            return np.where(self.few_clusters[:, None, None], np.nan, inverse @ meat @ inverse)

    @cached_property
    def few_clusters(self) -> Bools:
        if self.data.cluster is None:
            return np.zeros(len(self.data.studies), np.bool_)
        return np.diff(self.data.cluster_offsets) <= np.maximum(self.standard.kept.sum(axis=1), 1)


@dataclass(frozen=True)
class Estimates:
    """A solved `Problem`, still on the scale of the standardised design.

    Attributes:
        problem: What was maximised.
        maximum: The maximum.
        null_loglik: The maximum without covariates, or NaN.
        solved: For each study, whether it has any answer.
        covariance: For each study, the covariance of the parameters; zero for those that are not free.
        overfit: What multiplies the robust variance of the coefficients, in their limits and tests.
    """

    problem: Problem
    maximum: Maximum
    null_loglik: Floats
    solved: Bools
    covariance: Floats
    overfit: Floats | float = field(default=1.0, kw_only=True)

    @cached_property
    def known(self) -> Bools:
        """For each parameter, whether it has an estimate."""
        return self.problem.free & ~self.maximum.flat & self.solved[:, None]

    @cached_property
    def converged(self) -> Bools:
        """For each study, whether all its coefficients are finite, so that it can predict."""
        return self.solved & ~self.maximum.flat[:, : self.problem.standard.kept.shape[1]].any(axis=1)

    @cached_property
    def notes(self) -> pl.Series:
        problem, flat, count = self.problem, self.maximum.flat, len(self.solved)
        unsolved = note_terms(problem.vital, flat, _FLAT_MODEL)
        separated = note_terms(problem.data.design.terms, flat, _FLAT_TERMS)
        others = {
            _FEW_CLUSTERS: self.solved & problem.few_clusters,
            _NO_NULL: self.solved & np.isnan(self.null_loglik),
        }
        unreached = notes_where(count, {_UNREACHED: ~self.solved})
        trouble = join_notes(unsolved.fill_null(separated).fill_null(unreached), notes_where(count, others))
        return problem.notes.fill_null(join_notes(problem.standard.notes(problem.data), trouble, self._shaky))

    @cached_property
    def small_sample(self) -> SmallSample | None:
        """The correction of robust limits and tests, if there are clusters."""
        problem = self.problem
        if problem.data.cluster is None:
            return None
        inverse, _ = invert(self.maximum.information, self.known, problem.unit)
        small = SmallSample.of(problem.data, problem.standard.z, inverse)
        return replace(small, inflation=small.inflation * self.overfit)

    def critical(self, confidence: float, stratum: Ints) -> Floats:
        """How many standard errors a limit is from a value of each stratum's curve."""
        if (small := self.small_sample) is None:
            return np.full(len(stratum), critical_value(confidence))
        critical: Floats = small.critical(confidence, small.curve_df) / np.sqrt(self.overfit)
        return critical[self.problem.data.study_of_stratum[stratum]]

    @property
    def _shaky(self) -> pl.Series:
        """For each study, a note on the terms whose robust errors rest on too few clusters."""
        problem = self.problem
        few = np.zeros_like(problem.standard.kept)
        if self.small_sample is not None:
            few = self.small_sample.few & self.known[:, : few.shape[1]] & ~problem.few_clusters[:, None]
        return note_terms(
            problem.data.design.terms, few, RESTS_ON_HEAVY if problem.data.lone_subjects else RESTS_ON_FEW
        )

    @property
    def several_terms(self) -> Bools:
        """For each study, whether more than one column of the design has a coefficient."""
        return np.greater(self.problem.standard.kept[:, : self.problem.standard.z.shape[1]].sum(axis=1), 1)

    def summary(self, *notes: pl.Series) -> pl.DataFrame:
        """The summary table, with any further `notes`."""
        data, solved = self.problem.data, self.solved
        loglik = np.where(solved, self.maximum.loglik, np.nan)
        parameters, df = self.problem.free.sum(axis=1), self.problem.standard.kept.sum(axis=1)
        # A weighted sum of log-likelihoods is no likelihood, so nothing that takes it for one is given.
        true = loglik if data.sampling is None else np.full(len(loglik), np.nan)
        statistic = np.maximum(2 * (true - self.null_loglik), 0.0)
        p_value = chi_square_tail(statistic, df * (data.cluster is None))
        # With several terms the statistic is too large by about this factor, as it is in a linear model.
        corrected = chi_square_tail(statistic / (1 + parameters / np.maximum(data.events, 1)), df)
        near = (p_value <= 0.05) & (corrected > 0.05)
        doubtful = notes_where(len(df), {_DOUBTFUL: self.several_terms & near})
        table = with_nulls(
            {
                "study": np.arange(len(solved), dtype=np.int32),
                "n": data.subjects.astype(np.int64),
                "loglik": loglik,
                "aic": 2 * parameters - 2 * true,
                "bic": np.log(data.subjects) * parameters - 2 * true,
                "lr_statistic": statistic,
                "lr_df": df,
                "lr_p_value": p_value,
                "iterations": self.maximum.iterations,
                "converged": self.converged,
                "note": join_notes(self.notes, *notes, doubtful),
                "events": data.events.astype(np.int64),
                "parameters": parameters,
            }
        )
        return table.with_columns(pl.when(pl.Series(solved)).then(pl.col("lr_df", "parameters")))

    @np.errstate(all="ignore")
    def in_own_units(self, intercept: int | None = None) -> tuple[Floats, Floats, Floats]:
        """Estimates, standard errors and covariances for the user's covariates, with NaN for no answer.

        `intercept` is the slot of a parameter that the centring has shifted.
        """
        standard, data = self.problem.standard, self.problem.data
        theta, covariance, known = self.maximum.theta, self.covariance, self.known.copy()
        width, scale = standard.kept.shape[1], np.ones(theta.shape)
        scale[:, :width] = standard.scale
        if intercept is not None:
            shear = np.tile(np.eye(theta.shape[1]), (len(theta), 1, 1))
            shift = -standard.centre[data.first_stratum[:-1]] / standard.scale
            shear[:, intercept, :width] = np.where(standard.kept, shift, 0.0)
            theta = (shear @ theta[:, :, None])[:, :, 0]
            covariance = shear @ covariance @ shear.transpose(0, 2, 1)
            known[:, intercept] &= self.converged
        scale[~known] = np.nan
        std_error = np.sqrt(diagonal(covariance)) / scale
        return theta / scale, std_error, covariance / scale[:, :, None] / scale[:, None, :]

    def scores(self, x: Floats, stratum: Ints) -> tuple[Floats, Floats]:
        """Rows of the design matrix, standardised; and each one's sum of terms times coefficients."""
        study = self.problem.data.study_of_stratum[stratum]
        z = self.problem.standard.apply(x, study, stratum)
        return z, (z * self.maximum.theta[study, : z.shape[1]]).sum(axis=1)

    def standard_error(self, gradient: Floats, slots: Longs, stratum: Ints) -> Floats:
        """The delta method, for values of the curves of strata: a row of `gradient` is in its `slots`."""
        data = self.problem.data
        study, variance = data.study_of_stratum[stratum], np.where(data.in_one_cluster[stratum], np.nan, 0.0)
        for place in range(gradient.shape[1]):
            row = self.covariance[study[:, None], slots[:, place, None], slots]
            variance += gradient[:, place] * (row * gradient).sum(axis=1)
        return np.sqrt(np.maximum(variance, 0.0))

    def tables(self, confidence: float) -> dict[str, pl.DataFrame]:
        """`coefficients` and `covariance`, for a model whose terms are the design's."""
        terms = self.problem.data.design.terms
        values, errors, covariance = self.in_own_units()
        return {
            "coefficients": coefficient_table(terms, values, errors, confidence, self.small_sample),
            "covariance": covariance_table(terms, covariance),
        }

    def without(self, tested: Bools) -> tuple[Floats, Floats]:
        """For a score test: the Newton step from the fit without the `tested` columns, and its covariance."""
        problem, likelihood = self.problem, cast(FullLikelihood, self.problem.likelihood).copy()
        free, wanted = problem.free.copy(), tested.any(axis=1) & problem.notes.is_null().to_numpy()
        free[:, : tested.shape[1]] &= ~tested
        smaller = problem.climb(likelihood, problem.start, free, wanted)
        wanted &= smaller.reached
        gradient, information = np.zeros(free.shape), np.zeros(self.covariance.shape)
        _, gradient[wanted], information[wanted] = likelihood.evaluate(
            smaller.theta[wanted], np.flatnonzero(wanted)
        )
        if (scales := problem.log_scales) is not None:
            # As if the coefficients were over the scale. In themselves, a large score shrinks its variance.
            bend = gradient[:, :, None] * (scales / np.maximum(scales.sum(axis=1, keepdims=True), 1))[:, None]
            information -= bend + bend.transpose(0, 2, 1)
        inverse, concave = invert(information, problem.free, problem.unit)
        step = np.where((wanted & concave)[:, None], (inverse @ gradient[:, :, None])[:, :, 0], np.nan)
        return step, problem.variance(likelihood, smaller.theta, inverse, wanted)


def estimate(problem: Problem) -> Estimates:
    wanted, width = problem.notes.is_null().to_numpy(), problem.standard.kept.shape[1]
    baseline_only = problem.free.copy()
    baseline_only[:, :width] = False
    maximum = null = _climb(problem, problem.start, baseline_only, wanted)
    if width:
        maximum = _climb(problem, _where_sound(null, problem.start), problem.free, wanted)
    solved = maximum.reached & note_terms(problem.vital, maximum.flat, "{}").is_null().to_numpy()
    inverse, _ = invert(maximum.information, problem.free & solved[:, None], problem.unit)
    covariance = problem.variance(problem.likelihood, maximum.theta, inverse, solved)
    return Estimates(problem, maximum, np.where(null.reached, null.loglik, np.nan), solved, covariance)


def _climb(problem: Problem, start: Floats, free: Bools, wanted: Bools) -> Maximum:
    """A large study takes its first steps on a part of its rows."""
    large = wanted & (np.diff(problem.data.offsets) >= _MANY_ROWS)
    if isinstance(problem.likelihood, Chunked) and large.any():
        start = _where_sound(
            problem.climb(replace(problem.likelihood, share=1 / 32), start, free, large), start
        )
    return problem.climb(problem.likelihood, start, free, wanted)


def _where_sound(maximum: Maximum, otherwise: Floats) -> Floats:
    return np.where((maximum.reached & ~maximum.flat.any(axis=1))[:, None], maximum.theta, otherwise)
