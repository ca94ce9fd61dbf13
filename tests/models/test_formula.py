import formulaic
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import icpolars as ic
from tests.models.oracle import trial

FRAME = trial(240).with_columns(
    pl.col("site").cast(pl.Enum(["unused", "c", "a", "b"])).alias("ordered"),
    pl.col("site").cast(pl.Categorical).alias("category"),
    (pl.col("x") > 0).alias("high"),
    (pl.col("x") + 10).alias("my age"),
    study=pl.int_range(240) % 2,
)


@pytest.mark.parametrize(
    "formula",
    [
        "site + high + x",
        "site * x",
        "C(count) + np.log(`my age`) + arm:site",
        "bs(x, df=4) + C(site, contr.treatment('b'))",
        "center(x) + I(x ** 2) + I(count > 1)",
    ],
)
def test_terms_are_formulaics_and_new_rows_are_coded_alike(formula):
    matrix = formulaic.model_matrix(formula, FRAME, output="numpy")
    names = list(matrix.model_spec.column_names[1:])
    coded = FRAME["left", "right"].hstack(pl.DataFrame(np.asarray(matrix)[:, 1:], names, orient="row"))
    fit, plain = FRAME.ic.aft(formula), coded.ic.aft(names)
    assert_frame_equal(fit.coefficients, plain.coefficients)
    assert_allclose(
        *(one.predict(new[3:5], times=99)["survival"] for one, new in ((fit, FRAME), (plain, coded)))
    )


@pytest.mark.parametrize("formula", ["{} + x", "{} + I(x)", "C({}) + x"])
def test_levels_are_sorted_and_an_enum_keeps_its_order(formula):
    for column, levels in (("ordered", "ab"), ("category", "bc")):
        terms = FRAME.ic.cox(formula.format(column)).coefficients["term"][:2]
        assert [term[-5:] for term in terms] == [f"[T.{level}]" for level in levels]


def test_a_list_of_columns_is_never_evaluated():
    names = ["1 / 0", "^a.*$", "a`b + c"]
    odd = FRAME.rename(dict(zip(["x", "arm", "high"], names, strict=True)))
    fit = odd.ic.cox(names)
    assert fit.coefficients["term"].to_list() == ["1 / 0", "^a.*$", "a`b + c[T.True]"]
    assert_allclose(fit.coefficients["estimate"], FRAME.ic.cox("x + arm + high").coefficients["estimate"])
    assert fit.predict(odd.head(2), times=100).height == 2


def test_expressions_are_applied_to_new_rows_too():
    fit = FRAME.ic.aft([pl.col("x", "arm") * 2])
    new = {"x": 1.0, "arm": 1}
    assert_frame_equal(fit.predict(new, times=100), FRAME.ic.aft("x + arm").predict(new, times=100))


@pytest.mark.parametrize(
    "formula", [["site", "x"], "site * arm", "bs(x, df=3) + site", "scale(x) + C(count)"]
)
@pytest.mark.filterwarnings("ignore:.*too near 0.05")
def test_each_study_is_coded_as_if_it_were_alone(formula):
    frame = FRAME.filter((pl.col("study") == 0) | (pl.col("site") != "a"))
    fit = frame.ic.cox(formula, over="study")
    for (study,), own in frame.group_by("study"):
        assert_frame_equal(
            fit.coefficients.filter(study=study).drop("study"), own.ic.cox(formula).coefficients
        )


def test_a_formula_that_fails_in_one_study_leaves_the_others():
    frame = FRAME.filter((pl.col("study") == 0) | (pl.col("site") != "b"))
    with pytest.warns(ic.IcWarning, match="study=1: `formula` failed"):
        fit = frame.ic.aft("C(site, contr.treatment('b'))", over="study")
    assert fit.summary["converged"].to_list() == [True, False]


def test_knots_count_subjects():
    repeated = FRAME[np.repeat(np.arange(240), FRAME["count"])]
    one, other = FRAME.ic.aft("bs(x, df=5)", freq="count"), repeated.ic.aft("bs(x, df=5)")
    assert_frame_equal(one.coefficients, other.coefficients)


def test_rows_where_a_transform_fails_are_invalid():
    with pytest.raises(ic.InputError, match="not finite: row"):
        FRAME.ic.cox("np.log(x)")
    with pytest.warns(ic.IcWarning, match="Dropped"):
        fit = FRAME.ic.cox("np.log(x)", on_invalid="drop", strata="site")
    assert_frame_equal(fit.residuals(), FRAME.filter("high").ic.cox("np.log(x)", strata="site").residuals())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("amr + x", "Did you mean 'arm'"),
        ("amr * x", "Did you mean 'arm'"),
        ("left ~ arm", "right-hand side"),
        ("arm - 1", "no intercept"),
        ("arm + (", "cannot be read"),
        ("wobble(x)", "failed on the data"),
        ("x + x^2", r"write I\(x \*\* 2\)"),
        ("arm + I(x ** 2) + count**3", r"write I\(x \*\* 3\)"),
        ("center(x) + center(x)**2", "adds nothing"),
        ("x + strata(site)", "the argument `strata=`"),
        ("factor(count)", r"Use C\(\)"),
        (["arm", "arm"], "named twice"),
        ([pl.lit(None, pl.Float64)], "missing"),
        ([pl.col("x") / 0], "infinite"),
        ([pl.col("arm").cast(pl.Date)], "Convert it first"),
    ],
)
def test_bad_formulas_are_explained(formula, message):
    with pytest.raises(ic.InputError, match=message):
        FRAME.ic.cox(formula)


def test_too_many_levels_are_refused_at_once():
    with pytest.raises(ic.InputError, match="1,200 levels"):
        trial(1_200).with_columns(pl.col("x").cast(pl.String)).ic.cox("x")


@pytest.mark.parametrize("argument", ["formula", "strata", "cluster", "over"])
@pytest.mark.filterwarnings("ignore:.*many parameters for each event")
def test_a_name_is_never_a_pattern(argument):
    frame = FRAME.with_columns(site="family") if argument == "cluster" else FRAME
    odd = frame.rename({"site": "^s.*$"})
    options = {"formula": ["x"], argument: ["^s.*$"]}
    fit, plain = odd.ic.cox(**options), frame.ic.cox(**{**options, argument: ["site"]})
    assert_allclose(fit.coefficients["std_error"], plain.coefficients["std_error"])
    if argument != "cluster":
        assert_allclose(
            fit.predict(odd[:2], times=99)["conf_low"], plain.predict(FRAME[:2], times=99)["conf_low"]
        )
    assert fit.plot.check().to_dict()
    assert fit.plot.survival().to_dict()


def test_a_quoted_name_can_be_a_category():
    fit = FRAME.rename({"count": "my dose"}).ic.aft("C(`my dose`)")
    assert fit.coefficients["term"][1] == "C(`my dose`)[T.2]"
    assert fit.plot.survival().to_dict()


def test_strata_do_not_reorder_the_rows_that_a_formula_sees():
    one, other = (FRAME.ic.cox(each, strata="site") for each in ("np.cumsum(x)", [pl.col("x").cum_sum()]))
    assert_allclose(one.coefficients["estimate"], other.coefficients["estimate"])


def test_abs_and_a_crossing_are_read():
    one, other = (FRAME.ic.aft(each) for each in ("abs(x - 1)", [(pl.col("x") - 1).abs()]))
    assert_allclose(one.coefficients["estimate"], other.coefficients["estimate"])
    assert "x:arm" in FRAME.ic.aft("(x + arm)^2").coefficients["term"]
