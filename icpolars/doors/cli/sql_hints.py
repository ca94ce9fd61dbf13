"""What to write instead, for the slips behind DuckDB's own errors."""

from __future__ import annotations

import re
from collections.abc import Iterable

from icpolars.core.hints import hint_for
from icpolars.doors.offers import offers
from icpolars.doors.sql.quoting import quoted

_TEXT = re.compile(r"""'[^']*'|"[^"]*"|--.*""")
# DuckDB's reserved words that people also give to columns.
_RESERVED = {"left", "right", "group", "order", "end", "case", "from", "to", "limit", "table", "column", "at"}


def parser_hint(sql: str, columns: Iterable[str]) -> str:
    """After a line break, how to quote a column's name that stands bare in `sql`; or nothing."""
    bare = _TEXT.sub("''", sql)
    awkward = [name for name in columns if name.casefold() in _RESERVED or not name.isidentifier()]
    for name in ["left", "right", *awkward]:
        after = r"(?=\s*(?:[-+*/,;)=<>]|$|(?:from|as|is|in)\b))"
        if found := re.search(rf"(?<![\w.]){re.escape(name)}{after}", bare, re.IGNORECASE):
            return (
                f"\nSQL does not take {found[0]} for a column's name unless it is in double quotes: write "
                f"{quoted(found[0])}. In a shell, put the whole query in single quotes, to keep these."
            )
    return ""


def binder_hint(sql: str) -> str:
    """After a line break, what stands for an option that none of the `ic_` functions in `sql` has."""
    bare = _TEXT.sub("''", sql).casefold()
    called = [offers()[name] for name in re.findall(r"\bic_(\w+)\s*\(", bare) if name in offers()]
    known = {"keep", "filter", *(name for offer in called for name in offer.declared.signature.parameters)}
    for name in re.findall(r"(\w+)\s*:=", bare) if called else []:
        if name not in known and (hint := hint_for(name, known)):
            return f"\nThere is no option `{name}`.{hint}"
    return ""
