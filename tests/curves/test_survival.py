import math

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import optimize, stats

import icpolars as ic
from icpolars.curves import limits, resampling
from tests.curves.oracles import greatest_loglik, right_censored, truncated
from tests.support import INF, intervals, seven_rows

CRITICAL = stats.chi2.ppf(0.95, 1)
# The leukaemia remissions of R's `aml`, maintained arm.
AML = intervals([9, 13, 13, 18, 23, 28, 31, 34, 45, 48, 161], [9, 13, INF, 18, 23, INF, 31, 34, INF, 48, INF])


def test_figure_2_of_iclifetest(bcos):
    table = bcos.filter(treatment="Rad").ic.survival(se="imputation")
    assert table["time"].to_list() == [5, 7, 8, 12, 25, 34, 40, 48]
    assert table["survival"].round(4).to_list() == [0.9537, 0.9203, 0.8316, 0.7609, 0.6682, 0.5864, 0.4656, 0]
    errors = [0.0354, 0.0458, 0.0580, 0.0629, 0.0706, 0.0739, 0.0758, 0]
    assert_allclose(table["std_error"], errors, atol=0.0015)


@pytest.mark.parametrize(
    ("transform", "low", "high"),
    [  # survival 3.5-3: summary(survfit(...), times = c(9, 23, 48))
        ("loglog", [0.508080206, 0.26575204, 0.01173848], [0.986673823, 0.835299243, 0.525014843]),
        ("log", [0.754133845, 0.37686706, 0.035917898], [1, 0.9991576, 0.943525769]),
        ("linear", [0.739204333, 0.314482492, 0], [1, 0.912790235, 0.484931163]),
        ("logit", [0.561427503, 0.310203712, 0.029546877], [0.987360553, 0.848696533, 0.625752737]),
        ("arcsine", [0.679543849, 0.312169782, 0.003057984], [0.999883328, 0.873541089, 0.546108631]),
    ],
)
def test_right_censored_data_give_the_limits_of_survfit(transform, low, high):
    table = AML.ic.survival(times=[9, 23, 48], transform=transform)
    assert_allclose(table.select("conf_low", "conf_high").to_numpy().T, [low, high], atol=1e-8)


def test_kaplan_meier_and_greenwood():
    frame = right_censored(300, 1)
    table = frame.ic.survival().filter(pl.col("survival") > 0)
    time = table["time"].to_numpy()[:, None]
    at_risk, events = (frame["left"].to_numpy() >= time).sum(1), (frame["right"].to_numpy() == time).sum(1)
    survival = np.cumprod(1 - events / at_risk)
    assert_allclose(table["survival"], survival, atol=1e-12)
    assert_allclose(table["std_error"], survival * np.sqrt(np.cumsum(events / at_risk / (at_risk - events))))


@pytest.mark.parametrize(("within", "inside"), [("right", 1.0), ("linear", 0.875), ("left", 0.5)])
def test_the_range_inside_an_interval_and_beyond_follow_up(within, inside):
    table = intervals([2, 8], [6, INF]).ic.survival(times=[2, 3, 6, 8, 9], within=within, se=None)
    assert table["survival"].to_list()[:4] == [1, inside, 0.5, 0.5]
    assert table["survival_min"].to_list() == [1, 0.5, 0.5, 0.5, 0]
    assert table["survival_max"].to_list() == [1, 1, 0.5, 0.5, 0.5]
    assert table["conf_low"].null_count() == 5


def test_closed_ends_and_rounding():
    table = intervals([2, 8], [6, 9]).ic.survival(times=2, closed="both", se=None)
    assert table.select("survival_min", "survival_max").row(0) == (0.5, 1)
    assert intervals([0.1 + 0.2, 1], [0.1 + 0.2, 1]).ic.survival(times=0.3)["survival_max"].item() == 0.5


def test_likelihood_limits_are_binomial_without_censoring():
    times = np.arange(1.0, 21)
    table = intervals(times, times).ic.survival(times=[0.5, 1, 7.5, 13, 19, 20], se="likelihood")
    for share, low, high in table.select("survival", "conf_low", "conf_high").rows():
        alive = round(20 * share)

        def excess(chance, alive=alive):
            return (
                2 * (stats.binom.logpmf(alive, 20, alive / 20) - stats.binom.logpmf(alive, 20, chance))
                - CRITICAL
            )

        assert low == pytest.approx(optimize.brentq(excess, 1e-12, alive / 20) if alive else 0, abs=1e-7)
        assert high == pytest.approx(
            optimize.brentq(excess, alive / 20, 1 - 1e-12) if alive < 20 else 1, abs=1e-7
        )


@pytest.mark.parametrize("window", [None, "entry", "horizon"])
def test_likelihood_limits_agree_with_a_general_optimiser(window):
    frame = truncated(14, 3, window == "entry", window == "horizon", digits=0)
    table = frame.ic.survival(times=[2, 3.5, 5, 6.5], se="likelihood", **({window: window} if window else {}))
    best = greatest_loglik(frame)
    for time, *ends in table.select("time", "conf_low", "conf_high").rows():
        for limit in ends:
            deviance = 2 * (best - greatest_loglik(frame, time, limit))
            assert deviance == pytest.approx(0 if limit in (0, 1) else CRITICAL, abs=1e-4)


