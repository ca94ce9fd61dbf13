"""Farrington's (2000) residuals, from each subject's cumulative hazard at the ends of its interval."""

from __future__ import annotations

import numpy as np

from icpolars.kernels.types import Floats


@np.errstate(all="ignore")
def residual_columns(low: Floats, high: Floats) -> dict[str, Floats]:
    """If the model holds, a subject's cumulative hazard at the event is a unit exponential in (low, high]."""
    gap = np.maximum(high - low, 0.0)
    exact, open_ended = gap == 0, high == np.inf
    martingale = np.where(exact, 1.0, np.where(open_ended, 0.0, gap / np.expm1(gap))) - low
    # The deviance compares with the best multiple of this subject's hazard.
    best = np.log1p(gap / low)
    saturated = np.where(open_ended | (low == 0), 0.0, np.log(-np.expm1(-best)) - best * low / gap)
    shortfall = np.where(exact, low - 1 - np.log(low), saturated + low - np.log(-np.expm1(-gap)))
    return {
        "martingale": martingale,
        "deviance": np.sign(martingale) * np.sqrt(2 * np.maximum(shortfall, 0.0)),
        "cox_snell": 1 - martingale,
        "cox_snell_left": low,
        "cox_snell_right": high,
    }
