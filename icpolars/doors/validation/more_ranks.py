"""The further rank tests against R's glrt and FHtest, and the likelihood of ranks against enumeration."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from icpolars import on
from icpolars.doors.validation.checks import Check, Data, bcos, each, intervals

FIGURES: dict[str, Any] = json.loads(Path(__file__).with_suffix(".json").read_text(encoding="utf-8"))
SCORES = {"cox": "ranks", "odds": "ranks_wilcoxon"}
_PEERS = {"sun_zhao_zhao": "glrt 2.0", "oller_gomez": "FHtest 1.5.1"}
_LISTED = "all 40,320 orders, listed"
_SEPARATE = "a separate program"
_RANDOM = "Both figures have Monte Carlo error."


def eight_rows() -> pl.DataFrame:
    """They allow 456 orders."""
    z, x = [1, 0, 1, 0, 1, 0, 1, 0], [0.5, -1.0, 0.0, 1.5, -0.5, 1.0, -1.5, 0.3]
    return intervals([0, 1, 2, 4, 5, 6, 3, 8], [3, 5, 2, 7, 9, None, None, 10], z=z, x=x)


def partly_exact() -> pl.DataFrame:
    narrow = pl.col("right") - pl.col("left") <= 5
    return bcos().with_columns(left=pl.when(narrow).then("right").otherwise("left"))


def with_strata() -> pl.DataFrame:
    """Six made-up strata that differ."""
    return bcos().with_columns(block=2 * pl.col("block") + (pl.col("left") >= 17))


def checks(data: Data) -> Iterator[Check]:
    yield from _peers()
    for scores, _, estimated, z in FIGURES["shrunk"]:
        if estimated:
            test = on(with_strata()).logrank(by="treatment", strata="block", shrink=True, scores=scores)
            yield Check(f"shrunk strata, {scores} scores: z", _SEPARATE, z, test["z"].item(), 1e-6)
    for model in SCORES:
        yield from _enumerated(model)
    for model, closed, *theirs in FIGURES["sampled"]:
        yield from _sampled(model, closed, theirs)


def _test(frame: pl.DataFrame, **options: Any) -> tuple[float, float]:
    test = on(frame).logrank(by="treatment", **options).row(0, named=True)
    return test["groups"][0]["score"], test["statistic"]


def _peers() -> Iterator[Check]:
    for (name, theirs), frame in zip(FIGURES["zhao_sun"].items(), (bcos(), partly_exact()), strict=True):
        u, statistic = _test(frame, method="zhao_sun")
        yield Check(f"zhao_sun, {name}: U", "glrt 2.0", theirs["u"], u, 1e-6)
        yield Check(
            f"zhao_sun, {name}: chi-square", "glrt 2.0", theirs["statistic"], statistic, 0.07, _RANDOM
        )
    for scores, method, rho, gamma, *theirs in FIGURES["linked"]:
        whats = (f"{scores}({rho}, {gamma}), {method}: {figure}" for figure in ("U", "chi-square"))
        ours = _test(bcos(), scores=scores, method=method, rho=rho, gamma=gamma)
        yield from each(whats, _PEERS[scores], theirs, ours, 1e-5)


def _enumerated(model: str) -> Iterator[Check]:
    rows, theirs = on(eight_rows()), FIGURES["eight_rows"][model]
    options: dict[str, Any] = {"scores": SCORES[model], "by": "z"}
    fit = getattr(rows, model)("z", likelihood="ranks")
    ours = {
        **fit.coefficients.row(0, named=True),
        "loglik": fit.summary["loglik"].item(),
        "permutation_chi_square": rows.logrank(**options)["statistic"].item(),
        "score_chi_square": rows.logrank(method="score", **options)["statistic"].item(),
        "exact_p_greater": rows.logrank(method="exact", alternative="less", **options)["p_value"].item(),
    }
    for name in (name for name in theirs if name in ours):
        yield Check(f"{model} by ranks, eight rows: {name}", _LISTED, theirs[name], ours[name], 1e-6)


def _sampled(model: str, closed: Any, theirs: list[float]) -> Iterator[Check]:
    options = {"closed": closed, "sweeps": 10_000}
    fit = getattr(on(bcos()), model)("treatment", likelihood="ranks", **options)
    tests = (_test(bcos(), scores=SCORES[model], method=one, **options)[1] for one in ("asymptotic", "score"))
    ours = (*fit.coefficients.select("estimate", "std_error").row(0), *tests)
    names = ("estimate", "standard error", "permutation chi-square", "score chi-square")
    tolerances = (0.01, 0.005, 0.02 * theirs[2], 0.02 * theirs[3])
    for name, *figures in zip(names, theirs, ours, tolerances, strict=True):
        their, our, tolerance = figures
        yield Check(
            f"{model} by ranks, bcos, closed={closed!r}: {name}", _SEPARATE, their, our, tolerance, _RANDOM
        )
