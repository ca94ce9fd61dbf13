"""Arrow's columns as Polars', where Polars alone would lose an order or refuse a type."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from icpolars.core.errors import InputError

_MICROSECONDS_PER_DAY = 86_400_000_000
_INTERVAL = np.dtype([("months", "<i4"), ("days", "<i4"), ("nanoseconds", "<i8")])
# The arguments for which DuckDB's 'infinity' (1) or '-infinity' (-1) is an open end.
OPEN_SIDE = dict.fromkeys(("left", "start_left", "left_2", "entry"), -1) | dict.fromkeys(
    ("right", "start_right", "right_2", "time_2", "horizon", "death", "cutoff"), 1
)


def from_arrow(name: str, values: Any, *, ordered: bool = False) -> pl.Series:
    """An array or a chunked one. With `ordered`, any dictionary gives its levels' order, as DuckDB's do."""
    kind = values.type
    if pa.types.is_dictionary(kind) and (ordered or kind.ordered):
        values = _in_one_piece(values)
        return as_levels(name, values.dictionary.to_pylist(), pl.Series(values.indices))
    if pa.types.is_interval(kind):
        return _durations(name, _in_one_piece(values))
    if isinstance(kind, pa.BaseExtensionType):
        return pl.Series(name, _unwrapped(_in_one_piece(values)))
    plain = _plain_type(kind)
    return pl.Series(name, values if plain == kind else values.cast(plain))


def as_levels(name: str, levels: list[Any], codes: pl.Series) -> pl.Series:
    """An Enum of `levels`, as text and in their order, for `codes` that count from 0 or are null."""
    labels = pl.Series([None if level is None else str(level) for level in levels], dtype=pl.String)
    return labels.cast(pl.Enum(labels.drop_nulls().unique(maintain_order=True))).gather(codes).alias(name)


def without_infinities(dates: pl.Series, open_side: int | None) -> pl.Series:
    """Null for DuckDB's infinite dates. They must lie on `open_side`, if that is known."""
    if dates.dtype not in (pl.Date, pl.Datetime):
        return dates
    ticks = dates.alias("").to_physical()
    infinite = (ticks.abs() == (2**31 - 1 if dates.dtype == pl.Date else 2**63 - 1)).fill_null(False)
    if not infinite.any():
        return dates
    if open_side is not None and (ticks.filter(infinite).sign() != open_side).any():
        raise InputError(f"`{dates.name}` holds an infinite date that is no open end of an interval.")
    return ticks.set(infinite, None).cast(dates.dtype).alias(dates.name)


def has_months(intervals: Any) -> bool:
    """Whether any of Arrow's intervals has months or years, whose length in days is not fixed."""
    intervals = _in_one_piece(intervals)
    return bool(_parts(intervals)["months"][intervals.is_valid().to_numpy(zero_copy_only=False)].any())


def _in_one_piece(values: Any) -> Any:
    return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values


def _parts(intervals: Any) -> Any:
    stored = intervals.buffers()[1] or b""
    return np.frombuffer(stored, _INTERVAL, len(intervals), intervals.offset * _INTERVAL.itemsize)


def _durations(name: str, intervals: Any) -> pl.Series:
    if has_months(intervals):
        raise InputError(
            f"`{name}` holds an INTERVAL with months or years, whose length in days is not fixed. "
            "Give days, or dates with `origin`."
        )
    parts = _parts(intervals)
    microseconds = parts["days"].astype(np.int64) * _MICROSECONDS_PER_DAY + parts["nanoseconds"] // 1_000
    return (
        pl.Series(microseconds).set(pl.Series(intervals.is_null()), None).cast(pl.Duration("us")).alias(name)
    )


def _unwrapped(values: Any) -> Any:
    """The extension types of DuckDB's `arrow_lossless_conversion`, as they come without that setting."""
    if isinstance(values.type, pa.Bool8Type):
        return values.storage.cast(pa.bool_())
    if isinstance(values.type, pa.UuidType):
        digits = pl.Series(values.storage).bin.encode("hex")
        return digits.str.replace("(.{8})(.{4})(.{4})(.{4})", "${1}-${2}-${3}-${4}-")
    if getattr(values.type, "type_name", None) in ("hugeint", "uhugeint"):
        return values.storage.view(pa.decimal128(38, 0))
    return values.storage


def _plain_type(kind: Any) -> Any:
    """`kind` without the Booleans and time zones, at any depth, that Polars does not know."""
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_plain_type(field.type)) for field in kind])
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        inner = _plain_type(kind.value_type)
        return kind if inner == kind.value_type else pa.large_list(inner)
    if pa.types.is_timestamp(kind) and kind.tz is not None and not _is_known_zone(kind.tz):
        return pa.timestamp(kind.unit, "UTC")
    return pa.bool_() if isinstance(kind, pa.Bool8Type) else kind


def _is_known_zone(zone: str) -> bool:
    """DuckDB also knows such names as PST. The instants are the same under any zone."""
    try:
        pl.Series([0], dtype=pl.Datetime("us", "UTC")).dt.convert_time_zone(zone)
    except pl.exceptions.PolarsError:
        return False
    return True
