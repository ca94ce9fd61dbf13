"""`bayes_cox`."""

from __future__ import annotations

from typing import Literal, Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import model
from icpolars.core.arguments import (
    Column,
    Columns,
    Count,
    Formula,
    Fraction,
    IntervalOptions,
    Positive,
    Whole,
)
from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.kernels.types import Bools
from icpolars.models.bayes.bayes_fit import BayesFit
from icpolars.models.bayes.curves import PosteriorCurves
from icpolars.models.bayes.sampling import sample_posteriors
from icpolars.models.bayes.settings import (
    PRIOR_ETA,
    PRIOR_RATIO,
    PRIOR_VARIANCE,
    Degree,
    Draws,
    KnotCount,
    KnotPlaces,
    Priors,
    Settings,
    ShapeRate,
    Spacing,
)
from icpolars.models.bayes.study import SHORTEST_TIME, Spells, set_up
from icpolars.models.bayes.tables import BASELINE, COEFFICIENTS, DRAWS, SUMMARY, summarise
from icpolars.models.design.model_data import ModelData, prepare
from icpolars.models.fitting.standardise import standardise
from icpolars.models.fitting.tables import FIT_TABLES, join_notes

_MOST_NUMBERS = 300_000_000
_ALL_LEFT = "Every subject is left-censored, so only the prior would limit the hazard."
_FAR_APART = "The times span too many orders of magnitude for one spline. Check the largest and the smallest."
_OVERFLOW = (
    "The draws left the range of floating-point numbers, as when a very wide prior is all that limits a "
    "parameter. Use narrower priors, or rescale the covariates."
)


@model({**FIT_TABLES, "coefficients": COEFFICIENTS, "summary": SUMMARY, "baseline": BASELINE, "draws": DRAWS})
def bayes_cox(
    frame: pl.DataFrame,
    formula: Formula = "1",
    *,
    strata: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    degree: Degree = 2,
    knots: KnotCount | KnotPlaces = 15,
    spacing: Spacing = "equal",
    prior: Literal["neutral", "paper"] = "neutral",
    prior_variance: Positive | None = PRIOR_VARIANCE,
    prior_ratio: ShapeRate | None = PRIOR_RATIO,
    prior_eta: ShapeRate | None = PRIOR_ETA,
    chains: Count = 4,
    draws: Draws = 1_000,
    warmup: Whole = 300,
    thin: Count = 1,
    confidence: Fraction = 0.95,
    seed: Whole = 0,
    **options: Unpack[IntervalOptions],
) -> BayesFit:
    """Bayesian proportional hazards, with a smooth baseline (Pan, Cai and Wang, 2020).

    The cumulative baseline hazard is a sum of I-splines with positive weights. A positive coefficient means
    earlier events, and its exponential is a hazard ratio.

    Args:
        formula: A right-hand side such as `"arm * age"`, or a list of columns.
        strata: Blocks with a baseline of their own. They share their study's knots.
        degree: That of the I-splines: 1 gives a hazard in steps, 2 in straight pieces, 3 a smooth one.
        knots: How many, with both ends counted; or their places. The ends are 0 (with `entry`, the
            first entry) and the last finite time, or the last place if that is later.
        spacing: Where a number of knots go: `"equal"` steps, or at each `"quantile"` of the events' right
            ends, which suits skewed times.
        prior: `"neutral"` priors are weak, and give one answer whatever the reference levels and the units.
            The `"paper"`'s favour a ratio below 1, so their answer depends on which level is the reference.
            The next three arguments show the paper's values. One that you give replaces that part of
            either set, and one that you leave out follows `prior`.
        prior_variance: The variance of a normal prior, with mean 0, on each numeric term's coefficient.
        prior_ratio: The shape and rate of a gamma prior on each binary term's hazard ratio.
        prior_eta: The shape and rate of a gamma prior on eta, the rate of the exponential prior on the
            spline weights at the reference levels.
        chains: How many Markov chains to run.
        draws: How many draws each chain keeps.
        warmup: The iterations before those, in which the sampler tunes itself.
        thin: The iterations for each draw that is kept.
        confidence: The level of the credible limits, which have equal tails.

    Returns:
        A `Fit` with `draws`. `estimate` and `std_error` are the posterior mean and standard deviation, and
        `ess`, `r_hat` and `geweke_z` judge the chains. The summary has `dic` and `lpml`, and a `note` if an
        `ess` is under 400 or an `r_hat` above 1.01. `baseline` has the survival and hazard at each knot.

    Example:
        >>> fit = ic.datasets.load("bcos").ic.bayes_cox("treatment")
        >>> fit.coefficients.select("term", pl.col("conf_low") > 0).rows()
        [('treatment[T.RadChem]', True)]
    """
    places = int(knots) if isinstance(knots, int | np.integer) else np.asarray(knots, np.float64)
    counts = map(int, (chains, draws, warmup, thin, seed))
    priors = Priors.of(prior, prior_variance, prior_ratio, prior_eta)
    settings = Settings(int(degree), places, spacing, priors, *counts)
    data = prepare(frame, formula, options, over=over, strata=strata, entry=entry, positive=True)
    standard, spells = standardise(data, within_strata=True), Spells.of(data)
    _check_size(data, spells, settings)
    reasons = {
        _ALL_LEFT: data.unbounded_from(0.0).is_not_null().to_numpy(),
        _FAR_APART: _far_apart(data, settings),
    }
    notes = data.notes.fill_null(notes_where(len(data.studies), reasons))
    wanted = notes.is_null().to_numpy()
    # Whatever overflows ends as a note.
    with np.errstate(all="ignore"):
        studies = [
            set_up(data, spells, each, standard.kept[each], settings)
            for each in np.flatnonzero(wanted).tolist()
        ]
        posteriors = {each.study.number: each for each in sample_posteriors(studies, settings) if each.sound}
        curves = PosteriorCurves(data, posteriors, open_start=prior != "paper")
        notes = notes.fill_null(
            join_notes(standard.notes(data), notes_where(len(notes), {_OVERFLOW: ~curves.ready}))
        )
        tables = summarise(data, posteriors, notes, settings, confidence)
    return BayesFit(data, {**tables, "baseline": curves.baseline(confidence)}, curves, settings, confidence)


def _check_size(data: ModelData, spells: Spells, settings: Settings) -> None:
    parameters = len(data.strata) * settings.most_splines + data.design.terms.height
    for numbers, what, remedy in [
        (
            settings.chains * settings.draws * parameters,
            "draws",
            "`draws`, `knots`, strata or studies at once",
        ),
        (len(spells.weight) * (settings.most_splines + settings.chains), "rows", "`knots` or `chains`"),
    ]:
        if numbers > _MOST_NUMBERS:
            raise InputError(
                f"The {what} would take {numbers:,} numbers, and `bayes_cox` holds {_MOST_NUMBERS:,} "
                f"at most. Use fewer {remedy}."
            )


def _far_apart(data: ModelData, settings: Settings) -> Bools:
    """For each study, whether its first event is lost to rounding beside its last knot."""
    left, right, starts = data.intervals.left, data.intervals.right, data.offsets[:-1]
    end = np.maximum.reduceat(np.where(np.isfinite(right), right, left), starts)
    if not isinstance(settings.knots, int):
        end = np.maximum(end, settings.knots.max())
    return np.minimum.reduceat(right, starts) < SHORTEST_TIME * end
