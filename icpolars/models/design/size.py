"""How large a formula's matrix will be, known before the memory for it is taken."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sized
from functools import cache, wraps
from math import prod
from numbers import Real
from typing import Any

from icpolars.core.errors import InputError

MOST_TERMS = 1_000
MOST_CELLS = 500_000_000
MOST_PRODUCTS = 100_000  # That formulaic may form, before it sets the repeated ones aside.
_WIDENING = ("bs", "cc", "cr", "cs", "poly", "hashed")


def check_terms(terms: float) -> None:
    if terms > MOST_TERMS:
        raise InputError(
            f"`formula` gives {terms:,.0f} terms or more, and a model takes {MOST_TERMS:,} at most."
        )


def check_levels(name: str, levels: int) -> None:
    if levels > MOST_TERMS:
        raise InputError(
            f"`formula`: {name!r} has {levels:,} levels, and a model takes {MOST_TERMS:,} "
            "terms at most. Cast it if it holds numbers, or give it as `strata` or `cluster`."
        )


def check_cells(rows: int, terms: int) -> None:
    if rows * terms > MOST_CELLS:
        raise InputError(
            f"{rows:,} rows with {terms:,} terms are more than the {MOST_CELLS:,} numbers "
            "that a model takes. Use fewer terms, or merge equal rows and give `freq`."
        )


def check_expansion(node: Any) -> int:
    """How many products of factors a node of formulaic's syntax tree expands to, at most."""
    if not hasattr(node, "operator"):
        return 1
    symbol, sizes = node.operator.symbol, [check_expansion(part) for part in node.args]
    if symbol in ("**", "^") and (power := getattr(node.args[-1], "token", "")).isdecimal():
        size = max(sizes[0] ** min(int(power), 64), int(power))
    elif symbol == "*":
        size = prod(size + 1 for size in sizes) - 1
    else:
        size = prod(sizes) if symbol == ":" else sum(sizes)
    if size > MOST_PRODUCTS:
        raise InputError(
            f"`formula` expands to over {MOST_PRODUCTS:,} products, which is the limit. Cross fewer terms."
        )
    return size


def check_matrix(terms: Iterable[list[tuple[int, bool]]], rows: int) -> None:
    """Each term is a list of factors, each with its columns or levels, and whether it has levels."""
    terms = list(terms)
    # However the levels are coded, the matrix spans each cell of a term, and holds each term's contrasts.
    cells = max((prod(width for width, _ in term) for term in terms), default=1) - 1
    contrasts = sum(prod(width - has_levels for width, has_levels in term) for term in terms)
    check_terms(max(cells, contrasts))
    check_cells(rows, max(cells, contrasts))


@cache
def bounded_transforms() -> dict[str, Callable[..., Any]]:
    """Those of formulaic's transforms whose arguments set their number of columns, with a check of them."""
    from formulaic.transforms import TRANSFORMS

    def bounded(transform: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(transform)
        def checked(values: Any, *args: Any, **kwargs: Any) -> Any:
            for size in [*args[:1], *(kwargs.get(name) for name in ("df", "knots", "degree", "levels"))]:
                if isinstance(size, Real | Sized):
                    terms = len(size) if isinstance(size, Sized) else float(size)
                    check_terms(terms)
                    check_cells(len(values), int(terms))
            return transform(values, *args, **kwargs)

        return checked

    return {name: bounded(TRANSFORMS[name]) for name in _WIDENING}
