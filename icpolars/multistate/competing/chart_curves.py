"""The curves that the charts of competing risks draw."""

from __future__ import annotations

import numpy as np
import polars as pl

from icpolars.core.arguments import Columns
from icpolars.core.groups import Groups
from icpolars.kernels.types import Floats, Ints
from icpolars.models.design.model_data import take_intervals
from icpolars.models.fitting.tables import with_nulls
from icpolars.models.results.chart_curves import checked_groups, mean_survival, predicted_curves
from icpolars.multistate.competing.estimate import Incidences
from icpolars.multistate.competing.fine_gray_fit import FineGrayFit
from icpolars.multistate.competing.incidence import read_with_limits
from icpolars.multistate.competing.support import Events

_TIMES = 100
_NARROWEST_BOX = 1e-3  # Of the time axis. A narrower interval looks like a jump.


def _extents(estimate: Incidences) -> tuple[Ints, Floats, Floats]:
    """The curves that can be drawn, and the first and last time of each."""
    events = estimate.events
    earliest = np.full(len(events.floor), np.inf)
    np.minimum.at(earliest, events.group, np.where(events.left > -np.inf, events.left, events.right))
    curve = np.flatnonzero(estimate.answered[events.group_of_curve]).astype(np.int32)
    group = events.group_of_curve[curve]
    return curve, np.where(events.floor == 0, 0.0, earliest)[group], estimate.follow_up[group]


def corners(estimate: Incidences) -> pl.DataFrame:
    """Each `curve`'s `time` and `value`. A row with no value is a box, to `until`, from `low` to `high`."""
    curve, start, end = _extents(estimate)
    steps = estimate.steps.with_row_index("step").filter(pl.col("curve").is_in(pl.Series(curve).implode()))
    steps = steps.filter(pl.col("upper") < np.inf).with_columns(
        low=pl.col("value").shift(fill_value=0.0).over("curve")
    )
    begun = steps.filter(pl.col("lower") > -np.inf)
    boxes = begun.filter(pl.col("upper") - pl.col("lower") > _NARROWEST_BOX * (end.max() - start.min()))
    outer = pl.DataFrame({"curve": curve, "time": start, "value": 0.0, "step": -1})
    parts = [
        outer.join(steps.filter(pl.col("lower") == -np.inf), on="curve", how="anti"),
        begun.select("curve", "step", time="lower", value="low"),
        boxes.select("curve", "step", "low", time="lower", until="upper", high="value"),
        steps.select("curve", "step", "value", time="upper"),
        outer.with_columns(time=end, value=estimate.read(curve, end)[0], step=estimate.steps.height),
    ]
    return pl.concat(parts, how="diagonal_relaxed").sort("curve", "step", maintain_order=True).drop("step")


def band_rows(estimate: Incidences, confidence: float) -> tuple[Ints, dict[str, Floats], pl.Series]:
    """The limits across each curve: each row's curve; its `time`, `low` and `high`; and its note."""
    curve, start, end = _extents(estimate)
    curve, time = np.repeat(curve, _TIMES), np.linspace(start, end, _TIMES).T.ravel()
    found, notes = read_with_limits(estimate, curve, time, confidence)
    # Between two times, the lower limit is the earlier one's and the upper the later one's.
    stretch = np.flatnonzero(np.diff(curve) == 0)
    at = stretch.repeat(2)
    ends = np.column_stack([time[stretch], time[stretch + 1]]).ravel()
    return (
        curve[at],
        {"time": ends, "low": found["conf_low"][at], "high": found["conf_high"][at + 1]},
        notes[at],
    )


def predicted_causes(
    fit: FineGrayFit, new: pl.DataFrame | None, by: Columns | None
) -> tuple[pl.DataFrame, pl.DataFrame, list[str]]:
    """As `predicted_curves`, with each `cause` and its `incidence`."""
    parts, keys = [], fit._data.studies.keys
    for cause in range(fit._predictor.slots.shape[1]):
        labels, curves, remarks = predicted_curves(fit._of_cause(cause), new, by)
        both = keys.vstack(labels[:, : keys.width]) if keys.width else keys
        study = Groups.of(both, len(fit._data.studies) + max(labels.height, 1)).of_row[
            len(fit._data.studies) :
        ]
        names = fit._predictor.causes.label(study, np.full(len(study), cause))[curves["number"]]
        rising = {"incidence": "survival", "conf_low": "conf_high", "conf_high": "conf_low"}
        parts.append(
            curves.select("number", "time", names, **{to: 1 - pl.col(of) for to, of in rising.items()})
        )
    return labels, pl.concat(parts).drop_nulls("cause"), remarks


def checked_causes(fit: FineGrayFit, by: Columns | None) -> tuple[pl.DataFrame, pl.DataFrame, list[str]]:
    """Each group's NPMLE of each `cause`, and the mean of its subjects' fitted curves, by `source`."""
    data, causes = fit._data, fit._predictor.causes
    labels, rows, group, remarks = checked_groups(fit, by)
    study = data.studies.of_row[rows[np.unique(group, return_index=True)[1]]]
    events = Events.of(take_intervals(data.intervals, rows), group, causes.of_row[rows], causes.counts[study])
    estimate = Incidences(Groups(labels, group), study, causes, events)
    steps = corners(estimate).drop_nulls("value")
    parts = [steps.select("curve", "time", incidence="value", source=pl.lit("NPMLE"))]
    for curve, (number, cause) in enumerate(zip(events.group_of_curve, events.cause_of_curve, strict=True)):
        time = np.linspace(0.0, estimate.follow_up[number], _TIMES)
        fitted = 1 - mean_survival(fit._of_cause(int(cause)), rows[group == number], time)
        parts.append(with_nulls({"curve": curve, "time": time, "incidence": fitted, "source": "Model"}))
    table = pl.concat(parts, how="vertical_relaxed")
    owner = table["curve"].to_numpy()
    named = table.drop("curve").with_columns(estimate.labels()[owner], number=events.group_of_curve[owner])
    return labels, named, remarks
