"""Small histories whose intervals can be counted on a calendar."""

from datetime import date, datetime, timedelta

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import icpolars as ic
from tests.support import INF

SAME_DAY = "event, same day as a clear assessment"


def visits(*rows, **constants):
    times, events = zip(*rows, strict=True)
    return pl.DataFrame({"subject": "A-01", "time": times, "event": events, **constants})


def interval(*rows, origin="2014-01-01", death=None, **options):
    frame = visits(*rows, origin=origin, death=death)
    return frame.ic.from_visits(origin="origin", death="death", **options).drop("subject").row(0)


@pytest.mark.parametrize(
    ("rows", "options", "expected"),
    [
        ([("2014-02", False), ("2014-04", True)], {}, (31, 119, "event")),
        ([("2014-02-01", False), ("2014-03-10", False), ("2014-03", True)], {}, (31, 89, "event")),
        ([("2014-02-01", False), ("2014-03", False), ("2014-03-20", True)], {}, (31, 78, "event")),
        ([("2014", True)], {}, (0, 364, "event")),
        ([("2014---15", True)], {}, (0, 348, "event")),
        ([("2014-01-11/2014-01-21", False), ("2014-02-01/2014-02-03", True)], {}, (10, 33, "event")),
        ([("2014-03", False)], {}, (59, INF, "censored, no event")),
        ([("2014-03", True)], {"death": "2014-03-10"}, (0, 68, "event")),
        ([("2014-02-01", False)], {"death": "2014-03"}, (58, 89, "death")),
        ([("2014-03-10", False)], {"death": "2014-03"}, (68, 89, "death")),
        ([("2014-02-10", False), ("2014-03-01", True)], {"origin": "2014-01"}, (10, 59, "event")),
        ([("2014-02-10", False)], {"origin": "2014-01", "death": "2014-03-01"}, (28, 59, "death")),
        (
            [("2014-02-01", False), ("2014-03-10", False), ("2014-03", True)],
            {"cutoff": date(2014, 3, 15)},
            (31, INF, "censored, cutoff"),
        ),
    ],
)
def test_a_partial_date_widens_the_interval(rows, options, expected):
    assert interval(*rows, **options) == (*expected[:2], f"{expected[2]}; partial date")


def test_times_of_day_are_kept_but_order_is_judged_by_day():
    rows = [("2014-01-11T06:00", False), ("2014-01-21T06:00", False), ("2014-01-21T18:00", True)]
    assert interval(*rows) == (10.25, 20.75, SAME_DAY)
    assert interval(*rows[:2], death="2014-01-21") == (20, 20, "death")
    with pytest.warns(ic.IcWarning):
        assert interval(*rows[:2], death="2014-01-21", death_as="interval") == (10.25, 20, "death")
    # The scan that found the event was made alive, whatever the hour at which the day of death starts.
    assert interval(*rows, death="2014-01-21", death_as="separate") == (10.25, 20.75, SAME_DAY, 20.75, True)


def test_an_interval_that_ends_at_a_death_is_warned_of():
    with pytest.warns(ic.IcWarning, match="too short.*illness_death"):
        found = interval(("2014-02-01", False), death="2014-03", death_as="interval")
    assert found == (31, 89, "death; partial date")
    assert interval(("2014-02-01", True), death="2014-03", death_as="interval") == (0, 31, "event")


def test_a_partial_last_contact_counts_from_its_first_day():
    found = interval(("2014-02-01", False), death_as="separate", last_alive=pl.lit("2014-03"))
    assert found == (31, INF, "censored, no event", 59, False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"death": "2014-03"}, "`death` is a partial date"),
        ({"origin": "2014-01"}, "`origin` is a partial date"),
        ({"death": "2014-03-01", "last_alive": pl.lit("2014-03-02")}, "`last_alive` comes after `death`"),
        ({"max_gap": 30}, "Leave `max_gap` out"),
    ],
)
def test_what_separate_deaths_cannot_take(options, message):
    with pytest.raises(ic.InputError, match=message):
        interval(("2014-02-01", False), death_as="separate", **options)


