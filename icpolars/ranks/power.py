"""`power` and `sample_size`: the logrank test, run on many simulated trials."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from icpolars.core.arguments import Count, Fraction, check_argument
from icpolars.core.errors import InputError, warn
from icpolars.core.progress import Progress, showing_progress
from icpolars.ranks.logrank import logrank
from icpolars.trials.simulate import plan_simulation
from icpolars.trials.simulation import MOST_VISITS, Simulation, for_each

_STUDIES, _PILOT_STUDIES = 5_000, 250
_BATCH_SUBJECTS, _BATCH_VISITS = 250_000, 2_000_000
_MOST_SUBJECTS = 200_000
_MOST_PILOTS, _MOST_RUNS = 20, 8
_MOST_GROWTH, _NEAR = 4.0, 1.3  # Factors of the size: the longest step, and one that ends the pilots.
_OFTEN = 0.05  # A note in this share of trials says something of the design.


def power(
    n: int | Mapping[str, int],
    *,
    alpha: float = 0.05,
    studies: int = _STUDIES,
    seed: int = 0,
    confidence: float = 0.95,
    progress: bool | None = None,
    **design: Any,
) -> pl.DataFrame:
    """The chance that a trial's logrank test is significant, found by simulation.

    The test is `logrank` with its defaults: two-sided, of all arms at once, and stratified by any `strata`.
    With `after_progression` it is of progression-free survival, with a death as an exact event.

    Args:
        n: Subjects in each arm, or a dict with a number for each arm.
        alpha: The two-sided level of the test.
        studies: How many trials to simulate.
        seed: The same seed gives the same answer.
        confidence: The level of the Monte Carlo limits.
        progress: A progress bar. By default it shows after two seconds, in a terminal or a notebook.
        **design: The arguments of `simulate` that describe the trial.

    Returns:
        One row: `n` (a struct if the arms differ), the mean number of `events` in all arms, `power`, and its
        Monte Carlo limits `conf_low` and `conf_high`. With `events=`, also the trial's median `duration`.

    Example:
        >>> plan = ic.power(150, arms={"placebo": 1, "drug": 0.7}, accrual=365, cutoff=900, studies=1_000)
        >>> plan.columns
        ['n', 'events', 'power', 'conf_low', 'conf_high']
    """
    _check(alpha, studies, confidence, progress, design)
    with showing_progress(progress):
        return _run(plan_simulation(n=n, seed=seed, **design), alpha, studies).table(confidence)


def sample_size(
    power: float = 0.8,
    *,
    alpha: float = 0.05,
    allocation: Mapping[str, int] | None = None,
    studies: int = _STUDIES,
    seed: int = 0,
    confidence: float = 0.95,
    progress: bool | None = None,
    **design: Any,
) -> pl.DataFrame:
    """The subjects in each arm that give the logrank test a `power`, found by simulation.

    Args:
        power: The power that is wanted.
        alpha: As in `power`, like `studies`, `seed`, `confidence` and `progress`.
        allocation: For unequal arms, a whole number for each, such as `{"placebo": 1, "drug": 2}`.
        **design: The arguments of `simulate` that describe the trial.

    Returns:
        The row that `power` gives for the `n` that was found, whose simulated power reaches the target.
        Then `n_low` and `n_high`, the Monte Carlo limits of the size that is truly needed.

    Example:
        >>> size = ic.sample_size(0.8, arms={"placebo": 1, "drug": 0.5}, studies=1_000)
        >>> 35 < size["n"].item() < 55
        True
    """
    _check(alpha, studies, confidence, progress, design)
    check_argument("power", power, Fraction)
    check_argument("allocation", allocation, Mapping | None)
    if "n" in design or design.get("events") is not None:
        raise InputError(
            "`sample_size` finds `n` and the `events` that it leads to, so it takes neither. Give a `cutoff` "
            "or `follow_up`; or use `ic.power`, which takes both."
        )
    first = plan_simulation(seed=seed, **design)
    if np.ptp(first.ratios) == 0 or power <= alpha:
        raise InputError(
            "A sample size needs `arms` with unequal hazard ratios, and a `power` above `alpha`."
        )
    arms = first.given["arms"]
    shares = for_each(arms, "allocation", 1 if allocation is None else allocation, Count)
    search = _Search(power, alpha, dict(zip(arms, shares, strict=True)), {"seed": seed, **design})
    with showing_progress(progress):
        run, ends = search.refine(search.pilot(min(studies, _PILOT_STUDIES)), studies, confidence)
    limits = (
        _size_column(search.sizes(end)).alias(name)
        for name, end in zip(("n_low", "n_high"), ends, strict=True)
    )
    return run.table(confidence).with_columns(limits)


def _check(
    alpha: float, studies: int, confidence: float, progress: bool | None, design: dict[str, Any]
) -> None:
    check_argument("alpha", alpha, Fraction)
    check_argument("studies", studies, Count)
    check_argument("confidence", confidence, Fraction)
    check_argument("progress", progress, bool | None)
    for name in sorted(design.keys() & {"output", "truth"}):
        raise InputError(
            f"`{name}` shapes the table of `simulate`, and has no bearing on power. Leave it out."
        )
    if design.get("accrual") is not None and design.get("cutoff") is None and design.get("events") is None:
        raise InputError("`accrual` bears on power only if the data are cut: give `cutoff` or `events` too.")


@dataclass(frozen=True)
class _Run:
    """Many trials of one design. `trials` has each one's `events`, `p_value`, `note` and any `cutoff`."""

    simulation: Simulation
    studies: int
    rejections: int
    short: int
    trials: pl.DataFrame

    def table(self, confidence: float) -> pl.DataFrame:
        """The result, with a warning of anything that was amiss in the trials."""
        given, notes = self.simulation.given, self.trials["note"].drop_nulls()
        self.simulation.warn_if_short(self.short, self.studies)
        if len(notes) > _OFTEN * self.studies:
            warn(f"The test had a note in {len(notes):,} of {self.studies:,} trials, such as: {notes[0]}")
        low, high = _limits(self.rejections, self.studies, confidence)
        columns = {
            "n": _size_column(dict(zip(given["arms"], self.simulation.sizes, strict=True))),
            "events": self.trials["events"].sum() / self.studies,
            "power": self.rejections / self.studies,
            "conf_low": low,
            "conf_high": high,
        }
        duration = {"duration": self.trials["cutoff"].quantile(0.5, "lower")} if given["events"] else {}
        return pl.DataFrame(columns | duration)


