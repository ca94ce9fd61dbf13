"""From a formula, or a list of columns, to the numbers that one study's terms stand for."""

from __future__ import annotations

import builtins
import keyword
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from icpolars.core.arguments import Column, Formula
from icpolars.core.columns import find_name, get_column, get_columns, unnamed
from icpolars.core.errors import InputError
from icpolars.core.groups import cast_intact
from icpolars.kernels.types import Bools, Floats
from icpolars.models.design.evaluate import evaluate, learn_spec
from icpolars.models.design.rowwise import is_rowwise
from icpolars.models.design.size import check_expansion, check_levels, check_terms

_MOST_REPEATS = 2_000_000
_NAME = r"[^\W\d]\w*"
_QUOTED = re.compile(r"""`([^`]*)`|\bQ\(\s*"([^"]*)"\s*\)|\bQ\(\s*'([^']*)'\s*\)|"[^"]*"|'[^']*'""")
_VARIABLE = re.compile(rf"(?<![\w.])({_NAME})(?!\w|\s*\(|\s*=[^=])")
_CATEGORY = re.compile(rf"\bC\(\s*(?:({_NAME})|`([^`]*)`)\s*[,)]")
_CALL = re.compile(r"([\w.]+)\s*\(")
_POWER = re.compile(r"(?:\^|\*\*)\s*(\d+)(?![\w.])")
_FROM_R = {
    "strata": "the argument `strata=`",
    "cluster": "the argument `cluster=`",
    "factor": "C()",
    "as.factor": "C()",
    "ns": "cr(x, df=3, constraints='center')",
}
_STATELESS_CALL = re.compile(r"C|I|Treatment|contr\.\w+|(np\.)?(log|log2|log10|log1p|exp|sqrt|abs)")


@dataclass(frozen=True)
class Coding:
    """How the variables become columns of numbers. There is none for the intercept.

    Attributes:
        names: Each column's name, such as "arm[T.b]".
        labels: The formula's term that each belongs to, such as "arm".
        levels: The levels of each categorical variable, in order.
        spec: Formulaic's record of the coding, or None for a list of columns.
    """

    names: list[str]
    labels: list[str]
    levels: dict[str, pl.Series]
    spec: Any = None

    def knows(self, variable: pl.Series) -> Bools:
        """For each value of a categorical variable, whether it is one of the levels."""
        levels = self.levels[variable.name]
        values, intact = cast_intact(unnamed(variable), levels.dtype)
        return (intact & values.is_in(levels.implode())).to_numpy()

    def code(self, variables: pl.DataFrame, height: int) -> Floats:
        x = np.zeros((height, len(self.names)))
        if self.spec is not None:
            matrix = np.asarray(evaluate(self.spec, _with_levels(variables, self.levels)))
            for place, name in enumerate(self.spec.column_names[1:], 1):
                x[:, self.names.index(name)] = matrix[:, place]
            return x
        place = 0
        for variable in variables:
            if variable.name in self.levels:
                levels = self.levels[variable.name]
                plain = unnamed(variable).cast(levels.dtype)
                columns = [plain == level for level in levels[int(len(levels) > 1) :]]
            else:
                columns = [variable]
            for column in columns:
                x[:, place] = column.to_numpy()
                place += 1
        return x


