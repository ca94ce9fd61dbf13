"""Weighted logrank tests for interval-censored data."""

from __future__ import annotations

from typing import Unpack

import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import Column, Columns, Count, IntervalOptions, NonNegative, Positive, Whole
from icpolars.core.columns import get_columns
from icpolars.ranks.families import OfRanks, Scores, choose_family
from icpolars.ranks.inference import TEST_COLUMNS
from icpolars.ranks.plan import Alternative, Method, TwoSided, make_plan
from icpolars.ranks.shrinkage import refuse_shrinking
from icpolars.ranks.trial import Trial


@analysis(TEST_COLUMNS, rows="one", positional=("left", "right", "by"))
def logrank(
    frame: pl.DataFrame,
    *,
    by: Column,
    scores: Scores = "sun",
    method: Method = "asymptotic",
    strata: Columns | None = None,
    shrink: bool = False,
    trend: bool = False,
    alternative: Alternative = "two_sided",
    two_sided: TwoSided = "central",
    resamples: Count | None = None,
    rho: NonNegative | None = None,
    gamma: NonNegative | None = None,
    tau: Positive | None = None,
    sweeps: Count | None = None,
    entry: Column | None = None,
    cluster: Columns | None = None,
    over: Columns | None = None,
    seed: Whole = 0,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """Test whether groups share one survival curve (Fay and Shaw, 2010).

    The default holds its level even when the arms are seen on different schedules, unless most events
    come before one arm's first visit. Then it and the imputation methods can be conservative, and
    `method="score"` is not. But `"score"` rejects too often in small trials, where `"exact"` is the
    one to use, and where the default is a little conservative for scores that stress late events.
    `"imputation_monte_carlo"` is always conservative, and so is `"zhao_sun"` where intervals are wide.

    Args:
        by: The groups to compare, at most 1,000. Numbers are labels too, unless `trend` is set.
        scores: `"sun"` or `"finkelstein"` for a logrank test; `"wilcoxon"`, which stresses early events;
            `"normal"`; `"fleming_harrington"`; or a frozen `scipy.stats` distribution for the errors of
            a transformed time. R's `"logrank1"`, `"logrank2"` and `"wmw"` and SAS's `"fay"` work too.
            `"mean"` compares restricted mean survival times (Fay and Shih, 1998). `"sun_zhao_zhao"` is
            the second test of SAS's %ICSTEST, and `"oller_gomez"` is R's FHtest. `"ranks"` and
            `"ranks_wilcoxon"` come from the marginal likelihood of ranks, and use no curve.
        method: `"asymptotic"`, `"exact"` and `"monte_carlo"` permute the labels. `"score"` uses the
            observed information. `"imputation"` is SAS's test (Huang, Lee and Yu, 2008), and
            `"imputation_permutation"` and `"imputation_monte_carlo"` are R's `wsr.pclt` and `wsr.mc`.
            `"exact"` reaches about 1,000 subjects in two groups, with bounds within 1e-4 up to about
            120, and about 20 in more groups. Beyond its reach it gives a `note`.
            `"hypergeometric"` is the ordinary logrank test, as in R's `survdiff`, for exact and
            right-censored rows; see `impute`. `"zhao_sun"` is the first test of %ICSTEST.
        strata: Blocks that each have their own NPMLE, and within which subjects are compared.
        shrink: Draw each stratum's curve towards the pooled one, as far as the strata look alike. This
            gains power when they are many and small. It is in the manner of Shih and Fay (1999).
        trend: Test for a trend in the numbers in `by`, or in the order of its Enum.
        alternative: `"greater"` tests for earlier events in the first level, or with a larger covariate,
            and `"less"` for later ones. Three groups or more have no sides.
        two_sided: `"central"` doubles the smaller tail. `"abs"` counts what is as far from the mean on
            either side. They agree where the p-value comes from the normal curve.
        resamples: By default 9,999 for the two Monte Carlo methods and 1,000 for the other imputations.
        rho: Fleming and Harrington's weights are `S**rho * (1 - S)**gamma`. One left out is 0.
            `"oller_gomez"` and `"sun_zhao_zhao"` take these two as well.
        gamma: See `rho`.
        tau: For `scores="mean"`, the time at which the mean is restricted.
        sweeps: For the scores of ranks, where they are too many to sum exactly: the length of the sampler's
            run, 2,000 by default. `p_low` and `p_high` then allow for its error.
        entry: For `"hypergeometric"`: the time after which each subject is at risk.
        cluster: For `"hypergeometric"`: groups of subjects who may be alike, such as centres. The test is
            then the robust score test, as in R's `coxph` with Breslow's ties.

    Returns:
        A row for each analysis: the keys, `n`, the chi-square `statistic`, `df`, `z`, `p_value`, `p_low`,
        `p_high`, `scores`, `method`, `groups`, `covariance` and `note`. With two groups, `z` describes the
        first, and is positive if that group has earlier events. For a trend it is positive if larger values
        go with earlier events. `p_low` and `p_high` are a 99% interval for Monte Carlo, and guaranteed bounds
        for `"exact"`. `groups` has each `level` with its `n` and its `score`, observed minus expected events;
        a trend has the one level "trend".

    Example:
        >>> bcos = ic.datasets.load("bcos")
        >>> round(bcos.ic.logrank(by="treatment")["z"].item(), 4)
        -2.6684
        >>> round(bcos.ic.logrank(by="treatment", scores="wilcoxon", method="exact")["p_value"].item(), 4)
        0.0297
    """
    family = choose_family(scores, rho, gamma, tau, method, sweeps, seed)
    plan = make_plan(method, alternative, two_sided, resamples, seed, isinstance(family, OfRanks))
    if shrink:
        refuse_shrinking(get_columns(frame, strata=strata).width > 0, family, method)
    trial = Trial.read(frame, options, plan, by, strata, over, entry, cluster, bool(trend), bool(shrink))
    return trial.design.studies.table(trial.test(family, plan).table(family.name, method))
