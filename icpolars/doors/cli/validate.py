"""`icpolars validate`: rerun the comparisons of the validation report on this install."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from icpolars import __version__
from icpolars.core.errors import InputError


def add_command(commands: Any) -> None:
    command = commands.add_parser(
        "validate",
        help="compare this install with published figures and other packages",
        description="Compare this install with published figures, with other packages' stored answers and "
        "with algebra. The status is 1 if any figure is outside its tolerance.",
    )
    command.add_argument(
        "--data",
        type=Path,
        metavar="FOLDER",
        help="a folder with mcrc.csv and nyc_h1n1.csv, for further comparisons",
    )
    command.add_argument("--output", type=Path, metavar="FILE.md", help="write every comparison as Markdown")
    command.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    from icpolars.doors.validation.report import table, validate

    for folder in (options.data, options.output and options.output.parent):
        if folder is not None and not folder.is_dir():
            raise InputError(f"There is no folder {str(folder)!r}.")
    report = validate(options.data)
    if options.output is not None:
        text = f"# Validation of icpolars {__version__}\n\n{report.verdict}\n\n{report.markdown()}\n"
        options.output.write_text(text, encoding="utf-8")
    for title, checks in report.sections.items():
        print(f"{title}: {len(checks)} compared, {sum(check.failed for check in checks)} failed")
    if report.failures:
        print(f"\n{table(report.failures)}\n")
    print(report.verdict)
    return 1 if report.failures else 0
