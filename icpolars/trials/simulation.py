"""A simulated trial: its subjects, their true times under proportional hazards, and its cut-off."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from icpolars.core.arguments import Count, Numbers, Positive, check_argument
from icpolars.core.errors import InputError, warn
from icpolars.kernels.types import Floats
from icpolars.trials.follow_up import Course, Seen
from icpolars.trials.schedule import Places, Schedule

MOST_VISITS = 200_000_000


class Simulation:
    """All of `simulate`'s arguments, checked against each other.

    Attributes:
        given: The arguments.
        sizes: The subjects in each arm.
        ratios: Each arm's hazard ratio.
        schedule: The visits.
    """

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.given, arms, strata = given, given["arms"], given["strata"]
        if given["dist"] == "exponential" and given["shape"] != 1:
            raise InputError(
                "The exponential distribution has no `shape`. Leave it out, or use dist='weibull'."
            )
        self.sizes = [int(size) for size in for_each(arms, "n", given["n"], Count)]
        self.ratios = np.array(for_each(arms, "arms", arms, Positive), float)
        self._strata = np.array(
            [1.0] if strata is None else for_each(strata, "strata", strata, Positive), float
        )
        self._after = for_each(arms, "after_progression", given["after_progression"], Positive)
        if (given["events"] or 0) > sum(self.sizes):
            raise InputError(
                f"`events` is {given['events']:,}, but the trial has {sum(self.sizes):,} subjects."
            )
        plans = [np.asarray(plan, float) for plan in for_each(arms, "visits", given["visits"], Numbers)]
        straying = (given[name] for name in ("random_visits", "jitter", "missed", "dropout", "whole_days"))
        self.schedule = Schedule(plans, given["follow_up"] or self._until_cut(plans), *straying)

    def _until_cut(self, plans: list[Floats]) -> float | None:
        """An end for a schedule that the cut-off is to stop. For `events`, one that is safely far off."""
        given, longest = self.given, max(float(plan.max()) for plan in plans)
        if all(plan.ndim for plan in plans) or not (given["cutoff"] or given["events"]):
            return None
        if given["cutoff"]:
            return max(given["cutoff"], longest)
        if given["dropout"]:
            raise InputError(
                "`dropout` is the chance of leaving by `follow_up`, so with `events` give that too."
            )
        survival = max(0.8 * (1 - given["events"] / sum(self.sizes)) ** 2, 1e-4)
        least = self.ratios.min() * self._strata.min() * np.exp(-abs(np.log(given["covariate"] or 1)))
        waiting = (
            (given["accrual"] or 0) + 3 * (given["start_median"] or 0) + 2 * longest / (1 - given["missed"])
        )
        return float(self._time_at(np.array(-np.log(survival) / least))) + waiting

    @np.errstate(over="ignore", divide="ignore")
    def _time_at(self, cumulative_hazard: Floats) -> Floats:
        """The inverse of the baseline's cumulative hazard."""
        if self.given["dist"] == "lognormal":
            from scipy.special import ndtri_exp

            time = np.exp(-ndtri_exp(-cumulative_hazard))
        elif self.given["dist"] == "loglogistic":
            time = np.expm1(cumulative_hazard)
        else:
            time = cumulative_hazard / np.log(2)
        return self.given["median"] * time ** (1 / self.given["shape"])

    def draw(self, studies: int | None, seed: int) -> tuple[pl.DataFrame, int]:
        """The table, and how many studies ran out of follow-up before they had their `events`."""
        given, size = self.given, sum(self.sizes)
        if (total := self.schedule.count(self.sizes) * int(studies or 1)) > MOST_VISITS:
            raise InputError(
                f"That is {total:.3g} visits, and one call makes at most {MOST_VISITS:,}. "
                "Simulate fewer `studies` at a time, each batch with its own `seed`."
            )
        # A stream for each purpose, so that one option does not change the draws of another.
        timing, stratifying, measuring, starting, dying, visiting, surviving, enrolling = (
            np.random.default_rng(seed).spawn(8)
        )
        arm = np.tile(np.repeat(np.arange(len(self.sizes)), self.sizes), studies or 1)
        count, risk = len(arm), self.ratios[arm]
        labels: dict[str, Any] = {} if studies is None else {"study": np.arange(count) // size + 1}
        labels |= {"subject": np.arange(1, count + 1), "arm": _labels(given["arms"], arm)}
        if given["strata"] is not None:
            stratum = (stratifying.random(count) * len(self._strata)).astype(np.intp)
            labels["stratum"] = _labels(given["strata"], stratum)
            risk *= self._strata[stratum]
        with np.errstate(over="ignore", divide="ignore"):
            if given["covariate"] is not None:
                labels["x"] = measuring.normal(size=count)
                risk *= given["covariate"] ** labels["x"]
            time = self._time_at(timing.exponential(size=count) / risk)
        true = {"true_time": np.maximum(time, np.finfo(float).tiny)}
        if given["start_median"] is not None:
            start = starting.exponential(given["start_median"] / np.log(2), count)
            true = {"true_time": start + time, "true_start": start}
        fatal = dying.random(count) < given["deaths"]
        if given["after_progression"] is not None:
            after = surviving.exponential(np.array(self._after)[arm] / np.log(2))
            true["true_death"] = true["true_time"] + np.where(fatal, 0.0, after)
        course = Course(true["true_time"], fatal, true.get("true_start"), true.get("true_death"))
        attendance = self.schedule.attended(arm, visiting, listed=given["output"] == "visits")

        enrolled, until, short = np.zeros(count), np.full(count, np.inf), 0
        if given["accrual"] is not None:
            enrolled = enrolling.uniform(0, given["accrual"], count)
            labels["enrolled"] = enrolled = np.floor(enrolled) if given["whole_days"] else enrolled
        if given["cutoff"] or given["events"]:
            labels["cutoff"], until = self._cut(
                enrolled, Seen(course, attendance, self.schedule, until).known_at
            )
            short = int(np.isinf(labels["cutoff"][::size]).sum())

        seen = Seen(course, attendance, self.schedule, until)
        subjects, truth = pl.DataFrame(labels), pl.DataFrame(true).get_columns() if given["truth"] else []
        if given["output"] == "intervals":
            return subjects.hstack(seen.intervals()).hstack(truth).filter(until >= 0), short
        subject, visits = seen.visits(with_deaths=given["deaths"] > 0)
        table = subjects[subject].hstack(visits).hstack([column[subject] for column in truth])
        return table.filter(until[subject] >= 0), short

    def _cut(self, enrolled: Floats, known_at: Floats) -> tuple[Floats, Floats]:
        """Each subject's cut-off on the trial's clock, and on their own."""
        size, known = sum(self.sizes), enrolled + known_at
        cutoff = np.full(len(known), float(self.given["cutoff"] or np.inf))
        if events := self.given["events"]:
            reached = np.partition(known.reshape(-1, size), events - 1, axis=1)[:, events - 1]
            cutoff = np.minimum(cutoff, reached.repeat(size))
        # Rounding must not put the event that sets the cut-off beyond it.
        return cutoff, np.where(known == cutoff, known_at, cutoff - enrolled)

    def warn_if_short(self, short: int, studies: int) -> None:
        if short:
            warn(
                f"In {short:,} of {studies:,} simulated trials follow-up ended with fewer than "
                f"{self.given['events']:,} events, so their data were not cut. Raise `n` or `follow_up`."
            )


def for_each(names: Mapping[str, Any], argument: str, value: Any, hint: Any) -> list[Any]:
    """One checked value for each name, from a dict or from a value that holds for all."""
    if not isinstance(value, Mapping):
        return [value] * len(names)
    if value.keys() != names.keys():
        raise InputError(f"`{argument}` names {list(value)}, but the `arms` are {list(names)}.")
    for name in names:
        check_argument(f"{argument}[{name!r}]", value[name], hint)
    return [value[name] for name in names]


def _labels(names: Mapping[str, Any], place: Places) -> pl.Series:
    return pl.Series(list(names), dtype=pl.Enum(list(names))).gather(place)
