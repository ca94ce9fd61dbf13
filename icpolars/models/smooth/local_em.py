"""The kernel estimate: its bandwidth, and the grid on which it is found."""

from __future__ import annotations

import numpy as np

from icpolars.core.errors import InputError
from icpolars.core.threads import run_tasks
from icpolars.kernels.curves.local_em import ENTRY, LEFT, RIGHT, WEIGHT, local_em
from icpolars.kernels.types import Bools, Floats, Ints
from icpolars.models.smooth.data import SmoothData

NARROWEST = 1e-4  # The least bandwidth, as a share of the curve's follow-up.
_CELLS_IN_A_BANDWIDTH, _FEWEST_IN_A_BANDWIDTH = 16, 3
_FEWEST_CELLS, _PLENTY_OF_CELLS = 64, 600
_LEFT_TAIL = 4.0  # Bandwidths.
_HARMLESS = 0.005  # A strain that is allowed however many the subjects.
_MOST_WORK = 10**10


def grid_ends(data: SmoothData) -> tuple[Floats, Bools]:
    """Where each curve's grid ends, and whether some subjects are right-censored, so that time goes on.

    No row tells apart the times after the last left end, so no curve is given there.
    """
    censored = data.subjects > data.events
    last = np.maximum.reduceat(data.rows[:, LEFT], data.offsets[:-1])
    return np.where(censored & (last > 0), last, 1.0), censored


def default_bandwidths(data: SmoothData) -> tuple[Floats, Bools]:
    """Silverman's (1986) rule, halved while smoothing moves the curve by more than chance would.

    The rule suits one hump, and not a spike beside a long tail. Also returns where no halving was enough.
    """
    first, low, high, last = data.quantiles(np.tile([0.1, 0.25, 0.75, 0.9], (len(data), 1))).T
    spread = np.where(high > low, np.minimum((high - low) / 1.349, (last - first) / 2.563), 0.25)
    ends, strained = grid_ends(data), data.spanned.copy()
    least = NARROWEST * ends[0]
    bandwidth = np.clip(0.9 * spread * np.maximum(data.events, 1) ** -0.2, least, ends[0])
    # No smooth curve can follow a heap of equal times, nor should it try.
    heaps = np.where(data.rows[:, LEFT] == data.rows[:, RIGHT], data.rows[:, WEIGHT], 0.0)
    allowed = np.maximum(data.subjects**-0.5, _HARMLESS)
    allowed += np.maximum.reduceat(heaps, data.offsets[:-1]) / data.subjects
    tried, nothing = strained.copy(), (np.empty(0, np.int32), np.empty(0))
    while tried.any():
        strained[tried] = (kernel_curves(data, bandwidth, True, ends, tried, *nothing)[1] > allowed)[tried]
        tried &= strained & (bandwidth > least)
        bandwidth[tried] = np.maximum(bandwidth / 2, least)[tried]
    return bandwidth, strained


def kernel_curves(
    data: SmoothData,
    bandwidth: Floats,
    reflect: bool,
    ends: tuple[Floats, Bools],
    wanted: Bools,
    group: Ints,
    times: Floats,
) -> tuple[Floats, Floats]:
    """A row of survival and the density for each time of the `wanted` curves; and each curve's strain."""
    (top, goes_on), curves, strain = ends, np.flatnonzero(wanted), np.zeros(len(data))
    bandwidth = np.where(wanted, bandwidth, 1.0)
    low = np.where(data.floor == 0, 0.0, -_LEFT_TAIL * bandwidth)
    widths = (top - low) / bandwidth
    most = np.maximum(_PLENTY_OF_CELLS, _FEWEST_IN_A_BANDWIDTH * widths)
    cells = np.ceil(np.clip(_CELLS_IN_A_BANDWIDTH * widths, _FEWEST_CELLS, most) - 1e-6)
    size = (top - low) / cells
    mirrors = np.column_stack([reflect & (data.floor == 0), goes_on | (reflect & (data.ceiling <= 1))])

    own, rows = data.group[:, None], data.rows.copy()
    places = np.clip((rows[:, :WEIGHT] - low[own]) / size[own], 0, cells[own])
    places[:, RIGHT::2] += (rows[:, RIGHT:WEIGHT:2] > top[own]) & goes_on[own]
    # Within one cell, an event is better taken at its midpoint than at the cell's.
    narrow = (places[:, RIGHT] - places[:, LEFT] < 1) & (places[:, RIGHT] <= cells[data.group])
    places[narrow, :ENTRY] = places[narrow, :ENTRY].mean(axis=1, keepdims=True)
    rows[:, :WEIGHT] = places

    asked = np.searchsorted(group, np.arange(len(data) + 1))
    if (np.diff(asked) * (cells + np.bincount(data.group, narrow))).max() > _MOST_WORK:
        raise InputError(
            f"The kernel estimate adds up a term for each exact time and each cell of its grid at each of "
            f"`times`, and a curve may have {_MOST_WORK:,} terms at most. Give fewer `times`."
        )
    found, grids = np.zeros((len(times), 2)), (cells.astype(np.int64), bandwidth / size, mirrors, goes_on)
    at, costs = (times - low[group]) / size[group], 10 * (cells + np.diff(data.offsets))[curves]
    arguments = (curves, (data.offsets, rows), data.truncated, grids, (asked, at), found, strain)
    run_tasks(local_em, costs, *arguments, label="Smoothing")
    found[:, 1] /= size[group]
    return np.where(np.isnan(found[:, :1]), np.nan, found), strain
