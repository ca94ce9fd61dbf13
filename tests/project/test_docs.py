"""Every example in the docstrings and in the manual runs."""

import doctest
import importlib
import inspect
import pkgutil

import polars as pl
import pytest

import icpolars as ic
from docs.examples import run_page
from icpolars.core.analysis import Declared
from tests.support import ROOT

# The Spark tests run that page, since they have a cluster.
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    *sorted(page for page in (ROOT / "docs").rglob("*.md") if page.name != "spark.md"),
]


def check_page(page):
    """Every example shows something, and an `output` block after one is what it prints."""
    namespace = {}
    for example in run_page(page.read_text(encoding="utf-8"), namespace):
        is_guide = page.parent != ROOT
        assert example.shown or not is_guide, f"This example shows nothing:\n{example.code}"
        if example.stated is not None:
            assert " ".join(map(str, example.shown)).split() == example.stated.split()
    return namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_examples_on_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check_page(page)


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
