"""From users' columns to intervals: what is accepted, and how the rest is refused."""

from datetime import date, datetime, timedelta

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import icpolars as ic
from tests.support import INF, hiv_days, intervals, seven_rows

NAN = float("nan")
ENDS = pl.col("left", "right")


@pytest.mark.parametrize(
    "dtype", [pl.Int8, pl.UInt16, pl.Int64, pl.Int128, pl.Float32, pl.Decimal(9, 2), pl.String]
)
def test_any_numeric_dtype_gives_the_same_curve(dtype):
    assert_frame_equal(seven_rows().with_columns(ENDS.cast(dtype)).ic.npmle(), seven_rows().ic.npmle())


@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
def test_durations_are_days(unit):
    durations = seven_rows().with_columns((ENDS * timedelta(hours=12)).cast(pl.Duration(unit)))
    assert_frame_equal(durations.ic.npmle(), seven_rows().with_columns(ENDS / 2).ic.npmle())


@pytest.mark.parametrize("origin", ["entry", pl.col("entry"), date(1980, 12, 31), datetime(1980, 12, 31)])
@pytest.mark.parametrize("dtype", [pl.Date, pl.Datetime("ms"), pl.Datetime("ns"), pl.String])
def test_dates_are_days_since_the_origin(origin, dtype):
    dated = hiv_days().with_columns(pl.col("well", "ill").cast(dtype))
    assert_frame_equal(dated.ic.npmle(left="well", right="ill", origin=origin), hiv_days().ic.npmle())


def test_time_zones_are_compared_as_instants():
    noon = pl.Series([datetime(2020, 1, 1, 12)])
    frame = pl.DataFrame(
        {"start": noon.dt.replace_time_zone("UTC"), "seen": noon.dt.replace_time_zone("America/Chicago")}
    )
    assert frame.ic.npmle(left="seen", right="seen", origin="start")["upper"].item() == 6 / 24
    with pytest.raises(ic.InputError, match="time zone"):
        frame.ic.npmle(left="seen", right="seen", origin=datetime(2020, 1, 1))


@pytest.mark.parametrize(("low", "high"), [(None, None), (NAN, NAN), (-INF, INF)])
def test_each_spelling_of_an_open_end(low, high):
    frame = intervals([low, 3], [2, high])
    assert frame.ic.npmle().select("lower", "upper", "mass").rows() == [(0, 2, 0.5), (3, INF, 0.5)]
    assert frame.ic.summary().select("n_left", "n_right").row(0) == (1, 1)


def test_a_left_censored_row_starts_at_zero_only_where_all_times_are_positive():
    frame = intervals(
        [None, None, None, -1], [2, 0, -3, 5], curve=["positive", "zero", "negative", "negative"]
    )
    firsts = frame.ic.turnbull(by="curve").filter(index=0)
    assert dict(firsts.select("curve", "lower").rows()) == {"positive": 0, "zero": -INF, "negative": -INF}


@pytest.mark.parametrize(
    ("closed", "touching"), [("right", False), ("left", False), ("none", False), ("both", True)]
)
def test_closed_decides_whether_touching_intervals_meet(closed, touching):
    frame = intervals([1, 2], [2, 3])
    assert frame.ic.npmle(closed=closed)["mass"].to_list() == ([1] if touching else [0.5, 0.5])
    flags = {
        "left_closed": pl.lit(closed in ("left", "both")),
        "right_closed": pl.lit(closed in ("right", "both")),
    }
    assert_frame_equal(frame.ic.npmle(**flags), frame.ic.npmle(closed=closed))


def test_ends_reversed_only_by_rounding_are_an_exact_time():
    assert intervals([0.1 + 0.2], [0.3]).ic.summary()["n_exact"].item() == 1


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (
            intervals([1, 5], [2, 3]),
            {},
            r"1 row where `left` is above `right`: row 1 has left=5.0, right=3.0",
        ),
        (intervals([1, None], [2, NAN]), {}, "both `left` and `right` are missing: row 1"),
        (intervals([1, 2], [2, 2]), {"closed": "none"}, "empty.*row 1"),
        (intervals([1, INF], [2, INF]), {}, "empty.*row 1"),
        (
            pl.DataFrame({"left": ["1", "soon"], "right": [2, 3]}),
            {},
            "text that is no time: row 1 has left='soon'",
        ),
        (intervals([1, 1], [2, 2], w=[1, -1]), {"freq": "w"}, "negative or fractional: row 1 has w=-1"),
        (intervals([1, 1], [2, 2], w=[1.0, 1.5]), {"freq": "w"}, "row 1 has w=1.5"),
        (intervals([1, 1], [2, 2], w=[1, None]), {"freq": "w"}, "row 1 has w=null"),
        (intervals([1, 1], [2, 2], shut=[False, None]), {"left_closed": "shut"}, "`left_closed` is missing"),
    ],
)
def test_an_invalid_row_is_named_or_on_request_dropped(frame, options, message):
    with pytest.raises(ic.InputError, match=message) as caught:
        frame.ic.npmle(**options)
    assert isinstance(caught.value, ValueError)
    assert isinstance(caught.value, ic.IcError)
    with pytest.warns(ic.IcWarning, match="Dropped 1 invalid row of 2"):
        kept = frame.ic.interval_map(on_invalid="drop", **options)
    assert_frame_equal(kept, frame.head(1).ic.interval_map(**options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "treatmnet"}, "no column 'treatmnet'. Did you mean 'treatment'"),
        ({"left": pl.col("lfet") + 1}, "Did you mean 'left'"),
        ({"algoritm": "em"}, "no argument `algoritm`. Did you mean 'algorithm'"),
        ({"algorithm": "emicn"}, "Did you mean 'emicm'"),
        ({"tol": -1}, "`tol` must be a number above 0"),
        ({"max_iter": 2.5}, "`max_iter` must be a whole number"),
        ({"left": 0}, "`left` must be a column"),
        ({"left": pl.col("left") > 0}, "is Boolean"),
        ({"left": pl.col("left").head(3)}, "one value for each"),
        ({"origin": date(2020, 1, 1)}, "`origin` is for Date"),
        ({"left": pl.lit(date(2020, 1, 1))}, "give `origin=`"),
        ({"freq": "treatment"}, "whole numbers"),
        ({"freq": pl.lit(0)}, "0 in every row"),
        ({"freq": pl.lit(1e15)}, r"2\*\*53"),
        ({"by": "treatment", "over": "treatment"}, "named twice"),
    ],
)
def test_a_wrong_call_says_what_to_change(bcos, options, message):
    with pytest.raises(ic.InputError, match=message):
        bcos.ic.npmle(**options)


