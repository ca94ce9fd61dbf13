"""A result as a file, which is replaced only once the new one is whole."""

from __future__ import annotations

import gzip
import json
import math
import os
import shutil
import tempfile
from collections.abc import Callable, Collection
from datetime import date, time
from pathlib import Path
from typing import Any

import polars as pl

from icpolars.core.errors import InputError, import_extra, suggest

_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_LETTERS = 1_048_575, 16_384, 32_767
_EXACT_IN_EXCEL = 10**15


def check_output(path: str | os.PathLike[str], endings: Collection[str] = ()) -> str:
    """The name's ending, one of `endings` or else a table's. Raises now if the file could not be written."""
    target, endings = Path(path).expanduser(), endings or _WRITERS
    if (suffix := _suffix(target)) not in endings:
        raise InputError(
            f"{target}: the name must end in one of {', '.join(endings)}.{suggest(suffix, endings)}"
        )
    folder = target.resolve().parent
    if not folder.is_dir():
        raise InputError(f"{target}: there is no folder {str(folder)!r}.")
    if target.exists() and not target.is_file():
        raise InputError(f"{target} is not a file.")
    if not os.access(folder, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise InputError(f"{target}: you may not write there.")
    if suffix == ".xlsx":
        import_extra("xlsxwriter", "excel", "Writing Excel files")
    return suffix


def write(frame: pl.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write CSV, TSV, Parquet, JSON or Excel, as the name's ending says."""
    writer = _WRITERS[check_output(path)]
    write_whole(path, lambda draft: writer(frame, draft))


def write_whole(path: str | os.PathLike[str], writer: Callable[[Path], object]) -> None:
    """Have `writer` fill a draft beside `path`, which then takes its place."""
    named = Path(path).expanduser()
    target = named.resolve()
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".icpolars-") as folder:
            draft = Path(folder, target.name)
            writer(draft)
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except (OSError, pl.exceptions.PolarsError) as error:
        raise InputError(f"{named} was not written: {error}") from error


def _suffix(path: Path) -> str:
    return "".join(path.suffixes[-2:] if path.suffix.lower() == ".gz" else path.suffixes[-1:]).lower()


def _plain(value: pl.Expr, dtype: Any, *, for_json: bool) -> pl.Expr:
    """`value` in types that text can hold. JSON has no inf, so there a float is its own JSON text."""
    if isinstance(dtype, pl.Duration):
        return _plain(value.dt.total_days(fractional=True), pl.Float64, for_json=for_json)
    if dtype == pl.Binary:
        return _plain(value.bin.encode("hex"), pl.String, for_json=for_json)
    if not for_json:
        return _json(value, dtype) if dtype.is_nested() else value
    if dtype.is_float():
        infinite = pl.when(value > 0).then(pl.lit("1e999")).otherwise(pl.lit("-1e999"))
        return pl.when(value.is_infinite()).then(infinite).when(value.is_finite()).then(value.cast(pl.String))
    if dtype.is_decimal():
        return value.cast(pl.String)
    encoded = pl.struct(value.alias("v")).struct.json_encode()
    return encoded.str.strip_prefix('{"v":').str.strip_suffix("}")


def _json(value: pl.Expr, dtype: Any) -> pl.Expr:
    """JSON text, or null. Polars' own would turn inf, the open end of an interval, into null."""
    if isinstance(dtype, pl.Array):
        return _json(value.arr.to_list(), pl.List(dtype.inner))
    if isinstance(dtype, pl.List):
        members = value.list.eval(_json(pl.element(), dtype.inner).fill_null("null"))
        return "[" + members.list.join(",") + "]"
    if isinstance(dtype, pl.Struct):
        # Numbered, as a field named "*" would be read as a pattern.
        numbered = value.struct.rename_fields([str(place) for place in range(len(dtype.fields))])
        fields = [
            pl.lit(json.dumps(field.name, ensure_ascii=False) + ":")
            + _json(numbered.struct.field(str(place)), field.dtype).fill_null("null")
            for place, field in enumerate(dtype.fields)
        ]
        return pl.when(value.is_not_null()).then("{" + pl.concat_str(fields, separator=",") + "}")
    return _plain(value, dtype, for_json=True)


def _flat(frame: pl.DataFrame) -> pl.DataFrame:
    """A column for each field of a struct, named like `fit.loglik`. A list becomes JSON text."""
    columns: dict[str, pl.Series] = {}

    def add(name: str, column: pl.Series) -> None:
        if isinstance(column.dtype, pl.Struct):
            for field in column.struct.unnest():
                add(f"{name}.{field.name}", field)
        elif name in columns:
            raise InputError(f"Two columns would be named {name!r}. Rename one.")
        else:
            plain = _plain(pl.col("v"), column.dtype, for_json=False)
            columns[name] = column.to_frame("v").select(plain).to_series()

    for column in frame:
        add(column.name, column)
    return pl.DataFrame(columns)


def _delimited(separator: str, opener: Callable[..., Any]) -> Callable[[pl.DataFrame, Path], None]:
    def write_delimited(frame: pl.DataFrame, path: Path) -> None:
        with opener(path, "wb") as file:
            _flat(frame).write_csv(file, separator=separator)

    return write_delimited


def _records(frame: pl.DataFrame) -> list[str]:
    rows = frame.to_struct("row").to_frame()
    return rows.select(_json(pl.col("row"), rows["row"].dtype)).to_series().to_list()


def _write_json(frame: pl.DataFrame, path: Path) -> None:
    path.write_text("[" + ",\n".join(_records(frame)) + "]\n", encoding="utf-8")


def _write_json_lines(frame: pl.DataFrame, path: Path) -> None:
    path.write_text("".join(f"{record}\n" for record in _records(frame)), encoding="utf-8")


def _write_excel(frame: pl.DataFrame, path: Path) -> None:
    xlsxwriter = import_extra("xlsxwriter", "excel", "Writing Excel files")
    frame = _flat(frame)
    if frame.height > _EXCEL_ROWS or frame.width > _EXCEL_COLUMNS:
        raise InputError(
            f"A sheet cannot hold {frame.height:,} rows of {frame.width:,}. Write Parquet or CSV."
        )
    with path.open("wb") as file, xlsxwriter.Workbook(file) as book:
        sheet = book.add_worksheet()
        bold = book.add_format({"bold": True})
        shown = {pl.Date: "yyyy-mm-dd", pl.Datetime: "yyyy-mm-dd hh:mm:ss", pl.Time: "hh:mm:ss"}
        for place, column in enumerate(frame):
            layout = book.add_format({"num_format": shown.get(column.dtype.base_type(), "General")})
            sheet.write_string(0, place, column.name, bold)
            for row, value in enumerate(column, 1):
                if value is not None:
                    _write_cell(sheet, row, place, value, layout, column.name)
        sheet.freeze_panes(1, 0)
        sheet.autofit()


def _write_cell(sheet: Any, row: int, place: int, value: Any, layout: Any, name: str) -> None:
    """Each by its type, so that no label is taken for a formula. What Excel cannot hold goes as text."""
    if isinstance(value, bool):
        sheet.write_boolean(row, place, value)
    elif isinstance(value, date | time):
        if getattr(value, "tzinfo", None) is None and getattr(value, "year", 2000) > 1900:
            sheet.write_datetime(row, place, value, layout)
        else:
            sheet.write_string(row, place, value.isoformat())
    elif isinstance(value, str):
        if len(value) > _EXCEL_LETTERS:
            raise InputError(f"Row {row} of {name!r} is too long for an Excel cell. Write Parquet or JSON.")
        sheet.write_string(row, place, value)
    elif math.isfinite(value) and (isinstance(value, float) or abs(value) < _EXACT_IN_EXCEL):
        sheet.write_number(row, place, float(value))
    else:
        sheet.write_string(row, place, str(value))


_WRITERS: dict[str, Callable[[pl.DataFrame, Path], None]] = {
    ".csv": _delimited(",", open),
    ".csv.gz": _delimited(",", gzip.open),
    ".tsv": _delimited("\t", open),
    ".tsv.gz": _delimited("\t", gzip.open),
    ".parquet": pl.DataFrame.write_parquet,
    ".json": _write_json,
    ".jsonl": _write_json_lines,
    ".xlsx": _write_excel,
}
