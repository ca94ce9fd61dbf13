"""Pointwise limits for cumulative incidence, from the likelihood ratio."""

from __future__ import annotations

import math

import numpy as np
import polars as pl

from icpolars.core.threads import run_tasks
from icpolars.curves.confidence import critical_value
from icpolars.curves.estimate import beyond
from icpolars.kernels.competing.profile import incidence_limits
from icpolars.kernels.types import Floats, Ints
from icpolars.multistate.competing.estimate import Incidences, Masses, count_before

MOST_TIMES = 200
_EDGE = 1e-10


def likelihood_limits(estimate: Incidences, curve: Ints, time: Floats, confidence: float) -> Floats:
    """Two rows: the lower and the upper limit of each `curve` at its `time`. NaN where a fit fails.

    Each limit costs several fits. So a curve gets them at `MOST_TIMES` of its times at most, and any other
    time takes the lower limit from before it and the upper from after it, since incidence cannot fall.
    """
    place, count = pl.int_range(pl.len()).over("curve"), pl.len().over("curve")
    turn = place * (MOST_TIMES - 1) // (count - 1).clip(1)
    asked = pl.DataFrame({"curve": curve, "time": time}).unique().sort("curve", "time")
    chosen = asked.filter((place == 0) | (turn != turn.shift()))
    owner, anchor = chosen["curve"].to_numpy(), chosen["time"].to_numpy()
    low, high = _at_every_time(estimate, owner, anchor, confidence)
    before = count_before(owner, anchor, curve, time) - 1
    return np.stack([low[before], high[before + (anchor[before] < time)]])


def _at_every_time(estimate: Incidences, curve: Ints, time: Floats, confidence: float) -> Floats:
    events, (_, least, most) = estimate.events, estimate.read(curve, time)
    group = events.group_of_curve[curve]
    limits = np.stack([np.zeros(len(time)), 1.0 * beyond(time, events.floor[group])])
    wanted = np.stack([~(least <= _EDGE), ~(most >= 1 - _EDGE)]) & (limits[1] > 0) & estimate.answered[group]
    # At an estimate of 0 the usual cut-off gives an upper limit of 1.92 / n, which covers as little as 85%.
    # This one gives the rule of three.
    usual = critical_value(confidence) ** 2
    at_edge = np.stack([least >= 1 - _EDGE, most <= _EDGE])
    critical = np.where(at_edge, max(-2 * math.log1p(-confidence), usual), usual)[wanted]

    masses = Masses.of(events.split_at(curve, time))
    support, (side, task) = masses.support, np.nonzero(wanted)
    begin, end = (edge[len(events.group) + task] for edge in support.spans)
    found, costs = np.empty(len(task)), 100 * np.diff(support.samples[0])[group[task]]
    arguments = support.samples, masses.mass, group[task], begin, end, side == 1, critical, found
    run_tasks(incidence_limits, costs, *arguments, label="Finding limits")
    limits[wanted] = found
    return np.where(estimate.answered[group], limits, np.nan)
