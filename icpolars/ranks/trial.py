"""A frame read for a rank test, and the test of it by any method."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from icpolars.core.arguments import Column, Columns, IntervalOptions
from icpolars.core.columns import get_columns
from icpolars.core.errors import InputError
from icpolars.core.groups import Groups
from icpolars.core.invalid import InvalidRows
from icpolars.curves.fit_curves import fit_curves
from icpolars.intervals.check import Intervals, check_intervals
from icpolars.intervals.map import IntervalMap, map_intervals
from icpolars.intervals.uninformative import says_nothing
from icpolars.kernels.intervals.merge import merge_pairs
from icpolars.kernels.ranks.hypergeometric import FollowUp
from icpolars.kernels.ranks.scores import span_means
from icpolars.ranks.design import Design, Labels, lay_out
from icpolars.ranks.families import Family, OfRanks
from icpolars.ranks.hypergeometric import follow_up_of, hypergeometric_test, refuse_intervals
from icpolars.ranks.inference import Outcome, Ranks, run_test
from icpolars.ranks.plan import PERMUTING, Plan
from icpolars.ranks.self_grossman import rank_likelihood_test
from icpolars.ranks.shrinkage import Strata
from icpolars.ranks.statistic import Scored
from icpolars.ranks.support import support_of

_SCORE_ERROR = 1e-10  # Relative: what the NPMLE's convergence may leave in a score.


@dataclass(frozen=True)
class Trial:
    """The rows of every study, with a pooled interval map for each stratum.

    Attributes:
        mapped: With `strata`, it has a group for each study instead.
        blocks: The strata.
        clusters: The clusters of all studies, or None.
        follow_up: For the hypergeometric method, its units. The others' units are the spans.
        strata: If their curves are to be shrunk, the strata in terms of `mapped`. These have the units.
    """

    mapped: IntervalMap
    blocks: Groups
    design: Design
    clusters: Groups | None = None
    follow_up: FollowUp | None = None
    strata: Strata | None = None

    @classmethod
    def read(
        cls,
        frame: pl.DataFrame,
        options: IntervalOptions,
        plan: Plan,
        by: Column,
        strata: Columns | None,
        over: Columns | None,
        entry: Column | None = None,
        cluster: Columns | None = None,
        trend: bool = False,
        shrink: bool = False,
    ) -> Trial:
        invalid, keys = InvalidRows(), get_columns(frame, cluster=cluster)
        if plan.method != "hypergeometric":
            _refuse_for_permutations(plan, entry is not None, keys.width > 0)
        labels = Labels.read(frame, invalid, by, strata, over, trend)
        invalid.add_missing(keys, "cluster")
        intervals = check_intervals(frame, options, invalid, entry=entry)
        if plan.method != "hypergeometric":
            return cls.of(intervals, labels, shrink)
        refuse_intervals(intervals)
        rows, clusters = intervals.rows, None
        studies, blocks = labels.group(rows)
        if keys.width:
            both = pl.DataFrame({"study": studies.of_row, "cluster": rows.group(keys).of_row})
            clusters = Groups.of(both, rows.count)
        mapped = map_intervals(intervals, blocks)
        follow_up, units, unit_of_row = follow_up_of(mapped, studies, clusters)
        return cls(
            mapped, blocks, lay_out(labels, rows, studies, blocks, units, unit_of_row), clusters, follow_up
        )

    @classmethod
    def of(cls, intervals: Intervals, labels: Labels, shrink: bool = False) -> Trial:
        """For the methods that take scores from the NPMLE."""
        rows = intervals.rows
        studies, blocks = labels.group(rows)
        if (silent := says_nothing(intervals, studies if shrink else blocks)).any():
            # Those of each arm get a block of their own, where they are counted and add nothing.
            apart = np.zeros(rows.count, np.int32)
            arms = rows.take(labels.by).filter(pl.Series(silent)).alias("by").to_frame()
            apart[silent] = 1 + Groups.of(arms, arms.height).of_row
            block, arm, _, of_row = merge_pairs(
                blocks.of_row, apart, np.empty(0), len(blocks), int(apart.max()) + 1
            )
            blocks = Groups(pl.DataFrame({"block": block, "arm": arm}), of_row)
        if shrink:
            strata = Strata.of(map_intervals(intervals, studies), blocks, silent)
            design = lay_out(labels, rows, studies, blocks, strata.units, strata.unit_of_row)
            return cls(strata.pooled, blocks, design, strata=strata)
        mapped = map_intervals(intervals, blocks)
        return cls(
            mapped, blocks, lay_out(labels, rows, studies, blocks, mapped.spans.offsets, mapped.span_of_row)
        )

    def test(self, family: Family, plan: Plan) -> Outcome:
        if self.follow_up is not None:
            return hypergeometric_test(self.design, self.follow_up, family, plan)
        if isinstance(family, OfRanks):
            return rank_likelihood_test(self.design, self.mapped.spans, family, plan)
        if self.strata is None:
            curves = fit_curves(self.mapped)
            support = support_of(curves)
        else:
            curves, support = self.strata.shrunk(family.within_intervals or plan.method not in PERMUTING)
        family, intervals, censored = family.on(curves), self.mapped.intervals, np.empty(0)
        if plan.method == "zhao_sun":
            censored = np.bincount(
                self.design.cell_of_row, intervals.rows.weight * (intervals.right == np.inf)
            ).astype(float)
        score = span_means(support, family.scores(support))
        scored = Scored.of(self.design, score, _SCORE_ERROR * np.abs(score))
        return run_test(scored, plan, Ranks(support, family, curves.converged, censored))


def _refuse_for_permutations(plan: Plan, entry: bool, cluster: bool) -> None:
    for argument, given, what in (("entry", entry, "late entry"), ("cluster", cluster, "clusters")):
        if given:
            raise InputError(
                f"method={plan.method!r} does not allow for {what}. For exact and right-censored rows use "
                f"method='hypergeometric'; for intervals, `cox({argument}=)` and its `test_terms('score')`."
            )
