"""The text of the reference page. The methods are made at run time, so it imports them."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import icpolars as ic
from icpolars.doors.polars.namespace import Namespace
from icpolars.doors.polars.plot_namespace import Plots
from icpolars.plots.fit_charts import FitPlots

_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Example):\n((?:(?: {4}.*)?\n)+)", re.M)


def reference() -> Iterator[str]:
    yield "## Analyses"
    yield from _methods("df.ic", Namespace)
    yield "## Charts"
    yield from _methods("df.ic.plot", Plots)
    yield "## A fitted model"
    yield _as_markdown(inspect.getdoc(ic.Fit))
    yield from _methods("fit", ic.Fit)
    yield from _methods("fit.plot", FitPlots)
    yield "## A report"
    yield _as_markdown(inspect.getdoc(ic.Report))
    yield from _methods("report", ic.Report)
    yield "## Functions"
    for prefix, module in [("ic", ic), ("ic.datasets", ic.datasets), ("ic.spark", ic.spark)]:
        for name in module.__all__:
            if inspect.isfunction(member := getattr(module, name)):
                yield _entry(f"{prefix}.{name}", member)
    yield "## Errors"
    for error in (ic.IcError, ic.InputError, ic.IcWarning):
        yield f"`ic.{error.__name__}`: {error.__doc__}"


def _methods(prefix: str, owner: type) -> Iterator[str]:
    for name in vars(owner):
        if not name.startswith("_") and inspect.isfunction(member := getattr(owner, name)):
            yield _entry(f"{prefix}.{name}", member)


def _entry(name: str, function: Any) -> str:
    signature = inspect.signature(function)
    plain = [one.replace(annotation=one.empty) for one in signature.parameters.values() if one.name != "self"]
    call = textwrap.fill(f"{name}{inspect.Signature(plain)}", 80, subsequent_indent="    ")
    return f"### {name}\n\n```python\n{call}\n```\n\n{_as_markdown(inspect.getdoc(function))}"


def _as_markdown(docstring: str | None) -> str:
    def section(found: re.Match[str]) -> str:
        title, body = found[1], textwrap.dedent(found[2]).strip()
        if title == "Example":
            return f"```pycon\n{body}\n```\n\n"
        if title in ("Args", "Attributes"):
            return re.sub(r"^(\S+):", r"- `\1`:", body, flags=re.M) + "\n\n"
        return f"**{title}.** {body}\n\n"

    return _SECTION.sub(section, f"{docstring or ''}\n")
