"""Wald and score tests that all the columns of a term are 0."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl

from icpolars.core.notes import notes_where
from icpolars.kernels.types import Bools, Floats
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.fitting.newton import invert
from icpolars.models.fitting.tables import at_terms, chi_square_tail, diagonal, with_nulls

# From the columns to test in each study: a vector that is 0 under the hypothesis, and its covariance.
Departure = Callable[[Bools], tuple[Floats, Floats]]
_NO_TEST = "There is no test: the term has no estimate, or the information is not positive."


def departures(estimates: Estimates) -> dict[str, Departure]:
    return {"wald": partial(_estimated, estimates), "score": estimates.without}


def _estimated(estimates: Estimates, tested: Bools) -> tuple[Floats, Floats]:
    return np.where(estimates.known, estimates.maximum.theta, np.nan), estimates.covariance


def term_table(terms: pl.DataFrame, kept: Bools, departure: Departure) -> pl.DataFrame:
    """A row for each study and label in `terms`. Columns that are not `kept` do not count."""
    terms = terms.with_columns(
        turn=pl.col("slot").min().over("study", "label").rank("dense").over("study") - 1
    )
    turns = int(terms["turn"].to_numpy().max(initial=0)) + 1
    statistic, df = np.full((len(kept), turns), np.nan), np.zeros((len(kept), turns), np.int64)
    width = kept.shape[1]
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
        df[:, turn] = tested.sum(axis=1)
    labels = terms.unique(["study", "turn"], maintain_order=True).select("study", term="label", slot="turn")
    statistic, df = at_terms(labels, statistic), at_terms(labels, df)
    columns = {
        "statistic": statistic,
        "df": df,
        "p_value": chi_square_tail(statistic, df),
        "note": notes_where(len(df), {_NO_TEST: np.isnan(statistic)}),
    }
    return labels.drop("slot").hstack(with_nulls(columns))
