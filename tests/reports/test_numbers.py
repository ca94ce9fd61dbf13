"""A report's numbers, against R and against the separate calls, and what it says of them."""

import re
from datetime import date

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import icpolars as ic
from tests.support import INF, external, intervals

MONTH = 30.4375
BCOS = ic.datasets.load("bcos").with_columns(half=pl.row_index() % 2)
THREE = ic.simulate(
    50, arms={"low": 0.8, "placebo": 1, "high": 0.6}, strata={"a": 1, "b": 1.5}, jitter=7, dropout=0.3, seed=1
)
# From R's survival 3.5: survfit(conf.type = "log-log"), coxph and survdiff, the last two with strata(half).
IN_R = [
    ("detection", "median", "Rad", None, 44.0, 34.0, None),
    ("detection", "survival", "Rad", 12.0, 0.84782609, 0.70711371, 0.92437918),
    ("detection", "survival", "Rad", 24.0, 0.75900469, 0.60701439, 0.85871686),
    ("detection", "median", "RadChem", None, 26.0, 22.0, 32.0),
    ("detection", "survival", "RadChem", 12.0, 0.89484127, 0.76551315, 0.95485046),
    ("detection", "survival", "RadChem", 24.0, 0.53457475, 0.37407531, 0.67106214),
    ("detection", "hazard_ratio", "RadChem", None, 2.0659018, 1.1774128, 3.6248547),
    ("detection", "p_value", "RadChem", None, 0.010555369, None, None),
    ("midpoint", "median", "Rad", None, 40.5, 30.5, None),
    ("midpoint", "survival", "Rad", 12.0, 0.80434783, 0.65771318, 0.89302691),
    ("midpoint", "survival", "Rad", 24.0, 0.68871814, 0.53088793, 0.80281448),
    ("midpoint", "median", "RadChem", None, 21.5, 18.5, 27.0),
    ("midpoint", "survival", "RadChem", 12.0, 0.853125, 0.7163183, 0.92715758),
    ("midpoint", "survival", "RadChem", 24.0, 0.4459517, 0.29390536, 0.5870953),
    ("midpoint", "hazard_ratio", "RadChem", None, 2.3288195, 1.3305526, 4.076051),
    ("midpoint", "p_value", "RadChem", None, 0.0023875806, None, None),
]


def numbers(report, **where):
    return report.results.filter(**where).select("estimate", "conf_low", "conf_high").row(0)


def close(table, estimate, scale=1.0):
    values = table.select(pl.col(estimate, "conf_low", "conf_high") / scale).row(0)
    return tuple(value and pytest.approx(value, rel=1e-7) for value in values)


def words(report):
    return " ".join(repr(report).split())


@pytest.fixture(scope="module")
def three():
    return THREE.ic.report(
        by="arm",
        control="placebo",
        strata="stratum",
        times=[6],
        subgroups="stratum",
        unit="months",
        confidence=0.9,
        seed=5,
    )


def test_the_conventional_analyses_are_those_of_r():
    results = BCOS.ic.report(by="treatment", strata="half", times=[12, 24]).results
    found = {row[:4]: row[4:7] for row in results.iter_rows()}
    for row in IN_R:
        assert list(found[row[:4]]) == [value and pytest.approx(value, rel=1e-6) for value in row[4:]], row


@pytest.mark.parametrize(
    ("analysis", "at"), [("interval", None), ("detection", "right"), ("midpoint", "midpoint")]
)
def test_each_number_is_that_of_the_separate_call(three, analysis, at):
    frame = THREE if at is None else THREE.ic.impute(at)
    curve = {"by": "arm", "confidence": 0.9} | ({} if at else {"within": "linear", "seed": 5})
    medians, rates = frame.ic.quantiles(probs=0.5, **curve), frame.ic.survival(times=6 * MONTH, **curve)
    for arm in ("placebo", "low", "high"):
        own, rows = {"analysis": analysis, "level": arm}, frame.filter(arm=arm)
        assert numbers(three, statistic="n", **own)[0] == rows.height
        assert numbers(three, statistic="events", **own)[0] == rows["right"].is_finite().sum()
        assert numbers(three, statistic="median", **own) == close(medians.filter(arm=arm), "time", MONTH)
        assert numbers(three, statistic="survival", time=6, **own) == close(rates.filter(arm=arm), "survival")
        if arm != "placebo":
            pair = frame.filter(pl.col("arm").is_in(["placebo", arm])).with_columns(
                treated=pl.col("arm") == arm
            )
            fit = pair.ic.cox(
                "treated", strata="stratum", confidence=0.9, likelihood="partial" if at else "full"
            )
            test = pair.ic.logrank(
                by="arm", strata="stratum", method="hypergeometric" if at else "asymptotic"
            )
            assert numbers(three, statistic="hazard_ratio", **own) == close(fit.ratios, "ratio")
            assert numbers(three, statistic="p_value", **own)[0] == pytest.approx(test["p_value"].item())


