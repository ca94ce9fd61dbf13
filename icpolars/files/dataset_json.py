"""CDISC Dataset-JSON: versions 1.0 and 1.1, the second also with a row on each line."""

from __future__ import annotations

import json
import re
from typing import Any

import polars as pl

from icpolars.core.errors import InputError
from icpolars.files.cells import stripped
from icpolars.files.dates import dates_if_midnight
from icpolars.files.encoding import Content, decode
from icpolars.files.formats import as_shown
from icpolars.intervals.iso import parse_iso

_TYPES = {"integer": pl.Int64, "float": pl.Float64, "double": pl.Float64, "decimal": pl.Float64}
_GROUPED = r"^[-+]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?$"
_ROW_NUMBER = "ITEMGROUPDATASEQ"  # Version 1.0 starts each row with it.


def is_dataset_json(content: Content) -> bool:
    if not re.match(rb"(?:\xef\xbb\xbf)?\s*\{", content[:1000]):
        return False
    return any(content.find(key) >= 0 for key in (b'"datasetJSONVersion"', b'"itemGroupData"'))


def read_dataset_json(content: Content, encoding: str | None) -> pl.DataFrame:
    text = decode(content, encoding).lstrip()
    try:
        document, end = json.JSONDecoder().raw_decode(text)
        described, rows, records = _parts(document)
        rows += [json.loads(line) for line in text[end:].split("\n") if line.strip()]
        if len(rows) != records:
            raise InputError(
                f"This Dataset-JSON file is cut off or edited: it has {len(rows):,} of {records} rows."
            )
        for place, row in enumerate(rows):
            if not isinstance(row, list) or len(row) != len(described):
                raise InputError(
                    f"Row {place} does not have a value for each of the {len(described)} columns."
                )
        columns: dict[str, pl.Series] = {}
        for place, column in enumerate(described):
            if column["name"] in columns:
                raise InputError(f"It names two columns {column['name']!r}. Rename one.")
            columns[column["name"]] = _typed([row[place] for row in rows], column)
        return pl.DataFrame({name: values for name, values in columns.items() if name != _ROW_NUMBER})
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"This Dataset-JSON file is damaged or cut off: {error!r}") from error


def _parts(document: dict[str, Any]) -> tuple[list[dict[str, Any]], list[Any], int]:
    """The columns' descriptions, the rows, and how many rows there should be."""
    if "columns" in document:
        return document["columns"], document.get("rows", []), document["records"]
    groups = (document.get("clinicalData") or document["referenceData"])["itemGroupData"]
    if len(groups) != 1:
        raise InputError(f"It holds the data sets {list(groups)}. Export each to a file of its own.")
    (group,) = groups.values()
    return (
        [{**item, "dataType": item["type"]} for item in group["items"]],
        group["itemData"],
        group["records"],
    )


def _typed(values: list[Any], column: dict[str, Any]) -> pl.Series:
    name, kind = column["name"], column["dataType"]
    spelt = [value if value is None or isinstance(value, str) else json.dumps(value) for value in values]
    text = stripped(pl.DataFrame({"text": spelt}, {"text": pl.String})).to_series()
    if kind in ("date", "datetime"):
        return _as_dates(text)
    if kind == "time" and column.get("targetDataType") == "integer":
        clock = parse_iso("1970-01-01T" + text)["first"]
        typed = clock.dt.epoch("us").cast(pl.Duration("us"))
    elif kind == "boolean":
        typed = text.replace_strict({"true": True, "false": False}, default=None, return_dtype=pl.Boolean)
    elif kind in _TYPES:
        plain = text.str.replace_all(",", "").zip_with(text.str.contains(_GROUPED).fill_null(False), text)
        typed = plain.cast(_TYPES[kind], strict=False)
        if typed.null_count() > text.null_count():  # Such as 3.0 among integers.
            typed = plain.cast(pl.Float64, strict=False)
    else:
        return text
    for row in (typed.is_null() & text.is_not_null()).arg_true().head(1):
        raise InputError(f"The column {name!r} is of the type {kind}, but row {row} has {text[row]!r}.")
    if not typed.dtype.is_numeric():
        return typed
    # Version 1.0 has ADaM's dates as SAS's numbers.
    times = as_shown(typed.cast(pl.Float64), "SAS", column.get("displayFormat") or "", name)
    return typed if times is None else times


def _as_dates(text: pl.Series) -> pl.Series:
    """Text stays text if any date is partial, ready for `from_visits`."""
    parsed = parse_iso(text)
    first, zoned = parsed["first"], parsed["offset"].is_not_null()
    if first.null_count() > text.null_count() or (first != parsed["last"]).any():
        return text
    if not zoned.any():
        return dates_if_midnight(first)
    return (first - parsed["offset"]).dt.replace_time_zone("UTC") if zoned.sum() == text.count() else text