def _size_column(sizes: Mapping[str, int]) -> pl.Series:
    equal = len(set(sizes.values())) == 1
    return pl.Series([next(iter(sizes.values())) if equal else dict(sizes)])


def _limits(rejections: float, studies: int, confidence: float) -> tuple[float, float]:
    """Clopper and Pearson's."""
    from scipy.special import betaincinv

    tail, others = (1 - confidence) / 2, studies - rejections
    low = betaincinv(rejections, others + 1, tail) if rejections else 0.0
    return float(low), float(betaincinv(rejections + 1, others, 1 - tail) if others else 1.0)


def _run(simulation: Simulation, alpha: float, studies: int) -> _Run:
    """In batches, so that memory stays small. The first is what `simulate` gives for the seed."""
    given, schedule, sizes = simulation.given, simulation.schedule, simulation.sizes
    if len(sizes) < 2:
        raise InputError("A test needs at least two `arms`.")
    visits = MOST_VISITS if schedule.is_punctual else _BATCH_VISITS
    batch = max(min(_BATCH_SUBJECTS // sum(sizes), int(visits / schedule.count(sizes))), 1)
    arguments = logrank.bind(by="arm", over="study", strata=None if given["strata"] is None else "stratum")
    parts, short = [], 0
    with Progress(studies, "Simulating trials") as progress, showing_progress(False):
        for done in range(0, studies, batch):
            seed = np.random.default_rng([given["seed"], done]).integers(2**63) if done else given["seed"]
            frame, unfinished = simulation.draw(min(batch, studies - done), int(seed))
            if frame.is_empty():
                raise InputError("Nobody enrols before the `cutoff`. Raise it, or shorten `accrual`.")
            if "dead" in frame:
                died = pl.col("dead") & pl.col("right").is_infinite()
                frame = frame.with_columns(
                    pl.when(died).then("exit").otherwise(end).alias(end) for end in ("left", "right")
                )
            cutoff = [pl.first("cutoff")] if "cutoff" in frame else []
            counts = frame.group_by("study").agg(
                *cutoff, events=pl.col("right").is_finite().sum().cast(pl.Int64)
            )
            tests = logrank.compute(frame, arguments)["study", "p_value", "note"]
            parts.append(tests.join(counts, on="study", maintain_order="left"))
            short += unfinished
            progress.reach(min(done + batch, studies))
    trials = pl.concat(parts)
    return _Run(simulation, studies, int((trials["p_value"] <= alpha).sum()), short, trials)


@dataclass(frozen=True)
class _Search:
    """For the number of blocks, each with the subjects of `block`, at which power reaches `target`.

    The test's noncentrality grows about in proportion to the size, so each run says how far to move.
    """

    target: float
    alpha: float
    block: Mapping[str, int]
    design: Mapping[str, Any]

    def sizes(self, blocks: int) -> dict[str, int]:
        return {arm: int(share) * blocks for arm, share in self.block.items()}

    def _run(self, blocks: int, studies: int) -> _Run:
        if sum(self.sizes(blocks).values()) > _MOST_SUBJECTS:
            raise InputError(
                f"That power seems to need over {_MOST_SUBJECTS:,} subjects. Check `arms`, `median` and how "
                "long the trial lasts."
            )
        return _run(plan_simulation(n=self.sizes(blocks), **self.design), self.alpha, studies)

    def _growth(self, found: float) -> float:
        """The factor by which a trial whose power is `found` must grow."""
        from scipy.special import chdtri, chndtrinc

        df = len(self.block) - 1
        wanted, now = chndtrinc(chdtri(df, self.alpha), df, 1 - np.array([self.target, min(found, 1 - 1e-6)]))
        return float(wanted / now) if found > self.alpha and now * _MOST_GROWTH > wanted else _MOST_GROWTH

    def pilot(self, studies: int) -> int:
        blocks = math.ceil(100 / sum(self.block.values()))
        for _ in range(_MOST_PILOTS):
            growth = self._growth(self._run(blocks, studies).rejections / studies)
            last, blocks = blocks, math.ceil(blocks * growth)
            if 1 / _NEAR < growth < _NEAR or abs(blocks - last) <= 1:
                break
        return blocks

    def refine(self, blocks: int, studies: int, confidence: float) -> tuple[_Run, tuple[int, int]]:
        """A run that reaches the target near the size that all runs suggest, and the limits of that size."""
        runs: dict[int, _Run] = {}
        while True:
            runs[blocks] = self._run(blocks, studies)
            needed = np.mean([size * self._growth(own.rejections / studies) for size, own in runs.items()])
            total = studies * len(runs)
            high, low = (
                needed * self._growth(end) for end in _limits(self.target * total, total, confidence)
            )
            enough = [size for size, own in runs.items() if own.rejections >= self.target * studies]
            if enough and (
                min(enough) <= math.ceil(high) or min(enough) - 1 in runs or len(runs) > _MOST_RUNS
            ):
                return runs[min(enough)], (max(math.floor(low), 1), max(math.ceil(high), min(enough)))
            # Beyond every size that has fallen short, by more each time; and below any that is enough.
            short = [size for size in runs if size < min(enough, default=math.inf)]
            blocks = max(math.ceil(needed), math.ceil(max(short, default=0) * (1 + len(short) / 200)), 1)
            blocks = min(blocks, min(enough) - 1) if enough else blocks
