"""The regression models that are fitted by maximum likelihood."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import log
from typing import Any

import polars as pl

from calibration.designs import ALL, LATE
from calibration.grid import coverage, judged, size, with_notes
from calibration.trials import Design

_ARM = pl.col("term") == "arm"


def judge_model(model: str, design: Design, trials: int, **options: Any) -> Iterator[pl.DataFrame]:
    """The cells of a `Fit`: its coefficient and tests, and survival and quartiles in each arm."""
    design = replace(design, scale="odds") if model == "odds" else design

    def fitted(trial: Design, count: int) -> Any:
        return getattr(trial.draw(count).ic, model)(design.formula, **design.roles, **options)

    fit = fitted(design.null, 2 * trials)
    yield size(with_notes(fit.coefficients.filter(_ARM), fit), "p-value")
    for method in ("wald", "score"):
        yield size(with_notes(fit.test_terms(method).filter(_ARM), fit), f"{method} test")
    if not design.clusters:
        yield size(fit.summary, "likelihood-ratio test", "lr_p_value")

    fit, truth = fitted(design, 2 * trials), log(design.ratio) / (-design.shape if model == "aft" else 1)
    yield coverage(with_notes(fit.coefficients.filter(_ARM), fit), "coefficient", truth, "estimate")
    yield from judge_predictions(fitted(design, trials // 2), design)


def judge_predictions(fit: Any, design: Design) -> Iterator[pl.DataFrame]:
    """The cells of survival and of the quartiles in each arm."""
    others = {f"x{number + 1}": 0.0 for number in range(design.noise)}
    new = {"arm": [0, 1], **others} | ({"stratum": 0} if design.strata > 1 else {})
    # A prediction is judged by its own note, as a user who reads only that table would.
    days = fit.predict(new, times=design.days)
    label = pl.format("arm {}, day {}", "arm", pl.col("time").cast(pl.Int64))
    yield coverage(days, label, design.survival(days["time"], days["arm"]), "survival")
    if design.probs:
        times = fit.predict(new, probs=design.probs)
        label = pl.format("arm {}, quantile {}", "arm", "prob")
        yield coverage(times, label, design.quantile(times["prob"], times["arm"]), "time")


_INTERLEAVED, _SPARSE, _CROWDED = (
    ["interleaved visits", "interleaved, two visits"],
    "four strata, one inspection",
    "eight covariates",
)
_HARD = {
    "cox": [*_INTERLEAVED, _SPARSE, _CROWDED, *LATE],
    "odds": [*_INTERLEAVED, _SPARSE, _CROWDED, *LATE],
    "aft": [_SPARSE, _CROWDED],
    "piecewise": [*_INTERLEAVED, _CROWDED],
}
for _model, _hard in _HARD.items():
    judged(_model, ALL, trials=800, hard=_hard, quick=["200 subjects", "12 clusters"])(
        partial(judge_model, _model)
    )
