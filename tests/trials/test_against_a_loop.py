import itertools
import random
from datetime import date, timedelta

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import icpolars as ic
from tests.support import external_path
from tests.trials.oracle import one_exit, one_subject, partial_start

EPOCH = date(2014, 1, 1)
pytestmark = pytest.mark.filterwarnings("ignore:.*death_as='interval' makes:icpolars.IcWarning")


def histories(seed, count=400):
    """Subjects with few and close visits, so that every kind of tie is common."""
    rng = random.Random(seed)
    for subject in range(count):
        death = rng.choice([None, None, rng.randint(1, 14)])
        times = [rng.randint(-2, death or 14) for _ in range(rng.randint(1, 7))]
        answers = [[None, False, False, False, True] if time > 0 else [None, False] for time in times]
        visits = [(time, rng.choice(of), rng.choice(of)) for time, of in zip(times, answers, strict=True)]
        yield subject, rng.randint(0, 500), death, visits


def as_frame(subjects):
    rows = [(name, origin, death, *visit) for name, origin, death, visits in subjects for visit in visits]
    names = ["subject", "origin", "death", "time", "event", "start_event"]
    frame = pl.DataFrame(rows, names, orient="row", infer_schema_length=None)
    frame = frame.with_columns(pl.col("time", "death") + pl.col("origin"))
    return pl.concat([frame, frame[::3]]).sample(fraction=1, shuffle=True, seed=1)


def as_dates(days):
    return (days + (EPOCH - date(1970, 1, 1)).days).cast(pl.Int32).cast(pl.Date)


CLOCKS = {
    "numbers": lambda days: days,
    "dates": as_dates,
    "datetimes": lambda days: as_dates(days).cast(pl.Datetime("ns")).dt.replace_time_zone("Asia/Tokyo"),
    "text": lambda days: as_dates(days).cast(pl.String),
}


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize(
    ("death_as", "max_gap", "cutoff"), list(itertools.product(["exact", "interval"], [None, 4], [None, 8]))
)
def test_generated_visits(clock, death_as, max_gap, cutoff):
    subjects = list(histories(seed=len(clock)))
    frame = as_frame(subjects).with_columns(limit=pl.col("origin") + pl.lit(cutoff, pl.Int64))
    frame = frame.with_columns(CLOCKS[clock](pl.col("origin", "death", "time", "limit")))
    rules = {"death_as": death_as, "max_gap": max_gap}
    found = frame.ic.from_visits(
        origin="origin", death="death", start_event="start_event", cutoff=cutoff and "limit", **rules
    )
    expected = [
        (name, *one_subject(seen, death, cutoff=cutoff, **rules)) for name, _, death, seen in subjects
    ]
    assert found.rows() == expected


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize(("followed", "cutoff"), list(itertools.product([False, True], [None, 8])))
def test_deaths_kept_separate(clock, followed, cutoff):
    subjects = list(histories(seed=len(clock)))
    contact = {
        name: min(name % 17, death or 99) if followed and name % 5 else None for name, _, death, _ in subjects
    }
    frame = as_frame(subjects).with_columns(
        limit=pl.col("origin") + pl.lit(cutoff, pl.Int64),
        contact=pl.col("origin") + pl.col("subject").replace_strict(contact, return_dtype=pl.Int64),
    )
    frame = frame.with_columns(CLOCKS[clock](pl.col("origin", "death", "time", "limit", "contact")))
    found = frame.ic.from_visits(
        origin="origin",
        death="death",
        death_as="separate",
        last_alive="contact" if followed else None,
        cutoff=cutoff and "limit",
    )
    expected = [
        (*one_subject(seen, cutoff=cutoff)[:2], *one_exit(seen, death, contact[name], cutoff))
        for name, _, death, seen in subjects
    ]
    assert found["left", "right", "exit", "dead"].rows() == expected


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("death_as", ["exact", "interval"])
def test_hiding_the_day_of_some_dates_only_ever_widens_the_interval(seed, death_as):
    rng = random.Random(seed)

    def written(day, hide):
        if day is not None:
            return (EPOCH + timedelta(9 * day)).isoformat()[: rng.choice([10, 10, 7, 7, 4]) if hide else 10]

    def intervals(hide):
        rows = []
        for name, origin, death, visits in histories(seed):
            facts = written(origin, hide and name % 5 == 0), written(death and origin + death, hide)
            # A clear assessment on the day of death says nothing once that day is hidden.
            visits = [visit for visit in visits if visit[0] != death]
            rows += [(name, *facts, written(origin + time, hide), event) for time, event, _ in visits]
        frame = pl.DataFrame(rows, ["subject", "origin", "death", "time", "event"], orient="row")
        return frame.ic.from_visits(origin="origin", death="death", death_as=death_as)

    whole, partial = intervals(hide=False), intervals(hide=True)
    assert (partial["left"] <= whole["left"]).all()
    assert (partial["right"] >= whole["right"]).all()
    changed = (partial["left"] != whole["left"]) | (partial["right"] != whole["right"])
    assert changed.sum() > 100
    assert partial["reason"].filter(changed).str.ends_with("; partial date").all()
    assert ((partial["left"] < partial["right"]) | ~changed).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_start_with_a_partial_date_comes_by_the_event_and_shows_in_the_reason(seed):
    """Only visits that say nothing of the event lose their day. The loop sees each at its last and first."""
    rng, rows, expected = random.Random(seed), [], []
    for name, _, _, visits in histories(seed):
        whole, hidden = [], []
        for time, event, start in visits:
            day, hide = EPOCH + timedelta(40 + 9 * time), event is None and rng.random() < 0.7
            rows.append((name, day.isoformat()[: 7 if hide else 10], event, start))
            whole.append(((day - EPOCH).days, event, start))
            first = day.replace(day=1)
            last = (first + timedelta(31)).replace(day=1) - timedelta(1)
            hidden.append([(end - EPOCH).days for end in ((first, last) if hide else (day, day))])
        _, right, *start, _ = one_subject(whole)
        seen = [(*days, started) for days, (_, _, started) in zip(hidden, whole, strict=True)]
        expected.append((partial_start(seen, right), tuple(start)))
    frame = pl.DataFrame(rows, ["subject", "time", "event", "start"], orient="row", infer_schema_length=None)
    found = frame.ic.from_visits(origin=EPOCH, start_event="start")
    assert found["start_left", "start_right"].rows() == [widened for widened, _ in expected]
    changed = pl.Series([widened != plain for widened, plain in expected])
    assert changed.sum() > 20
    assert found["reason"].filter(changed).str.ends_with("; partial date").all()


