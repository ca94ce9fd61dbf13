"""`report`: from a trial's intervals to the tables and figures that go to a reviewer."""

from __future__ import annotations

from typing import Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import Declared
from icpolars.core.arguments import Column, Columns, Fraction, IntervalOptions, Number, Numbers, Whole
from icpolars.core.columns import as_list
from icpolars.core.errors import InputError
from icpolars.ranks.pairwise import Level
from icpolars.reports.result import Report
from icpolars.reports.study import Study, Unit

_MOST_TIMES = 50


@Declared
def report(
    frame: pl.DataFrame,
    *,
    by: Column | None = None,
    control: Level | None = None,
    strata: Columns | None = None,
    times: Numbers | None = None,
    subgroups: Columns | None = None,
    unit: Unit | None = None,
    time_label: str | None = None,
    title: str | None = None,
    subtitle: str | None = None,
    exit: Column | None = None,
    dead: Column | None = None,
    dropout: Column | None = None,
    until: Column | Number | None = None,
    confidence: Fraction = 0.95,
    seed: Whole = 0,
    **options: Unpack[IntervalOptions],
) -> Report:
    """The standard tables and figures of one trial, with the conventional analyses beside ours.

    It has each arm's events and censoring, with the `reason` column of `from_visits` if that is there. Then
    come the medians, the rates at `times`, and the hazard ratio and logrank p-value of each arm against the
    control, in three analyses: interval-censored, with each event at the visit that found it, and with each
    at its midpoint. The survival curves, the subgroups, the gaps between visits and the methods follow.

    Args:
        by: The column of arms. Leave it out for a trial with one arm.
        control: The arm with which each other is compared. By default the first in order.
        strata: Blocks within which the arms are compared.
        times: The times of the event-free rates, in `unit`. By default, a few round ones.
        subgroups: The `variables` of `subgroups`, for a forest plot.
        unit: The unit in which to show times that are in days. A month is 30.4375 days.
        time_label: In place of `unit`, the name of the unit that the times are already in.
        title: The report's title.
        subtitle: A paragraph under it, such as the population and the cut-off date.
        exit: The time of death, or the last time known alive. By default the column `exit`, if the frame
            has that and `dead`, as it does from `from_visits(death_as="separate")`. Then `left` and
            `right` are of progression alone, the event of the report is progression or death, and the
            illness-death model is added.
        dead: Whether `exit` is a death.
        dropout: True for a subject who left early. It adds a `tipping_point` for each comparison, in which
            the dropouts of the arm that looks better fare worse.
        until: With `dropout`, the planned end of each one's follow-up. It is on the clock of `left`.

    Returns:
        A `Report`. Its `save` writes HTML, RTF, Word or Excel, and its `results` has every number.

    Example:
        >>> report = ic.datasets.load("bcos").ic.report(by="treatment", time_label="months")
        >>> ratios = report.results.filter(statistic="hazard_ratio")
        >>> ratios.select("analysis", pl.col("estimate").round(2)).rows()
        [('interval', 2.22), ('detection', 2.17), ('midpoint', 2.47)]
    """
    from icpolars.reports.compose import compose  # It loads Altair.

    if unit is not None and time_label is not None:
        raise InputError("`unit` converts from days, and `time_label` names the data's own unit. Give one.")
    landmarks = None if times is None else np.unique(np.asarray(times, np.float64)).tolist()
    if landmarks and len(landmarks) > _MOST_TIMES:
        raise InputError(f"A report has room for {_MOST_TIMES} `times`, not {len(landmarks):,}.")
    if until is not None and dropout is None:
        raise InputError("`until` is when the dropouts' follow-up would have ended, so it needs `dropout`.")
    ends = (exit, dead), (dropout, until)
    study = Study.of(
        frame, options, by, control, strata, subgroups, *ends, unit, time_label, confidence, seed
    )
    if len(study.levels) < 2 and dropout is not None:
        raise InputError("`dropout` tests a comparison of arms, so it needs a `by` with two or more.")
    if len(study.levels) < 2 and (as_list(strata) or as_list(subgroups)):
        raise InputError(
            "`strata` and `subgroups` are for comparing arms, so they need a `by` with two or more."
        )
    return Report(compose(study, study.landmarks() if landmarks is None else landmarks, title, subtitle))
