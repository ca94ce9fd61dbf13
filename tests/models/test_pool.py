"""`fit.pool`, against R's metafor and algebra."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.optimize import minimize_scalar

import icpolars as ic
from icpolars.doors.validation.pool import METAFOR, pooled_example
from icpolars.models.results.pool import POOLED, pool_studies

TRIALS = ic.simulate(120, arms={"a": 1.0, "b": 0.7, "c": 0.5}, covariate=1.3, studies=6, seed=3)
FIT = TRIALS.ic.cox("arm + x", over="study")
FIGURES = ["estimate", "std_error", "conf_low", "conf_high", "p_value", "tau2", "i2"]


def _pool(estimate, std_error):
    keys = pl.DataFrame({"study": range(len(estimate))})
    table = keys.with_columns(term=pl.lit("a"), estimate=np.array(estimate), std_error=np.array(std_error))
    return pool_studies(table, pl.Series([""] * len(estimate)), keys, "reml", None, "auto", 0.95)


@pytest.mark.parametrize(("method", "test"), list(METAFOR))
def test_agrees_with_metafor(method, test):
    assert pooled_example(method, test)[FIGURES].row(0) == pytest.approx(METAFOR[method, test], rel=1e-7)


def test_the_fixed_effect_is_the_mean_weighted_by_inverse_variances():
    weight = pl.col("std_error") ** -2
    expected = FIT.coefficients.group_by("term", maintain_order=True).agg(
        estimate=(weight * pl.col("estimate")).sum() / weight.sum(), std_error=weight.sum() ** -0.5
    )
    assert FIT.pool("fixed").schema == POOLED
    assert_frame_equal(FIT.pool("fixed")[expected.columns], expected)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_with_equal_errors_the_variance_between_is_the_sample_variance_less_theirs(unit):
    estimate = unit * np.array([0.1, 0.9, -0.4, 0.5])
    assert _pool(estimate, [0.2 * unit] * 4)["tau2"].item() == pytest.approx(
        estimate.var(ddof=1) - 0.04 * unit**2
    )
    assert _pool(estimate, [2.0 * unit] * 4)["tau2"].item() == 0


def test_no_general_optimiser_finds_a_higher_restricted_likelihood():
    rng = np.random.default_rng(0)
    for _ in range(20):
        error = np.exp(rng.normal(0, 2, 5))
        estimate = rng.standard_t(2, 5) * error

        def deviance(tau2, estimate=estimate, error=error):
            weight = 1 / (error**2 + tau2)
            away = estimate - np.average(estimate, weights=weight)
            return np.log(weight.sum()) + (weight * away**2 - np.log(weight)).sum()

        best = min(minimize_scalar(deviance, bounds=(0, top)).fun for top in np.logspace(-4, 6, 11))
        assert deviance(_pool(estimate, error)["tau2"].item()) <= best + 1e-8


def test_a_term_with_another_reference_level_is_not_pooled_and_the_others_are():
    fit = TRIALS.filter((pl.col("study") != 2) | (pl.col("arm") != "a")).ic.cox("arm + x", over="study")
    with pytest.warns(ic.IcWarning, match="reference level differs between studies: arm='a'; arm='b'"):
        table = fit.pool()
    assert table.select("term", pl.col("estimate").is_null(), "studies").rows() == [
        ("arm[T.b]", False, 5),
        ("arm[T.c]", True, 6),
        ("x", False, 6),
    ]
    assert "in 1 of the 6 studies" in table["note"][0]
    with pytest.raises(ic.InputError, match="reference level differs"):
        fit.plot.pool("arm[T.c]")


@pytest.mark.parametrize(
    ("formula", "refused"),
    [("arm * x", {"x", "arm[T.c]", "arm[T.c]:x"}), ("C(arm) + scale(x)", {"C(arm)[T.c]", "scale(x)"})],
)
def test_a_term_rests_on_its_interactions_and_on_what_its_transform_learnt(formula, refused):
    fit = TRIALS.filter((pl.col("study") != 2) | (pl.col("arm") != "a")).ic.cox(formula, over="study")
    with pytest.warns(ic.IcWarning, match="not pooled"):
        assert set(fit.pool().filter(pl.col("estimate").is_null())["term"]) == refused


def test_a_study_with_one_arm_adds_no_term():
    trials = ic.simulate(60, studies=3).filter((pl.col("study") > 1) | (pl.col("arm") == "control"))
    with pytest.warns(ic.IcWarning):
        pooled = trials.ic.cox("arm", over="study").pool()
    assert pooled["term", "studies"].rows() == [("arm[T.treatment]", 2)]


def test_pooling_within_a_key_is_pooling_each_part():
    trials = TRIALS.with_columns(odd=pl.col("study") % 2)
    parts = [trials.filter(odd=odd).ic.aft("arm", over="study").pool() for odd in (0, 1)]
    together = trials.ic.aft("arm", over=["study", "odd"]).pool(by="odd")
    assert_frame_equal(together.drop("odd"), pl.concat(parts))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TRIALS.ic.cox("arm").pool(), "Name them with `over=`"),
        (lambda: FIT.pool("random"), "`method` must be"),
        (lambda: FIT.pool("fixed", test="t"), "'fixed' has none"),
        (lambda: FIT.pool(by="study"), "leave one to pool over"),
        (lambda: FIT.plot.pool("age"), "`term` must be one of"),
    ],
)
def test_a_wrong_call_is_refused(call, message):
    with pytest.raises(ic.InputError, match=message):
        call()


def test_the_forest_plot_has_each_study_and_the_pooled_ratio():
    drawn = FIT.plot.pool("x").data
    expected = [*FIT.ratios.filter(term="x")["ratio"], np.exp(FIT.pool().filter(term="x")["estimate"].item())]
    assert drawn["ratio"].to_list() == pytest.approx(expected, rel=1e-6)
    assert drawn["curve"][-1] == "Pooled"


def test_differences_are_drawn_as_they_are():
    fit = TRIALS.ic.aft("x", dist="normal", over="study")
    assert fit.plot.pool().data["ratio"][-1] == pytest.approx(fit.pool().filter(term="x")["estimate"].item())
