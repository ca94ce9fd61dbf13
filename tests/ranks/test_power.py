"""`power` and `sample_size`, against Schoenfeld's (1983) formula and the calls that they stand for."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import icpolars as ic

STRONG = {"arms": {"a": 1, "b": 0.5}, "studies": 400}


@pytest.mark.parametrize("design", [{"strata": {"x": 1, "y": 3}}, {"after_progression": 40, "deaths": 0.1}])
def test_power_is_the_share_of_significant_tests(design):
    found = ic.power(40, alpha=0.1, seed=3, confidence=0.9, **STRONG, **design)
    visits = ic.simulate(40, seed=3, output="visits", **STRONG, **design)
    strata = ["stratum"] if "strata" in design else []
    trials = visits.ic.from_visits(over="study", keep=["arm", *strata], death=None if strata else "death")
    rejections = (trials.ic.logrank(by="arm", over="study", strata=strata or None)["p_value"] <= 0.1).sum()
    limits = stats.binomtest(rejections, 400).proportion_ci(0.9)
    events = trials["right"].is_finite().sum() / 400
    assert found.row(0) == pytest.approx((40, events, rejections / 400, limits.low, limits.high))


def test_an_event_driven_trial_has_schoenfelds_power():
    found = ic.power(100, arms={"a": 1, "b": 0.6}, visits=1, accrual=200, events=120, studies=2_000)
    assert found["events"].item() == 120
    assert found["power"].item() == pytest.approx(stats.norm.cdf(np.log(1 / 0.6) * 30**0.5 - 1.96), abs=0.025)
    assert 200 < found["duration"].item() < 600


def test_sample_size_is_schoenfelds_and_reaches_the_power():
    design = {"arms": {"a": 1, "b": 0.6}, "visits": 1, "accrual": 200, "cutoff": 700, "studies": 3_000}
    found = ic.sample_size(0.8, **design)
    assert found["events"].item() == pytest.approx(4 * (1.96 + 0.8416) ** 2 / np.log(0.6) ** 2, rel=0.05)
    assert found["power"].item() >= 0.8
    assert found["n_low"].item() <= found["n"].item() <= found["n_high"].item() < 1.15 * found["n_low"].item()
    assert_frame_equal(found.drop("n_low", "n_high"), ic.power(found["n"].item(), **design))


def test_unequal_arms_and_three_arms():
    size = ic.sample_size(allocation={"a": 1, "b": 2}, **STRONG)["n"].item()
    assert size["b"] == 2 * size["a"]
    found = ic.sample_size(0.9, arms={"a": 1, "b": 0.2, "c": 0.1}, studies=400)
    assert 0.9 <= found["power"].item() < 0.97


def test_batches_are_different_trials(monkeypatch):
    monkeypatch.setattr("icpolars.ranks.power._BATCH_SUBJECTS", 1)
    assert 0.2 < ic.power(20, arms={"a": 1, "b": 0.5}, studies=40)["power"].item() < 0.8


def test_trials_without_a_test_are_not_significant_and_warn():
    with pytest.warns(ic.IcWarning, match="note in 20 of 20"):
        assert ic.power(5, median=1e9, studies=20).select(pl.col("power", "conf_low")).row(0) == (0, 0)


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (ic.power, {"n": 50, "vists": 3}, "Did you mean 'visits'"),
        (ic.power, {"n": 50, "truth": True}, "no bearing"),
        (ic.power, {"n": 50, "accrual": 100}, "give `cutoff` or `events`"),
        (ic.power, {"n": 50, "arms": {"a": 1}}, "two `arms`"),
        (ic.power, {"n": 50, "alpha": 5}, "`alpha` must be"),
        (ic.power, {"n": 5, "accrual": 1e9, "cutoff": 1, "studies": 2}, "Nobody enrols"),
        (ic.sample_size, {"events": 100}, "takes neither"),
        (ic.sample_size, {"arms": {"a": 1, "b": 1}}, "unequal hazard ratios"),
        (ic.sample_size, {"allocation": {"a": 1}}, "`allocation` names"),
        (ic.sample_size, {"median": 1e12, "studies": 2}, "over 200,000 subjects"),
    ],
)
def test_wrong_calls_are_refused(call, options, message):
    with pytest.raises(ic.InputError, match=message):
        call(**options)