def test_a_cutoff_date_takes_in_its_whole_day():
    rows = [("2014-01-11", False), ("2014-01-21T18:00", True)]
    assert interval(*rows, cutoff=date(2014, 1, 21)) == interval(*rows, cutoff=21) == (10, 20.75, "event")
    for cutoff in (datetime(2014, 1, 21, 12), 20.5, date(2014, 1, 20), pl.lit("2014-01-20")):
        assert interval(*rows, cutoff=cutoff) == (10, INF, "censored, cutoff")


def test_time_zones_in_text():
    rows = [("2014-01-11T09:00+03:00", False), ("2014-01-21T13:00-05", True)]
    assert interval(*rows, origin="2014-01-01T00:00Z", cutoff=date(2014, 1, 21)) == (10.25, 20.75, "event")
    with pytest.raises(ic.InputError, match="time zone"):
        interval(*rows)


def test_times_that_differ_by_rounding_are_one_time():
    frame = visits((0.1, False), (0.3, False), (0.1 + 0.2, True))
    assert frame.ic.from_visits(cutoff=0.3, max_gap=0.2).row(0)[1:] == (0.1, 0.1 + 0.2, SAME_DAY)


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_extreme_times(scale):
    assert visits((scale, False), (2 * scale, True)).ic.from_visits().row(0)[1:3] == (scale, 2 * scale)


def test_durations_and_one_date_as_the_origin():
    lasting = visits((timedelta(hours=6), False), (timedelta(hours=18), True))
    assert lasting.ic.from_visits().row(0)[1:] == (0.25, 0.75, "event")
    dated = visits((date(2020, 2, 28), False), (date(2020, 3, 1), True))
    assert dated.ic.from_visits(origin=date(2020, 2, 1)).row(0)[1:] == (27, 29, "event")


@pytest.mark.parametrize("events", [[0, None, 1], [0.0, float("nan"), 1.0], ["N", "", " yes"]])
def test_other_ways_to_write_an_event(events):
    assert visits(*zip([1, 2, 3], events, strict=True)).ic.from_visits().row(0)[1:] == (1, 3, "event")


def test_a_subject_who_was_never_assessed_keeps_a_row():
    assert (
        interval((None, None)) == interval(("", None), death="") == (0, INF, "censored, no usable assessment")
    )
    assert interval((None, None), death="2014-01-05") == (4, 4, "death")
    assert interval(("2014-02-01", None), death="2014-01-05") == (4, 4, "death")


def test_keys_and_kept_columns_keep_their_names_and_types():
    frame = pl.DataFrame(
        {
            "^s.*$": [None, "x", "x", None],
            "SUBJECT": [1, 1, 1, 1],
            "time": [5, 2, 3, 1],
            "event": [True, False, True, False],
            "seen": pl.Series(["b", "a", "a", "b"], dtype=pl.Enum(["b", "a"])),
            "*": [[1.0], [float("nan")], [float("nan")], [1.0]],
        }
    )
    options = {"over": "^s.*$", "keep": ["seen", "*"]}
    found = frame.ic.from_visits(**options)
    assert found.columns == ["^s.*$", "SUBJECT", "seen", "*", "left", "right", "reason"]
    assert [row[:3] + row[4:6] for row in found.rows()] == [("x", 1, "a", 2, 3), (None, 1, "b", 1, 5)]
    lazy = pl.concat([frame[:1], frame[1:]]).lazy().ic.from_visits(**options)
    assert lazy.collect_schema() == found.schema
    assert_frame_equal(lazy.collect(), found)


