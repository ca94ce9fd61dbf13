"""The public interface as words. `python -m tests.project.interface` adds new ones to the record."""

import argparse
import inspect
from pathlib import Path
from typing import get_args, get_type_hints

import icpolars as ic
from icpolars.core.arguments import alternatives
from icpolars.doors.cli import parser
from icpolars.doors.offers import offers
from icpolars.doors.polars.fit_charts import with_charts
from icpolars.doors.polars.namespace import Namespace
from icpolars.doors.polars.plot_namespace import Plots
from icpolars.doors.sql.sql_function import SqlFunction
from tests.doors.calls import call_of, trial

RECORD = Path(__file__).with_suffix(".txt")


def _public(owner):
    return {name: getattr(owner, name) for name in dir(owner) if not name.startswith("_")}


def _call(name, function, declared=None):
    """One line, whose words are the arguments with their places, defaults and choices."""
    words, hints = [], {} if declared else get_type_hints(function)
    place = 0  # Only arguments that can be given by position take up a place.
    for parameter in (declared.signature if declared else inspect.signature(function)).parameters.values():
        word = parameter.name if parameter.kind is parameter.KEYWORD_ONLY else f"{place}:{parameter.name}"
        word = f"**{parameter.name}" if parameter.kind is parameter.VAR_KEYWORD else word
        place += parameter.kind is not parameter.KEYWORD_ONLY
        words.append(
            word if parameter.default is parameter.empty else f"{word}={parameter.default!r}".replace(" ", "")
        )
        for member in alternatives(hints.get(parameter.name, parameter.annotation)):
            words += [f"{parameter.name}~{choice}" for choice in get_args(member) if isinstance(choice, str)]
    return f"{name}()", words


def _columns(name, schema):
    return f"{name}[]", [f"{column}:{dtype}".replace(" ", "") for column, dtype in schema.items()]


def _fit(name, fit):
    yield name, sorted(name for name in dir(fit) if not name.startswith("_"))
    for owner, prefix in [(type(fit), name), (type(fit.plot), f"{name}.plot")]:
        for method, function in _public(owner).items():
            if inspect.isfunction(function):
                yield _call(f"{prefix}.{method}", function)


def current():
    frame = trial(40, 1)
    found = [("ic", sorted(ic.__all__)), ("ic.datasets", ic.datasets.names())]
    for prefix, module in [("ic", ic), ("ic.datasets", ic.datasets), ("ic.spark", ic.spark)]:
        members = {name: getattr(module, name) for name in module.__all__}
        found += [
            _call(f"{prefix}.{name}", one)
            for name, one in members.items()
            if inspect.isfunction(one) and name != "on"
        ]
    for prefix, owner in [("df.ic", Namespace), ("df.ic.plot", Plots)]:
        found += [
            _call(f"{prefix}.{name}", one, vars(owner)[name].declared)
            for name, one in _public(owner).items()
            if name != "plot"
        ]
    for name, offer in offers().items():
        declared, function = offer.declared, SqlFunction(offer)
        arguments = declared.bind(**call_of(declared))
        given = frame.drop("left", "right") if name == "from_status" else frame
        schema = offer.schema(given, arguments)
        found.append(
            _columns(
                name,
                {key: dtype for key, dtype in schema.items() if offer.rows != "input" or key not in given},
            )
        )
        found.append(
            (f"{function.name}()", [f"{place}:{key}" for place, key in enumerate(declared.positional)])
        )
        found.append((f"{function.name}[]", [offer.rows, *function.result_names]))
        if offer.attribute == "summary":
            found += _fit(f"{declared.name}()", with_charts(declared.compute(frame, arguments)))
    (commands,) = (action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    found += [
        (f"icpolars-{name}", list(command._option_string_actions))
        for name, command in commands.choices.items()
    ]
    return dict(found)


def recorded():
    return {name: words for name, *words in map(str.split, RECORD.read_text().splitlines())}


if __name__ == "__main__":
    merged = recorded()
    for name, words in current().items():
        merged[name] = list(dict.fromkeys([*merged.get(name, []), *words]))
    RECORD.write_text("".join(" ".join([name, *words]) + "\n" for name, words in sorted(merged.items())))
