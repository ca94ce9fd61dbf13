"""What every model starts from: checked rows in order of study and stratum, with their covariates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from icpolars.core.arguments import Column, Columns, Formula, IntervalOptions
from icpolars.core.arrays import frozen, offsets_from
from icpolars.core.columns import get_columns, unnamed
from icpolars.core.errors import InputError, NoRowsError
from icpolars.core.groups import Groups
from icpolars.core.invalid import InvalidRows
from icpolars.core.notes import notes_where
from icpolars.core.rows import Rows
from icpolars.core.weights import read_weights, to_mean_one
from icpolars.intervals.check import Intervals, check_intervals
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.design.formula import Covariates
from icpolars.models.design.matrix import Design, take_rows

_MANY_STRATA, _FEW_EVENTS = 5, 10
_MOST_REPEATED = 10_000_000
ONE_CLUSTER = "A stratum that lies within one cluster has no robust limits for its baseline or predictions."


@dataclass(frozen=True)
class ModelData:
    """The used rows, sorted by study and stratum. Within a stratum they keep the frame's order.

    Attributes:
        frame: The user's frame.
        valid: For each row of the frame, whether it is valid. None if all are.
        source: For each row here, its place in the frame.
        intervals: The times and weights.
        studies: The `over` groups.
        strata: A group for each stratum of each study, with the keys `study` and `stratum` (its label,
            null without `strata`).
        strata_columns: The `strata` argument.
        cluster: Each row's cluster, numbered through all studies in their order; or None.
        design: The terms.
        x: A row of the design matrix for each row, without an intercept and padded with zeros.
        sampling: Each row's sampling weight, scaled to a mean of 1 in each study; or None.
        lone_subjects: Whether there are `weights` and no `cluster`. Each row is then one subject, and has a
            `cluster` of its own, so that all that is robust for clusters is robust for weights.
        call: The arguments by which the rows were read, so that others can be read alike.
    """

    frame: pl.DataFrame
    valid: Bools | None
    source: Longs
    intervals: Intervals
    studies: Groups
    strata: Groups
    strata_columns: Columns | None
    cluster: Ints | None
    design: Design
    x: Floats
    sampling: Floats | None = field(default=None, kw_only=True)
    lone_subjects: bool = field(default=False, kw_only=True)
    call: Mapping[str, Any] = field(default_factory=dict, kw_only=True)

    @cached_property
    def count(self) -> Floats:
        """The subjects in each row."""
        return frozen(self.intervals.rows.weight)

    @cached_property
    def weight(self) -> Floats:
        """What multiplies each row's log-likelihood."""
        return self.count if self.sampling is None else frozen(self.count * self.sampling)

    @cached_property
    def stratum_offsets(self) -> Longs:
        """Where each stratum's rows start."""
        return np.searchsorted(self.strata.of_row, np.arange(len(self.strata) + 1, dtype=np.int32))

    @cached_property
    def study_of_stratum(self) -> Ints:
        return self.strata.keys["study"].to_numpy(writable=True)

    @cached_property
    def first_stratum(self) -> Longs:
        """Where each study's strata start."""
        return offsets_from(np.bincount(self.study_of_stratum))

    @cached_property
    def offsets(self) -> Longs:
        """Where each study's rows start."""
        return self.stratum_offsets[self.first_stratum]

    def total(self, values: NDArray[Any]) -> Floats:
        """The weighted sum over each study's subjects of a value for each row."""
        plain = self.intervals.rows.freq is None and self.sampling is None
        weighted = values if plain else self.weight * values
        return np.add.reduceat(weighted, self.offsets[:-1], dtype=np.float64)

    def unweighted(self, values: NDArray[Any]) -> Floats:
        """The same sum without sampling weights."""
        return (
            self.total(values)
            if self.sampling is None
            else np.add.reduceat(self.count * values, self.offsets[:-1])
        )

    @cached_property
    def subjects(self) -> Floats:
        return np.add.reduceat(self.count, self.offsets[:-1])

    @cached_property
    def events(self) -> Floats:
        return self.unweighted(self.intervals.right < np.inf)

    @cached_property
    def notes(self) -> pl.Series:
        """For each study, why no model can be fitted to it, or null."""
        empty = notes_where(len(self.studies), {"There are no events.": self.events == 0})
        return self.design.notes.fill_null(empty)

    def unbounded_from(self, start: float) -> pl.Series:
        """A note for each study in which nobody is known to outlive `start`, or their entry."""
        entry = self.intervals.entry
        survivors = self.total(self.intervals.left > (start if entry is None else np.maximum(entry, start)))
        reason = "Every subject is left-censored, so the likelihood has no finite maximum."
        return notes_where(len(survivors), {reason: survivors == 0})

    @cached_property
    def thin_strata(self) -> pl.Series:
        """A note for each study whose strata are too many and small for a baseline each."""
        strata = np.diff(self.first_stratum)
        thin = (strata >= _MANY_STRATA) & (self.events > 0) & (self.events < _FEW_EVENTS * strata)
        reason = (
            f"The strata have under {_FEW_EVENTS} events each, and with a baseline for each that biases the "
            "coefficients away from 0. Merge strata, or give them as `cluster`."
        )
        return notes_where(
            len(strata),
            {reason: thin & (np.bincount(self.design.terms["study"].to_numpy(), minlength=len(strata)) > 0)},
        )

    @cached_property
    def in_one_cluster(self) -> Bools:
        """For each stratum, whether it is. Its baseline's scores then add up to 0, and show no variance."""
        if self.cluster is None:
            return np.zeros(len(self.strata), np.bool_)
        starts = self.stratum_offsets[:-1]
        return np.equal(np.minimum.reduceat(self.cluster, starts), np.maximum.reduceat(self.cluster, starts))

    @cached_property
    def lone_strata(self) -> pl.Series:
        """A note for each study that has several strata, and one of them in one cluster."""
        lone = np.logical_or.reduceat(self.in_one_cluster, self.first_stratum[:-1])
        return notes_where(len(lone), {ONE_CLUSTER: lone & (np.diff(self.first_stratum) > 1)})

    @cached_property
    def cluster_offsets(self) -> Longs:
        """Where each study's clusters start."""
        assert self.cluster is not None
        return np.append(0, np.maximum.reduceat(self.cluster, self.offsets[:-1]) + 1).astype(np.int64)

    def cluster_products(self, scores: Floats) -> Floats:
        """For each study, the sum of the outer products of its clusters' rows of `scores`."""
        first = self.cluster_offsets[:-1]
        products = np.zeros((len(first), scores.shape[1], scores.shape[1]))
        for slot in range(scores.shape[1]):
            products[:, slot] = np.add.reduceat(scores * scores[:, slot, None], first)
        return products

    def canonical_order(self, *extra: NDArray[Any] | None) -> Longs:
        """The rows by stratum and then by content, for random draws that ignore the frame's order.

        `extra` has any further values, one for each row, that tell rows apart.
        """
        times = self.intervals
        parts = [self.strata.of_row, times.left, times.right, times.closure, times.entry, *self.x.T, *extra]
        arrays = [part for part in [*parts, self.cluster, self.weight] if isinstance(part, np.ndarray)]
        table = pl.DataFrame({str(place): part for place, part in enumerate(arrays)})
        return table.select(pl.arg_sort_by(table.columns)).to_series().to_numpy().astype(np.int64)


