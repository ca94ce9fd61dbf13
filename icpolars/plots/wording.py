"""Numbers and labels as a paper prints them. The forest plot and the report's tables share these."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Iterable
from unicodedata import east_asian_width

import polars as pl

NOT_ESTIMABLE, NOT_REACHED = "NE", "NR"
FONT = "Arial, Helvetica, Liberation Sans, sans-serif"


def one_line(text: str) -> str:
    """Text without the control characters that XML forbids, or that would move a terminal's cursor."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]", " ", text)


def width_of(text: str) -> int:
    """In ordinary letters, of which a Chinese one takes two."""
    return sum(1 + (east_asian_width(letter) in "WF") for letter in text)


def wrapped(text: str, letters: int) -> list[str]:
    """Lines about as wide as so many ordinary letters. Capitals are wider."""
    text = one_line(text)
    width = width_of(text) + 0.35 * sum(map(str.isupper, text))
    return textwrap.wrap(text, max(int(letters * len(text) / (width or 1)), 1)) or [""]


def arm_prefix(by: pl.Series) -> str:
    """What goes before an arm's name. A bare 0 or 1 in a table would pass for a result."""
    return f"{by.name} = " if by.dtype.is_numeric() or by.dtype == pl.Boolean else ""


def decimals_for(times: Iterable[float | None]) -> int:
    """The decimal places that suit times of this size."""
    largest = max((abs(time) for time in times if time and math.isfinite(time)), default=10.0)
    return 0 if largest >= 1_000 else 1 if largest >= 3 else 2 - min(math.floor(math.log10(largest)), 0)


def time_text(time: float | None, decimals: int) -> str:
    return NOT_REACHED if time is None else f"{time:,.{decimals}f}"


def ratio_cell(ratio: float | None, low: float | None, high: float | None) -> str:
    def shown(value: float | None) -> str:
        if value is None:
            return NOT_ESTIMABLE
        return "<0.01" if value < 0.005 else ">999" if value > 999 else f"{value:.{2 if value < 100 else 0}f}"

    return NOT_ESTIMABLE if ratio is None else f"{shown(ratio)} ({shown(low)}, {shown(high)})"


def delta_text(delta: float) -> str:
    return f"{delta:.{0 if delta >= 10 else 1 if delta >= 2 else 2}f}" if delta >= 0.1 else f"{delta:.2g}"


def p_text(p_value: float | None) -> str:
    if p_value is None:
        return NOT_ESTIMABLE
    return "<0.0001" if p_value < 1e-4 else ">0.9999" if p_value > 0.9999 else f"{p_value:.4f}"


def percent_text(confidence: float) -> str:
    return f"{100 * confidence:.10g}%"


def listed(names: Iterable[str]) -> str:
    """As in a sentence: "a, b and c"."""
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
