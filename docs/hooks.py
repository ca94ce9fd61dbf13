"""The MkDocs hook: it fills the reference page, and puts each example's output beneath it."""

from __future__ import annotations

import doctest
import re
import tempfile
from contextlib import chdir
from html import escape
from typing import Any

import altair as alt
import polars as pl
from docstrings import reference
from examples import run_page
from mkdocs.structure.files import File, Files

import icpolars as ic

_ROWS, _LETTERS = 12, 400
_NEEDS_A_CLUSTER = "spark.md"  # Its page states the output, which the tests check.


def on_files(files: Files, config: Any) -> Files:
    for page in files.documentation_pages():
        if page.src_uri != _NEEDS_A_CLUSTER:
            with tempfile.TemporaryDirectory() as folder, chdir(folder):
                page.content_string = _Page(page, files, config).filled()
    return files


class _Page:
    def __init__(self, page: File, files: Files, config: Any) -> None:
        self._page, self._files, self._config, self._made = page, files, config, 0

    def filled(self) -> str:
        text = self._page.content_string
        if "<!-- docstrings -->" in text:
            text = text.replace("<!-- docstrings -->", "\n\n".join(reference()))
            return re.sub(r"^```pycon\n(.*?)^```\n", self._with_chart, text, flags=re.M | re.S)
        for example in reversed(run_page(text)):
            text = text[: example.place.start] + self._output(example.shown) + text[example.place.stop :]
        return text

    def _with_chart(self, block: re.Match[str]) -> str:
        """A docstring's example states its own output, unless that is a chart."""
        if ">>> chart = " not in block[1]:
            return block[0]
        namespace = {"ic": ic, "pl": pl}
        exec("".join(step.source for step in doctest.DocTestParser().get_examples(block[1])), namespace)
        return block[0] + self._output([namespace["chart"]])

    def _output(self, shown: list[Any]) -> str:
        return f'\n<div class="output">{"".join(map(self._as_html, shown))}</div>\n' if shown else ""

    def _as_html(self, value: Any) -> str:
        if isinstance(value, pl.DataFrame):
            return _table(value)
        if isinstance(value, alt.TopLevelMixin):
            value.save("chart.svg")
            with open("chart.svg", encoding="utf-8") as drawn:
                address = self._add(drawn.read(), "svg")
            return f'<a href="{address}"><img src="{address}" alt="The chart that the example draws"></a>'
        if isinstance(value, ic.Report):
            value.save("shown.html")
            with open("shown.html", encoding="utf-8") as written:
                address = self._add(written.read(), "html")
            return (
                f'<iframe src="{address}" title="The report"></iframe><p><a href="{address}">Open it</a></p>'
            )
        return f"<pre>{escape(str(value))}</pre>".replace("\n", "&#10;")

    def _add(self, content: str, suffix: str) -> str:
        """Put a file in the site, and give its address from this page."""
        self._made += 1
        place = f"outputs/{self._page.src_uri.removesuffix('.md')}-{self._made}.{suffix}"
        file = File.generated(self._config, place, content=content)
        self._files.append(file)
        return file.url_relative_to(self._page)


def _table(frame: pl.DataFrame) -> str:
    kinds = ["number" if dtype.is_numeric() else "text" for dtype in frame.dtypes]

    def row(tag: str, values: Any) -> str:
        cells = zip(kinds, map(_cell, values), strict=True)
        return "".join(
            f'<{tag} class="{kind if len(text) < 40 else "long"}">{escape(text)}</{tag}>'
            for kind, text in cells
        )

    rows = [row("th", frame.columns), *(row("td", values) for values in frame.head(_ROWS).iter_rows())]
    rest = f"<p>The first {_ROWS} of {frame.height:,} rows.</p>" if frame.height > _ROWS else ""
    return f'<table class="frame"><tr>{"</tr><tr>".join(rows)}</tr></table>{rest}'


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
    if isinstance(value, list):
        return f"a list of {len(value)}"
    text = "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
    return text if len(text) <= _LETTERS else text[:_LETTERS] + "..."
