"""The charts of competing risks and of two events draw the numbers of their tables."""

import polars as pl
import pytest

import icpolars as ic
from tests.multistate.test_bivariate import cross
from tests.multistate.test_fine_gray import trial


def drawn(chart):
    chart.to_dict()
    return chart.data if isinstance(chart.data, pl.DataFrame) else pl.DataFrame(chart.data["values"])


def test_each_cause_has_a_panel_whose_curves_end_at_the_estimates():
    frame = trial(n=80)
    rows = drawn(frame.ic.plot.incidence(by="arm", bands=True))
    ends = rows.filter(part="line").group_by("curve", "panel", maintain_order=True).last()
    table = frame.ic.incidence(by="arm", times=9, se=None)
    assert ends["curve", "panel"].rows() == [("0", "1"), ("0", "2"), ("1", "1"), ("1", "2")]
    assert ends["value"].to_list() == pytest.approx(table["incidence"].to_list(), abs=1e-6)
    band = rows.filter(pl.col("time") <= 1, part="band", curve="0", panel="1").row(-1, named=True)
    limits = frame.ic.incidence(by="arm", times=1).row(0, named=True)
    assert band["low"] - 1e-5 <= limits["conf_low"] < limits["conf_high"] <= band["high"] + 1e-5


def test_a_fit_draws_its_predictions_its_ratios_and_its_check():
    fit = trial().ic.fine_gray("arm")
    point = drawn(fit.plot.incidence()).filter(curve="1", panel="2").row(70, named=True)
    expected = fit.predict({"arm": [1]}, times=point["time"]).row(1, named=True)
    for name in ("incidence", "conf_low", "conf_high"):
        assert point[name] == pytest.approx(expected[name], abs=1e-5)
    assert drawn(fit.plot.forest())["curve"].to_list() == ["arm, cause 1", "arm, cause 2"]
    assert drawn(fit.plot.check()).n_unique(["curve", "panel", "source"]) == 8
    with pytest.raises(ic.InputError, match=r"plot\.incidence"):
        fit.plot.survival()


def test_causes_follow_their_study():
    frame = trial().with_columns(study=pl.row_index() % 2)
    frame = frame.with_columns(cause=pl.col("cause") * (1 + 2 * pl.col("study")))
    for chart in (frame.ic.plot.incidence(over="study"), frame.ic.fine_gray(over="study").plot.incidence()):
        assert sorted(drawn(chart)["panel", "curve"].unique().rows()) == [
            ("0", "1"),
            ("0", "2"),
            ("1", "3"),
            ("1", "6"),
        ]


def test_rectangles_are_drawn_with_their_masses_and_open_ends_reach_the_edge():
    beyond = pl.DataFrame({"left": [5], "right": [None], "left_2": [5], "right_2": [6]})
    rows = drawn(pl.concat([cross(), beyond]).ic.plot.bivariate_npmle())
    assert rows["mass"].to_list() == pytest.approx([0.2] * 5)
    assert rows["kind"].to_list() == ["not unique"] * 4 + ["unique"]
    assert rows["x_to"][-1] > 5
