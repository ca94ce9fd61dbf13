"""The further rank tests, shrinkage over strata, and the fits by the marginal likelihood of ranks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import log
from typing import Any

import numpy as np
import polars as pl

from calibration.analyses.ranks import DESIGNS
from calibration.designs import ALL, some
from calibration.grid import coverage, judged, size, with_notes
from calibration.trials import Design
from icpolars import on

_NAMES = (
    "200 subjects", "40 subjects", "20 subjects", "rare events", "unequal arms", "exact deaths",
    "one inspection", "unequal visits", "visits at random", "four strata", "fast events, unequal visits",
)  # fmt: skip
_DESIGNS = {name: DESIGNS[name] for name in _NAMES}
_LINKED = [
    *(("sun_zhao_zhao", *powers) for powers in ((0, 0), (1, 1))),
    *(("oller_gomez", *powers) for powers in ((2, 0), (0, 1), (1, 1))),
]


@dataclass(frozen=True)
class SmallStrata:
    """Many balanced strata with a normal effect on the log hazard, and ten visits at uneven gaps."""

    spread: float
    strata: int = 30
    each: int = 4
    log_ratio: float = 0.0

    def draw(self, trials: int, seed: int = 0) -> pl.DataFrame:
        rng, rows = np.random.default_rng(seed), trials * self.strata * self.each
        block, place = np.divmod(np.arange(rows), self.each)
        effect = self.spread * rng.normal(size=trials * self.strata)[block] + self.log_ratio * (place % 2)
        time = (rng.exponential(size=rows) / np.exp(effect))[:, None]
        visits = rng.integers(1, 4, (rows, 10)).cumsum(axis=1) / 8
        columns = {
            "study": block // self.strata,
            "stratum": block % self.strata,
            "arm": place % 2,
            "left": np.where(visits < time, visits, 0.0).max(axis=1),
            "right": np.where(visits < time, np.inf, visits).min(axis=1),
        }
        return pl.DataFrame(columns)

    def rejections(self, trials: int, seed: int = 0) -> list[float]:
        """How often Finkelstein's scores reject with one pooled curve, separate curves and shrunk ones."""
        frame = self.draw(trials, seed)
        roles: dict[str, Any] = {"by": "arm", "strata": "stratum", "over": "study"}
        pooled = on(on(frame).scores(scores="finkelstein", over="study")).permutation_test(
            value="score", **roles
        )
        others = (on(frame).logrank(scores="finkelstein", shrink=shrink, **roles) for shrink in (False, True))
        return [float(np.mean(tests["p_value"].to_numpy() <= 0.05)) for tests in (pooled, *others)]


_SMALL_STRATA = {
    "30 strata of 4, alike": SmallStrata(0.0),
    "30 strata of 4, far apart": SmallStrata(1.5),
    "50 pairs": SmallStrata(0.75, strata=50, each=2),
    "6 strata of 9": SmallStrata(0.75, strata=6, each=9),
}


def _sizes(cases: dict[str, dict[str, Any]], design: Design, trials: int) -> Iterator[pl.DataFrame]:
    frame = design.null.draw(trials)
    for name, options in cases.items():
        yield size(frame.ic.logrank(by="arm", **design.roles, **options), name)


def _linked(method: str) -> dict[str, dict[str, Any]]:
    return {
        f"{scores}({rho}, {gamma})": {"scores": scores, "rho": rho, "gamma": gamma, "method": method}
        for scores, rho, gamma in _LINKED
        if method != "score" or gamma <= rho
    }


judged("logrank, further scores", _DESIGNS, trials=2_000, quick=["200 subjects"])(
    partial(_sizes, _linked("asymptotic"))
)
judged("logrank, further scores, score", _DESIGNS, trials=2_000, default=False)(
    partial(_sizes, _linked("score"))
)
judged(
    "logrank, zhao_sun",
    _DESIGNS,
    trials=2_000,
    quick=["40 subjects"],
    about="It adds the variance between imputations, and so is conservative where intervals are wide.",
)(partial(_sizes, {"sun scores": {"method": "zhao_sun", "resamples": 50}}))
for _method, _default in (("asymptotic", True), ("score", False)):
    judged(
        "logrank, ranks" + ("" if _default else ", score"),
        _DESIGNS,
        trials=2_000 if _default else 1_000,
        default=_default,
        quick=["20 subjects"] if _default else [],
        about="The sampler has 100 sweeps, a twentieth of its default.",
    )(
        partial(
            _sizes,
            {
                name: {"scores": name, "method": _method, "sweeps": 100}
                for name in ("ranks", "ranks_wilcoxon")
            },
        )
    )


@judged("logrank, shrink", _SMALL_STRATA, trials=2_000, quick=["6 strata of 9"])
def judge_shrinkage(design: SmallStrata, trials: int) -> Iterator[pl.DataFrame]:
    frame = design.draw(trials)
    for scores in ("sun", "finkelstein"):
        tests = frame.ic.logrank(by="arm", strata="stratum", shrink=True, scores=scores, over="study")
        yield size(tests, f"{scores} scores")


def judge_rank_fit(model: str, design: Design, trials: int) -> Iterator[pl.DataFrame]:
    design = replace(design, scale="odds") if model == "odds" else design
    # Where the arms' visits interleave, most of the information is missing, and a short chain will not do.
    options = {"likelihood": "ranks", "sweeps": None if any(design.offsets) else 200, **design.roles}

    def arm(trial: Design) -> pl.DataFrame:
        fit = getattr(trial.draw(trials).ic, model)("arm", **options)
        return with_notes(fit.coefficients, fit)

    yield size(arm(design.null), "p-value")
    yield coverage(arm(design), "coefficient", log(design.ratio), "estimate")


_FITTED = some(
    "200 subjects", "40 subjects", "one inspection", "a strong effect", "four strata, one inspection"
)
for _model, _effort in (("cox", 1.0), ("odds", 0.2)):
    judged(
        f"{_model}, ranks",
        _FITTED | {"interleaved visits": replace(ALL["interleaved visits"], n=200, effort=_effort)},
        trials=500,
        quick=["a strong effect"],
        quick_trials=100,
        about="The sampler has 200 sweeps, a tenth of its default. Interleaved visits have the default.",
    )(partial(judge_rank_fit, _model))
