"""The DuckDB door."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import duckdb
from duckdb.func import FunctionNullHandling, PythonUDFType

from icpolars.core.errors import InputError
from icpolars.core.threads import interruptibly
from icpolars.doors.offers import offers
from icpolars.doors.sql.quoting import literal
from icpolars.doors.sql.sql_batch import answer
from icpolars.doors.sql.sql_function import SqlFunction, sql_type

_registering = threading.Lock()


def connect(
    path: str | os.PathLike[str] = ":memory:",
    *,
    read_only: bool = False,
    config: dict[str, Any] | None = None,
) -> duckdb.DuckDBPyConnection:
    """Open a DuckDB database, by default a new one in memory, with the `ic_` functions registered.

    Args:
        path: The database file.
        read_only: As in `duckdb.connect`.
        config: DuckDB's settings, such as `{"memory_limit": "4GB"}`.

    Example:
        >>> bcos = ic.datasets.load("bcos")
        >>> query = 'SELECT round(ic_logrank("left", "right", treatment).z, 4) FROM bcos'
        >>> ic.connect().sql(query).fetchall()
        [(-2.6684,)]
    """
    return register(duckdb.connect(os.fspath(path), read_only=read_only, config=config or {}))


def register(connection: duckdb.DuckDBPyConnection) -> duckdb.DuckDBPyConnection:
    """Add the `ic_` functions to a DuckDB connection or cursor, and return it.

    Nothing is written to the database, so it may be read-only. A cursor does not see its parent's
    functions: register each cursor. `FROM ic_functions()` lists them.

    Args:
        connection: The connection or cursor. Registering it again does no harm.
    """
    if not isinstance(connection, duckdb.DuckDBPyConnection):
        raise InputError(
            f"`register` takes a DuckDB connection or cursor, not a {type(connection).__name__}."
        )
    with _registering:
        try:
            _add_functions(connection)
        except duckdb.Error as error:
            raise InputError(
                f"`register` cannot use this connection. Give an open one, outside a transaction. {error}"
            ) from error
    return connection


def _add_functions(connection: duckdb.DuckDBPyConnection) -> None:
    known = "SELECT function_name FROM duckdb_functions() WHERE starts_with(function_name, '_ic_')"
    present = {name for (name,) in connection.execute(known).fetchall()}
    for function, call in _functions():
        if f"_{function.name}" not in present:
            try:
                _create(connection, function, call)
            except duckdb.NotImplementedException:
                # A rollback took it out of the database, and this connection still believes that it is there.
                with connection.cursor() as cursor:
                    _create(cursor, function, call)
        connection.execute(function.macro())
    connection.execute(_listing())


def _create(connection: duckdb.DuckDBPyConnection, function: SqlFunction, call: Callable[..., Any]) -> None:
    connection.create_function(
        f"_{function.name}",
        call,
        None,
        connection.sqltype(sql_type(function.dtype)),
        type=PythonUDFType.ARROW,
        null_handling=FunctionNullHandling.SPECIAL,
    )


@cache
def _functions() -> list[tuple[SqlFunction, Callable[[Any, Any], Any]]]:
    """Each function with the callable behind it.

    The cache also keeps the callables alive. A database's cursors share them but only the first holds
    a reference, so that closing it would otherwise crash the rest.
    """

    def callable_for(function: SqlFunction) -> Callable[[Any, Any], Any]:
        return lambda rows, options: interruptibly(lambda: answer(function, rows, options))

    return [(function, callable_for(function)) for function in map(SqlFunction, offers().values())]


def _listing() -> str:
    rows = [
        (
            function.name,
            function.offer.help,
            function.signature().replace('"', ""),
            ", ".join(function.result_names),
        )
        for function, _ in _functions()
    ]
    values = ", ".join("(" + ", ".join(map(literal, row)) + ")" for row in sorted(rows))
    return (
        "CREATE OR REPLACE TEMP MACRO ic_functions() AS TABLE "
        f"FROM (VALUES {values}) AS functions(name, help, arguments, columns)"
    )
