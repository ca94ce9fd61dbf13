"""`piecewise` with covariates or effects that change with time, and its curves along a path."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from icpolars.kernels.types import Floats, Ints, Longs
from icpolars.models.fitting.estimate import estimate
from icpolars.models.fitting.likelihood import Chunked
from icpolars.models.piecewise.piecewise_curves import PiecewiseCurves
from icpolars.models.results.predict import Subjects
from icpolars.models.varying.options import Changes, listed
from icpolars.models.varying.paths import Paths, paths_of
from icpolars.models.varying.products import Products, named_columns
from icpolars.models.varying.proportional import Proportionality
from icpolars.models.varying.rates import PiecewiseBaseline, cumulative_hazards

_NO_HAZARD = -1e4  # A log rate whose exponential is 0, whatever is added to it.
_HALVINGS = 45
_SOONEST, _LATEST = 1e-12, 1e6  # Quantiles are sought between these shares of the longest follow-up.


def fit_rates(
    baseline: PiecewiseBaseline, changes: Changes, *, approximate: bool
) -> tuple[PiecewiseCurves, Proportionality]:
    """The fitted curves, whether or not anything `changes`, and the way to test them for proportion."""
    data, edges = baseline.cohort.data, baseline.edges
    if not changes:
        problem, slots = baseline.unchanging(data, edges)
        return PiecewiseCurves(estimate(problem), slots, edges, approximate=approximate), Proportionality(
            baseline
        )
    chosen = named_columns(data.design, listed(changes.time_varying))
    problem, products = baseline.pose(chosen, changes.time_transform)
    assert isinstance(problem.likelihood, Chunked)
    estimates = estimate(problem)
    curves = PathRates(estimates, problem.likelihood.slots, edges, products, approximate=approximate)
    return curves, Proportionality(baseline, (estimates, products) if chosen.any() else None)


@dataclass(frozen=True)
class PathRates(PiecewiseCurves):
    """A `Predictor`. What it inherits is right for a subject whose risk never changes."""

    products: Products

    @property
    def origin(self) -> Floats:
        return np.zeros(len(self.edges))

    @cached_property
    def _theta(self) -> Floats:
        """For each stratum, its coefficients and log rates."""
        study = self.estimates.problem.data.study_of_stratum
        return self.estimates.maximum.theta[study[:, None], self.slots]

    def _along(self, stratum: Ints, paths: Paths, time: Floats, theta: Floats) -> tuple[Floats, Floats]:
        return cumulative_hazards(self.products, self.edges, theta, stratum, paths, time)

    def _slopes(self, subjects: Subjects, time: Floats) -> tuple[Floats, Floats]:
        paths, theta = paths_of(subjects), self._theta.copy()
        z = self.products.new_rows(paths.x, subjects.study[paths.subject], subjects.stratum[paths.subject])
        theta[:, z.shape[1] :] = np.maximum(np.nan_to_num(self._log_rates, nan=0.0), _NO_HAZARD)
        hazard, gradient = self._along(subjects.stratum, replace(paths, x=z), time, theta)
        unknown = (self.undetermined[subjects.stratum] & (gradient[:, z.shape[1] :] != 0)).any(axis=1)
        return np.where(unknown, np.nan, hazard), gradient / hazard[:, None]

    def _as_a_power(self, subjects: Subjects, time: Floats) -> tuple[Floats, Floats]:
        """The path's hazard, moved by the factor that this moves the hazard of an unchanging subject."""
        (hazard, gradient), (plain, plain_gradient) = (
            self._slopes(subjects, time),
            super()._slopes(subjects, time),
        )
        power, power_gradient = super()._as_a_power(subjects, time)
        return hazard * power / plain, gradient + power_gradient - plain_gradient

    def survival(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        """Past the end of a path there is no answer."""
        known = paths_of(subjects).reaches(time)
        found = super().survival(subjects, time, confidence)
        return {name: np.where(known, values, np.nan) for name, values in found.items()}

    @np.errstate(all="ignore")
    def quantiles(self, subjects: Subjects, prob: Floats, confidence: float) -> dict[str, Floats]:
        """The times at which survival and its limits fall to 1 - `prob`, by bisection in log time."""
        data, paths = self.estimates.problem.data, paths_of(subjects)
        longest = np.maximum.reduceat(data.intervals.left, data.offsets[:-1])[subjects.study]
        until = np.minimum(paths.stop[paths.offsets[1:] - 1], _LATEST * longest)
        found = {}
        for name, unreached in (("survival", np.nan), ("conf_low", np.nan), ("conf_high", np.inf)):
            low, high, value = _SOONEST * longest, until, self.survival(subjects, until, confidence)[name]
            reached = np.zeros(len(prob), np.bool_) | (value <= 1 - prob)
            for _ in range(_HALVINGS):
                middle = np.sqrt(low * high)
                value = self.survival(subjects, middle, confidence)[name]
                early = value > 1 - prob
                low, high = np.where(early, middle, low), np.where(early, high, middle)
                reached = np.where(early, reached, ~np.isnan(value))
            found["time" if name == "survival" else name] = np.where(reached, high, unreached)
        return found

    def hazards(self, rows: Longs) -> tuple[Floats, Floats]:
        data, products = self.estimates.problem.data, self.products
        paths, right = replace(products.cohort.paths, x=products.z).take(rows), data.intervals.right[rows]
        low, high = (
            self._along(data.strata.of_row[rows], paths, end, self._theta)[0]
            for end in (data.intervals.left[rows], np.where(right < np.inf, right, 0.0))
        )
        return low, np.where(right < np.inf, high, np.inf)
