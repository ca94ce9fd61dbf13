"""What must not change a fit, awkward data, and wrong calls."""

import _thread
import threading
import warnings

import numpy as np
import polars as pl
import pytest
from arviz_stats.base import array_stats
from polars.testing import assert_frame_equal

import icpolars as ic
from calibration.analyses.bayes import SIMULATIONS
from icpolars.doors.polars.namespace import analyses
from icpolars.models.bayes import sampling
from icpolars.models.bayes.diagnostics import diagnose
from tests.support import INF, intervals

TRIAL = SIMULATIONS["I"].draw(1, 80).drop("study")
TIMES = pl.col("left", "right")


def quick(data, formula="x1 + x2", **options):
    """A fit too short to pass its diagnostics."""
    with pytest.warns(ic.IcWarning):
        return data.ic.bayes_cox(formula, **{"draws": 50, "warmup": 50, "chains": 2, **options})


def assert_same_posterior(one, other, within=0.12):
    """The means agree to a share of the standard deviation, about five Monte Carlo errors."""
    (mean, spread), (other_mean, other_spread) = (
        table["estimate", "std_error"].to_numpy().T for table in (one, other)
    )
    assert np.abs((mean - other_mean) / spread).max() < within
    np.testing.assert_allclose(spread, other_spread, rtol=within)


@pytest.fixture(scope="module")
def fit():
    return TRIAL.ic.bayes_cox("x1 + x2")


@pytest.mark.parametrize("unit", [365.25, 1e-300, 1e300])
def test_the_unit_of_time_changes_only_the_densities(fit, unit):
    other = TRIAL.with_columns(TIMES * unit).ic.bayes_cox("x1 + x2")
    assert_same_posterior(fit.coefficients, other.coefficients)
    shift = TRIAL.filter(left=pl.col("right")).height * np.log(unit)
    assert other.summary["dic"][0] - 2 * shift == pytest.approx(fit.summary["dic"][0], abs=1)
    medians = [each.predict({"x1": 0.0, "x2": 1}, probs=0.3)["time"][0] for each in (fit, other)]
    assert medians[1] / unit == pytest.approx(medians[0], rel=0.05)


def test_a_covariates_zero_changes_nothing(fit):
    shifted = TRIAL.with_columns(pl.col("x1") + 5e6, pl.col("x2") + 1)
    assert_same_posterior(fit.coefficients, shifted.ic.bayes_cox("x1 + x2").coefficients)


def test_a_covariates_zero_does_not_change_its_interaction():
    near, far = (TRIAL.with_columns(pl.col("x1") + shift).ic.bayes_cox("x1 * C(x2)") for shift in (0, 60))
    assert_same_posterior(near.coefficients[[0, 2]], far.coefficients[[0, 2]])
    # The other main effect is at x1 = 0, as the formula says.
    _, arm, slope = far.coefficients["estimate"]
    assert arm + 60 * slope == pytest.approx(near.coefficients["estimate"][1], abs=0.04)


@pytest.mark.parametrize("unit", [1e6, 1e300, 1e-3])
def test_a_covariates_unit_changes_nothing(fit, unit):
    table = TRIAL.with_columns(pl.col("x1") * unit).ic.bayes_cox("x1 + x2").coefficients
    assert_same_posterior(
        fit.coefficients, table.with_columns(pl.col("estimate", "std_error") * pl.Series([unit, 1]))
    )


@pytest.mark.parametrize("unit", [1e-3, 1e-300])
def test_a_covariate_so_small_that_the_papers_prior_decides(unit):
    data = TRIAL.with_columns(pl.col("x1") * unit)
    with pytest.warns(ic.IcWarning, match="prior pulls hard on 'x1'"):
        fit = data.ic.bayes_cox("x1 + x2", prior_variance=100)
    assert fit.coefficients["std_error"][0] == pytest.approx(10, rel=0.06)


def test_row_order_counts_and_chunks_change_no_draw():
    counted = TRIAL.with_columns(n=pl.int_range(pl.len()) % 4)
    repeated = counted[np.repeat(np.arange(80), counted["n"])].sample(fraction=1, shuffle=True, seed=1)
    chunked = pl.concat([repeated[:30], repeated[30:]], rechunk=False)
    one, other = quick(counted, freq="n"), quick(chunked.lazy())
    assert_frame_equal(one.draws, other.draws, check_exact=True)
    assert_frame_equal(one.summary, other.summary, check_exact=True)
    assert not one.draws.equals(quick(counted, freq="n", seed=1).draws)


