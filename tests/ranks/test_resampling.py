"""Monte Carlo and imputation, against exact answers, R's interval, SAS and SciPy."""

import _thread

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import icpolars as ic
from icpolars.core.progress import Progress
from icpolars.kernels.numerics.random import open_stream
from icpolars.kernels.ranks.shuffle import hypergeometric
from icpolars.ranks import resampling
from tests.ranks.oracle import RULES, numbered, row, three_arms
from tests.support import INF, REFERENCE, intervals, seven_rows


@pytest.mark.parametrize("counts", [(5, 7, 4), (40, 60, 30), (3, 10**9, 10**8), (10**12, 10**12, 10**12)])
def test_hypergeometric_draws(counts):
    marked, others, draws = counts
    stream = open_stream(np.uint64(1), 0)
    drawn = np.array([hypergeometric(stream, *counts) for _ in range(20_000)])
    share = marked / (marked + others)
    variance = draws * share * (1 - share) * (1 - (draws - 1) / (marked + others - 1))
    assert abs(drawn.mean() - draws * share) < 4 * np.sqrt(variance / len(drawn))
    assert drawn.var() == pytest.approx(variance, rel=0.05)


@pytest.mark.parametrize("table_cost", [0, 10**6])
@pytest.mark.parametrize(
    "options",
    [
        *({"by": "treatment", **rule} for rule in RULES.values()),
        {"by": "four"},
        {"by": "four", "strata": "treatment"},
        {"by": "four", "trend": True, "strata": "block", "alternative": "less"},
    ],
)
def test_monte_carlo_brackets_the_exact_p_value(bcos, options, table_cost, monkeypatch):
    monkeypatch.setattr(resampling, "_TABLE_DRAW_COST", table_cost)
    frame = numbered(bcos[41:54])
    expected = row(frame.ic.logrank(method="exact", **options))["p_value"]
    ours = row(frame.ic.logrank(method="monte_carlo", resamples=100_000, seed=1, **options))
    assert ours["p_low"] < expected < ours["p_high"]


def test_monte_carlo_counts_ties():
    ours = row(seven_rows().ic.logrank(by="group", method="monte_carlo", alternative="less"))
    assert 7 / 35 < ours["p_low"] < 8 / 35 < ours["p_high"]


def test_with_nothing_as_extreme_the_p_value_and_limits_are_fay_and_shaws():
    """Section 4.4, for 999 replications."""
    frame = ic.simulate(100, arms={"a": 1, "b": 0.1})
    ours = row(frame.ic.logrank(by="arm", method="monte_carlo", resamples=999))
    assert (ours["p_value"], ours["p_low"], ours["p_high"]) == pytest.approx((0.002, 0, 0.01057916))


@pytest.mark.parametrize(
    ("scores", "in_r", "in_sas"), [("sun", "hly_sun", 7.3349), ("wilcoxon", "hly_wilcoxon", 4.7454)]
)
def test_imputation_on_bcos(bcos, scores, in_r, in_sas):
    """R's figure is good to 1%, and SAS's 1,000 imputations have a standard deviation of 1.3%."""
    ours = row(bcos.ic.logrank(by="treatment", scores=scores, method="imputation", resamples=50_000))
    assert ours["statistic"] == pytest.approx(REFERENCE["imputation"][in_r], rel=0.015)
    assert ours["statistic"] == pytest.approx(in_sas, rel=0.03)


def test_imputation_permutation_on_bcos(bcos):
    ours = row(bcos.ic.logrank(by="treatment", method="imputation_permutation", resamples=50_000))
    expected = stats.chi2.isf(REFERENCE["imputation"]["pclt_sun_p_value"], 1)
    assert ours["statistic"] == pytest.approx(expected, rel=0.015)


