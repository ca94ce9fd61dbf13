"""Hatchling's hook: put the built kernels in a wheel, or leave them to be compiled on first use."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_CHOICES = ("try", "require", "skip")


class BuildKernels(BuildHookInterface):
    _folder: str | None = None

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        choice = os.environ.get("ICPOLARS_KERNELS") or "try"
        if choice not in _CHOICES:
            raise ValueError(f"ICPOLARS_KERNELS must be one of {', '.join(_CHOICES)}, not {choice!r}.")
        if version == "editable" or choice == "skip":
            return
        self._folder = tempfile.mkdtemp(prefix="icpolars-")
        # In a process of its own, so that not even a crash of the compiler stops an install.
        command = [sys.executable, "-B", "-m", "building.extensions", self._folder]
        if subprocess.run(command, cwd=self.root).returncode:
            if choice == "require":
                shutil.rmtree(self._folder)
                raise RuntimeError("The kernels could not be built, and ICPOLARS_KERNELS requires them.")
            self.app.display_warning("The kernels could not be built, so they will be compiled on first use.")
            return
        build_data.update(pure_python=False, infer_tag=True)
        build_data["force_include"][self._folder] = "icpolars/kernels"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        if self._folder:
            shutil.rmtree(self._folder)
