"""The forest plot of `subgroups`: a table of text, with the hazard ratios drawn in the middle of it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Unpack

import altair as alt
import polars as pl

from icpolars.core.analysis import Declared
from icpolars.core.arguments import Column, Columns, Fraction, IntervalOptions, Numbers
from icpolars.core.columns import get_column, get_columns
from icpolars.core.errors import InputError
from icpolars.core.groups import Groups
from icpolars.curves.estimate import Within
from icpolars.models.subgroups import subgroups as analysis
from icpolars.plots.style import GREY, MOST_CURVES, PALETTE, Chart, inert, labels_of, safe_title
from icpolars.plots.wording import (
    FONT,
    NOT_ESTIMABLE,
    arm_prefix,
    decimals_for,
    p_text,
    percent_text,
    ratio_cell,
    time_text,
    wrapped,
)
from icpolars.ranks.pairwise import Level

MISSING = "Missing"

# In pixels. Places across are counted from the left edge of the drawn ratios.
_WIDTH, _LINE, _GAP, _INDENT, _TICK_LABEL = 170, 14, 6, 12, 22
_LABEL, _ARMS, _ARM_WIDTH, _COUNT, _MEDIAN = -390, (-236, -120), 110, 30, 85
_RATIO, _P_VALUE, _END = _WIDTH + 68, _WIDTH + 162, _WIDTH + 196
_LABEL_LETTERS, _ARM_LETTERS = 24, 18
_WIDEST = 10.0  # The scale reaches no further from 1 than this, unless an estimate does.
_TICKS = (0.01, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 100)


@Declared
def subgroups(
    frame: pl.DataFrame,
    *,
    by: Column,
    variables: Columns,
    control: Level | None = None,
    strata: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    within: Within = "right",
    likelihood: analysis.Likelihood = "full",
    limits: Numbers | None = None,
    title: str = "Subgroups",
    confidence: Fraction = 0.95,
    **options: Unpack[IntervalOptions],
) -> Chart:
    """A forest plot of `df.ic.subgroups`, with its numbers beside the marks.

    Args:
        by: As in `df.ic.subgroups`.
        variables: Likewise.
        control: Likewise.
        strata: Likewise.
        over: Columns whose values get a plot each, one below another.
        within: As in `df.ic.subgroups`.
        likelihood: Likewise.
        limits: The two ends of the scale, such as `(0.25, 4)`. An arrow marks a limit beyond them.
        title: The chart's title.

    Returns:
        An Altair chart.

    Example:
        >>> trial = ic.simulate(150, strata={"early": 1, "late": 2})
        >>> trial.ic.plot.subgroups(by="arm", variables="stratum").title.text
        'Subgroups'
    """
    ends = None if limits is None else _checked_ends(limits)
    table = analysis.subgroups(
        frame,
        by=by,
        variables=variables,
        control=control,
        strata=strata,
        over=over,
        entry=entry,
        within=within,
        likelihood=likelihood,
        confidence=confidence,
        **options,
    )
    if table.height > MOST_CURVES:
        raise InputError(
            f"A forest plot holds at most {MOST_CURVES} rows, not {table.height:,}. Merge levels."
        )
    prefix = pl.lit(arm_prefix(get_column(frame.clear(), by, "by")))
    table = table.with_columns(arm_1=prefix + pl.col("arm_1"), arm_2=prefix + pl.col("arm_2"))
    keys, ends = table[:, : get_columns(frame.clear(), over=over).width], ends or scale_for(table)
    if not keys.width:
        return forest(table, confidence, ends).properties(title=alt.Title(safe_title(title), anchor="start"))
    studies = Groups.of(keys, table.height)
    plots = [
        forest(table.filter(studies.of_row == study), confidence, ends).properties(
            title=alt.Title(safe_title(f"{', '.join(keys.columns)}: {label}"), anchor="start")
        )
        for study, label in enumerate(labels_of(studies.keys))
    ]
    return alt.vconcat(*plots, title=alt.Title(safe_title(title), anchor="start"))


def _checked_ends(limits: Any) -> tuple[float, float]:
    ends = [float(end) for end in limits] if hasattr(limits, "__len__") else []
    if len(ends) != 2 or not 0 < ends[0] < 1 < ends[1]:
        raise InputError(f"`limits` must be two ratios on either side of 1, such as (0.25, 4), not {limits}.")
    return ends[0], ends[1]


def scale_for(table: pl.DataFrame) -> tuple[float, float]:
    """Round ends that take in 1, every estimate within reason, and the limits that are not far out."""
    ratios = table["ratio"].drop_nulls().clip(_TICKS[0], _TICKS[-1]).to_list()
    limits = pl.concat([table["conf_low"], table["conf_high"]]).drop_nulls().clip(1 / _WIDEST, _WIDEST)
    values = [0.5, 2, *ratios, *limits]
    return max(t for t in _TICKS if t <= min(values)), min(t for t in _TICKS if t >= max(values))


def forest(
    table: pl.DataFrame,
    confidence: float,
    ends: tuple[float, float],
    *,
    unit: str = "",
    has_overall: bool = True,
    cite: Callable[[str | None], str] = lambda note: "",
) -> alt.LayerChart:
    """One study's rows of `subgroups`. `cite` gives the text that points from a row to its note."""
    page = _Page(ends, decimals_for([*table["median_1"], *table["median_2"]]))
    page.add_heading(table["arm_1"][0], table["arm_2"][0], unit, confidence)
    variable = None
    for place, row in enumerate(table.iter_rows(named=True)):
        overall = has_overall and not place
        if not overall and row["variable"] != variable:
            variable = row["variable"]
            page.add_variable(variable, row["p_interaction"])
        page.add_level(row, overall, cite)
    return page.chart()


