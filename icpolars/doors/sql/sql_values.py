"""DuckDB's values as Polars columns and Python options."""

from __future__ import annotations

from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from icpolars.core.errors import InputError

_MICROSECONDS_PER_DAY = 86_400_000_000
_INTERVAL = np.dtype([("months", "<i4"), ("days", "<i4"), ("nanoseconds", "<i8")])
# The arguments for which DuckDB's 'infinity' (1) or '-infinity' (-1) is an open end.
_OPEN_SIDE = {"left": -1, "start_left": -1, "entry": -1} | dict.fromkeys(
    ("right", "start_right", "horizon", "death", "cutoff"), 1
)


def to_series(name: str, values: pa.Array) -> pl.Series:
    if pa.types.is_dictionary(values.type):
        # An ENUM, whose order is that of its dictionary.
        levels = pl.Series(name, values.dictionary)
        return levels.cast(pl.Enum(levels)).gather(pl.Series(values.indices))
    if pa.types.is_interval(values.type):
        return to_durations(name, values)
    series = pl.Series(name, values)
    return _without_infinities(series) if series.dtype in (pl.Date, pl.Datetime) else series


def to_durations(name: str, values: pa.Array) -> pl.Series:
    parts = np.frombuffer(values.buffers()[1], _INTERVAL, len(values), values.offset * _INTERVAL.itemsize)
    missing = values.is_null().to_numpy(zero_copy_only=False)
    if parts["months"][~missing].any():
        raise InputError(
            f"`{name}` holds an INTERVAL with months or years, whose length in days is not fixed. "
            "Give days, or dates with `origin`."
        )
    microseconds = parts["days"].astype(np.int64) * _MICROSECONDS_PER_DAY + parts["nanoseconds"] // 1_000
    return pl.Series(name, microseconds).set(pl.Series(missing), None).cast(pl.Duration("us"))


def _without_infinities(dates: pl.Series) -> pl.Series:
    ticks = dates.to_physical()
    infinite = (ticks.abs() == (2**31 - 1 if dates.dtype == pl.Date else 2**63 - 1)).fill_null(False)
    if not infinite.any():
        return dates
    if (ticks.filter(infinite).sign() != _OPEN_SIDE.get(dates.name, 0)).any():
        raise InputError(f"`{dates.name}` holds an infinite date that is no open end of an interval.")
    return ticks.set(infinite, None).cast(dates.dtype)


def to_option(value: Any) -> Any:
    """DuckDB reads 0.95 as a DECIMAL."""
    if isinstance(value, list):
        return [to_option(item) for item in value]
    if isinstance(value, Decimal):
        return int(value) if value.as_tuple().exponent == 0 else float(value)
    return value
