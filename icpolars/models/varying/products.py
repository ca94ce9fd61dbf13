"""The design of a cohort on a common scale, with some of its columns also times a function of time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.core.arrays import frozen
from icpolars.core.errors import InputError, suggest
from icpolars.core.groups import Groups
from icpolars.core.notes import notes_where
from icpolars.core.rows import Rows
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.design.formula import Coding
from icpolars.models.design.matrix import Design
from icpolars.models.design.model_data import ModelData
from icpolars.models.design.size import check_cells
from icpolars.models.fitting.likelihood import check_size
from icpolars.models.fitting.standardise import Standard, standardise
from icpolars.models.fitting.tables import join_notes, note_terms
from icpolars.models.results.over_time import Transform
from icpolars.models.varying.paths import Cohort, last_seen

SUFFIX = {"log": " * log(t)", "linear": " * t"}
_LOST = "Left out as changing in the same way for all who are at risk, which the baseline takes up: {}."
_NO_LOG = "Some times are 0 or below, and have no logarithm. Use time_transform='linear'."


@dataclass(frozen=True)
class ChangingStandard(Standard):
    """`lost` marks the columns that a free baseline leaves nothing of."""

    lost: Bools

    def notes(self, data: ModelData) -> pl.Series:
        others = Standard.notes(replace(self, kept=self.kept | self.lost), data)
        return join_notes(others, note_terms(data.design.terms, self.lost, _LOST))


def standardise_paths(cohort: Cohort) -> Standard:
    """With a row of `z` for each row of the paths. A row counts for its share of its subject's time."""
    data, subject = cohort.data, cohort.paths.subject
    if not cohort.paths.changes:
        return standardise(replace(data, x=frozen(cohort.paths.x)), within_strata=True)
    weights = Rows(len(subject), data.weight[subject] * cohort.share, None, None)
    rows = replace(
        data,
        intervals=replace(data.intervals, rows=weights),
        strata=Groups(data.strata.keys, data.strata.of_row[subject]),
        x=frozen(cohort.paths.x),
        sampling=None,
    )
    return standardise(rows, within_strata=True)


def named_columns(design: Design, names: list[str]) -> Bools:
    """For each study and column, whether `names` has it, or has the formula's term that it belongs to."""
    terms, chosen = design.terms, np.zeros((len(design.coding_of_study), design.width), np.bool_)
    known = terms["label"].unique(maintain_order=True).to_list()
    for name in names:
        own = terms.filter((pl.col("label") == name) | (pl.col("term") == name))
        if own.is_empty():
            raise InputError(
                f"`time_varying` names terms of the formula, and {name!r} is none.{suggest(name, known)} "
                f"The terms are {known}. A term's product with time needs the term itself beside it."
            )
        chosen[own["study"].to_numpy(), own["slot"].to_numpy()] = True
    return chosen


