"""`joint_visits`, against an oracle, the models that it splits into, and the truth of a simulation."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import optimize, stats
from scipy.special import logsumexp

import icpolars as ic
from calibration.analyses.frailty import Clinic
from tests.models.frailty.oracle import derivatives

FRAME = Clinic(1.0, n=200, busier=1.5).draw(1).with_columns(site=pl.row_index() % 3 // 2, entry=0.0)
Z = np.linspace(-8, 8, 161)
LOG_MASS = stats.norm.logpdf(Z) + np.log(Z[1] - Z[0])


def columns(frame, *names):
    return (frame[name].to_numpy()[:, None] for name in names)


def visits_part(frame, alpha_0, alpha, variance):
    arm, visits, exposure = columns(frame, "arm", "visits", "exposure")
    log_rate = alpha_0 + alpha * arm + np.sqrt(variance) * Z
    return visits * log_rate - exposure * np.exp(log_rate) + LOG_MASS


@np.errstate(divide="ignore", invalid="ignore")
def oracle(frame, at):
    """The notes' likelihood with a Weibull baseline, given survival to the entry."""
    beta, gamma_0, gamma_1, alpha_0, alpha, variance, association = at
    arm, left, right, entry = columns(frame, "arm", "left", "right", "entry")
    risk = np.exp(gamma_0 + beta * arm + association * np.sqrt(variance) * Z)
    low, high = risk * left**gamma_1, risk * right**gamma_1
    event = np.where(left == right, np.log(low * gamma_1 / left), np.log(-np.expm1(low - high))) - low
    entered = logsumexp(LOG_MASS - risk * entry**gamma_1, axis=1)
    return np.sum(logsumexp(event + visits_part(frame, alpha_0, alpha, variance), axis=1) - entered)


@pytest.mark.parametrize("late", [False, True])
def test_it_is_the_oracle_s_maximum_with_its_errors(late):
    exact = (pl.row_index() % 5 == 0) & pl.col("right").is_finite()
    frame = FRAME.with_columns(left=pl.when(exact).then("right").otherwise("left"))
    frame = frame.with_columns(entry=pl.col("left") * (pl.row_index() % 3) / 8 * late)
    fit = frame.ic.joint_visits("arm", knots=0, entry="entry" if late else None)
    table, summary = pl.concat([fit.coefficients, fit.visit_rates]), fit.summary.row(0, named=True)
    at = np.array([*table["estimate"], summary["visit_variance"], summary["association"]])
    gradient, hessian = derivatives(lambda at: oracle(frame, at), at, 1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    assert summary["loglik"] == pytest.approx(oracle(frame, at), abs=1e-6)
    assert np.abs(np.linalg.solve(hessian, gradient) / errors).max() < 1e-3
    assert [*table["std_error"], summary["association_std_error"]] == pytest.approx(
        np.delete(errors, 5), rel=2e-3
    )


def test_with_no_association_it_splits_into_a_spline_and_a_poisson_lognormal():
    counts = optimize.minimize(
        lambda at: -logsumexp(visits_part(FRAME, at[0], at[1], at[2] ** 2), axis=1).sum(), [-5, 0, 0.5]
    )
    summary = FRAME.ic.joint_visits("arm").summary
    apart = summary["loglik"][0] - summary["association_statistic"][0] / 2
    assert apart == pytest.approx(FRAME.ic.spline("arm").summary["loglik"][0] - counts.fun, abs=1e-5)


def test_it_removes_the_bias_that_cox_has():
    design = Clinic(1.0, ratio=1.0, busier=3.0, n=20_000)
    frame, truth = design.draw(1), design.survival([100, 250], 0)
    joint, plain = frame.ic.joint_visits("arm"), frame.ic.cox("arm")
    assert abs(joint.coefficients["z"][0]) < 2.5 < abs(plain.coefficients["z"][0])
    errors = [
        fit.predict({"arm": 0}, times=[100, 250])["survival"].to_numpy() - truth for fit in (joint, plain)
    ]
    assert np.abs(errors[0]).max() < 0.012
    assert np.abs(errors[1]).min() > 0.04
    assert joint.summary["association"][0] == pytest.approx(1.0, abs=0.06)


def test_scheduled_visits_show_no_frailty_and_leave_the_spline_s_fit():
    frame = ic.simulate(100, seed=1).with_columns(
        exposure=pl.coalesce(pl.col("right").replace(np.inf, None), pl.col("left") + 20)
    )
    frame = frame.with_columns(visits=pl.col("exposure") // 42)
    with pytest.warns(ic.IcWarning, match="no more than Poisson"):
        fit = frame.ic.joint_visits("arm")
    assert fit.summary["visit_variance", "association"].row(0) == (0, None)
    assert_frame_equal(
        *(one.coefficients["estimate", "std_error"] for one in (fit, frame.ic.spline("arm"))), rel_tol=1e-4
    )


def test_an_exposure_that_ends_at_the_last_visit_is_noted():
    frame = FRAME.with_columns(exposure=pl.when(pl.col("right").is_finite()).then("right").otherwise("left"))
    with pytest.warns(ic.IcWarning, match="ends at the last visit"):
        frame.ic.joint_visits("arm")


def test_freq_durations_and_other_studies_change_nothing():
    frame = FRAME.with_columns(count=1 + pl.row_index() % 2)
    alone = frame.ic.joint_visits("arm", freq="count", strata="site", over="study")
    repeated = frame.select(pl.all().repeat_by("count").explode())
    among = pl.concat(
        [repeated, frame.with_columns(study=pl.col("study") + 1, visits=pl.col("visits") * 0)]
    ).reverse()
    among = among.with_columns(exposure=pl.duration(microseconds=(pl.col("exposure") * 864e8).cast(pl.Int64)))
    with pytest.warns(ic.IcWarning, match="no visits"):
        fit = among.ic.joint_visits("arm", strata="site", over="study")
    assert alone.visit_rates["term"].to_list() == ["Intercept[0]", "Intercept[1]", "arm"]
    for name in ("coefficients", "visit_rates", "baseline"):
        assert_frame_equal(getattr(fit, name).filter(study=0), getattr(alone, name), rel_tol=1e-6)


def test_the_methods_of_a_fit_are_those_of_the_population():
    fit, new = FRAME.ic.joint_visits("arm"), {"arm": [0, 1]}
    before, after = (fit.predict(new, times=time)["survival"].to_numpy() for time in (199.9, 200.1))
    assert fit.hazard(new, times=200)["hazard"].to_numpy() == pytest.approx(
        np.log(before / after) / 0.2, rel=1e-4
    )
    assert fit.marginal("arm", times=199.9)["survival"].to_numpy() == pytest.approx(before)
    assert fit.test_terms("score")["statistic"][0] == pytest.approx(fit.summary["lr_statistic"][0], rel=0.2)
    assert fit.residuals()["martingale"].is_finite().all()
    assert "not informative" in repr(fit)
    with pytest.raises(ic.InputError, match="test_terms"):
        ic.compare(FRAME.ic.joint_visits(), fit)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"visits": 1.5}, "no whole number"),
        ({"visits": pl.lit(None, pl.Int64)}, "no whole number"),
        ({"visits": pl.lit("3")}, "must hold numbers"),
        ({"exposure": 0}, "not a time above 0"),
        ({"exposure": np.inf}, "not a time above 0"),
    ],
)
def test_bad_counts_and_exposures_are_refused(change, reason):
    with pytest.raises(ic.InputError, match=reason):
        FRAME.with_columns(**change).ic.joint_visits("arm")
