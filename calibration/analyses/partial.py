"""Cox's partial likelihood: on exact times, for which it is made, and on imputed ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import log

import polars as pl

from calibration.analyses.models import judge_model
from calibration.designs import ADJUSTED, CLUSTERED, LATE, some
from calibration.grid import coverage, judged, size, with_notes
from calibration.trials import Design

# With exact times, the designs that differ only in their visits are one.
_PLAIN = some(
    "200 subjects", "40 subjects", "rising hazard", "falling hazard", "rare events", "unequal arms",
    "an early look", "a strong effect", "four strata",
)  # fmt: skip
_EXACT = {name: replace(design, exact=1.0) for name, design in (_PLAIN | CLUSTERED | LATE | ADJUSTED).items()}

judged(
    "cox, partial",
    _EXACT,
    hard=list(ADJUSTED),
    quick=["200 subjects"],
    about="The partial likelihood with Efron's ties, on exact times.",
)(partial(judge_model, "cox", likelihood="partial"))


@judged(
    "cox, partial, imputed",
    some("200 subjects", "half the visits missed", "yearly visits", "unequal visits", "interleaved visits"),
    default=False,
    about="The conventional analysis, with each event put at the visit that found it or at the midpoint.",
)
def imputed(design: Design, trials: int) -> Iterator[pl.DataFrame]:
    def coefficients(trial: Design, at: str) -> pl.DataFrame:
        fit = trial.draw(trials).ic.impute(at=at).ic.cox("arm", likelihood="partial", **design.roles)
        return with_notes(fit.coefficients, fit)

    for at in ("right", "midpoint"):
        yield size(coefficients(design.null, at), f"{at}: p-value")
        yield coverage(coefficients(design, at), f"{at}: coefficient", log(design.ratio), "estimate")
