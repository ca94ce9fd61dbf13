"""The rows that an analysis uses, and how many subjects each stands for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import polars as pl

from icpolars.core.arguments import RowOptions
from icpolars.core.columns import get_column
from icpolars.core.errors import InputError, NoRowsError
from icpolars.core.groups import Groups
from icpolars.core.invalid import InvalidRows
from icpolars.kernels.types import Bools, Floats

_MOST_SUBJECTS = 2.0**53  # Up to here sums of whole floats are exact, in any order.
_Rowwise = TypeVar("_Rowwise", pl.DataFrame, pl.Series, np.ndarray)


@dataclass(frozen=True)
class Rows:
    """The valid rows of a frame that stand for at least one subject.

    Attributes:
        count: How many rows are used.
        freq: The number of subjects in each used row, or None for one each.
        valid: For each row of the frame, whether it is valid. None if all are.
        used: For each row of the frame, whether it is valid and has a `freq` above 0. None if all do.
    """

    count: int
    freq: Floats | None
    valid: Bools | None
    used: Bools | None

    @cached_property
    def weight(self) -> Floats:
        """`freq`, with ones in place of None."""
        return np.ones(self.count) if self.freq is None else self.freq

    def take(self, values: _Rowwise) -> _Rowwise:
        """The used rows of something that has a value for each row of the frame."""
        if self.used is None or not len(values):
            return values
        return values[self.used] if isinstance(values, np.ndarray) else values.filter(pl.Series(self.used))

    def group(self, keys: pl.DataFrame) -> Groups:
        """Group the used rows by `keys`, which come from `get_columns`."""
        return Groups.of(self.take(keys), self.count)

    def beside(self, frame: pl.DataFrame, columns: Mapping[str, Any]) -> pl.DataFrame:
        """The valid rows of `frame` with `columns` added. These are null where `freq` is 0."""
        added = pl.DataFrame(columns)
        if self.used is None:
            return frame.hstack(added)
        place = pl.Series(np.cumsum(self.used) - 1).set(pl.Series(~self.used), None)
        whole = frame.hstack([column.gather(place) for column in added])
        return whole if self.valid is None else whole.filter(pl.Series(self.valid))


def check_rows(frame: pl.DataFrame, options: RowOptions, invalid: InvalidRows) -> Rows:
    """Read `freq`, then raise for, or drop, the rows that `invalid` has gathered."""
    column = options["freq"]
    freq = None if column is None else _read_freq(get_column(frame, column, "freq"), invalid)
    used = valid = invalid.settle(options["on_invalid"])
    if freq is not None and not freq.all():
        used = freq != 0 if valid is None else valid & (freq != 0)
        if not used.any():
            raise NoRowsError("`freq` is 0 in every row, so there is nobody to analyse.")
    if freq is not None:
        freq = freq if used is None else freq[used]
        if freq.sum() > _MOST_SUBJECTS:
            raise InputError(f"`freq` adds up to {freq.sum():.3g}, and counts are exact only up to 2**53.")
    return Rows(frame.height if used is None else int(used.sum()), freq, valid, used)


def _read_freq(column: pl.Series, invalid: InvalidRows) -> Floats:
    if not column.dtype.is_numeric():
        raise InputError(f"`freq` must hold whole numbers, but the column {column.name!r} is {column.dtype}.")
    freq = column.cast(pl.Float64).to_numpy(writable=True)
    whole = np.isfinite(freq) & (freq >= 0) & (freq == np.floor(freq))
    invalid.add(
        ~whole,
        "`freq` is missing, negative or fractional",
        [column],
        "`freq` counts subjects: give whole numbers of 0 or more.",
    )
    return freq
