"""From scores to p-values by any method, and the table that reports them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.core.columns import frame_of
from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.core.threads import run_tasks
from icpolars.kernels.ranks.information import efficient_information
from icpolars.kernels.ranks.scores import Support
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.ranks import resampling
from icpolars.ranks.design import Design
from icpolars.ranks.exact import LOOSE, OUT_OF_REACH, exact
from icpolars.ranks.families import Family, SunZhaoZhao
from icpolars.ranks.lattice import GOAL
from icpolars.ranks.plan import Plan
from icpolars.ranks.statistic import Scored, Standardised

TEST_COLUMNS = {
    "n": pl.Int64,
    "statistic": pl.Float64,
    "df": pl.Int64,
    **dict.fromkeys(("z", "p_value", "p_low", "p_high"), pl.Float64),
    "scores": pl.String,
    "method": pl.String,
    "groups": pl.List(pl.Struct({"level": pl.String, "n": pl.Int64, "score": pl.Float64})),
    "covariance": pl.List(pl.List(pl.Float64)),
    "note": pl.String,
}
ONE_GROUP = "There is only one group, so there is nothing to compare."
_NO_STRATUM = "No stratum holds two groups that were observed, so there is nothing to compare."
_SAME_SCORE = "All subjects have the same score, as when there are no events."
_NO_INFORMATION = "The observed information is not positive. Use method='asymptotic'."
_NO_VARIANCE = (
    "The variance pooled over imputations is not positive. Raise `resamples`, or use method='asymptotic'."
)
_NO_SIDES = (
    "A one-sided `alternative` has no meaning for three groups or more. Use trend=True, or `pairwise`."
)


@dataclass(frozen=True)
class Ranks:
    """What the score and imputation methods need besides the scores: where those came from.

    Attributes:
        converged: For each block, whether its NPMLE did.
        censored: For Zhao and Sun's test, the right-censored subjects in each cell. Else empty.
    """

    support: Support
    family: Family
    converged: Bools
    censored: Floats


@dataclass(frozen=True)
class Outcome:
    """A test of every study.

    Attributes:
        sums: Observed minus expected scores, for each column.
        standardised: The statistic with the method's own covariance.
        p_values: Rows of p-values and their lower and upper limits. NaN for none.
        answered: Whether each study has a p-value.
    """

    design: Design
    sums: Floats
    standardised: Standardised
    p_values: Floats
    answered: Bools
    notes: pl.Series

    @property
    def z(self) -> Floats:
        design = self.design
        leading = self.standardised.coordinates[design.layout.columns[:-1]]
        return np.where(self.answered & design.linear, leading, np.nan)

    def table(self, scores: str, method: str, score_unit: Floats | float = 1.0) -> pl.DataFrame:
        """The `TEST_COLUMNS`. `score_unit` is what each study's scores were divided by."""
        design, layout, studies = self.design, self.design.layout, len(self.answered)
        with np.errstate(over="ignore"):
            sums, covariance = self.sums, self.standardised.covariance
            for factor in (design.covariate_unit, np.full(studies, score_unit)):
                unit = factor.repeat(design.width**2)
                sums, covariance = sums * factor.repeat(design.width), covariance * unit * unit
        groups = frame_of(
            {
                "level": design.level_names[design.column_level.view(np.uint32)],
                "n": design.column_size.astype(np.int64),
                "score": sums,
            }
        )
        rows = _nest(pl.Series(covariance), offsets_from(np.repeat(design.width, design.width)))
        matrices, df = _nest(rows, layout.columns), pl.Series(self.standardised.rank)
        if not self.answered.all():
            place = pl.Series(np.arange(studies)).set(pl.Series(~self.answered), None)
            matrices, df = matrices.gather(place), df.gather(place)
        statistic = np.add.reduceat(self.standardised.coordinates**2, layout.columns[:-1])
        columns = {
            "n": np.add.reduceat(design.column_size, layout.columns[:-1]).astype(np.int64),
            "statistic": np.where(self.answered, statistic, np.nan),
            "df": df,
            "z": self.z,
            **dict(zip(("p_value", "p_low", "p_high"), self.p_values, strict=True)),
            "scores": pl.Series([scores]).new_from_index(0, studies),
            "method": pl.Series([method]).new_from_index(0, studies),
            "groups": _nest(groups.to_struct(), layout.columns),
            "covariance": matrices,
            "note": self.notes,
        }
        return frame_of(columns, nan_to_null=True)


