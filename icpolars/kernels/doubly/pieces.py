"""The pieces within which the duration's baseline hazard is level."""

from __future__ import annotations

import math

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.types import Floats, Longs

PSEUDO_EVENTS = 0.05  # In each piece, so that no hazard can reach 0 or infinity and stay there.
_APART = 1.0 + 1e-9


@kernel
def pseudo_exposure(knots: Floats, piece: int) -> float:
    """The time at risk that goes with `PSEUDO_EVENTS`: the piece's width, unless an outlier stretched it."""
    width = knots[piece + 1] - knots[piece]
    return float(PSEUDO_EVENTS * (min(width, knots[piece]) if piece else width))


@kernel
def lay_pieces(
    offsets: Longs, marks: Floats2D, longest: Floats, pieces: Longs, knots: Floats2D, log_hazard: Floats2D
) -> None:
    """Cut each study's durations into up to `pieces` with equal events, and one more to reach `longest`.

    A row of `marks` is a duration, its weight, and its weight as an event; they are sorted in each study.
    `pieces` gets the number made, and `log_hazard` the crude rate in each.
    """
    for study in range(len(pieces)):
        own, at_risk, unplaced = knots[study], 0.0, 0.0
        for mark in range(offsets[study], offsets[study + 1]):
            at_risk, unplaced = at_risk + marks[mark, 1], unplaced + marks[mark, 2]
        made, events, exposure, time = 0, 0.0, 0.0, 0.0
        for mark in range(offsets[study], offsets[study + 1]):
            exposure += at_risk * (marks[mark, 0] - time)
            time, at_risk, events = marks[mark, 0], at_risk - marks[mark, 1], events + marks[mark, 2]
            if mark + 1 < offsets[study + 1] and marks[mark + 1, 0] <= time * _APART:
                continue
            due = events > 0.0 and events * (pieces[study] - made) >= unplaced
            if due and time > 0.0 and time * _APART < longest[study]:
                own[made + 1] = time
                rate = (events + PSEUDO_EVENTS) / (exposure + pseudo_exposure(own, made))
                log_hazard[study, made] = math.log(rate)
                made, unplaced, events, exposure = made + 1, unplaced - events, 0.0, 0.0
        own[made + 1] = longest[study]
        log_hazard[study, made] = math.log((events + PSEUDO_EVENTS) / (exposure + pseudo_exposure(own, made)))
        pieces[study] = made + 1