@dataclass(frozen=True)
class Products:
    """Each study has its own columns, and then a product with time for each of them that is `chosen`.

    Attributes:
        cohort: The subjects.
        plain: The paths' rows, standardised.
        lost: For each study and column, whether the baseline takes it up.
        chosen: For each study and column, whether it has a product.
        transform: The function of time.
        least_width: The slots are padded to this many, so that resamples have those of their fit.
    """

    cohort: Cohort
    plain: Standard
    lost: Bools
    chosen: Bools
    transform: Transform
    least_width: int = 0

    @cached_property
    def _columns(self) -> tuple[Longs, Bools, Bools]:
        """For each study and slot: the column that it comes from; whether it is a product, or padding."""
        own = np.bincount(self.cohort.data.design.terms["study"].to_numpy(), minlength=len(self.chosen))
        sizes = own + self.chosen.sum(axis=1)
        slots = np.arange(max(int(sizes.max()), self.chosen.shape[1], self.least_width))
        check_size(len(sizes), len(slots))
        check_cells(len(self.plain.z), len(slots))
        timed = (slots >= own[:, None]) & (slots < sizes[:, None])
        source = np.where(slots < own[:, None], slots, 0)
        source[timed] = np.nonzero(self.chosen)[1]
        return source, timed, slots >= sizes[:, None]

    @property
    def source(self) -> Longs:
        return self._columns[0]

    @property
    def timed(self) -> Bools:
        return self._columns[1]

    def widen(self, values: Floats, study: Ints | Longs) -> Floats:
        """From rows that start with the plain columns to rows in which each product repeats its own."""
        if not self.timed.any() and values.shape[1] == self.timed.shape[1]:
            return values
        return np.where(self._columns[2][study], 0.0, np.take_along_axis(values, self.source[study], axis=1))

    def slots_of(self, marked: Bools) -> Bools:
        """From a mark for each study and plain column to one for each of its slots, products included."""
        return self.widen(marked, np.arange(len(marked))).astype(np.bool_)  # type: ignore[arg-type]

    @np.errstate(all="ignore")
    def of_time(self, time: Floats) -> Floats:
        return np.log(time) if self.transform == "log" else time

    @cached_property
    def _ends(self) -> tuple[Floats, Floats, Floats]:
        """The transformed time at which each subject was last seen; each study's mean and deviation of it."""
        data = self.cohort.data
        g = self.of_time(last_seen(data.intervals.left, data.intervals.right))
        known = np.isfinite(g)
        seen, study = np.maximum(data.total(known), 1e-300), data.studies.of_row
        mean = data.total(np.where(known, g, 0.0)) / seen
        g = np.where(known, g, mean[study])
        deviation = np.sqrt(data.total((g - mean[study]) ** 2) / seen)
        return g, mean, np.where(deviation > 1e-6 * np.abs(mean), deviation, np.maximum(np.abs(mean), 1.0))

    @cached_property
    def pace(self) -> Floats:
        """For each study, what multiplies transformed time so that its unit cannot matter; 0 if unused."""
        if not self.timed.any():
            return np.zeros(len(self.timed))
        return np.where(self.timed.any(axis=1), 1 / self._ends[2], 0.0)

    @cached_property
    def unit(self) -> Floats:
        """A moderate change in each coefficient. One with a product is the effect at a far-off time."""
        if not self.timed.any():
            return np.ones(self.timed.shape)
        far = self.slots_of(self.chosen) & ~self.timed
        return np.where(far, 1 + np.abs(self._ends[1] * self.pace)[:, None], 1.0)

    @cached_property
    def z(self) -> Floats:
        """A row for each row of the paths."""
        study = self.cohort.data.studies.of_row[self.cohort.paths.subject]
        z = self.plain.z * ~self.lost[study] if self.lost.any() else self.plain.z
        return frozen(self.widen(z, study))

    def _at_ends(self, x: Floats, pace: Floats) -> Floats:
        study = self.cohort.data.studies.of_row
        if not self.timed.any():
            return frozen(x)
        return frozen(
            self.widen(x, study) * np.where(self.timed[study], (self._ends[0] * pace)[:, None], 1.0)
        )

    @cached_property
    def data(self) -> ModelData:
        """The subjects with the products among their terms, valued when each was last seen."""
        data = self.cohort.data
        if not self.timed.any():
            return data
        design, marks = data.design, np.column_stack([data.design.coding_of_study, self.chosen])
        kinds, coding_of_study = np.unique(marks, axis=0, return_inverse=True)
        codings = [self._with_products(design.codings[kind[0]], np.flatnonzero(kind[1:])) for kind in kinds]
        design = replace(design, codings=codings, coding_of_study=coding_of_study.ravel().astype(np.int32))
        return replace(data, design=design, x=self._at_ends(data.x, np.ones(1)))

    def _with_products(self, coding: Coding | str, slots: Longs) -> Coding | str:
        if isinstance(coding, str):
            return coding
        suffix = SUFFIX[self.transform]
        names, labels = (
            [*own, *(own[slot] + suffix for slot in slots)] for own in (coding.names, coding.labels)
        )
        return replace(coding, names=names, labels=labels)

    @cached_property
    def standard(self) -> Standard:
        """For the subjects' rows in `data`. A product's centre is 0, so `apply` leaves it out."""
        plain, data, timed = self.plain, self.cohort.data, self.timed
        study, each = data.studies.of_row, np.arange(len(timed))
        z = plain.apply(data.x, study, data.strata.of_row) * ~self.lost[study]
        scale = self.widen(plain.scale, each) / np.where(timed, self.pace[:, None], 1.0)
        return ChangingStandard(
            self._at_ends(z, self.pace[study]),
            self.widen(plain.centre, data.study_of_stratum) * ~timed[data.study_of_stratum],
            np.where(scale > 0, scale, 1.0),
            self.slots_of(plain.kept & ~self.lost),
            self.slots_of(plain.constant),
            plain.within_strata,
            self.slots_of(self.lost),
        )

    def new_rows(self, x: Floats, study: Ints, stratum: Ints) -> Floats:
        """Rows of the design matrix in the form of `z`."""
        return frozen(self.widen(self.standard.apply(x, study, stratum), study))

    @cached_property
    def notes(self) -> pl.Series:
        """For each study, why it cannot be fitted, or null."""
        data, times = self.cohort.data, self.cohort.data.intervals
        if self.transform != "log" or not self.timed.any():
            return data.notes
        early = data.total((times.right <= 0) | ((times.left < 0) & (times.left > -np.inf))) > 0
        return data.notes.fill_null(notes_where(len(early), {_NO_LOG: early}))
