"""The joint distribution of two event times as tables: `bivariate_npmle` and `bivariate_summary`."""

from __future__ import annotations

from typing import Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import Column, Columns
from icpolars.core.notes import notes_where
from icpolars.curves.fit_curves import TOL
from icpolars.models.fitting.tables import with_nulls
from icpolars.multistate.bivariate.joint import Joint, fit_groups
from icpolars.multistate.bivariate.rectangles import BivariateOptions, read_rectangles

_POSITIONAL = ("left", "right", "left_2", "right_2")
_TIMES = ("lower", "upper", "lower_2", "upper_2")
_CLOSURES = ("lower_closed", "upper_closed", "lower_closed_2", "upper_closed_2")
_MASSES = {
    **dict.fromkeys(_TIMES, pl.Float64),
    **dict.fromkeys(_CLOSURES, pl.Boolean),
    "mass": pl.Float64,
    "unique": pl.Boolean,
}
_TAU = ("tau", "tau_min", "tau_max")
_SUMMARY = {
    "n": pl.Int64,
    "intersections": pl.Int64,
    "loglik": pl.Float64,
    "kkt_error": pl.Float64,
    "converged": pl.Boolean,
    **dict.fromkeys(_TAU, pl.Float64),
    "note": pl.String,
}
_UNCONVERGED = (
    "The NPMLE did not converge, so there are no masses. `bivariate_summary` shows how near it came."
)


def _notes(fits: list[Joint]) -> pl.Series:
    return notes_where(len(fits), {_UNCONVERGED: np.array([not fit.kkt_error <= TOL for fit in fits])})


@analysis(_MASSES, keys=("over", "by"), positional=_POSITIONAL)
def bivariate_npmle(
    frame: pl.DataFrame,
    *,
    left_2: Column = "left_2",
    right_2: Column = "right_2",
    by: Columns | None = None,
    over: Columns | None = None,
    **options: Unpack[BivariateOptions],
) -> pl.DataFrame:
    """The nonparametric estimate of the joint distribution of two interval-censored times in each subject.

    The mass lies on rectangles (Betensky and Finkelstein, 1999), and the data do not say where within one.
    Often several sets of masses have the same likelihood. The one given is then the most even, and it has
    every rectangle that any of them uses. A group may have at most 5,000 distinct rows.

    Args:
        left_2: The left end of the second event's interval, as `left` is of the first's.
        right_2: Its right end.
        by: The groups that get a distribution each.
        closed: Which ends belong to the intervals, for both events.

    Returns:
        A row for each rectangle with mass: the keys, `lower`, `upper`, `lower_2`, `upper_2`, whether each is
        closed (`lower_closed`, `upper_closed`, `lower_closed_2`, `upper_closed_2`), `mass`, and `unique`,
        which is false if another maximum gives that rectangle another mass.

    Example:
        >>> rows = {"left": [0, 2, 6], "right": [4, 5, 9], "left_2": [1, 0, 5], "right_2": [3, 2, 8]}
        >>> table = pl.DataFrame(rows).ic.bivariate_npmle()
        >>> table.select("lower", "upper", "lower_2", "upper_2", pl.col("mass").round(3)).rows()
        [(2.0, 4.0, 1.0, 2.0, 0.667), (6.0, 9.0, 5.0, 8.0, 0.333)]
    """
    sample = read_rectangles(frame, (left_2, right_2), options, over, by)
    fits = fit_groups(sample)
    at = np.concatenate([fit.edges for fit in fits]), np.arange(4)
    sizes, notes = np.array([len(fit.mass) for fit in fits]), _notes(fits)
    masses = pl.DataFrame(
        {
            "group": np.repeat(np.arange(len(fits)), sizes),
            **dict(zip(_TIMES, sample.ends[at].T, strict=True)),
            **dict(zip(_CLOSURES, sample.closed[at].T, strict=True)),
            "mass": np.concatenate([fit.mass for fit in fits]),
            "unique": np.concatenate(
                [~np.isin(np.arange(len(fit.mass)), fit.maximisers.points) for fit in fits]
            ),
        }
    )
    failed = pl.DataFrame({"group": np.flatnonzero(sizes == 0)})
    table = pl.concat([masses, failed], how="diagonal").sort("group", *_TIMES, *_CLOSURES)
    group = table["group"].to_numpy()
    return sample.groups.table(table.drop("group").with_columns(notes[group]), group)


@analysis(_SUMMARY, keys=("over", "by"), rows="one", positional=_POSITIONAL)
def bivariate_summary(
    frame: pl.DataFrame,
    *,
    left_2: Column = "left_2",
    right_2: Column = "right_2",
    by: Columns | None = None,
    over: Columns | None = None,
    **options: Unpack[BivariateOptions],
) -> pl.DataFrame:
    """The log-likelihood of `bivariate_npmle`, the proof that it is the maximum, and Kendall's tau.

    `kkt_error` is the largest `d_j / n - 1` over all maximal intersections, so the maximum is at most
    `n * kkt_error` above `loglik`. `tau` counts only the pairs of rectangles that are in a clear order in
    both times. Every distribution that has the greatest likelihood has a tau between `tau_min` and
    `tau_max`. These are not confidence limits.

    Args:
        left_2: As in `bivariate_npmle`.
        right_2: Likewise.
        by: The groups that get a distribution each.
        closed: Which ends belong to the intervals, for both events.

    Returns:
        A row for each group: the keys, `n`, `intersections` (the rectangles that could have mass), `loglik`,
        `kkt_error`, `converged`, `tau`, `tau_min`, `tau_max` and `note`.

    Example:
        >>> rows = {"left": [0, 2, 6], "right": [4, 5, 9], "left_2": [1, 0, 5], "right_2": [3, 2, 8]}
        >>> table = pl.DataFrame(rows).ic.bivariate_summary()
        >>> table.select(pl.col("tau", "tau_min", "tau_max").round(3)).row(0)
        (0.444, -0.111, 1.0)
    """
    sample = read_rectangles(frame, (left_2, right_2), options, over, by)
    fits = fit_groups(sample)
    notes, taus = _notes(fits), np.array([fit.tau(sample) for fit in fits])
    columns = {
        "n": np.add.reduceat(sample.weight, sample.offsets[:-1]).astype(np.int64),
        **{
            name: np.array([getattr(fit, name) for fit in fits])
            for name in ("intersections", "loglik", "kkt_error")
        },
        "converged": notes.is_null(),
        **dict(zip(_TAU, taus.T, strict=True)),
        "note": notes,
    }
    return sample.groups.table(with_nulls(columns))