def prepare(
    frame: pl.DataFrame,
    formula: Formula | Covariates,
    options: IntervalOptions,
    *,
    over: Columns | None,
    strata: Columns | None = None,
    entry: Column | None = None,
    cluster: Columns | None = None,
    weights: Column | None = None,
    horizon: Column | None = None,
    positive: bool = False,
    invalid: InvalidRows | None = None,
) -> ModelData:
    """Check a model's rows and code its covariates. The last two arguments are `check_intervals`'s."""
    invalid = invalid or InvalidRows()
    covariates = formula if isinstance(formula, Covariates) else Covariates.of(frame, formula)
    variables = covariates.read(frame)
    keys = get_columns(frame, over=over)
    blocks, clusters = get_columns(frame, strata=strata), get_columns(frame, cluster=cluster)
    check_variables(variables, invalid)
    invalid.add_missing(blocks, "strata")
    invalid.add_missing(clusters, "cluster")
    sampling = None if weights is None else read_weights(frame, weights, invalid)
    intervals = check_intervals(frame, options, invalid, entry=entry, horizon=horizon, positive=positive)
    valid, used = intervals.rows.valid, intervals.rows.used
    source = np.arange(frame.height) if used is None else np.flatnonzero(used)
    if sampling is not None and not (positive_weight := sampling[source] > 0).all():
        if not positive_weight.any():
            raise NoRowsError("`weights` is 0 in every row, so there is nobody to analyse.")
        source, intervals = (
            source[positive_weight],
            take_intervals(intervals, np.flatnonzero(positive_weight)),
        )
    while True:
        studies = Groups.of(take_rows(keys, source), len(source))
        own = variables if len(source) == frame.height else take_rows(variables, source)
        design = Design.of(covariates, own, studies.of_row, intervals.rows.weight)
        x = design.code(own, studies.of_row)
        if covariates.text is None or (finite := np.isfinite(x).all(axis=1)).all():
            break
        # Only now is it known where a transform fails. Without those rows the coding may differ.
        failed, late = np.zeros(frame.height, np.bool_), InvalidRows()
        failed[source[~finite]] = True
        late.add(failed, "a term of `formula` is not finite", variables, "Change the transform.")
        late.settle(options["on_invalid"] if finite.any() else "raise")
        valid = ~failed if valid is None else valid & ~failed
        source, intervals = source[finite], take_intervals(intervals, np.flatnonzero(finite))
    # Sorted only now, so that a term such as `np.cumsum(x)` has seen the frame's order.
    within = _within(studies, take_rows(blocks, source))
    if len(within) > 1:
        order = pl.Series(within.of_row).arg_sort().to_numpy()
        source, intervals, x = source[order], take_intervals(intervals, order), np.take(x, order, axis=0)
        studies, within = (Groups(part.keys, part.of_row[order]) for part in (studies, within))
    labels = stratum_labels(within.keys.drop("study"), len(within))
    data = ModelData(
        frame,
        valid,
        source,
        intervals,
        studies,
        Groups(pl.DataFrame({"study": within.keys["study"], "stratum": labels}), within.of_row),
        strata if blocks.width else None,
        _within(studies, take_rows(clusters, source)).of_row if clusters.width else None,
        design,
        frozen(x),
        call={**options, "entry": entry, "horizon": horizon, "cluster": cluster, "weights": weights},
    )
    return data if sampling is None else with_weights(data, sampling)


