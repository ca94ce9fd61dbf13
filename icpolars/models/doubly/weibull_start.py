"""A Weibull regression of the start, which says where in its window each start is likely to lie."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from icpolars.core.arrays import frozen
from icpolars.core.notes import notes_where
from icpolars.kernels.models.aft import aft_chunks
from icpolars.kernels.models.errors import EXTREME
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.aft.aft_curves import Times
from icpolars.models.doubly.data import DoublyData
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.fitting.likelihood import Chunked, Likelihood, check_size
from icpolars.models.fitting.newton import invert, maximise
from icpolars.models.fitting.standardise import standardise
from icpolars.models.fitting.tables import diagonal, note_terms

# The precisions of weak normal priors, which keep the fit finite when a whole arm starts in one window.
_SLOPE_PRECISION = 1.0  # Of a log time ratio, for one standard deviation of a term.
_SHAPE_PRECISION = 2.0  # Of the logarithm of the shape.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_TILTS = np.linspace(-30, 30, 2_400)
_MEAN_PLACES = -1 / np.expm1(-_TILTS) - 1 / _TILTS
_MOST_CORRECTION = 2.0  # In standard errors. Beyond it, being wrong by a quarter would spoil a test's level.
_UNFITTED = "The Weibull model of the start did not converge. Give a simpler `start_formula`."
_UNSEEN = (
    "The start's windows are wide and all open together, so the data cannot show whether the covariates "
    "affect the start. It is taken as uniform, and any such effect is counted as one on the duration."
)
_RESTS_ON_START = (
    "Allowing for the covariates' effect on the start moves {} by over two standard errors. That rests on "
    "the start's Weibull shape within its windows, which the data may not show."
)


@dataclass(frozen=True)
class WeibullStart:
    """log((start - origin) / unit) = x'theta + scale * error, for the subjects who started.

    Attributes:
        doubly: The subjects.
        x: For each row of `doubly.durations`, its standardised terms.
        origin: For each study, its earliest `start_left`.
        unit: Its mean time from then to `start_right`.
        theta: Its coefficients, intercept and log scale, and a place that is not used.
        covariance: That of `theta`.
        used: Whether it has this model. If not, its starts are uniform in their windows.
        unseen: Whether it lacks the model only because the windows all open together.
        notes: Why it has no answer, or null.
    """

    doubly: DoublyData
    x: Floats
    origin: Floats
    unit: Floats
    theta: Floats
    covariance: Floats
    used: Bools
    unseen: Bools
    notes: pl.Series

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, doubly: DoublyData, wanted: Bools | bool = True) -> WeibullStart:
        data, windows = doubly.durations, doubly.ends[doubly.row, :2]
        study, x = data.studies.of_row, _terms(doubly)
        count, size = len(data.studies), x.shape[1] + 3
        check_size(count, size)
        origin = np.minimum.reduceat(windows[:, 0], data.offsets[:-1])
        windows = windows - origin[study, None]
        unit = data.total(windows[:, 1] / data.subjects[study])
        left, right = (windows / unit[study, None]).T
        needed = wanted & doubly.notes.is_null().to_numpy() & (data.total(left < right) > 0)
        used, unseen = needed & (data.total(left > 0) > 0), needed & (data.total(left > 0) == 0)
        # A start at the origin itself says nothing of the others.
        times = Times.of(replace(data.intervals, left=left, right=np.where(right > 0, right, np.inf)))
        arguments = x, data.weight, *times, EXTREME
        likelihood = Chunked(data, np.tile(np.arange(size), (count, 1)), aft_chunks, arguments)

        precision = np.zeros((count, size, size))
        for slot in range(size - 3):
            moments = np.add.reduceat(x * (data.weight * x[:, slot])[:, None], data.offsets[:-1])
            precision[:, slot, :-3] = _SLOPE_PRECISION * moments / data.subjects[:, None]
        precision[:, -2, -2] = _SHAPE_PRECISION
        free, units = diagonal(precision) > 0, np.ones((count, size))
        free[:, -3] = True

        def evaluate(theta: Floats, studies: Longs) -> tuple[Floats, Floats, Floats]:
            loglik, gradient, information = likelihood.evaluate(theta, studies)
            pull = (precision[studies] @ theta[:, :, None])[:, :, 0]
            return loglik - (pull * theta).sum(axis=1) / 2, gradient - pull, information + precision[studies]

        best = maximise(evaluate, np.zeros(units.shape), free, units, data.subjects, used)
        notes, used = notes_where(count, {_UNFITTED: used & ~best.reached}), used & best.reached
        covariance = invert(best.information, free & used[:, None], units)[0]
        theta = np.where(used[:, None], best.theta, 0.0)
        return cls(doubly, x, origin, unit, theta, covariance, used, unseen, notes)

    @property
    def scale(self) -> Floats:
        return np.exp(self.theta[:, -2])

    def log_risk(self, study: Ints, x: Floats) -> Floats:
        """For rows of terms, the logarithm of the hazard ratio to the central subject."""
        return -(x * self.theta[study, :-3]).sum(axis=1) / self.scale[study]

    @np.errstate(all="ignore")
    def _log_hazard(self, study: Ints, time: Floats) -> Floats:
        """The logarithm of the central subject's cumulative hazard."""
        log_time = np.log((time - self.origin[study]) / self.unit[study])
        return (log_time - self.theta[study, -3]) / self.scale[study]

    @np.errstate(all="ignore")
    def survival(self, study: Ints, time: Floats) -> Floats:
        """The central subject's chance of a later start."""
        return np.exp(-np.exp(self._log_hazard(study, time)))

    @np.errstate(all="ignore")
    def tilts(self) -> Floats:
        """For each row, the rise across its window of the log-linear density with the Weibull's mean."""
        study = self.doubly.durations.studies.of_row
        windows = self.doubly.ends[self.doubly.row, :2].T
        low, high = np.exp(self._log_hazard(study, windows) + self.log_risk(study, self.x))
        share, scale, mean = np.expm1(low - high), self.scale[study], np.zeros(len(study))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            mean += weight / 2 * ((low - np.log1p(share * (node + 1) / 2)) / high) ** scale
        opens, closes = windows - self.origin[study]
        place = (mean * closes - opens) / (closes - opens)
        tilts = np.interp(place, _MEAN_PLACES, _TILTS)
        return np.where(self.used[study] & np.isfinite(place), tilts, 0.0)

    def shaken(self) -> Iterator[WeibullStart]:
        """The model moved by a standard error, along each axis of its covariance and to either side."""
        variances, axes = np.linalg.eigh(self.covariance)
        steps = axes * np.sqrt(np.maximum(variances, 0.0))[:, None, :]
        for axis in range(1, steps.shape[2]):  # The first is that of the place that is not used.
            yield from (replace(self, theta=self.theta + side * steps[:, :, axis]) for side in (1, -1))

    @property
    def remark(self) -> str:
        if self.used.all():
            return "The start has a Weibull model."
        if self.used.any():
            return "The start has a Weibull model in some studies, and is uniform in its window in the rest."
        return "The start is uniform in its window."

    def without_terms(self) -> WeibullStart:
        return replace(self, theta=self.theta * (np.arange(self.theta.shape[1]) >= self.x.shape[1]))


