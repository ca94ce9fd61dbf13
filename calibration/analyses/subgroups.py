"""`subgroups`. The variables have no effect, so every subgroup has the trial's own hazard ratio."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import polars as pl

from calibration.designs import some
from calibration.grid import coverage, judged, size
from calibration.trials import Design

_DESIGNS = some(
    "200 subjects",
    "40 subjects",
    "rare events",
    "unequal arms",
    "exact deaths",
    "one inspection",
    "unequal visits",
    "a strong effect",
    "four strata",
    "late entry",
)


@judged(
    "subgroups",
    _DESIGNS,
    # A third of these trials is too sparse for `cox`, whose notes then rightly say so.
    hard=["40 subjects", "one inspection", "four strata", "late entry"],
    quick=["200 subjects"],
    about="The ratio in a third of the subjects, and tests of interaction with two levels and with three.",
)
def subgroups(design: Design, trials: int) -> Iterator[pl.DataFrame]:
    frame, rng = design.draw(trials), np.random.default_rng(1)
    frame = frame.with_columns(
        halves=rng.integers(2, size=frame.height), thirds=rng.integers(3, size=frame.height)
    )
    table = frame.ic.subgroups(by="arm", variables=["halves", "thirds"], **design.roles).filter(level="0")
    yield coverage(table.filter(variable="thirds"), "ratio in a third", design.ratio)
    yield size(table, pl.format("interaction with {}", "variable"), "p_interaction")