def test_a_study_does_not_depend_on_the_others():
    arms = pl.Series("arm", ["a", "b", "c"] * 80)
    data = SIMULATIONS["II"].draw(4, 60).with_columns(arms, pl.col("study").replace(3, None))
    data = data.filter((pl.col("study") != 0).fill_null(True) | (pl.col("arm") != "a")).with_columns(
        right=pl.when(study=1).then(INF).otherwise("right")
    )
    together = quick(data, "x1 + arm", over="study", strata="x2")
    assert together.summary["study"].to_list() == [0, 1, 2, None]
    assert together.summary["note"][1] == "There are no events."
    for trial in (0, 1, 2, None):
        own = pl.col("study").eq_missing(trial)
        alone = quick(data.filter(own), "x1 + arm", strata="x2")
        for name, schema in analyses()["bayes_cox"].tables.items():
            assert getattr(alone, name).schema == pl.Schema(schema)
            assert_frame_equal(
                getattr(together, name).filter(own).drop("study"), getattr(alone, name), rel_tol=1e-12
            )


def test_threads_change_no_draw(monkeypatch):
    threaded = quick(TRIAL)
    monkeypatch.setattr(
        sampling, "run_tasks", lambda run, costs, label: run(0, len(costs), np.zeros(1, bool))
    )
    assert_frame_equal(quick(TRIAL).draws, threaded.draws, check_exact=True)


def test_thinning_keeps_every_kth_draw():
    every, third = quick(TRIAL, draws=150), quick(TRIAL, thin=3)
    assert third.draws["value"].equals(every.draws.filter(pl.col("draw") % 3 == 2)["value"])


def test_arviz_takes_the_draws(fit):
    for term, ess, r_hat in fit.coefficients["term", "ess", "r_hat"].rows():
        draws = (
            fit.draws.filter(term=term).pivot("draw", index="chain", values="value").drop("chain").to_numpy()
        )
        assert (array_stats.ess(draws), array_stats.rhat(draws)) == pytest.approx((ess, r_hat), rel=1e-4)


def test_gewekes_z_is_standard_normal_unless_the_chains_drift():
    series = np.random.default_rng(0).normal(size=(150, 1, 1_000))
    assert diagnose(series)["geweke_z"].std() == pytest.approx(1, abs=0.2)
    drifting = diagnose(series[:1] + 2 * (np.arange(1_000) < 100))
    assert drifting["geweke_z"][0] > 8
    assert drifting["r_hat"][0] > 1.05


def test_short_chains_are_warned_of_with_a_remedy():
    with pytest.warns(ic.IcWarning, match=r"not mixed well enough for 'x1', 'x2'.*Raise `draws` \(now 60\)"):
        fit = TRIAL.ic.bayes_cox("x1 + x2", draws=60, chains=1, warmup=0)
    assert not fit.summary["converged"][0]
    assert fit.coefficients.null_count().sum_horizontal()[0] == 0


def test_the_report(fit):
    for words in (
        "Bayesian proportional hazards",
        "4 chains of 1,000 draws",
        "hazard ratio",
        "r_hat",
        "LPML",
    ):
        assert words in repr(fit)
        assert words in fit._repr_html_()


def test_predictions_stop_at_the_last_knot(fit):
    last = fit.baseline["time"].max()
    with pytest.warns(ic.IcWarning, match="do not determine"):
        survival = fit.predict({"x1": 0.0, "x2": 0}, times=[-1, last, 1.01 * last])["survival"]
    assert survival.to_list() == [1, pytest.approx(fit.baseline["survival"][-1]), None]
    with pytest.warns(ic.IcWarning, match="do not determine"):
        assert fit.predict({"x1": -5.0, "x2": 0}, probs=0.999)["time"][0] is None
    at_last = fit.baseline.row(-1, named=True)
    prob = 1 - (at_last["survival"] + 3 * at_last["conf_high"]) / 4
    assert fit.predict({"x1": 0.0, "x2": 0}, probs=prob)["conf_high"][0] == INF


