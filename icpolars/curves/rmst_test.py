"""The integrated difference between two survival curves: `rmst_test`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import Column, Columns, Fraction, IntervalOptions, Kind, Numbers, Positive, Whole
from icpolars.core.columns import get_column, get_columns
from icpolars.core.errors import InputError
from icpolars.core.invalid import InvalidRows
from icpolars.core.notes import notes_where
from icpolars.curves.comparable import unlike_visits, unlike_windows
from icpolars.curves.estimate import NO_START, Estimate, Questions, Within, as_column
from icpolars.curves.fit_curves import fit_curves
from icpolars.curves.limits import CONFIDENCE
from icpolars.curves.resampling import RESAMPLES, UNSETTLED, Resampler, Resamples, Tally, scale_of, too_few
from icpolars.curves.rmst import areas, missing_areas
from icpolars.intervals.check import check_intervals
from icpolars.intervals.map import map_informative, map_intervals
from icpolars.kernels.curves.resample import bootstrap, permute
from icpolars.kernels.types import Bools, Floats, Longs

WeightFunction = Annotated[Callable[[Floats], Any], Kind("a function of an array of times", callable)]

_NUMBERS = ("estimate", "std_error", "conf_low", "conf_high", "p_value")
_PIECES = 2048  # A weight function is taken as constant on each of so many.
_MOST_PERMUTED = 10**8
_TIE = 1e-8  # Differences this near, relative to the greatest possible area, are equal.


@analysis(
    {**dict.fromkeys(_NUMBERS, pl.Float64), "method": pl.String, "note": pl.String},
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
    method: Literal["auto", "permutation", "bootstrap"] = "auto",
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

    If one group is seen more often than the other, the defaults reject far too often: give
    `method="bootstrap"` and `within="linear"`. A difference that the visits could explain gets a `note`.
    With about 20 subjects the bootstrap rejects too often, so keep the default.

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
            needs both groups to be assessed alike. `"bootstrap"` tests that the areas are. `"auto"` is
            permutation, or under truncation the bootstrap.
        within: As in `survival`. Prefer `"linear"` if the groups' visits differ.
        resamples: The number of bootstrap samples, and of permutations.

    Returns:
        A row for each analysis: `estimate`, `std_error`, `conf_low`, `conf_high`, `p_value`, `method`
        and `note`.

    Example:
        >>> round(ic.datasets.load("bcos").ic.rmst_test(by="treatment", tau=36)["estimate"].item(), 2)
        -4.91
    """
    truncated = entry is not None or horizon is not None
    if method == "permutation" and truncated:
        raise InputError(
            "method='permutation' is not valid under truncation, since groups may enter at different times. "
            "Use method='bootstrap'."
        )
    permuted = method != "bootstrap" and not truncated
    pieces = _weight_pieces(float(tau), weight, breaks)
    invalid, labels, keys = InvalidRows(), get_column(frame, by, "by"), get_columns(frame, over=over)
    invalid.add_missing([labels], "by")
    intervals = check_intervals(frame, options, invalid, entry=entry, horizon=horizon)
    studies, groups = intervals.rows.group(keys), intervals.rows.group(get_columns(frame, over=over, by=by))
    arms = Estimate(fit_curves(map_informative(intervals, groups)))
    questions, study = areas(len(arms), within, *pieces), groups.within(studies)
    count, first = np.bincount(study), np.searchsorted(study, np.arange(len(studies)))
    second = np.minimum(first + 1, len(arms) - 1)
    unfitted = arms.curves.notes
    faults = unfitted.fill_null(missing_areas(arms, questions)[1])
    notes = notes_where(
        len(studies),
        {
            "There is only one group, so there is nothing to compare.": count < 2,
            "There are more than two groups: filter the frame to two of them.": count > 2,
        },
    )
    if truncated:
        notes = notes.fill_null(unfitted[first].fill_null(unfitted[second]))
        notes = notes.fill_null(unlike_windows(arms, first, second))
    notes = notes.fill_null(faults[first].fill_null(faults[second]))
    tested = notes.is_null().to_numpy()
    numbers = np.full((len(_NUMBERS), len(studies)), np.nan)
    if tested.any():
        pairs = _Pairs(arms, questions[tested[study]], resamples, seed)
        if permuted and np.bincount(study, arms.subjects)[tested].max() > _MOST_PERMUTED:
            raise InputError(f"At most {_MOST_PERMUTED:,} subjects can be permuted. Use method='bootstrap'.")
        numbers[:, tested] = pairs.by_bootstrap(confidence)
        if permuted:
            pooled = Estimate(fit_curves(map_intervals(intervals, studies)))
            sizes = arms.subjects[first].astype(np.int64)
            numbers[-1, tested] = pairs.by_permutation(
                pooled, areas(len(pooled), within, *pieces)[tested], sizes
            )
    columns = {name: as_column(values) for name, values in zip(_NUMBERS, numbers, strict=True)}
    reasons = {UNSETTLED: np.isnan(numbers[-1]), NO_START: ~np.isfinite(numbers).all(axis=0)}
    notes = notes.fill_null(notes_where(len(studies), reasons | too_few(resamples, confidence, tested)))
    with np.errstate(invalid="ignore"):
        _, at_left, at_right = (area[second] - area[first] for area in arms.read(questions))
    notes = notes.fill_null(unlike_visits(pl.DataFrame(columns), at_left, at_right, confidence))
    used = ["permutation" if permuted else "bootstrap"] * len(studies)
    return studies.table({**columns, "method": used, "note": notes})


