"""`--table NAME=FILE`, and the flags that settle how the file is read."""

from __future__ import annotations

import argparse
import re
from typing import Any

import polars as pl

import icpolars as ic
from icpolars.core.errors import InputError

# The arguments of `ic.read`: how a flag's text is converted, and its help.
READING: dict[str, tuple[Any, str]] = {
    "sheet": (
        lambda text: int(text) if text.isdecimal() else text,
        "the name of an Excel sheet or an R table, or its number from 1",
    ),
    "encoding": (str, "such as cp1251"),
    "separator": (lambda text: text.replace("\\t", "\t"), "the character between cells"),
    "header_line": (int, "the line that holds the column names, from 1"),
    "skip_footer": (int, "how many rows to leave off the end"),
    "decimal": (str, "the decimal mark: . or ,"),
    "date_order": (str, "dmy, mdy or ymd"),
    "first_year": (int, "the first of the hundred years in which two-digit years fall"),
    "text": (lambda text: text.split(","), "columns to leave as text, separated by commas"),
    "labels": (lambda text: {"yes": True, "no": False}.get(text, text), "yes or no: apply value labels"),
}


def flag(argument: str) -> str:
    return "--" + argument.replace("_", "-")


class _ForLatestTable(argparse.Action):
    def __call__(
        self, parser: argparse.ArgumentParser, options: argparse.Namespace, value: Any, _: Any = None
    ) -> None:
        if not options.table:
            parser.error(f"{flag(self.dest)} must follow the --table that it is for")
        options.table[-1][1][self.dest] = value


def add_flags(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group(
        "files as tables",
        "Each flag after --table is for that file, and is needed only where it is ambiguous.",
    )
    group.add_argument(
        "--table",
        action="append",
        type=lambda given: (given, {}),
        metavar="NAME=FILE",
        help="read any file that ic.read does, such as CSV, Excel or SAS, as a table; may be repeated",
    )
    for argument, (convert, help_text) in READING.items():
        group.add_argument(flag(argument), action=_ForLatestTable, type=convert, help=help_text)


def read_file(path: str, reading: dict[str, Any], after: str) -> pl.DataFrame:
    """`ic.read`, with errors that name the flags, which go `after` something on the command line."""
    try:
        return ic.read(path, **reading)
    except InputError as error:
        flags = [flag(name) for name in READING if re.search(rf"`{name}`|\b{name}=", str(error))]
        hint = f" Here that is {' or '.join(flags)}, after {after}." if flags else ""
        raise InputError(f"{error}{hint}") from None


def read_tables(options: argparse.Namespace) -> dict[str, pl.DataFrame]:
    tables: dict[str, pl.DataFrame] = {}
    for given, reading in options.table or []:
        name, _, path = given.partition("=")
        if not (name and path):
            raise InputError(f"--table takes NAME=FILE, such as pfs=trial.csv, not {given!r}.")
        if name.casefold() in tables:
            raise InputError(f"--table gives the name {name!r} twice.")
        tables[name.casefold()] = read_file(path, reading, "--table")
    return tables
