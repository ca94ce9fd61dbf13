"""Moves that leave the nonparametric likelihood as it is: to the latest progressions, and to the earliest.

Until someone who may have progressed is known to leave follow-up alive, a death with no progression seen can
be direct, or can follow one of the progressions so far, all of whose masses then grow in proportion. Such a
time of death is called loose here.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.types import Bools, Floats, Longs

NOBODY = 1e-6  # An expected count below this is 0.
_NO_MASS = 1e-9
_NEVER = 2**62


class Steps(NamedTuple):
    """A maximum, with a value for each cell.

    Attributes:
        at_risk: The expected number of subjects in follow-up after a progression, as the cell starts.
        slot: The cell's place in time.
        dying: The latest slot before which a subject who died in the cell was seen well. For one whose
            progression was seen, that of the death.
        living: The same for the subjects who left follow-up alive since the cell before.
    """

    mass: Floats
    hazard: Floats
    at_risk: Floats
    is_death: Bools
    slot: Longs
    dying: Longs
    living: Longs


@kernel
def _spells(steps: Steps) -> tuple[Floats, Longs]:
    """As each cell starts, and since nobody was last at risk: the mass that is alive after a progression,
    and the slot of the first progression, which is -1 once a living exit has pinned the hazards."""
    ill, since = np.zeros(len(steps.mass)), np.full(len(steps.mass), _NEVER)
    for cell in range(1, len(ill)):
        if steps.at_risk[cell] >= NOBODY:
            added = 0.0 if steps.is_death[cell - 1] else steps.mass[cell - 1]
            ill[cell] = ill[cell - 1] * (1 - steps.hazard[cell - 1]) + added
            first = min(since[cell - 1], steps.slot[cell - 1] if added > _NO_MASS else _NEVER)
            since[cell] = -1 if steps.living[cell] > first else first
    return ill, since


@kernel
def put_off_progressions(steps: Steps, offsets: Longs) -> tuple[Floats, Floats]:
    """Make every loose death direct. Returns the chances of being well and progressed as each cell starts."""
    (ill, since), mass, hazard = _spells(steps), steps.mass, steps.hazard
    well, progressed = np.empty(len(mass)), np.zeros(len(mass))
    for stratum in range(len(offsets) - 1):
        kept, total = 1.0, 0.0
        for cell in range(offsets[stratum + 1] - 1, offsets[stratum] - 1, -1):
            if not steps.is_death[cell]:
                mass[cell] *= kept
            elif 0 <= steps.dying[cell] <= since[cell]:
                mass[cell] += hazard[cell] * ill[cell]
                kept, hazard[cell] = kept * (1 - hazard[cell]), 0.0
            elif hazard[cell] > 0.0:
                kept = kept * (1 - hazard[cell]) + hazard[cell]
                hazard[cell] /= kept
            if steps.at_risk[cell] < NOBODY:
                kept = 1.0
            well[cell] = total = total + mass[cell]
        for cell in range(offsets[stratum], offsets[stratum + 1]):
            well[cell] /= total
            if cell + 1 < offsets[stratum + 1]:
                added = 0.0 if steps.is_death[cell] else mass[cell]
                progressed[cell + 1] = progressed[cell] * (1 - hazard[cell]) + added
    return well, progressed


@kernel
def _brought_forward(steps: Steps, begin: int, end: int) -> float:
    """The mass of the next progression that can come before `begin`, with the direct deaths on its way.

    To progress before a time of death is to die at it by its hazard's share, or else to progress after it.
    """
    carried = 0.0
    for cell in range(end - 1, begin - 1, -1):
        mass, hazard = steps.mass[cell], steps.hazard[cell]
        if not steps.is_death[cell]:
            carried = mass
        elif hazard > NOBODY:
            carried = min(carried / (1 - hazard), mass / hazard) if hazard < 1 else mass
    return carried


@kernel
def movable_mass(steps: Steps, target: Longs, begin: Longs, end: Longs, last: Longs) -> Floats:
    """How much more mass can come by each slot `target` than does with the latest progressions.

    The cells after it go from `begin` up to `last`, and no clear assessment bars those up to `end`.
    """
    (ill, since), moved = _spells(steps), np.zeros(len(target))
    for place in range(len(target)):
        moved[place] = early = _brought_forward(steps, begin[place], end[place])
        first = min(since[begin[place]], target[place])
        # However little mass has progressed by the target, the loose deaths can make it grow.
        old = total = max(ill[begin[place]] + early, 1e-100)
        for cell in range(begin[place], last[place]):
            if first < 0 or steps.living[cell] > first or total < 1e-200:
                break
            if not steps.is_death[cell]:
                total, early = total + (steps.mass[cell] - early if steps.mass[cell] > _NO_MASS else 0.0), 0.0
            elif steps.dying[cell] <= first:
                moved[place] += steps.mass[cell] * old / total
            else:
                lives = 1 - steps.hazard[cell]
                old, total, early = old * lives, total * lives, early * lives
    return moved
