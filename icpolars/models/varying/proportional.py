"""The test of proportional hazards, and each hazard ratio as a function of time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import polars as pl

from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.core.unstated import is_stated
from icpolars.curves.confidence import critical_value
from icpolars.kernels.types import Bools, Floats
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.estimate import Estimates, Problem
from icpolars.models.fitting.newton import invert
from icpolars.models.fitting.tables import chi_square_tail, with_nulls
from icpolars.models.fitting.term_tests import Departure, term_table
from icpolars.models.results.over_time import Transform
from icpolars.models.varying.likelihoods import FreeBaseline
from icpolars.models.varying.paths import Cohort
from icpolars.models.varying.products import Products

ALL_TERMS = "all terms"
_MOST_ROWS = 50_000_000
_NO_TERM = "There is no test: the term has no estimate in the fit."
_UNREACHED = "There is no test: the model did not converge with the product of this term and time."
_NO_CHANGE = (
    "The data cannot show a change in this effect: it is seen at only one time, or has no finite estimate."
)
_RUNS_AWAY = (
    "The change in this effect has no finite estimate, as when one group's events all come before the "
    "other's. The p-value is then a rough one."
)
_NO_RATIO = "The effect, or its change with time, has no finite estimate."


class Baseline(Protocol):
    """A kind of baseline, for which the model can be posed with any products."""

    @property
    def cohort(self) -> Cohort: ...

    def pose(self, chosen: Bools, transform: Transform) -> tuple[Problem, Products]: ...


@dataclass(frozen=True)
class _Refit:
    """The model with the products of some columns. Its `null_loglik` is that without the `tested` slots."""

    estimates: Estimates
    products: Products
    tested: Bools


@dataclass(frozen=True)
class Proportionality:
    """An `OverTime`. `fitted` is there if the fit has products of its own, which every refit then keeps."""

    baseline: Baseline
    fitted: tuple[Estimates, Products] | None = None

    def stated(self, transform: Transform) -> Transform:
        own = None if self.fitted is None else self.fitted[1].transform
        if own is not None and is_stated(transform) and transform != own:
            raise InputError(
                f"The fit has time_transform={own!r}, and a model has one function of time. Leave "
                "`time_transform` out here, or use a fit without `time_varying`."
            )
        return "log" if (own or transform) == "log" else "linear"

    def _turns(self) -> Iterator[tuple[pl.DataFrame, Bools]]:
        """The first of the formula's terms in each study, then the second, and so on; and their columns."""
        design = self.baseline.cohort.data.design
        if design.terms.is_empty():
            raise InputError("The fit has no terms, so there is no hazard ratio that could change with time.")
        turn = pl.col("slot").min().over("study", "label").rank("dense").over("study")
        for _, terms in (
            design.terms.with_columns(turn=turn)
            .sort("turn", maintain_order=True)
            .group_by("turn", maintain_order=True)
        ):
            columns = np.zeros((len(design.coding_of_study), design.width), np.bool_)
            columns[terms["study"].to_numpy(), terms["slot"].to_numpy()] = True
            yield terms, columns

    def _refit(self, columns: Bools, transform: Transform) -> _Refit:
        chosen = columns if self.fitted is None else columns | self.fitted[1].chosen
        problem, products = self.baseline.pose(chosen, transform)
        tested, marked = np.zeros_like(problem.free), products.slots_of(columns) & products.timed
        tested[:, : marked.shape[1]] = marked & problem.standard.kept
        wanted = problem.notes.is_null().to_numpy() & tested.any(axis=1)
        small = problem.climb(problem.likelihood, problem.start, problem.free & ~tested, wanted)
        # A piece whose hazard has vanished may be needed again.
        start = np.where(small.flat, problem.start, small.theta)
        large = problem.climb(problem.likelihood, start, problem.free, wanted & small.reached)
        inverse, _ = invert(large.information, problem.free & large.reached[:, None], problem.unit)
        covariance = problem.variance(problem.likelihood, large.theta, inverse, large.reached)
        return _Refit(Estimates(problem, large, small.loglik, large.reached, covariance), products, tested)

    def tests(self, transform: Transform) -> pl.DataFrame:
        transform, parts, turns = self.stated(transform), [], list(self._turns())
        for terms, columns in turns:
            table = _test(self._refit(columns, transform))
            parts.append(
                terms.select("study", term="label").unique(maintain_order=True).join(table, on="study")
            )
        if len(turns) > 1:
            table = _test(self._refit(np.logical_or.reduce([columns for _, columns in turns]), transform))
        parts.append(table.select("study", pl.lit(ALL_TERMS).alias("term"), pl.exclude("study")))
        return pl.concat(parts).sort("study", maintain_order=True)

    def ratios(self, times: Floats, transform: Transform, confidence: float) -> pl.DataFrame:
        transform, parts = self.stated(transform), []
        if transform == "log" and not (times > 0).all():
            raise InputError("With time_transform='log', `times` must be above 0.")
        if len(times) * self.baseline.cohort.data.design.terms.height > _MOST_ROWS:
            raise InputError(f"`ratios_over_time` gives {_MOST_ROWS:,} rows at most. Ask for fewer times.")
        for terms, columns in self._turns():
            if self.fitted is not None and self.fitted[1].chosen[columns].all():
                estimates, products = self.fitted
            else:
                refit = self._refit(columns, transform)
                estimates, products = refit.estimates, refit.products
            parts.append(_ratios(estimates, products, terms, times, confidence))
        return pl.concat(parts).sort("study", maintain_order=True)


