"""A query's result as text that hides no column."""

from __future__ import annotations

from decimal import Decimal
from typing import Any
from unicodedata import combining, east_asian_width

MOST_ROWS = 200


def render(names: list[str], rows: list[tuple[Any, ...]], total: int, width: int, numbers: list[bool]) -> str:
    """The first `rows` of `total` as a table or, if they are few and too wide, as a block of lines each.

    `numbers` says which columns are aligned on the right.
    """
    cells = [[_text(value) for value in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(names, *cells, strict=True)]
    if sum(widths) + 2 * len(widths) > width and 0 < len(rows) <= 5:
        margin = max(map(_width, names))
        labels = [_padded(name, "<", margin) for name in names]
        blocks = [map("  ".join, zip(labels, row, strict=True)) for row in cells]
        return "\n\n".join("\n".join(block) for block in blocks)
    sides = [">" if number else "<" for number in numbers]
    lines = [
        "  ".join(map(_padded, row, sides, widths)).rstrip()
        for row in [names, ["-" * size for size in widths], *cells]
    ]
    if total > len(rows):
        lines.append(f"... and {total - len(rows):,} more rows. --output FILE writes them all.")
    return "\n".join(lines if total else [*lines, "(no rows)"])


def _width(text: str) -> int:
    """In a terminal's cells: two for a wide letter, and none for a combining accent."""
    return sum(0 if combining(letter) else 1 + (east_asian_width(letter) in "WF") for letter in text)


def _padded(text: str, side: str, width: int) -> str:
    return f"{text:{side}{width + len(text) - _width(text)}}"


def _text(value: Any) -> str:
    if value is None:
        return "NULL"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.6g}" if not 1e5 <= abs(value) < 1e15 else f"{value:.2f}"
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_text, value)) + "]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_text(item)}" for key, item in value.items()) + "}"
    # A label must not be able to move the cursor or break the table.
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(value))
