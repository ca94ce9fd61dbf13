"""Hatchling, with the compilers required only where kernels are built: not by an editable install."""

from __future__ import annotations

import os
from typing import Any

import hatchling.build
from hatchling.build import (
    build_editable,
    build_sdist,
    build_wheel,
    get_requires_for_build_editable,
    get_requires_for_build_sdist,
)

__all__ = [
    "build_editable",
    "build_sdist",
    "build_wheel",
    "get_requires_for_build_editable",
    "get_requires_for_build_sdist",
    "get_requires_for_build_wheel",
]

# `numba.pycc` is pending deprecation, and `extensions.py` reaches into it.
COMPILERS = ["numba>=0.68,<0.69", "setuptools>=77"]


def get_requires_for_build_wheel(config_settings: dict[str, Any] | None = None) -> list[str]:
    skipped = os.environ.get("ICPOLARS_KERNELS") == "skip"
    return [*hatchling.build.get_requires_for_build_wheel(config_settings), *([] if skipped else COMPILERS)]
