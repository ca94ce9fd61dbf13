"""Run the calibration grid, or a part of it. The status is 1 if a default breaks the rule in any cell."""

from __future__ import annotations

import argparse
from fnmatch import fnmatch
from pathlib import Path

import polars as pl

from calibration.grid import entries
from calibration.report import ROOT, write_report


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m calibration", description=__doc__)
    parser.add_argument("analyses", nargs="*", help="names or patterns; with none, all, and then the report")
    parser.add_argument("--design", action="append", help="a name or pattern; may be repeated")
    parser.add_argument("--trials", type=int, help="a pilot of this many trials, whose cells are not kept")
    parser.add_argument("--report-only", action="store_true", help="write the report from the kept cells")
    external = ROOT.parent / "shared" / "data" / "external"
    parser.add_argument("--data", type=Path, default=external, help="the folder with mcrc.csv and the like")
    return parser


def _matches(name: str, patterns: list[str] | None) -> bool:
    return not patterns or any(fnmatch(name, pattern) for pattern in patterns)


def main() -> int:
    parser = _parser()
    options, broken = parser.parse_args(), []
    wanted = [
        (entry, design)
        for entry in entries().values()
        for design in entry.designs
        if _matches(entry.name, options.analyses) and _matches(design, options.design)
    ]
    if not wanted:
        parser.error(f"no cell matches. The analyses are: {', '.join(entries())}")
    pl.Config(tbl_rows=-1, tbl_cols=-1, tbl_width_chars=200, fmt_str_lengths=60, float_precision=3)
    pl.Config(tbl_formatting="NOTHING", tbl_hide_column_data_types=True, tbl_hide_dataframe_shape=True)
    for entry, design in wanted:
        if options.report_only:
            verdicts = entry.verdicts(entry.kept().filter(design=design))
        else:
            cells = entry.run(design, options.trials)
            if not options.trials:
                entry.keep(cells)
            print(verdicts := entry.verdicts(cells), flush=True)
        broken.append(verdicts.filter(pl.col("breaks") & entry.default))
    whole = not (options.analyses or options.design or options.trials)
    agrees = write_report(options.data) if whole else True
    if (breaches := pl.concat(broken)).height:
        print("These cells break the rule:", breaches, sep="\n")
    return int(breaches.height > 0 or not agrees)


if __name__ == "__main__":
    raise SystemExit(main())
