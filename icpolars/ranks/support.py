"""Curves in the form that the scores and their kernels take."""

from __future__ import annotations

from icpolars.core.arrays import offsets_from
from icpolars.curves.fit_curves import Curves
from icpolars.kernels.npmle.solver import on_support
from icpolars.kernels.ranks.scores import Support


def support_of(curves: Curves) -> Support:
    """The curves without their empty Turnbull intervals."""
    mapped, held = curves.mapped, curves.mass > 0
    before, spans = offsets_from(held), mapped.spans
    first, last = on_support(spans.arrays, mapped.offsets, before)
    return Support(
        before[mapped.offsets], curves.mass[held], curves.survival[held], spans.offsets, first, last
    )
