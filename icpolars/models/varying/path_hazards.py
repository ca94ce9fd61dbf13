"""The cumulative hazard along a path of covariates, and its errors, when the baseline is a step function."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from icpolars.core.arrays import frozen, offsets_from
from icpolars.core.threads import run_tasks
from icpolars.kernels.models.partial import HAZARD, SLOPES
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.kernels.varying.predict import path_hazards, path_limits, path_variances
from icpolars.kernels.varying.risks import Pieces
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.varying.likelihoods import OnGrid, PathPartial, PathProfile
from icpolars.models.varying.paths import Paths

_DEPENDENT = 1e-10  # An eigenvalue of the scores' products below this share of the largest is rounding.
_LEAST_EFFECT = 1e-6  # The search needs a deviance above 0.


@dataclass(frozen=True)
class Tasks:
    """Paths, each over the points before its `end`. Their rows of `z` are standardised."""

    stratum: Ints
    paths: Paths
    end: Longs

    def take(self, tasks: Longs) -> Tasks:
        return Tasks(self.stratum[tasks], self.paths.take(tasks), self.end[tasks])


@dataclass(frozen=True)
class PathHazards:
    """The cumulative hazards of `Tasks`, and their errors. Points are counted through all strata."""

    estimates: Estimates
    likelihood: OnGrid

    @cached_property
    def theta(self) -> Floats:
        """A row for each stratum."""
        return self.estimates.maximum.theta[self.likelihood.grid.data.study_of_stratum]

    @cached_property
    def timed(self) -> Bools:
        return self.likelihood.products.timed[self.likelihood.grid.data.study_of_stratum]

    @cached_property
    def details(self) -> tuple[Floats, Floats]:
        """The partial likelihood's `by_point` and `scores`. For the full likelihood they are empty."""
        if not isinstance(self.likelihood, PathPartial):
            return np.zeros((0, 0)), np.zeros((0, 0))
        studies, theta = np.flatnonzero(self.estimates.converged), self.estimates.maximum.theta
        scores = np.zeros((theta.shape[1] + 1, len(self.likelihood.layout.weight)))
        return self.likelihood.details(theta[studies], studies, scores)[1], scores

    @cached_property
    def steps(self) -> tuple[Floats, Floats]:
        """The finite jumps, and their derivatives in the coefficients."""
        if isinstance(self.likelihood, PathProfile):
            return self.likelihood.state[2], self.likelihood.state[3]
        by_point = self.details[0]
        return frozen(by_point[:, HAZARD]), -by_point[:, SLOPES : SLOPES + self.theta.shape[1]]

    @cached_property
    def _support(self) -> tuple[Longs, tuple[Floats, Floats, Floats]]:
        jump, drift = self.steps
        return offsets_from(jump > 0), (self.likelihood.layout.g[jump > 0], jump[jump > 0], drift[jump > 0])

    def _pieces(self, tasks: Tasks, number: Longs | None = None) -> Pieces:
        """With ends counted within strata, or else by their `number`. A last row goes on to the end."""
        grid, paths = self.likelihood.grid, tasks.paths
        stratum, end = tasks.stratum[paths.subject], tasks.end[paths.subject]
        low = np.minimum(grid.passed(stratum, paths.start), end)
        high = np.roll(low, -1)
        high[paths.offsets[1:] - 1] = tasks.end
        ends = (edge - grid.offsets[stratum] if number is None else number[edge] for edge in (low, high))
        rows = np.arange(len(low), dtype=np.int32)
        return Pieces(paths.offsets, rows, paths.subject, *(edge.astype(np.int32) for edge in ends))

    def hazard(self, tasks: Tasks) -> tuple[Floats, Floats]:
        """The sums of the finite jumps, and their total derivatives in the coefficients."""
        number, support = self._support
        results = np.zeros(len(tasks.end)), np.zeros((len(tasks.end), self.theta.shape[1]))
        arguments = tasks.stratum, self._pieces(tasks, number), tasks.paths.x, self.theta, self.timed, support
        costs = 1 + number[tasks.end] - number[self.likelihood.grid.offsets[tasks.stratum]]
        run_tasks(path_hazards, costs / 8, *arguments, *results, label="Predicting")
        return results

    @cached_property
    def _cluster_scores(self) -> tuple[Floats, Floats]:
        """Each cluster's efficient scores, and for each study the pseudo-inverse of their products."""
        studies, theta = np.flatnonzero(self.estimates.converged), self.estimates.maximum.theta
        scores = self.likelihood.copy().cluster_scores(theta[studies], studies)
        products = self.likelihood.grid.data.cluster_products(scores)
        return scores, np.asarray(np.linalg.pinv(products, _DEPENDENT, hermitian=True), np.float64)

    def _costs(self, tasks: Tasks) -> Longs:
        return np.diff(self.likelihood.grid.data.stratum_offsets)[tasks.stratum]

    @np.errstate(all="ignore")
    def variance(self, tasks: Tasks) -> tuple[Floats, Floats, Floats]:
        """The baseline's variance; the design effect on it; and what clusters add to the slopes."""
        data, count = self.likelihood.grid.data, len(tasks.end)
        cluster, scores = np.zeros(0, np.int32), np.zeros((0, 0))
        if data.cluster is not None:
            cluster, scores = data.cluster, self._cluster_scores[0]
        plain, robust = np.zeros(count), np.zeros((count, scores.shape[1] + 1))
        arguments = tasks.stratum, self._pieces(tasks), tasks.paths.x, self.theta, self.timed
        fitted = (
            self.likelihood.layout,
            self.steps[0],
            self.details[0],
            (cluster, data.stratum_offsets, scores),
        )
        run_tasks(
            path_variances, self._costs(tasks), *arguments, *fitted, plain, robust, label="Finding limits"
        )
        if data.cluster is None:
            return plain, np.ones(count), np.zeros((count, self.theta.shape[1]))
        # The clusters' influences through the baseline are regressed on their scores.
        study, mixed = data.study_of_stratum[tasks.stratum], robust[:, :-1]
        on_scores, slopes = np.zeros(mixed.shape), np.zeros(mixed.shape)
        for slot in range(mixed.shape[1]):
            on_scores[:, slot] = (self._cluster_scores[1][study, slot] * mixed).sum(axis=1)
        for slot in range(mixed.shape[1]):
            slopes[:, slot] = (self.estimates.maximum.information[study, slot] * on_scores).sum(axis=1)
        left = np.maximum(robust[:, -1] - (on_scores * mixed).sum(axis=1), 0.0)
        return left, np.where(plain > 0, np.maximum(left / plain, _LEAST_EFFECT), 1.0), slopes

    def limit(self, tasks: Tasks, upper: bool, critical: Floats, effect: Floats) -> tuple[Floats, Floats]:
        """A likelihood-ratio limit at the fitted coefficients, and the margin of a normal limit like it."""
        assert isinstance(self.likelihood, PathProfile)
        results, fitted = (np.zeros(len(effect)), np.zeros(len(effect))), self.likelihood
        arguments = tasks.stratum, self._pieces(tasks), tasks.paths.x, self.timed, fitted.layout, fitted.state
        costs = 30 * self._costs(tasks)
        run_tasks(
            path_limits, costs, *arguments, critical**2, effect, upper, *results, label="Finding limits"
        )
        return results

    def distinct(self, tasks: Tasks) -> tuple[Tasks, Longs, Floats]:
        """Tasks whose risks are in proportion need one search. Gives those, and places and ratios."""
        paths, count = tasks.paths, len(tasks.end)
        if paths.changes or not count:
            return tasks, np.arange(count), np.ones(count)
        timed = self.timed[tasks.stratum]
        ratio = np.exp((paths.x * self.theta[tasks.stratum] * ~timed).sum(axis=1))
        marks = np.column_stack([tasks.stratum, tasks.end, paths.start, paths.x * timed + 0.0])
        _, first, place = np.unique(marks, axis=0, return_index=True, return_inverse=True)
        few = Paths.constant(frozen((paths.x * timed)[first]), paths.start[first])
        return Tasks(tasks.stratum[first], few, tasks.end[first]), place.ravel(), ratio
