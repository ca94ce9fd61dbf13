"""Where truncation leaves a curve without an estimate (Hudgens, 2005), and what to tell the user."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from icpolars.intervals.map import IntervalMap
from icpolars.intervals.spans import Spans
from icpolars.kernels.curves.truncated import VANISHING
from icpolars.kernels.intervals.ends import ROUNDING
from icpolars.kernels.types import Bools, Floats, Ints, Longs

_LEAST_CHANCE = 1e-7  # A window with less mass is on its way to none, even if the search has converged.
_AFTER = (
    "Condition on survival to a later time, such as {:.10g}: raise `entry` to that time, and keep the rows "
    "whose `left` is beyond it."
)
_BEFORE = (
    "Condition on an event by an earlier time: lower `horizon` to a time before {:.10g}, and keep the rows "
    "whose `right` is within it."
)


@dataclass(frozen=True)
class Breaks:
    """The part of each curve that the data determine.

    Attributes:
        sound: For each Turnbull interval, whether it lies in that part.
        start: For each group, the first time of that part, or -inf; inf if there is none.
        end: Its last time, or inf; -inf if there is none.
        notes: For each group, what truncation did to it, or null.
    """

    sound: Bools
    start: Floats
    end: Floats
    notes: pl.Series


def opening_of(lower: Floats, closed: Bools) -> Floats:
    """Lower ends as open ends: a closed one moves down by just over float rounding."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(closed, np.nextafter(lower - 3 * ROUNDING * np.abs(lower), -np.inf), lower)


def find_breaks(mapped: IntervalMap, mass: Floats, converged: Bools) -> Breaks:
    start = np.where(converged, -np.inf, np.inf)
    breaks = Breaks(converged[mapped.group], start, -start, pl.Series("note", [None] * len(start), pl.String))
    if mapped.windows is None:
        return breaks
    offsets, spans, windows = mapped.offsets, mapped.spans, mapped.windows
    final = np.zeros(len(mass), np.bool_)
    final[offsets[1:] - 1] = True
    enters = np.maximum.reduceat(windows.first, windows.offsets[:-1]) > 0
    leaves = np.minimum.reduceat(windows.last, windows.offsets[:-1]) < np.diff(offsets) - 1
    # Of each gap between an interval and the next: the subjects who could have been seen on both sides,
    # those of them who are known to lie after it, and those known to lie before it.
    opened, closed = _up_to(windows, windows.first, offsets), _up_to(windows, windows.last, offsets)
    after, before = known_survivors(mapped, windows), _up_to(spans, spans.last, offsets) - closed
    both = (enters & leaves)[mapped.group]
    empty = ~final & np.where(both, opened == closed, np.where(leaves[mapped.group], before, after) == 0)
    starved = _starved_windows(mapped, windows, mass, converged) & both
    texts = {}
    broken = np.unique(mapped.group[empty | starved])
    for group in broken[converged[broken] | (enters & leaves)[broken]].tolist():
        own = slice(offsets[group], offsets[group + 1])
        bounds, gaps = mapped.turnbull[own], np.flatnonzero(empty[own])
        if enters[group] and leaves[group]:
            breaks.sound[own], breaks.start[group], breaks.end[group] = False, np.inf, -np.inf
            texts[group] = _doubly(bounds, int(np.flatnonzero((empty | starved)[own])[0]))
        elif enters[group]:
            point = int(gaps[0])
            breaks.sound[own][point:] = False
            breaks.end[group] = opening_of(bounds["lower"][point], bounds["lower_closed"][point])
            early = gaps[gaps < np.argmax(after[own])]
            texts[group] = _forwards(bounds, point, mass[own], int(early[-1]) if len(early) else point)
        else:
            point = int(gaps[-1]) + 1
            breaks.sound[own][: point + 1] = False
            breaks.start[group] = bounds["upper"][point]
            texts[group] = _backwards(bounds, point)
    breaks.notes.scatter(list(texts), pl.Series(list(texts.values()), dtype=pl.String))
    return breaks


def known_survivors(mapped: IntervalMap, windows: Spans) -> Floats:
    """For each Turnbull interval, the subjects who have entered by it and are known to outlive it."""
    spans, offsets = mapped.spans, mapped.offsets
    return np.subtract(_up_to(windows, windows.first, offsets), _up_to(spans, spans.first, offsets))


def _up_to(rows: Spans, place: Ints, offsets: Longs) -> Floats:
    """For each Turnbull interval, the subjects of this and earlier groups whose `place` is no later."""
    return np.cumsum(np.bincount(offsets[rows.group] + place, rows.weight, offsets[-1]))


def _starved_windows(mapped: IntervalMap, windows: Spans, mass: Floats, converged: Bools) -> Bools:
    """For each Turnbull interval, whether a window with next to no mass starts there."""
    base, cumulative = mapped.offsets[windows.group], np.concatenate([[0.0], np.cumsum(mass)])
    chance = cumulative[base + windows.last + 1] - cumulative[base + windows.first]
    starved = np.zeros(len(mass), np.bool_)
    starved[
        (base + windows.first)[~(chance >= np.where(converged, _LEAST_CHANCE, VANISHING)[windows.group])]
    ] = True
    return starved


def _when(bounds: pl.DataFrame, point: int) -> str:
    lower, upper = bounds["lower"][point], bounds["upper"][point]
    return f"at {upper:.10g}" if lower == upper else f"between {lower:.10g} and {upper:.10g}"


def _forwards(bounds: pl.DataFrame, point: int, mass: Floats, restart: int) -> str:
    when = _when(bounds, point)
    if mass[point] > 0:
        reason = (
            f"The curve falls to 0 {when}, where nobody at risk is known to survive, although others enter "
            "later. From then on the estimate does not exist."
        )
    else:
        reason = f"Nobody is at risk {when}, so from then on the estimate does not exist."
    return f"{reason} {_AFTER.format(bounds['upper'][restart])}"


def _backwards(bounds: pl.DataFrame, point: int) -> str:
    return (
        f"No subject who could have been seen {_when(bounds, point)} is known to have had the event earlier, "
        f"although others did. Up to then the estimate does not exist. "
        + _BEFORE.format(bounds["upper"][point])
    )


def _doubly(bounds: pl.DataFrame, point: int) -> str:
    return (
        f"The estimate does not exist: the windows do not tie the mass {_when(bounds, point)} to the rest. "
        "Condition on survival to a later time, or on an event by an earlier one, so as to leave that out: "
        "move `entry` or `horizon` to that time, and keep the rows that lie within it."
    )
