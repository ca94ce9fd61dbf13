"""Every example in the docstrings and in the manual runs."""

import doctest
import importlib
import inspect
import pkgutil
import re

import polars as pl
import pytest

import icpolars as ic
from icpolars.core.analysis import Declared
from tests.support import ROOT

# The Spark tests run that page, since they have a cluster.
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    *sorted(page for page in (ROOT / "docs").rglob("*.md") if page.name != "spark.md"),
]

# The tables that the guides' SQL speaks of.
PFS = ic.simulate(100, covariate=1.2, studies=2).rename({"left": "lo", "right": "hi", "x": "age"})
RESPONSES = ic.simulate(50, start_median=100, studies=2)


def run_page(page):
    """Run the Python and SQL blocks in order. An `output` block after one must be what it prints."""
    namespace = {"__name__": "__docs__"}
    blocks = re.findall(
        r"^```(python|sql)\n(.*?)^```\n(?:\n```output\n(.*?)^```)?", page.read_text(), re.M | re.S
    )
    with ic.connect() as connection:
        for name in ic.datasets.names():
            connection.register(name, ic.datasets.load(name).to_arrow())
        connection.from_arrow(PFS.to_arrow()).create("pfs")
        connection.from_arrow(RESPONSES.to_arrow()).create("responses")
        for language, code, output in blocks:
            printed = []
            if language == "sql":
                relation = connection.sql(code)
                printed.append(relation and relation.fetchall())
            else:
                namespace["print"] = lambda *values, into=printed: into.append(" ".join(map(str, values)))
                exec(compile(code, str(page), "exec"), namespace)
            if output:
                assert "\n".join(printed).split() == output.split()
    return namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_examples_on_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pl.Config():
        run_page(page)


def _docstrings():
    found = {}
    for module in pkgutil.walk_packages(ic.__path__, "icpolars."):
        if module.name.startswith("icpolars.kernels.compile."):  # Some of these need Numba.
            continue
        for member in vars(importlib.import_module(module.name)).values():
            owner = member.function if isinstance(member, Declared) else member
            if getattr(owner, "__module__", None) != module.name:
                continue
            for part in [owner, *(vars(owner).values() if inspect.isclass(owner) else ())]:
                if isinstance(text := getattr(part, "__doc__", None), str) and ">>> " in text:
                    found.setdefault(text, f"{module.name}.{getattr(part, '__name__', 'property')}")
    return [pytest.param(text, id=name) for text, name in found.items()]


@pytest.mark.parametrize("docstring", _docstrings())
def test_the_example_in_a_docstring_gives_what_it_shows(docstring):
    example = doctest.DocTestParser().get_doctest(docstring, {"ic": ic, "pl": pl}, "docstring", None, None)
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed == 0
