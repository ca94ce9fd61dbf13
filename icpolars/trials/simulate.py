"""`simulate`: true event times under proportional hazards, and what the visits see of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Annotated, Any, Literal, get_type_hints

import numpy as np
import polars as pl

from icpolars.core.arguments import Count, Kind, NonNegative, Numbers, Positive, Whole, check_argument
from icpolars.core.errors import InputError
from icpolars.kernels.types import Floats
from icpolars.trials.schedule import Places, Schedule

Distribution = Literal["weibull", "exponential", "lognormal", "loglogistic"]
_BY_NAME = Kind(
    "a dict with names as keys",
    lambda value: isinstance(value, Mapping) and len(value) > 0 and all(isinstance(k, str) for k in value),
)
_SHARE = Kind("a share from 0 to 1", lambda v: isinstance(v, int | float) and 0 <= v <= 1)
_SHARE_BELOW_ONE = Kind("a share from 0 to under 1", lambda v: _SHARE.accepts(v) and v < 1)
_ARMS = MappingProxyType({"control": 1.0, "treatment": 0.7})


def simulate(
    n: Count | Annotated[Mapping[str, int], _BY_NAME] = 100,
    *,
    arms: Annotated[Mapping[str, float], _BY_NAME] = _ARMS,
    dist: Distribution = "weibull",
    median: Positive = 200.0,
    shape: Positive = 1.0,
    strata: Annotated[Mapping[str, float], _BY_NAME] | None = None,
    covariate: Positive | None = None,
    visits: Numbers | Annotated[Mapping[str, float | Sequence[float]], _BY_NAME] = 56.0,
    follow_up: Positive | None = None,
    random_visits: bool = False,
    jitter: NonNegative = 0.0,
    missed: Annotated[float, _SHARE_BELOW_ONE] = 0.0,
    dropout: Annotated[float, _SHARE_BELOW_ONE] = 0.0,
    deaths: Annotated[float, _SHARE] = 0.0,
    start_median: Positive | None = None,
    whole_days: bool = False,
    studies: Count | None = None,
    output: Literal["intervals", "visits"] = "intervals",
    truth: bool = False,
    seed: Whole = 0,
) -> pl.DataFrame:
    """Simulate trials in which the event is seen only at visits.

    Follow-up, for deaths too, ends at a subject's last visit, so censoring says nothing of the event.

    Args:
        n: Subjects in each arm of each study, or a dict with a number for each arm.
        arms: Each arm's name and hazard ratio. The first is the reference level.
        dist: The distribution of event times where the hazard ratio is 1.
        median: Its median.
        shape: Its shape: one over the scale of log time. A Weibull with shape 1 is exponential.
        strata: Each stratum's name and hazard ratio. Subjects fall into them with equal chances.
        covariate: Adds a standard normal column `x`, with this hazard ratio for each unit.
        visits: The time between visits, or a list of their times, or a dict with either for each arm.
        follow_up: When the schedule ends. By default after 12 visits, or at the last listed time.
        random_visits: Visits come as a Poisson process, with `visits` as the mean time between them.
        jitter: Each visit is up to this much early or late, uniformly. One moved to 0 or before is lost.
        missed: The chance that a visit is missed.
        dropout: The chance of leaving by `follow_up`, at a constant rate.
        deaths: The share of events that are deaths, whose time is seen exactly.
        start_median: Adds a start event, such as a response, at an exponential time with this median.
            `dist` and the hazard ratios then describe the time from the start event to the event.
        whole_days: Round visits to whole numbers, and deaths up to them.
        studies: How many independent studies. Asking for more leaves the earlier ones as they were.
        output: `"intervals"`, a row for each subject, or `"visits"`, a row for each assessment.
        truth: Adds `true_time`, and `true_start` if there is a start event. Both count from time 0.
        seed: The same seed gives the same subjects, whatever the schedule and the output.

    Returns:
        `study`, `subject`, `arm`, `stratum` and `x`, where they apply. Then `left`, `right`, `start_left`
        and `start_right`; or for visits `time`, `event`, `start_event` and `death`, from a clear visit at
        time 0 to the first that sees the event.

    Example:
        >>> trial = ic.simulate(150, arms={"placebo": 1, "drug": 0.6}, visits=42, jitter=7, missed=0.1)
        >>> trial.height, trial.columns
        (300, ['subject', 'arm', 'left', 'right'])
    """
    given = dict(locals())
    for name, hint in get_type_hints(simulate, include_extras=True).items():
        if name != "return":
            check_argument(name, given[name], hint)
    if dist == "exponential" and shape != 1:
        raise InputError("The exponential distribution has no `shape`. Leave it out, or use dist='weibull'.")
    sizes = _for_each(arms, "n", n, Count)
    plans = [np.asarray(plan, float) for plan in _for_each(arms, "visits", visits, Numbers)]
    schedule = Schedule(plans, follow_up, random_visits, jitter, missed, dropout, whole_days)
    schedule.refuse_too_many([int(size) * int(studies or 1) for size in sizes])

    # A stream for each purpose, so that one option does not change the draws of another.
    timing, stratifying, measuring, starting, dying, visiting = np.random.default_rng(seed).spawn(6)
    arm = np.tile(np.repeat(np.arange(len(arms)), sizes), studies or 1)
    count = len(arm)
    subjects = pl.DataFrame({"subject": np.arange(1, count + 1), "arm": _labels(arms, arm)})
    risk = np.array(_for_each(arms, "arms", arms, Positive), float)[arm]
    if studies is not None:
        subjects.insert_column(0, pl.Series("study", np.arange(count) // sum(sizes) + 1))
    if strata is not None:
        stratum = (stratifying.random(count) * len(strata)).astype(np.intp)
        subjects = subjects.with_columns(stratum=_labels(strata, stratum))
        risk *= np.array(_for_each(strata, "strata", strata, Positive), float)[stratum]
    with np.errstate(over="ignore", divide="ignore"):
        if covariate is not None:
            x = measuring.normal(size=count)
            subjects = subjects.with_columns(x=x)
            risk *= covariate**x
        time = median * _time_over_median(dist, timing.exponential(size=count) / risk) ** (1 / shape)
    true = {"true_time": np.maximum(time, np.finfo(float).tiny)}
    if start_median is not None:
        start = starting.exponential(start_median / np.log(2), count)
        true = {"true_time": start + time, "true_start": start}

    subject, visit = schedule.attended(arm, visiting)
    seen = _Seen(true["true_time"], dying.random(count) < deaths, subject, visit, whole_days)
    extra = pl.DataFrame(true if truth else {})
    if output == "intervals":
        return subjects.hstack(seen.intervals(true.get("true_start"))).hstack(extra)
    subject, table = seen.visits(true.get("true_start"), with_deaths=deaths > 0)
    return subjects[subject].hstack(table).hstack(extra[subject] if truth else [])


def _for_each(names: Mapping[str, Any], argument: str, value: Any, hint: Any) -> list[Any]:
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


def _time_over_median(dist: Distribution, cumulative_hazard: Floats) -> Floats:
    """The inverse of the cumulative hazard, for a median and a shape of 1."""
    if dist == "lognormal":
        from scipy.special import ndtri_exp

        return np.exp(-ndtri_exp(-cumulative_hazard))
    return np.expm1(cumulative_hazard) if dist == "loglogistic" else cumulative_hazard / np.log(2)


class _Seen:
    """What the visits see: they stop at a death, or at the first one after any other event."""

    def __init__(
        self, time: Floats, fatal: np.ndarray, subject: Places, visit: Floats, whole_days: bool
    ) -> None:
        self._time = time
        self._left, self._right = _bracket(time, subject, visit)
        self._died = fatal & (self._right < np.inf)
        self._death = np.where(self._died, np.ceil(time) if whole_days else time, np.nan)
        made = visit <= np.where(self._died, self._left, self._right)[subject]
        self._subject, self._visit = subject[made], visit[made]

    def intervals(self, start: Floats | None) -> pl.DataFrame:
        ends = {
            "left": np.where(self._died, self._death, self._left),
            "right": np.where(self._died, self._death, self._right),
        }
        if start is not None:
            ends["start_left"], ends["start_right"] = _bracket(start, self._subject, self._visit)
        return pl.DataFrame(ends)

    def visits(self, start: Floats | None, *, with_deaths: bool) -> tuple[Places, pl.DataFrame]:
        """The subject of each visit, and its columns, sorted by subject and time."""
        count = len(self._time)
        everyone = pl.DataFrame({"subject": np.arange(count), "time": np.zeros(count)})
        later = pl.DataFrame({"subject": self._subject, "time": self._visit})
        ordered = pl.concat([everyone, later]).sort("subject", "time")
        subject, time = ordered["subject"].to_numpy(), ordered["time"].to_numpy()
        columns = {"time": time, "event": time >= self._time[subject]}
        if start is not None:
            columns["start_event"] = time >= start[subject]
        if with_deaths:
            columns["death"] = self._death[subject]
        return subject, pl.DataFrame(columns, nan_to_null=True)


def _bracket(time: Floats, subject: Places, visit: Floats) -> tuple[Floats, Floats]:
    """Each subject's last visit before `time`, or 0, and first visit from then on, or inf."""
    left, right = np.zeros(len(time)), np.full(len(time), np.inf)
    clear = visit < time[subject]
    np.maximum.at(left, subject, np.where(clear, visit, 0.0))
    np.minimum.at(right, subject, np.where(clear, np.inf, visit))
    return left, right
