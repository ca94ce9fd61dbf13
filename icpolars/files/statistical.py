"""SAS, Stata and SPSS files."""

from __future__ import annotations

import io
import re
from collections.abc import Callable
from typing import Any

import polars as pl

from icpolars.core.errors import InputError, import_extra
from icpolars.files.cells import stripped
from icpolars.files.encoding import Content, decoder
from icpolars.files.formats import as_shown, from_single, from_truncated, labelled
from icpolars.files.options import Options

_READERS = {"SAS transport": "read_xport", "SAS": "read_sas7bdat", "Stata": "read_dta", "SPSS": "read_sav"}
_BYTE_FOR_BYTE = "ISO-8859-1"
_NO_ENCODING = re.compile(rb"HEADER RECORD|[\x68-\x73][\x01\x02]|<stata_dta><header><release>117")
_CARD = 80  # A transport file is made of cards of this many bytes.


def read_statistical(content: Content, kind: str, options: Options) -> pl.DataFrame:
    columns, meta, decode = _load(content, kind, options.encoding)
    with_labels = kind == "SPSS" if options.labels is None else options.labels
    table = {}
    for name, values in columns.items():
        if meta.readstat_variable_types[name] == "string":
            column = pl.Series(list(values), dtype=pl.String)
            distinct = column.drop_nulls().unique()
            column = column.replace(distinct, pl.Series(map(decode, distinct), dtype=pl.String))
        else:
            column = _numbers(pl.Series(list(values), dtype=pl.Float64).fill_nan(None), kind, meta, name)
        if with_labels and not column.dtype.is_temporal():
            labels = meta.variable_value_labels.get(name, {}).items()
            column = labelled(
                stripped(column.to_frame("code")).to_series(),
                {decode(code) if isinstance(code, str) else code: decode(label) for code, label in labels},
            )
        table[decode(name)] = column
    frame = pl.DataFrame(table)
    if kind == "SAS transport":
        _check_whole(content, frame.height, sum(meta.variable_storage_width.values()))
    return stripped(frame)


def _load(content: Content, kind: str, encoding: str | None) -> tuple[Any, Any, Callable[[str], str]]:
    """The columns, their description, and what turns their strings into the text that was meant."""
    extra = "spss" if kind == "SPSS" else "sas"
    pyreadstat = import_extra("pyreadstat", extra, f"Reading {kind} files")
    reader = getattr(pyreadstat, _READERS[kind])
    # Where the file does not say its encoding, or says it wrongly, its bytes are decoded as a CSV file's are.
    declared = encoding is None and not _NO_ENCODING.match(content[:40])
    for tried in [None, _BYTE_FOR_BYTE] if declared else [_BYTE_FOR_BYTE]:
        try:
            columns, meta = reader(
                io.BytesIO(content), output_format="dict", disable_datetime_conversion=True, encoding=tried
            )
            break
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, LookupError) as error:
            if tried is not None:
                raise InputError(f"This {kind} file is damaged or cut off: {error}") from error
    if tried is None:
        return columns, meta, str
    texts = [*columns, *(label for labels in meta.value_labels.values() for label in labels.values())]
    for name, values in columns.items():
        texts += dict.fromkeys(values) if meta.readstat_variable_types[name] == "string" else []
    decode = decoder((text.encode(_BYTE_FOR_BYTE) for text in texts if text), encoding)
    return columns, meta, lambda text: decode(text.encode(_BYTE_FOR_BYTE))


def _numbers(numbers: pl.Series, kind: str, meta: Any, name: str) -> pl.Series:
    program, stored_as = kind.split()[0], meta.readstat_variable_types[name]
    if (times := as_shown(numbers, program, meta.original_variable_types[name] or "", name)) is not None:
        return times
    if program == "SAS" and 0 < (width := meta.variable_storage_width[name]) < 8:
        return from_truncated(numbers, width, transport=kind == "SAS transport")
    if stored_as == "float":
        return from_single(numbers)
    return numbers.cast(pl.Int64) if stored_as.startswith("int") else numbers


def _check_whole(content: Content, rows: int, row_bytes: int) -> None:
    """A transport file has no count of its rows, so the reader takes any part of one for the whole."""
    member = b"HEADER RECORD*******MEMB"
    if content.find(member, content.find(member) + 1) >= 0:
        raise InputError("This transport file holds several data sets. Export each to a file of its own.")
    start = content.find(b"HEADER RECORD*******OBS") + _CARD
    if len(content) % _CARD or content[start + rows * row_bytes :].strip(b" \0"):
        raise InputError(f"This transport file is cut off after row {rows:,}. Copy it again.")
