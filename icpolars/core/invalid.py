"""Invalid rows: one error that names them, or one warning that counts them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from icpolars.core.columns import unnamed
from icpolars.core.errors import InputError, NoRowsError, counted, warn
from icpolars.kernels.types import Bools

_EXAMPLES = 3


@dataclass
class Parts:
    """A table that is analysed a part at a time, so that a row's number would mislead.

    Attributes:
        keys: The columns of the current part that help to find a row.
        dropped: The invalid rows dropped so far.
        reason: What was wrong with the first of them.
    """

    keys: list[pl.Series] = field(default_factory=list)
    dropped: int = 0
    reason: str = ""


_parts: ContextVar[Parts | None] = ContextVar("parts", default=None)


@contextmanager
def in_parts() -> Iterator[Parts]:
    """Inside, invalid rows are quoted without numbers, and one warning counts all that are dropped."""
    parts = Parts()
    token = _parts.set(parts)
    try:
        yield parts
    finally:
        _parts.reset(token)
    if parts.dropped:
        warn(f"Dropped {counted(parts.dropped, 'invalid row')}. {parts.reason}")


@dataclass(frozen=True)
class _Fault:
    rows: Bools
    problem: str
    shown: tuple[pl.Series, ...]
    remedy: str

    def describe(self, parts: Parts | None) -> str:
        places = np.flatnonzero(self.rows)
        examples = "; ".join(self._quote(place, parts) for place in places[:_EXAMPLES].tolist())
        more = "; ..." if len(places) > _EXAMPLES else "."
        count = ("At least " if parts else "") + counted(len(places), "row")
        return f"{count} where {self.problem}: {examples}{more} {self.remedy}"

    def _quote(self, place: int, parts: Parts | None) -> str:
        keys = [key for key in parts.keys if len(key) == len(self.rows)] if parts else []
        values = {column.name: show(column[place]) for column in [*keys, *self.shown]}
        return ("one" if parts else f"row {place}") + " has " + ", ".join(map("=".join, values.items()))


def show(value: object) -> str:
    """A cell, as a message quotes it."""
    if value is None:
        return "null"
    return repr(value[:60]) if isinstance(value, str) else str(value)


class InvalidRows:
    """Gathers every reason why rows cannot be used, so that the user hears of all of them at once."""

    def __init__(self) -> None:
        self._faults: list[_Fault] = []

    def add(self, rows: Bools | pl.Series, problem: str, shown: Iterable[pl.Series], remedy: str) -> None:
        """Mark `rows`. `problem` completes "3 rows where ..."; the message quotes the `shown` columns."""
        mask = rows.fill_null(False).to_numpy() if isinstance(rows, pl.Series) else rows
        for earlier in self._faults:
            mask = mask & ~earlier.rows
        if mask.any():
            self._faults.append(_Fault(mask, problem, tuple(shown), remedy))

    def add_missing(self, columns: Iterable[pl.Series], argument: str) -> None:
        """Mark the rows in which any of `columns` is null or NaN."""
        for column in columns:
            if column.dtype.is_float() or column.has_nulls():
                values = unnamed(column)
                missing = values.is_nan().fill_null(True) if column.dtype.is_float() else values.is_null()
                self.add(missing, f"`{argument}` is missing", [column], "Fill in the missing values.")

    def refuse(self, opening: str = "", remedy: str = "") -> None:
        """Raise if any row is invalid, with `opening` before the faults and `remedy` after them."""
        if self._faults:
            raise InputError(f"{opening}{self._described()} {remedy}".rstrip())

    def _described(self) -> str:
        return "\n".join(fault.describe(_parts.get()) for fault in self._faults)

    def settle(self, on_invalid: str) -> Bools | None:
        """Raise, or warn and return which rows to keep. None means that every row is valid."""
        if on_invalid == "raise":
            self.refuse(remedy="Or leave such rows out with on_invalid='drop'.")
        if not self._faults:
            return None
        parts, described = _parts.get(), self._described()
        keep = ~np.logical_or.reduce([fault.rows for fault in self._faults])
        dropped = len(keep) - int(keep.sum())
        if parts:
            parts.dropped, parts.reason = parts.dropped + dropped, parts.reason or described
        if not keep.any():
            raise NoRowsError(f"Every row is invalid, so none is left to analyse. {described}")
        if not parts:
            warn(f"Dropped {counted(dropped, 'invalid row')} of {len(keep):,}. {described}")
        return keep
