"""Data for the doubly censored tests."""

import numpy as np
import polars as pl

from calibration.analyses.doubly import SCENARIOS, generate

ENDS = ["start_left", "start_right", "left", "right"]


def rows(*ends, **others):
    return pl.DataFrame(list(ends), dict.fromkeys(ENDS, pl.Float64), orient="row").with_columns(
        pl.Series(name, values) for name, values in others.items()
    )


def trials(count=1, *, overlap=False, subjects=60):
    """Data sets like the paper's, numbered in `trial`."""
    data = generate(SCENARIOS[-1 if overlap else 0], count)
    return data.filter(pl.int_range(pl.len()).over("trial") < subjects)


def exact_times(count=150, seed=3):
    """Exact starts, and durations that are exact or right-censored, with many ties."""
    random = np.random.default_rng(seed)
    arm, age, start = np.arange(count) % 2, random.normal(60, 8, count), random.integers(0, 90, count) / 10
    time = np.ceil(40 * random.exponential(size=count) * np.exp(-0.6 * arm - 0.03 * (age - 60)) / 4) / 10
    censored = random.integers(1, 30, count) / 10
    duration, event = np.minimum(time, censored), time <= censored
    ends = {"start_left": start, "start_right": start, "left": start + duration}
    others = {"arm": arm, "age": age, "duration": duration, "event": event}
    return pl.DataFrame({**ends, "right": np.where(event, start + duration, np.inf), **others})


def numbers(table, *columns):
    return table.select(columns or ("estimate", "std_error")).to_numpy()
