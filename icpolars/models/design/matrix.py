"""The design matrix of all studies, each coded as if it were alone in the frame."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.core.columns import unnamed
from icpolars.core.errors import InputError
from icpolars.core.invalid import show
from icpolars.kernels.types import Floats, Ints, Longs
from icpolars.models.design.formula import Coding, Covariates
from icpolars.models.design.size import check_cells


@dataclass(frozen=True)
class Design:
    """The terms of every study. Studies with the same levels share a coding.

    Attributes:
        covariates: The formula.
        codings: The distinct codings, or the reason why the formula failed.
        coding_of_study: Each study's place in `codings`.
    """

    covariates: Covariates
    codings: list[Coding | str]
    coding_of_study: Ints

    @classmethod
    def of(cls, covariates: Covariates, variables: pl.DataFrame, study: Ints, weight: Floats) -> Design:
        coding_of_study = _share_codings(covariates, variables, study)
        codings: list[Coding | str] = []
        failures = []
        for _, rows in _rows_by_number(coding_of_study[study]):
            try:
                codings.append(covariates.learn(take_rows(variables, rows), weight[rows]))
            except InputError as error:
                codings.append(str(error))
                failures.append(error)
        if len(failures) == len(codings):
            raise failures[0]
        return cls(covariates, codings, coding_of_study)

    @cached_property
    def width(self) -> int:
        """The most columns that any study has."""
        return max(len(coding.names) for coding in self.codings if isinstance(coding, Coding))

    @cached_property
    def terms(self) -> pl.DataFrame:
        """`study`, `slot` (the column of the matrix), `term`, and `label` (the formula's term), in order."""
        codings = [coding if isinstance(coding, Coding) else Coding([], [], {}) for coding in self.codings]
        sizes = np.array([len(coding.names) for coding in codings])
        offsets = offsets_from(sizes[self.coding_of_study])
        study = part_of_each(offsets)
        slot = np.arange(len(study)) - offsets[study]
        place = offsets_from(sizes)[self.coding_of_study[study]] + slot
        names = pl.Series([name for coding in codings for name in coding.names], dtype=pl.String)
        labels = pl.Series([label for coding in codings for label in coding.labels], dtype=pl.String)
        return pl.DataFrame({"study": study, "slot": slot, "term": names[place], "label": labels[place]})

    @cached_property
    def notes(self) -> pl.Series:
        """For each study, why the formula failed on it, or null."""
        reasons = [coding if isinstance(coding, str) else None for coding in self.codings]
        return pl.Series("note", reasons, pl.String)[self.coding_of_study]

    def code(self, variables: pl.DataFrame, study: Ints) -> Floats:
        """A row of numbers for each row, padded with zeros. Each level must be one that its study has."""
        check_cells(len(study), self.width)
        if len(self.codings) == 1 and isinstance(self.codings[0], Coding) and len(study):
            return self.codings[0].code(variables, len(study))
        x = np.zeros((len(study), self.width))
        for number, rows in _rows_by_number(self.coding_of_study[study]):
            coding = self.codings[number]
            if isinstance(coding, Coding):
                x[rows, : len(coding.names)] = coding.code(take_rows(variables, rows), len(study[rows]))
        return x

    def unseen(self, variables: pl.DataFrame, study: Ints) -> pl.Series:
        """For each row, a sentence that names a level that its study lacks, or null."""
        notes = np.full(len(study), None, object)
        for number, rows in _rows_by_number(self.coding_of_study[study]):
            coding = self.codings[number]
            if not isinstance(coding, Coding):
                continue
            for name, levels in coding.levels.items():
                values = take_rows(variables, rows)[name]
                lacking = ~coding.knows(values)
                known = ", ".join(map(show, levels.head(12))) + (", ..." if len(levels) > 12 else "")
                notes[np.arange(len(study))[rows][lacking]] = [
                    f"The fit has not seen the level {show(value)} of {name!r}. It has {known}."
                    for value in values.filter(pl.Series(lacking))
                ]
        return pl.Series("note", notes.tolist(), pl.String)


def _share_codings(covariates: Covariates, variables: pl.DataFrame, study: Ints) -> Ints:
    studies = int(study.max()) + 1
    if studies == 1 or not covariates.stateless:
        return np.arange(studies, dtype=np.int32)
    if not covariates.categorical:
        return np.zeros(studies, np.int32)
    ranks = {
        f"rank_{at}": unnamed(variables[name]).rank("dense") for at, name in enumerate(covariates.categorical)
    }
    levels = pl.DataFrame({"study": study, **ranks}).group_by("study").agg(pl.all().unique().sort())
    sets = levels.sort("study").select(pl.min("study").over(list(ranks)).rank("dense") - 1)
    return sets.to_series().to_numpy().astype(np.int32)


def _rows_by_number(number: Ints) -> Iterator[tuple[int, Longs | slice]]:
    if len(number) and number.min() == number.max():
        yield int(number[0]), slice(None)
        return
    order, offsets = np.argsort(number, kind="stable"), offsets_from(np.bincount(number))
    for each in np.flatnonzero(np.diff(offsets)):
        yield int(each), order[offsets[each] : offsets[each + 1]]


def take_rows(columns: pl.DataFrame, rows: NDArray[Any] | slice) -> pl.DataFrame:
    """Some rows of a frame, which may have no columns and so no rows to take."""
    return columns[rows] if columns.width else columns
