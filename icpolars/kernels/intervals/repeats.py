"""Find repeated rows by hashing their bits."""

from __future__ import annotations

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.types import Bools, Bytes, Floats, Ints, Longs, Words

_FIRST_ROOM = 512
_TRIAL_ROOM = 8_192
_SLOTS_PER_KIND = 8  # A nearly empty table, because each collision costs a mispredicted branch.

# The bits of `left` and `right`; the group and the closure, each empty if it is the same in all rows.
RowBits = tuple[Words, Words, Ints, Bytes]


@kernel
def _slot(left: np.uint64, right: np.uint64, tag: np.uint64, mask: np.uint64) -> np.uint64:
    # Whole days differ only in their high bits, which a product alone would push off the end.
    mixed = (left ^ (left >> np.uint64(31)) ^ tag) * np.uint64(0x9E3779B97F4A7C15) + right
    mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed >> np.uint64(32)) & mask


@kernel
def _fill(
    rows: RowBits, begin: int, end: int, known: Words, found: int, kind: Ints, example: Ints
) -> tuple[int, int]:
    """Take rows until `known`, the kinds' bits, is full. Returns the next row and the kinds found."""
    left, right, group, closure = rows
    table = np.zeros(_SLOTS_PER_KIND * len(known), np.uint32)  # One more than a kind, or 0 for free.
    mask, one = np.uint64(len(table) - 1), np.uint64(1)
    for old in range(found):
        slot = _slot(known[old, 0], known[old, 1], known[old, 2], mask)
        while table[slot]:
            slot = (slot + one) & mask
        table[slot] = old + 1
    for signed_row in range(begin, end):
        row = np.uint64(signed_row)
        tag = np.uint64((4 * group[row] if len(group) else 0) + (closure[row] if len(closure) else 0))
        slot = _slot(left[row], right[row], tag, mask)
        while True:
            if not table[slot]:
                if found == len(known):
                    return signed_row, found
                known[found, 0], known[found, 1], known[found, 2] = left[row], right[row], tag
                example[found] = signed_row
                found += 1
                table[slot] = found
            held = table[slot] - one
            if not (known[held, 0] ^ left[row]) | (known[held, 1] ^ right[row]) | (known[held, 2] ^ tag):
                break
            slot = (slot + one) & mask
        kind[row] = held
    return end, found


@kernel
def find_repeats(
    start: int,
    stop: int,
    cancel: Bools,
    cuts: Longs,
    rows: RowBits,
    freq: Floats,
    kind: Ints,
    example: Ints,
    weight: Floats,
    kinds: Longs,
) -> None:
    """Number the distinct rows within each slice `cuts[s]:cuts[s + 1]`.

    Row i is of kind `kind[i]`. At `cuts[s] + kind[i]`, `example` has the first such row and `weight`
    their total `freq` (if empty, 1 each). `kinds[s]` is the number of kinds, or -1 where repeats
    proved too rare to repay the search.
    """
    for part in range(start, stop):
        begin, end = cuts[part], cuts[part + 1]
        known = np.empty((_FIRST_ROOM, 3), np.uint64)
        row, found = begin, kinds[part]
        while row < end and found >= 0:
            row, found = _fill(rows, row, end, known, found, kind, example[begin:])
            # Repeats grow about with the square of the rows seen.
            expected = (row - begin - found) * ((end - begin) / (row - begin)) ** 2
            if found >= _TRIAL_ROOM and expected < 0.5 * (end - begin):
                found = -1
            elif row < end:
                grown = np.empty(((4 if found < _TRIAL_ROOM else 2) * found, 3), np.uint64)
                for old in range(found):
                    grown[old, 0], grown[old, 1], grown[old, 2] = known[old, 0], known[old, 1], known[old, 2]
                known = grown
        kinds[part] = found
        if found >= 0:
            totals = weight[begin : begin + found]
            totals[:] = 0.0
            for row in range(begin, end):
                totals[np.uint32(kind[np.uint64(row)])] += freq[row] if len(freq) else 1.0
