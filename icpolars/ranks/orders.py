"""The marginal likelihood of ranks: the chance of all the orders of events that the intervals allow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from icpolars.core.arrays import frozen, offsets_from, part_of_each
from icpolars.core.errors import InputError
from icpolars.core.threads import run_tasks
from icpolars.intervals.spans import Spans
from icpolars.kernels.ranks.marginal import Classes, rank_likelihoods
from icpolars.kernels.ranks.odds_orders import Rule
from icpolars.kernels.types import Bools, Floats, Ints, Longs

SWEEPS, LEAST_SWEEPS, BATCHES = 2_000, 100, 20
_MOST_STATES = 2**13
_STATES_FOR_A_CLASS = 8  # So that right-censored data with few ties are summed exactly, however many.
_MOST_INTEGRATED = 60
_MOST_WORK = _MOST_STATES * 12**2  # The integral for odds needs more nodes as the subjects grow.
_MOST_SUBJECTS = 10**7
_MOST_STEPS = 1e12
_MOST_VALUES = 10**8
_NODES = 8


@dataclass(frozen=True)
class Sampler:
    """The length and the seed of the chain, for the strata that are too large to be summed exactly."""

    sweeps: int
    seed: int

    @classmethod
    def of(cls, sweeps: int | None, seed: int) -> Sampler:
        if sweeps is not None and sweeps < LEAST_SWEEPS:
            raise InputError(f"`sweeps` must be {LEAST_SWEEPS} or more, to show the Monte Carlo error.")
        return cls(int(sweeps or SWEEPS), int(seed))


@dataclass(frozen=True)
class Moments:
    """The likelihood of some tasks. What follows `loglik` has a value for each batch of sweeps.

    Attributes:
        loglik: For each task; NaN where it is sampled.
        gradients: By task, batch and term.
        informations: By task, batch and two terms.
        scores: By batch and class, the mean rank score. Only without terms.
    """

    loglik: Floats
    gradients: Floats
    informations: Floats
    scores: Floats


@dataclass(frozen=True)
class Ordered:
    """Classes of equal rows in some strata, under proportional hazards or `odds`."""

    classes: Classes
    odds: bool

    @classmethod
    def of(cls, spans: Spans, span: Ints | Longs, count: Floats, z: Floats, odds: bool) -> Ordered:
        """`span` is each class's place in `spans`, ascending."""
        offsets, first, last = np.searchsorted(span, spans.offsets), spans.first[span], spans.last[span]
        states = _count_states(offsets, first, last, count)
        exact = states <= _MOST_STATES + _STATES_FOR_A_CLASS * np.diff(offsets)
        if odds and z.shape[1]:
            subjects = np.add.reduceat(count, offsets[:-1])
            exact &= ((subjects <= _MOST_INTEGRATED) & (states * subjects**2 <= _MOST_WORK)) | (states == 0)
        states = np.where(exact, states, -1).astype(np.int64)
        arrays: list[Any] = [offsets, first, last, count, z, states]
        return cls(Classes._make(map(frozen, arrays)), odds)

    @property
    def sampled(self) -> Bools:
        """For each stratum."""
        return self.classes.states < 0

    @cached_property
    def _timed(self) -> Floats:
        """For each stratum, the subjects who get a latent time."""
        offsets, first, last, count, *_ = self.classes
        precedes = last < np.repeat(first[offsets[1:] - 1], np.diff(offsets))
        return np.where(self.sampled, np.add.reduceat(count * precedes, offsets[:-1]), 0.0)

    def steps(self, sweeps: int) -> Floats:
        """For each stratum, the work of one evaluation."""
        terms, sizes = self.classes.z.shape[1], np.diff(self.classes.offsets)
        by_sweep = self._timed + sizes * (1 + terms / 16) + terms**2 / 16
        exact = self.classes.states * (1 + 2 * terms) * (32 if self.odds and terms else 1)
        return np.where(self.sampled, by_sweep * float(sweeps), exact)

    def check_size(self, sampler: Sampler, first_stratum: Longs, evaluations: int = 1) -> None:
        if (subjects := self._timed.max()) > _MOST_SUBJECTS:
            raise InputError(
                f"The likelihood of ranks draws a time for each event, and takes at most {_MOST_SUBJECTS:,} "
                f"in a stratum, not {subjects:,.0f}. With so many it agrees with the default: use that."
            )
        steps = evaluations * np.add.reduceat(self.steps(sampler.sweeps), first_stratum[:-1]).max()
        if steps > _MOST_STEPS:
            raise InputError(
                f"The likelihood of ranks of these data would take {steps:.1g} steps, and one analysis takes "
                f"at most {_MOST_STEPS:.0g}. Lower `sweeps`."
            )

    def moments(self, strata: Longs, theta: Floats, sampler: Sampler) -> Moments:
        """A task has a row of `strata`, its first and its end, and a row of coefficients."""
        (tasks, terms), count = theta.shape, self.classes.size
        check_values(BATCHES * (tasks * terms**2 if terms else len(count)))
        results = (
            np.zeros(tasks),
            np.zeros((tasks, BATCHES, terms)),
            np.zeros((tasks, BATCHES, terms, terms)),
            np.zeros((0 if terms else BATCHES, len(count))),
        )
        spent = np.append(0.0, np.cumsum(self.steps(sampler.sweeps)))
        costs = spent[strata[:, 1]] - spent[strata[:, 0]] + 1
        arguments = frozen(strata), frozen(theta), self.classes, self.odds, sampler.sweeps, sampler.seed
        run_tasks(rank_likelihoods, costs, *arguments, _rule(), *results, label="Summing over orders")
        return Moments(*results[:3], results[3] / count)


