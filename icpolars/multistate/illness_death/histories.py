"""Checked rows of the illness-death model: an interval for progression, and an exit, dead or alive."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from icpolars.core.arguments import Column, Formula, IntervalOptions
from icpolars.core.arrays import frozen
from icpolars.core.columns import find_name, get_column, unnamed
from icpolars.core.errors import InputError
from icpolars.core.invalid import InvalidRows
from icpolars.curves.estimate import beyond
from icpolars.intervals.check import same_time
from icpolars.intervals.clock import Clock
from icpolars.kernels.types import Bools, Floats
from icpolars.models.design.formula import Covariates
from icpolars.models.design.matrix import Design, take_rows
from icpolars.models.design.model_data import ModelData, check_variables, prepare
from icpolars.multistate.illness_death.transitions import StackedDesign
from icpolars.trials.assessments import read_flag

_WHENCE = "`from_visits(death=, death_as='separate')` makes `exit` and `dead` from a table of visits."


@dataclass(frozen=True)
class HistoryData(ModelData):
    """`intervals` is for progression alone. `exit` is the death, or the last time known alive."""

    design: StackedDesign
    exit: Floats
    dead: Bools

    @cached_property
    def entry(self) -> Floats:
        entry = self.intervals.entry
        return frozen(np.zeros(len(self.exit)) if entry is None else np.maximum(entry, 0.0))

    @cached_property
    def left(self) -> Floats:
        return frozen(np.maximum(self.intervals.left, 0.0))

    @cached_property
    def seen(self) -> Bools:
        return self.intervals.right < np.inf

    @cached_property
    def unknown(self) -> Bools:
        """Whether the subject may have progressed unseen."""
        return ~self.seen & (self.left < self.exit)

    @cached_property
    def events(self) -> Floats:
        """Those of progression-free survival."""
        return self.total(self.seen | self.dead)

    @cached_property
    def last_exit(self) -> Floats:
        return np.maximum.reduceat(self.exit, self.stratum_offsets[:-1])

    def by_stratum(self, values: Floats | Bools) -> Floats:
        """The sum over each stratum's subjects of a value for each row."""
        return np.add.reduceat(self.weight * values, self.stratum_offsets[:-1])

    def in_any_stratum(self, holds: Bools) -> Bools:
        """From a row for each stratum to one for each study."""
        return np.logical_or.reduceat(holds, self.first_stratum[:-1])

    @property
    def counts(self) -> dict[str, Any]:
        kinds = {"progressions": self.seen, "deaths": self.dead}
        return {name: self.total(holds).astype(np.int64) for name, holds in kinds.items()}


def prepare_histories(
    frame: pl.DataFrame,
    formulas: Mapping[str, Formula],
    options: IntervalOptions,
    exit: Column,
    dead: Column,
    **roles: Any,
) -> HistoryData:
    """Check the rows, and code each block's formula. The `roles` are `prepare`'s."""
    first, *others = {id(formula): formula for formula in formulas.values()}.values()
    covariates = [Covariates.of(frame, formula) for formula in others]
    variables = [one.read(frame) for one in covariates]
    failed = np.zeros(frame.height, np.bool_)
    while True:
        invalid = InvalidRows()
        end, died = read_exits(frame, options, exit, dead, roles["entry"], invalid)
        for own in variables:
            check_variables(own, invalid)
        shown = [column for own in variables for column in own]
        invalid.add(failed, "a term of a formula is not finite", shown, "Change the transform.")
        data = prepare(frame, first, options, **roles, positive=True, invalid=invalid)
        coded = {id(first): (data.design, data.x)}
        for formula, one, own in zip(others, covariates, variables, strict=True):
            coded[id(formula)] = _code(data, one, own)
        finite = np.logical_and.reduce([np.isfinite(x).all(axis=1) for _, x in coded.values()])
        if finite.all():
            break
        failed = failed.copy()
        failed[data.source[~finite]] = True
    design = StackedDesign.stack({name: coded[id(formula)][0] for name, formula in formulas.items()})
    if others:
        _refuse_namesakes(design, frame)
    x = frozen(np.hstack([coded[id(formula)][1] for formula in formulas.values()]))
    shared = {field.name: getattr(data, field.name) for field in fields(data)}
    shared.update(design=design, x=x)
    times = data.intervals
    known = np.maximum(np.where(times.right < np.inf, times.right, times.left), 0.0)
    end = np.where(same_time(end[data.source], known), known, end[data.source])
    return HistoryData(**shared, exit=frozen(end), dead=frozen(died[data.source]))


def read_exits(
    frame: pl.DataFrame,
    options: IntervalOptions,
    exit: Column,
    dead: Column,
    entry: Column | None,
    invalid: InvalidRows,
) -> tuple[Floats, Bools]:
    """Each row's exit and whether it is a death. Faults in them are added to `invalid`."""
    for argument, column in (("exit", exit), ("dead", dead)):
        if isinstance(column, str):
            find_name(column, frame.columns, argument, remedy=f"Name one with `{argument}=`. {_WHENCE}")
    exits, flags = get_column(frame, exit, "exit"), get_column(frame, dead, "dead")
    end = Clock(frame, options["origin"], invalid).read(exits, "exit", np.nan)
    died = unnamed(read_flag(flags, "dead", invalid, "{'DEAD': True, 'ALIVE': False}"))
    invalid.add(died.is_null(), "`dead` is missing", [flags], "It is false for a subject last known alive.")
    remedy = "Give the time of death, or the last time known alive."
    invalid.add(~np.isfinite(end) | (end < 0), "`exit` is missing, infinite or negative", [exits], remedy)
    dying = died.fill_null(False).to_numpy()
    invalid.add(dying & (end == 0), "the death is at time 0", [exits], "Such a subject was never at risk.")
    clock = Clock(frame, options["origin"], InvalidRows())  # `prepare` finds these columns' own faults.
    for argument, given in (("left", options["left"]), ("right", options["right"]), ("entry", entry)):
        if given is not None:
            times = get_column(frame, given, argument)
            time = clock.read(times, argument, np.nan)
            late = ~beyond(end, time) & dying if argument == "entry" else np.zeros(len(time), np.bool_)
            problem = f"`exit` comes before `{argument}`"
            invalid.add(np.isfinite(time) & beyond(time, end), problem, [times, exits], remedy)
            invalid.add(np.isfinite(time) & late, "the death is at `entry`", [times, exits], "Check both.")
    return end, dying


def _code(data: ModelData, covariates: Covariates, variables: pl.DataFrame) -> tuple[Design, Floats]:
    """Another formula on the rows of `data`. It sees them in the frame's order, as the first did."""
    order = np.argsort(data.source)
    own, study = take_rows(variables, data.source[order]), data.studies.of_row[order]
    design = Design.of(covariates, own, study, data.weight[order])
    return design, design.code(own, study)[np.argsort(order)]


def _refuse_namesakes(design: StackedDesign, frame: pl.DataFrame) -> None:
    """New rows have one column of each name."""
    shared = design.covariates.columns
    for block in design.blocks.values():
        for name, column in block.covariates.columns.items():
            if not get_column(frame, column, "formula").equals(get_column(frame, shared[name], "formula")):
                raise InputError(f"{name!r} stands for different values in two formulas. Rename one of them.")
