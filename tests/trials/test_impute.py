"""`impute`. The expected times are worked out by hand."""

from datetime import date

import polars as pl
import pytest

import icpolars as ic
from tests.support import INF, intervals

ROWS = intervals([2, 3, 4, None, 0], [6, 3, None, 8, 1], arm=list("abcde"))


@pytest.mark.parametrize(
    ("at", "times"), [("right", [6, 3, 4, 8, 1]), ("midpoint", [4, 3, 4, 4, 0.5]), ("left", [2, 3, 4, 0, 0])]
)
def test_each_kind_of_row(at, times):
    for frame in (ROWS, ROWS.lazy()):
        found = frame.ic.impute(at=at).lazy().collect()
        assert found.columns == ROWS.columns
        assert found["left"].to_list() == times
        assert found["right"].to_list() == [*times[:2], INF, *times[3:]]


def test_columns_keep_their_names_and_expressions_make_new_ones():
    frame = pl.DataFrame({"from": [2], "to": [5]})
    assert frame.ic.impute("midpoint", left="from", right="TO").to_dicts() == [{"from": 3.5, "to": 3.5}]
    found = frame.ic.impute(left=pl.col("from") * 2, right=pl.col("to") * 2)
    assert found.to_dicts() == [{"from": 2, "to": 5, "left": 10, "right": 10}]
    with pytest.raises(ic.InputError, match="its own column"):
        frame.ic.impute(left="to", right="to")


def test_dates_become_days_and_an_interval_is_cut_at_entry():
    days = {"start": 1, "left": 3, "entry": 5, "right": 11}
    frame = pl.DataFrame({name: [date(2020, 1, day)] for name, day in days.items()})
    found = frame.ic.impute(at="midpoint", origin="start", entry="entry")
    assert found.select("entry", "left", "right").row(0) == (4, 7, 7)
    with pytest.raises(ic.InputError, match="before the subject is at risk"):
        frame.ic.impute(at="left", origin="start", entry="entry")


def test_invalid_rows_are_refused_or_dropped_and_a_freq_of_zero_stays():
    frame = intervals([5, None, 1, 2], [4, -1, 3, 4], count=[1, 1, 0, 1])
    with pytest.raises(ic.InputError, match=r"(?s)above `right`.*has no start"):
        frame.ic.impute(at="midpoint")
    with pytest.warns(ic.IcWarning, match="Dropped 2"):
        assert frame.ic.impute(at="midpoint", freq="count", on_invalid="drop")["left"].to_list() == [2, 3]


def test_sql_gives_the_imputed_ends():
    with ic.connect() as connection:
        query = """SELECT unnest(ic_impute(2, 5, "at" := 'midpoint'), recursive := true)"""
        assert connection.sql(query).pl().select("left", "right").row(0) == (3.5, 3.5)