def _nest(values: pl.Series, offsets: Longs) -> pl.Series:
    """A list for each part."""
    lengths = offsets[1:] - offsets[:-1]
    if len(lengths) == 1:
        return pl.Series([values])
    if (lengths == lengths[0]).all() and not values.dtype.is_nested():
        return values.reshape((len(lengths), int(lengths[0]))).cast(pl.List(values.dtype))
    parts = pl.DataFrame({"part": pl.Series(part_of_each(offsets)).set_sorted(), "values": values})
    return parts.group_by("part", maintain_order=True).agg("values")["values"]


def normal_p_values(z: Floats, rule: str) -> Floats:
    from scipy.special import ndtr

    return ndtr(z) if rule == "less" else ndtr(-z) if rule == "greater" else 2 * ndtr(-np.abs(z))


def nothing_to_compare(design: Design, plan: Plan) -> dict[str, Bools]:
    """The reasons for which studies have no test by any method."""
    sideless = plan.one_sided & ~design.linear
    if sideless.any() and not design.studies.keys.width:
        raise InputError(_NO_SIDES)
    return {
        ONE_GROUP: design.level_count < 2,
        _NO_STRATUM: design.total(design.block_size) == 0,
        _NO_SIDES: sideless,
    }


def run_test(
    scored: Scored,
    plan: Plan,
    ranks: Ranks | None = None,
    *,
    by_information: Standardised | None = None,
    all_alike: str = _SAME_SCORE,
) -> Outcome:
    """Test every study. Without `ranks` only labels can move, or the caller gives the score test's form."""
    design, standardised = scored.design, scored.permutation
    reasons = nothing_to_compare(design, plan)
    if ranks is not None:
        reasons["The NPMLE did not converge."] = design.total(np.where(ranks.converged, 0.0, 1.0)) > 0
    reasons[all_alike] = ~standardised.sound
    answered = ~np.logical_or.reduce(list(reasons.values()))

    if plan.method == "exact":
        p_values = exact(scored, plan, answered)
        reasons |= {OUT_OF_REACH: np.isnan(p_values[0]), LOOSE: p_values[2] - p_values[1] > GOAL}
        answered &= ~reasons[OUT_OF_REACH]
    elif plan.method == "monte_carlo":
        p_values = resampling.monte_carlo(scored, plan, answered)
    elif ranks is not None and plan.method == "imputation_monte_carlo":
        p_values = resampling.imputed_monte_carlo(scored, ranks.support, ranks.family, plan, answered)
    else:
        if by_information is not None:
            standardised = by_information
            reasons[_NO_INFORMATION] = ~standardised.sound
        elif ranks is not None and plan.method == "score":
            standardised = _with_information(scored, ranks)
            reasons[_NO_INFORMATION] = ~standardised.sound
        elif ranks is not None and plan.method != "asymptotic":
            standardised = resampling.imputed(
                scored, ranks.support, ranks.family, plan, answered, ranks.censored
            )
            reasons[_NO_VARIANCE] = ~standardised.sound
        elif ranks is not None and isinstance(ranks.family, SunZhaoZhao):
            standardised = _over_n(scored)
        answered &= standardised.sound
        p_values = asymptotic_p_values(design, standardised, plan)
    notes = notes_where(len(answered), reasons)
    return Outcome(
        design, scored.permutation.sums, standardised, np.where(answered, p_values, np.nan), answered, notes
    )


def asymptotic_p_values(design: Design, standardised: Standardised, plan: Plan) -> Floats:
    from scipy.special import chdtrc

    starts = design.layout.columns[:-1]
    p_values = np.full((3, len(starts)), np.nan)
    p_values[0] = np.where(
        design.linear,
        normal_p_values(standardised.coordinates[starts], plan.rule),
        chdtrc(np.maximum(standardised.rank, 1), np.add.reduceat(standardised.coordinates**2, starts)),
    )
    return p_values


def _over_n(scored: Scored) -> Standardised:
    """With n for n - 1. It is the whole study's n: each stratum's would halve the variance of pairs."""
    design, observed = scored.design, scored.permutation
    factor = 1 - 1 / np.maximum(design.total(design.block_size), 2)
    covariance = observed.covariance * np.repeat(factor, design.width**2)
    return Standardised.of(design, observed.sums, covariance, observed.covariance)


def _with_information(scored: Scored, ranks: Ranks) -> Standardised:
    design, layout = scored.design, scored.design.layout
    information, model = np.zeros(layout.squares[-1]), ranks.family.model(ranks.support)
    costs = 4 * np.diff(layout.units[layout.blocks]) * design.width
    run_tasks(efficient_information, costs, layout, ranks.support, model, information, label="Score test")
    return Standardised.of(design, scored.permutation.sums, information, scored.permutation.covariance)
