"""The note on a Weibull that does not fit, against the truth of simulated trials."""

import numpy as np
import polars as pl
import pytest

import icpolars as ic
from calibration.analyses.illness_death import Progression
from icpolars.multistate.illness_death import shape_test


def test_a_hump_is_noted_in_the_summary_and_in_every_prediction():
    trial = Progression(n=800, shape=2.0, hump=True).draw(1)
    with pytest.warns(ic.IcWarning, match="do not fit"):
        fit = trial.ic.illness_death("arm", common=True)
    with pytest.warns(ic.IcWarning, match="do not fit"):
        assert fit.predict({"arm": 0}, times=[30, 200])["note"].null_count() == 0


@pytest.mark.filterwarnings("ignore::icpolars.IcWarning")
def test_a_true_weibull_is_seldom_noted_even_where_the_score_test_is_poor():
    notes = Progression(n=200, shape=0.6).draw(60).ic.illness_death(over="study").summary["note"]
    assert notes.str.contains("do not fit").sum() <= 3


@pytest.mark.filterwarnings("ignore::icpolars.IcWarning")
def test_the_bent_likelihood_of_exact_times_is_that_of_its_hazards(monkeypatch):
    """By algebra: H = exp(level + shape * g(x)), and an exact time has the density H'(t) exp(-H)."""
    rng, seen = np.random.default_rng(0), []
    time, died = rng.weibull(1.5, 50), np.arange(50) % 3 == 0
    rows = pl.DataFrame(
        {"left": time, "right": np.where(died, np.inf, time), "exit": time + ~died, "dead": True}
    )
    evaluate = shape_test._Bent.evaluate
    monkeypatch.setattr(shape_test._Bent, "evaluate", lambda *given: seen.append(given) or evaluate(*given))
    rows.ic.illness_death()
    bent, theta, studies = seen[0]

    def hazards(at):
        x = np.log(at) - bent.baseline.centre[0]
        clock = x + bent.bend[0] * 9 * (np.sqrt(1 + x**2 / 9) - 1)
        return np.exp(theta[0, [0, 2], None] + np.exp(theta[0, [1, 3], None]) * clock)

    rate = (hazards(time * (1 + 1e-6)) - hazards(time * (1 - 1e-6))) / (2e-6 * time)
    expected = np.log(np.where(died, rate[1], rate[0])).sum() - hazards(time).sum()
    assert bent.bend[0] != 0
    assert evaluate(bent, theta, studies)[0][0] == pytest.approx(expected, abs=1e-6)
