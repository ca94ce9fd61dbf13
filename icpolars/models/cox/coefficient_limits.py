"""Limits and p-values from the profile likelihood itself, for the terms in which it is no parabola.

That happens when the groups are seen on different days, so that the data only bound their difference.
Arrays have a row for each study and a column for each term, on the scale of the standardised design.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.curves.confidence import critical_value
from icpolars.kernels.types import Bools, Floats
from icpolars.models.cox.profile import Profile
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.fitting.newton import invert
from icpolars.models.fitting.tables import at_terms, chi_square_tail, diagonal, join_notes, note_terms

_USUAL = 0.95
_FACTOR = 1.5  # A deviance at a Wald limit that is out by this factor is no parabola's.
_SEPARATED = 12.0  # A term that spreads the rows' log risks this far is on its way to infinity.
_LEVEL = 1e-3  # A root deviance this small is next to the maximum.
_MOST_TRIES = 50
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
class _Search:
    """Walks along the profile in one term, with the others maximised."""

    estimates: Estimates
    profile: Profile
    slot: int

    @cached_property
    def _likelihood(self) -> Profile:
        return self.profile.copy()

    def root_deviance(self, theta: Floats, wanted: Bools) -> tuple[Floats, Floats]:
        """With this term held at its value in `theta`; NaN on failure. Also returns all the terms there."""
        problem, free = self.estimates.problem, self.estimates.problem.free.copy()
        free[:, self.slot] = False
        held = problem.climb(self._likelihood, theta, free, wanted)
        deviance = np.maximum(2 * (self.estimates.maximum.loglik - held.loglik), 0.0)
        return np.where(held.reached, np.sqrt(deviance), np.nan), held.theta

    def reach(self, side: int, goal: Floats, first: Floats, most: Floats, wanted: Bools) -> Floats:
        """The terms where the root deviance is `goal` on one side, at most `most` away; or else NaN."""
        centre, active = self.estimates.maximum.theta[:, self.slot], wanted.copy()
        theta, found = (
            self.estimates.maximum.theta.copy(),
            np.full(self.estimates.maximum.theta.shape, np.nan),
        )
        distance, inner, outer = np.minimum(first, most), np.zeros(len(centre)), np.full(len(centre), np.inf)
        earlier, earlier_root = np.zeros(len(centre)), np.zeros(len(centre))
        for _ in range(_MOST_TRIES):
            if not active.any():
                break
            theta[:, self.slot] = centre + side * distance
            root, theta = self.root_deviance(theta, active)
            inner, outer = np.where(root < goal, distance, inner), np.where(root >= goal, distance, outer)
            done = active & ((np.abs(root - goal) < 1e-6 + 1e-7 * goal) | (outer - inner < 1e-9))
            found[done] = theta[done]
            active &= ~done & ~np.isnan(root) & (inner < most)
            secant = distance + (goal - root) * (distance - earlier) / (root - earlier_root)
            otherwise = np.where(outer < np.inf, (inner + outer) / 2, 3 * inner)
            sound = (secant > inner) & (secant < np.where(outer < np.inf, outer, otherwise))
            earlier, earlier_root = distance, root
            distance = np.where(active, np.minimum(np.where(sound, secant, otherwise), most), 0.0)
        return found


def _suspects(estimates: Estimates, profile: Profile, inverse: Floats, spread: Floats) -> Bools:
    """The terms that are flat without running away, or whose deviance at a Wald limit is not Wald's."""
    maximum, z = estimates.maximum, critical_value(_USUAL)
    flat = maximum.flat & estimates.solved[:, None]
    regular = estimates.known & estimates.converged[:, None]
    study, slot = np.nonzero(regular)
    step = z * inverse[study, slot] / np.sqrt(inverse[study, slot, slot])[:, None]
    probes = maximum.theta[study] + np.stack([-step, step])
    heights = profile.heights(probes.reshape(2 * len(study), flat.shape[1]), np.tile(study, 2))
    ratio = 2 * (maximum.loglik[study] - heights.reshape(2, -1)) / z**2
    odd = np.zeros_like(flat)
    odd[study, slot] = (ratio < 1 / _FACTOR).any(axis=0) | (ratio > _FACTOR**2).any(axis=0)
    # A flat term has no robust variance, by which to scale its deviance.
    bounded = ~(flat & (np.abs(maximum.theta) * spread > _SEPARATED)).any(axis=1, keepdims=True)
    return odd | (flat & bounded & (estimates.problem.data.cluster is None))


