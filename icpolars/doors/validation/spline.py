"""Royston and Parmar's model on the breast cosmesis data, against R's flexsurv."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path

from icpolars import on
from icpolars.doors.validation.checks import Check, Data, bcos, each

_SOURCE, _DIRECT = "flexsurv 1.1.1", "the observed information, in NumPy"
_WHY = (
    "That version of flexsurv has wrong standard errors for interval-censored rows on the hazard and odds "
    "scales. This calculation agrees with it on the normal scale, and with icenReg for the Weibull."
)
_MONTHS = [6, 12, 24, 36, 48]


def checks(data: Data) -> Iterator[Check]:
    for case in json.loads(Path(__file__).with_suffix(".json").read_text(encoding="utf-8")):
        fit = on(bcos()).spline("treatment", knots=case["knots"], scale=case["scale"])
        name, table = f"{case['scale'].capitalize()} scale, knots {case['knots']}", fit.coefficients
        yield Check(f"{name}: log-likelihood", _SOURCE, case["loglik"], fit.summary["loglik"][0], 1e-6)
        whats = [f"{name}: {term}" for term in table["term"]]
        yield from each(whats, _SOURCE, case["estimate"], table["estimate"], 1e-5)
        errors = (f"{what}, standard error" for what in whats)
        yield from each(errors, _DIRECT, case["std_error"], table["std_error"], 1e-4, _WHY)
        survival = fit.predict({"treatment": "RadChem"}, times=_MONTHS)["survival"]
        whats = [f"{name}: survival at {month} months with RadChem" for month in _MONTHS]
        yield from each(whats, _SOURCE, case["survival"], survival, 1e-6)
