"""Covariates that change with time, and the test of proportional hazards."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import log
from typing import Any

import numpy as np
import polars as pl

from calibration.designs import ALL, some
from calibration.grid import coverage, judged, size, with_notes
from calibration.trials import Design

_ROWS = {"subject": "id", "start": "start", "stop": "stop"}
_SWITCH, _DAYS = 150.0, (63, 200, 336)


def judge_test(model: str, design: Design, trials: int, **options: Any) -> Iterator[pl.DataFrame]:
    fit = getattr(design.draw(trials).ic, model)(design.formula, **design.roles, **options)
    tests = fit.test_proportional()
    yield size(tests.filter(term="arm"), "log time")
    if design.noise:
        yield size(tests.filter(term="all terms"), "log time, all terms")
    elif design.n <= 40:
        yield size(fit.test_proportional("linear").filter(term="arm"), "linear time")


_TESTED = some(
    "200 subjects", "40 subjects", "rising hazard", "falling hazard", "rare events", "exact deaths",
    "one inspection", "unequal visits", "visits at random", "yearly visits", "an early look", "four strata",
    "20 clusters", "late entry",
) | {"three covariates": Design(n=80, noise=2)}  # fmt: skip
_EXACT = {
    name: replace(_TESTED[name], exact=1.0) for name in ("40 subjects", "20 clusters", "three covariates")
}
_ABOUT = "The hazards are proportional, with the design's ratio."
judged("test_proportional, cox", _TESTED, quick=["40 subjects"], about=_ABOUT)(partial(judge_test, "cox"))
judged("test_proportional, piecewise", _TESTED, about=_ABOUT)(partial(judge_test, "piecewise"))
judged("test_proportional, partial", _EXACT, about=_ABOUT)(partial(judge_test, "cox", likelihood="partial"))


@dataclass(frozen=True)
class Switching:
    """A trial in which each subject may start a second treatment, which multiplies the hazard by `ratio`.

    Attributes:
        trial: The visits, and the hazard before any switch.
        ratio: The hazard ratio of the second treatment.
        every: If not 0, it is started only on the multiples of this many days, as at planned visits.
        effort: The share of the usual number of trials that this design gets.
    """

    trial: Design
    ratio: float = 2.0
    every: float = 0.0
    effort: float = 1.0

    def hazard(self, time: Any, switch: Any) -> Any:
        """The control arm's cumulative hazard."""
        before, whole = (-np.log(self.trial.survival(end)) for end in (np.minimum(time, switch), time))
        return before + self.ratio * (whole - before)

    def draw(self, trials: int) -> pl.DataFrame:
        trial, rng = self.trial, np.random.default_rng(0)
        study, subject = np.divmod(np.arange(trials * trial.n), trial.n)
        arm, switch = subject % 2, np.ceil(rng.exponential(250.0, len(study)))
        switch = np.ceil(switch / self.every) * self.every if self.every else switch
        goal, before = rng.exponential(size=len(study)) / trial.ratio**arm, self.hazard(switch, np.inf)
        level = np.where(goal < before, goal, before + (goal - before) / self.ratio)
        time = trial.median * (level / log(2)) ** (1 / trial.shape)
        left, right = trial.observe(rng, time, arm, np.zeros(len(study)))
        rows = pl.DataFrame({"study": study, "id": subject, "arm": arm, "left": left, "right": right})
        return pl.concat(
            rows.with_columns(switched=on, start=start, stop=stop)
            for on, start, stop in ((0, 0 * switch, switch), (1, switch, np.inf + switch))
        )


def judge_switch(model: str, design: Switching, trials: int) -> Iterator[pl.DataFrame]:
    def fitted(count: int) -> Any:
        return getattr(design.draw(count).ic, model)("arm + switched", over="study", **_ROWS)

    fit = fitted(trials)
    for term, ratio in (("switched", design.ratio), ("arm", design.trial.ratio)):
        yield coverage(with_notes(fit.coefficients.filter(term=term), fit), term, log(ratio), "estimate")
    path = {"arm": 0, "switched": [0, 1], "start": [0, _SWITCH], "stop": [_SWITCH, None]}
    days = fitted(trials // 4).predict(pl.DataFrame(path, strict=False), times=_DAYS)
    truth = np.exp(-design.hazard(days["time"].to_numpy(), _SWITCH))
    yield coverage(days, pl.format("path, day {}", pl.col("time").cast(pl.Int64)), truth, "survival")


_SWITCHING = {
    "200 subjects": Switching(ALL["200 subjects"]),
    "60 subjects": Switching(Design(n=60)),
    "switch at planned visits": Switching(ALL["200 subjects"], every=56),
    "rising hazard": Switching(ALL["rising hazard"]),
    "visits at random": Switching(ALL["visits at random"]),
    "common visits": Switching(Design(n=400, jitter=0)),
    "2,000 subjects": Switching(Design(n=2_000), effort=0.2),
}
_BIASED = (
    " In the designs in bold the limits cover, but a note says too often that the estimate is biased, "
    "which it is: prefer `piecewise` there."
)
for _model in ("cox", "piecewise"):
    judged(
        f"{_model}, changing covariates",
        _SWITCHING,
        trials=800,
        quick=["60 subjects"],
        quick_trials=100,
        about="Subjects start a second treatment at random times. The path starts it on day 150."
        + (_BIASED if _model == "cox" else ""),
    )(partial(judge_switch, _model))
