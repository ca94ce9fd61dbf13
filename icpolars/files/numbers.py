"""Numbers as people write them."""

from __future__ import annotations

import re

import polars as pl

# In a column of words these stay as they are: NA may be North America.
MISSING = {"na", "n/a", "#n/a", "<na>", "null", "none", ".", "-", "\u2013", "\u2014", "nan", "nat", r"\n"}
_NO_NUMBER = MISSING - {"nan"}
ZERO_LED = "^0[0-9]"
_SPACES = "[ \u00a0\u202f\u2009'\u2019]"
# The zeros of Arabic, Persian, Devanagari, Bengali and Thai. East Asian keyboards type all ASCII full-width.
_ZEROS = (0x660, 0x6F0, 0x966, 0x9E6, 0xE50)
_ASCII_FORMS = {
    **{chr(zero + digit): str(digit) for zero in _ZEROS for digit in range(10)},
    **{chr(code + 0xFEE0): chr(code) for code in range(ord("!"), ord("~") + 1)},
    "\u066b": ".",
}
OTHER_FORMS = f"[{''.join(_ASCII_FORMS)}]"
_MAY_BE_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}")
_WORD_BREAK = re.compile(r"[\W_]+|(?<=[a-z])(?=[A-Z])")
_WHO = "u?subj|subject|patient|participant|person|individual|animal"
# Alone, these may be measurements: PT is a clotting time.
_MAYBE_WHO = "sub|pat|pt|case|record|study|sample|site|cluster|family"
_ID_NAME = re.compile(
    rf"(?:.* )?(?:[pu]?id|identifier)|(?:id ?)?(?:{_WHO})"
    rf"|(?:.* )?(?:{_WHO}|{_MAYBE_WHO}) ?(?:id|no|nr|num|number|code)"
)


def _pattern(mark: str, other: str) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}(?:(?:[{other}][0-9]{{3}})+|(?:{_SPACES}[0-9]{{3}})+)"
    number = rf"(?:(?:{grouped}|[0-9]+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:e[-+]?[0-9]+)?"
    return rf"(?i)^[-+]?(?:{number}|inf|infinity|nan)$"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def first_values(cells: pl.Series, count: int) -> list[str]:
    """The first that are not null, if possible without a look at the whole column."""
    early = cells.head(100 * count).drop_nulls()
    return (early if len(early) >= count else cells.drop_nulls()).head(count).to_list()


def without_words(cells: pl.Series, words: set[str] = MISSING) -> pl.Series:
    """Null in place of `words`, in any case."""
    longest = max(len(word.encode()) for word in words)
    suspects = cells.filter(cells.str.len_bytes() <= longest).drop_nulls().unique()
    present = suspects.filter(suspects.str.to_lowercase().is_in(words)).to_list()
    return cells.set(cells.is_in(present).fill_null(False), None) if present else cells


def in_ascii(cells: pl.Series) -> pl.Series:
    """The digits of other scripts, and full-width signs and letters, as those of ASCII."""
    return cells.str.replace_many(_ASCII_FORMS)


def names_an_id(name: str) -> bool:
    """Whether a column so named holds labels, of which 1.1 and 1.10 are two."""
    return _ID_NAME.fullmatch(_WORD_BREAK.sub(" ", name).strip().lower()) is not None


def _is_surely_decimal(cells: list[str]) -> bool:
    """Whether these first cells of a column, if it is all plain numbers, show that it has decimal points."""
    proof = any("." in cell and not _MAY_BE_GROUPED.fullmatch(cell) for cell in cells)
    return proof and len(set(map(len, cells))) > 1


def as_whole(cells: pl.Series) -> pl.Series | None:
    whole = cells.cast(pl.Int64, strict=False)
    return whole if whole.null_count() == cells.null_count() else None


def number_readings(cells: pl.Series) -> dict[str, pl.Series]:
    """The column under each decimal mark that fits it. Codes that only look like numbers have none."""
    first = first_values(cells, 100)
    if any(cell.lower() in _NO_NUMBER for cell in first):
        cells = without_words(cells, _NO_NUMBER)
        first = first_values(cells, 100)
    if not any("." in cell for cell in first) and (whole := as_whole(cells)) is not None:
        padded = (cells.str.starts_with("0") & (cells.str.len_bytes() > 1)).any()
        return {} if padded else dict.fromkeys(_PATTERNS, whole)
    if _is_surely_decimal(first):
        plain = cells.cast(pl.Float64, strict=False)
        if plain.null_count() == cells.null_count():
            return {".": plain}
    cells = without_words(cells, _NO_NUMBER).str.replace_many(["\u2212", "∞"], ["-", "inf"])
    fitting = [mark for mark, pattern in _PATTERNS.items() if cells.str.contains(pattern).all()]
    if not fitting or _are_codes(cells):
        return {}
    readings = {}
    for mark in fitting:
        plain = cells.str.replace_all(f"{_SPACES}|[{',' if mark == '.' else '.'}]", "")
        whole = as_whole(plain)
        readings[mark] = (
            plain.str.replace(",", ".", literal=True).cast(pl.Float64) if whole is None else whole
        )
    return readings


def _are_codes(cells: pl.Series) -> bool:
    """Ids such as 007, 01.001 or 12E3, and those with more digits than a float holds."""
    if cells.str.contains("[.,]").any():
        return cells.str.contains(ZERO_LED).any() and cells.str.len_bytes().drop_nulls().n_unique() == 1
    if cells.str.contains(f"{ZERO_LED}|^[0-9]+E[0-9]+$").any():
        return True
    return cells.str.contains("^[0-9]{16,}$").any() and as_whole(cells) is None
