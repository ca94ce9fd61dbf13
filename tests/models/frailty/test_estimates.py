"""The fits, against the notes' direct maximisations, lme4, an oracle, and the models that they reduce to."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import optimize, stats
from scipy.special import softmax

import icpolars as ic
from tests.models.frailty.oracle import GRID, clustered, derivatives, joint_of, loglik
from tests.support import external

MODELS = {"cox": {}, "piecewise": {"breaks": [0.5, 1.2]}, "spline": {"knots": 1}}
TERMS = "rear + par24 + par56"
# By direct maximisation in SciPy: the log-likelihood, beta, its errors, then theta or sigma, and its error.
MASTITIS = {
    ("spline", "gamma"): (
        -730.057941,
        [0.180012, -0.200864, 1.399701],
        [0.121989, 0.336158, 0.486339],
        1.600031,
        0.278992,
    ),
    ("spline", "normal"): (
        -728.020903,
        [0.174328, 0.036511, 1.877974],
        [0.122970, 0.372883, 0.540366],
        1.586783,
        0.168400,
    ),
    ("cox", "gamma"): (
        -649.271361,
        [0.203082, -0.158568, 1.573756],
        [0.125620, 0.325982, 0.508552],
        1.417303,
        0.263094,
    ),
    ("cox", "normal"): (
        -646.610131,
        [0.200805, 0.088208, 1.920725],
        [0.128064, 0.367206, 0.548074],
        1.542657,
        0.178646,
    ),
}


def fitted(frame, model, frailty="gamma", formula="arm + x", **options):
    return getattr(frame.ic, model)(formula, cluster="cluster", frailty=frailty, **MODELS[model] | options)


@pytest.mark.parametrize(("model", "kind"), MASTITIS)
def test_mastitis(model, kind):
    value, beta, errors, spread, spread_error = MASTITIS[model, kind]
    fit = fitted(external("mastitis"), model, kind, TERMS, **({"knots": 0} if model == "spline" else {}))
    summary = fit.summary.row(0, named=True)
    assert summary["loglik"] == pytest.approx(value, abs=1e-5)
    assert fit.coefficients["estimate"][:3].to_numpy() == pytest.approx(beta, abs=1e-4)
    assert fit.coefficients["std_error"][:3].to_numpy() == pytest.approx(errors, rel=1e-3)
    expected = (spread, spread_error) if kind == "gamma" else (spread**2, 2 * spread * spread_error)
    assert (summary["frailty_variance"], summary["frailty_std_error"]) == pytest.approx(expected, rel=1e-4)
    independent = -814.758522 if model == "spline" else -717.671320
    assert summary["frailty_statistic"] == pytest.approx(2 * (value - independent), abs=1e-4)
    if (model, kind) == ("spline", "gamma"):
        means = [0.0520381, 0.0160230, 2.5082959, 0.0741305, 0.0294523]
        assert fit.frailties["frailty"][:5].to_numpy() == pytest.approx(means, rel=1e-5)
        assert fit.coefficients.filter(term="gamma1")["estimate"][0] == pytest.approx(1.936329, abs=1e-5)


def pieces(log_rates):
    edges, rates = np.array([0.0, 0.5, 1.2, np.inf]), np.exp(log_rates)
    return (
        lambda time: (np.clip(time[:, None], edges[:-1], edges[1:]) - edges[:-1]) @ rates,
        lambda time: rates[np.searchsorted(edges[1:], time)],
    )


def royston_parmar(gammas, knots):
    low, middle, high = np.log(knots)

    @np.errstate(all="ignore")
    def cumulative(time):
        cubes = np.maximum(np.log(time)[:, None] - [middle, low, high], 0) ** 3
        bend = cubes @ [1, -(high - middle) / (high - low), -(middle - low) / (high - low)]
        return np.exp(gammas[0] + gammas[1] * np.log(time) + gammas[2] * bend)

    return cumulative, lambda time: (cumulative(time + 1e-5) - cumulative(np.abs(time - 1e-5))) / 2e-5


@pytest.mark.parametrize("selected", [None, "clusters", "subjects"])
@pytest.mark.parametrize(("model", "kind"), [("piecewise", "gamma"), ("spline", "normal")])
def test_a_parametric_fit_is_the_oracle_s_maximum_with_its_errors(model, kind, selected):
    frame = clustered(40, 4, late=True) if selected else clustered(12, 12)
    fit = fitted(frame, model, kind, **({"entry": "entry", "selected": selected} if selected else {}))
    own, summary = fit.coefficients["estimate"].to_numpy(), fit.summary.row(0, named=True)
    own = np.append(own, np.log(fit.baseline["hazard"])) if model == "piecewise" else own

    def oracle(at):
        baseline = pieces(at[2:5]) if model == "piecewise" else royston_parmar(at[2:5], fit.baseline["knot"])
        return loglik(frame, kind, at[5], at[:2], *baseline, selected)

    at = np.append(own, summary["frailty_variance"])
    gradient, hessian = derivatives(oracle, at, 2e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    assert summary["loglik"] == pytest.approx(oracle(at), abs=1e-6)
    assert np.abs(np.linalg.solve(hessian, gradient) / errors).max() < 1e-3
    assert [*fit.coefficients["std_error"][:2], summary["frailty_std_error"]] == pytest.approx(
        errors[[0, 1, 5]], rel=1e-3
    )


@pytest.mark.filterwarnings("ignore:.*at risk early")
@pytest.mark.parametrize("selected", [None, "clusters", "subjects"])
def test_a_cox_fit_is_the_oracle_s_maximum_over_every_jump(selected):
    frame = clustered(25, 4, exact=0.0, late=bool(selected))
    fit = fitted(frame, "cox", **({"entry": "entry", "selected": selected} if selected else {}))
    times, steps = np.round(np.arange(1, 40) / 10, 1), fit.baseline.filter(pl.col("upper").is_finite())
    jumps = np.zeros(len(times))
    jumps[np.searchsorted(times, steps["upper"])] = np.diff(
        np.minimum(steps["cumulative_hazard"], 1e9), prepend=0
    )

    def oracle(at):
        return loglik(
            frame, "gamma", at[2], at[:2], lambda time: (time[:, None] >= times) @ at[3:], None, selected
        )

    at = np.array([*fit.coefficients["estimate"], fit.summary["frailty_variance"][0], *jumps])
    assert fit.summary["loglik"][0] == pytest.approx(oracle(at), abs=1e-6)
    slopes = np.array([oracle(at + move) - oracle(at) for move in 1e-7 * np.eye(len(at))]) / 1e-7
    assert slopes.max() < 1e-3
    assert np.abs(slopes[at != 0]).max() < 1e-3


def test_the_variance_s_lower_limit_and_its_test_are_the_oracle_s():
    frame = clustered(20, 5)
    fit = fitted(frame, "piecewise", breaks=None, pieces=1, confidence=0.9)
    summary = fit.summary.row(0, named=True)

    def deviance(at):
        rate, variance = np.exp(at[2]), summary["frailty_conf_low"]
        value = loglik(
            frame, "gamma", variance, at[:2], lambda time: rate * time, lambda time: rate + 0 * time
        )
        return 2 * (summary["loglik"] - value)

    assert optimize.minimize(deviance, [-0.5, 0.5, 0.0]).fun == pytest.approx(
        stats.chi2.ppf(0.9, 1), abs=5e-3
    )
    statistic = 2 * (summary["loglik"] - frame.ic.piecewise("arm + x", pieces=1).summary["loglik"][0])
    assert summary["frailty_p_value"] == pytest.approx(stats.chi2.sf(statistic, 1) / 2, rel=1e-6)


@pytest.mark.parametrize("kind", ["gamma", "normal"])
@pytest.mark.parametrize("model", MODELS)
def test_with_a_variance_of_0_it_is_the_model_without_a_frailty(model, kind):
    """Each cluster has an early event and a late one, so its members are less alike than strangers."""
    frame = clustered(variance=0).sort("left", "right")
    frame = frame.with_columns(cluster=pl.min_horizontal(pl.row_index(), pl.len() - 1 - pl.row_index()))
    fit, plain = (
        fitted(frame, model, kind, strata="site"),
        getattr(frame.ic, model)("arm + x", strata="site", **MODELS[model]),
    )
    summary = fit.summary.row(0, named=True)
    assert [summary[f"frailty_{name}"] for name in ("variance", "conf_low", "statistic", "p_value")] == [
        0,
        0,
        0,
        1,
    ]
    assert 0 < summary["frailty_conf_high"] < 0.5
    assert summary["loglik"] == pytest.approx(plain.summary["loglik"][0], abs=1e-7)
    assert_frame_equal(
        *(one.coefficients["estimate", "std_error"] for one in (fit, plain)), rel_tol=1e-4, abs_tol=1e-6
    )
    new = {"arm": [1], "x": [0.3], "site": [1]}
    for asked in ({"times": [0.8, 1.5]}, {"probs": 0.4}):
        assert_frame_equal(
            *(one.predict(new, **asked).drop("conf_low", "conf_high") for one in (fit, plain)), rel_tol=1e-4
        )
    assert fit.frailties.select((pl.col("frailty") == 1) & (pl.col("conf_low") < 1)).to_series().all()


def test_clusters_of_one_with_a_weibull_baseline_and_theta_1_are_log_logistic():
    """The profile likelihood at theta = 1 is `aft`'s, so that is the limit at the matching confidence."""
    frame = clustered(300, 1, variance=2.5, seed=3)
    with pytest.warns(ic.IcWarning, match="one subject"):
        summary = fitted(frame, "spline", knots=0).summary
    drop = summary["loglik"][0] - frame.ic.aft("arm + x", dist="loglogistic").summary["loglik"][0]
    with pytest.warns(ic.IcWarning, match="one subject"):
        limits = fitted(frame, "spline", knots=0, confidence=float(stats.chi2.cdf(2 * drop, 1))).summary
    assert limits["frailty_conf_low"][0] == pytest.approx(1.0, abs=1e-3)


