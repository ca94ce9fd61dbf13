"""Mixture cure models: by algebra, and on the haemophilia cohort against a general optimiser."""

from __future__ import annotations

import json
from collections.abc import Iterator
from math import log, sqrt
from pathlib import Path

from icpolars import on
from icpolars.doors.validation.checks import Check, Data, each, intervals

_SOURCE = "direct maximisation, in SciPy"


def checks(data: Data) -> Iterator[Check]:
    yield from _by_algebra()
    if (frame := data.external("hemophilia")) is None:
        return
    for baseline, theirs in json.loads(
        Path(__file__).with_suffix(".json").read_text(encoding="utf-8")
    ).items():
        fit = on(frame).cure("low + medium + high", baseline=baseline)
        name, table = f"Haemophilia, {baseline}", fit.coefficients
        yield Check(f"{name}: log-likelihood", _SOURCE, theirs["loglik"], fit.summary["loglik"][0], 1e-5)
        whats = [f"{name}: {part}, {term}" for part, term in table["part", "term"].iter_rows()]
        yield from each(whats, _SOURCE, theirs["estimate"], table["estimate"], 1e-4)
        errors = (f"{what}, standard error" for what in whats)
        yield from each(errors, _SOURCE, theirs["std_error"], table["std_error"], 1e-4)


def _by_algebra() -> Iterator[Check]:
    """With every censored subject followed past the last event, incidence is a two-by-two table."""
    frame = intervals([0, 1, 9] * 2, [1, 2, None] * 2, arm=[0, 0, 0, 1, 1, 1], count=[20, 10, 10, 5, 15, 20])
    table = on(frame).cure("arm", baseline="nonparametric", freq="count").coefficients
    whats = ["Cured subjects all known: log odds ratio", "Its standard error", "Log hazard ratio of latency"]
    theirs = log(20 / 20 / (30 / 10)), sqrt(1 / 30 + 1 / 10 + 2 / 20), log(log(15 / 20) / log(10 / 30))
    yield from each(
        whats, "algebra", theirs, [*table["estimate", "std_error"].row(1), table["estimate"][2]], 1e-6
    )
