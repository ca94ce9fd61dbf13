"""The terms as the priors see them: shifted, so that a covariate's zero cannot change the coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from icpolars.kernels.types import Bools, Floats, Ints
from icpolars.models.bayes.settings import Priors
from icpolars.models.design.formula import Coding

_TOLERANCE = 1e-9
_NEUTRAL_SPREAD = 1.5  # Of a log hazard ratio, for one standard deviation of a term: 3 between two arms.


@dataclass(frozen=True)
class Terms:
    """A study's terms as `(x - low) / scale @ shear - centre[stratum]`, each of about unit size.

    So the sampler's coefficients b stand for `shear @ b / scale`. Their priors are independent: `gamma` marks
    those whose hazard ratio has the gamma prior, and the rest are normal, with this `precision`.
    """

    gamma: Bools
    neutral: Bools
    precision: Floats
    low: Floats
    scale: Floats
    shear: Floats
    centre: Floats

    @classmethod
    def of(cls, x: Floats, weight: Floats, stratum: Ints, absorbs: Bools, priors: Priors) -> Terms:
        """`x` has a row for each row of data. `absorbs` comes from `absorbed_terms`."""
        low = x.min(axis=0)
        binary = np.all(np.minimum(x - low, np.abs(x - low - 1)) <= _TOLERANCE, axis=0)
        binary &= x.max(axis=0) - low > 0.5
        span = np.where(binary, 1.0, x.max(axis=0) - low)
        z, starts = (x - low) / span, np.flatnonzero(np.diff(stratum, prepend=-1))
        centre = np.add.reduceat(weight[:, None] * z, starts) / np.add.reduceat(weight, starts)[:, None]
        z -= centre[stratum]
        shear = np.eye(len(low))
        for term in np.flatnonzero(absorbs.any(axis=1) & ~binary):
            others = np.flatnonzero(absorbs[term])
            products = np.einsum("r,ri,rj->ij", weight, z[:, others], z[:, [*others, term]])
            slopes = np.linalg.lstsq(products[:, :-1], products[:, -1])[0]
            for matrix in (z, centre, shear):
                matrix[:, term] -= (matrix[:, others] * slopes).sum(axis=1)
        neutral = np.where(binary, priors.ratio is None, priors.variance is None)
        scale, precision = span.copy(), np.full(len(low), _NEUTRAL_SPREAD**-2)
        if priors.variance is not None:
            # The second bound keeps the prior's precision at most 1, however small the covariate's unit.
            least = priors.variance**-0.5
            scale[~binary] = np.maximum(np.abs(z).max(axis=0) * span, least)[~binary]
            precision[~binary] = (least / scale[~binary]) ** 2
        # The paper leaves binary terms at 0 and 1. With strata, centred ones feel less of its prior.
        if len(starts) == 1 and (priors.ratio or priors.eta):
            centre[:, binary] = 0.0
        if neutral.any():
            whitening = _whitening(z[:, neutral], _levels_alike(z[:, binary], weight))
            for matrix in (centre, shear):
                matrix[:, neutral] = matrix[:, neutral] @ whitening
        stretch = scale / span
        shear = shear * stretch[:, None] / stretch
        return cls(binary & ~neutral, neutral, precision, low, scale, shear, centre / stretch)

    def apply(self, x: Floats, stratum: Ints) -> Floats:
        return np.einsum("ri,ij->rj", (x - self.low) / self.scale, self.shear) - self.centre[stratum]


def _whitening(z: Floats, weight: Floats) -> Floats:
    """The matrix that leaves the columns uncorrelated, with variance 1. Any coding gives them, rotated."""
    shares = weight / weight.sum()
    return np.linalg.inv(np.linalg.qr(np.sqrt(shares)[:, None] * (z - shares @ z), mode="r"))


def _levels_alike(binary: Floats, weight: Floats) -> Floats:
    """Weights times leverages, under which a rare level counts as much as a common one."""
    return weight * (1 + ((binary @ _whitening(binary, weight)) ** 2).sum(axis=1))


def absorbed_terms(coding: Coding) -> Bools:
    """For each column, those that it takes in when a numeric factor is shifted: `arm:age` takes `arm`."""
    if coding.spec is None:
        return np.zeros((len(coding.labels), len(coding.labels)), np.bool_)
    labels, place = np.unique(coding.labels, return_inverse=True)
    factors = [set(label.replace("`", "").split(":")) for label in labels]
    levelled = {name for own in factors for name in own if name in coding.levels or name.startswith("C(")}
    absorbs = [[other < own and not (own - other) & levelled for other in factors] for own in factors]
    return np.array(absorbs, np.bool_).reshape(len(labels), len(labels))[np.ix_(place, place)]
