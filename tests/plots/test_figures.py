"""What a figure for a paper adds, the default curves of a fit, and labels in HTML."""

import io
from html.parser import HTMLParser

import polars as pl
import pytest
from numpy.testing import assert_allclose

import icpolars as ic
from tests.support import intervals

TRIAL = ic.simulate(
    60, arms={"a": 1, "b": 0.7, "c": 0.5}, strata={"x": 1, "y": 2}, covariate=1.3, jitter=7, dropout=0.3
).with_columns(
    site=pl.format("s{}", (pl.col("subject") * 7 % 36).sqrt().cast(pl.Int32) + pl.col("subject") % 3)
)
EVERYTHING = dict.fromkeys(("censoring", "medians", "p_value", "hazard_ratio", "at_risk"), True)


def drawn(chart, **chosen):
    (data,) = chart.to_dict(validate=False)["datasets"].values()
    return pl.DataFrame(data, infer_schema_length=None).filter(True, **chosen)


def test_the_text_is_that_of_the_separate_calls():
    frame = TRIAL.with_columns(dose=pl.col("arm").to_physical() * 10)
    chart = frame.ic.plot.survival(
        by="dose", strata="stratum", p_value=True, hazard_ratio=True, confidence=0.9
    )
    ratios = TRIAL.ic.cox("arm", strata="stratum", confidence=0.9).ratios["ratio", "conf_low", "conf_high"]
    p_value = TRIAL.ic.logrank(by="arm", strata="stratum")["p_value"].item()
    assert drawn(chart, part="test")["text"].to_list() == [
        "Stratified hazard ratio (90% CI) vs 0",
        "10: {:.2f} ({:.2f} to {:.2f})".format(*ratios.row(0)),
        "20: {:.2f} ({:.2f} to {:.2f})".format(*ratios.row(1)),
        f"Stratified logrank p = {p_value:#.2g}",
    ]


def test_each_study_has_its_own_control_and_may_have_no_ratio():
    frame = pl.concat(
        [
            TRIAL.filter(pl.col("arm") != "a").with_columns(study=1),
            TRIAL.filter(arm="a").with_columns(study=2),
        ]
    )
    with pytest.warns(ic.IcWarning, match="study=2"):
        chart = frame.ic.plot.survival(by="arm", over="study", hazard_ratio=True)
    assert drawn(chart, part="test", panel="1")["text"][0] == "Hazard ratio (95% CI) vs b"
    assert drawn(chart, part="test", panel="2")["text"][-1].endswith("no estimate")


@pytest.mark.parametrize(("style", "median"), [("plain", 3), ("boxes", 4)])
@pytest.mark.parametrize("failure", [False, True])
def test_marks_and_medians(style, median, failure):
    """By hand: in arm 0 survival is 3/4 from 1 to 2, and 1/4 from 4. Arm 1 has no median."""
    frame = intervals([0, 2, 2, 6, 5], [1, 4, 4, None, None], arm=[0, 0, 0, 0, 1])
    chart = frame.ic.plot.survival(by="arm", style=style, failure=failure, censoring=True, medians=True)
    marks = drawn(chart, part="censored")
    assert_allclose(marks["time", "value"], [[6, abs(failure - 0.25)], [5, 1 - failure]], atol=1e-6)
    assert_allclose(drawn(chart, part="median")["time", "value"], [[0, 0.5], [median, 0.5], [median, 0]])


def test_the_plain_style_draws_one_line_for_each_curve_and_the_titles(bcos):
    pytest.importorskip("vl_convert")
    titles = {"title": "Cosmesis", "time_label": "Months", "y_label": "Free of retraction"}
    picture = io.StringIO()
    bcos.ic.plot.survival(by="treatment", style="plain", **titles, **EVERYTHING).save(picture, format="svg")
    svg = picture.getvalue()
    assert all(
        f">{text}<" in svg for text in [*titles.values(), "RadChem: 2.22 (1.26 to 3.92)"]
    )  # icenReg's 2.22.
    lines = [part.partition("/>")[0] for part in svg.split('aria-roledescription="line mark"')[1:]]
    assert [line.count("M") for line in lines if 'stroke-width="2"' in line] == [1, 1]
    assert "role-axis-grid" not in svg
    assert "title" not in bcos.ic.plot.survival(title="").to_dict(validate=False)


