"""The penalty that keeps spline hazards smooth, and its strength as chosen from the data.

It is on differences of the log weights (Eilers and Marx, 1996). So it knows nothing of the unit of time, or
of the covariates' reference levels, which only shift those weights together.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from icpolars.kernels.types import Floats, Longs
from icpolars.models.fitting.estimate import Problem
from icpolars.models.fitting.likelihood import Chunked
from icpolars.models.fitting.newton import invert

_ON_SLOPES = 0.25  # Too weak to bend a hazard, but it keeps finite that of a transition with one event.
_LEAST, _FIRST, _MOST = 0.1, 10.0, 1e3
_MOST_UPDATES = 20
_SETTLED = 0.05  # In effective parameters.


@dataclass(frozen=True, kw_only=True)
class Penalised(Chunked):
    """The log-likelihood less half the penalty.

    Attributes:
        places: By stratum, transition and spline: where its log weight is among the study's parameters.
        sizes: How many splines each stratum has.
        strength: By stratum and transition, what multiplies the squares of the second differences.
    """

    places: Longs
    sizes: Longs
    strength: Floats

    def _squares(self, order: int) -> Floats:
        """For each stratum, the matrix that sums the squares of differences of that order."""
        size = self.places.shape[2]
        real = np.arange(order, size) < self.sizes[:, None]
        differences = np.diff(np.eye(size), order, axis=0) * real[:, :, None]
        return np.asarray(differences.swapaxes(1, 2) @ differences)[:, None]

    @cached_property
    def bends(self) -> Floats:
        return self.strength[:, :, None, None] * self._squares(2)

    @cached_property
    def matrices(self) -> Floats:
        return self.bends + _ON_SLOPES * self._squares(1)

    def sizes_under(self, matrices: Floats, theta: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        """By stratum and transition, a quadratic form's value at `theta`, and what the `covariance` adds."""
        study, places = self.data.study_of_stratum[:, None, None], self.places
        own = theta[study, places] - theta[study, places[:, :, :1]]
        spread = covariance[study[..., None], places[..., None], places[:, :, None]]
        return np.einsum("sti,stij,stj->st", own, matrices, own), (spread * matrices).sum(axis=(2, 3))

    def evaluate(self, theta: Floats, studies: Longs) -> tuple[Floats, Floats, Floats]:
        loglik, gradient, information = super().evaluate(theta, studies)
        strata = np.flatnonzero(np.isin(self.data.study_of_stratum, studies))
        row = np.searchsorted(studies, self.data.study_of_stratum[strata])[:, None, None]
        places, matrices = self.places[strata], self.share * self.matrices[strata]
        own = theta[row, places] - theta[row, places[:, :, :1]]
        pull = np.einsum("stij,stj->sti", matrices, own)
        np.subtract.at(loglik, row.ravel(), (own * pull).sum(axis=(1, 2)) / 2)
        np.subtract.at(gradient, (row, places), pull)
        np.add.at(information, (row[..., None], places[..., None], places[:, :, None]), matrices)
        return loglik, gradient, information


def penalise(problem: Problem, places: Longs, sizes: Longs, smoothing: float | None) -> Problem:
    """The problem with its penalty, of the strength `smoothing` or else of one that is chosen."""
    plain = problem.likelihood
    assert isinstance(plain, Chunked)
    strength = np.full(places.shape[:2], _FIRST if smoothing is None else float(smoothing))
    likelihood = Penalised(
        plain.data, plain.slots, plain.kernel, plain.arguments, places=places, sizes=sizes, strength=strength
    )
    return replace(problem, likelihood=_chosen(problem, likelihood) if smoothing is None else likelihood)


@np.errstate(all="ignore")
def _chosen(problem: Problem, likelihood: Penalised) -> Penalised:
    """Climb the marginal likelihood of the strengths, by the updates of Wood and Fasiolo (2017).

    The covariates are left out, so that all fits to the same rows share a penalty and can be compared.
    """
    data, free, start = problem.data, problem.free.copy(), problem.start
    free[:, : data.design.width] = False
    wanted, before = problem.notes.is_null().to_numpy(), np.full(likelihood.strength.shape, np.inf)
    for _ in range(_MOST_UPDATES):
        maximum = problem.climb(likelihood, start, free, wanted)
        wanted = wanted & maximum.reached
        start = np.where(wanted[:, None], maximum.theta, start)
        covariance, _ = invert(maximum.information, free & wanted[:, None], problem.unit)
        roughness, taken = likelihood.sizes_under(likelihood.bends, start, covariance)
        wanted &= np.logical_or.reduceat(
            (np.abs(taken - before) > _SETTLED).any(axis=1), data.first_stratum[:-1]
        )
        if not wanted.any():
            break
        prior = np.linalg.pinv(likelihood.matrices, 1e-10, hermitian=True)
        growth = ((prior * likelihood.bends).sum(axis=(2, 3)) - taken) / roughness
        moved = np.clip(likelihood.strength * np.clip(growth, 0.1, 10.0), _LEAST, _MOST)
        # A transition with next to no events says nothing of its smoothness.
        informed = wanted[data.study_of_stratum, None] & (roughness > 1e-8)
        likelihood, before = (
            replace(likelihood, strength=np.where(informed, moved, likelihood.strength)),
            taken,
        )
    return likelihood
