"""`tipping_point` beside the fits that it stands for, its memory, and `attendance`. Neither has a peer."""

from __future__ import annotations

from functools import partial

import polars as pl

import icpolars as ic
from benchmarks.harness import Comparison, in_new_process, print_comparisons, timed
from calibration.analyses.informative import Attending

_TRIAL = "ic.simulate(300, jitter=7, dropout=0.3).with_columns(dropout=pl.col('left') < 600)"
_SETUP = f"import polars as pl, icpolars as ic; trial = {_TRIAL}"


def main() -> None:
    trial = ic.simulate(300, jitter=7, dropout=0.3).with_columns(dropout=pl.col("left") < 600)
    seconds = timed(partial(trial.ic.tipping_point, by="arm"))[0]
    one_by_one = 900 * timed(partial(trial.ic.cox, "arm"))[0]
    job = "`tipping_point`: 600 subjects, 8 deltas, 100 imputations"
    print_comparisons([Comparison(job, seconds, "its 900 fits, as calls of `cox`", one_by_one)])

    print("\n| imputations | seconds | peak memory, MB |\n|---|---|---|")
    for count in (200, 2_000):
        seconds, peak = in_new_process(
            _SETUP, f"trial.ic.tipping_point(by='arm', deltas=2, imputations={count})"
        )
        print(f"| {count:,} | {seconds:.3g} | {peak / 1e6:.0f} |", flush=True)

    print("\n| `attendance`: subjects | visits | seconds |\n|---|---|---|")
    for subjects, visits in ((200, 6), (20_000, 6), (1_000, 12)):
        cohort = Attending(n=subjects, visits=visits, habit=0.5).draw(1)
        print(f"| {subjects:,} | {visits} | {timed(cohort.ic.attendance)[0]:.3g} |", flush=True)


if __name__ == "__main__":
    main()
