"""Curves, against the papers, icenReg and survival."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import polars as pl

from icpolars import datasets, on
from icpolars.doors.validation.checks import (
    FAY_SHAW,
    ICLIFETEST,
    REFERENCE,
    Check,
    Data,
    bcos,
    each,
    hiv_days,
    printed,
)

_MASSES = {  # Fay and Shaw, section 4.1
    "Rad": "0.0463 0.0334 0.0887 0.0708 0.0926 0.0818 0.1209 0.4656",
    "RadChem": "0.0433 0.0433 0.0692 0.1454 0.1411 0.1157 0.0999 0.0709 0.1608 0.0552 0.0552",
}
_FIGURE_2 = {  # time: survival, standard error
    5: ("0.9537", 0.0354),
    7: ("0.9203", 0.0458),
    8: ("0.8316", 0.0580),
    12: ("0.7609", 0.0629),
    25: ("0.6682", 0.0706),
    34: ("0.5864", 0.0739),
    40: ("0.4656", 0.0758),
}
_FIGURE_4 = {"Rad": (3, 18, 25, 0), "RadChem": (2, 33, 13, 0)}


def checks(data: Data) -> Iterator[Check]:
    yield from _papers()
    yield from _icenreg()
    channing, expected = datasets.load("channing"), REFERENCE["truncation"]
    late = channing.with_columns(pl.col("entry").clip(816)).filter(pl.col("left") > pl.col("entry"))
    yield from each(
        (
            f"channing, {sex}: survival at {time}"
            for sex, time in zip(expected["sex"], expected["time"], strict=True)
        ),
        "survival 3.5-3",
        expected["survival"],
        on(late).survival(times=expected["time"][:4], by="sex", entry="entry", se=None)["survival"],
        1e-6,
    )


def _papers() -> Iterator[Check]:
    for arm, masses in _MASSES.items():
        rows = on(bcos().filter(treatment=arm))
        for theirs, row in zip(masses.split(), rows.npmle().iter_rows(named=True), strict=True):
            yield printed(
                f"bcos, {arm}: mass on ({row['lower']:g}, {row['upper']:g}]", FAY_SHAW, theirs, row["mass"]
            )
        kinds = ("n_left", "n_interval", "n_right", "n_exact")
        counts = rows.summary().select(kinds).row(0)
        yield from each((f"bcos, {arm}: {kind}" for kind in kinds), ICLIFETEST, _FIGURE_4[arm], counts, 0)
    curve = on(bcos().filter(treatment="Rad")).survival(times=list(_FIGURE_2), se="imputation")
    for (time, (survival, error)), row in zip(_FIGURE_2.items(), curve.iter_rows(named=True), strict=True):
        yield printed(f"bcos, Rad: survival at {time}", ICLIFETEST, survival, row["survival"])
        why = "Each side's standard error is one draw of 1,000 imputations."
        yield Check(
            f"bcos, Rad: its standard error at {time}", ICLIFETEST, error, row["std_error"], 0.0015, why
        )


def _icenreg() -> Iterator[Check]:
    cases: dict[str, tuple[pl.DataFrame, dict[str, Any]]] = {
        "bcos_pooled": (bcos(), {}),
        "bcos_Rad": (bcos().filter(treatment="Rad"), {}),
        "bcos_RadChem": (bcos().filter(treatment="RadChem"), {}),
        "bcos_pooled_closed_both": (bcos(), {"closed": "both"}),
        "hiv_dk_us0": (hiv_days().filter(us=0), {}),
        "hiv_dk_us1": (hiv_days().filter(us=1), {}),
        "marijuana": (datasets.load("marijuana"), {"freq": "count"}),
    }
    for case, (frame, options) in cases.items():
        expected = REFERENCE["npmle"][case]
        ends = zip(expected["lower"], expected["upper"], strict=True)
        yield from each(
            [f"{case}: log-likelihood", *(f"{case}: mass from {lower} to {upper}" for lower, upper in ends)],
            "icenReg 2.0.16",
            [expected["loglik"], *expected["mass"]],
            [on(frame).summary(**options)["loglik"].item(), *on(frame).npmle(**options)["mass"]],
            1e-6,
        )