def test_the_bootstrap_matches_refitting_resampled_frames():
    """Each resample must have its own, wider, Turnbull intervals: here all 3 ** 3 are listed."""
    frame, times = intervals([0, 2, 5], [4, 7, 9]), [4, 4.5, 6, 8]
    picks = np.indices((3, 3, 3)).reshape(3, -1).T
    every = frame[picks.ravel()].with_columns(draw=np.repeat(np.arange(27), 3))
    exact = every.ic.survival(times=times, over="draw", se=None).group_by("time", maintain_order=True)
    expected = exact.agg(
        low=pl.col("survival_min").sort().get(5),  # The 20% point of 27.
        high=pl.col("survival_max").sort().get(21),
        error=pl.col("survival").std(ddof=0),
    )
    table = frame.ic.survival(times=times, confidence=0.6, resamples=20_000)
    assert_allclose(table["conf_low"], expected["low"], atol=1e-9)
    assert_allclose(table["conf_high"], expected["high"], atol=1e-9)
    assert_allclose(table["std_error"], expected["error"], atol=0.01)


def test_the_bootstrap_is_not_certain_before_the_first_event():
    times = np.arange(1.0, 51)
    table = intervals(times, times).ic.survival(times=[0, 0.5], se="bootstrap")
    # The binomial likelihood-ratio limit for 50 survivors of 50.
    assert_allclose(table["conf_low"], [1, math.exp(-CRITICAL / 100)], atol=1e-7)


@pytest.mark.parametrize("count", [10, 10**12])
def test_the_bootstrap_error_is_binomial_without_censoring(count):
    frame = intervals([1, 2, 3], [1, 2, 3], count=[count, 2 * count, count])
    error = frame.ic.survival(times=1, se="bootstrap", freq="count", resamples=4000)["std_error"].item()
    assert error == pytest.approx(math.sqrt(0.25 * 0.75 / (4 * count)), rel=0.05)


@pytest.mark.parametrize("se", ["bootstrap", "imputation", "greenwood", "likelihood"])
def test_limits_depend_on_the_data_alone(bcos, se):
    def run(frame, **options):
        return frame.ic.survival(times=[5, 17.5, 39], se=se, **options)

    alone = run(bcos)
    assert (alone["conf_low"] >= 0).all()
    assert (alone["conf_low"] < alone["survival"]).all()
    assert (alone["survival"] < alone["conf_high"]).all()
    assert (alone["conf_high"] <= 1).all()
    assert_frame_equal(run(bcos.reverse()), alone, check_exact=True)
    assert_frame_equal(run(bcos.group_by("left", "right").len(), freq="len"), alone, check_exact=True)
    both = pl.concat([seven_rows().with_columns(study=0), bcos.with_columns(study=1)], how="diagonal")
    assert_frame_equal(run(both, over="study").filter(study=1).drop("study"), alone, check_exact=True)


def test_the_seed_matters_and_the_memory_budget_does_not(bcos, monkeypatch):
    whole = bcos.ic.survival(by="treatment", resamples=100)
    assert not whole.equals(bcos.ic.survival(by="treatment", resamples=100, seed=1))
    monkeypatch.setattr(resampling, "_MOST_FLOATS", 500)
    assert_frame_equal(bcos.ic.survival(by="treatment", resamples=100), whole, check_exact=True)


def test_auto_chooses_for_each_curve(bcos):
    both = pl.concat([AML.with_columns(arm=0), bcos.with_columns(arm=1)], how="diagonal")
    expected = pl.concat([AML.ic.survival(se="greenwood"), bcos.ic.survival(se="bootstrap")])
    assert_frame_equal(both.ic.survival(by="arm").drop("arm"), expected)
    with pytest.warns(ic.IcWarning, match="arm=1: `transform` has no effect"):
        both.ic.survival(by="arm", transform="log")


@pytest.mark.parametrize(
    "options",
    [
        {"se": "bootstrap", "transform": "log"},
        {"se": "greenwood", "resamples": 9},
        {"se": None, "confidence": 0.9},
    ],
)
def test_an_option_that_does_not_apply_is_refused(bcos, options):
    with pytest.raises(ic.InputError, match="does not apply"):
        bcos.ic.survival(**options)


def test_progress(bcos, capsys):
    bcos.ic.survival(progress=True, resamples=39)
    assert "Resampling" in capsys.readouterr().err


def test_the_bootstrap_takes_in_the_likelihood_limits_at_any_size():
    frame, times = ic.simulate(1_500, visits=56, jitter=7, whole_days=True), [49, 63, 105, 119]
    ours = frame.ic.survival(times=times, resamples=39)
    likelihood = frame.ic.survival(times=times, se="likelihood")
    assert (ours["conf_low"] <= likelihood["conf_low"]).all()
    assert (ours["conf_high"] >= likelihood["conf_high"]).all()


def test_times_between_searches_get_nearly_the_same_limits(monkeypatch):
    frame = ic.simulate(150, visits=90, random_visits=True)
    options = {"times": np.random.default_rng(0).uniform(-9, 400, 200), "by": "arm", "resamples": 39}
    whole = frame.ic.survival(**options)
    monkeypatch.setattr(limits, "_WIDENING_WORK", 1)
    thinned = frame.ic.survival(**options)
    errors = np.abs((thinned["conf_low", "conf_high"] - whole["conf_low", "conf_high"]).to_numpy())
    assert 0 < errors.mean() < 0.02 * (whole["conf_high"] - whole["conf_low"]).mean()
    assert thinned["survival"].is_between(thinned["conf_low"], thinned["conf_high"]).all()


def test_a_first_visit_with_no_events_gets_the_mid_p_limit():
    """By algebra: half the chance that all 20 survive is 2.5%."""
    frame = intervals([1, 2], [2, INF], count=[10, 10])
    assert frame.ic.survival(times=1, freq="count")["conf_low"].item() == pytest.approx(0.05 ** (1 / 20))
