"""What all charts share: colours, safe labels, thinning, panels, and a curve with its band.

A user's column name is never a Vega-Lite field, where dots and brackets have a meaning. The keys
become text in the fields `curve` and `panel`, and their names appear only in titles:

    table, layout = lay_out(result, curves=["arm"], panels=["study"])
    table = thin(table, "time", ["survival", "conf_low", "conf_high"])
    layers = curve_layers(layout, ("time", "Time"), ("survival", "Survival"), ("conf_low", "conf_high"))
    chart = finish(layers, table, layout, "Predicted survival")
"""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from icpolars.core.errors import InputError
from icpolars.core.groups import Groups

Chart = alt.LayerChart | alt.FacetChart | alt.VConcatChart
Field = tuple[str, str]  # One of our own column names, and its title.

# Okabe and Ito (2008), with grey for their faint yellow. Beyond these, curves also differ in their dashes.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
GREY = "#666666"
WIDTH, HEIGHT = 520, 320
LABEL_WIDTH = 800  # Long names often differ only at their ends, which a narrower limit would cut off.
MOST_POINTS = 3_000
MOST_CURVES = 200
MOST_TERM_PANELS, TERM_PANEL_HEIGHT = 48, 160  # For a chart with a panel for each term.
_DASHES = ([1, 0], [8, 3], [2, 2], [8, 3, 2, 3])
_PANEL_WIDTH, _PANEL_HEIGHT, _PANELS_ACROSS = 300, 220, 3
_LETTERS_ACROSS = 110  # Of a subtitle or a legend, over one panel.
_MOST_FRAME_ROWS = 5_000  # Altair refuses a longer data frame, but not a list.
_FINEST_CELL = 1e-3  # Of the chart's side: half a pixel.

# The end of a script, a comment, and any element with attributes or a longer name than <b>.
_MARKUP = re.compile(r"<(?=/script|!--|[a-z][^<>]*=|[a-z]\w+[\s/]*>)", re.I)


def inert(text: str) -> str:
    """Text that looks the same and that no browser takes for markup: an invisible joiner breaks its tags.

    Altair pastes a chart's JSON into a page as it is. Escaping on saving would not last, since a chart that
    is set beside another becomes a new object.
    """
    return _MARKUP.sub("<\N{WORD JOINER}", text)


def safe_title(text: str) -> str:
    """Text for a title. Vega-Lite pastes titles into expressions, where a backslash or a break is syntax."""
    text = re.sub(r"[\x00-\x1f\u2028\u2029]", " ", text).replace("\\", "\N{SET MINUS}")
    return "image " if text == "image" else inert(text)  # A tooltip would load the label as a picture.


def ratio_text(ratio: float, low: float | None, high: float | None) -> str:
    """A ratio and its limits, as in 0.65 (0.48 to 0.88)."""

    def figure(value: float) -> str:
        return (
            f"{value:.2f}"
            if 0.1 <= abs(value) < 100
            else f"{value:.2g}"
            if abs(value) < 0.1
            else f"{value:.3g}"
        )

    if low is None or high is None:
        return f"{figure(ratio)} (no limits)"
    return f"{figure(ratio)} ({figure(low)} to {figure(high)})"


def in_order(names: pl.Series) -> pl.Enum:
    """A type under which `lay_out` keeps these names in the order in which they first come."""
    return pl.Enum(names.unique(maintain_order=True))


def labels_of(keys: pl.DataFrame) -> list[str]:
    """A label for each row of some distinct keys. No two are equal, even for null and "null"."""
    seen: dict[str, None] = {}
    for row in keys.iter_rows():
        label = inert(", ".join("null" if value is None else str(value) for value in row))
        # Vega keeps labels in JavaScript objects, which already have members of such names.
        if re.fullmatch(
            r"__\w+__|constructor|toString|toLocaleString|valueOf|hasOwnProperty|\w+(PrototypeOf|IsEnumerable)",
            label,
        ):
            label += " "
        while label in seen:
            label += " "
        seen[label] = None
    return list(seen)


