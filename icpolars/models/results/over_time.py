"""What a proportional hazards model supplies so that its effects can be followed over time."""

from __future__ import annotations

from typing import Literal, Protocol, cast

import polars as pl

from icpolars.core.errors import InputError
from icpolars.core.unstated import Unstated
from icpolars.kernels.types import Floats

Transform = Literal["log", "linear"]
TESTS = {
    "term": pl.String,
    "statistic": pl.Float64,
    "df": pl.Int64,
    "p_value": pl.Float64,
    "method": pl.String,
    "correction": pl.Float64,
    "note": pl.String,
}
RATIOS_OVER_TIME = {
    "term": pl.String,
    **dict.fromkeys(("time", "ratio", "conf_low", "conf_high"), pl.Float64),
    "note": pl.String,
}


class _UnstatedText(str, Unstated):
    """A word that the caller did not give."""


LOG = cast(Transform, _UnstatedText("log"))


class OverTime(Protocol):
    """Fits the model again with products of its terms and time. Each table starts with `study`."""

    def tests(self, transform: Transform) -> pl.DataFrame:
        """The columns of `TESTS`."""

    def ratios(self, times: Floats, transform: Transform, confidence: float) -> pl.DataFrame:
        """The columns of `RATIOS_OVER_TIME`."""

    def stated(self, transform: Transform) -> Transform:
        """The transform that is meant: the fit's own, if it has one."""


def offered(over_time: OverTime | None, title: str) -> OverTime:
    if over_time is None:
        raise InputError(
            f"This fit ({title}) has no check of proportional hazards. That needs one event, a hazard ratio "
            "that the model takes to be constant in the whole population, and a likelihood in the times. So "
            "it is for `cox`, `piecewise`, a Weibull or exponential `aft`, and `spline` on the hazard scale, "
            "without `frailty`, `horizon` or likelihood='ranks'. Fit one of those to the same terms, or look "
            "at `fit.plot.check()`."
        )
    return over_time
