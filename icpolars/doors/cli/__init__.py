"""The `icpolars` command."""

from __future__ import annotations

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence

from icpolars import __version__
from icpolars.core.errors import IcError, IcWarning
from icpolars.doors.cli import compile, report, sql, validate

_INTERRUPTED = 130


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(prog="icpolars", description="Interval-censored survival analysis.")
    top.add_argument(
        "--version", action="version", version=f"icpolars {__version__} ({compile.kind_of_install()})"
    )
    commands = top.add_subparsers(required=True, metavar="COMMAND")
    report.add_command(commands)
    sql.add_command(commands)
    validate.add_command(commands)
    compile.add_command(commands)
    return top


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A failure is one message on standard error, and a status of 1."""
    options = parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # Or a label that the terminal cannot spell would crash.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", IcWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            return int(options.run(options))
        except BrokenPipeError:  # The reader, such as `head`, has had enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except (IcError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            return _INTERRUPTED
