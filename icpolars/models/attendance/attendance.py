"""`attendance`: the curve on a schedule, when those who have had the event come less often, or more."""

from __future__ import annotations

import math
from datetime import date
from typing import Literal, Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import Column, Columns, Fraction, Positive, RowOptions
from icpolars.core.columns import get_columns
from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.core.threads import run_tasks
from icpolars.curves.confidence import critical_value
from icpolars.kernels.types import Bools, Floats, Ints
from icpolars.kernels.visits.attendance import fit_attendance
from icpolars.kernels.visits.attendance_em import BY_SUBJECT, BY_VISIT, CONSTANT, WIDEST
from icpolars.models.attendance.histories import Histories, read_visits
from icpolars.models.fitting.tables import chi_square_tail, with_nulls

_MODELS = {"subject": BY_SUBJECT, "visit": BY_VISIT, "constant": CONSTANT}
_COLUMNS = {
    **dict.fromkeys(
        ("time", "survival", "conf_low", "conf_high", "survival_min", "survival_max"), pl.Float64
    ),
    "survival_npmle": pl.Float64,
    "due": pl.Int64,
    "note": pl.String,
    **dict.fromkeys(("leave_before", "leave_after", "odds_ratio_low", "odds_ratio_high"), pl.Float64),
    **dict.fromkeys(("attend_before", "attend_after"), pl.Float64),
    **dict.fromkeys(("odds_ratio", "p_value"), pl.Float64),
}
_VARY = "Give `odds_ratio`, and vary it."
_UNSETTLED = f"The fit or its limits did not converge: the data say little of the odds ratio. {_VARY}"
_ALL_CAME = (
    "No visit was missed, so the curve is the NPMLE and there is no odds ratio. A missed visit needs a row, "
    "with `attended` false."
)
_NONE_AFTER = (
    "No visit is due after one that found the event, so the odds ratio and the curve rest on the form of the "
    f"model alone. {_VARY}"
)
_FLAT = f"Any odds ratio fits these data, so only the limits of the curve mean anything. {_VARY}"
_SAME_CHANCE = 1e-6


