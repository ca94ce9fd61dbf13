"""The likelihood-ratio test of two nested fits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from icpolars.core.arrays import frozen
from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where, warn_of_notes
from icpolars.kernels.types import Longs
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.standardise import standardise
from icpolars.models.fitting.tables import with_nulls
from icpolars.models.results.fit import Fit

_PARTIAL = ("efron", "breslow")  # The families of Cox's partial likelihood.
_FREE_BASELINE = ("cox", "odds", "cox ranks", "odds ranks", *_PARTIAL)


def compare(small: Fit, large: Fit) -> pl.DataFrame:
    """The likelihood-ratio test of a model against a larger one that contains it.

    Both must be fitted to the same rows. The larger may have more terms; in `aft` a wider distribution or
    more strata; in `piecewise` more breaks or strata; and in `spline` more knots or strata. Fits that are not
    nested are refused.

    Args:
        small: The fit under the null hypothesis.
        large: The fit that contains it.

    Returns:
        A row for each analysis: the keys, `loglik_small`, `loglik_large`, `statistic`, `df`, `p_value`
        and `note`.

    Example:
        >>> bcos = ic.datasets.load("bcos")
        >>> test = ic.compare(bcos.ic.cox("1"), bcos.ic.cox("treatment"))
        >>> test.select(pl.col("statistic").round(3), "df").row(0)
        (7.859, 1)
    """
    for name, fit in (("small", small), ("large", large)):
        if not isinstance(fit, Fit):
            raise InputError(f"`{name}` must be a fitted model, not a {type(fit).__name__}.")
    small, large = small._in_memory, large._in_memory
    for name, fit in (("small", small), ("large", large)):
        if not fit._family:
            raise InputError(f"`{name}` is no maximum likelihood fit, so there is no likelihood-ratio test.")
        if fit._data.sampling is not None:
            raise InputError("A likelihood-ratio test cannot allow for `weights`. Use `fit.test_terms()`.")
        if fit._robust:
            raise InputError("A likelihood-ratio test cannot allow for `cluster`. Use `fit.test_terms()`.")
    _check_nested(small, large)
    below, above = small._tables["summary"], large._tables["summary"]
    low, high = small._loglik_within(large), above["loglik"].to_numpy()
    df = (above["parameters"] - below["parameters"]).to_numpy()
    statistic = np.maximum(2 * (high - low), 0.0)
    reasons = {
        "One of the fits has no answer: see `note` in its summary.": np.isnan(statistic),
        "The larger model has no more parameters than the smaller.": ~(df > 0),
        "The larger model's fit is a local maximum, below the smaller's.": high
        < low - 1e-8 * (1 + np.abs(low)),
    }
    notes = notes_where(len(df), reasons)
    statistic[notes.is_not_null().to_numpy()] = np.nan
    columns = {
        "study": below["study"],
        "loglik_small": low,
        "loglik_large": high,
        "statistic": statistic,
        "df": above["parameters"] - below["parameters"],
        "p_value": large._lr_tail(small, statistic, df),
        "note": notes,
    }
    table = large._keyed(with_nulls(columns), "compare")
    warn_of_notes("compare", table, large._data.studies.keys.columns)
    return table


def _check_nested(small: Fit, large: Fit) -> None:
    inner, outer = small._data, large._data
    if small._family != large._family and {small._family[0], large._family[0]} & set(_PARTIAL):
        raise InputError(
            "A partial likelihood can be compared only with another that has the same `ties`, never with a "
            "full likelihood. Give both fits the same `likelihood` and `ties`."
        )
    if large._family[0] not in small._family:
        raise InputError(
            f"The {small._family[0]} model is not a special case of the {large._family[0]} model. "
            "Give the smaller first, or compare `aic` between parametric models."
        )
    place = _same_rows(inner, outer)
    holder = np.zeros(len(outer.strata), np.int64)
    holder[outer.strata.of_row] = inner.strata.of_row[place]
    refines = np.array_equal(holder[outer.strata.of_row], inner.strata.of_row[place])
    if not refines or (large._family[0] in _FREE_BASELINE and len(outer.strata) > len(inner.strata)):
        raise InputError("The fits have different `strata`, so no likelihood-ratio test compares them.")
    coarse, fine = (getattr(fit._predictor, "edges", None) for fit in (small, large))
    if coarse is not None and fine is not None:
        shared = (coarse[holder][:, :, None] == fine[:, None, :]).any(axis=2)
        if not shared.all():
            what = "breaks" if large._family[0] == "piecewise" else "knots"
            raise InputError(f"The larger fit lacks some of the smaller's `{what}`, so they are not nested.")
    both = replace(outer, x=frozen(np.column_stack([outer.x, inner.x[place]])))
    has_baselines = large._family[0] in _FREE_BASELINE or fine is not None
    beyond = standardise(both, within_strata=has_baselines).kept[:, outer.x.shape[1] :]
    for study, slot in np.argwhere(beyond)[:1]:
        term = inner.design.terms.filter(study=study, slot=slot)["term"][0]
        raise InputError(
            f"The fits are not nested: the second does not contain {term!r}. Give the smaller first."
        )


def _same_rows(inner: ModelData, outer: ModelData) -> Longs:
    """For each row of `outer`, its place in `inner`."""
    place = np.zeros(len(outer.source), np.int64)
    same = len(inner.source) == len(place) and inner.studies.keys.equals(outer.studies.keys)
    if same:
        place[np.argsort(outer.source)] = np.argsort(inner.source)
        contents = [
            (
                data.studies.of_row,
                data.weight,
                times.left,
                times.right,
                times.closure,
                times.entry,
                times.horizon,
            )
            for data, times in ((inner, inner.intervals), (outer, outer.intervals))
        ]
        same = all(
            np.array_equal(one[place] if isinstance(one, np.ndarray) else one, other)
            for one, other in zip(*contents, strict=True)
        )
    if not same:
        raise InputError(
            "The fits must be of the same rows, in the same order, with the same times, `freq` and `over`. "
            "If one dropped rows with a missing covariate, drop them before fitting both."
        )
    return place