def test_the_figures_numbers_are_in_the_results(three):
    table = THREE.filter(pl.col("arm") != "low").ic.subgroups(
        by="arm", variables="stratum", strata="stratum", within="linear", confidence=0.9
    )
    high = {"level": "high", "variable": "stratum"}
    assert numbers(three, statistic="subgroup_hazard_ratio", category="b", **high) == close(table[2], "ratio")
    assert numbers(three, statistic="interaction_p_value", **high)[0] == pytest.approx(
        table["p_interaction"][1]
    )
    medians = three.results.filter(statistic="subgroup_median", level="placebo")["estimate"]
    assert medians.to_list() == pytest.approx((table["median_1"] / MONTH).to_list())
    rows = THREE.filter(arm="high")
    assert numbers(three, statistic="at_risk", level="high", time=6)[0] == (rows["left"] >= 6 * MONTH).sum()
    gaps = rows["right"] - rows["left"]
    assert numbers(three, statistic="mean_gap", level="high")[0] == pytest.approx(
        gaps.filter(gaps.is_finite()).mean() / MONTH
    )


def test_the_tables_show_the_results(three):
    row = " ".join(
        "{:.2f} ({:.2f}, {:.2f})".format(
            *numbers(three, statistic="hazard_ratio", level="low", analysis=name)
        )
        for name in ("interval", "detection", "midpoint")
    )
    assert f"Stratified hazard ratio against placebo (90% CI) low {row} high" in words(three)


def test_the_methods_are_true_of_the_call(three):
    full, bare = words(three), words(BCOS.ic.impute().ic.report())
    for phrase in (
        "stratified by stratum",
        "30.4375",
        "at 90%",
        "two arms alone",
        "Efron",
        "bootstrap",
        "subgroup",
    ):
        assert phrase in full
        assert phrase not in bare
    assert full.endswith(f"icpolars {ic.__version__}. The seed for resampling was 5.")


def test_a_sentence_says_when_the_gaps_differ(three):
    uneven = ic.simulate(60, visits={"control": 42, "treatment": 84}, jitter=7).ic.report(by="arm")
    assert re.search("The gaps differ between the arms .* most in .treatment", words(uneven))
    assert "The gaps differ" not in words(three)


def test_an_arm_with_no_events_is_explained():
    quiet = BCOS.with_columns(right=pl.when(treatment="Rad").then(INF).otherwise("right"))
    with pytest.warns(ic.IcWarning, match="'Rad' has no events") as caught:
        report = quiet.ic.report(by="treatment", times=[12, 47])
    assert len(caught) == 1
    assert report.results.filter(statistic="hazard_ratio")["estimate"].to_list() == [None] * 3
    shown = words(report)
    assert "Rad" + " NR (NR, NR)" * 3 in shown
    assert "Rad" + " 100.0 (NE, NE)" * 3 in shown
    for note in ("This time is beyond the arm's follow-up", "The arm 'Rad' has no events"):
        (mark,) = re.findall(rf"(\[\d+\]) {note}", shown)
        assert f" NE {mark}" * 3 in shown


def test_a_curve_that_rests_at_one_half_gives_r_s_median_too():
    # By hand: it is 1/2 from 20 to 30.
    report = intervals([10, 20, 30, 40], [10, 20, 30, 40]).ic.report()
    median = report.results.filter(statistic="median", analysis="detection")
    assert median["estimate"].item() == 20
    assert median["note"].item().endswith("the middle of that stretch, 25.0.")


def test_reasons_are_counted_from_a_lazy_frame_too():
    visits = ic.simulate(40, deaths=0.2, missed=0.2, dropout=0.2, output="visits")
    trial = visits.ic.from_visits(death="death", keep="arm", max_gap=120)
    with pytest.warns(ic.IcWarning):  # Dropped rows, and perhaps a curve's own note.
        report = (
            trial.with_columns(arm=pl.when(pl.col("subject") > 2).then("arm"))
            .lazy()
            .ic.report(by="arm", on_invalid="drop")
        )
    counts = report.results.filter(pl.col("level").is_null(), variable="reason").select(
        "category", "estimate"
    )
    assert dict(counts.rows()) == dict(trial.slice(2)["reason"].value_counts().rows())
    assert "leaves out 2 invalid rows" in words(report)
    assert "Reason" not in words(BCOS.with_columns(reason=pl.lit("withdrew")).ic.report())


