"""`subgroups` against the separate calls that it stands for, and its forest plot."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.stats import chi2

import icpolars as ic
from tests.support import INF

TRIAL = ic.simulate(
    120, arms={"placebo": 1, "drug": 0.6}, strata={"north": 1, "south": 1.6}, covariate=1.3, jitter=7, seed=2
).with_columns(
    sex=pl.when(pl.col("subject") % 2 == 0).then(pl.lit("F")).otherwise(pl.lit("M")),
    stage=pl.col("subject") % 3,
)


def expected_row(rows, likelihood="full", within="right", **shared):
    ratio = rows.ic.cox("arm", likelihood=likelihood, **shared).ratios
    shared.pop("strata", None)
    medians = rows.ic.quantiles(probs=0.5, by="arm", se=None, within=within, **shared)["time"]
    sizes = rows.group_by("arm").agg(pl.len(), pl.col("right").is_finite().sum()).sort("arm")
    arms = [(*sizes.row(arm)[1:], medians[arm]) for arm in (0, 1)]
    return (*arms[0], *arms[1], *ratio.select("ratio", "conf_low", "conf_high").row(0))


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (TRIAL, {}),
        (TRIAL, {"strata": "stratum", "within": "linear"}),
        (TRIAL.with_columns(pl.col("left", "right").round()), {"closed": "both"}),
        (TRIAL.with_columns(entry=pl.col("left") * (pl.col("subject") % 5 == 0) / 2), {"entry": "entry"}),
        (TRIAL.ic.impute(), {"likelihood": "partial", "strata": "stratum"}),
    ],
)
def test_each_number_is_that_of_the_separate_call(frame, options):
    table = frame.ic.subgroups(by="arm", variables=["sex", "stage"], **options)
    assert table.select("variable", "level").rows() == [
        ("Overall", None), ("sex", "F"), ("sex", "M"), ("stage", "0"), ("stage", "1"), ("stage", "2")
    ]  # fmt: skip
    assert table.select("arm_1", "arm_2").unique().rows() == [("placebo", "drug")]
    model = {name: value for name, value in options.items() if name != "within"}
    for variable, level, *numbers, p_value in table[:, :12].iter_rows():
        rows = frame if level is None else frame.filter(pl.col(variable).cast(pl.String) == level)
        assert numbers == pytest.approx(expected_row(rows, **options), rel=1e-6)
        if level is None:
            assert p_value is None
        else:
            tests = frame.ic.cox(f"arm * C({variable})", **model).test_terms()
            assert p_value == pytest.approx(tests["p_value"][-1], rel=1e-4)


def test_control_turns_the_comparison_round():
    usual = TRIAL.ic.subgroups(by="arm", variables="sex")
    turned = TRIAL.ic.subgroups(by="arm", variables="sex", control="drug")
    assert (turned["ratio"] * usual["ratio"]).to_list() == pytest.approx([1, 1, 1])
    assert turned["events_1"].equals(usual["events_2"])
    assert turned["arm_1"][0] == "drug"


def test_freq_counts_as_repeated_rows():
    counted = TRIAL.with_columns(count=pl.col("subject") % 4)
    repeated = counted.filter(pl.col("count") > 0).select(pl.all().repeat_by("count").explode())
    assert_frame_equal(
        counted.ic.subgroups(by="arm", variables="stage", freq="count"),
        repeated.ic.subgroups(by="arm", variables="stage"),
    )


def test_a_variable_may_be_a_stratum():
    table = TRIAL.ic.subgroups(by="arm", variables="stratum", strata="stratum")
    # With a baseline for each level, the model is the two subgroups' own.
    apart = TRIAL.ic.cox("arm", over=pl.col("stratum").alias("level")).coefficients
    statistic = apart["estimate"].diff()[1] ** 2 / (apart["std_error"] ** 2).sum()
    assert table["p_interaction"][1] == pytest.approx(chi2.sf(statistic, 1), rel=1e-4)


def awkward():
    drug, place = pl.col("arm") == "drug", pl.col("subject") % 12
    kind = (
        pl.when(place == 0, drug)
        .then(pl.lit("drug alone"))
        .when(place == 1)
        .then(pl.lit("quiet drug"))
        .when(place == 2)
        .then(pl.lit("quiet"))
        .when(place > 3)
        .then(pl.col("sex"))
    )
    quiet = (place == 2) | ((place == 1) & drug)
    return TRIAL.with_columns(kind=kind, right=pl.when(quiet).then(INF).otherwise("right"))


def test_a_subgroup_with_no_estimate_keeps_its_row_and_says_why():
    with pytest.warns(ic.IcWarning) as caught:
        table = awkward().ic.subgroups(by="arm", variables="kind")
    assert len(caught) == 1
    assert table["level"].to_list() == [None, "F", "M", "drug alone", "quiet", "quiet drug", None]
    assert table["ratio"].is_null().to_list() == [False, False, False, True, True, True, False]
    assert table["note"][3:6].to_list() == [
        "The arm 'placebo' has no subjects here, so there is no hazard ratio.",
        "There are no events, so there is no hazard ratio.",
        "The arm 'drug' has no events, so the hazard ratio has no finite estimate.",
    ]
    assert (table["n_1"] + table["n_2"])[1:].sum() == TRIAL.height


def test_one_study_with_no_answer_leaves_the_others():
    frame = pl.concat([TRIAL.with_columns(study=1), TRIAL.filter(arm="drug").with_columns(study=2)])
    with pytest.warns(ic.IcWarning, match="study=2: There is only one arm"):
        table = frame.ic.subgroups(by="arm", variables="sex", over="study")
    assert_frame_equal(table.filter(study=1).drop("study"), TRIAL.ic.subgroups(by="arm", variables="sex"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "stage", "variables": "sex"}, "compares two arms, and 'stage' has 3"),
        ({"by": "arm", "variables": "x"}, "Cut it into a few"),
        ({"by": "arm", "variables": []}, "at least one column"),
        ({"by": "arm", "variables": "sex", "control": "Placebo"}, "Did you mean 'placebo'"),
    ],
)
def test_a_wrong_call_is_refused(arguments, message):
    with pytest.raises(ic.InputError, match=message):
        TRIAL.ic.subgroups(**arguments)


def test_sql_takes_the_variables_as_a_struct():
    query = """SELECT unnest(ic_subgroups("left", "right", arm, variables := {'sex': sex, 'stage': stage}),
        recursive := true) FROM trial"""
    frame = TRIAL.cast({"arm": pl.String})
    with ic.connect() as connection:
        connection.register("trial", frame.to_arrow())
        found = connection.sql(query).pl()
    assert_frame_equal(found, frame.ic.subgroups(by="arm", variables=["sex", "stage"]))


def test_the_forest_plot_has_the_numbers_the_reasons_and_the_arrows():
    with pytest.warns(ic.IcWarning):
        table = awkward().ic.subgroups(by="arm", variables="kind")
    with pytest.warns(ic.IcWarning):
        chart = awkward().ic.plot.subgroups(by="arm", variables="kind", limits=(0.4, 1.1))
    (parts,) = chart.to_dict()["datasets"].values()
    texts = {part["text"]: part for part in parts if part["part"] == "text"}
    assert "{:.2f} ({:.2f}, {:.2f})".format(*table.select("ratio", "conf_low", "conf_high").row(0)) in texts
    assert {f"{table['events_1'][1]} / {table['n_1'][1]}", f"{table['p_interaction'][1]:.4f}"} < set(texts)
    assert {"No subjects in one arm", "No events", "No events in one arm", "Missing"} < set(texts)
    assert texts["Overall"]["down"] < texts["kind"]["down"] < texts["F"]["down"]
    assert texts["F"]["across"] > texts["kind"]["across"]
    shapes = [part["shape"] for part in parts if part["part"] == "mark"]
    assert shapes.count("triangle-left") == (table["conf_low"] < 0.4).sum() > 0
    assert shapes.count("triangle-right") == (table["conf_high"] > 1.1).sum() > 0
