"""Rubin's rules over the imputations, as a change from the primary analysis. Only running sums are kept."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.core.arrays import frozen, offsets_from, part_of_each
from icpolars.core.progress import Progress, showing_progress
from icpolars.kernels.models.resample import study_keys
from icpolars.kernels.types import Bools, Floats, Longs, Words
from icpolars.kernels.visits.draws import draw_gammas
from icpolars.models.cox.semiparametric import cox
from icpolars.models.dropout.imputation import Imputations, Visits
from icpolars.models.dropout.trial import Trial
from icpolars.models.results.fit import Fit

_BATCH_ROWS = 50_000
_GRAIN = 1_000  # The bootstrap's weights become whole numbers, in steps of one over this.


@dataclass(frozen=True)
class Pooled:
    """Arrays by study and delta, which are NaN if any imputation has no estimate.

    Attributes:
        estimate: The mean log hazard ratio.
        variance: Its variance, within imputations and between them.
        mc_error: The Monte Carlo error of its difference from the first delta's.
    """

    estimate: Floats
    variance: Floats
    mc_error: Floats


@dataclass(frozen=True)
class Pooling:
    trial: Trial
    stratified: bool
    imputations: int
    seed: int

    def fit(self, rows: pl.DataFrame, over: str, confidence: float = 0.95) -> Fit:
        strata = "stratum" if self.stratified else None
        arguments = cox.bind(["arm"], over=over, strata=strata, confidence=confidence, **self.trial.reading)
        return cox.compute(rows, arguments | {"progress": None})

    @cached_property
    def _keys(self) -> Words:
        rows = self.trial.rows
        content = rows["left"].to_numpy().view(np.int64) ^ rows["freq"].to_numpy().astype(np.int64)
        return study_keys(self.seed, self.trial.offsets, content)

    @cached_property
    def _visits(self) -> Visits:
        return Visits.of(self.trial)

    def _batches(self, studies: Longs) -> Iterator[tuple[Longs, Longs]]:
        """The study and imputation of each task, for as many tasks at a time as make a batch."""
        sizes = np.diff(self.trial.offsets)[studies]
        starts, begin = offsets_from(sizes * self.imputations), 0
        while begin < len(studies) * self.imputations:
            place, number = divmod(begin, self.imputations)
            reach = starts[place] + number * sizes[place] + _BATCH_ROWS
            last = min(int(np.searchsorted(starts, reach, "right")) - 1, len(studies) - 1)
            end = last * self.imputations + min((reach - starts[last]) // sizes[last] + 1, self.imputations)
            places, numbers = np.divmod(np.arange(begin, end), self.imputations)
            yield studies[places], numbers
            begin = int(end)

    def _impute(self, study: Longs, number: Longs) -> Imputations:
        starts = offsets_from(np.diff(self.trial.offsets)[study])
        task = part_of_each(starts)
        rows = self.trial.rows[np.arange(len(task)) + (self.trial.offsets[study] - starts[:-1])[task]]
        weight = draw_gammas(self._keys[study], 2 * number, starts, frozen(rows["freq"].to_numpy()))
        spare = draw_gammas(self._keys[study], 2 * number + 1, starts, np.ones(len(task)))
        rows = rows.with_columns(task=task)
        fit = self.fit(rows.with_columns(freq=np.ceil(_GRAIN * weight)), "task")
        return Imputations.of(rows, fit, self._visits, spare)

    def pool(self, deltas: Floats, wanted: Bools) -> Pooled:
        """`deltas` has a row for each study. Every call meets the same random numbers."""
        count, studies = self.imputations, np.flatnonzero(wanted)
        sums, done = np.zeros((*deltas.shape, 4)), 0
        sums[~wanted] = np.nan
        with (
            Progress(len(studies) * count * deltas.shape[1], "Imputing") as progress,
            showing_progress(False),
        ):
            for study, number in self._batches(studies):
                drawn, first = self._impute(study, number), None
                for place in range(deltas.shape[1]):
                    terms = self.fit(drawn.completed(deltas[study, place]), "task").coefficients
                    estimate = np.where(drawn.failed, np.nan, terms["estimate"].to_numpy())
                    error = terms["std_error"].to_numpy()
                    first = estimate if first is None else first
                    parts = estimate, estimate**2, error**2, (estimate - first) ** 2
                    np.add.at(sums[:, place], study, np.column_stack(parts))
                    done += len(study)
                    progress.reach(done)
        mean, square, within, apart = np.moveaxis(sums, 2, 0) / count
        between = np.maximum(square - mean**2, 0.0) * count / (count - 1)
        spread = np.maximum(apart - (mean - mean[:, :1]) ** 2, 0.0)
        return Pooled(mean, within + (1 + 1 / count) * between, np.sqrt(spread / (count - 1)))
