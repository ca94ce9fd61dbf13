"""The fitted subjects as they would be if all had one value of a covariate, for each of its values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from icpolars.core.columns import find_name, unnamed
from icpolars.core.errors import InputError, suggest
from icpolars.core.groups import Groups
from icpolars.core.invalid import InvalidRows
from icpolars.core.notes import notes_where
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.design.matrix import take_rows
from icpolars.models.design.model_data import ModelData, check_variables, stratum_labels, with_study
from icpolars.models.design.new_rows import as_fitted, inputs_of, read_terms
from icpolars.models.results.predict import NO_FIT, Subjects, find_strata

MOST_LEVELS = 50
_MOST_CELLS = 100_000_000


@dataclass(frozen=True)
class Population:
    """Subjects who are alike at every level share a pattern. Patterns are in order of study.

    Attributes:
        data: The fitted rows.
        rows: Those of the studies that can predict.
        pattern: The pattern of each of those.
        study: Each pattern's study.
        stratum: By level and pattern.
        x: By level and pattern, the row of the design matrix.
        levels: A row for each level of each study: `study`, `place`, `level`, and any `note` on why it has no
            curve. A study with fewer levels than another has padding in the arrays.
        stratifies: Whether the levels have baselines of their own.
    """

    data: ModelData
    rows: Longs
    pattern: Ints
    study: Ints
    stratum: Ints
    x: Floats
    levels: pl.DataFrame
    stratifies: bool

    @classmethod
    def of(cls, data: ModelData, ready: Bools, by: str | None, values: Sequence[Any] | None) -> Population:
        rows = np.flatnonzero(ready[data.studies.of_row])
        fitted, count = Subjects.fitted(data, rows), len(data.studies)
        if by is None:
            if values is not None:
                raise InputError("`values` are those of `by`, so name that too.")
            levels = pl.DataFrame({"study": np.arange(count, dtype=np.int32)})
            levels = levels.with_columns(place=pl.lit(0, pl.Int64), level=pl.lit(None, pl.String))
            each, notes = [fitted], notes_where(count, {})
        else:
            name = _column(data, by)
            levels = _levels(data, name, values)
            each, notes = _set_to_each(data, rows, name, levels)
            levels = levels.with_columns(level=stratum_labels(levels[["level"]], levels.height))
        unready = notes_where(levels.height, {NO_FIT: ~ready[levels["study"].to_numpy()]})
        stratum, x = np.stack([one.stratum for one in each]), np.stack([one.x for one in each])
        # In sorted order, so that the sums do not depend on the frame's.
        parts = [*stratum, *x.transpose(0, 2, 1).reshape(len(x) * x.shape[2], len(rows))]
        pattern = Groups.of(pl.DataFrame({str(at): part for at, part in enumerate(parts)}), len(rows)).of_row
        first = np.unique(pattern, return_index=True)[1]
        levels = levels.with_columns(note=unready.fill_null(notes))
        stratifies = bool((stratum != stratum[0]).any())
        return cls(
            data, rows, pattern, fitted.study[first], stratum[:, first], x[:, first], levels, stratifies
        )

    def subjects(self, level: Longs, pattern: Longs) -> Subjects:
        return Subjects(self.study[pattern], self.stratum[level, pattern], self.x[level, pattern])


def _column(data: ModelData, by: str) -> str:
    used, name = inputs_of(data), find_name(by, data.frame.columns, "by")
    if name in data.studies.keys.columns:
        raise InputError(
            f"`by` names {name!r}, which is among the `over` keys: each study has a fit of its own."
        )
    if name not in used:
        raise InputError(
            f"`by` must name a column of the fit's formula or strata, which are {used}, and not {by!r}."
            + suggest(by, used)
        )
    return name


def _levels(data: ModelData, name: str, values: Sequence[Any] | None) -> pl.DataFrame:
    """`study`, `level` and `place`: the `values` in every study, or else those that each study has."""
    column = unnamed(data.frame[name])
    if values is None:
        seen = with_study(data.studies.of_row, column[data.source].to_frame())
        table = Groups.of(seen, seen.height).keys.rename({"0": "level"})
    else:
        given = as_fitted(pl.Series(name, list(values), strict=False), column.dtype, "In `values`")
        if unnamed(given).is_duplicated().any():
            raise InputError(f"`values` has a value twice: {list(values)}.")
        studies = pl.DataFrame({"study": np.arange(len(data.studies), dtype=np.int32)})
        table = studies.join(
            pl.DataFrame({"level": given[: MOST_LEVELS + 1]}), how="cross", maintain_order="left_right"
        )
    table = table.with_columns(place=pl.int_range(pl.len()).over("study"))
    count = int(table["place"].to_numpy().max()) + 1
    if count > MOST_LEVELS:
        raise InputError(
            f"`marginal` takes {MOST_LEVELS} values of {name!r} at most. Choose some, as in values=[50, 60]."
        )
    if count * data.x.size > _MOST_CELLS:
        raise InputError(
            f"`marginal` takes {_MOST_CELLS:,} for the rows times the terms times the values of {name!r}. "
            "Choose fewer `values`."
        )
    return table


def _set_to_each(
    data: ModelData, rows: Longs, name: str, levels: pl.DataFrame
) -> tuple[list[Subjects], pl.Series]:
    """The subjects at each place among the `levels`, and a note for each that the fit cannot predict."""
    fitted, notes, each = Subjects.fitted(data, rows), notes_where(levels.height, {}), []
    if not len(rows):
        return [fitted] * (int(levels["place"].to_numpy().max()) + 1), notes
    starts = np.searchsorted(levels["study"].to_numpy(), np.arange(len(data.studies) + 1))
    inputs = pl.DataFrame([data.frame[column][data.source[rows]] for column in inputs_of(data)])
    for place in range(int(np.diff(starts).max())):
        level = np.minimum(starts[fitted.study] + place, starts[fitted.study + 1] - 1)
        variables, blocks = read_terms(data, inputs.with_columns(levels["level"][level].alias(name)))
        invalid = InvalidRows()
        check_variables(variables, invalid)
        invalid.refuse(f"With {name!r} set to one of its values: ")
        stratum, unseen = find_strata(data, variables, blocks, fitted.study)
        good, x = unseen.is_null().to_numpy(), fitted.x.copy()
        x[good] = data.design.code(take_rows(variables, np.flatnonzero(good)), fitted.study[good])
        if not np.isfinite(x).all():
            raise InputError(f"With {name!r} set to one of its values, a term of the formula is not finite.")
        if not good.all():
            lacking = pl.DataFrame({"level": level, "note": unseen}).drop_nulls().group_by("level").min()
            lacking = lacking.sort("level")
            notes = notes.scatter(lacking["level"], lacking["note"])
        each.append(Subjects(fitted.study, np.where(good, stratum, fitted.stratum), x))
    return each, notes
