"""`doubly_cox` beside the same steps in NumPy with a library's Cox fit, and how it scales."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from benchmarks.harness import Comparison, has_python_peer, in_new_process, print_comparisons, timed
from calibration.analyses.doubly import SCENARIOS, generate

_IMPUTATIONS, _GRID = 100, 64
_TIMED_ITERATIONS = 2
CoxFit = Callable[[np.ndarray, np.ndarray, np.ndarray], float]


def workload(subjects: int) -> pl.DataFrame:
    """The first scenario of Dejardin and Lesaffre (2013)."""
    return generate(replace(SCENARIOS[0], subjects=subjects), 1)


def _lifelines(duration: np.ndarray, event: np.ndarray, x: np.ndarray) -> float:
    import pandas as pd
    from lifelines import CoxPHFitter

    frame = pd.DataFrame({"duration": duration, "event": event, "x": x})
    return CoxPHFitter().fit(frame, "duration", "event").params_.iloc[0]


def _surpyval(duration: np.ndarray, event: np.ndarray, x: np.ndarray) -> float:
    from surpyval import CoxPH

    return CoxPH.fit(x=duration, Z=x[:, None], c=1 - event).params[0]


def _breslow(duration: np.ndarray, event: np.ndarray, risk: np.ndarray, times: np.ndarray) -> np.ndarray:
    order = np.argsort(duration)
    jumps = event[order] / np.cumsum(risk[order][::-1])[::-1]
    return np.interp(times, duration[order], np.cumsum(jumps), left=0)


def in_numpy(data: pl.DataFrame, fit: CoxFit, iterations: int) -> float:
    """The stochastic EM as a user would write it. The start is drawn from (A.2) on a grid."""
    curve, random = data.ic.npmle(left="start_left", right="start_right"), np.random.default_rng(0)
    corners = np.minimum(curve["lower", "upper"].to_numpy(), 1e9).ravel()
    levels = np.column_stack([curve["survival"] + curve["mass"], curve["survival"]]).ravel()
    started = data.filter(pl.col("start_right") < np.inf)
    opens, closes, left, right, x = started["start_left", "start_right", "left", "right", "arm"].to_numpy().T
    closes, event = np.minimum(closes, right), right < np.inf
    edges = np.linspace(opens, closes, _GRID + 1).T
    grid, prior = (edges[:, 1:] + edges[:, :-1]) / 2, 1e-12 - np.diff(np.interp(edges, corners, levels))
    times, rows = np.linspace(0, np.where(event, right, left).max(), 200), np.arange(len(x))
    duration = np.maximum(np.where(event, (left + right) / 2, left) - (opens + closes) / 2, 1e-9)
    beta = fit(duration, event, x)
    hazard = _breslow(duration, event, np.exp(beta * x), times)
    for _ in range(iterations):
        risk, hazard = np.exp(beta * x)[:, None], hazard + 1e-6 * times
        low, high = (np.exp(-risk * np.interp(end[:, None] - grid, times, hazard)) for end in (left, right))
        high *= event[:, None]
        chances = np.cumsum(prior * (low - high), axis=1)
        betas, hazards = [], []
        for _ in range(_IMPUTATIONS):
            cell = (chances < random.random((len(x), 1)) * chances[:, -1:]).sum(axis=1)
            level = high[rows, cell] + random.random(len(x)) * (low - high)[rows, cell]
            drawn = np.interp(-np.log(level) / risk[:, 0], hazard, times)
            duration = np.maximum(np.where(event, drawn, left - grid[rows, cell]), 1e-9)
            betas.append(fit(duration, event, x))
            hazards.append(_breslow(duration, event, np.exp(betas[-1] * x), times))
        beta, hazard = np.mean(betas), np.mean(hazards, axis=0)
    return float(beta)


def _beside_numpy() -> list[Comparison]:
    """The baseline is timed over a few iterations, and charged for as many as ours took."""
    data, rows = workload(200), []
    seconds, ours = timed(lambda: data.ic.doubly_cox("arm"))
    iterations = ours.summary["iterations"][0]
    for peer, fit in (("lifelines", _lifelines), ("surpyval", _surpyval)):
        if has_python_peer(peer):
            in_numpy(data, fit, 0)
            began = time.perf_counter()
            in_numpy(data, fit, _TIMED_ITERATIONS)
            theirs = (time.perf_counter() - began) * iterations / _TIMED_ITERATIONS
            job = f"doubly_cox, 200 subjects, {iterations} iterations"
            rows.append(Comparison(job, seconds, f"NumPy with {peer}", theirs, 50))
    return rows


def main() -> None:
    print_comparisons(_beside_numpy())
    print("\n| subjects | doubly_cox, s | times the last (at most 15) |\n|---|---|---|")
    before = None
    for subjects in (100, 1_000, 10_000):
        data = workload(subjects)
        seconds, _ = timed(lambda data=data: data.ic.doubly_cox("arm"))
        print(f"| {subjects:,} | {seconds:.3g} | {f'{seconds / before:.1f}' if before else ''} |", flush=True)
        before = seconds
    setup = (
        "from benchmarks.doubly import workload; workload(100).ic.doubly_cox('arm'); data = workload(100_000)"
    )
    seconds, peak = in_new_process(setup, "assert data.ic.doubly_cox('arm').summary['converged'][0]")
    print(f"| 100,000 | {seconds:.3g} | {seconds / before:.1f} |")
    print(f"\nPeak memory at 100,000 subjects: {peak / 2**30:.2f} GB (at most 2).")


if __name__ == "__main__":
    main()
