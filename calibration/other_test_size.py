"""How often the tests of three arms, of a numeric column and of a model's term reject a true null at 5%."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import polars as pl

import icpolars as ic
from calibration.rank_test_size import DESIGNS, LEVEL, NULL, shrunk
from calibration.results import save

_ADJUSTMENTS: dict[str, dict[str, Any]] = {
    **{adjust: {} for adjust in ("holm", "bonferroni", "sidak", "fdr")},
    **{adjust: {"pooled": True} for adjust in ("tukey", "scheffe")},
    "dunnett": {"pooled": True, "control": "a"},
}
# Each test's name, and its p-value in every trial.
Results = Iterator[tuple[str, pl.Series]]
Simulate = Callable[[dict[str, Any]], pl.DataFrame]


def _three_arms(simulate: Simulate, design: dict[str, Any], blocks: dict[str, Any]) -> Results:
    """The third arm is as large as the second, and seen as often."""
    by_arm = {name: value for name in ("arms", "n", "visits") if isinstance(value := design[name], dict)}
    studies = simulate(design | {name: value | {"c": value["b"]} for name, value in by_arm.items()})
    yield "logrank, three arms", studies.ic.logrank(by="arm", **blocks)["p_value"]
    yield "logrank, trend", studies.ic.logrank(by="arm", trend=True, **blocks)["p_value"]
    for adjust, options in _ADJUSTMENTS.items():
        pairs = studies.ic.pairwise(by="arm", adjust=adjust, **options, **blocks)
        yield f"pairwise, {adjust}", pairs.group_by("study").agg(pl.min("p_adjusted"))["p_adjusted"]


def _numeric(simulate: Simulate, design: dict[str, Any], blocks: dict[str, Any]) -> Results:
    """The column is the true event time, which is skewed."""
    for name, trial, options in (
        ("asymptotic", design, {}),
        ("monte_carlo", design, {"method": "monte_carlo", "resamples": 199}),
        ("exact", shrunk(design), {"method": "exact"}),
    ):
        studies = simulate(trial | {"truth": True})
        tests = studies.ic.permutation_test(value="true_time", by="arm", **options, **blocks)
        yield f"permutation_test, {name}", tests["p_value"]


def _models(simulate: Simulate, design: dict[str, Any], blocks: dict[str, Any]) -> Results:
    studies = simulate(design)
    for model in ("aft", "cox", "odds", "piecewise"):
        fit = getattr(studies.ic, model)("arm", **blocks)
        yield f"{model}, Wald", fit.test_terms("wald")["p_value"]
        yield f"{model}, score", fit.test_terms("score")["p_value"]
        yield f"{model}, likelihood ratio", fit.summary["lr_p_value"]


def main(trials: int = 4_000) -> None:
    """A trial in which a test gives no p-value counts as one in which it does not reject."""
    for name, families in (("other_test_size", (_three_arms, _numeric)), ("model_test_size", (_models,))):
        rows = []
        for seed, (design, options) in enumerate(DESIGNS.items()):

            def simulate(trial: dict[str, Any], seed: int = seed) -> pl.DataFrame:
                return ic.simulate(**trial, studies=trials, seed=seed)

            blocks = {"over": "study", "strata": "stratum" if "strata" in options else None}
            with warnings.catch_warnings(action="ignore", category=ic.IcWarning):
                rows += [
                    (design, test, 100 * (p <= LEVEL).sum() / trials, trials)
                    for family in families
                    for test, p in family(simulate, NULL | options, blocks)
                ]
        save(name, pl.DataFrame(rows, ["design", "test", "size", "trials"], orient="row"))


if __name__ == "__main__":
    main()
