"""The duration's likelihood with a hazard that is level in pieces: the chain's start, and Louis's formula."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.core.threads import run_tasks
from icpolars.kernels.doubly.louis import louis_of_studies
from icpolars.kernels.doubly.pieces import PSEUDO_EVENTS, lay_pieces
from icpolars.kernels.doubly.study import Studies
from icpolars.kernels.intervals.ends import ROUNDING
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.doubly.data import DoublyData
from icpolars.models.doubly.ends import largest_in, longest_durations, merge_rows
from icpolars.models.doubly.start_distribution import Starts, cells_of
from icpolars.models.doubly.weibull_start import WeibullStart
from icpolars.models.fitting.estimate import Estimates, Problem
from icpolars.models.fitting.likelihood import check_size
from icpolars.models.fitting.standardise import standardise
from icpolars.models.fitting.tables import diagonal

_MOST_DEFAULT_PIECES = 24
_SPREAD = 6
_LEAST_PIECES = 4
_ROW_COST = 100
_RUNAWAY, _RUNAWAY_ERRORS = 0.5, 0.2


@dataclass(frozen=True)
class Sieve:
    """A `Likelihood` in the coefficients and then the pieces' log hazards, over merged and sorted rows.

    Attributes:
        ends: The rows' ends, in `unit`s. A start that is known is at 0.
        weight: The subjects in each row.
        z: Their standardised covariates.
        power: As in `Starts`.
        cells: As in `Starts`, in `unit`s.
        knots: A padded row for each study, in `unit`s.
        offsets: Where each study's rows start.
        cell_offsets: Where its cells start.
        pieces: How many pieces it has.
        crude: Its log hazards if every event were at an end of its interval and no term mattered.
        unit: Its unit of time, a power of two near its longest duration.
        start_terms: For each row, its terms in the start's Weibull model, if there is one.
    """

    ends: Floats
    weight: Floats
    z: Floats
    power: Floats
    cells: Floats
    knots: Floats
    offsets: Longs
    cell_offsets: Longs
    pieces: Longs
    crude: Floats
    unit: Floats
    start_terms: Floats

    @property
    def studies(self) -> Studies:
        rows = self.ends, self.weight, self.z, self.power
        return (*rows, self.cells, self.knots, self.offsets, self.cell_offsets, self.pieces)

    @property
    def observed(self) -> Bools:
        """For each row, whether it leaves nothing to impute."""
        opens, closes, left, right = self.ends.T
        return (opens == closes) & ((left == right) | (right == np.inf))

    def given(self, model: WeibullStart) -> Sieve:
        """With other parameters in the start's Weibull model."""
        study, (lower, upper, _, survival) = part_of_each(self.cell_offsets), self.cells.T
        survival = np.where(model.used[study], model.survival(study, upper * self.unit[study]), survival)
        power = np.exp(model.log_risk(part_of_each(self.offsets), self.start_terms))
        return replace(self, cells=cells_of(study, lower, upper, survival), power=power)

    def total(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.offsets[:-1])

    def louis(
        self, theta: Floats, studies: Longs, complete: bool = True
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The log-likelihood, its gradient, and the observed and (if wanted) the complete information."""
        square = (*theta.shape, theta.shape[1])
        other = square if complete else (len(theta), 0, 0)
        results = np.zeros(len(studies)), np.zeros(theta.shape), np.zeros(square), np.zeros(other)
        costs = _ROW_COST * np.diff(self.offsets)[studies]
        arguments = self.studies, studies, self.crude, np.ascontiguousarray(theta), *results
        run_tasks(louis_of_studies, costs, *arguments, label="Finding starting values")
        densities = self.total(self.weight * (self.ends[:, 2] == self.ends[:, 3]))
        return results[0] - (densities * np.log(self.unit))[studies], *results[1:]

    @np.errstate(all="ignore")
    def rests_on_pseudo_events(self, estimates: Estimates) -> Bools:
        """For each coefficient, whether only the pseudo-events keep it finite.

        Then each e-fold cut in them moves the log hazard ratio across the term's range by about 1, and
        that is much of a standard error.
        """
        width, widths = self.z.shape[1], np.diff(self.knots)
        widths[:, 1:] = np.minimum(widths[:, 1:], self.knots[:, 1:-1])
        theta, free = estimates.maximum.theta[:, width:], estimates.problem.free[:, width:]
        pull = np.where(free, PSEUDO_EVENTS * (1 - np.exp(theta) * widths), 0.0)
        shift = np.abs(estimates.covariance[:, :width, width:] @ pull[:, :, None])[:, :, 0]
        first = self.offsets[:-1]
        span = np.maximum.reduceat(self.z, first) - np.minimum.reduceat(self.z, first)
        std_error = np.sqrt(diagonal(estimates.covariance)[:, :width])
        return (shift * span > _RUNAWAY) & (shift > _RUNAWAY_ERRORS * std_error)

    def evaluate(self, theta: Floats, studies: Longs) -> tuple[Floats, Floats, Floats]:
        return self.louis(theta, studies, complete=False)[:3]


def sieve_problem(
    doubly: DoublyData, ends: Floats, starts: Starts, pieces: int | None
) -> tuple[Problem, Sieve]:
    """The problem for these `ends`, one for each row of `doubly.durations`, with no start after its end."""
    data = doubly.durations
    count, width, standard = len(data.studies), data.design.width, standardise(data, within_strata=False)
    ends = _from_known_starts(data.studies.of_row, np.where(ends[:, 1:2] < np.inf, ends, [0, 0, 0, np.inf]))
    start_terms = np.empty((len(ends), 0)) if starts.model is None else starts.model.x + 0.0
    values = np.column_stack([ends, standard.z + 0.0, start_terms, starts.power[doubly.row]])
    study, values, weight = merge_rows(data.studies.of_row, values, data.weight)
    longest = largest_in(study, longest_durations(values), count)
    longest[longest <= 0] = 1.0
    unit = np.ldexp(1.0, np.frexp(longest)[1] - 1)
    ends, cells = values[:, :4] / unit[study, None], starts.cells.copy()
    cells[:, :2] /= unit[starts.study, None]

    smooth = np.zeros(count, np.bool_) if starts.model is None else starts.model.used
    if pieces is None:
        made = np.clip(np.ceil(2 * np.cbrt(data.events) - 1e-9), 1, _MOST_DEFAULT_PIECES).astype(np.int64)
        made = np.where(smooth, np.minimum(made, _resolved(doubly)), made).astype(np.int64)
    else:
        made = np.full(count, pieces, np.int64)
    check_size(count, width + int(made.max()) + 1)
    knots, crude = np.zeros((count, made.max() + 2)), np.zeros((count, made.max() + 1))
    lay_pieces(*_marks(study, ends, weight, smooth), longest / unit, made, knots, crude)
    rows = ends, weight, np.ascontiguousarray(values[:, 4 : 4 + width]), values[:, -1].copy()
    offsets, cell_offsets = (offsets_from(np.bincount(of, minlength=count)) for of in (study, starts.study))
    sieve = Sieve(*rows, cells, knots, offsets, cell_offsets, made, crude, unit, values[:, 4 + width : -1])

    start = np.column_stack([np.zeros((count, width)), crude])
    free = np.column_stack([standard.kept, np.arange(crude.shape[1]) < made[:, None]])
    vital = data.design.terms.drop("label").clear()
    notes = doubly.notes.fill_null(starts.notes)
    return Problem(data, standard, sieve, start, free, np.ones(start.shape), vital, notes), sieve


def _from_known_starts(study: Ints, ends: Floats) -> Floats:
    """Count from each start that is known, and tie the durations that then differ only by rounding."""
    known = np.flatnonzero(ends[:, 0] == ends[:, 1])
    times, slack = pl.col("time"), pl.col("slack")
    apart = (times - times.shift() > pl.max_horizontal(slack, slack.shift())) | (pl.col("study").diff() != 0)
    own = ends[known]
    durations, finite = own[:, 2:] - own[:, :1], own[:, 2:] < np.inf
    tied = (
        pl.DataFrame(
            {
                "study": np.repeat(study[known], 2)[finite.ravel()],
                "time": durations[finite],
                "slack": ROUNDING * np.maximum(np.abs(own[:, 2:]), np.abs(own[:, :1]))[finite],
            }
        )
        .with_row_index()
        .sort("study", "time", "slack")
        .select("index", pl.when(apart.fill_null(True)).then(times).forward_fill())
        .sort("index")
    )
    durations[finite] = tied["time"].to_numpy()
    ends[known, :2], ends[known, 2:] = 0.0, durations
    return ends


@np.errstate(all="ignore")
def _resolved(doubly: DoublyData) -> Floats:
    """The most pieces that the start's windows let the data tell apart. More would only slow the chain."""
    return np.fmax(np.ceil(2 * doubly.longest / doubly.windows), _LEAST_PIECES)


def _marks(study: Ints, ends: Floats, weight: Floats, smooth: Bools) -> tuple[Longs, Floats]:
    """Equal parts of each row, counted from the middle of its window.

    They lie at the two ends of its interval. A smooth start blurs those, so with one they are spread over it.
    """
    ended, middle = ends[:, 3] < np.inf, 0.5 * (ends[:, 0] + ends[:, 1])
    left, right = ends[:, 2], np.where(ended, ends[:, 3], ends[:, 2])
    parts = np.where(smooth, _SPREAD, 2)[study]
    place, row = np.nonzero(np.arange(_SPREAD)[:, None] < parts)
    spread = left[row] + (place + 0.5) / _SPREAD * (right - left)[row]
    times = np.where(smooth[study[row]], spread, np.where(place, right[row], left[row])) - middle[row]
    share = (weight / parts)[row]
    marks = np.column_stack([np.maximum(times, 0.0), share, share * ended[row]])
    return offsets_from(np.bincount(study[row])), marks[np.lexsort((marks[:, 0], study[row]))]
