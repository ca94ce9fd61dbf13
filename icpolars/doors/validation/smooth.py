"""Smooth curves, further algorithms and weighted curves, against polspline, Icens and survival."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from icpolars import datasets, on
from icpolars.doors.validation.checks import FAY_SHAW, Check, Data, bcos, each, printed

_REFERENCE: dict[str, Any] = json.loads(Path(__file__).with_suffix(".json").read_text(encoding="utf-8"))
_POLSPLINE = "polspline 1.1.22"


def checks(data: Data) -> Iterator[Check]:
    yield from _logspline()
    yield from _kernel()
    for algorithm in ("vertex_exchange", "intra_simplex", "projected_gradient"):
        loglik = on(bcos()).summary(algorithm=algorithm)["loglik"].item()
        yield Check(f"bcos, {algorithm}: log-likelihood", "Icens 1.24.0", _REFERENCE["loglik"], loglik, 1e-6)
    table = on(bcos()).expected_events(by="treatment").filter(level="Rad")
    excess = table.select((pl.col("events") - pl.col("expected")).sum()).item()
    yield printed("bcos, Rad: events less those expected", FAY_SHAW, "-9.141846", excess)
    yield from _weighted()


def _logspline() -> Iterator[Check]:
    why = "Both start from polspline's knots, and each deletes them by itself."
    for case, theirs in _REFERENCE["logspline"].items():
        rows = on(bcos() if case.startswith("pooled") else bcos().filter(treatment=case))
        ours = rows.smooth(times=theirs["times"], knots=theirs["start_knots"], penalty=theirs["penalty"])
        name = f"bcos, {case.replace('_', ', ', 1).replace('_', ' ')}: logspline"
        yield Check(
            f"{name} knots kept", _POLSPLINE, len(theirs["kept_knots"]), len(ours["knots"][0]), 0, why
        )
        for column, tolerance in (("survival", 1e-6), ("density", 1e-7)):
            whats = (f"{name} {column} at {time}" for time in theirs["times"])
            yield from each(whats, _POLSPLINE, theirs[column], ours[column], tolerance, why)


def _kernel() -> Iterator[Check]:
    theirs = _REFERENCE["fine_grid"]
    why = (
        "It takes the passes of ICE 0.69's ickde on 1,000 points, with open ends at 100. On ICE's own coarse "
        "grid, the project's tests compare with ICE itself."
    )
    ended = on(bcos().with_columns(pl.col("right").fill_null(100).clip(0, 100)))
    ours = ended.smooth(times=theirs["times"], method="kernel", bandwidth=4, boundary="none")["density"]
    whats = (f"bcos: kernel density at {time}" for time in theirs["times"])
    yield from each(whats, "A separate calculation", theirs["density"], ours, 1e-6, why)


def _weighted() -> Iterator[Check]:
    theirs = _REFERENCE["survfit"]
    residents = datasets.load("channing").with_columns(w=0.5 + pl.row_index() % 4)
    late = residents.with_columns(pl.col("entry").clip(816)).filter(pl.col("left") > pl.col("entry"))
    ours = on(late).survival(times=theirs["times"], entry="entry", weights="w", se=None)["survival"]
    whats = (f"channing, with weights: survival at {time}" for time in theirs["times"])
    yield from each(whats, "survival 3.8-12", theirs["survival"], ours, 1e-6)
