"""`from_status`. The intervals are those that R's help for `Surv` and the ADaM guide describe."""

from datetime import date

import polars as pl
import pytest

import icpolars as ic
from tests.support import INF


def ends(columns, **options):
    return pl.DataFrame(columns).ic.from_status(**options).select("left", "right").rows()


@pytest.mark.parametrize(
    ("kind", "expected"),
    [("right", [(2, 2), (5, INF)]), ("left", [(2, 2), (-INF, 5)]), ("current", [(-INF, 2), (5, INF)])],
)
def test_each_kind_with_each_spelling_of_the_status(kind, expected):
    for status in ([1, 0], [1.0, 0.0], [True, False], ["Y", " n"], ["1", "0"]):
        assert ends({"time": [2, 5], "s": status}, event="s", kind=kind) == expected
    assert ends({"AVAL": [2, 5], "CNSR": [0, 3]}, time="AVAL", censored="CNSR", kind=kind) == expected


def test_rs_interval_codes_use_the_second_time_only_for_3():
    columns = {"time": [1, 2, 3, 4], "end": ["x", None, "1", "6"], "code": [0, 1, 2, 3]}
    assert ends(columns, event="code", kind="interval", time_2="end") == [(1, INF), (2, 2), (-INF, 3), (4, 6)]


def test_dates_are_days_since_the_origin():
    columns = {"ADT": [date(2020, 3, 1)], "STARTDT": [date(2020, 2, 1)], "CNSR": [0]}
    assert ends(columns, time="ADT", censored="CNSR", origin="STARTDT") == [(29, 29)]


def test_the_curve_is_kaplan_and_meiers():
    """By hand: 4/5 at 1, then 2/3 of that at 3."""
    frame = pl.DataFrame({"time": [1, 2, 3, 3, 4], "status": [1, 0, 1, 0, 0]}).ic.from_status(event="status")
    assert frame.ic.survival(times=[1, 3], se="greenwood")["survival"].to_list() == pytest.approx(
        [0.8, 8 / 15]
    )


@pytest.mark.parametrize(
    ("status", "options", "message"),
    [
        (2, {"event": "s"}, "not 0, 1, true or false"),
        (None, {"event": "s"}, "not 0, 1, true or false"),
        (4, {"event": "s", "kind": "interval"}, "not 0, 1, 2 or 3"),
        (3, {"event": "s", "kind": "interval"}, "`time_2` is missing"),
        (3, {"event": "s", "kind": "interval", "time_2": pl.col("time") - 1}, "below `time`"),
        (-1, {"censored": "s"}, "negative"),
        (0.5, {"censored": "s"}, "fractional"),
        (1, {"event": "s", "time": pl.when(pl.col("time") < 2).then("time")}, "`time` is missing"),
    ],
)
def test_an_invalid_row_is_named_or_dropped(status, options, message):
    frame = pl.DataFrame({"time": [1.0, 2.0], "s": pl.Series([0, status], dtype=pl.Float64)})
    with pytest.raises(ic.InputError, match=f"{message}.*row 1"):
        frame.ic.from_status(**options)
    with pytest.warns(ic.IcWarning, match="Dropped 1"):
        assert frame.ic.from_status(**options, on_invalid="drop")["time"].to_list() == [1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": "s"}, r"event=pl.col\('s'\) == 2"),
        ({"event": "s", "on_invalid": "drop"}, r"event=pl.col\('s'\) == 2"),
        ({}, "one of `event=`"),
        ({"event": "s", "censored": "s"}, "one of `event=`"),
        ({"censored": "s", "kind": "interval"}, "as `event`"),
        ({"censored": "s", "time_2": "time"}, "kind='interval'"),
        ({"status": "s"}, "Did you mean 'event'"),
    ],
)
def test_a_wrong_call_says_what_to_write(options, message):
    with pytest.raises(ic.InputError, match=message):
        ends({"time": [1, 2], "s": [1, 2]}, **options)


def test_in_sql():
    rows = "FROM (VALUES (2, 0, 'a'), (5, 2, 'b')) AS adtte(aval, cnsr, arm)"
    with ic.connect() as connection:
        for status in ("censored := cnsr", "cnsr = 0"):
            query = f"SELECT unnest(ic_from_status(aval, {status}, keep := arm), recursive := true) {rows}"
            assert connection.sql(query).fetchall() == [(2, 2, "a"), (5, INF, "b")]
