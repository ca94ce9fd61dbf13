"""The section on the gaps between visits, which bias the conventional analyses where the arms differ."""

from __future__ import annotations

import numpy as np
import polars as pl

from icpolars.plots.visit_gaps import visit_gaps
from icpolars.plots.wording import decimals_for, listed, p_text, time_text
from icpolars.ranks.permutation import permutation_test
from icpolars.reports.document import Citations, Figure, Heading, Paragraph, Section
from icpolars.reports.study import Study

# The arms are said to differ if chance is an unlikely cause, and the difference is large enough to matter.
SIGNIFICANT, MATERIAL = 0.01, 0.1


def gap_section(study: Study, citations: Citations) -> Section:
    """A gap is the width of an event's interval: from the last clear visit to the one that found it."""
    start = pl.when(pl.col("left") > -np.inf).then("left").otherwise(0)
    gaps = study.rows.select("arm", "freq", gap=(pl.col("right") - start) / study.scale)
    gaps = gaps.filter(pl.col("gap").is_between(0, np.inf, closed="none"))
    heading = Heading("Gaps between visits")
    if gaps.is_empty():
        return Section(
            [heading, Paragraph("No event lies between two visits, so there are no gaps to compare.")]
        )
    means = gaps.group_by("arm").agg(gap=(pl.col("gap") * pl.col("freq")).sum() / pl.sum("freq")).sort("arm")
    results = [means.select("arm", statistic=pl.lit("mean_gap"), estimate="gap")]
    decimals = decimals_for(means["gap"])
    each = listed(
        study.with_unit(time_text(mean, decimals)) + f" in {study.quoted(arm)}" * (len(study.names) > 1)
        for arm, mean in means.iter_rows()
    )
    sentences = [f"The mean gap between the last clear visit and the one that found the event is {each}."]
    if without := [study.quoted(arm) for arm in range(len(study.names)) if arm not in means["arm"]]:
        sentences.append(f"No event lies between two visits in {listed(without)}.")
    if means.height > 1:
        test = permutation_test.compute(gaps, permutation_test.bind(value="gap", by="arm", freq="freq"))
        # There is no p-value where all gaps are equal.
        p_value, sizes = test["p_value"].item(), means["gap"].to_numpy()
        shown = "" if p_value is None else f" ({_p_equals(p_value)})"
        results += [test.select(statistic=pl.lit("gap_p_value"), estimate="p_value").drop_nulls()]
        if p_value is not None and p_value < SIGNIFICANT and sizes.max() > (1 + MATERIAL) * sizes.min():
            widest = study.quoted(means["arm"][int(sizes.argmax())])
            sentences.append(
                f"The gaps differ between the arms{shown}. Events are found later where visits are further "
                f"apart, so the detection-visit analysis delays them most in {widest}, and its comparison "
                "of the arms is biased. The midpoint's can be too. The interval-censored analysis allows "
                "for the gaps."
            )
        else:
            sentences.append(f"As far as these data show, the arms were seen about equally often{shown}.")
    figure = Figure(
        f"{citations.next('Figure')} Gaps between visits",
        visit_gaps(gaps, means, study.names, "Gap" if study.unit is None else f"Gap ({study.unit})"),
        "Each bar is a share of the arm's events that lie between two visits. The dashed line is the mean.",
    )
    return Section([heading, Paragraph(" ".join(sentences)), figure], results)


def _p_equals(p_value: float) -> str:
    text = p_text(p_value)
    return "\N{NO-BREAK SPACE}".join(["p", text[0], text[1:]] if text[0] in "<>" else ["p", "=", text])
