"""Prediction limits that allow for clusters."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import stats

import icpolars as ic
from tests.models.oracle import jacobian, trial

both = pytest.mark.parametrize("model", ["cox", "odds"])
TIMES = [120, 250, 400]
NEW = pl.DataFrame({"arm": [0, 1], "x": [-1.0, 0.5], "site": ["a", "c"]})


def families():
    """Right-censored times that are alike within 150 families of four, by arithmetic that R can repeat."""
    row = np.arange(600)
    family, x = row // 4, (row * 53 % 17 - 8) / 8
    level = 0.8 * (family * 37 % 151 + 0.5) / 151 + 0.2 * (row * 211 % 601 + 0.5) / 601
    time, last = -np.log1p(-level) * np.exp(-0.5 * (family % 2) - 0.3 * x), 0.2 + 2 * (row * 97 % 599) / 599
    ends = {"left": np.minimum(time, last), "right": np.where(time <= last, time, np.inf)}
    return pl.DataFrame({**ends, "arm": family % 2, "x": x, "family": family})


@both
def test_without_covariates_the_errors_are_those_of_robust_survfit(model):
    """survival 3.5-3: `survfit(Surv(time, event) ~ 1, cluster = family, robust = TRUE)`."""
    curve = getattr(families().ic, model)(cluster="family").predict(times=[0.2, 0.5, 1])
    assert_allclose(curve["survival"], [0.816666667, 0.523784757, 0.219782793], rtol=1e-6)
    assert_allclose(curve["std_error"], [0.0273522969, 0.0360299089, 0.0316626288], rtol=1e-5)


def test_close_to_the_jackknife_of_the_partial_likelihood():
    """survival 3.5-3: `survfit` of `coxph`, differentiated in each family's weight."""
    curve = families().ic.cox("arm + x", cluster="family").predict({"arm": 1, "x": 0.5}, times=[0.2, 0.5, 1])
    assert_allclose(curve["std_error"], [0.0443401168, 0.0477918916, 0.0177155113], rtol=0.02)


@both
@pytest.mark.parametrize(("schedule", "truncated"), [("partly", True), ("continuous", False)])
def test_the_errors_are_the_infinitesimal_jackknife(model, schedule, truncated):
    frame = trial(200, schedule, truncated=truncated).with_columns(pl.col("family") % 6)

    def predict(weights, **options):
        counts = np.round(1e6 * weights)[frame["family"].to_numpy()] * frame["count"].to_numpy()
        fit = getattr(frame.with_columns(count=counts).ic, model)(
            "arm + x", strata="site", entry="entry", freq="count", **options
        )
        return fit.predict(NEW, times=TIMES)

    influence = jacobian(lambda weights: predict(weights)["survival"].to_numpy(), np.ones(6), 1e-3)
    errors = predict(np.ones(6), cluster="family")["std_error"]
    assert errors.min() > 0
    assert_allclose(errors, np.linalg.norm(influence, axis=1), rtol=2e-3)


@both
def test_copies_in_a_cluster_give_the_limits_of_the_subjects_alone(model):
    """Exactly so without covariates, where the information is the sum of the scores' products.

    The limits are those of the confidence at which the normal's critical value is Student's on n - 1.
    """
    for formula, rows, tolerance in (("1", 150, 1e-4), ("arm + x", 2_000, 0.05)):
        frame = trial(rows).with_row_index("subject")
        plain = getattr(frame.ic, model)(formula)
        stacked = getattr(pl.concat([frame] * 5).ic, model)(formula, cluster="subject")
        level = 2 * stats.norm.cdf(stats.t.ppf(0.975, rows - 1) * np.sqrt(rows / (rows - 1))) - 1
        for asked in ({"times": TIMES}, {"probs": [0.25, 0.5]}):
            expected = plain.predict(NEW, confidence=level, **asked)
            assert_frame_equal(stacked.predict(NEW, **asked), expected, rel_tol=tolerance)


@both
def test_each_study_has_its_own_clusters_and_predicting_changes_nothing(model):
    frames = [trial(90, seed=seed).with_columns(study=seed, x=pl.col("x") * (seed > 1)) for seed in (1, 2)]
    empty = frames[1].with_columns(study=0, right=np.inf)
    with pytest.warns(ic.IcWarning, match="no events"):
        fit = getattr(pl.concat([empty, *frames]).ic, model)("arm + x", over="study", cluster="family")
    before = fit.residuals()
    for study, formula in ((1, "arm"), (2, "arm + x")):
        alone = getattr(frames[study - 1].ic, model)(formula, cluster="family").predict(NEW, times=TIMES)
        together = fit.predict(NEW.with_columns(study=study), times=TIMES).drop("study")
        assert_frame_equal(together, alone, rel_tol=1e-4)
    assert_frame_equal(fit.residuals(), before, check_exact=True)


def test_the_bootstrap_of_clusters_is_near_the_sandwich():
    one, other = (
        families().ic.cox("arm + x", cluster="family", se=se).predict(NEW, times=[0.2, 0.5])["std_error"]
        for se in ("bootstrap", "profile")
    )
    assert_allclose(one, other, rtol=0.15)
    assert (one != other).all()


