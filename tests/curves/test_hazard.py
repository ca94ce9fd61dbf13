import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import icpolars as ic
from tests.support import INF, intervals


def _on_a_grid(distribution, edges):
    """A billion subjects, grouped by the edges and censored at the last."""
    counts = np.round(-1e9 * np.diff(distribution.sf(edges), append=0))
    return intervals(edges, [*edges[1:], INF], count=counts)


def test_a_rising_hazard_is_right_up_to_both_boundaries():
    truth = stats.gompertz(0.5)
    table = _on_a_grid(truth, np.linspace(0, 2, 401)).ic.hazard(freq="count", bandwidth=0.2)
    time = table["time"].to_numpy()
    assert (time[0], time[-1], len(time)) == (0, 2, 101)
    assert_allclose(table["hazard"], 0.5 * np.exp(time), rtol=0.01)
    assert_allclose(table["density"], truth.pdf(time), rtol=0.025)


def test_inside_it_is_the_plain_kernel_density():
    times = np.random.default_rng(1).uniform(0, 10, 300)
    distance = (times - 5) / 2
    expected = np.mean(0.75 * np.maximum(1 - distance**2, 0)) / 2
    assert intervals(times, times).ic.hazard(times=5, bandwidth=2)["density"].item() == pytest.approx(
        expected, rel=2e-3
    )


def test_the_default_bandwidth_smooths_over_visits():
    rng = np.random.default_rng(2)
    visits = 56.0 * np.arange(1, 13) + rng.integers(-7, 8, (5000, 12))
    passed = visits < rng.exponential(300, (5000, 1))
    frame = intervals(visits.max(1, where=passed, initial=0), visits.min(1, where=~passed, initial=INF))
    assert_allclose(frame.ic.hazard(times=range(0, 500, 20))["hazard"], 1 / 300, rtol=0.2)


def test_jittered_visits_do_not_bias_the_ends_of_follow_up():
    """The true hazard is constant. Smoothing the NPMLE alone gives about half of it, then twice it."""
    trials = ic.simulate(500, arms={"all": 1}, median=300, visits=56, jitter=7, studies=60)
    table = trials.ic.hazard(times=[0, 14, 300, 660], over="study")
    assert_allclose(np.median(table["hazard"].to_numpy().reshape(60, 4), axis=0), np.log(2) / 300, rtol=0.12)


def test_late_entrants_count_only_from_their_entry():
    """Exponential times have no memory, so the hazard is 1 / 300 whatever the entry."""
    rng = np.random.default_rng(3)
    entry = rng.choice([0.0, 100.0, 250.0], (20_000, 1))
    visits = entry + 56.0 * np.arange(1, 9) + rng.uniform(-7, 7, (20_000, 8))
    passed = visits < entry + rng.exponential(300, entry.shape)
    left, right = np.where(passed, visits, entry).max(1), np.where(passed, INF, visits).min(1)
    table = intervals(left, right, entry=entry[:, 0]).ic.hazard(times=range(0, 600, 50), entry="entry")
    assert_allclose(table["hazard"], 1 / 300, rtol=0.12)


def test_the_unit_of_time_only_scales_it(bcos):
    months = bcos.ic.hazard()
    years = bcos.select(left=bcos["left"] / 12, right=bcos["right"] / 12).ic.hazard()
    assert_allclose(years["hazard"] / 12, months["hazard"], rtol=1e-6)
    assert months["hazard"].min() >= 0


def test_it_is_not_extrapolated(bcos):
    with pytest.warns(ic.IcWarning, match="outside follow-up"):
        assert bcos.ic.hazard(times=[-1, 10, 99])["hazard"].is_null().to_list() == [True, False, True]
