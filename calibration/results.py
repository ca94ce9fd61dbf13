"""Where each simulation keeps its latest tables, which the validation report shows."""

from __future__ import annotations

from pathlib import Path

import polars as pl

FOLDER = Path(__file__).parent / "tables"


def save(name: str, table: pl.DataFrame) -> None:
    FOLDER.mkdir(exist_ok=True)
    table.write_csv(FOLDER / f"{name}.csv", float_precision=3)
    with pl.Config(tbl_rows=-1, tbl_cols=-1, tbl_width_chars=200, fmt_str_lengths=60, float_precision=3):
        print(name, table, sep="\n", flush=True)
