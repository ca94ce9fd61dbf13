"""Limits and p-values from the profile likelihood itself, for the terms in which it is no parabola.

That happens when the groups are seen on different days, so that the data only bound their difference.
Arrays have a row for each study and a column for each term, on the scale of the standardised design.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
import polars as pl

from icpolars.curves.confidence import critical_value
from icpolars.kernels.types import Bools, Floats
from icpolars.models.cox.profile import Profile
from icpolars.models.cox.sparse_data import weighted_overfit
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.fitting.newton import invert
from icpolars.models.fitting.profile_search import ProfileSearch
from icpolars.models.fitting.tables import at_terms, chi_square_tail, diagonal, join_notes, note_terms

_USUAL = 0.95
_TOO_LOW, _TOO_HIGH = 2 / 3, 9 / 4  # Beyond these shares of Wald's, a deviance is no parabola's.
_SEPARATED = 12.0  # A term that spreads the rows' log risks this far is on its way to infinity.
_LEVEL = 1e-3  # A root deviance this small is next to the maximum.
_NO_PARABOLA = (
    "The likelihood in {} is far from a parabola, as when groups are seen on different days or have few "
    "events. So its limits and p-value come from the profile likelihood, and its estimate is a rough one."
)
_RANGE = "Every value of '{}' from {} to {} fits equally well, and the estimate is the middle one."


@dataclass(frozen=True)
class Profiled:
    """A fit, and what the profile likelihood gives in place of its Wald statistics.

    Attributes:
        estimates: The fit. A flat term is in the middle of its range, and each profiled term has the
            standard error that gives its 95% limits their width.
        terms: Which terms are profiled.
        columns: Their `z`, `p_value`, `conf_low` and `conf_high`.
        notes: For each study, what was done, or null.
    """

    estimates: Estimates
    terms: Bools
    columns: dict[str, Floats]
    notes: pl.Series

    def amend(self, coefficients: pl.DataFrame) -> pl.DataFrame:
        if not self.terms.any():
            return coefficients
        terms = self.estimates.problem.data.design.terms
        rows = np.flatnonzero(at_terms(terms, self.terms))
        return coefficients.with_columns(
            coefficients[name]
            .clone()
            .scatter(rows, pl.Series(at_terms(terms, values)[rows], nan_to_null=True))
            for name, values in self.columns.items()
        )


@dataclass(frozen=True)
class _Curvature:
    """What the curvature at the maximum says of each term, and whether the profile bears it out."""

    estimates: Estimates
    profile: Profile

    @cached_property
    def inverse(self) -> Floats:
        """The covariance were there no clusters."""
        estimates = self.estimates
        if estimates.small_sample is None:
            return estimates.covariance
        return invert(estimates.maximum.information, estimates.known, estimates.problem.unit)[0]

    @cached_property
    def effect(self) -> Floats:
        """How much clusters multiply each standard error, and so each critical root deviance."""
        ratio = diagonal(self.estimates.covariance) / diagonal(self.inverse)
        return np.where(self.estimates.maximum.flat, 1.0, np.sqrt(ratio))

    @cached_property
    def spread(self) -> Floats:
        """The range of each standardised column."""
        z, starts = self.estimates.problem.standard.z, self.estimates.problem.data.offsets[:-1]
        return np.maximum.reduceat(z, starts) - np.minimum.reduceat(z, starts)

    def critical(self, level: float) -> Floats:
        small = self.estimates.small_sample
        if small is None:
            return np.full(self.effect.shape, critical_value(level))
        return small.critical(level, small.df)

    def suspects(self) -> Bools:
        """The terms whose deviance at a Wald limit is not Wald's, or that are flat without running away."""
        estimates, maximum, z = self.estimates, self.estimates.maximum, critical_value(_USUAL)
        study, slot = np.nonzero(estimates.known & estimates.converged[:, None] & (self.effect > 0))
        step = z * self.inverse[study, slot] / np.sqrt(self.inverse[study, slot, slot])[:, None]
        probes = np.concatenate([maximum.theta[study] - step, maximum.theta[study] + step])
        ratio = (
            2
            * (maximum.loglik[study] - self.profile.heights(probes, np.tile(study, 2)).reshape(2, -1))
            / z**2
        )
        terms = np.zeros_like(maximum.flat)
        terms[study, slot] = ((ratio < _TOO_LOW) | (ratio > _TOO_HIGH)).any(axis=0)
        # With clusters a flat term has no robust variance, by which to scale its deviance.
        if (flat := maximum.flat & estimates.solved[:, None]).any() and estimates.small_sample is None:
            terms |= flat & ~(flat & (np.abs(maximum.theta) * self.spread > _SEPARATED)).any(
                axis=1, keepdims=True
            )
        return terms

    def ends(self, terms: Bools, goal: Floats) -> Floats:
        """By side, study and term: all the terms at the place where that one's root deviance is `goal`."""
        found = np.full((2, *terms.shape, terms.shape[1]), np.nan)
        first = goal * np.minimum(np.sqrt(diagonal(self.inverse)), 1 / self.spread)
        for slot, (place, side) in product(np.flatnonzero(terms.any(axis=0)).tolist(), enumerate((-1, 1))):
            most, search = 2 * _SEPARATED / self.spread[:, slot], ProfileSearch(self.estimates, slot)
            found[place, :, slot] = search.reach(side, goal[:, slot], first[:, slot], most, terms[:, slot])
        return found

    def root_at_zero(self, terms: Bools) -> Floats:
        """The root of each term's likelihood-ratio statistic, allowing for clusters."""
        root, theta = np.full(terms.shape, np.nan), self.estimates.maximum.theta
        for slot in np.flatnonzero(terms.any(axis=0)).tolist():
            zero = np.where(np.arange(terms.shape[1]) == slot, 0.0, theta)
            root[:, slot] = ProfileSearch(self.estimates, slot).root_deviance(zero, terms[:, slot])[0]
        return np.where(root < _LEVEL, 0.0, root / self.effect)


