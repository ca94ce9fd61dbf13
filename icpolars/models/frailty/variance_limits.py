"""Limits for the frailty's variance, from its profile likelihood."""

from __future__ import annotations

from typing import cast

import numpy as np

from icpolars.kernels.types import Bools, Floats
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.fitting.likelihood import FullLikelihood

LARGEST_SIGMA = 8.0
_MOST_GUESSES = 25
_NEAR = 0.03  # In the root of the deviance. One more secant step then leaves about its square.


@np.errstate(all="ignore")
def sigma_limit(
    estimates: Estimates, sigma: Floats, root_at_0: Floats, critical: float, upper: bool
) -> Floats:
    """The sigma at which the root of the deviance is `critical`, by the secant method within a bracket.

    It is 0 or infinity if the deviance does not get that far, and NaN if a fit fails.
    """
    problem, maximum = estimates.problem, estimates.maximum
    likelihood, free = cast(FullLikelihood, problem.likelihood).copy(), problem.free.copy()
    free[:, -1] = False
    active: Bools = estimates.solved & (upper | (root_at_0 > critical))
    limit = np.where(estimates.solved & ~active, 0.0, np.nan)
    theta, variance = maximum.theta.copy(), estimates.covariance[:, -1, -1]
    sign = np.where(theta[:, -1] < 0, -1.0, 1.0)
    tangent = np.where(estimates.known, estimates.covariance[:, -1] / variance[:, None], 0.0)
    inside, outside = sigma.copy(), np.full(len(sigma), np.inf if upper else 0.0)
    earlier, earlier_root, margin = sigma.copy(), np.zeros(len(sigma)), critical * np.sqrt(variance)
    guess = sigma + np.fmin(margin, 1.0) if upper else np.fmax(sigma - margin, sigma / 4)
    for _ in range(_MOST_GUESSES):
        if not active.any():
            break
        guess = np.minimum(guess, LARGEST_SIGMA)
        move = np.clip(tangent * (sign * guess - theta[:, -1])[:, None], -problem.unit, problem.unit)
        start = theta + np.where(active[:, None], move, 0.0)
        start[:, -1] = sign * guess
        found = problem.climb(likelihood, start, free, active)
        if (lost := active & ~found.reached).any():  # As when the tangent leads to a spline that falls.
            again = problem.climb(likelihood, np.column_stack([theta[:, :-1], start[:, -1]]), free, lost)
            found.theta[lost], found.loglik[lost] = again.theta[lost], again.loglik[lost]
            active &= found.reached | again.reached
        theta[active], root = found.theta[active], np.sqrt(2 * np.maximum(maximum.loglik - found.loglik, 0.0))
        inside, outside = np.where(root < critical, guess, inside), np.where(root < critical, outside, guess)
        following = guess + (critical - root) * (guess - earlier) / (root - earlier_root)
        done, endless = np.abs(root - critical) < _NEAR, (inside == LARGEST_SIGMA) & upper
        limit[active & done], limit[active & endless] = np.maximum(following, 0.0)[active & done], np.inf
        active &= ~(done | endless)
        farthest = np.where(outside < np.inf, outside, 2 * inside + 0.2)
        sound = (following - inside) * (farthest - following) > 0
        earlier, earlier_root = guess, root
        guess = np.where(sound, following, np.where(outside < np.inf, (inside + outside) / 2, farthest))
    return limit
