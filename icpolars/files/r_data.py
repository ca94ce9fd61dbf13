"""R's `.rds` and `.rda` files. The `rdata` package parses them, and R's classes get their types here."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl

from icpolars.core.arrow import OPEN_SIDE, as_levels
from icpolars.core.errors import InputError, import_extra, suggest
from icpolars.files.cells import stripped
from icpolars.files.encoding import Content, decoder
from icpolars.files.formats import DAY, SECOND, as_times, labelled
from icpolars.files.options import Options

_UNITS = {"secs": SECOND, "mins": 60 * SECOND, "hours": 3_600 * SECOND, "days": DAY, "weeks": 7 * DAY}
_LATIN_1, _UTF_8 = 1 << 2, 1 << 3  # R's marks on a string.
_VECTORS = {"LGL": pl.Boolean, "INT": pl.Int64, "REAL": pl.Float64, "STR": pl.String}


def read_r_data(content: Content, options: Options) -> pl.DataFrame:
    rdata = import_extra("rdata", "r", "Reading R files")
    is_workspace = content[:2] == b"RD"
    try:
        with warnings.catch_warnings(action="ignore"):  # It doubts the name's ending, which we do not go by.
            parsed = rdata.parser.parse_data(bytes(content))
    except Exception as error:  # The parser raises whatever the damage happens to cause.
        raise InputError(
            f"This R file is damaged or cut off, or holds an object that only R can read ({error!r}). "
            "Save the data frame alone, with `saveRDS`."
        ) from error
    if not is_workspace and options.sheet is not None:
        raise InputError("`sheet` does not apply to an .rds file, which holds one object. Leave it out.")
    objects = _pairs(parsed.object) if is_workspace else {"": parsed.object}
    table = _choose({name: one for name, one in objects.items() if _is_table(one)}, options.sheet)
    native = options.encoding or ("utf-8" if parsed.extra.encoding == "UTF-8" else None)
    columns: dict[str, pl.Series] = {}
    for name, column in _Reader(decoder(_unmarked_strings(table), native), options).columns("", table):
        if columns.setdefault(name, column) is not column:
            raise InputError(f"It names two columns {name!r}. Rename one.")
    try:
        return stripped(pl.DataFrame(columns))
    except pl.exceptions.ShapeError:
        raise InputError("This R file is damaged: its columns differ in length.") from None


def _choose(tables: dict[str, Any], sheet: str | int | None) -> Any:
    names = list(tables)
    if not names:
        raise InputError("This R file holds no data frame. Save one with `saveRDS`.")
    if sheet is None and len(names) > 1:
        raise InputError(f"It holds the tables {names}. Choose one, as in sheet={names[0]!r}.")
    name = names[sheet - 1] if isinstance(sheet, int) and sheet <= len(names) else sheet or names[0]
    if name not in names:
        raise InputError(f"There is no table {sheet!r}.{suggest(sheet, names)} The tables are {names}.")
    return tables[str(name)]


def _pairs(node: Any) -> dict[str, Any]:
    """One of R's lists of tagged objects, such as a workspace or an object's attributes."""
    pairs = {}
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        pairs[symbol.value.value.decode(errors="replace")], node = node.value
    return pairs


def _classes(node: Any) -> list[str]:
    given = _pairs(node.attributes).get("class")
    return [] if given is None else [name.value.decode(errors="replace") for name in given.value]


def _is_table(node: Any) -> bool:
    shape = _pairs(node.attributes).get("dim")
    is_matrix = node.info.type.name in _VECTORS and shape is not None and len(shape.value) == 2
    return is_matrix or "data.frame" in _classes(node)


def _unmarked_strings(node: Any) -> Iterator[bytes]:
    if node.info.type.name == "CHAR":
        if node.value and not node.info.gp & (_LATIN_1 | _UTF_8) and not node.value.isascii():
            yield node.value
        return
    inner = node.value if node.info.type.name in ("STR", "VEC") else []
    for part in [*inner, *_pairs(node.attributes).values()]:
        yield from _unmarked_strings(part)


class _Reader:
    def __init__(self, decode: Callable[[bytes], str], options: Options) -> None:
        self._decode, self._with_labels = decode, options.labels is not False

    def columns(self, name: str, node: Any) -> Iterator[tuple[str, pl.Series]]:
        """A vector as one column. A data frame or a matrix, such as a `Surv`, as one for each of its own."""
        attributes, prefix = _pairs(node.attributes), name and f"{name}."
        if "data.frame" in _classes(node):
            if not name and "row.names" in attributes and attributes["row.names"].info.type.name == "STR":
                row_names = self._vector(attributes["row.names"])
                if not row_names.str.contains("^[0-9]+$").all():  # Numbers only count the rows.
                    yield "row_names", row_names
            for own, column in zip(self._vector(attributes["names"]), node.value, strict=False):
                yield from self.columns(f"{prefix}{own}", column)
        elif _is_table(node):
            (rows, width), values = attributes["dim"].value.tolist(), self._vector(node)
            given = attributes["dimnames"].value[1] if "dimnames" in attributes else None
            has_names = given is not None and given.info.type.name == "STR"
            for place, own in enumerate(self._vector(given) if has_names else range(1, width + 1)):
                label = name if name and width == 1 else f"{prefix or ('' if has_names else 'column_')}{own}"
                yield label, values.slice(place * rows, rows)
        elif node.info.type.name in _VECTORS:
            yield name, self._typed(name, node, attributes)
        else:
            raise InputError(
                f"The column {name!r} is a list, or of another type that is no vector of numbers or text. "
                "In R, drop it or convert it: a POSIXlt with `as.POSIXct`."
            )

    def _text(self, node: Any) -> str | None:
        if node.value is None:
            return None
        if node.info.gp & (_LATIN_1 | _UTF_8):
            return node.value.decode("utf-8" if node.info.gp & _UTF_8 else "cp1252", "backslashreplace")
        return self._decode(node.value)

    def _vector(self, node: Any) -> pl.Series:
        if node.info.type.name == "STR":
            return pl.Series([self._text(part) for part in node.value], dtype=pl.String)
        values = pl.Series(np.ma.getdata(node.value), nan_to_null=True).cast(_VECTORS[node.info.type.name])
        return values.set(pl.Series(np.ma.getmaskarray(node.value)), None)

    def _typed(self, name: str, node: Any, attributes: dict[str, Any]) -> pl.Series:
        values, classes = self._vector(node), _classes(node)
        if "factor" in classes:
            return as_levels(name, self._vector(attributes["levels"]).to_list(), values - 1)
        if "integer64" in classes:
            whole = pl.Series(np.ascontiguousarray(node.value, np.float64).view(np.int64))
            return whole.set(whole == -(2**63), None)
        if "haven_labelled" in classes and "labels" in attributes and self._with_labels:
            words = self._vector(_pairs(attributes["labels"].attributes)["names"])
            return labelled(values, dict(zip(self._vector(attributes["labels"]), words, strict=True)))
        if "difftime" in classes:
            return as_times(
                _finite(name, values), pl.Duration, _UNITS[self._vector(attributes["units"])[0]], name
            )
        if "Date" in classes:
            return as_times(_finite(name, values), pl.Date, DAY, name)
        if "POSIXct" in classes:
            moments = as_times(_finite(name, values), pl.Datetime, SECOND, name).dt.replace_time_zone("UTC")
            with suppress(KeyError, pl.exceptions.PolarsError):  # In any zone the instants are the same.
                moments = moments.dt.convert_time_zone(self._vector(attributes["tzone"])[0] or "UTC")
            return moments
        return values


def _finite(name: str, values: pl.Series) -> pl.Series:
    """R lets a date or a duration be Inf, which is an open end."""
    numbers = values.cast(pl.Float64)
    if name in OPEN_SIDE and (numbers == -OPEN_SIDE[name] * np.inf).any():
        raise InputError(f"`{name}` holds an infinite time that is no open end of an interval.")
    return numbers.set(numbers.is_infinite().fill_null(False), None)
