"""Competing risks: the NPMLE of cumulative incidence, and the regression on it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import log
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from calibration.designs import ALL, PLAIN
from calibration.grid import coverage, judged, size, with_notes
from calibration.trials import Design, Floats


@dataclass(frozen=True)
class Competing:
    """A trial whose events have two causes, and in which Fine and Gray's model holds for both.

    Attributes:
        trial: The visits, the control's time to the first event, and cause 1's ratio.
        share: The share of the control's events that have cause 1. Everybody has an event in the end.
        exact: Whether cause 2 is seen when it happens, as a death is.
        unknown: The share of events whose cause is not recorded.
    """

    trial: Design
    share: float = 0.7
    exact: bool = False
    unknown: float = 0.0

    @property
    def effort(self) -> float:
        return self.trial.effort

    @property
    def ratios(self) -> Floats:
        """Each cause's subdistribution hazard ratio. The second makes the incidences add up to 1."""
        ratio = self.trial.ratio
        return np.array([ratio, log(1 - (1 - self.share) ** ratio) / log(self.share)])

    def incidence(self, time: ArrayLike, arm: ArrayLike, cause: ArrayLike) -> Floats:
        kind = np.asarray(cause, np.int64) - 1
        control = np.take([self.share, 1 - self.share], kind) * (1 - self.trial.survival(time))
        return 1 - (1 - control) ** (self.ratios[kind] ** np.asarray(arm))

    def draw(self, trials: int) -> pl.DataFrame:
        trial, rng = self.trial, np.random.default_rng(1)
        rows = trial.null.draw(trials)
        arm, chance = rows["arm"].to_numpy(), 1 - trial.survival(rows["time"])
        cause = 1 + (rng.random(len(arm)) > self.incidence(np.inf, arm, 1))
        level = chance * self.incidence(np.inf, arm, cause)
        control = 1 - (1 - level) ** (1 / self.ratios[cause - 1] ** arm)
        time = trial.quantile(control / np.where(cause == 1, self.share, 1 - self.share))
        left, right = trial.observe(rng, time, arm, np.zeros(len(arm)))
        exact = self.exact & (cause == 2) & (right < np.inf)
        named = (right < np.inf) & (rng.random(len(arm)) >= self.unknown)
        ends = {"left": np.where(exact, time, left), "right": np.where(exact, time, right)}
        return rows.with_columns(**ends, cause=pl.Series(cause).set(pl.Series(~named), None))


_OWN = {
    "one cause seen exactly": Competing(Design(), exact=True),
    "a rare cause": Competing(Design(ratio=0.9), share=0.9),
    "causes not recorded": Competing(Design(), unknown=0.2),
    "exact times, causes not recorded": Competing(Design(exact=0.3), unknown=0.2),
}
_LABEL = pl.format("cause {}, arm {}, day {}", "cause", "arm", pl.col("time").cast(pl.Int64))


def _curve_cells(table: pl.DataFrame, design: Competing) -> pl.DataFrame:
    table = table.drop_nulls("cause") if table["cause"].count() else table
    truth = design.incidence(table["time"], table["arm"], table["cause"].cast(pl.Int64))
    return coverage(table, _LABEL, truth, "incidence")


@judged(
    "incidence",
    {name: Competing(trial) for name, trial in PLAIN.items()} | _OWN,
    trials=400,
    quick=["40 subjects"],
    about="Both causes are judged in the control arm, where cause 1 usually has 70% of the events.",
)
def incidence(design: Competing, trials: int) -> Iterator[pl.DataFrame]:
    control = design.draw(trials).filter(arm=0)
    yield _curve_cells(control.ic.incidence(times=design.trial.days, by="arm", over="study"), design)


@judged(
    "fine_gray",
    {name: Competing(trial) for name, trial in ALL.items() if not trial.latest_entry} | _OWN,
    trials=200,
    quick=["200 subjects"],
    about="Everybody has an event in the end, so the bound on the total incidence is often reached.",
)
def fine_gray(design: Competing, trials: int) -> Iterator[pl.DataFrame]:
    trial, arm = design.trial, pl.col("term") == "arm"

    def fitted(drawn: Competing) -> Any:
        return drawn.draw(trials).ic.fine_gray(trial.formula, **trial.roles)

    fit = fitted(replace(design, trial=trial.null))
    yield size(with_notes(fit.coefficients.filter(arm), fit), pl.format("cause {}, p-value", "cause"))
    if not trial.clusters:
        yield size(fit.summary, "likelihood-ratio test", "lr_p_value")
    fit = fitted(design)
    terms = with_notes(fit.coefficients.filter(arm), fit)
    truth = np.log(design.ratios)[terms["cause"].cast(pl.Int64).to_numpy() - 1]
    yield coverage(terms, pl.format("cause {}, coefficient", "cause"), truth, "estimate")
    others = {f"x{number + 1}": 0.0 for number in range(trial.noise)}
    new = {"arm": [0, 1], **others} | ({"stratum": 0} if trial.strata > 1 else {})
    yield _curve_cells(fit.predict(new, times=trial.days), design)
