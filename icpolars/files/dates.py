"""Dates as people write them. Each is respelled as ISO 8601, which one parser then reads."""

from __future__ import annotations

import re
from datetime import date

import polars as pl

from icpolars.core.errors import InputError
from icpolars.files.numbers import MISSING, without_words
from icpolars.intervals.iso import parse_iso

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: str(number) for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)
}
MONTH = f"(?:{'|'.join(sorted(_MONTH_NUMBERS, key=len, reverse=True))})"
_DAY, _YEAR = r"(?<d>[0-9]{1,2})(?:st|nd|rd|th)?", r"(?<y>[0-9]{4}|[0-9]{2})"
_GAP = r"(?:[-/.] ?|,? )"
_PLAIN_FORMS = [
    rf"(?<y>[0-9]{{4}}){_GAP}(?<m>[0-9]{{1,2}}|{MONTH}){_GAP}{_DAY}",
    rf"{_DAY}{_GAP}?(?<m>{MONTH}){_GAP}?{_YEAR}",
    rf"(?<m>{MONTH}){_GAP}{_DAY}{_GAP}{_YEAR}",
]
_NUMERIC_FORMS = {
    "dmy": rf"{_DAY}[-/.] ?(?<m>[0-9]{{1,2}})[-/.] ?{_YEAR}",
    "mdy": rf"(?<m>[0-9]{{1,2}})[-/.] ?{_DAY}[-/.] ?{_YEAR}",
    "ymd": r"(?<y>[0-9]{2})[-/](?<m>[0-9]{2})[-/](?<d>[0-9]{2})",
}
_COMPACT_FORM = r"(?<y>[0-9]{4})(?<m>[0-9]{2})(?<d>[0-9]{2})"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_TIME = (
    r"(?:(?:[t :]|, | {2})(?<hour>[0-9]{1,2})(?<rest>:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)?)"
    r"\s?(?<half>[ap]m)?(?<zone>z|utc|[-+][0-9:]{2,5})?)?"
)
_OPEN_ENDS = {"inf", "+inf", "-inf", "infinity", "-infinity"}
_YEARS_AHEAD, _MOST_YEARS_SPANNED = 5, 80


def may_be_dates(sample: pl.Series) -> bool:
    """A quick look at a few cells, which spares most columns of words the full parse."""
    forms = "|".join([*_PLAIN_FORMS, *_NUMERIC_FORMS.values()])
    unnamed_forms = re.sub(r"\?<\w+>", "?:", forms)
    return sample.str.contains(rf"(?i)^(?:{_WEEKDAY}(?:{unnamed_forms})|[0-9]{{4}}(?:-[-0-9]{{2}}|$))").all()


def without_gaps(cells: pl.Series) -> pl.Series:
    """Null in place of the words that stand for no date."""
    return without_words(cells, MISSING | _OPEN_ENDS)


def dates_if_midnight(moments: pl.Series) -> pl.Series:
    timed = any((part != part.dt.truncate("1d")).any() for part in (moments.head(100), moments))
    return moments if timed else moments.dt.date()


def date_readings(
    cells: pl.Series, distinct: pl.Series, name: str, order: str | None, first_year: int | None
) -> dict[str, pl.Series]:
    """The column under each order of day, month and year that fits it, or under "" if it needs none."""
    forms = [*_PLAIN_FORMS, _COMPACT_FORM] if order == "ymd" else _PLAIN_FORMS
    parts = _parts(distinct, forms)
    if not parts["y"].has_nulls():
        spellings = {"": parts}
    else:
        tried = {key: _parts(distinct, [form]) for key, form in _NUMERIC_FORMS.items()}
        # A code such as 01-01-1015 has no likely year.
        spellings = {
            key: parts for key, parts in tried.items() if not parts["y"].has_nulls() and _has_years(parts)
        }
    moments = {key: _moments(parts, first_year) for key, parts in spellings.items()}
    sound = {key: found for key, found in moments.items() if not found.has_nulls()}
    if "" not in moments:
        _refuse_misfit(moments, distinct, name, order)
    if first_year is None:
        likely = {key: found for key, found in sound.items() if _has_one_century(spellings[key], found)}
        if sound and not ({order, ""} & likely.keys() if order else likely):
            raise InputError(
                f"The column {name!r} has two-digit years, as in {distinct[0]!r}, that could be in either "
                "century. Give the earliest that they can mean, as in first_year=1920."
            )
    return {key: cells.replace_strict(distinct, found) for key, found in sound.items()}


