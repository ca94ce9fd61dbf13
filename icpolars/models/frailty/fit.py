"""The result of a model with a shared frailty."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import polars as pl

from icpolars.core.arguments import Fraction, Numbers, check_argument
from icpolars.core.columns import get_columns
from icpolars.core.errors import InputError
from icpolars.core.groups import matching_rows
from icpolars.core.invalid import show
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.design.matrix import take_rows
from icpolars.models.design.model_data import stratum_labels, with_study
from icpolars.models.fitting.tables import with_nulls
from icpolars.models.fitting.term_tests import Departure
from icpolars.models.frailty.curves import Conditional, FrailtyCurves
from icpolars.models.frailty.estimate import FrailtyEstimates
from icpolars.models.frailty.options import FRAILTY_TABLES, Given
from icpolars.models.results.fit import Fit
from icpolars.models.results.predict import place_subjects
from icpolars.models.results.printing import Part, number

_UNSEEN = "The fit has not seen this cluster in this study."
_WITHIN = (
    "A positive coefficient means earlier events. A hazard ratio compares subjects with the same frailty, "
    "and `baseline` is for a frailty of 1. Limits and p-values allow for how few the clusters are."
)
_SELECTED = (
    "Subjects are taken to have entered one by one, so the frailty has its distribution among those who did.",
    "Whole clusters are taken to have been selected, for having had no event before entry: see `selected`.",
)


class _Departure(Departure):
    def p_value(self, statistic: Floats, tested: Bools) -> Floats:
        """Neither test is robust, so Wald's correction serves both."""
        return Departure(self.estimates, False).p_value(statistic, tested)


