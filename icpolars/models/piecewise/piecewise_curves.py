"""Survival and quantiles of a fitted piecewise-constant hazard."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.curves.estimate import beyond
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.fitting.tables import with_nulls
from icpolars.models.results.predict import Subjects, survival_limits
from icpolars.models.results.readings import Reading

_VANISHED = 10.0  # A log rate that is flat and has fallen this far from the crude rate is on its way to -inf.


def _union(low: Floats, high: Floats, other_low: Floats, other_high: Floats) -> dict[str, Floats]:
    """Limits, widened to take in others where there are any."""
    return {
        "conf_low": np.where(other_low < low, other_low, low),
        "conf_high": np.where(other_high > high, other_high, high),
    }


@dataclass(frozen=True)
class PiecewiseCurves:
    """A `Predictor`. `slots` places each stratum's beta and log rates, and `edges` bounds its pieces.

    If the pieces only `approximate` a smooth hazard, the limits also take in those of a cumulative hazard
    that is a power of time between the breaks, as the Weibull's is.
    """

    estimates: Estimates
    slots: Longs
    edges: Floats
    approximate: bool = field(default=False, kw_only=True)

    @property
    def ready(self) -> Bools:
        return self.estimates.converged

    @cached_property
    def _log_rates(self) -> Floats:
        """For each stratum and piece: NaN where the data do not say, and -inf in the padding."""
        problem, maximum = self.estimates.problem, self.estimates.maximum
        at = problem.data.study_of_stratum[:, None], self.slots[:, problem.data.design.width :]
        limit = np.where(maximum.theta[at] < problem.start[at] - _VANISHED, -np.inf, np.nan)
        return np.where(
            self.edges[:, :-1] < np.inf, np.where(maximum.flat[at], limit, maximum.theta[at]), -np.inf
        )

    @property
    def undetermined(self) -> Bools:
        return np.isnan(self._log_rates)

    @cached_property
    def has_empty_piece(self) -> Bools:
        """For each stratum, whether the hazard is 0 in a long piece from one visit to the next."""
        data = self.estimates.problem.data
        width = np.where(self.edges[:, 1:] < np.inf, np.diff(np.nan_to_num(self.edges), axis=1), 0.0)
        mean = width.sum(axis=1, keepdims=True) / np.maximum((width > 0).sum(axis=1, keepdims=True), 1)
        empty = (self._log_rates == -np.inf) & (2 * width > mean)
        for piece in np.flatnonzero(empty.any(axis=0)):
            low, high = self.edges[data.strata.of_row, piece : piece + 2].T
            inside = beyond(data.intervals.right, low) & beyond(high, data.intervals.right)
            empty[:, piece] &= ~np.logical_or.reduceat(inside, data.stratum_offsets[:-1])
        return empty.any(axis=1)

    def _rates(self, subjects: Subjects) -> tuple[Floats, Floats]:
        """The standardised design, and each subject's hazard in each piece."""
        z, score = self.estimates.scores(subjects.x, subjects.stratum)
        return z, np.exp(self._log_rates[subjects.stratum] + score[:, None])

    def _shares(self, subjects: Subjects, rates: Floats, begin: Floats, end: Floats) -> Floats:
        """Each piece's part of the cumulative hazard between two times."""
        edges = self.edges[subjects.stratum]
        low, high = np.maximum(begin[:, None], edges[:, :-1]), np.minimum(end[:, None], edges[:, 1:])
        return np.where(beyond(high, low) & (rates != 0), (high - low) * rates, 0.0)

    def _slopes(self, subjects: Subjects, time: Floats) -> tuple[Floats, Floats]:
        """The cumulative hazard, and the gradient of its logarithm."""
        z, rates = self._rates(subjects)
        shares = self._shares(subjects, rates, np.zeros(len(time)), time)
        hazard = shares.sum(axis=1)
        return hazard, np.column_stack([z, shares / hazard[:, None]])

    def _error(self, subjects: Subjects, gradient: Floats) -> Floats:
        return self.estimates.standard_error(gradient, self.slots[subjects.stratum], subjects.stratum)

    def _log_hazard(self, subjects: Subjects, time: Floats) -> tuple[Floats, Floats]:
        """The cumulative hazard, and the standard error of its logarithm."""
        hazard, gradient = self._slopes(subjects, time)
        return hazard, self._error(subjects, gradient)

    def _as_a_power(self, subjects: Subjects, time: Floats) -> tuple[Floats, Floats]:
        """As `_slopes`, were the cumulative hazard a power of time between the breaks."""
        breaks = self._breaks_around(subjects, time)
        share = np.log(time / breaks[0]) / np.log(breaks[1] / breaks[0])
        levels, gradient = self._between(subjects, breaks, share)
        hazard = np.exp(levels[0] + share * (levels[1] - levels[0]))
        return np.where(np.isfinite(gradient).all(axis=1), hazard, np.nan), gradient

    @np.errstate(all="ignore")
    def readings(self, subjects: Subjects, time: Floats, confidence: float) -> list[Reading]:
        curves = (self._slopes, self._as_a_power) if self.approximate else (self._slopes,)
        return [Reading.of_hazard(*curve(subjects, time), self.slots[subjects.stratum]) for curve in curves]

    def risk(self, subjects: Subjects) -> Floats:
        return self.estimates.scores(subjects.x, subjects.stratum)[1]

    @np.errstate(all="ignore")
    def survival(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        critical = self.estimates.critical(confidence, subjects.stratum)
        found = survival_limits(*self._log_hazard(subjects, time), confidence, critical)
        if self.approximate:
            hazard, gradient = self._as_a_power(subjects, time)
            error = self._error(subjects, gradient)
            other = survival_limits(np.where(np.isfinite(error), hazard, np.nan), error, confidence, critical)
            found |= _union(found["conf_low"], found["conf_high"], other["conf_low"], other["conf_high"])
        return found

    def _breaks_around(self, subjects: Subjects, time: Floats) -> Floats:
        """The breaks before and after each time; outside them, the first and the last. NaN with under two."""
        edges, rows = self.edges[subjects.stratum], np.arange(len(time))
        piece, last = (edges[:, 1:] < time[:, None]).sum(axis=1), (edges[:, 1:] < np.inf).sum(axis=1)
        inside = (piece > 0) & (piece < last)
        pair = edges[rows, [np.where(inside, piece, 1), np.where(inside, piece + 1, last)]]
        return np.where(last > 1, pair, np.nan)

    def _between(self, subjects: Subjects, breaks: Floats, share: Floats) -> tuple[Floats, Floats]:
        """The log cumulative hazards at two breaks, and the gradient a `share` of the way between."""
        z, rates = self._rates(subjects)
        parts = np.stack([self._shares(subjects, rates, np.zeros(len(share)), time) for time in breaks])
        hazards = parts.sum(axis=2)
        by_rates = (parts * (np.stack([1 - share, share]) / hazards)[:, :, None]).sum(axis=0)
        return np.log(hazards), np.column_stack([z, by_rates])

    @np.errstate(all="ignore")
    def quantiles(self, subjects: Subjects, prob: Floats, confidence: float) -> dict[str, Floats]:
        """Limits are where the log cumulative hazard is within its margin of error of the goal."""
        _, rates = self._rates(subjects)
        rows, goal = np.arange(len(prob)), -np.log1p(-prob)
        shares = self._shares(subjects, rates, np.zeros(len(prob)), np.full(len(prob), np.inf))
        reached = np.column_stack([np.zeros(len(prob)), np.cumsum(shares, axis=1)])

        def reaching(hazard: Floats) -> Floats:
            piece = (reached[:, 1:-1] < hazard[:, None]).sum(axis=1)
            return self.edges[subjects.stratum, piece] + (hazard - reached[rows, piece]) / rates[rows, piece]

        time = reaching(goal)
        time[time == np.inf] = np.nan
        critical = self.estimates.critical(confidence, subjects.stratum)
        spread = np.exp(critical * self._log_hazard(subjects, time)[1])
        low, high = reaching(goal / spread), reaching(goal * spread)
        if not self.approximate:
            return {"time": time, "conf_low": low, "conf_high": high}
        # Near a visit window the error changes fast, so the margins at the limits themselves count too.
        lower, upper = (np.exp(critical * self._log_hazard(subjects, at)[1]) for at in (low, high))
        low, high = _union(low, high, reaching(goal / lower), reaching(goal * upper)).values()
        breaks = self._breaks_around(subjects, time)
        levels, _ = self._between(subjects, breaks, np.zeros(len(time)))
        share = (np.log(goal) - levels[0]) / (levels[1] - levels[0])
        margin = (
            critical
            * self._error(subjects, self._between(subjects, breaks, share)[1])
            / (levels[1] - levels[0])
        )
        other = breaks[0] * (breaks[1] / breaks[0]) ** (share + np.stack([-margin, margin]))
        return {"time": time, **_union(low, high, *other)}

    @np.errstate(all="ignore")
    def hazards(self, rows: Longs) -> tuple[Floats, Floats]:
        data = self.estimates.problem.data
        subjects, times = Subjects.fitted(data, rows), data.intervals
        z, score = self.estimates.scores(subjects.x, subjects.stratum)
        theta = self.estimates.maximum.theta[subjects.study[:, None], self.slots[subjects.stratum]]
        # The rows' own hazards are determined even where single rates are not, so the raw estimates serve.
        rates = np.exp(theta[:, z.shape[1] :] + score[:, None])
        entry = np.zeros(len(rows)) if times.entry is None else times.entry[rows]
        low, high = (self._shares(subjects, rates, entry, end[rows]) for end in (times.left, times.right))
        return low.sum(axis=1), high.sum(axis=1)

    @np.errstate(all="ignore")
    def baseline(self, confidence: float) -> pl.DataFrame:
        data = self.estimates.problem.data
        stratum, piece = np.argwhere(self.edges[:, :-1] < np.inf).astype(np.int32).T
        study, width = data.study_of_stratum[stratum], data.design.width
        z, score = self.estimates.scores(np.zeros((len(study), width)), stratum)
        log_rate = np.where(self.ready[study], self._log_rates[stratum, piece] + score, np.nan)
        slots = np.column_stack([self.slots[stratum, :width], self.slots[stratum, width + piece]])
        error = self.estimates.standard_error(np.column_stack([z, np.ones(len(z))]), slots, stratum)
        error[log_rate == -np.inf] = np.nan
        margin = self.estimates.critical(confidence, stratum) * error
        columns = {
            "lower": self.edges[stratum, piece],
            "upper": self.edges[stratum, piece + 1],
            "hazard": np.exp(log_rate),
            "std_error": np.exp(log_rate) * error,
            "conf_low": np.exp(log_rate - margin),
            "conf_high": np.exp(log_rate + margin),
        }
        return data.strata.keys[stratum].hstack(with_nulls(columns))
