"""The curves that a fit's charts draw. Each function gives a row of labels for each curve, and the
curves' points, with their `number` in those labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from icpolars.core.arguments import Columns
from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.core.columns import as_list, get_column, get_columns, unnamed
from icpolars.core.errors import InputError
from icpolars.core.groups import Groups
from icpolars.core.notes import warn_of_notes
from icpolars.core.rows import Rows
from icpolars.curves.borrowed import Borrowed
from icpolars.curves.estimate import Estimate
from icpolars.curves.fit_curves import fit_curves
from icpolars.intervals.map import map_intervals
from icpolars.kernels.types import Floats, Ints, Longs
from icpolars.models.design.matrix import take_rows
from icpolars.models.design.model_data import ModelData, take_intervals, with_study
from icpolars.models.design.new_rows import refuse_dependent_terms
from icpolars.models.fitting.tables import with_nulls
from icpolars.models.results.fit import Fit
from icpolars.models.results.marginal import Values
from icpolars.models.results.predict import Subjects

_TIMES = 150
_AVERAGED = 200
_MOST_CURVES = 200
_MOST_LEVELS = 6


def predicted_curves(
    fit: Fit, new: pl.DataFrame | None, by: Columns | None = None, *, limits: bool = True
) -> tuple[pl.DataFrame, pl.DataFrame, list[str]]:
    """Curves for `new`, or for typical subjects at each level of `by`; and remarks on that choice."""
    data, remarks = fit._data, list[str]()
    if new is None:
        labels, subjects, remarks = _typical_subjects(data, _ready_rows(fit), by)
    else:
        _check_count(new.height)
        labels, subjects, notes = fit._place(new, _TIMES)
        warn_of_notes("survival", notes.to_frame(), [])
        labels = labels.filter(notes.is_null())
        if labels.is_empty():
            raise InputError(f"There is no curve to draw. {notes[0]}")
        _check_count(labels.height)
    number, time = _times(fit, subjects.study)
    answers = fit._predictor.survival(subjects.take(number), time, fit._confidence if limits else 0.0)
    del answers["std_error"]
    return labels, with_nulls({"number": number, "time": time, **answers}), remarks


def marginal_curves(fit: Fit, by: str | None, values: Values | None) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows of `fit.marginal` across the data's times. The labels have any `cause`, then the level."""
    data = fit._data
    studies = np.unique(data.studies.of_row[_ready_rows(fit)])
    _check_count(len(studies))
    times = np.unique(_times(fit, studies)[1])
    if len(times) > 2 * _TIMES:
        times = np.linspace(times[0], times[-1], _TIMES)
    table = fit._marginal(by, values, times, None).filter(pl.col("study").is_in(studies.tolist()))
    names = [name for name in ("study", "cause", "level") if name in table.columns]
    number = table.select(pl.struct(names).rle_id()).to_series()
    curves = table[names].unique(maintain_order=True)
    _check_count(curves.height)
    labels = take_rows(data.studies.keys, curves["study"].to_numpy()).to_dict()
    for name, title in (("cause", "cause"), ("level", by)):
        if name in names and title is not None:
            labels[title] = curves[name].cast(pl.Enum(curves[name].unique(maintain_order=True)))
    return pl.DataFrame(labels), table.drop(*names, "note").with_columns(number=number)


def _typical_subjects(
    data: ModelData, rows: Longs, by: Columns | None
) -> tuple[pl.DataFrame, Subjects, list[str]]:
    """What `by` does not vary is held at its mean in the study, or at its commonest level."""
    refuse_dependent_terms(data)
    variables = take_rows(data.design.covariates.read(data.frame), data.source[rows])
    discrete, strata = _discrete(data, variables, rows), _strata(data, rows)
    offered = {column.name: column for column in [*discrete, *strata]}
    if by is None:
        varied, shown, remarks = _first_variable(data, rows, list(offered.values()))
    else:
        names = get_columns(data.frame.clear(), by=by).columns
        if not all(isinstance(name, str) for name in as_list(by)) or set(names) - set(offered):
            raise InputError(
                f"`by` must name the fit's categorical covariates or strata, which are {list(offered)}. "
                "For any other curves, give `new`."
            )
        varied, shown, remarks = [offered[name] for name in names], np.arange(len(rows)), []
    labels, group = _group(data, rows[shown], [column[shown] for column in varied])
    example = shown[np.unique(group, return_index=True)[1]]
    study, weight = data.studies.of_row[rows], data.weight[rows]
    typical, means, held = take_rows(variables, example).to_dict(), [], []
    for name in (name for name in variables.columns if name not in labels):
        if name in offered:
            common = _commonest(data, rows, [offered[name]])[study[example]]
            typical[name] = variables[name][common]
            held.append(_held(offered[name][common]))
        else:
            mean = np.bincount(study, weight / data.subjects[study] * variables[name].to_numpy())
            typical[name] = pl.Series(mean[study[example]])
            means.append(name)
    # A curve takes the baseline of the commonest stratum among those that its labels allow.
    named = [column for column in strata if column.name in labels]
    common = _commonest(data, rows, strata, named)[_number(data, rows, named)[example]]
    held += [_held(column[common]) for column in strata if column.name not in labels]
    held += [f"the mean of {', '.join(means)}"] if means else []
    x = data.design.code(pl.DataFrame(typical), study[example])
    subjects = Subjects(study[example], data.strata.of_row[rows[common]], x)
    return labels, subjects, ([f"at {', '.join(dict.fromkeys(held))}"] if held else []) + remarks


