"""The frailty likelihood, maximised over a baseline of any shape."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from icpolars.core.arrays import part_of_each
from icpolars.core.threads import run_tasks
from icpolars.kernels.frailty.moments import CENSORED, CLUSTER_COLUMNS, INTERVAL, MEMBER_COLUMNS
from icpolars.kernels.frailty.profile import Layout, Posterior, State, frailty_profiles, log_level_variances
from icpolars.kernels.models import profile as plain
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.frailty.estimate import FIRST_SIGMA
from icpolars.models.frailty.members import Members
from icpolars.models.frailty.population import link_reaching, population


def _posterior(members: int, points: int, clusters: int, parameters: int) -> Posterior:
    table = np.zeros((clusters, CLUSTER_COLUMNS + parameters + 1))
    return np.zeros((members, MEMBER_COLUMNS)), np.zeros(members), np.zeros(members), np.zeros(points), table


def levels(infinite: Bools, jump: Floats) -> Floats:
    """The cumulative hazard after each point. It starts afresh after an infinite jump."""
    chain = pl.Series(np.cumsum(infinite) - infinite)
    return pl.DataFrame({"jump": jump}).select(pl.col("jump").cum_sum().over(chain)).to_series().to_numpy()


def _first_jumps(gamma: bool, infinite: Bools, jump: Floats) -> Floats:
    """The jumps at which the population has these, for the first sigma that is tried."""
    points, first = np.flatnonzero((jump > 0) & ~infinite), np.zeros(len(jump))
    sigma, after = np.full(len(points), FIRST_SIGMA), levels(infinite, jump)[points]
    link = link_reaching(gamma, sigma, after - jump[points] / 2)
    first[points] = jump[points] * np.exp(link) / population(gamma, sigma, link)[1]
    return first


@dataclass(frozen=True)
class ProfileFrailty:
    """A `FrailtyLikelihood` in the coefficients and sigma. It keeps each baseline for the next evaluation."""

    members: Members
    layout: Layout
    state: State
    kept: Posterior

    @classmethod
    def of(
        cls, members: Members, model: plain.Layout, order: Longs, first_chain: Longs, jump: Floats
    ) -> ProfileFrailty:
        """From the layout of the Cox model, which has the rows in this `order`, and its starting jumps."""
        chains, spans, (first, last, starts, _, entry, _), z = model
        data, place, points = members.data, np.argsort(order), chains[first_chain]
        span = part_of_each(starts)[place]
        chain = part_of_each(spans)[span]
        base, ends = chains[chain] - points[data.studies.of_row], chains[chain] + last[span] + 1
        seen = ends < chains[chain + 1]  # A row that reaches an infinite jump is as good as right-censored.
        clusters = members.clusters(np.where(seen, INTERVAL, CENSORED))
        begin, low = members.stretch(base, base + (entry[place] if len(entry) else 0), base + first[span])
        high = np.where(clusters[3] == INTERVAL, (base + last[span] + 1)[members.row], low)
        infinite = np.zeros(len(jump), np.bool_)
        infinite[chains[1:] - 1] = True
        begin, low, high = (node.astype(np.int32) for node in (begin, low, high))
        layout = members.first, points, clusters, begin, low, high, z[place[members.row]], infinite
        count, size = len(data.studies), z.shape[1] + 1
        state = (
            np.zeros((count, size)),
            np.zeros(count),
            _first_jumps(members.sharing.gamma, infinite, jump),
            np.zeros((len(jump), size)),
        )
        return cls(members, layout, state, _posterior(len(low), len(jump), members.first[-1], size))

    def _run(self, theta: Floats, studies: Longs, kept: Posterior) -> tuple[Floats, Floats, Floats]:
        results = np.zeros(len(studies)), np.zeros(theta.shape), np.zeros((*theta.shape, theta.shape[1]))
        arguments = studies, self.members.sharing.gamma, theta, self.layout, self.state, *results, kept
        costs = 100 * np.diff(self.members.data.offsets)[studies]
        run_tasks(frailty_profiles, costs, *arguments, label="Fitting")
        return results

    def evaluate(self, theta: Floats, studies: Longs) -> tuple[Floats, Floats, Floats]:
        return self._run(theta, studies, _posterior(0, 0, 0, 0))

    def posterior(self, theta: Floats, studies: Longs) -> Floats:
        """This also leaves `state` and `kept` at `theta`."""
        self._run(theta, studies, self.kept)
        return self.kept[4][:: self.members.copies]

    def copy(self) -> ProfileFrailty:
        theta, error, jump, drift = (part.copy() for part in self.state)
        return replace(self, state=(theta, error, jump, drift))

    def variances(self, study: Ints, first: Longs, last: Longs, cluster: Longs) -> Floats:
        """Given the parameters, that of the log of the jumps from `first` to `last`.

        Where `cluster` is not -1, that cluster's mean log frailty is added to it. A second row has the
        variance that the log alone would have if the frailties were known.
        """
        base, members = self.layout[1][study], self.members
        cluster = np.where(cluster < 0, -1, members.copies * cluster - members.first[study])
        asked, place = np.unique(
            np.column_stack([study, first - base, last - base, cluster]), axis=0, return_inverse=True
        )
        variance, costs = np.zeros((2, len(asked))), 10 * np.diff(members.data.offsets)[asked[:, 0]]
        arguments = asked, self.layout, self.state, self.kept, variance
        run_tasks(log_level_variances, costs, *arguments, label="Finding limits")
        return variance[:, place.ravel()]
