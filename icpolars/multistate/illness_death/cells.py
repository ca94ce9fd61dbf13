"""Histories as paths through cells, the places where the nonparametric estimate can have mass.

Each distinct time of a stratum has three slots, in this order: progression since the time before, death at
the time, and progression at it. Progression can always be put off to the next time that one is found, at no
loss of likelihood. So only those slots are cells, with the slots of the deaths and one for "never".
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from icpolars.core.arrays import offsets_from
from icpolars.core.errors import InputError
from icpolars.curves.estimate import beyond
from icpolars.kernels.illness_death.nonparametric import Paths, Units
from icpolars.kernels.intervals.ends import LEFT_CLOSED, RIGHT_CLOSED
from icpolars.kernels.models.resample import study_keys
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.design.model_data import merge_runs
from icpolars.multistate.illness_death.histories import HistoryData

MOST_ROWS = 20_000
GAP, DEATH, POINT = range(3)


@dataclass(frozen=True)
class Cells:
    """All strata's times and cells, one stratum after another.

    Attributes:
        time: The distinct times. Each stratum's go from 0 to inf.
        stratum: The stratum of each.
        slot: The slot of each cell.
        paths: The distinct rows.
        units: What the bootstrap draws.
        first: For each row of the data, the first slot in which the subject may have stopped being well.
        unseen_death: For each row, the cell of a death with no progression seen, or -1.
        found_since: For each cell, the earliest `first` of the progressions that were found there.
        dying: As in `Steps`, like `living`.
    """

    time: Floats
    stratum: Ints
    slot: Longs
    paths: Paths
    units: Units
    first: Longs
    unseen_death: Longs
    found_since: Longs
    dying: Longs
    living: Longs

    @classmethod
    def of(cls, data: HistoryData, seed: int) -> Cells:
        time, stratum, (left, right, end) = _number_times(data)
        closure, exact, dead = data.intervals.closure, left == right, data.dead
        # A progression must come before the death, so one at the very same time counts as a death alone.
        seen, at_once = data.seen & ~(exact & dead & (right == end)), dead & (left == end)
        first = 3 * left + np.where(at_once, DEATH, np.where(exact | (closure & LEFT_CLOSED > 0), POINT, 3))
        at_point = (exact | (closure & RIGHT_CLOSED > 0)) & ~(dead & (right == end))
        end = 3 * end + np.where(dead, DEATH, 3)
        last = np.where(seen, 3 * right + np.where(at_point, POINT, GAP) + 1, end)
        is_cell = np.zeros(3 * len(time), np.bool_)
        is_cell[last[seen] - 1] = is_cell[end[dead]] = is_cell[3 * np.flatnonzero(time == np.inf)] = True
        slot, before = np.flatnonzero(is_cell), offsets_from(is_cell)
        cell_offsets = np.searchsorted(stratum[slot // 3], np.arange(len(data.strata) + 1))
        dying, living = np.full((2, len(slot)), -1)
        for latest, chosen in ((dying, dead), (living, ~dead)):
            np.maximum.at(latest, before[end[chosen]], np.where(seen, end, first)[chosen])

        base = cell_offsets[data.strata.of_row]
        paths: list[Any] = [before[first] - base, before[last] - base, before[end] - base, seen, dead]
        rows, offsets, units = _merge(data, paths, seed)
        merged = Paths._make([offsets, *(column[rows] for column in paths), cell_offsets, slot % 3 == DEATH])
        unseen_death = np.where(dead & ~seen, before[end], -1)
        found_since = slot + 1
        np.minimum.at(found_since, before[last[seen]] - 1, first[seen])
        return cls(time, stratum, slot, merged, units, first, unseen_death, found_since, dying, living)

    def assessments(self, rows: Bools | slice = slice(None)) -> Longs:
        """In order, the slots that follow the rows' last clear assessments, and each stratum's end."""
        return np.union1d(self.first[rows], 3 * np.flatnonzero(self.time == np.inf) + 1)

    def before(self, slots: Longs) -> Longs:
        """How many cells come before each slot."""
        return np.searchsorted(self.slot, slots)

    def slot_of(self, stratum: Ints, time: Floats) -> Longs:
        """The last slot in which a progression may have come by each time, from 0 on."""
        ends = np.searchsorted(self.stratum, np.arange(self.stratum[-1] + 2))
        low, high = ends[stratum], ends[stratum + 1] - 1
        while (low < high).any():
            middle = (low + high) // 2
            later = beyond(time, self.time[middle])
            low, high = np.where(later, middle + 1, low), np.where(later, high, middle)
        return 3 * low + np.where(beyond(self.time[low], time), GAP, POINT)


def _number_times(data: HistoryData) -> tuple[Floats, Ints, Longs]:
    """The distinct times, their strata, and the number among them of each left end, right end and exit."""
    strata = np.arange(len(data.strata), dtype=np.int32)
    ends = np.repeat([0.0, np.inf], len(strata))
    time = np.concatenate([data.left, data.intervals.right, data.exit, ends], dtype=np.float64)
    stratum = np.concatenate([*[data.strata.of_row] * 3, strata, strata])
    order = _order(stratum, time)
    time, stratum = time[order], stratum[order]
    opens = np.append(True, (np.diff(stratum) > 0) | beyond(time[1:], time[:-1]))
    number = np.empty(len(order), np.int64)
    number[order] = np.cumsum(opens) - 1
    return time[opens], stratum[opens], number[: 3 * len(data.exit)].reshape(3, -1)


def _order(*columns: Floats | Ints | Longs | Bools) -> Longs:
    table = pl.DataFrame({str(place): column for place, column in enumerate(columns)})
    return table.select(pl.arg_sort_by(table.columns)).to_series().to_numpy().astype(np.int64)


def _merge(data: HistoryData, paths: list[Longs], seed: int) -> tuple[Longs, Longs, Units]:
    """The distinct rows in an order of their own, where each stratum's start, and their units."""
    keys = [data.strata.of_row, *([] if data.cluster is None else [data.cluster])]
    rows, weight = merge_runs([*keys, *paths], _order(*keys, *paths), data.weight)
    offsets = np.searchsorted(keys[0][rows], np.arange(len(data.strata) + 1))
    if (most := int(np.diff(offsets).max())) > MOST_ROWS:
        raise InputError(
            f"baseline='nonparametric' takes {MOST_ROWS:,} distinct rows in a stratum, and one has {most:,}. "
            "Round the times, or use baseline='spline'."
        )
    content = np.column_stack([*(column[rows] for column in paths), weight]).astype(np.int64)
    fingerprints = study_keys(seed, offsets * content.shape[1], content.ravel())
    if data.cluster is None:
        return rows, offsets, Units(fingerprints, offsets, weight, np.arange(len(rows)), np.ones(len(rows)))
    opens = np.append(True, (np.diff(keys[0][rows]) != 0) | (np.diff(keys[1][rows]) != 0))
    unit = offsets_from(opens)
    return rows, offsets, Units(fingerprints, unit[offsets], np.ones(unit[-1]), unit[1:] - 1, weight)
