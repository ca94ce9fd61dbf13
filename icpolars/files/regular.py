"""The quick way through a large text file: Polars' own parser, where the file is one that it reads right."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import polars as pl

from icpolars.files.cells import stripped
from icpolars.files.encoding import Content
from icpolars.files.header import Row

_BLOCK_BYTES = 1 << 22


def read_regular(content: Content, separator: str, header: Row, rows: Sequence[Row]) -> pl.DataFrame | None:
    """The stripped cells below the header, as text. None if the file is not regular."""
    width = len(header.cells)
    sample = [row for row in rows if row.line > header.line]
    if not sample or any(len(row.cells) != width for row in sample):
        return None
    start = 0
    for _ in range(sample[0].line - 1):
        start = content.find(b"\n", start) + 1
    if not start or re.search(b"\r(?!\n)", content[:start]):
        return None
    with ThreadPoolExecutor(pl.thread_pool_size()) as pool:
        parts = list(pool.map(partial(_parse, content, separator, width), _blocks(content, start)))
    sound = [part for part in parts if part is not None]
    if len(sound) < len(parts):
        return None
    cells = pl.concat(sound)
    if all(column.has_nulls() for column in cells):
        return cells.filter(pl.any_horizontal(pl.all().is_not_null()))
    return cells


def _blocks(content: Content, start: int) -> Iterator[slice]:
    """Runs of whole rows. A line ends a row if an even number of quotes come before it."""
    while start < len(content):
        end = content.find(b"\n", start + _BLOCK_BYTES) + 1 or len(content)
        quotes = content[start:end].count(b'"') if content.find(b'"', start, end) >= 0 else 0
        while quotes % 2 and end < len(content):
            closing = content.find(b'"', end)
            further = (closing >= 0 and content.find(b"\n", closing) + 1) or len(content)
            quotes, end = quotes + content[end:further].count(b'"'), further
        yield slice(start, end)
        start = end


def _regular_lines(separator: str, width: int) -> str:
    """A pattern for text in which Polars, which fills short rows and forgives stray quotes, is right.

    Each line is empty or has a cell for each column, each quote is in its place, and there is no null byte,
    end-of-file mark or bare carriage return.
    """
    between = rf"\x{ord(separator):02x}"
    cell = rf'(?:[^"\r\n\x00\x1a{between}]*|"(?:[^"\r\x00]|""|\r\n)*")'
    return rf"\A(?:(?:{cell}(?:{between}{cell}){{{width - 1}}})?\r?\n)*\z"


def _parse(content: Content, separator: str, width: int, block: slice) -> pl.DataFrame | None:
    names = [str(place) for place in range(width)]
    # A header of our own, so that Polars takes no first row for a blank line or a byte-order mark.
    text = f"{separator.join(names)}\n".encode() + content[block].removesuffix(b"\n") + b"\n"
    try:
        if not pl.Series([text]).cast(pl.String).str.contains(_regular_lines(separator, width)).item():
            return None
        return stripped(pl.read_csv(text, separator=separator, schema=dict.fromkeys(names, pl.String)))
    except pl.exceptions.PolarsError:
        return None
