"""Reading files, and turning visits into intervals, beside the least that Polars could do."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from datetime import date
from functools import partial
from pathlib import Path

import polars as pl

import icpolars as ic
from benchmarks import workloads
from benchmarks.harness import Comparison, print_comparisons, timed

_FIRST_DAY = (date(2020, 1, 1) - date(1970, 1, 1)).days


def make_visits(rows: int) -> pl.DataFrame:
    """Visits in random order, on numbered days."""
    visits = ic.simulate(rows // 12, jitter=7, missed=0.1, deaths=0.2, whole_days=True, output="visits")
    return visits.head(rows).sample(fraction=1, shuffle=True, seed=1)


def as_sdtm(visits: pl.DataFrame) -> pl.DataFrame:
    """The same visits with text for subjects and dates."""
    origin = _FIRST_DAY + pl.col("subject") % 700
    days = {"origin": origin, "time": origin + pl.col("time"), "death": origin + pl.col("death")}
    return visits.with_columns(
        subject=pl.format("01-{}", "subject"),
        **{name: day.cast(pl.Int32).cast(pl.Date).cast(pl.String) for name, day in days.items()},
    )


def _from_visits(rows: int) -> Iterator[Comparison]:
    numbered = make_visits(rows)
    as_text = as_sdtm(make_visits(rows // 5))
    for name, visits, origin in [("numbers", numbered, None), ("ISO text", as_text, "origin")]:
        ours, _ = timed(partial(visits.ic.from_visits, origin=origin, death="death", keep="arm"))
        theirs, _ = timed(partial(visits.sort, "subject", "time"))
        job = f"from_visits, {visits.height:,} visits, {name}"
        yield Comparison(job, ours, "sorting by subject and time", theirs, 1 / 5)


def _as_r_writes(table: pl.DataFrame) -> str:
    """As `write.csv`: row names, quotes around the header and all text, NA and Inf."""
    named = table.select(pl.int_range(1, pl.len() + 1).cast(pl.String).alias(""), pl.all())
    return named.write_csv(quote_style="non_numeric", null_value="NA").replace(",inf", ",Inf")


def _files(rows: int) -> Iterator[tuple[str, str]]:
    yield "numbers", workloads.make("visits", rows).write_csv()
    trial = ic.simulate(rows // 2, jitter=7, strata={"New York": 1, "Zürich": 1}, deaths=0.2).with_columns(
        pl.col("left", "right").round(1), subject=pl.col("subject").cast(pl.String).str.zfill(7)
    )
    yield "left, right and arm", trial.select("left", "right", "arm").write_csv()
    yield "ids and text, with CRLF", trial.write_csv(line_terminator="\r\n")
    death = pl.when(pl.col("left") == pl.col("right")).then("left")
    yield "R's write.csv", _as_r_writes(trial.drop("subject").with_columns(death=death))
    yield "visits with three dates", as_sdtm(make_visits(rows)).write_csv()


def _read(rows: int) -> Iterator[Comparison]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, text in _files(rows):
            path.write_bytes(text.encode())
            ours, table = timed(partial(ic.read, path))
            theirs, _ = timed(partial(pl.read_csv, path))
            yield Comparison(f"read, {table.height:,} rows of {name}", ours, "pl.read_csv", theirs, 1 / 10)


def main() -> None:
    print_comparisons(row for part in (_read(1_000_000), _from_visits(10_000_000)) for row in part)


if __name__ == "__main__":
    main()