@pytest.mark.parametrize(
    ("left", "right", "reason"),
    [
        ([1, 2, 0], [INF, INF, INF], "no events"),
        ([0, None, 0], [1, 2, 3], "left-censored"),
        ([1e-300, 1, 1e300], [1e-300, 2, INF], "orders of magnitude"),
    ],
)
def test_no_answer(left, right, reason):
    with pytest.warns(ic.IcWarning, match=reason):
        fit = intervals(left, right, x=[1.0, 2.0, 4.0]).ic.bayes_cox("x")
    assert fit.coefficients["estimate"].to_list() == fit.baseline["survival"].to_list() == [None]
    assert fit.draws.is_empty()
    assert reason in repr(fit)


@pytest.mark.parametrize(
    ("left", "right"), [([1], [2]), ([3], [3]), ([2] * 9, [2] * 9), ([1, 5, 1], [1 + 1e-12, 6, INF])]
)
@pytest.mark.parametrize("degree", [1, 3])
def test_scant_data_give_finite_numbers(left, right, degree):
    fit = quick(intervals(left, right), "1", degree=degree)
    assert np.isfinite(fit.summary["dic", "lpml"].to_numpy()).all()
    assert fit.baseline["survival"].is_sorted(descending=True)
    assert fit.baseline["survival"].is_between(0, 1).all()


def test_an_exact_time_of_zero_is_refused_with_the_reason():
    with pytest.raises(ic.InputError, match="event came by time 0"):
        intervals([0, 1], [0, 2]).ic.bayes_cox()


def test_knots_that_hold_no_data():
    """Beyond the data the hazard has only its prior, and the coefficients are as they were."""
    inner = [0.5, 1, 2, 4, 8, 12]
    assert TRIAL["left"].max() < 12
    near, far = (TRIAL.ic.bayes_cox("x1 + x2", knots=knots) for knots in (inner, [*inner, 12.1, 50, 50, 90]))
    assert far.baseline["time"].to_list() == [0, *inner, 12.1, 50, 90]
    assert_same_posterior(near.coefficients, far.coefficients)


def test_one_far_time_is_noticed_and_quantile_knots_mend_it(fit):
    data = pl.concat([TRIAL, TRIAL[:1].with_columns(left=1e4, right=INF, x1=-1.0)])
    with pytest.warns(ic.IcWarning, match="spacing='quantile'"):
        data.ic.bayes_cox("x1 + x2")
    mended = data.ic.bayes_cox("x1 + x2", spacing="quantile", knots=5)
    events = np.sort(data.filter(pl.col("right") < INF)["right"])
    inner = np.quantile(events, [0.25, 0.5, 0.75], method="inverted_cdf")
    assert mended.baseline["time"].to_list() == [0, *inner, 1e4]


def test_rare_events_pull_only_under_the_papers_priors():
    """The arms are alike, so the log hazard ratio is 0, give or take 0.3."""
    times = [*range(1, 21), 20] * 2
    data = intervals(times, [*range(1, 21), INF] * 2, arm=[0] * 21 + [1] * 21, n=([1] * 20 + [1_000]) * 2)
    with pytest.warns(ic.IcWarning, match=r"shifts 'arm'.*prior='neutral'"):
        assert data.ic.bayes_cox("arm", freq="n", prior="paper").coefficients["estimate"][0] < -0.4
    mended = data.ic.bayes_cox("arm", freq="n")
    assert mended.coefficients["estimate"][0] == pytest.approx(0, abs=0.04)


def test_constant_and_collinear_terms_are_left_out():
    fit = quick(TRIAL.with_columns(one=1.0, twice=2 * pl.col("x1")), "x1 + one + twice + x2")
    assert "constant: 'one'" in fit.summary["note"][0]
    assert "earlier terms: 'twice'" in fit.summary["note"][0]
    assert_frame_equal(fit.draws, quick(TRIAL).draws, check_exact=True)


