"""The arguments that shape the model and its sampler."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, get_args

import numpy as np
import polars as pl

from icpolars.core.arguments import Kind, Numbers, whole_from
from icpolars.core.errors import InputError
from icpolars.core.unstated import UnstatedNumber, UnstatedNumbers, is_stated
from icpolars.kernels.types import Floats

# The priors of Pan, Cai and Wang (2020).
PRIOR_VARIANCE = UnstatedNumber(100.0)
PRIOR_RATIO = UnstatedNumbers((1.0, 1.0))
PRIOR_ETA = UnstatedNumbers((1.0, 1.0))
_MOST_KNOTS = 200
_MOST_ITERATIONS = 10**9


def _all_within(value: Any, least: float, most: float) -> bool:
    """Whether a value is one or more finite numbers, all in a range."""
    accepts = get_args(Numbers)[1].accepts
    return accepts(value) and bool(least <= np.min(np.asarray(value)) <= np.max(np.asarray(value)) <= most)


Degree = Annotated[int, whole_from(1, 10)]
Draws = Annotated[int, whole_from(50)]
KnotCount = Annotated[int, whole_from(2, _MOST_KNOTS)]
KnotPlaces = Annotated[
    Sequence[float] | np.ndarray | pl.Series,
    Kind(
        f"a list of up to {_MOST_KNOTS} times, none below 0",
        lambda value: _all_within(value, 0, np.inf) and np.ndim(value) == 1 and len(value) <= _MOST_KNOTS,
    ),
]
ShapeRate = Annotated[
    Sequence[float],
    Kind(
        "a shape and a rate, each from 1e-6 to 1e9",
        lambda value: _all_within(value, 1e-6, 1e9) and np.shape(value) == (2,),
    ),
]
Spacing = Literal["equal", "quantile"]


@dataclass(frozen=True)
class Priors:
    """The settings of the paper's three priors. One that is None gives way to the neutral prior."""

    variance: float | None
    ratio: tuple[float, ...] | None
    eta: tuple[float, ...] | None

    @classmethod
    def of(
        cls, prior: str, variance: float | None, ratio: Sequence[float] | None, eta: Sequence[float] | None
    ) -> Priors:
        def chosen(given: Any, papers: Any) -> Any:
            if not is_stated(given):
                return papers if prior == "paper" else None
            return tuple(map(float, given)) if np.ndim(given) else float(given)

        return cls(chosen(variance, PRIOR_VARIANCE), chosen(ratio, PRIOR_RATIO), chosen(eta, PRIOR_ETA))


@dataclass(frozen=True)
class Settings:
    """`bayes_cox`'s arguments of these names. `knots` is a number, or an array of places."""

    degree: int
    knots: int | Floats
    spacing: Spacing
    priors: Priors
    chains: int
    draws: int
    warmup: int
    thin: int
    seed: int

    def __post_init__(self) -> None:
        if self.spacing != "equal" and not isinstance(self.knots, int):
            raise InputError(
                "`spacing` places a number of knots, and `knots` gives their places. Leave one out."
            )
        if self.iterations > _MOST_ITERATIONS:
            raise InputError(
                f"`warmup + thin * draws` is {self.iterations:,}, "
                f"and a chain takes {_MOST_ITERATIONS:,} at most."
            )

    @property
    def iterations(self) -> int:
        """Those of one chain."""
        return self.warmup + self.thin * self.draws

    @property
    def halves_first_piece(self) -> bool:
        """A hazard changes fastest at the start, where no visit shows it and one piece would be too sure."""
        return self.priors.eta is None and isinstance(self.knots, int)

    @property
    def most_splines(self) -> int:
        inner = self.knots - 2 if isinstance(self.knots, int) else len(self.knots)
        return self.degree + inner + self.halves_first_piece
