"""A `Fit` whose covariates or effects change with time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from icpolars.core.columns import as_list, get_columns
from icpolars.core.errors import InputError
from icpolars.core.invalid import InvalidRows
from icpolars.kernels.types import Floats
from icpolars.models.design.model_data import ModelData
from icpolars.models.results.fit import Fit
from icpolars.models.results.predict import Subjects, locate_subjects
from icpolars.models.varying.options import Changes
from icpolars.models.varying.paths import Followed, Paths, paths_of
from icpolars.models.varying.read import Stretches, later

_PAST_PATH = "The path of covariates stops before this. Give its last row a later `stop`, or a null one."


class VaryingFit(Fit):
    """Its `predict` also takes a path of covariates, as rows with the fit's `start` and `stop` columns."""

    def __init__(
        self, data: ModelData, tables: Mapping[str, pl.DataFrame], changes: Changes, **others: Any
    ) -> None:
        remarks = [*others.pop("remarks")]
        if changes.subject is not None:
            remarks.append(
                "Covariates change over time, and each effect is that of the value held at the time."
            )
        if changes.time_varying is not None:
            remarks.append(
                "A term that has a product with time shows its effect at "
                f"t = {int(changes.time_transform == 'log')}. For its hazard ratio at other times, see "
                "`ratios_over_time`."
            )
        super().__init__(data, tables, remarks=tuple(remarks), **others)
        self._changes = changes

    def _place(self, new: pl.DataFrame, repeats: int) -> tuple[pl.DataFrame, Subjects, pl.Series]:
        changes, data = self._changes, self._data
        given = [_has(new, column) for column in (changes.start, changes.stop) if column is not None]
        if not any(given):
            return super()._place(new, repeats)
        if not all(given):
            raise InputError(
                "In `new`, a path of covariates needs both of the fit's `start` and `stop` columns."
            )
        named = [column for column in as_list(changes.subject) if _has(new, column)]
        labels, keys, invalid = get_columns(new, subject=named), data.studies.keys, InvalidRows()
        invalid.add_missing(labels, "subject")
        apart = pl.DataFrame([*(new[name] for name in keys.columns if name in new.columns), *labels])
        rows = Stretches.of(new, apart, changes, data.call["origin"], invalid)
        gap = ~rows.first & later(rows.start, np.roll(rows.stop, 1))
        rows.mark(
            invalid, gap, "there is a gap before this row of the path", "Let each row start where one stops."
        )
        for column in get_columns(new, strata=data.strata_columns):
            rows.mark_changes(invalid, "strata", column, rows.differs(column))
        invalid.refuse("In `new`: ", "" if named else "For several paths, add the fit's `subject` column.")

        # From here on there is a row for each row of `new` in each study that it is predicted in.
        row, study, subjects, notes = locate_subjects(data, new, self._predictor.ready, repeats)
        place = rows.in_frame(np.arange(new.height))[row]
        order = np.lexsort((place, study))
        opens = rows.first[place[order]]
        path, first = np.cumsum(opens) - 1, order[opens]
        told = pl.DataFrame({"path": path, "note": notes[order]}).group_by("path", maintain_order=True)
        path_notes = told.agg(pl.col("note").drop_nulls().first())["note"]
        kept = path_notes.is_null().to_numpy()[path]
        located, at = (np.cumsum(notes.is_null().to_numpy()) - 1)[order[kept]], place[order[kept]]
        offsets = np.flatnonzero(np.append(opens[kept], True))
        paths = Paths(offsets, rows.start[at], rows.stop[at], subjects.x[located])
        starts = subjects.take(located[offsets[:-1]])
        self._check_start(paths, starts)
        shown = [*(column[study[first]] for column in keys), *(column[row[first]] for column in labels)]
        table = pl.DataFrame(shown if named else [*shown, pl.Series("path", np.ones(len(first), np.int64))])
        return (
            table,
            Followed(starts.study, starts.stratum, starts.x, np.arange(len(starts.x)), paths),
            path_notes,
        )

    def _check_start(self, paths: Paths, starts: Subjects) -> None:
        origin: Floats = self._predictor.origin[starts.stratum]  # type: ignore[attr-defined]
        start = paths.start[paths.offsets[:-1]]
        for path in np.flatnonzero(later(start, origin))[:1]:
            raise InputError(
                f"In `new`, a path starts at {start[path]:g}, but survival counts from {origin[path]:g}. "
                "Give the covariates from then on."
            )

    def _prediction_notes(self, subjects: Subjects, answers: dict[str, Floats]) -> pl.Series:
        notes = super()._prediction_notes(subjects, answers)
        ends = ~paths_of(subjects).reaches(np.full(len(notes), np.finfo(np.float64).max))
        return notes.set(pl.Series(ends & np.isnan(next(iter(answers.values())))), _PAST_PATH)

    def _whole_curves(self, name: str) -> None:
        if self._changes.subject is not None:
            raise InputError(
                f"`{name}` has no meaning for this fit: a subject's covariates are not known after its "
                "event or censoring, so it has no whole curve to average. Use `predict` with paths instead."
            )

    def _marginal(self, *arguments: Any, **options: Any) -> pl.DataFrame:
        self._whole_curves("marginal")
        if not hasattr(self._predictor, "readings"):
            raise InputError(
                "`marginal` has no limits for `cox` with `time_varying`. Use `piecewise` with the same "
                "`time_varying`, or give a categorical term whose effect changes as `strata`."
            )
        return super()._marginal(*arguments, **options)

    def concordance(self, new: Any = None) -> pl.DataFrame:
        """Refused, for the order of two subjects' risks changes with time."""
        raise InputError(
            "`concordance` has no meaning for this fit: which of two subjects has the higher risk "
            "changes with time, and an interval does not say at what time to compare them."
        )


def fit_with(changes: Changes, data: ModelData, tables: Mapping[str, pl.DataFrame], **others: Any) -> Fit:
    """The kind of fit that the `changes`, if there are any, call for."""
    return VaryingFit(data, tables, changes, **others) if changes else Fit(data, tables, **others)


def _has(frame: pl.DataFrame, column: str | pl.Expr) -> bool:
    try:
        get_columns(frame.clear(), new=column)
    except InputError:
        return False
    return True
