"""The column of causes: checked, and numbered within each study."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.core.arguments import Column, IntervalOptions
from icpolars.core.arrays import offsets_from
from icpolars.core.columns import get_column, unnamed
from icpolars.core.errors import InputError
from icpolars.core.groups import Groups
from icpolars.core.invalid import InvalidRows
from icpolars.core.notes import notes_where
from icpolars.intervals.clock import Clock, is_text
from icpolars.kernels.types import Bools, Ints, Longs

NONE = -1
MOST_CAUSES = 30
_NO_CAUSE = "No event has a known cause."
_NONE_CENSORED = (
    "Rows with a cause of 0 have a `right`, so they count as events of unknown cause, and no row is "
    "right-censored. If those rows are censored, make their `right` null."
)


def read_causes(
    frame: pl.DataFrame, cause: Column, options: IntervalOptions, invalid: InvalidRows
) -> pl.DataFrame:
    """For each row of the frame, its `label`, null for none, and whether that was `written` as a 0."""
    given, ends = get_column(frame, cause, "cause"), get_column(frame, options["right"], "right")
    label = unnamed(given)
    if is_text(given):
        text = label.cast(pl.String).str.strip_chars()
        zero, blank = text == "0", text == ""
    elif given.dtype.is_numeric() or given.dtype in (pl.Boolean, pl.Null):
        number = label.cast(pl.Float64)
        zero, blank = number == 0, number.is_nan()
    else:
        raise InputError(
            f"`cause` must hold text or numbers, but the column {given.name!r} is {given.dtype}."
        )
    named = (zero | blank).not_().fill_null(False)
    # `check_intervals` reports what is wrong with the times themselves.
    right = Clock(frame, options["origin"], InvalidRows()).read(ends, "right", np.inf)
    invalid.add(
        named.to_numpy() & ~np.isfinite(right),
        "there is a `cause` but no `right`",
        [given, ends],
        "Give the event its right end, or give a censored row a `cause` of null or 0.",
    )
    return pl.select(label=pl.when(named).then(label), written=zero.fill_null(False))


@dataclass(frozen=True)
class Causes:
    """The causes that occur in each study, in their labels' order.

    Attributes:
        of_row: Each row's cause, from 0 within its study. `NONE` is censored, or of unknown cause.
        offsets: Where each study's labels start.
        labels: The labels as text, one study after another.
        notes: For each study, what may be wrong with its causes, or null.
    """

    of_row: Ints
    offsets: Longs
    labels: pl.Series
    notes: pl.Series

    @classmethod
    def of(cls, read: pl.DataFrame, study: Ints, event: Bools) -> Causes:
        """From the used rows of `read_causes`, with each one's study and whether it is an event."""
        studies, named = int(study.max()) + 1, read["label"].is_not_null().to_numpy()
        kinds = Groups.of(read["label"].drop_nulls().to_frame(), int(named.sum()))
        codes = pl.Series(study[named].astype(np.int64) * len(kinds) + kinds.of_row)
        pairs = Groups.of(codes.to_frame(), len(codes))
        owner, kind = np.divmod(pairs.keys.to_series().to_numpy(), max(len(kinds), 1))
        counts = np.bincount(owner, minlength=studies)
        if counts.max() > MOST_CAUSES:
            raise InputError(
                f"`cause` has {counts.max():,} labels in one study, and the limit is {MOST_CAUSES}. "
                "Check the column, or merge the rare causes into one."
            )
        offsets = offsets_from(counts)
        of_row = np.where(event & (counts == 1)[study], 0, NONE).astype(np.int32)
        of_row[named] = pairs.of_row - offsets[study[named]]
        doubtful = np.bincount(study, read["written"].to_numpy()) * (np.bincount(study, ~event) == 0) > 0
        notes = notes_where(studies, {_NO_CAUSE: counts == 0, _NONE_CENSORED: doubtful})
        return cls(of_row, offsets, _as_text(kinds.keys.to_series())[kind], notes)

    @cached_property
    def counts(self) -> Longs:
        """The number of causes in each study."""
        return np.diff(self.offsets)

    @property
    def most(self) -> int:
        """The most causes in any study, or 1."""
        return max(int(self.counts.max()), 1)

    def label(self, study: Ints, cause: Ints | Longs) -> pl.Series:
        """The label of each cause of a study, or null if the study has no such cause."""
        place = np.where(cause < self.counts[study], self.offsets[study] + cause, len(self.labels))
        return self.labels.extend_constant(None, 1).gather(place).alias("cause")


def _as_text(labels: pl.Series) -> pl.Series:
    """SAS and Stata store codes as floats, and the cause 1.0 is the cause 1."""
    text = labels.cast(pl.String)
    return text.str.strip_suffix(".0") if labels.dtype.is_float() else text