@pytest.mark.parametrize(("scores", "pclt", "mc"), [("sun", 3.7886, 0.06308), ("wilcoxon", 4.3976, 0.05556)])
def test_within_subject_resampling_on_ten_rows(scores, pclt, mc):
    """From interval 1.1-1.0: `wsr.pclt` with 5,000 imputations, and `wsr.mc` with 1,500 times 29."""
    frame = intervals(
        [0, 0, 1, 2, 0, 3, 1, 4, 2, 5], [1, 4, 2, 6, 3, 4, INF, INF, 3, 6], arm=[0] * 5 + [1] * 5
    )
    options = {"by": "arm", "scores": scores, "resamples": 50_000}
    ours = row(frame.ic.logrank(method="imputation_permutation", **options))
    assert ours["statistic"] == pytest.approx(pclt, rel=0.025)
    ours = row(frame.ic.logrank(method="imputation_monte_carlo", alternative="greater", **options))
    assert ours["p_value"] == pytest.approx(mc, abs=0.005)


def test_with_nothing_to_impute_the_tests_are_the_classical_ones():
    times = np.random.default_rng(0).integers(1, 20, 90)
    frame = numbered(intervals(times, times)).with_columns(arm=pl.col("four") // 2)
    classical = stats.logrank(*(times[frame["arm"] == arm] for arm in (0, 1)))
    assert row(frame.ic.logrank(by="arm", method="imputation"))["z"] == pytest.approx(classical.statistic)
    for scores in ("sun", "finkelstein", "wilcoxon", "normal"):
        for trend in (False, True):
            options = {"by": "four", "strata": "block", "scores": scores, "trend": trend}
            ours = row(frame.ic.logrank(method="imputation_permutation", resamples=2, **options))
            assert ours["statistic"] == pytest.approx(row(frame.ic.logrank(**options))["statistic"])


def test_the_imputed_trend_is_a_contrast_of_the_groups():
    options = {"by": "arm", "method": "imputation", "strata": "stratum"}
    trial, doses = three_arms(strata={"x": 1, "y": 2}), np.arange(3)
    groups, trend = row(trial.ic.logrank(**options)), row(trial.ic.logrank(trend=True, **options))
    assert trend["covariance"][0][0] == pytest.approx(doses @ groups["covariance"] @ doses, rel=0.03)


@pytest.mark.parametrize("method", ["imputation", "imputation_permutation"])
def test_large_counts_are_imputed_like_small_ones(bcos, method):
    """The covariance grows in proportion, and under the null hypothesis all forms agree."""
    twins = pl.concat([bcos.with_columns(arm=arm, count=500) for arm in (0, 1)])
    ours = row(twins.ic.logrank(by="arm", freq="count", method=method, resamples=3_000))
    assert_allclose(
        ours["covariance"], row(twins.ic.logrank(by="arm", freq="count"))["covariance"], rtol=0.03
    )


def test_a_pooled_variance_that_is_not_positive_gets_a_note():
    """Two imputations of rows that say almost nothing can differ by more than each one's variance."""
    rows = [(0, 1, 0), (1, 2, 0), *[(0, 2, 0)] * 10, (0, 1, 1), *[(0, 2, 1)] * 10]
    frame = intervals(*list(zip(*rows, strict=True))[:2], arm=[arm for *_, arm in rows])
    studies = pl.concat([frame.with_columns(study=study, count=study) for study in range(1, 21)])
    with pytest.warns(ic.IcWarning, match="not positive"):
        ours = studies.ic.logrank(by="arm", freq="count", over="study", method="imputation", resamples=2)
    assert (ours["p_value"].is_null() == ours["note"].is_not_null()).all()
    assert ours["note"].null_count() > 0


@pytest.mark.parametrize("method", ["monte_carlo", "imputation", "imputation_monte_carlo"])
def test_ctrl_c_stops_long_work_and_frees_the_threads(bcos, method, capsys, monkeypatch):
    """Were it not heard, this would run for hours."""
    bcos.ic.logrank(by="treatment", method=method)
    reach = Progress.reach

    def press_ctrl_c_once_under_way(progress, done):
        if progress._bar is not None and progress._label != "Fitting curves":
            _thread.interrupt_main()
        reach(progress, done)

    monkeypatch.setattr(Progress, "reach", press_ctrl_c_once_under_way)
    with pytest.raises(KeyboardInterrupt):
        bcos.ic.logrank(by="treatment", method=method, resamples=10**10, progress=True)
    assert "ing:   0%" in capsys.readouterr().err
    assert row(bcos.ic.logrank(by="treatment", method=method))["p_value"] < 0.05
