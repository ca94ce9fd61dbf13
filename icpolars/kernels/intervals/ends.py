"""One-pass work on the ends of the rows: a first check, and their sort keys."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.types import Bools, Bytes, Floats, Ints, Words

ROUNDING = 1e-13  # Times this close, relative to their size, are one time.
LEFT_CLOSED, RIGHT_CLOSED = 1, 2  # The bits of a row's closure.
# The sides, in their order where they fall on one time: t) [t t] (t. Left ends are odd.
OPEN_RIGHT, CLOSED_LEFT, CLOSED_RIGHT, OPEN_LEFT = range(4)
_LEAST_SHIFT = 10  # So that times within rounding differ by at most 1 in their leading bits.
_APART = 2  # Leading bits that differ by this much belong to different times.

# How a key is laid out: `time_scale`, then the bits of the group and of the place.
Fields = tuple[int, int, int, int, int]


@kernel
def all_tidy(left: Floats, right: Floats) -> bool:
    """Whether each row has a finite end, and ends that are equal or clearly in order."""
    untidy = 0
    for row in range(len(left)):
        low, high = left[row], right[row]
        nearer = min(abs(low), abs(high))
        untidy += not ((nearer < math.inf) & ((high - low > 2.0 * ROUNDING * nearer) | (low == high)))
    return untidy == 0


@kernel
def _ordered(time: float) -> int:
    """An integer that sorts as the float does, within 2**62 of 0 so that differences cannot overflow."""
    bits = np.float64(time + 0.0).view(np.int64)  # Adding 0 turns -0.0 into 0.0.
    return int(bits ^ ((bits >> 63) & 0x7FFFFFFFFFFFFFFF)) >> 1


@kernel
def time_scale(times: Floats, bits: int) -> tuple[int, int, int]:
    """The least and the greatest ordinary time, and the shift that fits those between into `bits`.

    Zero and the infinities are left out, as their exponents would use up most of the bits.
    """
    least, most = top, bottom = _ordered(math.inf), _ordered(-math.inf)
    for place in range(len(times)):
        ordinary, order = (times[place] != 0.0) & (abs(times[place]) < math.inf), _ordered(times[place])
        least, most = min(least, order if ordinary else top), max(most, order if ordinary else bottom)
    least, shift = min(least, most), _LEAST_SHIFT
    while shift < 63 and (most - least) >> shift > (1 << bits) - 1 - 4 * _APART:
        shift += 1
    return least, most, shift


@kernel
def _key(time: float, group: int, side: int, place: int, fields: Fields) -> np.uint64:
    least, most, shift, group_bits, place_bits = fields
    order = _ordered(time)
    outside = int(order > most) - int(order < least) + int(time == math.inf) - int(time == -math.inf)
    leading = ((min(max(order, least), most) - least) >> shift) + _APART * (2 + outside)
    return np.uint64((group << 1 << (63 - group_bits)) | (((leading << 2) | side) << place_bits) | place)


@kernel
def sides_of(left: float, right: float, closure: int) -> tuple[int, int]:
    """The sides of a row's ends. Those of an exact time are closed, and an infinite one is open."""
    closed = closure | (LEFT_CLOSED | RIGHT_CLOSED) * (left == right)
    return (
        OPEN_LEFT - 2 * ((closed & LEFT_CLOSED > 0) & (left > -math.inf)),
        OPEN_RIGHT + 2 * ((closed & RIGHT_CLOSED > 0) & (right < math.inf)),
    )


@kernel
def pack_ends(times: Floats, group: Ints, closure: Bytes, fields: Fields, key: Words) -> None:
    """Write the keys of the left ends, then of the right. `closure` has one value, or one for each row."""
    rows = len(group)
    for row in range(rows):
        left, right = times[row], times[rows + row]
        left_side, right_side = sides_of(left, right, closure[row if len(closure) > 1 else 0])
        key[row] = _key(left, group[row], left_side, row, fields)
        key[rows + row] = _key(right, group[row], right_side, rows + row, fields)


@kernel
def pack_edges(times: Floats, group: Ints, block: int, side: int, fields: Fields, key: Words) -> None:
    """Write the keys of one further block of times, which are all on one side."""
    for row in range(len(group)):
        place = block * len(group) + row
        key[place] = _key(times[place], group[row], side, place, fields)


@kernel
def mark_tangles(key: Words, times: Floats, place_bits: int, tangled: Bools) -> bool:
    """Mark each run of keys with neighbouring leading bits whose times are out of order, or nearly tied."""
    shift, places = np.uint64(place_bits + 2), np.uint64((1 << place_bits) - 1)
    run, mixed, found = 0, False, False
    for at in range(1, len(key) + 1):
        if at < len(key) and (key[at] >> shift) - (key[at - 1] >> shift) <= np.uint64(1):
            before, time = times[key[at - 1] & places], times[key[at] & places]
            mixed |= (time != before) & (not time - before > ROUNDING * abs(time))
            continue
        if mixed:
            tangled[run:at] = found = True
        run, mixed = at, False
    return found


@kernel
def count_to_places(key: Words, counted: Bools, place_bits: int, count: Ints) -> None:
    """Write the running count of `counted` to each key's place, which undoes the sort."""
    places, running = np.uint64((1 << place_bits) - 1), 0
    for at in range(len(key)):
        running += counted[at]
        count[key[at] & places] = running
