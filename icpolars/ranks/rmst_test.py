"""The integrated difference between two survival curves: `rmst_test`."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import Column, Columns, Fraction, IntervalOptions, Numbers, Positive, Whole
from icpolars.core.columns import get_columns
from icpolars.core.errors import InputError
from icpolars.core.groups import Groups
from icpolars.core.invalid import InvalidRows
from icpolars.core.notes import notes_where
from icpolars.curves.borrowed import Borrowed
from icpolars.curves.comparable import (
    by_pooled_shape,
    curvature,
    seen_differently,
    unlike_visits,
    unlike_windows,
)
from icpolars.curves.difference import NUMBERS, Pairs, WeightFunction, weight_pieces
from icpolars.curves.estimate import NO_START, Estimate, Questions, Within, as_column
from icpolars.curves.fit_curves import fit_curves
from icpolars.curves.limits import CONFIDENCE
from icpolars.curves.resampling import RESAMPLES, UNSETTLED, Resamples, too_few
from icpolars.curves.rmst import areas, missing_areas
from icpolars.intervals.check import Intervals, check_intervals
from icpolars.intervals.map import map_informative, map_intervals
from icpolars.intervals.uninformative import only_rows, says_nothing
from icpolars.kernels.curves.read import LEVEL
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.ranks.design import Labels
from icpolars.ranks.families import Means
from icpolars.ranks.inference import ONE_GROUP, Outcome
from icpolars.ranks.plan import make_plan
from icpolars.ranks.trial import Trial

_MOST_PERMUTED = 10**8
_HARMLESS_BIAS = 0.25  # In standard errors. Limits that are off by so much still cover 94%.


@analysis(
    {**dict.fromkeys(NUMBERS, pl.Float64), "method": pl.String, "note": pl.String},
    rows="one",
    positional=("left", "right", "by"),
)
def rmst_test(
    frame: pl.DataFrame,
    *,
    by: Column,
    tau: Positive,
    weight: Numbers | WeightFunction | None = None,
    breaks: Numbers | None = None,
    method: Literal["auto", "permutation", "bootstrap", "scores"] = "auto",
    over: Columns | None = None,
    entry: Column | None = None,
    horizon: Column | None = None,
    within: Within = "right",
    resamples: Resamples = RESAMPLES,
    confidence: Fraction = CONFIDENCE,
    seed: Whole = 0,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """Compare two groups by the area between their curves (Pepe and Fleming, 1989; Petroni and Wolfe, 1994).

    With no `weight` that is the difference in restricted mean survival time. The standard error and the
    percentile limits come from a bootstrap within each group.

    A curve does not say where between two visits its mass lies, and a group that is seen less often gains
    more area from putting it at the right end. So where the groups' visits differ, the default method spreads
    each mass evenly and takes its p-value from the test of means. It also widens the limits by as much as the
    placing of the masses could bias them.

    A truncated curve is conditional on an event after its own first `entry` and by its own last `horizon`.
    If either curve has mass outside the other's window, they are not comparable: the numbers are null, and
    the `note` gives the times to which to cut both groups.

    Args:
        by: Two groups. The estimate is the second level's area minus the first's.
        tau: The end of the integral. It must be within both groups' follow-up.
        weight: A weight of 0 or more over time: a function of an array of times, or one number for each
            of the periods into which `breaks` cuts the time up to `tau`.
        breaks: The times at which a listed `weight` changes.
        method: How the two-sided p-value is found. `"permutation"` tests that the curves are the same, and
            needs both groups to be assessed alike. `"bootstrap"` tests that the areas are. Both keep plain
            percentile limits. `"scores"` is `logrank(scores="mean")` (Fay and Shih, 1998), which allows
            the visits to differ. `"auto"` is `"scores"` where they do, and else permutation; under
            truncation it is the bootstrap.
        within: As in `survival`. Where the groups' visits differ, `"auto"` takes `"right"` as `"linear"`.
        resamples: The number of bootstrap samples, and of permutations.

    Returns:
        A row for each analysis: `estimate`, `std_error`, `conf_low`, `conf_high`, `p_value`, `method`
        and `note`.

    Example:
        >>> round(ic.datasets.load("bcos").ic.rmst_test(by="treatment", tau=36)["estimate"].item(), 2)
        -4.91
    """
    truncated = entry is not None or horizon is not None
    if method in ("permutation", "scores") and truncated:
        raise InputError(
            f"method={method!r} is not valid under truncation, since groups may enter at different times. "
            "Use method='bootstrap'."
        )
    pieces = weight_pieces(float(tau), weight, breaks)
    invalid = InvalidRows()
    labels = Labels.read(frame, invalid, by, None, over)
    intervals = check_intervals(frame, options, invalid, entry=entry, horizon=horizon)
    studies = intervals.rows.group(labels.over)
    groups = intervals.rows.group(get_columns(frame, over=over, by=by))
    arms, study = Estimate(fit_curves(map_informative(intervals, groups))), groups.within(studies)
    first = np.searchsorted(study, np.arange(len(studies)))
    second = np.minimum(first + 1, len(arms) - 1)
    questions = areas(len(arms), within, *pieces)
    notes = _faults(arms, questions, np.bincount(study), first, second)
    tested = notes.is_null().to_numpy()
    with np.errstate(invalid="ignore"):
        even, at_left, at_right = (
            area[second] - area[first] for area in arms.read(replace(questions, within="linear"))
        )
    differ = tested & np.isfinite(even) & (method == "auto" and seen_differently(arms, first, second, tau))
    scored = (differ | (method == "scores")) & (not truncated)
    permuted = ~scored & (method != "bootstrap" and not truncated)

    numbers = np.full((len(NUMBERS), len(studies)), np.nan)
    spread = replace(questions, within="linear") if within == "right" else questions
    for chosen, asked in ((tested & ~differ, questions), (differ, spread)):
        if chosen.any():
            numbers[:, chosen] = Pairs(arms, asked[chosen[study]], resamples, seed).by_bootstrap(confidence)
    reasons = {UNSETTLED: np.isnan(numbers[-1])}
    shaped = np.full(len(studies), np.nan)
    if (tested & (permuted | scored)).any():
        pooled = Estimate(fit_curves(map_intervals(intervals, studies)))
        if (chosen := tested & permuted).any():
            sizes = _permuted_sizes(intervals, studies, groups, chosen)[first]
            pairs = Pairs(arms, questions[chosen[study]], resamples, seed)
            numbers[-1, chosen] = pairs.by_permutation(
                pooled, areas(len(pooled), within, *pieces)[chosen], sizes
            )
            reasons[UNSETTLED] |= np.isnan(numbers[-1])
        if (chosen := tested & scored).any():
            shaped[chosen] = by_pooled_shape(arms, pooled, first, second, questions.ramp)[chosen]
            test = _test_of_means(only_rows(intervals, chosen[studies.of_row]), labels, questions.ramp)
            numbers[-1, chosen] = test.p_values[0]
            notes = notes.scatter(np.flatnonzero(chosen), test.notes)
    if method in ("auto", "scores"):
        gain = curvature(arms, questions.ramp)
        _allow_for(np.stack([even, even + gain[second] - gain[first], shaped]), numbers)

    columns = {name: as_column(values) for name, values in zip(NUMBERS, numbers, strict=True)}
    reasons[NO_START] = ~np.isfinite(numbers).all(axis=0)
    notes = notes.fill_null(notes_where(len(studies), reasons | too_few(resamples, confidence, tested)))
    # The test of means is not misled by the visits, so it gets no such note.
    at_left[scored] = at_right[scored] = np.nan
    notes = notes.fill_null(unlike_visits(pl.DataFrame(columns), at_left, at_right, confidence))
    borrowed = Borrowed.of(arms).between(questions.group, arms.origin, questions.values)
    notes = notes.fill_null(borrowed[first].fill_null(borrowed[second]))
    used = np.select([scored, permuted], ["scores", "permutation"], "bootstrap")
    return studies.table({**columns, "method": used, "note": notes})


def _faults(arms: Estimate, questions: Questions, count: Longs, first: Longs, second: Longs) -> pl.Series:
    """For each study, why its `count` of groups cannot be compared, or null."""
    reasons = {
        ONE_GROUP: count < 2,
        "There are more than two groups: filter the frame to two of them.": count > 2,
    }
    notes, unfitted = notes_where(len(count), reasons), arms.curves.notes
    if arms.truncated:
        notes = notes.fill_null(unfitted[first].fill_null(unfitted[second]))
        notes = notes.fill_null(unlike_windows(arms, first, second))
    faults = unfitted.fill_null(missing_areas(arms, questions)[1])
    return notes.fill_null(faults[first].fill_null(faults[second]))


@np.errstate(invalid="ignore")
def _allow_for(others: Floats, numbers: Floats) -> None:
    """Widen the limits by as much of the way to each of some other estimates as is not harmless."""
    estimate, error, low, high, _ = numbers
    shifts = np.where(np.isfinite(others - estimate), others - estimate, 0.0)
    low += np.fmin(shifts.min(axis=0) + _HARMLESS_BIAS * error, 0.0)
    high += np.fmax(shifts.max(axis=0) - _HARMLESS_BIAS * error, 0.0)


def _permuted_sizes(intervals: Intervals, studies: Groups, groups: Groups, permuted: Bools) -> Longs:
    """The subjects of each group that take part in a permutation."""
    weight = intervals.rows.weight * ~says_nothing(intervals, studies)
    if np.bincount(studies.of_row, weight)[permuted].max() > _MOST_PERMUTED:
        raise InputError(f"At most {_MOST_PERMUTED:,} subjects can be permuted. Use method='scores'.")
    return np.bincount(groups.of_row, weight).astype(np.int64)


def _test_of_means(intervals: Intervals, labels: Labels, ramp: Floats) -> Outcome:
    # Scores of at most 1, whose squares cannot overflow.
    unit = np.array([[1.0], [ramp[LEVEL, -1]], [ramp[LEVEL, -1]]])
    plan = make_plan("asymptotic", "two_sided", "central", None, 0)
    return Trial.of(intervals, labels).test(Means("mean", (), ramp / unit), plan)
