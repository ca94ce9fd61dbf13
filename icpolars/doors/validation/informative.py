"""`tipping_point` and `attendance`. Neither has a peer, so these are identities and algebra."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from math import prod

import polars as pl

from icpolars import on
from icpolars.doors.validation.checks import Check, Data, bcos, each

_DELTAS = (1, 2, 4, 1e6)
# The mean of the subjects' chances of outliving month 36, worked out apart from this package.
_AT_36 = {
    "Rad": (0.5864379637, 0.5587205325, 0.5195701758, 0.4477489061),
    "RadChem": (0.1104128278, 0.06592965701, 0.04744080905, 0.04439136199),
}
_MASSES, _BEFORE, _AFTER = (2, 3, 1, 4), 8, 4  # In tenths.


def checks(data: Data) -> Iterator[Check]:
    trial = on(bcos().with_columns(dropout=pl.col("left") < 36))
    for arm, theirs in _AT_36.items():
        table = trial.tipping_point(by="treatment", arm=arm, deltas=_DELTAS, time=36, imputations=10)
        whats = (f"{arm} at 36 months, with a delta of {delta:g} after dropout" for delta in _DELTAS)
        yield from each(whats, "a separate calculation", theirs, table["arm_survival"], 1e-7)
    ratio = trial.cox("treatment").ratios["ratio"][0]
    yield Check("The hazard ratio at a delta of 1", "`cox`", ratio, table["ratio"][0], 1e-7)

    visits = on(_in_exact_proportion())
    curve = visits.attendance(freq="count", chances="constant")
    whats = (f"Survival at visit {visit}, where attendance halves at the event" for visit in (1, 2, 3))
    yield from each(whats, "algebra", (0.8, 0.5, 0.4), curve["survival"], 1e-5)
    chances = ("The chance of attending before the event", "The chance of attending after it")
    yield from each(chances, "algebra", (0.8, 0.4), curve["attend_before", "attend_after"].row(0), 1e-5)
    plain = on(visits.from_visits(keep="count")).survival(times=2, freq="count", se=None)["survival"][0]
    held = visits.attendance(freq="count", odds_ratio=1)["survival"][1]
    yield Check("Survival at visit 2, with an odds ratio of 1", "`survival`", plain, held, 1e-5)


def _in_exact_proportion() -> pl.DataFrame:
    """Every history of three visits, in proportion to its chance, so that the truth is the maximum."""
    rows = []
    for subject, (first, *came) in enumerate(product(range(4), *[(False, True)] * 3)):
        tenths = [_AFTER if visit >= first else _BEFORE for visit in range(3)]
        count = _MASSES[first] * prod(
            own if seen else 10 - own for own, seen in zip(tenths, came, strict=True)
        )
        rows += [
            (subject, visit + 1, seen, visit >= first if seen else None, count)
            for visit, seen in enumerate(came)
        ]
    return pl.DataFrame(rows, ["subject", "time", "attended", "event", "count"], orient="row")
