"""The illness-death model, against algebra, SmoothHazard and msm."""

from __future__ import annotations

import json
from collections.abc import Iterator
from math import log
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import numpy as np
import polars as pl

from icpolars import IcWarning, on
from icpolars.doors.validation.checks import Check, Data, each, intervals

REFERENCE: dict[str, Any] = json.loads(Path(__file__).with_suffix(".json").read_text(encoding="utf-8"))
_FITS = (
    "paq1000_weibull",
    "paq1000_weibull_two_covariates",
    "paq1000_constant",
    "paq1000_piecewise",
    "cav_constant",
)
_POLISHED = "The peer's estimates, taken on to the maximum by a separate calculation of the same likelihood."


def checks(data: Data) -> Iterator[Check]:
    yield from _by_algebra()
    frames = {"paq1000": data.external("paq1000"), "cav": data.external("cav_idm")}
    for name in _FITS:
        if (frame := frames[name.partition("_")[0]]) is not None:
            yield from _regression(name, frame)
    if (cav := frames["cav"]) is not None:
        theirs = REFERENCE["npmle_cav"]
        fit = on(cav).illness_death(exit="time", baseline="nonparametric", resamples=0)
        what, source = "cav, nonparametric", "a plain EM"
        yield Check(f"{what}: log-likelihood", source, theirs["loglik"], fit.summary["loglik"][0], 1e-4)
        whats = (f"{what}: survival at {time}" for time in theirs["times"])
        yield from each(whats, source, theirs["pfs_over_starts"][1], _survival(fit, theirs["times"]), 1e-4)


def _survival(fit: Any, times: list[float]) -> pl.Series:
    with catch_warnings(action="ignore", category=IcWarning):  # The note is about other columns.
        return pl.Series(fit.predict(times=times)["survival"])


def _by_algebra() -> Iterator[Check]:
    """With nothing hidden, a constant hazard is its events over the time at risk: 10 well, 7 progressed."""
    watched = intervals([2, 3, 1, 4], [2, 3, None, None], exit=[5, 7, 1, 4], dead=[1, 0, 1, 0])
    fit = on(watched).illness_death(baseline="piecewise", pieces=1)
    whats = (f"Four subjects: hazard of {name}" for name in fit.baseline["transition"])
    yield from each(whats, "algebra", [2 / 10, 1 / 10, 1 / 7], fit.baseline["estimate"], 1e-7)
    loglik = 2 * log(2 / 10) + log(1 / 10) + log(1 / 7) - 4
    yield Check("Four subjects: log-likelihood", "algebra", loglik, fit.summary["loglik"][0], 1e-9)
    # One death on day 11, 30 progressions by day 42, and 30 subjects who are well then.
    early = intervals([0, 0, 42], [None, 42, None], exit=[11, 42, 42], dead=[1, 0, 0], count=[1, 30, 30])
    fit = on(early).illness_death(baseline="nonparametric", freq="count", resamples=0)
    whats = (f"One early death, nonparametric: survival on day {day}" for day in (12, 42))
    yield from each(whats, "algebra", [60 / 61, 30 / 61], _survival(fit, [12, 42]), 1e-7)


def _regression(name: str, frame: pl.DataFrame) -> Iterator[Check]:
    theirs = REFERENCE[name]
    options: dict[str, Any] = {}
    if "breaks" in theirs:
        options = {
            "baseline": "piecewise",
            **({"breaks": theirs["breaks"]} if theirs["breaks"] else {"pieces": 1}),
        }
    fit = on(frame).illness_death(theirs["terms"], exit="time", entry="entry", **options)
    ours = {"loglik": fit.summary["loglik"], "beta": fit.coefficients["estimate"]}
    ours["beta_se"] = fit.coefficients["std_error"]
    for (parameter,), own in fit.baseline.group_by("parameter", maintain_order=True):
        ours |= {f"{parameter}": own["estimate"], f"log_{parameter}_se": own["std_error"] / own["estimate"]}
    for figure, values in ours.items():
        whats = (f"{name.replace('_', ' ')}: {figure} {place + 1}" for place in range(len(values)))
        yield from each(
            whats, theirs["source"].partition(",")[0], np.ravel(theirs[figure]), values, 1e-4, _POLISHED
        )