@pytest.mark.parametrize(
    ("response", "expected"),
    [
        ("2021-07", (0, 60, 0, 60, "event; partial date")),
        ("2021-06", (0, 60, 0, 55, "event; partial date")),
        ("2021-08", (0, 60, 60, float("inf"), "event")),
    ],
)
def test_a_response_in_the_month_of_the_progression(response, expected):
    visits = {"subject": 1, "time": [response, "2021-07-05"], "event": [None, True], "start": [True, False]}
    found = pl.DataFrame(visits).ic.from_visits(origin=date(2021, 5, 6), start_event="start")
    assert found.rows() == [(1, *expected)]


@pytest.mark.parametrize("rules", [{}, {"death_as": "interval", "max_gap": 60}])
def test_the_investigators_responses_in_the_sdtm_test_data(rules):
    responses, subjects = (
        pl.read_csv(external_path(name), infer_schema=False, null_values="NA")
        for name in ("sdtm_rs", "sdtm_dm")
    )
    visits = responses.filter(RSTESTCD="OVRLRESP", RSEVAL="INVESTIGATOR").join(subjects, on="USUBJID")
    answers = {"PD": True, "SD": False, "PR": False, "CR": False, "CHECK": None}
    found = visits.ic.from_visits(
        subject="USUBJID",
        time="RSDTC",
        event=pl.col("RSSTRESC").replace_strict(answers),
        start_event=pl.col("RSSTRESC").is_in(["PR", "CR"]),
        origin="RFSTDTC",
        death="DTHDTC",
        **rules,
    )

    def day(row, name):
        return row[name] and (date.fromisoformat(row[name]) - date.fromisoformat(row["RFSTDTC"])).days

    expected = []
    for (name,), own in visits.group_by("USUBJID"):
        rows = own.to_dicts()
        seen = [
            (day(row, "RSDTC"), answers[row["RSSTRESC"]], row["RSSTRESC"] in ("PR", "CR")) for row in rows
        ]
        expected.append((name, *one_subject(seen, day(rows[0], "DTHDTC"), **rules)))
    assert found.height == 205
    assert found.rows() == sorted(expected)


@pytest.mark.parametrize(
    "design",
    [
        {"jitter": 40, "whole_days": True},
        {"visits": 2, "jitter": 1.5, "median": 8, "whole_days": True},
        {"visits": {"control": 30, "treatment": 90}, "random_visits": True},
    ],
)
def test_simulated_visits_give_the_simulated_intervals(design):
    design = {"missed": 0.2, "dropout": 0.3, "deaths": 0.2, "start_median": 9, "studies": 3, **design}
    found = ic.simulate(output="visits", **design).ic.from_visits(
        over="study", keep="arm", death="death", start_event="start_event"
    )
    assert_frame_equal(found.drop("reason"), ic.simulate(**design), check_exact=True)