@both
def test_charts_have_the_robust_bands(model):
    assert '"area"' in getattr(families().ic, model)("arm", cluster="family").plot.survival().to_json()


@pytest.mark.filterwarnings("ignore:`(aft|piecewise)`. A stratum that lies within one cluster")
@pytest.mark.parametrize("model", ["cox", "odds", "piecewise", "aft"])
def test_a_stratum_within_one_cluster_has_no_limits(model):
    frame = trial(300).with_columns(family=pl.when(site="a").then(-1).otherwise("family"))
    fit = getattr(frame.ic, model)("arm + x", strata="site", cluster="family")
    for asked, estimate in (({"times": 250}, "survival"), ({"probs": 0.5}, "time")):
        with pytest.warns(ic.IcWarning, match="within one cluster"):
            table = fit.predict(NEW, **asked)
        assert table[estimate].is_not_null().all()
        assert (
            table["conf_low"].is_null().to_list() == table["conf_high"].is_null().to_list() == [True, False]
        )
    assert "where the fit has them" in fit.plot.survival().to_json()
    lacking = fit.coefficients.filter(pl.col("std_error").is_null())["term"].to_list()
    assert lacking == (["log_scale[a]"] if model == "aft" else [])
    assert (fit.summary["note"][0] is None) == (model in ("cox", "odds"))
    if model == "piecewise":
        assert fit.baseline.filter(stratum="a")["std_error"].is_null().all()


@both
def test_too_few_clusters_give_no_limits(model):
    for formula, cluster, reason in (("1", pl.lit(1), "one cluster"), ("arm + x", "arm", "lacks standard")):
        with pytest.warns(ic.IcWarning, match="more clusters"):
            fit = getattr(trial().ic, model)(formula, cluster=cluster)
        with pytest.warns(ic.IcWarning, match=reason):
            assert fit.predict(NEW, times=250)["conf_low"].is_null().all()


@pytest.mark.parametrize("model", ["aft", "cox", "odds", "piecewise"])
def test_a_term_that_rests_on_few_clusters_gets_a_note(model):
    """By algebra, one site's marker among 25 equal sites rests on about 24^2 * 25^2 / (24^4 + 24) = 1.08."""
    frame = trial(500).with_columns(site=pl.int_range(500) % 25).with_columns(marker=pl.col("site") == 3)
    with pytest.warns(ic.IcWarning, match=r"errors of 'marker\[T.True\]' rest on fewer than 5 clusters"):
        fit = getattr(frame.ic, model)("x + marker", cluster="site")
    assert "events, 25 clusters" in repr(fit)


def test_so_do_all_the_terms_whose_reference_level_is_one_cluster():
    frame = trial(500).with_columns(site=pl.int_range(500) % 25)
    frame = frame.with_columns(region=pl.when(site=0).then(0).otherwise(1 + pl.col("site") % 2))
    with pytest.warns(ic.IcWarning, match=r"of 'C\(region\)\[T.1\]', 'C\(region\)\[T.2\]' rest on"):
        frame.ic.cox("x + C(region)", cluster="site")


def log_normal_clusters():
    """Exact times in 12 equal clusters. Half of the clusters are treated, and there are three regions."""
    rng, cluster = np.random.default_rng(5), np.arange(120) // 10
    time = np.exp(rng.normal(size=120) + rng.normal(0, 0.5, 12)[cluster] + 0.5 * (cluster % 2))
    means = np.log(time).reshape(12, 10).mean(axis=1)
    return pl.DataFrame({"left": time, "right": time, "arm": cluster % 2, "cluster": cluster}), means


def test_with_equal_clusters_the_log_normal_model_gives_the_t_test_of_their_means():
    """By algebra, the corrected sandwich is then the pooled variance of the means."""
    frame, means = log_normal_clusters()
    fit, expected = (
        frame.ic.aft("arm", dist="lognormal", cluster="cluster"),
        stats.ttest_ind(means[1::2], means[::2]),
    )
    row = fit.coefficients.filter(term="arm").row(0, named=True)
    assert (row["conf_low"], row["conf_high"]) == pytest.approx(
        tuple(expected.confidence_interval()), rel=1e-5
    )
    assert [row["p_value"], fit.test_terms()["p_value"][0]] == pytest.approx([expected.pvalue] * 2, rel=1e-5)
    assert fit.ratios["conf_low"][0] == pytest.approx(np.exp(row["conf_low"]))


@pytest.mark.parametrize("model", ["aft", "cox", "odds", "piecewise"])
def test_every_model_has_students_limits_on_the_clusters_less_two(model):
    fit = getattr(log_normal_clusters()[0].ic, model)("arm", cluster="cluster")
    row = fit.coefficients.filter(term="arm").row(0, named=True)
    margin = stats.t.ppf(0.975, 10) * np.sqrt(12 / 10) * row["std_error"]
    assert row["conf_high"] - row["estimate"] == pytest.approx(margin)
