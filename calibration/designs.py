"""The designs of the grid. Each differs from a trial of 200 with scans every eight weeks as its name says."""

from __future__ import annotations

from calibration.trials import Design

_FIXED = {"jitter": 0, "missed": 0}
_EARLY = (15, 30, 42, 63, 84, 126, 200)

# Independent subjects who all start at day 0, so that every analysis applies.
PLAIN: dict[str, Design] = {
    "200 subjects": Design(),
    "40 subjects": Design(n=40),
    "5,000 subjects": Design(n=5_000, effort=0.25),
    "rising hazard": Design(shape=2.0, days=(30, 49, 56, 63, 105, 119, 200, 336)),
    "falling hazard": Design(shape=0.6),
    "rare events": Design(n=300, median=1500),
    "unequal arms": Design(treated=0.8),
    "exact deaths": Design(exact=0.15),
    "one inspection": Design(
        n=100, visits="once", missed=0, follow=(601, 601), days=(30, 63, 105, 200, 336, 500)
    ),
    "unequal visits": Design(n=400, median=75, gaps=(42, 84), jitter=0, days=_EARLY),
    "interleaved visits": Design(
        n=400, ratio=0.5, gaps=(120, 120), offsets=(0, -60), follow=(370, 371), **_FIXED,
        days=(30, 60, 90, 120, 200, 300),
    ),
    "interleaved, two visits": Design(
        n=400, ratio=0.5, gaps=(180, 180), offsets=(0, -90), follow=(300, 301), **_FIXED,
        days=(30, 90, 150, 180, 270),
    ),
    "visits at random": Design(visits="random", gaps=(90, 90), missed=0),
    "yearly visits": Design(
        median=900, gaps=(365, 365), jitter=45, missed=0.2, follow=(1100, 1900),
        days=(180, 330, 365, 400, 550, 730, 1095, 1400),
    ),
    "half the visits missed": Design(missed=0.5, follow=(100, 730)),
    "an early look": Design(follow=(0, 300), days=(30, 49, 56, 63, 105, 119, 200)),
    "a strong effect": Design(n=100, ratio=0.25),
}  # fmt: skip

# These need `strata`, `cluster`, `entry` or covariates: see `Design.roles` and `Design.formula`.
STRATIFIED: dict[str, Design] = {
    "four strata": Design(strata=4),
    "four strata, one inspection": Design(
        ratio=0.5, strata=4, visits="once", missed=0, follow=(601, 601), days=(63, 200, 336)
    ),
}
CLUSTERED: dict[str, Design] = {
    "12 clusters": Design(n=120, clusters=12),
    "20 clusters": Design(n=200, clusters=20),
    "20 uneven clusters": Design(n=300, clusters=20, uneven=0.7),
    "100 pairs": Design(clusters=100, spread=0.6),
}
LATE: dict[str, Design] = {
    name: Design(
        n=n, ratio=0.5, median=300, gaps=(90, 90), missed=0, follow=(740, 740), latest_entry=300,
        days=(100, 250, 400, 700), effort=effort,
    )
    for name, n, effort in (("late entry", 300, 1.0), ("late entry, 2,000", 2_000, 0.5))
}  # fmt: skip
ADJUSTED: dict[str, Design] = {"eight covariates": Design(n=150, noise=8)}

ALL = PLAIN | STRATIFIED | CLUSTERED | LATE | ADJUSTED


def some(*names: str) -> dict[str, Design]:
    return {name: ALL[name] for name in names}
