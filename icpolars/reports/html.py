"""A report as one HTML file, with no script and nothing to fetch; and as a notebook's output."""

from __future__ import annotations

import re
import zlib
from html import escape
from pathlib import Path

from icpolars.core.errors import IcError
from icpolars.plots.wording import FONT
from icpolars.reports.document import Block, Document, Figure, Heading, Row, Table

# Each rule starts with the report's class, so that none touches the rest of a notebook.
_STYLE = f"""
.ic-report {{ font: 14px/1.45 {FONT}; color: #111; background: #fff; max-width: 800px; margin: 0 auto;
  padding: 16px 24px; overflow-wrap: anywhere; }}
.ic-report h1 {{ font-size: 22px; margin: 8px 0; }}
.ic-report h2 {{ font-size: 17px; margin: 28px 0 8px; break-after: avoid; }}
.ic-report p {{ margin: 8px 0; }}
.ic-report figure {{ margin: 28px 0; overflow-x: auto; break-inside: avoid; }}
.ic-report figcaption {{ font-weight: bold; margin-bottom: 6px; text-align: left; break-after: avoid; }}
.ic-report .caption {{ font-size: 12px; color: #444; margin: 6px 0 0; }}
.ic-report svg {{ max-width: 100%; height: auto; }}
.ic-report table {{ width: 100%; min-width: 560px; table-layout: fixed; border-collapse: collapse;
  font-size: 13px; color: inherit; border-top: 1.5px solid #111; border-bottom: 1.5px solid #111; }}
.ic-report table tbody tr {{ background: none; break-inside: avoid; }}
.ic-report table th, .ic-report table td {{ padding: 2px 6px; text-align: center; vertical-align: top; }}
.ic-report table thead th {{ padding: 6px; vertical-align: bottom; border-bottom: 1px solid #111; }}
.ic-report table tbody th {{ text-align: left; font-weight: normal; }}
.ic-report table .group th, .ic-report table .plain > * {{ padding-top: 7px; }}
.ic-report table .group th, .ic-report table .plain th {{ font-weight: bold; }}
.ic-report table .member th {{ padding-left: 22px; }}
@media print {{ .ic-report {{ padding: 0; }} .ic-report figure {{ overflow: visible; }} }}
"""


def write_html(document: Document, path: Path) -> None:
    page = (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(document.title)}</title>\n<style>{_STYLE}</style>\n</head>\n"
        f"<body>\n{_article(document, [*map(_block, document.blocks)])}\n</body>\n</html>\n"
    )
    path.write_text(page, encoding="utf-8")


def notebook_view(document: Document) -> str:
    """Without the extra that draws figures, the tables still show."""
    parts = []
    for block in document.blocks:
        try:
            parts.append(_block(block))
        except IcError as error:
            parts.append(f"<p><em>{escape(str(error))}</em></p>")
    return f"<style>{_STYLE}</style>\n{_article(document, parts)}"


def _article(document: Document, parts: list[str]) -> str:
    # The other classes keep a notebook from reading dollar signs in labels as mathematics.
    start = '<div class="ic-report tex2jax_ignore mathjax_ignore">'
    return "\n".join([start, f"<h1>{escape(document.title)}</h1>", *parts, "</div>"])


def _block(block: Block) -> str:
    if not isinstance(block, Table | Figure):
        tag = "h2" if isinstance(block, Heading) else "p"
        return f"<{tag}>{escape(block.text)}</{tag}>"
    body = _table(block) if isinstance(block, Table) else _inline(block.svg)
    caption = f'<p class="caption">{escape(block.caption)}</p>' if block.caption else ""
    return f"<figure>\n<figcaption>{escape(block.title)}</figcaption>\n{body}\n{caption}</figure>"


def _table(table: Table) -> str:
    columns = "".join(f'<col style="width:{100 * share:.1f}%">' for share in table.widths)
    header = "".join(f'<th scope="col">{escape(name)}</th>' for name in ("", *table.header))
    rows = "\n".join(_row(row, len(table.widths)) for row in table.rows)
    top = f"<colgroup>{columns}</colgroup>\n<thead><tr>{header}</tr></thead>"
    return f"<table>{top}\n<tbody>\n{rows}\n</tbody></table>"


def _row(row: Row, columns: int) -> str:
    reach = f'colspan="{columns}"' if row.kind == "group" else 'scope="row"'
    cells = "".join(f"<td>{escape(cell)}</td>" for cell in row.cells)
    return f'<tr class="{row.kind}"><th {reach}>{escape(row.label)}</th>{cells}</tr>'


def _inline(svg: str) -> str:
    """Every drawing numbers its clipping paths from 1, and on one page they would take each other's."""
    own = f"figure{zlib.crc32(svg.encode()):x}-"
    svg = re.sub(r'(<clipPath id="|<[^<>]* clip-path="url\(#)', rf"\g<1>{own}", svg)
    return re.sub(r' xmlns(:\w+)?="[^"]*"', "", svg, count=2)
