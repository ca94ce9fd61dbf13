"""Long columns of ISO 8601 dates. Polars' own parsers, left to themselves, take forms that are not ISO."""

from __future__ import annotations

import re
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import polars as pl

from icpolars.files.dates import are_iso, dates_if_midnight, without_gaps

_MANY_ROWS = 20_000
_MOMENT = re.compile(r"\d{4}-\d\d-\d\d(?P<time>[T ]\d\d:\d\d[:.\d]*(?P<zone>Z|[-+][:\d]+)?)?")


def quick_dates(cells: pl.Series, sample: pl.Series) -> pl.Series | None:
    """Many ISO dates as Dates or Datetimes, or as text if some are partial. None leaves it open."""
    forms = [form for cell in sample if (form := _MOMENT.fullmatch(cell))]
    if len(cells) < _MANY_ROWS or not forms:
        return None
    if any(form["time"] for form in forms):
        return _moments(without_gaps(cells), zoned=any(form["zone"] for form in forms))
    dates = _dates(cells)
    if dates.null_count() == cells.null_count():
        return dates
    unread = without_gaps(cells.filter(dates.is_null() & cells.is_not_null())).drop_nulls().unique()
    if unread.is_empty():
        return dates
    is_partial = (unread.str.len_bytes() < len("2021-03-04")).any() and are_iso(unread)
    return without_gaps(cells) if is_partial else None


def _moments(cells: pl.Series, *, zoned: bool) -> pl.Series | None:
    import pyarrow as pa

    # Arrow's cast is strict, but for taking an hour with no minutes, which is a partial time.
    lengths = cells.str.len_bytes()
    if (lengths < len("2021-03-04T10:30:00Z") if zoned else lengths == len("2021-03-04T10")).any():
        return None
    dtype = pa.timestamp("us", "UTC" if zoned else None)
    try:
        with ThreadPoolExecutor(pl.thread_pool_size()) as pool:
            moments = pl.concat(
                pool.map(lambda part: pl.Series(part.to_arrow().cast(dtype)), cells.get_chunks())
            )
    except pa.ArrowInvalid:
        return None
    if moments.lt(datetime(1000, 1, 1, tzinfo=UTC if zoned else None)).any():
        return None
    return moments if zoned else dates_if_midnight(moments)


def _dates(cells: pl.Series) -> pl.Series:
    """Null for each cell that is not a day written as YYYY-MM-DD."""
    whole = cells.str.contains("^[1-9][0-9]{3}-[0-9]{2}-[0-9]{2}$")
    return pl.select(pl.when(whole).then(cells.str.to_date("%Y-%m-%d", strict=False))).to_series()
