"""Weights, concordance and linear models against R's `survival`, and adjusted curves against algebra."""

from __future__ import annotations

import json
from collections.abc import Iterator
from math import log, sqrt
from pathlib import Path
from typing import Any

import polars as pl

from icpolars import on
from icpolars.curves.confidence import critical_value
from icpolars.doors.validation.checks import Check, Data, each, intervals
from icpolars.doors.validation.partial import tied_trial
from icpolars.models.results.fit import Fit

_SOURCE, _FORMULA, _ROW = "survival 3.8-12", "arm + x", pl.int_range(120)
_ROLES = {"strata": "block", "entry": "entry", "freq": "count", "cluster": "site", "weights": "weight"}


def _trial() -> pl.DataFrame:
    return tied_trial().with_columns(weight=0.5 + _ROW * 17 % 9 / 4)


def _terms(job: str, fit: Fit) -> tuple[list[str], list[float]]:
    table = fit.coefficients
    whats = [f"{job}: {what} of {term}" for what in ("estimate", "error") for term in table["term"]]
    return whats, [*table["estimate"], *table["std_error"]]


def _concordance(reference: dict[str, list[float]]) -> Iterator[Check]:
    for role, theirs in reference.items():
        roles: dict[str, Any] = {role: _ROLES[role]} if role in _ROLES else {}
        fitted, new = (_trial()[:60], _trial()[60:]) if role == "new" else (_trial(), None)
        ours = on(fitted).cox(_FORMULA, likelihood="partial", **roles).concordance(new).row(0)
        whats = [f"Concordance, {role}: {what}" for what in ("estimate", "error", "pairs")]
        yield from each(whats[: len(theirs)], _SOURCE, theirs, ours[: len(theirs)], 1e-8)


def _weights(cox: dict[Any, list[float]], aft: dict[str, list[float]]) -> Iterator[Check]:
    for ties, theirs in cox.items():
        fit = on(_trial()).cox(_FORMULA, likelihood="partial", ties=ties, weights="weight")
        whats, ours = _terms(f"Weighted Cox model, {ties.capitalize()}'s ties", fit)
        yield from each(whats, _SOURCE, theirs, ours, 1e-6)
    trial = on(_trial())
    for units, theirs in aft.items():
        fit = trial.aft(_FORMULA, weights="weight", cluster="site" if units == "clusters" else None)
        whats, ours = _terms(f"Weighted Weibull model of {units}", fit)
        yield from each(whats, _SOURCE, theirs, ours, 1e-6)


def _linear(reference: dict[Any, list[float]]) -> Iterator[Check]:
    below = _ROW % 7 == 3
    trial = _trial().with_columns(
        left=pl.when(~below).then(pl.col("left") - 6),
        right=pl.when(below).then(pl.col("left") - 6).otherwise(pl.col("right") - 6 + _ROW % 3),
    )
    for dist, theirs in reference.items():
        fit, job = on(trial).aft(_FORMULA, dist=dist), f"{dist.capitalize()} errors"
        whats, ours = _terms(job, fit)
        time, high = fit.predict({"arm": 1, "x": 0.5}, probs=0.25).select("time", "conf_high").row(0)
        whats += [f"{job}: {what}" for what in ("log-likelihood", "quartile", "error of the quartile")]
        ours += [fit.summary["loglik"][0], time, (high - time) / critical_value(0.95)]
        yield from each(whats, _SOURCE, theirs, ours, 1e-5)


def _standardised() -> Iterator[Check]:
    """With one visit and a parameter for each cell, adjusted survival is the directly standardised share."""
    events, sizes = [10, 6, 30, 20], [40, 20, 50, 90]
    cells = {
        "old": [0, 0, 1, 1] * 2,
        "arm": [0, 1] * 4,
        "n": [*events, *(n - d for n, d in zip(sizes, events, strict=True))],
    }
    frame = intervals([0] * 4 + [1] * 4, [1] * 4 + [None] * 4, **cells)
    ours = (
        on(frame).aft("arm * old", dist="exponential", freq="n").marginal("arm", times=1).row(1, named=True)
    )
    free = [1 - d / n for n, d in zip(sizes, events, strict=True)]
    shares, gaps = [0.3, 0.7], [free[1] - free[0], free[3] - free[2]]
    variance = sum(shares[at // 2] ** 2 * free[at] * (1 - free[at]) / sizes[at] for at in range(4))
    variance += shares[0] * shares[1] * (gaps[0] - gaps[1]) ** 2 / sum(sizes)
    theirs = {
        "survival": shares[0] * free[1] + shares[1] * free[3],
        "difference": shares[0] * gaps[0] + shares[1] * gaps[1],
        "difference_std_error": sqrt(variance),
    }
    for name, value in theirs.items():
        yield Check(f"Adjusted curves: {name}", "Direct standardisation", value, ours[name], 1e-7)


def _truncated() -> Check:
    """Of exponential times seen by day 2, a share 1 / (1 + exp(-rate)) came by day 1."""
    frame = intervals([0, 1], [1, 2], n=[30, 10], horizon=[2, 2])
    fit = on(frame).aft(dist="exponential", freq="n", horizon="horizon")
    return Check("Right truncation: log mean", "Algebra", -log(log(3)), fit.coefficients["estimate"][0], 1e-6)


def checks(data: Data) -> Iterator[Check]:
    reference = json.loads(Path(__file__).with_suffix(".json").read_text(encoding="utf-8"))
    yield from _weights(reference["weighted cox"], reference["weighted aft"])
    yield from _concordance(reference["concordance"])
    yield from _standardised()
    yield from _linear(reference["linear"])
    yield _truncated()
