"""Run every chain of every study over the threads."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from threading import Event, Thread

import numpy as np

from icpolars.core.progress import Progress, showing_progress
from icpolars.core.threads import run_tasks
from icpolars.kernels.bayes.chain import run_chain
from icpolars.kernels.bayes.posterior import Sample, log_likelihood
from icpolars.kernels.numerics.random import fingerprint, open_stream
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.bayes.settings import Settings
from icpolars.models.bayes.study import Study

_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Posterior:
    """A study's draws, and how well they fit it.

    Attributes:
        study: What the parameters mean.
        weights: The spline weights, by chain, draw, stratum and spline.
        working: The coefficients of the shifted terms, by chain, draw and term.
        loglik: The log-likelihood at the posterior mean.
        mean_loglik: The posterior mean of the log-likelihood.
        lpml: The log pseudo-marginal likelihood.
    """

    study: Study
    weights: Floats
    working: Floats
    loglik: float
    mean_loglik: float
    lpml: float

    @cached_property
    def scaled(self) -> Floats:
        """The formula's own coefficients, each times its term's `scale`, by term, chain and draw."""
        return np.einsum("ij,cdj->icd", self.study.terms.shear, self.working, order="C")

    @property
    def sound(self) -> bool:
        """Whether every number stayed within the range of floats."""
        return math.isfinite(self.loglik + self.mean_loglik + self.lpml) and bool(
            np.isfinite(self.scaled).all()
        )


def sample_posteriors(studies: list[tuple[Study, Sample]], settings: Settings) -> list[Posterior]:
    chains, draws = settings.chains, settings.draws
    sizes = [study.strata * len(study.basis) + len(study.slots) for study, _ in studies]
    positions = [np.empty((chains, draws, size)) for size in sizes]
    surprises = [np.empty((chains, len(sample.weight))) for _, sample in studies]
    keys = [_fingerprint(sample, settings.seed) for _, sample in studies]
    logliks, done = np.empty((len(studies), chains, draws)), np.zeros((len(studies) * chains, 1), np.int64)

    def run(start: int, stop: int, cancel: Bools) -> None:
        for task in range(start, stop):
            place, chain = divmod(task, chains)
            study, sample = studies[place]
            results = positions[place][chain], logliks[place, chain], surprises[place][chain]
            stream = open_stream(keys[place], chain)
            run_chain(
                stream, sample, study.prior, settings.warmup, settings.thin, *results, done[task], cancel
            )

    costs = np.repeat(
        [len(sample.weight) + size for (_, sample), size in zip(studies, sizes, strict=True)], chains
    )
    with _watching(done[:, 0], costs.astype(np.float64), settings.iterations):
        run_tasks(run, costs * float(settings.iterations), label="")
    return [
        _posterior(*study, *results)
        for study, *results in zip(studies, positions, logliks, surprises, strict=True)
    ]


def _fingerprint(sample: Sample, seed: int) -> np.uint64:
    """It is the same in any unit of time and for any shift of a covariate."""
    first, width = sample.within.first.astype(np.int32), np.diff(sample.within.offsets).astype(np.int32)
    return np.uint64(fingerprint(seed, first, width, sample.weight))


@contextmanager
def _watching(done: Longs, costs: Floats, iterations: int) -> Iterator[None]:
    """One bar that follows the iterations: a bar of finished chains would move only a few times."""
    finished = Event()
    with Progress(costs.sum() * iterations, "Sampling") as progress, showing_progress(False):

        def watch() -> None:
            while not finished.wait(_POLL_SECONDS):
                progress.reach((done * costs).sum())

        watcher = Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            finished.set()
            watcher.join()


def _posterior(
    study: Study, sample: Sample, positions: Floats, logliks: Floats, surprises: Floats
) -> Posterior:
    splines = study.strata * len(study.basis)
    weights, working = positions[..., :splines], positions[..., splines:]
    np.exp(weights, out=weights)
    mean = np.append(np.log(weights.mean(axis=(0, 1))), working.mean(axis=(0, 1)))
    loglik = log_likelihood(sample, mean, np.empty(len(mean)), np.empty(len(sample.weight)))
    lpml = (sample.weight * (math.log(logliks.size) - np.logaddexp.reduce(surprises))).sum()
    # The sampler's densities are for the basis's unit of time.
    to_own_unit = -sample.weight[sample.exact].sum() * math.log(study.basis.unit)
    criteria = (float(value + to_own_unit) for value in (loglik, logliks.mean(), lpml))
    return Posterior(study, weights.reshape(*logliks.shape, study.strata, -1), working, *criteria)