@np.errstate(all="ignore")
def profile_where_needed(estimates: Estimates, profile: Profile, confidence: float) -> Profiled:
    problem, maximum, small = estimates.problem, estimates.maximum, estimates.small_sample
    data, shape = problem.data, maximum.theta.shape
    inverse = (
        estimates.covariance
        if small is None
        else invert(maximum.information, estimates.known, problem.unit)[0]
    )
    spread = np.zeros(shape)
    if maximum.flat.any():
        spread = _spread(estimates)
    terms = _suspects(estimates, profile, inverse, spread)
    effect = np.where(maximum.flat, 1.0, np.sqrt(diagonal(estimates.covariance) / diagonal(inverse)))
    terms &= effect > 0
    if not terms.any():
        return Profiled(estimates, terms, {}, note_terms(data.design.terms, terms, "{}"))

    def critical(level: float) -> Floats:
        return np.full(shape, critical_value(level)) if small is None else small.critical(level, small.df)

    spread, at_zero = _spread(estimates), np.full(shape, np.nan)
    goals = {level: effect * critical(level) for level in (_USUAL, confidence)} | {
        0.0: np.full(shape, _LEVEL)
    }
    ends = {level: np.full((2, *shape, shape[1]), np.nan) for level in goals}
    for slot in np.flatnonzero(terms.any(axis=0)):
        wanted, error = terms[:, slot], np.minimum(np.sqrt(inverse[:, slot, slot]), 1 / spread[:, slot])
        for place, side in enumerate((-1, 1)):
            for level, goal in goals.items():
                search, most = _Search(estimates, profile, slot), 2 * _SEPARATED / spread[:, slot]
                ends[level][place, :, slot] = search.reach(
                    side, goal[:, slot], goal[:, slot] * error, most, wanted
                )
        zero = np.where(np.arange(shape[1]) == slot, 0.0, maximum.theta)
        at_zero[:, slot] = _Search(estimates, profile, slot).root_deviance(zero, wanted)[0] / effect[:, slot]
    own = {level: np.einsum("sgii->sgi", found) for level, found in ends.items()}
    # A study with a term that has no limit has no finite estimate after all, or else keeps Wald's.
    terms &= np.isfinite(own[_USUAL] + own[0.0]).all(axis=0)
    terms &= ~(maximum.flat & ~terms).any(axis=1, keepdims=True)
    # Beyond the range of maxima, the root deviance is nearly a line.
    edges = own[0.0] - _LEVEL * (own[_USUAL] - own[0.0]) / goals[_USUAL]
    width = own[_USUAL][1] - own[_USUAL][0]
    ranged = terms & (edges[1] - edges[0] > 10 * _LEVEL * width)
    middle = np.where(ranged[:, :, None], ends[0.0].mean(axis=0), 0.0).sum(axis=1) / ranged.sum(
        axis=1, keepdims=True
    )
    theta = np.where(ranged.any(axis=1, keepdims=True), middle, maximum.theta)
    scale, z = problem.standard.scale, np.where(at_zero < _LEVEL, 0.0, np.sign(theta) * at_zero)
    low, high = np.where(np.isnan(own[confidence]), [[[-np.inf]], [[np.inf]]], own[confidence]) / scale
    p_value = chi_square_tail(z * z, np.ones(shape)) if small is None else small.tail(z * z, 1, small.df)
    notes = note_terms(data.design.terms, terms, _NO_PARABOLA), _range_notes(estimates, ranged, edges / scale)
    moved = _moved(estimates, theta, terms, ranged, width / (2 * critical(_USUAL)))
    columns = {"z": z, "p_value": p_value, "conf_low": low, "conf_high": high}
    return Profiled(moved, terms, columns, join_notes(*notes))


def _spread(estimates: Estimates) -> Floats:
    """The range of each standardised column in each study."""
    z, starts = estimates.problem.standard.z, estimates.problem.data.offsets[:-1]
    return np.maximum.reduceat(z, starts) - np.minimum.reduceat(z, starts)


def _moved(estimates: Estimates, theta: Floats, terms: Bools, ranged: Bools, error: Floats) -> Estimates:
    """The fit at `theta`, with that standard `error` in the profiled terms."""
    problem, maximum, changed = estimates.problem, estimates.maximum, terms.any(axis=1)
    information, studies = maximum.information.copy(), np.flatnonzero(changed)
    information[studies] = problem.likelihood.evaluate(theta[studies], studies)[2]
    # Along a range of maxima there is no curvature, so the range's own width stands in.
    diagonal(information)[:] += np.where(ranged | (terms & maximum.flat), error**-2, 0.0)
    inverse, _ = invert(information, problem.free & changed[:, None], problem.unit)
    covariance = problem.variance(problem.likelihood, theta, inverse, changed)
    covariance = np.where(
        ranged.any(axis=1)[:, None, None] & (problem.data.cluster is not None),
        estimates.covariance,
        covariance,
    )
    stretch = np.where(terms, error / np.sqrt(diagonal(covariance)), 1.0)
    covariance = np.where(
        changed[:, None, None], covariance * stretch[:, :, None] * stretch[:, None, :], estimates.covariance
    )
    maximum = replace(maximum, theta=theta, information=information, flat=maximum.flat & ~terms)
    return replace(estimates, maximum=maximum, covariance=covariance)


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
