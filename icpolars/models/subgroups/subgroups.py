"""`subgroups`: the hazard ratio of two arms overall, and in each level of some variables."""

from __future__ import annotations

from typing import Any, Literal, Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import Column, Columns, Fraction, IntervalOptions
from icpolars.core.columns import get_column, get_columns, unnamed
from icpolars.core.errors import InputError
from icpolars.core.groups import Groups
from icpolars.curves.estimate import Within
from icpolars.curves.quantiles import quantiles
from icpolars.models.cox.semiparametric import cox
from icpolars.models.fitting.tables import join_notes
from icpolars.models.fitting.term_tests import term_table
from icpolars.models.subgroups.arms import Arms, as_text
from icpolars.ranks.pairwise import Level

OVERALL = "Overall"
Likelihood = Literal["full", "partial"]

_MOST_LEVELS, _MOST_FRACTIONAL_LEVELS = 500, 20
_MANY_LEVELS, _FEW_EVENTS = 5, 10
_ARM = {"n": pl.Int64, "events": pl.Int64, "median": pl.Float64}
_COLUMNS = {
    "variable": pl.String,
    "level": pl.String,
    **{f"{name}_{arm}": dtype for arm in (1, 2) for name, dtype in _ARM.items()},
    **dict.fromkeys(("ratio", "conf_low", "conf_high", "p_interaction"), pl.Float64),
    "note": pl.String,
    "arm_1": pl.String,
    "arm_2": pl.String,
}
_ONE_ARM = "There is only one arm."
_NO_CONTROL = "No arm is the `control`."
_THIN = (
    f"There is no test of interaction: with {_MANY_LEVELS} levels or more, it needs {_FEW_EVENTS} events for "
    "each. Merge levels."
)
_ONE_LEVEL = "There is no test of interaction: it needs two levels with events in both arms."
_UNFITTED = "There is no test of interaction: its model has no finite estimate."


