"""How much sampling weights swell the deviance of survival, in the manner of Rao and Scott (1984)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from icpolars.core.arrays import part_of_each
from icpolars.curves.estimate import Estimate
from icpolars.kernels.curves.refit import FIRST, LAST
from icpolars.kernels.npmle.likelihood import cover_sums, span_sums
from icpolars.kernels.types import Floats, Ints

_LEAST_CHANCE = 1e-10  # Less lies beyond a break in a truncated curve, and would spoil later curves' sums.


def design_effects(estimate: Estimate, group: Ints, times: Floats) -> Floats:
    """At each time, the variance of survival over that which the weighted likelihood implies.

    It is survival times the usual weight of an earlier event, plus its complement times that of a later one.
    Each side starts from one subject of weight 1, so that with few events it nears Kish's overall figure.
    """
    if estimate.sampling is None:
        return np.ones(len(times))
    offsets, places, _, weight, points, mass = estimate.weighted
    first, last = ((points[part_of_each(offsets)] + places[:, end]).astype(np.int32) for end in (FIRST, LAST))
    chance, sides = span_sums(first, last, mass), []
    for power in (weight, weight * estimate.row_sampling):
        pull = np.divide(power, chance, out=np.zeros(len(chance)), where=chance > _LEAST_CHANCE)
        spread = mass * np.maximum(cover_sums(first, last, pull, len(mass)), 1e-100)
        later = Estimate(replace(estimate.curves, mass=spread)).survival_at(group, times)
        sides.append(1 + np.add.reduceat(power, offsets[:-1])[group] * np.stack([1 - later, later]))
    before, after = sides[1] / sides[0]
    survival = estimate.survival_at(group, times)
    return np.add(survival * before, (1 - survival) * after)
