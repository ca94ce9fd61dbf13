"""A model with and without some products with time, and the test of one against the other."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.core.notes import notes_where
from icpolars.kernels.types import Bools, Floats
from icpolars.models.fitting.estimate import Estimates, Problem
from icpolars.models.fitting.newton import Maximum, invert
from icpolars.models.fitting.tables import chi_square_tail, with_nulls
from icpolars.models.fitting.term_tests import Departure, term_table
from icpolars.models.varying.likelihoods import OnGrid, PathProfile
from icpolars.models.varying.products import Products

_NO_TERM = "There is no test: the term has no estimate in the fit."
_UNREACHED = "There is no test: the model has no finite estimate even with this effect held constant."
_NO_CHANGE = (
    "There is no test: the data cannot show a change in this effect, as when all are seen at one time."
)
_LEAST_EVENTS = 5
_FEW_EVENTS = (
    f"There are under {_LEAST_EVENTS} events for each coefficient, products included, so the p-value is "
    "a rough one."
)
# Bartlett's factor is 1 plus these over the events, fitted to simulations: see docs/methods/changing.md.
_ALWAYS, _PER_TERM, _PER_JUMP, _PER_COARSE_JUMP = 1.0, 1.0, 3.5, 4.0


@dataclass(frozen=True)
class Nested:
    """`tested` marks the slots of the products that the smaller model lacks."""

    problem: Problem
    products: Products
    tested: Bools

    @cached_property
    def _smaller(self) -> Maximum:
        problem = self.problem
        wanted = problem.notes.is_null().to_numpy() & self.tested.any(axis=1)
        return problem.climb(problem.likelihood, problem.start, problem.free & ~self.tested, wanted)

    def _estimates(self, problem: Problem, maximum: Maximum) -> Estimates:
        inverse, _ = invert(maximum.information, problem.free & maximum.reached[:, None], problem.unit)
        covariance = problem.variance(problem.likelihood, maximum.theta, inverse, maximum.reached)
        return Estimates(problem, maximum, self._smaller.loglik, maximum.reached, covariance)

    @cached_property
    def larger(self) -> Estimates:
        problem, small = self.problem, self._smaller
        likelihood = (
            problem.likelihood.copy() if isinstance(problem.likelihood, OnGrid) else problem.likelihood
        )
        problem = replace(problem, likelihood=likelihood)
        start = np.where(small.flat, problem.start, small.theta)  # A rate that has vanished may be needed.
        return self._estimates(problem, problem.climb(likelihood, start, problem.free, small.reached))

    def _robust_score(self) -> tuple[Floats, Floats]:
        """The statistic and p-value that allow for clusters, or NaN."""
        results, (study, slot) = np.full((2, len(self.tested)), np.nan), np.nonzero(self.tested)
        terms = pl.DataFrame({"study": study, "slot": slot}).with_columns(label=pl.lit(""))
        null = Departure(self._estimates(self.problem, self._smaller), True)
        table = term_table(terms, self.problem.standard.kept, null)
        results[:, table["study"].to_numpy()] = table["statistic", "p_value"].to_numpy().T
        return results[0], results[1]

    def _score(self, likelihood: PathProfile, studies: Bools) -> Floats:
        """The score statistic, with the variance of the subjects' own scores: the curvature may be nil."""
        problem, data, chosen = self.problem, self.problem.data, np.flatnonzero(studies)
        scores = likelihood.subject_scores(self._smaller.theta[chosen], chosen)
        total, products = (
            np.add.reduceat(scores, data.offsets[:-1]),
            np.zeros(self._smaller.information.shape),
        )
        for slot in range(scores.shape[1]):
            products[:, slot] = np.add.reduceat(
                scores * (scores[:, slot] / data.weight)[:, None], data.offsets[:-1]
            )
        inverse, _ = invert(products, problem.free & studies[:, None], problem.unit)
        return np.einsum("gi,gij,gj->g", total, inverse, total)

    @np.errstate(all="ignore")
    def test(self) -> pl.DataFrame:
        """A row for each study. A likelihood ratio cannot allow for clusters, or for jumps that run away."""
        problem, small, df = self.problem, self._smaller, self.tested.sum(axis=1)
        sound = small.reached & ~small.flat[:, : problem.standard.kept.shape[1]].any(axis=1)
        method, correction = np.full(len(df), 2), np.full(len(df), np.nan)
        if problem.data.cluster is not None:
            statistic, p_value = self._robust_score()
        else:
            large, correction = self.larger.maximum, self._bartlett()
            statistic = np.where(large.reached, np.maximum(2 * (large.loglik - small.loglik), 0.0), np.nan)
            runs = ~large.reached | (large.flat & self.tested).any(axis=1)
            method[:], level = 0, runs & (statistic < 1e-6)
            if isinstance(problem.likelihood, PathProfile) and (scored := runs & sound & ~level).any():
                statistic, method[scored] = (
                    np.where(scored, self._score(problem.likelihood, scored), statistic),
                    1,
                )
            p_value = np.where(level, np.nan, chi_square_tail(statistic / correction, df))
        given = ~np.isnan(p_value)
        few = problem.data.events < _LEAST_EVENTS * problem.standard.kept.sum(axis=1)
        reasons = {_NO_TERM: df == 0, _UNREACHED: ~given & ~sound, _NO_CHANGE: ~given, _FEW_EVENTS: few}
        columns = {
            "study": np.arange(len(df), dtype=np.int32),
            "statistic": np.where(given, statistic, np.nan),
            "df": df,
            "p_value": p_value,
            "method": pl.Series(["likelihood ratio", "score", "robust score"])[method].set(
                pl.Series(~given), None
            ),
            "correction": np.where(given, correction, np.nan),
            "note": problem.notes.fill_null(notes_where(len(df), reasons)),
        }
        return with_nulls(columns)

    def _parts(self) -> Floats:
        """What makes a likelihood ratio too large: 1, the terms, and a free baseline's jumps, weighted."""
        data, likelihood = self.problem.data, self.problem.likelihood
        parts = np.zeros((4, len(data.studies)))
        parts[0], parts[1] = 1.0, self.problem.standard.kept.sum(axis=1)
        if isinstance(likelihood, PathProfile):
            grid, jump = likelihood.grid, likelihood.state[2]
            level, base = np.append(0.0, np.cumsum(np.minimum(jump, 50.0))), grid.offsets[data.strata.of_row]
            if data.intervals.entry is not None:
                base = grid.passed(data.strata.of_row, data.intervals.entry)
            low, high = (np.exp(level[base] - level[end]) for end in grid.spans)
            chance = (low - high * ~grid.certain) * (data.intervals.right < np.inf)
            jumps = np.bincount(data.study_of_stratum[grid.stratum], jump > 0, len(data.studies))
            parts[2:] = [jumps * data.total(chance**power) / data.events for power in (1, 2)]
        return parts / data.events

    def _bartlett(self) -> Floats:
        return 1 + np.array([_ALWAYS, _PER_TERM, _PER_JUMP, _PER_COARSE_JUMP]) @ self._parts()