def _number(data: ModelData, rows: Longs, columns: Sequence[pl.Series]) -> Ints:
    """A number for each row's study and `columns`: with no columns, the study's own."""
    study = data.studies.of_row[rows]
    keys = with_study(study, pl.DataFrame({str(place): column for place, column in enumerate(columns)}))
    return Groups.of(keys, len(rows)).of_row if columns else study


def _commonest(
    data: ModelData, rows: Longs, columns: Sequence[pl.Series], within: Sequence[pl.Series] = ()
) -> Longs:
    """For each `_number` of `within`, a place in `rows` at which `columns` have their commonest values."""
    level, group = _number(data, rows, columns), _number(data, rows, within)
    order = np.lexsort((level, -np.bincount(level, data.weight[rows])[level], group))
    return order[np.minimum(np.searchsorted(group[order], np.arange(group.max() + 1)), len(order) - 1)]


def _held(values: pl.Series) -> str:
    same = unnamed(values).n_unique() == 1
    return f"{values.name} = {values[0]}" if same else f"the commonest {values.name}"


def _first_variable(
    data: ModelData, rows: Longs, columns: list[pl.Series]
) -> tuple[list[pl.Series], Longs, list[str]]:
    """The first of `columns` that is no key, the places in `rows` of its commonest levels, and remarks."""
    first = [column for column in columns if column.name not in data.studies.keys][:1]
    if not first or unnamed(first[0]).n_unique() <= _MOST_LEVELS:
        return first, np.arange(len(rows)), []
    level = Groups.of(first[0].to_frame(), len(rows)).of_row
    subjects = np.bincount(level, data.weight[rows])
    shown = np.flatnonzero(np.isin(level, np.argsort(-subjects, kind="stable")[:_MOST_LEVELS]))
    return first, shown, [f"for the {_MOST_LEVELS} commonest of {len(subjects):,} levels of {first[0].name}"]


def checked_groups(fit: Fit, by: Columns | None) -> tuple[pl.DataFrame, Longs, Ints, list[str]]:
    """The labels of the groups to check; their rows of the data, and each one's group; and remarks."""
    data, rows, remarks = fit._data, _ready_rows(fit), list[str]()
    if by is None:
        variables = take_rows(data.design.covariates.read(data.frame), data.source[rows])
        offered = [*_discrete(data, variables, rows), *_strata(data, rows)]
        columns, shown, remarks = _first_variable(data, rows, offered)
        columns, rows = [column[shown] for column in columns], rows[shown]
    else:
        columns = take_rows(get_columns(data.frame, by=by), data.source[rows]).get_columns()
    labels, group = _group(data, rows, columns)
    return labels, rows, group, remarks


