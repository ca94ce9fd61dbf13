"""Logspline: fit a spline to the log density, and delete the knots that it does not need."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from icpolars.core.arrays import offsets_from
from icpolars.core.progress import showing_progress
from icpolars.core.threads import run_tasks
from icpolars.kernels.curves.local_em import LEFT, RIGHT, WEIGHT
from icpolars.kernels.curves.logspline import Spans, Splines, logspline_curves, logspline_likelihood
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.fitting.newton import Maximum, invert, maximise
from icpolars.models.smooth.data import SmoothData, distinct_times
from icpolars.models.smooth.knots import basis_of, count_of

_FEWEST = 3  # With two knots the density is exponential, which is a last resort.
_STEEPEST_START = 20.0  # Or the chance of a late row would be lost to rounding.


@dataclass(frozen=True)
class Restraint:
    """A cost on steep slopes. Without one, the log density falls for ever wherever no event need lie.

    Attributes:
        free: Between two knots the log density may rise so far at no cost, or fall so much further than
            an exponential density would.
        strength: Beyond that, the cost is this times log(1 + (excess / free)^2), so data can overcome it.
    """

    free: float
    strength: float

    def cost(self, excess: Floats) -> tuple[Floats, Floats, Floats]:
        """The cost, and its first two derivatives."""
        square, scale = (excess / self.free) ** 2, 2 * self.strength / self.free**2
        bend = scale * (excess != 0) * (1 - square) / (1 + square) ** 2
        return self.strength * np.log1p(square), scale * excess / (1 + square), bend


# The first is for the user's knots, and only keeps the maximum finite. The second also stops the default
# from following the noise of a few visits with valleys and spikes.
SLIGHT, FIRM = Restraint(30.0, 0.01), Restraint(4.0, 4.0)


def _edges(data: SmoothData, knots: Floats, group: Ints, times: Floats) -> tuple[Longs, Floats, Longs]:
    """Cut each curve's time at `times` and its knots. Returns offsets, edges, and the edge of each time."""
    bounds = np.column_stack([data.floor, data.ceiling, np.zeros(len(data))])
    extra = np.clip(np.column_stack([knots, bounds]), bounds[:, :1], bounds[:, 1:2])
    finite = np.isfinite(extra)
    group = np.append(group, np.nonzero(finite)[0]).astype(np.int32)
    offsets, edges, place = distinct_times(group, np.append(times, extra[finite]), len(data))
    return offsets, edges, place[: len(times)]


def _tails(data: SmoothData) -> Bools:
    return np.column_stack([data.floor == -np.inf, data.ceiling == np.inf])


