"""A report as a Word document, with Word's own styles, so that it takes on those of a file it is put in."""

from __future__ import annotations

import io
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from icpolars.reports.document import (
    TEXT_HEIGHT,
    TEXT_WIDTH,
    Document,
    Figure,
    Heading,
    Paragraph,
    Table,
    needed,
)

_INCH, _POINT = 914_400, 12_700  # In Word's own unit.
# Each style's size, whether it is bold, and the space before and after it, in points.
_STYLES = {
    "Normal": (10, False, 0, 6),
    "Title": (16, True, 0, 6),
    "Heading 1": (12, True, 16, 5),
    "Caption": (10, True, 16, 5),
    "Table Text": (9, False, 1, 1),
    "Table Note": (8, False, 4, 6),
    "Footer": (8, False, 0, 0),
}
_LONGEST_PROPERTY = 255


def write_word(document: Document, path: Path) -> None:
    file = needed("docx", "Writing a report for Word").Document()
    _set_up(file, document.title)
    file.add_paragraph(document.title, "Title")
    for block in document.in_pages():
        if isinstance(block, Heading | Paragraph):
            file.add_paragraph(block.text, "Heading 1" if isinstance(block, Heading) else "Normal")
            continue
        file.add_paragraph(block.title, "Caption").paragraph_format.keep_with_next = True
        if isinstance(block, Table):
            _add_table(file, block)
        else:
            _add_picture(file, block)
        file.add_paragraph(block.caption, "Table Note").paragraph_format.keep_together = True
    file.save(str(path))


def _add(parent: Any, tag: str, **attributes: str) -> Any:
    """A new last child, for what python-docx has no method."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    child = OxmlElement(f"w:{tag}", {qn(f"w:{name}"): value for name, value in attributes.items()})
    parent.append(child)
    return child


def _set_up(file: Any, title: str) -> None:
    from docx.enum.style import WD_STYLE_TYPE
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Emu

    about = file.core_properties
    about.title, about.author, about.comments = title[:_LONGEST_PROPERTY], "", ""
    about.created = about.modified = datetime.now(UTC)
    for name, (size, bold, before, after) in _STYLES.items():
        known = name in file.styles
        style = file.styles[name] if known else file.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        for themed in style.element.xpath("w:rPr | w:pPr/w:pBdr"):
            themed.getparent().remove(themed)
        style.font.name, style.font.size, style.font.bold = "Arial", Emu(size * _POINT), bold
        spacing = style.paragraph_format
        spacing.space_before, spacing.space_after = Emu(before * _POINT), Emu(after * _POINT)
        spacing.line_spacing = 1.0
    section = file.sections[0]
    section.left_margin = section.right_margin = round((section.page_width - TEXT_WIDTH * _INCH) / 2)
    section.top_margin = section.bottom_margin = round((section.page_height - TEXT_HEIGHT * _INCH) / 2)
    footer = section.footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.RIGHT
    for words, field in (("Page ", "PAGE"), (" of ", "NUMPAGES")):
        footer.add_run(words)
        _add(footer._p, "fldSimple", instr=field).append(footer.add_run("1")._r)


def _add_picture(file: Any, figure: Figure) -> None:
    paragraph = file.add_paragraph()
    paragraph.paragraph_format.keep_with_next = True
    picture = paragraph.add_run().add_picture(io.BytesIO(figure.png), round(figure.inches[0] * _INCH))
    picture._inline.attrib.update(dict.fromkeys(("distT", "distB", "distL", "distR"), "0"))
    picture._inline.docPr.set("descr", figure.title)


def _add_table(file: Any, table: Table) -> None:
    grid = file.add_table(0, len(table.widths))
    grid.autofit = False
    for column, share in zip(grid.columns, table.widths, strict=True):
        column.width = round(share * TEXT_WIDTH * _INCH)
    header = _add_row(grid, ("", *table.header), ("top", "bottom"), before=3)
    _add(header._tr.get_or_add_trPr(), "tblHeader")
    for cell in header.cells:
        _add(cell._tc.get_or_add_tcPr(), "vAlign", val="bottom")
        cell.paragraphs[0].runs[0].bold = True
    for place, row in enumerate(table.rows):
        rules, member = ("bottom",) * (place == len(table.rows) - 1), row.kind == "member"
        added = _add_row(grid, (row.label, *row.cells), rules, before=1 if member else 4)
        label = added.cells[0].paragraphs[0]
        label.runs[0].bold, label.paragraph_format.left_indent = not member, 11 * _POINT * member


def _add_row(grid: Any, texts: tuple[str, ...], rules: tuple[str, ...], before: int) -> Any:
    """A lone text spans the row."""
    from docx.enum.text import WD_ALIGN_PARAGRAPH

    row = grid.add_row()
    _add(row._tr.get_or_add_trPr(), "cantSplit")
    cells = row.cells if len(texts) > 1 else [row.cells[0].merge(row.cells[-1])]
    for place, (cell, text) in enumerate(zip(cells, texts, strict=True)):
        paragraph = cell.paragraphs[0]
        paragraph.style = "Table Text"
        paragraph.add_run(text)
        paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER if place else WD_ALIGN_PARAGRAPH.LEFT
        paragraph.paragraph_format.keep_with_next = True
        paragraph.paragraph_format.space_before = before * _POINT
        if rules:
            borders = _add(cell._tc.get_or_add_tcPr(), "tcBorders")
            for side in rules:
                _add(borders, side, val="single", sz="6", color="000000")
    return row
