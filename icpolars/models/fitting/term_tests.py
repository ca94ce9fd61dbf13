"""Wald and score tests that all the columns of a term are 0."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from icpolars.core.notes import notes_where
from icpolars.kernels.types import Bools, Floats
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.fitting.newton import invert
from icpolars.models.fitting.tables import at_terms, chi_square_tail, diagonal, with_nulls

_NO_TEST = "There is no test: the term has no estimate, or the information is not positive."


@dataclass(frozen=True)
class Departure:
    """A way to test some columns of each study."""

    estimates: Estimates
    score: bool

    def __call__(self, tested: Bools) -> tuple[Floats, Floats]:
        """A vector that is 0 under the hypothesis, and its covariance."""
        estimates = self.estimates
        if self.score:
            return estimates.without(tested)
        return np.where(estimates.known, estimates.maximum.theta, np.nan), estimates.covariance

    @np.errstate(all="ignore")
    def p_value(self, statistic: Floats, tested: Bools) -> Floats:
        small, count = self.estimates.small_sample, tested.sum(axis=1)
        if small is None:
            return chi_square_tail(statistic, count)
        if self.score and not self.estimates.problem.data.lone_subjects:
            # The clusters' scores are not centred, so their mean's square is part of their variance.
            clusters = np.diff(self.estimates.problem.data.cluster_offsets)
            statistic = statistic / np.maximum(1 - statistic / clusters, 0.0)
        df = np.where(tested, small.df[:, : tested.shape[1]], small.df.max()).min(axis=1)
        return small.tail(statistic, np.maximum(count, 1), df)


def departures(estimates: Estimates) -> dict[str, Departure]:
    return {"wald": Departure(estimates, False), "score": Departure(estimates, True)}


def term_table(terms: pl.DataFrame, kept: Bools, departure: Departure) -> pl.DataFrame:
    """A row for each study and label in `terms`. Columns that are not `kept` do not count."""
    terms = terms.with_columns(
        turn=pl.col("slot").min().over("study", "label").rank("dense").over("study") - 1
    )
    turns = int(terms["turn"].to_numpy().max(initial=0)) + 1
    statistic, df = np.full((len(kept), turns), np.nan), np.zeros((len(kept), turns), np.int64)
    width, p_value = kept.shape[1], statistic.copy()
    for (turn,), own in terms.group_by("turn"):
        tested = np.zeros(kept.shape, np.bool_)
        tested[own["study"].to_numpy(), own["slot"].to_numpy()] = True
        tested &= kept
        vector, covariance = departure(tested)
        vector = np.where(tested, vector[:, :width], 0.0)
        covariance = np.where(tested[:, :, None] & tested[:, None, :], covariance[:, :width, :width], 0.0)
        variance = diagonal(covariance)
        sound = np.isfinite(covariance).all(axis=(1, 2)) & ((variance > 0) == tested).all(axis=1)
        sound &= tested.any(axis=1)
        unit = np.where(variance > 0, variance, 1.0) ** -0.5
        precision, _ = invert(covariance, tested & sound[:, None], unit)
        statistic[:, turn] = np.where(sound, np.einsum("gi,gij,gj->g", vector, precision, vector), np.nan)
        df[:, turn], p_value[:, turn] = tested.sum(axis=1), departure.p_value(statistic[:, turn], tested)
    labels = terms.unique(["study", "turn"], maintain_order=True).select("study", term="label", slot="turn")
    statistic, df = at_terms(labels, statistic), at_terms(labels, df)
    columns = {
        "statistic": statistic,
        "df": df,
        "p_value": at_terms(labels, p_value),
        "note": notes_where(len(df), {_NO_TEST: np.isnan(statistic)}),
    }
    return labels.drop("slot").hstack(with_nulls(columns))
