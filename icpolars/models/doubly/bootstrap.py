"""The bootstrap of `doubly_cox`: resample the subjects, and fit the start and the duration again."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np
import polars as pl

from icpolars.core.arguments import SHARED_DEFAULTS
from icpolars.core.arrays import offsets_from
from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.kernels.models.resample import draw_counts
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.doubly.data import DoublyData, prepare_doubly
from icpolars.models.doubly.ends import ENDS, DoublyOptions, merge_rows, random_keys
from icpolars.models.fitting.bootstrap import covariance_over, refit_in_batches
from icpolars.models.fitting.standardise import standardise

_BATCH_ROWS = 20_000
_MOST_FITS = 5_000_000


def bootstrap(
    doubly: DoublyData,
    z: Floats,
    wanted: Bools,
    refit: Callable[[DoublyData], Floats],
    resamples: int,
    seed: int,
) -> tuple[Floats, pl.Series]:
    """For each study, the covariance of the coefficients of `z` over the resamples, and a note.

    `refit` gives a row of coefficients for each study of its data, with NaN for no answer.
    """
    count, width = len(wanted), z.shape[1]
    if count * resamples > _MOST_FITS:
        raise InputError(f"`resamples` times the number of studies must be at most {_MOST_FITS:,}.")
    design = np.zeros((len(doubly.ends), width))
    design[doubly.row] = z
    start_design = np.zeros((len(doubly.ends), 0))
    if doubly.starts is not None:
        start_design = np.zeros((len(doubly.ends) + 1, doubly.starts.x.shape[1]))
        start_design[doubly.start_row] = standardise(doubly.starts, within_strata=False).z
        start_design = start_design[:-1]
    values = np.column_stack([doubly.ends, design, start_design]) + 0.0
    study, values, weight = merge_rows(doubly.study, values, doubly.weight)
    offsets = offsets_from(np.bincount(study, minlength=count))
    keys = random_keys(seed, offsets, values, weight)
    names = [f"term_{place}" for place in range(values.shape[1] - 4)]
    options = cast(DoublyOptions, {**SHARED_DEFAULTS, "freq": "freq"})

    def refit_batch(studies: Longs, numbers: Longs, task: Ints, rows: Longs) -> Floats:
        freq = draw_counts(keys, offsets, weight, studies, numbers, offsets_from(np.diff(offsets)[studies]))
        frame = pl.DataFrame(values[rows], [*ENDS, *names], orient="row").with_columns(task=task, freq=freq)
        start_terms = None if doubly.starts is None else names[width:]
        return refit(
            prepare_doubly(frame, names[:width], ENDS[:2], options, "task", start_formula=start_terms)
        )

    refitted = refit_in_batches(refit_batch, wanted, offsets, resamples, width, _BATCH_ROWS)
    kept = np.zeros((count, width), np.bool_)
    np.logical_or.at(kept, study, values[:, 4 : 4 + width] != 0)
    covariance, failed, unusable = covariance_over(refitted, kept)
    failed, unusable = failed * wanted, unusable & wanted
    covariance[unusable] = np.nan
    reasons = {
        "Over a tenth of the resamples had no estimate, so there are no bootstrap standard errors.": unusable,
        "A few resamples had no estimate, and the standard errors come from the rest.": failed > 0,
    }
    return covariance, notes_where(count, reasons)
