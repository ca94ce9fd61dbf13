"""The families of rank scores, each as what the tests need of it at the points of the NPMLE."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np

from icpolars.core.arguments import Kind
from icpolars.core.errors import InputError
from icpolars.curves.fit_curves import Curves
from icpolars.curves.rmst import ramp_at, ramp_of
from icpolars.kernels.ranks.scores import (
    Support,
    finkelstein_scores,
    mass_before,
    scores_from_weights,
    weights_from_scores,
)
from icpolars.kernels.types import Floats
from icpolars.ranks.design import centre
from icpolars.ranks.orders import Sampler
from icpolars.ranks.plan import PERMUTING

_DISTRIBUTION = Kind(
    "a frozen continuous distribution from scipy.stats",
    lambda value: all(hasattr(value, method) for method in ("pdf", "logpdf", "ppf", "isf")),
)
Scores = (
    Literal[
        "sun",
        "finkelstein",
        "wilcoxon",
        "normal",
        "fleming_harrington",
        "mean",
        "sun_zhao_zhao",
        "oller_gomez",
        "ranks",
        "ranks_wilcoxon",
        "logrank1",
        "logrank2",
        "wmw",
        "fay",
    ]
    | Annotated[object, _DISTRIBUTION]
)
_OTHER_NAMES = {"logrank1": "sun", "logrank2": "finkelstein", "wmw": "wilcoxon", "fay": "wilcoxon"}
_DIFFERENCE_STEP = 1e-5
_NEARLY_0 = 1e-18  # The beta function has a pole at 0, but its incomplete form is continuous there.


@dataclass(frozen=True)
class Family:
    """Scores from Fleming and Harrington's weights. The score test's model is for the hazard's odds.

    Attributes:
        name: What the result calls it.
        exponents: `rho` and `gamma`; empty in a family that has no such form.
    """

    name: str
    exponents: tuple[float, ...]

    @property
    def within_intervals(self) -> bool:
        """Whether a row's score depends on more of the curve than its values at the row's two ends."""
        return not isinstance(self, _Transformation)

    def on(self, curves: Curves) -> Family:
        """The family for these curves. Scores of ranks need nothing of them but their `Support`."""
        return self

    def scores(self, support: Support) -> Floats:
        """The score of an event at each point."""
        return scores_from_weights(support, self.weights(support))

    def weights(self, support: Support) -> Floats:
        """The weight of each point in the same statistic, written as observed minus expected events."""
        if not self.exponents:
            return weights_from_scores(support, self.scores(support))
        rho, gamma = self.exponents
        at_risk = np.minimum(support.survival + support.mass, 1.0)
        return at_risk**rho * mass_before(support.points, support.mass) ** gamma

    def model(self, support: Support) -> tuple[Floats, Floats, Floats]:
        """The `Model` of the score test."""
        scores, weights = self.scores(support), self.weights(support)
        return scores, scores - weights, weights


class _Transformation(Family):
    """Scores from a model in which the effect shifts a transformed time."""

    def slopes(self, support: Support, inner: Any) -> Floats:
        """The slope of the error's log density after the `inner` points. This one is the logistic's."""
        return 2.0 * support.survival[inner] - 1.0

    def model(self, support: Support) -> tuple[Floats, Floats, Floats]:
        slopes, inner = np.zeros(len(support.mass)), support.survival > 0
        slopes[inner] = self.slopes(support, inner)
        return self.scores(support), slopes, np.zeros(len(slopes))


class _Finkelstein(_Transformation):
    def scores(self, support: Support) -> Floats:
        return finkelstein_scores(support.mass, support.survival)

    def slopes(self, support: Support, inner: Any) -> Floats:
        return np.log(support.survival[inner]) + 1.0


@dataclass(frozen=True)
class _Linked(_Transformation):
    """A row's score is the slope of a link across its interval, as a function of survival."""

    rho: float
    gamma: float

    def link(self, survival: Floats, failure: Floats) -> tuple[Floats, Floats]:
        """The link and its derivative, where survival is between 0 and 1. It is 0 at both."""
        raise NotImplementedError

    def _after(self, support: Support, inner: Any) -> tuple[Floats, Floats]:
        failure = (mass_before(support.points, support.mass) + support.mass)[inner]
        return self.link(np.minimum(support.survival[inner], 1.0), np.minimum(failure, 1.0))

    def scores(self, support: Support) -> Floats:
        link, inner = np.zeros(len(support.mass)), support.survival > 0
        link[inner] = self._after(support, inner)[0]
        return -np.diff(link, prepend=0.0) / support.mass

    def slopes(self, support: Support, inner: Any) -> Floats:
        return self._after(support, inner)[1]


class SunZhaoZhao(_Linked):
    """The scores of Sun, Zhao and Zhao (2005), whose asymptotic test divides their squares by n."""

    def link(self, survival: Floats, failure: Floats) -> tuple[Floats, Floats]:
        weight, log = survival**self.rho * failure**self.gamma, np.log(survival)
        slope = weight * (1 + log * (self.rho + 1 - self.gamma * survival / failure))
        return survival * log * weight, slope


class _OllerGomez(_Linked):
    """Oller and Gómez's (2012) scores integrate Fleming and Harrington's weight across each interval."""

    def link(self, survival: Floats, failure: Floats) -> tuple[Floats, Floats]:
        from scipy.special import beta, betaincc

        powers = max(self.rho, _NEARLY_0), self.gamma + 1
        integral = beta(*powers) * betaincc(*powers, survival)
        return -survival * integral, survival**self.rho * failure**self.gamma - integral


