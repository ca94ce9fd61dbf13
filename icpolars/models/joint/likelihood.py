"""The joint likelihood. After the spline model's parameters come the visits' coefficients, their intercept
in each stratum, and the frailty's standard deviations on the log rate of visits and on the log hazard."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.core.threads import run_tasks
from icpolars.kernels.frailty.joint import joint_studies
from icpolars.kernels.types import Floats, Ints, Longs
from icpolars.models.fitting.likelihood import check_size
from icpolars.models.frailty.estimate import Bounded
from icpolars.models.frailty.members import Members
from icpolars.models.frailty.options import Sharing
from icpolars.models.frailty.parametric import ParametricFrailty, check_cells, kinds
from icpolars.models.spline.frailty import Heights
from icpolars.models.spline.rising import RisingProblem

_START, _UNIT = 0.5, 0.5


@dataclass(frozen=True)
class Joint:
    """A `Likelihood`. Each subject is a cluster of the `event` model, and has `visits` in its `exposure`."""

    event: ParametricFrailty
    slots: Longs
    visits: Floats
    exposure: Floats

    @cached_property
    def _members(self) -> tuple[Floats, Ints, Floats, Floats]:
        members = self.event.members
        _, sign, weight, kind = members.clusters(kinds(members.data))
        visits, exposure = (one[members.row] * ~members.is_copy for one in (self.visits, self.exposure))
        return sign * weight, kind, visits, exposure

    @np.errstate(all="ignore")
    def evaluate(self, theta: Floats, studies: Longs) -> tuple[Floats, Floats, Floats]:
        own, width = self.event.at(theta, studies), self.event.z.shape[1]
        weight, kind, visits, exposure = (one[own.members] for one in self._members)
        alpha = np.take(theta[own.row[:, None], self.slots[:, -width - 3 : -2]], own.hazards[4], axis=0)
        rate = np.einsum("ij,ij->i", own.hazards[3][:, :width], alpha[:, :-1]) + alpha[:, -1]
        results = np.zeros(len(studies)), np.zeros(theta.shape), np.zeros((*theta.shape, theta.shape[1]))
        arguments = own.places, theta, own.hazards, (weight, kind, visits, rate, exposure), self.slots, width
        run_tasks(joint_studies, 50 * np.diff(own.places), *arguments, *results, label="Fitting")
        own.add_curvature(results[2])
        return results

    def copy(self) -> Joint:
        return self


@np.errstate(all="ignore")
def joint_problem(
    plain: RisingProblem, slots: Longs, visits: Floats, exposure: Floats
) -> tuple[RisingProblem, Joint]:
    data, (count, size), width = plain.data, plain.start.shape, plain.data.design.width
    study, starts = data.study_of_stratum, data.stratum_offsets[:-1]
    intercept = size + width + np.arange(len(study)) - data.first_stratum[study]
    total = int(intercept.max()) + 3
    check_size(count, total)
    members = Members.of(
        replace(data, cluster=np.arange(len(visits), dtype=np.int32)), Sharing(False, [], None)
    )
    check_cells(len(members.row), slots.shape[1])
    event = ParametricFrailty(members, plain.standard.z, slots, Heights.of(plain.basis, members))
    alphas, sigmas = (
        np.tile(own, (len(study), 1)) for own in (size + np.arange(width), [total - 2, total - 1])
    )
    likelihood = Joint(event, np.column_stack([slots, alphas, intercept, sigmas]), visits, exposure)

    more = (0, 0), (0, total - size)
    start, free, unit = np.pad(plain.start, more), np.pad(plain.free, more), np.pad(plain.unit, more)
    seen, time = (np.add.reduceat(data.weight * one, starts) for one in (visits, exposure))
    start[study, intercept], start[:, -2] = np.where(time > 0, np.log((seen + 0.5) / time), 0.0), _START
    free[:, size : size + width], free[study, intercept], free[:, -2:] = plain.standard.kept, time > 0, True
    unit[:, size:], unit[:, -2:] = 1.0, _UNIT
    vital = pl.DataFrame({"study": np.arange(count), "slot": total - 1, "term": "association"})
    notes = plain.notes.set(
        pl.Series(data.total(visits) == 0) & plain.notes.is_null(), "There are no visits."
    )
    return replace(
        plain, likelihood=Bounded(likelihood), start=start, free=free, unit=unit, vital=vital, notes=notes
    ), likelihood
