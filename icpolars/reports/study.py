"""What a report is of: the checked trial, and the choices of the call."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import polars as pl

from icpolars.core.arguments import Column, Columns, IntervalOptions
from icpolars.core.columns import get_column, get_columns
from icpolars.core.errors import InputError
from icpolars.core.invalid import InvalidRows
from icpolars.models.dropout.trial import read_dropouts
from icpolars.models.subgroups.arms import Arms
from icpolars.models.subgroups.subgroups import in_arm
from icpolars.plots.wording import arm_prefix, one_line, width_of
from icpolars.ranks.pairwise import Level
from icpolars.reports.deaths import first_events, read_deaths

Unit = Literal["days", "weeks", "months", "years"]
DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}

_MOST_ARMS, _LONGEST_NAME = 30, 22
_REASON = r"^(event|death|censored)\b"  # How each reason of `from_visits` starts.
_MOST_LANDMARKS, _MOST_TICKS = 3, 8
_CALENDAR_STEPS = {
    "days": (1, 2, 7, 14, 30, 60, 90, 180, 365, 730),
    "weeks": (1, 2, 4, 8, 12, 26, 52, 104),
    "months": (1, 2, 3, 6, 12, 24, 60),
}


@dataclass(frozen=True)
class Study:
    """Times in `rows` are on the data's own clock. They are divided by `scale` to be shown.

    Attributes:
        rows: `arm` (0 for the control), `stratum`, `left`, `right` and `freq`; and perhaps `reason`,
            `dropout` and `until`.
        reading: The arguments with which an analysis reads `rows`.
        by: The name of the column of arms, or None for one group.
        levels: Each arm's value, as text.
        prefix: What goes before a level to make its label.
        strata: The names of the strata's columns.
        variables: The subgroups' columns, for the same rows.
        histories: With `exit` and `dead`, `rows` with those and with the intervals of progression alone.
        unit: The name of the unit shown, if it is known.
        dropped: How many invalid rows were left out.
    """

    rows: pl.DataFrame
    reading: dict[str, Any]
    by: str | None
    levels: list[str]
    prefix: str
    strata: list[str]
    variables: pl.DataFrame
    histories: pl.DataFrame | None
    unit: str | None
    scale: float
    confidence: float
    seed: int
    dropped: int

    @classmethod
    def of(
        cls,
        frame: pl.DataFrame,
        options: IntervalOptions,
        by: Column | None,
        control: Level | None,
        strata: Columns | None,
        subgroups: Columns | None,
        deaths: tuple[Column | None, Column | None],
        leaving: tuple[Column | None, Column | float | None],
        unit: Unit | None,
        time_label: str | None,
        confidence: float,
        seed: int,
    ) -> Study:
        if by is None and control is not None:
            raise InputError("`control` is one of the arms, so it needs `by`.")
        invalid, label = InvalidRows(), pl.lit("All subjects") if by is None else by
        column, variables = get_column(frame.clear(), label, "by"), get_columns(frame, subgroups=subgroups)
        exits = read_deaths(frame, *deaths, options, invalid)
        dropout, until = leaving
        dropouts = None if dropout is None else read_dropouts(frame, dropout, until, options, invalid)
        arms = Arms.of(frame, options, label, control, strata, invalid=invalid)
        if arms.names.height > _MOST_ARMS:
            raise InputError(
                f"A report has room for {_MOST_ARMS} arms, and {column.name!r} has {arms.names.height:,} "
                "values."
            )
        rows, histories = arms.table.drop("study"), None
        if exits is not None:
            histories = rows.hstack(arms.rows.take(exits))
            rows = first_events(histories)
        if dropouts is not None:  # One whose death is known has had the event.
            rows = rows.hstack(arms.rows.take(dropouts))
            rows = rows.with_columns(pl.col("dropout") & (pl.col("right") == np.inf))
        if _has_reasons(frame):
            rows = rows.with_columns(arms.rows.take(frame["reason"]).cast(pl.String))
        in_days = (
            options["origin"] is not None or get_column(frame, options["left"], "left").dtype == pl.Duration
        )
        if in_days and time_label not in (None, "days"):
            raise InputError("Dates and durations are counted in days. For another unit, give `unit`.")
        return cls(
            rows,
            arms.options,
            None if by is None else column.name,
            arms.names["name"].to_list(),
            arm_prefix(column),
            [*map(one_line, get_columns(frame.clear(), strata=strata).columns)],
            arms.rows.take(variables),
            histories,
            unit or (one_line(time_label) if time_label else "days" if in_days else None),
            DAYS_IN[unit or "days"],
            confidence,
            seed,
            0 if arms.rows.valid is None else int((~arms.rows.valid).sum()),
        )

    @cached_property
    def names(self) -> list[str]:
        """Each arm's label."""
        return [one_line(self.prefix + level).strip() or "(blank)" for level in self.levels]

    def quoted(self, arm: int) -> str:
        """An arm's label, inside a sentence."""
        return f"\N{LEFT DOUBLE QUOTATION MARK}{self.names[arm]}\N{RIGHT DOUBLE QUOTATION MARK}"

    @property
    def curve_note(self) -> pl.Expr:
        """The `note` of a table with a curve for each `arm`."""
        name = pl.lit(pl.Series(self.names)).gather(pl.col("arm"))
        return in_arm(name, pl.col("note")).alias("note") if self.names[1:] else pl.col("note")

    @property
    def has_long_names(self) -> bool:
        return max(map(width_of, self.names)) > _LONGEST_NAME

    @property
    def control(self) -> str:
        """The control, in a table's headings."""
        return "the control" if self.has_long_names else self.names[0]

    @property
    def blocks(self) -> str | None:
        """The `strata` argument for `rows`."""
        return "stratum" if self.strata else None

    @property
    def axis_title(self) -> str:
        return "Time" if self.unit is None else f"Time ({self.unit})"

    def in_unit(self, words: str) -> str:
        return words if self.unit is None else f"{words}, {self.unit}"

    def with_unit(self, time: str) -> str:
        """As in "6 months"."""
        if self.unit is None:
            return time
        return f"{time} {self.unit.removesuffix('s') if time == '1' and self.unit in DAYS_IN else self.unit}"

    def landmarks(self) -> list[float]:
        """A few round times within every arm's follow-up."""
        return self._round_times(min(last_times(self.rows, self.scale)), _MOST_LANDMARKS)[1:]

    def ticks(self) -> list[float]:
        return self._round_times(max(last_times(self.rows, self.scale)), _MOST_TICKS)

    def _round_times(self, end: float, most: int) -> list[float]:
        """0, and up to `most` multiples of a round step as far as `end`."""
        if not end > 0:
            return [0.0]
        least = end / (most + 1)
        power, calendar = 10.0 ** math.floor(math.log10(least)), _CALENDAR_STEPS.get(self.unit or "", ())
        decimal = [factor * power for factor in (1, 2, 5, 10, 20)]
        steps = calendar if calendar and calendar[0] / 2 <= least < calendar[-1] else decimal
        step = next(step for step in steps if step > least)
        return [float(f"{step * place:.15g}") for place in range(math.floor(end / step) + 1)]


def _has_reasons(frame: pl.DataFrame) -> bool:
    """Whether there is a `reason` column from `from_visits`, and not one of the user's own."""
    if frame.schema.get("reason") not in (pl.String, pl.Categorical, pl.Enum):
        return False
    return frame["reason"].cast(pl.String).str.contains(_REASON).fill_null(False).all()


def last_times(rows: pl.DataFrame, scale: float) -> list[float]:
    """The last time, as shown, of which each arm's rows speak."""
    last = pl.when(pl.col("right") < np.inf).then("right").otherwise("left").max()
    return (rows.group_by("arm").agg(last=last).sort("arm")["last"].to_numpy() / scale).tolist()


def paired(rows: pl.DataFrame, arms: int) -> pl.DataFrame:
    """For each `comparison`, an arm's rows, whose `arm` becomes 1, with the control's."""
    return pl.concat(
        rows.filter(pl.col("arm").is_in([0, arm])).with_columns(comparison=arm, arm=pl.col("arm").sign())
        for arm in range(1, arms)
    )
