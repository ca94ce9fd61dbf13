"""Parquet and Arrow files."""

from __future__ import annotations

import io
from pathlib import Path

import polars as pl

from icpolars.core.errors import InputError
from icpolars.files.encoding import Content

MOST_CELLS = 2_000_000_000
_END_OF_STREAM = b"\xff" * 4 + bytes(4)


def read_columnar(content: Content, source: Path | bytes, kind: str) -> pl.DataFrame:
    """`source` is what Polars can read the same bytes from."""
    if kind == "Arrow stream" and content[-8:] != _END_OF_STREAM:
        raise InputError("This Arrow stream is cut off: it lacks its end mark.")
    try:
        if kind == "Parquet":
            table = _read_parquet(pl.scan_parquet(source, glob=False, hive_partitioning=False))
        else:
            # From a copy, so that the frame outlives any change to the file.
            table = (pl.read_ipc if kind == "Arrow" else pl.read_ipc_stream)(io.BytesIO(content))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"This {kind} file is damaged or cut off: {error}") from error
    if not any(dtype in (pl.Categorical, pl.Date, pl.Datetime) for dtype in table.dtypes):
        return table
    from icpolars.core.arrow import OPEN_SIDE, without_infinities

    columns = table.to_dict() | _ordered(content, kind, table)
    return pl.DataFrame({name: without_infinities(one, OPEN_SIDE.get(name)) for name, one in columns.items()})


def _read_parquet(scan: pl.LazyFrame) -> pl.DataFrame:
    cells = scan.select(pl.len().cast(pl.Int64)).collect().item() * len(scan.collect_schema())
    if cells > MOST_CELLS:
        raise InputError(
            f"It holds {cells:,} cells, and `read` takes {MOST_CELLS:,} at most. "
            "Analyse it from `pl.scan_parquet`, which reads only what is needed."
        )
    return scan.collect()


def _ordered(content: Content, kind: str, table: pl.DataFrame) -> dict[str, pl.Series]:
    """The columns that pandas or R wrote as ordered categories. Polars keeps the order only of its own."""
    names = [name for name, dtype in table.schema.items() if dtype == pl.Categorical]
    if not names:
        return {}
    import pyarrow as pa
    from pyarrow import parquet

    from icpolars.core.arrow import from_arrow

    stored = pa.BufferReader(bytes(content))
    try:
        if kind == "Parquet":
            again = parquet.ParquetFile(stored).read(names)
        else:
            again = (pa.ipc.open_file if kind == "Arrow" else pa.ipc.open_stream)(stored).read_all()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"This {kind} file is damaged or cut off: {error}") from error
    return {
        name: from_arrow(name, again[name]) for name in names if getattr(again[name].type, "ordered", False)
    }
