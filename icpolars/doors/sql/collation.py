"""Labels that DuckDB counts as one under a collation, such as NOCASE, are one here too.

DuckDB hands over text without its collation, and has no function that names it. So the macro casts some
spellings to the column's type, and asks which is the first to equal a sample. DuckDB does that once a query.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence

import polars as pl

from icpolars.doors.sql.quoting import quoted

COLLATIONS = "ignored"  # The field of each row that holds the answers.
_SAMPLE = "Ae\u0301"
# Each spelling, and what a collation must ignore to take it for the sample: see `collated`.
_SPELLINGS = {"ae": "ca", "a\u00e9": "cn", "ae\u0301": "c", "Ae": "a", "A\u00e9": "n"}


def _first_equal(spelt: str, like: str) -> str:
    """SQL for a place in `_SPELLINGS` from 1, or 0. `spelt` is SQL that fills in a text's `<` and `>`."""
    spellings = spelt.format("[" + ",".join(f"<{spelling}>" for spelling in _SPELLINGS) + "]")
    sample = f"try(cast_to_type({spelt.format(f'<{_SAMPLE}>')}, {like}))"
    # `=` follows every collation, as GROUP BY does. `list_position` on the text itself skips some.
    equal = (
        f"list_transform(try(cast_to_type({spellings}, [{like}])), lambda _spelling: _spelling = {sample})"
    )
    return f"coalesce(list_position({equal}, true), 0)"


def asking_for(arguments: Sequence[str]) -> str:
    """SQL for a digit for each argument, and then one for each of its fields. NULL if all are 0."""
    answers = []
    for name in arguments:
        like = f"coalesce({quoted(name)}, '')"
        whole = _first_equal("translate('{}', '<>', '')", like)
        field = _first_equal("replace(replace('{}', '<', '{{' || to_json(_key) || ':'), '>', '}}')", like)
        keys = f"json_keys(to_json(try(cast_to_type('{{}}', {like}))))"
        answers.append(f"concat({whole}, list_transform({keys}, lambda _key: {field})::VARCHAR)")
    return (
        f"nullif(rtrim(regexp_replace(concat_ws(';', {', '.join(answers)}), '[^0-9;]', '', 'g'), '0;'), '')"
    )


def ignored_by(answer: str | None, argument: int, field: int) -> str:
    """One part of such an answer. Fields count from 1, and 0 is an argument that is no struct."""
    try:
        return ["", *_SPELLINGS.values()][int((answer or "").split(";")[argument][field])]
    except IndexError:
        return ""


def collated(labels: pl.Series, groups: pl.Series, ignored: str) -> pl.Series:
    """Text in which labels that DuckDB counts as one have, within a group, the first spelling in order.

    Args:
        labels: A column, which is left alone unless it is text.
        groups: Each row's SQL group.
        ignored: What the column's collation ignores: any of "c" for case, "a" for accents, and "n" for how
            an accented letter is composed.
    """
    if not ignored or labels.dtype != pl.String:
        return labels

    def key(label: str) -> str:
        if "a" in ignored:
            parts = unicodedata.normalize("NFD", label)
            label = "".join(part for part in parts if unicodedata.category(part)[0] != "M")
        label = label.lower() if "c" in ignored else label
        return unicodedata.normalize("NFC", label) if "n" in ignored else label

    rows = pl.DataFrame({"label": labels, "group": groups})
    distinct = rows["label"].drop_nulls().unique()
    keys = pl.col("label").replace(distinct, [key(label) for label in distinct])
    return rows.select(pl.min("label").over("group", keys)).to_series().alias(labels.name)
