"""`doubly_cox` against the partial likelihood, `cox`, and itself under other starts and seeds."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.optimize import root

import icpolars as ic
from calibration.analyses.doubly import SCENARIOS, generate
from icpolars.models.doubly.chain import Sampler, Settings
from icpolars.models.doubly.variance import check_information
from tests.models.doubly.support import ENDS, exact_times, numbers, trials
from tests.support import INF, external


def breslow(time, event, x):
    """The estimates and standard errors of the partial likelihood, straight from its definition."""
    x, at_risk = x - x.mean(axis=0), time[None, :] >= time[event, None]

    def moments(beta):
        share = at_risk * np.exp(x @ beta)
        share /= share.sum(axis=1, keepdims=True)
        mean = share @ x
        return (x[event] - mean).sum(axis=0), mean.T @ mean - (share.sum(axis=0) * x.T) @ x

    beta = root(moments, np.zeros(x.shape[1]), jac=True, tol=1e-13).x
    return np.column_stack([beta, np.sqrt(np.diag(np.linalg.inv(-moments(beta)[1])))])


@pytest.mark.parametrize("method", ["stochastic_em", "midpoint"])
def test_exact_times_give_the_partial_likelihood_with_breslows_ties(method):
    data = exact_times()
    assert (data["left"] - data["start_left"]).n_unique() > data[
        "duration"
    ].n_unique()  # Rounding hides ties.
    fit = data.ic.doubly_cox("arm + age", method=method)
    expected = breslow(data["duration"].to_numpy(), data["event"].to_numpy(), data["arm", "age"].to_numpy())
    assert np.allclose(numbers(fit.coefficients), expected, rtol=1e-9, atol=0)
    assert fit.coefficients["mc_error"].to_list() == [0, 0]


def test_midpoint_is_the_partial_likelihood_at_midpoints():
    data = trials().filter(pl.col("start_right") <= pl.col("left"))
    opens, closes, left, right = data[ENDS].to_numpy().T
    time = np.where(right < INF, (left + right) / 2, left) - (opens + closes) / 2
    expected = breslow(time, right < INF, data[["arm"]].to_numpy())
    assert np.allclose(numbers(data.ic.doubly_cox("arm", method="midpoint").coefficients), expected)


def test_reduced_is_cox_on_the_widest_intervals():
    data = trials().filter(pl.col("start_right") < INF)
    shortest, longest = (
        (pl.col("left") - pl.col("start_right")).clip(0),
        pl.col("right") - pl.col("start_left"),
    )
    expected = data.ic.cox("arm", left=shortest, right=longest)
    fit = data.ic.doubly_cox("arm", method="reduced")
    assert np.allclose(numbers(fit.coefficients), numbers(expected.coefficients))
    assert_frame_equal(fit.baseline, expected.baseline[fit.baseline.columns])


@pytest.mark.parametrize("schedule", [{}, {"random_visits": True}, {"jitter": 7, "deaths": 0.3}])
def test_exact_starts_are_close_to_cox_on_the_durations(schedule):
    durations = ic.simulate(150, shape=1.5, **schedule)
    start = pl.col("subject") / 7
    data = durations.with_columns(pl.col("left", "right") + start, start_left=start, start_right=start)
    fit, expected = data.ic.doubly_cox("arm"), durations.ic.cox("arm")
    (estimate, error), (theirs, their_error) = numbers(fit.coefficients)[0], numbers(expected.coefficients)[0]
    assert abs(estimate - theirs) < 0.1 * their_error
    assert error == pytest.approx(their_error, rel=0.03)


def test_the_truth_is_found_where_midpoints_miss_it():
    data = generate(replace(SCENARIOS[-1], subjects=2_500), 1)
    fit, midpoint = (data.ic.doubly_cox("arm", **how) for how in ({"tol": 0.1}, {"method": "midpoint"}))
    assert fit.coefficients["conf_low"][0] < 0.5 < fit.coefficients["conf_high"][0]
    assert midpoint.coefficients["conf_high"][0] < 0.35
    with pytest.warns(ic.IcWarning, match="start's windows"):
        median = fit.predict({"arm": [0]}, probs=0.5, confidence=0.999)
    assert median["conf_low"][0] < 2 * np.log(2) ** (1 / 1.5) < median["conf_high"][0]


@pytest.mark.parametrize("overlap", [False, True])
def test_other_starting_values_and_more_iterations_change_nothing(overlap):
    fit = trials(overlap=overlap).ic.doubly_cox("arm")
    problem = fit._predictor.estimates.problem
    estimate, error = numbers(fit.coefficients)[0]
    for beta, log_hazard in [(1.5, -2.0), (-1.5, 3.0)]:
        theta = np.full(problem.start.shape, log_hazard)
        theta[0, 0] = beta
        path, _ = Sampler(problem.likelihood, Settings()).advance(np.array([0]), theta, 0, 400)
        for window in (slice(100, 250), slice(250, None)):
            assert abs(path[0, window, 0].mean() / problem.standard.scale[0, 0] - estimate) < 0.06 * error
        assert np.isfinite(path).all()  # No piece of the baseline has lost its support.


def test_the_monte_carlo_error_is_the_spread_over_seeds():
    data = trials(subjects=40)
    fits = pl.concat(data.ic.doubly_cox("arm", seed=seed, imputations=30).coefficients for seed in range(30))
    assert 0.5 < fits["estimate"].std() / fits["mc_error"].mean() < 1.4
    assert (fits["mc_error"] <= 0.025 * fits["std_error"]).all()


def test_the_trace_ends_at_the_estimate():
    fit = trials().ic.doubly_cox("arm + dose")
    last = fit.trace.filter(iteration=fit.summary["iterations"][0])
    assert np.allclose(last["running_mean"], fit.coefficients["estimate"])
    assert fit.trace.filter(pl.col("iteration") <= 5)["running_mean"].is_null().all()


def test_a_chain_that_has_not_settled_gives_a_note():
    with pytest.warns(ic.IcWarning, match="had not settled"):
        fit = trials().ic.doubly_cox("arm", tol=1e-5, max_iter=22)
    assert fit.coefficients["estimate"].to_list() == [None]
    assert fit.summary.select("iterations", "converged").row(0) == (22, False)
    assert fit.trace.height == 22


@pytest.mark.parametrize("options", [{"imputations": 10}, {"method": "midpoint"}, {"method": "reduced"}])
def test_the_bootstrap_is_near_the_other_standard_errors(options):
    data = trials(subjects=120)
    plain, resampled = (
        numbers(data.ic.doubly_cox("arm", **options, **how).coefficients)[0]
        for how in ({}, {"se": "bootstrap", "resamples": 80})
    )
    assert resampled[0] == plain[0]
    assert resampled[1] == pytest.approx(plain[1], rel=0.3)
    assert resampled[1] != plain[1]


def test_information_that_is_not_positive_gives_a_note():
    estimates = trials().ic.doubly_cox("arm")._predictor.estimates
    covariance = estimates.covariance.copy()
    covariance[0, 2, 2] *= -1
    checked, notes = check_information(replace(estimates, covariance=covariance))
    assert "not positive" in notes[0]
    assert np.isnan(checked.in_own_units()[1][0, 0])


def test_start_formula_removes_the_bias_from_an_effect_on_the_start():
    scenario = replace(SCENARIOS[-1], subjects=2_000, cutpoints=4, start_effects=(2.0,), effects={"arm": 0.0})
    data = generate(scenario, 1)
    ignored, modelled = (
        data.ic.doubly_cox(
            "arm", tol=0.2, imputations=20, start_formula=terms, start_dist="npmle"
        ).coefficients["z"][0]
        for terms in (None, "arm")
    )
    assert abs(modelled) < 2 < abs(ignored)


def test_a_start_model_without_terms_is_the_npmle():
    data = trials()
    plain, modelled = (
        data.ic.doubly_cox("arm", start_formula=terms, start_dist="npmle").coefficients
        for terms in (None, "1")
    )
    assert np.allclose(numbers(plain), numbers(modelled), atol=2e-3)


def test_a_start_model_with_no_maximum_gives_a_note():
    data = trials().with_columns(
        start_right=pl.when(pl.col("dose") > 0.8).then(INF).otherwise("start_right"),
        high=pl.col("dose") > 0.8,
    )
    with pytest.warns(ic.IcWarning, match="In `start_formula`: No finite estimate for 'high"):
        assert data.ic.doubly_cox("arm", start_formula="high").coefficients["estimate"][0] is None


IN_ARM = pl.col("arm") == 1


@pytest.mark.parametrize(
    "change",
    [
        {"right": pl.when(IN_ARM).then(INF).otherwise("right")},
        {"left": pl.col("left") + 40 * IN_ARM, "right": pl.col("right").clip(0, 25) + 40 * IN_ARM},
        {
            "left": pl.when(IN_ARM).then(0).otherwise("left"),
            "right": pl.when(IN_ARM).then(INF).otherwise("right"),
        },
    ],
    ids=["no events", "separated", "never followed"],
)
@pytest.mark.parametrize("method", ["stochastic_em", "midpoint"])
def test_an_infinite_estimate_gives_a_note_that_names_the_term(change, method):
    with pytest.warns(ic.IcWarning, match="No finite estimate for 'arm'"):
        fit = trials().with_columns(**change).ic.doubly_cox("arm", method=method)
    assert fit.coefficients["estimate"].to_list() == [None]


def test_predictions_agree_with_the_baseline_and_stop_with_the_data():
    fit = trials().ic.doubly_cox("arm")
    times, ratio = fit.baseline["upper"], fit.ratios["ratio"][0]
    predicted = fit.predict({"arm": [1]}, times=times)
    assert np.allclose(predicted["survival"], fit.baseline["survival"] ** ratio)
    median = fit.predict({"arm": [1]}, probs=0.5)["time"][0]
    assert fit.predict({"arm": [1]}, times=median)["survival"][0] == pytest.approx(0.5)
    with pytest.warns(ic.IcWarning, match="do not determine"):
        assert fit.predict({"arm": [1]}, times=2 * times[-1])["survival"][0] is None


@pytest.mark.parametrize("method", ["stochastic_em", "midpoint", "reduced"])
@pytest.mark.parametrize("jitter", [0, 5])
def test_predictions_have_a_note_where_the_starts_windows_are_wide(method, jitter):
    designs = {"narrow": (56, 40, 180), "wide": (84, 60, 90), "wider": (126, 70, 50)}
    data = pl.concat(
        ic.simulate(
            200, shape=1.5, follow_up=504, jitter=jitter, visits=visits, start_median=start, median=median
        ).with_columns(design=pl.lit(name))
        for name, (visits, start, median) in designs.items()
    )
    fit = data.ic.doubly_cox("arm", over="design", method=method)
    assert fit.summary["note"].null_count() == 3
    for question in ({"probs": 0.5}, {"times": 100}):
        with pytest.warns(ic.IcWarning, match="start's windows"):
            found = fit.predict({"arm": ["control"]}, **question)
        assert found["note"].is_not_null().to_list() == [False, True, True]


def test_likelihood_ratio_and_wald_tests_agree():
    data = trials(subjects=200)
    fit = data.ic.doubly_cox("arm")
    assert fit.summary["lr_statistic"][0] == pytest.approx(fit.test_terms()["statistic"][0], rel=0.1)
    compared = ic.compare(data.ic.doubly_cox("1"), fit)
    assert compared["statistic"][0] == pytest.approx(fit.summary["lr_statistic"][0])


@pytest.mark.parametrize(
    "options",
    [
        {"resamples": 50},
        {"method": "midpoint", "start_formula": "arm"},
        {"method": "midpoint", "imputations": 5},
        {"method": "reduced", "pieces": 3},
        {"method": "reduced", "seed": 1},
    ],
)
def test_an_option_that_does_not_apply_is_refused(options):
    with pytest.raises(ic.InputError, match="has no use"):
        trials().ic.doubly_cox("arm", **options)


def test_a_fault_in_the_start_formula_is_blamed_on_it():
    with pytest.raises(ic.InputError, match="`start_formula`: there is no column 'doze'"):
        trials().ic.doubly_cox("arm", start_formula="doze")
    with pytest.raises(ic.InputError, match="`start_formula` is missing"):
        trials().with_columns(dose=float("nan")).ic.doubly_cox("arm", start_formula="dose")


def test_too_many_draws_are_refused():
    with pytest.raises(ic.InputError, match="limits"):
        trials().ic.doubly_cox("arm", freq=pl.lit(1e12))


def test_aids_cohort():
    data = external("aids_cohort")
    fit = data.ic.doubly_cox("treatment + age", start_formula="treatment")
    assert fit.summary.select("n", "n_never_started", "events").row(0) == (188, 69, 41)
    assert (
        fit.coefficients["conf_high"][0] < 0
    )  # Heavier treatment meant earlier AIDS (Kim and others, 1993).
    assert "69 subjects" in repr(fit)
    assert data.ic.doubly_aft("treatment + age").summary["converged"][0]
    assert data.ic.doubly_npmle(by="treatment")["mass"].sum() == pytest.approx(4)
