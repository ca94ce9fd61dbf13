"""`tipping_point`: how much worse the dropouts of one arm must fare to overturn a hazard ratio."""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import (
    Column,
    Columns,
    Fraction,
    IntervalOptions,
    Number,
    Numbers,
    Whole,
    whole_from,
)
from icpolars.core.columns import get_column
from icpolars.core.errors import InputError
from icpolars.core.invalid import InvalidRows
from icpolars.core.notes import notes_where
from icpolars.curves.confidence import critical_value
from icpolars.kernels.types import Bools, Floats
from icpolars.models.dropout.imputation import survival_under
from icpolars.models.dropout.pooling import Pooled, Pooling
from icpolars.models.dropout.trial import Trial, read_dropouts
from icpolars.models.fitting.tables import chi_square_tail, join_notes, with_nulls
from icpolars.models.subgroups.arms import Arms
from icpolars.models.subgroups.subgroups import no_ratio
from icpolars.ranks.pairwise import Level

DELTAS = (1.0, 1.5, 2.0, 3.0, 5.0, 10.0, 20.0, 100.0)
IMPUTATIONS = 100
Imputed = Annotated[int, whole_from(10, 100_000)]
NO_DROPOUTS = "No censored subject of this arm is a dropout with follow-up left, so delta changes nothing."

_MOST_DELTAS, _REFINEMENTS = 200, 2
_COLUMNS = {
    **dict.fromkeys(("delta", "ratio", "conf_low", "conf_high", "p_value"), pl.Float64),
    "note": pl.String,
    **dict.fromkeys(("mc_error", "arm_survival"), pl.Float64),
    **dict.fromkeys(("control", "arm"), pl.String),
    "dropouts": pl.Int64,
    "tipping_delta": pl.Float64,
}
_NO_ESTIMATE = "With this delta some imputations have no finite hazard ratio, so they cannot be pooled."
_WRONG_ARM = (
    "The control looks better, and these deltas only widen its lead. To test that finding, give the "
    "control as `arm`."
)