def check_values(values: int) -> None:
    if values > _MOST_VALUES:
        raise InputError(
            f"The likelihood of ranks would keep {values:,} numbers for these rows and terms or groups, and "
            f"one call keeps at most {_MOST_VALUES:,}. Take fewer of them, or fewer studies at a time."
        )


def rank_scores(spans: Spans, wilcoxon: bool, sampler: Sampler) -> tuple[Floats, Bools]:
    """Each span's score in each batch of sweeps, and which strata were sampled. No label is seen."""
    count, strata = len(spans.first), np.arange(len(spans.offsets))
    ordered = Ordered.of(spans, np.arange(count), spans.weight, np.zeros((count, 0)), wilcoxon)
    ordered.check_size(sampler, strata)
    tasks = np.column_stack([strata[:-1], strata[1:]])
    return ordered.moments(tasks, np.zeros((len(tasks), 0)), sampler).scores, ordered.sampled


def _count_states(offsets: Longs, first: Ints, last: Ints, count: Floats) -> Floats:
    """For each stratum, the states that `allowed_orders` would make. Very many are counted as fewer."""
    stages = first[offsets[1:] - 1].astype(np.int64)
    starts, stratum = offsets_from(stages + 1), part_of_each(offsets)
    # Whole numbers, so that the running sum carries no rounding from one stratum to the next.
    unit, base = 2.0**-36, starts[stratum]
    bits = np.where(last < stages[stratum], np.rint(np.log2(count + 1) / unit), 0).astype(np.int64)
    changes = np.zeros(starts[-1] + 1, np.int64)
    np.add.at(changes, base + first, bits)
    np.subtract.at(changes, base + last + 1, bits)
    sizes = np.rint(np.exp2(np.minimum(np.cumsum(changes[:-1]) * unit, 40.0)))
    return np.add.reduceat(sizes, starts[:-1]) - 1


@cache
def _rule() -> Rule:
    from numpy.polynomial import legendre

    nodes, weights = legendre.leggauss(_NODES)
    lagrange = np.linalg.inv(legendre.legvander(nodes, _NODES - 1))
    before = legendre.legval(nodes, legendre.legint(lagrange, lbnd=-1)).T
    return (nodes + 1) / 2, weights / 2, np.ascontiguousarray(before / weights)
