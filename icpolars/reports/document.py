"""What a report says, apart from any format. Every string here is plain text, which a writer escapes."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import Any, Literal

import polars as pl

from icpolars.core.errors import import_extra
from icpolars.plots.wording import FONT, wrapped

# A page's text, in inches. It fits both US Letter and A4.
TEXT_WIDTH, TEXT_HEIGHT = 6.7, 9.0
_TALLEST_FIGURE = TEXT_HEIGHT - 1.4  # With room for its title and caption.
_LINES_ON_A_PAGE, _LETTERS_PER_INCH = 40, 14  # Of a table.
DOTS_PER_INCH, _PIXELS_PER_INCH = 300, 100  # Of a picture, and of the chart that it shows.
_CHART_STYLE = {
    "font": FONT,
    "axis": {"labelFontSize": 12, "titleFontSize": 12},
    "legend": {"labelFontSize": 12, "titleFontSize": 12},
}


def needed(module: str, purpose: str) -> ModuleType:
    return import_extra(module, "report", purpose)


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    text: str


@dataclass(frozen=True)
class Row:
    """A label and its cells. A "group" has no cells, and heads the "member" rows that follow."""

    label: str
    cells: tuple[str, ...] = ()
    kind: Literal["plain", "group", "member"] = "plain"


@dataclass(frozen=True)
class Table:
    """`header` names the cells of each row, after its label."""

    title: str
    header: tuple[str, ...]
    rows: list[Row]
    caption: str = ""

    @property
    def widths(self) -> list[float]:
        """Each column's share of the page, the labels' first."""
        cell = min(0.22, 0.68 / len(self.header))
        return [1 - cell * len(self.header), *[cell] * len(self.header)]

    def in_pages(self) -> list[Table]:
        """Parts that each fit a page, cut between groups. Not every program repeats a header by itself."""
        letters = int(self.widths[0] * TEXT_WIDTH * _LETTERS_PER_INCH)
        groups: list[list[Row]] = []
        for row in self.rows:
            groups += [[]] * (row.kind != "member")
            groups[-1] = [*groups[-1], row]
        pages: list[list[Row]] = []
        room = 0
        for group in groups:
            lines = sum(len(wrapped(row.label, letters)) if row.cells else 1 for row in group)
            if lines > room:
                pages, room = [*pages, []], _LINES_ON_A_PAGE
            pages[-1] += group
            room -= lines
        return [
            Table(
                self.title + " (continued)" * (place > 0),
                self.header,
                rows,
                self.caption * (rows is pages[-1]),
            )
            for place, rows in enumerate(pages)
        ]


@dataclass(frozen=True)
class Figure:
    """An Altair chart, which is drawn when a writer first asks."""

    title: str
    chart: Any
    caption: str = ""

    @cached_property
    def svg(self) -> str:
        import altair as alt

        # The user's own settings are for their screen, and may keep the data in a file.
        with alt.data_transformers.enable("default"), alt.theme.enable("none"):
            spec = self.chart.to_dict(validate=False) | {"config": _CHART_STYLE}
        drawer = needed("vl_convert", "Drawing a report's figures")
        return drawer.vegalite_to_svg(spec, allowed_base_urls=[])

    @cached_property
    def png(self) -> bytes:
        drawer = needed("vl_convert", "Drawing a report's figures")
        return drawer.svg_to_png(self.svg, scale=72 / _PIXELS_PER_INCH, ppi=DOTS_PER_INCH)  # It assumes 72.

    @property
    def pixels(self) -> tuple[int, int]:
        """The width and height of `png`, from its header."""
        width, height = struct.unpack(">II", self.png[16:24])
        return width, height

    @property
    def inches(self) -> tuple[float, float]:
        """Its width and height on a page."""
        width, height = (side / DOTS_PER_INCH for side in self.pixels)
        shrink = min(1.0, TEXT_WIDTH / width, _TALLEST_FIGURE / height)
        return width * shrink, height * shrink


Block = Heading | Paragraph | Table | Figure


@dataclass
class Section:
    """Some blocks, and the rows of results that they show."""

    blocks: list[Block]
    results: list[pl.DataFrame] = field(default_factory=list)


@dataclass(frozen=True)
class Document:
    title: str
    blocks: list[Block]
    results: pl.DataFrame

    def in_pages(self) -> Iterator[Block]:
        """The blocks, for a format that has pages."""
        for block in self.blocks:
            yield from block.in_pages() if isinstance(block, Table) else [block]


@dataclass
class Citations:
    """Numbers for tables, figures and notes, in the order in which they are met."""

    notes: dict[str, int] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)

    def cite(self, note: str | None) -> str:
        """The mark that follows a cell with this note."""
        return "" if note is None else f" [{self.notes.setdefault(note, len(self.notes) + 1)}]"

    def next(self, kind: Literal["Table", "Figure"]) -> str:
        self.counts[kind] = self.counts.get(kind, 0) + 1
        return f"{kind} {self.counts[kind]}."
