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
from icpolars.models.fitting.tables import with_nulls
from icpolars.models.results.over_time import Transform
from icpolars.models.varying.likelihoods import FreeBaseline
from icpolars.models.varying.nested import Nested
from icpolars.models.varying.paths import Cohort
from icpolars.models.varying.products import Products

ALL_TERMS = "all terms"
_MOST_ROWS = 50_000_000
_NO_RATIO = "The effect, or its change with time, has no finite estimate."


class Baseline(Protocol):
    """A kind of baseline, for which the model can be posed with any products."""

    @property
    def cohort(self) -> Cohort: ...

    def pose(self, chosen: Bools, transform: Transform) -> tuple[Problem, Products]: ...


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

    def _pose(self, columns: Bools, transform: Transform) -> Nested:
        chosen = columns if self.fitted is None else columns | self.fitted[1].chosen
        problem, products = self.baseline.pose(chosen, transform)
        tested, marked = np.zeros_like(problem.free), products.slots_of(columns) & products.timed
        tested[:, : marked.shape[1]] = marked & problem.standard.kept
        return Nested(problem, products, tested)

    def tests(self, transform: Transform) -> pl.DataFrame:
        transform, parts, turns = self.stated(transform), [], list(self._turns())
        for terms, columns in turns:
            table = self._pose(columns, transform).test()
            labels = terms.select("study", term="label").unique(maintain_order=True)
            parts.append(labels.join(table, on="study", maintain_order="left"))
        if len(turns) > 1:
            table = self._pose(np.logical_or.reduce([columns for _, columns in turns]), transform).test()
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
                nested = self._pose(columns, transform)
                estimates, products = nested.larger, nested.products
            parts.append(_ratios(estimates, products, terms, times, confidence))
        return pl.concat(parts).sort("study", maintain_order=True)


def against_free_baseline(data: ModelData, ties: str | None = None) -> Proportionality | None:
    """For a proportional hazards fit whose covariates do not change. None under right truncation."""
    if data.intervals.horizon is not None:
        return None
    return Proportionality(FreeBaseline(Cohort.unchanging(data), ties))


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
