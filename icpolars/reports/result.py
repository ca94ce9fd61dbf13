"""`Report`: what `report` returns."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import polars as pl

from icpolars.core.errors import InputError
from icpolars.files.write import check_output, write_whole
from icpolars.reports.document import Document, Figure, needed
from icpolars.reports.excel import write_excel
from icpolars.reports.html import notebook_view, write_html
from icpolars.reports.rtf import write_rtf
from icpolars.reports.text import as_text
from icpolars.reports.word import write_word

# Each format's writer, and the modules that it needs.
_FORMATS: dict[str, tuple[Callable[[Document, Path], None], tuple[str, ...]]] = {
    ".html": (write_html, ("vl_convert",)),
    ".rtf": (write_rtf, ("vl_convert",)),
    ".docx": (write_word, ("vl_convert", "docx")),
    ".xlsx": (write_excel, ("vl_convert", "xlsxwriter")),
}


def writer_for(path: str | os.PathLike[str]) -> Callable[[Document, Path], None]:
    """Raises if a report could not be saved there."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`path` must be the name of a file, not a {type(path).__name__}.")
    ending = check_output(path, _FORMATS)
    writer, modules = _FORMATS[ending]
    for module in modules:
        needed(module, f"Saving a report as {ending}")
    return writer


class Report:
    """A study report. Print it, show it in a notebook, or save it.

    Attributes:
        results: Every number shown, unrounded, with times in the report's unit. `analysis` is "interval",
            "detection" or "midpoint". `statistic` is "n", "events", "median", "survival" (at `time`),
            "hazard_ratio" or "p_value". Then come the arm's `level`, `time`, `estimate`, `conf_low`,
            `conf_high` and `note`. A ratio or p-value is on the row of the arm that is compared with the
            control. The other tables and figures have statistics of their own, which the guide lists, and
            use the columns `variable` and `category`.
        figures: The Altair charts, by their titles.
    """

    def __init__(self, document: Document) -> None:
        self._document = document
        self.results: pl.DataFrame = document.results
        self.figures: dict[str, Any] = {
            block.title: block.chart for block in document.blocks if isinstance(block, Figure)
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the report as a file. One that is already there is replaced only once the new one is whole.

        Args:
            path: A name that ends in `.html`, `.rtf`, `.docx` or `.xlsx`. Each needs the `report` extra.
        """
        writer = writer_for(path)
        write_whole(path, lambda draft: writer(self._document, draft))

    def __repr__(self) -> str:
        return as_text(self._document)

    def _repr_html_(self) -> str:
        return notebook_view(self._document)
