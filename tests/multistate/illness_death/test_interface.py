"""The arguments, the notes, the refusals and the charts."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import icpolars as ic
from tests.multistate.illness_death.support import INF, histories, rows
from tests.support import external_path

BASELINES = ["weibull", "piecewise", "spline"]
TRIAL = histories(240, seed=3, gap=0.6, digits=2)
TIMES = ("left", "right", "exit", "entry")


@pytest.mark.parametrize("baseline", BASELINES)
def test_the_unit_of_time_and_the_reference_level_change_nothing(baseline):
    fit = TRIAL.ic.illness_death("arm", baseline=baseline)
    other = TRIAL.with_columns(pl.col(TIMES) * 86_400, arm=1 - pl.col("arm"))
    scaled = other.ic.illness_death("arm", baseline=baseline)
    assert_allclose(fit.coefficients["estimate", "z"], -scaled.coefficients["estimate", "z"].to_numpy(), 1e-5)
    shown = ["survival", "conf_low", "progressed"]
    assert_allclose(
        fit.predict({"arm": 0}, times=2)[shown], scaled.predict({"arm": 1}, times=172_800)[shown], 1e-5
    )


@pytest.mark.parametrize("baseline", BASELINES)
def test_counts_order_strata_and_studies_are_only_ways_to_say_the_same(baseline):
    frame = TRIAL.with_columns(count=1 + pl.row_index() % 3, half=pl.row_index() % 8 < 3)
    repeated = frame.select(pl.all().repeat_by("count").explode()).sample(fraction=1, shuffle=True, seed=1)
    alone = repeated.filter("half").ic.illness_death(baseline=baseline).predict(times=[1, 3])
    for role in ("over", "strata"):
        fit = frame.ic.illness_death(baseline=baseline, freq="count", **{role: "half"})
        # A study's strata stop choosing their smoothness together.
        tolerance = 2e-3 if (baseline, role) == ("spline", "strata") else 1e-7
        assert_frame_equal(fit.predict({"half": True}, times=[1, 3]).drop("half"), alone, abs_tol=tolerance)


@pytest.mark.parametrize("baseline", BASELINES)
def test_a_common_ratio_is_that_of_progression_free_survival(baseline):
    fit = TRIAL.ic.illness_death("arm", common=True, baseline=baseline)
    assert fit.coefficients["transition"].to_list() == ["first_event", "death_after"]
    control, treated = np.log(fit.predict({"arm": [0, 1]}, times=[1, 4])["survival"].to_numpy()).reshape(2, 2)
    assert_allclose(treated / control, fit.ratios["ratio"][0])
    separate = TRIAL.ic.illness_death("arm", baseline=baseline)
    test = ic.compare(fit, separate).row(0, named=True)
    # The Wald test of the same hypothesis is close to it.
    gap = np.array([1, -1, 0])
    variance = gap @ separate.covariance["covariance"].to_numpy().reshape(3, 3) @ gap
    assert test["df"] == 1
    assert test["statistic"] == pytest.approx(
        (gap @ separate.coefficients["estimate"].to_numpy()) ** 2 / variance, rel=0.15
    )
    median = fit.predict({"arm": 1}, probs=0.5).row(0, named=True)
    assert fit.predict({"arm": 1}, times=median["time"])["survival"].item() == pytest.approx(0.5)
    assert median["conf_low"] < median["time"] < median["conf_high"]


def test_each_transition_takes_its_own_formula():
    frame = TRIAL.with_columns(arm=pl.format("dose {}", "arm"), half=pl.row_index() % 8 < 3)
    fit = frame.ic.illness_death(
        "arm + x", death_formula="1", death_after_formula="np.exp(x / 4)", strata="half"
    )
    named = [("progression", "arm[T.dose 1]"), ("progression", "x"), ("death_after", "np.exp(x / 4)")]
    assert fit.coefficients["transition", "term"].rows() == named
    assert fit.test_terms("score")["transition"].to_list() == [transition for transition, _ in named]
    listed = frame.with_columns(w=(pl.col("x") / 4).exp()).ic.illness_death(
        ["arm", "x"], death_formula=[], death_after_formula="w", strata="half"
    )
    new = {"arm": "dose 1", "x": 2.0, "w": np.exp(0.5), "half": True}
    assert_frame_equal(fit.predict(new, times=3), listed.predict(new, times=3))
    with pytest.warns(ic.IcWarning, match="Dropped"):
        fewer = frame.ic.illness_death("arm", death_formula="np.log(x + 1.5)", on_invalid="drop")
    assert fewer.summary["n"].item() == (frame["x"] > -1.5).sum()


def test_fits_that_are_not_nested_are_refused():
    def fit(*formula, frame=TRIAL, **options):
        return frame.ic.illness_death(*formula, **options)

    pairs = {
        "common=True first": (fit("arm"), fit("arm + x", common=True)),
        "lacks a term of 'death'": (fit("arm"), fit("arm + x", death_formula="x")),
        "same `exit`": (fit(), fit("arm", frame=TRIAL.with_columns(pl.col("exit") + 0.01))),
        "`breaks` or `knots`": (
            fit(baseline="piecewise", breaks=[2]),
            fit(baseline="piecewise", breaks=[1.5, 3]),
        ),
        "same `knots`, `smoothing`": (
            fit(baseline="spline", smoothing=1),
            fit("arm", baseline="spline", smoothing=2),
        ),
        "not a special case": (fit(), fit("arm", baseline="piecewise")),
    }
    for message, pair in pairs.items():
        with pytest.raises(ic.InputError, match=message):
            ic.compare(*pair)
    assert ic.compare(fit(), fit("arm", common=True))["df"].item() == 2


@pytest.mark.parametrize("baseline", BASELINES)
@pytest.mark.filterwarnings("ignore:.*do not fit")  # Leaving out some who died bends the hazards.
def test_a_transition_with_no_estimate_leaves_the_rest_standing(baseline):
    direct = pl.col("dead") & pl.col("right").is_infinite()
    frames = {
        "nobody": TRIAL.with_columns(dead=False, right=INF),
        "unseen": TRIAL.with_columns(right=INF),
        "none direct": TRIAL.filter(~direct),
        "none direct in one arm": TRIAL.filter(~direct | (pl.col("arm") == 0)),
        "sound": TRIAL,
    }
    frame = pl.concat(part.with_columns(study=pl.lit(name)) for name, part in frames.items())
    with pytest.warns(ic.IcWarning):
        fit = frame.ic.illness_death("arm", baseline=baseline, over="study")
    notes = dict(fit.summary["study", "note"].rows())
    assert notes["nobody"] == "There are no events."
    assert "No progression was seen" in notes["unseen"]
    assert "'death' is 0" in notes["none direct"]
    assert "No finite estimate for 'death: arm'" in notes["none direct in one arm"]
    assert notes["sound"] is None
    known = fit.coefficients["estimate"].is_not_null().to_numpy().reshape(5, 3).astype(int).tolist()
    assert known == [[0, 0, 0], [1, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 0]]
    curves = fit.predict({"study": "none direct in one arm", "arm": [0, 1]}, times=2)
    assert (curves["conf_high"] - curves["conf_low"] < 0.25).all()


def test_a_death_at_the_very_end_cannot_make_a_spike():
    """The Weibull likelihood is then unbounded. With a constant hazard it is 1 over the time at risk."""
    frame = pl.concat([histories(60, exact=1.0).select(TIMES[:3], dead=False), rows((9.0, INF, 9.0, True))])
    with pytest.warns(ic.IcWarning, match="shape of the hazard of 'death'"):
        fit = frame.ic.illness_death()
    assert_allclose(fit.baseline.filter(transition="death")["estimate"], [1, 1 / frame["left"].sum()], 1e-6)


def test_a_spline_follows_a_hazard_that_bends_and_stops_at_the_last_exit():
    """Nine in ten progress at a rate of 3 and the rest at 0.1, which no Weibull hazard resembles."""
    rng = np.random.default_rng(0)
    time = rng.exponential(np.where(rng.random(2_000) < 0.9, 1 / 3, 10))
    frame = pl.DataFrame(
        {"left": np.minimum(time, 6), "right": np.where(time < 6, time, INF), "exit": 6, "dead": 0}
    )
    times = np.array([0.2, 0.5, 1, 2, 5])
    with pytest.warns(ic.IcWarning):
        spline, weibull = (frame.ic.illness_death(baseline=name) for name in ("spline", "weibull"))
    truth = 0.9 * np.exp(-3 * times) + 0.1 * np.exp(-times / 10)
    assert_allclose(spline.predict(times=times)["survival"], truth, atol=0.02)
    assert spline.summary["aic"].item() < weibull.summary["aic"].item() - 100
    with pytest.warns(ic.IcWarning, match="do not determine"):
        assert spline.predict(times=7)["survival"].item() is None


def test_a_prediction_from_a_later_start_is_conditional():
    fit = TRIAL.ic.illness_death()
    early, late = fit.predict(times=[1, 3])["survival"]
    assert fit.predict(times=3, start=1)["survival"].item() == pytest.approx(late / early)
    with pytest.raises(ic.InputError, match="before start=2"):
        fit.predict(times=[1, 3], start=2)


@pytest.mark.filterwarnings("ignore::icpolars.IcWarning")
@pytest.mark.parametrize("baseline", [*BASELINES, "nonparametric"])
def test_the_sdtm_test_data_with_their_three_deaths(baseline):
    """The placebo arm's one death, on day 11, takes the curve of one event from 1 to 0.61."""
    responses, subjects = (
        pl.read_csv(external_path(name), infer_schema=False, null_values="NA")
        for name in ("sdtm_rs", "sdtm_dm")
    )
    assessed = responses.filter(RSTESTCD="OVRLRESP", RSEVAL="INVESTIGATOR")
    visits = subjects.drop_nulls("RFSTDTC").join(assessed, on="USUBJID", how="left")
    trial = visits.ic.from_visits(
        subject="USUBJID",
        time="RSDTC",
        event=pl.col("RSSTRESC").replace("CHECK", None) == "PD",
        origin="RFSTDTC",
        death="DTHDTC",
        death_as="separate",
        last_alive=pl.when(pl.col("DTHDTC").is_null()).then("RFPENDTC"),
        keep="ARM",
    )
    options = {"strata": "ARM"} if baseline == "nonparametric" else {"formula": "ARM", "common": True}
    found = trial.ic.illness_death(baseline=baseline, **options).predict({"ARM": "Placebo"}, times=[10, 12])
    before, after = found["survival"]
    assert 0 < before - after < 0.06
    assert after > 0.95 or baseline != "nonparametric"


