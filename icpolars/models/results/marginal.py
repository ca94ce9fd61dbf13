"""The table of `fit.marginal`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Annotated, Any

import numpy as np
import polars as pl

from icpolars.core.arguments import Kind
from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.kernels.types import Bools, Floats
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.tables import LIMITS, join_notes
from icpolars.models.results.averages import Averages
from icpolars.models.results.population import Population
from icpolars.models.results.predict import Predictor, Subjects

_LEVEL = ("survival", "std_error", *LIMITS)
_DIFFERENCE = ("difference", "difference_std_error", "difference_low", "difference_high")
MARGINAL = {
    "level": pl.String,
    **dict.fromkeys(("time", *_LEVEL, *_DIFFERENCE), pl.Float64),
    "note": pl.String,
}
_MOST_ROWS, _MOST_PREDICTIONS = 10_000_000, 1_000_000_000
_NO_REFERENCE = "The first level has no curve here, or no limits, so neither has the difference from it."


def _are_values(given: Any) -> bool:
    if not isinstance(given, list | tuple | range) or not len(given):
        return False
    return any(all(isinstance(value, kind) for value in given) for kind in (str, Real))


Values = Annotated[Sequence[str] | Sequence[float], Kind("a list of labels, or of numbers", _are_values)]
Notes = Callable[[Subjects, Floats, dict[str, Floats]], pl.Series]


def marginal_table(
    data: ModelData,
    predictor: Predictor,
    by: str | None,
    values: Values | None,
    times: Floats,
    confidence: float,
    cautioned: Bools,
    notes_of: Notes,
) -> pl.DataFrame:
    """`study` and the columns of `MARGINAL`.

    A row has the note that `notes_of` gives to one of its subjects: one in a `cautioned` stratum, if any is.
    """
    if not hasattr(predictor, "readings"):
        raise InputError("This model has no marginal curves: a subject's curve needs more than its row.")
    population = Population.of(data, predictor.ready, by, values)
    levels = population.levels
    if levels.height * len(times) > _MOST_ROWS or population.stratum.size * len(times) > _MOST_PREDICTIONS:
        raise InputError(
            f"`marginal` gives {_MOST_ROWS:,} rows at most, from {_MOST_PREDICTIONS:,} predictions. "
            "Ask for fewer `times` or `values`."
        )
    if values is not None and len(population.rows):
        lacking = levels.group_by("place", maintain_order=True).agg(pl.col("note"))["note"]
        for notes in lacking.filter(lacking.list.drop_nulls().list.len() == lacking.list.len()).head(1):
            raise InputError(f"In `values`: {notes[int(population.study[0])]}")
    table = levels[np.repeat(np.arange(levels.height), len(times))]
    study, place = table["study"].to_numpy(), table["place"].to_numpy()
    point, asked = np.resize(np.arange(len(times)), table.height), table["note"].is_null().to_numpy()
    columns = {name: np.full(table.height, np.nan) for name in (*_LEVEL, *_DIFFERENCE)}
    note = table["note"].clone()
    if asked.any():
        compared = (place > 0) & asked[np.arange(table.height) - place * len(times)]
        for name, answer in Averages(predictor, population, confidence).at(times).items():
            given = asked & compared if name in _DIFFERENCE else asked
            columns[name][given] = answer[point[given], place[given], study[given]]
        subjects = _examples(population, cautioned, place[asked], study[asked])
        own = notes_of(subjects, times[point[asked]], {name: columns[name][asked] for name in _LEVEL})
        lost = (place > 0) & np.isnan(columns["difference_low"]) & ~np.isnan(columns["conf_low"])
        note = join_notes(
            note.scatter(np.flatnonzero(asked), own), notes_where(len(lost), {_NO_REFERENCE: lost})
        )
    numbers = pl.DataFrame({"time": times[point], **columns}, nan_to_null=True)
    return pl.DataFrame([*table["study", "level"], *numbers, note])


def _examples(population: Population, cautioned: Bools, place: Any, study: Any) -> Subjects:
    patterns = np.arange(len(population.study))
    keys = np.where(cautioned[population.stratum], patterns, patterns + len(patterns))
    present, starts = np.unique(population.study, return_index=True)
    first = np.minimum.reduceat(keys, starts, axis=1) % len(patterns)
    return population.subjects(place, first[place, np.searchsorted(present, study)])
