"""The limits of smooth curves."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import polars as pl

from calibration.designs import some
from calibration.grid import coverage, judged
from calibration.trials import Design

_DESIGNS = some("200 subjects", "40 subjects", "falling hazard", "one inspection", "late entry")


def judge_smooth(design: Design, trials: int, method: str) -> Iterator[pl.DataFrame]:
    frame = design.draw(trials).filter(arm=0)
    # With 39 resamples, a limit is exactly a 2.5% point.
    table = frame.ic.smooth(times=design.days, method=method, se="bootstrap", resamples=39, **design.roles)
    table = table.filter(~pl.col("note").str.contains("outside follow-up").fill_null(False))
    label = pl.format("day {}", pl.col("time").cast(pl.Int64))
    yield coverage(table, label, design.survival(table["time"]), "survival")


for _method in ("logspline", "kernel"):
    judged(
        f"smooth, {_method}",
        _DESIGNS,
        trials=100,
        quick=["40 subjects"],
        quick_trials=20,
        about="A day counts only in the trials whose follow-up reaches it.",
    )(partial(judge_smooth, method=_method))
