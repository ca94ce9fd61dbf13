"""A report for a terminal: everything but the figures."""

from __future__ import annotations

from icpolars.plots.wording import width_of, wrapped
from icpolars.reports.document import Document, Figure, Table

_LINE = 100


def as_text(document: Document) -> str:
    parts = [wrapped(document.title, _LINE)]
    for block in document.blocks:
        if isinstance(block, Table):
            parts.append([*wrapped(block.title, _LINE), *_lines(block), *wrapped(block.caption, _LINE)])
        elif not isinstance(block, Figure):
            parts.append(wrapped(block.text, _LINE))
    return "\n\n".join("\n".join(lines).rstrip() for lines in parts)


def _lines(table: Table) -> list[str]:
    rows = [("", *table.header)]
    rows += [("  " * (row.kind == "member") + row.label, *row.cells) for row in table.rows]
    widths = [max(map(width_of, column)) for column in zip(*(row for row in rows if row[1:]), strict=True)]
    lines = []
    for label, *cells in rows:
        padded = [
            " " * (width + 3 - width_of(cell)) + cell for cell, width in zip(cells, widths[1:], strict=False)
        ]
        lines.append((label + " " * (widths[0] - width_of(label)) + "".join(padded)).rstrip())
    rule = "-" * width_of(lines[0])
    return [rule, lines[0], rule, *lines[1:], rule]
