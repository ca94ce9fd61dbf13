"""`from_visits` with a `schedule`. The intervals are worked out by hand."""

from datetime import date

import numpy as np
import polars as pl
import pytest

import icpolars as ic
from tests.support import INF

PLAN = {"schedule": 56, "window": 7}
START = date(2021, 1, 1)
OFF = "; found off schedule"


def one(clear, found=(), dated=False, **arguments):
    """Beside subjects who keep to the schedule."""
    rows = [(0, day, False) for day in clear] + [(0, day, True) for day in found]
    rows += [(other, 56, False) for other in range(1, 9)]
    frame = pl.DataFrame(rows, ["subject", "time", "event"], orient="row")
    times = [name for name in ("death", "last_alive") if name in arguments]
    frame = frame.with_columns(
        pl.when(subject=0).then(arguments.pop(name)).cast(pl.Int64).alias(name) for name in times
    )
    if dated:
        frame = frame.with_columns(
            (pl.lit(START) + pl.duration(days=name)).alias(name) for name in ["time", *times]
        )
    named = {name: name for name in times} | {"origin": START if dated else None}
    return frame.ic.from_visits(**PLAN | arguments | named).row(0)[1:]


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize(
    ("clear", "found", "arguments", "expected"),
    [
        ([0, 49, 119], [168], {}, (119, 168, "event", 0)),
        ([-20, 2, 30, 56, 64], [], {}, (56, INF, "censored, no event", 2)),
        ([56], [80], {}, (56, 112, "event" + OFF, 1)),
        ([56], [80, 110], {}, (56, 110, "event" + OFF, 1)),
        ([56, 110], [80], {}, (56, 112, "event" + OFF, 1)),
        ([], [56, 80], {}, (0, 56, "event", 1)),
        ([], [3], {}, (0, 56, "event" + OFF, 1)),
        ([56], [80], {"death": 90}, (90, 90, "death" + OFF, 1)),
        ([56], [80], {"death": 200}, (56, 112, "event" + OFF, 1)),
        ([56], [80], {"cutoff": 100}, (56, INF, "censored, cutoff" + OFF, 1)),
        ([56], [130], {"cutoff": 100}, (56, INF, "censored, cutoff", 0)),
        ([56], [80], {"schedule": [56, 150]}, (56, 150, "event" + OFF, 1)),
        ([56], [80], {"schedule": [0, 56]}, (56, INF, "censored, no event" + OFF, 1)),
        (
            [56, 100],
            [],
            {"window": pl.when(subject=0).then(14).otherwise(0)},
            (100, INF, "censored, no event", 0),
        ),
        (
            [56, 80],
            [],
            {"death": None, "death_as": "separate"},
            (56, INF, "censored, no event", 80, False, 1),
        ),
    ],
)
def test_the_rules(clear, found, arguments, expected, dated):
    assert one(clear, found, dated, **arguments) == expected


def test_an_event_is_not_moved_past_the_last_time_known_alive():
    separate = {"death": None, "death_as": "separate"}
    assert one([56], [80], last_alive=150, **separate)[:2] == (56, 112)
    assert one([56], [80], last_alive=90, **separate) == (56, INF, "censored, no event" + OFF, 90, False, 1)


def test_a_partial_date_is_on_schedule_only_if_all_of_it_is():
    times = ["2021-02-26", "2021-04", "2021-06-18", "2021-07"]  # Days 56, 90 to 119, 168, and 181 to 211.
    frame = pl.DataFrame({"subject": 1, "time": times, "event": [False, False, False, True]})
    assert frame.ic.from_visits(origin=START, **PLAN).row(0)[1:] == (168, 224, "event" + OFF, 2)


def test_it_removes_the_bias_of_visits_that_symptoms_prompt():
    rng, count = np.random.default_rng(0), 20_000
    onset = rng.exponential(150, count)
    planned = pl.DataFrame(
        {"subject": np.repeat(np.arange(count), 6), "time": np.tile(56.0 * np.arange(1, 7), count)}
    )
    prompted = pl.DataFrame({"subject": np.arange(count), "time": onset + 10}).sample(fraction=0.6, seed=0)
    visits = pl.concat([planned, prompted.filter(pl.col("time") < 336)]).sort("time")
    visits = visits.with_columns(event=pl.col("time") >= pl.lit(onset).gather("subject"))
    visits = visits.filter(pl.col("event").cum_sum().over("subject") <= 1)

    def median(**plan):
        fit = visits.ic.from_visits(**plan).ic.aft()
        return fit.predict(probs=0.5)["time"][0] / (150 * np.log(2))

    assert median() < 0.96
    assert median(schedule=56, window=0) == pytest.approx(1, abs=0.02)


def test_a_schedule_in_the_wrong_unit_is_warned_of():
    with pytest.warns(ic.IcWarning, match="9 of 9 assessments are off"):
        one([56], schedule=[8, 16], window=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"window": None}, "go together"),
        ({"schedule": None}, "go together"),
        ({"schedule": [-1, 56]}, "above 0"),
        ({"window": pl.lit(-1)}, "negative"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ic.InputError, match=message):
        one([56], **arguments)