def test_counts_and_dates_give_the_same_numbers():
    plain = BCOS.ic.report(by="treatment", times=12, closed="both", unit="days").results
    start = date(2020, 1, 1)
    dated = (
        BCOS.group_by("treatment", "left", "right")
        .len()
        .with_columns(
            (pl.lit(start) + pl.duration(days=pl.col(end).cast(pl.Int64, strict=False))).alias(end)
            for end in ("left", "right")
        )
    )
    report = dated.ic.report(by="treatment", times=12, closed="both", freq="len", origin=start)
    assert_frame_equal(report.results, plain)
    median = BCOS.ic.quantiles(probs=0.5, by="treatment", closed="both", within="linear")
    assert numbers(report, statistic="median") == close(median, "time")
    assert "Event-free at 12 days" in words(report)


@pytest.mark.filterwarnings("ignore::icpolars.IcWarning")
def test_exit_and_dead_add_the_illness_death_model():
    visits = ic.simulate(80, deaths=0.3, jitter=7, dropout=0.2, output="visits")
    later = pl.col("time").filter("event").min().over("subject") + pl.col("subject") * 37 % 300 + 1
    visits = visits.with_columns(pl.col("death").fill_null(later))
    apart = visits.ic.from_visits(death="death", death_as="separate", keep="arm")
    report = apart.ic.report(by="arm", times=200)
    usual = visits.ic.from_visits(death="death", keep="arm").ic.report(by="arm", times=200)
    assert_frame_equal(report.results.filter(pl.col("analysis") != "illness_death"), usual.results)
    ratios = pl.concat(
        [apart.ic.illness_death("arm", common=True).ratios[0], apart.ic.illness_death("arm").ratios]
    )
    found = report.results.filter(statistic="transition_hazard_ratio")
    assert found["conf_low"].to_list() == pytest.approx(ratios["conf_low"].to_list())
    median = apart.filter(arm="control").ic.illness_death().predict(probs=0.5)
    assert numbers(report, statistic="model_median", level="control") == close(median, "time")
    named = apart.rename({"exit": "last", "dead": "died"}).ic.report(
        by="arm", times=200, exit="last", dead="died"
    )
    assert_frame_equal(named.results, report.results)


@pytest.mark.filterwarnings("ignore::icpolars.IcWarning")
def test_numbered_arms_are_named_and_chosen_by_value():
    mcrc = external("mcrc")
    report = mcrc.ic.report(by="treatment", control=1, unit="months")
    assert numbers(report, statistic="hazard_ratio", level="0")[0] == pytest.approx(
        1 / mcrc.ic.cox("treatment").ratios["ratio"].item()
    )
    assert "against treatment = 1" in words(report)


@pytest.mark.filterwarnings("ignore::icpolars.IcWarning")
@pytest.mark.parametrize(
    "frame",
    [
        BCOS.group_by("treatment").first(),
        BCOS.with_columns(right=INF),
        BCOS.with_columns(left=0.0, right=INF),
        BCOS.with_columns(left=None, right=pl.col("left") + 1),
        BCOS.with_columns(left=5.0, right=9.0),
        BCOS.with_columns(pl.col("left", "right") - 20),
        BCOS.with_columns(pl.col("left", "right") / 1e6),
    ],
    ids=["two rows", "no events", "never seen", "all left-censored", "one interval", "negative", "tiny"],
)
def test_awkward_data_still_give_a_report(frame):
    report = frame.ic.report(by="treatment", subgroups="half")
    assert not report.results["estimate"].is_nan().any()
    page = report._repr_html_()
    assert page.count("<svg") == len(report.figures) >= 2
    assert not re.search(r">[^<]*\b(nan|None|inf|undefined)\b", page)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "treatment", "control": "rad"}, "Did you mean 'Rad'"),
        ({"control": "Rad"}, "needs `by`"),
        ({"strata": "half"}, "for comparing arms"),
        ({"by": pl.row_index()}, "room for 30 arms"),
        ({"unit": "months", "time_label": "months"}, "Give one"),
        ({"times": range(99)}, "room for 50"),
        ({"over": "half"}, "no argument `over`"),
        ({"exit": "left"}, "no column 'dead'"),
    ],
)
def test_a_wrong_call_is_refused(arguments, message):
    with pytest.raises(ic.InputError, match=message):
        BCOS.ic.report(**arguments)
