"""Likelihood-ratio limits for the baseline of a fitted Cox or proportional odds model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray

from icpolars.core.threads import run_tasks
from icpolars.kernels.intervals.ends import ROUNDING
from icpolars.kernels.models.hazard_limits import RowEnds, hazard_limits
from icpolars.kernels.types import Floats, Longs
from icpolars.models.cox.profile import Profile


def nudged(time: Floats, share: float) -> Floats:
    """Times moved up by a share of their size, or down if it is negative."""
    return time * (1 + share * np.sign(time))


def search_within(
    group: NDArray[Any], values: Floats, at: NDArray[Any], wanted: Floats, side: Literal["left", "right"]
) -> Longs:
    """Where each wanted value falls among those of its group. Complex numbers sort as pairs do."""
    pairs = [np.column_stack(pair).view(np.complex128)[:, 0] for pair in ((group, values), (at, wanted))]
    return np.searchsorted(pairs[0], pairs[1], side)


@dataclass(frozen=True)
class BaselineLimit:
    """One limit of the cumulative hazard, as a step function in each stratum.

    The `upper` limit rises only just after a left end, and the lower only at a right end. Both can also
    change at an entry. Steps are counted through all strata, and each stratum's first starts at -inf.
    """

    profile: Profile
    upper: bool

    @cached_property
    def _ends(self) -> RowEnds:
        times, order = self.profile.mapped.intervals, self.profile.order
        floor = self.profile.mapped.floor[self.profile.data.strata.of_row]
        entry = np.empty(0) if times.entry is None else times.entry[order]
        return np.maximum(times.left, floor)[order], times.right[order], entry

    @cached_property
    def _origin(self) -> Floats:
        """For each stratum, the time from which its subjects are followed."""
        floor, entry = self.profile.mapped.floor, self._ends[2]
        starts = self.profile.data.stratum_offsets[:-1]
        return np.maximum(floor, np.minimum.reduceat(entry, starts)) if len(entry) else floor

    @cached_property
    def steps(self) -> tuple[Longs, Floats]:
        """The stratum of each step, and the time at which it starts."""
        strata, (left, right, entry) = self.profile.data.strata, self._ends
        own, each = [left if self.upper else right, *([entry] if len(entry) else [])], np.arange(len(strata))
        stratum = np.concatenate([each, each, *[strata.of_row[self.profile.order]] * len(own)])
        time = np.concatenate([np.full(len(strata), -np.inf), self._origin, *own])
        table = pl.DataFrame({"stratum": stratum, "time": time}).filter(time < np.inf).unique().sort(pl.all())
        return table["stratum"].to_numpy(), table["time"].to_numpy()

    def step_at(self, stratum: NDArray[Any], time: Floats) -> Longs:
        if self.upper:
            return search_within(*self.steps, stratum, nudged(time, -ROUNDING), "left") - 1
        return search_within(*self.steps, stratum, nudged(time, ROUNDING), "right") - 1

    def point_at(self, step: Longs) -> Longs:
        """The last point that this limit counts in each step, or the one before its stratum's first."""
        mapped, (stratum, time) = self.profile.mapped, self.steps
        bounds = mapped.turnbull["lower" if self.upper else "upper"].to_numpy()
        return search_within(mapped.group, bounds, stratum[step], nudged(time[step], ROUNDING), "right") - 1

    def find(self, step: Longs, point: Longs, critical: Floats, effect: Floats) -> tuple[Floats, Floats]:
        """The limits at which the deviance over the design `effect` is `critical`, and a margin for each.

        The margin is that of a normal limit which moves as fast with the confidence.
        Each `point` is the last that counts. It is `point_at`, or for an exact time at the very end of an
        upper limit's step, the next.
        """
        profile, stratum, time = self.profile, self.steps[0][step], self.steps[1][step]
        points, starts = profile.layout[0], profile.layout[2][2][profile.layout[1]]
        first = profile.mapped.offsets[stratum]
        chain = np.searchsorted(points, first)
        size = points[chain + 1] - first
        passed = np.minimum(point + 1 - first, size)
        hazard, margin = np.where(self.upper & (passed == size), np.inf, 0.0), np.zeros(len(step))
        # Up to the origin, survival is 1 by definition.
        asked = (
            (passed < size) & ((time >= self._origin[stratum]) | (passed > 0)) if self.upper else passed > 0
        )
        found = np.empty(asked.sum()), np.empty(asked.sum())
        tasks = (
            chain[asked],
            passed[asked],
            nudged(time[asked], ROUNDING),
            critical[asked],
            effect[asked],
            self.upper,
        )
        arguments = *tasks, profile.layout, profile.state, self._ends, *found
        run_tasks(hazard_limits, 30 * np.diff(starts)[chain[asked]], *arguments, label="Finding limits")
        hazard[asked], margin[asked] = found
        return hazard, margin
