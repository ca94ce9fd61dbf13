"""Invalid rows, paths, the helper, the test and its chart, as a user meets them."""

import pickle
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.stats import chi2

import icpolars as ic
from icpolars.doors.validation import changing
from icpolars.doors.validation.checks import Data
from tests.models.varying.support import ROWS, split, subjects
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::icpolars.IcWarning")
MODELS = ["cox", "piecewise"]
PATH = {"dose": [0.0, 1.0], "start": [0.0, 3.0], "stop": [3.0, 8.0]}


@pytest.fixture(scope="module")
def rows():
    return split(subjects(100))


def changed(rows, place, **values):
    here = pl.row_index() == place
    return rows.with_columns(
        pl.when(here).then(new).otherwise(name).alias(name) for name, new in values.items()
    )


def longest(rows):
    """The first row of a subject who needs three."""
    return rows.with_row_index().filter(pl.col("left") > pl.col("start").shift(-2), start=0)["index"][0]


def test_the_reference_answers_are_met():
    folder = ROOT.parent / "shared" / "data" / "external"
    assert not [check for check in changing.checks(Data(folder)) if check.failed]


@pytest.mark.parametrize(
    ("offset", "values", "message"),
    [
        (1, {"start": pl.col("start") + 0.25}, "a gap before"),
        (1, {"start": pl.col("start") - 0.25}, "overlap"),
        (0, {"start": 0.25}, "starts too late"),
        (1, {"stop": pl.col("start")}, "not after"),
        (1, {"start": None}, "`start` is missing"),
        (1, {"left": 0.125}, "`left` changes within a subject"),
        (1, {"block": 7}, "`strata` changes within a subject"),
        (1, {"dose": None}, "covariate is missing"),
        (1, {"dose": -20.0}, "not finite"),
    ],
)
def test_an_invalid_row_is_named_or_takes_its_subject_with_it(rows, offset, values, message):
    place, call = longest(rows), {"formula": "np.log(dose + 9)", "strata": "block", **ROWS}
    spoilt = changed(rows, place + offset, **values)
    with pytest.raises(ic.InputError, match=message):
        spoilt.ic.cox(**call)
    with pytest.warns(ic.IcWarning, match="Dropped"):
        fit = spoilt.ic.cox(**call, on_invalid="drop")
    assert_frame_equal(fit.summary, rows.filter(pl.col("id") != rows["id"][place]).ic.cox(**call).summary)


def test_rows_must_reach_the_end_and_need_go_no_further(rows):
    with pytest.raises(ic.InputError, match="stops too soon"):
        rows.filter(pl.col("start") < 2).ic.cox("dose", **ROWS)
    end = pl.when(pl.col("right").is_finite()).then("right").otherwise("left")
    unknown = rows.with_columns(dose=pl.when(pl.col("start") < end).then("dose"))
    assert_frame_equal(unknown.ic.cox("dose", **ROWS).coefficients, rows.ic.cox("dose", **ROWS).coefficients)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"subject": "id"}, "together"),
        ({"time_transform": "log"}, "only to the terms in `time_varying`"),
        ({"time_varying": "dos"}, "Did you mean"),
        ({"time_varying": "dose", "frailty": "gamma", "cluster": "site"}, "`frailty` cannot be combined"),
        ({**ROWS, "likelihood": "ranks"}, "order of the events"),
        ({**ROWS, "likelihood": "partial"}, "needs exact"),
    ],
)
def test_a_call_with_no_meaning_is_refused(rows, call, message):
    with pytest.raises(ic.InputError, match=message):
        rows.ic.cox("dose", **call)


def test_what_a_path_cannot_give_is_refused(rows):
    fit = rows.ic.cox("dose", **ROWS)
    for ask in (fit.concordance, fit.plot.check, lambda: fit.marginal(times=3)):
        with pytest.raises(ic.InputError, match="no meaning"):
            ask()


def test_a_covariate_that_changes_alike_for_all_is_left_out(rows):
    edges = pl.DataFrame({"start": [0.0, 2.0, 5.0], "stop": [2.0, 5.0, None], "season": [0.0, 1.0, 3.0]})
    frame = subjects(100)
    fit = frame.join(edges, how="cross").ic.cox("season + arm", **ROWS)
    assert "same way for all" in fit.summary["note"][0]
    assert fit.coefficients["estimate"].to_list() == [
        None,
        pytest.approx(frame.ic.cox("arm").coefficients["estimate"][0]),
    ]


