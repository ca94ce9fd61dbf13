"""Numbers as SAS, Stata, SPSS and R store them: dates by their format, short floats and labelled codes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from icpolars.core.errors import InputError

DAY, SECOND = 86_400e6, 1e6  # In microseconds.
_LANGUAGE = (
    "(?:EUR|AFR|CAT|CRO|CSY|DAN|DES|DEU|ENG|ESP|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS|SLO|SVE)DF"
)
_ISO = "(?:[BE]|IS|ND)8601"
_SAS_DATES = (
    rf"DATE|DAY|DOWNAME|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|{_ISO}DA|YYQZ|HDATE|HEBDATE|MINGUO"
    rf"|{_LANGUAGE}(?:DD|DE|DN|DWN|MN|MY|WDX|WKX)|JUL(?:DAY|IAN)|PDJUL[GI]|MONNAME|MONTH|MONYY|NENGO|JNENGOW?"
    r"|NLDATE[A-Z]*|QTRR?|WEEKDAT[EX]|WEEKDAY|(?:YY)?WEEK[UVW]|WORDDAT[EX]|YEAR|YYMON"
)
_SAS_DATETIMES = (
    rf"DATETIME|DATEAMPM|DT(?:DATE|MONYY|WKDATX|WEEKV|YEAR|YYQC)|{_ISO}(?:D[NTXZ]|LX)|MDYAMPM|NLDATM[A-Z]*"
    rf"|{_LANGUAGE}DT"
)
_SAS_TIMES = rf"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|{_ISO}(?:T[MXZ]|LZ)|NLTIM(?:E|AP)"
# For each program, its day 0; and each kind of format, the type that it stands for, and its unit.
_FORMATS: dict[str, tuple[date, list[tuple[str, Any, float]]]] = {
    "SAS": (
        date(1960, 1, 1),
        [
            (rf"(?i)(?:{_SAS_DATES})[\d.]*", pl.Date, DAY),
            (rf"(?i)(?:{_SAS_DATETIMES})[\d.]*", pl.Datetime, SECOND),
            (rf"(?i)(?:{_SAS_TIMES})[\d.]*", pl.Duration, SECOND),
        ],
    ),
    "Stata": (date(1960, 1, 1), [(r"%-?t?d.*", pl.Date, DAY), (r"%-?t[cC].*", pl.Datetime, SECOND / 1000)]),
    "SPSS": (
        date(1582, 10, 14),
        [
            (r"(?:[AEJS]?DATE|QYR|MOYR|WKYR)[\d.]*", pl.Date, SECOND),
            (r"(?:DATETIME|YMDHMS)[\d.]*", pl.Datetime, SECOND),
            (r"[DM]?TIME[\d.]*", pl.Duration, SECOND),
        ],
    ),
}
# The days that began after a leap second, which Stata's %tC counts.
_AFTER_LEAPS = sorted(
    [date(year, 7, 1) for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)]
    + [date(year, 1, 1) for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
)
_UNIX = date(1970, 1, 1)
_FURTHEST = 8_000 * 365 * DAY


def as_shown(numbers: pl.Series, program: str, shown_as: str, name: str) -> pl.Series | None:
    """The numbers as dates, datetimes or durations, if their format says that they are."""
    epoch, formats = _FORMATS[program]
    if re.match("%-?tC", shown_as):
        leaps = [(day - epoch).days * 86_400e3 + 1e3 * count for count, day in enumerate(_AFTER_LEAPS, 1)]
        numbers = numbers - 1e3 * pl.Series(np.searchsorted(leaps, numbers.to_numpy(), "right"))
    for pattern, dtype, unit in formats:
        if re.fullmatch(pattern, shown_as):
            return as_times(numbers, dtype, unit, name, epoch)
    return None


def as_times(numbers: pl.Series, dtype: Any, unit: float, name: str, epoch: date = _UNIX) -> pl.Series:
    """Counts of a `unit` of microseconds since `epoch`, as `dtype`."""
    micros = (numbers if dtype is pl.Duration else numbers + (epoch - _UNIX).days * (DAY / unit)) * unit
    for row in (micros.abs() > _FURTHEST).arg_true().head(1):
        raise InputError(
            f"The column {name!r} is marked as dates or times, but row {row} has {numbers[row]}."
        )
    whole = micros.round().cast(pl.Int64)
    return (
        whole.cast(pl.Duration("us")) if dtype is pl.Duration else whole.cast(pl.Datetime("us")).cast(dtype)
    )


def from_single(numbers: pl.Series) -> pl.Series:
    """Stata's `float` as the decimal that it prints as. As it is stored, 0.1 would come after 0.1."""
    printed = numbers.cast(pl.Float32).cast(pl.String).cast(pl.Float64)
    return numbers.zip_with((numbers == numbers.floor()).fill_null(True), printed)


def from_truncated(numbers: pl.Series, width: int, *, transport: bool) -> pl.Series:
    """A SAS number of under 8 bytes, as the shortest decimal that leaves it when the other bytes are cut."""
    stored = numbers.to_numpy()
    exponent = np.frexp(stored)[1]
    # A transport file has IBM's floats, whose exponent takes one byte and counts in powers of 16.
    step = np.ldexp(
        1.0, -(-exponent // 4) * 4 - 8 * (width - 1) if transport else exponent - (8 * width - 11)
    )
    found = stored
    for digits in range(15, 0, -1):
        rounded = numbers.round_sig_figs(digits).to_numpy()
        lost = np.abs(rounded) - np.abs(stored)
        found = np.where((lost >= 0) & (lost < step) & (stored != np.floor(stored)), rounded, found)
    return pl.Series(found, nan_to_null=True)


def labelled(codes: pl.Series, labels: Mapping[Any, str]) -> pl.Series:
    """An Enum in the order of the codes, if each has a label of its own. Otherwise the codes as they are."""
    kind = str if codes.dtype == pl.String else (int, float)
    known = dict(sorted(pair for pair in labels.items() if isinstance(pair[0], kind) and pair[0] == pair[0]))
    present = codes.drop_nulls().unique().to_list()
    # Labels for a few values, such as 999 for "unknown", leave the column one of measurements.
    if not present or not known.keys() >= set(present) or len(set(known.values())) < len(known):
        return codes
    names = [known[code] for code in present]
    return codes.replace_strict(present, names, return_dtype=pl.String).cast(pl.Enum(list(known.values())))
