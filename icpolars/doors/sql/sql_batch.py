"""Answer one batch of SQL groups with one call of the analysis, in which each group is a study."""

from __future__ import annotations

from contextlib import suppress
from inspect import Parameter
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from icpolars.core.arguments import COLUMN, FORMULA
from icpolars.core.arrays import offsets_from
from icpolars.core.errors import IcError, IcWarning, InputError, NoRowsError, warn
from icpolars.core.invalid import in_parts
from icpolars.doors.sql.collation import COLLATIONS, collated, ignored_by
from icpolars.doors.sql.sql_function import PLACE, SqlFunction
from icpolars.doors.sql.sql_values import to_option, to_series

_GROUP = "SQL group"


def answer(function: SqlFunction, rows: pa.ChunkedArray, options: pa.ChunkedArray) -> pa.Array:
    """For each group's list of `rows` and struct of `options`: its result, or an error's message."""
    arrow_type = pl.Series(dtype=function.dtype).to_arrow(compat_level=pl.CompatLevel.oldest()).type
    value, error = pa.nulls(len(rows), arrow_type["value"].type), None
    try:
        with in_parts():
            tables = _computed(function, rows.combine_chunks(), options.combine_chunks())
        if tables:
            value = _nested(function, pl.concat(tables).sort(_GROUP, maintain_order=True), len(rows))
    except IcError as trouble:
        error = f"{function.name}: {trouble}".replace("on_invalid='drop'", "on_invalid := 'drop'")
    return pa.StructArray.from_arrays(
        [value, pa.repeat(pa.scalar(error, pa.string()), len(rows))], ["value", "error"]
    )


def _computed(function: SqlFunction, rows: pa.Array, options: pa.Array) -> list[pl.DataFrame]:
    """A table for each distinct set of options. They differ only when one depends on the group's key."""
    groups_with: dict[str, list[int]] = {}
    if options.slice(1).equals(options.slice(0, len(options) - 1)):
        groups_with[""] = list(range(len(rows)))
    else:
        for group, chosen in enumerate(options.to_pylist()):
            groups_with.setdefault(repr(chosen), []).append(group)
    tables = []
    for groups in groups_with.values():
        own = rows if len(groups) == len(rows) else rows.take(groups)
        # As for any aggregate, a group with no rows gives NULL.
        with suppress(NoRowsError):
            tables.append(_table(function, own, np.array(groups, np.int32), options[groups[0]]))
    return tables


def _table(
    function: SqlFunction, rows: pa.Array, groups: np.ndarray, options: pa.StructScalar
) -> pl.DataFrame:
    sizes = rows.value_lengths().fill_null(0).to_numpy()
    if not sizes.any():
        raise NoRowsError
    stored = {_GROUP: pl.Series(np.repeat(groups, sizes))}
    if function.offer.rows == "input":
        stored[PLACE] = pl.Series(np.arange(sizes.sum()) - np.repeat(offsets_from(sizes)[:-1], sizes) + 1)
    arguments = {name: to_option(value) for name, value in options.items()}
    arguments |= _column_arguments(function, rows.flatten(), stored)
    offer = function.offer
    table, notes = offer.compute(pl.DataFrame(stored), offer.declared.bind(over=_GROUP, **arguments))
    if notes:
        # Even where warnings are errors, one study without an answer must not stop the query.
        with suppress(IcWarning):
            warn(f"{function.name}: some groups have a note. " + " ".join(notes[:3]))
    absent = [pl.lit(None, dtype).alias(name) for name, dtype in function.fields.items() if name not in table]
    return table.with_columns(absent)[[_GROUP, *function.fields]]


def _column_arguments(function: SqlFunction, rows: pa.Array, stored: dict[str, pl.Series]) -> dict[str, Any]:
    """Add each column that the call gives to `stored`, and return the arguments that name them."""

    collations = rows.field(COLLATIONS)[0].as_py() if function.labels else None

    def store(name: str, values: pa.Array, argument: str, field: int = 0) -> str | pl.Expr:
        key = name if name not in stored else f"{name} {len(stored)}"
        stored[key] = to_series(name, values)
        if argument in function.labels:
            ignored = ignored_by(collations, function.labels.index(argument), field)
            stored[key] = collated(stored[key], stored[_GROUP], ignored)
        return name if key == name else pl.col(key).alias(name)

    arguments: dict[str, Any] = {}
    for name in function.columns:
        values, kind = rows.field(name), function.offer.declared.column_arguments[name]
        if pa.types.is_null(values.type) and function.parameters[name] is not Parameter.empty:
            continue
        if pa.types.is_struct(values.type) and kind is not COLUMN:
            named = zip(values.type, values.flatten(), strict=True)
            arguments[name] = [
                store(field.name, column, name, place) for place, (field, column) in enumerate(named, 1)
            ]
        elif kind is FORMULA and pa.types.is_null(values.type):
            arguments[name] = []
        elif kind is FORMULA:
            raise InputError(f"`{name}` must be a struct of covariates, such as {{'arm': arm, 'age': age}}.")
        else:
            arguments[name] = store(name, values, name)
    return arguments


def _nested(function: SqlFunction, table: pl.DataFrame, groups: int) -> pa.Array:
    """The table's rows as a struct, or a list of structs, for each group."""
    sizes = np.bincount(table[_GROUP].to_numpy(), minlength=groups)
    offsets = offsets_from(sizes)
    structs = table.drop(_GROUP).to_struct().rechunk().to_arrow(compat_level=pl.CompatLevel.oldest())
    if function.offer.rows != "one":
        return pa.LargeListArray.from_arrays(offsets, structs, mask=pa.array(sizes == 0))
    if sizes.max() > 1:
        key = function.offer.keys[-1]
        raise InputError(f"A group holds more than one `{key}`. Add the {key} to GROUP BY.")
    return structs.take(pa.array(offsets[:-1], mask=sizes == 0))
