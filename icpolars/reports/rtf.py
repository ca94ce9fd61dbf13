"""A report as RTF 1.9, in seven-bit text.

It is written here because rtflite 2.6 holds either tables or figures and no paragraphs, and passes braces
and backslashes in a cell through as commands.
"""

from __future__ import annotations

import struct
from itertools import accumulate
from pathlib import Path

from icpolars.reports.document import (
    TEXT_HEIGHT,
    TEXT_WIDTH,
    Block,
    Document,
    Figure,
    Heading,
    Paragraph,
    Table,
)

_INCH = 1_440  # Twips. Type sizes, after \fs, are in half points.
_RULE = r"\brdrs\brdrw10"


def write_rtf(document: Document, path: Path) -> None:
    side, end = round((8.5 - TEXT_WIDTH) / 2 * _INCH), round((11 - TEXT_HEIGHT) / 2 * _INCH)
    page_number = r"{\field{\*\fldinst PAGE}{\fldrslt 1}} of {\field{\*\fldinst NUMPAGES}{\fldrslt 1}}"
    parts = [
        r"{\rtf1\ansi\ansicpg1252\uc1\deff0{\fonttbl{\f0\fswiss Arial;}}",
        rf"{{\info{{\title {_escaped(document.title)}}}}}",
        rf"\paperw12240\paperh15840\margl{side}\margr{side}\margt{end}\margb{end}\widowctrl",
        rf"{{\footer\pard\plain\qr\fs16 Page {page_number}\par}}",
        _paragraph(document.title, r"\sa120\b\fs32"),
        *map(_block, document.in_pages()),
        "}",
    ]
    path.write_text("\n".join(parts), encoding="ascii")


def _escaped(text: str) -> str:
    """Beyond ASCII, RTF takes UTF-16 units as signed numbers, each with a stand-in for old readers."""
    units = text.encode("utf-16-le")
    return "".join(
        f"\\{chr(unit)}"
        if unit in (0x5C, 0x7B, 0x7D)
        else chr(unit)
        if 32 <= unit < 127
        else rf"\u{unit}\'3f"
        for (unit,) in struct.iter_unpack("<h", units)
    )


def _paragraph(text: str, look: str, end: str = r"\par") -> str:
    return rf"\pard\plain\f0{look} {_escaped(text)}{end}"


def _block(block: Block) -> str:
    if isinstance(block, Heading):
        return _paragraph(block.text, r"\sb320\sa100\keepn\outlinelevel0\b\fs24")
    if isinstance(block, Paragraph):
        return _paragraph(block.text, r"\sb60\sa60\fs20")
    body = _table(block) if isinstance(block, Table) else _picture(block)
    title = _paragraph(block.title, r"\sb320\sa100\keepn\b\fs20")
    return "\n".join([title, body, _paragraph(block.caption, r"\sb80\sa120\keep\fs16")])


def _picture(figure: Figure) -> str:
    (width, height), (across, down) = figure.pixels, (round(side * _INCH) for side in figure.inches)
    size = rf"\picw{width}\pich{height}\picwgoal{across}\pichgoal{down}"
    digits = figure.png.hex("\n", -64)
    return rf"\pard\plain\keepn{{\pict\pngblip{size}" + f"\n{digits}}}\\par"


def _table(table: Table) -> str:
    edges = [round(share * TEXT_WIDTH * _INCH) for share in accumulate(table.widths)]
    header = [_cell(name, r"\keepn\qc\sb60\sa60\b") for name in ("", *table.header)]
    lines = [_row(header, edges, rf"\clvertalb\clbrdrt{_RULE}\clbrdrb{_RULE}", r"\trhdr")]
    for place, row in enumerate(table.rows):
        member = row.kind == "member"
        look = r"\keepn\sa20" + (r"\sb20" if member else r"\sb80")
        cells = [_cell(row.label, look + (r"\li220" if member else r"\b"))]
        cells += [_cell(text, rf"{look}\qc") for text in row.cells]
        border = rf"\clbrdrb{_RULE}" * (place == len(table.rows) - 1)
        lines.append(_row(cells, edges[-len(cells) :], border))
    return "\n".join(lines)


def _cell(text: str, look: str) -> str:
    return _paragraph(text, rf"\intbl{look}\fs18", r"\cell")


def _row(cells: list[str], edges: list[int], border: str, kind: str = "") -> str:
    bounds = "".join(rf"{border}\cellx{edge}" for edge in edges)
    return "\n".join([rf"\trowd\trgaph60\trleft0\trkeep{kind}{bounds}", *cells, r"\row"])