@analysis(_COLUMNS, positional=("left", "right", "by", "dropout"))
def tipping_point(
    frame: pl.DataFrame,
    *,
    by: Column,
    dropout: Column = "dropout",
    deltas: Numbers = DELTAS,
    arm: Level | None = None,
    control: Level | None = None,
    until: Column | Number | None = None,
    time: Number | None = None,
    strata: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    imputations: Imputed = IMPUTATIONS,
    confidence: Fraction = 0.95,
    seed: Whole = 0,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """The hazard ratio of two arms if the dropouts of one had delta times the hazard of those who stayed.

    The dropouts' events are imputed, in the manner of Jackson and others (2014), with the same random
    numbers for every delta. At a delta of 1 the row is that of `cox`. The data cannot say which delta is
    true: ask whether the one that overturns the result is plausible.

    Args:
        by: The column with the two arms.
        dropout: True for a subject who left early, and false for one who was followed to the cutoff.
            A subject whose event was seen is left as they are.
        deltas: What the hazard is multiplied by after a dropout's last visit. Below 1, they fare better.
        arm: The arm whose dropouts fare worse. By default the one that is not the control.
        control: The arm against which the other is compared. By default the first in order.
        until: When each dropout's follow-up would have ended: a column, or one time. By default at the
            last visit of anyone in the stratum, which gives delta the longest time to act.
        time: A time at which to give `arm_survival`: that arm's curve under each delta, from its own NPMLE.
        strata: Blocks with a baseline of their own, in the model and in the imputations.
        imputations: How many. Memory does not grow with them.

    Returns:
        A row for each `delta`, with the hazard `ratio` against the `control`, `conf_low`, `conf_high`,
        `p_value` and `note`. `mc_error` is the Monte Carlo error of the log ratio, and `dropouts` counts
        those imputed in `arm`. On every row, `tipping_delta` is where a limit reaches 1. It is null if the
        result is not significant to begin with, or stays so over all the `deltas`.

    Example:
        >>> bcos = ic.datasets.load("bcos").with_columns(dropout=pl.col("left") < 36)
        >>> table = bcos.ic.tipping_point(by="treatment", arm="Rad", deltas=[1, 2, 4], time=36)
        >>> table["ratio"].round(2)[0], table["arm_survival"].round(3).to_list()
        (2.22, [0.586, 0.559, 0.52])
    """
    asked = _checked(deltas)
    if time is not None and entry is not None:
        raise InputError("`time` averages over the arm's subjects, which `entry` makes a biased sample.")
    invalid, given = InvalidRows(), get_column(frame, by, "by")
    dropouts = read_dropouts(frame, dropout, until, options, invalid)
    arms = Arms.of(frame, options, by, control, strata, over, entry, invalid)
    arms.refuse_more_than_two("tipping_point", given.name)
    trial = Trial.of(arms, dropouts, given, arm)
    pooling = Pooling(trial, strata is not None, int(imputations), int(seed))

    fit, lacking = pooling.fit(trial.rows, "study", confidence), _lacking(trial, control is not None)
    sound = lacking.is_null().to_numpy()
    primary = {
        name: np.where(sound, fit.coefficients[name].to_numpy(), np.nan)[:, None]
        for name in ("estimate", "std_error", "z", "conf_low", "conf_high")
    }
    imputed = trial.total(pl.col("dropout") & (pl.col("until") > pl.col("left")))
    grid = np.append(1.0, asked[asked != 1])
    wanted = np.isfinite(primary["std_error"][:, 0]) & (imputed > 0) & (len(grid) > 1)
    pooled = pooling.pool(np.tile(grid, (len(sound), 1)), wanted)

    def moved(to: Pooled) -> dict[str, Floats]:
        """The primary analysis, changed as the imputations change from a delta of 1."""
        shift = np.where(wanted[:, None], to.estimate - pooled.estimate[:, :1], 0.0)
        spread = np.where(wanted[:, None], np.sqrt(to.variance / pooled.variance[:, :1]), 1.0)
        if to is pooled:
            shift[:, 0], spread[:, 0] = 0.0, 1.0
        estimate = primary["estimate"] + shift
        return {
            "ratio": np.exp(estimate),
            **{
                name: np.exp(estimate + spread * (primary[name] - primary["estimate"]))
                for name in ("conf_low", "conf_high")
            },
            "z": (primary["z"] + shift / primary["std_error"]) / spread,
        }

    def margin(z: Floats) -> Floats:
        return np.multiply(np.sign(primary["z"]), z) - critical_value(confidence)

    found = moved(pooled)
    z = found.pop("z")
    tipping = _crossing(
        grid, margin(z), lambda at, active: margin(moved(pooling.pool(at[:, None], active))["z"])[:, 0]
    )
    found |= {
        "p_value": chi_square_tail(z**2, 1),
        "mc_error": np.where(wanted[:, None], pooled.mc_error, 0.0) + 0 * z,
        "arm_survival": np.full(z.shape, np.nan) if time is None else survival_under(trial, grid, time),
    }
    wrong_arm = (arm is None) & wanted & (margin(z)[:, 0] > 0) & (z[:, 0] > 0) & (asked.min() >= 1)
    own = notes_where(len(sound), {NO_DROPOUTS: imputed == 0, _WRONG_ARM: wrong_arm})
    notes = lacking.fill_null(join_notes(fit.summary["note"], own))

    study = np.repeat(np.arange(len(sound), dtype=np.int32), len(asked))
    place = np.tile(np.argsort(grid)[np.isin(np.sort(grid), asked)], len(sound))
    unpooled = notes_where(len(study), {_NO_ESTIMATE: wanted[study] & np.isnan(z[study, place])})
    table = with_nulls(
        {
            "delta": grid[place],
            **{name: values[study, place] for name, values in found.items()},
            "note": join_notes(notes[study], unpooled),
            **trial.studies[study].select("control", "arm").to_dict(),
            "dropouts": imputed[study],
            "tipping_delta": tipping[study],
        }
    )
    return arms.studies.table(table[list(_COLUMNS)], study)


def _checked(deltas: Numbers) -> Floats:
    asked = np.unique(np.asarray(deltas, np.float64))
    if asked[0] <= 0:
        raise InputError(
            f"`deltas` multiply a hazard, so each must be above 0, not {asked[0]:g}. 1 is no change."
        )
    if len(asked) > _MOST_DELTAS:
        raise InputError(
            f"`deltas` takes {_MOST_DELTAS} values at most, not {len(asked):,}. A few will do, since "
            "`tipping_delta` is sought between them."
        )
    return asked


def _lacking(trial: Trial, has_control: bool) -> pl.Series:
    """For each study, why it has no comparison to test, or null."""
    events = (pl.lit(trial.total((pl.col("arm") == arm) & (pl.col("right") < np.inf))) for arm in (0, 1))
    reason = (
        pl.when(pl.col("arms") < 2)
        .then(pl.lit("There is only one arm."))
        .when(~pl.col("has_control") & has_control)
        .then(pl.lit("No arm is the `control`."))
        .when(pl.col("arm").is_null())
        .then(pl.lit("No arm has the name in `arm`."))
        .otherwise(no_ratio(pl.col("control"), pl.col("other"), *events))
    )
    return trial.studies.select(note=reason).to_series()


def _crossing(grid: Floats, margin: Floats, margin_at: Callable[[Floats, Bools], Floats]) -> Floats:
    """For each study, the delta nearest 1 at which `margin` falls to 0, or NaN. `grid` starts with 1.

    It is bracketed by the grid, and then found by false position in the logarithm of delta.
    """
    logs, study = np.log(grid), np.arange(len(margin))
    distance = np.where((margin <= 0) & (margin[:, :1] > 0), np.abs(logs), np.inf)
    lost, tips = distance.argmin(axis=1), np.asarray(distance.min(axis=1) < np.inf)
    inside = (logs * logs[lost, None] >= 0) & (np.abs(logs) < np.abs(logs[lost, None])) & (margin > 0)
    kept = np.where(inside, np.abs(logs), -1.0).argmax(axis=1)
    ends = np.column_stack([logs[kept], logs[lost]])
    heights = np.where(tips[:, None], np.column_stack([margin[study, kept], margin[study, lost]]), [1.0, 0.0])

    def root() -> Floats:
        return ends[:, 0] + (ends[:, 1] - ends[:, 0]) * heights[:, 0] / (heights[:, 0] - heights[:, 1])

    # A wide bracket is halved first, since the margin levels off at a large delta.
    while (wide := tips & (np.abs(ends[:, 1] - ends[:, 0]) > 1)).any():
        _narrow(ends, heights, ends.mean(axis=1), wide, margin_at)
    for _ in range(_REFINEMENTS * tips.any()):
        _narrow(ends, heights, root(), tips, margin_at)
    return np.where(tips, np.exp(root()), np.nan)


def _narrow(
    ends: Floats, heights: Floats, at: Floats, active: Bools, margin_at: Callable[[Floats, Bools], Floats]
) -> None:
    """Move one end of each active bracket to `at`. A delta with no estimate is not significant."""
    height = np.nan_to_num(margin_at(np.exp(at), active))[active]
    side = (height <= 0).astype(np.int64)
    ends[active, side], heights[active, side] = at[active], height
