"""The likelihood of a cohort whose baseline is constant between breaks, and its cumulative hazards."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from icpolars.core.arrays import frozen
from icpolars.core.threads import run_tasks
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.kernels.varying.piecewise import Histories, history_chunks
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.estimate import Problem
from icpolars.models.fitting.likelihood import Chunked
from icpolars.models.results.over_time import Transform
from icpolars.models.varying.paths import Cohort, Paths, last_seen
from icpolars.models.varying.products import Products, standardise_paths

_MOST_CELLS = 10_000_000  # Of the informations that come with a batch of hazards, and are thrown away.


@dataclass(frozen=True)
class PiecewiseBaseline:
    """Poses the model for a cohort. `unchanging` poses it for subjects who have one row of covariates."""

    cohort: Cohort
    edges: Floats
    unchanging: Callable[[ModelData, Floats], tuple[Problem, Longs]]

    @cached_property
    def _plain(self) -> Products:
        plain = standardise_paths(self.cohort)
        return Products(self.cohort, plain, np.zeros_like(plain.kept), np.zeros_like(plain.kept), "log")

    def pose(self, chosen: Bools, transform: Transform) -> tuple[Problem, Products]:
        """The problem in which the `chosen` columns of each study also have a product with time."""
        products = replace(self._plain, chosen=chosen, transform=transform)
        data, width = products.data, products.timed.shape[1]
        problem, slots = self.unchanging(data, self.edges)
        assert isinstance(problem.likelihood, Chunked)
        _, _, left, right, *_ = problem.likelihood.arguments  # With near misses put on the breaks.
        histories = _histories(replace(self.cohort.paths, x=products.z), data.weight, left, right)
        likelihood = Chunked(data, slots, history_chunks, (histories, *_model(products, self.edges)))
        free, unit = problem.free.copy(), problem.unit.copy()
        free[:, :width], unit[:, :width] = products.standard.kept, products.unit
        return replace(
            problem, standard=products.standard, likelihood=likelihood, free=free, unit=unit
        ), products


def _model(products: Products, edges: Floats) -> tuple[Any, ...]:
    study = products.cohort.data.study_of_stratum
    return edges, products.timed[study], products.pace[study], products.transform == "log"


def _histories(paths: Paths, weight: Floats, left: Floats, right: Floats) -> Histories:
    left = np.maximum(left, 0.0)
    end = last_seen(left, right)
    stop = np.minimum(paths.stop, end[paths.subject])
    stop[paths.offsets[1:] - 1] = end
    return Histories(paths.offsets, np.maximum(paths.start, 0.0), stop, frozen(paths.x), weight, left, right)


def cumulative_hazards(
    products: Products, edges: Floats, theta: Floats, stratum: Ints, paths: Paths, time: Floats
) -> tuple[Floats, Floats]:
    """Along standardised `paths` up to a time each, with their derivatives. `theta` has a row a stratum.

    A cumulative hazard is minus the log-likelihood of a subject who is censored at that time.
    """
    count, size = len(time), theta.shape[1]
    histories = _histories(paths, np.ones(count), time, np.full(count, np.inf))
    chunks = np.column_stack([np.arange(count), np.arange(count) + 1, stratum])
    loglik, gradient, batch = np.zeros(count), np.zeros((count, size)), _MOST_CELLS // size**2 + 1
    for own in (slice(start, start + batch) for start in range(0, count, batch)):
        results = loglik[own], gradient[own], np.zeros((len(loglik[own]), size, size)), np.zeros((0, 0))
        arguments = chunks[own], frozen(theta[stratum[own]]), *results, histories, *_model(products, edges)
        run_tasks(history_chunks, np.diff(paths.offsets)[own], *arguments, label="Predicting")
    return 0.0 - loglik, -gradient
