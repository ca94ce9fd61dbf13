"""Many studies: SQL beside Polars, tables larger than memory, and two threads beside one."""

from __future__ import annotations

import os
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import polars as pl

import icpolars as ic
from benchmarks.harness import Comparison, has_python_peer, in_new_process, print_comparisons, timed
from benchmarks.workloads import make

STUDIES, FILE_ROWS = 1_000, 2_000_000
CALLS = {
    "npmle": ({}, 'unnest(ic_npmle("left", "right"{}), recursive := true)'),
    "logrank": ({"by": "arm"}, 'unnest(ic_logrank("left", "right", arm{}))'),
}


def comparisons() -> Iterator[Comparison]:
    frame = make("studies", 1_000_000)
    with ic.connect() as connection:
        connection.from_arrow(frame.to_arrow()).create("pfs")
        for name, (options, sql) in CALLS.items():
            query = connection.sql(f"SELECT study, {sql.format('')} FROM pfs GROUP BY study")
            in_polars = timed(partial(getattr(frame.ic, name), over="study", **options))[0]
            yield Comparison(
                f"`ic_{name}`, 5,000 studies of 200", timed(query.pl)[0], "the DataFrame call", in_polars, 0.5
            )
    setup = (
        "import icpolars; from benchmarks.workloads import make; frame = make('studies', 400_000);"
        "frame.ic.npmle(over='study')"
    )
    one, two = (
        in_new_process(
            setup, "for _ in range(10): frame.ic.npmle(over='study')", {**os.environ, "POLARS_MAX_THREADS": n}
        )[0]
        / 10
        for n in "12"
    )
    yield Comparison('`npmle(over="study")`, `studies`, two threads', two, "one thread", one, 1.6)


def _large_jobs(files: list[str]) -> dict[str, tuple[str, str]]:
    """Each job's set-up and timed statement. The studies are mixed through all the files."""
    jobs = {}
    for name, (options, sql) in CALLS.items():
        few = f"pl.read_parquet({files[0]!r}).head(50_000)"
        warm = f"import icpolars as ic, polars as pl; {few}.ic.{name}(over='study', **{options})"
        jobs[f"`{name}`, LazyFrame"] = (
            warm,
            f"pl.scan_parquet({files}).ic.{name}(over='study', **{options}).collect()",
        )
        counted = f'SELECT study, arm, "left", "right", count(*) AS n FROM read_parquet({files}) GROUP BY ALL'
        query = f"SELECT study, {sql.format(', freq := n')} FROM ({counted}) GROUP BY study"
        jobs[f"`ic_{name}` on counts"] = (
            f"{warm}; connection = ic.connect()",
            f"connection.sql({query!r}).pl()",
        )
    jobs["`cox`, LazyFrame"] = (
        f"import icpolars as ic, polars as pl; {few}.ic.cox('arm', over='study')",
        f"pl.scan_parquet({files}).ic.cox('arm', over='study').pool()",
    )
    return jobs


def print_large_tables() -> None:
    print("\n| 1,000 studies of `visits` | 10M rows, s | 100M, s | ratio (at most 12) | peak GB (under 5) |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder, f"{part}.parquet")) for part in range(100_000_000 // FILE_ROWS)]
        for seed, file in enumerate(files):
            make("visits", FILE_ROWS, seed).drop("x").with_columns(
                study=pl.row_index() % STUDIES
            ).write_parquet(file)
        small, large = _large_jobs(files[: len(files) // 10]), _large_jobs(files)
        for job in large:
            (tenth, _), (whole, peak) = in_new_process(*small[job]), in_new_process(*large[job])
            print(
                f"| {job} | {tenth:.3g} | {whole:.3g} | {whole / tenth:.1f} | {peak / 1e9:.1f} |", flush=True
            )


def print_spark_rate() -> None:
    """Reading Parquet, both shuffles and Arrow are all timed."""
    from pyspark.sql import SparkSession

    rows = 10_000_000
    os.environ |= {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1"}
    settings = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.executorEnv.POLARS_MAX_THREADS": "1",
        "spark.executorEnv.PYTHONPATH": str(Path(ic.__file__).parent.parent),
    }
    builder = SparkSession.builder.master("local-cluster[2,1,2048]").config(map=settings)
    with tempfile.TemporaryDirectory() as folder, builder.getOrCreate() as spark:
        make("studies", rows).write_parquet(path := f"{folder}/pfs.parquet", row_group_size=500_000)
        pfs = spark.read.parquet(path)
        tests = partial(ic.spark.apply, pfs, "logrank", over="study", by="arm", batches=8)
        seconds = timed(lambda: tests().toArrow(), runs=1)[0]
    print(f"\nSpark, `logrank`, {rows:,} rows in studies of 200, two executors of one core: {seconds:.3g} s.")


def main() -> None:
    print_comparisons(comparisons())
    print_large_tables()
    if has_python_peer("pyspark"):
        print_spark_rate()


if __name__ == "__main__":
    main()