def _weight_pieces(tau: float, weight: Any, breaks: Numbers | None) -> tuple[Floats, Floats]:
    """The end of each period, and its weight."""
    if weight is None or callable(weight):
        if breaks is not None:
            raise InputError("`breaks` goes with a list for `weight`: one number for each period.")
        if weight is None:
            return np.array([tau]), np.ones(1)
        cuts = np.linspace(0, tau, _PIECES + 1)[1:]
        given = weight(cuts - cuts[0] / 2)
        try:
            weights = np.broadcast_to(np.asarray(given, np.float64), cuts.shape)
        except (TypeError, ValueError):
            raise InputError(
                "`weight` must return a number for each time in the array that it gets."
            ) from None
    else:
        cuts = np.append(np.asarray([] if breaks is None else breaks, np.float64), tau)
        weights = np.atleast_1d(np.asarray(weight, np.float64))
        if len(weights) != len(cuts) or not np.all(np.diff(cuts, prepend=0) > 0):
            raise InputError(
                "`breaks` must rise from above 0 to below `tau`, and `weight` must have one number more, "
                "as in weight=[0, 1], breaks=[6]."
            )
    if not (np.all(np.isfinite(weights) & (weights >= 0)) and weights.any()):
        raise InputError("`weight` must be finite and 0 or more at every time, and not 0 throughout.")
    return cuts, weights


@dataclass(frozen=True)
class _Pairs:
    """The areas of the studies that can be tested: each one's first group, then its second."""

    arms: Estimate
    questions: Questions
    resamples: int
    seed: int

    @property
    def difference(self) -> Floats:
        area = self.arms.read(self.questions)[0]
        return np.subtract(area[1::2], area[::2])

    @property
    def tie(self) -> float:
        return _TIE * scale_of(self.questions)

    def by_bootstrap(self, confidence: float) -> Floats:
        """A row for each of `_NUMBERS`."""
        salts, failures = np.zeros((2, len(self.arms)), np.int64)
        salts[self.questions.group[1::2]] = 1  # Or two groups with the same rows would get the same draws.
        resampler = Resampler(bootstrap, (self.arms.truncated,), self.arms, self.resamples, self.seed, salts)
        tally = Tally(self.difference, scale_of(self.questions), self.resamples, confidence)
        tails = np.zeros((2, len(self.questions) // 2))
        for area, _, _ in resampler.batches(self.questions, failures):
            with np.errstate(invalid="ignore"):
                drawn = area[1::2] - area[::2]
            # Two areas with no lower bound could differ by anything.
            least, most = np.fmax(drawn, -np.inf), np.fmin(drawn, np.inf)
            tally.add(drawn, least, most)
            tails += np.sum([least <= self.tie, most >= -self.tie], axis=2)
        p_value = np.minimum(2 * (tails.min(axis=0) + 1) / (self.resamples + 1), 1.0)
        settled: Bools = resampler.settled(failures)[self.questions.group]
        found = np.where(settled[::2] & settled[1::2], [*tally.result(), p_value], np.nan)
        return np.vstack([self.difference, found])

    def by_permutation(self, pooled: Estimate, questions: Questions, sizes: Longs) -> Floats:
        """The p-values. `sizes` has the subjects in each study's first group."""
        resampler = Resampler(permute, (sizes,), pooled, self.resamples, self.seed)
        least, failures = np.abs(self.difference)[:, None] - self.tie, np.zeros(len(pooled), np.int64)
        # A permuted area with no lower bound counts as extreme.
        extreme = sum(
            (~(np.abs(drawn[0]) < least)).sum(axis=1) for drawn in resampler.batches(questions, failures)
        )
        return np.where(
            resampler.settled(failures)[questions.group], (extreme + 1) / (self.resamples + 1), np.nan
        )