def with_weights(data: ModelData, weights: Floats) -> ModelData:
    """`data` with its sampling weights, of which there is one for each row of the frame."""
    if data.cluster is None:
        data = _one_subject_a_row(data)
        data = replace(data, cluster=np.arange(len(data.source), dtype=np.int32), lone_subjects=True)
    return replace(data, sampling=to_mean_one(weights[data.source], data.count, data.studies.of_row))


def _one_subject_a_row(data: ModelData) -> ModelData:
    if data.intervals.rows.freq is None:
        return data
    if (subjects := data.count.sum()) > _MOST_REPEATED:
        raise InputError(
            f"With `weights`, `freq` may add up to {_MOST_REPEATED:,}, and it adds up to {subjects:,.0f}. "
            "`freq` counts the subjects who were sampled, and not those whom they stand for."
        )
    rows = np.repeat(np.arange(len(data.source)), data.count.astype(np.int64))
    return replace(
        data,
        source=data.source[rows],
        intervals=replace(take_intervals(data.intervals, rows), rows=Rows(len(rows), None, None, None)),
        studies=Groups(data.studies.keys, data.studies.of_row[rows]),
        strata=Groups(data.strata.keys, data.strata.of_row[rows]),
        x=frozen(data.x[rows]),
    )


def check_variables(variables: pl.DataFrame, invalid: InvalidRows) -> None:
    for variable in variables:
        if variable.dtype.is_float():
            bad = ~np.isfinite(variable.to_numpy())
            invalid.add(bad, "a covariate is missing or infinite", [variable], "Give finite values.")
        elif variable.has_nulls():
            invalid.add(unnamed(variable).is_null(), "a covariate is missing", [variable], "Fill it in.")


def take_intervals(intervals: Intervals, rows: NDArray[Any]) -> Intervals:
    """Some of the intervals, in the order given."""
    freq = intervals.rows.freq
    arrays: dict[str, Any] = {
        name: frozen(value[rows])
        for name in ("left", "right", "closure", "entry", "horizon")
        if isinstance(value := getattr(intervals, name), np.ndarray)
    }
    return replace(
        intervals, rows=Rows(len(rows), None if freq is None else freq[rows], None, None), **arrays
    )


def stratum_labels(columns: pl.DataFrame, height: int) -> pl.Series:
    """The values of the `strata` columns as one text, or nulls if there are none."""
    if not columns.width:
        return pl.Series([None], dtype=pl.String).new_from_index(0, height)
    for dtype in columns.dtypes:
        if dtype.is_nested() or dtype.is_object():
            raise InputError(f"`strata` must hold single values, such as text or numbers, not {dtype}.")
    plain = pl.DataFrame({str(place): column.cast(pl.String) for place, column in enumerate(columns)})
    return plain.select(pl.concat_str(pl.all(), separator=", ")).to_series()


def merge_runs(columns: Iterable[object], order: Longs, weight: Floats) -> tuple[Longs, Floats]:
    """The first row of each run of equal rows in `order`, and the run's subjects. Only arrays count."""
    differs = np.zeros(len(order) - 1, np.bool_)
    for column in columns:
        if isinstance(column, np.ndarray):
            ordered = column[order]
            differs |= ordered[1:] != ordered[:-1]
    starts = np.flatnonzero(np.append(True, differs))
    return order[starts], np.add.reduceat(weight[order], starts)


def _within(studies: Groups, columns: pl.DataFrame) -> Groups:
    if not columns.width:
        return Groups(pl.DataFrame({"study": np.arange(len(studies), dtype=np.int32)}), studies.of_row)
    return Groups.of(with_study(studies.of_row, columns), len(studies.of_row))


def with_study(study: Ints, columns: pl.DataFrame) -> pl.DataFrame:
    """`study`, then the user's `columns` under names that cannot clash with it."""
    return pl.DataFrame({"study": study, **{str(place): column for place, column in enumerate(columns)}})
