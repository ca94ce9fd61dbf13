"""`doubly_aft` against `aft`, coarseDataTools, and a general optimiser on SciPy's distributions."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.special import exprel

import icpolars as ic
from icpolars.models.doubly.weibull_start import WeibullStart
from tests.models.doubly.support import ENDS, numbers, rows, trials
from tests.support import INF, REFERENCE, external

LAWS = {
    "weibull": lambda location, scale: stats.weibull_min(1 / scale, scale=np.exp(location)),
    "lognormal": lambda location, scale: stats.lognorm(scale, scale=np.exp(location)),
    "loglogistic": lambda location, scale: stats.fisk(1 / scale, scale=np.exp(location)),
    "gamma": lambda location, scale: stats.gamma(scale**-2, scale=np.exp(location) * scale**2),
}
EVERY_KIND = rows(
    (0, 2, 3, 4),
    (0, 2, 1, 5),
    (0, 4, 0, 4),
    (1, 6, 2, 3),
    (0, 1, 2, 3),
    (0, 3, 5, 5),
    (0, 3, 2, 2),
    (1, 1, 2, 9),
    (1, 1, 0, 2),
    (1, 1, 3.5, 3.5),
    (2, 2, 6, INF),
    (0, 2, 7, INF),
    (0, 4, 1, INF),
    (0, 1, 0, INF),
    (0, 1e-6, 3, 3 + 1e-6),
    (0, 300, 299, 300),
)


def log_likelihood(law, data, tilts):
    total = 0.0
    for (opens, closes, left, right), tilt in zip(data[ENDS].rows(), tilts, strict=True):

        def chance(start, left=left, right=right):
            return law.pdf(left - start) if left == right else law.sf(left - start) - law.sf(right - start)

        def weighted(start, tilt=tilt, opens=opens, window=closes - opens):
            return chance(start) * np.exp(tilt * (start - opens) / window) / exprel(tilt)

        if opens == closes:
            total += np.log(chance(opens))
        elif left == right and not tilt:
            total += np.log((law.sf(left - closes) - law.sf(left - opens)) / (closes - opens))
        else:
            kinks = [end for end in (left, right) if opens < end < closes] or None
            area = quad(weighted, opens, closes, points=kinks, epsabs=0, epsrel=1e-8)[0]
            total += np.log(area / (closes - opens))
    return total


@pytest.mark.parametrize("dist", LAWS)
def test_the_fit_is_the_maximum_of_the_integrated_likelihood(dist):
    fit = EVERY_KIND.ic.doubly_aft(dist=dist)
    best, step = fit.coefficients["estimate"].to_numpy(), 2e-3

    def at(*shift):
        location, log_scale = best + step * np.array(shift)
        return log_likelihood(LAWS[dist](location, np.exp(log_scale)), EVERY_KIND, np.zeros(len(EVERY_KIND)))

    centre, sides = at(0, 0), np.array([[at(1, 0), at(-1, 0)], [at(0, 1), at(0, -1)]])
    assert fit.summary["loglik"][0] == pytest.approx(centre, abs=1e-6)
    assert np.allclose((sides[:, 0] - sides[:, 1]) / (2 * step), 0, atol=2e-4)
    bends = sides.sum(axis=1) - 2 * centre
    cross = (at(1, 1) + at(-1, -1) - 2 * centre - bends.sum()) / 2
    covariance = np.linalg.inv(-np.array([[bends[0], cross], [cross, bends[1]]]) / step**2)
    assert np.allclose(fit.covariance["covariance"], covariance.ravel(), rtol=5e-3, atol=1e-5)


@pytest.mark.parametrize("dist", ["lognormal", "weibull"])
@pytest.mark.parametrize("size", [2, 30])
def test_a_tilted_start_has_the_integrated_likelihood(dist, size, monkeypatch):
    tilts = size * np.cos(np.arange(len(EVERY_KIND)))
    monkeypatch.setattr(WeibullStart, "tilts", lambda _: tilts)
    fit = EVERY_KIND.ic.doubly_aft(dist=dist)
    law = LAWS[dist](*fit.baseline["location", "scale"].row(0))
    assert fit.summary["loglik"][0] == pytest.approx(log_likelihood(law, EVERY_KIND, tilts), abs=1e-4)


@pytest.mark.parametrize("dist", LAWS)
def test_quantiles_have_the_delta_methods_limits(dist):
    fit, probs = trials().ic.doubly_aft(dist=dist), np.array([0.05, 0.5, 0.95])
    best, covariance = fit.coefficients["estimate"].to_numpy(), fit.covariance["covariance"].to_numpy()

    def log_quantiles(theta):
        return np.log(LAWS[dist](theta[0], np.exp(theta[1])).ppf(probs))

    slope = np.array([(log_quantiles(best + h) - log_quantiles(best - h)) / 2e-5 for h in 1e-5 * np.eye(2)])
    margin = stats.norm.ppf(0.975) * np.sqrt(np.einsum("ip,ij,jp->p", slope, covariance.reshape(2, 2), slope))
    expected = np.exp(log_quantiles(best)[:, None] + margin[:, None] * [0, -1, 1])
    assert np.allclose(
        numbers(fit.predict(probs=probs), "time", "conf_low", "conf_high"), expected, rtol=1e-6
    )


@pytest.mark.parametrize("dist", ["weibull", "lognormal", "loglogistic"])
def test_exact_starts_give_aft(dist):
    durations, start = ic.simulate(60, jitter=7, deaths=0.3, covariate=1.5), pl.col("subject") / 4
    data = durations.with_columns(pl.col("left", "right") + start, start_left=start, start_right=start)
    fit, expected = data.ic.doubly_aft("arm + x", dist=dist), durations.ic.aft("arm + x", dist=dist)
    assert np.allclose(numbers(fit.coefficients), numbers(expected.coefficients), rtol=1e-7)
    assert np.allclose(fit.ratios["ratio"], expected.ratios["ratio"])
    assert fit.summary["loglik"][0] == pytest.approx(expected.summary["loglik"][0], rel=1e-10)


def test_h1n1_incubation_matches_coarse_data_tools():
    expected = REFERENCE["doubly_parametric"]
    baseline = external("nyc_h1n1").ic.doubly_aft(dist="lognormal").baseline
    assert baseline["location"][0] == pytest.approx(expected["meanlog"], abs=5e-4)
    assert baseline["scale"][0] == pytest.approx(expected["sdlog"], abs=5e-4)


def test_a_duration_of_zero_is_invalid():
    with pytest.raises(ic.InputError, match="exactly 0"):
        rows((1, 1, 1, 1), (0, 1, 2, 3)).ic.doubly_aft()
