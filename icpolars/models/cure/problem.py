"""What a cure model maximises, from several starts. A study has the design's columns, then the intercept."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import polars as pl

from icpolars.core.arrays import frozen
from icpolars.core.notes import notes_where
from icpolars.kernels.models.cure import weibull_cure_chunks
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.aft.aft_curves import log_times
from icpolars.models.cure.parts import of_incidence, standardise_parts
from icpolars.models.cure.profile import CureProfile
from icpolars.models.design.model_data import ModelData, take_intervals
from icpolars.models.fitting.estimate import Problem
from icpolars.models.fitting.likelihood import Chunked, FullLikelihood, Likelihood, check_size
from icpolars.models.fitting.newton import Maximum, invert
from icpolars.models.fitting.tables import diagonal

_FEW_CURED = 2.5  # What the last starts add to the logit of being susceptible.
_HIGHER = 1e-8  # For each subject: what another start must gain.
_NEARLY, _ROUGHLY = 1.1, 1.5  # Ratios of variances: the second serves if every estimate is twice as sharp.
_SHARP = 0.2  # A standard error in latency.
_VAGUE = 100.0  # A logit or a log hazard with this standard error is no estimate.
_EMPTY_STRATUM = "A stratum has no events, so its cured cannot be told from its susceptible. Merge strata."


class CureProblem(Problem):
    """The likelihood can have several maxima: late events may be few susceptible, or a low hazard."""

    def climb(self, likelihood: Likelihood, start: Floats, free: Bools, wanted: Bools) -> Maximum:
        width, climb = self.data.design.width, super().climb
        incidence, latency = np.zeros((2, *free.shape), np.bool_)
        incidence[:, :width] = of_incidence(self.data)
        incidence[:, width], latency[:, :width] = True, ~incidence[:, :width]
        best, high = climb(likelihood, start, free, wanted), self.start.copy()
        high[:, width] += _FEW_CURED
        doubtful = wanted & ~self._cured_are_known(best, free, incidence)
        # One part takes all the effects at first: incidence, and then, with few cured, each in turn.
        for begin, held in ((start, latency), (high, incidence), (high, latency)):
            if not (tried := doubtful & (free & held).any(axis=1)).any():
                continue
            other = cast(FullLikelihood, likelihood).copy()
            found = climb(other, climb(other, begin, free & ~held, tried).theta, free, tried)
            better = tried & found.reached
            better &= found.loglik > best.loglik + np.where(best.reached, _HIGHER * self.data.subjects, -1e-3)
            best = best.replaced(found, better)
            if isinstance(likelihood, CureProfile):
                likelihood.adopt(cast(CureProfile, other), better)
        variance = diagonal(invert(best.information, free & best.reached[:, None], self.unit)[0])
        return replace(best, flat=best.flat | (variance > _VAGUE**2))

    @np.errstate(all="ignore")
    def _cured_are_known(self, found: Maximum, free: Bools, incidence: Bools) -> Bools:
        """For each study, whether incidence is known nearly as well as by a logistic fit to the true states.

        If latency is known well too, the parts hardly trade off, and the likelihood is nearly that of two
        concave models.
        """
        data, width = self.data, self.data.design.width
        z = np.column_stack([self.standard.z, np.ones(len(data.x))])
        logit = (z * (found.theta * incidence)[data.studies.of_row, : width + 1]).sum(axis=1)
        weighted, complete = (
            z * (data.weight / (2 + 2 * np.cosh(logit)))[:, None],
            np.zeros(found.information.shape),
        )
        for slot in range(width + 1):
            complete[:, slot, : width + 1] = np.add.reduceat(weighted * z[:, slot, None], data.offsets[:-1])
        sound = (found.reached & ~found.flat.any(axis=1))[:, None] & free
        variance = diagonal(invert(found.information, sound, self.unit)[0])
        least = diagonal(invert(complete, sound & incidence, self.unit)[0])
        allowed = np.where(variance.max(axis=1, keepdims=True) < (_SHARP / 2) ** 2, _ROUGHLY, _NEARLY)
        sharp = variance <= np.where(incidence, allowed * least, _SHARP**2)
        return np.logical_and(sound.any(axis=1), sharp.all(axis=1))


def in_canonical_order(data: ModelData) -> ModelData:
    """On a flat likelihood, rounding can decide where a climb ends. So row order must not reach it."""
    order = data.canonical_order(data.sampling)
    return replace(
        data,
        source=data.source[order],
        intervals=take_intervals(data.intervals, order),
        cluster=None if data.cluster is None else data.cluster[order],
        x=frozen(data.x[order]),
        sampling=None if data.sampling is None else data.sampling[order],
    )


def _start(data: ModelData, size: int) -> tuple[Floats, Bools, pl.Series]:
    """A start at which most of the censored are cured; which parameters are free so far; and the notes."""
    check_size(len(data.studies), size)
    start, free = np.zeros((len(data.studies), size)), np.zeros((len(data.studies), size), np.bool_)
    events = data.total(data.intervals.right < np.inf)
    censored = data.total(data.intervals.right == np.inf)
    start[:, data.design.width] = np.log((events + 0.2 * censored) / (0.8 * censored + 0.01 * events))
    free[:, data.design.width] = True
    seen = np.logical_or.reduceat(data.intervals.right < np.inf, data.stratum_offsets[:-1])
    empty = notes_where(len(start), {_EMPTY_STRATUM: np.logical_or.reduceat(~seen, data.first_stratum[:-1])})
    return start, free, data.notes.fill_null(data.unbounded_from(0.0)).fill_null(empty)


def profile_problem(data: ModelData) -> CureProblem:
    start, free, notes = _start(data, data.design.width + 1)
    standard = standardise_parts(data)
    free[:, :-1] = standard.kept
    likelihood = CureProfile.of_mixture(data, standard)
    return CureProblem(
        data, standard, likelihood, start, free, np.ones(start.shape), data.design.terms.clear(), notes
    )


@dataclass(frozen=True)
class WeibullLayout:
    """For each stratum: the `slots` of its kernel's parameters, and the log time at their `centre`."""

    slots: Longs
    centre: Floats


