"""Regression on cumulative incidence, against a likelihood written with SciPy and its special cases."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.interpolate import BSpline
from scipy.optimize import minimize

import icpolars as ic
from icpolars.doors.validation.competing import FIGURES
from tests.multistate.competing_oracle import INF, small_trial
from tests.support import external

KNOTS = [0.05, 0.8, 3.0]


def trial(seed=0, n=250, never=0.3):
    """Two causes, with exact times and events of unknown cause. A share `never` has no event."""
    rng = np.random.default_rng(seed)
    arm, x = rng.integers(0, 2, n), rng.uniform(-1, 1, n)
    time = np.where(rng.random(n) < never, INF, 0.05 + rng.exponential(size=n) * np.exp(0.3 * arm - 0.3 * x))
    visits = 0.05 + rng.uniform(0, 0.95, (n, 3)).cumsum(axis=1)
    before = visits < time[:, None]
    left, right = np.where(before, visits, 0).max(axis=1), np.where(before, INF, visits).min(axis=1)
    exact, cause = (rng.random(n) < 0.2) & (right < INF), 1 + (rng.random(n) < 0.3 + 0.2 * arm)
    ends = {"left": np.where(exact, time, left), "right": np.where(exact, time, right)}
    cause = np.where((right < INF) & (rng.random(n) > 0.1), cause, 0)
    return pl.DataFrame({**ends, "cause": cause, "arm": arm, "x": x, "site": np.arange(n) // 5})


def incidences(frame, theta, time, scale, slope=False):
    """By cause and row. Each cause has two coefficients, then five of B-splines in log time."""
    knots, found = np.log(np.repeat(KNOTS, [4, 1, 4])), []
    inside = np.clip(time, KNOTS[0], KNOTS[-1])
    for own in np.reshape(theta, (2, 7)):
        spline = BSpline(knots, own[2:], 3)
        size = np.exp(spline(np.log(inside)) + frame["arm", "x"].to_numpy() @ own[:2]) * (time > 0)
        rest = 1 / (1 + size) if scale == "odds" else np.exp(-size)
        density = size * rest ** (1 + (scale == "odds")) * spline(np.log(inside), 1) / inside
        found.append(density if slope else 1 - rest)
    return np.array(found)


def row_logliks(frame, theta, scale):
    left, right, cause = (column.to_numpy() for column in frame["left", "right", "cause"])
    low, high = (incidences(frame, theta, end, scale) for end in (left, right))
    events = np.where(left == right, incidences(frame, theta, left, scale, slope=True), high - low)
    allowed = (cause == 0) | (cause == np.array([[1], [2]]))
    return np.log(
        np.maximum(np.where(right == INF, 1 - low.sum(axis=0), (events * allowed).sum(axis=0)), 1e-30)
    )


def oracle(frame, scale):
    def inside(theta):
        room = 1 - incidences(frame, theta, np.full(frame.height, last), scale).sum(axis=0)
        return np.append(np.diff(np.reshape(theta, (2, 7))[:, 2:]), room)

    last = frame.select(pl.when(pl.col("right") < INF).then("right").otherwise("left").max()).item()
    return minimize(
        lambda theta: -row_logliks(frame, theta, scale).mean(),
        np.tile([0, 0, -5, -3, -2, -1.5, -1.2], 2),
        constraints={"type": "ineq", "fun": inside},
        method="SLSQP",
        options={"ftol": 1e-13, "maxiter": 400},
    )


def slopes(function, theta, step=1e-4):
    return np.array([function(theta + move) - function(theta - move) for move in step * np.eye(14)]) / (
        2 * step
    )


@pytest.mark.parametrize(("scale", "never"), [("hazard", 0.3), ("odds", 0.3), ("hazard", 0.0)])
def test_the_fit_is_a_general_optimisers(scale, never):
    frame = trial(never=never)
    fit, best = frame.ic.fine_gray("arm + x", knots=KNOTS, scale=scale), oracle(frame, scale)
    assert fit.summary["loglik"].item() == pytest.approx(-best.fun * frame.height, abs=1e-4)
    assert fit.coefficients["estimate"].to_numpy() == pytest.approx(best.x[[0, 1, 7, 8]], abs=1e-3)
    ours = fit.predict(frame["arm", "x"].head(3), times=1.5)["incidence"].to_numpy()
    assert ours == pytest.approx(
        incidences(frame.head(3), best.x, np.full(3, 1.5), scale).T.ravel(), abs=1e-4
    )


@pytest.mark.parametrize("cluster", [None, "site"])
@pytest.mark.parametrize("scale", ["hazard", "odds"])
def test_standard_errors_are_those_of_numerical_derivatives(scale, cluster):
    frame = trial(seed=1, n=500)
    theta = oracle(frame, scale).x
    # Coefficients that are tied at the maximum move together.
    tied = np.append(False, np.abs(np.diff(theta)) < 1e-6)
    moves = np.cumsum(~tied)[:, None] == np.unique(np.cumsum(~tied))
    hessian = slopes(lambda at: slopes(lambda point: row_logliks(frame, point, scale).sum(), at), theta)
    covariance = moves @ np.linalg.inv(moves.T @ -hessian @ moves) @ moves.T
    if cluster:
        scores = slopes(lambda point: row_logliks(frame, point, scale), theta).reshape(14, -1, 5).sum(axis=2)
        covariance = covariance @ scores @ scores.T @ covariance
    fit = frame.ic.fine_gray("arm + x", knots=KNOTS, scale=scale, cluster=cluster)
    terms = np.ix_([0, 1, 7, 8], [0, 1, 7, 8])
    assert fit.covariance["covariance"].to_numpy() == pytest.approx(covariance[terms].ravel(), abs=2e-5)
    slope = slopes(lambda point: incidences(frame.head(1), point, np.ones(1), scale)[:, 0], theta)
    errors = fit.predict(frame["arm", "x"].head(1), times=1)["std_error"].to_numpy()
    assert errors == pytest.approx(np.sqrt(np.diag(slope.T @ covariance @ slope)), rel=2e-3)


@pytest.mark.filterwarnings("ignore:.*too near 0.05")
@pytest.mark.parametrize("case", FIGURES["fine_gray"], ids=lambda case: f"{case['data']} {case['scale']}")
def test_the_default_is_above_intccr(case):
    fit = external(case["data"]).ic.fine_gray(case["terms"], scale=case["scale"])
    assert fit.summary["loglik"].item() > case["intccr_loglik"]


@pytest.mark.parametrize(("scale", "model"), [("hazard", "cox"), ("odds", "odds")])
def test_one_cause_with_steps_is_the_semiparametric_model(scale, model):
    bcos = ic.datasets.load("bcos").with_columns(cause=pl.col("right").is_finite())
    ours = bcos.ic.fine_gray("treatment", scale=scale, baseline="nonparametric")
    theirs = getattr(bcos.ic, model)("treatment")
    assert ours.summary["loglik"].item() == pytest.approx(theirs.summary["loglik"].item(), abs=1e-6)
    assert ours.coefficients["estimate"].item() == pytest.approx(
        theirs.coefficients["estimate"].item(), abs=1e-4
    )


@pytest.mark.parametrize("closed", ["right", "left", "both"])
@pytest.mark.parametrize("seed", range(3))
def test_steps_with_no_covariates_are_the_npmle(seed, closed):
    frame = small_trial(seed, n=80, causes=2 + seed % 2).with_columns(pl.col("left", "right") + 1)
    fit = frame.ic.fine_gray(baseline="nonparametric", closed=closed)
    expected = frame.ic.incidence_summary(closed=closed)["loglik"].item()
    assert fit.summary["loglik"].item() == pytest.approx(expected, abs=1e-4)
    ours, curve = fit.predict(times=[4, 6.5]), frame.ic.incidence(times=[4, 6.5], se=None, closed=closed)
    assert ours["incidence"].to_numpy() == pytest.approx(curve["incidence"].to_numpy(), abs=1e-4)


def test_the_total_stays_below_1_for_the_fitted_rows_and_has_a_note_beyond_them():
    frame = trial(never=0.0).filter(pl.col("cause") > 0)
    fit, last = frame.ic.fine_gray("arm + x"), frame["right"].max()
    totals = fit.predict(frame["arm", "x"], times=last)["incidence"].to_numpy().reshape(-1, 2).sum(axis=1)
    assert 1 - 1e-6 < totals.max() <= 1
    # Here x raises both causes, so far enough out each incidence is near 1.
    fit = trial(n=1_000).ic.fine_gray("x")
    assert (fit.coefficients["estimate"] > 0).all()
    with pytest.warns(ic.IcWarning, match="add up to more than 1"):
        fit.predict({"x": [40]}, times=2)


def test_limits_before_the_first_event_reach_0_and_none_come_after_the_last_time():
    fit = trial().ic.fine_gray("arm")
    first = fit.baseline.row(0, named=True)
    with pytest.warns(ic.IcWarning, match="do not determine"):
        table = fit.predict({"arm": [0]}, times=[0, first["time"] / 2, 9]).filter(cause="1")
    assert table["conf_low"].to_list() == [0, 0, None]
    assert table["conf_high"].to_list() == [0, pytest.approx(first["conf_high"]), None]


def test_units_counts_and_labels_change_nothing():
    frame = trial().filter(pl.col("left") != pl.col("right")).with_columns(count=1 + pl.row_index() % 3)
    expected = frame.ic.fine_gray("arm + x", freq="count").coefficients
    repeated = frame[np.repeat(np.arange(frame.height), frame["count"])]
    changed = repeated.with_columns(pl.col("left", "right") * 365, cause=(3 - pl.col("cause")) % 3)
    found = changed.ic.fine_gray("arm + x").coefficients[[2, 3, 0, 1]]
    assert_frame_equal(found.drop("cause"), expected.drop("cause"), abs_tol=1e-6)


def test_strata_with_no_terms_are_separate_fits():
    frame = trial()
    both, apart = frame.ic.fine_gray(strata="arm"), frame.ic.fine_gray(over="arm")
    assert both.summary["loglik"].item() == pytest.approx(apart.summary["loglik"].sum(), abs=1e-5)
    assert_frame_equal(both.predict({"arm": [0, 1]}, times=1), apart.predict(times=1), abs_tol=1e-5)


def test_studies_may_differ_in_their_causes_and_one_may_have_none():
    frame = trial().with_columns(study=pl.row_index() % 3)
    frame = frame.with_columns(cause=pl.min_horizontal("cause", 2 - pl.col("study")))
    with pytest.warns(ic.IcWarning, match="No event has a known cause"):
        fit = frame.ic.fine_gray("arm", over="study")
    assert fit.coefficients["study", "cause"].rows() == [(0, "1"), (0, "2"), (1, "1"), (2, None)]
    alone = frame.filter(study=1).ic.fine_gray("arm")
    assert_frame_equal(fit.coefficients.filter(study=1).drop("study"), alone.coefficients, abs_tol=1e-7)
    with pytest.warns(ic.IcWarning, match="cannot predict"):
        table = fit.predict({"arm": [1]}, times=1)
    assert table["incidence"].is_null().to_list() == [False, False, False, True]
    with pytest.warns(ic.IcWarning, match="No event has a known cause|cannot predict"):
        assert (
            frame.filter(study=2).ic.fine_gray("arm").predict({"arm": [1]}, times=1)["incidence"][0] is None
        )


def test_a_cause_that_one_arm_lacks_has_no_estimate_and_the_other_stands():
    frame = trial().filter((pl.col("arm") == 0) | (pl.col("cause") == 1) | (pl.col("right") == INF))
    with pytest.warns(ic.IcWarning, match="No finite estimate for 'arm, cause 2'"):
        fit = frame.ic.fine_gray("arm")
    assert fit.coefficients["estimate"].is_null().to_list() == [False, True]


def test_arms_seen_at_different_times_have_an_estimate():
    ends = [(0, 2, 1), (0, 2, 2), (2, None, 0), (0, 1, 1), (0, 1, 2), (1, 3, 1), (1, 3, 2), (3, None, 0)]
    frame = pl.DataFrame(ends, ["left", "right", "cause"], orient="row")
    frame = frame.with_columns(arm=pl.row_index() > 2, count=pl.Series([30, 20, 50, 15, 10, 20, 15, 40]))
    assert frame.ic.fine_gray("arm", freq="count").coefficients["std_error"].max() < 1


def test_terms_are_tested_for_each_cause_and_for_all():
    frame = trial()
    small, large = frame.ic.fine_gray("x"), frame.ic.fine_gray("x + arm")
    tests = large.test_terms()
    assert tests["cause", "term"].rows() == large.coefficients["cause", "term"].rows()
    assert tests["statistic"].to_numpy() == pytest.approx(large.coefficients["z"].to_numpy() ** 2)
    assert ic.compare(small, large)["df"].item() == 2
    with pytest.raises(ic.InputError, match="the same `cause`"):
        ic.compare(frame.ic.fine_gray("x", knots=0), large)


def test_residuals_are_those_of_the_first_event():
    frame = trial()
    fit = frame.ic.fine_gray("arm")
    row = fit.residuals().filter(pl.col("left") > 0).head(1)
    total = fit.predict(row["arm",], times=row["left"].item())["incidence"].sum()
    assert row["cox_snell_left"].item() == pytest.approx(-np.log1p(-total))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"knots": [2, 1]}, "increasing order"),
        ({"knots": -1}, "whole number"),
        ({"knots": [0, 1]}, "must reach the last time"),
        ({"knots": 2, "baseline": "nonparametric"}, "needs baseline='spline'"),
        ({"entry": "x"}, "late entry"),
    ],
)
def test_wrong_calls_are_refused(options, message):
    with pytest.raises(ic.InputError, match=message):
        trial().ic.fine_gray("arm", **options)


def test_what_the_model_cannot_give_is_refused():
    fit = trial().ic.fine_gray("arm")
    with pytest.raises(ic.InputError, match="not `probs=`"):
        fit.predict({"arm": [0]}, probs=0.5)
    with pytest.raises(ic.InputError, match="no score test"):
        fit.test_terms("score")
    with pytest.raises(ic.InputError, match="the limit is 600"):
        trial(n=4_000).ic.fine_gray("arm", baseline="nonparametric")
