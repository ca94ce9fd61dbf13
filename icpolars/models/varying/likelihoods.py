"""The full and the partial likelihood of a cohort whose baseline is free, as `estimate` takes them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from icpolars.core.threads import run_tasks
from icpolars.kernels.models.partial import SLOPES
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.kernels.varying.partial import partial_studies
from icpolars.kernels.varying.profile import Layout, State, profile_studies
from icpolars.models.fitting.estimate import Problem
from icpolars.models.results.over_time import Transform
from icpolars.models.varying.grid import Grid
from icpolars.models.varying.paths import Cohort
from icpolars.models.varying.products import Products, standardise_paths

_NONE = np.zeros((0, 0))
# A log hazard ratio for one deviation of a covariate that changes by more than this in one deviation of time
# is running away: the jumps can then pick their times so as to give each group a baseline of its own.
_STEEPEST = 4.0


@dataclass(frozen=True)
class OnGrid:
    """What the two likelihoods share. `scores` have a row for each term and a column for each subject."""

    products: Products
    grid: Grid
    layout: Layout

    def _run(self, theta: Floats, studies: Longs, scores: Floats) -> tuple[Floats, Floats, Floats]:
        raise NotImplementedError

    def copy(self) -> OnGrid:
        return self

    def _tasks(self, theta: Floats, studies: Longs) -> tuple[Longs, Longs, Floats, Bools]:
        """Each study's cost, strata, coefficients and timed columns."""
        data = self.grid.data
        rows, first = self.products.cohort.paths.offsets[data.offsets], data.first_stratum
        strata = np.column_stack([first[studies], first[studies + 1]])
        return 8 * np.diff(rows)[studies], strata, np.ascontiguousarray(theta), self.products.timed[studies]

    def evaluate(self, theta: Floats, studies: Longs) -> tuple[Floats, Floats, Floats]:
        return self._run(theta, studies, _NONE)

    def subject_scores(self, theta: Floats, studies: Longs) -> Floats:
        """A row for each subject: its share of the gradient, or zeros in other studies."""
        scores = np.zeros((theta.shape[1] + 1, len(self.layout.weight)))
        self._run(theta, studies, scores)
        return scores[:-1].T

    def cluster_scores(self, theta: Floats, studies: Longs) -> Floats:
        cluster = self.grid.data.cluster
        assert cluster is not None
        sums = np.zeros((int(cluster.max()) + 1, theta.shape[1]))
        np.add.at(sums, cluster, self.subject_scores(theta, studies))
        return sums


def _results(theta: Floats) -> tuple[Floats, Floats, Floats]:
    return np.zeros(len(theta)), np.zeros(theta.shape), np.zeros((*theta.shape, theta.shape[1]))


@dataclass(frozen=True)
class PathProfile(OnGrid):
    """A `FullLikelihood` in the coefficients alone. It keeps each baseline for the next evaluation."""

    state: State

    def _run(
        self, theta: Floats, studies: Longs, scores: Floats, rough: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        results, tolerances = _results(theta), np.zeros(0) if rough is None else rough
        costs, strata, theta, timed = self._tasks(theta, studies)
        beyond = (np.abs(theta * timed) > _STEEPEST).any(axis=1)
        results[0][beyond], strata[beyond] = -np.inf, 0
        arguments = costs, strata, theta, timed, tolerances, self.layout, self.state, *results, scores
        run_tasks(profile_studies, *arguments, label="Fitting")
        return results

    def heights(self, theta: Floats, studies: Longs) -> Floats:
        """The log-likelihood near the last evaluation, to about a tenth. A study may come more than once."""
        return self._run(theta, studies, _NONE, 0.1 / np.sqrt(self.grid.data.subjects[studies]))[0]

    def copy(self) -> PathProfile:
        beta, error, jump, drift = (part.copy() for part in self.state)
        return replace(self, state=(beta, error, jump, drift))


@dataclass(frozen=True)
class PathPartial(OnGrid):
    """Cox's partial likelihood, as a `FullLikelihood`."""

    efron: bool

    def details(
        self, theta: Floats, studies: Longs, scores: Floats
    ) -> tuple[tuple[Floats, Floats, Floats], Floats]:
        """The results, and the kernel's `by_point` if `scores` are asked for."""
        by_point = np.zeros((len(self.grid.time), SLOPES + 2 * theta.shape[1] + 1)) if len(scores) else _NONE
        results, arguments = _results(theta), (self.layout, self.grid.data.count, self.efron)
        tasks = self._tasks(theta, studies)
        run_tasks(partial_studies, *tasks, *arguments, *results, scores, by_point, label="Fitting")
        return results, by_point

    def _run(self, theta: Floats, studies: Longs, scores: Floats) -> tuple[Floats, Floats, Floats]:
        return self.details(theta, studies, scores)[0]


@dataclass(frozen=True)
class FreeBaseline:
    """Poses Cox's model for a cohort. With `ties`, the likelihood is the partial one."""

    cohort: Cohort
    ties: str | None = None
    least_width: int = 0
    midway: bool = False

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.cohort, self.ties is not None, self.midway)

    @cached_property
    def _plain(self) -> Products:
        plain = standardise_paths(self.cohort)
        none = np.zeros_like(plain.kept)
        changes = self.cohort.paths.changes and not self.midway
        lost = self.grid.lost_columns(plain.z, plain.kept) if changes else none
        return Products(self.cohort, plain, lost, none, "log", self.least_width)

    def pose(self, chosen: Bools, transform: Transform) -> tuple[Problem, Products]:
        """The problem in which the `chosen` columns of each study also have a product with time."""
        products, grid = replace(self._plain, chosen=chosen, transform=transform), self.grid
        data, standard = products.data, products.standard
        layout = Layout(
            grid.offsets,
            _paced(grid, products),
            grid.lived,
            grid.inside,
            *grid.events,
            data.weight,
            products.z,
        )
        (strata, width), points = standard.centre.shape, len(grid.time)
        state = np.zeros((strata, width)), np.zeros(strata), np.zeros(points), np.zeros((points, width))
        likelihood = (
            PathProfile(products, grid, layout, state)
            if self.ties is None
            else PathPartial(products, grid, layout, self.ties == "efron")
        )
        start, vital = np.zeros(standard.kept.shape), data.design.terms.clear()
        return Problem(
            data, standard, likelihood, start, standard.kept, products.unit, vital, products.notes
        ), products


def _paced(grid: Grid, products: Products) -> Floats:
    """Each point's transformed time. One with no logarithm has no jump, and takes its stratum's least."""
    g, least = products.of_time(grid.read), np.full(len(grid.data.strata), np.inf)
    known = np.isfinite(g)
    np.minimum.at(least, grid.stratum[known], g[known])
    g = np.where(known, g, np.where(least < np.inf, least, 0.0)[grid.stratum])
    return g * products.pace[grid.data.study_of_stratum[grid.stratum]]