def common_visits():
    frame = clustered(40, 5, exact=0.0, seed=2)
    right = (pl.col("right") * 2).ceil() / 2
    seen = right <= 2
    return frame.with_columns(
        left=pl.when(seen).then(right - 0.5).otherwise(2.0), right=pl.when(seen).then(right)
    )


GLMER = [
    -268.4156,
    -0.580939,
    0.67321,
    1.221157,
    0.231075,
    0.112218,
]  # The log-likelihood, beta, the variance, and beta's errors.


@pytest.mark.parametrize("model", ["cox", "piecewise"])
def test_common_visits_and_a_normal_frailty_are_a_binomial_mixed_model(model):
    """`lme4::glmer(y ~ 0 + factor(period) + arm + x + (1 | cluster), binomial("cloglog"), nAGQ = 25)`."""
    fit = fitted(
        common_visits(), model, "normal", **({"breaks": [0.5, 1, 1.5]} if model == "piecewise" else {})
    )
    found = [fit.summary["loglik"][0], *fit.coefficients["estimate"], fit.summary["frailty_variance"][0]]
    assert [*found, *fit.coefficients["std_error"]] == pytest.approx(GLMER, abs=1e-4)


def test_a_cluster_s_frailty_is_its_posterior_mean():
    frame = clustered()
    fit = fitted(frame, "piecewise", "normal")
    model = fit.summary["frailty_variance"][0], fit.coefficients["estimate"].to_numpy()
    posterior = softmax(
        joint_of(frame, "normal", *model, *pieces(np.log(fit.baseline["hazard"].to_numpy()))), axis=1
    )
    assert fit.frailties["frailty"].to_numpy() == pytest.approx(posterior @ np.exp(GRID), rel=1e-6)
    counts = (
        frame.group_by("cluster").agg(n=pl.len(), events=pl.col("right").is_finite().sum()).sort("cluster")
    )
    assert fit.frailties["cluster", "n", "events"].rows() == counts.cast({"cluster": pl.String}).rows()


@pytest.mark.parametrize("model", MODELS)
def test_freq_row_order_and_other_studies_change_nothing(model):
    frame = clustered().with_columns(count=1 + pl.row_index() % 3, study=1)
    alone = fitted(frame, model, freq="count", strata="site", over="study")
    repeated = frame.select(pl.all().repeat_by("count").explode())
    other = clustered(40, 3, seed=5).with_columns(count=pl.lit(1, pl.UInt32), study=0)
    among = fitted(
        pl.concat([repeated, other]).sample(fraction=1, shuffle=True, seed=1),
        model,
        strata="site",
        over="study",
    )
    for name in ("coefficients", "summary", "frailties", "baseline"):
        found, expected = (
            getattr(fit, name).filter(study=1).select(pl.exclude("iterations", "kkt_error"))
            for fit in (among, alone)
        )
        assert_frame_equal(found, expected, rel_tol=1e-5, abs_tol=1e-7)
