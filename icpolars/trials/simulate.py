"""`simulate`: the arguments that describe a simulated trial."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from inspect import signature
from types import MappingProxyType
from typing import Annotated, Any, Literal, get_type_hints

import polars as pl

from icpolars.core.arguments import Count, Kind, NonNegative, Numbers, Positive, Whole, check_argument
from icpolars.core.errors import CallError, suggest
from icpolars.trials.simulation import Simulation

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
    after_progression: Positive | Annotated[Mapping[str, float], _BY_NAME] | None = None,
    start_median: Positive | None = None,
    accrual: Positive | None = None,
    cutoff: Positive | None = None,
    events: Count | None = None,
    whole_days: bool = False,
    studies: Count | None = None,
    output: Literal["intervals", "visits"] = "intervals",
    truth: bool = False,
    seed: Whole = 0,
) -> pl.DataFrame:
    """Simulate trials in which the event is seen only at visits.

    Censoring says nothing of the event: but for `after_progression`, even deaths are seen only up to the last
    visit that a subject was due to make.

    Args:
        n: Subjects in each arm of each study, or a dict with a number for each arm.
        arms: Each arm's name and hazard ratio. The first is the reference level.
        dist: The distribution of event times where the hazard ratio is 1.
        median: Its median.
        shape: Its shape: one over the scale of log time. A Weibull with shape 1 is exponential.
        strata: Each stratum's name and hazard ratio. Subjects fall into them with equal chances.
        covariate: Adds a standard normal column `x`, with this hazard ratio for each unit.
        visits: The time between visits, or a list of their times, or a dict with either for each arm.
        follow_up: When the schedule ends. By default at the last listed time; or else at the cut-off, or
            without one after 12 visits.
        random_visits: Visits come as a Poisson process, with `visits` as the mean time between them.
        jitter: Each visit is up to this much early or late, uniformly. One moved to 0 or before is lost.
        missed: The chance that a visit is missed.
        dropout: The chance of leaving by `follow_up`, at a constant rate.
        deaths: The share of events that are deaths, whose time is seen exactly.
        after_progression: The median survival after an event that is no death, or a dict with one for each
            arm. The event is then a progression, which a death can hide, and deaths are traced to the end.
        start_median: Adds a start event, such as a response, at an exponential time with this median.
            `dist` and the hazard ratios then describe the time from the start event to the event.
        accrual: Subjects enrol at uniform times up to this, counted from the start of the trial.
        cutoff: The data are cut at this time from the start of the trial. Anyone yet to enrol is left out.
        events: They are cut when so many events have been seen, or at `cutoff` if that comes first.
        whole_days: Round visits to whole numbers, and deaths up to them.
        studies: How many independent studies. Asking for more leaves the earlier ones as they were.
        output: `"intervals"`, a row for each subject, or `"visits"`, a row for each assessment.
        truth: Adds `true_time` (of the first event), and `true_start` and `true_death` where they apply.
        seed: The same seed gives the same subjects, whatever the schedule and the output.

    Returns:
        `study`, `subject`, `arm`, `stratum`, `x`, `enrolled` and `cutoff`, where they apply. The last two
        count from the start of the trial, and all other times from the subject's enrolment. Then `left`,
        `right`, `start_left`, `start_right`, and with `after_progression` `exit` and `dead`. Or for visits,
        from a clear one at time 0 to the first that sees the event: `time`, `event`, `start_event`, `death`
        and `last_alive`.

    Example:
        >>> trial = ic.simulate(150, arms={"placebo": 1, "drug": 0.6}, visits=42, jitter=7, missed=0.1)
        >>> trial.height, trial.columns
        (300, ['subject', 'arm', 'left', 'right'])
    """
    simulation = plan_simulation(**locals())
    trials, short = simulation.draw(studies, seed)
    simulation.warn_if_short(short, studies or 1)
    return trials


def plan_simulation(**arguments: Any) -> Simulation:
    """Check some of `simulate`'s arguments, and fill in the rest."""
    hints = get_type_hints(simulate, include_extras=True)
    defaults = {name: parameter.default for name, parameter in signature(simulate).parameters.items()}
    for name, value in arguments.items():
        if name not in defaults:
            raise CallError(f"There is no argument `{name}`.{suggest(name, defaults)}")
        check_argument(name, value, hints[name])
    return Simulation(defaults | arguments)
