import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import icpolars as ic
from tests.ranks.oracle import numbered, row, support
from tests.support import intervals, seven_rows


def scores_of(frame, **options):
    return frame.ic.scores(**options)["score"].to_numpy()


def test_seven_rows_have_fay_and_shaws_exact_scores():
    expected = [5 / 7, 11 / 35, 18 / 35, 18 / 35, -24 / 35, -13 / 70, -83 / 70]
    assert_allclose(scores_of(seven_rows()), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ({"scores": stats.logistic()}, "wilcoxon"),
        ({"scores": stats.gumbel_l()}, "finkelstein"),
        ({"scores": stats.norm(3)}, "normal"),
        ({"scores": "fleming_harrington", "rho": 0}, "sun"),
        ({"scores": "fleming_harrington", "rho": 1}, "wilcoxon"),
        ({"scores": "logrank1"}, "sun"),
        ({"scores": "logrank2"}, "finkelstein"),
        ({"scores": "wmw"}, "wilcoxon"),
        ({"scores": "fay"}, "wilcoxon"),
    ],
)
def test_families_that_are_the_same(bcos, one, other):
    assert_allclose(scores_of(bcos, **one), scores_of(bcos, scores=other), atol=1e-12)


def test_fleming_harrington_is_sas_weighted_sum_of_observed_less_expected(bcos):
    mass, holds = support(bcos)
    events = holds * mass / (holds @ mass)[:, None]
    at_risk = events[:, ::-1].cumsum(axis=1)[:, ::-1]
    before = np.cumsum(mass) - mass
    excess = events - at_risk * events.sum(axis=0) / at_risk.sum(axis=0)
    ours = scores_of(bcos, scores="fleming_harrington", rho=0.5, gamma=2)
    assert_allclose(ours, excess @ ((1 - before) ** 0.5 * before**2), atol=1e-10)


@pytest.mark.parametrize("scores", ["sun", "finkelstein", "wilcoxon", "normal", stats.expon()])
def test_each_stratum_is_scored_alone_and_adds_to_zero(bcos, scores):
    scored = numbered(bcos).ic.scores(scores=scores, strata="block")
    for part in scored.partition_by("block"):
        assert_allclose(part["score"], scores_of(part.drop("score"), scores=scores), atol=1e-13)
        assert abs(part["score"].sum()) < 1e-9


def test_a_row_with_no_subjects_has_no_score():
    scored = intervals([0, 1, 2], [1, 2, 3], count=[1, 0, 1]).ic.scores(freq="count", scores="wilcoxon")
    assert scored["score"].to_list() == [0.5, None, -0.5]


def test_the_result_names_the_family(bcos):
    assert row(bcos.ic.logrank(by="treatment", scores="wmw"))["scores"] == "wilcoxon"
    assert row(bcos.ic.logrank(by="treatment", scores=stats.t(5)))["scores"] == "t"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"scores": "wilcox"}, "Did you mean 'wilcoxon'"),
        ({"scores": stats.poisson(1)}, "continuous distribution"),
        ({"scores": stats.t}, "valid parameters"),
        ({"scores": stats.norm(0, -1)}, "valid parameters"),
        ({"scores": stats.norm([0, 1])}, "one distribution"),
        ({"rho": 1}, "belong to"),
        ({"scores": "fleming_harrington"}, "needs `rho`"),
        ({"scores": "fleming_harrington", "gamma": -1}, "0 or more"),
        ({"strata": pl.lit(None, pl.Int8)}, "`strata` is missing"),
    ],
)
def test_wrong_calls(bcos, options, words):
    with pytest.raises(ic.InputError, match=words):
        bcos.ic.scores(**options)


@pytest.mark.parametrize(("tau", "z"), [(36, -1.697569129), (48, -2.266215627)])
def test_the_test_of_means_on_bcos(bcos, tau, z):
    """The figures are from a separate dense computation of the formula in docs/methods/tests.md."""
    assert bcos.ic.logrank(by="treatment", scores="mean", tau=tau)["z"].item() == pytest.approx(z, abs=1e-8)


def test_the_test_of_means_on_exact_times_is_the_permutation_t_test():
    chicks = ic.datasets.load("chick_weight").with_columns(left="weight", right="weight")
    restricted = pl.col("weight").clip(upper_bound=250)
    ours = chicks.ic.scores(scores="mean", tau=250)["score"]
    assert ours.to_list() == pytest.approx(
        chicks.select(restricted.mean() - restricted).to_series().to_list()
    )
    pair = chicks.filter(pl.col("diet") >= 3)
    expected = pair.ic.permutation_test(value=-restricted, by="diet", method="exact")["p_value"].item()
    pairs = chicks.ic.pairwise(by="diet", scores="mean", tau=250, method="exact", control=4)
    assert pairs["p_value"][-1] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "words"), [({"scores": "mean"}, "needs `tau`"), ({"tau": 3}, "belongs to")]
)
def test_tau_goes_with_the_test_of_means(bcos, options, words):
    with pytest.raises(ic.InputError, match=words):
        bcos.ic.scores(**options)
