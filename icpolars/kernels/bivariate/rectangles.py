"""Sweeps over rectangles whose sides are spans of the two margins' Turnbull intervals.

The rectangles come sorted by their first column. A point is one cell, `x` and `y`, and points are sorted
by `x`.
"""

from __future__ import annotations

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Ints2D
from icpolars.kernels.types import Floats, Ints, Longs

FIRST, LAST, FIRST_2, LAST_2 = range(4)
# The rectangles; their order by last column; and the number of cells in the second margin.
Rectangles = tuple[Ints2D, Longs, int]


@kernel
def maximal_intersections(rectangles: Rectangles, x: Ints, y: Ints) -> int:
    """Count the peaks of the height map (Maathuis, 2005), and write a cell of as many as there is room for.

    A peak is passed when a rectangle ends. It is a stretch from one side's start to the next side's end,
    all over which the latest thing that happened was that a rectangle began.
    """
    sides, by_last, cells = rectangles
    starts, ends, rising = np.zeros(cells, np.int32), np.zeros(cells, np.int32), np.zeros(cells, np.bool_)
    entered = found = 0
    for leaving in by_last:
        while entered < len(sides) and sides[entered, FIRST] <= sides[leaving, LAST]:
            starts[sides[entered, FIRST_2]] += 1
            ends[sides[entered, LAST_2]] += 1
            for cell in range(sides[entered, FIRST_2], sides[entered, LAST_2] + 1):
                rising[cell] = True
            entered += 1
        peak = False
        for cell in range(sides[leaving, FIRST_2], sides[leaving, LAST_2] + 1):
            peak = (peak or starts[cell] > 0) and rising[cell]
            rising[cell] = False
            if peak and ends[cell] > 0:
                if found < len(x):
                    x[found], y[found] = sides[leaving, LAST], cell
                found, peak = found + 1, False
        starts[sides[leaving, FIRST_2]] -= 1
        ends[sides[leaving, LAST_2]] -= 1
    return found


@kernel
def _add_from(tree: Floats, cell: int, value: float) -> None:
    """Add `value` to all cells from this one on, in a Fenwick tree."""
    node = cell + 1
    while node < len(tree):
        tree[node] += value
        node += node & -node


@kernel
def cover_sums(rectangles: Rectangles, values: Floats, x: Ints, y: Ints) -> Floats:
    """For each point, the sum of `values` over the rectangles that hold it."""
    sides, by_last, cells = rectangles
    tree, sums, entered, left = np.zeros(cells + 1), np.zeros(len(x)), 0, 0
    for point in range(len(x)):
        while entered < len(sides) and sides[entered, FIRST] <= x[point]:
            _add_from(tree, np.int64(sides[entered, FIRST_2]), values[entered])  # type: ignore[arg-type]
            _add_from(tree, sides[entered, LAST_2] + 1, -values[entered])
            entered += 1
        while sides[by_last[left], LAST] < x[point]:
            _add_from(tree, np.int64(sides[by_last[left], FIRST_2]), -values[by_last[left]])  # type: ignore[arg-type]
            _add_from(tree, sides[by_last[left], LAST_2] + 1, values[by_last[left]])
            left += 1
        node = y[point] + 1
        while node > 0:
            sums[point] += tree[node]
            node -= node & -node
    return sums


@kernel
def members(sides: Ints2D, x: Ints, y: Ints, points: Longs) -> tuple[Longs, Ints]:
    """Each rectangle's list of the `points` in it, by their places: where each list starts, and the lists."""
    starts, listed = np.zeros(len(sides) + 1, np.int64), np.empty(0, np.int32)
    for writing in range(2):
        count = earliest = 0
        for row in range(len(sides)):
            while earliest < len(points) and x[points[earliest]] < sides[row, FIRST]:
                earliest += 1
            low, high, last = sides[row, FIRST_2], sides[row, LAST_2], sides[row, LAST]
            for place in range(earliest, len(points)):
                if x[points[place]] > last:
                    break
                if writing:
                    listed[count] = place
                count += (low <= y[points[place]]) & (y[points[place]] <= high)
            starts[row + 1] = count
        if not writing:
            listed = np.empty(count + 1, np.int32)
    return starts, listed[: starts[-1]]


@kernel
def member_sums(starts: Longs, listed: Ints, values: Floats) -> Floats:
    """For each rectangle, the sum of `values` over its members."""
    sums = np.zeros(len(starts) - 1)
    for row in range(len(sums)):
        for place in range(starts[row], starts[row + 1]):
            sums[row] += values[listed[place]]
    return sums
