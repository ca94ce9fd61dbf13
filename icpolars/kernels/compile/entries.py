"""Which kernels Python calls. These are built with the wheel; the rest are compiled into them."""

from __future__ import annotations

import ast
import os
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TypeGuard

from icpolars.kernels.compile import Kernel

_KERNELS = "icpolars.kernels"
_ROOT = Path(__file__).parents[2]


def entry_kernels() -> dict[str, list[Kernel]]:
    """The kernels that the package's Python code names, by folder. The folders with most code come first."""
    found = set()
    for path in _ROOT.rglob("*.py"):
        source, parts = path.read_text(encoding="utf-8"), path.relative_to(_ROOT).with_suffix("").parts
        if _KERNELS in source and parts[:2] != ("kernels", "compile"):
            found.update(named_by_python(".".join(["icpolars", *parts]), source))
    folders: dict[str, list[Kernel]] = {}
    for kernel in sorted(found, key=lambda kernel: kernel.name):
        folders.setdefault(kernel.name.split(".")[2], []).append(kernel)
    return {folder: folders[folder] for folder in sorted(folders, key=_size, reverse=True)}


def named_by_python(module: str, source: str) -> set[Kernel]:
    """The kernels that a module's source names, other than within kernels."""
    tree = ast.parse(source)
    if module.startswith(f"{_KERNELS}."):
        scope = vars(import_module(module.removesuffix(".__init__")))
        python = [part for part in tree.body if not isinstance(scope.get(getattr(part, "name", "")), Kernel)]
        names = [node.id for part in python for node in ast.walk(part) if _is_read(node)]
        values = [scope.get(name) for name in names]
    else:
        values = list(_imported(module, tree))
    return {value for value in values if isinstance(value, Kernel)}


def cores() -> int:
    """How many processors this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _imported(module: str, tree: ast.Module) -> Iterator[object]:
    """All that a module imports from the kernels, and what it takes from those that are modules."""
    nodes = list(ast.walk(tree))
    for node in nodes:
        if isinstance(node, ast.Import) and any(_may_hold_kernels(alias.name) for alias in node.names):
            raise ImportError(f"{module} must import kernels with `from`, so that the build finds them.")
        if isinstance(node, ast.ImportFrom) and _may_hold_kernels(node.module or ""):
            for alias in node.names:
                value = getattr(__import__(str(node.module), fromlist=[alias.name]), alias.name)
                if isinstance(value, ModuleType):
                    attributes = _attributes(module, nodes, alias.asname or alias.name)
                    yield from (getattr(value, name, None) for name in attributes)
                else:
                    yield value


def _may_hold_kernels(module: str) -> bool:
    return module.startswith(_KERNELS) and module.split(".")[2:3] != ["compile"]


def _attributes(module: str, nodes: list[ast.AST], name: str) -> list[str]:
    uses = {node for node in nodes if _is_read(node) and node.id == name}
    attributes = [node.attr for node in nodes if isinstance(node, ast.Attribute) and node.value in uses]
    if len(attributes) < len(uses):
        raise ImportError(
            f"{module} must name each kernel that it takes from `{name}`, for the build to find."
        )
    return attributes


def _is_read(node: ast.AST) -> TypeGuard[ast.Name]:
    return isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)


def _size(folder: str) -> int:
    return sum(path.stat().st_size for path in (_ROOT / "kernels" / folder).rglob("*.py"))
