"""Each subject's rank score: its share of observed minus expected events."""

from __future__ import annotations

from typing import Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import Columns, Count, IntervalOptions, NonNegative, Positive, Whole
from icpolars.core.arrays import part_of_each
from icpolars.core.columns import get_columns
from icpolars.core.errors import InputError, counted, warn
from icpolars.core.groups import Groups
from icpolars.core.invalid import InvalidRows
from icpolars.curves.fit_curves import Curves, fit_curves
from icpolars.intervals.check import Intervals, check_intervals
from icpolars.intervals.map import map_intervals
from icpolars.intervals.uninformative import says_nothing
from icpolars.kernels.ranks.scores import Support, span_means
from icpolars.kernels.types import Floats, Longs
from icpolars.ranks.design import centre
from icpolars.ranks.families import Family, OfRanks, Scores, choose_family
from icpolars.ranks.orders import rank_scores
from icpolars.ranks.shrinkage import Strata, refuse_shrinking
from icpolars.ranks.support import support_of


@analysis({"score": pl.Float64}, rows="input")
def scores(
    frame: pl.DataFrame,
    *,
    scores: Scores = "sun",
    rho: NonNegative | None = None,
    gamma: NonNegative | None = None,
    tau: Positive | None = None,
    strata: Columns | None = None,
    shrink: bool = False,
    sweeps: Count | None = None,
    over: Columns | None = None,
    seed: Whole = 0,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """Each row with its rank score under the pooled NPMLE (Fay and Shaw, 2010, section 3).

    Args:
        scores: As in `logrank`.
        rho: As in `logrank`.
        gamma: As in `logrank`.
        tau: As in `logrank`.
        strata: Blocks that each get an NPMLE of their own.
        shrink: As in `logrank`.
        sweeps: As in `logrank`.

    Returns:
        The rows in their order, with `score`. Positive means an early event. The scores of a stratum's
        subjects add to 0. They are null where `freq` is 0.

    Example:
        >>> round(ic.datasets.load("bcos").ic.scores().filter(treatment="Rad")["score"].sum(), 4)
        -9.1418
    """
    family, invalid = choose_family(scores, rho, gamma, tau, sweeps=sweeps, seed=seed), InvalidRows()
    if seed and not isinstance(family, OfRanks):
        raise InputError("`seed` belongs to scores='ranks' and 'ranks_wilcoxon'. The others draw nothing.")
    keys = get_columns(frame, strata=strata)
    if shrink:
        refuse_shrinking(keys.width > 0, family)
    invalid.add_missing(keys, "strata")
    intervals = check_intervals(frame, options, invalid)
    blocks = intervals.rows.group(get_columns(frame, over=over, strata=strata))
    if shrink:
        score = _shrunk(intervals, intervals.rows.group(get_columns(frame, over=over)), blocks, family)
    elif isinstance(family, OfRanks):
        mapped = map_intervals(intervals, blocks)
        spans = mapped.spans
        drawn = rank_scores(spans, family.odds, family.sampler)[0].mean(axis=0)
        # A row that says nothing keeps its 0, and the others add to 0 between them.
        told = np.bincount(mapped.span_of_row, intervals.rows.weight * ~says_nothing(intervals, blocks))
        score = _centred(drawn, told.astype(float), spans.offsets)[mapped.span_of_row]
    else:
        curves = fit_curves(map_intervals(intervals, blocks))
        score = _by_span(curves, support_of(curves), family)[curves.mapped.span_of_row]
    return intervals.rows.beside(frame, {"score": pl.Series(score, nan_to_null=True)})


def _by_span(curves: Curves, support: Support, family: Family) -> Floats:
    by_span = span_means(support, family.on(curves).scores(support))
    if failures := int((~curves.converged).sum()):
        warn(f"`scores`: {counted(failures, 'NPMLE')} did not converge, so their rows' scores are null.")
        by_span[~curves.converged[part_of_each(support.spans)]] = np.nan
    return by_span


def _shrunk(intervals: Intervals, studies: Groups, blocks: Groups, family: Family) -> Floats:
    silent = says_nothing(intervals, studies)
    strata = Strata.of(map_intervals(intervals, studies), blocks, silent)
    by_unit = _centred(_by_span(*strata.shrunk(family.within_intervals), family), strata.size, strata.units)
    return np.where(silent, 0.0, by_unit[strata.unit_of_row])


def _centred(score: Floats, size: Floats, parts: Longs) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.where(size > 0, centre(score, size, parts), 0.0)
