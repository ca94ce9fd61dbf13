"""Logrank tests of pairs of groups, adjusted for their number."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date
from itertools import pairwise as consecutive
from numbers import Real
from typing import Annotated, Any, Literal, Unpack, cast

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import (
    SHARED_DEFAULTS,
    Column,
    Columns,
    Count,
    IntervalOptions,
    Kind,
    NonNegative,
    Positive,
    Whole,
)
from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.core.columns import get_columns
from icpolars.core.errors import InputError, suggest
from icpolars.core.notes import notes_where
from icpolars.kernels.intervals.ends import LEFT_CLOSED, RIGHT_CLOSED
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.ranks.adjust import adjust_p_values, dunnett, tukey
from icpolars.ranks.design import Design
from icpolars.ranks.families import Family, OfRanks, Scores, choose_family
from icpolars.ranks.inference import ONE_GROUP, Outcome, normal_p_values
from icpolars.ranks.plan import WITH_COVARIANCE, Alternative, Method, Plan, TwoSided, make_plan
from icpolars.ranks.shrinkage import refuse_shrinking
from icpolars.ranks.trial import Trial

Adjust = Literal["holm", "bonferroni", "sidak", "fdr", "none", "tukey", "dunnett", "scheffe"]
Level = Annotated[
    str | float | date, Kind("a value of `by`", lambda v: isinstance(v, str | Real | date | np.bool_))
]
_NUMBERS = ("z", "p_value", "p_adjusted", "p_low", "p_high")
_COLUMNS = {
    "level_1": pl.String,
    "level_2": pl.String,
    **dict.fromkeys(_NUMBERS, pl.Float64),
    "note": pl.String,
}
_JOINT = ("tukey", "dunnett", "scheffe")
_MOST_LEVELS = 100
_MOST_STACKED_ROWS = 50_000_000


@dataclass(frozen=True)
class _Pairs:
    """The comparisons of all studies, in order: each one's study, and its two columns in the design."""

    study: Ints
    first: Longs
    second: Longs


