"""The result of every model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np
import polars as pl

from icpolars.core.analysis import refuse_clash
from icpolars.core.arguments import Fraction, Numbers, check_argument
from icpolars.core.errors import InputError
from icpolars.core.frames import as_polars
from icpolars.core.groups import matching_rows
from icpolars.core.notes import notes_where, warn_of_notes
from icpolars.kernels.types import Bools, Floats
from icpolars.models.design.model_data import ONE_CLUSTER, ModelData
from icpolars.models.fitting.tables import chi_square_tail, join_notes, ratio_table
from icpolars.models.fitting.term_tests import Departure, term_table
from icpolars.models.results.concordance import concordance_table
from icpolars.models.results.marginal import Values, marginal_table
from icpolars.models.results.over_time import LOG, OverTime, Transform, offered
from icpolars.models.results.pool import Method, Test, meanings, pool_studies, term_columns
from icpolars.models.results.predict import Predictor, Subjects, place_subjects
from icpolars.models.results.printed_fit import PrintedFit
from icpolars.models.results.residuals import residual_columns

_BEYOND = "The data do not determine the fitted curve, or its limits, that far."
_NO_ERRORS = "The fit lacks standard errors, so there are no limits: see `note` in its summary."


class Fit(PrintedFit):
    """A fitted regression model. Print it for a report. Each table starts with the `over` keys.

    Attributes:
        coefficients: A row for each term: its estimate, standard error, test and confidence limits.
        ratios: The effects exponentiated: `term`, `effect` (such as "hazard ratio"), `stratum` (null
            unless the ratio differs between strata), `ratio`, `conf_low` and `conf_high`.
        summary: A row for each analysis, with the `note` that explains any null.
        covariance: `term_1`, `term_2` and `covariance`.
        baseline: The distribution in each stratum when every term is 0.

    Example:
        >>> fit = ic.datasets.load("bcos").ic.aft("treatment")
        >>> fit.ratios.select("effect", pl.col("ratio").round(2)).rows()
        [('time ratio', 0.57), ('hazard ratio', 2.5)]
    """

    coefficients: pl.DataFrame
    ratios: pl.DataFrame
    summary: pl.DataFrame
    covariance: pl.DataFrame
    baseline: pl.DataFrame
    _charts: Callable[[Fit], Any]  # The door hands these over, so that no model depends on its charts.

    # A model passes its tables with a leading `study` number, and each becomes an attribute. `ratios` is by
    # default the design's coefficients exponentiated. `tests` has the kept columns and the ways to test them.
    # `family` is for `compare`: this model's name, then those of the models that it is nested in.
    # `cautions` has a note for each stratum, or null, that every prediction in it carries.
    # `over_time` is given by a model that takes its hazard ratios to be constant.
    def __init__(
        self,
        data: ModelData,
        tables: Mapping[str, pl.DataFrame],
        *,
        title: str,
        effect: str,
        confidence: float,
        predictor: Predictor,
        tests: tuple[Bools, Mapping[str, Departure]] | None = None,
        family: tuple[str, ...] = (),
        remarks: tuple[str, ...] = (),
        cautions: pl.Series | None = None,
        over_time: OverTime | None = None,
    ) -> None:
        self._data, self._tables, self._predictor = data, dict(tables), predictor
        self._title, self._effect, self._confidence = title, effect, confidence
        self._tests, self._family, self._remarks = tests, family, remarks
        self._cautions, self._over_time = cautions, over_time
        if "ratios" not in tables:
            own = tables["coefficients"].join(
                data.design.terms, on=["study", "term"], how="semi", maintain_order="left"
            )
            self._tables["ratios"] = ratio_table(own, effect)
        for name, table in self._tables.items():
            setattr(self, name, self._keyed(table, name))

    def _keyed(self, table: pl.DataFrame, name: str) -> pl.DataFrame:
        """A table with the keys in place of `study`."""
        body = table.drop("study")
        refuse_clash(name, self._data.studies.keys.columns, body.columns)
        return self._data.studies.table(body, table["study"].to_numpy())

    def _with_summary_notes(self, table: pl.DataFrame) -> pl.DataFrame:
        """A method's table with each study's own note first, for a caller who never sees the fit."""
        row, study = matching_rows(table, self._data.studies.keys)
        return table.with_columns(join_notes(self.summary["note"][study[np.argsort(row)]], table["note"]))

    @property
    def plot(self) -> Any:
        """Charts: `plot.forest()`, `survival()`, `marginal()` and `check()`, and any of this model's own."""
        return self._charts(self)

    def predict(
        self,
        new: Any = None,
        *,
        times: Numbers | None = None,
        probs: Numbers | None = None,
        confidence: Fraction | None = None,
    ) -> pl.DataFrame:
        """Survival at `times`, or the times by which `probs` have had the event, with confidence limits.

        Args:
            new: Covariates and strata, a row for each subject: a dict of columns, or any table that `ic.on`
                takes. It may be left out if the model has neither.
                A row is predicted in the study that its `over` columns name, or without them in every study.
            times: Times on the fit's clock: days since `origin`, if the ends were dates.
            probs: Probabilities between 0 and 1. The median is 0.5.
            confidence: The level of the limits; by default the fit's.

        Returns:
            The keys and the columns of `new`; then `time`, `survival` and `std_error`, or `prob` and `time`;
            then `conf_low`, `conf_high` and `note`.

        Example:
            >>> fit = ic.datasets.load("bcos").ic.aft("treatment")
            >>> fit.predict({"treatment": ["Rad", "RadChem"]}, probs=0.5)["time"].round(1).to_list()
            [39.3, 22.3]
        """
        check_argument("confidence", confidence, Fraction | None)
        if (times is None) == (probs is None):
            raise InputError("`predict` needs either `times=` or `probs=`.")
        check_argument("times" if probs is None else "probs", times if probs is None else probs, Numbers)
        points = np.atleast_1d(np.asarray(times if probs is None else probs, np.float64))
        if probs is not None and not np.all((points > 0) & (points < 1)):
            raise InputError(f"`probs` must lie between 0 and 1, not {points.tolist()}.")
        table = self._predict(as_frame(new), points, probs is None, confidence or self._confidence)
        warn_of_notes("predict", table, self._data.studies.keys.columns)
        return table

    def _asking(self, answer: Callable[[Subjects, Floats, float], dict[str, Floats]]) -> Fit:
        """This fit, giving another `answer` where it is asked for survival."""
        fit = copy(self)
        fit._predictor = SimpleNamespace(ready=self._predictor.ready, survival=answer)
        return fit

    def _place(self, new: pl.DataFrame, repeats: int) -> tuple[pl.DataFrame, Subjects, pl.Series]:
        return place_subjects(self._data, new, self._predictor.ready, repeats)

    def _whole_curves(self, name: str) -> None:
        """Refuse `name` if a fitted subject's row does not give its curve at all times."""

    def _predict(self, new: pl.DataFrame, points: Floats, survival: bool, confidence: float) -> pl.DataFrame:
        shown, subjects, notes = self._place(new, len(points))
        subjects = subjects.take(np.repeat(np.arange(len(subjects.study)), len(points)))
        ask = self._predictor.survival if survival else self._predictor.quantiles
        answers = ask(subjects, np.resize(points, len(subjects.study)), confidence)
        row = np.repeat(np.arange(len(notes)), len(points))
        asked = notes.is_null().to_numpy()[row]
        columns = [pl.Series("time" if survival else "prob", np.resize(points, len(row)))]
        for name, values in answers.items():
            columns.append(pl.Series(name, _spread(values, asked, len(row)), nan_to_null=True))
        columns.append(notes[row].scatter(np.flatnonzero(asked), self._prediction_notes(subjects, answers)))
        refuse_clash("predict", shown.columns, [column.name for column in columns])
        return pl.DataFrame([column[row] for column in shown] + columns)

    def _prediction_notes(self, subjects: Subjects, answers: dict[str, Floats]) -> pl.Series:
        """A note for each subject. The first of the `answers` is the estimate."""
        missing = np.isnan(list(answers.values()))
        no_limits = missing.any(axis=0) & ~missing[0]
        vague = self._tables["coefficients"].filter(
            pl.col("estimate").is_not_null(), pl.col("std_error").is_null()
        )
        reasons = {
            ONE_CLUSTER: no_limits & self._data.in_one_cluster[subjects.stratum],
            _NO_ERRORS: no_limits & np.isin(subjects.study, vague["study"].to_numpy()),
            _BEYOND: missing.any(axis=0),
        }
        notes = notes_where(len(no_limits), reasons)
        return notes if self._cautions is None else join_notes(notes, self._cautions[subjects.stratum])

    def marginal(
        self,
        by: str | None = None,
        *,
        times: Numbers,
        values: Values | None = None,
        confidence: Fraction | None = None,
    ) -> pl.DataFrame:
        """Adjusted survival: the mean of the fitted subjects' curves, had all of them each level of `by`.

        The limits allow for the error of the fit, and for the subjects' being a sample of a population.

        Args:
            by: A column of the formula or the strata. Without it, the subjects are averaged as they are.
            times: Times on the fit's clock.
            values: The values to give `by`, the reference first. By default, all that it has, in order.
            confidence: The level of the limits; by default the fit's.

        Returns:
            A row for each level and time: the keys, `level`, `time`, `survival`, `std_error`, `conf_low` and
            `conf_high`; then the `difference` from the first level, with `difference_std_error`,
            `difference_low` and `difference_high`; and `note`.

        Example:
            >>> fit = ic.datasets.load("bcos").ic.aft("treatment")
            >>> fit.marginal("treatment", times=24).select("level", pl.col("difference").round(2)).rows()
            [('Rad', None), ('RadChem', -0.27)]
        """
        check_argument("times", times, Numbers)
        points = np.atleast_1d(np.asarray(times, np.float64))
        return self._told(self._marginal(by, values, points, confidence), "marginal")

    def _marginal(
        self, by: str | None, values: Values | None, times: Floats, confidence: float | None
    ) -> pl.DataFrame:
        check_argument("by", by, str | None)
        check_argument("values", values, Values | None)
        check_argument("confidence", confidence, Fraction | None)
        data, cautioned = self._data, self._data.in_one_cluster
        if self._cautions is not None:
            cautioned = cautioned | self._cautions.is_not_null().to_numpy()
        level = confidence or self._confidence
        return marginal_table(
            data, self._predictor, by, values, times, level, cautioned, self._marginal_notes
        )

    def _marginal_notes(self, subjects: Subjects, time: Floats, answers: dict[str, Floats]) -> pl.Series:
        return self._prediction_notes(subjects, answers)

    def concordance(self, new: Any = None) -> pl.DataFrame:
        """Harrell's C: how often the subject whom the model gives the higher risk had the earlier event.

        It counts the pairs within a stratum whose intervals do not overlap. Equal risks count a half.

        Args:
            new: Other subjects on whom to judge the fit, with the columns that it was fitted to. On the
                fitted rows, the default, concordance is a little too high.

        Returns:
            A row for each analysis: the keys, `concordance`, `std_error`, `pairs`, `conf_low`, `conf_high`
            and `note`.

        Example:
            >>> ic.datasets.load("bcos").ic.cox("treatment").concordance()["pairs"].item()
            2426
        """
        rows = None if new is None else as_frame(new)
        return self._told(
            concordance_table(self._data, self._predictor, rows, self._confidence), "concordance"
        )

    def _told(self, table: pl.DataFrame, name: str) -> pl.DataFrame:
        """A method's table with its keys, after a warning of any notes."""
        table = self._keyed(table, name)
        warn_of_notes(name, table, self._data.studies.keys.columns)
        return table

    def residuals(self) -> pl.DataFrame:
        """The fitted rows, in their order, with Farrington's (2000) residuals.

        Returns:
            The frame with `martingale` (positive: an earlier event than the model expects), `deviance`,
            `cox_snell` (the expected cumulative hazard at the event), and `cox_snell_left` and
            `cox_snell_right`, an interval that holds a unit exponential if the model is right. They are
            null where `freq` is 0 or the study has no complete fit.

        Example:
            >>> fit = ic.datasets.load("bcos").ic.aft("treatment")
            >>> abs(fit.residuals()["martingale"].sum()) < 1e-4
            True
        """
        data = self._data
        rows = np.flatnonzero(self._predictor.ready[data.studies.of_row])
        columns = residual_columns(*self._predictor.hazards(rows))
        refuse_clash("residuals", data.frame.columns, columns)
        table = data.frame.hstack(
            [
                pl.Series(name, _spread(values, data.source[rows], data.frame.height), nan_to_null=True)
                for name, values in columns.items()
            ]
        )
        return table if data.valid is None else table.filter(pl.Series(data.valid))

    def test_terms(self, method: Literal["wald", "score"] = "wald") -> pl.DataFrame:
        """Test each term of the formula, with all its levels or spline columns at once, given the others.

        Args:
            method: `"wald"`, or `"score"`, which fits the model again without each term and so works for a
                term with no finite estimate. With `cluster`, both are robust.

        Returns:
            A row for each term: the keys, `term`, `statistic` (chi-square), `df`, `p_value` and `note`.

        Example:
            >>> ic.datasets.load("bcos").ic.aft("treatment").test_terms().select("term", "df").rows()
            [('treatment', 1)]
        """
        check_argument("method", method, Literal["wald", "score"])
        if self._tests is None or method not in self._tests[1]:
            raise InputError(f"This model has no {method} test of its terms.")
        kept, ways = self._tests
        return self._told(term_table(self._data.design.terms, kept, ways[method]), "test_terms")

    def test_proportional(self, time_transform: Transform | None = LOG) -> pl.DataFrame:
        """Test whether each hazard ratio is the same at all times.

        Each term's product with time is added in turn. The test is of the likelihood ratio, or with `cluster`
        or `weights` a robust score test. For `aft` and `spline` it is made in the Cox model of the same
        terms, so that a baseline of the wrong shape is not taken for an effect that changes.

        Args:
            time_transform: The function of time: `"log"`, or `"linear"`, which gives late times more weight.
                A fit with `time_varying` keeps its own.

        Returns:
            A row for each term, and a last for "all terms": the keys, `term`, `statistic`, `df`, `p_value`,
            `method`, `correction` and `note`. A likelihood ratio runs too large when events are few, so the
            p-value is that of `statistic / correction`. Where the change has no finite estimate, `method`
            is the score test.

        Example:
            >>> round(ic.datasets.load("bcos").ic.cox("treatment").test_proportional()["statistic"][0], 2)
            5.46
        """
        check_argument("time_transform", time_transform, Transform | None)
        return self._told(
            offered(self._over_time, self._title).tests(time_transform or LOG), "test_proportional"
        )

    def ratios_over_time(
        self, times: Numbers, time_transform: Transform | None = LOG, *, confidence: Fraction | None = None
    ) -> pl.DataFrame:
        """Each term's hazard ratio at `times`, when it may change with time as in `test_proportional`.

        Args:
            times: Times on the fit's clock.
            time_transform: As in `test_proportional`.
            confidence: The level of the limits; by default the fit's.

        Returns:
            A row for each term and time: the keys, `term`, `time`, `ratio`, `conf_low`, `conf_high`, `note`.

        Example:
            >>> fit = ic.datasets.load("bcos").ic.cox("treatment")
            >>> fit.ratios_over_time([12, 24])["ratio"].round(1).to_list()
            [1.5, 3.4]
        """
        check_argument("times", times, Numbers)
        check_argument("time_transform", time_transform, Transform | None)
        check_argument("confidence", confidence, Fraction | None)
        points, level = np.atleast_1d(np.asarray(times, np.float64)), confidence or self._confidence
        table = offered(self._over_time, self._title).ratios(points, time_transform or LOG, level)
        return self._told(table, "ratios_over_time")

    def pool(
        self,
        method: Method = "reml",
        *,
        by: str | Sequence[str] | None = None,
        test: Test = "auto",
        confidence: Fraction | None = None,
    ) -> pl.DataFrame:
        """Combine the coefficients of the studies that `over` named, by their inverse variances.

        A term whose reference level differs between studies is not pooled, and its `note` says so.

        Args:
            method: `"reml"` lets the true coefficient vary between studies, with a variance that is estimated
                by restricted maximum likelihood. `"fixed"` takes it to be the same in all.
            by: Some of the `over` keys, such as a region, to pool within each of their values.
            test: Limits and p-values come from the normal distribution with `"z"`, and from Student's with
                `"t"`. By default it is Student's for `"reml"`, where normal limits are too narrow.
            confidence: The level of the limits; by default the fit's.

        Returns:
            A row for each term: `term`, `estimate`, `std_error`, `conf_low`, `conf_high`, `p_value`, `tau2`
            (the variance between studies), `i2` (its share of all the variance, from 0 to 1), `studies` (how
            many have an estimate) and `note`.

        Example:
            >>> ic.simulate(100, studies=5).ic.cox("arm", over="study").pool()["studies"].item()
            5
        """
        check_argument("confidence", confidence, Fraction | None)
        level = confidence or self._confidence
        table = pool_studies(self.coefficients, self._meanings, self._keys, method, by, test, level)
        warn_of_notes("pool", table, term_columns(table))
        return table

    # A fit that was made in batches, and holds no rows, has its own of the next three.
    @cached_property
    def _keys(self) -> pl.DataFrame:
        return self._data.studies.keys

    @cached_property
    def _meanings(self) -> pl.Series:
        return meanings(self._data.design, self._tables["coefficients"])

    @property
    def _in_memory(self) -> Fit:
        return self

    def _lr_tail(self, small: Fit, statistic: Floats, df: Floats) -> Floats:
        """Each study's p-value of the likelihood ratio against `small`."""
        return chi_square_tail(statistic, df)

    def _loglik_within(self, large: Fit) -> Floats:
        """Each study's log-likelihood, as the null hypothesis of `large`."""
        return self._tables["summary"]["loglik"].to_numpy()


def _spread(values: Floats, places: Any, size: int) -> Floats:
    spread = np.full(size, np.nan)
    spread[places] = values
    return spread


def as_frame(new: object) -> pl.DataFrame:
    if new is None:
        return pl.DataFrame()
    if isinstance(new, Mapping):
        try:
            new = pl.DataFrame(dict(new))
        except (TypeError, pl.exceptions.PolarsError) as error:
            raise InputError(f"`new` is no table: {error}") from None
    given = as_polars(new, "new")
    frame = given.collect() if isinstance(given, pl.LazyFrame) else given
    if frame.is_empty():
        raise InputError("`new` needs at least one row.")
    return frame
