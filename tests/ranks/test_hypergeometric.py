"""The ordinary logrank test. The figures are those of R's survival 3.5-3 on the rows of `tied`."""

import warnings

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import icpolars as ic
from tests.ranks.oracle import METHODS, row
from tests.support import INF, intervals

EVERYTHING = {"strata": "site", "entry": "entry", "freq": "count", "cluster": "centre"}


def tied():
    """120 subjects on 13 days."""
    i = np.arange(120)
    time, event = 1.0 + (7 * i * i + 3 * i) % 11 + i % 3, 5 * i % 7 > 1
    labels = {"arm": i % 3, "two": i % 3 > 0, "dose": np.array([0, 1, 5])[i % 3], "site": i // 7 % 2}
    others = {"centre": i // 2 % 17, "count": 1 + i % 4, "entry": np.minimum(i % 5, time - 1)}
    return pl.DataFrame({"left": time, "right": np.where(event, time, INF), **labels, **others})


def ordinary(frame, **options):
    return frame.ic.logrank(**{"by": "arm", "method": "hypergeometric", **options})


@pytest.mark.parametrize(
    ("options", "chi_square"),
    [
        # survdiff; the trend is from its observed, expected and variance.
        ({}, 6.1842248456),
        ({"by": "two"}, 4.8711205670),
        ({"strata": "site"}, 5.6635589346),
        ({"strata": "site", "scores": "wilcoxon"}, 4.8436474802),
        ({"scores": "fleming_harrington", "rho": 0.5}, 5.4495028372),
        ({"freq": "count"}, 18.3877857705),
        ({"by": "dose", "trend": True}, 5.1686442498),
        # The score test of coxph(ties="exact").
        ({"strata": "site", "entry": "entry"}, 4.2235797096),
        # The robust score test of coxph(ties="breslow").
        ({"cluster": "centre"}, 2.9266254082),
        (EVERYTHING, 2.4929538857),
        ({"by": "dose", "trend": True, **EVERYTHING}, 1.9375102321),
    ],
)
def test_agrees_with_r(options, chi_square):
    assert row(ordinary(tied(), **options))["statistic"] == pytest.approx(chi_square, abs=1e-9)


def test_observed_minus_expected_and_its_covariance_are_survdiffs():
    ours = row(ordinary(tied()))
    assert [group["score"] for group in ours["groups"]] == pytest.approx(
        [7.8890047116, 0.3803021121, -8.2693068237]
    )
    assert ours["covariance"][0] == pytest.approx([12.7766074527, -5.9127702271, -6.8638372256])
    assert (ours["n"], ours["df"], ours["p_value"]) == (120, 2, pytest.approx(np.exp(-6.1842248456 / 2)))
    assert row(ordinary(tied(), by="two"))["z"] == pytest.approx(np.sqrt(4.8711205670))


def test_late_weights_by_algebra():
    """Events at 1, 2, 3, 4 in arms a, b, a, b: the weights are 0, 1/4, 1/2, 3/4."""
    frame = intervals([1, 2, 3, 4], [1, 2, 3, 4], arm=list("abab"))
    z = (-1 / 4 * 1 / 3 + 1 / 2 * 1 / 2) / np.sqrt(2 / 9 / 16 + 1 / 4 / 4)
    assert row(ordinary(frame, scores="fleming_harrington", gamma=1))["z"] == pytest.approx(z)


@pytest.mark.parametrize("trend", [False, True])
def test_the_answer_depends_on_the_study_alone(trend):
    studies = pl.concat([tied().with_columns(study=0), tied()[11:].with_columns(study=1)])
    together = ordinary(
        studies.sample(fraction=1, shuffle=True, seed=1), over="study", trend=trend, **EVERYTHING
    )
    apart = [ordinary(one, trend=trend, **EVERYTHING) for one in studies.partition_by("study")]
    assert_frame_equal(together.drop("study"), pl.concat(apart), check_exact=True)


@pytest.mark.parametrize("options", [{}, EVERYTHING])
def test_each_pair_is_tested_on_its_own_rows(options):
    pairs = tied().ic.pairwise(by="arm", method="hypergeometric", **options)
    alone = [row(ordinary(tied().filter(pl.col("arm") != out), **options))["z"] for out in (2, 1, 0)]
    assert pairs["z"].to_list() == pytest.approx(alone)


def test_pooled_contrasts_use_survdiffs_covariance():
    pairs = tied().ic.pairwise(by="arm", method="hypergeometric", pooled=True, adjust="scheffe")
    covariance = row(ordinary(tied()))["covariance"]
    variance = 12.7766074527 + covariance[1][1] + 2 * 5.9127702271
    assert pairs["z"][0] == pytest.approx((7.8890047116 - 0.3803021121) / np.sqrt(variance))


@pytest.mark.parametrize("on_invalid", ["raise", "drop"])
def test_intervals_are_refused(bcos, on_invalid):
    with pytest.raises(ic.InputError, match=r"in 56 rows, such as from 6 to 10.*`impute`"):
        ordinary(bcos, by="treatment", on_invalid=on_invalid)


@pytest.mark.parametrize("name", ["logrank", "pairwise"])
@pytest.mark.parametrize("method", METHODS)
def test_the_other_methods_refuse_entry_and_clusters(name, method):
    for options in ({"entry": "entry"}, {"cluster": "centre"}):
        with pytest.raises(ic.InputError, match=r"does not allow for.*method='hypergeometric'"):
            getattr(tied().ic, name)(by="arm", method=method, **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"scores": "normal"}, "powers of Kaplan-Meier"),
        ({"seed": 1}, "`seed` has no meaning"),
        ({"cluster": pl.col("centre").replace(0, None)}, "`cluster` is missing"),
    ],
)
def test_wrong_calls(options, words):
    with pytest.raises(ic.InputError, match=words):
        ordinary(tied(), **options)