@analysis(_COLUMNS, positional=("left", "right", "by"))
def pairwise(
    frame: pl.DataFrame,
    *,
    by: Column,
    adjust: Adjust = "holm",
    control: Level | None = None,
    pooled: bool = False,
    scores: Scores = "sun",
    method: Method = "asymptotic",
    strata: Columns | None = None,
    shrink: bool = False,
    alternative: Alternative = "two_sided",
    two_sided: TwoSided = "central",
    resamples: Count | None = None,
    rho: NonNegative | None = None,
    gamma: NonNegative | None = None,
    tau: Positive | None = None,
    sweeps: Count | None = None,
    entry: Column | None = None,
    cluster: Columns | None = None,
    over: Columns | None = None,
    seed: Whole = 0,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """Logrank tests of all pairs of groups, or of each against a control, adjusted within each analysis.

    Args:
        by: The groups to compare, at most 100.
        adjust: `"holm"`, `"bonferroni"`, `"sidak"`, `"fdr"` (Benjamini and Hochberg) or `"none"`. With
            `pooled`, also `"tukey"`, `"scheffe"` and, with `control`, `"dunnett"` (Dunnett and Hsu).
        control: The level against which each other is tested. By default, all pairs are.
        pooled: By default each pair is tested on its own rows. True gives SAS's contrasts: differences
            between the `groups` scores of the one test of all groups. These suit groups of equal size.
        scores: As in `logrank`.
        method: As in `logrank`. `pooled` needs one that is neither exact nor Monte Carlo.
        strata: As in `logrank`.
        shrink: As in `logrank`.
        alternative: `"greater"` tests for earlier events in `level_1`, and `"less"` for later ones.
        two_sided: As in `logrank`.
        resamples: As in `logrank`.
        rho: As in `logrank`.
        gamma: As in `logrank`.
        tau: As in `logrank`.
        sweeps: As in `logrank`.
        entry: As in `logrank`.
        cluster: As in `logrank`.

    Returns:
        A row for each pair: the keys, `level_1`, `level_2` (the control, if any), `z`, `p_value`,
        `p_adjusted`, the limits `p_low` and `p_high` of `p_value`, and `note`. A positive `z` means earlier
        events in `level_1`. An analysis with no pair has one row of nulls, with its `note`.

    Example:
        >>> trial = ic.simulate(80, arms={"placebo": 1, "low": 0.8, "high": 0.4})
        >>> trial.ic.pairwise(by="arm", control="placebo").select("level_1", "level_2").rows()
        [('low', 'placebo'), ('high', 'placebo')]
    """
    family = choose_family(scores, rho, gamma, tau, method, sweeps, seed)
    plan = make_plan(method, alternative, two_sided, resamples, seed, isinstance(family, OfRanks))
    if shrink:
        refuse_shrinking(get_columns(frame, strata=strata).width > 0, family, method)
    _refuse_meaningless(adjust, control, pooled, plan)
    trial = Trial.read(frame, options, plan, by, strata, over, entry, cluster, shrink=bool(shrink))
    design = trial.design
    if design.width.max() > _MOST_LEVELS:
        raise InputError(
            f"`by` has {design.width.max():,} levels, and `pairwise` compares at most {_MOST_LEVELS}, "
            "since the pairs grow with the square."
        )
    pairs = _choose_pairs(design, control)
    names = design.level_names[design.column_level]
    table = pl.DataFrame(
        {"study": pairs.study, "level_1": names[pairs.first], "level_2": names[pairs.second]}
    )
    if len(pairs.study) and pooled:
        two_sided_plan = Plan(plan.method, "central", plan.resamples, plan.seed)
        table = table.hstack(_contrasts(trial.test(family, two_sided_plan), pairs, adjust, plan))
    elif len(pairs.study):
        table = table.hstack(_separate_tests(trial, pairs, adjust, family, plan))
    unpaired = np.flatnonzero(np.bincount(pairs.study, minlength=len(design.width)) == 0).astype(np.int32)
    reasons = {ONE_GROUP: design.width[unpaired] < 2, f"No group is {control!r}, the control.": unpaired >= 0}
    blanks = pl.DataFrame({"study": unpaired, "note": notes_where(len(unpaired), reasons)})
    whole = pl.concat([pl.DataFrame(schema=_COLUMNS), table, blanks], how="diagonal")
    whole = whole.sort("study", maintain_order=True)
    return design.studies.table(whole.drop("study"), whole["study"].to_numpy())


def _refuse_meaningless(adjust: str, control: object, pooled: bool, plan: Plan) -> None:
    if adjust in _JOINT and not pooled:
        raise InputError(f"adjust={adjust!r} needs the joint distribution of the contrasts. Set pooled=True.")
    if pooled and plan.method not in WITH_COVARIANCE:
        raise InputError(
            f"pooled=True takes contrasts with a covariance, which method={plan.method!r} does not use. "
            "Leave `pooled` out to test each pair on its own rows."
        )
    if adjust == "dunnett" and control is None:
        raise InputError("adjust='dunnett' compares each group with a control. Name it with `control`.")
    if adjust == "tukey" and control is not None:
        raise InputError("adjust='tukey' is for all pairs. With `control`, use adjust='dunnett'.")
    if adjust in ("tukey", "scheffe") and plan.one_sided:
        raise InputError(f"adjust={adjust!r} is two-sided. Leave `alternative` out.")


def _is_level(design: Design, control: Any) -> Bools:
    """For each level, whether `control` is it, or is its name."""
    levels = design.levels
    if isinstance(control, str):
        return (design.level_names == control).to_numpy()
    if levels.dtype.is_float() and not isinstance(control, date):
        control = pl.Series([float(control)]).cast(levels.dtype).item()
    return np.array([level == control for level in levels.to_list()], bool)


def _choose_pairs(design: Design, control: Any) -> _Pairs:
    first, second = design.entries
    chosen = first < second
    if control is not None:
        is_control = _is_level(design, control)
        if not is_control.any() and not design.studies.keys.width:
            names = design.level_names.to_list()
            raise InputError(
                f"`control` is {control!r}, but the levels are {names}.{suggest(control, names)}"
            )
        chosen = is_control[design.column_level[second]] & (first != second)
    return _Pairs(part_of_each(design.layout.squares)[chosen], first[chosen], second[chosen])


def _results(z: Floats, p_values: Floats, adjusted: Floats, notes: pl.Series) -> pl.DataFrame:
    numbers = dict(zip(_NUMBERS, (z, p_values[0], adjusted, *p_values[1:]), strict=True))
    return pl.DataFrame({**numbers, "note": notes}, nan_to_null=True)


def _distinct_rows(trial: Trial) -> pl.DataFrame:
    """The trial as a frame, with each row's `column` in the design, its `block` and its `freq`."""
    design, intervals = trial.design, trial.mapped.intervals
    columns = {
        "column": design.column_of_cell[design.cell_of_row].astype(np.int64),
        "block": trial.blocks.of_row,
        "left": intervals.left,
        "right": intervals.right,
        "left_closed": intervals.exact | (intervals.closure & LEFT_CLOSED > 0),
        "right_closed": intervals.exact | (intervals.closure & RIGHT_CLOSED > 0),
        "entry": intervals.entry,
        "cluster": None if trial.clusters is None else trial.clusters.of_row,
    }
    keys = {name: values for name, values in columns.items() if values is not None}
    return pl.DataFrame({**keys, "freq": intervals.rows.weight}).group_by(*keys).sum()


def _separate_tests(trial: Trial, pairs: _Pairs, adjust: str, family: Family, plan: Plan) -> pl.DataFrame:
    """Test each pair as a study of its own."""
    rows, count = _distinct_rows(trial), len(pairs.study)
    members = np.concatenate([pairs.first, pairs.second])
    if (stacked := np.bincount(rows["column"].to_numpy())[members].sum()) > _MOST_STACKED_ROWS:
        raise InputError(
            f"The pairs hold {stacked:,} distinct rows between them, and one call takes at most "
            f"{_MOST_STACKED_ROWS:,}. Use `control` or pooled=True, or test fewer studies at a time."
        )
    sides = pl.DataFrame(
        {"column": members, "pair": np.tile(np.arange(count), 2), "side": np.repeat([0, 1], count)}
    )
    named = {name: name for name in ("left_closed", "right_closed", "freq")}
    entry, cluster = (name if name in rows else None for name in ("entry", "cluster"))
    frame, options = rows.join(sides, on="column"), cast(IntervalOptions, SHARED_DEFAULTS | named)
    shrink = trial.strata is not None
    stacked_trial = Trial.read(frame, options, plan, "side", "block", "pair", entry, cluster, shrink=shrink)
    outcome = stacked_trial.test(family, plan)
    adjusted = adjust_p_values(outcome.p_values[0], pairs.study, adjust)
    return _results(outcome.z, outcome.p_values, adjusted, outcome.notes)


def _contrasts(outcome: Outcome, pairs: _Pairs, adjust: str, plan: Plan) -> pl.DataFrame:
    """Test differences between the entries of the statistic for all groups."""
    from scipy.special import chdtrc

    design, statistic = outcome.design, outcome.standardised
    row_starts = offsets_from(np.repeat(design.width, design.width))
    place = np.arange(len(statistic.sums)) - np.repeat(design.layout.columns[:-1], design.width)

    def entry(row: Longs, column: Longs) -> Floats:
        return statistic.covariance[row_starts[row] + place[column]]

    def covariance(one: Any, other: Any) -> Floats:
        """Between the contrasts of the pairs that `one` and `other` pick."""
        a, b, c, d = pairs.first[one], pairs.second[one], pairs.first[other], pairs.second[other]
        return entry(a, c) - entry(a, d) - entry(b, c) + entry(b, d)

    variance = covariance(slice(None), slice(None))
    answered = outcome.answered[pairs.study] & (variance > 0)
    error = np.sqrt(np.where(answered, variance, np.nan))
    z = (statistic.sums[pairs.first] - statistic.sums[pairs.second]) / error
    p_values = np.full((3, len(z)), np.nan)
    p_values[0] = normal_p_values(z, plan.rule)
    if adjust == "tukey":
        adjusted = tukey(z, design.width[pairs.study])
    elif adjust == "scheffe":
        adjusted = chdtrc(np.maximum(statistic.rank[pairs.study], 1), z**2)
    elif adjust == "dunnett":
        adjusted, known = np.full(len(z), np.nan), np.flatnonzero(answered)
        for begin, end in consecutive(np.unique(offsets_from(np.bincount(pairs.study[known])))):
            own = known[begin:end]
            correlation = covariance(own[:, None], own) / np.outer(error[own], error[own])
            adjusted[own] = dunnett(z[own], correlation, plan.rule)
    else:
        adjusted = adjust_p_values(p_values[0], pairs.study, adjust)
    no_variance = notes_where(
        len(z), {"Neither group shares a stratum that has something to compare.": ~answered}
    )
    # Quadrature could leave an adjusted p-value a rounding error below the plain one.
    return _results(
        z, p_values, np.maximum(adjusted, p_values[0]), outcome.notes[pairs.study].fill_null(no_variance)
    )
