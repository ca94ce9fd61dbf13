"""What a model supplies so that its curves can be averaged, and its subjects ranked.

A `Predictor` adds two methods:

    def readings(self, subjects, time, confidence) -> list[Reading]    # for `fit.marginal`
    def risk(self, subjects) -> Floats                                 # for `fit.concordance`

`risk` is any number that is larger for earlier events, within a stratum. A parametric model gives one
`Reading`. The gradients are in the parameters of its `estimates`, whose covariance and critical values serve.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from icpolars.kernels.types import Bools, Floats, Longs


@dataclass(frozen=True)
class Reading:
    """Subjects' survival at one time each, and how it moves with what was estimated. NaN: no answer.

    A model's first reading is its estimate. Any more are other curves that the limits must take in.

    Attributes:
        survival: For each subject.
        gradient: A row for each subject: the derivatives of its survival.
        slots: The parameters that each row of `gradient` is in. With None, a row has instead the subject's
            survival in each draw from a posterior.
        margin: For a nonparametric baseline: how far each survival moves when its stratum's baseline moves
            by its own margin of error, given the parameters.
        side: -1 if `survival` is already at the baseline's lower limit, and 1 if at its upper.
    """

    survival: Floats
    gradient: Floats
    slots: Longs | None
    margin: Floats | None = None
    side: Literal[-1, 0, 1] = 0

    @classmethod
    @np.errstate(all="ignore")
    def of_hazard(cls, hazard: Floats, log_gradient: Floats, slots: Longs) -> Reading:
        """From the cumulative hazard, and the derivatives of its logarithm."""
        survival, certain = np.exp(-hazard), (hazard == 0) | (hazard == np.inf)
        gradient = np.where(certain[:, None], 0.0, -(survival * hazard)[:, None] * log_gradient)
        return cls(survival, gradient, slots)

    def only(self, known: Bools) -> Reading:
        """With no answer for the other subjects."""
        gradient = np.where(known[:, None], self.gradient, np.nan)
        return replace(self, survival=np.where(known, self.survival, np.nan), gradient=gradient)
