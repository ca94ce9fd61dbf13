"""The limits of a quantile, as the times at which the limits of survival reach it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from icpolars.kernels.types import Floats

_DOUBLINGS, _HALVINGS = 16, 32
_FIRST_STEP = 0.02


def first_crossing(excess: Callable[[Floats], Floats], start: Floats, direction: int) -> Floats:
    """Going from `start` in a `direction`, on a log scale: where `excess` first falls to 0, or else infinity.

    A limit need not be monotone far from the data, so the search goes outwards. NaN stays NaN.
    """
    inner, outer = np.zeros(len(start)), np.full(len(start), np.inf)
    for doubling in range(_DOUBLINGS + _HALVINGS):
        seeking = outer == np.inf
        tried = np.where(seeking, _FIRST_STEP * 2 ** min(doubling, _DOUBLINGS - 1), (inner + outer) / 2)
        crossed = excess(start + direction * tried) <= 0
        inner, outer = np.where(crossed, inner, tried), np.where(crossed, tried, outer)
        if doubling >= _DOUBLINGS and not np.any((outer - inner > 1e-10) & (outer < np.inf)):
            break
    return np.where(np.isnan(excess(start)), np.nan, start + direction * outer)
