import numpy as np
import pytest

import icpolars as ic
from tests.support import INF, intervals


@pytest.fixture(scope="module")
def fit():
    return ic.datasets.load("bcos").ic.bayes_cox("treatment")


def test_the_trace_has_every_draw(fit):
    chart = fit.plot.trace()
    chart.to_dict()
    draws = fit.draws.filter(term="treatment[T.RadChem]")
    np.testing.assert_allclose(chart.data["value"], draws["value"], rtol=1e-6)
    assert chart.data["curve"].unique().sort().to_list() == ["0", "1", "2", "3"]


def test_the_density_is_shaded_between_the_limits(fit):
    chart = fit.plot.posterior()
    chart.to_dict()
    shaded = chart.data.filter("inside")
    limits = fit.coefficients["conf_low", "conf_high"].row(0)
    assert (shaded["value"].min(), shaded["value"].max()) == pytest.approx(limits, rel=1e-6)
    assert np.trapezoid(shaded["density"], shaded["value"]) == pytest.approx(0.95, abs=0.015)


def test_the_survival_chart_shows_the_predictions(fit):
    shown = fit.plot.survival().data.filter(curve="RadChem")
    predicted = fit.predict({"treatment": "RadChem"}, times=shown["time"])
    for name in ("survival", "conf_low", "conf_high"):
        np.testing.assert_allclose(shown[name], predicted[name], atol=1e-5)


def test_a_panel_for_each_study_and_term(bcos):
    fit = bcos.rename({"treatment": "curve"}).ic.bayes_cox(over="curve", knots=3, draws=2_000)
    panels = fit.plot.posterior(["spline[2]", "spline[1]"]).data["panel"].unique(maintain_order=True)
    assert panels.to_list() == [f"{arm}, spline[{place}]" for arm in ("Rad", "RadChem") for place in (1, 2)]
    assert fit.plot.trace().to_dict()["title"]["subtitle"].endswith("one in 6")


def test_what_cannot_be_drawn(fit):
    with pytest.raises(ic.InputError, match=r"Did you mean 'treatment\[T.RadChem\]'"):
        fit.plot.trace("treatment")
    with pytest.warns(ic.IcWarning, match="no events"):
        empty = intervals([1.0], [INF]).ic.bayes_cox()
    with pytest.raises(ic.InputError, match="no draws"):
        empty.plot.posterior()