def checked_curves(fit: Fit, by: Columns | None) -> tuple[pl.DataFrame, pl.DataFrame, list[str]]:
    """Each group's NPMLE and the mean of its subjects' fitted curves, told apart by `source`; and remarks."""
    fit._whole_curves("plot.check")
    data, (labels, rows, group, remarks) = fit._data, checked_groups(fit, by)
    weighted = Rows(len(rows), data.weight[rows], None, None)
    intervals, count = replace(take_intervals(data.intervals, rows), rows=weighted), int(group.max()) + 1
    mapped = map_intervals(intervals, Groups(pl.DataFrame({"number": np.arange(count)}), group))
    curves, upper = fit_curves(mapped), mapped.turnbull["upper"].to_numpy()
    warn_of_notes("check", curves.notes.fill_null(Borrowed.of(Estimate(curves)).notes).to_frame(), [])
    parts = []
    for number in range(count):
        own = rows[group == number]
        _, time = _times(fit, data.studies.of_row[own[:1]])
        # Under truncation the NPMLE is conditional on reaching the first entry, and not the last horizon.
        begin = -np.inf if intervals.entry is None else intervals.entry[group == number].min()
        time = np.append(max(begin, time[0]), time[time > max(begin, time[0])])
        fitted = mean_survival(fit, own, time)
        end = np.inf if intervals.horizon is None else intervals.horizon[group == number].max()
        fitted -= mean_survival(fit, own, np.array([end])) if end < np.inf else 0.0
        fitted /= fitted[0] if (begin > -np.inf or end < np.inf) and fitted[0] > 0 else 1.0
        fitted[time > end] = 0.0
        parts.append(with_nulls({"number": number, "source": "Model", "time": time, "survival": fitted}))
        if curves.notes[number] is None:
            steps = (mapped.group == number) & (curves.mass > 0) & (upper < np.inf)
            ends = np.concatenate([data.intervals.left[own], upper[steps], time[:1]])
            survival = np.append(1.0, curves.survival[steps])
            time = np.concatenate([time[:1], upper[steps], [ends.max()]])
            points = {"time": time, "survival": np.append(survival, survival[-1])}
            parts.append(with_nulls({"number": number, "source": "NPMLE", **points}))
    return labels, pl.concat(parts), remarks


def mean_survival(fit: Fit, rows: Longs, time: Floats) -> Floats:
    """Over all of a few subjects, or an even sample of many."""
    data, weight = fit._data, fit._data.weight[rows]
    if len(rows) > _AVERAGED:
        rows = rows[np.lexsort((*data.x[rows].T, data.strata.of_row[rows]))]
        counted = np.cumsum(data.weight[rows])
        rows = rows[np.searchsorted(counted, (np.arange(_AVERAGED) + 0.5) / _AVERAGED * counted[-1])]
        weight = np.ones(_AVERAGED)
    subjects = Subjects.fitted(data, np.repeat(rows, len(time)))
    survival = fit._predictor.survival(subjects, np.tile(time, len(rows)), 0.0)["survival"]
    return np.average(survival.reshape(len(rows), -1), axis=0, weights=weight)


def _times(fit: Fit, studies: Ints) -> tuple[Ints, Floats]:
    """Times across the data of each of some studies, and the place in `studies` that each belongs to."""
    data, grids = fit._data, {}
    for study in np.unique(studies):
        own = slice(data.offsets[study], data.offsets[study + 1])
        ends = np.concatenate([data.intervals.left[own], data.intervals.right[own]])
        ends = ends[np.isfinite(ends)]
        grid = np.linspace(min(ends.min(), 0.0), ends.max(), _TIMES)
        if hasattr(fit._predictor, "jump_times"):
            jumps = fit._predictor.jump_times(study)
            grid = np.union1d(grid[[0, -1]], jumps) if len(jumps) <= 2 * _TIMES else grid
        grids[study] = grid
    sizes = np.array([len(grids[study]) for study in studies])
    return part_of_each(offsets_from(sizes)), np.concatenate([grids[study] for study in studies])


def _ready_rows(fit: Fit) -> Longs:
    rows = np.flatnonzero(fit._predictor.ready[fit._data.studies.of_row])
    if not len(rows):
        raise InputError("The fit has no curve to draw: see `note` in its summary.")
    return rows


def _discrete(data: ModelData, variables: pl.DataFrame, rows: Longs) -> list[pl.Series]:
    """The categorical and two-valued `variables` of some rows, as labels: integers stay integers."""
    covariates, labels = data.design.covariates, []
    for column in variables:
        if column.name in covariates.categorical or unnamed(column).n_unique() <= 2:
            given = get_column(data.frame, covariates.columns[column.name], "formula").alias(column.name)
            labels.append(given[data.source[rows]] if given.dtype.is_integer() else column)
    return labels


def _strata(data: ModelData, rows: Longs) -> list[pl.Series]:
    return take_rows(get_columns(data.frame, strata=data.strata_columns), data.source[rows]).get_columns()


def _group(data: ModelData, rows: Longs, columns: list[pl.Series]) -> tuple[pl.DataFrame, Ints]:
    """The distinct keys and `columns` among some rows, and each row's number in them."""
    keys = take_rows(data.studies.keys, data.studies.of_row[rows].astype(np.int64)).to_dict()
    named = {column.name: column for column in columns if column.name not in keys}
    groups = Groups.of(pl.DataFrame({**keys, **named}), len(rows))
    _check_count(len(groups))
    return groups.keys, groups.of_row


def _check_count(curves: int) -> None:
    if curves > _MOST_CURVES:
        raise InputError(
            f"A chart holds at most {_MOST_CURVES} curves, and this one would have {curves:,}. "
            "Choose some with `new` or `by`, or fit fewer studies."
        )