@analysis(_COLUMNS, positional=("left", "right", "by"))
def subgroups(
    frame: pl.DataFrame,
    *,
    by: Column,
    variables: Columns,
    control: Level | None = None,
    strata: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    within: Within = "right",
    likelihood: Likelihood = "full",
    confidence: Fraction = 0.95,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """The hazard ratio of two arms, overall and in each subgroup, with tests of interaction.

    Each ratio is that of `cox` on the subgroup's own rows, and each median that of `quantiles`.

    Args:
        by: The column with the two arms.
        variables: The columns whose levels are the subgroups. Cut a measurement first, as in
            `pl.col("age") >= 65`. Subjects with no value get a row of their own, whose `level` is null.
        control: The arm against which the other is compared. By default the first in order.
        strata: Blocks with a baseline of their own, in every model.
        within: For the medians, as in `quantiles`.
        likelihood: As in `cox`.

    Returns:
        The row whose `variable` is "Overall", then a row for each `variable` and `level`. `n_1`, `events_1`
        and `median_1` are those of the control, which `arm_1` names, and those that end in 2 are the other
        arm's. A median that is not reached is null. `ratio`, with `conf_low` and `conf_high`, is the
        second arm's hazard over the first's. `p_interaction`, on each row of a variable, is the Wald
        test of the product in `cox("arm * variable")`. It leaves out the subjects who have no value, and any
        level without events in both arms. `note` says why a ratio or a test is null.

    Example:
        >>> trial = ic.simulate(150, strata={"early": 1, "late": 2})
        >>> table = trial.ic.subgroups(by="arm", variables="stratum")
        >>> table.select("variable", "level").rows()
        [('Overall', None), ('stratum', 'early'), ('stratum', 'late')]
    """
    given = get_columns(frame, variables=variables)
    if not given.width:
        raise InputError("`variables` needs at least one column.")
    arms = Arms.of(frame, options, by, control, strata, over, entry)
    arms.refuse_more_than_two("subgroups", get_column(frame.clear(), by, "by").name)
    rows, labels = _stacked(arms, arms.rows.take(given))
    model = {**arms.options, "strata": None if strata is None else "stratum", "likelihood": likelihood}
    fit = cox.compute(rows, cox.bind(["arm"], over="subgroup", confidence=confidence, **model))
    medians = quantiles.compute(
        rows, quantiles.bind(probs=0.5, over="subgroup", by="arm", within=within, se=None, **arms.options)
    )
    table = labels
    for arm in (0, 1):
        table = _with_arm(table, arm, rows, medians, arms.names)
    for part, keys in (
        (fit.ratios.select("subgroup", "ratio", "conf_low", "conf_high"), ["subgroup"]),
        (fit.summary.select("subgroup", of_fit="note"), ["subgroup"]),
        (_interactions(rows, model), ["study", "place"]),
    ):
        table = table.join(part, on=keys, how="left", maintain_order="left")
    table = _with_notes(table, control is not None)
    return arms.studies.table(table[list(_COLUMNS)], table["study"].to_numpy())


def _stacked(arms: Arms, given: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows once for each variable's `place`, with 0 for all together; and each `subgroup`'s labels."""
    everyone = pl.Series(OVERALL, [None], pl.String).new_from_index(0, arms.rows.count)
    study, rows, labels, subgroups_so_far = arms.studies.of_row, [], [], 0
    for place, column in enumerate([everyone, *given]):
        values = unnamed(column).fill_nan(None) if column.dtype.is_float() else unnamed(column)
        groups = Groups.of(pl.DataFrame({"study": study, "value": values}), len(study))
        _refuse_measurement(column.name, groups.keys)
        own = groups.keys.select(
            "study",
            place=pl.lit(place, pl.Int32),
            subgroup=pl.int_range(pl.len(), dtype=pl.Int32) + subgroups_so_far,
            number=pl.when(pl.col("value").is_not_null()).then(pl.int_range(pl.len())),
            variable=pl.lit(column.name, pl.String),
            level=as_text(groups.keys["value"]),
        )
        rows.append(arms.table.hstack(own["place", "subgroup", "number"][groups.of_row]))
        labels.append(own)
        subgroups_so_far += len(groups)
    return pl.concat(rows), pl.concat(labels).sort("study", "subgroup")


def _refuse_measurement(name: str, keys: pl.DataFrame) -> None:
    values, most = keys["value"], int(np.bincount(keys["study"].to_numpy()).max())
    fractional = values.dtype.is_float() and (values != values.round()).any()
    if most > (limit := _MOST_FRACTIONAL_LEVELS if fractional else _MOST_LEVELS):
        raise InputError(
            f"`variables`: {name!r} has {most:,} values, which are too many for subgroups: the limit is "
            f"{limit}. Cut it into a few, as in `pl.col({name!r}) >= 65`."
        )


def _with_arm(
    table: pl.DataFrame, arm: int, rows: pl.DataFrame, medians: pl.DataFrame, names: pl.DataFrame
) -> pl.DataFrame:
    """`table` with one arm's name and numbers, in columns that end in its number from 1."""
    weight = pl.col("freq").cast(pl.Int64)
    counts = rows.filter(arm=arm).group_by("subgroup").agg(n=weight.sum(), events=_events().cast(pl.Int64))
    own = (
        table.select("study", "subgroup")
        .join(names.filter(arm=arm), on="study", how="left", maintain_order="left")
        .join(counts, on="subgroup", how="left", maintain_order="left")
        .join(medians.filter(arm=arm).drop("arm"), on="subgroup", how="left", maintain_order="left")
        .select(pl.col("n", "events").fill_null(0), "is_control", median="time", of_curve="note", arm="name")
    )
    return table.hstack(own.select(pl.all().name.suffix(f"_{arm + 1}")))


def _events() -> pl.Expr:
    return pl.col("freq").filter(pl.col("right") < np.inf).sum()


def _interactions(rows: pl.DataFrame, model: dict[str, Any]) -> pl.DataFrame:
    """For each `study` and `place` of a variable, `p_interaction` and the note `of_test`.

    It is Wald's test, since with few subjects in a level the likelihood ratio's and the score test reject
    a true null nearly twice as often as they should.
    """
    keys, rows = ["study", "place"], rows.filter(pl.col("place") > 0)
    arms_with_events = pl.col("arm").filter(pl.col("right") < np.inf).n_unique().over("subgroup")
    rows = rows.with_columns(tested=pl.col("number").is_not_null() & (arms_with_events == 2))
    tests = rows.select(keys).unique()
    rows = rows.filter("tested").with_columns(pl.col("number").rank("dense").over(keys))
    sizes = rows.group_by(keys).agg(levels=pl.max("number"), events=_events())
    levels = pl.col("levels").fill_null(0)
    tests = tests.join(sizes, on=keys, how="left").select(
        *keys,
        of_test=pl.when(levels < 2)
        .then(pl.lit(_ONE_LEVEL))
        .when(levels >= _MANY_LEVELS, pl.col("events") < _FEW_EVENTS * levels)
        .then(pl.lit(_THIN)),
    )
    rows = rows.join(tests.filter(pl.col("of_test").is_null()), on=keys, how="semi")
    if rows.is_empty():
        return tests.with_columns(p_interaction=pl.lit(None, pl.Float64))
    # These terms are `arm * variable`, without a formula to parse.
    product = pl.when(arm=1).then("number").otherwise(1)
    rows = rows.with_columns(level=pl.col("number").cast(pl.String), product=product.cast(pl.String))
    fit = cox.compute(rows, cox.bind(["arm", "level", "product"], over=keys, **model))
    assert fit._tests is not None
    kept, ways = fit._tests
    terms = fit._data.design.terms.filter(label="product")
    found = fit._keyed(term_table(terms, kept, ways["wald"]), "test_terms")
    found = found.select(*keys, p_interaction="p_value")
    unfitted = pl.when(pl.col("p_interaction").is_null()).then(pl.lit(_UNFITTED))
    return tests.join(found, on=keys, how="left").with_columns(pl.col("of_test").fill_null(unfitted))


def in_arm(name: pl.Expr, note: pl.Expr) -> pl.Expr:
    """A curve's note, for a reader who cannot see which curve it came with."""
    return pl.format("In the arm '{}': {}", name, note)


def no_ratio(first: pl.Expr, second: pl.Expr, events_1: pl.Expr, events_2: pl.Expr) -> pl.Expr:
    """Why two arms with these names and events have no hazard ratio, or null."""
    return (
        pl.when(events_1 + events_2 == 0)
        .then(pl.lit("There are no events, so there is no hazard ratio."))
        .when((events_1 == 0) | (events_2 == 0))
        .then(
            pl.format(
                "The arm '{}' has no events, so the hazard ratio has no finite estimate.",
                pl.when(events_1 == 0).then(first).otherwise(second),
            )
        )
    )


def _with_notes(table: pl.DataFrame, has_control: bool) -> pl.DataFrame:
    first, second, absent = pl.col("arm_1"), pl.col("arm_2"), pl.min_horizontal("n_1", "n_2") == 0
    lacks_control = ~pl.col("is_control_1") & has_control
    whole = pl.when(second.is_null()).then(pl.lit(_ONE_ARM)).when(lacks_control).then(pl.lit(_NO_CONTROL))
    own = pl.coalesce(
        pl.when(absent).then(
            pl.format(
                "The arm '{}' has no subjects here, so there is no hazard ratio.",
                pl.when(n_1=0).then(first).otherwise(second),
            )
        ),
        no_ratio(first, second, pl.col("events_1"), pl.col("events_2")),
        "of_fit",
    )
    notes = table.select(
        own.alias("own"),
        in_arm(first, pl.col("of_curve_1")).alias("first"),
        in_arm(second, pl.col("of_curve_2")).alias("second"),
        pl.when(pl.col("place") > 0).then("of_test"),
    )
    return table.with_columns(
        pl.when(~lacks_control).then(pl.col("ratio", "conf_low", "conf_high")),
        note=whole.fill_null(join_notes(*notes)),
    )
