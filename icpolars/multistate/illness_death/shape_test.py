"""A test of the Weibull form: whether the log cumulative hazards bend in log time.

Until a subject's first event is found, the larger model runs on a clock whose logarithm is bent. So its
likelihood is the Weibull's own, on other times. The derivation is in docs/methods/illness-death.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.fitting.likelihood import Chunked
from icpolars.models.fitting.newton import invert
from icpolars.multistate.illness_death.baselines import Weibull
from icpolars.multistate.illness_death.histories import HistoryData

MISFIT = (
    "Weibull hazards do not fit the first events (p < 0.025), as when a hazard rises and then falls. "
    "Predictions can be well outside their limits, and ratios are biased if the groups' visits differ. Use "
    "baseline='spline', or see the misfit with `fit.plot.check()`."
)
_CRITICAL = 5.024  # Of a chi-square on one degree of freedom, at 0.025.
_STEP = 0.01
# The bend is a parabola this far in log time and then straight. Below 1 / _REACH, times keep their order.
_REACH, _MOST_BEND = 3.0, 0.3


@dataclass(frozen=True)
class _Bent:
    """The likelihood up to the finding of each first event, with a `bend` for each study."""

    whole: Chunked
    data: HistoryData
    baseline: Weibull
    bend: Floats

    @np.errstate(all="ignore")
    def evaluate(self, theta: Floats, studies: Longs) -> tuple[Floats, Floats, Floats]:
        data, (rows, *others) = self.data, self.whole.arguments
        rows = rows._replace(exit=np.minimum(rows.right, rows.exit), dead=rows.dead & ~data.seen)
        centre, bend = self.baseline.centre[data.strata.of_row], self.bend[data.studies.of_row]
        times = {}
        for name in ("entry", "left", "right", "exit"):
            time = getattr(rows, name)
            x = np.where((time > 0) & (time < np.inf), np.log(time) - centre, 0.0)
            root = np.sqrt(1 + (x / _REACH) ** 2)
            stretch = bend * _REACH**2 * (root - 1)
            times[name] = time * np.exp(stretch)
        # An exact time is at the exit, and its density takes the clock's pace there.
        pace = data.total((rows.dead | (rows.left == rows.right)) * (stretch + np.log1p(bend * x / root)))
        moved = replace(self.whole, arguments=(rows._replace(**times), *others))
        loglik, gradient, information = moved.evaluate(theta, studies)
        return loglik + pace[studies], gradient, information


@dataclass(frozen=True)
class _Larger:
    """The whole likelihood, with its first part bent."""

    bent: _Bent

    def evaluate(self, theta: Floats, studies: Longs) -> tuple[Floats, Floats, Floats]:
        parts = self.bent.whole, self.bent, replace(self.bent, bend=0 * self.bent.bend)
        found = zip(*(part.evaluate(theta, studies) for part in parts), strict=True)
        loglik, gradient, information = (whole + bent - straight for whole, bent, straight in found)
        return loglik, gradient, information


@np.errstate(all="ignore")
def misfits(estimates: Estimates, data: HistoryData, baseline: Weibull) -> Bools:
    """For each study, whether a score test finds a bend and the likelihood ratio confirms it.

    The score test is cheap, but by itself rejects too often where the visits say little about the shape.
    """
    problem, maximum, studies = estimates.problem, estimates.maximum, np.flatnonzero(estimates.solved)
    suspect, bend = np.zeros(len(estimates.solved), np.bool_), np.zeros(len(estimates.solved))
    if not len(studies):
        return suspect
    bent, free = _Bent(cast(Chunked, problem.likelihood), data, baseline, bend), estimates.known[studies]
    (below, slope_below, _), (middle, _, _), (above, slope_above, _) = (
        replace(bent, bend=bend + side * _STEP).evaluate(maximum.theta[studies], studies)
        for side in (-1, 0, 1)
    )
    score, shared = (
        (above - below) / (2 * _STEP),
        np.where(free, slope_above - slope_below, 0.0) / (2 * _STEP),
    )
    inverse, _ = invert(maximum.information[studies], free, problem.unit[studies])
    information = (2 * middle - above - below) / _STEP**2 - np.einsum("si,sij,sj->s", shared, inverse, shared)
    suspect[studies] = score**2 > _CRITICAL * information
    if not suspect.any():
        return suspect
    bend[studies] = np.nan_to_num(np.clip(score / np.maximum(information, 0.0), -_MOST_BEND, _MOST_BEND))
    larger = problem.climb(_Larger(bent), maximum.theta, estimates.known, suspect)
    return suspect & (2 * (larger.loglik - maximum.loglik) > _CRITICAL)
