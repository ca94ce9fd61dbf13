"""Survival and quantiles along a path of covariates, when the baseline is a step function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.kernels.intervals.ends import ROUNDING
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.results.predict import Subjects
from icpolars.models.varying.grid import Grid
from icpolars.models.varying.likelihoods import OnGrid, PathPartial
from icpolars.models.varying.path_hazards import PathHazards, Tasks
from icpolars.models.varying.paths import Paths, paths_of

_LIMIT_STEPS = 20
_MOST_STEPS = 100


@dataclass(frozen=True)
class StepCurves:
    """A `Predictor`. A jump counts from its point, but for the lower limit from just after the one before."""

    estimates: Estimates
    likelihood: OnGrid

    @property
    def ready(self) -> Bools:
        return self.estimates.converged

    @property
    def origin(self) -> Floats:
        return self._grid.origin

    @property
    def _grid(self) -> Grid:
        return self.likelihood.grid

    @cached_property
    def _hazards(self) -> PathHazards:
        return PathHazards(self.estimates, self.likelihood)

    def _first(self, marked: Bools) -> Longs:
        """For each stratum, its first marked point after its origin, or else the end of its points."""
        grid = self._grid
        points = np.append(np.flatnonzero(marked), len(marked))
        begun = grid.passed(np.arange(len(self.origin), dtype=np.int32), self.origin)
        return np.minimum(points[np.searchsorted(points, begun)], grid.offsets[1:])

    @cached_property
    def _ends(self) -> Longs:
        """For each stratum, its first infinite jump, at which survival reaches 0."""
        return self._first(self._grid.infinite)

    @cached_property
    def _unbounded(self) -> Longs:
        """For each stratum, the first point at which nothing bounds the jump."""
        if isinstance(self.likelihood, PathPartial):
            return self._first((self._grid.survivors == 0) & (self._hazards.steps[0] == 0))
        return self._first(self._grid.survivors == 0)

    def _paths(self, subjects: Subjects) -> Paths:
        paths = paths_of(subjects)
        study, stratum = subjects.study[paths.subject], subjects.stratum[paths.subject]
        z = self.likelihood.products.new_rows(paths.x, study, stratum)
        return replace(paths, start=np.maximum(paths.start, self.origin[stratum]), x=z)

    def _errors(self, tasks: Tasks) -> tuple[Floats, Floats, Floats, Floats]:
        """The hazard; its logarithm's errors from the coefficients and the baseline; the design effect."""
        hazards = self._hazards
        (hazard, gradient), (few, place, ratio) = hazards.hazard(tasks), hazards.distinct(tasks)
        variance, effect, slopes = (part[place] for part in hazards.variance(few))
        # With no jump yet, the coefficients' error is that of the risk itself.
        first, g = (
            tasks.paths.x[tasks.paths.offsets[:-1]],
            np.append(0.0, self.likelihood.layout.g)[tasks.end],
        )
        at_once = first * np.where(hazards.timed[tasks.stratum], g[:, None], 1.0)
        gradient = np.where(
            hazard[:, None] > 0, (gradient + ratio[:, None] * slopes) / hazard[:, None], at_once
        )
        slots = np.broadcast_to(np.arange(gradient.shape[1]), gradient.shape)
        from_beta = self.estimates.standard_error(gradient, slots, tasks.stratum)
        return hazard, from_beta, np.where(hazard > 0, ratio * np.sqrt(variance) / hazard, 0.0), effect

    def _limit(self, tasks: Tasks, upper: bool, confidence: float) -> Floats:
        """A limit of the cumulative hazard. The coefficients' margin joins the baseline's as if normal."""
        grid, sign, stratum = self._grid, 1 if upper else -1, tasks.stratum
        unbounded = upper & (tasks.end > self._unbounded[stratum])
        tasks = replace(tasks, end=np.minimum(tasks.end, (self._unbounded if upper else self._ends)[stratum]))
        hazard, from_beta, from_baseline, effect = self._errors(tasks)
        critical = self.estimates.critical(confidence, stratum)
        begun = tasks.end > grid.passed(stratum, self.origin[stratum])
        limit = hazard * np.exp(sign * critical * np.hypot(from_beta, from_baseline))
        if isinstance(self.likelihood, PathPartial):
            asked = np.flatnonzero(upper & begun & (hazard == 0) & ~unbounded)
            limit[asked] = -np.log((1 - confidence) / 2) * self._share_of_risk(tasks.take(asked))
        else:
            asked = np.flatnonzero(begun & ~unbounded & (upper | (hazard > 0)) & ~np.isnan(from_beta))
            few, place, ratio = self._hazards.distinct(tasks.take(asked))
            one = np.empty(len(few.end), np.int64)
            one[place] = asked
            found, margin = (
                part[place] for part in self._hazards.limit(few, upper, critical[one], effect[one])
            )
            margin = np.nan_to_num(margin / found)
            further = np.hypot(margin, (critical * from_beta)[asked]) - margin
            limit[asked] = ratio * found * np.exp(sign * further)
        return np.where(unbounded, np.inf, limit)

    def _share_of_risk(self, tasks: Tasks) -> Floats:
        """At each path's last point, its risk over that of all who are at risk: Poisson's limit needs it."""
        hazards, point, paths = self._hazards, tasks.end - 1, tasks.paths
        passed = np.add.reduceat(
            paths.start < self._grid.time[point][paths.subject], paths.offsets[:-1], dtype=int
        )
        pace = np.where(hazards.timed[tasks.stratum], self.likelihood.layout.g[point, None], 1.0)
        x = paths.x[paths.offsets[:-1] + np.maximum(passed - 1, 0)]
        return np.exp((x * pace * hazards.theta[tasks.stratum]).sum(axis=1)) / hazards.details[0][point, -1]

    def _estimate(self, tasks: Tasks) -> Floats:
        return np.where(tasks.end > self._ends[tasks.stratum], np.inf, self._hazards.hazard(tasks)[0])

    @np.errstate(all="ignore")
    def survival(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        """Past the end of a path there is no answer."""
        grid, stratum, paths = self._grid, subjects.stratum, self._paths(subjects)
        tasks = Tasks(stratum, paths, grid.passed(stratum, time))
        hazard = self._estimate(tasks)
        survival, error, low, high = np.exp(-hazard), np.zeros(len(time)), hazard, hazard
        if confidence:
            _, from_beta, from_baseline, _ = self._errors(tasks)
            error = np.hypot(from_beta, from_baseline) * np.where(survival > 0, survival * hazard, 0.0)
            between = (tasks.end == grid.passed(stratum, time, -ROUNDING)) & (time > self.origin[stratum])
            high = self._limit(replace(tasks, end=tasks.end + between), True, confidence)
            low = self._limit(tasks, False, confidence)
        answers = {
            "survival": survival,
            "std_error": error,
            "conf_low": np.exp(-high),
            "conf_high": np.exp(-low),
        }
        return {name: np.where(paths.reaches(time), values, np.nan) for name, values in answers.items()}

    @np.errstate(all="ignore")
    def quantiles(self, subjects: Subjects, prob: Floats, confidence: float) -> dict[str, Floats]:
        """When the cumulative hazard and its limits reach the goal, by bisection over the points."""
        grid, stratum, paths = self._grid, subjects.stratum, self._paths(subjects)
        until, goal = paths.stop[paths.offsets[1:] - 1], -np.log1p(-prob) * (1 - 1e-9)
        begun, last = grid.passed(stratum, self.origin[stratum]), grid.passed(stratum, until)
        tasks, times = Tasks(stratum, paths, last), np.append(grid.time, np.nan)

        def reaching(hazard: Callable[[Tasks], Floats]) -> tuple[Longs, Bools]:
            """The point that takes it there, or `last` if none does; and whether it failed."""
            below, above, failed = begun - 1, last.copy(), np.zeros(len(goal), np.bool_)
            while len(at := np.flatnonzero(above - below > 1)):
                point = (below[at] + above[at]) // 2
                value = hazard(replace(tasks.take(at), end=point + 1))
                reached = value >= goal[at]
                above[at[reached]], below[at[~reached]] = point[reached], point[~reached]
                failed[at] |= np.isnan(value)
            return above, failed

        point, _ = reaching(self._estimate)
        early, no_low = reaching(lambda some: self._limit(some, True, confidence))
        late, no_high = reaching(lambda some: self._limit(some, False, confidence))
        return {
            "time": np.where(point < last, times[point], np.nan),
            "conf_low": np.where(
                no_low, np.nan, np.where(early > begun, times[early - 1], self.origin[stratum])
            ),
            "conf_high": np.where(no_high, np.nan, np.where(late < last, times[late], np.inf)),
        }

    def jump_times(self, study: int) -> Floats:
        """The times at which a study's curves change, or an even choice of many; and some where limits do."""
        grid = self._grid
        own = slice(*grid.offsets[grid.data.first_stratum[study : study + 2]])
        time, jumps = grid.time[own], np.flatnonzero((self._hazards.steps[0][own] > 0) | grid.infinite[own])
        jumps = jumps[:: len(jumps) // _MOST_STEPS + 1]
        others = np.unique(time)[:: len(time) // _LIMIT_STEPS + 1]
        before = np.concatenate([[0.0], time[np.maximum(jumps - 1, 0)], others])
        return np.unique(
            np.concatenate([time[jumps], np.nextafter(before + 3 * ROUNDING * np.abs(before), np.inf)])
        )

    @np.errstate(all="ignore")
    def hazards(self, rows: Longs) -> tuple[Floats, Floats]:
        grid, products = self._grid, self.likelihood.products
        event = grid.data.intervals.right[rows] < np.inf
        if isinstance(self.likelihood, PathPartial):
            expected = self._hazards.details[1][-1, rows] / grid.data.weight[rows]
            return expected, np.where(event, expected, np.inf)
        paths = replace(products.cohort.paths, x=products.z).take(rows)
        low, high = (
            self._hazards.hazard(Tasks(grid.data.strata.of_row[rows], paths, end[rows]))[0]
            for end in grid.spans
        )
        return low, np.where(event & ~grid.certain[rows], high, np.inf)

    @np.errstate(all="ignore")
    def baseline(self) -> pl.DataFrame:
        """The points with a jump, for a subject whose terms are all 0. Each interval starts at a point."""
        grid, hazards, data = self._grid, self._hazards, self._grid.data
        study, strata = data.study_of_stratum, np.arange(len(data.strata), dtype=np.int32)
        jump = np.where(grid.infinite, np.inf, hazards.steps[0])
        point = np.flatnonzero(jump > 0)
        point = point[self.ready[study[grid.stratum[point]]] & (point <= self._ends[grid.stratum[point]])]
        stratum: Ints = grid.stratum[point]
        score = (
            self.likelihood.products.new_rows(np.zeros(hazards.theta.shape), study, strata) * hazards.theta
        )
        level, slope = ((score * part).sum(axis=1)[stratum] for part in (~hazards.timed, hazards.timed))
        step = jump[point] * np.exp(level + slope * self.likelihood.layout.g[point])
        after = (
            pl.DataFrame({"step": step, "own": stratum})
            .select(pl.col("step").cum_sum().over("own"))
            .to_series()
            .to_numpy()
        )
        before = np.where(np.diff(stratum, prepend=-1) > 0, 0.0, np.roll(after, 1))
        follows = point > grid.offsets[stratum]
        columns = {
            "lower": np.where(follows, grid.time[point - 1], -np.inf),
            "upper": grid.time[point],
            "lower_closed": follows & ~grid.at[point - 1],
            "upper_closed": grid.at[point],
            "mass": -np.exp(-before) * np.expm1(-step),
            "survival": np.exp(-after),
            "cumulative_hazard": after,
        }
        table = pl.DataFrame({"place": stratum, **columns})
        if not isinstance(self.likelihood, PathPartial):
            table = pl.concat([table, self._left_over(table)]).sort("place", maintain_order=True)
        return data.strata.keys[table["place"]].hstack(table.drop("place"))

    def _left_over(self, table: pl.DataFrame) -> pl.DataFrame:
        """A row for the mass beyond the last point, in each stratum that has no infinite jump."""
        grid, study = self._grid, self._grid.data.study_of_stratum
        last, survival = grid.offsets[1:] - 1, np.ones(len(study))
        np.minimum.at(survival, table["place"].to_numpy(), table["survival"].to_numpy())
        place = np.flatnonzero(self.ready[study] & (self._ends > last)).astype(np.int32)
        values = (
            place,
            grid.time[last[place]],
            np.inf,
            ~grid.at[last[place]],
            False,
            survival[place],
            0.0,
            np.inf,
        )
        columns = (np.broadcast_to(value, len(place)).copy() for value in values)
        return pl.DataFrame(dict(zip(table.columns, columns, strict=True)))