def _why_none(row: dict[str, Any]) -> str:
    if not (row["n_1"] and row["n_2"]):
        return "No subjects in one arm"
    if not (row["events_1"] and row["events_2"]):
        return "No events in one arm" if row["events_1"] or row["events_2"] else "No events"
    return "No finite estimate"


def _bar(thickness: float, colour: str) -> alt.Chart:
    """A level line. Vega-Lite draws no rule that is placed by pixels alone."""
    top, bottom = (alt.ExprRef(f"datum.down {sign} {thickness / 2}") for sign in "-+")
    bar = alt.Chart().mark_rect(
        x=alt.ExprRef("datum.across"), x2=alt.ExprRef("datum.until"), y=top, y2=bottom
    )
    return bar.encode(color=alt.value(colour))


class _Page:
    """The chart's rows of data, laid out from the top down. `down` is in pixels."""

    def __init__(self, ends: tuple[float, float], decimals: int) -> None:
        self._ends, self._decimals = ends, decimals
        self._parts: list[dict[str, Any]] = []
        self._down = self._top = 0.0

    def _write(
        self, lines: list[str], across: float, down: float, align: str = "center", **look: Any
    ) -> None:
        for place, line in enumerate(lines):
            where = {"across": across, "down": down + _LINE * (place + 0.5), "align": align}
            self._parts.append({"part": "text", "text": inert(line), **where, **look})

    def _rule(self, down: float, start: float = _LABEL, end: float = _END) -> None:
        self._parts.append({"part": "rule", "down": down, "across": start, "until": end})

    def add_heading(self, first: str, second: str | None, unit: str, confidence: float) -> None:
        names = [wrapped(name or "", _ARM_LETTERS) for name in (first, second)]
        self._rule(0)
        below = _GAP + _LINE * max(map(len, names))
        for start, lines in zip(_ARMS, names, strict=True):
            self._write(lines, start + _ARM_WIDTH / 2, below - _LINE * len(lines) - 2, bold=True)
            self._rule(below, start, start + _ARM_WIDTH)
            self._write(["Events /", "subjects"], start + _COUNT, below + 2)
            self._write(
                ["Median,", *wrapped(unit, 9)[:1]] if unit else ["", "Median"], start + _MEDIAN, below + 2
            )
        self._write(["", "Subgroup"], _LABEL, below + 2, "left", bold=True)
        self._write(["Hazard ratio", f"({percent_text(confidence)} CI)"], _RATIO, below + 2, bold=True)
        self._write(["Interaction", "p-value"], _P_VALUE, below + 2, bold=True)
        self._top = below + 2 * _LINE + _GAP
        self._rule(self._top)
        self._down = self._top + _GAP

    def add_variable(self, name: str, p_value: float | None) -> None:
        lines = wrapped(name, 2 * _LABEL_LETTERS)
        self._down += _GAP / 2
        self._write(lines, _LABEL, self._down, "left", bold=True)
        self._write([p_text(p_value)], _P_VALUE, self._down)
        self._down += _LINE * len(lines) + _GAP / 2

    def add_level(self, row: dict[str, Any], overall: bool, cite: Callable[[str | None], str]) -> None:
        label = row["variable"] if overall else MISSING if row["level"] is None else row["level"]
        lines, down = wrapped(label + cite(row["note"]), _LABEL_LETTERS), self._down
        self._write(lines, _LABEL + _INDENT * (not overall), down, "left", bold=overall)
        for arm, start in enumerate(_ARMS, 1):
            subjects = row[f"n_{arm}"]
            median = time_text(row[f"median_{arm}"], self._decimals) if subjects else NOT_ESTIMABLE
            self._write([f"{row[f'events_{arm}']:,} / {subjects:,}"], start + _COUNT, down)
            self._write([median], start + _MEDIAN, down)
        text = ratio_cell(row["ratio"], row["conf_low"], row["conf_high"])
        self._write([text], _RATIO, down, bold=overall)
        if row["ratio"] is None:
            self._parts.append({"part": "blank", "down": down + _LINE / 2, "across": 0, "until": _WIDTH})
            self._write([_why_none(row)], _WIDTH / 2, down, faint=True)
        else:
            self._draw(row, down + _LINE / 2, overall)
        self._down += _LINE * len(lines) + _GAP

    def _draw(self, row: dict[str, Any], down: float, overall: bool) -> None:
        least, most = self._ends
        low, high = (row["ratio"] if row[end] is None else row[end] for end in ("conf_low", "conf_high"))
        low_shown, high_shown = (min(max(end, least), most) for end in (low, high))
        self._parts.append({"part": "limits", "down": down, "ratio": low_shown, "until": high_shown})
        # A square's area grows with the events, on which the precision rests.
        size = min(16 + 6 * math.sqrt(row["events_1"] + row["events_2"]), 130)
        marks = [
            (
                least <= row["ratio"] <= most,
                row["ratio"],
                "diamond" if overall else "square",
                size + 60 * overall,
            ),
            (low < least, least, "triangle-left", 70),
            (high > most, most, "triangle-right", 70),
        ]
        self._parts += [
            {"part": "mark", "down": down, "ratio": at, "shape": shape, "size": area}
            for shown, at, shape, area in marks
            if shown
        ]

    def chart(self) -> alt.LayerChart:
        height = self._down
        self._rule(height)
        self._write(["\N{LEFTWARDS ARROW} Lower hazard"], _WIDTH / 2 - 8, height + 24, "right", faint=True)
        self._write(["Higher hazard \N{RIGHTWARDS ARROW}"], _WIDTH / 2 + 8, height + 24, "left", faint=True)
        self._parts.append({"part": "one", "down": self._top, "ratio": 1})
        least, most = self._ends
        room = (most / least) ** (_TICK_LABEL / _WIDTH)
        ticks = [least, 1, most]
        for tick in sorted(_TICKS, key=lambda tick: math.log10(tick) % 1 > 1e-9):
            if least < tick < most and all(max(tick / other, other / tick) > room for other in ticks):
                ticks.append(tick)
        axis = alt.Axis(
            values=sorted(ticks), format="~g", grid=False, labelFont=FONT, labelFontSize=11, labelFlush=False
        )
        x = alt.X(
            "ratio:Q", scale=alt.Scale(type="log", domain=[least, most], nice=False), axis=axis, title=None
        )
        down, across = alt.ExprRef("datum.down"), alt.ExprRef("datum.across")
        layers = {
            "one": alt.Chart().mark_rule(y=down, y2=height, color=GREY, strokeDash=[3, 3]).encode(x),
            "blank": _bar(_LINE, "white"),
            "rule": _bar(0.8, "black"),
            "limits": alt.Chart()
            .mark_rule(y=down, color=PALETTE[0], strokeWidth=1.5)
            .encode(x, x2="until:Q"),
            "mark": alt.Chart()
            .mark_point(
                y=down,
                shape=alt.ExprRef("datum.shape"),
                size=alt.ExprRef("datum.size"),
                color=PALETTE[0],
                filled=True,
                opacity=1,
            )
            .encode(x),
            "text": alt.Chart()
            .mark_text(
                x=across,
                y=down,
                align=alt.ExprRef("datum.align"),
                font=FONT,
                fontSize=12,
                fontWeight=alt.ExprRef("datum.bold ? 'bold' : 'normal'"),
                color=alt.ExprRef(f"datum.faint ? '{GREY}' : 'black'"),
            )
            .encode(text="text:N"),
        }
        chosen = [
            layer.transform_filter(alt.FieldEqualPredicate(field="part", equal=part))
            for part, layer in layers.items()
        ]
        chart: Any = alt.layer(*chosen, data={"values": self._parts})
        return chart.properties(width=_WIDTH, height=height, view=alt.ViewBackground(stroke=None))
