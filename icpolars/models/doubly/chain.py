"""Run every study's stochastic EM until its running mean is steady."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.core.progress import Progress, showing_progress
from icpolars.core.threads import run_tasks
from icpolars.kernels.doubly.chain import advance_chains
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.doubly.ends import random_keys
from icpolars.models.doubly.sieve import Sieve
from icpolars.models.doubly.variance import inverse_of, with_covariance
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.fitting.tables import at_terms, diagonal, note_terms, with_nulls

ROUND = 5  # Iterations between looks at the stopping rule. The first round is left out of the mean.
LEAST_ITERATIONS = 20
_MOST_DRAWS, _MOST_SUBJECTS = 100_000_000, 5_000_000
_COLLAPSE = 100.0  # Growth in a variance that only an estimate on its way to infinity shows.
_UNBOUNDED = (
    "No finite estimate for {}: a level has too few events, or a term separates short durations from long. "
    "Merge levels, or leave the term out."
)
_UNSTEADY = "The running mean had not settled by `max_iter`: raise `max_iter`, `imputations` or `tol`."


@dataclass(frozen=True)
class Settings:
    """The arguments of `doubly_cox` that steer the chain."""

    imputations: int = 100
    tol: float = 0.02
    max_iter: int = 1_000
    seed: int = 0


@dataclass(frozen=True)
class Chains:
    """Where the chains ended, on the scale of the standardised design.

    Attributes:
        estimates: The running means, with Louis's covariance.
        mc_error: For each study and coefficient, the Monte Carlo standard error.
        imputations: For each study, how many were made in a step; 0 if nothing was unknown.
        rounds: For each round, the studies that took part and their coefficients after each iteration.
    """

    estimates: Estimates
    mc_error: Floats
    imputations: Longs
    rounds: list[tuple[Longs, Floats]]


class Sampler:
    """Takes the steps of the chains. Making one refuses too much work before any is done."""

    def __init__(self, sieve: Sieve, settings: Settings) -> None:
        self.sieve, self.settings = sieve, settings
        self.is_random: Bools = sieve.total(np.where(sieve.observed, 0.0, 1.0)) > 0
        copies = np.where(sieve.observed, 1.0, sieve.weight)
        self._imputations = np.where(self.is_random, settings.imputations, 1).astype(np.int64)
        subjects = sieve.total(copies)
        self.draws = subjects * self._imputations
        if self.draws.max() > _MOST_DRAWS or (subjects * self.is_random).max() > _MOST_SUBJECTS:
            raise InputError(
                f"The stochastic EM would draw for {subjects.max():,.0f} subjects in one study. Its limits "
                f"are {_MOST_SUBJECTS:,}, and {_MOST_DRAWS:,} for the subjects times `imputations`. "
                "Lower `imputations`, or use `doubly_aft`, which takes any `freq`."
            )
        self._copies = copies.astype(np.int64)
        self._keys = random_keys(settings.seed, sieve.offsets, sieve.ends, sieve.weight)

    def advance(self, studies: Longs, theta: Floats, done: int, steps: int) -> tuple[Floats, Floats]:
        """Each study's path from its row of `theta`, and the partial likelihood's information on the way."""
        count, width = len(studies), self.sieve.z.shape[1]
        path = np.zeros((count, steps + 1, theta.shape[1]))
        path[:, 0], information = theta, np.zeros((count, steps, width, width))
        arguments = self.sieve.studies, studies, self._copies, self._imputations, self._keys, done
        with showing_progress(False):
            run_tasks(advance_chains, self.draws[studies] * steps, *arguments, path, information, label="")
        return path, information


class _RunningMeans:
    """The means of the iterations so far, and how far each coefficient's is from its limit.

    A step covers only part of the way to the fixed point, and `leap` scales it up to the whole way. Where
    the leaps land is independent from one to the next, so their spread gives the Monte Carlo error; and
    their mean, less the running mean, is how far that has still to drift.
    """

    def __init__(self, origin: Floats, leap: Floats) -> None:
        count, width, _ = leap.shape
        self._origin, self._leap = origin[:, :width], leap.transpose(0, 2, 1)
        self._landed, self._squares = np.zeros((2, count, width))
        self.theta, self.information = origin.copy(), np.zeros((count, width, width))
        self.mc_error, self.drift = np.zeros((2, count, width))

    def add(self, on: Longs, path: Floats, information: Floats, used: int) -> None:
        """Take in a round, which brings the iterations that count to `used`."""
        width, share = self._origin.shape[1], information.shape[1] / used
        self.theta[on] += share * (path[:, 1:].mean(axis=1) - self.theta[on])
        self.information[on] += share * (information.mean(axis=1) - self.information[on])
        landed = path[:, :-1, :width] - self._origin[on, None] + np.diff(path, axis=1) @ self._leap[on]
        self._landed[on] += landed.sum(axis=1)
        self._squares[on] += (landed**2).sum(axis=1)
        mean = self._landed[on] / used
        self.mc_error[on] = np.sqrt(np.maximum(self._squares[on] / used - mean**2, 0) / (used - 1))
        self.drift[on] = np.abs(self._origin[on] + mean - self.theta[on, :width])


@np.errstate(all="ignore")
def run_chains(sampler: Sampler, first: Estimates) -> Chains:
    """Start from `first`, the maximum of the sieve's likelihood, whose covariance is Louis's."""
    sieve, settings, problem = sampler.sieve, sampler.settings, first.problem
    theta = first.maximum.theta.copy()
    kept, active = problem.standard.kept, first.converged.copy()
    count, width = kept.shape
    complete = np.zeros(first.covariance.shape)
    complete[active] = sieve.louis(theta[active], np.flatnonzero(active))[3]
    louis = first.covariance[:, :width, :width]
    if_complete = inverse_of(complete, problem.free)[:, :width, :width]
    means = _RunningMeans(theta.copy(), first.covariance[:, :width] @ complete)

    unbounded = sieve.rests_on_pseudo_events(first) & (active & sampler.is_random)[:, None]
    active &= ~unbounded.any(axis=1)
    iterations, excess, rounds, done = np.zeros(count, np.int64), np.full(count, np.inf), [], 0
    with Progress(sampler.draws.sum(), "Stochastic EM") as progress:
        while len(on := np.flatnonzero(active)):
            path, information = sampler.advance(on, theta[on], done, min(ROUND, settings.max_iter - done))
            done += information.shape[1]
            theta[on], iterations[on] = path[:, -1], done
            rounds.append((on, path[:, 1:, :width]))
            variance = diagonal(inverse_of(information[:, -1], kept[on]))
            unbounded[on] = kept[on] & ~(variance < _COLLAPSE * diagonal(if_complete[on]))
            if done > ROUND:
                means.add(on, path, information, done - ROUND)
                exact = ~sampler.is_random[on]  # Then the steps are Newton's, and the last is the answer.
                means.theta[on[exact]], means.information[on[exact]] = path[exact, -1], information[exact, -1]
                means.drift[on[exact]] = 1e6 * np.abs(path[exact, -1] - path[exact, -2])[:, :width]
                means.mc_error[on[exact]] = 0.0
                error = np.maximum(means.mc_error, means.drift)[on] / np.sqrt(diagonal(louis[on]))
                excess[on] = np.where(kept[on], error, 0.0).max(axis=1, initial=0.0) / settings.tol
            active &= (excess > 1) | (done < LEAST_ITERATIONS)
            active &= ~unbounded.any(axis=1) & (done < settings.max_iter)
            needed = np.clip(done * excess**2 if done > ROUND else 0, LEAST_ITERATIONS, settings.max_iter)
            progress.reach(float(sampler.draws @ np.where(active, done / needed, 1.0)))

    solved = (excess <= 1) & ~unbounded.any(axis=1)
    notes = problem.notes.fill_null(note_terms(problem.data.design.terms, unbounded, _UNBOUNDED))
    notes = notes.fill_null(notes_where(count, {_UNSTEADY: first.converged & ~solved}))
    maximum = replace(first.maximum, theta=means.theta, iterations=iterations)
    estimates = replace(first, problem=replace(problem, notes=notes), maximum=maximum, solved=solved)
    covariance = inverse_of(means.information, kept) + (louis - if_complete)
    imputations = settings.imputations * sampler.is_random
    return Chains(with_covariance(estimates, covariance), means.mc_error, imputations, rounds)


@np.errstate(all="ignore")
def trace_table(chains: Chains) -> pl.DataFrame:
    """`study`, `term`, `iteration`, `estimate` and `running_mean`, in the user's units."""
    standard, terms = chains.estimates.problem.standard, chains.estimates.problem.data.design.terms
    terms = terms.filter(pl.Series(at_terms(terms, standard.kept)))
    parts = []
    for turn, (studies, path) in enumerate(chains.rounds or [(np.empty(0, np.int64), np.empty((0, 0, 0)))]):
        place, step, slot = np.indices(path.shape).reshape(3, -1)
        values = path.ravel() / standard.scale[studies[place], slot]
        columns = {"slot": slot, "iteration": turn * ROUND + 1 + step, "estimate": values}
        parts.append(with_nulls({"study": studies[place].astype(np.int32), **columns}))
    used = pl.col("iteration") - ROUND
    mean = pl.when(used > 0).then("estimate").cum_sum().over("study", "slot") / used
    table = pl.concat(parts).join(terms, on=["study", "slot"]).sort("study", "slot", "iteration")
    return table.select("study", "term", "iteration", "estimate", running_mean=mean)
