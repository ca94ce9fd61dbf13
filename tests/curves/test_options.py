"""Options that are shared with `survival` reach the other analyses too."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import icpolars as ic
from tests.curves.test_survival import AML
from tests.support import INF, intervals

TIMES = np.random.default_rng(1).gamma(2, 3, 400)


@pytest.mark.parametrize(
    ("transform", "confidence", "low", "high"),
    [
        ("loglog", 0.8, [9, 18], [31, 48]),
        ("loglog", 0.5, [13, 31], [23, 34]),
        ("log", 0.95, [13, 18], [None, None]),
        ("log", 0.8, [13, 23], [34, None]),
        ("linear", 0.95, [9, 18], [34, 48]),
        ("logit", 0.8, [9, 23], [31, 48]),
        ("arcsine", 0.95, [9, 18], [34, None]),
    ],
)
def test_limits_for_quantiles_match_survfit(transform, confidence, low, high):
    """From R's `quantile(survfit(..., conf.type, conf.int), c(0.25, 0.5))`."""
    table = AML.ic.quantiles(probs=[0.25, 0.5], transform=transform, confidence=confidence)
    assert (table["conf_low"].to_list(), table["conf_high"].to_list()) == (low, high)


@pytest.mark.parametrize("confidence", [0.5, 0.9])
def test_bootstrap_limits_for_a_median_are_order_statistics(confidence):
    """A resample's median is at most the k-th of n times if over half of its draws are."""
    times = np.arange(1.0, 402)
    chance = stats.binom.sf(200, 401, times / 401)
    expected = times[np.searchsorted(chance, [(1 - confidence) / 2, (1 + confidence) / 2])]
    table = intervals(times, times).ic.quantiles(probs=0.5, se="bootstrap", confidence=confidence)
    assert_allclose(table.select("conf_low", "conf_high").row(0), expected, atol=2)


@pytest.mark.parametrize("confidence", [0.5, 0.9])
@pytest.mark.parametrize(("se", "tolerance"), [("greenwood", 1e-9), ("bootstrap", 0.12)])
def test_limits_for_a_plain_mean_are_normal(confidence, se, tolerance):
    table = intervals(TIMES, TIMES).ic.rmst(tau=9, se=se, confidence=confidence)
    width = 2 * stats.norm.ppf((1 + confidence) / 2) * np.minimum(TIMES, 9).std() / 400**0.5
    assert (table["conf_high"] - table["conf_low"]).item() == pytest.approx(width, rel=tolerance)


@pytest.mark.parametrize("confidence", [0.5, 0.9])
def test_limits_for_a_difference_of_plain_means_are_normal(confidence):
    frame = intervals(TIMES, TIMES, arm=np.arange(400) // 200)
    table = frame.ic.rmst_test(by="arm", tau=9, method="bootstrap", confidence=confidence)
    error = np.sqrt(np.minimum(TIMES, 9).reshape(2, 200).var(axis=1).sum() / 200)
    width = 2 * stats.norm.ppf((1 + confidence) / 2) * error
    assert (table["conf_high"] - table["conf_low"]).item() == pytest.approx(width, rel=0.12)


def test_quantiles_allow_for_a_horizon():
    """Backwards, 3, 2 and 2 are at risk at 4, 3 and 2. So the distribution is 1/6, 1/3, 2/3 and 1."""
    frame = intervals([1, 2, 3, 4], [1, 2, 3, 4], horizon=[2.5, INF, INF, INF])
    assert frame.ic.quantiles(probs=[0.2, 0.4, 0.7], horizon="horizon", se=None)["time"].to_list() == [
        2,
        3,
        4,
    ]


def test_the_hazard_allows_for_a_horizon():
    """Times are uniform up to 2, but in one of two cohorts they are seen only up to 1."""
    edges = np.linspace(0, 2, 201)
    whole = intervals(edges[:-1], edges[1:], horizon=[2.0] * 200)
    frame, times = pl.concat([whole, whole.head(100).with_columns(horizon=1.0)]), np.array([0.5, 1, 1.5])
    table = frame.ic.hazard(times=times, horizon="horizon", bandwidth=0.1)
    assert_allclose(table["density"], 0.5, rtol=0.01)
    assert_allclose(table["hazard"], 1 / (2 - times), rtol=0.02)


@pytest.mark.parametrize(
    ("left", "right", "window", "expected"),
    [
        ([0, 4, 6], [5, 8, 7], {"entry": [0, 0, 3]}, [(0, 1), (1, 2), (2, 2)]),
        ([0, 2, 1.5], [1, 7, 3], {"horizon": [4.0, INF, INF]}, [(0, 0), (1, 2), (1, 1)]),
    ],
)
def test_the_interval_map_is_of_frydmans_intervals(left, right, window, expected):
    """By hand: (0, 3], (4, 5] and (6, 7] with the entries; (0, 1], (2, 3] and (4, 7] with the horizons."""
    table = intervals(left, right, **window).ic.interval_map(**{name: name for name in window})
    assert table.select("first_index", "last_index").rows() == expected


def test_the_note_on_convergence_names_the_calls_that_take_its_remedy(bcos):
    with pytest.warns(ic.IcWarning, match="did not converge.*`summary`.*`npmle`.*`max_iter`"):
        bcos.ic.npmle(algorithm="em", max_iter=3)


@pytest.mark.parametrize(
    ("name", "options"),
    [("survival", {}), ("quantiles", {}), ("rmst", {"tau": 36}), ("rmst_test", {"tau": 36})],
)
def test_too_few_resamples_for_the_confidence_get_a_note(bcos, name, options):
    """By algebra: the least of R draws has a share 1 / (R + 1) below it, which is 0.005 at R = 199."""
    call = getattr(bcos.ic, name)
    with pytest.warns(ic.IcWarning, match="`resamples` of at least 199"):
        call(by="treatment", confidence=0.99, resamples=198, **options)
    assert call(by="treatment", confidence=0.99, resamples=199, **options)["note"].is_null().all()


@pytest.mark.parametrize(
    ("name", "options"),
    [("quantiles", {}), ("rmst", {"tau": 8}), ("rmst_test", {"tau": 8, "within": "linear"})],
)
def test_a_limit_that_has_no_lower_end_gets_a_note(name, options):
    frame = intervals([0, None, 2, 4, 5] * 2, [0, 3, 5, 7, 9] * 2, arm=[0] * 5 + [1] * 5)
    with pytest.warns(ic.IcWarning, match="no lower end"):
        table = getattr(frame.ic, name)(by="arm", **options)
    notes = table.filter(pl.col("conf_low").is_null())["note"]
    assert set(notes.str.contains("Give such rows a `left`")) == {True}
