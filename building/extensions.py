"""Build an extension of each folder of kernels: `python -m building.extensions OUTPUT [FOLDER ...]`."""

from __future__ import annotations

import os
import platform
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import module_from_spec, spec_from_file_location
from multiprocessing import get_context
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any
from unittest.mock import patch

if TYPE_CHECKING:
    from icpolars.kernels.compile import Kernel

# NumPy's own wheels need this much of an x86 processor.
PROCESSOR = "x86-64-v2" if platform.machine().lower() in ("x86_64", "amd64") else "generic"
# The C that Numba links into every module. It is the same for all, so a process compiles it once.
_RUNTIME: list[str] = []


def main(output: Path, only: list[str]) -> None:
    _prepare()
    from icpolars.kernels.compile import built
    from icpolars.kernels.compile.entries import cores, entry_kernels

    _new_module()  # Without a C compiler, this fails at once.
    folders = only or list(entry_kernels())
    pool = ProcessPoolExecutor(min(cores(), len(folders)), get_context("spawn"), _prepare)
    with tempfile.TemporaryDirectory() as scratch, pool:
        for line in pool.map(partial(_build_folder, output, scratch), folders):
            print(line, flush=True)
    record = output / built.RECORD.parent.name / built.RECORD.name
    record.parent.mkdir(exist_ok=True)
    record.write_text(PROCESSOR if PROCESSOR != "generic" else platform.machine(), encoding="utf-8")


def _prepare() -> None:
    """Keep this machine and the user's settings out of the code, and Polars out of the build."""
    for name in [name for name in os.environ if name.startswith("NUMBA_")]:
        del os.environ[name]
    os.environ.update(NUMBA_CPU_NAME=PROCESSOR, NUMBA_CPU_FEATURES="", NUMBA_DISABLE_INTEL_SVML="1")
    package = sys.modules["icpolars"] = ModuleType("icpolars")
    package.__path__ = [str(Path(__file__).parent.parent / "icpolars")]


def _build_folder(output: Path, scratch: str, folder: str) -> str:
    from icpolars.kernels.compile import built
    from icpolars.kernels.compile.entries import entry_kernels

    began, kernels = time.process_time(), entry_kernels()[folder]
    build_extension(kernels, output / folder, PROCESSOR, scratch)
    if folder in built.TUNED_FOLDERS and PROCESSOR != "generic":
        for level, processor in built.LEVELS.items():
            build_extension(kernels, output / folder / level, processor, scratch)
    return (
        f"Built {folder}: {len(kernels)} kernels that Python calls, in {time.process_time() - began:.0f} s."
    )


def build_extension(kernels: list[Kernel], output: Path, processor: str, scratch: str) -> None:
    from icpolars.kernels.compile import built
    from icpolars.kernels.compile.first_use import collector_paused, numba_types

    module = _new_module()
    module.output_dir, module.target_cpu = str(output), processor
    output.mkdir(parents=True, exist_ok=True)
    for kernel in kernels:
        for number, signature in enumerate(kernel.signatures):
            module.export(built.place(kernel.name, number)[1], numba_types(signature))(kernel)
    if not _RUNTIME:
        module._extra_cflags = {"posix": ["-g0"]}
        _RUNTIME.extend(module._compile_mixins(tempfile.mkdtemp(dir=scratch)))
    module._compile_mixins = lambda folder: _RUNTIME
    with patch("numba.pycc.compiler.compile_extra", _compile_with_own_options), collector_paused():
        module.compile()
    # A symbol that nothing defines shows only on loading.
    spec: Any = spec_from_file_location(built.EXTENSION, output / module.output_file)
    module_from_spec(spec)


def _new_module() -> Any:
    from icpolars.kernels.compile import built

    with warnings.catch_warnings(action="ignore"):  # That pycc is pending deprecation.
        from numba.pycc import CC
    return CC(built.EXTENSION)


def _compile_with_own_options(
    typing: Any, target: Any, kernel: Kernel, arguments: Any, result: Any, flags: Any, **keywords: Any
) -> Any:
    """Left to itself, pycc holds the GIL, raises on division by zero, and reorders no sums."""
    from numba.core.compiler import compile_extra
    from numba.core.registry import cpu_target

    flags = flags.copy()
    cpu_target.options.parse_as_flags(flags, {**kernel.options, "nopython": True, "no_cfunc_wrapper": True})
    return compile_extra(typing, target, kernel.function, arguments, result, flags, **keywords)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