@dataclass(frozen=True)
class _Likelihood:
    """That of all curves for one table of knots. A tail's parameter is the logarithm of its steepness.

    So no step can leave a tail that does not fall, and a plateau is a ridge and not a wall.
    """

    data: SmoothData
    knots: Floats
    restraint: Restraint
    edges: tuple[Longs, Floats]
    spans: Spans
    exact: Floats

    @classmethod
    def of(cls, data: SmoothData, knots: Floats, restraint: Restraint) -> _Likelihood:
        owner, windows = data.windows
        group = np.append(data.group, owner)
        order = np.argsort(group, kind="stable")
        ends = np.concatenate([data.rows[:, [LEFT, RIGHT]], windows[:, :2]])[order]
        group, weight = group[order], np.append(data.rows[:, WEIGHT], -windows[:, 2])[order]
        finite = np.isfinite(ends)
        offsets, edges, found = _edges(data, knots, group[np.nonzero(finite)[0]], ends[finite])
        place = np.column_stack([offsets[group] - 1, offsets[group + 1]])
        place[finite] = found
        wide = place[:, 0] < place[:, 1]
        exact = np.bincount(place[~wide, 0], weight[~wide], len(edges)).astype(np.float64)
        first, last = (place[wide] - offsets[group[wide], None] + [1, 0]).T.astype(np.int32, order="C")
        spans = (offsets_from(np.bincount(group[wide], minlength=len(data))), first, last, weight[wide])
        return cls(data, knots, restraint, (offsets, edges), spans, exact)

    @cached_property
    def splines(self) -> Splines:
        return self.knots, basis_of(self.knots), _tails(self.data), *self.edges

    @cached_property
    def gaps(self) -> Floats:
        """The time over which each slope acts; 0 for the padding."""
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(np.diff(self.knots, axis=1), nan=0.0, posinf=0.0)

    @cached_property
    def signs(self) -> Floats:
        """The sign of each slope that belongs to a tail, and 0 for the others."""
        signs, tails = np.zeros(self.gaps.shape), self.splines[2]
        signs[tails[:, 0], 0] = 1.0
        signs[tails[:, 1], count_of(self.knots)[tails[:, 1]] - 2] = -1.0
        return signs

    @cached_property
    def unit(self) -> Floats:
        return np.divide(
            1, self.gaps, out=np.ones(self.gaps.shape), where=(self.gaps > 0) & (self.signs == 0)
        )

    @np.errstate(over="ignore", invalid="ignore")
    def slopes(self, theta: Floats, curves: Longs | slice = slice(None)) -> tuple[Floats, Floats]:
        """The slopes, and their derivatives in the parameters."""
        signs = self.signs[curves]
        slopes = np.where(signs == 0, theta, signs * np.exp(theta))
        return slopes, np.where(signs == 0, 1.0, slopes)

    def evaluate(self, theta: Floats, curves: Longs) -> tuple[Floats, Floats, Floats]:
        slopes, chain = self.slopes(theta, curves)
        loglik, gradient = np.zeros(len(curves)), np.zeros(theta.shape)
        information = np.zeros((*theta.shape, theta.shape[1]))
        arguments = (curves, slopes, self.splines, self.spans, self.exact, loglik, gradient, information)
        with showing_progress(False):
            run_tasks(logspline_likelihood, np.diff(self.edges[0])[curves], *arguments, label="")
        gaps, diagonal = self.gaps[curves], np.einsum("ijj->ij", information)
        rise, free = slopes * gaps, self.restraint.free
        if (excess := rise - rise.clip(-free - self.data.rate[curves, None] * gaps, free)).any():
            cost, pull, bend = self.restraint.cost(excess)
            loglik -= cost.sum(axis=1)
            gradient -= pull * gaps
            diagonal += bend * gaps**2
        gradient *= chain
        information *= chain[:, :, None] * chain[:, None, :]
        diagonal -= gradient * np.abs(self.signs[curves])
        return loglik, gradient, information

    def plain_start(self) -> Floats:
        """An exponential density with about the right rate, which also rises if it has a left tail."""
        rate = np.minimum(self.data.rate, _STEEPEST_START)[:, None]
        return np.where(self.signs == 0, -rate * (self.gaps > 0), np.log(rate))

    def climb(self, start: Floats, wanted: Bools) -> Maximum:
        return maximise(self.evaluate, start, self.gaps > 0, self.unit, self.data.subjects, wanted)

    @np.errstate(all="ignore")
    def without_weakest(self, top: Maximum, wanted: Bools) -> tuple[_Likelihood, Floats]:
        """Delete the inner knot with the least Wald statistic, and guess the next maximum."""
        basis, every = self.splines[1], np.arange(len(self.knots))
        slopes, chain = self.slopes(top.theta)
        jumps = np.diff(basis[:, 1:-1, 3], axis=1)  # In the third derivative, at each inner knot.
        covariance = invert(top.information, (self.gaps > 0) & wanted[:, None], self.unit)[0]
        against = (jumps * chain[:, None]) @ covariance
        jump, variance = (jumps * slopes[:, None]).sum(axis=2), (against * jumps * chain[:, None]).sum(axis=2)
        wald = np.where(self.knots[:, 2:] < np.inf, np.nan_to_num(jump**2 / variance), np.inf)
        weakest = wald.argmin(axis=1)
        theta = top.theta - np.nan_to_num(against * (jump / variance)[..., None])[every, weakest]
        theta = np.where(self.signs == 0, theta, np.clip(theta, top.theta - 2, top.theta + 2))
        cubics = (basis[:, 1:] * self.slopes(theta)[0][:, None, None]).sum(axis=3)
        knots = self.knots.copy()
        knots[wanted, weakest[wanted] + 1] = np.inf
        order = np.argsort(knots, axis=1, kind="stable")
        fewer = replace(self, knots=np.take_along_axis(knots, order, axis=1))
        cubics = cubics[every[:, None], order[:, :-1]]
        guess = (cubics[..., 1] + cubics[..., 2] * fewer.gaps) * (fewer.gaps > 0)
        first, last = theta[:, :1], theta[every, count_of(self.knots) - 2, None]
        return fewer, np.where(fewer.signs == 0, guess, np.where(fewer.signs > 0, first, last))


@dataclass(frozen=True)
class Logspline:
    """The fit of each curve.

    Attributes:
        data: The rows.
        knots: Those kept.
        slopes: Their coefficients; NaN where no fit converged.
    """

    data: SmoothData
    knots: Floats
    slopes: Floats

    @classmethod
    def fit(
        cls, data: SmoothData, knots: Floats, restraint: Restraint, penalty: Floats | None, wanted: Bools
    ) -> Logspline:
        """Keep the knots with the least -2 loglik + `penalty` (K - 1). With None, keep them all.

        With a penalty of 0, that is the first fit that converges.
        """
        likelihood = _Likelihood.of(data, knots, restraint)
        start, best = likelihood.plain_start(), np.full(len(data), np.inf)
        fit = cls(data, knots.copy(), np.full(start.shape, np.nan))
        fewest, active, guessed = np.where(data.floor == 0, 2, _FEWEST), wanted.copy(), False
        active &= count_of(knots) >= fewest
        while active.any():
            top, count = likelihood.climb(start, active), count_of(likelihood.knots)
            if guessed and (again := active & ~top.reached).any():
                top = likelihood.climb(np.where(again[:, None], likelihood.plain_start(), top.theta), active)
            criterion = -2 * top.loglik + (0 if penalty is None else penalty * (count - 1))
            better = active & top.reached & (criterion < best)
            best[better], fit.knots[better] = criterion[better], likelihood.knots[better]
            fit.slopes[better] = likelihood.slopes(top.theta)[0][better]
            if penalty is None:
                break
            # Fewer knots cannot raise the likelihood, so some curves have their best fit already.
            hopeful = ~top.reached | (-2 * top.loglik + penalty * (_FEWEST - 1) < best)
            active &= np.where(best < np.inf, hopeful & (count > _FEWEST) & (penalty > 0), count > fewest)
            if active.any():
                (likelihood, start), guessed = likelihood.without_weakest(top, active), True
        return fit

    def read(self, group: Ints, times: Floats) -> Floats:
        """A row of survival and the density for each time, on its curve's clock."""
        offsets, edges, place = _edges(self.data, self.knots, group, times)
        found = np.empty((len(edges), 2))
        splines = (self.knots, basis_of(self.knots), _tails(self.data), offsets, edges)
        logspline_curves(splines, np.nan_to_num(self.slopes), found)
        return np.where(np.isnan(self.slopes[group, :1]), np.nan, found[place])
