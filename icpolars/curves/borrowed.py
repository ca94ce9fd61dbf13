"""Steps that draw far more mass than their own events warrant: at an exact time, or among early entrants."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from icpolars.core.arrays import part_of_each
from icpolars.curves.breaks import known_survivors
from icpolars.curves.estimate import Estimate
from icpolars.kernels.curves.read import AFTER, BEFORE, LOWER, UPPER
from icpolars.kernels.curves.refit import FIRST, LAST
from icpolars.kernels.types import Floats, Ints

_NARROW = 1 / 20  # Of the other rows' mean width: as good as exact, like a death dated to the day.
_LEAST_RATIO = 5  # Of the events that a step borrows to those that are its own.
# The borrowed mass must pass five times the largest binomial standard error, or this.
_ERRORS, _GREAT_MASS = 5, 0.4
_THIN = 0.1  # Of the greatest risk set; and the fall on such thin ones that earns a note.
_COLUMNS = {"group": pl.Int32, **dict.fromkeys(("start", "time", "end"), pl.Float64), "note": pl.String}


@dataclass(frozen=True)
class Borrowed:
    """The steps that are far larger than their own events warrant.

    Attributes:
        groups: The number of curves.
        steps: Each one's `group`, `time` and `note`, and the `start` and `end` of what it distorts.
    """

    groups: int
    steps: pl.DataFrame

    @classmethod
    def of(cls, estimate: Estimate) -> Borrowed:
        intervals = estimate.mapped.intervals
        widths = intervals.right / 2 - np.maximum(intervals.left, estimate.mapped.floor.min()) / 2
        found = [pl.DataFrame(schema=_COLUMNS)]
        if intervals.entry is not None and estimate.has_intervals.any():
            found.append(_at_thin_starts(estimate))
        if widths.min() < _NARROW * widths.max(where=intervals.right < np.inf, initial=0.0):
            found.append(_at_exact_times(estimate))
        return cls(len(estimate), pl.concat(found))

    def between(self, group: Ints, starts: Floats, ends: Floats) -> pl.Series:
        """A note for each stretch of a curve that such a step distorts, or null."""
        notes = pl.Series("note", [None], pl.String).new_from_index(0, len(group))
        if self.steps.is_empty():
            return notes
        asked = pl.DataFrame({"group": group, "from": starts, "to": ends}, nan_to_null=True).with_row_index()
        hit = (
            asked.join(self.steps, on="group")
            .filter(
                pl.col("to") > pl.col("start"),
                (pl.col("from") < pl.col("end")) | (pl.col("from") <= pl.col("time")),
            )
            .sort("index", "time")
            .unique("index", keep="first")
        )
        return notes.scatter(hit["index"], hit["note"])

    @property
    def notes(self) -> pl.Series:
        """For each curve, the note of its first such step, or null."""
        far = np.full(self.groups, np.inf)
        return self.between(np.arange(self.groups, dtype=np.int32), -far, far)


def _at_thin_starts(estimate: Estimate) -> pl.DataFrame:
    """An early entrant's event costs least where nobody else has entered, so the curve falls too soon."""
    mapped, steps = estimate.mapped, estimate.steps
    assert mapped.windows is not None
    at_risk, mass = pl.col("at_risk"), pl.col("mass")
    points = pl.DataFrame({"group": mapped.group, "at_risk": known_survivors(mapped, mapped.windows)})
    points = points.with_columns(most=at_risk.cum_max(reverse=True).over("group"))[estimate.points]
    ends = {"start": steps[:, LOWER], "time": steps[:, UPPER], "mass": steps[:, BEFORE] - steps[:, AFTER]}
    thin = (
        points.with_columns(**ends)
        .filter(pl.Series(estimate.has_intervals[estimate.group]), at_risk < _THIN * pl.col("most"))
        .group_by("group")
        .agg(pl.min("start"), pl.max("time", "at_risk", "most"), mass.sum())
        .filter(mass >= _THIN)
    )
    note = pl.format(
        "The curve falls by {} up to {}, while the number known to be at risk is at most {}, against {} "
        "later. With late entry that fall is usually too large, and all later survival too low. Condition on "
        "survival to a later time: raise `entry` to each subject's first clear assessment after it, and keep "
        "the subjects who have one.",
        mass.round(2),
        pl.col("time").round_sig_figs(4),
        at_risk.cast(pl.Int64),
        pl.col("most").cast(pl.Int64),
    )
    return thin.with_columns(end=np.inf, note=note)[list(_COLUMNS)]


