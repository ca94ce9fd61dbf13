"""The rank tests and the permutation test: how often each rejects when the arms do not differ."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl

from calibration.designs import CLUSTERED, LATE, PLAIN, STRATIFIED, some
from calibration.grid import judged, size
from calibration.trials import Design

# Most events come before the first visit of the arm that is seen less often.
_FAST = Design(median=60, shape=1.4, gaps=(56, 112), missed=0.15)
_SMALL = Design(n=20)
DESIGNS = (
    PLAIN
    | STRATIFIED
    | {
        "20 subjects": _SMALL,
        "fast events, unequal visits": _FAST,
        "fast events, small arm seen more": replace(_FAST, treated=0.8),
        "fast events, large arm seen more": replace(_FAST, treated=0.2),
    }
)
# For the tests that take longer.
_SELECTED = some("200 subjects", "unequal arms", "unequal visits", "visits at random", "four strata") | {
    name: design for name, design in DESIGNS.items() if name not in PLAIN | STRATIFIED
}
_SCORES: dict[str, dict[str, Any]] = {
    **{name: {"scores": name} for name in ("sun", "finkelstein", "wilcoxon", "normal")},
    "fleming_harrington(0, 1)": {"scores": "fleming_harrington", "gamma": 1},
    "mean": {"scores": "mean"},
}
_ADJUSTMENTS: dict[str, dict[str, Any]] = {
    **{adjust: {} for adjust in ("holm", "bonferroni", "sidak", "fdr")},
    **{adjust: {"pooled": True} for adjust in ("tukey", "scheffe")},
    "dunnett": {"pooled": True, "control": 0},
}
_MOST_EXACT = 24  # Subjects. At 200 an exact test takes about a second.
# With 199 resamples a doubled Monte Carlo p-value can equal 5%, so the test's level is not rounded down.
_MONTE_CARLO = {"resamples": 199}


def _three_arms(design: Design, trials: int) -> pl.DataFrame:
    """The third arm is as large as the second, and seen as often."""
    third = design.null.draw(trials, seed=1).filter(arm=1).with_columns(pl.col("arm") + 1)
    return pl.concat([design.null.draw(trials), third])


def judge_scores(
    families: tuple[str, ...], design: Design, trials: int, **options: Any
) -> Iterator[pl.DataFrame]:
    frame = design.null.draw(trials)
    for name in families:
        tau = max(300, 2 * max(design.gaps)) if name == "mean" else None
        tests = frame.ic.logrank(by="arm", tau=tau, **design.roles, **_SCORES[name], **options)
        yield size(tests, f"{name} scores")


@judged(
    "logrank", DESIGNS, trials=2_000, quick=["200 subjects"], about="Each family of scores, and three arms."
)
def judge_logrank(design: Design, trials: int) -> Iterator[pl.DataFrame]:
    yield from judge_scores(tuple(_SCORES), design, trials)
    frame = _three_arms(design, trials)
    yield size(frame.ic.logrank(by="arm", **design.roles), "three arms")
    yield size(frame.ic.logrank(by="arm", trend=True, **design.roles), "trend")


@judged(
    "logrank, hypergeometric",
    some("200 subjects", "40 subjects", "rare events", "unequal arms", "four strata") | CLUSTERED | LATE,
    trials=2_000,
    quick=["12 clusters"],
    about="Each event is dated at the visit that found it, and the arms share a schedule.",
)
def judge_hypergeometric(design: Design, trials: int) -> Iterator[pl.DataFrame]:
    frame = design.null.draw(trials).ic.impute(at="right")
    yield size(frame.ic.logrank(by="arm", method="hypergeometric", **design.roles), "p-value")


@judged(
    "logrank, midpoints",
    {name: design for name, design in _SELECTED.items() if design.gaps[0] != design.gaps[1]},
    trials=2_000,
    default=False,
    about="The ordinary test of each interval's midpoint, which mistakes the visits for an effect.",
)
def judge_midpoints(design: Design, trials: int) -> Iterator[pl.DataFrame]:
    frame = design.null.draw(trials).ic.impute(at="midpoint")
    yield size(frame.ic.logrank(by="arm", method="hypergeometric", **design.roles), "p-value")


@judged(
    "logrank, exact",
    _SELECTED,
    trials=500,
    default=False,
    about=f"Each design is cut to {_MOST_EXACT} subjects.",
)
def judge_exact(design: Design, trials: int) -> Iterator[pl.DataFrame]:
    yield from judge_scores(("sun",), replace(design, n=min(design.n, _MOST_EXACT)), trials, method="exact")


for _method, _families, _options in (
    ("score", ("sun", "finkelstein", "wilcoxon"), {}),
    ("monte_carlo", ("sun",), _MONTE_CARLO),
    ("imputation", ("sun", "wilcoxon"), {"resamples": 100}),
    ("imputation_permutation", ("sun",), {"resamples": 100}),
    ("imputation_monte_carlo", ("sun",), _MONTE_CARLO),
):
    judged(f"logrank, {_method}", _SELECTED, trials=1_000, default=False)(
        partial(judge_scores, _families, method=_method, **_options)
    )


@judged(
    "pairwise",
    _SELECTED,
    trials=1_000,
    quick=["20 subjects"],
    about="The chance of any false rejection among three arms.",
)
def judge_pairwise(design: Design, trials: int) -> Iterator[pl.DataFrame]:
    frame = _three_arms(design, trials)
    for adjust, options in _ADJUSTMENTS.items():
        pairs = frame.ic.pairwise(by="arm", adjust=adjust, **options, **design.roles)
        least = pairs.group_by("study").agg(pl.min("p_adjusted"), pl.col("note").drop_nulls().first())
        yield size(least, adjust, "p_adjusted")


@judged(
    "permutation_test",
    some("200 subjects", "40 subjects", "falling hazard", "unequal arms", "four strata")
    | {"20 subjects": _SMALL},
    trials=2_000,
    quick=["20 subjects"],
    about=f"The column is the event time, which is skewed. Exact tests have at most {_MOST_EXACT} subjects.",
)
def judge_permutation_test(design: Design, trials: int) -> Iterator[pl.DataFrame]:
    for method, subjects, options in (
        ("asymptotic", design.n, {}),
        ("monte_carlo", design.n, _MONTE_CARLO),
        ("exact", min(design.n, _MOST_EXACT), {}),
    ):
        frame = replace(design.null, n=subjects).draw(trials)
        yield size(
            frame.ic.permutation_test(value="time", by="arm", method=method, **options, **design.roles),
            method,
        )
