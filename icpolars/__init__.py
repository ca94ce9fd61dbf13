"""Interval-censored survival analysis. Importing this gives DataFrame and LazyFrame their `.ic`."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar, overload

import polars as pl

from icpolars import datasets
from icpolars.core.errors import IcError, IcWarning, InputError

if TYPE_CHECKING:
    from icpolars.doors import spark
    from icpolars.doors.polars.namespace import Namespace
    from icpolars.doors.sql.connection import connect, register
    from icpolars.files.read import read
    from icpolars.models.results.compare import compare
    from icpolars.models.results.fit import Fit
    from icpolars.ranks.power import power, sample_size
    from icpolars.reports.result import Report
    from icpolars.trials.simulate import simulate

__version__ = "0.1.0"
__all__ = [
    "Fit",
    "IcError",
    "IcWarning",
    "InputError",
    "Report",
    "compare",
    "connect",
    "datasets",
    "on",
    "power",
    "read",
    "register",
    "sample_size",
    "simulate",
    "spark",
]

# These pull in DuckDB, Numba or formulaic, so they load on first use.
_HOMES = {
    "Fit": "icpolars.models.results.fit",
    "Report": "icpolars.reports.result",
    "compare": "icpolars.models.results.compare",
    "connect": "icpolars.doors.sql.connection",
    "power": "icpolars.ranks.power",
    "read": "icpolars.files.read",
    "register": "icpolars.doors.sql.connection",
    "sample_size": "icpolars.ranks.power",
    "simulate": "icpolars.trials.simulate",
}
_Frame = TypeVar("_Frame", pl.DataFrame, pl.LazyFrame)


@overload
def on(frame: _Frame) -> Namespace[_Frame]: ...  # type: ignore[overload-overlap]
@overload
def on(frame: object) -> Namespace[pl.DataFrame]: ...
def on(frame: Any) -> Namespace[Any]:
    """`frame.ic`, also for a pandas frame, an Arrow table or a DuckDB relation. Results are Polars frames.

    Editors can complete this form, and type checkers can follow it. Categories keep their order, a pandas
    NaN or NaT is a null, and a pandas index counts as columns where it has names.
    """
    from icpolars.doors.polars.namespace import Namespace

    return Namespace(frame)


def __getattr__(name: str) -> Any:
    if name == "spark":
        return import_module("icpolars.doors.spark")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'icpolars' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


pl.api.register_dataframe_namespace("ic")(on)  # type: ignore[arg-type]
pl.api.register_lazyframe_namespace("ic")(on)  # type: ignore[arg-type]
