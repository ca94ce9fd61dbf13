"""The `note` column: why an analysis has no answer, and the one warning that points to it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import polars as pl

from icpolars.core.errors import warn
from icpolars.core.invalid import show
from icpolars.kernels.types import Bools

_EXAMPLES = 3
_unwarned: ContextVar[bool] = ContextVar("unwarned", default=False)


@contextmanager
def unwarned() -> Iterator[None]:
    """Inside, notes are left in their tables, for the caller to warn of."""
    token = _unwarned.set(True)
    try:
        yield
    finally:
        _unwarned.reset(token)


def notes_where(size: int, reasons: Mapping[str, Bools]) -> pl.Series:
    """A `note` column that gives each row the first reason that holds for it, or null."""
    notes = pl.Series("note", [None], pl.String).new_from_index(0, size)
    for reason, holds in reversed(list(reasons.items())):
        if holds.any():
            notes = notes.set(pl.Series(holds), reason)
    return notes


def warn_of_notes(name: str, table: pl.DataFrame, keys: Sequence[str]) -> None:
    """Warn once if any row of `table` has a note, quoting the first few with their `keys`."""
    if _unwarned.get() or table["note"].null_count() == table.height:
        return
    noted = table[[*keys, "note"]].filter(pl.col("note").is_not_null()).unique(maintain_order=True)
    examples = [
        ", ".join(f"{key}={show(value)}" for key, value in zip(keys, values, strict=True))
        + (f": {note}" if keys else note)
        for *values, note in noted.head(_EXAMPLES).iter_rows()
    ]
    more = f"\n... and {noted.height - _EXAMPLES:,} more." if noted.height > _EXAMPLES else ""
    warn(f"`{name}`: " + "\n".join(examples) + more)