def are_iso(distinct: pl.Series) -> bool:
    """Whether every cell is an ISO 8601 date, whole or partial."""
    return not parse_iso(distinct)["first"].has_nulls()


def _parts(distinct: pl.Series, forms: list[str]) -> pl.DataFrame:
    """`y`, `m`, `d` and the parts of the time, from the first form that fits each cell."""
    text, names = distinct.str.to_lowercase(), ["y", "m", "d", "hour", "rest", "half", "zone"]
    parts = pl.DataFrame({name: text.clear(len(text)) for name in names})
    for form in forms:
        if parts["y"].has_nulls():
            found = text.str.extract_groups(f"^{_WEEKDAY}{form}{_TIME}$").struct.unnest()
            parts = parts.select(pl.col(name).fill_null(found[name]) for name in names)
    return parts


def _has_years(parts: pl.DataFrame) -> bool:
    year = parts["y"].cast(pl.Int64)
    return ((parts["y"].str.len_bytes() == 2) | year.is_between(1800, 2200)).any()


def _moments(parts: pl.DataFrame, first_year: int | None) -> pl.Series:
    """Dates, or Datetimes if any has a time of day. Null where there is no such day or time."""
    start = first_year or date.today().year + _YEARS_AHEAD - 99
    year, hour, half = pl.col("y").cast(pl.Int64), pl.col("hour").cast(pl.Int64), pl.col("half")
    year = pl.when(pl.col("y").str.len_bytes() == 2).then(start + (year - start) % 100).otherwise(year)
    hour = pl.when(half.is_null()).then(hour).when(hour <= 12).then(hour % 12 + 12 * (half == "pm"))
    hour = pl.when(pl.col("hour").is_not_null()).then(hour.fill_null(99)).cast(pl.String).str.zfill(2)
    iso = pl.concat_str(
        pl.format(
            "{}-{}-{}", year, pl.col("m").replace(_MONTH_NUMBERS).str.zfill(2), pl.col("d").str.zfill(2)
        ),
        pl.format("T{}{}", hour, "rest"),
        pl.col("zone").str.to_uppercase(),
        ignore_nulls=True,
    )
    parsed = parse_iso(parts.select(iso).to_series())
    moment = parsed["first"]
    if parsed["offset"].null_count() < parsed.height:
        return (moment - parsed["offset"]).dt.replace_time_zone("UTC")
    return dates_if_midnight(moment)


def _has_one_century(parts: pl.DataFrame, moments: pl.Series) -> bool:
    """Two-digit years are taken as recent. Dates of birth that cross the pivot then lie far apart."""
    years = moments.dt.year().filter(parts["y"].str.len_bytes() == 2).to_list()
    return not years or max(years) - min(years) <= _MOST_YEARS_SPANNED


def _refuse_misfit(moments: dict[str, pl.Series], distinct: pl.Series, name: str, order: str | None) -> None:
    """Raise if the column is plainly dates, but some do not exist in the given order, or in any one."""
    if not moments:
        return
    best = min(moments, key=lambda key: moments[key].null_count())
    wrong = moments.get(order or best, moments[best].clear(len(distinct))).is_null()
    if wrong.any() and moments[best].null_count() <= len(distinct) / 2:
        raise InputError(
            f"The column {name!r} holds dates, but {distinct.filter(wrong)[0]!r} is none with "
            f"date_order={order or best!r}. Correct it, or leave the column as it is with text={name!r}."
        )