@dataclass(frozen=True)
class Layout:
    """The labels of a chart's curves and panels, in order, and the titles for each kind."""

    curves: list[str]
    curve_title: str
    panels: list[str]
    panel_title: str
    plain: bool = False

    @property
    def size(self) -> dict[str, int]:
        """The `width` and `height` of one panel."""
        if len(self.panels) > 1:
            return {"width": _PANEL_WIDTH, "height": _PANEL_HEIGHT}
        return {"width": WIDTH, "height": HEIGHT}

    def colour(self) -> Any:
        """The colour channel. It has a legend unless the curves have no keys or each has its own panel."""
        colours = [PALETTE[place % len(PALETTE)] for place in range(len(self.curves))]
        shown = self.curve_title not in ("", self.panel_title)
        legend = alt.Legend(symbolOpacity=1, symbolType="stroke", symbolStrokeWidth=3, labelLimit=LABEL_WIDTH)
        if self.plain:
            fits = sum(len(name) + 6 for name in self.curves) < 0.85 * _LETTERS_ACROSS
            legend.orient, legend.direction = "top", "horizontal" if fits else "vertical"
            legend.title, legend.labelFontSize, legend.symbolSize = None, 12, 300
        return alt.Color(
            "curve:N",
            scale=alt.Scale(domain=self.curves, range=colours),
            legend=legend if shown else None,
            title=self.curve_title or "Curve",
        )

    def axis(self, **options: Any) -> alt.Axis:
        """An axis. A plain one has no grid, and type that is large enough for print."""
        if self.plain:
            ink = {"domainColor": "black", "tickColor": "black"}
            options |= {
                "grid": False,
                "labelFontSize": 12,
                "titleFontSize": 13,
                "titleFontWeight": "normal",
                **ink,
            }
        return alt.Axis(**options)

    def dashes(self) -> dict[str, Any]:
        """A `strokeDash` channel for lines, if there are more curves than colours."""
        if len(self.curves) <= len(PALETTE):
            return {}
        dashes = [_DASHES[place // len(PALETTE) % len(_DASHES)] for place in range(len(self.curves))]
        scale = alt.Scale(domain=self.curves, range=dashes)
        return {"strokeDash": alt.StrokeDash("curve:N", scale=scale, title=self.curve_title)}

    def tooltip(self, *fields: Field) -> list[alt.Tooltip]:
        """The curve's label, then some numbers."""
        label = [alt.Tooltip("curve:N", title=self.curve_title)] if self.curve_title else []
        return label + [
            alt.Tooltip(f"{name}:Q", title=safe_title(title), format=".4~r") for name, title in fields
        ]


def lay_out(
    table: pl.DataFrame, curves: Sequence[str] = (), panels: Sequence[str] = ()
) -> tuple[pl.DataFrame, Layout]:
    """Replace key columns by the text columns `curve` and `panel`. A key may be in both lists."""
    added, found = [], []
    for field, names in (("curve", curves), ("panel", panels)):
        groups = Groups.of(pl.DataFrame([table.get_column(name) for name in names]), table.height)
        labels = labels_of(groups.keys) if names else [""]
        added.append(pl.Series(field, labels, pl.String).gather(groups.of_row))
        found.append((labels, safe_title(", ".join(names))))
    drawn = pl.DataFrame(added).n_unique()
    if drawn > MOST_CURVES:
        raise InputError(
            f"A chart holds at most {MOST_CURVES} curves, and this one would have {drawn:,}. "
            "Filter the frame to the groups that you want to see."
        )
    rest = [column for column in table if column.name not in (*curves, *panels)]
    return pl.DataFrame(added + rest), Layout(*found[0], *found[1])


def thin(table: pl.DataFrame, x: str, ys: Sequence[str], most: int = MOST_POINTS) -> pl.DataFrame:
    """At most about `most` rows that draw the same. The rows of each `curve` and `panel` are together.

    Each curve is cut into pieces of equal length on the page, and the ends of each piece are kept. So
    every jump and gap survives, and no line moves by more than the length of a piece.
    """
    if table.height <= most:
        return table
    labels = pl.struct("curve", "panel")
    breaks = table.select((labels != labels.shift()).fill_null(True)).to_series().to_numpy(writable=True)
    stride = np.zeros(table.height)
    for name in (x, *ys):
        values = table[name].cast(pl.Float64).to_numpy()
        known = np.isfinite(values)
        breaks[1:] |= known[1:] != known[:-1]
        if known.any() and (span := np.ptp(values[known] / 2)) > 0:
            stride[1:] = np.maximum(stride[1:], np.abs(np.diff(np.where(known, values / 2, 0.0))) / span)
    length, cell = np.cumsum(np.where(breaks, 0.0, stride)), _FINEST_CELL
    while True:
        kept = breaks | (np.diff(np.floor(length / cell), prepend=-1) > 0)
        kept |= np.append(kept[1:], True)
        if kept.sum() <= most or cell > 0.1:
            return table.filter(pl.Series(kept))
        cell *= 1.25


def chart_data(table: pl.DataFrame) -> Any:
    """A table as a chart's data, with seven digits across each column's range. JSON has no inf or NaN."""
    columns = []
    for column in table:
        if column.dtype.is_float():
            column = column.cast(pl.Float64)
            column = column.set(~column.is_finite().fill_null(False), None)
            values = column.drop_nulls().to_numpy() / 2
            if len(values) and (span := np.ptp(values)) > 0:
                digits = 7 + max(math.ceil(math.log10(np.abs(values).max() / span)), 0)
                column = pl.Series(
                    column.name, [v if v is None else float(f"{v:.{digits}g}") for v in column], pl.Float64
                )
        elif column.dtype in (pl.String, pl.Enum, pl.Categorical):
            marked = {text: inert(text) for text in column.drop_nulls().unique() if _MARKUP.search(text)}
            column = column.cast(pl.String).replace(marked) if marked else column
        columns.append(column)
    short = pl.DataFrame(columns)
    return short if short.height <= _MOST_FRAME_ROWS else {"values": short.to_dicts()}


def solid_and_dashed(solid: str, dashed: str) -> alt.StrokeDash:
    """Tells two values of the `source` column apart, as an estimate and the model that is held against it."""
    scale = alt.Scale(domain=[solid, dashed], range=[[1, 0], [6, 4]])
    return alt.StrokeDash("source:N", scale=scale, title=None, legend=alt.Legend(symbolStrokeColor=GREY))


def curve_layers(
    layout: Layout,
    x: Field,
    y: Field,
    band: tuple[str, str] | None = None,
    *,
    step: bool = True,
    x_scale: Any = alt.Undefined,
    y_scale: Any = alt.Undefined,
) -> list[alt.Chart]:
    """A line for each curve, with tooltips, over a band between two more columns. The layers have no data.

    With `step`, each row's value holds until the next row's `x`. A null breaks the line.
    """
    shape: Any = "step-after" if step else "linear"
    base = alt.Chart().encode(alt.X(f"{x[0]}:Q", title=safe_title(x[1]), scale=x_scale), layout.colour())

    def height(name: str) -> Any:
        return alt.Y(f"{name}:Q", title=safe_title(y[1]), scale=y_scale)

    limits = [] if band is None else list(zip(band, ("Lower limit", "Upper limit"), strict=True))
    line = base.mark_line(interpolate=shape, strokeWidth=2, clip=True).encode(height(y[0]), **layout.dashes())
    # A line shows only its first row's tooltip, so unseen points carry them.
    points = base.mark_circle(opacity=0, size=80, clip=True).encode(
        height(y[0]), tooltip=layout.tooltip(x, y, *limits)
    )
    if band is None:
        return [line, points]
    area = base.mark_area(interpolate=shape, opacity=0.15, clip=True).encode(height(band[0]), alt.Y2(band[1]))
    return [area, line, points]


def finish(
    layers: Sequence[Any], table: pl.DataFrame, layout: Layout, title: str, subtitle: str = "", **size: int
) -> alt.LayerChart | alt.FacetChart:
    """Give the layers their data and title, in a panel for each `panel` if the layout has any.

    An empty `title` leaves out the subtitle too.
    """
    lines = textwrap.wrap(safe_title(subtitle), _LETTERS_ACROSS, break_on_hyphens=False)
    below: Any = lines if len(lines) > 1 else "".join(lines) or alt.Undefined
    heading = alt.Title(safe_title(title), subtitle=below, anchor="start")
    chart: Any = alt.layer(*layers, data=chart_data(table)).properties(**{**layout.size, **size})
    if layout.plain:
        chart.view = alt.ViewBackground(stroke=None)
    if layout.panel_title:
        # Sorting by a list of labels would paste them into an expression.
        place = table["panel"].replace_strict(layout.panels, range(len(layout.panels)), return_dtype=pl.Int32)
        chart.data = chart_data(table.with_columns(panel_order=place))
        order = alt.EncodingSortField("panel_order", op="min")
        chart = chart.facet(
            alt.Facet("panel:N", title=layout.panel_title, sort=order), columns=_PANELS_ACROSS
        )
    return chart.properties(title=heading) if title else chart