def test_a_trillion_subjects_in_each_row():
    """Half of one arm and three quarters of the other have the event by time 1: a hazard ratio of 2."""
    data = intervals([0, 1, 0, 1], [1, INF, 1, INF], arm=[0, 0, 1, 1], n=[2e12, 2e12, 3e12, 1e12])
    with warnings.catch_warnings(action="ignore", category=ic.IcWarning):
        estimate, std_error, ess = (
            data.ic.bayes_cox("arm", freq="n").coefficients["estimate", "std_error", "ess"].row(0)
        )
    # The delta method, on the complementary log-log of each arm's proportion.
    expected = np.sqrt(sum((1 - free) / (4e12 * free * np.log(free) ** 2) for free in (0.5, 0.25)))
    assert estimate == pytest.approx(np.log(2), abs=expected / 5)
    assert std_error == pytest.approx(expected, rel=0.1)
    assert ess > 400


def test_late_entry_starts_the_knots():
    fit = quick(TRIAL.with_columns(TIMES + 700, entry=700.0), entry="entry")
    assert fit.baseline["time", "survival"].row(0) == (700, 1)
    assert "first entry" in repr(fit)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"knots": 1}, "from 2 to 200"),
        ({"knots": 2.5}, "list of up to"),
        ({"knots": [-1, 2]}, "none below 0"),
        ({"knots": [1, 2], "spacing": "quantile"}, "Leave one out"),
        ({"degree": 0}, "from 1 to 10"),
        ({"draws": 10}, "50 or more"),
        ({"draws": 10**8}, "holds 300,000,000 at most"),
        ({"thin": 10**12}, "a chain takes"),
        ({"prior_eta": 1}, "a shape and a rate"),
        ({"prior_ratio": (1, 0)}, "a shape and a rate"),
        ({"prior_variance": 0}, "above 0"),
    ],
)
def test_wrong_calls(options, words):
    with pytest.raises(ic.InputError, match=words):
        TRIAL.ic.bayes_cox("x1", **options)


def test_progress(capsys):
    quick(TRIAL, progress=True)
    assert "Sampling" in capsys.readouterr().err


def test_ctrl_c_stops_every_chain(fit, monkeypatch):
    run_chain, started, ended = sampling.run_chain, threading.Semaphore(), threading.Event()

    def interrupted(*arguments):
        if started.acquire(blocking=False):
            threading.Timer(0.05, _thread.interrupt_main).start()
        run_chain(*arguments)
        ended.set()

    monkeypatch.setattr(sampling, "run_chain", interrupted)
    with pytest.raises(KeyboardInterrupt):
        TRIAL.ic.bayes_cox("x1", warmup=10**8)
    assert ended.wait(60)


def test_sql_gives_the_same_numbers(bcos):
    fit, connection = bcos.ic.bayes_cox("treatment"), ic.connect()
    connection.register("bcos", bcos.reverse())
    call = """("left", "right", {'treatment': treatment}, knots := 15)"""
    for name, table in [("ic_bayes_cox", fit.coefficients), ("ic_bayes_cox_summary", fit.summary)]:
        found = connection.sql(f"SELECT unnest({name}{call}, recursive := true) FROM bcos").pl()
        assert found.equals(table)


def test_a_note_says_when_the_gamma_prior_pulls_a_large_ratio():
    """The yardstick is the maximum likelihood estimate, which has no prior."""
    arm = np.arange(60) % 2
    time = np.random.default_rng(1).exponential(np.exp(-2.3 * arm))
    data = pl.DataFrame({"arm": arm, "left": np.floor(time * 20) / 20, "right": np.ceil(time * 20) / 20})
    free = data.ic.cox("arm").coefficients["estimate"][0]
    with pytest.warns(ic.IcWarning, match="hazard ratio shifts 'arm'.*prior_ratio"):
        pulled = data.ic.bayes_cox("arm", prior="paper").coefficients
    assert free - pulled["estimate"][0] > 0.5 * pulled["std_error"][0]
    assert "prior_ratio" not in quick(data, "arm", prior_ratio=(0.01, 0.01)).summary["note"][0]


def test_a_numeric_term_that_rare_events_shrink_gets_a_note():
    """The neutral prior is the oracle for how far the paper's moves it."""
    trial = ic.simulate(300, arms={"all": 1}, median=5000, covariate=3.0, jitter=7)
    with pytest.warns(ic.IcWarning, match="baseline's prior shifts 'x'"):
        pulled = trial.ic.bayes_cox("x", chains=2, prior="paper").coefficients.row(0, named=True)
    free = trial.ic.bayes_cox("x", chains=2).coefficients["estimate"].item()
    assert free - pulled["estimate"] > pulled["std_error"]
