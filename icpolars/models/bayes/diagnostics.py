"""Whether the chains have mixed, and whether the default knots and priors suit a study."""

from __future__ import annotations

import numpy as np
import polars as pl

from icpolars.core.notes import notes_where
from icpolars.kernels.types import Bools, Floats
from icpolars.models.bayes.sampling import Posterior
from icpolars.models.bayes.settings import PRIOR_ETA, PRIOR_RATIO, PRIOR_VARIANCE, Settings
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.tables import join_notes, note_terms

_LEAST_ESS, _MOST_R_HAT = 400, 1.01
_MOST_PRIOR_SHARE = 0.1
_MOST_SHIFT = 0.5  # In standard deviations.
_LONGER = (
    "Raise `draws` (now {draws:,}) and `warmup` (now {warmup:,}). If that is not enough, use fewer `knots` "
    "or terms."
)
_PRIOR_PULLS = (
    "The normal prior pulls hard on {}: the unit is tiny, or the data say little. Rescale the covariate, or "
    "set `prior_variance`."
)
_NEUTRAL_PULLS = (
    "The prior shifts {} by over half a standard deviation: the data set little limit to the ratio, as when "
    "a level has no events. The estimate, and the limit further from a ratio of 1, rest on the prior."
)
_RATIO_PULLS = (
    "The gamma prior on the hazard ratio shifts {} by over half a standard deviation: the ratio is far "
    "from 1, or the data say little. Use prior='neutral', with no `prior_ratio`."
)
_BASELINE_PULLS = (
    "Events are few, so the baseline's prior shifts {} by over half a standard deviation. Use "
    "prior='neutral', with no `prior_eta`."
)
_THIN = (
    "The strata have few events each, and with a baseline for each that can bias the coefficients away from "
    "0. Merge strata."
)
_CROWDED = (
    "Nine in ten events come before the second knot, so the baseline may be too coarse and the estimates "
    "biased. Use spacing='quantile', or place the `knots`."
)


