"""`icpolars sql`: run SQL with the `ic_` functions, the example data and the user's files."""

from __future__ import annotations

import argparse
import codecs
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import polars as pl

import icpolars as ic
from icpolars.core.errors import IcError, InputError
from icpolars.core.progress import Progress, showing_progress
from icpolars.doors.cli.display import MOST_ROWS, render
from icpolars.doors.cli.tables import add_flags, read_tables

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
        raise IcError(str(error).removeprefix("Invalid Input Error: ")) from None
    if options.output is not None:
        write(_to_frame(last), options.output)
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
        connection.register(name, frame.to_arrow())
    # In a database of their own, last on the path, so that they hide no table that the user has or makes.
    connection.execute("ATTACH ':memory:' AS ic_examples")
    for name in ic.datasets.names():
        connection.register("ic_example", ic.datasets.load(name).to_arrow())
        connection.execute(f"CREATE TABLE ic_examples.{name} AS FROM ic_example")
    connection.unregister("ic_example")
    connection.execute("SET search_path = 'main,ic_examples.main'")
    connection.execute("SET enable_progress_bar = true; SET enable_progress_bar_print = false")


def _run_script(connection: Any, text: str, options: argparse.Namespace) -> Any:
    """Run each statement and print each query's result, but return the last one's if it is for a file."""
    statements = connection.extract_statements(text)
    if not statements:
        raise InputError("The SQL holds no statement.")
    queries = [
        place for place, one in enumerate(statements) if one.type.name in ("SELECT", "EXPLAIN", "CALL")
    ]
    if options.output is not None and not queries:
        raise InputError("--output needs a query, and the SQL holds none.")
    kept = None
    for place, statement in enumerate(statements):
        result = _execute(connection, statement, options.progress)
        if options.output is not None and place == queries[-1]:
            kept = result
        elif statement.type.name == "EXPLAIN":
            print(*result.columns[-1].to_pylist(), sep="\n")
        elif place in queries:
            rows = list(
                zip(*(column.to_pylist() for column in result.slice(0, MOST_ROWS).columns), strict=True)
            )
            shown = render(
                result.column_names, rows, result.num_rows, shutil.get_terminal_size((120, 0)).columns
            )
            print(shown if place == queries[0] else f"\n{shown}", flush=True)
    return kept


def _execute(connection: Any, statement: Any, progress: bool | None) -> Any:
    """Run on another thread, so that this one can show progress and take Ctrl-C."""

    def fetch() -> Any:
        relation = connection.sql(statement)
        return None if relation is None else relation.to_arrow_table()

    with ThreadPoolExecutor(1) as worker, showing_progress(progress), Progress(100, "Query") as bar:
        running = worker.submit(fetch)
        try:
            while not wait([running], 0.1).done:
                bar.reach(max(connection.query_progress(), 0))
        except KeyboardInterrupt:
            connection.interrupt()
            raise
        return running.result()


def _to_frame(result: Any) -> pl.DataFrame:
    import pyarrow as pa

    from icpolars.doors.sql.sql_values import to_durations

    names = result.column_names
    if len(set(names)) < len(names):
        raise InputError(
            f"--output needs distinct column names, and the query gives {names}. Rename with AS."
        )
    columns = (column.combine_chunks() for column in result.columns)
    return pl.DataFrame(
        to_durations(name, column) if pa.types.is_interval(column.type) else pl.Series(name, column)
        for name, column in zip(names, columns, strict=True)
    )
