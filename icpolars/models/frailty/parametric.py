"""The frailty likelihood of a baseline that has a few parameters in each stratum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.core.errors import InputError
from icpolars.core.threads import run_tasks
from icpolars.kernels.frailty.moments import CENSORED, CLUSTER_COLUMNS, EXACT, INTERVAL, Clusters
from icpolars.kernels.frailty.parametric import parametric_studies
from icpolars.kernels.types import Floats, Ints, Longs
from icpolars.models.design.model_data import ModelData
from icpolars.models.frailty.members import Members

_MOST_CELLS = 100_000_000


class Hazards(NamedTuple):
    """The baseline hazards of some members, with a column of gradient for each of its parameters.

    Attributes:
        before: The cumulative hazard that each survived.
        within: The hazard in its interval or at its exact time; anything if it has no event.
        d_before: The gradient of `before`.
        d_within: The gradient of log `within`.
        curvature: From two multipliers for each member to a matrix for each stratum: the sum of the first
            times the Hessian of `before`, and the second times that of `within` over `within`.
    """

    before: Floats
    within: Floats
    d_before: Floats
    d_within: Floats
    curvature: Callable[[Floats, Floats], Floats]


class Baseline(Protocol):
    def hazards(self, parameters: Floats, members: Longs, stratum: Ints) -> Hazards:
        """`parameters` has a row for each stratum of every study."""


def check_cells(rows: int, parameters: int) -> None:
    if rows * parameters > _MOST_CELLS:
        raise InputError(
            f"With a frailty, rows times a stratum's parameters may be {_MOST_CELLS:,} at most, and here are "
            f"{rows * parameters:,}. Use fewer pieces, knots or terms, or fewer studies in one call."
        )


def kinds(data: ModelData) -> Ints:
    """How each row was observed, for a continuous baseline."""
    times = data.intervals
    return np.select([times.exact, times.right < np.inf], [EXACT, INTERVAL], CENSORED).astype(np.int32)


@dataclass(frozen=True)
class Evaluated:
    """The members of some studies, one study after another, at given parameters.

    Attributes:
        members: Their places among all members.
        places: Where each study's start.
        row: Each stratum's place among those studies, or -1.
        hazards: As the kernels take them.
        add_curvature: Completes the information, once a kernel has left its derivatives in `hazards`.
    """

    members: Longs
    places: Longs
    row: Longs
    hazards: tuple[Floats, Floats, Floats, Floats, Ints]
    add_curvature: Callable[[Floats], None]


@dataclass(frozen=True)
class ParametricFrailty:
    """A `FrailtyLikelihood`. `slots` places each stratum's beta and then its baseline's parameters."""

    members: Members
    z: Floats
    slots: Longs
    baseline: Baseline

    @cached_property
    def _clusters(self) -> Clusters:
        return self.members.clusters(kinds(self.members.data))

    def at(self, theta: Floats, studies: Longs) -> Evaluated:
        members, width, offsets = self.members, self.z.shape[1], self.members.starts[self.members.first]
        places, row = offsets_from(np.diff(offsets)[studies]), np.full(len(offsets) - 1, -1)
        chosen = np.arange(places[-1]) + (offsets[studies] - places[:-1])[part_of_each(places)]
        row[studies] = np.arange(len(studies))
        row = row[members.data.study_of_stratum]
        parameters = theta[row[:, None], self.slots]
        stratum, z = members.stratum[chosen], np.take(self.z, members.row[chosen], axis=0)
        risk = np.exp(np.einsum("ij,ij->i", z, np.take(parameters[:, :width], stratum, axis=0)))
        own = self.baseline.hazards(parameters[:, width:], chosen, stratum)
        before, within = risk * own.before, risk * own.within
        d_before = np.column_stack([before[:, None] * z, risk[:, None] * own.d_before])

        def add_curvature(information: Floats) -> None:
            used, slots = row >= 0, self.slots[row >= 0, width:]
            at = row[used, None, None], slots[:, :, None], slots[:, None, :]
            np.subtract.at(information, at, own.curvature(risk * before, within)[used])

        hazards = before, within, d_before, np.column_stack([z, own.d_within]), stratum
        return Evaluated(chosen, places, row, hazards, add_curvature)

    @np.errstate(all="ignore")
    def _run(self, theta: Floats, studies: Longs, posterior: Floats) -> tuple[Floats, Floats, Floats]:
        results = np.zeros(len(studies)), np.zeros(theta.shape), np.zeros((*theta.shape, theta.shape[1]))
        if len(studies):
            members, own = self.members, self.at(theta, studies)
            tasks = np.column_stack([members.first[studies], members.first[studies + 1], own.places[:-1]])
            model = (
                members.sharing.gamma,
                theta[:, -1],
                self._clusters,
                own.hazards,
                self.slots,
                self.z.shape[1],
            )
            arguments = tasks, *model, *results, posterior
            run_tasks(parametric_studies, 20 * np.diff(own.places), *arguments, label="Fitting")
            own.add_curvature(results[2])
        return results

    def evaluate(self, theta: Floats, studies: Longs) -> tuple[Floats, Floats, Floats]:
        return self._run(theta, studies, np.zeros((0, 0)))

    def posterior(self, theta: Floats, studies: Longs) -> Floats:
        posterior = np.zeros((self.members.first[-1], CLUSTER_COLUMNS + theta.shape[1] + 1))
        self._run(theta, studies, posterior)
        return posterior[:: self.members.copies]

    def copy(self) -> ParametricFrailty:
        return self