@analysis(_COLUMNS, keys=("over", "by"), positional=("subject", "time", "attended", "event"))
def attendance(
    frame: pl.DataFrame,
    *,
    subject: Columns = "subject",
    time: Column = "time",
    attended: Column = "attended",
    event: Column = "event",
    by: Columns | None = None,
    over: Columns | None = None,
    origin: Column | date | None = None,
    odds_ratio: Positive | None = None,
    chances: Literal["subject", "visit", "constant"] = "subject",
    confidence: Fraction = 0.95,
    **options: Unpack[RowOptions],
) -> pl.DataFrame:
    """Survival at scheduled visits, allowing the chance of attending to change at the event.

    It is in the manner of Finkelstein, Goggins and Schoenfeld (2002). The frame has a row for each subject
    and each visit that was due, with those that were missed and those after the event was found. Visits
    after a death or the cutoff were never due, and have no row.

    Args:
        subject: The column or columns that identify a subject.
        time: When the visit was planned, the same for every subject.
        attended: Whether the subject came.
        event: True if the event had happened, false if not, and null if it was not evaluated.
        by: The groups that get a curve and an odds ratio each.
        origin: For planned dates: a column or one date. Time is days since then.
        odds_ratio: The odds of attending after the event over those before it, if it is to be held fixed.
            Give it if visits stop at the event. With 1 the curve is the NPMLE.
        chances: What else attendance depends on. `"subject"`: the visit, each subject's habit, and whether
            they have left for good. `"visit"`: the visit alone. `"constant"`: nothing.

    Returns:
        A row for each `time`: the keys, `survival` with profile-likelihood limits `conf_low` and `conf_high`,
        the range `survival_min` and `survival_max` that the data leave open, and `survival_npmle`, which
        ignores attendance. `due` counts subjects. `attend_before` and `attend_after` are the chances of
        attending before and after the event, for one who has not left; `leave_before` and `leave_after` are
        those of leaving at any one visit. Every row has the curve's `odds_ratio`, its limits `odds_ratio_low`
        and `odds_ratio_high`, the `p_value` for a ratio of 1, and `note`.

    Example:
        >>> visits = pl.DataFrame({"subject": [1, 1, 2, 2], "time": [6, 12, 6, 12], "event": [1, 1, None, 0]})
        >>> visits = visits.with_columns(attended=pl.col("event").is_not_null())
        >>> visits.ic.attendance(odds_ratio=1)["survival"].round(3).to_list()
        [0.5, 0.5]
    """
    if odds_ratio is not None and abs(math.log(odds_ratio)) > WIDEST:
        raise InputError(f"`odds_ratio` must be between {math.exp(-WIDEST):.1g} and {math.exp(WIDEST):,.0f}.")
    get_columns(frame.clear(), over=over, by=by, subject=subject)
    keys = {
        name: get_columns(frame, **{name: own})
        for name, own in (("over", over), ("by", by), ("subject", subject))
    }
    if not keys["subject"].width:
        raise InputError("`subject` needs at least one column.")
    rows, curves = read_visits(
        frame, keys, {"time": time, "attended": attended, "event": event}, origin, options
    )
    histories = Histories.of(rows)
    by_visit, by_curve = _fit(histories, _MODELS[chances], odds_ratio, confidence)

    visits, estimated = histories.visits, odds_ratio is None
    curve, all_came = visits["curve"].to_numpy(), histories.curves["missed"].to_numpy() == 0
    before, after, leaving = by_visit[:, 4], by_visit[:, 5], by_curve[curve, 4:]
    parts = visits["parts"].to_numpy()
    tilted = (visits["unsure"].to_numpy() > 0) & (np.abs(before - after) > _SAME_CHANCE)
    least, most = _range(by_visit[:, 0], parts | tilted, curve)
    unsettled = np.bincount(curve, np.isnan(by_visit).any(axis=1)) > 0
    reasons = {
        _ALL_CAME: all_came & estimated,
        _NONE_AFTER: (histories.curves["after"].to_numpy() == 0) & estimated,
        _UNSETTLED: unsettled | (np.isnan(by_curve).any(axis=1) & estimated),
        _FLAT: np.isinf(by_curve[:, 1:3]).all(axis=1),
    }
    at_edge = np.abs(by_curve[:, 0]) >= WIDEST - _SAME_CHANCE
    by_curve[at_edge, 0] *= np.inf
    by_curve[all_came | (not estimated)] = np.nan
    ratios = np.exp(by_curve[curve, :3])
    table = with_nulls(
        {
            "time": visits["time"],
            "survival": most,
            "conf_low": np.minimum(by_visit[:, 1], least),
            "conf_high": np.maximum(by_visit[:, 2], most),
            "survival_min": least,
            "survival_max": most,
            "survival_npmle": _range(by_visit[:, 3], parts, curve)[1],
            "due": visits["due"],
            "note": notes_where(len(curves), reasons)[curve],
            "leave_before": leaving[:, 0],
            "leave_after": leaving[:, 1],
            "odds_ratio_low": ratios[:, 1],
            "odds_ratio_high": ratios[:, 2],
            "attend_before": before,
            "attend_after": after,
            "odds_ratio": ratios[:, 0] if odds_ratio is None else np.full(len(curve), float(odds_ratio)),
            "p_value": chi_square_tail(np.maximum(by_curve[curve, 3], 0.0), 1),
        }
    )
    return curves.table(table, curve)


def _fit(
    histories: Histories, model: int, odds_ratio: float | None, confidence: float
) -> tuple[Floats, Floats]:
    visits, _, codes = histories.offsets
    found = np.full((visits[-1], 6), np.nan), np.full((len(visits) - 1, 6), np.nan)
    # At an estimate of 0 or 1 two degrees of freedom give the mid-p limit, as in `survival`.
    goal = np.array([critical_value(confidence), math.sqrt(-2 * math.log1p(-confidence))])
    ratio = math.nan if odds_ratio is None else float(odds_ratio)
    arguments = histories.offsets, histories.codes, histories.weight, model, ratio, goal, *found
    run_tasks(fit_attendance, 10 * np.diff(codes) * np.diff(visits), *arguments, label="Fitting")
    return found


def _range(survival: Floats, determined: Bools, curve: Ints) -> tuple[Floats, Floats]:
    """Survival at the nearest visits that determine it: on or after each visit, and on or before."""
    table = pl.DataFrame({"curve": curve, "survival": np.clip(survival, 0, 1), "determined": determined})
    known = pl.when("determined").then("survival")
    least, most = table.select(
        least=known.backward_fill().over("curve").fill_null(0.0),
        most=known.forward_fill().over("curve").fill_null(1.0),
    )
    return least.to_numpy(), most.to_numpy()
