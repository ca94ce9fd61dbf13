"""DuckDB's values as Polars columns and Python options."""

from __future__ import annotations

from decimal import Decimal
from typing import Any

import polars as pl
import pyarrow as pa

from icpolars.core.arrow import OPEN_SIDE, from_arrow, without_infinities
from icpolars.core.errors import InputError


def to_series(name: str, values: pa.Array) -> pl.Series:
    try:
        series = from_arrow(name, values, ordered=True)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        raise InputError(
            f"`{name}` has a type that no analysis takes. Cast it to a number or to text."
        ) from None
    return without_infinities(series, OPEN_SIDE.get(name, 0))


def to_option(value: Any) -> Any:
    """An Arrow scalar. DuckDB reads 0.95 as a DECIMAL."""
    if not value.is_valid:
        return None
    if isinstance(value, pa.ListScalar):
        return [to_option(item) for item in value.values]
    if isinstance(value.type, pa.BaseExtensionType):
        plain = from_arrow("", pa.ExtensionArray.from_storage(value.type, pa.repeat(value.value, 1))).item()
    else:
        plain = value.as_py()
    if isinstance(plain, Decimal):
        return int(plain) if plain.as_tuple().exponent == 0 else float(plain)
    return plain
