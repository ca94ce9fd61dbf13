"""SAS and Stata files, in which a date is a number with a format."""

from __future__ import annotations

import io
import re
from datetime import date
from typing import Any

import polars as pl

from icpolars.core.errors import InputError, import_extra
from icpolars.files.cells import stripped
from icpolars.files.encoding import Content, check_encoding

_READERS = {"SAS transport": "read_xport", "SAS": "read_sas7bdat", "Stata": "read_dta"}
_EPOCH_DAYS = (date(1960, 1, 1) - date(1970, 1, 1)).days
_SAS_DATES = (
    r"DATE|DAY|DOWNAME|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(?:[BE]|IS)8601DA|EURDF(?:DD|DE|WDX|WKX)"
    r"|JULIAN|MONNAME|MONTH|MONYY|NLDATE[A-Z]*|QTRR?|WEEKDAT[EX]|WEEKDAY|WORDDAT[EX]|YEAR|YYMON"
)
_SAS_DATETIMES = (
    r"DATETIME|DATEAMPM|DT(?:DATE|MONYY|WKDATX|YEAR|YYQC)|(?:[BE]|IS)8601D[NTXZ]|MDYAMPM|NLDATM[A-Z]*"
)
# Each kind of format, the type that it stands for, and the microseconds in its unit.
_FORMATS = [
    (rf"(?:{_SAS_DATES})[\d.]*|%-?t?d.*", pl.Date, 86_400e6),
    (rf"(?:{_SAS_DATETIMES})[\d.]*", pl.Datetime, 1e6),
    (r"%-?t[cC].*", pl.Datetime, 1e3),
    (r"(?:TIME|TIMEAMPM|TOD|HHMM|MMSS|(?:[BE]|IS)8601TM)[\d.]*", pl.Duration, 1e6),
]
_CARD = 80  # A transport file is made of cards of this many bytes.


def read_statistical(content: Content, kind: str, encoding: str | None) -> pl.DataFrame:
    pyreadstat = import_extra("pyreadstat", "sas", "Reading SAS and Stata files")
    reader = getattr(pyreadstat, _READERS[kind])
    # A transport file does not say its encoding, and SAS on Windows does not write UTF-8.
    encodings = [None, "cp1252"] if encoding is None else [check_encoding(encoding)]
    for tried in encodings:
        try:
            columns, meta = reader(
                io.BytesIO(content), output_format="dict", disable_datetime_conversion=True, encoding=tried
            )
            break
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, LookupError) as error:
            if tried == encodings[-1]:
                raise InputError(
                    f"This {kind} file is damaged or cut off, or needs `encoding=`: {error}"
                ) from error
    table = pl.DataFrame(
        {
            name: _column(values, meta.readstat_variable_types[name], meta.original_variable_types[name])
            for name, values in columns.items()
        }
    )
    if kind == "SAS transport":
        _check_whole(content, table.height, sum(meta.variable_storage_width.values()))
    return stripped(table)


def _column(values: Any, stored_as: str, shown_as: str | None) -> pl.Series:
    if stored_as == "string":
        return pl.Series(list(values), dtype=pl.String)
    numbers = pl.Series(list(values), dtype=pl.Float64).fill_nan(None)
    for pattern, dtype, unit in _FORMATS:
        if re.fullmatch(pattern, shown_as or "", re.IGNORECASE):
            micros = (numbers * unit).round().cast(pl.Int64, strict=False)
            if dtype is pl.Duration:
                return micros.cast(pl.Duration("us"))
            return (micros + _EPOCH_DAYS * 86_400_000_000).cast(pl.Datetime("us")).cast(dtype)
    return numbers.cast(pl.Int64) if stored_as.startswith("int") else numbers


def _check_whole(content: Content, rows: int, row_bytes: int) -> None:
    """A transport file has no count of its rows, so the reader takes any part of one for the whole."""
    member = b"HEADER RECORD*******MEMB"
    if content.find(member, content.find(member) + 1) >= 0:
        raise InputError("This transport file holds several data sets. Export each to a file of its own.")
    start = content.find(b"HEADER RECORD*******OBS") + _CARD
    if len(content) % _CARD or content[start + rows * row_bytes :].strip(b" \0"):
        raise InputError(f"This transport file is cut off after row {rows:,}. Copy it again.")
