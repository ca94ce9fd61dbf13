"""The directions in which the likelihood of ranks never falls, so that a term has no finite estimate."""

from __future__ import annotations

import numpy as np

from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.kernels.ranks.marginal import Classes
from icpolars.kernels.types import Bools, Floats

_FAR = 15.0  # A term that already spreads the log risks so widely needs no proof.
_MOVES = 1e-3


def runs_off(classes: Classes, strata: slice, theta: Floats, free: Bools, suspect: Bools) -> Bools:
    """Which `suspect` terms of one study can move without putting any ordered pair out of order.

    A direction does so if some falling thresholds, one after each Turnbull interval, have the rows that end
    there above them and the rows that start next below. That is a linear programme.
    """
    offsets = classes.offsets[strata.start : strata.stop + 1]
    first, last, z = (part[offsets[0] : offsets[-1]] for part in (classes.first, classes.last, classes.z))
    proved = suspect & (np.abs(theta) * np.ptp(z, axis=0) > _FAR)
    if (proved == suspect).all():
        return proved
    from scipy import sparse
    from scipy.optimize import linprog

    offsets = offsets - offsets[0]
    stages, stratum = first[offsets[1:] - 1], part_of_each(offsets)
    starts = offsets_from(stages)
    each, base = sparse.eye_array(int(starts[-1]), format="csr"), starts[stratum]
    early, late = last < stages[stratum], first > 0
    followed = np.flatnonzero(np.diff(part_of_each(starts)) == 0)
    blocks = [
        [sparse.csr_array(-z[early]), each[(base + last)[early]]],
        [sparse.csr_array(z[late]), -each[(base + first - 1)[late]]],
        [sparse.csr_array((len(followed), len(free))), each[followed + 1] - each[followed]],
    ]
    order = sparse.block_array(blocks)
    bounds = [(-float(one), float(one)) for one in free] + [(None, None)] * int(starts[-1])
    for term in np.flatnonzero(suspect & ~proved):
        for sign in (-1.0, 1.0):
            aim = sign * (np.arange(len(bounds)) == term)
            best = linprog(aim, order, np.zeros(order.shape[0]), bounds=bounds)
            proved[term] |= not best.success or best.fun < -_MOVES
    return proved
