"""`icpolars sql`: run SQL with the `ic_` functions, the example data and the user's files."""

from __future__ import annotations

import argparse
import codecs
import shutil
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import polars as pl

import icpolars as ic
from icpolars.core.errors import IcError, InputError
from icpolars.core.progress import Progress, showing_progress
from icpolars.doors.cli.display import MOST_ROWS, render
from icpolars.doors.cli.results import is_number, to_print, to_write
from icpolars.doors.cli.tables import add_flags, read_tables
from icpolars.doors.sql.quoting import literal, quoted

_Result = TypeVar("_Result")
_ALWAYS_A_RESULT = {"SELECT", "EXPLAIN"}
_AT_TIMES = {"CALL", "EXECUTE", "MULTI", "PRAGMA", "RELATION"}  # A PIVOT is of the kind MULTI.
_RECEIPTS = (["Success"], ["Count"])  # The columns with which a statement only says that it has run.
_NO_QUERY = "--output needs a query, and the SQL holds none."
_EXAMPLES = """\
examples:
  icpolars sql -c 'SELECT unnest(ic_logrank("left", "right", treatment)) FROM bcos'
  icpolars sql analysis.sql --table pfs=trial.xlsx --output result.csv
  icpolars sql -c 'SELECT name, help FROM ic_functions()'
  icpolars sql --database warehouse.duckdb < report.sql
"""


def add_command(commands: Any) -> None:
    command = commands.add_parser(
        "sql",
        help="run SQL in DuckDB with the ic_ functions",
        description="Run SQL in DuckDB with the ic_ functions, and print each query's result.\n"
        f"The example data are tables: {', '.join(ic.datasets.names())}.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    source = command.add_mutually_exclusive_group()
    source.add_argument(
        "file", nargs="?", metavar="FILE.sql", help="the SQL; by default, or as -, standard input"
    )
    source.add_argument("-c", "--command", metavar="QUERY", help="the SQL itself")
    command.add_argument("--database", metavar="DB", help="a DuckDB file to open or create; by default, none")
    command.add_argument(
        "--output",
        metavar="FILE",
        help="write the last query's result as .csv, .tsv, .parquet, .json or .xlsx",
    )
    command.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="a progress bar; by default it shows after two seconds, in a terminal",
    )
    add_flags(command)
    command.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    import duckdb

    from icpolars.doors.cli.sql_hints import binder_hint, parser_hint
    from icpolars.files.write import check_output, write

    if options.output is not None:
        check_output(options.output)
    text = _sql_text(options)
    tables = read_tables(options)
    try:
        with ic.connect(options.database or ":memory:") as connection:
            _add_tables(connection, tables)
            last = _run_script(connection, text, options)
    except duckdb.Error as error:
        message = str(error).removeprefix("Invalid Input Error: ")
        if isinstance(error, duckdb.ParserException):
            message += parser_hint(text, (name for frame in tables.values() for name in frame.columns))
        elif isinstance(error, duckdb.BinderException):
            message += binder_hint(text)
        raise IcError(message) from None
    if last is not None:
        write(last, options.output)
    return 0


def _sql_text(options: argparse.Namespace) -> str:
    if options.command is not None:
        return options.command
    if options.file is None and sys.stdin.isatty():
        raise InputError("Give a file of SQL, or a query after -c. `icpolars sql --help` has examples.")
    data = sys.stdin.buffer.read() if options.file in (None, "-") else Path(options.file).read_bytes()
    try:
        return data.decode(
            "utf-16" if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"
        )
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} of the SQL is not UTF-8. Save the file as UTF-8.") from None


