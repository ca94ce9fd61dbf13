"""The order of a report's parts."""

from __future__ import annotations

import polars as pl
from altair.utils.schemapi import debug_mode

from icpolars.core.errors import counted
from icpolars.core.notes import warn_of_notes
from icpolars.plots.wording import listed, one_line
from icpolars.reports.curves import curve_section
from icpolars.reports.document import Block, Citations, Document, Heading, Paragraph, Section
from icpolars.reports.dropouts import dropout_section
from icpolars.reports.estimates import RESULTS, as_results, counts, side_by_side
from icpolars.reports.forests import subgroup_section
from icpolars.reports.gaps import gap_section
from icpolars.reports.methods import methods, provenance
from icpolars.reports.study import Study
from icpolars.reports.tables import main_table, subject_tables
from icpolars.reports.transitions import transition_section


# Altair otherwise checks every part of a chart against its schema as it is made, which is slow.
@debug_mode(False)
def compose(study: Study, times: list[float], title: str | None, subtitle: str | None) -> Document:
    citations = Citations()
    main = as_results(study, [counts(study), *side_by_side(study, times)])
    sections = [
        Section([Paragraph(one_line(subtitle))] if subtitle else []),
        Section([Paragraph(_opening(study, main))]),
        Section([*subject_tables(study, main, citations), main_table(study, main, citations)]),
        curve_section(study, citations),
        subgroup_section(study, citations),
        gap_section(study, citations),
        dropout_section(study, main, citations),
        transition_section(study, citations),
    ]
    others = as_results(study, [table for section in sections for table in section.results])
    # The statistics that every report has come first.
    results = pl.concat([main.sort(pl.col("statistic") == "count", maintain_order=True), others])
    blocks: list[Block] = [block for section in sections for block in section.blocks]
    blocks += [Heading("Methods"), *map(Paragraph, methods(study, results))]
    if citations.notes:
        notes = (Paragraph(f"[{number}] {one_line(note)}") for note, number in citations.notes.items())
        blocks += [Heading("Notes"), *notes]
    remarks = set(results["remark"])
    faults = pl.Series("note", [note for note in citations.notes if note not in remarks], pl.String)
    if study.scale != 1 and faults.str.contains(r"\b(at|between) \d").any():
        blocks.append(Paragraph("In these notes, a time with no unit is in days."))
    blocks += [Heading("Software"), Paragraph(provenance(study))]
    warn_of_notes("report", faults.to_frame(), [])
    noted = pl.concat_str("note", "remark", separator=" ", ignore_nulls=True).replace("", None)
    default = "Time to the event" + f", by {study.by}" * (study.by is not None)
    return Document(one_line(title or default), blocks, results.with_columns(note=noted)[list(RESULTS)])


def _opening(study: Study, results: pl.DataFrame) -> str:
    """The last count of a kind is of all arms together."""
    subjects, events = (int(results.filter(category=kind)["estimate"][-1]) for kind in ("Subjects", "Events"))
    arms = len(study.names)
    where = f" in {arms} arms" * (arms > 1)
    sentences = [f"The analysis has {counted(subjects, 'subject')}{where}, with {counted(events, 'event')}."]
    if study.histories is not None:
        sentences.append("The event is progression or death, whichever came first.")
    if arms > 1:
        stratified = f", and comparisons are stratified by {listed(study.strata)}" if study.strata else ""
        sentences.append(f"The control is {study.quoted(0)}{stratified}.")
    if study.dropped:
        sentences.append(f"It leaves out {counted(study.dropped, 'invalid row')} of the data.")
    return " ".join(sentences)
