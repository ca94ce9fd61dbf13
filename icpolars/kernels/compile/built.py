"""Kernels that were built with the wheel: one extension module in each folder of kernels."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

EXTENSION = "_machine_code"
# Drawing permutations takes half the time with wide vectors, which gain the other folders little. So on x86
# that folder is also built for these levels, each in a subfolder with NumPy's name for it. The best is first.
TUNED_FOLDERS = ("ranks",)
LEVELS = {"X86_V4": "x86-64-v4", "X86_V3": "x86-64-v3"}
# The build writes this last. An editable install never has it.
RECORD = Path(__file__).with_name("built_for.txt")


class NotBuiltError(RuntimeError):
    """Python called a kernel that the build took for one that only other kernels call."""


@cache
def processor() -> str | None:
    """The processor that the kernels were built for, or None if they are compiled on first use."""
    return RECORD.read_text(encoding="utf-8").strip() if RECORD.exists() else None


def place(kernel: str, number: int) -> tuple[str, str]:
    """The folder whose extension holds a signature of the kernel with this full name, and its name there."""
    _, _, folder, *rest = kernel.split(".")
    return folder, "__".join([*rest, str(number)])


def load(kernel: str, number: int) -> Callable[..., Any]:
    folder, symbol = place(kernel, number)
    levels = [level for level in LEVELS if folder in TUNED_FOLDERS and _has(level)]
    module = ".".join(["icpolars.kernels", folder, *levels[:1], EXTENSION])
    try:
        return getattr(import_module(module), symbol)
    except (ModuleNotFoundError, AttributeError) as error:
        raise NotBuiltError(f"{kernel} was not built with this wheel, so Python cannot call it.") from error


def _has(level: str) -> bool:
    """Whether NumPy finds these instructions here. Where it does not say, the generic code is safe."""
    try:
        return bool(import_module("numpy._core._multiarray_umath").__cpu_features__[level])
    except (ImportError, AttributeError, KeyError):
        return False