def test_without_a_subject_each_group_is_one():
    frame = visits((1, False), (2, True))
    assert frame.ic.from_visits(subject=None).rows() == [(1, 2, "event")]
    assert_frame_equal(frame.ic.from_visits(subject=None, over="subject"), frame.ic.from_visits())


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ({"time": [-1, 0]}, "`event` is true at or before the origin"),
        ({"origin": [2, 2]}, "`event` is true at or before the origin"),
        ({"time": [0, 2], "start": [True, True]}, "`start_event` is true at or before the origin"),
        ({"death": [0, 0]}, "`death` is at or before the origin"),
        ({"death": [1, 1]}, "a visit comes after `death`"),
        ({"death": [5, None]}, "`death` differs within a subject"),
        ({"origin": [0, -1]}, "`origin` differs within a subject"),
        ({"origin": [None, None]}, "`origin` is missing"),
        ({"arm": ["a", "b"]}, "`keep` differs within a subject"),
        ({"time": [None, 2]}, "an assessment has no `time`"),
        ({"time": [1.0, INF]}, "an assessment has no `time`"),
        ({"time": ["1", "soon"]}, "`time` is text that is no time"),
        ({"event": [0, 2]}, "`event` is neither true, false nor null"),
        ({"event": ["0", "PD"]}, "`event` is neither true, false nor null"),
    ],
)
def test_an_invalid_row_names_its_subject_who_can_be_dropped_whole(changes, problem):
    sound = {"time": [1, 2], "event": [0, 1], "start": False, "origin": 0, "death": 9, "arm": "a"}
    frame = pl.concat(
        [pl.DataFrame({"subject": "A-01", **sound, **changes}), pl.DataFrame({"subject": "B-02", **sound})],
        how="vertical_relaxed",
    )
    options = {"origin": "origin", "death": "death", "keep": "arm", "start_event": "start"}
    with pytest.raises(ic.InputError, match=f"{problem}: row . has subject='A-01'"):
        frame.ic.from_visits(**options)
    with pytest.warns(ic.IcWarning, match="Dropped 2 invalid rows of 4"):
        found = frame.ic.from_visits(on_invalid="drop", **options)
    assert found.rows() == [("B-02", "a", 1, 2, 2, INF, "event")]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"death_as": "interval"}, "needs `death=`"),
        ({}, {"last_alive": "time"}, "needs death_as='separate'"),
        ({"left": 1}, {"keep": "left"}, "cannot keep yours"),
        ({}, {"keep": "subject"}, "named twice"),
        ({"subject": None}, {}, "`subject` is missing"),
        ({"time": date(2020, 1, 1)}, {}, "give `origin=`"),
        ({}, {"origin": date(2020, 1, 1)}, "all times as dates"),
        ({}, {"cutoff": date(2020, 1, 1)}, "give `origin=`"),
        ({"time": "01/02/2020"}, {"origin": date(2020, 1, 1)}, "text that is no time"),
        ({"event": date(2020, 1, 1)}, {}, "must be Boolean"),
        ({}, {"max_gap": 0}, "`max_gap` must be"),
    ],
)
def test_wrong_calls_are_refused(columns, options, message):
    with pytest.raises(ic.InputError, match=message):
        visits((1, True), **columns).ic.from_visits(**options)


@pytest.mark.parametrize(
    "times", [[1, 2], ["1970-01-02", "1970-01-03"], [date(1970, 1, 2), date(1970, 1, 3)]]
)
def test_columns_named_like_patterns(times):
    frame = pl.DataFrame({"^s$": "a", "^t.*$": times, "*": ["N", "Y"], "^d$": times[1]})
    origin = None if times[0] == 1 else date(1970, 1, 1)
    found = frame.ic.from_visits(subject="^s$", time="^t.*$", event="*", death="^d$", origin=origin)
    assert found.rows() == [("a", 1, 2, "event")]


def test_words_for_a_missing_answer_are_passed_over():
    frame = pl.DataFrame(
        {"subject": 1, "time": range(1, 8), "event": ["N", "NA", ".", "n/a", " ", None, "Y"]}
    )
    assert frame.ic.from_visits().rows() == [(1, 1, 7, "event")]
