"""Imports run one way: from the doors down to the kernels."""

import ast
import graphlib

import pytest

from tests.support import ROOT

# A folder may import from itself and from the lines above it.
LAYERS = [
    "kernels",
    "core",
    "datasets",
    "intervals",
    "files",
    "trials",
    "curves",
    "ranks",
    "models",
    "multistate",
    "plots",
    "reports",
    "doors",
]
# Every other folder of `models` is one model. It stands above these, and may build on another model.
SHARED_BY_MODELS = ["design", "fitting", "results"]
PACKAGE = "icpolars"


def sources():
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path.read_text()
        for path in (ROOT / PACKAGE).rglob("*.py")
    }


def imports(modules):
    """Each import of the package as (importer, module, name), inside functions and for typing too."""
    for importer, source in modules.items():
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                found = [(alias.name, "") for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{importer} has a relative import"
                whole = {alias.name: f"{node.module}.{alias.name}" for alias in node.names}
                found = [
                    (full, "") if full in modules else (node.module, name) for name, full in whole.items()
                ]
            else:
                continue
            yield from ((importer, module, name) for module, name in found if module.split(".")[0] == PACKAGE)


def height(module):
    _, folder, inner, *_ = [*module.split("."), "doors", ""]  # The package's own top is a door.
    if folder == "__main__":
        folder = "doors"
    within = [*SHARED_BY_MODELS, inner].index(inner) if folder == "models" else 0
    return LAYERS.index(folder), within


def upward(modules):
    return {
        (importer, module) for importer, module, _ in imports(modules) if height(module) > height(importer)
    }


def private(modules):
    return {found for found in imports(modules) if found[2].startswith("_") and not found[2].endswith("__")}


def circle(modules, node=lambda module: module):
    graph = {}
    for importer, module, _ in imports(modules):
        # The top only names what is public, and loads it on first use.
        if importer != PACKAGE and node(importer) != node(module):
            graph.setdefault(node(importer), set()).add(node(module))
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def circle_of_models(modules):
    models = {name: source for name, source in modules.items() if name.startswith(f"{PACKAGE}.models.")}
    return circle(models, lambda module: ".".join(module.split(".")[:3]))


@pytest.mark.parametrize("fault", [upward, private, circle, circle_of_models])
def test_the_package_has_no_such_fault(fault):
    assert not fault(sources())


@pytest.mark.parametrize(
    ("fault", "modules"),
    [
        (upward, {"icpolars.models.aft.a": "def f():\n from icpolars.plots.b import c"}),
        (upward, {"icpolars.models.fitting.a": "from icpolars.models.results.b import c"}),
        (upward, {"icpolars.models.results.a": "import icpolars.models.cox.b"}),
        (private, {"icpolars.core.a": "from icpolars.core.b import _c"}),
        (circle, {"icpolars.core.a": "import icpolars.core.b", "icpolars.core.b": "import icpolars.core.a"}),
        (
            circle_of_models,
            {
                "icpolars.models.aft.a": "import icpolars.models.cox.b",
                "icpolars.models.cox.c": "import icpolars.models.aft.d",
            },
        ),
    ],
)
def test_each_fault_is_found(fault, modules):
    assert fault(modules)
