"""The difference between the areas under two curves, with its bootstrap and its permutation test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from icpolars.core.arguments import Kind, Numbers
from icpolars.core.errors import InputError
from icpolars.curves.estimate import Estimate, Questions
from icpolars.curves.resampling import Resampler, Tally, scale_of
from icpolars.kernels.curves.resample import bootstrap, permute
from icpolars.kernels.types import Bools, Floats, Longs

WeightFunction = Annotated[Callable[[Floats], Any], Kind("a function of an array of times", callable)]

NUMBERS = ("estimate", "std_error", "conf_low", "conf_high", "p_value")
_PIECES = 2048  # A weight function is taken as constant on each of so many.
_TIE = 1e-8  # Differences this near, relative to the greatest possible area, are equal.


def weight_pieces(tau: float, weight: Any, breaks: Numbers | None) -> tuple[Floats, Floats]:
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
class Pairs:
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
        """A row for each of `NUMBERS`."""
        salts, failures = np.zeros((2, len(self.arms)), np.int64)
        salts[self.questions.group[1::2]] = 1  # Or two groups with the same rows would get the same draws.
        extras = (self.arms.truncated, self.arms.row_sampling)
        resampler = Resampler(bootstrap, extras, self.arms, self.resamples, self.seed, salts)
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
