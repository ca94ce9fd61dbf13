"""The forest plot of a meta-analysis: each study's ratio, and the pooled one beneath."""

from __future__ import annotations

import altair as alt
import numpy as np
import polars as pl

from icpolars.core.arguments import check_argument
from icpolars.core.errors import InputError, suggest
from icpolars.models.fitting.tables import DIFFERENCE
from icpolars.models.results.fit import Fit
from icpolars.models.results.pool import USABLE, Method, Test, pool_studies, term_columns
from icpolars.plots.style import GREY, LABEL_WIDTH, PALETTE, Chart, Layout, finish, labels_of, ratio_text

_ROW_HEIGHT = 22
_MOST_NAMED = 60  # Beyond these the studies are sorted by their ratio, and only tooltips name them.
_MOST_STUDIES = 20_000


def pooled_forest(fit: Fit, term: str | None, method: Method, test: Test, title: str | None) -> Chart:
    check_argument("term", term, str | None)
    check_argument("title", title, str | None)
    overall = pool_studies(fit.coefficients, fit._meanings, fit._keys, method, None, test, fit._confidence)
    names = term_columns(overall)
    label = pl.concat_str(pl.col(names).cast(pl.String), separator=": ", ignore_nulls=True)
    is_ratio = fit._effect != DIFFERENCE
    effects = fit.ratios["term"] if is_ratio else overall["term"].filter(overall["term"] != "Intercept")
    terms = overall.filter(pl.col("term").is_in(effects.implode())).select(label).to_series()
    if terms.is_empty():
        raise InputError("The fit has no ratio to draw: it has no terms, or its summary has a `note`.")
    if term is not None and term not in terms:
        raise InputError(f"`term` must be one of {terms.head(12).to_list()}.{suggest(term, terms)}")
    chosen = label == (terms[0] if term is None else term)
    result = overall.filter(chosen).row(0, named=True)
    if result["estimate"] is None:
        raise InputError(f"{result['term']!r} has no pooled estimate to draw. {result['note']}")
    studies = fit.coefficients.filter(chosen, USABLE)
    if studies.height > _MOST_STUDIES:
        raise InputError(f"A forest plot holds {_MOST_STUDIES:,} studies at most. `fit.pool()` has no limit.")
    named = studies.height <= _MOST_NAMED
    table = _rows(studies if named else studies.sort("estimate"), fit._keys.columns, result, named, is_ratio)

    effect = fit._effect.capitalize()
    layout = Layout(table["curve"].to_list(), "Study", [""], "")
    axis = alt.Axis(labelLimit=LABEL_WIDTH, ticks=False, domain=False) if named else None
    base = alt.Chart().encode(
        alt.Y("curve:N", sort=alt.EncodingSortField("place", op="min"), title=None, axis=axis),
        tooltip=layout.tooltip(("ratio", effect), ("conf_low", "Lower limit"), ("conf_high", "Upper limit")),
    )
    each, whole = (base.transform_filter(alt.datum.pooled == is_pooled) for is_pooled in (False, True))
    ratio = alt.X("ratio:Q", title=effect, axis=alt.Axis(format="~g", grid=False))
    ratio = ratio.scale(type="log" if is_ratio else "linear", nice=False, padding=12)
    limits = alt.X("conf_low:Q", title=effect), alt.X2("conf_high")
    size = alt.Size("weight:Q", legend=None, scale=alt.Scale(range=[0, 220 if named else 16]))
    layers = [
        alt.Chart()
        .transform_sample(1)
        .transform_calculate(ratio=str(int(is_ratio)))
        .mark_rule(color=GREY)
        .encode(ratio),
        each.mark_rule(color=PALETTE[0], opacity=1 if named else 0.3).encode(*limits),
        each.mark_square(color=PALETTE[0], opacity=1).encode(ratio, size),
        whole.mark_rule(color=PALETTE[1], strokeDash=[4, 3]).encode(
            ratio, y=alt.value(0), y2=alt.value("height")
        ),
        whole.mark_rule(color=PALETTE[1], strokeWidth=3).encode(*limits),
        whole.mark_point(shape="diamond", filled=True, color=PALETTE[1], size=200, opacity=1).encode(ratio),
        (base if named else whole).mark_text(align="left", dx=8).encode(x=alt.value("width"), text="text:N"),
    ]
    parts = [
        "Random effects" if method == "reml" else "One common effect",
        f"{result['studies']:,} of {fit._keys.height:,} studies",
        f"{100 * fit._confidence:g}% limits",
        *([] if result["i2"] is None else [f"I\N{SUPERSCRIPT TWO} = {100 * result['i2']:.0f}%"]),
    ]
    subtitle = f"{', '.join(parts)}. {result['note'] or ''}"
    heading = (terms[0] if term is None else term) if title is None else title
    return finish(
        layers, table, layout, heading, subtitle, height=_ROW_HEIGHT * (table.height if named else 20)
    )


def _rows(
    studies: pl.DataFrame, keys: list[str], result: dict[str, float], named: bool, is_ratio: bool
) -> pl.DataFrame:
    """The studies' ratios and weights, and a last row for the pooled ratio."""
    labels = labels_of(studies[keys])
    last = "Pooled"
    while last in labels:
        last += " "
    columns = ("estimate", "conf_low", "conf_high")
    ratios = np.vstack([studies[list(columns)].to_numpy(), [result[name] for name in columns]])
    ratios = np.exp(ratios) if is_ratio else ratios
    in_words = ratio_text if is_ratio else "{:.3g} ({:.3g} to {:.3g})".format
    weight = 1 / (studies["std_error"].to_numpy() ** 2 + (result["tau2"] or 0.0))
    return pl.DataFrame(
        {
            "curve": [*labels, last],
            "place": np.arange(len(ratios)),
            "pooled": np.arange(len(ratios)) == len(labels),
            **dict(zip(("ratio", "conf_low", "conf_high"), ratios.T, strict=True)),
            "weight": np.append(weight / weight.sum(), 0.0),
            "text": [
                in_words(*row) if named or place == len(labels) else "" for place, row in enumerate(ratios)
            ],
        }
    )
