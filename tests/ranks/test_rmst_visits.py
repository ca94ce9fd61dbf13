"""`rmst_test` where the placing of the masses matters. The expected values are by algebra."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import icpolars as ic
from tests.ranks.oracle import row
from tests.support import intervals

UNIFORM = (np.arange(240) + 0.5) / 20
EXPONENTIAL = -np.log1p(-(np.arange(20_000) + 0.5) / 20_000)


def seen_every(gaps, times):
    """Two arms, each with its gap between visits and its event times."""
    lefts = [np.floor(own / gap) * gap for gap, own in zip(gaps, times, strict=True)]
    return pl.concat(
        intervals(left, left + gaps[arm], arm=[arm] * len(left)) for arm, left in enumerate(lefts)
    )


def test_a_permutation_that_the_visits_could_explain_gets_a_note():
    """Uniform times, moved to the left or right end of a gap g, have a mean of 6 -/+ g / 2."""
    with pytest.warns(ic.IcWarning, match="visits could explain.* -1.0 with each mass.* 1.0 at the right"):
        test = row(seen_every((2, 4), [UNIFORM] * 2).ic.rmst_test(by="arm", tau=12, method="permutation"))
    assert test["estimate"] == pytest.approx(1)
    assert test["p_value"] < 0.05
    for gap, delay in ((2, 2), (4, 8)):  # The same visits; and a delay that no placing could undo.
        frame = seen_every((2, gap), [UNIFORM, UNIFORM + delay])
        test = row(frame.ic.rmst_test(by="arm", tau=20, method="permutation"))
        assert test["p_value"] < 0.05
        assert test["note"] is None


def test_the_default_is_not_misled_by_the_visits():
    frame = seen_every((2, 4), [UNIFORM] * 2)
    test = frame.ic.rmst_test(by="arm", tau=12)
    assert test.select("estimate", "p_value", "method", "note").row(0) == (
        pytest.approx(0, abs=1e-9),
        pytest.approx(1),
        "scores",
        None,
    )
    assert_frame_equal(test, frame.ic.rmst_test(by="arm", tau=12, method="scores", within="linear"))


def test_the_limits_allow_for_the_curvature_between_visits():
    """Spread evenly over a gap g, exponential times have a mean of g / 2 / tanh(g / 2)."""
    frame = seen_every((0.5, 1), [EXPONENTIAL] * 2)
    test = row(frame.ic.rmst_test(by="arm", tau=12, resamples=199))
    assert test["estimate"] == pytest.approx(0.5 / np.tanh(0.5) - 0.25 / np.tanh(0.25), abs=1e-3)
    assert test["estimate"] > 5 * test["std_error"]
    assert test["conf_low"] == pytest.approx(-1.7 * test["std_error"], rel=0.25)


def test_the_limits_allow_for_the_right_ends_on_one_schedule():
    """Up to tau, the arm with more events gains more from rounding up."""
    frame = seen_every((0.5, 0.5), [EXPONENTIAL, 2 * EXPONENTIAL])
    truth = 2 * (1 - np.exp(-0.75)) - (1 - np.exp(-1.5))
    ours, plain = (
        row(frame.ic.rmst_test(by="arm", tau=1.5, resamples=199, method=m)) for m in ("auto", "permutation")
    )
    assert plain["conf_high"] < truth < ours["conf_high"]
    assert {**ours, "conf_high": 0} == {**plain, "conf_high": 0}


def test_the_p_value_is_that_of_the_test_of_means(bcos):
    ours = row(bcos.ic.rmst_test(by="treatment", tau=36, method="scores"))
    assert ours["p_value"] == pytest.approx(
        bcos.ic.logrank(by="treatment", scores="mean", tau=36)["p_value"].item()
    )
    assert ours["estimate"] == row(bcos.ic.rmst_test(by="treatment", tau=36))["estimate"]


def test_a_weight_enters_the_scores():
    times = np.random.default_rng(0).gamma(2, 3, 60)
    frame = intervals(times, times, arm=np.arange(60) % 2)
    ours = frame.ic.rmst_test(by="arm", tau=9, weight=[0, 3], breaks=[4], method="scores")
    expected = frame.ic.permutation_test(value=pl.col("left").clip(4, 9), by="arm")
    assert ours["p_value"].item() == pytest.approx(expected["p_value"].item())


def test_each_study_gets_its_own_method():
    alike, unlike = (seen_every((2, gap), [UNIFORM, 0.9 * UNIFORM]) for gap in (2, 4))
    parts = [unlike, alike.filter(arm=0), alike, unlike[30:]]
    studies = pl.concat(part.with_columns(study=number) for number, part in enumerate(parts))
    with pytest.warns(ic.IcWarning, match="only one group"):
        table = studies.ic.rmst_test(by="arm", tau=10, over="study", resamples=99).filter(
            pl.col("study") != 1
        )
    apart = pl.concat(parts[number].ic.rmst_test(by="arm", tau=10, resamples=99) for number in (0, 2, 3))
    assert apart["method"].to_list() == ["scores", "permutation", "scores"]
    assert_frame_equal(table.drop("study"), apart, check_exact=True)


def test_scores_are_refused_under_truncation(bcos):
    with pytest.raises(ic.InputError, match="not valid under truncation"):
        bcos.ic.rmst_test(by="treatment", tau=36, method="scores", entry=pl.lit(0))
