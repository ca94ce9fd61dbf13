"""Survival and quantiles of the duration in a fitted `doubly_cox`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from icpolars.curves.estimate import beyond
from icpolars.kernels.types import Floats
from icpolars.models.doubly.sieve import Sieve
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.fitting.tables import with_nulls
from icpolars.models.piecewise.piecewise_curves import PiecewiseCurves
from icpolars.models.results.predict import Subjects
from icpolars.models.results.readings import Reading


@dataclass(frozen=True)
class DurationCurves(PiecewiseCurves):
    """A `Predictor` with no answer past `longest`, each study's longest duration that the data speak of."""

    longest: Floats

    @classmethod
    def of(cls, estimates: Estimates, sieve: Sieve) -> DurationCurves:
        width, theta = sieve.z.shape[1], estimates.maximum.theta.copy()
        theta[:, width:] -= np.log(sieve.unit)[:, None]
        knots = sieve.knots * sieve.unit[:, None]
        edges = np.where(np.arange(knots.shape[1]) < sieve.pieces[:, None], knots, np.inf)
        slots = np.tile(np.arange(theta.shape[1]), (len(theta), 1))
        in_own_time = replace(estimates, maximum=replace(estimates.maximum, theta=theta))
        return cls(in_own_time, slots, edges, knots.max(axis=1))

    def survival(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        seen = ~beyond(time, self.longest[subjects.study])
        found = super().survival(subjects, time, confidence)
        return {name: np.where(seen, values, np.nan) for name, values in found.items()}

    def readings(self, subjects: Subjects, time: Floats, confidence: float) -> list[Reading]:
        seen = ~beyond(time, self.longest[subjects.study])
        return [reading.only(seen) for reading in super().readings(subjects, time, confidence)]

    def quantiles(self, subjects: Subjects, prob: Floats, confidence: float) -> dict[str, Floats]:
        longest, found = self.longest[subjects.study], super().quantiles(subjects, prob, confidence)
        reached = found["time"] <= longest
        found["conf_high"][found["conf_high"] > longest] = np.inf
        return {name: np.where(reached, values, np.nan) for name, values in found.items()}

    @np.errstate(all="ignore")
    def table(self) -> pl.DataFrame:
        """`study` and the ends of each piece, with the distribution at `upper` when every term is 0."""
        number, piece = np.nonzero((self.edges[:, :-1] < np.inf) & self.ready[:, None])
        study = number.astype(np.int32)
        upper = np.minimum(self.edges[study, piece + 1], self.longest[study])
        origin = Subjects(study, study, np.zeros((len(study), self.estimates.problem.data.design.width)))
        hazard = self._shares(origin, self._rates(origin)[1], np.zeros(len(study)), upper).sum(axis=1)
        ends = {"study": study, "lower": self.edges[study, piece], "upper": upper}
        return with_nulls({**ends, "survival": np.exp(-hazard), "cumulative_hazard": hazard})
