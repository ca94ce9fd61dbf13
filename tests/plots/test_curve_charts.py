import io
import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import icpolars as ic
from benchmarks.workloads import make
from icpolars.plots.style import PALETTE, thin
from tests.curves.oracles import channing
from tests.curves.test_awkward import FRAMES
from tests.support import intervals

pytest.importorskip("vl_convert")
CHARTS = ["survival", "link", "hazard", "intervals"]


def _rows(chart, part):
    (data,) = chart.to_dict()["datasets"].values()
    return pl.DataFrame(data, infer_schema_length=None).filter(part=part)


def _svg(chart):
    picture = io.StringIO()
    chart.save(picture, format="svg")
    return picture.getvalue()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in CHARTS),
        ("survival", {"bands": True, "p_value": True, "at_risk": True}),
        ("survival", {"turnbull": "dashed", "failure": True, "panels": True, "at_risk": [0, 24]}),
        ("link", {"link": "probit", "log_time": True, "turnbull": "gaps"}),
    ],
)
def test_each_chart_renders(bcos, name, options, tmp_path):
    chart = getattr(bcos.ic.plot, name)(by="treatment", **options)
    chart.save(tmp_path / "chart.png")
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")
    svg = _svg(chart)
    for text in (">Time<", ">RadChem<", f">{chart.title.text}<", f'stroke="{PALETTE[1]}"'):
        assert text in svg
    assert "tooltip" in chart.to_json()


def test_a_study_with_no_group_labels_has_no_p_value(bcos):
    unlabelled = bcos.with_columns(pl.when(False).then("treatment"), study=1)
    frame = pl.concat([unlabelled, bcos.with_columns(study=2)])
    with pytest.warns(ic.IcWarning):
        chart = frame.ic.plot.survival(by="treatment", over="study", p_value=True, on_invalid="drop")
    shown = dict(_rows(chart, "test").select("panel", "text").rows())
    assert shown == {"1": "Logrank: no p-value", "2": "Logrank p = 0.0076"}  # Fay and Shaw (2010).


def test_the_survival_chart_shows_the_tables(bcos):
    chart = bcos.ic.plot.survival(by="treatment", bands=True, p_value=True, at_risk=[0, 24])
    boxes, curve = _rows(chart, "line").drop_nulls("until"), bcos.ic.npmle(by="treatment")
    assert_allclose(
        boxes.select("time", "until", "high"), curve.select("lower", "upper", "survival"), atol=1e-6
    )
    band = _rows(chart, "band").filter(curve="Rad", time=38).tail(1)
    limits = bcos.filter(treatment="Rad").ic.survival(times=39)
    assert_allclose(band.select("low", "high"), limits.select("conf_low", "conf_high"), atol=1e-6)
    waiting = bcos.filter(pl.col("left") >= 24).group_by("treatment").len().sort("treatment")["len"]
    assert _rows(chart, "at_risk")["text"].to_list() == ["46", "48", *map(str, waiting)]
    assert ">Logrank p = 0.0076<" in _svg(chart)  # Fay and Shaw (2010).


@pytest.mark.parametrize(
    ("link", "expected"),
    [("cloglog", np.log(-np.log(0.75))), ("logit", np.log(1 / 3)), ("probit", -0.6744898)],
)
def test_links(link, expected):
    rows = _rows(intervals([1, 2, 3, 4], [1, 2, 3, 4]).ic.plot.link(link=link), "line")
    assert rows["value"].drop_nulls()[0] == pytest.approx(expected, abs=1e-6)


def test_a_bar_for_each_subject():
    chart = intervals([1, 2], [3, 2], count=[2, 1]).ic.plot.intervals(freq="count")
    assert chart.data.select("subject", "left", "part").rows() == [
        (1, 1, "closed"),
        (2, 1, "closed"),
        (3, 2, "exact"),
    ]


@pytest.mark.parametrize("name", CHARTS)
def test_any_column_name_or_label_is_text(bcos, name):
    by, over = "a.b[\"0']\\", "time"
    labels = {"Rad": "constructor", "RadChem": "<b>'\"\\"}
    frame = bcos.with_columns(
        pl.col("treatment").replace(labels).alias(by), (pl.int_range(94) % 2).alias(over)
    )
    svg = _svg(getattr(frame.ic.plot, name)(by=by, over=over))
    assert "a.b[" in svg
    assert "&lt;b&gt;" in svg
    assert f'stroke="{PALETTE[1]}"' in svg


@pytest.mark.filterwarnings("ignore::icpolars.IcWarning")
@pytest.mark.parametrize("frame", FRAMES)
def test_awkward_data_give_valid_charts(frame):
    plot = FRAMES[frame].ic.plot
    for chart in (plot.survival(bands=True, at_risk=True), plot.link(), plot.hazard(), plot.intervals()):
        assert json.dumps(chart.to_dict(validate=False), allow_nan=False)


def test_a_million_rows_give_a_small_chart_that_looks_the_same():
    frame = make("partly", 1_000_000)
    charts = [getattr(frame.ic.plot, name)(by="arm") for name in CHARTS]
    assert max(len(chart.to_json()) for chart in charts) < 1_000_000
    drawn, curve = (
        _rows(charts[0], "line").filter(curve="0").drop_nulls("value"),
        frame.filter(arm=0).ic.npmle(),
    )
    curve = curve.filter(pl.col("upper").is_finite())
    assert_allclose(np.interp(curve["upper"], drawn["time"], drawn["value"]), curve["survival"], atol=1 / 320)


def test_thinning_keeps_jumps_and_gaps():
    time = np.linspace(0, 1, 50_001)
    value = np.where(time == 0.25, np.nan, time + (time > 0.5))
    kept = thin(
        pl.DataFrame({"curve": "", "panel": "", "time": time, "value": value}), "time", ["value"], 500
    )
    assert kept.height <= 500
    assert {0, 0.25, 0.5, time[25_001], 1} <= set(kept["time"])


def test_a_broken_curve_warns_and_stops():
    with pytest.warns(ic.IcWarning, match="falls to 0 at 781"):
        chart = channing().ic.plot.survival(by="sex", entry="entry")
    assert _rows(chart, "line").filter(curve="male")["time"].max() == 781


def test_it_can_be_changed_like_any_chart(bcos):
    chart = (
        bcos.lazy()
        .ic.plot.survival(by="treatment", time_label="Months")
        .properties(title="Cosmesis", width=300)
    )
    svg = _svg(chart.configure_axis(grid=False).interactive())
    assert ">Cosmesis<" in svg
    assert ">Months<" in svg


@pytest.mark.parametrize(
    "options", [{"se": "likelihood"}, {"p_value": True}, {"panels": True}, {"at_risk": range(99)}]
)
def test_options_that_cannot_apply_are_refused(bcos, options):
    with pytest.raises(ic.InputError):
        bcos.ic.plot.survival(**options)