@pytest.mark.parametrize(
    "options",
    [
        {"by": "treatment", "strata": "treatment"},
        {"hazard_ratio": True},
        {"style": "plain", "turnbull": "dashed"},
        {"by": "treatment", "p_value": True, "confidence": 0.9},
    ],
)
def test_options_that_cannot_apply_are_refused(bcos, options):
    with pytest.raises(ic.InputError):
        bcos.ic.plot.survival(**options)


def test_a_fit_varies_its_first_term_and_holds_the_rest():
    fit = TRIAL.ic.aft("x + arm + site", strata="stratum")
    common = {name: TRIAL[name].mode().item() for name in ("site", "stratum")}
    chart = fit.plot.survival()
    assert "at site = {site}, stratum = {stratum}, the mean of x".format(**common) in chart.title.subtitle
    for table in (drawn(chart), drawn(fit.plot.check())):
        assert table["curve"].unique().sort().to_list() == ["a", "b", "c"]
    chosen = drawn(fit.plot.survival(by=["stratum", "arm"]))
    for curve, stratum in [
        (drawn(chart, curve="b"), common["stratum"]),
        *((chosen.filter(curve=f"{s}, b"), s) for s in "xy"),
    ]:
        new = {"arm": "b", "x": TRIAL["x"].mean(), "site": common["site"], "stratum": stratum}
        assert_allclose(curve["survival"], fit.predict(new, times=curve["time"])["survival"], atol=1e-5)
    for wrong in ({"by": "x"}, {"by": "arm", "new": TRIAL.head(1)}):
        with pytest.raises(ic.InputError, match="`by`"):
            fit.plot.survival(**wrong)


def test_a_term_with_many_levels_shows_its_commonest():
    fit = TRIAL.ic.aft("site + arm")
    for chart in (fit.plot.survival(), fit.plot.check()):
        assert "the 6 commonest of" in chart.title.subtitle
        counts = TRIAL["site"].value_counts()
        shown = counts["site"].is_in(drawn(chart)["curve"].unique().implode())
        assert shown.sum() == 6
        assert counts.filter(shown)["count"].min() >= counts.filter(~shown)["count"].max()


def test_the_forest_names_the_reference_and_prints_the_ratio(bcos):
    row = drawn(bcos.ic.cox("treatment").plot.forest()).row(0, named=True)
    assert (row["curve"], row["text"]) == ("treatment: RadChem vs Rad", "2.22 (1.26 to 3.92)")


class Elements(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.names = []
        self.feed(page)

    def handle_starttag(self, tag, attrs):
        self.names.append(tag)


@pytest.mark.filterwarnings("ignore::icpolars.IcWarning")
def test_labels_stay_text_in_a_page_and_a_notebook():
    label, name = "</script><marquee>x", "</SCRIPT ><!--<img src=x>"
    frame = ic.simulate(40, arms={label: 1, label + "y": 0.7}, start_median=30).rename({"arm": name})
    plot, fit, doubly = frame.ic.plot, frame.ic.cox([name]), frame.ic.doubly_cox([name], imputations=10)
    charts = [
        plot.survival(by=name, title=label, time_label=label, y_label=label, **EVERYTHING),
        *(chart(over=name, time_label=label) for chart in (plot.link, plot.hazard, plot.intervals)),
        plot.doubly_npmle(by=name),
        fit.plot.forest(title=label) | fit.plot.survival() | fit.plot.check(),
        doubly.plot.trace(),
    ]
    for chart in charts:
        saved = io.StringIO()
        chart.save(saved, format="html")
        for page in (saved.getvalue(), chart._repr_mimebundle_()["text/html"]):
            assert "marquee" in page
            assert set(Elements(page).names) <= {"html", "head", "meta", "style", "script", "body", "div"}
            assert not any(tag in page for tag in ("<!--", "<img", "<marquee"))


def test_a_column_called_image_is_no_picture_in_a_tooltip(bcos):
    chart = bcos.rename({"treatment": "image"}).ic.plot.hazard(by="image")
    assert '"title": "image"' not in chart.to_json()


@pytest.mark.parametrize("name", ["survival", "link", "hazard"])
def test_a_death_that_draws_others_mass_is_named(name):
    frame = intervals([11, 0, 42], [11, 42, None], count=[1, 30, 30])
    with pytest.warns(ic.IcWarning, match="falls by 0.51 at 11"):
        chart = getattr(frame.ic.plot, name)(freq="count")
    assert "The fall at 11" in str(chart.title.subtitle)
