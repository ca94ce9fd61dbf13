"""An exact time that draws the mass of wide intervals. The curve is still the NPMLE, by algebra 30/61."""

import polars as pl
import pytest

import icpolars as ic
from tests.support import INF, intervals

WORDS = "falls by 0.51 at 11.*only 1.*about 30 subjects.*about 0.0 and 42.*illness_death"


def one_death(left=11):
    return intervals([left, 0, 42], [11, 42, INF], count=[1, 30, 30])


@pytest.mark.parametrize("left", [11, 10])
def test_survival_has_a_note_within_the_intervals(left):
    with pytest.warns(ic.IcWarning, match=WORDS):
        table = one_death(left).ic.survival(times=[0, 5, 11, 41, 42], freq="count", resamples=39)
    assert table["survival"].to_list() == pytest.approx([1, 1, 30 / 61, 30 / 61, 30 / 61])
    assert table["note"].is_not_null().to_list() == [False, True, True, True, False]


def test_so_have_quantiles_and_means():
    with pytest.warns(ic.IcWarning, match=WORDS):
        table = one_death().ic.quantiles(freq="count", se=None)
    assert table["note"].is_not_null().to_list() == [True, True, False]
    with pytest.warns(ic.IcWarning, match=WORDS):
        one_death().ic.rmst(tau=42, freq="count", se=None)


def test_only_that_curve_has_it(bcos):
    frame = pl.concat(
        [bcos.select("left", "right", count=1, arm=0), one_death().with_columns(arm=1)],
        how="vertical_relaxed",
    )
    with pytest.warns(ic.IcWarning, match=f"arm=1: .*{WORDS}"):
        table = frame.ic.survival(times=12, by="arm", freq="count", entry=pl.lit(0), se=None)
    assert table["note"].is_not_null().to_list() == [False, True]


@pytest.mark.parametrize(
    "frame",
    [
        # Kaplan-Meier's last step is large because of those who were censored.
        intervals([0, 1, 50], [1, INF, 50], count=[1, 60, 1]),
        # Many deaths share the mass.
        intervals([*range(1, 11), 0, 42], [*range(1, 11), 42, INF], count=[1] * 10 + [30, 30]),
        # The step's own events are most of it.
        intervals([11, 0, 42], [11, 42, INF], count=[30, 30, 3]),
    ],
)
def test_other_large_steps_have_none(frame):
    assert frame.ic.survival(freq="count", se=None)["note"].is_null().all()


def test_a_fall_among_the_first_entrants_has_a_note():
    """One of the two who enter at 0 has an event by 10, and 60 enter then."""
    frame = intervals([0, 30, 20, 30], [10, INF, 30, INF], entry=[0, 0, 10, 10], count=[1, 1, 20, 40])
    options = {"entry": "entry", "freq": "count", "se": None}
    with pytest.warns(ic.IcWarning, match="falls by 0.5 up to 10.*at most 1, against 41.*raise `entry`"):
        table = frame.ic.survival(times=[0, 10, 30], **options)
    assert table["note"].is_not_null().to_list() == [False, True, True]
    assert frame.with_columns(count=20).ic.survival(**options)["note"].is_null().all()
