"""The Spark door: any analysis over a cluster, a batch of whole studies to each call."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import polars as pl

from icpolars.core.analysis import Arguments
from icpolars.core.arguments import Kind, check_argument, whole_from
from icpolars.core.columns import as_list, find_name, get_columns, unnamed
from icpolars.core.errors import InputError, NoRowsError, import_extra, suggest, warn
from icpolars.core.frames import as_polars
from icpolars.core.groups import cast_intact
from icpolars.core.invalid import in_parts
from icpolars.doors.offers import offers
from icpolars.doors.polars.lazy import needed_names

__all__ = ["apply", "create"]

_BATCH, _ORDER = "batch", "place"
_LEVELS = "levels"  # Spark has no type for ordered categories, so a column's metadata holds their order.
_Batches = Annotated[int, whole_from(1, 1_000_000)]
_Levels = Annotated[
    Mapping[str, Sequence[str]],
    Kind(
        "a dict of lists of distinct labels, such as {'arm': ['Placebo', 'Drug']}",
        lambda given: isinstance(given, Mapping) and all(map(_are_levels, given.values())),
    ),
]


def create(session: Any, table: Any) -> Any:
    """A Spark DataFrame that remembers the order of each column's categories, which Spark itself would drop.

    Args:
        session: A `pyspark.sql.SparkSession`.
        table: Any table that `ic.on` takes.
    """
    frame = as_polars(table, "table").lazy().collect()
    try:  # Spark has no unsigned integers.
        frame = frame.with_columns(pl.selectors.unsigned_integer().cast(pl.Int64))
    except pl.exceptions.InvalidOperationError:
        raise InputError("`table` has an unsigned integer too large for Spark. Cast it to text.") from None
    return _named(session.createDataFrame(_numbered(frame)).drop(_ORDER), frame.schema)


def apply(
    frame: Any,
    analysis: str,
    *,
    batches: int | None = None,
    levels: Mapping[str, Sequence[str]] | None = None,
    **arguments: Any,
) -> Any:
    """Run an analysis on a Spark DataFrame. The result is the table that Polars gives, as a Spark DataFrame.

    Args:
        frame: A `pyspark.sql.DataFrame`. Each executor needs icpolars installed.
        analysis: A name such as `"logrank"`. A model's name gives its coefficients, and a name such as
            `"cox_summary"` another of its tables.
        batches: The number of batches among which the studies are shared. Each must fit in an executor's
            memory. By default, `spark.sql.shuffle.partitions`.
        levels: The order of the labels in columns of text, such as `{"arm": ["Placebo", "Drug"]}`. A frame
            from `create` has its own. Other text is in alphabetical order.
        **arguments: The analysis's own, with `over` to name the studies. Columns are given by name.
    """
    sql = import_extra("pyspark.sql", "spark", "`ic.spark`")
    types = import_extra("pyspark.sql.pandas.types", "spark", "`ic.spark`")
    functions = import_extra("pyspark.sql.functions", "spark", "`ic.spark`")
    if not isinstance(frame, sql.DataFrame):
        raise InputError(f"`ic.spark.apply` takes a Spark DataFrame, not a {type(frame).__name__}.")
    if analysis not in offers():
        raise InputError(f"There is no analysis {analysis!r}.{suggest(analysis, offers())}")
    check_argument("batches", batches, _Batches | None)
    check_argument("levels", levels, _Levels | None)
    offer = offers()[analysis]
    bound = _bound_by_name(analysis, arguments)

    untyped = pl.Schema(dict.fromkeys(frame.columns, pl.Null))
    names = untyped.names() if offer.rows == "input" else needed_names(offer.declared, untyped, bound)
    given = {find_name(name, frame.columns, "levels"): order for name, order in (levels or {}).items()}
    used = pl.Schema({name: _dtype(frame.schema, name, given.get(name)) for name in names})
    schema = offer.schema(used.to_frame(), bound)
    # Spark reads a dot in a name as a path, so on the cluster the columns are numbered.
    result = _numbered(schema.to_frame())
    spark_schema = types.from_arrow_schema(result.schema, prefer_timestamp_ntz=True)
    arrow_schema = types.to_arrow_schema(spark_schema, timezone="UTC")

    def run(batch: Any) -> Any:
        rows = _in_order(pl.DataFrame(batch.drop_columns(_BATCH).rename_columns(names)), used)
        return _numbered(_run_batch(analysis, rows, bound, schema)).cast(arrow_schema)

    numbered = frame.toDF(*(f"c{place}" for place in range(len(frame.columns))))
    numbers = {name: f"c{frame.columns.index(name)}" for name in names}
    over = get_columns(used.to_frame(), over=bound["over"]).schema
    count = batches or int(frame.sparkSession.conf.get("spark.sql.shuffle.partitions"))
    batch = functions.pmod(functions.xxhash64(*(numbers[key] for key in over)), functions.lit(count))
    rows = numbered.select(*numbers.values(), batch.alias(_BATCH))
    tables = rows.groupBy(_BATCH).applyInArrow(run, spark_schema)
    if offer.rows != "input":
        keys = [
            functions.array_position(functions.lit(dtype.categories.to_list()), functions.col(key))
            if isinstance(dtype, pl.Enum)
            else functions.col(key)
            for key, dtype in zip(result.column_names, over.dtypes(), strict=False)
        ]
        # A sort samples its input first. The shuffle in between keeps that from running the analysis twice.
        tables = tables.repartition(count).orderBy(*(key.asc_nulls_last() for key in keys), _ORDER)
    return _named(tables.drop(_ORDER), schema)


def _are_levels(labels: Any) -> bool:
    are_text = isinstance(labels, list | tuple) and all(isinstance(label, str) for label in labels)
    return are_text and len(set(labels)) == len(labels)


def _dtype(schema: Any, name: str, order: Sequence[str] | None) -> pl.DataType:
    """What a column of a Spark schema is in Polars."""
    from pyspark.sql.pandas.types import to_arrow_schema

    if schema.names.count(name) > 1:
        raise InputError(f"The frame has several columns named {name!r}. Rename or drop all but one.")
    field = schema[name]
    try:
        dtype = pl.DataFrame(to_arrow_schema(type(schema)([field]), timezone="UTC").empty_table()).dtypes[0]
    except (TypeError, NotImplementedError, pl.exceptions.PolarsError) as error:
        raise InputError(
            f"Polars cannot hold the column {name!r}, of type {field.dataType}. Cast or drop it."
        ) from error
    if order is not None and dtype != pl.String:
        raise InputError(f"`levels` is for text, but the column {name!r} is {dtype}. Cast it to a string.")
    order = field.metadata.get(_LEVELS) if order is None else order
    return pl.Enum(order) if dtype == pl.String and _are_levels(order) else dtype


def _in_order(rows: pl.DataFrame, schema: pl.Schema) -> pl.DataFrame:
    columns = rows.to_dict()
    for name, dtype in schema.items():
        if isinstance(dtype, pl.Enum):
            columns[name], intact = cast_intact(unnamed(rows[name]), dtype)
            for row in intact.not_().arg_true().head(1):
                raise InputError(
                    f"The column {name!r} has {rows[name][row]!r}, which is not among its `levels`."
                )
    return pl.DataFrame(columns)


def _named(numbered: Any, schema: pl.Schema) -> Any:
    """A Spark frame of numbered columns under the names of `schema`, and with its orders of levels."""
    for place, dtype in enumerate(schema.dtypes()):
        if isinstance(dtype, pl.Enum):
            numbered = numbered.withMetadata(f"c{place}", {_LEVELS: dtype.categories.to_list()})
    return numbered.toDF(*schema)


def _bound_by_name(analysis: str, arguments: Arguments) -> Arguments:
    declared = offers()[analysis].declared
    bound = declared.bind(**arguments)
    if not as_list(bound["over"]):
        raise InputError("`ic.spark.apply` shares studies among executors, so it needs `over=`.")
    for name in declared.column_arguments:
        given = bound[name] if isinstance(bound[name], list | tuple) else [bound[name]]
        if any(isinstance(column, pl.Expr) for column in given):
            raise InputError(
                f"`{name}` must be given by name on Spark, where an expression would see one batch at a "
                "time. Make the column first, with `withColumn`."
            )
    return bound


def _run_batch(analysis: str, batch: pl.DataFrame, arguments: Arguments, schema: pl.Schema) -> pl.DataFrame:
    with in_parts() as parts:
        parts.keys = get_columns(batch, over=arguments["over"]).get_columns()
        try:
            table, notes = offers()[analysis].compute(batch, arguments)
        except NoRowsError:
            return schema.to_frame()
    if notes:
        warn(f"`{analysis}`: some studies have a note. " + " ".join(notes[:3]))
    return table


def _numbered(table: pl.DataFrame) -> Any:
    """An Arrow table with numbered columns, and last the place of each row."""
    columns = {
        f"c{place}": column.cast(pl.String) if column.dtype in (pl.Enum, pl.Categorical) else column
        for place, column in enumerate(table)
    }
    columns[_ORDER] = pl.int_range(table.height, eager=True)
    return pl.DataFrame(columns).to_arrow(compat_level=pl.CompatLevel.oldest())
