"""`sample_size` with daily visits, and Schoenfeld's (1983) formula: `python -m calibration.sample_size`."""

from __future__ import annotations

from math import log

import polars as pl
from scipy.special import ndtri

import icpolars as ic

# The hazard ratio, the power, and the subjects in the treated arm for each control.
CASES = [(0.5, 0.8, 1), (0.6, 0.8, 1), (0.7, 0.8, 1), (0.7, 0.9, 1), (0.75, 0.8, 1), (0.7, 0.8, 2)]


def compare(ratio: float, power: float, treated: int) -> dict[str, float]:
    arms, allocation = {"control": 1, "treatment": ratio}, {"control": 1, "treatment": treated}
    found = ic.sample_size(power, arms=arms, allocation=allocation, visits=1, accrual=365, cutoff=900)
    formula = (ndtri(0.975) + ndtri(power)) ** 2 / log(ratio) ** 2 * (1 + treated) ** 2 / treated
    events = found["events"].item()
    figures = {"events": events, "formula": formula, "percent": 100 * (events / formula - 1)}
    return {"ratio": ratio, "power": power, "treated": treated, **figures}


if __name__ == "__main__":
    with pl.Config(float_precision=2):
        print(pl.DataFrame([compare(*case) for case in CASES]))
