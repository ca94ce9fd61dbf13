"""The illness-death model, and the two rules that make one event of progression and death."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from math import log
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

import icpolars as ic
from calibration.grid import coverage, judged, size, with_notes
from calibration.trials import Design, Floats

_FIRST_EVENT = pl.col("transition") == "first_event"


@dataclass(frozen=True)
class Progression(Design):
    """A trial whose event is the first of progression and death. A death can hide a progression.

    Attributes:
        share: The share of first events that are deaths.
        after: The median survival after a progression.
        after_shape: Its Weibull shape, on the time since the progression. Only with 1 is the trial Markov.
        hump: Whether the control's first events are log-logistic, with a hazard that rises and then falls.
    """

    n: int = 600
    ratio: float = 0.7
    median: float = 75.0
    follow: tuple[float, float] = (180, 540)
    days: tuple[float, ...] = (30, 56, 84, 112, 200, 300)
    share: float = 0.15
    after: float = 90.0
    after_shape: float = 1.0
    hump: bool = False

    def survival(self, time: ArrayLike, arm: ArrayLike = 0) -> Floats:
        level = (np.asarray(time) / self.median) ** self.shape
        return (1 / (1 + level) if self.hump else 0.5**level) ** (self.ratio ** np.asarray(arm))

    def quantile(self, prob: ArrayLike, arm: ArrayLike = 0) -> Floats:
        control = (1 - np.asarray(prob)) ** (self.ratio ** -np.asarray(arm, np.float64))
        return self.median * (1 / control - 1 if self.hump else -np.log2(control)) ** (1 / self.shape)

    def draw(self, trials: int, seed: int = 0) -> pl.DataFrame:
        """`left` and `right` are for progression alone, beside `exit` and `dead`. Deaths are whole days."""
        frame, rng = super().draw(trials, seed), np.random.default_rng([seed, 1])
        first, arm, rows = frame["time"].to_numpy(), frame["arm"].to_numpy(), frame.height
        entry = frame["entry"].to_numpy() if self.latest_entry else np.zeros(rows)
        lived = self.after * (rng.exponential(size=rows) / log(2)) ** (1 / self.after_shape)
        death = first + lived * (rng.random(rows) >= self.share)
        end = np.floor(entry + rng.uniform(*self.follow, rows))
        visits = entry[:, None] + self.schedule(rng, arm)
        held = (visits < np.minimum(end, death)[:, None]) & (rng.random(visits.shape) >= self.missed)
        clear = visits < first[:, None]
        return frame.with_columns(
            left=np.where(held & clear, visits, entry[:, None]).max(axis=1),
            right=np.where(held & ~clear, visits, np.inf).min(axis=1),
            exit=np.minimum(end, np.ceil(death)),
            dead=death <= end,
        )


_UNEQUAL: dict[str, Any] = {"gaps": (42, 84), "ratio": 1.0}
_LONGER: dict[str, Any] = {"median": 150, "after": 270, "follow": (365, 730)}
WEIBULL = {
    "early deaths": Progression(),
    "early deaths, unequal visits": Progression(**_UNEQUAL),
    "200 subjects": Progression(n=200, **_LONGER),
    "60 subjects": Progression(n=60, **_LONGER),
    "falling hazard": Progression(n=200, shape=0.6),
    "20 clusters": Progression(n=200, clusters=20),
    "late entry": Progression(n=300, median=300, latest_entry=300, days=(100, 250, 400, 600)),
}
OTHERS = {
    "humped hazard": Progression(shape=2.0, hump=True),
    "humped hazard, unequal visits": Progression(shape=2.0, hump=True, **_UNEQUAL),
    "death soon after progression": Progression(after_shape=0.6),
}


def _some(*names: str) -> dict[str, Progression]:
    return {name: (WEIBULL | OTHERS)[name] for name in names}


def _curve_cells(
    fit: ic.Fit, design: Progression, new: Any, judge_notes: bool = True
) -> Iterator[pl.DataFrame]:
    days = fit.predict(new, times=design.days)
    label = pl.format("arm 0, day {}", pl.col("time").cast(pl.Int64))
    yield coverage(
        days if judge_notes else days.drop("note"), label, design.survival(days["time"]), "survival"
    )
    yield coverage(fit.predict(new, probs=0.5), "arm 0, median", design.median, "time")


def judge_hazards(baseline: str, design: Progression, trials: int) -> Iterator[pl.DataFrame]:
    frame, options = design.draw(trials), {"baseline": baseline, **design.roles}
    fit = frame.ic.illness_death("arm", common=True, **options)
    first = with_notes(fit.coefficients.filter(_FIRST_EVENT), fit)
    yield coverage(first, "coefficient", log(design.ratio), "estimate")
    if design.ratio == 1:
        yield size(first, "p-value")
    yield from _curve_cells(fit, design, {"arm": 0})
    if baseline == "weibull" and design.n >= 600:
        separate = frame.ic.illness_death("arm", **options)
        yield size(with_notes(ic.compare(fit, separate), fit), "test of a common ratio")
        ratios = with_notes(separate.coefficients, separate)
        truth = ratios["transition"].replace_strict({"death_after": 0.0}, default=log(design.ratio))
        yield coverage(ratios, pl.format("coefficient of {}", "transition"), truth, "estimate")


judged(
    "illness_death",
    WEIBULL,
    quick=["200 subjects"],
    about="Weibull hazards, with one hazard ratio for progression-free survival. With 60 subjects the limits "
    "cover, but notes are too common. Most say that the test of all terms is too near 0.05 to be trusted.",
)(partial(judge_hazards, "weibull"))
judged(
    "illness_death, wrong model",
    OTHERS,
    trials=500,
    hard=("humped hazard", "humped hazard, unequal visits"),
    about="Weibull hazards where the truth is not Weibull, or not Markov. No Weibull curve can follow a "
    "hump, so a note is the right answer there.",
)(partial(judge_hazards, "weibull"))
for _baseline, _trials in (("piecewise", 500), ("spline", 150)):
    judged(
        f"illness_death, {_baseline}",
        _some("early deaths, unequal visits", "200 subjects", "humped hazard, unequal visits"),
        trials=_trials,
        default=False,
        about=f"The same with {_baseline} hazards.",
    )(partial(judge_hazards, _baseline))


@judged(
    "illness_death, nonparametric",
    _some("early deaths", "200 subjects", "humped hazard"),
    trials=200,
    hard=("early deaths", "200 subjects", "humped hazard"),
    default=False,
    about="The control arm. Its bias is that of the latest progressions, which is large between visits.",
)
def nonparametric(design: Progression, trials: int) -> Iterator[pl.DataFrame]:
    fit = design.draw(trials).filter(arm=0).ic.illness_death(baseline="nonparametric", over="study")
    # Its note is about the split into progressed and dead, and excuses nothing in survival.
    yield from _curve_cells(fit, design, None, judge_notes=False)


@judged(
    "one event for progression and death",
    _some("early deaths", "early deaths, unequal visits", "200 subjects"),
    trials=200,
    default=False,
    about="A Weibull `aft`, with a death taken as an exact time or as the end of an interval.",
)
def one_event(design: Progression, trials: int) -> Iterator[pl.DataFrame]:
    frame, died = design.draw(trials), pl.col("dead") & pl.col("right").is_infinite()
    at_death = {end: pl.when(died).then("exit").otherwise(end) for end in ("left", "right")}
    for rule, ends in (("exact", at_death), ("interval", {"right": at_death["right"]})):
        fit = frame.with_columns(**ends).ic.aft("arm", over="study")
        yield coverage(fit.predict({"arm": 0}, probs=0.5), f"{rule}: arm 0, median", design.median, "time")
        if design.ratio == 1:
            yield size(fit.coefficients.filter(term="arm"), f"{rule}: p-value")
