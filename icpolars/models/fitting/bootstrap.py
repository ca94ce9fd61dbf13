"""The bootstrap covariance of the coefficients. Resamples are fitted in batches, as if they were studies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from icpolars.core.arrays import frozen, offsets_from, part_of_each
from icpolars.core.groups import Groups
from icpolars.core.progress import Progress, showing_progress
from icpolars.core.rows import Rows
from icpolars.kernels.models.resample import draw_counts, study_keys
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.design.model_data import ModelData, merge_runs, take_intervals
from icpolars.models.fitting.estimate import Estimates, Problem

RESAMPLES = 200
_BATCH_ROWS = 200_000
_MOST_FAILED = 0.1


def bootstrap(
    estimates: Estimates, pose: Callable[[ModelData], Problem], resamples: int, seed: int
) -> tuple[Estimates, pl.Series]:
    """The estimates with the covariance over resamples of subjects or clusters, and a note for each study."""
    data, known = estimates.problem.data, estimates.known
    data = replace(data, cluster=None) if data.lone_subjects else data
    rows, weight = _distinct_rows(data)
    offsets = np.searchsorted(data.studies.of_row[rows], np.arange(len(known) + 1))
    keys = study_keys(seed, offsets, data.intervals.left[rows].view(np.int64) ^ weight.astype(np.int64))
    unit, unit_offsets, unit_weight, each = np.arange(len(rows)), offsets, weight, np.ones(len(rows))
    if data.cluster is not None:
        unit = data.cluster[rows].astype(np.int64)
        unit_offsets = np.append(0, np.maximum.reduceat(unit, offsets[:-1]) + 1)
        unit_weight, each = np.ones(unit_offsets[-1]), weight

    def refit(study: Longs, resample: Longs, task: Ints, place: Longs) -> Floats:
        into = offsets_from(np.diff(unit_offsets)[study])
        counts = draw_counts(keys, unit_offsets, unit_weight, study, resample, into)
        freq = each[place] * counts[unit[place] + (into[:-1] - unit_offsets[study])[task]]
        drawn = freq > 0
        return _refit(pose(_as_studies(estimates, study, rows[place[drawn]], task[drawn], freq[drawn])))

    wanted = np.asarray(known.any(axis=1))
    draws = refit_in_batches(refit, wanted, offsets, resamples, known.shape[1], _BATCH_ROWS)
    return _summarise(estimates, draws)


def refit_in_batches(
    refit: Callable[[Longs, Longs, Ints, Longs], Floats],
    wanted: Bools,
    offsets: Longs,
    resamples: int,
    width: int,
    batch_rows: int,
) -> Floats:
    """The coefficients by study, resample and term; NaN in the studies that are not `wanted`.

    A task is one resample of one study, whose rows start at `offsets`. `refit` gets the study and resample
    of some tasks, then for all their rows in turn the task and the row. It gives a row for each task.
    """
    draws = np.full((len(wanted), resamples, width), np.nan)
    studies, numbers = (
        np.repeat(np.flatnonzero(wanted), resamples),
        np.tile(np.arange(resamples), wanted.sum()),
    )
    sizes = np.diff(offsets)[studies]
    batches = np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(np.cumsum(sizes) // batch_rows)) + 1)
    with Progress(len(sizes), "Resampling") as progress, showing_progress(False):
        for batch in filter(len, batches):
            study, starts = studies[batch], offsets_from(sizes[batch])
            task = part_of_each(starts)
            rows = np.arange(len(task)) + (offsets[study] - starts[:-1])[task]
            draws[study, numbers[batch]] = refit(study, numbers[batch], task, rows)
            progress.reach(batch[-1] + 1)
    return draws


def _distinct_rows(data: ModelData) -> tuple[Longs, Floats]:
    """The distinct rows in canonical order, and their subjects: so `freq` draws as repeated rows do."""
    times = data.intervals
    columns = data.strata.of_row, times.left, times.right, times.closure, times.entry, data.cluster, *data.x.T
    return merge_runs([*columns, data.sampling], data.canonical_order(data.sampling), data.count)


def _as_studies(estimates: Estimates, study: Longs, rows: Longs, task: Ints, freq: Floats) -> ModelData:
    data = estimates.problem.data
    stratum = data.strata.of_row[rows]
    opens = np.append(True, (np.diff(task) != 0) | (np.diff(stratum) != 0))
    strata = pl.DataFrame({"study": task[opens], "stratum": data.strata.keys["stratum"][stratum[opens]]})
    return replace(
        data,
        source=data.source[rows],
        intervals=replace(take_intervals(data.intervals, rows), rows=Rows(len(rows), freq, None, None)),
        studies=Groups(pl.DataFrame({"resample": np.arange(len(study))}), task),
        strata=Groups(strata, (np.cumsum(opens) - 1).astype(np.int32)),
        cluster=None,
        sampling=None if data.sampling is None else data.sampling[rows],
        lone_subjects=False,
        design=replace(data.design, coding_of_study=data.design.coding_of_study[study]),
        x=frozen(estimates.problem.standard.z[rows]),
    )


def _refit(problem: Problem) -> Floats:
    """The coefficients of each resample on the original's scale, or NaN."""
    scale, wanted = problem.standard.scale, problem.notes.is_null().to_numpy()
    maximum = problem.climb(problem.likelihood, problem.start, problem.free, wanted)
    return np.where(problem.free & ~maximum.flat & maximum.reached[:, None], maximum.theta / scale, np.nan)


@np.errstate(all="ignore")
def covariance_over(draws: Floats, known: Bools) -> tuple[Floats, Longs, Bools]:
    """From `draws` by study, resample and term: each study's covariance of its `known` terms.

    Also returns how many resamples are left out for a term with no estimate, and whether that is too many.
    """
    draws = np.where(known[:, None, :], draws, 0.0)
    sound = np.isfinite(draws).all(axis=2, keepdims=True)
    count, resamples = sound.sum(axis=1, keepdims=True), draws.shape[1]
    deviations = np.where(sound, draws - np.where(sound, draws, 0.0).sum(axis=1, keepdims=True) / count, 0.0)
    failed = resamples - count[:, 0, 0]
    return deviations.transpose(0, 2, 1) @ deviations / (count - 1), failed, failed > _MOST_FAILED * resamples


def _summarise(estimates: Estimates, draws: Floats) -> tuple[Estimates, pl.Series]:
    covariance, failed, too_many = covariance_over(draws, estimates.known)
    covariance[too_many | estimates.problem.few_clusters] = np.nan
    outcome = pl.when(pl.Series(too_many)).then(pl.lit("too many for standard errors. Use se='profile'."))
    sentence = f"{{}} of {draws.shape[1]} resamples had no finite estimate: {{}}"
    note = pl.format(sentence, pl.lit(pl.Series(failed)), outcome.otherwise(pl.lit("they are left out.")))
    notes = pl.select(pl.when(pl.Series(failed > 0)).then(note)).to_series()
    return replace(estimates, covariance=covariance), notes
