"""A DuckDB result as values to print or to write. What Python cannot hold becomes DuckDB's own text."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import polars as pl

from icpolars.core.errors import InputError
from icpolars.doors.sql.quoting import literal, quoted

_WHOLE = {f"{sign}{size}" for sign in ("", "u") for size in ("tinyint", "smallint", "integer", "bigint")}
_HUGE = {"hugeint", "uhugeint"}
_PLAIN = {"boolean", "float", "double", "decimal", "varchar", "enum", "null", *_WHOLE}
_CALENDAR = {"date", "timestamp", "timestamp_s", "timestamp_ms", "timestamp_ns", "timestamp with time zone"}
_CLOCK = {"time", "time_ns"}
# How DuckDB spells the values of those types that Polars has no room for; and those that Python has none for.
_BEYOND_POLARS = r"\d (month|year)|24:00:00|\d{39}|\d{9} days"
_BEYOND_PYTHON = rf"{_BEYOND_POLARS}|infinity|\(BC\)|\d{{5}}-\d\d-"
_AS_THEY_ARE = dict.fromkeys(_PLAIN)


def is_number(kind: Any) -> bool:
    return kind.id in {"float", "double", "decimal", "bignum", *_WHOLE, *_HUGE}


def to_print(relation: Any) -> Any:
    """An Arrow table of numbers, Booleans and text, alone or in lists and structs."""
    columns = [_cast(place, kind, _AS_THEY_ARE) for place, kind in enumerate(relation.types, 1)]
    return _fetch(relation, columns).rename_columns(relation.columns)


def to_write(relation: Any, *, parquet: bool) -> pl.DataFrame:
    """The result with its types. A column with a value that the file cannot hold is text throughout."""
    from icpolars.core.arrow import from_arrow

    names = relation.columns
    if len(set(names)) < len(names):
        raise InputError(
            f"--output needs distinct column names, and the query gives {names}. Rename with AS."
        )
    kept = (
        _AS_THEY_ARE | dict.fromkeys({"blob", *_CALENDAR, *_CLOCK}) | dict.fromkeys(_HUGE, "DECIMAL(38, 0)")
    )
    beyond = literal(_BEYOND_POLARS if parquet else _BEYOND_PYTHON)
    columns = []
    for place, kind in enumerate(relation.types, 1):
        typed = (
            f"#{place}"
            if kind.id == "interval" or (parquet and kind.id == "map")
            else _cast(place, kind, kept)
        )
        text = _cast(place, kind, _AS_THEY_ARE | {"blob": None})
        doubtful = typed != text and kind.id != "map"
        columns += (
            [typed, text, f"regexp_matches(#{place}::VARCHAR, {beyond})"]
            if doubtful
            else [typed, "0", "false"]
        )
    table = _fetch(relation, columns).columns
    chosen = (
        text if from_arrow("", beyond).any() else typed
        for typed, text, beyond in zip(table[::3], table[1::3], table[2::3], strict=True)
    )
    return pl.DataFrame(
        {name: from_arrow(name, values, ordered=True) for name, values in zip(names, chosen, strict=True)}
    )


def _fetch(relation: Any, columns: list[str]) -> Any:
    return relation.project(", ".join(columns)).to_arrow_table()


def _cast(place: int, kind: Any, kept: Mapping[str, str | None]) -> str:
    target = _target(kind, kept)
    return f"#{place}" if target is None else f"TRY_CAST(#{place} AS {target})"


def _target(kind: Any, kept: Mapping[str, str | None]) -> str | None:
    """`kind` with each type in it replaced as in `kept`, or else by VARCHAR. None if that changes nothing."""
    if kind.id in ("list", "array"):
        inner = _target(kind.children[0][1], kept)
        return inner and f"{inner}[]"
    if kind.id == "struct" and kind.children:
        fields = [(name, child, _target(child, kept)) for name, child in kind.children]
        if not any(target for _, _, target in fields):
            return None
        return f"STRUCT({', '.join(f'{quoted(name)} {target or child}' for name, child, target in fields)})"
    return kept.get(kind.id, "VARCHAR")
