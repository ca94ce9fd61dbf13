"""`aft` on the time itself, and under right truncation. `icpolars validate` has R's `survreg`."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.optimize import minimize

import icpolars as ic

ERRORS = {
    "weibull": stats.gumbel_l,
    "lognormal": stats.norm,
    "normal": stats.norm,
    "logistic": stats.logistic,
}


def delays(size=500, days=40, seed=1):
    rng = np.random.default_rng(seed)
    x, horizon = rng.integers(2, size=size), rng.integers(1, days + 1, size)
    time, exact = 10 * np.exp(0.3 * x) * rng.weibull(1.7, size), rng.random(size) < 0.3
    left, right = (np.where(exact, time, end) for end in (np.floor(time), np.ceil(time)))
    columns = {"x": x, "left": left, "right": right, "horizon": horizon, "entry": rng.integers(-2, 3, size)}
    return pl.DataFrame(columns).filter(time <= horizon)


def test_exact_values_give_least_squares_wherever_their_origin_is():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 50))
    line = stats.linregress(x, y)
    spread = np.std(y - line.intercept - line.slope * x)
    for origin in (0.0, -1e6):
        fit = pl.DataFrame({"x": x, "left": y + origin, "right": y + origin}).ic.aft("x", dist="normal")
        expected = [line.intercept + origin, line.slope, np.log(spread)]
        np.testing.assert_allclose(fit.coefficients["estimate"], expected, 0, 1e-6)
        assert fit.summary["loglik"][0] == pytest.approx(-25 * (np.log(2 * np.pi * spread**2) + 1))
    assert fit.ratios.is_empty()
    assert "conf_low" in repr(fit)
    assert fit.plot.forest().data["ratio"].item() == pytest.approx(line.slope, abs=1e-5)


@pytest.mark.parametrize("dist", ["normal", "logistic"])
def test_on_logarithms_it_is_the_accelerated_model(dist):
    bcos = ic.datasets.load("bcos").filter(pl.col("left") != pl.col("right").fill_null(-1))
    usual = bcos.ic.aft("treatment", dist=f"log{dist}")
    linear = bcos.with_columns(pl.col("left", "right").log()).ic.aft("treatment", dist=dist)
    columns, new = ["time", "conf_low", "conf_high"], {"treatment": ["Rad"]}
    np.testing.assert_allclose(linear.coefficients[:, 1:3], usual.coefficients[:, 1:3], 1e-5)
    np.testing.assert_allclose(
        np.exp(linear.predict(new, probs=0.3)[columns]), usual.predict(new, probs=0.3)[columns], 1e-5
    )
    np.testing.assert_allclose(
        linear.predict(new, times=np.log(20))[:, 2:6], usual.predict(new, times=20)[:, 2:6], 1e-5
    )
    np.testing.assert_allclose(linear.residuals()["martingale"], usual.residuals()["martingale"], atol=1e-5)
    assert linear.ratios["effect"].to_list() == ["odds ratio"] * (dist == "logistic")


def truncated_loglik(frame, dist, theta):
    error, logged = ERRORS[dist], dist in ("weibull", "lognormal")
    location, scale = theta[0] + theta[1] * frame["x"].to_numpy(), np.exp(theta[2])
    with np.errstate(all="ignore"):
        times = frame["left", "right", "entry", "horizon"].to_numpy().T
        z = ((np.log(np.maximum(times, 0)) if logged else times) - location) / scale
        left, right, entry, horizon = error.cdf(z)
        density = error.pdf(z[0]) / scale / (times[0] if logged else 1)
        return np.log(np.where(times[0] == times[1], density, right - left) / (horizon - entry)).sum()


@pytest.mark.parametrize("dist", ERRORS)
def test_a_horizon_and_an_entry_give_the_maximum_of_the_truncated_likelihood(dist):
    frame = delays().filter(pl.col("left") >= pl.col("entry"))
    fit = frame.ic.aft("x", dist=dist, entry="entry", horizon="horizon")
    theta = fit.coefficients["estimate"].to_numpy()
    best = minimize(
        lambda at: -truncated_loglik(frame, dist, at), theta + 0.1, method="Nelder-Mead", tol=1e-7
    )
    assert fit.summary["loglik"][0] == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(theta, best.x, atol=1e-4)


def test_residuals_are_those_of_the_distribution_up_to_the_horizon():
    frame = delays().filter(pl.col("left") < pl.col("right"))
    fit = frame.ic.aft(horizon="horizon")
    location, log_scale = fit.coefficients["estimate"]
    reached = stats.weibull_min(np.exp(-log_scale), scale=np.exp(location)).cdf
    for side in ("left", "right"):
        expected = 1 - reached(frame[side]) / reached(frame["horizon"])
        np.testing.assert_allclose(np.exp(-fit.residuals()[f"cox_snell_{side}"]), expected, atol=1e-12)


def test_where_the_likelihood_is_skewed_the_upper_limit_is_the_profile_s():
    frame = delays(400, 14).with_columns(entry=0, x=0)
    fit = frame.ic.aft(horizon="horizon")
    estimate, error, high = fit.coefficients.select("estimate", "std_error", "conf_high").row(0)
    held = minimize(lambda scale: -truncated_loglik(frame, "weibull", [high, 0, scale[0]]), [-0.5])
    assert high > estimate + 2.2 * error
    assert 2 * (fit.summary["loglik"][0] + held.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)
    assert fit.predict(probs=1 - np.exp(-1))["conf_high"][0] == pytest.approx(np.exp(high))
    columns = ["conf_low", "conf_high"]
    np.testing.assert_allclose(fit.marginal(times=12)[columns], fit.predict(times=12)[columns])


def test_horizons_that_come_too_soon_leave_no_upper_limit():
    with pytest.warns(ic.IcWarning, match="still rising at the last horizon"):
        assert delays(600, 6, seed=2).ic.aft(horizon="horizon").coefficients["estimate"][0] is None
    with pytest.warns(ic.IcWarning, match="come too soon"):
        fit = delays(600, 6, seed=1).ic.aft(horizon="horizon")
    with pytest.warns(ic.IcWarning, match="come too soon"):
        assert fit.predict(probs=0.5)["conf_high"][0] == np.inf


def test_fits_with_other_horizons_are_not_compared():
    frame = delays()
    with pytest.raises(ic.InputError, match="same rows"):
        ic.compare(frame.ic.aft(), frame.ic.aft("x", horizon="horizon"))