class FrailtyFit(Fit):
    """A `Fit` with a shared frailty.

    Attributes:
        frailties: A row for each `cluster`: its subjects and events, and the mean of its `frailty` given
            the data, with limits.
    """

    frailties: pl.DataFrame

    def __init__(
        self,
        conditional: Conditional,
        tables: Mapping[str, pl.DataFrame],
        *,
        title: str,
        family: str,
        cautions: pl.Series | None = None,
    ) -> None:
        estimates = conditional.estimates
        assert isinstance(estimates, FrailtyEstimates)
        data, members = estimates.clustered, estimates.members
        cluster = members.sharing.cluster
        self._estimates, self._cluster = estimates, cluster
        self._curves = FrailtyCurves(estimates, conditional)
        self._named = take_rows(get_columns(data.frame, cluster=cluster), members.keys["source"].to_numpy())
        added = list(FRAILTY_TABLES["summary"])
        tables = {
            **tables,
            "summary": tables["summary"].select(pl.exclude(added), *added),
            "frailties": _frailties(estimates, self._named),
        }
        tests = {"wald": _Departure(estimates, False), "score": _Departure(estimates, True)}
        super().__init__(
            data,
            tables,
            title=f"{title} a shared {'gamma' if estimates.gamma else 'normal'} frailty",
            effect="hazard ratio",
            confidence=estimates.confidence,
            predictor=self._curves,
            tests=(estimates.problem.standard.kept, tests),
            family=(family,),
            remarks=(_WITHIN, *([] if data.intervals.entry is None else [_SELECTED[members.copies - 1]])),
            cautions=cautions,
        )

    @property
    def _robust(self) -> bool:
        return False

    def predict(
        self,
        new: Any = None,
        *,
        times: Numbers | None = None,
        probs: Numbers | None = None,
        confidence: Fraction | None = None,
        frailty: Given = "population",
    ) -> pl.DataFrame:
        """Survival at `times`, or the times by which `probs` have had the event, with confidence limits.

        Args:
            new: As in `Fit.predict`, like `times`, `probs` and `confidence`.
            frailty: Whose curve: the `"population"`, averaged over clusters; a cluster whose frailty is
                `"one"`; or the `"cluster"` that each row of `new` names in the fit's `cluster` columns.
        """
        return Fit.predict(self._given(frailty), new, times=times, probs=probs, confidence=confidence)

    def _given(self, frailty: Given) -> Self:
        check_argument("frailty", frailty, Given)
        fit = copy(self)
        fit._predictor = fit._curves = replace(self._curves, given=frailty)
        return fit

    def _ask(self, curves: FrailtyCurves) -> Any:
        """What answers `_predict`."""
        return curves

    def _predict(self, new: pl.DataFrame, points: Floats, survival: bool, confidence: float) -> pl.DataFrame:
        fit, curves, unseen = copy(self), self._curves, np.zeros(0, np.int64)
        if curves.given == "cluster":
            cluster, unseen = self._find_clusters(new, len(points))
            curves = replace(curves, cluster=np.repeat(cluster, len(points)))
        fit._predictor = self._ask(curves)
        table = Fit._predict(fit, new, points, survival, confidence)
        if not len(unseen):
            return table
        known = ~pl.lit(pl.Series(np.isin(np.arange(table.height) // len(points), unseen)))
        answers = pl.col(table.columns[-5 if survival else -4 : -1])
        note = pl.when(known).then("note").otherwise(pl.lit(_UNSEEN))
        return table.with_columns(pl.when(known).then(answers), note)

    def _find_clusters(self, new: pl.DataFrame, repeats: int) -> tuple[Longs, Longs]:
        """The cluster of each subject of `new`, and the rows of the result whose study lacks it."""
        try:
            get_columns(new, cluster=self._cluster)
        except InputError as error:
            raise InputError(f"frailty='cluster' needs each row's cluster in `new`. {error}") from None
        shown, subjects, notes = place_subjects(self._data, new, self._curves.ready, repeats)
        asked = np.flatnonzero(notes.is_null().to_numpy())
        named = take_rows(get_columns(shown, cluster=self._cluster), asked)
        study = self._estimates.members.keys["study"].to_numpy()
        row, found = matching_rows(with_study(subjects.study, named), with_study(study, self._named))
        cluster = self._estimates.clustered.cluster_offsets[subjects.study]
        cluster[row], unseen = found, np.setdiff1d(np.arange(len(asked)), row)
        anywhere = matching_rows(take_rows(named, unseen), self._named)[0] if len(unseen) else unseen
        for place in np.delete(unseen, anywhere)[:1]:
            values = ", ".join(f"{column.name}={show(column[int(place)])}" for column in named)
            raise InputError(
                f"The fit has no cluster with {values}. For a new cluster, use frailty='population'."
            )
        return cluster, asked[unseen]

    def _loglik_within(self, large: Fit) -> Floats:
        own = self._estimates
        if not isinstance(large, FrailtyFit) or large._estimates.gamma != own.gamma:
            raise InputError("The fits are not nested, for they differ in `frailty`. Compare their `aic`.")
        shared = [
            (np.append(data.cluster, members.copies)[np.append(np.argsort(data.source), -1)])
            for members in (own.members, large._estimates.members)
            if (data := members.data).cluster is not None
        ]
        if not np.array_equal(*shared):
            raise InputError("The fits are not nested, for they differ in `cluster` or `selected`.")
        return super()._loglik_within(large)

    def _lr_tail(self, small: Fit, statistic: Floats, df: Floats) -> Floats:
        if not isinstance(small, FrailtyFit):
            raise InputError(
                "A variance of 0 is on a boundary, so this test does not apply. The test of no frailty is "
                "`frailty_p_value`, in the summary of the fit that has one."
            )
        added = self._data.design.terms.join(small._data.design.terms, on=["study", "term"], how="anti")
        tested = np.zeros_like(self._estimates.problem.standard.kept)
        tested[added["study"].to_numpy(), added["slot"].to_numpy()] = True
        return self._estimates.lr_tail(statistic, df, tested)

    def _facts(self, summary: dict[str, Any]) -> list[Part]:
        lines: list[Part] = []
        if summary["frailty_variance"] is not None:
            what = "frailty" if self._estimates.gamma else "log frailty"
            variance, low, high, statistic, p_value = (
                number(summary[f"frailty_{name}"], name)
                for name in ("variance", "conf_low", "conf_high", "statistic", "p_value")
            )
            lines += [
                f"Variance of the {what}: {variance}, {100 * self._confidence:g}% limits {low} to {high}",
                f"Likelihood-ratio test of no frailty: {statistic}, p-value {p_value}",
            ]
        return [*lines, *super()._facts(summary)]


@np.errstate(all="ignore")
def _frailties(estimates: FrailtyEstimates, named: pl.DataFrame) -> pl.DataFrame:
    data, study = estimates.clustered, estimates.members.keys["study"].to_numpy()
    assert data.cluster is not None
    mean, centre, gradient, variance = estimates.log_frailties(np.arange(len(study)))
    stratum, sigma = data.first_stratum[study].astype(np.int32), estimates.sigma[study]
    slots = np.broadcast_to(np.arange(gradient.shape[1]), gradient.shape)
    estimated = np.hypot(
        estimates.standard_error(gradient, slots, stratum), sigma * estimates.posterior[:, -1]
    )
    margin = estimates.critical(estimates.confidence, stratum) * np.sqrt(variance + estimated**2)
    frailty = np.where(estimates.converged[study], np.exp(mean), np.nan)
    columns = {
        "study": study,
        "cluster": stratum_labels(named, len(study)),
        "n": np.bincount(data.cluster, data.weight).astype(np.int64),
        "events": np.bincount(data.cluster, data.weight * (data.intervals.right < np.inf)).astype(np.int64),
        "frailty": frailty,
        "std_error": frailty * np.sqrt(variance + estimated**2),
        "conf_low": np.minimum(np.exp(centre - margin), frailty),
        "conf_high": np.maximum(np.exp(centre + margin), frailty),
    }
    return with_nulls(columns)
