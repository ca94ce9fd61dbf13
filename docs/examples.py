"""Run the examples on a page of the manual, and keep what each shows. The site and the tests both do so.

As in a notebook, a `python` block shows what it prints and the value of each bare expression. An `sql` block
shows its result, and an `sh` block what its `icpolars` commands print. A `bash` block is not run. A block
that gives a warning must say `# warns`. An `output` block after an example states what it prints.
"""

from __future__ import annotations

import ast
import io
import re
import shlex
import warnings
from collections.abc import Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import cache
from typing import Any

import polars as pl

import icpolars as ic
from icpolars.doors.cli import main

_BLOCK = re.compile(r"^```(python|sql|sh)\n(.*?)^```\n(\n```output\n(.*?)^```\n)?", re.M | re.S)


@dataclass(frozen=True)
class Example:
    """`place` is where the output belongs in the page's text, in place of any `stated` one."""

    code: str
    place: slice
    shown: list[Any]
    stated: str | None


def run_page(text: str, namespace: dict[str, Any] | None = None) -> list[Example]:
    """Run the blocks in order, in the current folder."""
    namespace = {} if namespace is None else namespace
    examples = []
    with ic.connect() as connection, pl.Config():
        for name in ic.datasets.names():
            connection.register(name, ic.datasets.load(name).to_arrow())
        for name, table in _tables().items():
            connection.from_arrow(table.to_arrow()).create(name)
        for block in _BLOCK.finditer(text):
            language, code, output, stated = block.groups()
            with warnings.catch_warnings(record=True) as warned:
                warnings.simplefilter("always" if "# warns" in code else "error", ic.IcWarning)
                if language == "sql":
                    shown = [] if (result := connection.sql(code)) is None else [result.pl()]
                else:
                    shown = list(_python(code, namespace) if language == "python" else _shell(code))
            if "# warns" in code and not warned:
                raise AssertionError(f"This example does not warn:\n{code}")
            shown = [f"{one.category.__name__}: {one.message}" for one in warned] + shown
            examples.append(Example(code, slice(block.end() - len(output or ""), block.end()), shown, stated))
    return examples


@cache
def _tables() -> dict[str, pl.DataFrame]:
    """The tables that the guides' SQL speaks of."""
    return {
        "pfs": ic.simulate(100, covariate=1.2, studies=2).rename({"left": "lo", "right": "hi", "x": "age"}),
        "responses": ic.simulate(50, start_median=100, studies=2),
    }


def _python(code: str, namespace: dict[str, Any]) -> Iterator[Any]:
    namespace.setdefault("__name__", "__docs__")
    for statement in ast.parse(code).body:
        with redirect_stdout(io.StringIO()) as printed:
            if isinstance(statement, ast.Expr):
                value = eval(compile(ast.Expression(statement.value), "<example>", "eval"), namespace)
            else:
                value = exec(compile(ast.Module([statement], []), "<example>", "exec"), namespace)
        if printed.getvalue():
            yield printed.getvalue().rstrip()
        if value is not None:
            yield value


def _shell(code: str) -> Iterator[str]:
    for line in code.replace("\\\n", " ").splitlines():
        command, *arguments = shlex.split(line)
        with redirect_stdout(io.StringIO()) as printed:
            if command != "icpolars" or main(arguments):
                raise AssertionError(f"This example fails: {line}")
        if printed.getvalue():
            yield printed.getvalue().rstrip()