@pytest.mark.parametrize("model", MODELS)
def test_survival_on_a_path_is_the_product_over_its_rows(rows, model):
    fit = pickle.loads(pickle.dumps(getattr(rows.ic, model)("dose", **ROWS, time_varying="dose")))
    (off, _), (on, later) = (
        fit.predict({"dose": [0.0, 1.0]}, times=[3, 7])["survival"].to_numpy().reshape(2, 2)
    )
    found = fit.predict(PATH, times=[3, 7, 9])
    assert found["survival"].to_list() == [pytest.approx(off), pytest.approx(off * later / on), None]
    assert "stops before" in found["note"][2]
    assert found[:2].select(pl.col("survival").is_between("conf_low", "conf_high").all()).item()
    median = fit.predict(PATH, probs=0.5).row(0, named=True)
    around = fit.predict(PATH, times=[median["time"] - 1e-4, median["time"] + 1e-4])["survival"]
    assert around[0] > 0.5 > around[1]
    assert median["conf_low"] < median["time"] <= median["conf_high"]


def test_several_paths_are_told_apart_by_subject_in_any_order(rows):
    fit = rows.ic.cox("dose", **ROWS, over="block")
    paths = pl.concat(
        [pl.DataFrame(PATH | {"id": "a"}), pl.DataFrame(PATH | {"dose": 1.0, "id": "b"})]
    ).reverse()
    found = fit.predict(paths, times=6)
    assert found["block", "id"].rows() == [(0, "a"), (0, "b"), (1, "a"), (1, "b")]
    assert found.filter(id="b")["conf_low"].to_list() == pytest.approx(
        fit.predict({"dose": [1]}, times=6)["conf_low"], abs=1e-4
    )
    assert fit.plot.survival(paths).to_dict()
    for change, message in [({"start": [0.0, 4.0]}, "gap"), ({"start": [1.0, 3.0]}, "counts from 0")]:
        with pytest.raises(ic.InputError, match=message):
            fit.predict(PATH | change, times=6)


def test_measurements_are_carried_forward_and_never_back():
    labs = pl.DataFrame(
        {"id": [2, 1, 1, 2, 1], "day": [5, 30, -7, 0, 0], "level": [8.0, float("nan"), 1.0, None, 2.0]}
    )
    assert labs.ic.carry_forward(subject="id", time="day").drop("day").rows() == [
        (2, 8.0, 5.0, None),
        (1, 2.0, 30.0, None),
        (1, 1.0, -7.0, 0.0),
        (2, None, 0.0, 5.0),
        (1, 2.0, 0.0, 30.0),
    ]
    with pytest.raises(ic.InputError, match="measured twice"):
        pl.concat([labs, labs[0]]).ic.carry_forward(subject="id", time="day")


def test_dated_measurements_give_the_fit_of_their_rows(rows):
    first, doubled = date(2020, 1, 1), rows.with_columns(pl.col("left", "right", "start", "stop") * 2)
    dated = (
        doubled.drop("stop")
        .rename({"start": "seen"})
        .with_columns(
            (first + timedelta(1) * pl.col(name).replace(np.inf, None)).cast(pl.Date).alias(name)
            for name in ("left", "right", "seen")
        )
    )
    made = dated.ic.carry_forward(subject="id", time="seen", origin=first)
    assert_frame_equal(
        made.ic.cox("dose", **ROWS, origin=first).summary, doubled.ic.cox("dose", **ROWS).summary
    )


@pytest.mark.parametrize("model", MODELS)
def test_the_statistic_is_the_likelihood_ratio_of_the_two_fits(model):
    fit = getattr(subjects(150).ic, model)
    plain = fit("arm + x")
    tests, expected = plain.test_proportional(), [["arm"], ["x"], ["arm", "x"]]
    assert tests["term", "df"].rows() == [("arm", 1), ("x", 1), ("all terms", 2)]
    ratios = [ic.compare(plain, fit("arm + x", time_varying=terms))["statistic"][0] for terms in expected]
    assert tests["statistic"].to_list() == pytest.approx(ratios, abs=1e-6)
    assert tests["p_value"].to_list() == pytest.approx(
        chi2.sf(tests["statistic"] / tests["correction"], tests["df"])
    )
    with pytest.raises(ic.InputError, match="not nested"):
        ic.compare(
            fit("arm + x", time_varying="x"),
            fit("arm + x", time_varying=["arm", "x"], time_transform="linear"),
        )


