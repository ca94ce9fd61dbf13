"""Other libraries' tables as Polars frames. No library is loaded unless the user has loaded it."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Sequence
from typing import Any

import polars as pl

from icpolars.core.errors import InputError

# DuckDB's types that are neither numbers nor times, and that Arrow hands over as bytes or not at all.
_AS_TEXT = {"bit", "union", "variant", "geometry", "time with time zone"}


def as_polars(table: Any, argument: str = "frame") -> pl.DataFrame | pl.LazyFrame:
    """A Polars frame as it is, or a pandas frame, a DuckDB relation or an Arrow table as a DataFrame.

    Categories keep their order, as Enums. `argument` is the name that an error blames.
    """
    if isinstance(table, pl.DataFrame | pl.LazyFrame):
        return table
    if _is_a(table, "pandas", "DataFrame"):
        return _from_pandas(table)
    if _is_a(table, "duckdb", "DuckDBPyRelation"):
        return _from_relation(table)
    if _is_a(table, "pyspark.sql", "DataFrame"):
        raise InputError(f"`{argument}` is a Spark DataFrame. Use `ic.spark.apply`, or its `.toArrow()`.")
    if hasattr(table, "__arrow_c_stream__") and not (
        isinstance(table, pl.Series)
        or _is_a(table, "pandas", "Series")
        or _is_a(table, "pyarrow", "ChunkedArray")
    ):
        import pyarrow as pa

        return from_arrow_table(pa.table(table))
    hint = " `ic.read` reads a file." if isinstance(table, str) or hasattr(table, "__fspath__") else ""
    raise InputError(
        f"`{argument}` must be a Polars or pandas frame, an Arrow table or a DuckDB relation, "
        f"not a {type(table).__name__}.{hint}"
    )


def from_arrow_table(table: Any, *, ordered: bool = False) -> pl.DataFrame:
    """A `pyarrow.Table`. `ordered` is as in `from_arrow`."""
    from icpolars.core.arrow import OPEN_SIDE, from_arrow, without_infinities

    _refuse_namesakes(table.column_names)
    columns = {}
    for name, values in zip(table.column_names, table.columns, strict=True):
        try:
            column = from_arrow(name, values, ordered=ordered)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise InputError(
                f"Polars cannot hold the column {name!r}, of type {values.type}. Drop it."
            ) from error
        columns[name] = without_infinities(column, OPEN_SIDE.get(name))
    return pl.DataFrame(columns)


def _is_a(value: Any, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _refuse_namesakes(names: Sequence[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"The table has {count} columns named {name!r}. Rename or drop all but one.")


def _from_pandas(frame: Any) -> pl.DataFrame:
    """An index counts as columns where it has names."""
    index = [
        (name, frame.index.get_level_values(level).to_series())
        for level, name in enumerate(frame.index.names)
        if name is not None and name not in frame.columns
    ]
    named = [(str(name), column) for name, column in [*index, *frame.items()]]
    _refuse_namesakes([name for name, _ in named])
    return pl.DataFrame({name: _from_series(name, column) for name, column in named})


def _from_series(name: str, column: Any) -> pl.Series:
    import pyarrow as pa

    from icpolars.core.arrow import as_levels, from_arrow

    if column.dtype == "category":
        codes = pl.Series(column.cat.codes.to_numpy())
        return as_levels(name, list(column.cat.categories), codes.set(codes < 0, None))
    if hasattr(column.array, "to_dense"):
        column = column.sparse.to_dense()
    try:
        values = pa.array(column, from_pandas=True)
        if not getattr(values.type, "extension_name", "").startswith("pandas."):
            return from_arrow(name, values)
    except (pa.ArrowException, OverflowError, TypeError):
        pass
    # Periods, ranges and columns of mixed types. As text, numbers and dates are still read as times.
    return pl.Series(
        name, pa.array(column.astype(str).to_numpy(object), pa.string(), mask=column.isna().to_numpy())
    )


def _from_relation(relation: Any) -> pl.DataFrame:
    import duckdb
    import pyarrow as pa

    from icpolars.core.arrow import has_months

    _refuse_namesakes(relation.columns)
    casts = {"bignum": "::DOUBLE"} | dict.fromkeys(_AS_TEXT, "::VARCHAR")
    try:
        chosen = (f"#{place}{casts.get(kind.id, '')}" for place, kind in enumerate(relation.types, 1))
        table = relation.project(", ".join(chosen)).to_arrow_table().rename_columns(relation.columns)
    except duckdb.Error as error:
        raise InputError(f"The DuckDB relation failed: {error}") from error
    for place, values in enumerate(table.columns):
        # Such a column may never be used. If it is, the analysis names its rows as no times.
        if pa.types.is_interval(values.type) and has_months(values):
            shown = (one and f"{one.months} months {one.days} days" for one in values.to_pylist())
            table = table.set_column(place, table.column_names[place], pa.array(shown, pa.string()))
    return from_arrow_table(table, ordered=True)
