"""The example data."""

from __future__ import annotations

from pathlib import Path

import polars as pl

from icpolars.core.errors import InputError, suggest

__all__ = ["credits", "load", "names"]


def _folder() -> Path:
    package = Path(__file__).parent
    installed = package / "_datasets"
    return installed if installed.is_dir() else package.parent / "datasets"


def names() -> list[str]:
    """The names that `load` takes."""
    return sorted(path.stem for path in _folder().glob("*.csv"))


def load(name: str) -> pl.DataFrame:
    """One example data set, such as `"bcos"`. `credits()` describes each."""
    known = names()
    if name not in known:
        raise InputError(f"There is no data set {name!r}.{suggest(name, known)} Choose from {known}.")
    frame = pl.read_csv(_folder() / f"{name}.csv", try_parse_dates=True, infer_schema_length=None)
    return frame.with_columns(pl.col("^(left|right)$").cast(pl.Float64))


def credits() -> str:
    """The study, the columns and the source of each data set, as Markdown."""
    return (_folder() / "README.md").read_text(encoding="utf-8")
