"""A fit beside the nonparametric estimate, in groups of its rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from icpolars.core.arguments import Columns
from icpolars.core.errors import InputError
from icpolars.core.groups import Groups
from icpolars.models.design.model_data import take_intervals
from icpolars.models.fitting.tables import with_nulls
from icpolars.models.results.chart_curves import checked_groups, mean_survival
from icpolars.models.results.predict import Subjects
from icpolars.multistate.illness_death.fit import IllnessDeathFit
from icpolars.multistate.illness_death.nonparametric import NonparametricStates

MODEL, NONPARAMETRIC = "Model", "Nonparametric"
_TIMES = 60


def checked_states(fit: IllnessDeathFit, by: Columns | None) -> tuple[pl.DataFrame, pl.DataFrame, list[str]]:
    """The groups' labels; their curves of progression-free survival from each `source`; and remarks."""
    data = fit._data
    if isinstance(fit._predictor, NonparametricStates):
        raise InputError("This fit is the nonparametric estimate, so there is nothing to check it against.")
    if data.entry.any():
        raise InputError(
            "The nonparametric estimate does not allow for late entry. Check the fit against one with "
            "baseline='spline' instead."
        )
    labels, rows, group, remarks = checked_groups(fit, by)
    order, count = np.argsort(group, kind="stable"), int(group.max()) + 1
    rows, group = rows[order], group[order]
    grouped = replace(
        data,
        intervals=take_intervals(data.intervals, rows),
        strata=Groups(pl.DataFrame({"study": np.zeros(count, np.int32)}), group),
        cluster=None,
        exit=data.exit[rows],
        dead=data.dead[rows],
    )
    estimate, _ = NonparametricStates.of(grouped, 0, 0)
    finite = estimate.cells.time < np.inf
    number, time = estimate.cells.stratum[finite], estimate.cells.time[finite]
    steps = estimate.survival(Subjects(number, number, np.zeros((len(time), 0))), time, fit._confidence)
    curves = {name: steps[name] for name in ("survival", "survival_min")}
    parts = [with_nulls({"number": number, "source": NONPARAMETRIC, "time": time, **curves})]
    for place, last in enumerate(grouped.last_exit):
        grid = last * np.linspace(0, 1, _TIMES) ** 2
        fitted = mean_survival(fit, rows[group == place], grid)
        parts.append(with_nulls({"number": place, "source": MODEL, "time": grid, "survival": fitted}))
    return labels, pl.concat(parts, how="diagonal_relaxed"), remarks
