"""Cases that can be worked out by hand."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf, log, sqrt

from icpolars import on
from icpolars.doors.validation.checks import Check, Data, each, intervals, seven_rows

_EXACT = 1e-10


def checks(data: Data) -> Iterator[Check]:
    yield from each(
        ["mass at 2", "mass at 3"],
        "algebra",
        [1 / 6, 5 / 6],
        on(intervals([2] + [3] * 5 + [1] * 5, [2] + [3] * 10)).npmle()["mass"],
        _EXACT,
        "One exact 2, five exact 3 and five (1, 3]. The last five hold both times and so say nothing: the "
        "likelihood is p (1 - p)^5, which is largest at p = 1/6.",
    )
    yield from each(
        [f"mass on {interval}" for interval in ("(2, 3]", "(5, 6]", "(9, 10]", "(10, 12]")],
        "algebra; Fay and Shaw, Table 2",
        [2 / 7, 2 / 7, 3 / 14, 3 / 14],
        on(seven_rows()).npmle()["mass"],
        1e-12,
        "The seven rows (2, 3], (5, 6], (1, 7] twice, (9, 12], (8, 10] and (10, 13] have the likelihood "
        "a b (a + b)^2 c d (c + d). By symmetry a = b and c = d, which leaves a^4 c^3 with a + c = 1/2.",
    )
    yield from each(
        [f"Sun's score of row {row}" for row in range(1, 8)],
        "algebra; Fay and Shaw, section 6.3",
        [5 / 7, 11 / 35, 18 / 35, 18 / 35, -24 / 35, -13 / 70, -83 / 70],
        on(seven_rows()).scores()["score"],
        1e-12,
        "In the same rows the hazards are 2/7, 2/5, 1/2 and 1. An event scores 1 minus the hazards up to "
        "it, and a row scores the mean over its interval.",
    )
    yield Check(
        "exact one-sided p-value",
        "algebra; Fay and Shaw, section 6.3",
        8 / 35,
        on(seven_rows()).logrank(by="group", method="exact", alternative="less")["p_value"].item(),
        _EXACT,
        "Of the 35 ways to choose the second group, 8 score as high as the one seen, a tie included.",
    )
    censored = on(intervals([1, 2, 3, 4], [1, inf, 3, inf]))
    yield from each(
        ["survival at 3", "its standard error"],
        "algebra",
        [3 / 8, 3 / 8 * sqrt(1 / 12 + 1 / 2)],
        censored.survival(times=3).select("survival", "std_error").row(0),
        _EXACT,
        "Events at 1 and 3, censoring at 2 and 4. Kaplan-Meier is (3/4)(1/2), and Greenwood's sum is "
        "1/(4 * 3) + 1/(2 * 1).",
    )
    yield Check(
        "restricted mean to 4",
        "algebra",
        1 + 2 * 3 / 4 + 3 / 8,
        censored.rmst(tau=4)["rmst"].item(),
        _EXACT,
        "That curve is 1 for one unit of time, 3/4 for two and 3/8 for one.",
    )
    seen_once = intervals([0, 1, 0, 1], [1, inf, 1, inf], arm=[0, 0, 1, 1], count=[1, 3, 2, 2])
    why = (
        "All are seen once, at time 1, when 1 of 4 in one arm and 2 of 4 in the other have had the event. "
        "Each model is saturated, so it reproduces the survivals 3/4 and 1/2."
    )
    hazard_ratio = log(log(1 / 2) / log(3 / 4))
    for what, expected, fit in [
        ("Cox log hazard ratio", hazard_ratio, on(seen_once).cox("arm", freq="count")),
        ("log odds ratio", log(3), on(seen_once).odds("arm", freq="count")),
        (
            "exponential log time ratio",
            -hazard_ratio,
            on(seen_once).aft("arm", dist="exponential", freq="count"),
        ),
    ]:
        yield Check(what, "algebra", expected, fit.coefficients["estimate"][-1], 1e-7, why)
