"""Whether the data show a plateau. Without one, the cured cannot be told from those with late events."""

from __future__ import annotations

import numpy as np

from icpolars.kernels.types import Bools, Floats
from icpolars.models.cure.curves import CureCurves
from icpolars.models.design.model_data import ModelData
from icpolars.models.results.predict import Subjects

_TAILS = (0.1, 0.25, 0.5)  # The last shares of the time at risk in which a plateau is sought.
_FALL = 1 / 3  # On a plateau, the rate of events is at most this share of the whole study's.


@np.errstate(all="ignore")
def shows_plateau(curves: CureCurves) -> Bools:
    """For each study, whether events die away while subjects are still followed.

    One event is added to those of a tail, so that a tail too short to expect any is no evidence. An event
    whose interval holds the start of a tail counts by its fitted chance of lying after it.
    """
    data = curves.estimates.problem.data
    times, study, shown = data.intervals, data.studies.of_row, np.zeros(len(data.studies), np.bool_)
    seen = times.right < np.inf
    for share in _TAILS:
        begin = _start_of_tail(data, share)[study]
        late = (seen & (times.left >= begin)).astype(np.float64)
        rows = np.flatnonzero(seen & (times.left < begin) & (times.right > begin) & curves.ready[study])
        low, high = curves.latent_at_ends(rows)
        middle = np.clip(curves.latent(Subjects.fitted(data, rows), begin[rows]), low, high)
        late[rows] = np.nan_to_num(1 - np.expm1(low - middle) / np.expm1(low - high), nan=1.0)
        shown |= data.total(late) + 1 <= _FALL * share * data.total(seen)
    return shown


def _start_of_tail(data: ModelData, share: float) -> Floats:
    """For each study, the time after which a `share` of its time at risk lies. Events end at midpoints."""
    times, study = data.intervals, data.studies.of_row
    left = np.maximum(times.left, 0.0)
    end = np.where(times.right < np.inf, left / 2 + times.right / 2, left)
    longest = np.maximum.reduceat(end, data.offsets[:-1])
    end, entry = (
        end / longest[study],
        0.0 if times.entry is None else np.maximum(times.entry, 0) / longest[study],
    )
    goal, begin = share * data.total(end - entry), np.full(len(longest), 0.5)
    for halving in range(2, 18):
        after = data.total(np.maximum(end - np.maximum(entry, begin[study]), 0.0))
        begin += np.where(after > goal, 1.0, -1.0) / 2**halving
    return np.multiply(begin, longest)