@pytest.mark.parametrize(
    ("frame", "options", "words"),
    [
        (tied().with_columns(right=INF), {}, "No event came"),
        (intervals([1, 1], [1, 1], arm=[0, 1]), {}, "No event came"),
        (
            intervals([1, 3, 4], [1, 3, 4], arm=[0.1, 0.7, 0.7], entry=[0, 2, 2]),
            {"entry": "entry", "trend": True},
            "No event came",
        ),
        (tied(), {"cluster": pl.lit(1)}, "only one cluster"),
        (tied(), {"strata": pl.col("arm").alias("block")}, "No stratum holds two"),
    ],
)
def test_no_answer_is_a_note(frame, options, words):
    with pytest.warns(ic.IcWarning, match=words):
        assert row(ordinary(frame, **options))["p_value"] is None


def test_few_clusters_get_a_note():
    with pytest.warns(ic.IcWarning, match="under 5 clusters"):
        assert 0 < row(ordinary(tied(), by="two", cluster=pl.col("centre") % 4))["p_value"] < 1


@pytest.mark.parametrize("seed", range(5))
def test_small_random_studies_agree_with_the_definition(seed):
    """Tiny risk sets, gaps with nobody at risk, and censoring just before the last event."""
    rng, size = np.random.default_rng(seed), (40, 8)
    time, event, arm = rng.integers(1, 6, size), rng.random(size) < 0.6, np.resize([0, 1], size)
    entry = rng.integers(0, time)
    at = np.arange(1, 6)[:, None, None]
    risk, dies = (entry < at) & (at <= time), event & (time == at)
    n, d = np.maximum(risk.sum(axis=2), 1), dies.sum(axis=2)
    share = (risk & (arm == 0)).sum(axis=2) / n
    excess = ((dies & (arm == 0)).sum(axis=2) - d * share).sum(axis=0)
    variance = (d * share * (1 - share) * (n - d) / np.maximum(n - 1, 1)).sum(axis=0)
    columns = {"arm": arm.ravel(), "entry": entry.ravel(), "study": np.arange(320) // 8}
    frame = intervals(time.ravel(), np.where(event, time, INF).ravel(), **columns)
    with warnings.catch_warnings(action="ignore", category=ic.IcWarning):
        ours = ordinary(frame, entry="entry", over="study")["z"].to_numpy()
    np.testing.assert_allclose(ours, excess / np.sqrt(np.where(variance > 0, variance, np.nan)), atol=1e-12)
