"""Pooled coefficients, against R's metafor."""

from __future__ import annotations

from collections.abc import Iterator

import polars as pl

from icpolars.doors.validation.checks import Check, Data
from icpolars.models.results.pool import Method, Test, pool_studies

_ESTIMATES = [-0.89, -1.59, -1.35, -1.44, -0.22, -0.79, -1.62, 0.01, -0.47, -1.37, -0.34, 0.45, -0.02]
_ERRORS = [0.57, 0.44, 0.64, 0.14, 0.23, 0.08, 0.47, 0.06, 0.24, 0.27, 0.11, 0.73, 0.27]
_FIGURES = ("estimate", "std_error", "conf_low", "conf_high", "p_value", "tau2", "i2")
# From `rma` in metafor 4.8-0, with its I2 divided by 100.
METAFOR: dict[tuple[Method, Test], list[float]] = {
    ("reml", "z"): [
        -0.716655214,
        0.179661298,
        -1.06878489,
        -0.36452554,
        6.63737585e-5,
        0.312824385,
        0.92536364,
    ],
    ("reml", "t"): [
        -0.716655214,
        0.179661298,
        -1.10810355,
        -0.32520687,
        0.00179717124,
        0.312824385,
        0.92536364,
    ],
    ("fixed", "z"): [-0.423067882, 0.039269157, -0.500034016, -0.346101749, 4.58999997e-27, 0, 0.924779917],
}


def pooled_example(method: Method, test: Test) -> pl.DataFrame:
    keys = pl.DataFrame({"study": range(len(_ESTIMATES))})
    table = keys.with_columns(
        term=pl.lit("arm"), estimate=pl.Series(_ESTIMATES), std_error=pl.Series(_ERRORS)
    )
    return pool_studies(table, table["term"], keys, method, None, test, 0.95)


def checks(data: Data) -> Iterator[Check]:
    for (method, test), theirs in METAFOR.items():
        ours = pooled_example(method, test)
        for name, their in zip(_FIGURES, theirs, strict=True):
            what = f"13 studies, {method}, {test} test: {name}"
            yield Check(what, "metafor 4.8-0", their, ours[name].item(), 1e-6 * abs(their))
