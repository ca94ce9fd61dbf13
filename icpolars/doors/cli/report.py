"""`icpolars report`: from a file of intervals or visits to a report, with no Python or SQL."""

from __future__ import annotations

import argparse
import re
from itertools import pairwise
from pathlib import Path
from typing import Any

import polars as pl

import icpolars as ic
from icpolars.core.columns import find_name
from icpolars.core.errors import InputError
from icpolars.doors.cli import trial_file
from icpolars.doors.cli.tables import flag

_EXAMPLES = """\
examples:
  icpolars report pfs.csv --by arm --output pfs.html
  icpolars report pfs.xlsx --by arm --control Placebo --strata region --unit months --times 6 12 \\
      --subgroups sex age:65 --output pfs.docx --output pfs.rtf
  icpolars report rs.xpt --subjects dm.xpt --where RSTESTCD=OVRLRESP RSEVAL=INVESTIGATOR \\
      --subject USUBJID --time RSDTC --origin RFSTDTC --death DTHDTC \\
      --event RSSTRESC --event-values PD --clear-values CR PR SD NON-CR/NON-PD --unknown-values NE \\
      --by ARM --unit months --output pfs.html
"""
_PASSED = ("control", "unit", "time_label", "title", "confidence", "seed", "on_invalid", "progress")


def add_command(commands: Any) -> None:
    command = commands.add_parser(
        "report",
        help="make a study report from a file of intervals or visits",
        description="Make the standard tables and figures of one trial, with the interval-censored,\n"
        "detection-visit and midpoint analyses side by side.",
        epilog=_EXAMPLES,
        usage="icpolars report FILE [--by ARM] [--output OUT] [options]",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    command.add_argument("file", metavar="FILE", help="a CSV, Parquet, Arrow, Excel, SAS or Stata file")
    add = command.add_argument_group("the report").add_argument
    several = {"nargs": "+", "action": "extend"}
    add(
        "--output",
        action="append",
        default=[],
        metavar="OUT",
        help="a .html, .rtf, .docx or .xlsx file; may be repeated; without one, print the tables",
    )
    add("--by", metavar="ARM", help="the column of arms; leave it out for one arm")
    add("--control", metavar="LEVEL", help="the arm that the others are compared with; by default the first")
    add("--strata", metavar="COLUMN", help="columns within whose values the arms are compared", **several)
    add("--subgroups", metavar="COLUMN", help="columns for a forest plot; age:65 cuts age at 65", **several)
    add("--dropout", metavar="COLUMN", help="who left early, for a tipping point: a flag, or COLUMN=A|B")
    add("--until", metavar="COLUMN", help="their planned end of follow-up, as a column or a number")
    add("--times", metavar="TIME", help="the times of the event-free rates, in --unit", **several)
    add(
        "--unit",
        choices=["days", "weeks", "months", "years"],
        help="show times that are in days in this unit",
    )
    add("--time-label", metavar="NAME", help="or, the name of the unit that the times are already in")
    add("--title", metavar="TEXT", help="the report's title")
    add("--subtitle", metavar="TEXT", help="a paragraph under it")
    add("--confidence", type=float, metavar="LEVEL", help="of the limits; by default 0.95")
    add("--seed", type=int, help="for the bootstrap; by default 0")
    add(
        "--on-invalid",
        choices=["raise", "drop"],
        help="stop at invalid rows (the default), or leave them out",
    )
    add("--progress", action=argparse.BooleanOptionalAction, help="a progress bar")
    trial_file.add_flags(command)
    command.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    from icpolars.reports.result import writer_for

    for output in options.output:
        writer_for(output)
        for source in filter(None, (options.file, options.subjects)):
            if Path(output).expanduser().resolve() == Path(source).expanduser().resolve():
                raise InputError(f"--output {output} would overwrite the data. Give the report another name.")
    try:
        report = _report(options)
    except InputError as error:
        raise InputError(_in_flags(str(error), options)) from None
    for output in options.output:
        report.save(output)
    if not options.output:
        print(report)
    return 0


def _report(options: argparse.Namespace) -> Any:
    frame, history = trial_file.read_rows(options)
    names = frame.columns
    by = None if options.by is None else find_name(options.by, names, "by")
    strata = [find_name(name, names, "strata") for name in _each(options.strata, names)]
    cuts = [_column_and_cuts(word, names) for word in _each(options.subgroups, names)]
    frame, leaving = trial_file.with_dropouts(frame, options)
    named = [value for value in (by, *leaving.values()) if isinstance(value, str)]
    kept = dict.fromkeys([*named, *strata, *(name for name, _ in cuts)])
    frame, reading, derivation = trial_file.as_intervals(frame, options, list(kept))
    arguments = {name: value for name in _PASSED if (value := getattr(options, name)) is not None}
    if by is not None and frame[by].dtype.is_numeric() and options.control is not None:
        arguments["control"] = _number(options.control, "--control")
    if options.times:
        arguments["times"] = [_number(word, "--times") for word in _each(options.times, [])]
    return ic.on(frame).report(
        by=by,
        strata=strata or None,
        subgroups=[_cut(frame[name], points) if points else name for name, points in cuts] or None,
        subtitle=" ".join([*filter(None, [options.subtitle]), *history, *derivation]),
        **leaving,
        **reading,
        **arguments,
    )


def _each(words: list[str] | None, names: list[str]) -> list[str]:
    """A list may be given with commas too, though a column's own name may hold one."""
    return [part for word in words or [] for part in ([word] if word in names else word.split(",")) if part]


def _number(word: str, flag_name: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise InputError(f"{flag_name} needs a number here, such as 6 or 1.5, not {word!r}.") from None


def _column_and_cuts(word: str, names: list[str]) -> tuple[str, list[float]]:
    name, *points = [word] if word in names else word.split(":")
    return find_name(name, names, "subgroups"), sorted({_number(point, "--subgroups") for point in points})


def _cut(column: pl.Series, points: list[float]) -> pl.Expr:
    if not column.dtype.is_numeric():
        raise InputError(f"--subgroups can cut only numbers, and {column.name!r} is {column.dtype}.")
    ends = [f"{point:.15g}" for point in points]
    middle = [f"{low} to < {high}" for low, high in pairwise(ends)]
    labels = [f"< {ends[0]}", *middle, f"\N{GREATER-THAN OR EQUAL TO} {ends[-1]}"]
    values = pl.lit(column).cast(pl.Float64).fill_nan(None)
    passed = pl.sum_horizontal([values >= point for point in points], ignore_nulls=False)
    return pl.lit(pl.Series(labels, dtype=pl.Enum(labels))).gather(passed).alias(column.name)


def _in_flags(message: str, options: argparse.Namespace) -> str:
    """A message that names Python's arguments, with this command's flags in their place."""
    message = message.replace("`variables`", "`subgroups`")
    message = re.sub(r"`pl\.col\('(.*?)'\) >= 65`", r"--subgroups \1:65", message)
    message = re.sub(
        r"Say what counts, as in event=.*?\}\)\.",
        "Say what its values mean, with --event-values, --clear-values and --unknown-values.",
        message,
    )
    message = re.sub(
        r"Say what counts, as in dropout=.*?\}\)\.|If a blank means no, fill it in with false\.",
        "Name the values that mean a dropout, as in --dropout COLUMN=VALUE.",
        message,
    )
    known = "|".join(vars(options))
    message = re.sub(rf"`({known})=?`", lambda found: flag(found[1]), message)
    return re.sub(
        rf"\b({known})='(\w+)'(?=[.,:]? [a-z]|\.$)", lambda found: f"{flag(found[1])} {found[2]}", message
    )
