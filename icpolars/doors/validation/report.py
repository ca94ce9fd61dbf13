"""Run every check, and write them out as Markdown."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from icpolars.core.errors import counted
from icpolars.doors.validation import (
    adjusted,
    algebra,
    changing,
    competing,
    cure,
    curves,
    frailty,
    illness_death,
    informative,
    models,
    more_ranks,
    partial,
    pool,
    ranks,
    smooth,
    spline,
)
from icpolars.doors.validation.checks import Check, Data

_SECTIONS = {
    "Worked out by algebra": algebra,
    "Curves": curves,
    "Smooth and weighted curves, and further algorithms": smooth,
    "Rank tests": ranks,
    "More tests, and the likelihood of ranks": more_ranks,
    "Regression": models,
    "Partial likelihood": partial,
    "Covariates that change": changing,
    "Spline baselines": spline,
    "Cure models": cure,
    "Weights, adjusted curves, concordance and linear models": adjusted,
    "Frailties": frailty,
    "Pooling studies": pool,
    "Informative visits": informative,
    "The illness-death model": illness_death,
    "Competing risks and two events": competing,
}


@dataclass(frozen=True)
class Report:
    sections: dict[str, list[Check]]
    skipped: list[str]

    @property
    def checks(self) -> list[Check]:
        return [check for checks in self.sections.values() for check in checks]

    @property
    def failures(self) -> list[Check]:
        return [check for check in self.checks if check.failed]

    @property
    def verdict(self) -> str:
        verdict = (
            f"{counted(len(self.checks), 'comparison')}: {len(self.checks) - len(self.failures)} within "
            f"tolerance, and {len(self.failures)} outside it."
        )
        if self.skipped:
            verdict += f" Skipped: those that need {' and '.join(self.skipped)}, which --data can supply."
        return verdict

    def markdown(self, level: int = 2) -> str:
        return "\n\n".join(
            f"{'#' * level} {title}\n\n{table(checks)}" for title, checks in self.sections.items()
        )


def validate(folder: Path | None = None) -> Report:
    """`folder` holds the data that may not be distributed."""
    data = Data(folder)
    return Report(
        {title: list(module.checks(data)) for title, module in _SECTIONS.items()}, sorted(data.skipped)
    )


def table(checks: list[Check]) -> str:
    """The checks, and below them their numbered notes."""
    notes = list(dict.fromkeys(check.why for check in checks if check.why))
    lines = ["| figure | source | theirs | ours | tolerance | result |", "|---|---|--:|--:|--:|---|"]
    for check in checks:
        result = "FAILS" if check.failed else "agrees"
        cells = [
            check.what,
            check.source,
            f"{check.theirs:.10g}",
            "null" if check.ours is None else f"{check.ours:.10g}",
            f"{check.tolerance:.2g}",
            result + (f", note {notes.index(check.why) + 1}" if check.why else ""),
        ]
        lines.append("| " + " | ".join(cells) + " |")
    return "\n".join(
        [*lines, "", *(f"{number}. {note}" for number, note in enumerate(notes, start=1))]
    ).rstrip()
