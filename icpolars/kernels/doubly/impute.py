"""The stochastic E-step: draw each subject's start, then the duration.

A duration is kept as its position, the number of its piece plus the share of the piece that it has
passed. Positions are in the durations' order and are spread about evenly, which makes them quick to sort.
"""

from __future__ import annotations

import math

from icpolars.kernels.compile import kernel
from icpolars.kernels.doubly.envelope import (
    AREA,
    BOTTOM,
    PASSED,
    START,
    TOP,
    WITHIN,
    chance_within,
    envelop,
    piece_of,
    start_at,
)
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.numerics.random import uniform
from icpolars.kernels.types import Floats, Words

DRAWN_START, POSITION, _PASSED, _WITHIN, DRAWN_ROWS = range(5)  # The rows of `drawn`, and their number.
_MOST_REJECTIONS = 100_000
# Steps that spread a subject's uniform numbers evenly over the imputations.
_GOLDEN, _SILVER = (math.sqrt(5.0) - 1.0) / 2.0, math.sqrt(2.0) - 1.0


@kernel
def _turn(level: float, step: float) -> float:
    return level + step - (level + step >= 1.0)


@kernel
def _position(bounds: Floats, piece: int, value: float) -> float:
    share = (value - bounds[piece]) / (bounds[piece + 1] - bounds[piece])
    return piece + (min(share, 1.0) if share > 0.0 else 0.0)


@kernel
def _draw_starts(
    table: Floats,
    envelope: tuple[int, float, Floats, float],
    risk: float,
    bracketed: bool,
    stream: Words,
    drawn: Floats,
    begin: int,
    end: int,
) -> None:
    """Step 2, by rejection. Only the first try of each draw is stratified."""
    segments, area, cells, power = envelope
    even_place, even_height, stride = uniform(stream), uniform(stream), 1.0 / (end - begin)
    for draw in range(begin, end):
        place = even_place = _turn(even_place, stride)
        height = even_height = _turn(even_height, _SILVER)
        for _ in range(_MOST_REJECTIONS):
            segment, place = 0, place * area
            while segment < segments - 1 and place >= table[segment, AREA]:
                place -= table[segment, AREA]
                segment += 1
            start = start_at(table, segment, place / table[segment, AREA], cells, power)
            share = (start - table[segment, START]) / (table[segment, START + 1] - table[segment, START])
            passed = table[segment, PASSED] + share * (table[segment, PASSED + 1] - table[segment, PASSED])
            within = table[segment, WITHIN] + share * (table[segment, WITHIN + 1] - table[segment, WITHIN])
            drawn[DRAWN_START, draw], drawn[_PASSED, draw], drawn[_WITHIN, draw] = start, passed, within
            height *= table[segment, TOP]
            if not height > table[segment, BOTTOM]:
                break
            if height <= math.exp(-risk * passed) * chance_within(within, risk, bracketed):
                break
            place, height = uniform(stream), uniform(stream)


@kernel
def impute(
    ends: Floats,
    cells: Floats2D,
    power: float,
    risk: float,
    knots: Floats,
    cumulative: Floats,
    stream: Words,
    table: Floats2D,
    drawn: Floats2D,
    subjects: int,
    imputations: int,
) -> None:
    """Fill the rows of `drawn` with `imputations` draws for each of some identical `subjects` in turn.

    Each draw has exactly the conditional distribution, and subjects are independent. One subject's
    draws are stratified, so that their mean is less noisy than that of independent ones.
    """
    envelope = envelop(ends, cells, power, risk, knots, cumulative, table)
    bracketed, least = ends[2] < ends[3] < math.inf, table[-1, PASSED]
    for subject in range(subjects):
        begin, end = subject * imputations, (subject + 1) * imputations
        if ends[0] < ends[1]:
            _draw_starts(table, envelope, risk, bracketed, stream, drawn, begin, end)
        else:
            for draw in range(begin, end):
                drawn[DRAWN_START, draw], drawn[_PASSED, draw] = ends[0], 0.0
                drawn[_WITHIN, draw] = table[0, WITHIN]
        if not bracketed:
            for draw in range(begin, end):
                duration = ends[2] - drawn[DRAWN_START, draw]
                drawn[POSITION, draw] = _position(knots, piece_of(knots, duration), duration)
            continue
        # Step 3, by inversion. In three short loops the processor overlaps the draws.
        wait = uniform(stream)
        for draw in range(begin, end):
            wait = _turn(wait, _GOLDEN)
            drawn[_WITHIN, draw] = 1.0 - wait * chance_within(drawn[_WITHIN, draw], risk, bracketed)
        for draw in range(begin, end):
            drawn[_PASSED, draw] += least - math.log(drawn[_WITHIN, draw]) / risk
        for draw in range(begin, end):
            hazard = drawn[_PASSED, draw]
            drawn[POSITION, draw] = _position(cumulative, piece_of(cumulative, hazard), hazard)
