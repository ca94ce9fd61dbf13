"""What the user has said about a file, to settle what the file itself leaves open."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from icpolars.core.columns import find_name


@dataclass(frozen=True)
class Options:
    """The arguments of `read`."""

    sheet: str | int | None
    encoding: str | None
    separator: str | None
    header_line: int | None
    skip_footer: int | None
    decimal: str | None
    date_order: str | None
    first_year: int | None
    text: str | Sequence[str] | None
    labels: bool | None

    def text_columns(self, names: Sequence[str]) -> set[str]:
        given = [self.text] if isinstance(self.text, str) else self.text or []
        return {find_name(name, names, "text") for name in given}
