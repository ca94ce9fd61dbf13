"""A shared frailty on a piecewise-constant baseline."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from icpolars.kernels.types import Floats, Ints, Longs
from icpolars.models.fitting.estimate import Estimates, Problem
from icpolars.models.fitting.likelihood import Chunked
from icpolars.models.frailty.curves import Shift, Shifted
from icpolars.models.frailty.estimate import estimate_frailty
from icpolars.models.frailty.members import Members
from icpolars.models.frailty.options import Sharing
from icpolars.models.frailty.parametric import Hazards, ParametricFrailty, check_cells
from icpolars.models.piecewise.piecewise_curves import PiecewiseCurves
from icpolars.models.results.predict import Subjects


def piecewise_frailty(
    plain: Problem, slots: Longs, edges: Floats, sharing: Sharing, confidence: float
) -> Estimates:
    members = Members.of(plain.data, sharing)
    check_cells(len(members.row), slots.shape[1])
    likelihood = ParametricFrailty(members, plain.standard.z, slots, Exposures.of(plain, members, edges))
    return estimate_frailty(plain, likelihood, confidence)


@dataclass(frozen=True)
class Exposures:
    """A `Baseline` in log rates: each member's time in each piece, before its interval and inside it."""

    lived: Floats
    inside: Floats

    @classmethod
    def of(cls, plain: Problem, members: Members, edges: Floats) -> Exposures:
        assert isinstance(plain.likelihood, Chunked)
        left, right, entry = plain.likelihood.arguments[
            2:5
        ]  # As the plain model has put them onto the edges.
        begin, low = members.stretch(0.0, entry if len(entry) else np.zeros(len(left)), left)
        begin, low = np.maximum(begin, 0.0)[:, None], np.maximum(low, 0.0)[:, None]
        high = np.where(members.is_copy, np.inf, right[members.row])[:, None]
        lower, upper = edges[members.stratum, :-1], edges[members.stratum, 1:]
        lived, inside = (
            np.maximum(np.minimum(end, upper) - np.maximum(start, lower), 0.0)
            for start, end in ((begin, low), (low, np.where(high < np.inf, high, low)))
        )
        return cls(lived, np.where(low == high, (lower < high) & (high <= upper), inside))

    def hazards(self, parameters: Floats, members: Longs, stratum: Ints) -> Hazards:
        rates = np.take(np.exp(parameters), stratum, axis=0)
        lived, inside = (rates * np.take(part, members, axis=0) for part in (self.lived, self.inside))
        within = np.einsum("ij->i", inside)
        inside /= np.where(within > 0, within, 1.0)[:, None]

        def curvature(on_before: Floats, on_within: Floats) -> Floats:
            parts = on_before[:, None] * lived + on_within[:, None] * inside
            sums = np.column_stack([np.bincount(stratum, part, len(parameters)) for part in parts.T])
            return sums[:, :, None] * np.eye(sums.shape[1])

        return Hazards(np.einsum("ij->i", lived), within, lived, inside, curvature)


class ConditionalPieces(PiecewiseCurves):
    """A `Conditional`."""

    @np.errstate(all="ignore")
    def link(self, subjects: Subjects, time: Floats) -> tuple[Floats, Floats]:
        link = np.log(self._shares(subjects, self._rates(subjects)[1], np.zeros(len(time)), time).sum(axis=1))
        return link, np.where(np.isfinite(link), link, 0.0)

    def shifted(self, shift: Shift) -> ConditionalPieces:
        return replace(self, estimates=Shifted.of(self.estimates, shift))