def test_an_empty_frame_is_refused(bcos):
    with pytest.raises(ic.InputError, match="empty"):
        bcos.clear().ic.npmle()


@pytest.mark.parametrize(
    ("call", "name"),
    [("npmle", "mass"), ("npmle", "note"), ("summary", "n"), ("interval_map", "first_index")],
)
def test_a_users_column_is_never_overwritten(bcos, call, name):
    with pytest.raises(ic.InputError, match=f"would overwrite.*{name}"):
        getattr(bcos.rename({"treatment": name}).ic, call)(by=name)


@pytest.mark.parametrize("name", ["group", "key_0", "time", "*", "^l.*$", "a.b[0]", ""])
def test_any_other_name_can_be_a_key(bcos, name):
    frame = pl.DataFrame([bcos["left"], bcos["right"], bcos["treatment"].alias("to be named")])
    frame.columns = ["left", "right", name]
    expected = bcos.ic.npmle(by="treatment")
    for curve in (frame.ic.npmle(by=name), frame.lazy().ic.npmle(over=name).collect()):
        assert curve.columns == [name, *expected.columns[1:]]
        assert curve.rows() == expected.rows()


def test_names_match_without_case_or_outer_spaces_if_only_one_fits(bcos):
    shouting = bcos.rename({"left": "LEFT", "right": " Right "})
    assert_frame_equal(shouting.ic.npmle(), bcos.ic.npmle())
    with pytest.raises(ic.InputError, match="fits each of"):
        shouting.with_columns(Left=0).ic.npmle()


@pytest.mark.parametrize(
    "keys",
    [
        pl.Series(["z", "a", None], dtype=pl.Enum(["z", "a"])),
        pl.Series(["z", "a", "m"], dtype=pl.Enum(["z", "a", "unused", "m"])),
        pl.Series(["a", "b", None], dtype=pl.Categorical),
        pl.Series([-5, 2, 3], dtype=pl.Int8),
        pl.Series([-(2**63), 0, 2**63 - 1]),
        pl.Series([False, True, None]),
        pl.Series([0.5, NAN, None]),
        pl.Series([date(2020, 1, 1), date(2021, 1, 1), None]),
    ],
)
def test_keys_keep_their_dtype_and_come_sorted_with_null_last(keys):
    summary = intervals([1] * 6, [2] * 6, key=keys[[2, 1, 2, 0, 1, 2]]).ic.summary(by="key")
    assert_frame_equal(summary["key", "n"], pl.DataFrame({"key": keys, "n": [1, 2, 3]}))


def test_a_row_that_stands_for_nobody_keeps_its_place():
    mapped = intervals([1, 2, 5], [2, 3, 6], count=[1, 0, 2]).ic.interval_map(freq="count")
    assert mapped["first_index"].to_list() == [0, None, 1]


def test_the_example_data_and_their_credits():
    assert ic.datasets.names() == ["bcos", "channing", "chick_weight", "hiv_dk", "marijuana"]
    assert all(f"`{name}`" in ic.datasets.credits() for name in ic.datasets.names())
    with pytest.raises(ic.InputError, match="Did you mean 'bcos'"):
        ic.datasets.load("bcoss")


def test_a_natural_slip_gets_its_own_remedy(bcos):
    with pytest.raises(ic.InputError, match=r"For one date, give a `datetime\.date`"):
        ic.datasets.load("hiv_dk").ic.npmle(left="well", right="ill", origin="1980-01-01")
    with pytest.raises(ic.InputError, match="does not allow for late entry"):
        bcos.ic.logrank(by="treatment", entry="left")