def _terms(doubly: DoublyData) -> Floats:
    """Those of `start_formula`, or else of `formula`, standardised among the subjects who started."""
    data = doubly.durations
    if doubly.starts is not None:
        everyone = np.zeros((len(doubly.ends) + 1, doubly.starts.x.shape[1]))
        everyone[doubly.start_row] = doubly.starts.x
        data = replace(data, x=frozen(everyone[doubly.row]))
    return standardise(data, within_strata=False).z


@np.errstate(all="ignore")
def allow_for_start(
    estimates: Estimates, start: WeibullStart, given: Callable[[WeibullStart], Likelihood]
) -> tuple[Floats, pl.Series]:
    """The covariance that the start's estimation adds, and a note where much rests on its model.

    The duration's likelihood is conditional on the start's window, so the two stages are uncorrelated.
    """
    added, studies = np.zeros(estimates.covariance.shape), np.flatnonzero(start.used & estimates.solved)
    theta = estimates.maximum.theta[studies]

    def move(other: WeibullStart) -> Floats:
        """A Newton step towards the estimates under another start."""
        gradient = np.zeros(estimates.known.shape)
        gradient[studies] = given(other).evaluate(theta, studies)[1]
        return np.nan_to_num(estimates.covariance @ gradient[:, :, None]) * estimates.known[:, :, None]

    rests = np.zeros(estimates.known.shape, np.bool_)
    if len(studies):
        for step in map(move, start.shaken()):
            added += step @ step.transpose(0, 2, 1) / 2
        errors = np.sqrt(diagonal(estimates.covariance + added))
        rests = np.abs(move(start.without_terms())[:, :, 0]) > _MOST_CORRECTION * errors
    doubly, data = start.doubly, estimates.problem.data
    wide = 2 * doubly.windows > doubly.longest - doubly.windows  # Over about half the mean duration.
    unseen = start.unseen & wide & estimates.solved & estimates.problem.standard.kept.any(axis=1)
    notes = note_terms(data.design.terms, rests, _RESTS_ON_START)
    return added, notes.fill_null(notes_where(len(unseen), {_UNSEEN: unseen}))
