"""A test of a spline's fit, against the spline with one more knot in each stratum.

That knot is past the last, so that the curve need not straighten there: this is where a curve that levels
off is missed. The derivation is in docs/methods/spline-cure.md.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from icpolars.core.errors import InputError
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.fitting.newton import invert
from icpolars.models.fitting.tables import chi_square_tail
from icpolars.models.spline.basis import Basis
from icpolars.models.spline.rising import RisingProblem
from icpolars.models.spline.spline_curves import SplineCurves

_LEVEL = 0.025
_PAST = 0.1  # How far the new knot is past the last, as a share of the last piece.
MISFIT = (
    f"A spline with one more knot fits better (p < {_LEVEL}), as when survival levels off. Predictions and "
    "hazards can be well outside their limits. Raise `knots`, or for a lasting plateau use `cure`. "
    "`fit.plot.check()` shows the misfit."
)


@np.errstate(all="ignore")
def misfits(curves: SplineCurves, problem_of: Callable[[Basis], tuple[RisingProblem, Longs]]) -> Bools:
    """For each study, whether a score test wants the new knots and the likelihood ratio confirms it.

    The score test is cheap, and robust if the errors are, but by itself rejects too often in small trials.
    """
    estimates, data = curves.estimates, curves.estimates.problem.data
    wanted = estimates.converged & np.logical_or.reduceat(curves.determined, data.first_stratum[:-1])
    if not wanted.any():
        return wanted
    basis, at_new = _with_new_knot(curves.basis)
    try:
        larger, _ = problem_of(basis)
    except InputError:  # A model that is just within the limits of size is still given.
        return np.zeros_like(wanted)

    # The fit in the larger model's slots, and the contrasts that are 0 there: new heights less the old line.
    stratum, knot = np.nonzero(curves.basis.real)
    width, study = data.design.width, data.study_of_stratum
    old = study[stratum], curves.slots[stratum, width + knot]
    kept = study[stratum], larger.at_knots[stratum, knot]
    new = study, larger.at_knots[np.arange(len(study)), curves.basis.counts]
    theta, free, tested = np.zeros(larger.start.shape), larger.free.copy(), np.zeros_like(larger.free)
    theta[:, :width], theta[kept] = estimates.maximum.theta[:, :width], estimates.maximum.theta[old]
    theta[new] = np.bincount(stratum, at_new[stratum, knot] * theta[kept])
    free[kept], free[new], tested[new] = estimates.known[old], curves.determined, curves.determined
    contrasts = tested[:, :, None] * np.eye(larger.start.shape[1])
    contrasts[study[stratum], new[1][stratum], kept[1]] = -at_new[stratum, knot] * curves.determined[stratum]

    df = tested.sum(axis=1)
    suspect = chi_square_tail(_score_statistic(larger, theta, free, contrasts, wanted), df) < _LEVEL
    if not suspect.any():
        return suspect
    # This spline must rise too. One that may fall gains on any plateau, and no count of knots would pass.
    found = larger.climb(larger.likelihood, theta, free, suspect)
    return suspect & (chi_square_tail(2 * (found.loglik - estimates.maximum.loglik), df) < _LEVEL)


def _with_new_knot(basis: Basis) -> tuple[Basis, Floats]:
    """The larger basis, and the smaller one's row at each stratum's new knot."""
    strata = np.arange(len(basis.knots), dtype=np.int32)
    last, before = basis.knots[strata, basis.counts - 1], basis.knots[strata, basis.counts - 2]
    knots = np.column_stack([basis.knots, np.full(len(strata), np.inf)])
    knots[strata, basis.counts] = new = last + _PAST * (last - before)
    return Basis(knots), basis.at(new, strata)


def _score_statistic(
    larger: RisingProblem, theta: Floats, free: Bools, contrasts: Floats, wanted: Bools
) -> Floats:
    """From the `contrasts` of a Newton step, so that it holds at a constrained fit too. Or else 0."""
    gradient, information = np.zeros(theta.shape), np.zeros(contrasts.shape)
    _, gradient[wanted], information[wanted] = larger.likelihood.evaluate(
        theta[wanted], np.flatnonzero(wanted)
    )
    wanted = wanted & np.isfinite(information).all(axis=(1, 2))
    inverse, _ = invert(information, free & wanted[:, None], larger.unit)
    step = (contrasts @ inverse @ gradient[:, :, None])[:, :, 0]
    variance = (
        contrasts @ larger.variance(larger.likelihood, theta, inverse, wanted) @ contrasts.swapaxes(1, 2)
    )
    wanted &= np.isfinite(variance).all(axis=(1, 2))
    precision, _ = invert(variance, contrasts.any(axis=2) & wanted[:, None], larger.unit)
    return np.where(wanted, np.einsum("si,sij,sj->s", step, precision, step), 0.0)
