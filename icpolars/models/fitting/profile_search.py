"""The search along a profile likelihood for a limit, in all studies at once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from icpolars.kernels.types import Bools, Floats
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.fitting.likelihood import FullLikelihood

_MOST_TRIES = 50


@dataclass(frozen=True)
class ProfileSearch:
    """Walks along the profile in one term, with the others maximised."""

    estimates: Estimates
    slot: int

    @cached_property
    def _likelihood(self) -> FullLikelihood:
        return cast(FullLikelihood, self.estimates.problem.likelihood).copy()

    def root_deviance(self, theta: Floats, wanted: Bools) -> tuple[Floats, Floats]:
        """With this term held at its value in `theta`; NaN on failure. Also returns all the terms there."""
        problem, free = self.estimates.problem, self.estimates.problem.free.copy()
        free[:, self.slot] = False
        held = problem.climb(self._likelihood, theta, free, wanted)
        deviance = np.maximum(2 * (self.estimates.maximum.loglik - held.loglik), 0.0)
        return np.where(held.reached, np.sqrt(deviance), np.nan), held.theta

    def reach(self, side: int, goal: Floats, first: Floats, most: Floats, wanted: Bools) -> Floats:
        """The terms where the root deviance is `goal` on one side, at most `most` away; or else NaN."""
        centre, active = self.estimates.maximum.theta[:, self.slot], wanted.copy()
        theta, found = (
            self.estimates.maximum.theta.copy(),
            np.full(self.estimates.maximum.theta.shape, np.nan),
        )
        distance, inner, outer = np.minimum(first, most), np.zeros(len(centre)), np.full(len(centre), np.inf)
        earlier, earlier_root = np.zeros(len(centre)), np.zeros(len(centre))
        for _ in range(_MOST_TRIES):
            if not active.any():
                break
            theta[:, self.slot] = centre + side * distance
            root, theta = self.root_deviance(theta, active)
            inner, outer = np.where(root < goal, distance, inner), np.where(root >= goal, distance, outer)
            done = active & ((np.abs(root - goal) < 1e-6 + 1e-7 * goal) | (outer - inner < 1e-9))
            found[done] = theta[done]
            active &= ~done & ~np.isnan(root) & (inner < most)
            secant = distance + (goal - root) * (distance - earlier) / (root - earlier_root)
            otherwise = np.where(outer < np.inf, (inner + outer) / 2, 3 * inner)
            sound = (secant > inner) & (secant < np.where(outer < np.inf, outer, otherwise))
            earlier, earlier_root = distance, root
            distance = np.where(active, np.minimum(np.where(sound, secant, otherwise), most), 0.0)
        return found
