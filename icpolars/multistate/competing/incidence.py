"""Cumulative incidence as tables: `incidence` and `incidence_summary`."""

from __future__ import annotations

from typing import Literal, Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import Column, Columns, Fraction, IntervalOptions, Numbers
from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.curves.limits import CONFIDENCE
from icpolars.kernels.types import Floats, Ints
from icpolars.models.fitting.tables import with_nulls
from icpolars.multistate.competing.causes import NONE
from icpolars.multistate.competing.estimate import Incidences
from icpolars.multistate.competing.limits import likelihood_limits

POSITIONAL = ("left", "right", "cause")
_NUMBERS = ("time", "incidence", "incidence_min", "incidence_max", "conf_low", "conf_high")
_SUMMARY = {
    **dict.fromkeys(("n", "events", "n_unknown", "causes"), pl.Int64),
    "loglik": pl.Float64,
    "kkt_error": pl.Float64,
    "iterations": pl.Int64,
    "converged": pl.Boolean,
    "note": pl.String,
}
_MOST_ROWS = 50_000_000
_NO_RANGE = "Too many events of unknown cause could be shared in other ways for the range to be searched."
_NO_LIMITS = "A fit with this incidence held fixed did not converge, so a limit is missing."


@analysis(
    {"cause": pl.String, **dict.fromkeys(_NUMBERS, pl.Float64), "note": pl.String},
    keys=("over", "by"),
    positional=POSITIONAL,
)
def incidence(
    frame: pl.DataFrame,
    *,
    cause: Column = "cause",
    times: Numbers | None = None,
    by: Columns | None = None,
    over: Columns | None = None,
    se: Literal["likelihood"] | None = "likelihood",
    confidence: Fraction = CONFIDENCE,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """The chance of an event of each competing cause by each time, with pointwise confidence limits.

    This is the nonparametric maximum likelihood estimate (Hudgens, Satten and Longini, 2001). Between
    visits and beyond follow-up it gives only a range, and the limits take in that range.

    Args:
        cause: The cause of each event: any labels, with null or 0 for none. A row with a `right` and no
            cause is an event of unknown cause.
        times: The times, for every cause. By default, the end of each step of each cause's curve.
        by: The groups that get a set of curves each.
        se: `"likelihood"` inverts the likelihood ratio. None gives no limits, and is much quicker.

    Returns:
        A row for each cause and time: the keys, `cause` (as text), `time`, `incidence`, its range
        `incidence_min` and `incidence_max`, `conf_low`, `conf_high` and `note`.

    Example:
        >>> why = ["relapse", "death", "relapse", None]
        >>> trial = pl.DataFrame({"left": [0, 0, 6, 12], "right": [6, 6, 12, None], "why": why})
        >>> table = trial.ic.incidence(cause="why", times=12)
        >>> table.select("cause", pl.col("incidence").round(4)).rows()
        [('death', 0.25), ('relapse', 0.5)]
    """
    if se is None and confidence != CONFIDENCE:
        raise InputError("`confidence` does not apply with se=None. Leave it out, or change `se`.")
    estimate = Incidences.of(frame, cause, options, over, by)
    curve, time = estimate.step_times() if times is None else _for_each(estimate, times)
    columns, notes = read_with_limits(estimate, curve, time, None if se is None else confidence)
    body = with_nulls({"cause": estimate.labels()[curve], **columns, "note": notes})
    return estimate.groups.table(body, estimate.events.group_of_curve[curve])


def _for_each(estimate: Incidences, times: Numbers) -> tuple[Ints, Floats]:
    time, curves = np.atleast_1d(np.asarray(times, np.float64)), int(estimate.events.first_curve[-1])
    if curves * len(time) > _MOST_ROWS:
        raise InputError(f"`incidence` gives {_MOST_ROWS:,} rows at most. Ask for fewer `times`.")
    return np.repeat(np.arange(curves, dtype=np.int32), len(time)), np.tile(time, curves)


def read_with_limits(
    estimate: Incidences, curve: Ints, time: Floats, confidence: float | None
) -> tuple[dict[str, Floats], pl.Series]:
    """The numbers of `incidence`, and a note for each row. There are limits if there is a `confidence`."""
    value, least, most = estimate.read(curve, time)
    low = high = np.full(len(time), np.nan)
    if confidence is not None:
        low, high = likelihood_limits(estimate, curve, time, confidence)
        low, high = np.minimum(low, np.fmin(least, value)), np.maximum(high, np.fmax(most, value))
    reasons = {_NO_RANGE: np.isnan(least), _NO_LIMITS: np.isnan(low + high) & (confidence is not None)}
    notes = estimate.notes[estimate.events.group_of_curve[curve]].fill_null(notes_where(len(time), reasons))
    return dict(zip(_NUMBERS, (time, value, least, most, low, high), strict=True)), notes


@analysis(_SUMMARY, keys=("over", "by"), rows="one", positional=POSITIONAL)
def incidence_summary(
    frame: pl.DataFrame,
    *,
    cause: Column = "cause",
    by: Columns | None = None,
    over: Columns | None = None,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """The log-likelihood of `incidence`, and the proof that it is the maximum.

    `kkt_error` is the largest `d_j / n - 1` over all places where any cause can have mass, `d_j` being the
    log-likelihood's derivative in mass j. The maximum is at most `n * kkt_error` above `loglik`.

    Args:
        cause: As in `incidence`.
        by: The groups that get a set of curves each.

    Returns:
        A row for each group: the keys, `n`, `events`, `n_unknown` (the events that may be of any of several
        causes), `causes`, `loglik`, `kkt_error`, `iterations`, `converged` and `note`.

    Example:
        >>> rows = {"left": [0, 0, 6, 12], "right": [6, 6, 12, None], "cause": [1, 2, 1, 0]}
        >>> pl.DataFrame(rows).ic.incidence_summary().select("events", "causes", "converged").row(0)
        (3, 2, True)
    """
    estimate = Incidences.of(frame, cause, options, over, by)
    masses, event = estimate.masses, estimate.events.right < np.inf
    return estimate.groups.table(
        {
            "n": estimate.count(),
            "events": estimate.count(event),
            "n_unknown": estimate.count(event & (estimate.events.cause == NONE)),
            "causes": estimate.causes.counts[estimate.study],
            "loglik": masses.loglik,
            "kkt_error": masses.kkt_error,
            "iterations": masses.iterations,
            "converged": estimate.converged,
            "note": estimate.notes,
        }
    )
