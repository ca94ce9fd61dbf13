"""What both doubly censored models start from: every subject's start, and the durations' `ModelData`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import polars as pl

from icpolars.core.arguments import SHARED_DEFAULTS, Column, Columns, Formula, IntervalOptions
from icpolars.core.columns import get_columns
from icpolars.core.errors import InputError
from icpolars.core.groups import Groups
from icpolars.core.invalid import InvalidRows
from icpolars.core.notes import notes_where
from icpolars.core.rows import check_rows
from icpolars.kernels.types import Floats, Ints, Longs
from icpolars.models.design.formula import Covariates
from icpolars.models.design.model_data import ModelData, check_variables, prepare
from icpolars.models.doubly.ends import (
    NOBODY_STARTED,
    Among,
    DoublyOptions,
    longest_durations,
    read_four_ends,
    trimmed,
)
from icpolars.models.fitting.tables import SUMMARY

DOUBLY_SUMMARY = {**SUMMARY, "n_never_started": pl.Int64}


@dataclass(frozen=True)
class DoublyData:
    """The subjects of all studies. The first three arrays have a row for everyone, started or not.

    Attributes:
        ends: As `read_four_ends` gives them.
        weight: The subjects in each row.
        study: Each row's study among those of `durations`.
        durations: The subjects who started, each with the widest interval that the duration can have.
            A study in which nobody did has its other rows here, as censored at 0.
        row: For each row of `durations`, its place among everyone.
        starts: The rows of the start's Cox model, if it has one.
        start_row: For each of those, its place among everyone, or -1 if its study has no durations.
    """

    ends: Floats
    weight: Floats
    study: Ints
    durations: ModelData
    row: Longs
    starts: ModelData | None
    start_row: Longs

    def count(self, *, started: bool) -> Longs:
        own = self.weight * ((self.ends[:, 1] < np.inf) == started)
        return np.bincount(self.study, own, len(self.durations.studies)).astype(np.int64)

    @property
    def windows(self) -> Floats:
        """For each study, the mean width of the windows in which its subjects started."""
        ends, count = trimmed(self.ends), self.count(started=True)
        shares = self.weight / np.maximum(count, 1)[self.study]
        width = np.where(self.ends[:, 1] < np.inf, ends[:, 1] - ends[:, 0], 0.0)
        return np.bincount(self.study, shares * width, len(count)).astype(np.float64)

    @property
    def longest(self) -> Floats:
        """For each study, the mean of the longest duration that each subject's finite ends speak of."""
        data = self.durations
        return data.total(longest_durations(self.ends[self.row]) / data.subjects[data.studies.of_row])

    @property
    def notes(self) -> pl.Series:
        """For each study, why no model can be fitted to it, or null."""
        nobody = self.count(started=True) == 0
        empty = notes_where(len(nobody), {NOBODY_STARTED: nobody})
        return empty.fill_null(self.durations.notes)

    def summary(self, table: pl.DataFrame) -> pl.DataFrame:
        """A model's summary, with the subjects who did and did not start."""
        return table.with_columns(n=self.count(started=True), n_never_started=self.count(started=False))


def _check_start_terms(frame: pl.DataFrame, start_formula: Formula, invalid: InvalidRows) -> None:
    try:
        variables = Covariates.of(frame, start_formula).read(frame)
    except InputError as error:
        raise InputError(str(error).replace("`formula", "`start_formula")) from None
    invalid.add_missing(variables, "start_formula")
    check_variables(variables, invalid)


def prepare_doubly(
    frame: pl.DataFrame,
    formula: Formula,
    start: tuple[Column, Column],
    options: DoublyOptions,
    over: Columns | None,
    *,
    start_formula: Formula | None = None,
    positive: bool = False,
) -> DoublyData:
    """Check the rows, and code the covariates. One who never started needs none of `formula`'s."""
    keys, invalid = get_columns(frame, over=over), InvalidRows()
    ends = read_four_ends(frame, start, options, keys, invalid, positive=positive)
    started, group = ends[:, 1] < np.inf, Groups.of(keys, frame.height).of_row
    coded = started | (np.bincount(group, started)[group] == 0)
    check_variables(Covariates.of(frame, formula).read(frame), Among(invalid, coded))
    if start_formula is not None:
        _check_start_terms(frame, start_formula, invalid)
    rows = check_rows(frame, options, invalid)
    weight = np.zeros(frame.height)
    weight[rows.take(np.arange(frame.height))] = rows.weight

    def prepared(formula: Formula, chosen: Longs, left: Floats, right: Floats) -> ModelData:
        given = {"left": left, "right": right, "freq": weight}
        own: dict[str, Any] = {
            name: pl.lit(pl.Series(name, values[chosen])) for name, values in given.items()
        }
        plain = cast(IntervalOptions, {**SHARED_DEFAULTS, **own, "on_invalid": options["on_invalid"]})
        data = prepare(frame[chosen], formula, plain, over=[pl.lit(key[chosen]) for key in keys])
        return replace(data, call={})  # These are no columns by which to read other rows.

    everyone, starts, start_source = np.flatnonzero(weight), None, np.empty(0, np.int64)
    if start_formula is not None:
        starts = prepared(start_formula, everyone, ends[:, 0], ends[:, 1])
        start_source = everyone[starts.source]
        everyone = np.sort(start_source)
    without_starts = np.bincount(group[everyone], started[everyone])[group[everyone]] == 0
    chosen = everyone[started[everyone] | without_starts]
    with np.errstate(invalid="ignore"):
        shortest = np.where(started, np.maximum(ends[:, 2] - ends[:, 1], 0.0), 0.0)
    durations = prepared(formula, chosen, shortest, ends[:, 3] - ends[:, 0])

    # A transform that fails can drop more rows, and with them whole studies.
    source, study_of_group = chosen[durations.source], np.full(group.max() + 1, -1, np.int32)
    study_of_group[group[source]] = durations.studies.of_row
    everyone = np.union1d(source, everyone[~started[everyone] & (study_of_group[group[everyone]] >= 0)])
    place = np.full(frame.height, -1)
    place[everyone] = np.arange(len(everyone))
    study = study_of_group[group[everyone]]
    return DoublyData(
        ends[everyone], weight[everyone], study, durations, place[source], starts, place[start_source]
    )
