"""One quick call of each analysis, in Polars and in SQL, on a frame with the columns of `trial`."""

import polars as pl

import icpolars as ic
from icpolars.doors.offers import offers
from icpolars.doors.sql.quoting import literal, quoted
from icpolars.doors.sql.sql_function import SqlFunction
from icpolars.models.results.methods import FitThenAsk

_MODEL = {"formula": ["arm", "x"]}
CALLS = {
    "turnbull": {},
    "interval_map": {"by": "arm"},
    "from_status": {"time": "day", "event": "seen", "kind": "current"},
    "from_visits": {"time": "day", "event": "seen"},
    "carry_forward": {"subject": "subject", "time": "day"},
    "impute": {"at": "midpoint"},
    "npmle": {},
    "summary": {"closed": "both"},
    "survival": {"times": [100.0, 200.0], "resamples": 50, "seed": 3},
    "quantiles": {"resamples": 50},
    "rmst": {"tau": 200, "resamples": 50},
    "rmst_test": {"by": "arm", "tau": 200, "resamples": 50},
    "hazard": {"times": [100.0]},
    "smooth": {"times": [100.0, 200.0], "se": "bootstrap", "resamples": 5},
    "shares": {"by": "arm"},
    "multipliers": {},
    "expected_events": {"by": "arm", "scores": "wilcoxon"},
    "scores": {"scores": "wilcoxon", "strata": "arm"},
    "logrank": {"by": "arm", "method": "monte_carlo", "resamples": 99},
    "pairwise": {"by": "arm", "adjust": "sidak"},
    "permutation_test": {"value": "x", "by": "arm"},
    "aft": _MODEL | {"dist": "lognormal"},
    "cox": _MODEL,
    "odds": _MODEL,
    "piecewise": _MODEL | {"pieces": 2},
    "cure": _MODEL,
    "spline": _MODEL | {"scale": "odds"},
    "joint_visits": _MODEL | {"visits": "visits", "exposure": "exit", "knots": 0},
    "bayes_cox": _MODEL | {"draws": 100, "warmup": 100, "chains": 2},
    "subgroups": {"by": "arm", "variables": "variables"},
    "tipping_point": {"by": "arm", "dropout": "lost", "deltas": [1.0, 4.0], "time": 200, "imputations": 10},
    "attendance": {"subject": "patient", "time": "visit", "attended": "came", "event": "found"},
    "incidence": {"times": [100.0, 200.0]},
    "incidence_summary": {},
    "fine_gray": _MODEL | {"cause": "cause"},
    "bivariate_npmle": {},
    "bivariate_summary": {},
    "doubly_npmle": {},
    "doubly_aft": _MODEL,
    "doubly_cox": _MODEL | {"imputations": 10},
    "illness_death": _MODEL | {"common": True, "times": [100.0, 200.0]},
}
# The arguments of a fit's methods.
ASKED = {
    "marginal": {"by": "arm", "times": [100.0, 200.0]},
    "concordance": {},
    "pool": {"method": "fixed", "study": "variables"},
    "test_proportional": {},
    "ratios_over_time": {"times": [100.0, 200.0]},
}
_PROPORTIONAL = {"aft": {"dist": "weibull"}, "spline": {"scale": "hazard"}}


def _model_call(declared):
    """A method that follows hazard ratios over time needs a model that has them."""
    over_time = declared.asked.method.__name__ in ("test_proportional", "ratios_over_time")
    return CALLS[declared.model.name] | (_PROPORTIONAL.get(declared.model.name, {}) if over_time else {})


def call_of(declared):
    """The arguments of an analysis, or of a model and one of its fit's methods."""
    if isinstance(declared, FitThenAsk):
        return _model_call(declared) | ASKED[declared.asked.method.__name__]
    return CALLS[declared.name]


def _fit_then_ask(declared, frame, **extra):
    method, asked = declared.asked.method.__name__, dict(ASKED[declared.asked.method.__name__])
    over = ["study", asked.pop("study")] if declared.asked.across else "study"
    fit = getattr(frame.ic, declared.model.name)(over=over, **_model_call(declared), **extra)
    if declared.asked.across:
        return getattr(fit, method)(by="study", **asked)
    return fit._with_summary_notes(getattr(fit, method)(**asked))


