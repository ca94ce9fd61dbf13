"""The scores of the marginal likelihood of ranks, and their tests."""

import numpy as np
import polars as pl
import pytest

import icpolars as ic
from icpolars.doors.validation.checks import bcos
from icpolars.doors.validation.more_ranks import FIGURES, SCORES, eight_rows
from tests.ranks.oracle import row, three_arms
from tests.ranks.orders_oracle import allowed_orders, always_sample, awkward_rows, rank_values
from tests.support import INF, intervals

BOTH = pytest.mark.parametrize("scores", SCORES.values())


@pytest.mark.parametrize("model", SCORES)
def test_the_eight_rows(model):
    scores = eight_rows().ic.scores(scores=SCORES[model])["score"].to_list()
    assert scores == pytest.approx(FIGURES["eight_rows"][model]["scores"], abs=1e-9)


@BOTH
def test_scores_are_means_over_a_listing_of_the_orders(scores):
    frames = [awkward_rows(seed).with_columns(study=seed) for seed in range(25)]
    expected = [
        rank_values(7, scores)[np.argsort(allowed_orders(one), axis=1)].mean(axis=0) for one in frames
    ]
    ours = pl.concat(frames).ic.scores(scores=scores, over="study")["score"].to_numpy()
    assert ours == pytest.approx(np.concatenate(expected), abs=1e-12)


@BOTH
def test_uncensored_data_give_savage_and_wilcoxon(scores):
    time = np.random.default_rng(0).permutation(20_000) + 1
    ours = intervals(time, time).ic.scores(scores=scores)["score"].to_numpy()
    assert np.abs(ours - rank_values(20_000, scores)[time - 1]).max() < 1e-9


@BOTH
@pytest.mark.parametrize("options", [{}, {"method": "score"}, {"method": "score", "trend": True}])
def test_the_sampler_finds_the_exact_test_within_its_limits(monkeypatch, scores, options):
    frame = three_arms(6, seed=4)
    exact = row(frame.ic.logrank(by="arm", scores=scores, **options))
    always_sample(monkeypatch)
    drawn = row(frame.ic.logrank(by="arm", scores=scores, sweeps=20_000, **options))
    assert exact["p_low"] is None
    assert drawn["df"] == exact["df"] == (1 if "trend" in options else 2)
    assert drawn["p_low"] < exact["p_value"] < drawn["p_high"] < drawn["p_low"] + 0.03


def test_the_limits_match_the_spread_over_seeds():
    tests = pl.concat(
        bcos().ic.logrank(by="treatment", scores="ranks", sweeps=400, seed=one) for one in range(40)
    )
    stated = (tests["p_high"] - tests["p_low"]).mean() / (2 * 2.861)
    assert 0.7 < stated / tests["p_value"].std() < 1.4


@pytest.mark.parametrize("method", ["exact", "monte_carlo"])
def test_permutations_are_of_scores_that_never_saw_the_labels(method):
    options = {"by": "treatment", "method": method, "seed": 0}
    theirs = row(bcos().ic.scores(scores="ranks").ic.permutation_test(value="score", **options))
    ours = row(bcos().reverse().ic.logrank(scores="ranks", **options))
    assert ours["z"] == pytest.approx(theirs["z"], abs=1e-12)
    assert ours["p_low"] < theirs["p_value"] < ours["p_high"]


@BOTH
@pytest.mark.parametrize("method", ["asymptotic", "score"])
def test_freq_silent_rows_and_other_studies_leave_no_trace(scores, method):
    frame, options = (
        bcos()["left", "right", "treatment"],
        {"by": "treatment", "scores": scores, "method": method},
    )
    counted = pl.concat([frame, frame.head(5).with_columns(left=0.0, right=INF)]).group_by(pl.all()).len()
    both = pl.concat([counted.head(30).with_columns(study=0), counted.with_columns(study=1)])
    ours = both.ic.logrank(freq="len", over="study", sweeps=200, **options)["z"][1]
    assert ours == pytest.approx(frame.ic.logrank(sweeps=200, **options)["z"].item(), abs=1e-10)


@BOTH
def test_strata_add_and_pairs_stand_alone(scores):
    """In the last stratum no arm is shared with the others, so there is one degree of freedom fewer."""
    parts = [eight_rows().select("left", "right", arm=pl.col("z") + shift, block=shift) for shift in (0, 2)]
    options = {"by": "arm", "scores": scores, "method": "score"}
    one, both = (
        row(parts[0].ic.logrank(**options)),
        row(pl.concat(parts).ic.logrank(strata="block", **options)),
    )
    assert (both["statistic"], both["df"]) == (pytest.approx(2 * one["statistic"]), 2)
    assert pl.concat(parts).ic.pairwise(**options)["z"][0] == pytest.approx(one["z"])
    assert parts[0].ic.pairwise(pooled=True, **options)["z"].item() == pytest.approx(one["z"])


@pytest.mark.parametrize("method", ["asymptotic", "score"])
def test_rows_that_all_overlap_have_no_test(method):
    frame = intervals([1, 2, 3], [5, 6, None], arm=[0, 1, 0])
    with pytest.warns(ic.IcWarning, match="same score"):
        assert frame.ic.logrank(by="arm", scores="ranks", method=method)["p_value"].item() is None


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"scores": "ranks", "method": "imputation"}, "do not use"),
        ({"scores": "ranks", "method": "zhao_sun"}, "do not use"),
        ({"scores": "ranks", "method": "hypergeometric"}, "Kaplan-Meier"),
        ({"scores": "ranks", "resamples": 99}, "`resamples` has no meaning"),
        ({"scores": "ranks", "rho": 1}, "belong to"),
        ({"scores": "ranks", "sweeps": 99}, "100 or more"),
        ({"sweeps": 500}, "`sweeps` belongs"),
    ],
)
def test_what_has_no_meaning_is_refused(options, reason):
    with pytest.raises(ic.InputError, match=reason):
        bcos().ic.logrank(by="treatment", **options)


def test_scores_that_draw_nothing_take_no_seed():
    with pytest.raises(ic.InputError, match="`seed` belongs"):
        bcos().ic.scores(seed=1)
