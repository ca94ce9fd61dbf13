"""CSV and its kin. Polars reads a regular file, and the `csv` module one that it cannot vouch for."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

import polars as pl

from icpolars.core.errors import InputError, counted
from icpolars.files.cells import BLANKS, Points, stripped, typed
from icpolars.files.encoding import Content, decode, is_utf8
from icpolars.files.header import SAMPLE_ROWS, Row, find_header, is_value, name_columns, usual_width
from icpolars.files.options import Options
from icpolars.files.regular import read_regular

# Of separators that fit equally well the first wins, as commas are also found inside cells.
_SEPARATORS = "\t;,|"
# Where points group thousands, programs write semicolons or tabs, and never commas.
_POINTS: dict[str, Points] = {",": "likely", ";": "unknown"}
_HEAD_BYTES = 1 << 16
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?(?=[\r\n])')


def read_delimited(content: Content, options: Options) -> pl.DataFrame:
    if options.encoding is not None or not is_utf8(content[:_HEAD_BYTES]):
        content = decode(content, options.encoding).encode()
    head = content[:_HEAD_BYTES].decode("utf-8-sig", "ignore")
    whole = len(content) <= _HEAD_BYTES
    declared = _DECLARED_SEPARATOR.match(head)
    skipped = declared.end() if declared else 0
    head = head[skipped:]
    separator = options.separator or (declared[1] if declared else _find_separator(head, whole))
    cells = None
    rows = [] if whole or options.skip_footer else _sample(head, separator, whole)
    if rows and rows[-1].line > (options.header_line or 1):
        header = find_header(rows, options.header_line)
        cells = read_regular(content, separator, header, rows)
    if cells is None:
        header, cells = _read_carefully(decode(content, None)[skipped:], separator, options)
    return typed(
        name_columns(header, cells, options.skip_footer), options, _POINTS.get(separator, "plausible")
    )


def _rows(text: str, separator: str) -> Iterator[Row]:
    """The rows that are not empty. A quote that is out of place raises."""
    blanks = " \t\u00a0".replace(separator, "")
    if separator != " " and any(f'{blank}"' in text or f'"{blank}' in text for blank in blanks):
        between, pad = re.escape(separator), f"[{blanks}]*+"
        text = re.sub(rf'(?<![^{between}\r\n]){pad}("(?:[^"]++|"")*+"){pad}', r"\1", text)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, strict=True)
    line = 1
    try:
        for record in reader:
            cells = [cell.strip(BLANKS) for cell in record]
            if any(cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} has a quote that is not closed where its cell ends, or the file is cut off "
            f"({error}). Inside a quoted cell, a quote is written twice."
        ) from None


def _sample(head: str, separator: str, whole: bool) -> list[Row]:
    rows: list[Row] = []
    try:
        rows.extend(islice(_rows(head, separator), SAMPLE_ROWS))
    except InputError:
        return rows
    return rows if whole or len(rows) == SAMPLE_ROWS else rows[:-1]


def _find_separator(head: str, whole: bool) -> str:
    """The one that cuts most lines into the same number of cells, and some line into names."""
    scores = {}
    for separator in _SEPARATORS:
        cut = [row for row in _sample(head, separator, whole) if len(row.cells) > 1]
        if cut:
            width = usual_width(cut)
            named = any(not any(map(is_value, row.cells)) for row in cut)
            scores[separator] = sum(len(row.cells) == width for row in cut) + named / 2
    if not scores:
        return ","
    best = max(scores, key=scores.__getitem__)
    # One column of numbers with decimal commas: only its name has no comma.
    lines = [line.strip() for line in head.splitlines()[:SAMPLE_ROWS] if "," in line]
    return ";" if best == "," and all(re.fullmatch(r"-?\d+,\d+", line) for line in lines) else best


def _read_carefully(text: str, separator: str, options: Options) -> tuple[Row, pl.DataFrame]:
    rows = _rows(text, separator)
    if options.skip_footer:
        rows = iter(list(rows)[: -options.skip_footer])
    first = list(islice(rows, SAMPLE_ROWS + (options.header_line or 0)))
    header = find_header(first, options.header_line)
    first = [row for row in first if row.line > header.line]
    # Every row may end in separators that the header lacks, or the other way round.
    named = header.filled[-1] + 1
    width = max(usual_width(first), named) if first else named
    if any(len(row.cells) == len(header.cells) for row in first):
        width = len(header.cells)
    table = []
    for part in (first, rows):
        for row in part:
            if len(row.cells) != width or any(row.cells[len(header.cells) :]):
                raise InputError(
                    f"Line {row.line} has {counted(len(row.cells), 'cell')}, but the header on line "
                    f"{header.line} has {len(header.cells)}. Mend the line, or check whether the file is cut "
                    f"off. If the separator is not {separator!r}, the header is elsewhere or the line is a "
                    "footnote, give `separator=`, `header_line=` or `skip_footer=`."
                )
            table.append(row.cells)
    columns = zip(*table, strict=True) if table else [()] * width
    cells = pl.DataFrame(
        {str(place): pl.Series(column, dtype=pl.String) for place, column in enumerate(columns)}
    )
    return header, stripped(cells)
