"""`tipping_point` and `attendance`, where dropout or attendance depends on the event."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit, logit

from calibration.grid import coverage, judged, size
from calibration.trials import Design, Floats

_DELTA = 3.0


@dataclass(frozen=True)
class Leaving(Design):
    """Both arms lose subjects at a visit. In arm 1 their hazard is then `_DELTA` times what it would be.

    Attributes:
        leave: The chance of leaving at each visit that is made, and at the start.
    """

    leave: float = 0.1

    def both(self, trials: int, seed: int = 0) -> tuple[pl.DataFrame, pl.DataFrame]:
        """What is seen, and what would have been if the dropouts of arm 1 had stayed."""
        frame, rng = self.draw(trials, seed), np.random.default_rng([seed, 1])
        arm, time, rows = frame["arm"].to_numpy(), frame["time"].to_numpy(), frame.height
        entry = frame["entry"].to_numpy() if self.latest_entry else np.zeros(rows)
        until = entry + rng.uniform(*self.follow, rows)
        visits = entry[:, None] + np.column_stack([np.zeros(rows), self.schedule(rng, arm)])
        held = (visits < until[:, None]) & (rng.random(visits.shape) >= self.missed)
        held[:, 0] = True
        gone = np.where(held & (rng.random(visits.shape) < self.leave), visits, np.inf).min(axis=1)
        dropout = gone < time
        at_leaving = self.survival(np.where(dropout, gone, 0), arm)
        sooner = self.quantile(1 - at_leaving * (self.survival(time, arm) / at_leaving) ** (1 / _DELTA), arm)
        time, exact = np.where(dropout & (arm == 1), sooner, time), rng.random(rows) < self.exact

        def seen(lost: Any) -> pl.DataFrame:
            end = np.where(lost, gone, until)
            made, clear = held & (visits <= end[:, None]), visits < time[:, None]
            left = np.where(made & clear, visits, 0).max(axis=1)
            right = np.where(made & ~clear, visits, np.inf).min(axis=1)
            left = np.where(exact, np.minimum(time, end), left)
            right = np.where(exact, np.where(time <= end, time, np.inf), right)
            return frame.with_columns(left=left, right=right, dropout=dropout, until=until)

        return seen(dropout), seen(dropout & (arm == 0))

    def true_ratio(self) -> float:
        """The limit of `cox` with nobody lost from arm 1. The hazards are then no longer proportional."""
        complete = replace(self, n=100_000).both(1, seed=99)[1]
        return float(complete.ic.cox("arm", **self.roles).ratios["ratio"][0])


_LEAVING = {
    "200 subjects": Leaving(),
    "60 subjects": Leaving(n=60),
    "heavy dropout": Leaving(leave=0.25),
    "rising hazard": Leaving(shape=2.0),
    "rare events": Leaving(n=300, median=1500, leave=0.04),
    "exact deaths": Leaving(exact=0.15),
    "unequal visits": Leaving(gaps=(42, 84), jitter=0),
    "an early look": Leaving(follow=(0, 300)),
    "four strata": Leaving(strata=4),
    "late entry": Leaving(median=300, gaps=(90, 90), latest_entry=200),
}


@judged(
    "tipping_point",
    _LEAVING,
    trials=200,
    quick=["200 subjects"],
    quick_trials=40,
    hard=["late entry"],  # It repeats the note of `cox`, that few are at risk early.
    about="The row for the true delta of 3, with 10 imputations. The truth is `cox` on a large trial in "
    "which the dropouts of that arm were followed.",
)
def tipping_point(design: Leaving, trials: int) -> Iterator[pl.DataFrame]:
    options = {"by": "arm", "until": "until", "deltas": _DELTA, "imputations": 10, **design.roles}
    table = design.both(trials)[0].ic.tipping_point(**options)
    yield coverage(table, "ratio at the true delta", design.true_ratio(), "ratio")


@dataclass(frozen=True)
class Attending:
    """One arm on a schedule of numbered visits.

    Attributes:
        n: The subjects.
        visits: How many visits are planned.
        hazard: The chance that the event comes between one visit and the next.
        before: The chance of attending before the event.
        after: The chance after it.
        fading: How far the log odds of attending fall from the first visit to the last.
        habit: The standard deviation of the subjects' own log odds.
        quitting: The chance at each visit of never coming again, before the event and after it. Those
            visits stay in the data, as missed.
        staggered: Whether a cutoff leaves each subject between half and all of the visits.
        stops: Whether visits stop at the one that finds the event.
    """

    n: int = 200
    visits: int = 6
    hazard: float = 0.2
    before: float = 0.8
    after: float = 0.4
    fading: float = 0.0
    habit: float = 0.0
    quitting: tuple[float, float] = (0.0, 0.0)
    staggered: bool = False
    stops: bool = False
    effort: float = 1.0

    @property
    def odds_ratio(self) -> float:
        return float(np.exp(logit(self.after) - logit(self.before)))

    def survival(self, time: Any) -> Floats:
        return np.power(1 - self.hazard, np.asarray(time))

    def draw(self, trials: int, seed: int = 0) -> pl.DataFrame:
        rng, shape = np.random.default_rng(seed), (trials * self.n, self.visits)
        subject, time = np.indices(shape)
        had = (rng.random(shape) < self.hazard).cumsum(axis=1) > 0
        odds = logit(np.where(had, self.after, self.before)) - self.fading * time / (self.visits - 1)
        came = rng.random(shape) < expit(odds + self.habit * rng.normal(size=(shape[0], 1)))
        came &= (rng.random(shape) < np.take(self.quitting, had.astype(int))).cumsum(axis=1) == 0
        due = time < rng.integers(
            self.visits // 2 if self.staggered else self.visits, self.visits + 1, (shape[0], 1)
        )
        if self.stops:
            due &= (came & had).cumsum(axis=1) == (came & had)
        columns = {
            "study": subject // self.n,
            "subject": subject,
            "time": time + 1,
            "attended": came,
            "event": had,
        }
        frame = pl.DataFrame({name: values[due] for name, values in columns.items()})
        return frame.with_columns(event=pl.when("attended").then("event"))


ATTENDING = {
    "200 subjects": Attending(),
    "50 subjects": Attending(n=50),
    "2,000 subjects": Attending(n=2_000, effort=0.5),
    "symptoms bring them in": Attending(before=0.6, after=0.9),
    "rare events": Attending(hazard=0.03),
    "few missed visits": Attending(before=0.97, after=0.88),
    "12 visits and a cutoff": Attending(visits=12, hazard=0.1, staggered=True, effort=0.5),
    "attendance fades": Attending(before=0.9, after=0.7, fading=1.5),
    "some come seldom": Attending(habit=1.0),
    "some never return": Attending(quitting=(0.05, 0.05)),
    "more leave after the event": Attending(after=0.6, quitting=(0.02, 0.15)),
    "visits stop at the event": Attending(stops=True),
}


@judged(
    "attendance",
    ATTENDING,
    trials=300,
    quick=["200 subjects"],
    quick_trials=50,
    about="The chance of attending changes at the event. Where visits stop there, the odds ratio is given.",
)
def attendance(design: Attending, trials: int) -> Iterator[pl.DataFrame]:
    table = design.draw(trials).ic.attendance(
        odds_ratio=design.odds_ratio if design.stops else None, over="study"
    )
    table = table.filter(
        pl.col("time").cast(pl.Int64).is_in([1, design.visits // 2, design.visits - 1, design.visits])
    )
    label = pl.format("visit {}", pl.col("time").cast(pl.Int64))
    yield coverage(table, label, design.survival(table["time"]), "survival")
    if not design.stops:
        null = replace(design, after=design.before).draw(trials, 1).ic.attendance(over="study")
        yield size(null.filter(time=1), "p-value")
