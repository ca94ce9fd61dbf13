"""Curves of strata that are shrunk towards the pooled one."""

import numpy as np
import polars as pl
import pytest

import icpolars as ic
from calibration.analyses.more_ranks import SmallStrata
from icpolars.doors.validation.more_ranks import FIGURES, with_strata
from icpolars.ranks.shrinkage import Strata
from tests.ranks.oracle import row, three_arms
from tests.support import INF, intervals

SHRUNK = {"by": "treatment", "strata": "block", "shrink": True}


def z_of(frame, **options):
    return frame.ic.logrank(**SHRUNK | options)["z"].item()


def fix_prior(monkeypatch, weight):
    monkeypatch.setattr(Strata, "prior_weights", lambda *_: np.array([weight]))


@pytest.mark.parametrize(("scores", "weight", "estimated", "z"), FIGURES["shrunk"])
def test_a_separate_program_agrees(monkeypatch, scores, weight, estimated, z):
    if not estimated:
        fix_prior(monkeypatch, weight or INF)
    assert z_of(with_strata(), scores=scores) == pytest.approx(z, abs=1e-6)


@pytest.mark.parametrize("scores", ["finkelstein", "wilcoxon", "normal"])
def test_no_weight_gives_each_stratum_its_own_curve(monkeypatch, scores):
    fix_prior(monkeypatch, 0.0)
    assert z_of(with_strata(), scores=scores) == pytest.approx(
        z_of(with_strata(), scores=scores, shrink=False)
    )


@pytest.mark.parametrize(
    "options", [{}, {"scores": "mean", "tau": 30}, {"scores": "oller_gomez", "gamma": 1}]
)
def test_endless_weight_gives_the_pooled_scores(monkeypatch, options):
    fix_prior(monkeypatch, INF)
    pooled = (
        with_strata().ic.scores(**options).ic.permutation_test(value="score", by="treatment", strata="block")
    )
    assert z_of(with_strata(), **options) == pytest.approx(pooled["z"].item(), abs=1e-7)


def test_exact_times_mix_the_empirical_curves():
    """By algebra, with the weight from an analysis of variance, and Sun's scores from the mixed hazards."""
    time, block = np.array([1.0, 2, 4, 3, 5, 5, 7, 6, 8, 9]), np.repeat([0, 1, 2], [3, 4, 3])
    rank = (time[:, None] < time).mean(axis=1) - (time[:, None] > time).mean(axis=1)
    sizes = np.bincount(block)
    means = np.bincount(block, rank) / sizes
    between, within = sizes @ means**2 / 2, ((rank - means[block]) ** 2).sum() / 7
    weight = (10 - sizes @ sizes / 10) / 2 * within / (between - within)
    expected, points = np.empty(10), np.unique(time)
    for own in (block == one for one in range(3)):
        mass = (time[:, None] == points).T @ (own + weight / 10)
        score = 1 - np.cumsum(mass / np.cumsum(mass[::-1])[::-1])[np.searchsorted(points, time[own])]
        expected[own] = score - score.mean()
    scored = intervals(time, time, block=block).ic.scores(strata="block", shrink=True)
    assert scored["score"].to_list() == pytest.approx(expected, abs=1e-8)


def test_the_test_permutes_the_scores_within_strata():
    frame = with_strata().gather_every(4)
    scored = frame.ic.scores(strata="block", shrink=True)
    theirs = scored.ic.permutation_test(value="score", by="treatment", strata="block", method="exact")
    assert row(frame.ic.logrank(**SHRUNK, method="exact"))["p_value"] == pytest.approx(row(theirs)["p_value"])


def test_imputed_permutations_agree_with_plain_ones():
    z = z_of(with_strata(), method="imputation_permutation", resamples=5_000)
    assert z == pytest.approx(z_of(with_strata()), abs=0.02)


def test_order_freq_silent_rows_and_other_studies_leave_no_trace():
    frame = with_strata().select("left", "right", "treatment", "block")
    silent = frame.head(9).with_columns(left=0.0, right=INF, block=pl.col("block") + 3)
    counted = pl.concat([frame, silent]).group_by(pl.all()).len().with_columns(study=1)
    both = pl.concat([counted.head(40).with_columns(study=0), counted])
    assert both.ic.logrank(**SHRUNK, freq="len", over="study")["z"][1] == pytest.approx(z_of(frame), abs=1e-9)
    scores = [
        one.ic.scores(strata="block", shrink=True)["score"] for one in (frame, pl.concat([frame, silent]))
    ]
    assert scores[1].to_list() == pytest.approx([*scores[0], *[0] * 9], abs=1e-9)


def test_each_pair_is_shrunk_on_its_own_rows():
    frame = three_arms(40, strata={"a": 1, "b": 3, "c": 9}, seed=1)
    options = {"by": "arm", "strata": "stratum", "shrink": True}
    alone = frame.filter(pl.col("arm") != "c").ic.logrank(**options)
    assert frame.ic.pairwise(**options)["z"][0] == pytest.approx(alone["z"].item(), abs=1e-9)


def test_one_stratum_has_the_pooled_curve():
    frame = with_strata().with_columns(block=1)
    assert z_of(frame) == pytest.approx(z_of(frame, shrink=False), abs=1e-8)


def test_strata_with_no_spread_within_have_nothing_to_compare():
    frame = intervals([1, 1, 2, 2], [1, 1, 2, 2], treatment=[0, 1, 0, 1], block=[0, 0, 1, 1])
    with pytest.warns(ic.IcWarning, match="same score"):
        assert z_of(frame) is None


@pytest.mark.parametrize("spread", [0.0, 1.5])
def test_it_has_the_power_of_the_better_of_pooled_and_separate_curves(spread):
    *others, ours = SmallStrata(spread, log_ratio=0.6).rejections(500)
    assert ours >= max(others) - 0.03


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"strata": None}, "needs `strata`"),
        ({"strata": []}, "needs `strata`"),
        ({"scores": "ranks"}, "no curve"),
        *(({"method": one}, "own curve") for one in ("score", "imputation", "zhao_sun", "hypergeometric")),
    ],
)
def test_what_has_no_meaning_is_refused(options, reason):
    for name in ("logrank", "pairwise"):
        with pytest.raises(ic.InputError, match=reason):
            getattr(with_strata().ic, name)(**SHRUNK | options)