def diagnose(series: Floats) -> dict[str, Floats]:
    """`ess`, `r_hat` and `geweke_z`, from an array by quantity, chain and draw."""
    from arviz_stats.base import array_stats

    _, chains, draws = series.shape
    # arviz-stats takes a spread below 1e-15 for none at all, and gives no R-hat for one chain.
    series = series - series.mean(axis=(1, 2), keepdims=True)
    series /= np.abs(series).max(axis=(1, 2), keepdims=True)
    halves = series if chains > 1 else series[:, 0, : draws // 2 * 2].reshape(len(series), 2, -1)
    early, late = series[..., : draws // 10], series[..., draws // 2 :]
    error = np.hypot(array_stats.mcse(early), array_stats.mcse(late))
    return {
        "ess": array_stats.ess(series),
        "r_hat": array_stats.rhat(halves),
        "geweke_z": (early.mean(axis=(1, 2)) - late.mean(axis=(1, 2))) / error,
    }


def baseline_level(posterior: Posterior) -> Floats:
    """The log cumulative hazard at a typical event time, averaged over the strata: by chain and draw."""
    splines = posterior.study.basis.i_splines(np.array([posterior.study.typical_time]))[0]
    return np.log(np.einsum("cdsk,k->cds", posterior.weights, splines)).mean(axis=2)


def _is_pulled(posterior: Posterior) -> Bools:
    """For each term, whether `prior_variance` gives much of its precision, or shifts it noticeably."""
    terms, draws = posterior.study.terms, posterior.working
    mean, spread = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
    share = terms.precision * spread * np.maximum(spread, np.abs(mean) / 2)
    return ~terms.gamma & ~terms.neutral & (share > _MOST_PRIOR_SHARE)


def _shifts(posterior: Posterior, slope: Floats) -> Floats:
    """The standard deviations by which this slope of the log prior moves each term, to first order."""
    terms, draws = posterior.study.terms, posterior.working - posterior.working.mean(axis=(0, 1))
    # A neutral prior mixes its terms, and the note must name the formula's own.
    named = np.where(terms.neutral, draws @ terms.shear.T, draws)
    return (named * (draws @ slope)[..., None]).mean(axis=(0, 1)) / named.std(axis=(0, 1))


def neutral_pull(posterior: Posterior) -> Floats:
    """For each term, about how many standard deviations the neutral priors on the coefficients move it."""
    terms = posterior.study.terms
    return _shifts(posterior, -terms.precision * terms.neutral * posterior.working.mean(axis=(0, 1)))


def ratio_pull(posterior: Posterior) -> Floats:
    """For each binary term, about how many standard deviations the gamma priors move it; else 0."""
    prior = posterior.study.prior
    slope = prior.ratio_shape - prior.ratio_rate * np.exp(posterior.working).mean(axis=(0, 1))
    return _shifts(posterior, np.where(prior.binary, slope, 0.0)) * prior.binary


def baseline_pull(posterior: Posterior) -> Floats:
    """For each term, about how many standard deviations the baseline's prior moves it.

    That prior acts like a number of extra events among the subjects whose shifted terms are all 0.
    """
    prior, total = posterior.study.prior, posterior.weights.sum(axis=3)
    shapes = prior.weight_shape * prior.splines
    in_stratum = shapes - (prior.eta_shape + shapes) * total / (prior.eta_rate + total)
    return _shifts(posterior, -posterior.study.strata * in_stratum.mean() * posterior.study.means)


def model_notes(data: ModelData, posteriors: dict[int, Posterior], settings: Settings) -> pl.Series:
    """For each study, where the knots or priors do not suit it. The user's own prior is meant to pull."""
    crowded, thin = np.zeros((2, len(data.studies)), np.bool_)
    held, pulled, shrunk, shifted = np.zeros((4, len(data.studies), data.design.width), np.bool_)
    priors = settings.priors
    for number, posterior in posteriors.items():
        crowded[number], slots = posterior.study.crowded, posterior.study.slots
        thin[number] = data.thin_strata[number] is not None
        held[number, slots] = np.abs(neutral_pull(posterior)) > _MOST_SHIFT
        if priors.variance is not None and priors.variance >= PRIOR_VARIANCE:
            pulled[number, slots] = _is_pulled(posterior)
        if priors.ratio == PRIOR_RATIO:
            shrunk[number, slots] = np.abs(ratio_pull(posterior)) > _MOST_SHIFT
        if priors.eta == PRIOR_ETA:
            shifted[number, slots] = np.abs(baseline_pull(posterior)) > _MOST_SHIFT
    return join_notes(
        notes_where(len(crowded), {_CROWDED: crowded}),
        notes_where(len(thin), {_THIN: thin}),
        note_terms(data.design.terms, held, _NEUTRAL_PULLS),
        note_terms(data.design.terms, pulled, _PRIOR_PULLS),
        note_terms(data.design.terms, shrunk, _RATIO_PULLS),
        note_terms(data.design.terms, shifted, _BASELINE_PULLS),
    )


def is_mixed(ess: Floats, r_hat: Floats) -> Bools:
    return (ess >= _LEAST_ESS) & (r_hat <= _MOST_R_HAT)


def mixing_notes(
    terms: pl.DataFrame, unmixed: Bools, ess: Floats, r_hat: Floats, settings: Settings
) -> pl.Series:
    named = note_terms(terms, unmixed, "{}")
    advice = _LONGER.format(draws=settings.draws, warmup=settings.warmup)
    failed = np.flatnonzero(unmixed.any(axis=1))
    sentences = [
        f"The chains have not mixed well enough for {named[int(study)] or 'the baseline'}: "
        "the least `ess` is "
        f"{ess[study]:,.0f} (it should be {_LEAST_ESS} or more) and the greatest `r_hat` {r_hat[study]:.3f} "
        f"({_MOST_R_HAT} or less). {advice}"
        for study in failed
    ]
    return notes_where(len(unmixed), {}).scatter(failed, pl.Series(sentences, dtype=pl.String))