def trial(subjects=30, studies=3):
    frame = ic.simulate(
        subjects, covariate=1.5, jitter=7, deaths=0.1, whole_days=True, studies=studies, seed=4
    )
    return with_other_columns(frame.cast({"arm": pl.String, "study": pl.Int64}))


def with_other_columns(frame):
    return frame.with_columns(
        subject=pl.row_index(),
        variables=pl.row_index() % 2,  # SQL names a lone column after its argument.
        visits=pl.row_index() ** 2 % 19,
        centre=pl.row_index() % 6,
        day=pl.col("left").abs() * 1.5 + 1,
        seen=pl.col("right").is_finite(),
        exit=pl.max_horizontal("left", pl.col("right").replace(float("inf"), None))
        + (pl.row_index() * 37 % 200) * (pl.row_index() % 4 > 0)
        + 1,
        dead=pl.row_index() % 3 > 0,
        cause=pl.when(pl.col("right").is_finite()).then(1 + pl.row_index() % 3 // 2),
        lost=pl.row_index() % 2 == 0,
        patient=pl.row_index() // 3,
        visit=1 + pl.row_index() % 3,
        came=pl.row_index() % 5 > 0,
        found=pl.when(pl.row_index() % 5 > 0).then(pl.row_index() % 3 >= pl.row_index() // 3 % 4),
        left_2=20.0 * (pl.row_index() % 7),
        right_2=20.0 * (pl.row_index() % 7) + 50,
        start_left=pl.lit(0.0),
        start_right=(pl.col("left").fill_null(0) / 4).clip(0),
    )


def _frailty(offer):
    """A table that a frailty adds, or adds to, is asked for with one."""
    optional = getattr(offer.declared, "optional", {})
    shared = offer.attribute in optional and "frailties" in optional
    scale = {"scale": "hazard"} if offer.declared.name == "spline" else {}
    return {"frailty": "gamma", "cluster": "centre", **scale} if shared else {}


def in_polars(name, frame, **extra):
    """The table that SQL calls `ic_<name>`, for each study."""
    offer = offers()[name]
    if isinstance(offer.declared, FitThenAsk):
        return _fit_then_ask(offer.declared, frame, **extra)
    frame = frame.drop("left", "right") if name == "from_status" else frame
    result = getattr(frame.ic, offer.declared.name)(
        over="study", **CALLS[offer.declared.name] | _frailty(offer), **extra
    )
    if not offer.attribute:
        return result.lazy().collect()
    # An engine has the columns that other arguments would give too, as nulls.
    table, optional = getattr(result, offer.attribute), offer.declared.optional.get(offer.attribute, {})
    lacking = pl.DataFrame(schema={name: dtype for name, dtype in optional.items() if name not in table})
    return pl.concat([table, lacking], how="diagonal")


def in_sql(name, connection, frame, **extra):
    """The same from DuckDB, without `subject` or the input's own columns."""
    function = SqlFunction(offers()[name])
    declared = function.offer.declared
    options = {key: key for key in declared.positional} | call_of(declared) | _frailty(function.offer) | extra

    def spelt(key):
        if key == "formula":
            return "{" + ", ".join(f"{literal(column)}: {column}" for column in options[key]) + "}"
        return quoted(options[key]) if key in function.columns else literal(options[key])

    arguments = [
        spelt(key) if key in declared.positional else f"{quoted(key)} := {spelt(key)}" for key in options
    ]
    keys = "study, subject" if name == "from_visits" else "study"
    if function.offer.rows == "input":
        arguments.append("keep := subject")
    connection.register("frame", frame.to_arrow())
    query = (
        f"SELECT {keys}, ic_{name}({', '.join(arguments)}) AS result FROM frame GROUP BY ALL ORDER BY {keys}"
    )
    table = connection.sql(query).pl().drop_nulls("result")
    if function.offer.rows != "one":
        table = table.explode("result")
    table = table.unnest("result")
    unchanged = {"left", "right", "keep"} - set(function.fields)
    return table.sort("keep").drop(unchanged, strict=False) if function.offer.rows == "input" else table
