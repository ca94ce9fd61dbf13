"""The options that say how a test finds its p-value, checked against each other."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from icpolars.core.errors import InputError

Method = Literal[
    "asymptotic",
    "exact",
    "monte_carlo",
    "score",
    "imputation",
    "imputation_permutation",
    "imputation_monte_carlo",
    "hypergeometric",
    "zhao_sun",
]
Alternative = Literal["two_sided", "less", "greater"]
TwoSided = Literal["central", "abs"]

_DEFAULT_RESAMPLES = {
    "monte_carlo": 9_999,
    "imputation": 1_000,
    "imputation_permutation": 1_000,
    "imputation_monte_carlo": 9_999,
    "zhao_sun": 1_000,
}
WITH_COVARIANCE = (
    "asymptotic",
    "score",
    "imputation",
    "imputation_permutation",
    "hypergeometric",
    "zhao_sun",
)
PERMUTING = ("asymptotic", "exact", "monte_carlo")


@dataclass(frozen=True)
class Plan:
    """How to find a p-value.

    Attributes:
        rule: What counts as extreme: "less", "greater", or the two-sided "central" or "abs".
        resamples: 0 for a method that draws nothing.
    """

    method: Method
    rule: str
    resamples: int
    seed: int

    @property
    def one_sided(self) -> bool:
        return self.rule in ("less", "greater")


def make_plan(
    method: Method,
    alternative: Alternative,
    two_sided: TwoSided,
    resamples: int | None,
    seed: int,
    sampled: bool = False,
) -> Plan:
    """`sampled` says that the scores take the seed, whatever the method."""
    if alternative != "two_sided" and two_sided != "central":
        raise InputError(f"`two_sided` has no meaning with alternative={alternative!r}. Leave one out.")
    if method not in _DEFAULT_RESAMPLES and (resamples is not None or (seed and not sampled)):
        raise InputError(
            f"method={method!r} draws no random numbers, so `{'seed' if resamples is None else 'resamples'}` "
            "has no meaning. Leave it out, or use method='monte_carlo'."
        )
    if method in WITH_COVARIANCE and resamples == 1:
        raise InputError("The variance between imputations needs `resamples` of 2 or more.")
    rule = two_sided if alternative == "two_sided" else alternative
    return Plan(method, rule, int(resamples or _DEFAULT_RESAMPLES.get(method, 0)), int(seed))