@dataclass(frozen=True)
class Covariates:
    """A formula that has been read against a frame.

    Attributes:
        text: The formula for formulaic, or None for a list of columns, which is never evaluated.
        columns: The column behind each variable.
        numeric: The variables that hold numbers.
        categorical: The variables that have levels.
        stateless: Whether a row's numbers depend on the other rows only through the levels.
        dependent: The parts of `text` that may depend on other rows in a way that no coding remembers.
    """

    text: str | None
    columns: dict[str, Column]
    numeric: frozenset[str]
    categorical: tuple[str, ...]
    stateless: bool
    dependent: tuple[str, ...]

    @classmethod
    def of(cls, frame: pl.DataFrame, formula: Formula) -> Covariates:
        listed = _as_columns(formula, frame.columns)
        text, stateless, wrapped, dependent = None, True, [], []
        columns: dict[str, Column] = {}
        if listed is None:
            text = str(formula)
            bare = _QUOTED.sub("0", text)
            columns.update({name: find_name(name, frame.columns, "formula") for name in _names(text, frame)})
            wrapped, calls = list(map("".join, _CATEGORY.findall(text))), _CALL.findall(bare)
            dependent = _dependent_factors(text, list(columns))
            stateless = all(map(_STATELESS_CALL.fullmatch, calls)) and calls.count("C") == len(wrapped)
            stateless &= not (dependent or re.search(r"[<>\[]|[=!]=", bare))
            if not stateless:
                _refuse_namesakes(list(columns))
        else:
            get_columns(frame.clear(), formula=listed)
            for column in listed:
                names = get_columns(frame.clear(), formula=column).columns
                several = isinstance(column, pl.Expr) and len(names) > 1
                columns.update({name: _one_of(column, name) if several else column for name in names})
        dtypes = {
            name: get_column(frame.clear(), column, "formula").dtype for name, column in columns.items()
        }
        numeric = frozenset(name for name, dtype in dtypes.items() if dtype.is_numeric())
        categorical = tuple(name for name in columns if name not in numeric or name in wrapped)
        return cls(text, columns, numeric, categorical, stateless, tuple(dependent))

    def read(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The variables, from the fitted frame or a new one."""
        variables = {}
        for name, column in self.columns.items():
            variable = get_column(frame, column, "formula")
            dtype = variable.dtype
            if not (dtype.is_numeric() or dtype in (pl.String, pl.Categorical, pl.Enum, pl.Boolean, pl.Null)):
                raise InputError(
                    f"`formula`: the column {name!r} is {dtype}, and a covariate must hold numbers, text or "
                    "Booleans. Convert it first: a date, say, to days since some start."
                )
            if dtype.is_numeric() != (name in self.numeric):
                held = "numbers" if name in self.numeric else "levels"
                raise InputError(f"The column {name!r} is {dtype}, but it held {held} in the fit.")
            if dtype.is_numeric() and not (dtype.is_integer() and name in self.categorical):
                variable = variable.cast(pl.Float64)
            variables[name] = variable.cast(pl.String) if dtype in (pl.Categorical, pl.Null) else variable
        return pl.DataFrame(variables)

    def learn(self, variables: pl.DataFrame, weight: Floats) -> Coding:
        """The coding for these rows: their own levels, knots and centres."""
        levels = {name: _levels(variables[name]) for name in self.categorical}
        if self.text is None:
            terms = {name: _level_names(name, levels.get(name)) for name in variables.columns}
            spec = None
        else:
            variables = _with_levels(variables, levels)
            if not self.stateless and weight.max() > 1:
                repeats = np.ceil(weight * min(1.0, _MOST_REPEATS / weight.sum())).astype(np.int64)
                variables = variables[np.repeat(np.arange(len(weight)), repeats)]
            spec = learn_spec(_parse(self.text), variables, levels)
            # A factor with one level has no column. It gets a constant one, so that a note can name it.
            terms = {str(part.term): list(part.columns) or [str(part.term)] for part in spec.structure[1:]}
        names = [name for group in terms.values() for name in group]
        check_terms(len(names))
        return Coding(names, [label for label, group in terms.items() for _ in group], levels, spec)


def _one_of(columns: Any, name: str) -> pl.Expr:
    return pl.struct(columns).struct.field(name)


def _as_columns(formula: Formula, available: list[str]) -> list[Column] | None:
    """The formula as a list of columns, if it is no more than that. Formulaic is slow to import."""
    if not isinstance(formula, str):
        return [formula] if isinstance(formula, pl.Expr) else list(formula)
    if formula in available and formula != "1":
        return [formula]
    parts = [part.strip() for part in formula.strip().removeprefix("~").split("+")]
    if all(part == "1" or re.fullmatch(_NAME, part) for part in parts):
        return [part for part in dict.fromkeys(parts) if part != "1"]
    _refuse_slips(formula)
    return None


def _refuse_slips(text: str) -> None:
    """Refuse what cannot be read, what only R would read, and a power that would do nothing."""
    terms = str(_parse(text))
    for call in _CALL.findall(_QUOTED.sub("0", text)):
        if call in _FROM_R:
            raise InputError(f"`formula` has no `{call}()`. Use {_FROM_R[call]}.")
    for power in _POWER.finditer(text):
        if str(_parse(text[: power.start()] + text[power.end() :])) == terms:
            raise InputError(
                f"`formula`: {power[0]!r} adds nothing to {text[: power.start()].strip()!r}, since it only "
                f"crosses terms with each other. For a power, write I(x ** {power[1]})."
            )


def _parse(text: str) -> Any:
    import formulaic

    try:
        check_expansion(formulaic.parser.DefaultFormulaParser().get_ast(text))
        parsed = formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, SyntaxError, RecursionError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"`formula`: {text!r} cannot be read. {reason}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(
            f"`formula` is a right-hand side alone, such as 'arm * age', not {text!r}. "
            "Name the times with `left=` and `right=`."
        )
    if not len(parsed) or str(parsed[0]) != "1":
        raise InputError(f"`formula`: {text!r} has no intercept, and every model has one or a baseline.")
    return parsed


def _names(text: str, frame: pl.DataFrame) -> list[str]:
    from formulaic.transforms import TRANSFORMS

    quoted = ["".join(groups) for groups in _QUOTED.findall(text) if any(groups)]
    bare = [
        name
        for name in _VARIABLE.findall(_QUOTED.sub("0", text))
        if name in frame.columns
        or not (name in TRANSFORMS or keyword.iskeyword(name) or name in vars(builtins))
    ]
    return list(dict.fromkeys(quoted + bare))


def _dependent_factors(text: str, variables: list[str]) -> list[str]:
    factors = [factor for term in _parse(text) for factor in term.factors]
    codes = dict.fromkeys(factor.expr for factor in factors if factor.eval_method.value == "python")
    return [
        code
        for code in codes
        if not is_rowwise(_QUOTED.sub(lambda found: "_" if found[1] else found[0], code), [*variables, "_"])
    ]


def _refuse_namesakes(variables: list[str]) -> None:
    """Formulaic files centres and knots under names made of letters, and would lose or swap those of two."""
    seen: dict[str, str] = {}
    for name in variables:
        other = seen.setdefault(re.sub(r"^(?=\d)|\W", "_", name), name)
        if other != name:
            raise InputError(f"`formula` cannot tell {other!r} from {name!r} in a transform. Rename one.")


def _levels(variable: pl.Series) -> pl.Series:
    levels = unnamed(variable).unique().sort()
    check_levels(variable.name, len(levels))
    return levels.cast(pl.String) if levels.dtype == pl.Enum else levels


def _level_names(name: str, levels: pl.Series | None) -> list[str]:
    return [name] if levels is None or len(levels) == 1 else [f"{name}[T.{level}]" for level in levels[1:]]


def _with_levels(variables: pl.DataFrame, levels: dict[str, pl.Series]) -> pl.DataFrame:
    columns = variables.to_dict()
    for name, known in levels.items():
        columns[name] = columns[name].cast(known.dtype)
        if known.dtype == pl.String:
            columns[name] = columns[name].cast(pl.Enum(known))
    return pl.DataFrame(columns)
