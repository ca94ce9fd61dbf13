"""New rows, coded as the fit was, and what a model must supply to predict for them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import polars as pl
from numpy.typing import NDArray

from icpolars.core.columns import get_columns
from icpolars.core.errors import InputError
from icpolars.core.groups import Groups, matching_rows
from icpolars.core.invalid import InvalidRows, show
from icpolars.core.notes import notes_where
from icpolars.curves.confidence import critical_value
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.design.matrix import take_rows
from icpolars.models.design.model_data import ModelData, check_variables, stratum_labels, with_study
from icpolars.models.design.new_rows import read_new_rows

_MOST_ROWS = 50_000_000
NO_FIT = "The fit has no complete answer, so it cannot predict: see `note` in its summary."


@dataclass(frozen=True)
class Subjects:
    """Rows to predict for: each one's study, its stratum among all studies', and its row of the design."""

    study: Ints
    stratum: Ints
    x: Floats

    @classmethod
    def fitted(cls, data: ModelData, rows: Longs) -> Subjects:
        return cls(data.studies.of_row, data.strata.of_row, data.x).take(rows)

    def take(self, rows: NDArray[Any]) -> Subjects:
        return Subjects(self.study[rows], self.stratum[rows], self.x[rows])


class Predictor(Protocol):
    """A fitted model's distribution. It is asked only about studies that are `ready`. NaN: no answer."""

    @property
    def ready(self) -> Bools:
        """For each study, whether it can predict."""

    def survival(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        """`survival`, `std_error`, `conf_low` and `conf_high`, at one time for each subject.

        A `confidence` of 0 spares the work of the limits.
        """

    def quantiles(self, subjects: Subjects, prob: Floats, confidence: float) -> dict[str, Floats]:
        """`time`, `conf_low` and `conf_high`, at one probability for each subject."""

    def hazards(self, rows: Longs) -> tuple[Floats, Floats]:
        """The cumulative hazard from entry to the left end and to the right end, for rows of the data."""


@np.errstate(all="ignore")
def survival_limits(
    hazard: Floats, log_error: Floats, confidence: float, critical: Floats | None = None
) -> dict[str, Floats]:
    """Survival with log-log limits, from a cumulative hazard and the standard error of its logarithm.

    `critical` takes the place of the normal's critical value.
    """
    certain = (hazard == 0) | (hazard == np.inf)
    log_error = np.where(certain, 0.0, log_error)
    spread, survival = (
        np.exp((critical_value(confidence) if critical is None else critical) * log_error),
        np.exp(-hazard),
    )
    return {
        "survival": survival,
        "std_error": np.where(certain, 0.0, survival * hazard * log_error),
        "conf_low": np.exp(-hazard * spread),
        "conf_high": np.exp(-hazard / spread),
    }


def place_subjects(
    data: ModelData, new: pl.DataFrame, ready: Bools, repeats: int
) -> tuple[pl.DataFrame, Subjects, pl.Series]:
    """The rows of `new` after their keys, the `Subjects` among them, and a note for each of the others.

    A level that no study has is an error. One that only some lack is a note.
    """
    row, study, subjects, notes = locate_subjects(data, new, ready, repeats)
    keys = data.studies.keys
    shown = [column[study] for column in keys] + [column[row] for column in new if column.name not in keys]
    return pl.DataFrame(shown), subjects, notes


def locate_subjects(
    data: ModelData, new: pl.DataFrame, ready: Bools, repeats: int
) -> tuple[Longs, Ints, Subjects, pl.Series]:
    """The same, with each row's place in `new` and its study instead of the table."""
    invalid = InvalidRows()
    variables, blocks = read_new_rows(data, new)
    check_variables(variables, invalid)
    invalid.add_missing(blocks, "strata")
    invalid.refuse("In `new`: ")
    row, study = _match_studies(data, new, repeats)
    variables = take_rows(variables, row)
    stratum, notes = find_strata(data, variables, take_rows(blocks, row), study)
    lacking = notes.is_not_null().to_numpy()
    nowhere = np.bincount(row, ~lacking)[row] == 0
    if nowhere.any():
        raise InputError(f"In `new`, row {row[nowhere][0]}: {notes.filter(pl.Series(nowhere))[0]}")
    notes = notes.fill_null(notes_where(len(row), {NO_FIT: ~ready[study]}))
    good = notes.is_null()
    chosen = study[good.to_numpy()]
    variables = variables.filter(good) if variables.width else variables
    x = data.design.code(variables, chosen)
    if not np.isfinite(x).all():
        place = row[good.to_numpy()][~np.isfinite(x).all(axis=1)][0]
        raise InputError(f"In `new`, row {place}: a term of the formula is not finite.")
    return row, study, Subjects(chosen, stratum[good.to_numpy()], x), notes


def find_strata(
    data: ModelData, variables: pl.DataFrame, blocks: pl.DataFrame, study: Ints
) -> tuple[Ints, pl.Series]:
    """Each row's stratum, and a note if its study has not seen that or one of its levels."""
    labels, stratum = stratum_labels(blocks, len(study)), _match_strata(data, blocks, study)
    unknown = ("The fit has not seen the stratum '" + labels + "'.").set(pl.Series(stratum >= 0), None)
    return stratum, data.design.unseen(variables, study).fill_null(unknown)


def _match_studies(data: ModelData, new: pl.DataFrame, repeats: int) -> tuple[Longs, Ints]:
    """Pair each row with the studies that agree with it on the keys that it has."""
    keys, height = data.studies.keys, max(new.height, 1)
    shared = [name for name in keys.columns if name in new.columns]
    alike = np.bincount(Groups.of(pl.DataFrame([keys[name] for name in shared]), len(data.studies)).of_row)
    if height * repeats * int(alike.max()) > _MOST_ROWS:
        raise InputError(f"`predict` gives {_MOST_ROWS:,} rows at most. Ask for fewer rows or times.")
    row, study = matching_rows(new, keys)
    for place in np.setdiff1d(np.arange(height), row)[:1]:
        values = ", ".join(f"{name}={show(new[name][int(place)])}" for name in shared)
        raise InputError(f"In `new`, row {place}: the fit has no study with {values}.")
    return row, study


def _match_strata(data: ModelData, blocks: pl.DataFrame, study: Ints) -> Ints:
    """Each row's stratum in its study, or -1. Labels would not do: two strata can have the same one."""
    examples = data.source[data.stratum_offsets[:-1]]
    fitted = take_rows(get_columns(data.frame, strata=data.strata_columns), examples)
    row, found = matching_rows(with_study(study, blocks), with_study(data.study_of_stratum, fitted))
    stratum = np.full(len(study), -1, np.int32)
    stratum[row] = found
    return stratum