def against_free_baseline(data: ModelData, ties: str | None = None) -> Proportionality | None:
    """For a proportional hazards fit whose covariates do not change. None under right truncation."""
    if data.intervals.horizon is not None:
        return None
    return Proportionality(FreeBaseline(Cohort.unchanging(data), ties))


@np.errstate(all="ignore")
def _test(refit: _Refit) -> pl.DataFrame:
    """A row for each study. A likelihood ratio cannot allow for clusters or weights, and a score test can."""
    estimates, tested = refit.estimates, refit.tested
    problem, df = estimates.problem, tested.sum(axis=1)
    statistic = np.maximum(2 * (estimates.maximum.loglik - estimates.null_loglik), 0.0)
    flat = (estimates.maximum.flat & tested).any(axis=1)
    reasons = {_NO_TERM: df == 0, _UNREACHED: ~estimates.solved, _NO_CHANGE: flat & (statistic < 1e-6)}
    notes = problem.notes.fill_null(notes_where(len(df), reasons))
    if problem.data.cluster is None:
        p_value = chi_square_tail(statistic / _inflation(refit), df)
        later = notes_where(len(df), {_RUNS_AWAY: flat})
    else:
        study, slot = np.nonzero(tested)
        terms = pl.DataFrame({"study": study, "slot": slot}).with_columns(label=pl.lit(""))
        robust = term_table(terms, problem.standard.kept, Departure(estimates, True))
        robust = pl.DataFrame({"study": np.arange(len(df))}).join(
            robust, "study", "left", maintain_order="left"
        )
        statistic, p_value, later = (
            robust["statistic"].to_numpy(),
            robust["p_value"].to_numpy(),
            robust["note"],
        )
    given = notes.is_null().to_numpy()
    columns = {
        "study": np.arange(len(df), dtype=np.int32),
        "statistic": np.where(given, statistic, np.nan),
        "df": df,
        "p_value": np.where(given, p_value, np.nan),
        "note": notes.fill_null(later),
    }
    return with_nulls(columns)


def _inflation(refit: _Refit) -> Floats:
    return np.ones(len(refit.tested))


@np.errstate(all="ignore")
def _ratios(
    estimates: Estimates, products: Products, terms: pl.DataFrame, times: Floats, confidence: float
) -> pl.DataFrame:
    """The hazard ratio of each of some plain `terms` that have products, at each time."""
    terms = terms[np.repeat(np.arange(terms.height), len(times))]
    study, slot, time = terms["study"].to_numpy(), terms["slot"].to_numpy(), np.resize(times, terms.height)
    product = products.timed.argmax(axis=1)[study] + np.cumsum(products.chosen, axis=1)[study, slot] - 1
    (values, _, covariance), g, small = (
        estimates.in_own_units(),
        products.of_time(time),
        estimates.small_sample,
    )
    effect = values[study, slot] + g * values[study, product]
    variance = covariance[study, slot, slot] + g * (
        2 * covariance[study, slot, product] + g * covariance[study, product, product]
    )
    critical = (
        critical_value(confidence) if small is None else small.critical(confidence, small.df)[study, product]
    )
    margin = critical * np.sqrt(np.maximum(variance, 0.0))
    columns = {
        "time": time,
        "ratio": np.exp(effect),
        "conf_low": np.exp(effect - margin),
        "conf_high": np.exp(effect + margin),
        "note": estimates.problem.notes[study].fill_null(
            notes_where(len(time), {_NO_RATIO: np.isnan(margin)})
        ),
    }
    return terms["study", "term"].hstack(with_nulls(columns))