def test_ratios_over_time_follow_the_coefficients(bcos):
    fit = bcos.ic.cox("treatment", time_varying="treatment")
    level, slope = fit.coefficients["estimate"]
    for one in (fit, bcos.ic.cox("treatment"), bcos.ic.aft("treatment")):
        assert one.ratios_over_time([1, 20])["ratio"].to_list() == pytest.approx(
            np.exp(level) * np.array([1, 20]) ** slope, rel=1e-4
        )
        assert one.plot.proportional().to_dict()
    with pytest.raises(ic.InputError, match="one function of time"):
        fit.test_proportional("linear")


def test_the_test_is_refused_where_no_ratio_is_taken_to_be_constant(bcos):
    grouped = bcos.with_columns(site=pl.row_index() % 9).ic
    for fit in (
        grouped.odds("treatment"),
        grouped.aft("treatment", dist="lognormal"),
        grouped.piecewise("treatment", frailty="gamma", cluster="site"),
    ):
        with pytest.raises(ic.InputError, match="no check of proportional hazards"):
            fit.test_proportional()
    with pytest.raises(ic.InputError, match="no terms"):
        grouped.cox().test_proportional()


def test_studies_that_cannot_be_tested_have_notes_and_stop_no_other(bcos):
    once = bcos.with_columns(
        left=pl.row_index() % 3 // 2 * 5.0, right=pl.when(pl.row_index() % 3 < 2).then(5.0)
    )
    kinds = [bcos, once, bcos.with_columns(right=np.inf), bcos.with_columns(pl.col("left", "right") - 10)]
    frame = pl.concat(
        [one.with_columns(study=place) for place, one in enumerate(kinds)], how="vertical_relaxed"
    )
    tests = frame.ic.cox("treatment", over="study").test_proportional().filter(term="treatment")
    assert tests["p_value"].is_null().to_list() == [False, True, True, True]
    for note, words in zip(tests["note"][1:], ["one time", "no events", "no logarithm"], strict=True):
        assert words in note


def test_limits_allow_for_a_change_between_common_visits():
    # A switch doubles the hazard; read at the next visit it seems to do less.
    rng = np.random.default_rng(0)
    switch, goal = rng.uniform(0, 4, 20_000), rng.exponential(2.5, 20_000)
    time = np.where(goal < switch, goal, (switch + goal) / 2)
    frame = pl.DataFrame(
        {
            "id": range(20_000),
            "left": np.floor(time).clip(max=4),
            "right": np.where(time < 4, np.ceil(time), np.inf),
        }
    )
    parts = [
        frame.with_columns(on=0, start=0 * switch, stop=switch),
        frame.with_columns(on=1, start=switch, stop=np.inf),
    ]
    fit = pl.concat(parts).ic.cox("on", **ROWS)
    found = fit.coefficients.row(0, named=True)
    assert found["estimate"] + 2 * found["std_error"] < np.log(2) < found["conf_high"]
    assert "between visits" in fit.summary["note"][0]


def test_sql_takes_rows_and_products(rows):
    connection = ic.connect()
    connection.register("rows", rows.to_arrow())
    call = """("left", "right", {'dose': dose}, subject := id, start := start, stop := stop,
        time_varying := ['dose'], time_transform := 'linear')"""
    fit = rows.ic.cox("dose", **ROWS, time_varying="dose", time_transform="linear")
    for name, table in (("ic_cox", fit.coefficients), ("ic_cox_test_proportional", fit.test_proportional())):
        found = connection.sql(f"SELECT unnest({name}{call}, recursive := true) FROM rows").pl()
        assert_frame_equal(found[table.columns], table)


def test_too_many_panels_or_rows_are_refused():
    fit = ic.simulate(20, studies=60).ic.cox("arm", over="study")
    with pytest.raises(ic.InputError, match="at most 48"):
        fit.plot.proportional()
    with pytest.raises(ic.InputError, match="50,000,000 rows"):
        fit.ratios_over_time(np.arange(1.0, 1e6))


def test_a_test_on_few_events_has_a_note():
    notes = subjects(16).ic.cox("arm + x").test_proportional()["note"]
    assert "under 5 events" in notes[-1]
