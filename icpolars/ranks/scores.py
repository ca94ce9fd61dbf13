"""Each subject's rank score: its share of observed minus expected events."""

from __future__ import annotations

from typing import Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import Columns, IntervalOptions, NonNegative, Positive
from icpolars.core.arrays import offsets_from
from icpolars.core.columns import get_columns
from icpolars.core.errors import counted, warn
from icpolars.core.invalid import InvalidRows
from icpolars.curves.fit_curves import Curves, fit_curves
from icpolars.intervals.check import check_intervals
from icpolars.intervals.map import map_intervals
from icpolars.kernels.ranks.scores import Support, span_means
from icpolars.ranks.families import Scores, choose_family


def support_of(curves: Curves) -> Support:
    """The curves without their empty Turnbull intervals."""
    mapped, held = curves.mapped, curves.mass > 0
    before, spans = offsets_from(held), mapped.spans
    points = before[mapped.offsets]
    start, base = mapped.offsets[spans.group], points[spans.group]
    first, last = before[start + spans.first] - base, before[start + spans.last + 1] - base - 1
    return Support(
        points,
        curves.mass[held],
        curves.survival[held],
        spans.offsets,
        first.astype(np.int32),
        last.astype(np.int32),
    )


@analysis({"score": pl.Float64}, rows="input")
def scores(
    frame: pl.DataFrame,
    *,
    scores: Scores = "sun",
    rho: NonNegative | None = None,
    gamma: NonNegative | None = None,
    tau: Positive | None = None,
    strata: Columns | None = None,
    over: Columns | None = None,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """Each row with its rank score under the pooled NPMLE (Fay and Shaw, 2010, section 3).

    Args:
        scores: As in `logrank`.
        rho: As in `logrank`.
        gamma: As in `logrank`.
        tau: As in `logrank`.
        strata: Blocks that each get an NPMLE of their own.

    Returns:
        The rows in their order, with `score`. Positive means an early event. The scores of a stratum's
        subjects add to 0. They are null where `freq` is 0.

    Example:
        >>> round(ic.datasets.load("bcos").ic.scores().filter(treatment="Rad")["score"].sum(), 4)
        -9.1418
    """
    family, invalid = choose_family(scores, rho, gamma, tau), InvalidRows()
    invalid.add_missing(get_columns(frame, strata=strata), "strata")
    intervals = check_intervals(frame, options, invalid)
    mapped = map_intervals(intervals, intervals.rows.group(get_columns(frame, over=over, strata=strata)))
    curves = fit_curves(mapped)
    support = support_of(curves)
    by_span = span_means(support, family.on(curves).scores(support))
    if failures := int((~curves.converged).sum()):
        warn(f"`scores`: {counted(failures, 'NPMLE')} did not converge, so their rows' scores are null.")
        by_span[~curves.converged[mapped.spans.group]] = np.nan
    return intervals.rows.beside(frame, {"score": pl.Series(by_span[mapped.span_of_row], nan_to_null=True)})