@np.errstate(all="ignore")
def weibull_problem(data: ModelData) -> tuple[CureProblem, WeibullLayout]:
    """After the intercept come each stratum's log cumulative hazard at its centre, and its log shape."""
    width, study = data.design.width, data.study_of_stratum
    own = width + 1 + 2 * (np.arange(len(study)) - data.first_stratum[study])[:, None] + np.arange(2)
    start, free, notes = _start(data, int(own.max()) + 1)
    standard, times = standardise_parts(data), log_times(data.intervals)
    free[:, :width], free[study[:, None], own] = standard.kept, True

    starts, seen = data.stratum_offsets[:-1], times[1] < np.inf
    guess = np.where(seen, np.logaddexp(times[0], times[1]) - np.log(2), 0.0)
    share = data.weight * seen / np.add.reduceat(data.weight * seen, starts)[data.strata.of_row]
    centre = np.nan_to_num(np.add.reduceat(share * guess, starts))
    deviation = (guess - centre[data.strata.of_row]) * seen
    spread = np.sqrt(np.add.reduceat(share * deviation**2, starts))
    spread = np.fmax(spread, np.maximum.reduceat(deviation, starts) / 3)
    start[study, own[:, 0]], start[study, own[:, 1]] = -0.5, -np.log(np.where(spread > 1e-9, spread, 1.0))

    slots = np.column_stack([np.tile(np.arange(width + 1), (len(study), 1)), own])
    split = of_incidence(data).sum(axis=1)[study]
    likelihood = Chunked(data, slots, weibull_cure_chunks, (standard.z, data.weight, *times, split, centre))
    strata = data.strata.keys[np.repeat(np.arange(len(study)), 2)]
    names = pl.Series(["latency:log_scale", "latency:log_shape"] * len(study))
    term = pl.format("{}{}", pl.lit(names), pl.format("[{}]", "stratum").fill_null(""))
    vital = strata.select("study", slot=own.ravel(), term=term)
    problem = CureProblem(data, standard, likelihood, start, free, np.ones(start.shape), vital, notes)
    return problem, WeibullLayout(slots, centre)
