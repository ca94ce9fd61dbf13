"""A call beyond each limit of the manual's table. As a script, it prints what each raises, under caps."""

import gzip
import io
import json
import sys
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import polars as pl

import icpolars as ic

MOST_BYTES, MOST_SECONDS = 5 * 10**9, 900  # Of memory, and of processor time with any compiling.


def rows(count, **levels):
    """Distinct intervals, with columns of text that have so many `levels`, each crossed with the first."""
    row = pl.int_range(count)
    first = next(iter(levels.values()), 1)
    labels = {
        name: ((row // first if place else row) % size).cast(pl.String)
        for place, (name, size) in enumerate(levels.items())
    }
    ends = {"left": row + 2.0, "right": row + 2.5, "start_left": 0.0, "start_right": 1.0}
    return pl.select(**ends, **labels, x=row.sin(), arm=row % 2, exit=row + 3.0, dead=row % 3 == 0)


def read(content):
    Path("table").write_bytes(content)
    return ic.read("table")


def far_cell():
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "left", " "
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def claiming_a_large_part():
    with zipfile.ZipFile(saved := io.BytesIO(), "w") as archive:
        archive.writestr("xl/sharedStrings.xml", "")
        archive.filelist[0].file_size = 2 * 10**9
    return saved.getvalue()


def claiming_many_rows():
    """The footer's count of rows, in Thrift's spelling, goes from 2**20 to 2**27 - 1."""
    pl.select(pl.repeat(True, 2**20).alias(str(place)) for place in range(16)).write_parquet(
        saved := io.BytesIO(), row_group_size=2**20
    )
    return saved.getvalue().replace(b"\x16\x80\x80\x80\x01", b"\x16\xfe\xff\xff\x7f")


FEW, MANY = rows(40), np.arange(1.0, 10**6)
SHORT = {"chains": 1, "warmup": 0}
CALLS = {
    "What a compressed file unpacks to": [lambda: read(gzip.compress(bytes(2**24)) * 512)],
    "What a workbook unpacks to": [lambda: read(claiming_a_large_part())],
    "Cells that a sheet spans": [lambda: read(far_cell())],
    "Cells of a Parquet file": [lambda: read(claiming_many_rows())],
    "Values in one argument, such as `times`": [
        lambda: FEW.ic.survival(times=np.zeros(10**8)),
        lambda: FEW.ic.quantiles(probs=range(10**30)),
    ],
    "The sum of `freq`": [lambda: FEW.ic.npmle(freq=pl.lit(2**60))],
    "Curves times `times` or `probs`": [
        lambda: rows(2_000, g=1_000).ic.survival(times=MANY, by="g"),
        lambda: rows(2_000, g=1_000).ic.hazard(times=MANY, by="g"),
    ],
    "Resamples of a curve": [lambda: FEW.ic.survival(resamples=10**9)],
    'Times by distinct rows, with `se="likelihood"`': [
        lambda: rows(2_000).ic.survival(times=MANY, se="likelihood")
    ],
    "Rows times columns that `shares` gives": [
        lambda: pl.concat([rows(8_000), rows(8_000).with_columns(left=0.0, right=1e4)]).ic.shares()
    ],
    "Knots of logspline": [lambda: FEW.ic.smooth(knots=10**9), lambda: FEW.ic.smooth(knots=MANY)],
    "Squared numbers of knots, over all curves": [
        lambda: rows(20_000, g=20_000).ic.smooth(times=1, by="g", knots=48)
    ],
    "Times by exact times and grid cells, in a kernel estimate": [
        lambda: rows(20_000).ic.smooth(times=MANY / 100, method="kernel", bandwidth=500)
    ],
    "Times by resamples, over all curves": [
        lambda: FEW.ic.smooth(times=MANY, se="bootstrap", resamples=10**6)
    ],
    "Rows that `expected_events` gives": [lambda: rows(5_000, g=5_000).ic.expected_events(by="g")],
    "Groups in a test": [lambda: rows(50_000, g=50_000).ic.logrank(by="g")],
    "Squared numbers of groups, over all studies": [
        lambda: rows(60_000, g=1_000, h=60).ic.logrank(by="g", over="h")
    ],
    "Groups in `pairwise`": [lambda: rows(900, g=900).ic.pairwise(by="g")],
    "Distinct rows in all pairs": [lambda: rows(510_000, g=100).ic.pairwise(by="g")],
    "Steps of a resampled test": [lambda: FEW.ic.logrank(by="arm", method="monte_carlo", resamples=10**15)],
    "Groups times points of the curve, under imputation": [
        lambda: rows(70_000, g=1_000).ic.logrank(by="g", method="imputation")
    ],
    "Groups times clusters, in the robust logrank test": [
        lambda: rows(70_000, g=1_000).ic.logrank(by="g", right="left", cluster="x", method="hypergeometric")
    ],
    "Subjects that `rmst_test` permutes": [
        lambda: FEW.ic.rmst_test(by="arm", tau=9, freq=pl.lit(10**9), method="permutation")
    ],
    "Strata times points of the curve, under `shrink`": [
        lambda: rows(10_000, g=5_000).ic.logrank(by="arm", strata="g", shrink=True)
    ],
    "Sampled events in a stratum": [lambda: FEW.ic.logrank(by="arm", scores="ranks", freq=pl.lit(10**9))],
    "Steps of its sampler, about rows times `sweeps`": [
        lambda: FEW.ic.cox("x", right=pl.col("left") + 20, likelihood="ranks", sweeps=10**15)
    ],
    "Numbers that it keeps": [
        lambda: rows(120_000, g=1_000).ic.logrank(by="g", scores="ranks", method="score")
    ],
    "Terms of a formula": [
        lambda: rows(1_800, g=900, h=2).with_columns(h="g").ic.cox("g:h"),
        lambda: rows(900).ic.cox("C(x):C(left)"),
        lambda: rows(100_000).ic.cox("C(np.abs(x))"),
        lambda: FEW.ic.cox("bs(x, df=10**7)"),
        lambda: FEW.ic.cox("poly(x, 10**9)"),
        lambda: FEW.ic.cox("bs(x, df=500):bs(left, df=500)"),
    ],
    "Products that a formula expands to": [
        lambda: FEW.ic.cox("(x + arm + left + exit) ** 30"),
        lambda: FEW.ic.cox("*".join(f"I(x + {shift})" for shift in range(40))),
    ],
    "Rows times terms": [
        lambda: rows(600_000, g=900).ic.aft("C(g)"),
        lambda: rows(600_000, g=900).ic.aft("g"),
    ],
    "Parameters of a parametric model": [
        lambda: rows(9_000, g=3_000).ic.aft(strata="g"),
        lambda: rows(9_000).ic.piecewise(pieces=10**9),
        lambda: FEW.ic.piecewise(breaks=MANY),
        lambda: rows(2_000, cause=2).ic.fine_gray(knots=10**9),
    ],
    "Squared numbers of parameters, over all studies": [
        lambda: rows(120_000, g=120, h=1_000).ic.aft(strata="h", over="g"),
    ],
    "Rows times a stratum's parameters, with a frailty in `piecewise` or `spline`": [
        lambda: rows(60_000, g=9).ic.piecewise(breaks=range(1, 1_900), cluster="g", frailty="gamma"),
    ],
    "Resamples times terms, over all studies": [lambda: FEW.ic.cox("x", se="bootstrap", resamples=10**10)],
    "Rows that `predict` gives": [lambda: FEW.ic.aft("x").predict(rows(1_000), times=MANY)],
    "Rows that `ratios_over_time` gives": [
        lambda: rows(1_200, g=60).ic.cox("x", over="g").ratios_over_time(MANY, "linear")
    ],
    "Terms in `plot.proportional`, over all studies": [
        lambda: rows(1_200, g=60).ic.cox("x", over="g").plot.proportional()
    ],
    "The sum of `freq`, with `weights` and no `cluster`": [
        lambda: FEW.ic.aft(weights="exit", freq=pl.lit(10**9))
    ],
    "Values of `by` in `marginal`": [lambda: rows(900).ic.aft("x").marginal("x", times=1)],
    "Rows times terms times those values": [lambda: rows(50_000, g=50).ic.aft(["g"]).marginal("g", times=1)],
    "Rows that `marginal` gives": [lambda: FEW.ic.aft("x").marginal("x", times=MANY)],
    "Predictions that it averages": [lambda: rows(2_000).ic.aft("x").marginal(times=MANY)],
    "Subjects of a study in `concordance`": [lambda: FEW.ic.aft("x", freq=pl.lit(10**9)).concordance()],
    "Levels of a variable in `subgroups`": [
        lambda: rows(9_000, g=9_000).ic.subgroups(by="arm", variables="g")
    ],
    "Inner knots": [lambda: FEW.ic.spline(knots=10**7)],
    "Squared numbers of knots, over all strata": [lambda: rows(50_000).ic.spline(knots=20, over="left")],
    "Knots": [lambda: FEW.ic.bayes_cox(knots=10**7)],
    "Iterations of a chain": [lambda: FEW.ic.bayes_cox(thin=10**9)],
    "Numbers held, in the draws or the basis": [lambda: FEW.ic.bayes_cox("x", chains=10**7)],
    "Predictions times draws": [
        lambda: FEW.ic.bayes_cox("x", draws=500, **SHORT).predict(rows(9)["x",], times=MANY)
    ],
    "Points of the grid": [lambda: FEW.ic.doubly_npmle(step=1e-9)],
    "Subjects in the stochastic EM": [lambda: FEW.ic.doubly_cox("x", freq=pl.lit(10**8))],
    "Subjects times `imputations`": [lambda: FEW.ic.doubly_cox("x", imputations=10**10)],
    "Resamples of a study": [lambda: FEW.ic.doubly_cox("x", se="bootstrap", resamples=10**9)],
    "Resamples times studies": [
        lambda: rows(600, g=60).ic.doubly_cox(
            "x", over="g", method="midpoint", se="bootstrap", resamples=10**5
        )
    ],
    "Pieces of a baseline": [lambda: FEW.ic.illness_death(baseline="piecewise", pieces=10**6)],
    "Distinct rows in a nonparametric stratum": [
        lambda: rows(30_000).ic.illness_death(baseline="nonparametric")
    ],
    "Resamples times steps of the curves": [
        lambda: FEW.ic.illness_death(baseline="nonparametric", resamples=10**9)
    ],
    "Causes in a study": [lambda: rows(900, cause=900).ic.incidence()],
    "Rows that `incidence` gives": [lambda: rows(400, g=100, cause=2).ic.incidence(by="g", times=MANY)],
    "Steps of the baselines in `fine_gray`": [
        lambda: rows(2_000, cause=2).ic.fine_gray(baseline="nonparametric"),
    ],
    "Distinct rectangles in a group": [lambda: rows(9_000).ic.bivariate_npmle(left_2="left", right_2="exit")],
    "Visits in one call": [
        lambda: ic.simulate(10**9),
        lambda: ic.simulate(studies=10**9),
        lambda: ic.simulate(visits=1e-6, follow_up=900),
    ],
    "Subjects that `sample_size` tries": [lambda: ic.sample_size(arms={"a": 1.0, "b": 0.99999})],
    "Values of `deltas`": [lambda: FEW.ic.tipping_point(by="arm", dropout="dead", deltas=MANY)],
    "Imputations of the dropouts": [
        lambda: FEW.ic.tipping_point(by="arm", dropout="dead", imputations=10**9)
    ],
    "Dropouts to impute, over all studies": [
        lambda: FEW.ic.tipping_point(by="arm", dropout="dead", right=pl.lit(np.inf), freq=pl.lit(10**9))
    ],
    "Planned visits of a curve": [
        lambda: rows(900).ic.attendance(subject="x", time="left", attended=pl.lit(True), event="dead")
    ],
    "Arms": [lambda: rows(900, g=900).ic.report(by="g")],
    "Times at which survival is given": [lambda: FEW.ic.report(by="arm", times=MANY)],
    "Curves in a chart": [lambda: rows(900, g=900).ic.plot.survival(by="g")],
    "Times in the table of subjects at risk": [lambda: FEW.ic.plot.survival(at_risk=list(range(1_000)))],
    "Panels, one for each term or trace": [
        lambda: rows(500, g=50).ic.bayes_cox("x", over="g", draws=50, **SHORT).plot.trace()
    ],
}


def outcome(call):
    try:
        call()
    except ic.InputError as error:
        return str(error)
    except Exception as error:
        return f"It raised {type(error).__name__}."
    return "It ran."


if __name__ == "__main__":
    import resource

    resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    resource.setrlimit(resource.RLIMIT_CPU, (MOST_SECONDS, MOST_SECONDS))
    warnings.simplefilter("ignore")
    for size in sys.argv[1:] or CALLS:
        start, messages = time.process_time(), [outcome(call) for call in CALLS[size]]
        print(json.dumps([size, messages, round(time.process_time() - start, 1)]), flush=True)
