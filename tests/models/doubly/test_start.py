"""The Weibull model of the start: its fit, its use in both models, and what it adds to their errors."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import icpolars as ic
from calibration.analyses.doubly import Responses
from tests.models.doubly.support import numbers, rows
from tests.support import INF, external

WIDE = {"gaps": (84, 84), "median": 100, "missed": 0, "follow": (940, 940), "ratio": 1.0}
MODELS = {"doubly_cox": {"imputations": 10, "tol": 0.2}, "doubly_aft": {}}
AS_BEFORE = {"doubly_cox": "npmle", "doubly_aft": "uniform"}
each_model = pytest.mark.parametrize("model", MODELS)


def fitted(model, data, formula="arm", **options):
    return getattr(data.ic, model)(formula, **MODELS[model], **options)


@pytest.fixture(scope="module")
def large():
    """The drug brings a response forward, and leaves its duration alone."""
    return Responses(n=6_000, **WIDE).draw(1)


def test_the_starts_fit_is_that_of_aft_but_for_its_weak_prior(large):
    start = large.ic.doubly_aft("arm", start_formula="1")._start[0]
    location, log_scale = large.ic.aft(left="start_left", right="start_right").coefficients["estimate"]
    assert start.theta[0, :2] == pytest.approx([location - np.log(start.unit[0]), log_scale], abs=2e-3)


def test_a_tilt_gives_the_weibulls_mean_in_the_window(large):
    start = large.head(200).ic.doubly_aft("arm")._start[0]
    scales = start.unit * np.exp(start.x @ start.theta[0, :1] + start.theta[0, 1])
    for (opens, closes), scale, tilt in list(
        zip(start.doubly.ends[:, :2], scales, start.tilts(), strict=True)
    )[:12]:
        law = stats.weibull_min(1 / start.scale[0], scale=scale)
        place = (law.expect(lb=opens, ub=closes, conditional=True) - opens) / (closes - opens)
        assert 1 / (1 - np.exp(-tilt)) - 1 / tilt == pytest.approx(place, abs=2e-3)


@each_model
def test_an_effect_on_the_start_is_not_taken_for_one_on_the_duration(large, model):
    with pytest.warns(ic.IcWarning, match="effect on the start moves 'arm'"):
        fit = fitted(model, large)
    ignored = fitted(model, large, start_dist=AS_BEFORE[model])
    ours, biased = (each.coefficients.filter(term="arm")["z"].item() for each in (fit, ignored))
    assert abs(ours) < 1.96 < abs(biased - ours)
    with pytest.warns(ic.IcWarning, match="start's windows"):
        medians = fit.predict({"arm": [0, 1]}, probs=0.5)["time"]
    assert medians.to_list() == pytest.approx([100, 100], rel=0.06)


@each_model
def test_nested_fits_are_compared_under_one_start(large, model):
    data = large.head(400)
    larger = fitted(model, data)
    compared = ic.compare(fitted(model, data, "1"), larger)
    assert compared["statistic"][0] == pytest.approx(larger.summary["lr_statistic"][0], abs=1e-6)


def test_the_errors_take_in_the_starts_uncertainty():
    """With exact second events and a steady duration, that is much of the error."""
    random, count = np.random.default_rng(0), 150 * 100
    start = 0.6 * random.weibull(1.5, count)
    end = start + random.lognormal(1.5, 0.1, count)
    windows = {"start_left": np.floor(start), "start_right": np.ceil(start)}
    data = pl.DataFrame({"study": np.arange(count) // 100, **windows, "left": end, "right": end})
    fit = data.ic.doubly_aft(dist="lognormal", start_dist="weibull", over="study")
    intercepts, given_start = fit.coefficients.filter(term="Intercept"), 0.1 * 1.2 / np.sqrt(100)
    assert intercepts["std_error"].median() > 1.15 * given_start
    assert (intercepts["conf_low"] < 1.5).mean() + (intercepts["conf_high"] > 1.5).mean() - 1 > 0.91


@each_model
def test_an_arm_that_all_starts_in_the_first_window_has_an_answer(large, model):
    data = large.head(200).filter((pl.col("arm") == 0) | (pl.col("start_left") == 0))
    assert np.isfinite(numbers(fitted(model, data).coefficients)).all()


@each_model
def test_windows_that_all_open_together_give_a_note(large, model):
    with pytest.warns(ic.IcWarning, match="all open together"):
        fit = fitted(model, large.head(200).filter(start_left=0))
    assert "uniform in its window" in repr(fit)
    assert np.isfinite(numbers(fit.coefficients)).all()


def test_the_reference_level_does_not_matter(large):
    data = large.head(150).with_columns(dose=pl.Series(["a", "b", "c"] * 50))
    recoded = data.with_columns(pl.col("dose").cast(pl.Enum(["c", "a", "b"])))
    one, other = (
        frame.ic.doubly_aft("arm + dose").coefficients.filter(term="arm") for frame in (data, recoded)
    )
    assert np.allclose(numbers(one), numbers(other), rtol=1e-3)


def test_windows_of_exposure_stay_uniform():
    data = external("nyc_h1n1").with_columns(x=pl.int_range(pl.len()) % 2)
    chosen, uniform = (data.ic.doubly_aft("x", start_dist=how) for how in ("auto", "uniform"))
    assert chosen.coefficients.equals(uniform.coefficients)


def test_a_start_formula_needs_a_model():
    data = rows((0, 1, 2, 3), (1, 2, 3, INF), x=[0, 1])
    with pytest.raises(ic.InputError, match="has no use"):
        data.ic.doubly_aft(start_formula="x", start_dist="uniform")
    with pytest.raises(ic.InputError, match="has no use"):
        data.ic.doubly_cox(start_dist="npmle", method="midpoint")
