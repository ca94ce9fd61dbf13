"""The statistics that a survival chart prints: the logrank p-value and the hazard ratios."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import altair as alt
import numpy as np
import polars as pl

from icpolars.core.columns import unnamed
from icpolars.core.groups import Groups
from icpolars.kernels.types import Ints
from icpolars.models.cox.semiparametric import cox
from icpolars.plots.steps import Sheet, only
from icpolars.plots.style import labels_of, ratio_text
from icpolars.ranks.logrank import logrank

_LINE_HEIGHT, _LETTER_WIDTH, _MARGIN = 16, 5.9, 8  # In pixels.
_LEVELS = "\0levels"
_LINES = {"study": pl.Int32, "text": pl.String}


def p_value_lines(
    frame: pl.DataFrame, studies: Groups, arguments: Mapping[str, Any]
) -> tuple[pl.DataFrame, pl.Series]:
    """The `study` and `text` of each line, and each study's note. The `arguments` are `logrank`'s."""
    tested = logrank.compute(frame, logrank.bind(**arguments))
    p_values, notes = _for_each_study(tested, studies, "p_value", "note")
    name = "Logrank" if arguments["strata"] is None else "Stratified logrank"
    text = [
        f"{name}: no p-value" if p is None else f"{name} p < 0.0001" if p < 1e-4 else f"{name} p = {p:#.2g}"
        for p in p_values
    ]
    return pl.DataFrame({"study": range(len(text)), "text": text}, _LINES), notes


def ratio_lines(
    frame: pl.DataFrame, studies: Groups, arm: pl.Series, arguments: Mapping[str, Any]
) -> tuple[pl.DataFrame, pl.Series]:
    """Likewise for each level of `arm` against its study's first. The `arguments` are `cox`'s."""
    # As labels, for a formula would take numbers as one slope.
    arms = Groups.of(arm.to_frame(), len(arm))
    names = labels_of(arms.keys)
    levels = pl.Series(names, dtype=pl.Enum(names)).gather(arms.of_row).set(unnamed(arm).is_null(), None)
    formula = [pl.col(_LEVELS).alias(arm.name)]
    fit = cox.compute(frame.with_columns(levels.alias(_LEVELS)), cox.bind(formula, **arguments))
    (notes,) = _for_each_study(fit.summary, studies, "note")
    ratios, data = fit._tables["ratios"], fit._data
    first = np.minimum.reduceat(arms.of_row[data.source], data.offsets[:-1])
    place, percent = _places(data.studies.keys, len(data.studies), studies), 100 * arguments["confidence"]
    name = "Hazard ratio" if arguments["strata"] is None else "Stratified hazard ratio"
    lines = []
    for (study,), own in ratios.group_by("study", maintain_order=True):
        control = names[first[study]]
        lines.append((place[study], f"{name} ({percent:.10g}% CI) vs {control}"))
        for term, ratio, low, high in own["term", "ratio", "conf_low", "conf_high"].iter_rows():
            figures = "no estimate" if ratio is None else ratio_text(ratio, low, high)
            lines.append((place[study], f"{term[len(f'{arm.name}[T.') : -1]}: {figures}"))
    lines += [(study, f"{name}: no estimate") for study in set(range(len(studies))) - {at for at, _ in lines}]
    return pl.DataFrame(lines, _LINES, orient="row"), notes


def _places(keys: pl.DataFrame, count: int, studies: Groups) -> Ints:
    """Where some studies are among all. One whose rows an analysis dropped is still drawn."""
    if count == len(studies):
        return np.arange(count, dtype=np.int32)
    both = studies.keys.vstack(keys)
    return Groups.of(both, both.height).of_row[len(studies) :]


def _for_each_study(table: pl.DataFrame, studies: Groups, *names: str) -> list[pl.Series]:
    place = _places(table[:, : studies.keys.width], table.height, studies)
    return [table[name].clear(len(studies)).scatter(place, table[name]) for name in names]


def caption_rows(sheet: Sheet, study: Ints, lines: pl.DataFrame) -> pl.DataFrame:
    """Each panel's lines, counted from the top and from the bottom. `study` has each group's."""
    group = np.flatnonzero(sheet.labels["panel"].is_first_distinct()).astype(np.int32)
    shown = pl.DataFrame({"group": group, "study": study[group]}).join(
        lines, on="study", maintain_order="left_right"
    )
    place = pl.int_range(pl.len()).over("group")
    columns = shown.select("text", line=place, from_end=pl.len().over("group") - 1 - place)
    return sheet.rows("test", shown["group"].to_numpy(), **columns.to_dict())


def caption_layer(
    sheet: Sheet, captions: pl.DataFrame, drawn: pl.DataFrame, failure: bool, below: int
) -> Any:
    """The text, in a corner that what is `drawn` leaves free, or else so many pixels `below` the plot."""
    size = sheet.layout.size
    width = (_LETTER_WIDTH * captions["text"].str.len_chars().to_numpy().max() + 2 * _MARGIN) / size["width"]
    height = (_LINE_HEIGHT * (captions["line"].to_numpy().max() + 1) + _MARGIN) / size["height"]
    # As shares of the plot, with rising curves turned over. A line reaches from one corner to the next.
    time, across = pl.col("time"), pl.col("across")
    points = drawn.drop_nulls("value").with_columns(
        across=(time - time.min()) / (time.max() - time.min()), up=1 - pl.col("value") if failure else "value"
    )
    before, after = (across.shift(step).over("curve", "panel", "part").fill_null(across) for step in (1, -1))
    left_is_free = points.filter(before < width, pl.col("up") < height + 0.05).is_empty()
    right_is_free = points.filter(after > 1 - width, pl.col("up") > 0.95 - height).is_empty()
    if width < 1 and (left_is_free or right_is_free):
        left, top = left_is_free, left_is_free == failure
        offset = f"14 + {_LINE_HEIGHT} * datum.line" if top else f"-12 - {_LINE_HEIGHT} * datum.from_end"
    else:
        left, top, offset = True, False, f"{below} + {_LINE_HEIGHT} * datum.line"
    align: Literal["left", "right"] = "left" if left else "right"
    shift = _MARGIN if left else -_MARGIN
    text = alt.Chart().mark_text(align=align, dx=shift, dy=alt.ExprRef(offset), fontSize=12)
    place = {"x": alt.value(0 if left else "width"), "y": alt.datum(int(top))}
    return only("test", text.encode(**place, text="text:N"))
