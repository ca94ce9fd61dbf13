"""A row that says nothing changes nothing."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import icpolars as ic
from tests.ranks.oracle import METHODS, row, three_arms
from tests.support import INF, intervals


def padded(frame, rows=30, **values):
    """With more rows like the first, but for `values`."""
    more = frame[[0] * rows].with_columns(**{"left": 0.0, "right": INF} | values)
    return pl.concat([frame, more.cast(frame.schema)])


def test_an_entry_with_no_follow_up_opens_no_gap():
    """As R's survfit, which leaves the first row out."""
    frame = intervals([1, 3, 5, 8], [INF, 4, 6, INF], entry=[1, 2, 2, 2])
    assert frame.ic.survival(times=[4, 6], entry="entry")["survival"].to_list() == pytest.approx(
        [2 / 3, 1 / 3]
    )
    assert frame.ic.summary(entry="entry").select("n", "n_right", "note").row(0) == (4, 2, None)
    assert frame.ic.interval_map(entry="entry")["first_index"].to_list() == [None, 0, 1, 2]


CALLS = [
    ("npmle", {}),
    ("survival", {"resamples": 50}),
    ("quantiles", {"resamples": 50}),
    ("rmst", {"tau": 30, "resamples": 50}),
    ("rmst_test", {"tau": 30, "resamples": 50}),
    ("hazard", {}),
]


@pytest.mark.parametrize(("name", "options"), [*CALLS, ("survival", {"se": "imputation", "resamples": 50})])
def test_curves(bcos, name, options):
    ours, expected = (getattr(data.ic, name)(by="treatment", **options) for data in (padded(bcos), bcos))
    assert_frame_equal(ours, expected, abs_tol=1e-7)


@pytest.mark.parametrize(("name", "options"), CALLS)
def test_curves_with_late_entry(bcos, name, options):
    frame = bcos.with_columns(entry=pl.col("left") // 2 * (pl.int_range(pl.len()) % 2))
    more = padded(frame, left=6.5, entry=6.5)
    ours, expected = (
        getattr(data.ic, name)(by="treatment", entry="entry", **options) for data in (more, frame)
    )
    assert_frame_equal(ours, expected, check_exact=True)


def test_an_event_by_the_horizon_says_nothing(bcos):
    frame = bcos.filter(pl.col("right") < INF).with_columns(horizon=60.0)
    more = padded(frame, right=2.0, horizon=2.0)
    assert_frame_equal(more.ic.npmle(horizon="horizon"), frame.ic.npmle(horizon="horizon"))


def test_a_group_of_such_rows_keeps_its_row():
    frame = intervals([1, 3, 5], [INF, 4, INF], entry=[1, 2, 2], arm=[0, 1, 1])
    table = frame.ic.survival(times=4, entry="entry", by="arm", se=None)
    assert table.select("survival_min", "survival_max").rows() == [(0, 1), pytest.approx((0.5, 0.5))]


@pytest.mark.parametrize("method", METHODS)
def test_rank_tests(bcos, method):
    frame = bcos[36:56] if method == "exact" else bcos
    ours, expected = (row(data.ic.logrank(by="treatment", method=method)) for data in (padded(frame), frame))
    assert (ours["z"], ours["p_value"]) == pytest.approx((expected["z"], expected["p_value"]))
    assert ours["n"] == expected["n"] + 30


@pytest.mark.parametrize(
    ("name", "options"), [("logrank", {"trend": True}), ("pairwise", {}), ("pairwise", {"pooled": True})]
)
def test_trends_and_pairs_with_strata(name, options):
    frame = three_arms(strata={"x": 1, "y": 2})
    more = padded(padded(frame), arm=pl.lit("c"))
    ours, expected = (getattr(data.ic, name)(by="arm", strata="stratum", **options) for data in (more, frame))
    assert_frame_equal(ours[["z", "p_value"]], expected[["z", "p_value"]])


def test_survival_past_0_is_news_beside_an_event_at_0():
    """Two scores of 1/2 against two of -1/2."""
    frame = intervals([0, 0, 0, 0], [0, 0, INF, INF], arm=[0, 0, 1, 1])
    assert row(frame.ic.logrank(by="arm"))["statistic"] == pytest.approx(3)


def test_an_arm_of_such_rows_is_not_compared(bcos):
    frame = padded(bcos.filter(treatment="Rad"), treatment=pl.lit("RadChem"))
    with pytest.warns(ic.IcWarning, match="two groups that were observed"):
        assert row(frame.ic.logrank(by="treatment"))["p_value"] is None
