"""The marginal likelihood of ranks in the form that `estimate` takes, and its climb where it is sampled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.intervals.map import map_intervals
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.design.model_data import ModelData, merge_runs
from icpolars.models.fitting.estimate import Problem
from icpolars.models.fitting.likelihood import Likelihood
from icpolars.models.fitting.newton import Maximum, invert, maximise
from icpolars.models.of_ranks.recession import runs_off
from icpolars.ranks.orders import BATCHES, LEAST_SWEEPS, Moments, Ordered, Sampler, check_values

_SHORT = 10  # The first steps are taken on chains this many times shorter.
_NEAR = 0.02  # The squared length of a last step, in standard errors, for each term.
_MOST_STEPS = 10


@dataclass(frozen=True)
class RankLikelihood:
    """A `Likelihood`, whose value is NaN in a study that has a sampled stratum."""

    ordered: Ordered
    sampler: Sampler
    first_stratum: Longs

    @classmethod
    def of(cls, data: ModelData, z: Floats, odds: bool, sampler: Sampler) -> RankLikelihood:
        check_values(BATCHES * len(data.studies) * z.shape[1] ** 2)
        mapped = map_intervals(data.intervals, data.strata)
        columns = [mapped.span_of_row, *data.x.T]
        table = pl.DataFrame({str(place): column for place, column in enumerate(columns)})
        order = table.select(pl.arg_sort_by(table.columns)).to_series().to_numpy().astype(np.int64)
        rows, count = merge_runs(columns, order, data.weight)
        # A column of zeros where there is no term, or the kernel would take the task for one of scores.
        ordered = Ordered.of(mapped.spans, mapped.span_of_row[rows], count, _padded(z[rows]), odds)
        return cls(ordered, sampler, data.first_stratum)

    @cached_property
    def sampled(self) -> Bools:
        """For each study."""
        return np.logical_or.reduceat(self.ordered.sampled, self.first_stratum[:-1])

    def moments(self, theta: Floats, studies: Longs, sweeps: int) -> Moments:
        strata = np.column_stack([self.first_stratum[studies], self.first_stratum[studies + 1]])
        return self.ordered.moments(strata, _padded(theta), replace(self.sampler, sweeps=sweeps))

    def evaluate(self, theta: Floats, studies: Longs) -> tuple[Floats, Floats, Floats]:
        moments, own = self.moments(theta, studies, self.sampler.sweeps), slice(theta.shape[1])
        return (
            moments.loglik,
            moments.gradients.mean(axis=1)[:, own],
            moments.informations.mean(axis=1)[:, own, own],
        )

    def copy(self) -> RankLikelihood:
        return self


def _padded(matrix: Floats) -> Floats:
    return matrix if matrix.shape[1] else np.zeros((len(matrix), 1))


@dataclass(frozen=True)
class Sampled(Maximum):
    """A `Maximum` with the Monte Carlo standard error of each parameter: 0 where nothing was sampled."""

    error: Floats


@dataclass(frozen=True, kw_only=True)
class RankProblem(Problem):
    """The climb starts at the maximum of the `full` likelihood.

    The two likelihoods run off to infinity along the same directions: those that put every ordered pair in
    its order. No chain could tell that from noise, so such terms stay where the full likelihood leaves them.
    But the full likelihood alone can also have a level top, which is no reason to give up on a term.
    """

    full: Problem

    @classmethod
    def of(
        cls, data: ModelData, pose: Callable[[ModelData], Problem], odds: bool, sampler: Sampler
    ) -> RankProblem:
        full = pose(data)
        likelihood = RankLikelihood.of(data, full.standard.z, odds, sampler)
        return cls(
            data,
            full.standard,
            likelihood,
            full.start,
            full.free,
            full.unit,
            full.vital,
            full.notes,
            full=full,
        )

    def variance(self, likelihood: Likelihood, theta: Floats, inverse: Floats, wanted: Bools) -> Floats:
        return inverse  # With clusters, the bootstrap replaces it.

    def climb(self, likelihood: Likelihood, start: Floats, free: Bools, wanted: Bools) -> Sampled:
        assert isinstance(likelihood, RankLikelihood)
        flat = np.zeros(free.shape, np.bool_)
        if free.any():
            guide = self.full.climb(self.full.likelihood, start, free, wanted)
            flat = guide.flat & free
            for study in np.flatnonzero(wanted & flat.any(axis=1)):
                strata = slice(*likelihood.first_stratum[study : study + 2])
                flat[study] = runs_off(
                    likelihood.ordered.classes, strata, guide.theta[study], free[study], flat[study]
                )
            start = np.where(flat | guide.reached[:, None], guide.theta, start)
        moving, sampled = free & ~flat, wanted & likelihood.sampled
        exact = maximise(likelihood.evaluate, start, moving, self.unit, self.data.subjects, wanted & ~sampled)
        maximum = Sampled(**vars(exact), error=np.zeros(start.shape))
        maximum.loglik[sampled], maximum.flat[sampled] = np.nan, False
        maximum.reached[sampled] = moving[sampled].sum(axis=1) == 0
        unfinished, sweeps = sampled & ~maximum.reached, likelihood.sampler.sweeps
        for length in (max(sweeps // _SHORT, LEAST_SWEEPS), sweeps):
            self._approach(likelihood, maximum, moving, unfinished, length)
        maximum.flat[flat] = True
        maximum.information[flat[:, :, None] | flat[:, None, :]] = 0.0
        return maximum

    def _approach(
        self, likelihood: RankLikelihood, maximum: Sampled, free: Bools, wanted: Bools, sweeps: int
    ) -> None:
        """Full Newton steps, since a chain gives no likelihood to search along. All use the same draws."""
        studies = np.flatnonzero(wanted)
        maximum.reached[studies] = False
        for _ in range(_MOST_STEPS):
            if not len(studies):
                return
            moments = likelihood.moments(maximum.theta[studies], studies, sweeps)
            finite = np.asarray(np.isfinite(moments.informations).all(axis=(1, 2, 3)))
            information = np.where(finite[:, None, None], moments.informations.mean(axis=1), 0.0)
            inverse, concave = invert(information, free[studies], self.unit[studies])
            sound = finite & concave
            studies, gradients = studies[sound], moments.gradients[sound]
            steps = gradients @ inverse[sound]
            step = steps.mean(axis=1)
            longest = np.abs(step / self.unit[studies]).max(axis=1, keepdims=True)
            maximum.theta[studies] += step / np.maximum(longest, 1.0)
            maximum.information[studies] = information[sound]
            maximum.error[studies] = steps.std(axis=1, ddof=1) / np.sqrt(BATCHES)
            maximum.iterations[studies] += 1
            near = (step * gradients.mean(axis=1)).sum(axis=1) <= _NEAR * free[studies].sum(axis=1)
            maximum.reached[studies] = near & (longest[:, 0] <= 1)
            studies = studies[~maximum.reached[studies]]
