"""The report that a fit prints."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from icpolars.core.columns import get_columns
from icpolars.core.errors import counted
from icpolars.core.invalid import show
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.tables import DIFFERENCE
from icpolars.models.results.printing import Heading, Part, as_html, as_text, number, reference_levels

STUDIES_SHOWN = 4
_STRATA_SHOWN = 8


class PrintedFit:
    """The part of a `Fit` that prints it. A model adds its own lines by overriding `_facts`."""

    _data: ModelData
    _tables: dict[str, pl.DataFrame]
    _title: str
    _effect: str
    _confidence: float
    _remarks: tuple[str, ...]

    @property
    def _robust(self) -> bool:
        """Whether the errors allow for clusters that the likelihood ignores."""
        return self._data.cluster is not None

    def _facts(self, summary: dict[str, Any]) -> list[Part]:
        """The report's lines below the tables, from one study's row of the summary."""
        lines: list[Part] = []
        if summary.get("loglik") is not None:
            criteria = [(name.upper(), summary.get(name)) for name in ("aic", "bic")]
            scores = [("Log-likelihood", summary["loglik"]), *criteria]
            lines.append(", ".join(f"{name} {value:,.2f}" for name, value in scores if value is not None))
        if summary.get("lr_p_value") is not None:
            lines.append(
                f"Likelihood-ratio test of all terms: {number(summary['lr_statistic'])} on "
                f"{summary['lr_df']} df, p-value {number(summary['lr_p_value'], 'p_value')}"
            )
        return lines

    def _design_facts(self, study: int) -> list[Part]:
        """The report's lines on a study's strata and reference levels."""
        data, lines = self._data, []
        if data.strata_columns is not None:
            names = get_columns(data.frame.clear(), strata=data.strata_columns).columns
            labels = data.strata.keys["stratum"][slice(*data.first_stratum[study : study + 2])]
            more = f" and {len(labels) - _STRATA_SHOWN:,} more" if len(labels) > _STRATA_SHOWN else ""
            lines.append(f"Stratified by {' and '.join(names)}: {'; '.join(labels[:_STRATA_SHOWN])}{more}")
        coding = data.design.codings[data.design.coding_of_study[study]]
        if not isinstance(coding, str) and (references := reference_levels(coding)):
            pairs = ", ".join(f"{name}={show(level)}" for name, level in references.items())
            lines.append(f"Reference {'levels' if len(references) > 1 else 'level'}: {pairs}")
        return [*lines]

    def _section(self, study: int) -> list[Part]:
        """One study's part of the report."""
        coefficients, ratios, summaries = (
            self._tables[name].filter(pl.col("study") == study).drop("study")
            for name in ("coefficients", "ratios", "summary")
        )
        summary, keys = summaries.row(0, named=True), self._data.studies.keys
        counts = [(summary.get("n"), "subject"), (summary.get("events"), "event")]
        if self._data.cluster is not None and not self._data.lone_subjects:
            counts.append((int(np.diff(self._data.cluster_offsets)[study]), "cluster"))
        size = ", ".join(counted(count, noun) for count, noun in counts if count is not None)
        name = ", ".join(f"{key.name}={show(key[study])}" for key in keys)
        parts: list[Part] = [Heading(f"{name}: {size}") if name else size, *self._design_facts(study)]
        if coefficients["estimate"].is_not_null().any():
            parts.append(
                coefficients if self._effect == DIFFERENCE else coefficients.drop("conf_low", "conf_high")
            )
            level = f"{100 * self._confidence:g}%"
            for (effect,), own in ratios.group_by("effect", maintain_order=True):
                names = {"ratio": str(effect), "conf_low": f"{level} low", "conf_high": f"{level} high"}
                unused = ["effect"] if own["stratum"].is_not_null().any() else ["effect", "stratum"]
                parts.append(own.drop(unused).rename(names))
        return parts + self._facts(summary) + ([f"Note: {summary['note']}"] if summary["note"] else [])

    def _report(self) -> list[Part]:
        studies = len(self._data.studies)
        parts: list[Part] = [Heading(self._title), *self._remarks]
        if self._data.sampling is not None:
            parts.append(
                "The subjects are weighted, and the log-likelihood has their weights scaled to a mean of 1. "
                f"Standard errors allow for weights{'' if self._data.lone_subjects else ' and clusters'}. "
                "A likelihood-ratio test, AIC and BIC cannot, so none is given."
            )
        elif self._robust:
            parts.append(
                "Standard errors allow for clusters, and limits and p-values for how few they are. "
                "A likelihood-ratio test cannot, so none is given."
            )
        for study in range(min(studies, STUDIES_SHOWN)):
            parts += self._section(study)
        return parts + more_studies(studies)

    def __repr__(self) -> str:
        return as_text(self._report())

    def _repr_html_(self) -> str:
        return as_html(self._report())


def more_studies(studies: int) -> list[Part]:
    """The last line of a report that leaves studies out."""
    hidden = studies - STUDIES_SHOWN
    return [Heading(f"... and {hidden:,} more, in `coefficients` and `summary`.")] if hidden > 0 else []