def test_dates_and_the_table_of_states():
    days = TRIAL.with_columns((pl.col(TIMES) * 100).round().replace(INF, None))
    dated = days.with_columns((pl.col(TIMES) + 18_262).cast(pl.Int32).cast(pl.Date), dead=pl.col("dead") * 1)
    fit = dated.ic.illness_death("arm", origin=date(2020, 1, 1), times=[0, 100, 300])
    expected = days.ic.illness_death("arm").predict({"arm": 0}, times=[0, 100, 300]).drop("arm", "std_error")
    assert_frame_equal(fit.states[expected.columns], expected)
    assert expected["survival", "progressed", "dead"].row(0) == (1, 0, 0)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((2, 3, 2.5, True), "`exit` comes before `right`"),
        ((2, None, 1.0, False), "`exit` comes before `left`"),
        ((2, None, None, False), "`exit` is missing"),
        ((2, None, 3.0, None), "`dead` is missing"),
        ((0, None, 0.0, True), "death is at time 0"),
    ],
)
def test_invalid_rows(row, message):
    frame = pl.concat([TRIAL["left", "right", "exit", "dead"], rows(row)], how="vertical_relaxed")
    with pytest.raises(ic.InputError, match=f"{message}.*row 240"):
        frame.ic.illness_death()
    with pytest.warns(ic.IcWarning, match="Dropped 1 invalid row"):
        fit = frame.ic.illness_death(on_invalid="drop")
    assert_frame_equal(fit.summary, TRIAL.ic.illness_death().summary)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"breaks": [1]}, "`breaks` is for baseline='piecewise'"),
        ({"seed": 1}, "`seed` is for baseline='nonparametric'"),
        ({"baseline": "piecewise", "breaks": [2, 1]}, "increasing order"),
        ({"baseline": "piecewise", "breaks": [1], "pieces": 2}, "not both"),
        ({"baseline": "spline", "knots": [0, 2]}, "both ends"),
        ({"baseline": "spline", "knots": 2.5}, "whole number"),
        ({"baseline": "nonparametric", "formula": "arm"}, "arm as `strata`"),
        ({"baseline": "nonparametric", "entry": "entry"}, "nor `entry`"),
        ({"common": True, "death_formula": "1"}, "leave `death_formula` out"),
        ({"formula": ["x"], "death_formula": [pl.col("x") ** 2]}, "different values in two formulas"),
        ({"exit": "until"}, "death_as='separate'"),
        ({"dead": "x"}, "`dead` is neither true"),
    ],
)
def test_wrong_calls_are_refused(options, message):
    with pytest.raises(ic.InputError, match=message):
        TRIAL.ic.illness_death(**options)


