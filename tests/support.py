"""Data and reference figures that several test files use."""

from pathlib import Path

import polars as pl
import pytest

from icpolars.doors.validation.checks import REFERENCE, hiv_days, intervals, seven_rows

__all__ = ["INF", "REFERENCE", "ROOT", "external", "external_path", "hiv_days", "intervals", "seven_rows"]

ROOT = Path(__file__).parent.parent
INF = float("inf")


def external_path(name):
    """A file that we may not redistribute. The test is skipped where it is absent."""
    path = ROOT.parent / "shared" / "data" / "external" / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"{name}.csv is not distributed with icpolars")
    return path


def external(name):
    return pl.read_csv(external_path(name), infer_schema_length=None)
