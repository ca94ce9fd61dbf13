"""The LazyFrame door: read only the columns and the studies that are needed, and only at `collect`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any, TypeVar

import polars as pl
from polars.io.plugins import register_io_source

from icpolars.core.analysis import Analysis, Arguments, Declared
from icpolars.core.arguments import COLUMN, FORMULA
from icpolars.core.columns import as_list, get_columns, plain_name
from icpolars.core.errors import NoRowsError
from icpolars.core.invalid import in_parts
from icpolars.core.progress import Progress, showing_progress
from icpolars.doors.polars.batches import whole_studies

_Result = TypeVar("_Result")


def needed_names(declared: Declared[..., Any], schema: pl.Schema, arguments: Arguments) -> list[str]:
    """The columns that a call reads, in the frame's order. A misspelt one raises."""
    empty, names = schema.to_frame(), set[str]()
    for argument, columns in given_columns(declared, arguments).items():
        if declared.column_arguments[argument] is FORMULA and isinstance(arguments[argument], str):
            # Parsing would load formulaic. A column that the text does not hold is surely not needed.
            text = plain_name(arguments[argument])
            names.update(name for name in schema if plain_name(name) in text or "." in arguments[argument])
            continue
        for column in columns:
            found = get_columns(empty, **{argument: column}).columns
            if isinstance(column, str):
                names.update(found)
            else:
                names.update(schema if column.meta.has_multiple_outputs() else column.meta.root_names())
    return [name for name in schema if name in names] or schema.names()[:1]


def collect_needed(declared: Declared[..., Any], source: pl.LazyFrame, arguments: Arguments) -> pl.DataFrame:
    return _narrowed(declared, source, arguments).collect()