def test_sql_takes_a_formula_for_each_transition_and_the_nonparametric_estimate():
    calls = {
        "ic_illness_death(lo, hi, exit, dead, {'arm': arm}, death_formula := {'arm': arm, 'x': x})": (
            TRIAL.ic.illness_death("arm", death_formula="arm + x").coefficients
        ),
        "ic_illness_death_states(lo, hi, exit, dead, baseline := 'nonparametric', resamples := 20)": (
            TRIAL.ic.illness_death(baseline="nonparametric", resamples=20).states
        ),
    }
    with ic.connect() as connection:
        connection.register("trial", TRIAL.rename({"left": "lo", "right": "hi"}).to_arrow())
        for call, expected in calls.items():
            assert_frame_equal(
                connection.sql(f"SELECT unnest({call}, recursive := true) FROM trial").pl(), expected
            )


def test_the_charts_draw_the_predictions():
    fit = TRIAL.ic.illness_death("arm")
    stacked = fit.plot.states().data
    assert_allclose(stacked.group_by("panel", "time").agg(pl.sum("value"))["value"], 1, 1e-5)
    drawn = stacked.filter(panel="1", state="Alive after progression")
    assert_allclose(drawn["value"], fit.predict({"arm": 1}, times=drawn["time"])["progressed"], atol=1e-5)
    assert "Progression-free survival" in fit.plot.survival().to_json()
    assert fit.plot.forest().data["curve"][1] == "Death without progression, arm"
    steps = fit.plot.check().data.filter(curve="1", source="Nonparametric")
    alone = TRIAL.filter(arm=1).ic.illness_death(baseline="nonparametric", resamples=0, times=steps["time"])
    assert_allclose(steps["survival"], alone.states["survival"], atol=1e-6)
    with pytest.warns(ic.IcWarning, match="rest on which deaths"):
        alone.plot.states()
