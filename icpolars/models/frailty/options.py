"""The arguments and the columns that `frailty` adds to a model."""

from __future__ import annotations

from typing import Literal, NamedTuple

import polars as pl

from icpolars.core.analysis import Schema
from icpolars.core.arguments import Columns
from icpolars.core.columns import as_list
from icpolars.core.errors import InputError
from icpolars.models.fitting.tables import LIMITS

Frailty = Literal["gamma", "normal"]
Selected = Literal["clusters", "subjects"]
Given = Literal["population", "one", "cluster"]

_SUMMARY = ("variance", "std_error", "conf_low", "conf_high", "statistic", "p_value")
FRAILTY_TABLES: dict[str, Schema] = {
    "summary": {"clusters": pl.Int64, **{f"frailty_{name}": pl.Float64 for name in _SUMMARY}},
    "frailties": {
        "cluster": pl.String,
        **dict.fromkeys(("n", "events"), pl.Int64),
        **dict.fromkeys(("frailty", "std_error"), pl.Float64),
        **LIMITS,
    },
}
_REFUSED = {
    "weights": "`weights`: a cluster's likelihood is no sum over its subjects, so they cannot be weighted "
    "one by one. For weighted and clustered rows, give `cluster` without `frailty`.",
    "likelihood": "another `likelihood`: it is fitted by the full one, which also takes exact times.",
    "bootstrap": "se='bootstrap', `resamples` or `seed`: its errors come from its own likelihood. For errors "
    "that assume less, give `cluster` without `frailty`.",
    "scale": "another `scale`: a frailty multiplies the hazard, so the scale must be 'hazard'.",
}


class Sharing(NamedTuple):
    """A frailty as it was asked for: its distribution, its columns, and how late entrants were selected."""

    gamma: bool
    cluster: Columns
    selected: Selected | None


def check_frailty(
    frailty: Frailty | None,
    selected: Selected | None,
    cluster: Columns | None,
    entry: object,
    **refused: bool,
) -> Sharing | None:
    """`refused` says which of the options that cannot go with a frailty were given."""
    if selected is not None and (frailty is None or entry is None):
        raise InputError("`selected` applies only to a model with both `frailty` and `entry`.")
    if frailty is None:
        return None
    if cluster is None or not as_list(cluster):
        raise InputError("`frailty` needs `cluster`: the columns that say which subjects share one.")
    for name, given in refused.items():
        if given:
            raise InputError(f"`frailty` cannot go with {_REFUSED[name]}")
    return Sharing(frailty == "gamma", cluster, selected)