def run_lazily(declared: Analysis[...], source: pl.LazyFrame, arguments: Arguments) -> pl.LazyFrame:
    """A LazyFrame of the result. Wrong names raise now; wrong rows raise at `collect`."""
    empty = source.collect_schema().to_frame()
    schema = declared.schema(empty, arguments)
    needed_names(declared, empty.schema, arguments)

    def produce(
        columns: list[str] | None, predicate: pl.Expr | None, rows: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        if declared.rows == "input":
            table = declared.run(source.collect(), arguments)
        elif not as_list(arguments["over"]):
            table = declared.run(collect_needed(declared, source, arguments), arguments)
        else:
            # A row limit counts rows before the filter, so no study may then be skipped.
            computed = _by_study(declared, source, arguments, predicate if rows is None else None)
            table = schema.to_frame() if computed is None else declared.finish(computed, empty, arguments)
        table = table if rows is None else table.head(rows)
        table = table if predicate is None else table.filter(predicate)
        yield table if columns is None else table[columns]

    return register_io_source(produce, schema=schema, is_pure=True, explain_name=f"ic.{declared.name}")


def given_columns(declared: Declared[..., Any], arguments: Arguments) -> dict[str, list[str | pl.Expr]]:
    return {
        argument: as_list(arguments[argument])
        for argument in declared.column_arguments
        if isinstance(arguments[argument], str | pl.Expr | list | tuple)
    }


def _narrowed(declared: Declared[..., Any], source: pl.LazyFrame, arguments: Arguments) -> pl.LazyFrame:
    schema = source.collect_schema()
    return source.select(pl.nth([*map(schema.names().index, needed_names(declared, schema, arguments))]))


def evaluated(
    declared: Declared[..., Any], source: pl.LazyFrame, arguments: Arguments
) -> tuple[pl.LazyFrame, Arguments]:
    """Move expressions into the query, since one such as `x > x.median()` must see the whole table."""
    empty, arguments = source.collect_schema().to_frame(), dict(arguments)
    added: dict[str, pl.Expr] = {}
    for argument, columns in given_columns(declared, arguments).items():
        if all(isinstance(column, str) for column in columns):
            continue
        plain: list[str | pl.Expr] = []
        for column in columns:
            if isinstance(column, str):
                plain.append(column)
                continue
            for place, name in enumerate(empty.select(column).columns):
                stored = f"\0{len(added)}"
                added[stored] = (
                    pl.struct(column).struct[place] if column.meta.has_multiple_outputs() else column
                )
                plain.append(pl.col(stored).alias(name))
        arguments[argument] = plain[0] if declared.column_arguments[argument] is COLUMN else plain
    return source.with_columns(**added), arguments


def stored_keys(arguments: Arguments, shown: list[str]) -> list[str]:
    """The columns that hold the `over` keys, for `evaluated` arguments. `shown` has their result names."""
    pairs = zip(as_list(arguments["over"]), shown, strict=True)
    return [name if isinstance(key, str) else key.meta.root_names()[0] for key, name in pairs]


def _conjuncts(predicate: pl.Expr) -> list[pl.Expr]:
    operands = predicate.meta.pop()
    if len(operands) == 2 and any(predicate.meta.eq(a & b) for a, b in (operands, operands[::-1])):
        return [*_conjuncts(operands[0]), *_conjuncts(operands[1])]
    return [predicate]


def _by_study(
    declared: Analysis[...], source: pl.LazyFrame, arguments: Arguments, predicate: pl.Expr | None
) -> pl.DataFrame | None:
    """The computed table of the studies that may pass `predicate`, or None if there are none."""
    source, arguments = evaluated(declared, source, arguments)
    empty, over = source.collect_schema().to_frame(), as_list(arguments["over"])
    shown = get_columns(empty, over=over).columns
    stored = stored_keys(arguments, shown)
    parts = [] if predicate is None else _conjuncts(predicate)
    on_keys = [part for part in parts if set(part.meta.root_names()) <= set(shown)]
    if on_keys:
        renamed = [pl.col(old).alias(new) for old, new in zip(stored, shown, strict=True) if old != new]
        passing = source.with_columns(renamed).filter(on_keys)
        # An expression may carry the name of a column that another argument reads.
        clash = any(
            new in needed_names(declared, empty.schema, arguments) for new in set(shown) - set(stored)
        )
        source = source if clash else passing

    batches = whole_studies(iter(_narrowed(declared, source, arguments).collect_batches()), stored)
    first, share = next(batches, (empty, 1.0))
    if share == 1.0:
        return None if on_keys and first.is_empty() else _whole(declared, first, arguments, bool(on_keys))
    tables = in_batches(declared, chain([(first, share)], batches), arguments, declared.compute)
    return in_key_order(tables, shown)


def _whole(
    declared: Analysis[...], frame: pl.DataFrame, arguments: Arguments, filtered: bool
) -> pl.DataFrame:
    if not filtered:
        return declared.compute(frame, arguments)
    with in_parts() as parts:
        parts.keys = get_columns(frame, over=arguments["over"]).get_columns()
        return declared.compute(frame, arguments)


def in_batches(
    declared: Declared[..., Any],
    batches: Iterator[tuple[pl.DataFrame, float]],
    arguments: Arguments,
    compute: Callable[[pl.DataFrame, Arguments], _Result],
) -> list[_Result]:
    """The result of each batch that has a valid row, under one progress bar and one count of dropped rows."""
    results, done = [], 0.0
    quiet = {**arguments, "progress": False} if "progress" in arguments else arguments
    with (
        showing_progress(arguments.get("progress")),
        Progress(1.0, "Studies") as progress,
        in_parts() as parts,
    ):
        for batch, share in batches:
            parts.keys = get_columns(batch, over=arguments["over"]).get_columns()
            with suppress(NoRowsError):
                results.append(compute(batch, quiet))
            progress.reach(done := done + share)
    if not results:
        raise NoRowsError(f"`{declared.name}` has no valid row to analyse.")
    return results


def in_key_order(tables: list[pl.DataFrame], keys: list[str]) -> pl.DataFrame:
    table = pl.concat(tables, how="diagonal")
    return table.sort(
        [pl.nth(table.columns.index(key)) for key in keys], nulls_last=True, maintain_order=True
    )
