"""One of our numbers beside somebody else's, and the data that such checks use."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from icpolars import datasets

REFERENCE: dict[str, Any] = json.loads((Path(__file__).parent / "reference.json").read_text(encoding="utf-8"))
FAY_SHAW, TUTORIAL = "Fay and Shaw (2010)", "Fay (2010), tutorial"
ICLIFETEST, PAN = "Guo, So and Johnston, ICLIFETEST", "Pan, Cai and Wang (2020)"


@dataclass(frozen=True)
class Check:
    """Ours must be within `tolerance` of theirs. `why` has anything more that a reader needs."""

    what: str
    source: str
    theirs: float
    ours: float | None
    tolerance: float
    why: str = ""

    @property
    def failed(self) -> bool:
        return self.ours is None or not abs(self.ours - self.theirs) <= self.tolerance


def printed(what: str, source: str, theirs: str, ours: float | None) -> Check:
    """A figure as a paper prints it, which must agree to its last digit."""
    return Check(what, source, float(theirs), ours, 0.5 * 10.0 ** -len(theirs.partition(".")[2]))


def each(
    whats: Iterable[str],
    source: str,
    theirs: Iterable[float],
    ours: Iterable[Any],
    tolerance: float,
    why: str = "",
) -> Iterator[Check]:
    for what, their, our in zip(whats, theirs, ours, strict=True):
        yield Check(what, source, their, our, tolerance, why)


@dataclass
class Data:
    """The example data, and files in `folder` that may not be distributed with the package."""

    folder: Path | None
    skipped: set[str] = field(default_factory=set)

    def external(self, name: str) -> pl.DataFrame | None:
        if self.folder is None or not (path := self.folder / f"{name}.csv").is_file():
            self.skipped.add(f"{name}.csv")
            return None
        return pl.read_csv(path, infer_schema_length=None)


def bcos() -> pl.DataFrame:
    """With the arbitrary groups that the peers were given."""
    return datasets.load("bcos").with_columns(four=pl.row_index() % 4, block=pl.row_index() % 3)


def hiv_days() -> pl.DataFrame:
    """The Danish HIV data, with `left` and `right` in days since entry."""
    return datasets.load("hiv_dk").with_columns(
        left=(pl.col("well") - pl.col("entry")).dt.total_days(),
        right=(pl.col("ill") - pl.col("entry")).dt.total_days(),
    )


def intervals(left: Iterable[float | None], right: Iterable[float | None], **others: Any) -> pl.DataFrame:
    ends = {"left": pl.Series(left, dtype=pl.Float64), "right": pl.Series(right, dtype=pl.Float64)}
    return pl.DataFrame({**ends, **others})


def seven_rows() -> pl.DataFrame:
    """Fay and Shaw (2010), section 6.3."""
    return intervals([2, 5, 1, 1, 9, 8, 10], [3, 6, 7, 7, 12, 10, 13], group=[0, 0, 1, 1, 0, 1, 0])
