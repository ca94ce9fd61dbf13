"""The charts hold the numbers of their tables."""

import numpy as np
import polars as pl
import pytest

import icpolars as ic
from tests.models.doubly.support import trials


def test_the_distributions_pass_through_the_estimate():
    data = trials(2)
    chart, table = (door.doubly_npmle(by="arm", over="trial") for door in (data.ic.plot, data.ic))
    chart.to_dict()
    assert chart.data["panel"].n_unique() == 4
    drawn = chart.data.filter(panel="1, duration", curve="0")
    expected = table.filter(pl.col("upper") < np.inf, trial=1, arm=0, distribution="duration")
    assert drawn.select("time", "survival").row(0) == (0, 1)
    assert np.allclose(drawn["time", "survival"][2::2], expected["upper", "survival"], atol=1e-6)


def test_the_trace_shows_each_iteration_and_the_running_mean():
    fit = trials().ic.doubly_cox("arm + dose")
    chart = fit.plot.trace()
    chart.to_dict()
    assert np.allclose(chart.data.filter(curve="each iteration")["value"], fit.trace["estimate"])
    assert np.allclose(
        chart.data.filter(curve="running mean")["value"], fit.trace["running_mean"].drop_nulls()
    )


@pytest.mark.parametrize("model", ["doubly_cox", "doubly_aft"])
def test_the_charts_of_any_fit_are_there(model):
    plot = getattr(trials().ic, model)("arm").plot
    for chart in (plot.forest(), plot.survival(), plot.check()):
        assert chart.to_dict()["datasets"]


def test_a_fit_without_a_chain_has_no_trace():
    with pytest.raises(ic.InputError, match="no trace"):
        trials().ic.doubly_aft("arm").plot.trace()
