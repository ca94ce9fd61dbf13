"""Rank tests, against the papers, interval and coin."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from icpolars import datasets, on
from icpolars.doors.validation.checks import (
    FAY_SHAW,
    ICLIFETEST,
    REFERENCE,
    TUTORIAL,
    Check,
    Data,
    bcos,
    hiv_days,
    printed,
)
from icpolars.kernels.types import Floats

_INTERVAL = "interval 1.1-1.0"
_ONE_DRAW = (
    "The source's figure is one draw of about 1,000 imputations, whose variance has a standard deviation "
    "of about 0.15 in 11.5. Ours uses 20,000."
)
_BOTH_RANDOM = "Both sides use 20,000 imputations, which are good to about 1%."
_OWN_WEIGHTS = (
    "We follow SAS and take the Wilcoxon weights from the NPMLE. Taking them from each imputation's own "
    "Kaplan-Meier curve lowers the statistic by 1.5%, and gives the 4.674 of R's interval."
)


def _test(frame: pl.DataFrame, by: str, **options: Any) -> dict[str, Any]:
    return on(frame).logrank(by=by, **options).row(0, named=True)


def checks(data: Data) -> Iterator[Check]:
    yield from _printed_tests()
    yield from _resampled_tests()
    yield from _chicks()
    yield from _peers(data.external("mcrc"))


def _printed_tests() -> Iterator[Check]:
    subset = bcos()[[*range(5), *range(49, 65)]]
    cases: list[tuple[str, str, pl.DataFrame, str, dict[str, Any], dict[str, str]]] = [
        (
            "bcos",
            FAY_SHAW,
            bcos(),
            "treatment",
            {},
            {"z": "-2.6684", "p_value": "0.007622", "score": "-9.141846"},
        ),
        (
            "bcos",
            FAY_SHAW,
            bcos(),
            "treatment",
            {"scores": "finkelstein"},
            {"z": "-2.6839", "p_value": "0.007277", "score": "-9.944182"},
        ),
        (
            "bcos",
            FAY_SHAW,
            bcos(),
            "treatment",
            {"scores": "wilcoxon"},
            {"z": "-2.1672", "p_value": "0.03022", "score": "-5.656724"},
        ),
        (
            "bcos",
            FAY_SHAW,
            bcos(),
            "treatment",
            {"scores": "finkelstein", "method": "score"},
            {"statistic": "7.8749", "p_value": "0.005012"},
        ),
        (
            "bcos",
            TUTORIAL,
            bcos(),
            "treatment",
            {"method": "score"},
            {"statistic": "7.6177", "p_value": "0.00578"},
        ),
        (
            "21 of bcos",
            FAY_SHAW,
            subset,
            "treatment",
            {"method": "exact"},
            {"z": "-1.0722", "p_value": "0.2861", "score": "-1.514936"},
        ),
        (
            "21 of bcos",
            FAY_SHAW,
            subset,
            "treatment",
            {"method": "exact", "two_sided": "abs"},
            {"p_value": "0.2899"},
        ),
        (
            "hiv_dk by us",
            TUTORIAL,
            hiv_days(),
            "us",
            {},
            {"z": "-2.7393", "p_value": "0.006156", "score": "-10.26357"},
        ),
        (
            "hiv_dk by partners",
            TUTORIAL,
            hiv_days(),
            "partners",
            {"scores": "wilcoxon", "trend": True},
            {"z": "3.0424", "p_value": "0.002347"},
        ),
    ]
    for name, source, frame, by, options, figures in cases:
        test = _test(frame, by, **options)
        test["score"] = test["groups"][0]["score"]
        label = ", ".join([name, *(key if value is True else value for key, value in options.items())])
        for column, figure in figures.items():
            yield printed(f"{label}: {column}", source, figure, test[column])


def _imputed_wilcoxon(frame: pl.DataFrame) -> float:
    """The imputation test's chi-square by the slow and obvious way, which shares no code with ours."""
    left, right = frame["left"].to_numpy(), frame["right"].fill_null(np.inf).to_numpy()
    first, times = (frame["treatment"] == frame["treatment"][0]).to_numpy(), np.unique(right)
    holds, mass = (left[:, None] < times) & (times <= right[:, None]), np.full(len(times), 1 / len(times))
    for _ in range(2_000):
        shares = holds * mass / (holds @ mass)[:, None]
        mass = shares.mean(axis=0)
    weight = np.cumsum(mass[::-1])[::-1]

    def statistics(events: Floats) -> tuple[Floats, Floats]:
        own, every = events[..., first, :].sum(axis=-2), events.sum(axis=-2)
        own_risk, risk = (np.cumsum(count[..., ::-1], axis=-1)[..., ::-1] for count in (own, every))
        part = own_risk / np.maximum(risk, 1e-12)
        variance = every * part * (1 - part) * (risk - every) / np.maximum(risk - 1, 1)
        return (own - every * part) @ weight, variance @ weight**2

    rng = np.random.default_rng(0)
    drawn = [statistics(rng.multinomial(1, shares, (1_000, len(left))).astype(np.float64)) for _ in range(10)]
    scores, variances = np.concatenate(drawn, axis=1)
    return float(statistics(shares)[0] ** 2 / (variances.mean() - scores.var(ddof=1)))


