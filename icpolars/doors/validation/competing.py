"""Competing risks and two events in one subject, against MLEcens, intccr and survival."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from icpolars import on
from icpolars.core.errors import IcWarning
from icpolars.doors.validation.checks import Check, Data, each

FIGURES: dict[str, Any] = json.loads(Path(__file__).with_suffix(".json").read_text(encoding="utf-8"))
ACTG_ENDS: dict[str, Any] = {"left": "left1", "right": "right1", "left_2": "left2", "right_2": "right2"}
_MLECENS = "MLEcens 0.1-7.1"
_REFIT = "a general optimiser, with intccr's knots"
_SHORT = "intccr reports convergence short of the maximum of its own likelihood, so ours is higher."


def two_event_trial() -> pl.DataFrame:
    """150 rows, made by arithmetic so that R had the same."""
    i = pl.int_range(150)
    left, left_2, seen = (i * i * 7 + i * 3) % 23, (i * i * 5 + i * 11) % 19, i * 11 % 7 > 1
    return pl.select(
        left=left,
        right=pl.when(seen).then(left + 1 + i * 13 % 6),
        cause=pl.when(seen).then(1 + (i * 17 % 11) % 3),
        left_2=left_2 + left // 3,
        right_2=pl.when(i % 5 > 0).then(left_2 + left // 3 + 1 + i * 3 % 8),
    )


def checks(data: Data) -> Iterator[Check]:
    trial, theirs = two_event_trial(), FIGURES["trial"]
    ours = on(trial).incidence_summary()["loglik"].item()
    yield Check("three causes: loglik", _MLECENS, theirs["incidence_loglik"], ours, 1e-6)
    joint = on(trial).bivariate_summary()
    for name in ("loglik", "intersections"):
        yield Check(f"two events: {name}", _MLECENS, theirs[name], joint[name].item(), 1e-6)
    exact = trial.with_columns(
        left=pl.col("left") + 1, right=pl.when(pl.col("cause") > 0).then(pl.col("left") + 1)
    )
    table = on(exact).incidence(times=[6, 15], se=None)
    yield from each(_named("exact times", table), "survival 3.5-3", theirs["exact"], table["incidence"], 1e-9)
    for name, theirs in FIGURES["incidence"].items():
        if (frame := data.external(name)) is not None:
            ours = on(frame).incidence_summary()["loglik"].item()
            yield Check(f"{name}: loglik", _MLECENS, theirs["loglik"], ours, 1e-6)
            table = on(frame).incidence(times=theirs["times"], se=None)
            yield from each(_named(name, table), _MLECENS, theirs["incidence"], table["incidence"], 1e-7)
    for theirs in FIGURES["fine_gray"]:
        if (frame := data.external(theirs["data"])) is not None:
            yield from _regression(frame, theirs)
    if (frame := data.external("actg181")) is not None:
        joint = on(frame).bivariate_summary(**ACTG_ENDS, closed="both")
        for name in ("loglik", "intersections", "tau"):
            yield Check(f"actg181: {name}", _MLECENS, FIGURES["actg181"][name], joint[name].item(), 1e-6)


def _named(case: str, table: pl.DataFrame) -> list[str]:
    return [f"{case}, cause {cause}: incidence at {time:g}" for cause, time in table["cause", "time"].rows()]


def _regression(frame: pl.DataFrame, theirs: dict[str, Any]) -> Iterator[Check]:
    case = f"{theirs['data']}, {theirs['scale']} scale"
    # One of these fits has a note on its likelihood-ratio test, which is not compared.
    with warnings.catch_warnings(action="ignore", category=IcWarning):
        fit = on(frame).fine_gray(theirs["terms"], scale=theirs["scale"], knots=theirs["knots"])
    loglik = fit.summary["loglik"].item()
    yield Check(f"{case}: loglik", _REFIT, theirs["loglik"], loglik, 1e-4)
    whats = (f"{case}, cause {cause}: {term}" for cause, term in fit.coefficients["cause", "term"].rows())
    yield from each(whats, _REFIT, theirs["estimate"], fit.coefficients["estimate"], 1e-4)
    shortfall = max(theirs["intccr_loglik"] - loglik, 0.0)
    yield Check(f"{case}: shortfall in loglik", "intccr 3.0.4", 0.0, shortfall, 1e-6, _SHORT)
