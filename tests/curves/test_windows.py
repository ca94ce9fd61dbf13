"""A truncated curve is conditional on its window."""

import numpy as np
import polars as pl
import pytest

import icpolars as ic
from tests.support import INF, intervals


def _arms(**windows):
    """Two arms of the same exponential times, each seen only within its own window."""
    times = np.random.default_rng(1).exponential(10, 600)
    arm = np.arange(600) % 2
    edges = {"entry": (0, 0), "horizon": (INF, INF), **windows}
    frame = intervals(times, times, arm=arm, **{name: np.take(pair, arm) for name, pair in edges.items()})
    return frame.filter(pl.col("left") > pl.col("entry"), pl.col("left") <= pl.col("horizon"))


@pytest.mark.parametrize(
    ("windows", "words"),
    [
        ({"entry": (0, 5)}, "first `entry` is at 5.*raise `entry`"),
        ({"entry": (5, 0)}, "first `entry` is at 5.*raise `entry`"),
        ({"horizon": (8, 30)}, "last `horizon` is at 8.*lower `horizon`"),
        ({"horizon": (INF, 8)}, "last `horizon` is at 8.*lower `horizon`"),
        ({"entry": (0, 5), "horizon": (8, 30)}, "`entry` is at 5.*`horizon` is at 8"),
    ],
)
@pytest.mark.parametrize("tau", [7, 20])
def test_arms_with_different_windows_are_not_compared(windows, words, tau):
    with pytest.warns(ic.IcWarning, match=words):
        test = _arms(**windows).ic.rmst_test(by="arm", tau=tau, **{name: name for name in windows})
    assert test.row(0)[:5] == (None,) * 5


def test_cut_to_the_shared_window_it_is_a_difference_of_plain_means():
    cut = _arms(entry=(5, 5), horizon=(30, 30))
    studies = pl.concat(
        [cut.with_columns(study=0), _arms(entry=(0, 5), horizon=(30, 30)).with_columns(study=1)]
    )
    with pytest.warns(ic.IcWarning, match="study=1"):
        test = studies.ic.rmst_test(
            by="arm", over="study", tau=20, entry="entry", horizon="horizon", resamples=100
        )
    means = [cut.filter(arm=arm)["left"].clip(upper_bound=20).mean() for arm in (0, 1)]
    assert test["estimate"].to_list() == [pytest.approx(means[1] - means[0]), None]


def test_windows_may_differ_where_neither_curve_has_mass():
    times = [2, 4, 6, 3, 5, 9]
    frame = intervals(
        times, times, arm=[0, 0, 0, 1, 1, 1], entry=[0, 0, 0, 1, 1, 1], horizon=[9] * 3 + [12] * 3
    )
    options = {"by": "arm", "tau": 9, "entry": "entry", "horizon": "horizon", "resamples": 39}
    assert frame.ic.rmst_test(**options)["estimate"].item() == pytest.approx(17 / 3 - 12 / 3)
    # A window is open at its entry, so the event at 2 could not have been seen in the second arm.
    with pytest.warns(ic.IcWarning, match="first `entry` is at 2"):
        frame.with_columns(pl.col("entry") * 2).ic.rmst_test(**options)


def test_a_tau_past_the_last_horizon_has_no_mean():
    frame = _arms(horizon=(8, 8))
    assert frame.ic.rmst(tau=8, horizon="horizon", se=None)["rmst"].item() == pytest.approx(
        frame["left"].mean()
    )
    with pytest.warns(ic.IcWarning, match="beyond the last `horizon` at 8"):
        assert frame.ic.rmst(tau=20, horizon="horizon").row(0)[1:7] == (None,) * 6
    with pytest.warns(ic.IcWarning, match="beyond the last `horizon` at 8"):
        assert frame.ic.rmst_test(by="arm", tau=20, horizon="horizon")["estimate"].item() is None


def test_survival_is_one_before_the_window_and_zero_after():
    frame = _arms(entry=(5, 5), horizon=(8, 8))
    table = frame.ic.survival(times=[4, 9], entry="entry", horizon="horizon", se=None)
    assert table["survival"].to_list() == [1, 0]
