"""`ic.read`: a user's file as a DataFrame."""

from __future__ import annotations

import mmap
import os
import re
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal, get_type_hints

import polars as pl

from icpolars.core.arguments import Count, Kind, Whole, check_argument
from icpolars.core.errors import InputError, suggest
from icpolars.files.columnar import read_columnar
from icpolars.files.dataset_json import is_dataset_json, read_dataset_json
from icpolars.files.delimited import read_delimited
from icpolars.files.encoding import Content
from icpolars.files.excel import XLS_SIGNATURE, read_excel
from icpolars.files.options import Options
from icpolars.files.statistical import read_statistical
from icpolars.files.unpack import unpacked

_NAMES = Kind(
    "a column name or a list of them",
    lambda v: isinstance(v, str) or (isinstance(v, list | tuple) and all(isinstance(n, str) for n in v)),
)
_CHARACTER = Kind(
    "one character, such as ';'",
    lambda v: isinstance(v, str) and len(v) == 1 and v.isascii() and not v.isalnum() and v not in '"\r\n\0',
)
_YEAR = Kind("a year such as 1930", lambda v: isinstance(v, int) and 1000 <= v <= 9900)

# A file is known by its first bytes: many a file named .xls is text.
_SIGNATURES = {
    "Parquet": (b"PAR1",),
    "Arrow": (b"ARROW1",),
    "Arrow stream": (b"\xff\xff\xff\xff",),
    "Excel": (b"PK\x03\x04", XLS_SIGNATURE),
    "SAS transport": (b"HEADER RECORD*******LIB",),
    "SAS": (bytes(12) + b"\xc2\xea\x81\x60",),
    "SPSS": (b"$FL2", b"$FL3"),
    "R": (
        *(b"RD%c%d\n" % (form, version) for form in b"XAB" for version in (2, 3)),
        *(start for version in (2, 3) for start in (b"X\n\0\0\0%c" % version, b"B\n%c\0\0\0" % version)),
    ),
    "Stata": (
        b"<stata_dta>",
        *(bytes([release, order, 1]) for release in range(104, 116) for order in (1, 2)),
    ),
}
_CELL_OPTIONS = {"header_line", "skip_footer", "decimal", "date_order", "first_year", "text"}
_OPTIONS_OF = {
    "text": {"encoding", "separator", *_CELL_OPTIONS},
    "Excel": {"sheet", *_CELL_OPTIONS},
    "R": {"encoding", "labels", "sheet"},
    **{kind: {"encoding", "labels"} for kind in ("Stata", "SPSS")},
    **{kind: {"encoding"} for kind in ("SAS transport", "SAS", "Dataset-JSON")},
}
# Files that would be taken for text, though their names say that they are none.
_OTHER_SUFFIXES = {
    **dict.fromkeys(
        (".json", ".jsonl", ".ndjson", ".xml", ".html", ".htm", ".pdf", ".rtf", ".por", ".dsjc"),
        "This kind of file is not read, unless it is Dataset-JSON. Save the table as CSV, Parquet or Excel.",
    ),
    **dict.fromkeys(
        (".rds", ".rda", ".rdata"),
        "This is not what R's `save` or `saveRDS` writes with gzip, bzip2, xz or no compression. Save it so.",
    ),
    **dict.fromkeys((".sav", ".zsav"), "This is no SPSS data file, or it has a password. Save it without."),
}


def read(
    path: str | os.PathLike[str],
    *,
    sheet: str | Count | None = None,
    encoding: str | None = None,
    separator: Annotated[str, _CHARACTER] | None = None,
    header_line: Count | None = None,
    skip_footer: Whole | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    first_year: Annotated[int, _YEAR] | None = None,
    text: Annotated[str | Sequence[str], _NAMES] | None = None,
    labels: bool | None = None,
) -> pl.DataFrame:
    """Read a table from CSV, TSV, Parquet, Arrow, Excel, SAS, Stata, SPSS, R or Dataset-JSON.

    The encoding, the separator, the header's line and the spelling of numbers and dates are found from the
    file. Where it leaves one open, the error names the argument that settles it.

    Args:
        path: The file.
        sheet: The name of an Excel sheet or of a table in an `.rda` file, or its number from 1. Needed
            only if there are several.
        encoding: Such as `"cp1251"`. UTF-8, UTF-16 and Windows-1252 need not be named.
        separator: The character between cells. Comma, semicolon, tab and bar need not be named.
        header_line: The line, or the Excel row, that holds the column names, counting from 1.
        skip_footer: How many rows that are not empty to leave off the end, such as totals and footnotes.
        decimal: The decimal mark, which settles whether `1,234` is above a thousand.
        date_order: The order of day, month and year, which settles `03/04/2021`.
        first_year: The first of the hundred years in which two-digit years fall.
        text: Columns to leave as text, whatever they look like.
        labels: Whether a column whose every code has a value label becomes an Enum of the labels, in the
            codes' order. By default it does from SPSS and R, and does not from Stata.

    Returns:
        The table. Numbers, dates and Booleans have their types, and empty cells are null.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "trial.csv")
        ...     _ = path.write_text("Trial 7\\n\\nid;left;right\\n001;1,5;4\\n002;3;NA\\n")
        ...     ic.read(path).rows()
        [('001', 1.5, 4), ('002', 3.0, None)]
    """
    options = Options(
        sheet, encoding, separator, header_line, skip_footer, decimal, date_order, first_year, text, labels
    )
    hints = get_type_hints(read, include_extras=True)
    given = {name: value for name, value in asdict(options).items() if value is not None}
    for name, value in {"path": path, **given}.items():
        check_argument(name, value, hints[name])
    try:
        return _read(Path(path).expanduser(), options, set(given))
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from error.__cause__
    except MemoryError:
        raise InputError(f"{os.fspath(path)}: It does not fit in memory, or is damaged.") from None


def _read(path: Path, options: Options, given: set[str]) -> pl.DataFrame:
    content = _load(path)
    kind = next((kind for kind, starts in _SIGNATURES.items() if content[:32].startswith(starts)), "text")
    if kind == "text" and re.match(rb"A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n", content[:32]):
        kind = "R"
    if kind == "text" and is_dataset_json(content):
        kind = "Dataset-JSON"
    for suffix in path.suffixes[-2:] if kind == "text" else []:
        if suffix.lower() in _OTHER_SUFFIXES:
            raise InputError(_OTHER_SUFFIXES[suffix.lower()])
    for name in sorted(given - _OPTIONS_OF.get(kind, set())):
        raise InputError(f"`{name}` does not apply to {kind} files. Leave it out.")
    if kind == "text":
        return read_delimited(content, options)
    if kind == "Excel":
        return read_excel(bytes(content), options)
    if kind == "Dataset-JSON":
        return read_dataset_json(content, options.encoding)
    if kind == "R":
        from icpolars.files.r_data import read_r_data  # It loads Arrow.

        return read_r_data(content, options)
    if kind in _OPTIONS_OF:
        return read_statistical(content, kind, options)
    return read_columnar(content, path.absolute() if isinstance(content, mmap.mmap) else content, kind)


def _load(path: Path) -> Content:
    try:
        with path.open("rb") as file:
            mappable = path.is_file() and path.stat().st_size > 0
            content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if mappable else file.read()
    except FileNotFoundError:
        others = [other.name for other in path.parent.glob("*")]
        raise InputError(f"There is no such file.{suggest(path.name, others)}") from None
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror}.") from error
    return unpacked(content)
