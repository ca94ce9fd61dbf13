"""Whether a piece of a formula is sure to give a row the same value whatever the other rows are.

No trial on data can show that: `x - x.min()` passes on any rows that hold the least x. So the code is read,
and all that is not known to work row by row counts as depending on the others.
"""

from __future__ import annotations

import ast
from collections.abc import Collection

import numpy as np

# A leading dot marks a method. NumPy's ufuncs are not listed. In these, any argument may hold variables:
_ELEMENTWISE = {
    *("I", "abs", "pow", "exp", "exp2", "exp10", "log", "log2", "log10"),
    *("np.where", "np.clip", "np.round", "np.around", "np.isclose", "np.nan_to_num"),
    *(".abs", ".ceil", ".floor", ".round", ".clip", ".exp", ".log", ".sqrt", ".sin", ".cos"),
    *(".is_between", ".is_close", ".zip_with"),
}
# In these, the arguments may be lists of such values:
_ACROSS = {"np.select", "np.column_stack"}
# In these, only the first may, and the others are settings:
_WITH_SETTINGS = {
    *(
        "C",
        "Q",
        "hashed",
        "poly",
        "np.isin",
        "np.digitize",
        "np.interp",
        "np.array",
        "np.asarray",
        "np.float64",
    ),
    *(".astype", ".to_numpy", ".is_in", ".replace_strict"),
}
# These are alike, but keep some settings from the fit, which may therefore be aggregates:
_REMEMBERING = {"bs", "cc", "cr", "cs", "center", "scale", "standardize"}
_REMEMBERED = {"knots", "lower_bound", "upper_bound", "center", "scale", "rescale"}


def is_rowwise(code: str, variables: Collection[str]) -> bool:
    """`code` is a Python expression in `variables`."""
    try:
        return _is_rowwise(ast.parse(code.strip(), mode="eval").body, {*variables, "Q"})
    except SyntaxError:
        return False


def _is_rowwise(node: ast.expr, variables: set[str]) -> bool:
    match node:
        case ast.Name() | ast.Constant() | ast.Attribute(ast.Name("np"), "pi" | "e" | "inf" | "nan"):
            return True
        case ast.UnaryOp(_, operand):
            return _is_rowwise(operand, variables)
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
            whole = isinstance(operator, ast.MatMult | ast.In | ast.NotIn)
            return not whole and _is_rowwise(left, variables) and _is_rowwise(right, variables)
        case ast.Call():
            return _is_rowwise_call(node, variables)
    return False


def _is_rowwise_call(call: ast.Call, variables: set[str]) -> bool:
    name, arguments = ast.unparse(call.func), call.args
    match call.func:
        case ast.Attribute(ast.Name("np"), attribute):
            function = vars(np).get(attribute)
            if isinstance(function, np.ufunc) and function.signature is None:
                name = "I"
        case ast.Attribute(owner, method):
            name, arguments = f".{method}", [owner, *arguments]
    kept = _REMEMBERED if name in _REMEMBERING else ()
    arguments = arguments + [keyword.value for keyword in call.keywords if keyword.arg not in kept]
    if name in _ACROSS:
        lists = (each.elts if isinstance(each, ast.List | ast.Tuple) else [each] for each in arguments)
        return all(_is_rowwise(value, variables) for values in lists for value in values)
    if name in _ELEMENTWISE:
        # With one argument, `np.where` gives the numbers of rows.
        places = name == "np.where" and len(arguments) == 1
        return not places and all(_is_rowwise(argument, variables) for argument in arguments)
    if name in _WITH_SETTINGS | _REMEMBERING and arguments:
        read = {part.id for each in arguments[1:] for part in ast.walk(each) if isinstance(part, ast.Name)}
        return _is_rowwise(arguments[0], variables) and not read & variables
    return False