@dataclass(frozen=True)
class OfRanks(Family):
    """Scores from the marginal likelihood of ranks (Self and Grossman, 1986). They need no curve."""

    odds: bool
    sampler: Sampler


@dataclass(frozen=True)
class _Errors(_Transformation):
    distribution: Any

    def _quantiles(self, support: Support, inner: Any) -> Floats:
        """Each is taken from its nearer tail, to keep its digits."""
        above = support.survival[inner]
        below = (mass_before(support.points, support.mass) + support.mass)[inner]
        quantiles, early = np.empty(len(above)), below < above
        quantiles[early] = self.distribution.ppf(below[early])
        quantiles[~early] = self.distribution.isf(above[~early])
        return quantiles

    def scores(self, support: Support) -> Floats:
        density, inner = np.zeros(len(support.mass)), support.survival > 0
        density[inner] = self.distribution.pdf(self._quantiles(support, inner))
        if not np.isfinite(density).all():
            raise InputError(f"`scores`: the density of {self.name} is not finite at some of its quantiles.")
        # A curve's last density is 0, which is also the density before the next curve's first point.
        return np.diff(density, prepend=0.0) / support.mass

    def slopes(self, support: Support, inner: Any) -> Floats:
        errors, at = self.distribution, self._quantiles(support, inner)
        start, end, spread = errors.ppf(0.0), errors.isf(0.0), errors.isf(0.25) - errors.ppf(0.25)
        step = _DIFFERENCE_STEP * np.minimum(np.minimum(at - start, end - at), spread)
        with np.errstate(divide="ignore", invalid="ignore"):
            return (errors.logpdf(at + step) - errors.logpdf(at - step)) / ((at + step) - (at - step))


@dataclass(frozen=True)
class Means(Family):
    """Fay and Shih's (1998) scores: how much less than the mean an event at each point has lived.

    Attributes:
        ramp: The integral of a weight over time, as for the area under a curve.
        lived: That integral up to each point's right end, once the curves are known.
    """

    ramp: Floats
    lived: Floats | None = None

    def on(self, curves: Curves) -> Family:
        return replace(
            self, lived=ramp_at(self.ramp, curves.mapped.turnbull["upper"].to_numpy()[curves.mass > 0])
        )

    def scores(self, support: Support) -> Floats:
        assert self.lived is not None
        return -centre(self.lived, support.mass, support.points)


def choose_family(
    scores: Any,
    rho: float | None,
    gamma: float | None,
    tau: float | None,
    method: str = "asymptotic",
    sweeps: int | None = None,
    seed: int = 0,
) -> Family:
    """The family that a call's arguments name."""
    name = _OTHER_NAMES.get(scores, scores) if isinstance(scores, str) else None
    if method == "hypergeometric" and name not in ("sun", "wilcoxon", "fleming_harrington"):
        raise InputError(
            "method='hypergeometric' weights the events by powers of Kaplan-Meier, so `scores` must be 'sun' "
            "(the logrank test), 'wilcoxon' (Peto and Peto's) or 'fleming_harrington'."
        )
    if (name == "mean") != (tau is not None):
        raise InputError(
            "scores='mean' needs `tau`, the time at which the mean is restricted."
            if tau is None
            else "`tau` belongs to scores='mean'. Set that, or leave it out."
        )
    if sweeps is not None and name not in ("ranks", "ranks_wilcoxon"):
        raise InputError("`sweeps` belongs to scores='ranks' and 'ranks_wilcoxon'. Set one, or leave it out.")
    if name in ("sun_zhao_zhao", "oller_gomez"):
        if method == "score" and (gamma or 0) > (rho or 0):
            raise InputError(
                f"With `gamma` above `rho`, scores={name!r} stress the last few events, whose observed "
                "information is too unsteady for method='score': it rejects too often. Leave `method` out."
            )
        linked = SunZhaoZhao if name == "sun_zhao_zhao" else _OllerGomez
        return linked(name, (), float(rho or 0), float(gamma or 0))
    if name == "fleming_harrington":
        if rho is None and gamma is None:
            raise InputError(
                "scores='fleming_harrington' needs `rho`, which stresses early events, or `gamma`, "
                "which stresses late ones."
            )
        return Family(name, (float(rho or 0), float(gamma or 0)))
    if rho is not None or gamma is not None:
        raise InputError(
            "`rho` and `gamma` belong to scores='fleming_harrington', 'oller_gomez' and 'sun_zhao_zhao'. "
            "Set one of those, or leave them out."
        )
    if name in ("ranks", "ranks_wilcoxon"):
        if method not in (*PERMUTING, "score"):
            raise InputError(
                f"method={method!r} draws times from the NPMLE, which scores={name!r} do not use. "
                "Use 'asymptotic', 'exact', 'monte_carlo' or 'score'."
            )
        return OfRanks(name, (), name == "ranks_wilcoxon", Sampler.of(sweeps, seed))
    if tau is not None:
        return Means("mean", (), ramp_of(np.array([float(tau)]), np.ones(1)))
    if name == "sun":
        return Family(name, (0.0, 0.0))
    if name == "wilcoxon":
        return _Transformation(name, (1.0, 0.0))
    if name == "finkelstein":
        return _Finkelstein(name, ())
    if name == "normal":
        from scipy.stats import norm

        return _Errors(name, (), norm)
    try:
        usable = np.ndim(median := scores.ppf(0.5)) == 0 and np.isfinite(median)
    except TypeError:
        usable = False
    if not usable:
        raise InputError("`scores` must be one distribution with valid parameters, such as `stats.t(5)`.")
    return _Errors(getattr(getattr(scores, "dist", scores), "name", "distribution"), (), scores)
