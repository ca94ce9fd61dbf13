"""The result of `bayes_cox`."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from icpolars.core.errors import counted
from icpolars.models.bayes.curves import PosteriorCurves
from icpolars.models.bayes.settings import Settings
from icpolars.models.design.model_data import ModelData
from icpolars.models.results.fit import Fit
from icpolars.models.results.printing import Part


class BayesFit(Fit):
    """A `Fit` from posterior draws. Estimates are posterior means, and limits are credible limits."""

    def __init__(
        self,
        data: ModelData,
        tables: Mapping[str, pl.DataFrame],
        curves: PosteriorCurves,
        settings: Settings,
        confidence: float,
    ) -> None:
        remarks = [
            f"Posterior means and credible limits from {counted(settings.chains, 'chain')} of "
            f"{settings.draws:,} draws."
        ]
        if any(posterior.study.basis.knots[0] > 0 for posterior in curves.posteriors.values()):
            remarks.append("Survival is for subjects who were free of the event at the first entry.")
        super().__init__(
            data,
            tables,
            title="Bayesian proportional hazards model",
            effect="hazard ratio",
            confidence=confidence,
            predictor=curves,
            remarks=tuple(remarks),
        )
        self._posteriors, self._settings = curves.posteriors, settings

    @cached_property
    def draws(self) -> pl.DataFrame:
        """The keys, `chain`, `draw`, `term` and `value`, sorted by study, term, chain and draw.

        The coefficients come first. Then come the weights of the baseline's splines, as `spline[1]` or
        `spline[stratum, 1]`, for a subject with the stratum's mean of each term. With one stratum and the
        paper's `prior_ratio` or `prior_eta`, binary terms are at their lower values instead.

        Example:
            >>> fit = ic.datasets.load("bcos").ic.bayes_cox("treatment")
            >>> fit.draws.filter(term="treatment[T.RadChem]")["value"].to_numpy().reshape(4, -1).shape
            (4, 1000)
        """
        return self._draws_of(self._parameters)

    @cached_property
    def _parameters(self) -> pl.DataFrame:
        """`study`, `term`, whether it is a `coefficient`, and its `place` among those or the weights."""
        data, rows = self._data, []
        names = data.design.terms["term"].to_numpy()
        first_term = np.searchsorted(data.design.terms["study"].to_numpy(), np.arange(len(data.studies)))
        for number, posterior in self._posteriors.items():
            study = posterior.study
            labels = data.strata.keys["stratum"].slice(data.first_stratum[number], study.strata)
            splines = [
                f"spline[{'' if label is None else f'{label}, '}{spline + 1}]"
                for label in labels
                for spline in range(len(study.basis))
            ]
            for coefficient, terms in ((True, names[first_term[number] + study.slots]), (False, splines)):
                rows += [(number, term, coefficient, place) for place, term in enumerate(terms)]
        schema = {"study": pl.Int32, "term": pl.String, "coefficient": pl.Boolean, "place": pl.Int64}
        return pl.DataFrame(rows, schema, orient="row")

    def _draws_of(self, parameters: pl.DataFrame) -> pl.DataFrame:
        """The `draws` table for some rows of `_parameters`."""
        chains, draws = self._settings.chains, self._settings.draws
        values = np.empty((parameters.height, chains, draws))
        for row, (number, _, coefficient, place) in enumerate(parameters.iter_rows()):
            posterior = self._posteriors[number]
            if coefficient:
                values[row] = posterior.scaled[place] / posterior.study.terms.scale[place]
            else:
                values[row] = posterior.weights[:, :, *divmod(place, len(posterior.study.basis))]
        owner = parameters["study", "term"][np.repeat(np.arange(len(values)), chains * draws)]
        chain, draw = np.indices((chains, draws), np.int64).reshape(2, -1)
        columns = {"chain": np.tile(chain, len(values)), "draw": np.tile(draw, len(values))}
        return self._keyed(pl.DataFrame({**columns, **owner.to_dict(), "value": values.ravel()}), "draws")

    def _facts(self, summary: dict[str, Any]) -> list[Part]:
        if summary["loglik"] is None:
            return []
        return [
            f"Log-likelihood {summary['loglik']:,.2f}, DIC {summary['dic']:,.2f} with "
            f"{summary['p_dic']:,.1f} effective parameters, LPML {summary['lpml']:,.2f}"
        ]
