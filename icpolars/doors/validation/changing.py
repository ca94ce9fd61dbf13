"""Covariates that change, and the test of proportional hazards, against direct maximisation and R."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from icpolars import datasets, on
from icpolars.doors.validation.checks import Check, Data, each
from icpolars.doors.validation.partial import tied_trial

_DIRECT = "Direct maximisation in SciPy 1.17"
_ROWS: dict[str, Any] = {"subject": "id", "start": "start", "stop": "stop"}


def periods() -> pl.DataFrame:
    """`tied_trial` with a row for each day, and a dose that changes daily. R had the same rows."""
    rows = (
        tied_trial()
        .with_row_index("id")
        .with_columns(stop=pl.int_ranges(1, pl.col("left") + 1))
        .explode("stop")
    )
    return rows.with_columns(
        start=pl.col("stop") - 1, dose=(pl.col("id") * 5 + pl.col("stop") ** 2 * 3) % 7 / 3
    )


def checks(data: Data) -> Iterator[Check]:
    reference = json.loads(Path(__file__).with_suffix(".json").read_text(encoding="utf-8"))
    bcos, daily = on(datasets.load("bcos")), periods()
    # Seen once a day, an event lies in the day before it is found. Days with no event leave no intercept.
    seen = on(daily.with_columns(left=pl.col("left") - pl.col("right").is_not_null()))
    fits = {
        "bcos, log t": bcos.cox("treatment", time_varying="treatment"),
        "bcos, t": bcos.cox("treatment", time_varying="treatment", time_transform="linear"),
        "daily doses, glm": seen.cox("arm + dose", **_ROWS),
        "daily doses and x times log t, coxph": on(daily).cox(
            "x + dose", time_varying="x", likelihood="partial", **_ROWS
        ),
    }
    if (liver := data.external("pbc_hepatomegaly")) is not None:
        fits["enlarged liver"] = on(liver).cox("trt + log_bili", **_ROWS)
    for case, fit in fits.items():
        theirs, terms = reference[case], fit.coefficients
        source = theirs.get("source", _DIRECT)
        yield Check(f"{case}: log-likelihood", source, theirs["loglik"], fit.summary["loglik"][0], 1e-5)
        for column in ("estimate", "std_error"):
            whats = [f"{case}: {column} of {term}" for term in terms["term"]] if column in theirs else []
            yield from each(whats, source, theirs.get(column, []), terms[column][: len(whats)], 1e-4)
    plain = bcos.cox("treatment")
    statistics = [plain.test_proportional(transform)["statistic"][0] for transform in ("log", "linear")]
    whats = ["bcos: test of proportional hazards, log t", "bcos: test of proportional hazards, t"]
    yield from each(whats, _DIRECT, reference["bcos tests"], statistics, 1e-5)
