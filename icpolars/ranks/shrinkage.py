"""Each stratum's curve shrunk towards the pooled one, in the manner of Shih and Fay (1999)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.core.errors import InputError
from icpolars.core.groups import Groups
from icpolars.core.rows import Rows
from icpolars.curves.fit_curves import Curves, fit_curves
from icpolars.intervals.check import Intervals
from icpolars.intervals.map import IntervalMap, map_intervals
from icpolars.kernels.intervals.ends import RIGHT_CLOSED
from icpolars.kernels.intervals.merge import merge_pairs
from icpolars.kernels.ranks.scores import Support, span_means
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.ranks.families import Family, OfRanks, choose_family
from icpolars.ranks.plan import PERMUTING
from icpolars.ranks.support import support_of

_MOST_POINTS = 20_000_000
_ROUNDING = 1e-12  # A mean square this small beside the total is 0.


def refuse_shrinking(stratified: bool, family: Family, method: str = "asymptotic") -> None:
    if not stratified:
        raise InputError("`shrink` draws each stratum's curve towards the pooled one, so it needs `strata`.")
    if isinstance(family, OfRanks):
        raise InputError(f"scores={family.name!r} use no curve, so `shrink` has nothing to shrink.")
    if method not in (*PERMUTING, "imputation_permutation", "imputation_monte_carlo"):
        raise InputError(
            f"The variance of method={method!r} holds only for each stratum's own curve. With `shrink`, use "
            "a method that permutes the labels: 'asymptotic', 'exact' or 'monte_carlo'."
        )


@dataclass(frozen=True)
class Strata:
    """The rows of each stratum, as spans of their study's pooled map. A unit is one span in one stratum.

    Attributes:
        pooled: A map with a group for each study.
        study: Each stratum's.
        units: Where each stratum's units start.
        unit_of_row: Each row's.
        span: Each unit's place in the map's spans.
        size: Its subjects, without those whose rows say nothing.
    """

    pooled: IntervalMap
    study: Ints
    units: Longs
    unit_of_row: Ints
    span: Ints
    size: Floats

    @classmethod
    def of(cls, pooled: IntervalMap, strata: Groups, silent: Bools) -> Strata:
        told = pooled.intervals.rows.weight * ~silent
        stratum, span, _, unit_of_row = merge_pairs(
            strata.of_row, pooled.span_of_row, np.empty(0), len(strata), len(pooled.spans.first)
        )
        size = np.bincount(unit_of_row, told).astype(float)
        return cls(
            pooled, strata.within(pooled.groups), offsets_from(np.bincount(stratum)), unit_of_row, span, size
        )

    def by_stratum(self, values: Floats | float) -> Floats:
        """The sum over each stratum's subjects of a value for each unit."""
        return np.add.reduceat(self.size * values, self.units[:-1])

    @np.errstate(divide="ignore", invalid="ignore")
    def prior_weights(self, curves: Curves) -> Floats:
        """For each study, how many subjects the pooled curve counts for in each stratum.

        It is the moment estimate from an analysis of variance of the Wilcoxon scores, which add to 0.
        """
        support = support_of(curves)
        score = span_means(support, choose_family("wilcoxon", None, None, None).scores(support))[self.span]
        sizes = self.by_stratum(1.0)
        means = self.by_stratum(score) / np.maximum(sizes, 1)
        deviations = self.by_stratum((score - means[part_of_each(self.units)]) ** 2)
        n, strata, squares, between, within = (
            np.bincount(self.study, one).astype(float)
            for one in (sizes, sizes > 0, sizes**2, sizes * means**2, deviations)
        )
        within = np.where(within > _ROUNDING * between, within, 0.0) / (n - strata)
        between, typical = between / (strata - 1), (n - squares / n) / (strata - 1)
        differ = (strata > 1) & (n > strata) & (between > within * (1 + _ROUNDING))
        return np.where(differ, typical * within / (between - within), np.inf)

    def shrunk(self, every_point: bool) -> tuple[Curves, Support]:
        """A curve for each stratum, and its support with the units as spans.

        The pooled curve enters as extra rows, one for each stretch between the ends of the stratum's own.
        With `every_point`, one for each of its points.
        """
        pooled, spans, stratum = fit_curves(self.pooled), self.pooled.spans, part_of_each(self.units)
        weight = self.prior_weights(pooled)[self.study]
        weight[self.by_stratum(1.0) == 0] = np.inf
        # All strata lie on one line, each on a copy of the ends of its study's Turnbull intervals.
        origin = offsets_from(np.diff(self.pooled.offsets)[self.study] + 1)
        left, right = origin[stratum] + spans.first[self.span], origin[stratum] + spans.last[self.span] + 1
        inner = self._points(pooled, origin) if every_point else origin[:0]
        ends = np.unique(np.concatenate([left, right, origin[:-1], origin[1:] - 1, inner, inner + 1]))
        owner = np.searchsorted(origin, ends, "right") - 1
        to_pooled = self.pooled.offsets[self.study] - origin[:-1]
        mass = np.add.reduceat(np.append(pooled.mass, 0.0), ends + to_pooled[owner])[:-1]
        extra = np.flatnonzero((np.diff(owner) == 0) & (mass > 0) & (weight[owner[:-1]] > 0))
        own = (self.size > 0) & (weight[stratum] < np.inf)

        group = np.concatenate([stratum[own], owner[extra]]).astype(np.int32)
        counted = np.where(weight < np.inf, weight, 1.0)[owner[extra]] * mass[extra]
        rows = Rows(len(group), np.append(self.size[own], counted), None, None)
        low, high = np.append(left[own], ends[extra]), np.append(right[own], ends[extra + 1])
        intervals = Intervals(
            rows, (low - origin[group]).astype(float), (high - origin[group]).astype(float), RIGHT_CLOSED
        )
        curves = fit_curves(map_intervals(intervals, Groups(pl.DataFrame({"study": self.study}), group)))

        mapped, support = curves.mapped, support_of(curves)
        upper = mapped.turnbull["upper"].to_numpy().astype(np.int64) + origin[mapped.group]
        first, beyond = (
            (np.searchsorted(upper[curves.mass > 0], end, "right") - support.points[stratum]).astype(np.int32)
            for end in (left, right)
        )
        times = self.pooled.turnbull["upper"][upper + to_pooled[mapped.group] - 1]
        curves = replace(
            curves,
            mapped=replace(mapped, turnbull=times.to_frame()),
            converged=curves.converged & pooled.converged[self.study],
        )
        return curves, support._replace(spans=self.units, first=first, last=beyond - 1)

    def _points(self, pooled: Curves, origin: Longs) -> Longs:
        """Where each stratum's copies of the pooled intervals with mass start."""
        held = np.flatnonzero(pooled.mass > 0)
        starts = np.searchsorted(held, self.pooled.offsets)
        copies = offsets_from(np.diff(starts)[self.study])
        if copies[-1] > _MOST_POINTS:
            raise InputError(
                f"With these scores or this method, `shrink` gives every stratum each point of the pooled "
                f"curve: {copies[-1]:,} in all, and one call takes at most {_MOST_POINTS:,}. Use "
                "scores='finkelstein' or 'wilcoxon' with a method that imputes nothing."
            )
        stratum = part_of_each(copies)
        study = self.study[stratum]
        point = held[np.arange(copies[-1]) - copies[stratum] + starts[study]]
        return np.asarray(origin[stratum] + point - self.pooled.offsets[study])
