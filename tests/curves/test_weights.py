"""Sampling weights in the curves."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import icpolars as ic
from benchmarks.workloads import make
from icpolars.core.arguments import SHARED_DEFAULTS
from icpolars.curves.design_effect import design_effects
from icpolars.curves.estimate import Estimate

CALLS = {
    "npmle": {},
    "multipliers": {},
    "survival": {"times": [12, 24], "resamples": 50},
    "quantiles": {"probs": 0.3, "resamples": 50},
    "rmst": {"tau": 30, "resamples": 50},
    "hazard": {"times": [12, 24]},
    "smooth": {"times": [12, 24], "se": "bootstrap", "resamples": 39},
}


@pytest.fixture
def cohort(bcos):
    return bcos.with_columns(
        w=1 + pl.row_index() * 7 % 5, entry=(pl.col("left").fill_null(0) // 8).clip(0, 2)
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("npmle", {}),
        ("npmle", {"algorithm": "vertex_exchange"}),
        ("npmle", {"entry": "entry"}),
        ("survival", {"se": None}),
        ("quantiles", {"se": None}),
        ("rmst", {"tau": 30, "se": None}),
        ("hazard", {"bandwidth": 10}),
        ("smooth", {"knots": [0, 20, 60]}),
        ("smooth", {"method": "kernel", "bandwidth": 4, "entry": "entry"}),
    ],
)
def test_whole_weights_give_the_estimate_of_repeated_rows(cohort, name, options):
    call = getattr(cohort.ic, name)
    weighted, repeated = (call(by="treatment", **{role: "w"}, **options) for role in ("weights", "freq"))
    assert_frame_equal(weighted, repeated, rel_tol=1e-5, abs_tol=1e-8)


@pytest.mark.parametrize("name", CALLS)
def test_the_unit_the_order_and_rows_of_no_weight_change_nothing(cohort, name):
    expected = getattr(cohort.ic, name)(weights="w", **CALLS[name])
    other = pl.concat([cohort, cohort.head(9).with_columns(pl.col("right") + 0.5, w=pl.col("w") * 0)])
    other = other.sample(fraction=1, shuffle=True, seed=1)
    found = getattr(other.ic, name)(weights=pl.col("w") * 1e-30, **CALLS[name])
    assert_frame_equal(found, expected, rel_tol=1e-6, abs_tol=1e-8)


@pytest.mark.parametrize("name", CALLS)
def test_equal_weights_are_no_weights_even_for_the_limits(bcos, name):
    call = getattr(bcos.ic, name)
    assert_frame_equal(call(weights=pl.lit(250.0), **CALLS[name]), call(**CALLS[name]))


def test_freq_repeats_a_weighted_subject(cohort):
    twice = pl.concat([cohort, cohort]).ic.survival(times=[12, 24], weights="w", resamples=50)
    assert_frame_equal(cohort.ic.survival(times=[12, 24], weights="w", freq=pl.lit(2), resamples=50), twice)


def test_summary_counts_subjects_and_scales_the_likelihood_to_them(cohort):
    weighted, repeated = cohort.ic.summary(weights="w"), cohort.ic.summary(freq="w")
    assert weighted.select("n", "n_right", "converged").row(0) == (94, 38, True)
    assert weighted["loglik"][0] == pytest.approx(repeated["loglik"][0] / cohort["w"].mean())


def test_the_error_of_a_weighted_share_is_the_sandwich():
    """With exact times survival is a weighted mean, whose variance is sum w^2 (y - mean)^2 / (sum w)^2."""
    rng = np.random.default_rng(5)
    time = rng.exponential(size=400)
    w = np.where(time > 1, 8.0, 1.0) * rng.uniform(0.5, 1.5, 400)
    mean = np.average(time > 1.5, weights=w)
    row = pl.DataFrame({"left": time, "right": time, "w": w}).ic.survival(times=1.5, weights="w")
    assert row["survival"][0] == pytest.approx(mean)
    assert row["std_error"][0] == pytest.approx(np.linalg.norm(w * ((time > 1.5) - mean)) / w.sum(), rel=0.07)


@pytest.mark.parametrize("workload", ["visits", "continuous", "current_status", "partly"])
def test_weights_that_span_six_orders_of_magnitude_reach_the_maximum(workload):
    frame = make(workload, 300).with_columns(w=10 ** np.random.default_rng(1).uniform(-3, 3, 300))
    assert frame.ic.summary(weights="w")["kkt_error"][0] <= 1e-9
    row = frame.ic.survival(times=300, weights="w", resamples=39).row(0, named=True)
    assert row["conf_low"] < row["survival"] < row["conf_high"]


def test_a_truncated_curve_ends_where_it_does_without_weights():
    men = ic.datasets.load("channing").with_columns(w=0.1 + pl.row_index() % 7 / 3)
    with pytest.warns(ic.IcWarning, match="falls to 0"):
        plain, weighted = (men.ic.summary(by="sex", entry="entry", weights=w) for w in (None, "w"))
    assert weighted["note"].equals(plain["note"])


@pytest.mark.parametrize("se", ["greenwood", "imputation", "likelihood"])
def test_limits_that_take_weights_for_counts_are_refused(cohort, se):
    with pytest.raises(ic.InputError, match="counts of subjects"):
        cohort.ic.survival(weights="w", se=se)


@pytest.mark.parametrize("weight", [None, -1.0, float("inf"), float("nan")])
def test_a_bad_weight_is_an_invalid_row(cohort, weight):
    bad = cohort.with_columns(w=pl.when(pl.row_index() == 3).then(pl.lit(weight, pl.Float64)).otherwise("w"))
    with pytest.raises(ic.InputError, match="row 3"):
        bad.ic.npmle(weights="w")
    with pytest.warns(ic.IcWarning, match="Dropped 1"):
        dropped = bad.ic.npmle(weights="w", on_invalid="drop")
    assert_frame_equal(dropped, cohort.filter(pl.row_index() != 3).ic.npmle(weights="w"))
    with pytest.raises(ic.InputError, match="0 in every row"):
        cohort.ic.npmle(weights=pl.lit(0))


def test_charts_draw_the_weighted_curve_and_count_subjects(cohort):
    rows = cohort.ic.plot.survival(weights="w", at_risk=[0], medians=True, bands=True, resamples=39).data
    drawn = rows.filter(part="line")["value"].drop_nulls().to_numpy()
    assert all(np.isclose(drawn, level).any() for level in cohort.ic.npmle(freq="w")["survival"])
    assert rows.filter(part="at_risk")["text"].to_list() == ["94"]
    assert (
        rows.filter(part="median")["time"].max()
        == cohort.ic.quantiles(probs=0.5, freq="w", se=None)["time"][0]
    )
    for chart, options in (("link", {}), ("hazard", {"bandwidth": 9}), ("smooth", {"knots": [0, 20, 60]})):
        one, other = (
            getattr(cohort.ic.plot, chart)(**{role: "w"}, **options).data for role in ("weights", "freq")
        )
        assert_frame_equal(one, other, abs_tol=1e-6)
    ratio = cohort.ic.cox("treatment", weights="w").coefficients["estimate"][0]
    text = cohort.ic.plot.survival(by="treatment", weights="w", hazard_ratio=True).data["text"].drop_nulls()
    assert text.str.contains(f"{np.exp(ratio):.2f}").any()
    with pytest.raises(ic.InputError, match="takes no `weights`"):
        cohort.ic.plot.survival(by="treatment", weights="w", p_value=True)


def test_sql_takes_weights(cohort):
    with ic.connect() as connection:
        connection.register("cohort", cohort.to_arrow())
        query = (
            'SELECT unnest(ic_rmst("left", "right", tau := 30, weights := w, resamples := 50)) FROM cohort'
        )
        assert_frame_equal(connection.sql(query).pl(), cohort.ic.rmst(weights="w", **CALLS["rmst"]))


def test_the_design_effect_of_exact_times_is_the_sandwich_over_the_binomial_variance():
    time = np.random.default_rng(5).exponential(size=20_000)
    w = np.where(time > 1, 8.0, 1.0)
    frame = pl.DataFrame({"left": time, "right": time, "w": w})
    estimate = Estimate.of(frame, SHARED_DEFAULTS, None, None, None, None, "w")
    for at in (0.5, 2.0):
        mean, effective = np.average(time > at, weights=w), w.sum() ** 2 / (w @ w)
        sandwich = np.sum((w * ((time > at) - mean)) ** 2) / w.sum() ** 2
        found = design_effects(estimate, np.zeros(1, np.int32), np.array([at]))
        assert found[0] == pytest.approx(sandwich / (mean * (1 - mean) / effective), rel=0.01)


@pytest.mark.parametrize("roles", [["entry"], ["horizon"], ["entry", "horizon"]])
def test_truncated_curves_have_weighted_limits(cohort, roles):
    frame = cohort.filter(pl.col("right").is_finite()).with_columns(horizon=pl.col("right").clip(40) + 20)
    options = {"times": [18, 24], "resamples": 39, **{role: role for role in roles}}
    table = frame.ic.survival(weights="w", **options)
    np.testing.assert_allclose(
        table["survival"], frame.ic.survival(freq="w", **options)["survival"], atol=1e-7
    )
    assert (table["conf_high"] - table["conf_low"]).is_between(0.15, 0.7).all()
    assert_frame_equal(frame.ic.survival(weights=pl.lit(3), **options), frame.ic.survival(**options))
