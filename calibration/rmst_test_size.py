"""How often `rmst_test` rejects at 5% when the arms do not differ, and how often its limits hold 0."""

from __future__ import annotations

import warnings
from itertools import product

import polars as pl

import icpolars as ic
from calibration.rank_test_size import DESIGNS, LEVEL, NULL
from calibration.results import save


def main(trials: int = 4_000) -> None:
    """A trial in which the test gives no p-value is left out."""
    rows = []
    for seed, (design, options) in enumerate(DESIGNS.items()):
        if "strata" in options:
            continue
        studies = ic.simulate(**(NULL | options), studies=trials, seed=seed)
        for within, method in product(("right", "linear"), ("permutation", "bootstrap")):
            with warnings.catch_warnings(action="ignore", category=ic.IcWarning):
                # With 39 resamples, both methods can give exactly 0.05.
                tests = studies.ic.rmst_test(
                    by="arm", tau=300, over="study", method=method, within=within, resamples=39
                ).drop_nulls("p_value")
            rejects = tests["p_value"] <= LEVEL
            holds = (tests["conf_low"] <= 0) & (tests["conf_high"] >= 0)
            shares = (100 * share.mean() for share in (rejects, rejects & tests["note"].is_null(), holds))
            rows.append((design, within, method, *shares, tests.height))
    columns = ["design", "within", "method", "size", "with no note", "coverage", "trials"]
    save("rmst_test_size", pl.DataFrame(rows, columns, orient="row"))


if __name__ == "__main__":
    main()
