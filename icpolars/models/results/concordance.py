"""Harrell's concordance over the pairs whose order is known, with the infinitesimal jackknife's error."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from icpolars.core.arrays import offsets_from
from icpolars.core.columns import get_columns
from icpolars.core.errors import InputError
from icpolars.core.groups import Groups
from icpolars.core.invalid import InvalidRows
from icpolars.core.notes import notes_where
from icpolars.core.threads import run_tasks
from icpolars.core.weights import read_weights, to_mean_one
from icpolars.curves.confidence import critical_value
from icpolars.curves.estimate import beyond
from icpolars.intervals.check import Intervals, check_intervals
from icpolars.kernels.intervals.ends import LEFT_CLOSED, RIGHT_CLOSED
from icpolars.kernels.models.concordance import sweep_ranks
from icpolars.kernels.types import Floats, Ints, Longs
from icpolars.models.design.model_data import ModelData, take_intervals, with_study
from icpolars.models.fitting.tables import LIMITS, with_nulls
from icpolars.models.results.predict import NO_FIT, Subjects, locate_subjects

CONCORDANCE = {
    **dict.fromkeys(("concordance", "std_error"), pl.Float64),
    "pairs": pl.Int64,
    **LIMITS,
    "note": pl.String,
}
_NO_PAIRS = "No two subjects of a stratum have events whose order is known."
_ONE_CLUSTER = "A standard error needs at least two clusters."
_MOST_SUBJECTS = 4e9  # Their pairs are counted in 64 bits.


def concordance_table(
    data: ModelData, predictor: Any, new: pl.DataFrame | None, confidence: float
) -> pl.DataFrame:
    """`study` and the columns of `CONCORDANCE`, for the fitted rows or for `new` ones."""
    if not hasattr(predictor, "risk"):
        raise InputError(
            "This model has no one risk by which to rank its subjects, so it has no concordance."
        )
    if data.intervals.entry is not None and data.intervals.horizon is not None:
        raise InputError("`concordance` allows for `entry` or for `horizon`, but not for both at once.")
    studies = len(data.studies)
    notes = notes_where(studies, {NO_FIT: ~predictor.ready})
    if new is None:
        rows = np.flatnonzero(predictor.ready[data.studies.of_row])
        subjects, times = Subjects.fitted(data, rows), take_intervals(data.intervals, rows)
        sampling = None if data.sampling is None else data.sampling[rows]
        cluster = None if data.cluster is None else data.cluster[rows]
    else:
        subjects, times, sampling, cluster, unseen = _read(data, predictor, new)
        notes = notes.fill_null(unseen)
    (value, error), pairs = np.full((2, studies), np.nan), np.zeros(studies)
    if len(subjects.study):
        value, error, pairs = _estimate(subjects, predictor.risk(subjects), times, sampling, cluster, studies)
    pairs = np.where(notes.is_null().to_numpy(), np.round(pairs), np.nan)
    notes = notes.fill_null(notes_where(studies, {_NO_PAIRS: ~(pairs > 0)}))
    missing = np.where(notes.is_null().to_numpy(), 0.0, np.nan)
    notes = notes.fill_null(notes_where(studies, {_ONE_CLUSTER: np.isnan(error)}))
    value, error = value + missing, error + missing
    with np.errstate(all="ignore"):
        # On the logit scale, so that the limits stay between 0 and 1.
        spread = np.exp(critical_value(confidence) * np.where(error == 0, 0.0, error / (value * (1 - value))))
        low, high = (value / (value + (1 - value) * factor) for factor in (spread, 1 / spread))
    table = with_nulls(
        {
            "study": np.arange(studies, dtype=np.int32),
            "concordance": value,
            "std_error": error,
            "pairs": pairs,
            "conf_low": low,
            "conf_high": high,
            "note": notes,
        }
    )
    return table.cast({"pairs": pl.Int64})


@np.errstate(all="ignore")
def _estimate(
    subjects: Subjects,
    risk: Floats,
    times: Intervals,
    sampling: Floats | None,
    cluster: Ints | None,
    studies: int,
) -> tuple[Floats, Floats, Floats]:
    """For each study: the concordance, its standard error, and the number of pairs."""
    study, count = subjects.study, times.rows.weight
    if np.bincount(study, count).max() > _MOST_SUBJECTS:
        raise InputError(f"`concordance` takes {_MOST_SUBJECTS:,.0f} subjects in a study at most.")
    weight = count if sampling is None else count * sampling
    frame = pl.DataFrame({"stratum": subjects.stratum, "risk": risk + 0.0})
    rank = (
        frame.select(pl.col("risk").rank("dense").over("stratum") - 1).to_series().to_numpy().astype(np.int64)
    )
    ends = _ordered_ends(times)

    def by_subject(weights: Floats) -> tuple[Floats, Floats]:
        """The weight of the others with whom each is in a pair, and of those with whom it is concordant."""
        found = _partners(subjects.stratum, rank, weights, ends[1], ends[0])
        if times.entry is not None:  # Less those who had not entered by the earlier one's right end.
            found -= _partners(subjects.stratum, rank, weights, ends[1], ends[2])
        if times.horizon is not None:  # Less those whose event came after the earlier one's horizon.
            found -= _partners(subjects.stratum, rank, weights, ends[2], ends[0])
        return found.sum(axis=1), found[:, 0] + found[:, 1] / 2

    paired, agreeing = by_subject(weight)
    total = np.bincount(study, weight * paired, studies)
    value = np.clip(
        np.bincount(study, weight * agreeing, studies) / total, 0.0, 1.0
    )  # Only rounding is beyond.
    influence = 2 * weight * (agreeing - value[study] * paired) / total[study]
    if cluster is None:
        variance = np.bincount(study, influence**2 / count, studies)
    else:
        _, first, unit = np.unique(cluster, return_index=True, return_inverse=True)
        variance = np.bincount(study[first], np.bincount(unit, influence) ** 2, studies)
        variance = np.where(np.bincount(study[first], minlength=studies) > 1, variance, np.nan)
    pairs = total if sampling is None else np.bincount(study, count * by_subject(count)[0], studies)
    return value, np.sqrt(variance), pairs / 2


def _ordered_ends(times: Intervals) -> Longs:
    """The left ends, the right ends and any truncation times, as whole numbers in their order.

    Times that differ only by rounding are equal, and an open end is just inside its interval.
    """
    window = [edge for edge in (times.entry, times.horizon) if edge is not None]
    distinct, place = np.unique(np.stack([times.left, times.right, *window]), return_inverse=True)
    ends = 3 * np.append(0, np.cumsum(beyond(distinct[1:], distinct[:-1])))[place].reshape(
        -1, len(times.left)
    )
    closure = np.asarray(times.closure)
    ends[0] += ~times.exact & ((closure & LEFT_CLOSED == 0) | np.isinf(times.left))
    ends[1] -= ~times.exact & (closure & RIGHT_CLOSED == 0) & (times.right < np.inf)
    ends[2:] += times.entry is not None
    return ends


def _partners(stratum: Ints, rank: Longs, weight: Floats, over: Longs, begun: Longs) -> Floats:
    """A pair is one subject that is `over` before the other has `begun`.

    Gives each subject's partners' weight where the earlier of the two has the higher risk, the same, and the
    lower.
    """
    size = len(rank)
    # At equal times a beginning comes first, so that the two are no pair.
    keys = np.tile(stratum, 2) * (max(over.max(), begun.max()) + 2) + np.append(begun, over)
    order = np.argsort(keys, kind="stable")
    row, begins, offsets = order % size, order < size, offsets_from(2 * np.bincount(stratum))
    found = np.zeros((size, 3))
    for asking, way, groups in ((begins, 1, offsets), (~begins, -1, offsets[-1] - offsets[::-1])):
        sums = np.zeros((2 * size, 3))
        arguments = groups, rank[row][::way], np.where(asking, 0.0, weight[row])[::way], sums
        run_tasks(sweep_ranks, np.diff(groups), *arguments, label="Counting pairs")
        found[row[asking]] += sums[::way][asking][:, ::-way]
    return found


def _read(
    data: ModelData, predictor: Any, new: pl.DataFrame
) -> tuple[Subjects, Intervals, Floats | None, Ints | None, pl.Series]:
    """New rows, read as the fitted ones were; and a note for each study that cannot predict them all."""
    call: Any = data.call
    if not call:
        raise InputError("This model's concordance is for the fitted rows alone: leave `new` out.")
    invalid = InvalidRows()
    try:
        clusters = get_columns(new, cluster=call["cluster"])
        invalid.add_missing(clusters, "cluster")
        weights = None if call["weights"] is None else read_weights(new, call["weights"], invalid)
        times = check_intervals(new, call, invalid, entry=call["entry"], horizon=call["horizon"])
    except InputError as error:
        raise InputError(f"`new` is read as the fitted frame was, with the same columns. {error}") from None
    source = np.arange(new.height) if times.rows.used is None else np.flatnonzero(times.rows.used)
    row, study, subjects, notes = locate_subjects(data, new[source], predictor.ready, 1)
    lacking = pl.DataFrame({"study": study, "note": notes}).drop_nulls().group_by("study").min().sort("study")
    unseen = notes_where(len(data.studies), {}).scatter(lacking["study"], lacking["note"])
    row = row[notes.is_null().to_numpy()]
    if weights is not None:
        kept = weights[source[row]] > 0
        row, subjects = row[kept], subjects.take(kept)
    times, sampling, cluster = take_intervals(times, row), None, None
    if weights is not None and len(row):
        with np.errstate(invalid="ignore"):  # A study may have no new rows.
            sampling = to_mean_one(weights[source[row]], times.rows.weight, subjects.study)
    if clusters.width:
        cluster = Groups.of(with_study(subjects.study, clusters[source[row]]), len(row)).of_row
    return subjects, times, sampling, cluster, unseen
