"""A shared frailty on a spline baseline."""

from __future__ import annotations

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import polars as pl

from icpolars.core.arguments import Fraction, Numbers
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.aft.aft_curves import log_times
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.frailty.curves import FrailtyCurves, Shift, Shifted
from icpolars.models.frailty.estimate import estimate_frailty
from icpolars.models.frailty.fit import FrailtyFit
from icpolars.models.frailty.members import Members
from icpolars.models.frailty.options import Given, Sharing
from icpolars.models.frailty.parametric import Hazards, ParametricFrailty, check_cells
from icpolars.models.results.fit import Fit
from icpolars.models.results.predict import Subjects
from icpolars.models.spline.basis import Basis
from icpolars.models.spline.rising import RisingProblem
from icpolars.models.spline.spline_curves import SplineCurves
from icpolars.models.spline.spline_fit import SplineFit


def spline_frailty(plain: RisingProblem, slots: Longs, sharing: Sharing, confidence: float) -> Estimates:
    members = Members.of(plain.data, sharing)
    check_cells(len(members.row), slots.shape[1])
    likelihood = ParametricFrailty(members, plain.standard.z, slots, Heights.of(plain.basis, members))
    return estimate_frailty(plain, likelihood, confidence)


@dataclass(frozen=True)
class Heights:
    """A `Baseline` in the spline's heights.

    Attributes:
        ends: The basis where each member's time at risk begins, and where it ends; for a left-censored
            member, at its right end.
        begun: For those two, whether the time is above 0.
        across: As in `RowBasis`.
        interval: Whether a member has an interval with two ends.
        exact: Its exact time, or 0.
    """

    ends: Floats
    begun: Bools
    across: Floats
    interval: Bools
    exact: Floats

    @classmethod
    def of(cls, basis: Basis, members: Members) -> Heights:
        data, row, own = members.data, members.row, ~members.is_copy
        low, high, _, entry = times = log_times(data.intervals)
        rows, exact = basis.of_rows(times, data.strata.of_row), data.intervals.exact[row] & own
        stretch = members.stretch(-np.inf, entry if len(entry) else np.full(len(low), -np.inf), low)
        at_end = rows.at_end[row]
        at_end[members.is_copy] = basis.at(stretch[1][members.is_copy], members.stratum[members.is_copy])
        return cls(
            np.stack([basis.at(stretch[0], members.stratum), at_end]),
            np.stack(stretch) > -np.inf,
            rows.across[row],
            ((low > -np.inf) & (high < np.inf))[row] & own & ~exact,
            np.where(exact, data.intervals.left[row], 0.0),
        )

    def hazards(self, parameters: Floats, members: Longs, stratum: Ints) -> Hazards:
        heights, ends = np.take(parameters, stratum, axis=0), np.take(self.ends, members, axis=1)
        across, interval, exact = (
            np.take(self.across, members, axis=0),
            self.interval[members],
            self.exact[members],
        )
        levels, rise = np.exp(np.einsum("eik,ik->ei", ends, heights)), np.einsum("ik,ik->i", across, heights)
        first, last = levels * self.begun[:, members]
        # With no left end, the hazard within is the level at the right one.
        growth = np.where(interval, np.expm1(rise), np.where(exact > 0, rise / exact, 1.0))
        pace = np.where(interval, 1 + 1 / growth, np.where(exact > 0, 1 / rise, 0.0))
        d_within = ends[1] + pace[:, None] * across

        def curvature(on_before: Floats, on_within: Floats) -> Floats:
            terms = [
                (on_before * last, ends[1]),
                (on_within, d_within),
                (-on_within * pace * (pace - interval), across),
                *([(-on_before * first, ends[0])] if first.any() else []),
            ]
            sums = np.zeros((*parameters.shape, parameters.shape[1]))
            for one, other in zip(*np.tril_indices(parameters.shape[1]), strict=True):
                parts = sum(weight * rows[:, one] * rows[:, other] for weight, rows in terms)
                sums[:, one, other] = sums[:, other, one] = np.bincount(stratum, parts, len(parameters))
            return sums

        d_before = last[:, None] * ends[1] - first[:, None] * ends[0]
        return Hazards(
            last - first, np.where(growth > 0, levels[1] * growth, np.nan), d_before, d_within, curvature
        )


class ConditionalSpline(SplineCurves):
    """A `Conditional`."""

    @np.errstate(all="ignore")
    def link(self, subjects: Subjects, time: Floats) -> tuple[Floats, Floats]:
        link = self._eta(subjects, np.log(np.maximum(time, 0.0)))[0]
        return link, np.where(np.isfinite(link), link, 0.0)

    def shifted(self, shift: Shift) -> ConditionalSpline:
        return replace(self, estimates=Shifted.of(self.estimates, shift))

    def log_hazard(self, subjects: Subjects, time: Floats, growth: Floats) -> tuple[Floats, Floats]:
        """With its standard error, if the `Shift`'s offset has the derivative `growth` in the link."""
        (link, gradient), (slope, rows) = (
            self._eta(subjects, np.log(time)),
            self._slope(subjects, np.log(time)),
        )
        gradient *= 1 + growth[:, None]
        gradient[:, -rows.shape[1] :] += rows / slope[:, None]
        error = self.estimates.standard_error(gradient, self.slots[subjects.stratum], subjects.stratum)
        return link + np.log(slope / time), error


class SplineFrailtyFit(FrailtyFit, SplineFit):
    """A spline's `Fit` with a shared frailty."""

    _wants_hazard = False

    def hazard(
        self,
        new: Any = None,
        *,
        times: Numbers,
        confidence: Fraction | None = None,
        frailty: Given = "population",
    ) -> pl.DataFrame:
        """The hazard at `times`, in events for each unit of time, with confidence limits.

        Args:
            new: As in `predict`, like `times`, `confidence` and `frailty`.
        """
        return SplineFit.hazard(self._given(frailty), new, times=times, confidence=confidence)

    def _of_hazards(self) -> Fit:
        fit = self._given(self._curves.given)
        fit._wants_hazard = True
        return fit

    def _ask(self, curves: FrailtyCurves) -> Any:
        return SimpleNamespace(ready=curves.ready, survival=curves.hazard) if self._wants_hazard else curves
