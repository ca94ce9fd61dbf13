"""A report as text or HTML. It is a list of parts: a heading, a line, or a table."""

from __future__ import annotations

import re
import textwrap
from html import escape

import polars as pl

from icpolars.models.design.formula import Coding

_LINE = 100


class Heading(str):
    """A line that names what follows."""


Part = str | pl.DataFrame


def reference_levels(coding: Coding) -> dict[str, object]:
    """For each variable that is coded against one of its levels, that level."""
    found = {}
    for name, levels in coding.levels.items():
        own = re.escape(name)
        pattern = re.compile(rf"(?:^|:)(?:`?{own}`?|C\(`?{own}`?[,)].*?)\[T\.(.*?)\](?=:|$)", re.S)
        compared = {level for term in coding.names for level in pattern.findall(term)}
        left_out = [level for level in levels if str(level) not in compared]
        if compared and len(left_out) == 1:
            found[name] = left_out[0]
    return found


def number(value: object, column: str = "") -> str:
    """A cell, to the digits that a reader can use."""
    if value is None:
        return "-"
    if not isinstance(value, float):
        return f"{value:,}" if isinstance(value, int) and not isinstance(value, bool) else str(value)
    if column.endswith("p_value"):
        return "<1e-300" if value < 1e-300 else f"{value:.3g}"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:#.4g}"


def _cells(table: pl.DataFrame) -> list[list[str]]:
    return [[number(value, name) for name, value in row.items()] for row in table.iter_rows(named=True)]


def as_text(parts: list[Part]) -> str:
    lines: list[str] = []
    for part in parts:
        if isinstance(part, str):
            lines += [""] * (isinstance(part, Heading) and bool(lines) and lines[-1] != "")
            lines += textwrap.wrap(part, _LINE)
            continue
        rows = [part.columns, *_cells(part)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        aligns = ["<" if dtype == pl.String else ">" for dtype in part.dtypes]
        lines += [""] * (bool(lines) and lines[-1] != "")
        for row in rows:
            cells = zip(row, aligns, widths, strict=True)
            lines.append("  ".join(f"{cell:{align}{width}}" for cell, align, width in cells).rstrip())
        lines.append("")
    return "\n".join(lines).rstrip()


def as_html(parts: list[Part]) -> str:
    blocks = []
    for part in parts:
        if isinstance(part, str):
            text = f"<strong>{escape(part)}</strong>" if isinstance(part, Heading) else escape(part)
            blocks.append(f'<p style="margin:0.3em 0">{text}</p>')
            continue
        aligns = ["left" if dtype == pl.String else "right" for dtype in part.dtypes]
        rows = [
            "".join(
                f'<{tag} style="text-align:{align}">{escape(cell)}</{tag}>'
                for cell, align in zip(row, aligns, strict=True)
            )
            for tag, row in [("th", part.columns), *(("td", row) for row in _cells(part))]
        ]
        blocks.append("<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>")
    return "<div>" + "\n".join(blocks) + "</div>"
