"""The Spark door: any analysis over a cluster, a batch of whole studies to each call."""

from __future__ import annotations

from typing import Any

import polars as pl

from icpolars.core.analysis import Arguments
from icpolars.core.arguments import Count, check_argument
from icpolars.core.columns import as_list, get_columns
from icpolars.core.errors import InputError, NoRowsError, import_extra, suggest, warn
from icpolars.core.invalid import in_parts
from icpolars.doors.offers import offers
from icpolars.doors.polars.lazy import needed_names

__all__ = ["apply"]

_BATCH, _ORDER = "batch", "place"


def apply(frame: Any, analysis: str, *, batches: int | None = None, **arguments: Any) -> Any:
    """Run an analysis on a Spark DataFrame. The result is the table that Polars gives, as a Spark DataFrame.

    Args:
        frame: A `pyspark.sql.DataFrame`. Each executor needs icpolars installed.
        analysis: A name such as `"logrank"`. A model's name gives its coefficients, and a name such as
            `"cox_summary"` another of its tables.
        batches: The number of batches among which the studies are shared. Each must fit in an executor's
            memory. By default, `spark.sql.shuffle.partitions`.
        **arguments: The analysis's own, with `over` to name the studies. Columns are given by name.
    """
    sql = import_extra("pyspark.sql", "spark", "`ic.spark`")
    types = import_extra("pyspark.sql.pandas.types", "spark", "`ic.spark`")
    functions = import_extra("pyspark.sql.functions", "spark", "`ic.spark`")
    if not isinstance(frame, sql.DataFrame):
        raise InputError(f"`ic.spark.apply` takes a Spark DataFrame, not a {type(frame).__name__}.")
    if analysis not in offers():
        raise InputError(f"There is no analysis {analysis!r}.{suggest(analysis, offers())}")
    check_argument("batches", batches, Count | None)
    offer = offers()[analysis]
    bound = _bound_by_name(analysis, arguments)

    empty = pl.DataFrame(types.to_arrow_schema(frame.schema, timezone="UTC").empty_table())
    schema = offer.schema(empty, bound)
    names = empty.columns if offer.rows == "input" else needed_names(offer.declared, empty.schema, bound)
    # Spark reads a dot in a name as a path, so on the cluster the columns are numbered.
    result = _numbered(schema.to_frame())
    spark_schema = types.from_arrow_schema(result.schema, prefer_timestamp_ntz=True)
    arrow_schema = types.to_arrow_schema(spark_schema, timezone="UTC")

    def run(batch: Any) -> Any:
        rows = pl.DataFrame(batch.drop_columns(_BATCH).rename_columns(names))
        return _numbered(_run_batch(analysis, rows, bound, schema)).cast(arrow_schema)

    numbers = {name: f"c{place}" for place, name in enumerate(empty.columns)}
    over = get_columns(empty, over=bound["over"]).columns
    count = batches or int(frame.sparkSession.conf.get("spark.sql.shuffle.partitions"))
    batch = functions.pmod(functions.xxhash64(*(numbers[key] for key in over)), functions.lit(count))
    rows = frame.toDF(*numbers.values()).select(*(numbers[name] for name in names), batch.alias(_BATCH))
    tables = rows.groupBy(_BATCH).applyInArrow(run, spark_schema)
    if offer.rows != "input":
        keys = [functions.asc_nulls_last(key) for key in result.column_names[: len(over)]]
        # A sort samples its input first. The shuffle in between keeps that from running the analysis twice.
        tables = tables.repartition(count).orderBy(*keys, _ORDER)
    return tables.drop(_ORDER).toDF(*schema)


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
    columns = {f"c{place}": column for place, column in enumerate(table)}
    columns[_ORDER] = pl.int_range(table.height, eager=True)
    return pl.DataFrame(columns).to_arrow(compat_level=pl.CompatLevel.oldest())
