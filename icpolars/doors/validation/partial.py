"""Cox's partial likelihood, against R's `coxph` and `survfit` on a trial with heavy ties."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from icpolars import on
from icpolars.doors.validation.checks import Check, Data, each

_SOURCE = "survival 3.5-3"
_ROLES = {"strata": "block", "entry": "entry", "freq": "count", "cluster": "site"}
_SUBJECT = {"arm": 1, "x": 0.5, "block": 1}


def tied_trial() -> pl.DataFrame:
    """120 rows on 14 days, made by arithmetic so that R had the same. For `freq`, R had the rows repeated."""
    i = pl.int_range(120)
    frame = pl.select(
        arm=i % 2, x=i * 37 % 23 / 10 - 1, block=i % 3, site=i * 7 % 20, count=1 + i * 5 % 4
    ).with_columns(left=1 + (i * i * 7 + i * 3) % 11 + 2 * pl.col("arm") * (i % 5 > 1) + (pl.col("x") > 0.3))
    return frame.with_columns(
        right=pl.when(i * 11 % 7 > 1).then("left"), entry=i * 13 % 5 * (pl.col("left") > 4)
    )


def checks(data: Data) -> Iterator[Check]:
    reference = json.loads(Path(__file__).with_suffix(".json").read_text(encoding="utf-8"))
    for case, theirs in reference.items():
        ties, role = case.split()
        roles = {name: column for name, column in _ROLES.items() if role in (name, "all")}
        ours = _figures({"likelihood": "partial", "ties": ties, **roles})
        for name, values in theirs.items():
            numbers = [f" {place + 1}" for place in range(len(values))] if len(values) > 1 else [""]
            whats = (f"{ties.capitalize()}'s ties, {role}: {name}{number}" for number in numbers)
            yield from each(whats, _SOURCE, values, ours[name][: len(values)], 1e-6)


def _figures(options: dict[str, Any]) -> dict[str, Any]:
    trial = on(tied_trial())
    fit = trial.cox("arm + x", **options)
    curve = fit.predict(_SUBJECT, times=[3, 8]).rename({"std_error": "survival_error"})
    return {
        **fit.summary.to_dict(),
        **fit.coefficients.to_dict(),
        **fit.residuals().to_dict(),
        **fit.baseline.to_dict(),
        **curve.to_dict(),
        "quantile": fit.predict(_SUBJECT, probs=0.4).select("time", "conf_low", "conf_high").row(0),
        "score": trial.cox("arm", **options).test_terms("score")["statistic"],
    }
