"""A quick slice of the calibration grid, and the rule by which it judges."""

import polars as pl
import pytest

from calibration.grid import Entry, coverage, entries, size

ENTRIES = entries()


@pytest.mark.parametrize(
    ("name", "design"), [(name, design) for name, entry in ENTRIES.items() for design in entry.quick]
)
def test_a_slice_of_the_grid_keeps_the_rule(name, design):
    entry = ENTRIES[name]
    assert not entry.verdicts(entry.run(design, entry.quick_trials)).filter("breaks").to_dicts()


@pytest.mark.parametrize(
    ("misses", "notes", "hard", "breaks"),
    [
        (100, 0, (), False),
        (120, 0, (), True),
        (120, 40, (), False),
        (120, 80, (), True),
        (500, 500, ["d"], False),
    ],
)
def test_the_rule_on_a_thousand_trials(misses, notes, hard, breaks):
    """Two standard errors beyond 9% is 10.8%, and beyond 5% it is 6.4%."""
    row = pl.int_range(1_000)
    table = pl.select(
        conf_low=(row < misses).cast(pl.Float64), conf_high=2.0, note=pl.when(row < notes).then(pl.lit("why"))
    )
    entry = Entry("a", lambda *_: [coverage(table, "q", 0.5)], {"d": None}, hard=hard)
    (cell,) = entry.verdicts(entry.run("d")).to_dicts()
    assert (cell["percent"], cell["breaks"]) == (pytest.approx(100 - misses / 10), breaks)


def test_a_missing_answer_with_no_note_is_wrong():
    table = pl.DataFrame({"p_value": [0.01, None, None, 0.5], "note": [None, None, "why", None]})
    assert size(table, "q").select("percent", "silently_wrong").row(0) == (25, 50)