@np.errstate(all="ignore")
def _at_exact_times(estimate: Estimate) -> pl.DataFrame:
    rows, places, ends, weight, offsets, mass = estimate.informative
    bounded = np.isfinite(ends[:, LOWER]) & np.isfinite(ends[:, UPPER])
    group, left, right = part_of_each(rows)[bounded], ends[bounded, LOWER], ends[bounded, UPPER]
    first, last = offsets[group] + places[bounded, FIRST], offsets[group] + places[bounded, LAST]
    weight, after = weight[bounded], estimate.curves.survival
    chance = after[first] + mass[first] - after[last]
    # Only a step that some row holds alone can have events of its own.
    needed = np.minimum(_ERRORS * 0.5 / np.sqrt(estimate.subjects), _GREAT_MASS)
    points = np.unique(first[(first == last) & (mass[first] >= needed[group]) & (chance > 0)])
    points = points[estimate.curves.breaks.sound[points]]
    # Every pair of such a step and a row that holds it. A short wait for a first visit is no exact time.
    begin, stop = np.searchsorted(points, first), np.searchsorted(points, last, side="right")
    pairs = (
        pl.DataFrame({"begin": begin, "end": stop, "left": left, "right": right, "rate": weight / chance})
        .with_columns(
            alone=(first == last) & ((left > estimate.mapped.floor[group]) | (left == right)),
            width=right / 2 - left / 2,
        )
        .filter(pl.col("begin") < pl.col("end"), pl.col("rate").is_finite())
        .with_columns(step=pl.int_ranges("begin", "end"))
        .explode("step")
    )
    step, rate, width = (pairs[name].to_numpy() for name in ("step", "rate", "width"))

    def total(values: Floats) -> Floats:
        return np.bincount(step, values, len(points)).astype(float)

    events = rate * mass[points][step]
    narrow = pairs["alone"].to_numpy() & (width < _NARROW * (total(events * width) / total(events))[step])
    own, lent = total(events * narrow), total(events * ~narrow)
    group, share = estimate.mapped.group[points], mass[points] * lent / (own + lent)
    large = share >= np.minimum(_ERRORS * 0.5 * np.sqrt(own / estimate.subjects[group]), _GREAT_MASS)
    start, end = (total(events * ~narrow * pairs[side].to_numpy()) / lent for side in ("left", "right"))
    facts = {"group": group, "time": estimate.bounds[points, UPPER], "mass": mass[points], "own": own}
    note = pl.format(
        "The curve falls by {} at {}, where the number of known events is only {}. That time draws the mass "
        "of about {} subjects whose events lie anywhere between about {} and {}, so do not trust the "
        "curve between those times. If the exact times are deaths, use `illness_death`.",
        pl.col("mass").round(2),
        pl.col("time").round_sig_figs(10),
        pl.col("own").round().cast(pl.Int64),
        pl.col("lent").round().cast(pl.Int64),
        pl.col("start").round_sig_figs(3),
        pl.col("end").round_sig_figs(3),
    )
    found = pl.DataFrame({**facts, "lent": lent, "start": start, "end": end})
    found = found.filter(pl.Series(large & (own > 0) & (lent >= _LEAST_RATIO * own)))
    # A mean of equal ends must not pass them by its rounding.
    return found.with_columns(pl.col("start", "end").round_sig_figs(12), note=note)[list(_COLUMNS)]
