"""A report as a workbook: one sheet as it is read, and one with its numbers in full."""

from __future__ import annotations

import io
import math
from pathlib import Path
from typing import Any

import polars as pl

from icpolars.plots.wording import wrapped
from icpolars.reports.document import DOTS_PER_INCH, Document, Figure, Heading, Paragraph, Table, needed

_LABEL_WIDTH, _CELL_WIDTH = 38, 20  # In letters.
_LINE, _TALLEST_ROW = 13.5, 400  # In points. Excel does not fit the height of merged cells by itself.
_POINTS_PER_INCH, _FIGURE_ZOOM = 72, 1.1
_PAGE_HEIGHT = 820  # In points: a page holds at least this much, once it is shrunk to the sheet's width.
# Columns are measured in the default font. Where that is missing they widen, and stretch the pictures.
_OPTIONS = {"in_memory": True, "default_format_properties": {"font_name": "Arial", "font_size": 10}}


def write_excel(document: Document, path: Path) -> None:
    xlsxwriter = needed("xlsxwriter", "Writing a report for Excel")
    with path.open("wb") as file, xlsxwriter.Workbook(file, _OPTIONS) as book:
        tables = [block for block in document.blocks if isinstance(block, Table)]
        sheet = _Sheet(book, max(len(table.header) for table in tables))
        sheet.add_text(document.title, bold=True, font_size=15)
        for block in document.blocks:
            if isinstance(block, Paragraph):
                sheet.add_text(block.text)
                continue
            sheet.skip()
            if isinstance(block, Heading):
                sheet.add_text(block.text, bold=True, font_size=12)
            else:
                sheet.add_exhibit(block)
        _add_results(book, document.results)


class _Sheet:
    """Filled from the top down. Text goes in as strings, so that no label becomes a formula or a link."""

    def __init__(self, book: Any, cells: int) -> None:
        self._book, self._sheet, self._last = book, book.add_worksheet("Report"), cells
        self._heights: list[float] = []
        self._breaks = [0]
        self._sheet.hide_gridlines(2)
        self._sheet.set_column(0, 0, _LABEL_WIDTH)
        self._sheet.set_column(1, cells, _CELL_WIDTH)
        self._sheet.fit_to_pages(1, 0)

    def _format(self, **look: Any) -> Any:
        plain = {"text_wrap": True, "valign": "top", "num_format": "@"}
        return self._book.add_format(plain | look)

    def skip(self, height: float = _LINE) -> None:
        """End the current row."""
        self._sheet.set_row(len(self._heights), height)
        self._heights.append(height)

    def add_text(self, text: str, **look: Any) -> None:
        row, shown, size = len(self._heights), self._format(**look), look.get("font_size", 10) / 10
        self._sheet.merge_range(row, 0, row, self._last, "", shown)
        self._sheet.write_string(row, 0, text, shown)
        lines = wrapped(text, int((_LABEL_WIDTH + _CELL_WIDTH * self._last) / size))
        self.skip(min(_LINE * size * len(lines) + 3, _TALLEST_ROW))

    def add_exhibit(self, block: Table | Figure) -> None:
        start = len(self._heights)
        self.add_text(block.title, bold=True)
        if isinstance(block, Table):
            self._add_table(block)
        else:
            self._add_figure(block)
        if block.caption:
            self.add_text(block.caption, font_size=9)
        if sum(self._heights[self._breaks[-1] :]) > _PAGE_HEIGHT:
            self._breaks.append(start)
            self._sheet.set_h_pagebreaks(self._breaks[1:])

    def _add_row(self, label: str, cells: tuple[str, ...], label_look: Any, **look: Any) -> None:
        row = len(self._heights)
        self._sheet.write_string(row, 0, label, self._format(**look | label_look))
        for place, text in enumerate(cells, 1):
            self._sheet.write_string(row, place, text, self._format(align="center", **look))
        lines = [wrapped(label, _LABEL_WIDTH - 2), *(wrapped(text, _CELL_WIDTH + 1) for text in cells)]
        self.skip(_LINE * max(map(len, lines)) + 2)

    def _add_table(self, table: Table) -> None:
        self._add_row("", table.header, {}, bold=True, top=1, bottom=1, valign="bottom")
        for place, row in enumerate(table.rows, 1):
            if row.kind == "group":
                self.add_text(row.label, bold=True)
            else:
                label_look = {"align": "left", "indent": 1} if row.kind == "member" else {"bold": True}
                self._add_row(row.label, row.cells, label_look, bottom=int(place == len(table.rows)))

    def _add_figure(self, figure: Figure) -> None:
        width, height = (_FIGURE_ZOOM * side for side in figure.inches)
        scale = width * DOTS_PER_INCH / figure.pixels[0]
        placing = {"x_scale": scale, "y_scale": scale, "description": figure.title, "object_position": 2}
        image = {"image_data": io.BytesIO(figure.png), **placing}
        self._sheet.insert_image(len(self._heights), 0, "figure.png", image)
        for _ in range(math.ceil(height * _POINTS_PER_INCH / _LINE) + 1):
            self.skip()


def _add_results(book: Any, results: pl.DataFrame) -> None:
    sheet, bold = book.add_worksheet("Results"), book.add_format({"bold": True})
    for place, column in enumerate(results):
        sheet.write_string(0, place, column.name, bold)
        for row, value in enumerate(column, 1):
            if isinstance(value, float) and math.isfinite(value):
                sheet.write_number(row, place, value)
            elif value is not None:
                sheet.write_string(row, place, str(value))
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, results.height, results.width - 1)
    sheet.autofit(300)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)
    sheet.repeat_rows(0)
