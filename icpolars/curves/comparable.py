"""Two groups whose areas may differ for a reason other than their survival: windows, or visits."""

from __future__ import annotations

import numpy as np
import polars as pl

from icpolars.curves.confidence import critical_value
from icpolars.curves.estimate import Estimate, as_column, beyond
from icpolars.curves.rmst import ramp_at
from icpolars.kernels.curves.read import AFTER, BEFORE, LOWER, OPENING, UPPER
from icpolars.kernels.types import Bools, Floats, Longs

_VISITS_CONFIDENCE = 0.99
_LEAST_DIFFERENCE = 1e-9  # Of tau. Widths that differ by less are equal but for rounding.


def unlike_windows(arms: Estimate, first: Longs, second: Longs) -> pl.Series:
    """For each study, a note if conditioning on the window that its groups share would change a curve."""
    pair = np.stack([first, second])
    entries, horizons = (edge[pair] for edge in arms.window)
    opens, closes = entries.max(axis=0), horizons.min(axis=0)
    earliest, latest = arms.steps[arms.offsets[pair], OPENING], arms.steps[arms.offsets[pair + 1] - 1, UPPER]
    facts = pl.DataFrame(
        {
            "opens": opens,
            "closes": closes,
            "early": beyond(opens, earliest).any(axis=0),
            "late": beyond(latest, closes).any(axis=0),
        }
    )
    early = pl.format(
        "One group's first `entry` is at {}, and the other has events that may be by then, so the curves are "
        "not comparable. Condition both on survival to that time: raise `entry` to it, or to each subject's "
        "first clear assessment from then on, and keep the subjects who are known to be event-free then.",
        "opens",
    )
    late = pl.format(
        "One group's last `horizon` is at {}, and the other has events that may be later, so the curves are "
        "not comparable. Condition both on an event by that time: lower `horizon` to it, and keep the rows "
        "whose `right` is within it.",
        "closes",
    )
    both = pl.concat_str(
        pl.when("early").then(early), pl.when("late").then(late), separator=" ", ignore_nulls=True
    )
    return facts.select(note=pl.when(pl.col("early") | pl.col("late")).then(both)).to_series()


@np.errstate(all="ignore")
def seen_differently(arms: Estimate, first: Longs, second: Longs, tau: float) -> Bools:
    """For each study, whether its groups differ in the mean width of the intervals that hold their events.

    Half that difference is about the bias from putting the masses at one end. Widths vary far less than
    event times do, so this test finds a difference well before the bias matters.
    """
    offsets, _, ends, weight, *_ = arms.sample
    counted = np.isfinite(ends[:, LOWER]) & (ends[:, LOWER] < tau) & (ends[:, UPPER] < np.inf)
    width = np.where(counted, np.minimum((ends[:, UPPER] - ends[:, LOWER]) / tau, 1.0), 0.0)
    pair = np.stack([first, second])
    size, total, squares = (
        np.add.reduceat(weight * counted * width**k, offsets[:-1])[pair] for k in range(3)
    )
    variance = (squares.sum(axis=0) - total.sum(axis=0) ** 2 / size.sum(axis=0)) / (size.sum(axis=0) - 1)
    margin = critical_value(_VISITS_CONFIDENCE) * np.sqrt(np.maximum(variance, 0) * (1 / size).sum(axis=0))
    return np.greater(np.abs(np.diff(total / size, axis=0)[0]), margin + _LEAST_DIFFERENCE)


@np.errstate(all="ignore")
def curvature(arms: Estimate, ramp: Floats) -> Floats:
    """What each curve's area gains if the hazard is constant within each interval, and not the density."""
    lower, upper, before, after = (arms.steps[:, column] for column in (LOWER, UPPER, BEFORE, AFTER))
    mass = before - after
    share = np.clip(1 / np.log1p(mass / after) - after / mass, 0.0, 0.5)
    moved = ramp_at(ramp, (1 - share) * lower + share * upper) - ramp_at(ramp, lower / 2 + upper / 2)
    return np.add.reduceat(np.where((after > 0) & np.isfinite(moved), mass * moved, 0.0), arms.offsets[:-1])


@np.errstate(all="ignore")
def by_pooled_shape(arms: Estimate, pooled: Estimate, first: Longs, second: Longs, ramp: Floats) -> Floats:
    """For each study, the difference in areas when the pooled curve spreads each mass.

    If the groups have one curve this tends to 0, whatever its shape and their visits, unlike an even spread.
    """
    own, common = arms.steps, pooled.steps
    times, ranks = np.unique(np.concatenate([own[:, UPPER], common[:, UPPER]]), return_inverse=True)
    keys = arms.group.astype(np.int64) * len(times) + ranks[: len(own)]
    at_middle, pooled_at_middle = (
        ramp_at(ramp, part[:, LOWER] / 2 + part[:, UPPER] / 2) for part in (own, common)
    )
    areas = []
    for arm in (first, second):
        # A pooled step lies within the group's first step that ends no sooner, or within none.
        group = arm[pooled.group]
        step = np.minimum(np.searchsorted(keys, group * len(times) + ranks[len(own) :]), len(own) - 1)
        inside = (
            (arms.group[step] == group)
            & (own[step, OPENING] < common[:, UPPER])
            & (common[:, UPPER] <= own[step, UPPER])
        )
        step, mass = step[inside], (common[:, BEFORE] - common[:, AFTER])[inside]
        held = np.bincount(step, mass, len(own))
        lived = np.where(
            held > 0, np.bincount(step, mass * pooled_at_middle[inside], len(own)) / held, at_middle
        )
        areas.append(np.add.reduceat((own[:, BEFORE] - own[:, AFTER]) * lived, arms.offsets[:-1])[arm])
    return np.subtract(areas[1], areas[0])


def unlike_visits(tests: pl.DataFrame, at_left: Floats, at_right: Floats, confidence: float) -> pl.Series:
    """For each test, a note if it finds a difference that the placing of the masses could explain.

    `at_left` and `at_right` are the estimates with every mass at that end of its interval. Groups that are
    seen alike gain about the same area from the move, so the two are seldom a standard error apart.
    """
    left, right, error = pl.col("at_left"), pl.col("at_right"), pl.col("std_error")
    found = (pl.col("p_value") <= 1 - confidence) | (pl.col("conf_low") > 0) | (pl.col("conf_high") < 0)
    margin = critical_value(confidence) * error
    explained = (pl.min_horizontal(left, right) <= margin) & (pl.max_horizontal(left, right) >= -margin)
    note = pl.format(
        "Differences in the groups' visits could explain this result: the estimate is {} with each mass at "
        "the left end of its interval, and {} at the right end. Check it with `logrank`.",
        left.round_sig_figs(3),
        right.round_sig_figs(3),
    )
    facts = tests.with_columns(at_left=as_column(at_left), at_right=as_column(at_right))
    return facts.select(note=pl.when(found, explained, (right - left).abs() > error).then(note)).to_series()
