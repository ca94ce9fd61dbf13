"""Map rows whose ends take few values, as on whole days: only those values need sorting."""

from __future__ import annotations

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.intervals.ends import sides_of
from icpolars.kernels.intervals.merge import Pairs, merge_pairs, starts_of
from icpolars.kernels.numerics.memory import empty_floats, empty_ints
from icpolars.kernels.types import Bools, Bytes, Floats, Ints, Longs

END_BITS = 15  # A row's code is the number of its left end, and above it that of its right.
_SLOTS_PER_END = 16


@kernel
def in_group_order(codes: Ints, freq: Floats, group: Ints, groups: int) -> tuple[Ints, Ints, Floats]:
    """Where each group's rows start, and `codes` and `freq`, which may be empty, in that order."""
    starts, ordered, weight = starts_of(group, groups), empty_ints(len(codes)), empty_floats(len(freq))
    following = starts.copy()
    for row in range(len(group)):
        own = np.uint32(group[row])
        to = np.uint32(following[own])
        following[own], ordered[to] = to + 1, codes[row]
        if len(freq):
            weight[to] = freq[row]
    return starts, ordered, weight


@kernel
def in_row_order(ordered: Ints, group: Ints, starts: Ints, bases: Longs, values: Ints) -> None:
    """Undo `in_group_order`, and add each group's base."""
    following = starts.copy()
    for row in range(len(group)):
        own = np.uint32(group[row])
        values[row] = ordered[np.uint64(following[own])] + bases[own]
        following[own] += 1


@kernel
def number_ends(left: Floats, right: Floats, closure: Bytes, times: Floats, sides: Bytes, codes: Ints) -> int:
    """Write each row's code, and each distinct end's time and side. Returns how many; 0 if no room."""
    bits = 1
    while 1 << bits < _SLOTS_PER_END * len(times):
        bits += 1
    table, found = np.zeros(1 << bits, np.uint16), 0  # One more than an end's number, or 0 for free.
    for row in range(len(left)):
        low, high, code = left[row], right[row], 0
        left_side, right_side = sides_of(low, high, closure[row if len(closure) > 1 else 0])
        for time, side in ((high + 0.0, right_side), (low + 0.0, left_side)):
            word = np.float64(time).view(np.uint64)
            word = (word ^ (word >> np.uint64(32)) ^ np.uint64(side)) * np.uint64(0x9E3779B97F4A7C15)
            slot = word >> np.uint64(64 - bits)
            while True:
                if not table[slot]:
                    if found == len(times):
                        return 0
                    times[found], sides[found], table[slot] = time, side, found + 1
                    found += 1
                end = np.uint32(table[slot] - 1)
                if (times[end] == time) & (sides[end] == side):
                    break
                slot = (slot + np.uint64(1)) & np.uint64(len(table) - 1)
            code = (code << END_BITS) | int(end)
        codes[row] = code
    return found


@kernel
def _innermost(order: Longs, sides: Bytes, seen: Bools, passed: Ints, bounds: Ints) -> int:
    """Code each left end that is followed at once by a right, and count those passed at each end."""
    count, opening = 0, -1
    for place in range(len(order)):
        end = np.uint32(order[place])
        is_left = sides[end] & 1 == 1
        bounds[np.uint32(count)] = (end << END_BITS) | opening
        count += seen[end] & (not is_left) & (opening >= 0)
        opening = (order[place] if is_left else -1) if seen[end] else opening
        passed[end], seen[end] = count, False
    return count


@kernel
def map_groups(
    start: int,
    stop: int,
    cancel: Bools,
    order: Longs,
    sides: Bytes,
    starts: Ints,
    freq: Floats,
    codes: Ints,
    bounds: Ints,
    spans: Pairs,
    sizes: tuple[Longs, Longs],
) -> None:
    """Find the Turnbull intervals and the spans of groups `start` to `stop`, whose rows are together.

    `order` sorts the ends. Each group's `bounds`, coded as rows are, and its `spans` are written from its
    place in `starts`, and `sizes` has how many of each. A row's code becomes its span's number in the group.
    """
    seen, passed = np.zeros(len(order), np.bool_), np.empty(len(order), np.int32)
    found, mask = np.empty(len(order), np.int32), (1 << END_BITS) - 1
    for group in range(start, stop):
        begin, end = starts[group], starts[group + 1]
        own = codes[begin:end]
        for row in range(len(own)):
            seen[np.uint32(own[row] & mask)] = seen[np.uint32(own[row] >> END_BITS)] = True
        points = _innermost(order, sides, seen, passed, found)
        first, last = np.empty(len(own), np.int32), np.empty(len(own), np.int32)
        for row in range(len(own)):
            first[row] = passed[np.uint32(own[row] & mask)]
            last[row] = passed[np.uint32(own[row] >> END_BITS)] - 1
        first, last, weight, place = merge_pairs(first, last, freq[begin:end], points, points)
        for row in range(len(own)):
            own[row] = place[row]
        for point in range(points):
            bounds[np.uint64(begin + point)] = found[point]
        for span in range(len(first)):
            to = np.uint64(begin + span)
            spans[0][to], spans[1][to], spans[2][to] = first[span], last[span], weight[span]
        sizes[0][group], sizes[1][group] = points, len(first)


@kernel
def _move_down(values: Ints | Floats, starts: Ints, sizes: Longs) -> Longs:
    offsets = np.zeros(len(starts), np.int64)
    for group in range(len(sizes)):
        offsets[group + 1] = offsets[group] + sizes[group]
        for place in range(sizes[group]):
            values[np.uint64(offsets[group] + place)] = values[np.uint64(starts[group] + place)]
    return offsets


@kernel
def close_up(starts: Ints, bounds: Ints, spans: Pairs, sizes: tuple[Longs, Longs]) -> tuple[Longs, Longs]:
    """Close the gaps that `map_groups` leaves. Returns where each group's `bounds` and `spans` now start."""
    _move_down(spans[0], starts, sizes[1])
    _move_down(spans[1], starts, sizes[1])
    return _move_down(bounds, starts, sizes[0]), _move_down(spans[2], starts, sizes[1])
