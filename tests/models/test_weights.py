"""Sampling weights in the regression models."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.optimize import approx_fprime

import icpolars as ic
from benchmarks.adjusted import cohort
from benchmarks.workloads import LOG_HAZARD_RATIOS
from icpolars.doors.validation import adjusted
from tests.doors.calls import in_polars, in_sql, trial

MODELS = ["aft", "cox", "odds", "piecewise", "spline"]
FIXED = {"piecewise": {"breaks": [100, 250]}, "spline": {"knots": [20, 150, 700]}}
TRIAL = trial(60, 2).with_columns(w=1 + pl.row_index() * 7 % 3, n=1 + pl.row_index() % 2)
NEW = {"arm": ["control"], "x": [0.3]}


def fitted(model, frame=TRIAL, **options):
    return getattr(frame.ic, model)("arm + x", **FIXED.get(model, {}), **options)


def assert_same_fit(one, other):
    assert_frame_equal(one.coefficients, other.coefficients, rel_tol=1e-6)
    assert_frame_equal(one.predict(NEW, times=200), other.predict(NEW, times=200), rel_tol=1e-4)


def test_they_agree_with_r_and_with_algebra():
    assert [check for check in adjusted.checks(None) if check.failed] == []


@pytest.mark.parametrize("model", MODELS)
def test_whole_weights_give_the_estimates_of_repeated_rows_but_not_their_errors(model):
    weighted, repeated = fitted(model, weights="w"), fitted(model, freq="w")
    np.testing.assert_allclose(weighted.coefficients["estimate"], repeated.coefficients["estimate"], 1e-5)
    assert (weighted.coefficients["std_error"] > repeated.coefficients["std_error"]).all()
    assert weighted.summary.select("n", "events").row(0) == (240, TRIAL["seen"].sum())


@pytest.mark.parametrize("model", MODELS)
def test_the_unit_of_the_weights_and_the_order_of_the_rows_change_nothing(model):
    shuffled = TRIAL.sample(fraction=1, shuffle=True, seed=1)
    assert_same_fit(fitted(model, weights="w"), fitted(model, shuffled, weights=pl.col("w") * 1e300))


@pytest.mark.parametrize("model", MODELS)
def test_freq_counts_subjects_who_each_have_the_weight(model):
    repeated = TRIAL[np.repeat(np.arange(TRIAL.height), TRIAL["n"])]
    assert_same_fit(fitted(model, weights="w", freq="n"), fitted(model, repeated, weights="w"))


def test_each_study_scales_its_own_weights():
    both = fitted("cox", weights=pl.col("w") * 1000.0 ** pl.col("study"), over="study")
    alone = fitted("cox", TRIAL.filter(study=2), weights="w")
    assert_frame_equal(both.coefficients.filter(study=2).drop("study"), alone.coefficients, rel_tol=1e-6)


def test_the_errors_are_the_sandwich_of_numerical_scores():
    """R's `survreg` is no reference here: its scores for the scale are wrong in interval-censored rows."""
    fit = TRIAL.ic.aft("x", weights="w")
    left, right, x, w = TRIAL["left", "right", "x", "w"].to_numpy().T

    def each(theta):
        def survival(time):
            return np.exp(-((time / np.exp(theta[0] + theta[1] * x)) ** np.exp(-theta[2])))

        at = survival(left)
        density = at * -np.log(at) * np.exp(-theta[2]) / np.maximum(left, 1e-9)
        return w * np.log(np.where(left == right, density, at - survival(right)))

    def scores(theta):
        return np.column_stack(
            [(each(theta + step) - each(theta - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
        )

    theta = fit.coefficients["estimate"].to_numpy()
    bread = np.linalg.inv(approx_fprime(theta, lambda at: scores(at).sum(axis=0), 1e-5))
    sandwich = bread @ scores(theta).T @ scores(theta) @ bread.T
    np.testing.assert_allclose(fit.coefficients["std_error"], np.sqrt(np.diag(sandwich)), 1e-3)


def test_a_weight_of_zero_leaves_the_row_out():
    fit = fitted("aft", weights=pl.col("w") - 1)
    assert_same_fit(fit, fitted("aft", TRIAL.filter(pl.col("w") > 1), weights=pl.col("w") - 1))
    assert fit.residuals()["martingale"].is_null().equals(TRIAL["w"] == 1)


def test_the_bootstrap_resamples_subjects_with_their_weights():
    options = {"se": "bootstrap", "resamples": 60}
    plain, equal = fitted("cox", **options), fitted("cox", weights=pl.lit(3), **options)
    np.testing.assert_allclose(equal.coefficients["std_error"], plain.coefficients["std_error"], 1e-6)
    heavy = pl.col("w") ** 4
    one, other = (fitted("cox", frame, weights=heavy, **options) for frame in (TRIAL, TRIAL.reverse()))
    assert_frame_equal(one.coefficients, other.coefficients, rel_tol=1e-6)
    sandwich = fitted("cox", weights=heavy).coefficients["std_error"]
    np.testing.assert_allclose(one.coefficients["std_error"], sandwich, 0.3)


def test_nothing_is_read_from_the_weighted_likelihood():
    fit = fitted("aft", weights="w")
    assert fit.summary.select("aic", "bic", "lr_statistic", "lr_p_value").row(0) == (None,) * 4
    assert "weights" in repr(fit)
    assert "cluster" not in repr(fit)
    with pytest.raises(ic.InputError, match="cannot allow for `weights`"):
        ic.compare(TRIAL.ic.aft("arm", weights="w"), fit)


def test_a_few_subjects_with_most_of_the_weight_earn_a_note():
    with pytest.warns(ic.IcWarning, match="Trim the largest `weights`"):
        fitted("aft", weights=pl.when(pl.row_index() % 60 == 7).then(500).otherwise(1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": pl.col("w") - 2.0}, "missing, negative or infinite"),
        ({"weights": pl.col("w") / 0}, "missing, negative or infinite"),
        ({"weights": "arm"}, "must hold numbers"),
        ({"weights": pl.lit(0)}, "0 in every row"),
        ({"weights": "w", "freq": pl.lit(10**9)}, "may add up to 10,000,000"),
    ],
)
def test_bad_weights_are_refused(options, message):
    with pytest.raises(ic.InputError, match=message):
        fitted("aft", **options)


def test_sql_takes_them():
    with ic.connect() as connection:
        found = in_sql("cox", connection, TRIAL, weights="w")
    assert_frame_equal(found, in_polars("cox", TRIAL, weights="w"), rel_tol=1e-9)


def test_a_large_study_with_continuous_times_converges():
    """Its baseline has too many points to be reached from the unweighted curve."""
    fit = cohort(100_000).ic.cox("arm + x", weights="weight")
    np.testing.assert_allclose(fit.coefficients["estimate"], list(LOG_HAZARD_RATIOS.values()), atol=0.03)