def _own(ends: Floats) -> Floats:
    """From `_Curvature.ends`, each term's own lower and upper end."""
    return np.einsum("sgii->sgi", ends)


@np.errstate(all="ignore")
def profile_where_needed(
    estimates: Estimates, profile: Profile, confidence: float, overfit: Floats | float | None = None
) -> Profiled:
    estimates = replace(estimates, overfit=weighted_overfit(profile) if overfit is None else overfit)
    curvature, maximum, small = _Curvature(estimates, profile), estimates.maximum, estimates.small_sample
    named, scale = estimates.problem.data.design.terms, estimates.problem.standard.scale
    if not (terms := curvature.suspects()).any():
        return Profiled(estimates, terms, {}, note_terms(named, terms, _NO_PARABOLA))
    goals = {level: curvature.effect * curvature.critical(level) for level in (_USUAL, confidence)}
    limits = {level: _own(curvature.ends(terms, goal)) for level, goal in goals.items()}
    maxima = curvature.ends(terms, np.full(terms.shape, _LEVEL))
    # A term with no limit keeps Wald's. If it is flat, its study has no finite estimate after all.
    terms &= np.isfinite(limits[_USUAL] + _own(maxima)).all(axis=0)
    terms &= ~(maximum.flat & ~terms).any(axis=1, keepdims=True)

    # Beyond the range of maxima, the root deviance is nearly a line.
    edges = _own(maxima) - _LEVEL * (limits[_USUAL] - _own(maxima)) / goals[_USUAL]
    width = limits[_USUAL][1] - limits[_USUAL][0]
    ranged = terms & (edges[1] - edges[0] > 10 * _LEVEL * width)
    middle = np.where(ranged[:, :, None], maxima.mean(axis=0), 0.0).sum(axis=1) / ranged.sum(axis=1)[:, None]
    theta = np.where(ranged.any(axis=1)[:, None], middle, maximum.theta)

    z = np.sign(theta) * curvature.root_at_zero(terms) + 0.0
    low, high = np.where(np.isnan(limits[confidence]), [[[-np.inf]], [[np.inf]]], limits[confidence]) / scale
    p_value = chi_square_tail(z * z, np.ones(z.shape)) if small is None else small.tail(z * z, 1, small.df)
    return Profiled(
        _moved(estimates, theta, terms, ranged, width / (2 * curvature.critical(_USUAL))),
        terms,
        {"z": z, "p_value": p_value, "conf_low": low, "conf_high": high},
        join_notes(note_terms(named, terms, _NO_PARABOLA), _range_notes(estimates, ranged, edges / scale)),
    )


def _moved(estimates: Estimates, theta: Floats, terms: Bools, ranged: Bools, error: Floats) -> Estimates:
    """The fit at `theta`, with that standard `error` in the profiled terms."""
    problem, maximum, covariance = estimates.problem, estimates.maximum, estimates.covariance.copy()
    information, studies = maximum.information.copy(), np.flatnonzero(terms.any(axis=1))
    information[studies] = problem.likelihood.evaluate(theta[studies], studies)[2]
    # Along a range of maxima there is no curvature, so the width of the limits stands in.
    diagonal(information)[:] += np.where(ranged | (terms & maximum.flat), error**-2, 0.0)
    if problem.data.cluster is None:
        covariance[studies] = invert(information[studies], problem.free[studies], problem.unit[studies])[0]
    stretch = np.where(terms, error / np.sqrt(diagonal(covariance)), 1.0)
    maximum = replace(maximum, theta=theta, information=information, flat=maximum.flat & ~terms)
    return replace(
        estimates, maximum=maximum, covariance=covariance * stretch[:, :, None] * stretch[:, None, :]
    )


def _range_notes(estimates: Estimates, ranged: Bools, edges: Floats) -> pl.Series:
    terms = estimates.problem.data.design.terms
    digits = 10.0 ** np.floor(np.log10(np.abs(edges).max(axis=0)) - 4)
    rounded = np.round(edges / digits) * digits + 0.0  # The sum turns -0.0 into 0.0.
    low, high = (pl.Series(at_terms(terms, edge)).round_sig_figs(4) for edge in rounded)
    sentences = (
        terms.select("study", sentence=pl.format(_RANGE, "term", pl.lit(low), pl.lit(high)))
        .filter(pl.Series(at_terms(terms, ranged)))
        .group_by("study")
        .agg(pl.col("sentence").str.join(" "))
        .sort("study")
    )
    notes = pl.Series("note", [None] * len(ranged), pl.String)
    return notes.scatter(sentences["study"], sentences["sentence"])