def _add_tables(connection: Any, tables: dict[str, pl.DataFrame]) -> None:
    for name, frame in tables.items():
        connection.register(name, _in_order(connection, frame))
    # In a database of their own, last on the path, so that they hide no table that the user has or makes.
    connection.execute("ATTACH ':memory:' AS ic_examples")
    for name in ic.datasets.names():
        connection.register("ic_example", ic.datasets.load(name).to_arrow())
        connection.execute(f"CREATE TABLE ic_examples.{name} AS FROM ic_example")
    connection.unregister("ic_example")
    connection.execute("SET search_path = 'main,ic_examples.main'")
    connection.execute("SET enable_progress_bar = true; SET enable_progress_bar_print = false")


def _in_order(connection: Any, frame: pl.DataFrame) -> Any:
    """The frame with each Enum as an ENUM. DuckDB itself would make it text, and lose its order."""
    levels = [getattr(dtype, "categories", ()) if dtype == pl.Enum else () for dtype in frame.dtypes]
    if not any(map(len, levels)):
        return frame.to_arrow()
    casts = (f"::ENUM({', '.join(map(literal, own))})" if len(own) else "" for own in levels)
    columns = (
        f"#{place}{cast} AS {quoted(name)}"
        for place, (name, cast) in enumerate(zip(frame.columns, casts, strict=True), 1)
    )
    return connection.from_arrow(frame.to_arrow()).project(", ".join(columns))


def _run_script(connection: Any, text: str, options: argparse.Namespace) -> pl.DataFrame | None:
    """Run each statement and print each result, but return the last one if it is for a file."""
    statements = connection.extract_statements(text)
    if not statements:
        raise InputError("The SQL holds no statement.")
    sure = [place for place, one in enumerate(statements) if one.type.name in _ALWAYS_A_RESULT]
    if options.output is not None and not any(map(_may_have_result, statements)):
        raise InputError(_NO_QUERY)
    kept, gap = None, ""
    for place, statement in enumerate(statements):
        # Only running a later statement shows whether it has a result, and so whether this one is the last.
        for_file = options.output is not None and place >= max(sure, default=0)
        result = _execute(connection, partial(_fetch, connection, statement, options, for_file), options)
        if isinstance(result, pl.DataFrame):
            kept = result
        elif result is not None:
            print(gap + result, flush=True)
            gap = "\n"
    if options.output is not None and kept is None:
        raise InputError(_NO_QUERY)
    return kept


def _may_have_result(statement: Any) -> bool:
    return statement.type.name in _ALWAYS_A_RESULT | _AT_TIMES or "returning" in statement.query.casefold()


def _fetch(
    connection: Any, statement: Any, options: argparse.Namespace, for_file: bool
) -> pl.DataFrame | str | None:
    """Run a statement. Its result, if it has one, as a frame for the file or as text to print."""
    relation = connection.sql(statement)
    if relation is None:
        return None
    kind = statement.type.name
    if kind not in _ALWAYS_A_RESULT and (not _may_have_result(statement) or relation.columns in _RECEIPTS):
        relation.fetchall()
        return None
    if kind == "EXPLAIN":
        plan = pl.DataFrame(relation.to_arrow_table())
        return plan if for_file else "\n".join(plan[:, -1])
    if for_file:
        return to_write(relation, parquet=options.output.lower().endswith(".parquet"))
    table = to_print(relation)
    rows = list(zip(*(column.to_pylist() for column in table.slice(0, MOST_ROWS).columns), strict=True))
    width = shutil.get_terminal_size((120, 0)).columns
    return render(table.column_names, rows, table.num_rows, width, list(map(is_number, relation.types)))


def _execute(connection: Any, fetch: Callable[[], _Result], options: argparse.Namespace) -> _Result:
    """Run on another thread, so that this one can show progress and take Ctrl-C."""
    with ThreadPoolExecutor(1) as worker, showing_progress(options.progress), Progress(100, "Query") as bar:
        running = worker.submit(fetch)
        try:
            while not wait([running], 0.1).done:
                bar.reach(max(connection.query_progress(), 0))
        except KeyboardInterrupt:
            connection.interrupt()
            raise
        return running.result()
