"""Curves in the form that the scores and their kernels take."""

from __future__ import annotations

import numpy as np

from icpolars.core.arrays import offsets_from
from icpolars.curves.fit_curves import Curves
from icpolars.kernels.ranks.scores import Support


def support_of(curves: Curves) -> Support:
    """The curves without their empty Turnbull intervals."""
    mapped, held = curves.mapped, curves.mass > 0
    before, spans = offsets_from(held), mapped.spans
    points = before[mapped.offsets]
    start, base = mapped.offsets[spans.group], points[spans.group]
    first, last = before[start + spans.first] - base, before[start + spans.last + 1] - base - 1
    return Support(
        points,
        curves.mass[held],
        curves.survival[held],
        spans.offsets,
        first.astype(np.int32),
        last.astype(np.int32),
    )