def _resampled_tests() -> Iterator[Check]:
    sun, wilcoxon, permuted = (
        _test(bcos(), "treatment", resamples=20_000, scores=scores, method=method)
        for scores, method in [
            ("sun", "imputation"),
            ("wilcoxon", "imputation"),
            ("sun", "imputation_permutation"),
        ]
    )
    what = "bcos, imputation"
    yield Check(f"{what}: variance", ICLIFETEST, 11.3939, sun["covariance"][0][0], 0.45, _ONE_DRAW)
    for source, statistic in [(ICLIFETEST, 7.3349), (FAY_SHAW, 7.1047), (TUTORIAL, 7.1912)]:
        yield Check(f"{what}: statistic", source, statistic, sun["statistic"], 0.3, _ONE_DRAW)
    yield Check(f"{what}, wilcoxon: statistic", ICLIFETEST, 4.7454, wilcoxon["statistic"], 0.2, _ONE_DRAW)
    theirs, why = REFERENCE["imputation"], _BOTH_RANDOM
    yield Check(f"{what}: statistic", _INTERVAL, theirs["hly_sun"], sun["statistic"], 0.1, why)
    yield Check(
        f"{what}, wilcoxon: statistic",
        "plain NumPy",
        _imputed_wilcoxon(bcos()),
        wilcoxon["statistic"],
        0.04,
        _OWN_WEIGHTS,
    )
    yield Check(
        f"{what}_permutation: p_value", _INTERVAL, theirs["pclt_sun_p_value"], permuted["p_value"], 4e-4, why
    )

    exact = _test(bcos(), "treatment", scores="wilcoxon", method="exact")["p_value"]
    why = "The source draws permutations; the tolerance is half its 99% interval. Ours is exact to 1e-4."
    yield Check("bcos, wilcoxon, exact: p_value (999,999 draws)", TUTORIAL, 0.02967, exact, 0.00063, why)
    yield Check("bcos, wilcoxon, exact: p_value (999 draws)", TUTORIAL, 0.026, exact, 0.019, why)
    exact = _test(bcos(), "treatment", method="exact")["p_value"]
    yield Check(
        "bcos, exact: p_value (999 draws)",
        FAY_SHAW,
        0.002,
        exact,
        0.0086,
        "The source's 99% interval ends at 0.0106.",
    )


def _chicks() -> Iterator[Check]:
    chicks = datasets.load("chick_weight")
    two = chicks.filter(pl.col("diet") > 2)
    cases: list[tuple[str, pl.DataFrame, dict[str, Any], dict[str, str]]] = [
        ("diets 3 and 4", two, {}, {"z": "1.1412", "p_value": "0.2538"}),
        ("five of each, exact", two.group_by("diet").head(5), {"method": "exact"}, {"p_value": "0.1825"}),
        ("four diets", chicks, {}, {"statistic": "11.179", "p_value": "0.0108"}),
        ("trend", chicks, {"trend": True}, {"z": "2.7879", "p_value": "0.005305"}),
    ]
    for name, frame, options, figures in cases:
        test = on(frame).permutation_test(value="weight", by="diet", **options)
        for column, figure in figures.items():
            yield printed(f"chick_weight, {name}: {column}", FAY_SHAW, figure, test[column].item())


def _peers(mcrc: pl.DataFrame | None) -> Iterator[Check]:
    designs: dict[str, tuple[pl.DataFrame | None, str, dict[str, Any]]] = {
        "bcos": (bcos(), "treatment", {}),
        "bcos_four": (bcos(), "four", {}),
        "hiv_dk_us": (hiv_days(), "us", {}),
        "hiv_dk_trend_partners": (hiv_days(), "partners", {"trend": True}),
        "mcrc_treatment": (mcrc, "treatment", {}),
    }
    for case, (frame, by, options) in designs.items():
        if frame is None:
            continue
        for scores, expected in REFERENCE["logrank"][case].items():
            test = _test(frame, by, scores=scores, **options)
            if "score_test_p_value" in expected:
                test["score_test_p_value"] = _test(frame, by, scores=scores, method="score", **options)[
                    "p_value"
                ]
            for column in ("z", "statistic", "p_value", "score_test_p_value"):
                if column in expected:
                    yield Check(
                        f"{case}, {scores}: {column}", _INTERVAL, expected[column], test[column], 1e-6
                    )
            ours = {f"score of {group['level']}": group["score"] for group in test["groups"]}
            if options:
                theirs = {"score": expected["score"][0]}
                ours = {"score": ours["score of trend"]}
            else:
                theirs = {f"score of {level}": score for level, score in expected["score"].items()}
            for what, score in theirs.items():
                yield Check(
                    f"{case}, {scores}: {what}", _INTERVAL, score, ours[what], 1e-6 * max(1, abs(score))
                )

    rules = {
        "p.twosided": {},
        "p.twosidedAbs": {"two_sided": "abs"},
        "p.lte": {"alternative": "less"},
        "p.gte": {"alternative": "greater"},
    }
    subsets = {
        "rows_1to5_50to65": [*range(5), *range(49, 65)],
        "rows_1to12_47to58": [*range(12), *range(46, 58)],
    }
    for case, rows in subsets.items():
        exact = {
            name: _test(bcos()[rows], "treatment", method="exact", **rule)["p_value"]
            for name, rule in rules.items()
        }
        exact["p.equal"] = exact["p.lte"] + exact["p.gte"] - 1
        for name, p_value in exact.items():
            yield Check(
                f"bcos {case}, exact: {name}", _INTERVAL, REFERENCE["exact"][case][name], p_value, 1e-9
            )

    for case, frame, strata in [
        ("bcos_treatment_in_block", bcos(), "block"),
        ("mcrc_treatment_in_kras", mcrc, "kras"),
    ]:
        if frame is not None:
            test = _test(frame, "treatment", strata=strata)
            for column, figure in REFERENCE["stratified"][case].items():
                yield Check(f"{case}: {column}", "interval with coin 1.4-2", figure, test[column], 1e-6)
