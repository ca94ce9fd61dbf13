"""The draws summed up: coefficients, diagnostics, model criteria and notes."""

from __future__ import annotations

import numpy as np
import polars as pl

from icpolars.curves.confidence import tails
from icpolars.models.bayes.diagnostics import baseline_level, diagnose, is_mixed, mixing_notes, model_notes
from icpolars.models.bayes.sampling import Posterior
from icpolars.models.bayes.settings import Settings
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.tables import LIMITS, at_terms, covariance_table, join_notes, with_nulls

COEFFICIENTS = {
    "term": pl.String,
    **dict.fromkeys(("estimate", "std_error", "ess", "r_hat"), pl.Float64),
    **LIMITS,
    "geweke_z": pl.Float64,
}
SUMMARY = {
    "n": pl.Int64,
    **dict.fromkeys(("loglik", "dic", "lpml", "p_dic", "ess", "r_hat"), pl.Float64),
    "iterations": pl.Int64,
    "converged": pl.Boolean,
    "note": pl.String,
    "events": pl.Int64,
}
BASELINE = {
    "stratum": pl.String,
    **dict.fromkeys(("time", "survival", "std_error"), pl.Float64),
    **LIMITS,
    "hazard": pl.Float64,
}
DRAWS = {"chain": pl.Int64, "draw": pl.Int64, "term": pl.String, "value": pl.Float64}


def summarise(
    data: ModelData, posteriors: dict[int, Posterior], notes: pl.Series, settings: Settings, confidence: float
) -> dict[str, pl.DataFrame]:
    """The tables of a `Fit`. `notes` has what is already known of each study."""
    studies, width = len(data.studies), data.design.width
    # Each array has a column for each slot of the design, and a last one for the baseline.
    columns = {name: np.full((studies, width + 1), np.nan) for name in list(COEFFICIENTS)[1:]}
    watched, series = np.zeros((studies, width + 1), np.bool_), []
    covariance, criteria = np.full((studies, width, width), np.nan), np.full((3, studies), np.nan)
    for number, posterior in posteriors.items():
        slots, scale = posterior.study.slots, posterior.study.terms.scale
        draws = posterior.scaled.reshape(len(slots), settings.chains * settings.draws)
        mean, limits = draws.mean(axis=1), np.quantile(draws, tails(confidence), axis=1)
        products = np.einsum("id,jd->ij", draws - mean[:, None], draws - mean[:, None]) / (draws.shape[1] - 1)
        moments = mean, np.sqrt(np.diag(products)), *limits
        for name, values in zip(("estimate", "std_error", *LIMITS), moments, strict=True):
            columns[name][number, slots] = values / scale
        covariance[number][np.ix_(slots, slots)] = products / scale / scale[:, None]
        criteria[:, number] = posterior.loglik, posterior.mean_loglik, posterior.lpml
        watched[number, [*slots, width]] = True
        series += [posterior.scaled, baseline_level(posterior)[None]]
    if series:
        for name, values in diagnose(np.concatenate(series)).items():
            columns[name][watched] = values

    terms, solved = data.design.terms, watched[:, width]
    unmixed = watched & ~is_mixed(columns["ess"], columns["r_hat"])
    ess, r_hat = np.fmin.reduce(columns["ess"], axis=1), np.fmax.reduce(columns["r_hat"], axis=1)
    loglik, mean_loglik, lpml = criteria
    summary = {
        "study": np.arange(studies, dtype=np.int32),
        "n": data.subjects.astype(np.int64),
        "loglik": loglik,
        "dic": 2 * loglik - 4 * mean_loglik,
        "lpml": lpml,
        "p_dic": 2 * (loglik - mean_loglik),
        "ess": ess,
        "r_hat": r_hat,
        "iterations": solved * np.int64(settings.iterations),
        "converged": solved & ~unmixed.any(axis=1),
        "note": join_notes(
            notes,
            model_notes(data, posteriors, settings),
            mixing_notes(terms, unmixed, ess, r_hat, settings),
        ),
        "events": data.events.astype(np.int64),
    }
    coefficients = with_nulls({name: at_terms(terms, values) for name, values in columns.items()})
    return {
        "coefficients": terms["study", "term"].hstack(coefficients),
        "summary": with_nulls(summary),
        "covariance": covariance_table(terms, covariance),
    }
