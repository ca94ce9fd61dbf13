"""`fit.pool`: Cox models of trials of unequal size, whose true log hazard ratios vary around 0."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import polars as pl

from calibration.grid import coverage, judged, size

_DESIGNS = {
    f"{studies} studies, spread {spread}": (studies, spread)
    for studies in (3, 5, 20)
    for spread in (0, 0.2, 0.5)
}
_GAP, _VISITS = 0.25, 8


def _trials(studies: int, spread: float) -> pl.DataFrame:
    rng = np.random.default_rng(studies)
    study = np.repeat(np.arange(studies), rng.integers(60, 300, studies))
    arm = np.arange(len(study)) % 2
    event = rng.exponential(np.exp(-arm * rng.normal(0, spread, studies)[study]))
    seen = np.minimum(event // _GAP, _VISITS)
    right = np.where(seen < _VISITS, (seen + 1) * _GAP, np.inf)
    rows = pl.DataFrame({"study": study, "arm": arm, "left": seen * _GAP, "right": right})
    return rows.group_by(pl.all()).len()


@judged(
    "pool",
    _DESIGNS,
    quick=["5 studies, spread 0.2"],
    about="The spread is the standard deviation of the studies' true log hazard ratios.",
)
def pool(design: tuple[int, float], trials: int) -> Iterator[pl.DataFrame]:
    studies, spread = design
    frame = _trials(studies * trials, spread).with_columns(review=pl.col("study") // studies)
    table = frame.ic.cox("arm", over=["review", "study"], freq="len").pool(by="review")
    yield coverage(table, "mean log ratio", 0.0, "estimate")
    yield size(table, "p-value")
