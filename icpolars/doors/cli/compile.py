"""`icpolars compile`, and the kind of install that `icpolars --version` names."""

from __future__ import annotations

import argparse
import io
from contextlib import redirect_stderr
from importlib import import_module
from typing import Any

from icpolars.core.errors import IcError
from icpolars.kernels.compile.built import processor


def kind_of_install() -> str:
    return f"kernels built for {processor()}" if processor() else "kernels compiled on first use"


def add_command(commands: Any) -> None:
    command = commands.add_parser(
        "compile",
        help="compile every analysis now, not on first use",
        description="Compile every analysis now, on every core, so that no later process waits for it.",
    )
    command.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    if processor():
        print(f"There is nothing to compile: this install has its {kind_of_install()}.")
        return 0
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    from icpolars.kernels.compile.entries import cores, entry_kernels

    folders = [[kernel.name for kernel in kernels] for kernels in entry_kernels().values()]
    # The kernels of a folder share inner ones, so it is split only to keep every core busy.
    parts = -(-cores() // len(folders))
    batches = [names[part::parts] for names in folders for part in range(min(parts, len(names)))]
    done, total = 0, sum(map(len, batches))
    print(f"Compiling {total} kernels, which can take some minutes.", flush=True)
    with ProcessPoolExecutor(min(cores(), len(batches)), get_context("spawn")) as pool:
        for count in pool.map(_compile, batches):
            done += count
            print(f"{done} of {total} are ready.", flush=True)
    return 0


def _compile(names: list[str]) -> int:
    from icpolars.kernels.compile.cache import UNSAVED

    for name in names:
        module, _, function = name.rpartition(".")
        kernel = getattr(import_module(module), function)
        with redirect_stderr(io.StringIO()):  # Each process would say that it is compiling.
            for number in range(len(kernel.signatures)):
                kernel.machine_code(number)
        if UNSAVED:
            raise IcError(
                f"The compiled code cannot be kept: {UNSAVED[0]}. Set NUMBA_CACHE_DIR to another folder."
            )
    return len(names)
